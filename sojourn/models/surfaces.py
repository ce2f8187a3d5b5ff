"""A fitted function of price and time, for a local volatility or a leverage."""

import bisect
import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn._compile import kernel

#: Each period is a stretch of its own in every solve.
_MAX_PERIODS, _MAX_KNOTS = 2000, 2000


@kernel
def _spline(knots: Array, controls: Array, points: Array) -> Array:
    """De Boor's recursion for a cubic B-spline, which is constant beyond its knots."""
    result, own, last = np.empty(points.size), np.empty(4), controls.size - 1
    i = 3
    for k, point in enumerate(points):
        x = min(max(point, knots[3]), knots[last + 1])
        if not knots[i] <= x < knots[i + 1]:
            i = min(np.searchsorted(knots, x, side="right") - 1, last)
        for j in range(4):
            own[j] = controls[i - 3 + j]
        for r in range(1, 4):
            for j in range(3, r - 1, -1):
                left, right = knots[i - 3 + j], knots[i + 1 + j - r]
                own[j] = own[j - 1] + (own[j] - own[j - 1]) * (x - left) / (right - left)
        result[k] = own[3]
    return result


def _knots(prices: Sequence[float] | Array) -> Array:
    """Their logarithms, and four more at each end, over which the spline levels off."""
    logs, steps = np.log(prices), np.arange(1.0, 5.0)
    first, last = np.diff(logs)[[0, -1]] if logs.size > 1 else (1.0, 1.0)
    return np.concatenate([logs[0] - first * steps[::-1], logs, logs[-1] + last * steps])


def weights(prices: Sequence[float] | Array, at: Array) -> Array:
    """The matrix from the logarithms of a period's `values` to the surface's `at` prices."""
    knots, points = _knots(prices), np.log(at)
    units = np.pad(np.eye(len(prices)), ((0, 0), (2, 2)), "edge")
    return np.array([_spline(knots, unit, points) for unit in units]).T


@dataclass(frozen=True, eq=False, repr=False)
class Surface(Frozen):
    """A function of (prices, time). Period i holds up to ``times[i]``, and the last goes on.

    In each period its logarithm is a cubic B-spline in the log price, with knots at ``prices[i]``
    and the control values ``values[i]``. So it has two derivatives, stays between the least and the
    greatest of those values, and levels off at the outermost.
    """

    times: Sequence[float]
    prices: Sequence[Sequence[float]]
    values: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        times = check.array("times", self.times, above=0)
        if times.ndim != 1 or not 0 < times.size <= _MAX_PERIODS or (np.diff(times) <= 0).any():
            raise check.reject("times", f"from 1 to {_MAX_PERIODS:,} increasing times", self.times)
        self._set("times", tuple(times.tolist()))
        for name in ("prices", "values"):
            self._set(name, self._rows(name))
        if [len(row) for row in self.values] != [len(row) for row in self.prices]:
            raise check.reject("values", "one for each of prices", self.values)
        if any((np.diff(np.log(row)) <= 0).any() for row in self.prices):
            raise check.reject("prices", "increasing in each period", self.prices)
        controls = (np.pad(np.log(row), 2, "edge") for row in self.values)
        self._set("_splines", list(zip(map(_knots, self.prices), controls, strict=True)))

    def _rows(self, name: str) -> tuple[tuple[float, ...], ...]:
        given: Any = getattr(self, name)
        allowed = f"a row of 1 to {_MAX_KNOTS:,} numbers for each of the {len(self.times)} times"
        if not isinstance(given, list | tuple | np.ndarray) or len(given) != len(self.times):
            raise check.reject(name, allowed, given)
        rows = [check.array(name, row, above=0, most=1e30) for row in given]
        if any(row.ndim != 1 or not 0 < row.size <= _MAX_KNOTS for row in rows):
            raise check.reject(name, allowed, given)
        return tuple(tuple(row.tolist()) for row in rows)

    def spans(self, horizon: float) -> list[tuple[float, float]]:
        """The start and the end of each period that begins before this time."""
        ends = [*self.times[: bisect.bisect_left(self.times, horizon, hi=len(self.times) - 1)]]
        return list(zip([0.0, *ends], [*ends, math.inf], strict=True))

    def scaled(self, moves: Sequence[Array | None]) -> "Surface":
        """The function with the log values of its first periods moved. Its fields are unchanged."""
        moved, splines = copy.copy(self), vars(self)["_splines"].copy()
        for k, move in enumerate(moves):
            if move is not None:
                padded = np.concatenate([move[[0, 0]], move, move[[-1, -1]]])
                splines[k] = splines[k][0], splines[k][1] + padded
        moved._set("_splines", splines)
        return moved

    def __repr__(self) -> str:
        low, high = min(map(min, self.values)), max(map(max, self.values))
        return f"<Surface of {len(self.times)} periods, from {low:.3g} to {high:.3g}>"

    def __call__(self, prices: ArrayLike, time: float) -> Array:
        period = bisect.bisect_left(self.times, time, hi=len(self.times) - 1)
        with np.errstate(divide="ignore"):
            points = np.log(np.maximum(prices, 0.0), dtype=float)
        knots, controls = vars(self)["_splines"][period]
        return np.exp(_spline(knots, controls, points.ravel())).reshape(points.shape)
