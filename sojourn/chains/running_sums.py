"""The values that a sum over dates can take on a finite chain.

While the sums that can occur are few, each is a state and the price is exact. Past that they are
put on a grid, and values between its points are interpolated.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import ROUNDING, TINY
from sojourn.solvers import spreading
from sojourn.solvers.flow import Flow

# Sums × states, up to which every sum is listed on one date, and on all of them together.
_EXACT, _EXACT_IN_ALL = 2_000_000, 40_000_000
# The cells of a grid of sums on level 1.
_CELLS = 64
# A sum that hardly varies still needs a grid: its width is at least this share of its range, plus
# the second figure's share of its size, which is clear of rounding.
_RANGE_SHARE, _SIZE_SHARE = 1e-4, 1e-12


class Accrual(NamedTuple):
    """On each of `times` the sum grows by that date's weight times an entry of `terms`."""

    times: Array
    weights: Array
    #: For each state; or for each pair of the state at the date before and the state now.
    terms: Array
    #: The sum so far, in each state.
    first: Array
    #: The time at which it is that, and from which the first period runs.
    start: float = 0.0


class _Listed(NamedTuple):
    sums: Array

    def read(self, values: Array, targets: Array) -> Array:
        """values[sum, column, state] at targets[a, state]."""
        places = ((self.sums[1:] + self.sums[:-1]) / 2).searchsorted(targets)
        return np.take_along_axis(values, places[:, None, :], axis=0)


class _Gridded(NamedTuple):
    sums: Array
    centre: float
    width: float
    start: float
    step: float

    def read(self, values: Array, targets: Array) -> Array:
        places = (np.arcsinh((targets - self.centre) / self.width) - self.start) / self.step
        return spreading.pick(np.ascontiguousarray(values), places)


def _distinct(values: Array, noise: float) -> Array:
    ordered = np.unique(values)
    return ordered[np.diff(ordered, prepend=-np.inf) > noise]


class Sums:
    """The sums that can occur before each date."""

    def __init__(self, accrual: Accrual, wanted: Any, moments: Array, columns: int) -> None:
        """`moments` has each date's mean and standard deviation of the term."""
        self.accrual, self.columns = accrual, columns
        first, terms = accrual.first[wanted], accrual.terms
        size = np.abs(first).max() + np.abs(terms).max() * np.abs(accrual.weights).sum()
        choices = _distinct(terms, ROUNDING * size)
        self.listed, room = [_Listed(np.unique(first))], _EXACT_IN_ALL
        for weight in accrual.weights[:-1].tolist():
            sums = self.listed[-1].sums
            room -= sums.size * terms.size * columns
            if sums.size * choices.size > _EXACT or room < 0:
                break
            sums = _distinct(sums[:, None] + weight * choices, 4 * ROUNDING * size)
            if sums.size * terms.size * columns > _EXACT:
                break
            self.listed.append(_Listed(sums))
        self.exact = len(self.listed) == accrual.times.size
        totals = np.cumsum(accrual.weights)
        self.lows = first.min() + totals * choices[0]
        self.highs = first.max() + totals * choices[-1]
        self.centres = first.mean() + np.cumsum(accrual.weights * moments[:, 0])
        self.widths = np.cumsum(accrual.weights * moments[:, 1]) + np.ptp(first)
        least = _RANGE_SHARE * (self.highs - self.lows) + _SIZE_SHARE * size
        self.widths = np.maximum(self.widths, least)

    def before(self, date: int, level: int) -> _Listed | _Gridded:
        count = _CELLS * level * (1 + level // 8)
        if date < len(self.listed) and (self.exact or self.listed[date].sums.size <= count):
            return self.listed[date]
        low, high, centre, width = (
            float(each[date - 1]) for each in (self.lows, self.highs, self.centres, self.widths)
        )
        first, last = np.arcsinh((np.array([low, high]) - centre) / width)
        step = max(last - first, 1.0) / count
        places = first + step * np.arange(-4, count + 6)
        return _Gridded(centre + width * np.sinh(places), centre, width, places[0], step)


def moments(accrual: Accrual, flow: Flow, start: int) -> Array:
    """Rough ones, from a few of the dates, since they only shape a grid."""
    terms = accrual.terms if accrual.terms.ndim == 1 else accrual.terms[start]
    times = np.unique(
        accrual.times[[0, accrual.times.size // 3, -1] if terms is accrual.terms else [0]]
    )
    powers, before = np.column_stack([terms**0, terms, terms**2]), flow.ledger.error
    means = np.array([flow.back(powers, 0.0, time)[start] for time in times.tolist()])
    flow.ledger.error = before
    mean, square = (means[:, 1:] / np.maximum(means[:, :1], TINY)).T
    spread = np.sqrt(np.maximum(square - mean**2, 0.0))
    return np.column_stack([np.interp(accrual.times, times, each) for each in (mean, spread)])
