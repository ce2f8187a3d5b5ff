"""One date of dynamic programming: V(S, state) = the most of any choice's cash + V(S, next)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array, Index
from sojourn.chains.carried import ALL_LAYERS
from sojourn.chains.lines import Lines, roots
from sojourn.chains.readout import DELTA, GAMMA, THETA, VALUE
from sojourn.chains.state_grids import StateGrid
from sojourn.solvers.limits import allow

#: The relative move of the spot for the Greeks of a date that is today.
_SPOT_STEP = 1e-4
#: A break takes about this many samples to project, and a whole line this many for each price.
_SAMPLES_A_BREAK, _SAMPLES_A_PRICE = 100, 8


def _spread(values: Any, shape: tuple[int, ...]) -> Any:
    flat = np.empty(math.prod(shape), values.dtype)
    flat.reshape(shape)[...] = values
    return flat


class Decision:
    """A rule's choices on one date, with values[state, price, layer] just after it."""

    def __init__(
        self,
        choices: Callable[[Array, Array], tuple[Array, Array]],
        later: StateGrid,
        lines: Lines,
        values: Array,
        ended: float | None,
    ) -> None:
        """Nothing follows the state `ended`."""
        self.choices, self.later, self.lines, self.ended = choices, later, lines, ended
        self.values, self.layers = np.ascontiguousarray(values), values.shape[2]

    def held(self, places: Array, following: Array, layers: Index = ALL_LAYERS) -> Array:
        """The values at these places on the grid and these states, with a last axis of layers."""
        shape = following.shape
        allow(2 * following.size * (1 if layers.size else self.layers))
        own = _spread(layers, shape) if layers.size else layers
        points = _spread(places, shape), _spread(following, shape)
        return self.lines.at(self.values, self.later, *points, own, self.ended).reshape(*shape, -1)

    def worth(self, prices: Array, states: Array, layers: Index = ALL_LAYERS) -> Array:
        """Of each choice, along a first axis."""
        cash, following = self.choices(prices, states)
        return cash[..., None] + self.held(prices, following, layers)

    def _crossings(
        self, states: Array, prices: Array, worth: Array, tie: float
    ) -> tuple[Index, Array]:
        """The lines, and the prices, at which the best choice changes by more than a `tie`."""
        best = worth.argmax(axis=0)
        row, cell, layer = np.nonzero(best[:, 1:] != best[:, :-1])
        left, right = best[row, cell, layer], best[row, cell + 1, layer]
        gaps = [worth[left, row, i, layer] - worth[right, row, i, layer] for i in (cell, cell + 1)]
        columns, clear = (row, cell, layer, left, right, *gaps), gaps[0] - gaps[1] > tie
        row, cell, layer, left, right, gap_a, gap_b = (column[clear] for column in columns)

        def gap(at: Array) -> Array:
            own, each = self.worth(at, states[row], layer)[..., 0], np.arange(row.size)
            return own[left, each] - own[right, each]

        return row * self.layers + layer, roots(gap, prices[cell], gap_a, prices[cell + 1], gap_b)

    def projected(
        self, states: Array, rows: Index, breaks: Array, cash: float, kept: float, tie: float
    ) -> Array:
        """The values just before the date and its dividend, a line for each state and layer.

        The rule has `breaks` at these `rows` of the states. Those, and the prices at which two
        choices cross, are projected onto the grid. The price drops to kept·price − cash.
        """
        grid, layers = self.lines.prices, self.layers
        dropped = np.maximum(kept * grid - cash, grid[0])
        worth = self.worth(dropped, states[:, None])
        values = np.array(worth.max(axis=0).swapaxes(1, 2), order="C").reshape(-1, grid.size)
        parts = [((rows[:, None] * layers + np.arange(layers)).ravel(), breaks.repeat(layers))]
        if cash or kept < 1:
            parts.append((np.arange(len(values)), np.full(len(values), grid[0])))
        if len(worth) > 1:
            parts.append(self._crossings(states, dropped, worth, tie))
        lines, prices = (np.concatenate(each) for each in zip(*parts, strict=True))
        allow(len(worth) * min(_SAMPLES_A_BREAK * lines.size, _SAMPLES_A_PRICE * values.size))

        def sample(points: Array, lines: Index) -> Array:
            at = np.maximum(kept * points - cash, grid[0]), states[lines // layers], lines % layers
            return self.worth(*at)[..., 0].max(axis=0)

        self.lines.project(values, lines, (prices + cash) / kept, sample)
        return values

    def today(self, spots: Array, start: float) -> Array:
        """For values whose prices are the spots' positions, and whose layers are value and Greeks.

        Delta and gamma include today's own cash and state, from the side that has no kink.
        """
        step, each = _SPOT_STEP * np.where(spots == 0, 1.0, np.abs(spots)), np.arange(spots.size)
        moves = np.array([[0.0], [1.0], [2.0], [-1.0], [-2.0]]) * step
        cash, following = self.choices(spots + moves, np.array(float(start)))
        table = self.held(self.lines.prices, following)
        change = moves * (table[..., DELTA] + moves / 2 * table[..., GAMMA])
        worth = cash + table[..., VALUE] + change
        best = worth[:, 0].argmax(axis=0)
        value, *sides = worth[best, :, each].T
        near, far = np.reshape(sides - value, (2, 2, -1)).swapaxes(0, 1)
        side = np.abs(far - 2 * near).argmin(axis=0)
        near, bend = near[side, each], (far - 2 * near)[side, each]
        slope = (1 - 2 * side) * (near - bend / 2) / step
        return np.array([value, slope, bend / step**2, table[best, 0, each, THETA]])
