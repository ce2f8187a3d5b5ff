"""Move values back in time under a matrix that is constant for a period at a time."""

import functools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn.solvers import backends, rational
from sojourn.solvers.arnoldi import Arnoldi
from sojourn.solvers.exponential import Exponential
from sojourn.solvers.structure import Structure

_Step = Callable[[Array], tuple[Array, float]]
#: Steps are kept for this many distinct spans, unless the matrix has more entries than the second
#: figure, when one factorisation in memory is enough.
_KEPT_STEPS, _LARGE = 8, 100_000
#: A band narrower than this is quicker to factorise as one than as a sparse matrix.
_NARROW = 40
#: Up to this many states, a dense inverse takes less time than the calls of a banded solver.
_DENSE = 160
#: Arnoldi's error is relative to the largest value. So it is used, at this tolerance, only while
#: the values grow by less than the exponential of the second figure.
_ARNOLDI_TOL, _MAX_GROWTH = 1e-12, 8
#: The fewest and the most rational steps for each unit of level. The first is no round number, so
#: that their count does not change at round times, where a Greek's small move would tip it.
_FEWEST_STEPS, _MOST_STEPS = 1.9137, 100


class Ledger:
    """How exactly to solve, and what the solves of one price have cost in error and work."""

    def __init__(self, tol: float, level: int = 0) -> None:
        #: For a finite chain, the error allowed in one exponential relative to the values.
        self.tol = tol
        #: For a sampled diffusion, the level that sets the time steps.
        self.level = level
        self.error = self.work = 0.0
        self.solver = "none"


class Flow:
    """A matrix for each period between `times`. Values have a row for each state."""

    def __init__(self, times: Array, matrix: Callable[[int], Any], ledger: Ledger) -> None:
        self.times, self._build, self.ledger = times, matrix, ledger
        self._edges: list[float] = times.tolist()
        #: About how many columns will cross each span, which bears on the best solver.
        self.uses = 0
        self._form: tuple[int, Structure] | None = None
        self._steps: dict[tuple[int, float], _Step] = {}

    def changed(self, change: Callable[[Any, float], Any]) -> "Flow":
        """The flow of change(matrix, the time at which its period starts)."""
        starts = np.append(0.0, self.times)
        return Flow(self.times, lambda k: change(self.form(k).matrix, starts[k]), self.ledger)

    def form(self, period: int) -> Structure:
        if self._form is None or self._form[0] != period:
            matrix = self._build(period).tocsr()
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
            self._form = period, Structure(matrix)
        return self._form[1]

    def spans(self, start: float, end: float) -> Iterator[tuple[int, float, float]]:
        """Each period that meets these times, the last first, with the part of it between them."""
        first, last = bisect_right(self._edges, start), bisect_left(self._edges, end)
        edges = [start, *self._edges[first:last], end]
        for k in reversed(range(len(edges) - 1)):
            if edges[k + 1] > edges[k]:
                yield first + k, edges[k], edges[k + 1]

    def back(self, values: Array, start: float, end: float) -> Array:
        """The values at `start` of what is worth `values` at `end`."""
        for period, early, late in self.spans(start, end):
            form, key = self.form(period), (period, float(f"{late - early:.12e}"))
            if key not in self._steps:
                if len(self._steps) > (0 if form.matrix.nnz > _LARGE else _KEPT_STEPS):
                    self._steps.clear()
                columns = max(self.uses, values.size // form.size)
                self._steps[key] = self._step(form, late - early, columns)
            before, (values, error) = values, self._steps[key](values)
            if error:
                self.ledger.error += error * max(np.abs(v).max(initial=0) for v in (before, values))
            self.ledger.work += (
                (300 if self.ledger.level else 30) * form.matrix.nnz * (values.size // form.size)
            )
        return values

    def decay(self, values: Array) -> Array:
        """The rate at which today's values change as time passes."""
        return -(self.form(0).matrix @ values)

    def _step(self, form: Structure, time: float, columns: int) -> _Step:
        ledger = self.ledger
        if not ledger.level:
            exponential = Exponential._of(form, time, ledger.tol, columns)
            ledger.solver = exponential.solver
            return exponential._apply
        sampled, narrow = _Sampled(form.matrix), form.natural_width < _NARROW
        ledger.solver = "banded" if narrow else "superlu"
        backend = backends.banded if narrow else backends.superlu
        if not narrow and sampled.growth * time < _MAX_GROWTH:
            return functools.partial(_scaled, Arnoldi(backend, sampled, time, _ARNOLDI_TOL))
        # A long bond's values can span many decades. These steps keep each one's error local, and
        # refinement measures it.
        wanted = _FEWEST_STEPS + time / 3 + time * sampled.growth / 3
        steps = ledger.level * math.ceil(min(wanted, _MOST_STEPS))
        if narrow and form.size <= _DENSE:
            ledger.solver, whole = "dense", rational.Propagator(form.matrix.toarray(), time, steps)
            return lambda values: (whole.apply(values), 0.0)
        solve = backend(form, rational.GAMMA * time / steps)

        def step(values: Array) -> tuple[Array, float]:
            ledger.work += (6 if narrow else 20) * steps * form.matrix.nnz * values[0].size
            for _ in paced(range(steps)):
                values = rational.step(lambda b: solve(b, 0.0), values)
            return values, 0.0

        return step


class _Sampled(Structure):
    """A diffusion's stencil, whose spectrum is close to the diffusion's own."""

    peclet = 0.0

    @property
    def growth(self) -> float:
        return max(0.0, float((self.matrix @ np.ones(self.size)).max()))


def _scaled(action: _Step, values: Array) -> tuple[Array, float]:
    size = float(np.abs(values).max()) or 1.0
    with np.errstate(all="ignore"):
        moved, error = action(values / size)
    return size * moved, error
