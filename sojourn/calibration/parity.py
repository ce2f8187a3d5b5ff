"""Forwards and discount factors from put-call parity: call − put = discount·(forward − strike)."""

import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.errors import InputError
from sojourn.market import Curve, Market, accrued

# How far one expiry's rate is expected to be from the others'. A short expiry says little of its
# own rate, and so takes theirs.
RATE_SPREAD = 0.005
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
    common = np.average(rates, weights=1 / (doubts + RATE_SPREAD**2))
    return common + (rates - common) * RATE_SPREAD**2 / (doubts + RATE_SPREAD**2)


def paired(expiries: Array, strikes: Array, calls: Array, low: Array, high: Array) -> list[Pairs]:
    """In order of expiry. `calls` is 1 or 0, and `low` and `high` are the bids and asks."""
    good, result = (low > 0) & (low <= high) & (expiries > 0) & (strikes > 0), []
    for expiry in np.unique(expiries[good]).tolist():
        ups, downs = (np.flatnonzero(good & (expiries == expiry) & (calls == k)) for k in (1, 0))
        common, i, j = np.intersect1d(strikes[ups], strikes[downs], return_indices=True)
        gaps = ((low + high)[ups[i]] - (low + high)[downs[j]]) / 2
        spreads = np.hypot((high - low)[ups[i]], (high - low)[downs[j]]) / 2
        result += [Pairs(expiry, common, gaps, spreads)] * bool(common.size)
    return result


def implied_rate(pairs: list[Pairs]) -> Curve:
    return Curve([each.expiry for each in pairs], _rates(pairs, [each.line() for each in pairs]))


def prepaid_forwards(pairs: list[Pairs], rate: float | Curve) -> Array:
    """For each expiry, today's value of the asset delivered then."""
    discounts = [math.exp(-accrued(rate, each.expiry)) for each in pairs]
    return np.array(
        [
            np.average(each.gaps + discount * each.strikes, weights=each.line()[2])
            for each, discount in zip(pairs, discounts, strict=True)
        ]
    )


def market_through(times: Array, prepaid: Array, spot: float | None, rate: float | Curve) -> Market:
    """With the yields that give these prepaid forwards. The spot is by default the first."""
    spot = spot or float(prepaid[0])
    if prepaid.min() <= 0 or (np.abs(yields := np.log(spot / prepaid) / times) > 10).any():
        raise InputError(f"the quotes give forwards that do not fit a spot of {spot:g}")
    return Market(spot, rate, Curve(times, yields))
