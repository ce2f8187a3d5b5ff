"""One axis of a product grid: Galerkin's method on cosines, in a coordinate ξ from 0 to π.

At an open end the cosines reflect. At a closed end the map from ξ flattens, as Chebyshev's does, so
that any smooth function stays smooth in ξ and the states crowd towards the end. The map is Kosloff
and Tal-Ezer's, arcsin(α·x), which keeps the spacing even everywhere else.
"""

import enum
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.chains.spectral import composite_rule

#: The crowded part of a closed axis is at most this angle, at which the map is near Chebyshev's.
_WIDEST_CROWDING = 1.1
#: The highest cosines fade by an error function, whose width is this times the root of their count,
#: and whose middle is so many widths from the last.
_FADE, _FADE_WIDTHS = 0.55, 2.0
#: These reach rounding for a focus of up to 0.7.
_NEWTON_STEPS = 8
#: Gauss points in a panel, which integrate the product of two cosines if there is a panel for each.
_PANEL_POINTS = 5
#: The coordinate's variance is about 1. One below this, as where a price dies, weighs no more.
_LEAST_VARIANCE = 0.01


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
    """It has `count` cosines, of which about `crowded` go to each closed end.

    With two open ends, the spacing is less by the share `focus` in the middle.
    """

    def __init__(
        self,
        low: float,
        high: float,
        count: int,
        ends: tuple[End, End] = (End.OPEN, End.OPEN),
        crowded: float = 0.0,
        focus: float = 0.0,
    ) -> None:
        self.low, self.high, self.count, self.ends = low, high, count, ends
        lower, upper = (end is not End.OPEN for end in ends)
        self.kills = ends[0] is End.KILLS, ends[1] is End.KILLS
        self.size, self.open = count - sum(self.kills), not (lower or upper)
        self.focus = focus * self.open
        #: The angle θ of x = −cos θ at ξ = 0, and its slope.
        self._first, self._turn = 0.0 if lower else math.pi / 2, (lower + upper) / 2
        self._alpha = math.cos(min(math.pi * self._turn * crowded / count, _WIDEST_CROWDING))
        self._start = -lower * math.asin(self._alpha)
        self._scale = (high - low) / ((lower + upper) * math.asin(self._alpha) or math.pi)

    def _map(self, angles: Array) -> tuple[Array, Array, Array]:
        """The points at these ξ, and their first two derivatives."""
        scale, alpha, turn = self._scale, self._alpha, self._turn
        if self.open:
            sines, cosines = self.focus * np.sin(2 * angles), self.focus * np.cos(2 * angles)
            return (
                self.low + scale * (angles + sines / 2),
                scale * (1 + cosines),
                -2 * scale * sines,
            )
        theta = self._first + turn * angles
        x = -alpha * np.cos(theta)
        root = np.sqrt(1 - x * x)
        slopes = scale * turn * alpha * np.sin(theta) / root
        bends = scale * turn**2 * x * (alpha**2 - 1) / root**3
        return self.low + scale * (np.arcsin(x) - self._start), slopes, bends

    def _angles(self, points: Array) -> Array:
        inside = (points.clip(self.low, self.high) - self.low) / self._scale
        if self.open:
            angles = inside
            for _ in range(_NEWTON_STEPS if self.focus else 0):
                places, slopes, _ = self._map(angles)
                angles = angles - (places - self.low - self._scale * inside) / slopes
            return angles
        x = (np.sin(inside + self._start) / self._alpha).clip(-1.0, 1.0)
        return (np.arccos(-x) - self._first) / self._turn

    @property
    def waves(self) -> float:
        """The highest wave number in the middle half of its cosines."""
        return self.count * math.pi / (self.high - self.low) / (1 - 2 / math.pi * self.focus)

    def at(self, points: Array) -> Array:
        """The matrix from coefficients to values. Beyond an end the value is the end's."""
        return _modes(np.cos(np.outer(self._angles(points), np.arange(self.count))), *self.kills)

    def derivatives(self, points: Array, faded: bool = False) -> list[Array]:
        """Those to the value and two derivatives, at points that are not on a closed end.

        The highest cosines may be `faded` out. What is not smooth at the ends, as a cross term
        makes it, then has no effect far from them.
        """
        return self._derivatives(self._angles(points), faded)

    def _derivatives(self, angles: Array, faded: bool = False) -> list[Array]:
        waves = np.arange(self.count)
        _, slopes, bends = (each[:, None] for each in self._map(angles))
        phases = np.outer(angles, waves)
        cosines, first = np.cos(phases), -waves * np.sin(phases) / slopes
        second = (-(waves**2) * cosines - bends * first) / slopes**2
        kept: Array | float = 1.0
        if faded:
            width = _FADE * math.sqrt(self.count)
            kept = np.array([math.erfc(x) / 2 for x in (waves - self.count) / width + _FADE_WIDTHS])
        return [_modes(kept * each, *self.kills) for each in (cosines, first, second)]

    def rule(
        self, count: int, variance: Callable[[Array], Array] | None = None
    ) -> tuple[Array, Array]:
        """Points that are evenly spaced in ξ, and the matrix that projects the values there.

        The first point is moved onto an end that absorbs, whose value is kept as it is. Given the
        `variance` as a function, the projection is weighted as `Galerkin`'s tests are.
        """
        angles = (np.arange(count) + 0.5) * (math.pi / count)
        points, weights, _ = self._map(angles)
        if self.ends[0] is End.ABSORBS:
            points[0], angles[0] = self.low, 0.0
        cosines = np.cos(np.outer(angles, np.arange(self.count)))
        if variance is not None:
            weights[1:] /= np.maximum(variance(points[1:]), _LEAST_VARIANCE)
        elif self.open and not self.focus:
            cosines[:, 1:] *= 2
            return points, cosines.T / count
        tests = self._tests(cosines).T * weights
        if self.ends[0] is End.ABSORBS:
            tests = np.vstack([weights.sum() * np.eye(1, count), tests])
        projection: Any = np.linalg.solve(tests @ _modes(cosines, *self.kills), tests)
        return points, projection

    def constant(self, drift: float, variance: float) -> tuple[Array, Array]:
        """The matrices of drift·u′ + variance·u″/2 and of u′, on an open axis with no focus."""
        waves, unit = np.arange(self.count), math.pi / (self.high - self.low)
        rows, odd = waves[:, None], (waves[:, None] + waves) % 2
        first = odd * waves**2 / np.where(odd, rows**2 - waves**2, 1) * (4 * unit / math.pi)
        first[0] /= 2
        return np.diag(-variance / 2 * (unit * waves) ** 2) + drift * first, first

    def _tests(self, cosines: Array) -> Array:
        return _modes(cosines, self.ends[0] is not End.OPEN, self.kills[1])


class Galerkin:
    """Operators on an axis, by Gauss's rule on `panels` that also end at the `kinks`."""

    def __init__(self, axis: Axis, panels: int, kinks: Array) -> None:
        cuts = np.union1d(np.linspace(0.0, math.pi, panels + 1), axis._angles(kinks))
        angles, weights = composite_rule(cuts, _PANEL_POINTS)
        self.points, slopes, _ = axis._map(angles)
        self._tests = (
            axis._tests(np.cos(np.outer(angles, np.arange(axis.count)))).T * weights * slopes
        )
        self._values, self._first, self._second = axis._derivatives(angles)
        self._stopped = axis.at(np.array([axis.low] * (axis.ends[0] is End.ABSORBS)))

    def matrices(self, drift: Array, noise: Array) -> tuple[Array, Array]:
        """Of drift·u′ + noise²·u″/2, and of noise·u′.

        The equation is divided by the variance before it is tested. It is u″ times the variance
        that is smooth, so a variance with ripples or steps would otherwise be averaged wrongly.
        """
        variance = noise**2
        tests = self._tests / np.maximum(variance, _LEAST_VARIANCE)
        masses = np.vstack([self._stopped, tests @ self._values])
        own = tests @ (drift[:, None] * self._first + variance[:, None] / 2 * self._second)
        both: Any = np.hstack([own, (tests * noise) @ self._first])
        both = np.linalg.solve(masses, np.pad(both, ((len(self._stopped), 0), (0, 0))))
        return both[:, : len(masses)].copy(), both[:, len(masses) :].copy()
