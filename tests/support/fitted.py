"""Seeded random models as calibrations give them, and the trades that desks hold."""

import dataclasses
import math

import numpy as np

import sojourn as sj
from tests.support import heston
from tests.support.cases import SPOT, log_uniform

EXPIRIES = 2 / 365, 0.08, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0
TOLERANCES = 1e-2, 1e-3, 1e-3, 1e-4, 3e-5


def _heston(rng):
    """Nearly always with the Feller condition broken."""
    v0, theta = log_uniform(rng, 0.006, 0.15), log_uniform(rng, 0.02, 0.1)
    kappa, xi = log_uniform(rng, 0.4, 6.0), log_uniform(rng, 0.35, 2.0)
    return sj.Heston(v0, kappa, theta, xi, rng.uniform(-0.9, -0.2))


def bates(rng):
    jumps = log_uniform(rng, 0.05, 0.8), rng.uniform(-0.2, -0.03), rng.uniform(0.05, 0.22)
    return sj.Bates(*dataclasses.astuple(_heston(rng)), *jumps)


def sabr(rng):
    beta, sigma = rng.choice([0.3, 0.5, 0.7, 1.0]).item(), log_uniform(rng, 0.1, 0.4)
    return sj.SABR(sigma * SPOT ** (1 - beta), beta, rng.uniform(0.15, 0.9), rng.uniform(-0.8, 0.0))


def local_vol(rng):
    """A skew that flattens with time."""
    level, skew, width = rng.uniform(0.14, 0.3), rng.uniform(0.2, 0.6), rng.uniform(0.2, 0.5)
    return sj.LocalVol(
        lambda s, t: level * (1 - skew * np.tanh(np.log(s / SPOT) / (width * np.sqrt(t + 0.1))))
    )


def variance_gamma(rng):
    sigma, nu = rng.uniform(0.1, 0.3), log_uniform(rng, 0.05, 0.8)
    return sj.VarianceGamma(sigma, nu, rng.uniform(-0.35, -0.08))


def cgmy(rng):
    y, g, m = rng.uniform(0.4, 1.3), log_uniform(rng, 1.7, 8.0), log_uniform(rng, 8.0, 20.0)
    variance = log_uniform(rng, 0.015, 0.1)
    return sj.CGMY(variance / (math.gamma(2 - y) * (g ** (y - 2) + m ** (y - 2))), g, m, y)


def nig(rng):
    alpha, tilt = log_uniform(rng, 4.0, 20.0), rng.uniform(-0.7, -0.25)
    variance = log_uniform(rng, 0.015, 0.1)
    return sj.NIG(alpha, tilt * alpha, variance * alpha * (1 - tilt**2) ** 1.5)


MODELS = {
    "heston": _heston,
    "bates": bates,
    "ctmc-heston": lambda rng: sj.CTMCHeston(*dataclasses.astuple(_heston(rng))),
    "sabr": sabr,
    "local-vol": local_vol,
    "vg": variance_gamma,
    "cgmy": cgmy,
    "nig": nig,
}


def market(rng, expiry):
    """A quarter have a curve, and a sixth cash dividends."""
    rate, dividends = rng.uniform(-0.01, 0.08), ()
    if rng.random() < 0.25:
        rate = sj.Curve(expiry * np.array([0.15, 0.55, 1.2]), rate + rng.uniform(-0.01, 0.01, 3))
    if rng.random() < 1 / 6:
        times = np.sort(rng.uniform(0.05, 0.95, rng.integers(1, 3))) * expiry
        dividends = [(time, rng.uniform(0.5, 2.5)) for time in times.tolist()]
    return sj.Market(SPOT, rate, rng.uniform(0.0, 0.05), dividends)


def _vanilla(rng, deviation):
    strike = SPOT * math.exp(rng.uniform(-1, 1) * deviation)
    return (sj.Call, sj.Put)[rng.integers(2)](strike)


def barrier(rng, expiry, deviation, monitoring=None):
    sides = rng.choice(3, p=[0.4, 0.4, 0.2])
    lower, upper = (SPOT * math.exp(way * log_uniform(rng, 0.1, 2) * deviation) for way in (-1, 1))
    return sj.Barrier(
        _vanilla(rng, deviation) if rng.random() < 0.8 else sj.Cash(10),
        expiry,
        lower=lower if sides != 0 else None,
        upper=upper if sides != 1 else None,
        knock=rng.choice(["out", "in"]).item(),
        monitoring=monitoring,
    )


def _lookback(rng, expiry, deviation):
    strike = None if rng.random() < 0.6 else _vanilla(rng, deviation).strike
    monitoring = (None, None, 4, 12)[rng.integers(4)]
    return sj.Lookback(rng.choice(["call", "put"]).item(), expiry, strike, monitoring=monitoring)


def _cliquet(rng, expiry, deviation):
    count = rng.choice([4, 6, 12]).item()
    floor, cap = (way * rng.uniform(0.2, 1.0) * deviation / count**0.5 for way in (-1, 1))
    return sj.Cliquet(expiry, count, floor, cap, 0.0)


CONTRACTS = {
    "european": lambda rng, expiry, deviation: sj.European(_vanilla(rng, deviation), expiry),
    "american": lambda rng, expiry, deviation: sj.American(_vanilla(rng, deviation), expiry),
    "barrier": barrier,
    "dated": lambda rng, *terms: barrier(rng, *terms, rng.choice([4, 12, 26, 52]).item()),
    "asian": lambda rng, expiry, deviation: sj.Asian(
        _vanilla(rng, deviation / 2), expiry, (None, 4, 12, 12)[rng.integers(4)]
    ),
    "lookback": _lookback,
    "cliquet": _cliquet,
}


def _tolerance(rng, contract):
    """A cliquet's notional is 1, so it gets no less than 1e-6 of that."""
    tol = rng.choice(TOLERANCES).item()
    return max(tol / SPOT, 1e-6) if isinstance(contract, sj.Cliquet) else tol


def trade(seed, models=tuple(MODELS), contracts=tuple(CONTRACTS)):
    """A contract, a model, a market and a tolerance."""
    rng = np.random.default_rng([40, seed])
    model, expiry = MODELS[rng.choice(models)](rng), rng.choice(EXPIRIES).item()
    contract = CONTRACTS[rng.choice(contracts)](rng, expiry, min(0.2 * math.sqrt(expiry), 0.4))
    tol = _tolerance(rng, contract)
    return contract, model, market(rng, expiry), tol


def _mirrored(rng, expiry, deviation):
    way = rng.choice([-1, 1]).item()
    level = SPOT * math.exp(-way * log_uniform(rng, 0.1, 2) * deviation)
    strike = level * math.exp(way * rng.uniform(0, 2) * deviation)
    if way > 0:
        return sj.Barrier(sj.Call(strike), expiry, lower=level)
    return sj.Barrier(sj.Put(strike), expiry, upper=level)


def _double(rng, expiry, deviation):
    lower, upper = (SPOT * math.exp(way * log_uniform(rng, 0.3, 2) * deviation) for way in (-1, 1))
    payoff = _vanilla(rng, deviation / 2) if rng.random() < 0.5 else sj.Cash(10)
    return sj.Barrier(payoff, expiry, lower, upper)


def _geometric(rng, expiry, deviation):
    count = rng.choice([4, 12, 52]).item()
    return sj.Asian(_vanilla(rng, deviation / 2), expiry, count, average="geometric")


def _spreads(*terms):
    return dataclasses.replace(_cliquet(*terms), global_floor=None)


#: Each draws a contract and has its exact price; some only with no correlation, drift or jumps.
EXACT = {
    "european": (CONTRACTS["european"], heston.european, False),
    "barrier": (_mirrored, heston.single_barrier, True),
    "double-barrier": (_double, heston.double_barrier, True),
    "lookback": (lambda rng, expiry, deviation: sj.Lookback("put", expiry), heston.lookback, True),
    "asian": (_geometric, heston.geometric_asian, False),
    "cliquet": (_spreads, heston.cliquet, False),
}


def exact_trade(name, seed):
    """A trade under Heston or Bates that `EXACT[name]` prices, and a tolerance."""
    rng, (draw, _, symmetric) = np.random.default_rng([41, seed]), EXACT[name]
    expiry, rate = rng.choice(EXPIRIES).item(), rng.uniform(-0.01, 0.08)
    model, flat = (_heston, bates)[seed % 2](rng), sj.Market(SPOT, rate, rng.uniform(0.0, 0.05))
    if symmetric:
        model, flat = dataclasses.replace(_heston(rng), rho=0.0), sj.Market(SPOT, rate, rate)
    contract = draw(rng, expiry, min(0.2 * math.sqrt(expiry), 0.4))
    return contract, model, flat, _tolerance(rng, contract)
