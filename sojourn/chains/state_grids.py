"""Grids for the state that a dated rule carries."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sojourn._checks import Array
from sojourn.solvers import breaks, piecewise

#: From a time, prices and states: cash and the next state, each as [choice, *their shape].
Choices = Callable[[float, Array, Array], tuple[Array, Array]]

#: A grid's step on level 1, in standard deviations of the state, and its fewest cells to a segment.
_STEP, _FEWEST_CELLS = 0.45, 4
#: On level 1 it reaches this many standard deviations, or further to the bounds, but never past the
#: second number. Beyond it values go on as a line.
_REACH, _FARTHEST = 10.0, 1e3
#: The value may break at this many states, each of which parts two segments by this share of a
#: standard deviation.
_MAX_BREAKS, _GAP = 60, 1e-7
#: Those are sought in this many intervals, each sampled five times.
_INTERVALS = 256
#: The pilot paths that give the state's mean and standard deviation to about 3%.
PILOT_PATHS = 1000
#: The rule is tried on the pilot's deciles of the price, and on this many states across their
#: range. A state that runs away is followed up to the last figure, whose square is still finite.
_DECILES, _SOURCES, _RUNAWAY = np.linspace(0.0, 1.0, 11), 17, 1e30
#: If no typical path moves the state, its range counts as this many standard deviations. No date's
#: deviation is taken as more than the second figure's times narrower than the widest.
_RANGE_DEVIATIONS, _NARROWEST = 10, 30


class StateGrid(NamedTuple):
    """Increasing values of the state, in segments within each of which values are smooth."""

    nodes: Array
    #: For each node, the first and the last of its segment. A listed state is its own segment.
    ends: NDArray[np.intp]

    @classmethod
    def of(cls, segments: list[Array]) -> "StateGrid":
        sizes = np.array([segment.size for segment in segments])
        ends = np.column_stack([sizes.cumsum() - sizes, sizes.cumsum() - 1])
        return cls(np.concatenate(segments), ends.repeat(sizes, axis=0))

    @classmethod
    def listed(cls, states: ArrayLike) -> "StateGrid":
        nodes = np.array(states, float, ndmin=1)
        return cls(nodes, np.arange(nodes.size).repeat(2).reshape(-1, 2))


def _merged(brackets: Array) -> Array:
    """In order, with those that overlap joined."""
    lows, highs = brackets[brackets[:, 0].argsort()].T
    highs = np.maximum.accumulate(highs)
    apart = np.flatnonzero(lows[1:] > highs[:-1])
    return np.column_stack([lows[np.append(0, apart + 1)], highs[np.append(apart, -1)]])


class FreeStates:
    """Grids that are even in asinh((state − centre) / width), by each date's law of the state.

    Where the rule breaks at one state whatever the price, as at a target, the grid is cut into
    segments. A state that paths land on exactly, between two segments, gets a node of its own.
    """

    def __init__(
        self,
        choices: Choices,
        dates: Array,
        start: float,
        bounds: tuple[float, float],
        probes: Array,
        pilot: Callable[[float], Array],
        may_break: bool,
    ) -> None:
        """`probes` span all prices. `pilot` gives typical paths' prices on each date in turn.

        Unless the value `may_break` at a state between the bounds, none is sought.
        """
        self.choices, self.dates, self.start, self.bounds = choices, dates, float(start), bounds
        rng, paths = np.random.default_rng(0), np.arange(PILOT_PATHS)
        states, reach = np.full(PILOT_PATHS, self.start), np.array([self.start])
        #: For each date: the centre and width, the least and greatest state, and some prices.
        shapes, prices = [], []
        for time in dates.tolist():
            shapes.append([states.mean(), states.std(), reach.min(), reach.max()])
            prices.append(np.quantile(spots := pilot(time), _DECILES))
            following = choices(time, spots, states)[1]
            states = following[rng.integers(len(following), size=PILOT_PATHS), paths]
            sources = np.linspace(reach.min(), reach.max(), _SOURCES)[:, None]
            reach = np.append(choices(time, probes, sources)[1], states).clip(-_RUNAWAY, _RUNAWAY)
        self.shapes = np.array(shapes)
        # Typical paths may all keep one state, on some dates or on every one.
        extent = min(np.ptp(bounds), np.ptp(self.shapes[:, 2:])) or 1.0
        widest = self.shapes[:, 1].max() or extent / _RANGE_DEVIATIONS
        self.shapes[:, 1] = np.maximum(self.shapes[:, 1], widest / _NARROWEST)
        #: The two ends of each gap between segments, and the states at which the value breaks.
        self.gaps, self.breaks = np.empty((0, 2)), np.empty(0)
        if may_break:
            self._locate_breaks(prices, _GAP * widest)
        self.gaps = _merged(
            np.vstack([self.gaps, np.add.outer(bounds, [-_GAP * widest, _GAP * widest])])
        )
        self.atoms = self._atoms(probes)
        self._kept: dict[tuple[int, int], StateGrid] = {}

    def _ends(self, date: int, level: int) -> tuple[float, float]:
        """A little past the states that can occur, but within the bounds if those hold."""
        (centre, width, least, most), (low, high) = self.shapes[date].tolist(), self.bounds
        # A state that keeps one sign may well be a divisor, or have its logarithm taken.
        below = least - min(width, least / 2 if least > 0 else width)
        above = most + min(width, -most / 2 if most < 0 else width)
        below, above = (
            max(below, low) if least >= low else below,
            min(above, high) if most <= high else above,
        )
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

    def signals(self, time: float, prices: Array, states: Array) -> Array:
        """What breaks wherever the value does: the cash, the next state, and its segment."""
        cash, following = self.choices(time, prices, states)
        return np.concatenate([cash, following, self.breaks.searchsorted(following)])

    def _locate_breaks(self, prices: list[Array], margin: float) -> None:
        """Bracket the states where the rule breaks at several prices, from the last date back."""
        for date, time in reversed(list(enumerate(self.dates.tolist()))[1:]):

            def signals(rows: Any, states: Array, date: int = date, time: float = time) -> Array:
                return self.signals(time, prices[date][rows], states)

            edges = self._places(
                date, *self._ends(date, 2), lambda length: piecewise.uneven(_INTERVALS)
            )
            rows, lows, highs = breaks.along_rows(signals, prices[date].size, edges[:-1], edges[1:])
            overlap = (lows[:, None] <= highs + margin) & (lows <= highs[:, None] + margin)
            shared = (overlap & (prices[date][rows, None] != prices[date][rows])).any(axis=1)
            new = np.column_stack([lows[shared] - margin, highs[shared] + margin])
            new = new[self.gaps.ravel().searchsorted(new.mean(axis=1)) % 2 == 0]
            if new.size and len(self.gaps) < _MAX_BREAKS:
                self.gaps = _merged(np.vstack([self.gaps, new]))
                self.breaks = self.gaps.mean(axis=1)

    def _atoms(self, probes: Array) -> Array:
        """The states inside the gaps that the rule leads to."""
        atoms = np.array([self.start, *self.bounds])
        for date, time in enumerate(self.dates[:-1].tolist()):
            low, high = self.shapes[date, 2:].tolist()
            inside = atoms[(atoms >= low) & (atoms <= high)]
            sources = np.append(np.linspace(low, high, _SOURCES), inside)
            atoms = np.union1d(atoms, self.choices(time, probes, sources[:, None])[1])
            atoms = atoms[self.gaps.ravel().searchsorted(atoms) % 2 == 1][: 4 * _MAX_BREAKS]
        return atoms

    def grid(self, date: int, level: int) -> StateGrid:
        """The latest two are kept, since each date asks for its own and the next one's."""
        if (date, level) not in self._kept:
            self._kept = dict(list(self._kept.items())[-1:])
            self._kept[date, level] = self._grid(date, level)
        return self._kept[date, level]

    def _grid(self, date: int, level: int) -> StateGrid:
        if date == 0:
            return StateGrid.listed(self.start)
        low, high = self._ends(date, level)

        def even(length: float) -> Array:
            return np.linspace(0.0, 1.0, level * max(math.ceil(length / _STEP), _FEWEST_CELLS) + 1)

        spans = np.clip([-np.inf, *self.gaps.ravel(), np.inf], low, high).reshape(-1, 2).tolist()
        segments = [self._places(date, start, end, even) for start, end in spans if end > start]
        segments += list(self.atoms[(self.atoms >= low) & (self.atoms <= high), None])
        return StateGrid.of(sorted(segments, key=lambda segment: segment[0]))
