"""Grids and sixth-order stencils for a short rate.

A price is smooth in the rate even where the rate's own law is singular, as a square-root
process's is at zero when the Feller condition fails. The stencils are not a true chain's rates.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn._checks import Array, Index

_READ_POINTS = 8
#: The neighbours that a stencil may use. Those beyond the third are for a floor.
_OFFSETS = np.array([-3, -2, -1, 1, 2, 3, 4, 5, 6])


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
        if self.layer == math.inf:
            states = self.centre + self.width * np.sinh(targets)
            states[0], states[-1] = self.low, self.high
            return states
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


@functools.lru_cache(32)
def _stencils(n: int, natural: bool) -> tuple[Index, NDArray[np.bool_]]:
    """Each state's neighbours, and [stencil, k, state]: those in use, which are fewer near an end.

    The stencils are the centred one, and those that lean down and up.
    """
    places, used = np.arange(n), []
    for left, right in ((3, 3), (3, 2), (2, 3)):
        below, above = np.minimum(left, places), np.minimum(right, n - 1 - places)
        # A stencil may lean away from an end by no more than keeps the steps stable.
        below, above = np.minimum(below, above + 2 + (above == 0)), np.minimum(above, below + 3)
        if natural:  # The rate may spend most of its time at this end, so the order is kept there.
            above[:left] = left + right - below[:left]
        used.append((-below <= _OFFSETS[:, None]) & (_OFFSETS[:, None] <= above))
    return (places + _OFFSETS[:, None]) % n, np.array(used)


def operator(values: Array, drift: Array, variance: Array) -> Any:
    """drift·d/dy + ½·variance·d²/dy². At the ends, only a drift that leads inwards is kept.

    With d the distances to a state's neighbours, Lagrange's polynomial for neighbour j has there
    the slope w = Π d[k] / (d[k] − d[j]) / d[j] and the curvature −2w·Σ 1 / d[k], over k ≠ j.
    """
    from scipy import sparse

    drift, variance, n = drift.copy(), variance.copy(), values.size
    columns, used = _stencils(n, bool(variance[0] == 0 < variance[1]))
    variance[0] = variance[-1] = 0.0
    drift[0], drift[-1] = max(drift[0], 0.0), min(drift[-1], 0.0)
    distances = values[columns] - values
    gaps = distances[:, None] - distances
    ratios = np.divide(distances[:, None], gaps, out=np.ones(gaps.shape), where=gaps != 0)
    inverses = used / distances
    centred, down, up = inverses * np.where(used[:, :, None], ratios, 1.0).prod(axis=1)
    bends = 2 * centred * (inverses[0] - inverses[0].sum(axis=0))
    # Where the drift dominates, the first derivative leans its way.
    lean = np.minimum(np.abs(drift) * np.gradient(values) / (variance + 1e-200), 1.0) ** 2
    slopes = (1 - lean) * centred + lean * np.where(drift > 0, up, down)
    rates = drift * slopes + variance / 2 * bends
    # What a row's sum is off by acts as a rate of interest, so it is rounded only once.
    diagonal = -rates.sum(axis=0, dtype=np.longdouble).astype(float)
    rates, columns = np.vstack([rates, diagonal]).T, np.vstack([columns, np.arange(n)]).T
    kept = rates != 0
    starts = np.append(0, kept.sum(axis=1).cumsum())
    matrix = sparse.csr_array((rates[kept], columns[kept], starts), (n, n))
    matrix.sort_indices()
    return matrix
