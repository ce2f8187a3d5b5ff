"""Grids and difference operators for a second factor y, with dy = drift·dt + noise·dW.

A value is smooth in the factor even where the factor's own law is singular, as a variance's is at
zero when the Feller condition fails. So the stencils are of sixth order, and a few dozen states do.
They are not the rates of a true chain.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn._checks import Array, Index
from sojourn._floats import NOISE, SMALL

#: The drift and the noise at an array of values.
Coefficients = Callable[[Array], tuple[Array, Array]]

_ENERGIES = np.geomspace(0.02, 500, 16)[:, None]
_READ_ORDER = 8
# Within this distance of the centre, in the logarithm, the spacing is about even.
_EVEN = 3.0
#: The fineness of a factor's grid where no barrier makes the value vary sharply with it.
USUAL_FINENESS = 1.5


def reach(coefficients: Coefficients, path: Array, time: float, exponent: float) -> float:
    """The point on `path` that the factor passes by `time` with probability exp(−exponent).

    For any E ≥ 0, let p solve ½·noise²·p² + drift·p = E. Then exp(∫p dy − E·t) is close to a
    martingale, which bounds that probability with or without mean reversion.
    """
    drift, noise = coefficients((path[1:] + path[:-1]) / 2)
    drift, variance = drift * math.copysign(1.0, path[-1] - path[0]), noise**2 + SMALL**2
    energy = _ENERGIES / time
    root = np.sqrt(drift**2 + 2 * energy * variance) + np.abs(drift)
    slope = np.where(drift > 0, 2 * energy / root, root / variance)
    action = (np.cumsum(slope * np.abs(np.diff(path)), axis=1) - _ENERGIES).max(axis=0)
    return float(np.interp(exponent, np.append(-_ENERGIES[0], action), path))


@functools.lru_cache(32)
def _stencils(size: int) -> tuple[Index, NDArray[np.bool_]]:
    """The neighbours of each state, and those that each of `_differences` uses."""
    offsets = np.array([-3, -2, -1, 1, 2, 3, 4])
    used = np.zeros((4, size, offsets.size), bool)
    for kind, (left, right, order) in enumerate(((3, 3, 1), (3, 2, 1), (2, 3, 1), (3, 3, 2))):
        for i in range(size):
            # Towards the top, where little is at stake, short stencils keep the steps stable.
            room = size - 1 - i
            below, above = min(left, i, room + (left > right) if room else 3), min(right, room)
            if i == 0 or (i == 1 and order == 2):
                above = 4
            used[kind, i] = (-below <= offsets) & (offsets <= above)
    return (np.arange(size)[:, None] + offsets) % size, used


def _differences(points: Array) -> Array:
    """The first derivative centred, leaning down and leaning up; the second.

    With d the offsets of a state's neighbours, Lagrange's polynomial for neighbour j has the slope
    w = Π d[k] / (d[k] − d[j]) / d[j] at the state, and the second derivative −2w·Σ 1 / d[k], both
    over k ≠ j.
    """
    (columns, used), rows = _stencils(points.size), np.arange(points.size)
    offsets = points[columns] - points[:, None]
    others = used[:, :, None] & ~np.eye(offsets.shape[1], dtype=bool)
    gaps = offsets[:, None] - offsets[:, :, None] + np.eye(offsets.shape[1])
    inverses = used / offsets
    weights = inverses * np.where(others, offsets[:, None] / gaps, 1.0).prod(axis=3)
    weights[3] *= 2 * (inverses[3] - inverses[3].sum(axis=1, keepdims=True))
    result = np.zeros((4, points.size, points.size))
    result[:, rows[:, None], columns] = weights
    result[:, rows, rows] = -weights.sum(axis=2)
    return result


class Operators(NamedTuple):
    values: Array
    #: The factor's generator, and its noise times the first derivative.
    generator: Array
    slopes: Array
    #: The weights that interpolate at the starting value.
    weights: Array


class FactorGrid(NamedTuple):
    """States from `low` to `high`, even in the asinh of log(y − origin) about `centre`."""

    low: float
    high: float
    centre: float
    #: Below the range. The further away, the more even the spacing.
    origin: float
    #: The states for each unit of level.
    cells: int
    #: A value that is a state on every level fine enough to hold it.
    pin: float | None = None
    #: An origin for the states alone. The stencils stay polynomials in the coordinate about
    #: `origin`, in which a value is smooth however closely the states crowd.
    crowded: float | None = None

    def size(self, level: int) -> int:
        """Coarse levels get more than their share, so that the price's error leads on them too."""
        return round(self.cells * (0.75 * level + 1.5))

    def _coordinate(self, value: float) -> float:
        return math.asinh(math.log((value - self.origin) / (self.centre - self.origin)) / _EVEN)

    def _values(self, size: int) -> Array:
        if self.crowded is not None:
            return self._replace(origin=self.crowded, crowded=None)._values(size)
        first, last = self._coordinate(self.low), self._coordinate(self.high)
        t, bend = np.linspace(0.0, 1.0, size), 0.0
        if self.pin is not None:
            wanted = (self._coordinate(self.pin) - first) / (last - first)
            if 0 < (pinned := round(wanted * (size - 1))) < size - 1:
                bend = (wanted - t[pinned]) / (t[pinned] * (1 - t[pinned]))
        q = first + (last - first) * t * (1 + bend * (1 - t))
        values: Array = (self.centre - self.origin) * np.exp(_EVEN * np.sinh(q)) + self.origin
        values[0], values[-1] = self.low, self.high
        return values

    def operators(self, coefficients: Coefficients, start: float, level: int) -> Operators:
        values = self._values(self.size(level))
        q = np.array([self._coordinate(value) for value in values.tolist()])
        # The first derivative of y by the coordinate, and the second over the first.
        spacing = (values - self.origin) * _EVEN * np.cosh(q)
        stretch = _EVEN * np.cosh(q) + np.tanh(q)
        drift, noise = coefficients(values)
        # No path may leave the range, so at its ends only a drift that leads inwards is kept.
        noise[0] = noise[-1] = 0.0
        drift[0], drift[-1] = max(drift[0], 0.0), min(drift[-1], 0.0)
        drift, noise = drift / spacing, noise / spacing
        centred, down, up, second = _differences(q)
        lean = np.minimum(np.abs(drift) * np.gradient(q) / (noise**2 + SMALL), 1.0) ** 2
        generator = (noise**2 / 2)[:, None] * second
        generator += (drift * (1 - lean) - noise**2 / 2 * stretch)[:, None] * centred
        generator += (drift * lean)[:, None] * np.where(drift[:, None] > 0, up, down)
        weights = _interpolation(q, self._coordinate(start))
        return Operators(values, generator, noise[:, None] * centred, weights)


def _interpolation(points: Array, at: float) -> Array:
    weights, nearest = np.zeros(points.size), int(np.abs(points - at).argmin())
    if abs(points[nearest] - at) < NOISE * (points[-1] - points[0]):
        weights[nearest] = 1.0
        return weights
    first = min(max(int(points.searchsorted(at)) - _READ_ORDER // 2, 0), points.size - _READ_ORDER)
    near = points[first : first + _READ_ORDER]
    gaps = near[:, None] - near + np.eye(_READ_ORDER)
    weights[first : first + _READ_ORDER] = np.prod(at - near) / (at - near) / gaps.prod(axis=1)
    return weights


# Distances from the start at which the factor's range is sought, as shares of the greatest.
_OUTWARDS = np.append(0.0, np.geomspace(1e-14, 1.0, 300))
INWARDS = np.append(1 / (1 + np.append(0.0, np.geomspace(1e-3, 1e8, 150))), 0.0)
_FAR = 1e8


def span(
    coefficients: Callable[[Array], tuple[Array, Array]],
    start: float,
    floor: float,
    time: float,
    exponent: float,
    wary: bool,
) -> tuple[float, float]:
    """`reach`, down and up. If `wary`, the coefficients are asked no further than need be."""
    ends = []
    for way in (-1, 1):
        path = start + way * _FAR * max(abs(start), 1e-2) * _OUTWARDS
        if way < 0 and floor > -math.inf:
            path = floor + (start - floor) * INWARDS
        for stop in (*range(100, path.size if wary else 0, 10), path.size):
            if (end := reach(coefficients, path[:stop], time, exponent)) != path[stop - 1]:
                break
        ends.append(end)
    return ends[0], ends[1]
