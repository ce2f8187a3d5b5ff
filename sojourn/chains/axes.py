"""One axis of a product grid: Galerkin's method on cosines, in a coordinate ξ from 0 to π.

At an open end the cosines reflect. At a closed end the map from ξ flattens, as Chebyshev's does, so
that any smooth function stays smooth in ξ and the states crowd towards the end. The map is Kosloff
and Tal-Ezer's (1993), arcsin(α·x), which keeps the spacing even everywhere else.
"""

import enum
import math
from typing import Any

import numpy as np

from sojourn._checks import Array

#: The crowded part of a closed axis is at most this angle, at which the map is near Chebyshev's.
_WIDEST_CROWDING = 1.1
#: The highest cosines fade by an error function, whose width is this times the root of their count,
#: and whose middle is so many widths from the last.
_FADE, _FADE_WIDTHS = 0.55, 2.0


def with_fading(count: float) -> float:
    """How many cosines leave about this many when the highest are faded out."""
    return count + (_FADE_WIDTHS + 0.5) * _FADE * math.sqrt(count)


class End(enum.Enum):
    OPEN = "the range is cut off, where hardly any path gets to"
    KILLS = "the value is zero"
    ABSORBS = "the coordinate stops, while the others go on"


def _modes(cosines: Array, lower: bool, upper: bool) -> Array:
    """From a column for each cosine, combinations that vanish at these ends."""
    if lower and upper:
        return cosines[:, :-2] - cosines[:, 2:]
    if lower or upper:
        return cosines[:, :-1] + (1 if upper else -1) * cosines[:, 1:]
    return cosines


class Axis:
    """It has `count` cosines, of which about `crowded` go to each closed end."""

    def __init__(
        self,
        low: float,
        high: float,
        count: int,
        ends: tuple[End, End] = (End.OPEN, End.OPEN),
        crowded: float = 0.0,
    ) -> None:
        self.low, self.high, self.count, self.ends = low, high, count, ends
        lower, upper = (end is not End.OPEN for end in ends)
        self.kills = ends[0] is End.KILLS, ends[1] is End.KILLS
        self.size, self.even = count - sum(self.kills), not (lower or upper)
        #: The angle θ of x = −cos θ at ξ = 0, and its slope.
        self._first, self._turn = 0.0 if lower else math.pi / 2, (lower + upper) / 2
        self._alpha = math.cos(min(math.pi * self._turn * crowded / count, _WIDEST_CROWDING))
        self._start = -lower * math.asin(self._alpha)
        self._scale = (high - low) / ((lower + upper) * math.asin(self._alpha) or math.pi)

    def _map(self, angles: Array) -> tuple[Array, Array, Array]:
        """The points at these ξ, and their first two derivatives."""
        scale, alpha, turn = self._scale, self._alpha, self._turn
        if self.even:
            return self.low + scale * angles, np.full(angles.size, scale), np.zeros(angles.size)
        theta = self._first + turn * angles
        x = -alpha * np.cos(theta)
        root = np.sqrt(1 - x * x)
        slopes = scale * turn * alpha * np.sin(theta) / root
        bends = scale * turn**2 * x * (alpha**2 - 1) / root**3
        return self.low + scale * (np.arcsin(x) - self._start), slopes, bends

    def _angles(self, points: Array) -> Array:
        inside = (points.clip(self.low, self.high) - self.low) / self._scale
        if self.even:
            return inside
        x = (np.sin(inside + self._start) / self._alpha).clip(-1.0, 1.0)
        return (np.arccos(-x) - self._first) / self._turn

    def at(self, points: Array) -> Array:
        """The matrix from coefficients to values. Beyond an end the value is the end's."""
        return _modes(np.cos(np.outer(self._angles(points), np.arange(self.count))), *self.kills)

    def derivatives(self, points: Array, faded: bool = False) -> list[Array]:
        """Those to the value and two derivatives, at points that are not on a closed end.

        The highest cosines may be `faded` out. What is not smooth at the ends, as a cross term
        makes it, then has no effect far from them.
        """
        angles, waves = self._angles(points), np.arange(self.count)
        _, slopes, bends = (each[:, None] for each in self._map(angles))
        phases = np.outer(angles, waves)
        cosines, first = np.cos(phases), -waves * np.sin(phases) / slopes
        second = (-(waves**2) * cosines - bends * first) / slopes**2
        kept: Array | float = 1.0
        if faded:
            width = _FADE * math.sqrt(self.count)
            kept = np.array([math.erfc(x) / 2 for x in (waves - self.count) / width + _FADE_WIDTHS])
        return [_modes(kept * each, *self.kills) for each in (cosines, first, second)]

    def rule(self, count: int) -> tuple[Array, Array]:
        """Points that are evenly spaced in ξ, and the matrix that projects the values there.

        The first point is moved onto an end that absorbs, whose value is kept as it is.
        """
        angles = (np.arange(count) + 0.5) * (math.pi / count)
        points, weights, _ = self._map(angles)
        cosines = np.cos(np.outer(angles, np.arange(self.count)))
        if self.even:
            cosines[:, 1:] *= 2
            return points, cosines.T / count
        absorbs = self.ends[0] is End.ABSORBS
        tests = _modes(cosines, self.kills[0] or absorbs, self.kills[1]).T * weights
        if absorbs:
            points[0], cosines[0] = self.low, 1.0
            tests = np.vstack([weights.sum() * np.eye(1, count), tests])
        projection: Any = np.linalg.solve(tests @ _modes(cosines, *self.kills), tests)
        return points, projection
