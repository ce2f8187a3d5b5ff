"""A bond that pays its recovery at default: dV/dτ = A·V + recovery, with τ the time left.

The source becomes one more state, which default leads to and which is worth 1. In units that leave
out the discount of a lattice's shift, its worth changes with time. It is then a polynomial on each
of a few stretches, and has a further state for each derivative.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.models.discounting import NO_SHIFT
from sojourn.models.process import required
from sojourn.pricing.finite.problem import Problem

#: The polynomial's terms, which give it the order of the lattice's stencils.
_TERMS = 6
#: The stretches for each unit of level are at most this many years, in which derivatives are also
#: measured. A usual rate then keeps each below the one before.
_YEARS = 10.0
#: A derivative is left out where a stretch's share of those years, to its order, is below this.
#: Its term is then negligible, and the quotient would magnify rounding.
_NEGLIGIBLE = 1e-12


class Recovering:
    """Steps the issuer's bond as `Problem` steps any other claim."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.lattice = problem, problem.lattice
        self.terms = 1 if self.lattice.shift is NO_SHIFT else _TERMS
        self.flow = problem.flow.changed(self._enlarged)

    def _rates(self, time: float) -> Array:
        return required(self.lattice.recoveries)[self.lattice.times.searchsorted(time, "right")]

    def _enlarged(self, matrix: Any, time: float) -> Any:
        from scipy import sparse

        into = sparse.csr_array(np.outer(self._rates(time), np.eye(1, self.terms)))
        among = sparse.csr_array(np.eye(self.terms, k=1) / _YEARS)
        return sparse.block_array([[matrix, into], [None, among]])

    def _stretch(self, values: Array, start: float, end: float) -> Array:
        problem, source = self.problem, np.zeros(self.terms)
        powers = ((end - start) / _YEARS) ** np.arange(self.terms)
        count = int((powers > _NEGLIGIBLE).sum())
        nodes = (1 - np.cos(math.pi * (np.arange(count) + 0.5) / count)) / 2  # Chebyshev's.
        worth = [1 / problem.shift_discount(end - x * (end - start), end) for x in nodes]
        taylor = [[x**k / math.factorial(k) for k in range(count)] for x in nodes]
        source[:count] = np.linalg.solve(taylor, worth) / powers[:count]
        moved = self.flow.back(np.vstack([values, source[:, None]]), start, end)
        return problem.shift_discount(start, end) * moved[: len(values)]

    def back(self, values: Array, start: float, end: float) -> Array:
        knots, level = self.lattice.shift.knots, self.problem.ledger.level
        edges = [start, *knots[(knots > start) & (knots < end)].tolist(), end]
        for early, late in reversed(list(pairwise(edges))):
            count = math.ceil(level * (late - early) / _YEARS) if self.terms > 1 else 1
            for first, last in reversed(list(pairwise(np.linspace(early, late, count + 1)))):
                values = self._stretch(values, first, last)
        return values

    def decay(self, values: Array) -> Array:
        return self.problem.decay(values) - self._rates(0.0)[:, None]
