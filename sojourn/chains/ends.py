"""The rates of jumps on a grid whose ends may be barriers.

A matrix has one state more than the grid, whose value is one unit of rebate. A jump past a barrier
stops on it, and that state pays what the rebate adds for the overshoot. Past an open top the value
is taken to be proportional to the price.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE
from sojourn.chains import jumps, subordination
from sojourn.chains.events import tabulate
from sojourn.errors import UnsupportedError

#: How far below and above the barriers, in the log price, a rebate is followed; then it is a line.
OVERSHOOT = (30.0, 12.0)
#: A Brownian chain's grid holds all but exp(−this) of the jumps' mass and mean, which is 1e-7.
_TAIL_EXPONENT = 16
#: The states from which the value after a move of one size is interpolated.
MOVE_POINTS = 4
#: The prices beyond a barrier span this share of `OVERSHOOT`, so they stay inside the rebate's
#: table. Up to this many of its steps get cells, each of which costs a column.
_FOLLOWED, _MAX_STEPS = 0.8, 100


class Ends(NamedTuple):
    states: Array
    level: int
    #: Which of the two are barriers.
    closed: tuple[bool, bool]
    #: The rebate's table; and the prices at which it breaks, or None if it is a constant.
    rebate: Array
    breaks: Sequence[float] | None
    #: Whether the holder may exercise on a barrier. A jump past one leaves no time for that.
    american: bool

    def _beyond(self, side: int, level: int, depth: float) -> Array:
        """Prices from an end outwards, whose spacing mirrors the grid's and then grows."""
        end, inner = self.states[[-1, -2]] if side else self.states[:2]
        scale = 2 * level * abs(math.log(end / inner))
        count = math.ceil(2 * level * math.asinh(depth / scale))
        return end * np.exp((2 * side - 1) * scale * np.sinh(np.arange(count + 1) / (2 * level)))

    def _excess(self, beyond: Array) -> Array:
        rebates = tabulate(self.rebate, beyond, False)
        return rebates - rebates[0]

    def _too_late(self, matrix: Array, rows: Any, side: int, rates: Array) -> None:
        """Send these rates to the barrier's rebate, and not to its value with exercise."""
        end = side * (self.states.size - 1)
        matrix[rows, end] -= rates
        matrix[rows, -1] += rates * tabulate(self.rebate, self.states[[end]], False)

    def from_tables(
        self, tables: Iterable[tuple[tuple[int, int], Array, Array]]
    ) -> tuple[Array, Array]:
        """A Lévy measure's rates, and the mean and variance that they leave to the stencil."""
        states, n = self.states, self.states.size
        matrix, local, outside = np.zeros((n + 1, n + 1)), np.zeros((2, n)), []
        for side in (0, 1):
            if self.closed[side] and self.breaks is not None:
                beyond = self._beyond(side, 4 * self.level, _FOLLOWED * OVERSHOOT[side])
                # A step in the rebate gets a cell of its own.
                steps = np.outer(self.breaks[:_MAX_STEPS], [1 - BESIDE, 1 + BESIDE]).ravel()
                beyond = np.union1d(beyond, steps[(steps > beyond.min()) & (steps < beyond.max())])
                beyond = beyond[:: 2 * side - 1].copy()
                outside.append((side, beyond, self._excess(beyond)))
        for rows, table, scales in tables:
            jumps.add_jumps(matrix, states, rows, table, scales, False, self.closed, local)
            near = slice(rows[0] - 1, rows[1] + 1)
            for side in (0, 1):
                if self.closed[side] and self.american:
                    beyond = self._beyond(side, 1, 0.1)
                    ones = np.ones(beyond.size)
                    rates = jumps.overshoot(states[near], table[side], scales[near], beyond, ones)
                    self._too_late(matrix, near, side, rates)
            for side, beyond, excess in outside:
                paid = jumps.overshoot(states[near], table[side], scales[near], beyond, excess)
                matrix[near, n] += paid
        return matrix, local

    def subordinated(
        self,
        exponent: Callable[[Any], Any],
        tilt: float,
        strip: tuple[float, float],
        spots: tuple[float, float],
    ) -> tuple[Array, Array]:
        """The same for a Brownian motion with the drift `tilt`, on the clock that gives `exponent`.

        It is subordinated on a grid that runs on past the barriers, and then stopped.
        """
        states, n = self.states, self.states.size
        covered = math.log(spots[0] / states[0]), math.log(states[-1] / spots[1])
        sides = zip((-strip[0], strip[1] - 1), self.closed, covered, strict=True)
        depths = [_TAIL_EXPONENT / rate - (not closed) * known for rate, closed, known in sides]
        below, above = (self._beyond(side, self.level, max(depths[side], 0.0)) for side in (0, 1))
        uneven = abs(tilt) * math.log(above[-1] / below[-1]) > subordination.MAX_TILT
        if depths[1] > OVERSHOOT[1] or uneven:
            raise UnsupportedError(
                "this model's tails are too heavy or too uneven to subordinate a chain accurately; "
                "use method='chain'"
            )
        prices = np.concatenate([below[:0:-1], states, above[1:]])
        gaps = np.diff(np.log(prices))
        # Exponentially fitted rates are positive on any grid. The two ends reflect.
        widths = np.convolve(gaps, [0.5, 0.5])
        flow = 1 / (2 * gaps * np.sinc(1j * tilt * gaps / math.pi).real)
        lower = np.append(0.0, flow * np.exp(-tilt * gaps)) / widths
        upper = np.append(flow * np.exp(tilt * gaps), 0.0) / widths

        def laplace(rate: Array) -> Array:
            return exponent(np.sqrt(tilt**2 - 2 * rate + 0j) - tilt)

        first, inner = below.size - 1, np.arange(1, n - 1)
        rows = subordination.birth_death(lower, upper, -lower - upper, laplace)[first + inner]
        rows[inner - 1, first + inner] = 0.0
        rows = np.maximum(rows, 0.0)
        matrix, local = np.zeros((n + 1, n + 1)), np.zeros((2, n))
        local[0, inner] = (rows * (prices / states[inner, None] - 1)).sum(axis=1)
        matrix[inner, :n] = rows[:, first : first + n]
        parts = rows[:, :first][:, ::-1], rows[:, first + n :]
        for side, (part, beyond) in enumerate(zip(parts, (below, above), strict=True)):
            growing = side and not self.closed[1]
            matrix[inner, side * (n - 1)] += part @ (beyond[1:] / beyond[0]) ** growing
            if self.closed[side]:
                matrix[inner, n] += part @ self._excess(beyond)[1:]
                if self.american:
                    self._too_late(matrix, inner, side, part.sum(axis=1))
        matrix[inner, inner] = -rows.sum(axis=1)
        return matrix, local

    def moves(self, shift: float) -> tuple[Any, Array]:
        """From each inner state, the states and weights that give the value after a move."""
        states, n = self.states, self.states.size
        prices = states[1:-1] * np.exp(shift)
        first = (states.searchsorted(prices) - MOVE_POINTS // 2).clip(0, n - MOVE_POINTS)
        columns = first[:, None] + np.arange(MOVE_POINTS)
        near, others = states[columns], ~np.eye(MOVE_POINTS, dtype=bool)
        gaps = np.where(others, near[:, :, None] - near[:, None], 1.0)
        weights = np.where(others, (prices[:, None] - near)[:, None] / gaps, 1.0).prod(axis=2)
        for side, beyond in enumerate((prices <= states[0], prices >= states[-1])):
            end = side * (n - 1)
            columns[beyond], weights[beyond] = [end, n, n, n], [1.0, 0.0, 0.0, 0.0]
            if self.closed[side]:
                paid = tabulate(self.rebate, np.append(prices[beyond], states[end]), False)
                weights[beyond, 1] = paid[:-1] - paid[-1]
                if self.american:
                    weights[beyond, 0], weights[beyond, 1] = 0.0, paid[:-1]
            elif side:
                weights[beyond, 0] = prices[beyond] / states[-1]
        return columns, weights
