"""Grids and sixth-order stencils for a short rate.

A price is smooth in the rate even where the rate's own law is singular, as a square-root
process's is at zero when the Feller condition fails. The stencils are not a true chain's rates.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array

_READ_POINTS = 8


class Line(NamedTuple):
    """Rates from `low` to `high`, about evenly spaced within `width` of `centre`."""

    low: float
    high: float
    centre: float
    width: float
    #: If finite, the states also crowd towards `low`, down to this distance.
    layer: float = math.inf
    #: How many times finer than usual the states must be.
    fineness: float = 1.0

    def _coordinate(self, values: Array) -> Array:
        spread = np.arcsinh((values - self.centre) / self.width)
        return spread + 0.3 * np.log1p((values - self.low) / self.layer)

    def length(self) -> float:
        return float(np.ptp(self._coordinate(np.array([self.low, self.high]))))

    def states(self, count: int) -> Array:
        first, last = self._coordinate(np.array([self.low, self.high])).tolist()
        targets = np.linspace(first, last, count)
        low, high = np.full(count, self.low), np.full(count, self.high)
        for _ in range(50):
            middle = (low + high) / 2
            below = self._coordinate(middle) < targets
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        low[-1] = self.high
        return low


def derivative_weights(points: Array, at: Array) -> Array:
    """[order, row, k]: the weight of points[row, k] in the derivatives 0 to 2 at at[row]."""
    unit = np.ptp(points, axis=1) / 2
    offsets, count = (points - at[:, None]) / unit[:, None], points.shape[1]
    powers = offsets[:, None, :] ** np.arange(count)[:, None]
    weights = np.linalg.solve(powers, np.eye(count, 3) * [1, 1, 2])
    return weights.transpose(2, 0, 1) / (unit ** np.arange(3)[:, None])[:, :, None]


def reading(values: Array, at: float) -> Array:
    """Rows of weights for a function's value at a point, and its first two derivatives."""
    count, weights = min(_READ_POINTS, values.size), np.zeros((3, values.size))
    first = min(max(int(values.searchsorted(at)) - count // 2, 0), values.size - count)
    near = slice(first, first + count)
    weights[:, near] = derivative_weights(values[None, near], np.array([at]))[:, 0]
    return weights


def _stencil(values: Array, left: int, right: int, natural: bool) -> Array:
    """[order, state, k]: weights on the states from 3 below to 6 above; fewer near an end."""
    n, places = values.size, np.arange(values.size)
    below, above = np.minimum(left, places), np.minimum(right, n - 1 - places)
    # A stencil may lean away from an end by no more than keeps the steps stable.
    below, above = np.minimum(below, above + 2 + (above == 0)), np.minimum(above, below + 3)
    if natural:  # The rate may spend most of its time at this end, so the order is kept there.
        above[:left] = left + right - below[:left]
    weights = np.zeros((3, n, 10))
    for down, up in set(zip(below.tolist(), above.tolist(), strict=True)):
        rows = places[(below == down) & (above == up)]
        points = values[rows[:, None] + np.arange(-down, up + 1)]
        weights[:, rows, 3 - down : 4 + up] = derivative_weights(points, values[rows])
    return weights


def operator(values: Array, drift: Array, variance: Array) -> Any:
    """drift·d/dy + ½·variance·d²/dy². At the ends, only a drift that leads inwards is kept."""
    from scipy import sparse

    drift, variance, n = drift.copy(), variance.copy(), values.size
    natural = variance[0] == 0 < variance[1]
    variance[0] = variance[-1] = 0.0
    drift[0], drift[-1] = max(drift[0], 0.0), min(drift[-1], 0.0)
    centred, down, up = (_stencil(values, *sides, natural) for sides in ((3, 3), (3, 2), (2, 3)))
    # Where the drift dominates, the first derivative leans its way.
    lean = np.minimum(np.abs(drift) * np.gradient(values) / (variance + 1e-200), 1.0)[:, None] ** 2
    slopes = (1 - lean) * centred[1] + lean * np.where(drift[:, None] > 0, up[1], down[1])
    bands = drift[:, None] * slopes + variance[:, None] / 2 * centred[2]
    bands[:, 3] -= bands.sum(axis=1)
    diagonals = [bands[max(0, -k) : n - max(0, k), 3 + k] for k in range(-3, 7)]
    return sparse.diags_array(diagonals, offsets=range(-3, 7), format="csr")
