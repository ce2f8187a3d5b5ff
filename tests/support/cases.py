"""Seeded random trades, each with a tolerance."""

import dataclasses
import math
from dataclasses import replace

import numpy as np

import sojourn as sj

SPOT = 100.0


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _setting(rng):
    sigma, expiry = log_uniform(rng, 0.02, 1.0), log_uniform(rng, 1 / 365, 10.0)
    market = sj.Market(SPOT, rng.uniform(-0.02, 0.12), rng.choice([0.0, rng.uniform(-0.02, 0.12)]))
    return sj.BlackScholes(sigma), market, expiry, sigma * math.sqrt(expiry)


def _barrier(rng, expiry, deviation, **more):
    strike = SPOT * math.exp(rng.uniform(-3, 3) * min(deviation, 0.7))
    payoff = [
        sj.Call(strike),
        sj.Put(strike),
        sj.DigitalCall(strike, 10),
        sj.DigitalPut(strike, 10),
        sj.Cash(10),
    ]
    sides, knock = rng.integers(3), rng.choice(["out", "in"]).item()
    lower, upper = (SPOT * math.exp(way * log_uniform(rng, 0.02, 3) * deviation) for way in (-1, 1))
    return sj.Barrier(
        payoff[rng.choice(5, p=[0.35, 0.35, 0.1, 0.1, 0.1])],
        expiry,
        lower=lower if sides != 0 else None,
        upper=upper if sides != 1 else None,
        knock=knock,
        rebate=rng.choice([0.0, 3.0]),
        rebate_at=rng.choice(["hit", "expiry"]).item() if knock == "out" else None,
        **more,
    )


def continuous_barrier(seed):
    rng = np.random.default_rng([1, seed])
    model, market, expiry, deviation = _setting(rng)
    return _barrier(rng, expiry, deviation), model, market, log_uniform(rng, 1e-7, 1e-3)


def discrete_barrier(seed):
    rng = np.random.default_rng([2, seed])
    model, market, expiry, deviation = _setting(rng)
    monitoring = round(log_uniform(rng, 1, 260))
    if rng.random() < 0.4:
        gaps = rng.uniform(0.1, 1.0, min(monitoring, 20) + 1)
        monitoring = (expiry * np.cumsum(gaps) / gaps.sum())[: rng.choice([-1, None])]
    contract = _barrier(rng, expiry, deviation, monitoring=monitoring)
    return contract, model, market, log_uniform(rng, 1e-7, 1e-3)


def bermudan(seed):
    rng = np.random.default_rng([3, seed])
    model, market, expiry, deviation = _setting(rng)
    strike = SPOT * math.exp(rng.uniform(-1.5, 1.5) * min(deviation, 0.7))
    payoff = (sj.Put if rng.random() < 0.7 else sj.Call)(strike)
    contract = sj.Bermudan(payoff, expiry, round(log_uniform(rng, 2, 50)))
    return contract, model, market, log_uniform(rng, 1e-7, 1e-3)


def american(seed):
    """Expiries are whole days, so that a pricer with a calendar can take them."""
    rng = np.random.default_rng([4, seed])
    model, _, expiry, deviation = _setting(rng)
    market = sj.Market(
        SPOT, rng.uniform(-0.02, 0.12), rng.choice([0.0, *rng.uniform(-0.02, 0.12, 2)])
    )
    strike = SPOT * math.exp(rng.uniform(-2, 2) * min(deviation, 0.5))
    payoff = (sj.Put if rng.random() < 0.6 else sj.Call)(strike)
    contract = sj.American(payoff, max(round(expiry * 365), 1) / 365)
    return contract, model, market, log_uniform(rng, 1e-7, 1e-3)


def cev_european(seed):
    rng = np.random.default_rng([5, seed])
    model, market, expiry, deviation = _setting(rng)
    beta = rng.choice([rng.uniform(-3, 0.95), rng.uniform(0, 0.95)])
    strike = SPOT * math.exp(rng.uniform(-2, 2) * min(deviation, 0.7))
    payoff = [sj.Call(strike), sj.Put(strike), sj.DigitalPut(strike, 10)][rng.integers(3)]
    model = sj.CEV(model.sigma * SPOT ** (1 - beta), beta)
    return sj.European(payoff, expiry), model, market, log_uniform(rng, 1e-7, 1e-3)


def _curve(rng, expiry):
    times = np.sort(rng.uniform(0.05, 1.3, rng.integers(1, 5))) * expiry
    forwards = rng.uniform(-0.02, 0.12, times.size)
    return sj.Curve(times, np.cumsum(forwards * np.diff(times, prepend=0.0)) / times)


def with_dividends(seed):
    """A European, a Bermudan or a discrete barrier, with curves and cash dividends."""
    rng = np.random.default_rng([6, seed])
    sigma, expiry = log_uniform(rng, 0.05, 0.6), log_uniform(rng, 0.05, 3.0)
    deviation, count = sigma * math.sqrt(expiry), int(rng.integers(2, 7))
    payoff = [sj.Call, sj.Put][rng.integers(2)](SPOT * math.exp(rng.uniform(-1, 1) * deviation))
    contracts = [
        sj.European(payoff, expiry),
        sj.Bermudan(payoff, expiry, count),
        _barrier(rng, expiry, deviation, monitoring=count),
    ]
    # Some fall on the contract's own dates, or on its expiry.
    slots = rng.choice(np.arange(1, 2 * count + 1), rng.integers(1, 4), replace=False)
    times = [
        expiry * (k // 2) / count if k % 2 == 0 else expiry * k / (2 * count)
        for k in slots.tolist()
    ]
    dividends = [
        (min(t, expiry) if t < 0.999 * expiry else expiry, log_uniform(rng, 0.2, 10)) for t in times
    ]
    market = sj.Market(SPOT, _curve(rng, 5 * expiry), _curve(rng, expiry), dividends)
    return contracts[rng.integers(3)], sj.BlackScholes(sigma), market, log_uniform(rng, 1e-7, 1e-3)


def _kou(rng):
    rates = log_uniform(rng, 3, 50), log_uniform(rng, 2, 50)
    return sj.Kou(
        log_uniform(rng, 0.05, 0.5), log_uniform(rng, 0.1, 10), rng.uniform(0.1, 0.9), *rates
    )


def _cgmy(rng):
    """Its volatility is drawn, and C follows."""
    G, M, Y = log_uniform(rng, 2, 30), log_uniform(rng, 4, 50), rng.uniform(0.1, 1.9)
    variance = math.gamma(2 - Y) * (G ** (Y - 2) + M ** (Y - 2))
    return sj.CGMY(log_uniform(rng, 0.1, 0.5) ** 2 / variance, G, M, Y)


def _gamma(rng):
    return log_uniform(rng, 0.1, 0.4), log_uniform(rng, 0.05, 0.6), rng.uniform(-0.3, 0.1)


def _nig(rng):
    alpha = log_uniform(rng, 4, 40)
    return sj.NIG(alpha, alpha * rng.uniform(-0.6, 0.2), alpha * log_uniform(rng, 0.1, 0.4) ** 2)


JUMP_MODELS = {
    "Merton": lambda rng: sj.Merton(
        log_uniform(rng, 0.05, 0.5),
        log_uniform(rng, 0.1, 10),
        rng.uniform(-0.3, 0.1),
        log_uniform(rng, 0.02, 0.4),
    ),
    "Kou": _kou,
    "VarianceGamma": lambda rng: sj.VarianceGamma(*_gamma(rng)),
    "NIG": _nig,
    "CGMY": _cgmy,
    "VGSato": lambda rng: sj.VGSato(*_gamma(rng), rng.uniform(0.3, 0.7)),
}


def _jump_setting(rng):
    """An expiry from a week to three years, and a stand-in for the standard deviation."""
    expiry = log_uniform(rng, 7 / 365, 3.0)
    market = sj.Market(SPOT, rng.uniform(-0.02, 0.12), rng.choice([0.0, rng.uniform(0, 0.06)]))
    return market, expiry, 0.25 * math.sqrt(expiry)


def with_jumps(name, seed):
    """A European or a discrete barrier."""
    rng = np.random.default_rng([7, list(JUMP_MODELS).index(name), seed])
    model, (market, expiry, deviation) = JUMP_MODELS[name](rng), _jump_setting(rng)
    contract = _barrier(rng, expiry, deviation, monitoring=round(log_uniform(rng, 1, 52)))
    if rng.random() < 0.4:
        contract = sj.European(contract.payoff, expiry)
    return contract, model, market, log_uniform(rng, 1e-4, 1e-2)


def often_monitored(seed):
    """Up to 1,000 dates, which may skip weekends, and perhaps curves, under a Lévy model."""
    rng = np.random.default_rng([21, seed])
    model = JUMP_MODELS[("Merton", "Kou", "NIG", "CGMY", "VarianceGamma")[seed % 9 % 5]](rng)
    market, expiry, deviation = _jump_setting(rng)
    monitoring = round(log_uniform(rng, 1, 1000))
    if rng.random() < 0.2:
        days = np.array([day for day in range(1, monitoring + 1) if day % 7 < 5])
        monitoring = expiry * days / days[-1]
    if rng.random() < 0.2:
        market = sj.Market(SPOT, _curve(rng, expiry), _curve(rng, expiry))
    contract = _barrier(rng, expiry, deviation, monitoring=monitoring)
    return contract, model, market, log_uniform(rng, 1e-7, 1e-2)


def as_function(contract):
    """The same with its payoff as a function, which only the methods on grids take."""
    payoff = contract.payoff
    function = sj.Payoff(payoff, [payoff.strike] if hasattr(payoff, "strike") else [])
    return dataclasses.replace(contract, payoff=function)


def kou_barrier(seed):
    rng = np.random.default_rng([8, seed])
    model, (market, expiry, deviation) = _kou(rng), _jump_setting(rng)
    return _barrier(rng, expiry, deviation), model, market, log_uniform(rng, 1e-4, 1e-2)


def restated(kou, as_density):
    """Kou's model as one whose jumps may depend on the price."""
    if not as_density:
        return sj.LocalLevy(*vars(kou).values(), beta=0, reference_spot=SPOT)

    def density(s, y):
        rate = np.where(y > 0, kou.eta_up, kou.eta_down)
        return (
            kou.jump_rate
            * np.where(y > 0, kou.p_up, 1 - kou.p_up)
            * rate
            * np.exp(-rate * np.abs(y))
        )

    return sj.JumpDiffusion(kou.sigma, density)


def _heston(rng):
    """A model, a market, an expiry from a week to ten years, and the standard deviation then."""
    v0, theta = log_uniform(rng, 0.005, 0.4), log_uniform(rng, 0.01, 0.3)
    xi = log_uniform(rng, 0.01, 1.5) if rng.random() < 0.4 else rng.uniform(0.2, 1.5)
    kappa, expiry = log_uniform(rng, 0.3, 10), log_uniform(rng, 7 / 365, 10.0)
    market = sj.Market(SPOT, rng.uniform(-0.02, 0.1), rng.choice([0.0, rng.uniform(0, 0.06)]))
    deviation = math.sqrt(theta * expiry - (v0 - theta) * math.expm1(-kappa * expiry) / kappa)
    return sj.Heston(v0, kappa, theta, xi, rng.uniform(-0.95, 0.5)), market, expiry, deviation


def heston_european(seed):
    rng = np.random.default_rng([9, seed])
    model, market, expiry, deviation = _heston(rng)
    while isinstance(payoff := _barrier(rng, expiry, deviation).payoff, sj.Cash):
        pass
    return sj.European(payoff, expiry), model, market, log_uniform(rng, 1e-4, 1e-2)


def heston_double_barrier(seed):
    """With no correlation and no drift."""
    rng = np.random.default_rng([10, seed])
    model, market, expiry, deviation = _heston(rng)
    lower, upper = (SPOT * math.exp(way * log_uniform(rng, 0.2, 3) * deviation) for way in (-1, 1))
    contract = sj.Barrier(_barrier(rng, expiry, deviation / 2).payoff, expiry, lower, upper)
    market = sj.Market(SPOT, market.rate, market.rate)
    return contract, replace(model, rho=0.0), market, log_uniform(rng, 1e-4, 1e-2)


def heston_barrier(seed):
    """Any continuous barrier."""
    rng = np.random.default_rng([11, seed])
    model, market, expiry, deviation = _heston(rng)
    return _barrier(rng, expiry, deviation), model, market, log_uniform(rng, 1e-4, 1e-2)


def _asian(rng, expiry, deviation, average, most=100):
    """Weighted, seasoned or on uneven dates at random."""
    payoff, count = _barrier(rng, expiry, deviation / 3).payoff, round(log_uniform(rng, 1, most))
    fixings = np.sort(rng.uniform(0, expiry, min(count, 8))) if rng.random() < 0.3 else count
    past = SPOT * np.exp(deviation * rng.normal(0, 0.3, rng.choice([0, 0, 3])))
    spot = bool(rng.integers(2))
    size = past.size + spot + (count if np.ndim(fixings) == 0 else fixings.size)
    weights = rng.uniform(0.1, 1, size) if rng.random() < 0.3 else None
    return sj.Asian(payoff, expiry, fixings, spot, average, weights, past)


def geometric_asian(seed):
    rng = np.random.default_rng([12, seed])
    model, market, expiry, deviation = _setting(rng)
    contract = _asian(rng, expiry, deviation, "geometric")
    if rng.random() < 0.2:
        contract = sj.Asian(contract.payoff, expiry, average="geometric")
    return contract, model, market, log_uniform(rng, 1e-6, 1e-3)


def lookback(seed):
    rng = np.random.default_rng([13, seed])
    model, market, expiry, deviation = _setting(rng)
    option, moves = (
        rng.choice(["call", "put"]).item(),
        np.exp(min(deviation, 0.7) * rng.uniform([-2, 0], 2)),
    )
    strike = None if rng.random() < 0.5 else SPOT * moves[0]
    way = 1 if (option == "call") != (strike is None) else -1
    extremum = None if rng.random() < 0.5 else SPOT * moves[1] ** way
    return (
        sj.Lookback(option, expiry, strike, extremum),
        model,
        market,
        log_uniform(rng, 1e-6, 1e-3),
    )


def variance_swap(seed):
    rng = np.random.default_rng([14, seed])
    model, market, expiry, _ = _heston(rng)
    if rng.random() < 0.3:
        model = sj.Bates(
            *vars(model).values(), log_uniform(rng, 0.1, 5), rng.uniform(-0.2, 0.1), 0.1
        )
    contract = sj.VarianceSwap(0.04, expiry, round(log_uniform(rng, 1, 500)))
    return contract, model, market, log_uniform(rng, 1e-8, 1e-5)


def path_dependent(seed):
    """An Asian, a variance option or a cliquet, under a model that both engines take."""
    rng = np.random.default_rng([15, seed])
    market, expiry, deviation = _jump_setting(rng)
    name = rng.choice(["BlackScholes", "Merton", "Kou", "NIG", "CGMY"])
    model = (
        JUMP_MODELS[name](rng) if name in JUMP_MODELS else sj.BlackScholes(rng.uniform(0.1, 0.5))
    )
    count, kind, share = round(log_uniform(rng, 1, 12)), rng.random(), log_uniform(rng, 1e-5, 1e-3)
    if kind < 0.6:
        return _asian(rng, expiry, deviation, "arithmetic", 30), model, market, 10 * share
    if kind < 0.8:
        payoff = rng.choice([sj.Call, sj.Put])(log_uniform(rng, 0.02, 0.2))
        return sj.VarianceOption(payoff, expiry, count), model, market, share / 3
    sizes = deviation * rng.uniform(0.1, 1, 4) * [-(count**-0.5), count**-0.5, -0.3, 1]
    limits = [size if rng.random() < 0.7 else None for size in sizes]
    return sj.Cliquet(expiry, count, *limits), model, market, share


def short_rate(rng):
    """Vasicek with negative rates at times, or CIR with the Feller condition often broken."""
    kappa = 10 ** rng.uniform(-2, 0.7)
    if rng.random() < 0.5:
        r0, theta = rng.uniform(-0.02, 0.1, 2)
        return sj.Vasicek(r0, kappa, theta, 10 ** rng.uniform(-3, -1.5))
    r0, theta = 10 ** rng.uniform(-3, -0.8, 2)
    return sj.CIR(r0, kappa, theta, 10 ** rng.uniform(-2, -0.2))


def bond(seed):
    rng = np.random.default_rng(seed)
    model = short_rate(rng)
    if seed % 4 == 0:
        model = sj.Defaultable(
            model, sj.CIR(*10 ** rng.uniform([-3, -1.5, -3, -1.7], [-1, 0.3, -1, -0.4]))
        )
    contract = sj.ZeroCouponBond(10 ** rng.uniform(-1.5, 1.48))
    return contract, model, None, 10 ** rng.uniform(-9, -5)


def bond_option(seed):
    rng = np.random.default_rng(seed)
    model, expiry, tenor = short_rate(rng), 10 ** rng.uniform(-1.7, 1), 10 ** rng.uniform(-0.6, 1.3)
    near, far = (
        sj.validation.closed_form(sj.ZeroCouponBond(t), model) for t in (expiry, expiry + tenor)
    )
    noise = model.sigma * (model.r0**0.5 if isinstance(model, sj.CIR) else 1)
    spread = noise * min(tenor, 1 / model.kappa) * min(expiry, 0.5 / model.kappa) ** 0.5
    strike = far / near * math.exp(spread * rng.normal())
    tol = 10 ** rng.uniform(-8, -5)
    if seed % 5 == 0:
        kind = sj.Caplet if seed % 2 else sj.Floorlet
        return kind((1 / strike - 1) / tenor, expiry, expiry + tenor), model, None, tol
    payoff = [sj.Call, sj.Put, sj.Call, sj.Put, sj.DigitalCall][rng.integers(5)]
    tol *= 100 if payoff is sj.DigitalCall else 1
    return sj.BondOption(payoff(strike), expiry, expiry + tenor), model, None, tol
