"""Forwards and discount factors from put-call parity: call − put = discount·(forward − strike)."""

import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.errors import InputError
from sojourn.market import Curve, Market, accrued

# How far one expiry's rate is expected to be from the others'. A short expiry says little of its
# own rate, and so takes theirs.
_RATE_SPREAD = 0.005
_FEWEST_PAIRS = 3


class Pairs(NamedTuple):
    """One expiry's strikes that have both a call and a put."""

    expiry: float
    strikes: Array
    #: The call less the put, and how uncertain that is.
    gaps: Array
    spreads: Array

    def line(self) -> tuple[float, float, Array]:
        """The discount factor, its variance, and the weights, which are small for stale quotes."""
        money = self.strikes[np.abs(self.gaps).argmin()]
        # Far from the money, one of the two is seldom traded, and may be exercised early.
        weights = own = 1 / (
            self.spreads**2 + (1e-4 * money) ** 2 + (0.005 * (self.strikes - money)) ** 2
        )
        if self.strikes.size < _FEWEST_PAIRS:
            return 1.0, math.inf, weights
        for _ in range(10):
            centred = self.strikes - np.average(self.strikes, weights=weights)
            discount = -float((weights * centred) @ self.gaps / (weights @ centred**2))
            misses = self.gaps + discount * centred - np.average(self.gaps, weights=weights)
            typical = float(np.median(misses**2 * own)) + 1e-16
            weights = own / (1 + misses**2 * own / (9 * typical))
        return discount, 2 * typical / float(weights @ centred**2), weights


def _rates(pairs: list[Pairs], lines: list[tuple[float, float, Array]]) -> Array:
    times = np.array([each.expiry for each in pairs])
    discounts, variances = np.array([line[:2] for line in lines]).T
    known = np.isfinite(variances) & (discounts > 0)
    if not known.any():
        raise InputError(
            f"the rate cannot be implied: no expiry has a call and a put at {_FEWEST_PAIRS} "
            "strikes. Give --rate"
        )
    rates = -np.log(np.where(known, discounts, 1.0)) / times
    doubts = np.where(known, variances / (discounts * times + 1e-300) ** 2, np.inf)
    common = np.average(rates, weights=1 / (doubts + _RATE_SPREAD**2))
    return common + (rates - common) * _RATE_SPREAD**2 / (doubts + _RATE_SPREAD**2)


def implied_market(pairs: list[Pairs], spot: float | None, rate: float | Curve | None) -> Market:
    """`pairs` are in order of expiry. Without a spot, the first forward's value today is taken."""
    lines, times = [each.line() for each in pairs], np.array([each.expiry for each in pairs])
    if rate is None:
        rate = Curve(times, _rates(pairs, lines))
    logs = np.array([accrued(rate, time) for time in times.tolist()])
    values = np.array(
        [
            np.average(each.gaps + math.exp(-log) * each.strikes, weights=line[2])
            for each, line, log in zip(pairs, lines, logs.tolist(), strict=True)
        ]
    )
    spot = spot or float(values[0])
    if values.min() <= 0 or (np.abs(yields := np.log(spot / values) / times) > 10).any():
        raise InputError(f"put-call parity gives forwards that do not fit a spot of {spot:g}")
    return Market(spot, rate, Curve(times, yields))
