"""One date of dynamic programming: V(S, state) = the most of any choice's cash + V(S, next)."""

from collections.abc import Callable

import numpy as np

from sojourn._checks import Array, Index
from sojourn.chains import carried
from sojourn.chains.carried import ALL_LAYERS
from sojourn.chains.readout import DELTA, GAMMA, THETA, VALUE
from sojourn.chains.state_grids import StateGrid
from sojourn.solvers.limits import allow

#: Steps of the Illinois method for where two choices cross, and the share of a cell that ends it.
_ROOT_STEPS, _ROOT_TOL = 7, 1e-7
#: The relative move of the spot for the Greeks of a date that is today.
_SPOT_STEP = 1e-4
#: A break takes about this many samples to project, and a whole line this many for each price.
_SAMPLES_A_BREAK, _SAMPLES_A_PRICE = 100, 8


class Decision:
    """A rule's choices on one date, with values[state, price, layer] just after it."""

    def __init__(
        self,
        choices: Callable[[Array, Array], tuple[Array, Array]],
        later: StateGrid,
        grid: Array,
        values: Array,
    ) -> None:
        self.choices, self.later, self.grid = choices, later, grid
        self.values, self.layers = np.ascontiguousarray(values), values.shape[2]

    def held(self, places: Array, following: Array, layers: Index = ALL_LAYERS) -> Array:
        """The values at these places on the grid and these states, with a last axis of layers."""
        shape = following.shape
        allow(2 * following.size * (1 if layers.size else self.layers))
        own = np.broadcast_to(layers, shape).flatten() if layers.size else layers
        points = np.broadcast_to(places, shape).flatten(), following.flatten()
        values = carried.interpolate(self.values, self.grid, *self.later, *points, own)
        return values.reshape(*shape, -1)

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
        a, b, each = prices[cell], prices[cell + 1], np.arange(row.size)
        near = _ROOT_TOL * (b - a)
        for _ in range(_ROOT_STEPS):
            c = b - gap_b * (b - a) / np.where(gap_a == gap_b, np.inf, gap_b - gap_a)
            if (np.abs(c - b) <= near).all():
                break
            at_c = self.worth(c, states[row], layer)[..., 0]
            gap_c = at_c[left, each] - at_c[right, each]
            same = (gap_c > 0) == (gap_b > 0)
            a, gap_a, b, gap_b = np.where(same, a, b), np.where(same, gap_a / 2, gap_b), c, gap_c
        return row * self.layers + layer, b

    def projected(
        self, states: Array, rows: Index, breaks: Array, dividend: float, order: int, tie: float
    ) -> Array:
        """The values just before the date and its dividend, a line for each state and layer.

        The rule has `breaks` at these `rows` of the states. Those, and the prices at which two
        choices cross, are projected onto the grid.
        """
        grid, layers = self.grid, self.layers
        dropped = np.maximum(grid - dividend, grid[0])
        worth = self.worth(dropped, states[:, None])
        values = np.array(worth.max(axis=0).swapaxes(1, 2), order="C").reshape(-1, grid.size)
        parts = [((rows[:, None] * layers + np.arange(layers)).ravel(), breaks.repeat(layers))]
        if dividend:
            parts.append((np.arange(len(values)), np.full(len(values), grid[0])))
        if len(worth) > 1:
            parts.append(self._crossings(states, dropped, worth, tie))
        lines, prices = (np.concatenate(each) for each in zip(*parts, strict=True))
        allow(len(worth) * min(_SAMPLES_A_BREAK * lines.size, _SAMPLES_A_PRICE * values.size))
        by_line = np.lexsort((prices, lines))
        starts = lines[by_line].searchsorted(np.arange(len(values) + 1))
        where = grid, prices[by_line] + dividend, starts, order
        points, lines = carried.sample_points(*where)
        if points.size:
            at = np.maximum(points - dividend, grid[0]), states[lines // layers], lines % layers
            carried.project_lines(*where, self.worth(*at)[..., 0].max(axis=0), values)
        return values

    def today(self, spots: Array, start: float) -> Array:
        """For values whose prices are the spots' positions, and whose layers are value and Greeks.

        Delta and gamma include today's own cash and state, from the side that has no kink.
        """
        step, each = _SPOT_STEP * np.where(spots == 0, 1.0, np.abs(spots)), np.arange(spots.size)
        moves = np.array([[0.0], [1.0], [2.0], [-1.0], [-2.0]]) * step
        cash, following = self.choices(spots + moves, np.array(float(start)))
        table = self.held(self.grid, following)
        change = moves * (table[..., DELTA] + moves / 2 * table[..., GAMMA])
        worth = cash + table[..., VALUE] + change
        best = worth[:, 0].argmax(axis=0)
        value, *sides = worth[best, :, each].T
        near, far = np.reshape(sides - value, (2, 2, -1)).swapaxes(0, 1)
        side = np.abs(far - 2 * near).argmin(axis=0)
        near, bend = near[side, each], (far - 2 * near)[side, each]
        slope = (1 - 2 * side) * (near - bend / 2) / step
        return np.array([value, slope, bend / step**2, table[best, 0, each, THETA]])
