"""The generator of a price that switches between Lévy regimes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array, Index
from sojourn.chains.ends import MOVE_POINTS
from sojourn.models.process import required
from sojourn.pricing.job import Scenario
from sojourn.pricing.steppers import dense, diffusion
from sojourn.pricing.steppers.base import Discretisation
from sojourn.pricing.steppers.layered import Layered
from sojourn.solvers import rational

#: Prices × regimes, if jumps fill the blocks.
_MAX_JUMPING = 4000
#: A regime's generator is stationary, so a stretch of any length gives it.
_INSTANT = 1e-12


class Regimes(Layered):
    """Each regime's own generator, joined by the switches, as one matrix."""

    solver = "regimes"

    def __init__(
        self, grids: Discretisation, scenario: Scenario, states: Array, level: int
    ) -> None:
        super().__init__(grids, scenario, states, level)
        self.regimes = required(self.process.regimes)()
        self.width = self.layers = len(self.regimes.processes)
        self.weights = np.eye(self.layers)[self.regimes.start]
        self._matrix: tuple[tuple[float, float], Any] | None = None

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        most = diffusion.MAX_STATES if grids.jumpless else _MAX_JUMPING
        return states <= dense.MAX_STATES and states * layers <= most

    def generator(self, start: float, end: float) -> Any:
        return self.matrix((start + end) / 2)

    def matrix(self, time: float) -> Any:
        from scipy import sparse

        if self._matrix is not None and self._matrix[0] == self.carry(time):
            return self._matrix[1]
        (generator, shifts, growths, processes, _), m = self.regimes, self.layers
        inner, entries = np.arange(1, self.states.size - 1), []
        for j, process in enumerate(processes):
            scenario = self.scenario._replace(process=process)
            own = dense.Dense(self.grids, scenario, self.states, self.level)
            matrix = own.matrix(time, time + _INSTANT, -growths[j])
            matrix[inner, inner] += generator[j, j]
            rows, columns = np.nonzero(matrix)
            entries.append((matrix[rows, columns], rows * m + j, columns * m + j))
            for k in np.flatnonzero(generator[j] > 0).tolist():
                columns, weights = own.ends().moves(shifts[j, k])
                rows = np.repeat(inner * m + j, MOVE_POINTS)
                entries.append((generator[j, k] * weights.ravel(), rows, columns.ravel() * m + k))
            self.work += matrix.size + 20_000
        rates, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        whole = sparse.csr_array((rates, (rows, columns)), shape=(len(matrix) * m,) * 2)
        whole.eliminate_zeros()
        self._matrix = self.carry(time), whole
        return whole

    def _free_variance(self) -> Array:
        return np.array([required(each.sigma) ** 2 for each in self.regimes.processes])

    def times(self, time: float, packed: Array) -> Array:
        return (self.matrix(time) @ packed.reshape(len(packed), -1).T).T.reshape(packed.shape)

    def resolvent(
        self, time: float, step: float, frozen: Index | None = None
    ) -> tuple[Callable[[Array], Array], int]:
        from scipy import sparse

        matrix = self.matrix(time)
        size = matrix.shape[0]
        if frozen is not None:
            moving = np.ones((size // self.layers, self.layers))
            moving[frozen] = 0.0
            matrix = sparse.diags_array(moving.ravel()) @ matrix
        solve, entries, setup, cost = rational.sparse_resolvent(matrix, step)
        account = self.account
        account.work += setup

        def apply(packed: Array) -> Array:
            account.work += cost * len(packed) + 400
            return solve(packed.reshape(len(packed), -1).T).T.reshape(packed.shape)

        return apply, 12 * entries
