"""The generator of a price that switches between Lévy regimes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.chains.events import tabulate
from sojourn.models.process import required
from sojourn.pricing.job import Index, Scenario
from sojourn.pricing.steppers import dense, diffusion
from sojourn.pricing.steppers.base import Discretisation
from sojourn.pricing.steppers.layered import Layered
from sojourn.solvers import rational

#: The states from which the value after a switch's move is interpolated.
_POINTS = 4
#: Prices × regimes, if jumps fill the blocks.
_MAX_JUMPING = 4000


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

    def generator(self) -> Any:
        return self.matrix(0.0)

    def _moves(self, shift: float) -> tuple[Any, Array]:
        """From each inner state, the states and weights that give the value after a move."""
        states, n = self.states, self.states.size
        prices = states[1:-1] * np.exp(shift)
        first = (states.searchsorted(prices) - _POINTS // 2).clip(0, n - _POINTS)
        columns = first[:, None] + np.arange(_POINTS)
        near, others = states[columns], ~np.eye(_POINTS, dtype=bool)
        gaps = np.where(others, near[:, :, None] - near[:, None], 1.0)
        weights = np.where(others, (prices[:, None] - near)[:, None] / gaps, 1.0).prod(axis=2)
        for side, beyond in enumerate((prices <= states[0], prices >= states[-1])):
            end = side * (n - 1)
            columns[beyond], weights[beyond] = [end, n, n, n], [1.0, 0.0, 0.0, 0.0]
            if self.closed[side]:
                paid = tabulate(
                    self.grids.rebate.tables[0], np.append(prices[beyond], states[end]), False
                )
                weights[beyond, 1] = paid[:-1] - paid[-1]
                if self.claim.american:  # Past the barrier it is too late to exercise.
                    weights[beyond, 0], weights[beyond, 1] = 0.0, paid[:-1]
            elif side:  # Past an open top the value is proportional to the price.
                weights[beyond, 0] = prices[beyond] / states[-1]
        return columns, weights

    def matrix(self, time: float) -> Any:
        from scipy import sparse

        if self._matrix is not None and self._matrix[0] == self.carry(time):
            return self._matrix[1]
        (generator, shifts, growths, processes, _), m = self.regimes, self.layers
        inner, entries = np.arange(1, self.states.size - 1), []
        for j, process in enumerate(processes):
            scenario = self.scenario._replace(process=process)
            own = dense.Dense(self.grids, scenario, self.states, self.level)
            matrix = own.matrix(time, time + 1e-12, -growths[j])
            matrix[inner, inner] += generator[j, j]
            rows, columns = np.nonzero(matrix)
            entries.append((matrix[rows, columns], rows * m + j, columns * m + j))
            for k in np.flatnonzero(generator[j] > 0).tolist():
                columns, weights = self._moves(shifts[j, k])
                rows = np.repeat(inner * m + j, _POINTS)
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
        from scipy.sparse.linalg import splu

        matrix = self.matrix(time)
        size = matrix.shape[0]
        if frozen is not None:
            moving = np.ones((size // self.layers, self.layers))
            moving[frozen] = 0.0
            matrix = sparse.diags_array(moving.ravel()) @ matrix
        solve: Callable[[Array], Array]
        if size < 200 or 20 * matrix.nnz > size**2:
            solve, entries = rational.resolvent(matrix.toarray(), step).dot, size**2
            cost = entries // 30
            self.work += size**3 // 200
        else:
            system = sparse.eye_array(size) - step * matrix
            scale = 1 / np.abs(system.diagonal())[:, None]
            factors = splu(
                (sparse.diags_array(scale[:, 0]) @ system).tocsc(), "MMD_AT_PLUS_A", 0.01
            )
            solve, entries = lambda columns: factors.solve(scale * columns), factors.nnz
            cost = entries // 8
            self.work += 30 * cost

        def apply(packed: Array) -> Array:
            self.work += cost * len(packed) + 400
            return solve(packed.reshape(len(packed), -1).T).T.reshape(packed.shape)

        return apply, 12 * entries
