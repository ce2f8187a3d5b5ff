"""Seeded trades over every pair of model and contract, for `benchmarks.compare`.

Only the interface of the first release is used, so that any commit can price them.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import sojourn as sj

Random = np.random.Generator
#: What is added to a plain trade. Each cell is drawn once plain, and once with one of these.
EXTRAS = ("curves", "dividends", "strikes", "spots", "Greeks")
#: The cells of these models are cheap and much used, so they get every extra.
_COMMON = ("BlackScholes", "Kou", "MarkovChain")
#: These pairs took minutes at 1e-4 of their scale in the first release, and so are asked for 1e-3.
_SLOW_MODELS = ("SABR", "CTMCHeston", "Bates", "Heston", "LocalLevy", "JumpDiffusion")
_SLOW_CONTRACTS = ("lookback", "swap", "option", "cliquet")


class Trade(NamedTuple):
    cell: str
    extra: str
    arguments: tuple[Any, Any, Any]
    options: dict[str, Any]

    def run(self) -> Any:
        return (sj.greeks if self.extra == "Greeks" else sj.price)(*self.arguments, **self.options)


def _chain(rng: Random) -> sj.MarkovChain:
    rates = rng.uniform(0, 3, (5, 5)) * (1 - np.eye(5))
    return sj.MarkovChain([80, 92, 100, 107, 125], rates - np.diag(rates.sum(axis=1)))


def _models(rng: Random) -> dict[str, Any]:
    u, sigma = rng.uniform, rng.uniform(0.15, 0.3)
    kou = sigma, u(1, 3), u(0.2, 0.5), u(12, 30), u(8, 20)
    heston = sigma**2, u(1, 3), u(0.03, 0.06), u(0.2, 0.5), u(-0.7, -0.2)
    regimes = [sj.BlackScholes(sigma), sj.BlackScholes(1.5 * sigma)]
    models = (
        sj.BlackScholes(sigma),
        sj.CEV(10 * sigma, 0.5),
        sj.LocalVol(lambda s, t: sigma + 0.03 * t - 0.05 * np.tanh(np.log(s / 100))),
        sj.Merton(sigma, u(0.3, 1.5), u(-0.12, 0), u(0.08, 0.15)),
        sj.Kou(*kou),
        sj.LocalLevy(*kou, u(-0.7, -0.2), 100),
        sj.JumpDiffusion(sigma, lambda s, y: 10 * np.exp(-12 * np.abs(y))),
        sj.VarianceGamma(sigma, u(0.05, 0.15), u(-0.2, 0)),
        sj.NIG(u(10, 16), u(-5, -2), u(0.3, 0.6)),
        sj.CGMY(u(0.1, 0.3), u(6, 10), u(10, 18), u(1.1, 1.4)),
        sj.GeneralisedHyperbolic(1.5, u(35, 45), -5, 0.04, 1 / 12),
        sj.VGSato(sigma, u(0.05, 0.15), u(-0.2, 0), u(0.5, 0.7)),
        sj.RegimeSwitching([[-1, 1], [2, -2]], regimes),
        sj.DiscreteRegimeSwitching([[0.9, 0.1], [0.3, 0.7]], [sigma, 1.5 * sigma], 0.07),
        sj.Heston(*heston),
        sj.Bates(*heston, u(0.2, 0.8), -0.1, 0.1),
        sj.CTMCHeston(*heston, states=15),
        sj.SABR(10 * sigma, 0.5, u(0.2, 0.4), u(-0.5, 0)),
        _chain(rng),
    )
    return {type(model).__name__: model for model in models}


def _contracts(rng: Random, ladder: Any) -> dict[str, tuple[Any, float]]:
    """Each with its scale. Strikes are multiplied by `ladder`."""
    expiry, dates = rng.uniform(0.25, 1), int(rng.integers(3, 9))
    strike = rng.uniform(92, 108) * ladder
    call, put, digital = sj.Call(strike), sj.Put(strike), sj.DigitalCall(strike, 50)
    either: Any = (call, put)[rng.integers(2)]
    lower, upper = rng.uniform(78, 94), rng.uniform(108, 130)
    sides = ((lower, None), (None, upper), (lower, upper))[rng.integers(3)]
    terms: dict[str, Any] = {"knock": ("out", "out", "in")[rng.integers(3)]}
    terms["rebate"] = rng.choice([0.0, 2.0])
    fixed = strike if np.ndim(strike) or rng.random() < 0.5 else None
    on_prices = {
        "European": sj.European((call, put, digital)[rng.integers(3)], expiry),
        "Bermudan": sj.Bermudan(put, expiry, dates),
        "American": sj.American(put, expiry),
        "barrier": sj.Barrier(either, expiry, *sides, **terms),
        "dated barrier": sj.Barrier(either, expiry, *sides, monitoring=3 * dates, **terms),
        "Asian": sj.Asian(either, expiry),
        "dated Asian": sj.Asian(either, expiry, dates, include_spot=bool(rng.integers(2))),
        "lookback": sj.Lookback("put", expiry, fixed),
        "dated lookback": sj.Lookback("call", expiry, fixed, monitoring=dates),
    }
    return {name: (contract, 100.0) for name, contract in on_prices.items()} | {
        "variance swap": (sj.VarianceSwap(0.04 * ladder, expiry, dates), 0.1),
        "variance option": (sj.VarianceOption(sj.Call(0.04 * ladder), expiry, dates), 0.1),
        "cliquet": (sj.Cliquet(expiry, dates, -0.05, rng.uniform(0.03, 0.08), 0.0), 1.0),
        "recursion": (sj.Recursion(sj.Call(0.1 * ladder), expiry, dates, h=np.abs), 1.0),
    }


def _on_asset(rng: Random, model: str, contract: str, extra: str) -> Trade:
    chosen, scale = _contracts(rng, np.array([0.95, 1, 1.1]) if extra == "strikes" else 1)[contract]
    rate: Any = rng.uniform(0, 0.06)
    if extra == "curves":
        rate = sj.Curve([0.2, 0.6, 2], rate + rng.uniform(0, 0.01, 3))
    dividends = [(rng.uniform(0.05, 0.24), rng.uniform(0.5, 3))] * (extra == "dividends")
    market = sj.Market([100, 107] if extra == "spots" else 100, rate, 0.02, dividends)
    slow = model in _SLOW_MODELS and contract.endswith(_SLOW_CONTRACTS)
    share = 1e-5 if model in _COMMON else 1e-3 if slow else 1e-4
    arguments = chosen, _models(rng)[model], market
    return Trade(f"{model}, {contract}", extra, arguments, {"tol": share * scale})


def _on_rates(rng: Random) -> Iterator[Trade]:
    u = rng.uniform
    cir = sj.CIR(u(0.01, 0.05), u(0.2, 1), u(0.02, 0.05), u(0.05, 0.3))
    vasicek = sj.Vasicek(u(-0.01, 0.04), u(0.1, 0.6), u(0.01, 0.05), u(0.005, 0.02))
    models = cir, vasicek, sj.Defaultable(cir, lambda r: 0.01 + r / 2, 0.4)
    contracts = {
        "bond": sj.ZeroCouponBond(u(1, 10)),
        "swaption": sj.BondOption(sj.Put(1), 2.0, 4.0, [(2, 0.03), (3, 0.03), (4, 0.03)], 2),
        "caplet": sj.Caplet([0.02, 0.03], u(0.5, 1.4), 1.5),
        "Bermudan": sj.Bermudan(sj.Call(0.03), 1.0, 4),
    }
    for model, (name, contract), extra in itertools.product(
        models, contracts.items(), ("plain", "Greeks")
    ):
        yield Trade(f"{type(model).__name__}, {name}", extra, (contract, model, None), {})


def _by_method(rng: Random) -> Iterator[Trade]:
    """The routes that `price` does not choose by itself."""
    methods = {"chain": ("Kou", "Heston"), "fourier": ("BlackScholes", "Heston")}
    methods["subordination"] = "NIG", "CGMY"
    for method, models in methods.items():
        for model, contract in itertools.product(models, ("European", "Bermudan", "dated barrier")):
            trade = _on_asset(rng, model, contract, "plain")
            yield trade._replace(extra=method, options=trade.options | {"method": method})


def draw(seed: int = 0) -> list[Trade]:
    rng = np.random.default_rng(seed)
    headline = sj.Barrier(sj.Call(100), 1.0, lower=90), sj.BlackScholes(0.25)
    trades = [Trade("plain barrier", "plain", (*headline, sj.Market(100, 0.05, 0.02)), {})]
    turn: Callable[[], str] = itertools.cycle(EXTRAS).__next__
    for model, contract in itertools.product(_models(rng), _contracts(rng, 1)):
        extras = EXTRAS if model in _COMMON else [turn()]
        trades += [_on_asset(rng, model, contract, extra) for extra in ("plain", *extras)]
    return [*trades, *_on_rates(rng), *_by_method(rng)]
