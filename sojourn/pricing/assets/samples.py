"""Functions of the prices at the points of a fine grid, with their kinks and jumps projected.

Every break is the zero of a smooth signal, whose step `crossings` projects. The best or the worst
of several terms is each of them in turn, times the steps that say it ranks first. Breaks then meet
at wide angles even when the assets move almost as one.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE
from sojourn.chains.axes import End
from sojourn.chains.crossings import step
from sojourn.contracts.combination import Combination
from sojourn.market import NO_DROP, Drop
from sojourn.models.process import required
from sojourn.pricing.assets.dates import Box
from sojourn.pricing.assets.grids import Axes, Grids
from sojourn.pricing.assets.lamperti import Lamperti
from sojourn.pricing.assets.reach import Coordinate
from sojourn.solvers.kronecker import along_each

#: A payment's slopes are taken over this share of its scale, on each side of a break.
_SLOPE_STEP = 1e-6


class Broken(NamedTuple):
    """A function of one number, as a `continuous` part and some jumps."""

    continuous: Callable[[Array], Array]
    #: Where it jumps and by how much, and the same for its slope.
    jumps: Sequence[tuple[float, float]]
    bends: Sequence[tuple[float, float]]

    @classmethod
    def of(
        cls, function: Callable[[Any], Array], breaks: Sequence[float], scale: float
    ) -> "Broken":
        offsets = _SLOPE_STEP * scale * np.array([-2.0, -1.0, 1.0, 2.0])
        far_left, left, right, far_right = function(np.add.outer(offsets, breaks))
        jumps = (2 * right - far_right) - (2 * left - far_left)
        jumps *= np.abs(jumps) > np.abs(far_right - right) + np.abs(left - far_left)
        bends = ((far_right - right) - (left - far_left)) / offsets[2]
        pairs = [pair for pair in zip(breaks, jumps.tolist(), strict=True) if pair[1]]

        def continuous(numbers: Array) -> Array:
            for level, _ in pairs:  # A number on a jump is moved clear of it.
                numbers = np.where(
                    np.abs(numbers - level) < offsets[2], level + offsets[2], numbers
                )
            return function(numbers) - sum(jump * (numbers > level) for level, jump in pairs)

        kinks = [pair for pair in zip(breaks, bends.tolist(), strict=True) if pair[1]]
        return cls(continuous if pairs else function, pairs, kinks)


def dropped(own: Coordinate, z: Array, drop: Drop) -> Array:
    """Where a dividend takes these points. A moving coordinate has taken its own in."""
    if not (drop and isinstance(own, Lamperti)):
        return z
    prices = drop.after(own.prices([z]))
    return own.places(np.maximum(prices, 0.0) if own.absorbs else prices)


def _blend(shares: Sequence[Array], parts: Sequence[Array]) -> Array:
    """Each part where it ranks first. Where three meet, the shares may not add up to one."""
    spare = (1 - sum(shares)) / len(shares) if len(shares) > 2 else 0.0
    return functools.reduce(np.add, ((w + spare) * x for w, x in zip(shares, parts, strict=True)))


class Samples:
    """The points of some axes. An array has length 1 along those that it does not depend on.

    With `drops`, they stand before those dividends, and all functions are of the prices after.
    """

    def __init__(
        self, grids: Grids, axes: Axes, counts: Sequence[int], time: float, drops: Sequence[Drop]
    ) -> None:
        self.drops = drops or [NO_DROP] * len(axes)
        self.grids, self.axes, self.shape = grids, axes, tuple(counts)
        rules = [grids.rule(k, axis, counts[k], time) for k, axis in enumerate(axes)]
        self.points, self.projections = zip(*rules, strict=True)
        self._lines = np.meshgrid(*self.points, indexing="ij", sparse=True)
        self._at: dict[Any, Array] = {}
        self.combination: Combination = required(grids.job.claim.combination)
        self.weights = required(self.combination.weights).tolist()

    def _parts(self, asset: int) -> list[Array]:
        """What each axis adds to this asset's coordinate."""
        pairs = zip(self.grids.loadings[asset].tolist(), self._lines, strict=True)
        return [loading * line for loading, line in pairs if loading]

    def step(self, signal: Array, first: int = 0) -> Array:
        """The projection of 1[signal > 0]. A face that absorbs is an atom, and has its own."""
        out = step(signal)
        for k, axis in enumerate(self.axes[first:], first):
            if axis.ends[0] is End.ABSORBS and signal.shape[k] > 1:
                face = (slice(None),) * k + (slice(1),)
                out[face] = self.step(signal[face], k + 1)
        return out

    def _shares(self, terms: Sequence[Array]) -> list[Array]:
        """For each term, the projection of where it is the largest."""
        pairs = itertools.combinations(range(len(terms)), 2)
        wins = {(i, j): self.step(terms[i] - terms[j]) for i, j in pairs}
        wins |= {(j, i): 1 - share for (i, j), share in wins.items()}
        return [
            functools.reduce(np.multiply, (wins[i, j] for j in range(len(terms)) if j != i))
            for i in range(len(terms))
        ]

    def projected(self, field: Array) -> Array:
        return along_each(self.projections, np.broadcast_to(field, self.shape))

    def evaluated(self, axes: Axes, coefficients: Array) -> Array:
        matrices = []
        for k, axis in enumerate(axes):
            # Principal axes are often one and the same.
            key = axis, self.axes[k], self.shape[k], k if self.drops[k] else None
            if key not in self._at:
                points = dropped(self.grids.coordinates[k], self.points[k], self.drops[k])
                self._at[key] = axis.at(points)
            matrices.append(self._at[key])
        return along_each(matrices, coefficients)

    def terms(self, time: float, paid: bool = True) -> list[Array]:
        """The weighted prices, after this time's dividends if they are `paid`."""
        return [
            self.weights[k]
            * own.prices([dropped(own, x, self.drops[k]) for x in self._parts(k)], time, paid)
            for k, own in enumerate(self.grids.coordinates)
        ]

    def within(self, box: Box, time: float, paid: bool = True) -> Array:
        """The projection of where each price is strictly between its two levels."""
        insides, depths = [], []
        for k, (own, levels) in enumerate(zip(self.grids.coordinates, box, strict=True)):
            low, high = (own.place(self.drops[k].before(level), time, paid) for level in levels)
            if low == math.inf or high == -math.inf:
                return np.zeros((1,) * len(box))
            if low > -math.inf or high < math.inf:
                z = functools.reduce(np.add, self._parts(k))
                sides = [z - low] * (low > -math.inf) + [high - z] * (high < math.inf)
                insides.append(functools.reduce(np.add, map(self.step, sides)) - (len(sides) - 1))
                depths.append(functools.reduce(np.minimum, sides))
        if len(insides) < 2 or not self.grids.rotated:
            return functools.reduce(np.multiply, insides, np.ones((1,) * len(box)))
        return _blend(self._shares([-depth for depth in depths]), insides)

    def above(self, level: float, time: float, paid: bool = True) -> Array:
        """The projection of where the claim's number is at or above this level."""
        level -= BESIDE * required(self.grids.job.claim.typical)  # An atom on it counts.
        if not (way := self.combination.way):
            return self.step(functools.reduce(np.add, self.terms(time, paid)) - level)
        levels = [level / weight for weight in self.weights]
        box = tuple((-math.inf, x) if way > 0 else (x, math.inf) for x in levels)
        inside = self.within(box, time, paid)
        return 1 - inside if way > 0 else inside

    def continuous(self, function: Broken, terms: Sequence[Array]) -> tuple[Array, Array]:
        """A function's continuous part of the claim's number: as it is, and projected."""

        def on(numbers: Array) -> tuple[Array, Array]:
            plain = projected = function.continuous(numbers)
            for level, bend in function.bends:
                excess = numbers - level
                projected = projected + bend * excess * (self.step(excess) - (excess > 0))
            return plain, projected

        if not (way := self.combination.way):
            return on(functools.reduce(np.add, terms))
        plain = function.continuous(functools.reduce(np.maximum if way > 0 else np.minimum, terms))
        shares = self._shares(terms if way > 0 else [-term for term in terms])
        return plain, _blend(shares, [on(term)[1] for term in terms])

    def paid(self, function: Broken, terms: Sequence[Array], time: float) -> Array:
        """The projection of all of it."""
        jumps = (jump * self.above(level, time) for level, jump in function.jumps)
        return functools.reduce(np.add, jumps, self.continuous(function, terms)[1])
