"""A family of grids that share one smooth shape, so that their errors form a series in h².

The shape is a density of cells in x = log(price / origin): a constant `slope`, plus terms
weight / √(width² + (x − centre)²) that crowd states around points of interest (Tavella and
Randall's sinh grid, with several centres). Level m splits every base cell into m.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._compile import helper, kernel
from sojourn._floats import BESIDE

#: (centre, width, weight)
Term = tuple[float, float, float]
#: A price, and its offset from a state in cells: 0 puts it on one, 0.5 midway between two.
Pin = tuple[float, float]

# The coarsest level in use is 2, and must hold two separate 8-point stencils.
_MIN_CELLS = 8
_NO_TERMS = np.empty((0, 3))
# Two pins further apart than this share of a cell lend their spacing to the whole grid, which keeps
# it smooth at a bearable cost.
_SHARED_SPACING = 0.4
# Newton's method for a state takes its last step once it misses by this many cells, which leaves
# the square of that. It is given more steps than bisection alone would need.
_NEWTON_TOL, _NEWTON_STEPS = 1e-7, 200


def cells_to(x: float, slope: float, terms: Sequence[Term]) -> float:
    """The integral of the density, up to a constant."""
    total = slope * x
    for centre, width, weight in terms:
        total += weight * math.asinh((x - centre) / width)
    return total


def density(x: float, slope: float, terms: Sequence[Term]) -> float:
    return slope + sum(weight / math.hypot(width, x - centre) for centre, width, weight in terms)


class Mesh(NamedTuple):
    origin: float
    slope: float
    terms: Array
    #: For each pin: its price, its offset, its base cell, and the density's integral up to it.
    pins: Array
    #: How much of the density's integral a base cell takes beyond the outermost pins.
    outer: float
    cells: int

    @classmethod
    def build(
        cls,
        low: float,
        high: float,
        origin: float,
        slope: float,
        terms: Sequence[Term],
        pins: Sequence[Pin],
    ) -> "Mesh":
        """Cover `low` to `high` through the sorted `pins`. An end that is no pin may overshoot.

        The density is raised just enough to fit whole cells between neighbouring pins, so the
        spacing is smooth for up to two of them and has small steps otherwise.
        """
        start = cells_to(math.log(low / origin), slope, terms)
        stop = cells_to(math.log(high / origin), slope, terms)
        unit = min(1.0, (stop - start) / _MIN_CELLS)
        pins = pins or [(low, 0.0)]
        marks = [cells_to(math.log(price / origin), slope, terms) for price, _ in pins]
        counts = [max(1, math.ceil((b - a) / unit - BESIDE)) for a, b in pairwise(marks)]
        outer = unit
        if len(counts) == 1 and marks[1] - marks[0] > _SHARED_SPACING * unit:
            outer = (marks[1] - marks[0]) / counts[0]
        cell = math.ceil((marks[0] - start) / outer)
        rows = []
        for (price, offset), mark, count in zip(pins, marks, [0, *counts], strict=True):
            cell += count
            rows.append((price, offset, cell, mark))
        cell += math.ceil((stop - marks[-1]) / outer)
        shape = np.array(terms) if terms else _NO_TERMS
        return cls(origin, slope, shape, np.array(rows), outer, cell)

    def states(self, level: int) -> Array:
        states = np.empty(self.cells * level + 1)
        pins, terms = self.pins, self.terms if self.terms.size else None
        _place(self.origin, self.slope, terms, pins, self.outer, level, states)
        if len(pins) > 2 or (len(pins) == 2 and pins[0, 1] != pins[1, 1]):
            _straddle(pins, level, states)
        return states


@helper
def _invert(target: float, x: float, slope: float, terms: Array) -> float:
    """Newton's method from `x`, kept inside a bracket that the slope alone provides."""
    low, high = -np.inf, np.inf
    for _ in range(_NEWTON_STEPS):
        miss, rate = slope * x - target, slope
        for k in range(terms.shape[0]):
            u = (x - terms[k, 0]) / terms[k, 1]
            root = math.sqrt(1.0 + u * u)
            miss += terms[k, 2] * math.copysign(math.log(abs(u) + root), u)
            rate += terms[k, 2] / (terms[k, 1] * root)
        if abs(miss) < _NEWTON_TOL:
            return x - miss / rate
        if miss > 0.0:
            low, high = max(low, x - 2.0 * miss / slope), x
        else:
            low, high = x, min(high, x - 2.0 * miss / slope)
        x -= miss / rate
        if not low < x < high:
            x = 0.5 * (low + high)
    return x


@kernel
def _place(
    origin: float,
    slope: float,
    terms: Array | None,
    pins: Array,
    outer: float,
    level: int,
    states: Array,
) -> None:
    """With None for `terms`, Newton's method is not even compiled."""
    pin, x, move = 0, 0.0, 0.0
    for i in range(states.size):
        while pin + 1 < pins.shape[0] and i >= pins[pin + 1, 2] * level + pins[pin + 1, 1]:
            pin += 1
        here = pins[pin, 2] * level + pins[pin, 1]
        rate = outer / level
        if i > here and pin + 1 < pins.shape[0]:
            there = pins[pin + 1, 2] * level + pins[pin + 1, 1]
            rate = (pins[pin + 1, 3] - pins[pin, 3]) / (there - here)
        target = pins[pin, 3] + (i - here) * rate
        if terms is None:
            x = target / slope
        else:
            placed = _invert(target, x + move, slope, terms)
            x, move = placed, (placed - x if i else 0.0)
        states[i] = pins[pin, 0] if i == here else origin * math.exp(x)


@kernel
def _straddle(pins: Array, level: int, states: Array) -> None:
    """Put pins back midway between their states, where a step in the spacing has moved them."""
    for pin in range(pins.shape[0]):
        i, price = int(pins[pin, 2] * level), pins[pin, 0]
        if pins[pin, 1] and i + 1 < states.size:
            gap = min(price - states[i], states[i + 1] - price)
            states[i], states[i + 1] = price - gap, price + gap
