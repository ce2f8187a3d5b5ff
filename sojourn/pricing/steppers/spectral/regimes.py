"""A second factor that switches, on spectral elements: a dense block for each pair of regimes."""

from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.models.process import required
from sojourn.pricing.job import Scenario
from sojourn.pricing.steppers.base import Discretisation
from sojourn.pricing.steppers.spectral.base import (
    MATRIX_WORK,
    MAX_DENSE,
    Elements,
    Resolving,
    Solve,
)
from sojourn.solvers.condensation import BlockTridiagonal
from sojourn.solvers.limits import MAX_ENTRIES


class Switching(Resolving):
    """Each regime's own generator, joined by the switches."""

    def __init__(self, grids: Elements, scenario: Scenario, states: Array, level: int) -> None:
        super().__init__(grids, scenario, states, level)
        regimes, basis, active = required(self.process.regimes)(), self.basis, self.active[:, None]
        generator, same = regimes.generator, np.eye(basis.size)
        self.layers = len(generator)
        self.weights = np.eye(self.layers)[regimes.start]
        self.drifting = active * basis.first
        #: The blocks that do not depend on the rates, by the two regimes that each joins.
        self.blocks: dict[tuple[int, int], Array] = {}
        for j, (process, rule) in enumerate(zip(regimes.processes, grids.jump_rules, strict=True)):
            variance = required(process.sigma) ** 2 / 2
            own = variance * basis.second - (variance + regimes.growth[j]) * basis.first
            own = active * (own + generator[j, j] * same)
            if rule is not None:
                landing, leaving, offset = rule.on(basis, process)
                own += landing - np.diag(leaving) + offset * self.drifting
            self.blocks[j, j] = own
        switches = np.nonzero(generator > 0)
        shifts, kinds = np.unique(regimes.shifts[switches], return_inverse=True)
        moves = active * (same + basis.moves(shifts))
        for j, k, kind in np.transpose([*switches, kinds]).tolist():
            self.blocks[j, k] = generator[j, k] * moves[kind]
        self.work += len(self.blocks) * (3 * basis.size**2 + 10_000)

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        generator = required(grids.job.process.regimes)().generator
        if np.triu(generator + generator.T, 2).any():
            return states * layers <= MAX_DENSE
        return 9 * layers * states**2 <= MAX_ENTRIES

    def _blocks(self, time: float) -> dict[tuple[int, int], Array]:
        rate, drift = self.carry(time)
        own = drift * self.drifting - np.diag(self.kills(rate, drift)[:-1])
        blocks = {(j, k): b + own if j == k else b for (j, k), b in self.blocks.items()}
        return {(k, j): b.T for (j, k), b in blocks.items()} if self.forward else blocks

    def generator(self, start: float, end: float) -> Any:
        from scipy import sparse

        m, entries = self.layers, []
        for (j, k), block in self._blocks((start + end) / 2).items():
            rows, columns = np.nonzero(block)
            entries.append((block[rows, columns], rows * m + j, columns * m + k))
        rates, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((rates, tuple(places)), (self.states.size * m,) * 2)

    def times(self, start: float, end: float, columns: Array) -> Array:
        result = np.zeros(columns.shape)
        for (j, k), block in self._blocks((start + end) / 2).items():
            result[:, j] += block @ columns[:, k]
        return result

    def resolvent(self, start: float, end: float, step: float) -> tuple[Solve, int]:
        blocks, n, m = self._blocks((start + end) / 2), self.states.size, self.layers
        # Regimes are grouped so that each group switches only to its neighbours.
        group = m if any(abs(j - k) > 1 for j, k in blocks) else 1
        bands = np.zeros((3, m // group, group, n, group, n))
        for (j, k), block in blocks.items():
            bands[1 + k // group - j // group, j // group, j % group, :, k % group] = -step * block
        lower, diagonal, upper = bands.reshape(3, m // group, group * n, -1)
        system = BlockTridiagonal(lower[1:], diagonal + np.eye(group * n), upper[:-1])
        self.work += system.setup // MATRIX_WORK + bands.size

        def solve(columns: Array) -> Array:
            solved = system.solve(columns.swapaxes(0, 1).reshape(m // group, group * n, -1))
            return solved.reshape(m, n, -1).swapaxes(0, 1)

        return solve, system.entries
