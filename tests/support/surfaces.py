"""Seeded trades under surfaces that bend as much as fits to real quotes do."""

import numpy as np

import sojourn as sj
from sojourn.models.surfaces import Surface
from tests.support.cases import SPOT, log_uniform

_TIMES = 0.04, 0.12, 0.25, 0.5, 1.0, 2.0


def surface(rng, level):
    """A skew that flattens with time, with a ripple at every knot."""
    logs = np.linspace(-0.3, 0.25, 21)
    values = [level * np.exp(-logs / (0.2 + t) ** 0.5 + rng.normal(0, 0.2, 21)) for t in _TIMES]
    return Surface(_TIMES, [SPOT * np.exp(logs)] * len(_TIMES), values)


def trade(seed, leveraged=False):
    rng = np.random.default_rng([60, seed])
    expiry = log_uniform(rng, 0.02, 2.5)
    deviation = 0.25 * expiry**0.5
    strike = SPOT * np.exp(deviation * rng.uniform(-1.5, 1.5))
    payoff = (sj.Call(strike), sj.Put(strike), sj.DigitalCall(strike, 10))[rng.integers(3)]
    lower, upper = SPOT * np.exp(deviation * rng.uniform(0.1, 2, 2) * [-1, 1])
    contract = (
        sj.European(payoff, expiry),
        sj.Barrier(payoff, expiry, lower),
        sj.Barrier(payoff, expiry, upper=upper),
        sj.Barrier(payoff, expiry, lower, upper),
        sj.Barrier(payoff, expiry, lower, monitoring=6),
    )[seed % 5]
    if leveraged:
        model = sj.HestonLocalVol(0.05, 2.0, 0.06, rng.uniform(0.3, 1), -0.6, surface(rng, 1.0))
    else:
        model = sj.LocalVol(surface(rng, 0.25))
    tol = log_uniform(rng, 3e-3 if leveraged else 1e-4, 1e-2)
    return contract, model, sj.Market(SPOT, rng.uniform(0, 0.05), 0.01), tol
