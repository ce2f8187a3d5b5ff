"""Seeded random trades that have started or have a floating strike, with their exact values.

Each is a sum of options on single returns, which Lewis's integral prices.
"""

import itertools
import math

import numpy as np

import sojourn as sj
from tests.support import fitted, heston, lewis
from tests.support.cases import JUMP_MODELS, SPOT, log_uniform

#: How far the integrals are trusted, for a notional of `SPOT`.
UNCERTAINTY = 1e-7
MODELS = {
    "black-scholes": lambda rng: sj.BlackScholes(rng.uniform(0.1, 0.5)),
    "kou": JUMP_MODELS["Kou"],
    "vg": fitted.variance_gamma,
    "local-vol": lambda rng: sj.LocalVol(_Rising(rng.uniform(0.1, 0.3), rng.uniform(0.0, 0.03))),
    "heston": fitted.MODELS["heston"],
}


class _Rising:
    """A volatility that depends on time alone, which pricing cannot know."""

    def __init__(self, sigma, slope):
        self.sigma, self.slope = sigma, slope

    def __call__(self, prices, time):
        return np.sqrt(self.sigma**2 + self.slope * time + 0 * prices)

    def variance(self, start, end):
        return (end - start) * (self.sigma**2 + self.slope * (start + end) / 2)


def _law(model, start, end, lead):
    """s ↦ E[exp(lead·X(start) + s·(X(end) − X(start)))], for X the log of price over forward."""

    def law(s):
        if isinstance(model, sj.Heston):
            log, later = heston._period(model, s, end - start)
            before, first = heston._period(model, (1 - 1e-14) * lead + 0 * s, start, later)
            return np.exp(log + before + model.v0 * first)
        if isinstance(model, sj.LocalVol):
            return np.exp(model.sigma.variance(start, end) * s * (s - 1) / 2)
        if isinstance(model, sj.BlackScholes):
            return np.exp(model.sigma**2 * (end - start) * s * (s - 1) / 2)
        mean = lewis.log_transform(model, -1j, end - start).real
        return np.exp(lewis.log_transform(model, -1j * s, end - start) - s * mean)

    return law


def _growth(market, time):
    """Today's price is seen before any dividend."""
    kept = (1 - share for when, share in market.proportional_dividends if when <= time > 0)
    return math.exp((market.rate - market.dividend_yield) * time) * math.prod(kept)


def _mean(payoff, model, market, start, end, lead=0, ratio=1.0):
    """Of the payoff of `ratio` times the gross return, weighted as in `_law`."""
    forward = ratio * _growth(market, end) / _growth(market, start)
    if start == end:
        return float(payoff(np.array(forward)))
    least, above = heston._least(_law(model, start, end, lead), payoff.strike / forward)
    if isinstance(payoff, sj.Call | sj.Put):
        return (forward if isinstance(payoff, sj.Call) else payoff.strike) - forward * least
    return payoff.amount * (above if isinstance(payoff, sj.DigitalCall) else 1 - above)


def _discount(contract, market):
    return math.exp(-market.rate * (contract.payment or contract.expiry))


def forward_start(contract, model, market):
    mean = _mean(contract.payoff, model, market, contract.start, contract.expiry, 1)
    return _discount(contract, market) * market.spot * _growth(market, contract.start) * mean


def last_fixing(contract, model, market):
    """A floating Asian with no fixing ahead but one at expiry, if that."""
    count, expiry = len(contract.past), contract.expiry
    payoff = (sj.Call if contract.option == "call" else sj.Put)(sum(contract.past) / count)
    mean = _mean(payoff, model, market, 0.0, expiry, ratio=market.spot)
    return _discount(contract, market) * count / (count + len(contract.fixings)) * mean


def cliquet(contract, model, market):
    """Global limits are allowed if one return is left, since they then only move the local ones."""
    floor, cap, past = contract.local_floor, contract.local_cap, np.array(contract.past)
    total = (past[1:] / past[:-1] - 1).clip(floor, cap).sum()
    if contract.global_floor is not None:
        assert len(contract.fixings) == 1
        floor, cap = (max(limit, contract.global_floor - total) for limit in (floor, cap))
    for n, period in enumerate(itertools.pairwise([0.0, *contract.fixings])):
        ratio = 1.0 if n else market.spot / past[-1]
        low, high = (_mean(sj.Call(1 + x), model, market, *period, 0, ratio) for x in (floor, cap))
        total += floor + low - high
    return _discount(contract, market) * contract.notional * total


def variance_swap(contract, model, market):
    """Each return's second moment comes from Cauchy's integral of its transform."""
    total, circle = (
        (np.diff(np.log(contract.past)) ** 2).sum(),
        np.exp(np.arange(64) * np.pi / 32 * 1j) / 20,
    )
    for n, (start, end) in enumerate(itertools.pairwise([0.0, *contract.fixings])):
        shift = _growth(market, end) / _growth(market, start)
        shift *= 1.0 if n else market.spot / contract.past[-1]
        total += 2 * (_law(model, start, end, 0)(circle) * shift**circle / circle**2).mean().real
    variance = total / (contract.elapsed + contract.expiry)
    return _discount(contract, market) * (variance - contract.strike)


def _past(rng, deviation):
    """The latest is last, and within a period's move of the spot."""
    return tuple(SPOT * np.exp(deviation * rng.standard_normal(rng.integers(1, 6)).cumsum())[::-1])


def _schedule(rng, most):
    """The first date may be today, tomorrow or any time within the period."""
    gap = rng.choice([1 / 12, 0.25, 0.5]).item()
    first = rng.choice([0.0, 1 / 365, *rng.uniform(0.05, 1.0, 4) * gap]).item()
    fixings = first + gap * np.arange(rng.integers(1 + (not first), most + 1))
    return fixings[-1].item(), tuple(fixings), 0.2 * math.sqrt(gap)


def _forward_start(rng, model):
    start, tenor = rng.choice([0, 0.02, 0.25, 1, 3]).item(), rng.choice([0.08, 0.25, 1, 2]).item()
    # The integral for a digital converges too slowly under variance gamma.
    kinds = (sj.Call, sj.Put, sj.DigitalCall, sj.DigitalPut)
    kind = kinds[rng.integers(2 if isinstance(model, sj.VarianceGamma) else 4)]
    strike = math.exp(0.2 * math.sqrt(tenor) * rng.uniform(-1, 1))
    return sj.ForwardStart(kind(strike), start, start + tenor)


def _last_fixing(rng, model):
    expiry, option = log_uniform(rng, 0.01, 1.0), rng.choice(["call", "put"]).item()
    return sj.FloatingAsian(option, expiry, [expiry] * rng.integers(2), _past(rng, 0.05))


def _cliquet(rng, model):
    expiry, fixings, deviation = _schedule(rng, 5)
    floor, cap = (way * rng.uniform(0.2, 1.0) * deviation for way in (-1, 1))
    least = 0.0 if len(fixings) == 1 else None
    return sj.Cliquet(expiry, fixings, floor, cap, least, None, SPOT, past=_past(rng, deviation))


def _variance_swap(rng, model):
    expiry, fixings, deviation = _schedule(rng, 8)
    return sj.VarianceSwap(0.04, expiry, fixings, past=_past(rng, deviation), elapsed=0.5)


#: For each family, how to draw a contract, and its exact value.
EXACT = {
    "forward-start": (_forward_start, forward_start),
    "last-fixing": (_last_fixing, last_fixing),
    "cliquet": (_cliquet, cliquet),
    "variance-swap": (_variance_swap, variance_swap),
}


def exact_trade(name, seed):
    """A contract, a model, a market and a tolerance. A third have proportional dividends."""
    rng = np.random.default_rng([41, seed])
    model = list(MODELS.values())[seed % len(MODELS)](rng)
    contract = EXACT[name][0](rng, model)
    times = rng.uniform(0.0, contract.expiry, rng.choice([0, 0, 0, 0, 1, 2]))
    dividends = [(time, rng.uniform(0.005, 0.05)) for time in times.tolist()]
    rates = rng.uniform(-0.01, 0.08), rng.uniform(0.0, 0.05)
    tol = rng.choice([1e-2, 1e-3, 1e-3, 1e-4]).item() / (1000 if name == "variance-swap" else 1)
    return contract, model, sj.Market(SPOT, *rates, proportional_dividends=dividends), tol
