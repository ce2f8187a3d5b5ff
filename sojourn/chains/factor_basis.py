"""A second factor y as one polynomial, by Galerkin's method in a weighted inner product.

The polynomial is in t, which runs from 0 to 1 with the asinh of log(y − origin). With the generator
written as a·u″ + b·u′ in t, and a weight w, its weak form is

    −∫ w·a·u′·φ′ + ∫ w·(b − (w·a)′/w)·u′·φ.

A variance that reaches zero has a density like t^(β−1) there, with β = 2κθ/ξ². That power is put in
the weight, so the form needs no condition at zero and the error still falls geometrically. A normal
curve in the weight draws the nodes to where the factor is likely to be. Unlike a power of 1 − t, it
leaves the form stable at any degree. Values are held at the weight's Gauss nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.chains import polynomials
from sojourn.chains.factor import Coefficients, Operators

#: The weight falls by exp(−this) at the farther end. More gains little, and magnifies rounding.
_DECAY = 21.0
#: The nodes for each degree of the price's elements, which balance their errors over a range in
#: log(y − origin) of up to the second figure. A longer one gets more, to the third figure's power:
#: beside a floor, where the rest is a tail, and with none.
_FLOOR_NODES, _FREE_NODES = (2.6, 4.0, 0.5), (2.0, 5.0, 1.0)
#: With no floor, the error of a barrier swings slowly with the nodes. Levels that differ by fewer
#: than this many could agree by chance.
_BARRIER_NODES = 3.0
#: A value with steps gets this many times the nodes, which balances the errors again.
_STEPPED_GAIN = 1.35
#: However weak its drift, a variance at zero is taken to rise at this share of ξ².
_LEAST_RISE = 0.1
#: The map is even over this much of that logarithm beside a floor, and else over this share of it.
_EVEN_AT_FLOOR, _EVEN_SHARE = 3.0, 0.2
#: At a corner the origin's distance shrinks by this factor for each degree past the second figure,
#: down to the third figure's share.
_CORNER_SHRINK, _FIRST_RING, _NEAREST = 0.4, 2.0, 1e-6
#: The step in t by which a is differenced, which balances rounding and bias.
_STEP = 3e-6


class FactorBasis(NamedTuple):
    low: float
    high: float
    #: Below the range. The nearer it is, the more the nodes crowd towards `low`.
    origin: float
    #: A typical value, about which the nodes are densest.
    centre: float
    #: β − 1, if `low` is a floor that the factor reaches.
    power: float | None
    #: Where the weight's normal curve peaks.
    likely: float
    #: Whether the claim has a barrier. The value is singular where that meets a floor, so with each
    #: degree the origin comes nearer.
    barrier: bool = False
    #: Whether its value has steps, which are smoothed on a scale that varies with the factor.
    stepped: bool = False

    @property
    def corner(self) -> bool:
        return self.barrier and self.power is not None

    def for_dates(self, coefficients: Coefficients, gap: float) -> "FactorBasis":
        """For a value whose breaks have only `gap` years to be smoothed.

        A variance at its floor rises by about ξ²·gap in that time, and the value varies on that
        scale, so the origin comes as near.
        """
        distance = self.low - self.origin
        if self.power is not None:
            noise = coefficients(np.array([self.centre]))[1].item()
            rise = (
                noise**2 / (self.centre - self.low) * gap * max(_LEAST_RISE, (self.power + 1) / 2)
            )
            distance = min(distance, max(rise, _NEAREST * distance))
        return self._replace(origin=self.low - distance)

    def _on(self, level: int) -> "FactorBasis":
        rings = polynomials.degree_on(level) - _FIRST_RING
        gap = (self.low - self.origin) * max(_CORNER_SHRINK**rings, _NEAREST)
        return self._replace(origin=self.low - gap, barrier=False)

    @property
    def length(self) -> float:
        return math.log((self.high - self.origin) / (self.low - self.origin))

    @property
    def even(self) -> float:
        return _EVEN_SHARE * self.length if self.power is None else _EVEN_AT_FLOOR

    def _coordinate(self, value: float) -> float:
        return math.asinh(math.log((value - self.origin) / (self.centre - self.origin)) / self.even)

    def size(self, level: int) -> int:
        if self.corner:
            return self._on(level).size(level)
        each, usual, power = _FREE_NODES if self.power is None else _FLOOR_NODES
        each = _BARRIER_NODES if self.barrier else each
        more = max(self.length / usual, 1.0) ** power * (_STEPPED_GAIN if self.stepped else 1.0)
        return round(more * (each * polynomials.degree_on(level) + 2))

    def _in_t(self, coefficients: Coefficients, t: Array) -> tuple[Array, Array, Array]:
        """The factor at each t, and the drift and the noise of t."""
        first = self._coordinate(self.low)
        length = self._coordinate(self.high) - first
        q = first + length * t
        shifted = (self.centre - self.origin) * np.exp(self.even * np.sinh(q))
        values, slope = self.origin + shifted, self.even * np.cosh(q) * length
        drift, noise = (each / (slope * shifted) for each in coefficients(values))
        return values, drift - noise**2 / 2 * (slope + length * np.tanh(q)), noise

    def operators(self, coefficients: Coefficients, start: float, level: int) -> Operators:
        if self.corner:
            return self._on(level).operators(coefficients, start, level)
        size, power = self.size(level), self.power or 0.0
        first, last = self._coordinate(self.low), self._coordinate(self.high)
        today, peak = ((self._coordinate(y) - first) / (last - first) for y in (start, self.likely))
        steepness = _DECAY / max(peak, 1 - peak) ** 2
        points, masses = polynomials.gauss(size + 2 * round(_DECAY), power)
        masses = masses * np.exp(-steepness * (points - peak) ** 2)
        t, w = polynomials.gauss_for(points, masses, size)
        (values, b, noise), slopes = self._in_t(coefficients, t), polynomials.derivative(t)
        a, step = noise**2 / 2, np.minimum(_STEP, np.minimum(t, 1 - t) / 2)
        below, above = (self._in_t(coefficients, t + way * step)[2] ** 2 / 2 for way in (-1, 1))
        rest = b - (above - below) / (2 * step) - a * (power / t - 2 * steepness * (t - peak))
        generator = rest[:, None] * slopes - (slopes.T * (w * a)) @ slopes / w[:, None]
        weights = polynomials.lagrange(t, np.array(today))
        return Operators(values, generator, noise[:, None] * slopes, weights)
