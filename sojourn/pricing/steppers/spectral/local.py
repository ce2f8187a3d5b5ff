"""A diffusion on spectral elements, for the transition matrices of a sum over returns."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE
from sojourn.pricing.steppers.base import (
    RATIONAL_STEPS,
    Discretisation,
)
from sojourn.pricing.steppers.schedule import GAUSS_TIMES, LATER_HALF
from sojourn.pricing.steppers.spectral.base import (
    COLUMN_WORK,
    MAX_DENSE,
    Spectral,
)
from sojourn.solvers import rational


class Local(Spectral):
    """A diffusion, whose generator is one small dense matrix."""

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        return states <= MAX_DENSE

    def _matrix(self, start: float, end: float, variances: Array) -> Array:
        (rate, drift), basis = self.carry((start + end) / 2), self.basis
        drifts = drift * (1 - self.process.offset / self.states[:, None])
        moving = variances[:, None] / 2 * (basis.second - basis.first) + drifts * basis.first
        return self.active[:, None] * moving - np.diag(self.kills(rate, drift)[:-1])

    def generator(self, start: float, end: float) -> Any:
        from scipy import sparse

        return sparse.csr_array(self._matrix(start, end, self.volatility((start + end) / 2) ** 2))

    def times(self, start: float, end: float, columns: Array) -> Array:
        matrix = self._matrix(start, end, self.volatility(start) ** 2)
        return np.tensordot(matrix, columns, 1)

    def advance(self, values: Array, start: float, end: float) -> None:
        share, columns = (end - start) / self.claim.expiry, values.T
        count = math.ceil(max(2 * self.degree * share, (self.degree - 1) * share**0.5) - BESIDE)
        edges = np.linspace(start, end, 2 if self.process.stationary else count + 1).tolist()
        for first, last in reversed(list(pairwise(edges))):
            times = (first + (last - first) * GAUSS_TIMES).tolist()
            variances = np.array([self.volatility(time) ** 2 for time in times])
            halves = [LATER_HALF @ variances, LATER_HALF[::-1] @ variances]
            halves = halves[:1] if self.process.stationary else halves
            steps = math.ceil(self.step_count(start, end) / (len(edges) - 1) / len(halves))
            for half in halves:
                matrix = self._matrix(first, last, np.maximum(half, 0.0))
                step = rational.Propagator(matrix, (last - first) / len(halves), steps)
                columns = step.apply(columns)
                self.work += int(step.products * matrix.size / COLUMN_WORK) + 20_000
        values[:] = columns.T
        self.steps += RATIONAL_STEPS
