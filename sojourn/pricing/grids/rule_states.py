"""The values of a rule's state before each of its dates: a list, or a grid if it varies freely."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.chains.carried import StateGrid
from sojourn.contracts.claim import SAME_STATE, Rule
from sojourn.models.process import required
from sojourn.solvers import breaks, piecewise

#: A state that varies freely is listed while it has at most this many values, and each leads to at
#: most this many. A grid is smaller past that.
_MAX_LISTED, _MAX_BRANCHES = 2000, 40
#: A grid's step on level 1, in standard deviations of the state, and its fewest cells to a segment.
_STEP, _FEWEST_CELLS = 0.45, 4
#: On level 1 it reaches this many standard deviations, or further to the bounds, but never past the
#: second number. Beyond it values go on as a line.
_REACH, _FARTHEST = 10.0, 1e3
#: The value may break at this many states, each of which parts two segments by this share of a
#: standard deviation.
_MAX_BREAKS, _GAP = 60, 1e-7
#: The pilot paths that give the state's mean and standard deviation to about 3%.
PILOT_PATHS = 1000


def _distinct(values: Array) -> Array:
    ordered = np.unique(values)
    return ordered[np.diff(ordered, prepend=-np.inf) > SAME_STATE * np.abs(ordered).max()]


def listed(rule: Rule, probes: Array) -> list[StateGrid] | None:
    """The states that these prices lead to; None if they are too many."""
    lists = [np.array([float(rule.start)])]
    for time in rule.dates[:-1].tolist():
        following = _distinct(rule.choices(time, probes, lists[-1][:, None])[1])
        rule.check_states(time, following)
        if rule.states is None and following.size > min(
            _MAX_LISTED, _MAX_BRANCHES * lists[-1].size
        ):
            return None
        lists.append(following)
    return [StateGrid.listed(nodes) for nodes in lists]


def is_listed(grid: StateGrid, states: Array) -> bool:
    nodes = grid.nodes
    nearest = nodes[((nodes[1:] + nodes[:-1]) / 2).searchsorted(states)]
    return bool((np.abs(nearest - states) <= 4 * SAME_STATE * np.abs(nodes).max()).all())


class FreeStates:
    """Grids that are even in asinh((state − centre) / width), by each date's law of the state.

    Where the rule breaks at one state whatever the price, as at a target, the grid is cut into
    segments. A state that paths land on exactly, between two segments, gets a node of its own.
    """

    def __init__(self, rule: Rule, probes: Array, pilot: Callable[[float], Array]) -> None:
        """`pilot` gives typical paths' prices on each date in turn."""
        self.rule, self.bounds, rng = rule, required(rule.bounds), np.random.default_rng(0)
        states, reach = np.full(PILOT_PATHS, float(rule.start)), np.array([float(rule.start)])
        #: For each date: the centre and width, the least and greatest state, and some prices.
        shapes, prices = [], []
        for time in rule.dates.tolist():
            shapes.append([states.mean(), states.std(), reach.min(), reach.max()])
            prices.append(np.quantile(spots := pilot(time), np.linspace(0.0, 1.0, 11)))
            following = rule.choices(time, spots, states)[1]
            states = following[
                rng.integers(len(following), size=states.size), np.arange(states.size)
            ]
            sources = np.linspace(reach.min(), reach.max(), 17)[:, None]
            reach = np.append(rule.choices(time, probes, sources)[1], states).clip(-1e30, 1e30)
        self.shapes = np.array(shapes)
        widest = (
            self.shapes[:, 1].max() or min(np.ptp(self.bounds), np.ptp(self.shapes[:, 2:])) / 10
        )
        self.shapes[:, 1] = np.maximum(self.shapes[:, 1], (widest or 1.0) / 30)
        self.gaps = self._gaps(prices, _GAP * (widest or 1.0))
        self.atoms = self._atoms(probes)

    def _ends(self, date: int, level: int) -> tuple[float, float]:
        """A little past the states that can occur, but within the bounds if those hold."""
        (centre, width, least, most), (low, high) = self.shapes[date].tolist(), self.bounds
        below = max(least - width, low) if least >= low else least - width
        above = min(most + width, high) if most <= high else most + width
        near, far = _REACH * level * width, _FARTHEST * level * width
        return (
            max(below, min(low, centre - near), centre - far),
            min(above, max(high, centre + near), centre + far),
        )

    def _places(
        self, date: int, low: float, high: float, shares: Callable[[float], Array]
    ) -> Array:
        """States at shares of the way from `low` to `high`, which may depend on that length."""
        centre, width = self.shapes[date, :2].tolist()
        first, last = (math.asinh((end - centre) / width) for end in (low, high))
        places = centre + width * np.sinh(first + (last - first) * shares(last - first))
        places[0], places[-1] = low, high
        return places

    def _gaps(self, prices: list[Array], margin: float) -> Array:
        """Brackets around the bounds, and the states at which the rule breaks at several prices."""
        brackets = [(bound, bound) for bound in self.bounds]
        for date, time in enumerate(self.rule.dates.tolist()[1:], 1):

            def signals(rows: Any, states: Array, date: int = date, time: float = time) -> Array:
                return np.concatenate(self.rule.choices(time, prices[date][rows], states))

            edges = self._places(date, *self._ends(date, 2), lambda length: piecewise.uneven(96))
            rows, lows, highs = breaks.along_rows(signals, prices[date].size, edges[:-1], edges[1:])
            overlap = (lows[:, None] <= highs + margin) & (lows <= highs[:, None] + margin)
            shared = (overlap & (prices[date][rows, None] != prices[date][rows])).any(axis=1)
            brackets += zip(lows[shared].tolist(), highs[shared].tolist(), strict=True)
        merged: list[list[float]] = []
        for low, high in sorted(brackets):
            if merged and low - 2 * margin <= merged[-1][1]:
                merged[-1][1] = max(merged[-1][1], high + margin)
            else:
                merged.append([low - margin, high + margin])
        return np.array(merged[:_MAX_BREAKS])

    def _atoms(self, probes: Array) -> Array:
        """The states inside the gaps that the rule leads to."""
        atoms = np.array([float(self.rule.start), *self.bounds])
        for date, time in enumerate(self.rule.dates[:-1].tolist()):
            low, high = self.shapes[date, 2:].tolist()
            sources = np.append(np.linspace(low, high, 17), atoms[(atoms >= low) & (atoms <= high)])
            atoms = np.union1d(atoms, self.rule.choices(time, probes, sources[:, None])[1])
            atoms = atoms[self.gaps.ravel().searchsorted(atoms) % 2 == 1][: 4 * _MAX_BREAKS]
        return atoms

    def grid(self, date: int, level: int) -> StateGrid:
        if date == 0:
            return StateGrid.listed(np.array([float(self.rule.start)]))
        low, high = self._ends(date, level)

        def even(length: float) -> Array:
            return np.linspace(0.0, 1.0, level * max(math.ceil(length / _STEP), _FEWEST_CELLS) + 1)

        spans = np.clip([-np.inf, *self.gaps.ravel(), np.inf], low, high).reshape(-1, 2).tolist()
        segments = [self._places(date, start, end, even) for start, end in spans if end > start]
        segments += list(self.atoms[(self.atoms >= low) & (self.atoms <= high), None])
        return StateGrid.of(sorted(segments, key=lambda segment: segment[0]))
