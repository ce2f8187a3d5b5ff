"""What all generators on spectral elements share: their events, steps in time and readout."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array, Index
from sojourn._floats import BESIDE, TICKS
from sojourn.chains.events import Event, tabulate
from sojourn.chains.lines import ElementLines, Lines
from sojourn.chains.polynomials import degree_on
from sojourn.chains.spectral import Basis
from sojourn.contracts.statistics import Average, Sum
from sojourn.pricing.grids.grading import Grading
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Scenario
from sojourn.pricing.steppers.base import (
    RATIONAL_STEPS,
    Discretisation,
    Stepper,
)
from sojourn.pricing.steppers.schedule import Scheduled
from sojourn.pricing.steppers.spectral.jumps import JumpRule
from sojourn.solvers import rational
from sojourn.solvers.limits import MAX_ENTRIES

Solve = Callable[[Array], Array]
#: Multiplications that take as long as one unit of work: in a product of matrices, and with a
#: single column, which waits on memory.
MATRIX_WORK, COLUMN_WORK = 150, 30
#: One dense matrix has at most this many rows, and a step holds the second figure's copies of the
#: values.
MAX_DENSE, _COPIES = 2500, 4
#: Rows are advanced in batches of this many numbers, which stay in the cache; but of at least the
#: second figure's rows, below which a product of matrices is slow.
_CACHED_ENTRIES, _FEWEST_ROWS = 50_000, 64
#: The matrices of this many kinds of event are kept, which covers any regular calendar.
_KEPT_EVENTS = 16
#: A leverage is averaged by a Gauss rule on each of this many parts of an element.
_AVERAGING_CUTS = 4


@dataclass
class Elements(Discretisation):
    mesh: Grading  # type: ignore[assignment]
    #: For the factor's jumps, or for each regime's.
    jump_rules: list[JumpRule | None] = field(default_factory=list)
    _bases: dict[int, Basis] = field(default_factory=dict, init=False)

    def basis(self, level: int) -> Basis:
        if level not in self._bases:
            self._bases.clear()
            self._bases[level] = Basis(self.mesh.edges(level), degree_on(level), not self.closed[1])
        return self._bases[level]

    def states(self, level: int) -> Array:
        states, knock = self.mesh.origin * np.exp(self.basis(level).nodes), self.domain.claim.knock
        for end, barrier, closed in zip((0, -1), knock[:2], self.closed, strict=True):
            states[end] = barrier if closed else states[end]
        return states

    def size(self, level: int) -> int:
        return self.basis(level).size * self.layers(level)

    def fits(self, level: int) -> bool:
        size, layers = self.basis(level).size, self.layers(level)
        held = size * layers * max(degree_on(level) * layers, _COPIES * len(self.payoff.tables))
        return self.kind.fits(self, size, layers) and (not self.factor or 2 * held <= MAX_ENTRIES)


class Spectral(Stepper):
    """Its generator acts on *columns*: an array by node, by layer and by row of a claim."""

    solver, samples_barriers, skips_dates = "spectral", False, True
    grids: Elements
    #: Whether every operator is transposed, so that it takes masses forward in time.
    forward = False

    def __init__(self, grids: Elements, scenario: Scenario, states: Array, level: int) -> None:
        super().__init__(grids, scenario, states, level)
        self.basis, self.degree = grids.basis(level), degree_on(level)
        #: The time over which a whole life's steps are shared out.
        self.life = self.claim.expiry
        #: Zero at the two ends, which absorb.
        self.active = np.pad(np.ones(states.size - 2), 1)
        self._events: dict[Any, tuple[Array, Array, Array]] = {}

    @abstractmethod
    def times(self, start: float, end: float, columns: Array) -> Array:
        """The killed, discounted generator over this stretch, times the columns."""

    def step_count(self, start: float, end: float) -> int:
        """Each step more divides the error on a fresh kink by about eight.

        So any stretch has some that grow with the degree: fewest after an average's fixing, which
        leaves the value all but smooth, and most after a term of a sum, which is all kink.
        """
        share, degree = (end - start) / self.life, self.degree
        statistic = self.claim.statistic
        fewest = max(degree - 1, 3) if isinstance(statistic, Sum) else max(degree - 2, 2)
        fewest = (degree - 1) // 2 if isinstance(statistic, Average) else fewest
        fresh = share ** (0.75 if isinstance(statistic, Average) else 0.5)
        if isinstance(statistic, Average) and statistic.times is None:
            fewest, fresh = 1, 0.0  # The dates that stand for it multiply with the level.
        if self.claim.rule and self.claim.rule.jumps and not start:
            fresh = 1.0  # No earlier stretch would damp what this one leaves of a step.
        wanted = (2 * degree - 2) * max(fresh, share * self.grids.pace)
        return max(math.ceil(wanted - BESIDE), fewest)

    def columns(self, values: Array) -> Array:
        return np.ascontiguousarray(values.reshape(-1, self.layers, self.states.size).T)

    def decay(self, values: Array) -> Array:
        change = self.times(0.0, self.first_stretch(), self.columns(values))
        return -self.gather(change.T.reshape(values.shape))

    def logs(self, prices: Any) -> Array:
        return np.log(np.maximum(prices, self.states[0] / 2) / self.grids.mesh.origin)

    def _event(self, event: Event, rebate: Array) -> tuple[Array, Array, Array]:
        """The prices after any dividend at which a claim lives on; the matrix that projects its
        values there, or at the nodes before expiry; and the projection of the rebate."""
        lower, upper, _, cash, kept, _, expired = event
        breaks = [lower, upper, 0.0, *self.grids.rebate.breaks]
        breaks += list(self.grids.payoff.breaks if expired else self.states[:: self.degree])
        points, projection = self.basis.quadrature(self.logs(np.add(breaks, cash) / kept))
        prices = np.maximum(kept * self.grids.mesh.origin * np.exp(points) - cash, 0.0)
        alive = (prices > lower) & (prices < upper)
        rebates = projection[:, ~alive] @ tabulate(rebate, prices[~alive], False)
        prices, projection = prices[alive], projection[:, alive]
        if not (expired or cash or kept < 1):
            # A barrier is an edge. Projecting what lives on would damp it a little on every date.
            return prices, np.diag(self.share_within(lower, upper)), rebates
        held = projection if expired else projection @ self.basis.at(self.logs(prices))
        return prices, held, rebates

    def project(
        self, time: float, values: Array, tables: Array, rebate: Array, event: Event, order: int
    ) -> None:
        lower, upper, unit, cash, kept, _, expired = event
        if (key := (lower, upper, cash, kept, expired)) not in self._events:
            if len(self._events) == _KEPT_EVENTS:
                self._events.clear()
            self._events[key] = self._event(event, rebate)
        prices, held, rebates = self._events[key]
        after = np.array([tabulate(each, prices, False) for each in tables]) if expired else values
        values[:] = after @ (held if self.forward else held.T)
        values += unit * rebates
        for end, closed in zip((0, -1), self.closed, strict=True):
            if closed:
                values[:, end] = unit * tabulate(rebate, self.states[[end]], False)

    def lines(self, time: float) -> Lines:
        return ElementLines(self.states, self.basis, self.grids.mesh.origin)

    def share_within(self, low: float, high: float) -> Array:
        return self.basis.share_within(*self.logs([low, high]))

    def projector(self, breaks: Array, cuts: Array) -> tuple[Array, Array]:
        points, projection = self.basis.quadrature(self.logs(np.append(breaks, cuts)))
        return self.grids.mesh.origin * np.exp(points), self.active[:, None] * projection

    def read(
        self, rows: Index, spots: Array, values: Array, decay: Array, alive: slice = slice(None)
    ) -> Array:
        basis, table = self.basis, np.empty((BUMPS, spots.size))
        nodes, weights = basis.local(self.logs(spots))
        slopes = values @ basis.first.T
        sources = values, slopes, values @ basis.second.T - slopes, decay
        for quantity, source in zip((VALUE, DELTA, GAMMA, THETA), sources, strict=True):
            table[quantity] = (source[rows[:, None], nodes] * weights).sum(axis=1)
        table[DELTA] /= spots
        table[GAMMA] /= spots**2
        return table


class Resolving(Spectral, Scheduled):
    """One whose generator stays the same for a piece of time, and is stepped by its resolvent."""

    def __init__(self, grids: Elements, scenario: Scenario, states: Array, level: int) -> None:
        super().__init__(grids, scenario, states, level)
        self._solvers: dict[Any, tuple[Solve, int]] = {}

    @abstractmethod
    def resolvent(self, start: float, end: float, step: float) -> tuple[Solve, int]:
        """A function that applies (1 − step·generator)⁻¹, and the numbers that it reads."""

    def changed(self) -> None:
        self._solvers.clear()

    def averaging(self) -> tuple[Array, Any]:
        from scipy import sparse

        edges = self.basis.edges
        cuts = np.linspace(edges[:-1], edges[1:], _AVERAGING_CUTS + 1)[1:-1]
        points, matrix = self.basis.quadrature(np.append(cuts, self.logs(self.domain.kinks)))
        return self.grids.mesh.origin * np.exp(points), sparse.csr_array(matrix[1:-1])

    def _exponential(self, start: float, end: float, steps: int, columns: Array) -> Array:
        """A calendar has few distinct gaps between its dates, so the resolvents are kept."""
        step = rational.GAMMA * (end - start) / steps
        self.hold((start + end) / 2)
        key = round(step * TICKS), self.carry((start + end) / 2)
        if (kept := self._solvers.get(key)) is None:
            kept = self.resolvent(start, end, step)
            if (len(self._solvers) + 1) * kept[1] > MAX_ENTRIES:
                self._solvers.clear()
            self._solvers[key] = kept
        for _ in range(steps):
            columns = rational.step(kept[0], columns)
        each = max(kept[1] / COLUMN_WORK, kept[1] * columns.shape[2] / MATRIX_WORK) + 10_000
        self.work += int(rational.COEFFICIENTS.size * steps * each)
        return columns

    def advance(self, values: Array, start: float, end: float) -> None:
        pieces = self.steps_in_pieces(start, end, self.step_count(start, end))
        batch = self.layers * max(_CACHED_ENTRIES // (self.states.size * self.layers), _FEWEST_ROWS)
        parts = product(pieces[::-1] if self.forward else pieces, range(0, len(values), batch))
        for piece, first in paced(list(parts)):
            rows = values[first : first + batch]
            rows[:] = self._exponential(*piece, self.columns(rows)).T.reshape(rows.shape)
        self.steps += RATIONAL_STEPS
