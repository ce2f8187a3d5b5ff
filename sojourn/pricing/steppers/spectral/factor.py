"""A second factor that diffuses, on spectral elements. The generator is

    ½σ²·(u″ − u′) + drift·u′ + ρσ·C·u′ + G·u

for the factor's generator G, and its noise times its derivative C. Each element's inner unknowns
are condensed out. Jumps are the same in every layer, and are added by iteration.
"""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TICKS, TINY
from sojourn.models.process import required
from sojourn.pricing.job import Scenario
from sojourn.pricing.steppers.base import (
    Discretisation,
)
from sojourn.pricing.steppers.spectral.base import (
    COLUMN_WORK,
    MATRIX_WORK,
    MAX_DENSE,
    Elements,
    Resolving,
    Solve,
)
from sojourn.solvers import rational
from sojourn.solvers.condensation import Condensed
from sojourn.solvers.matrices import exponentials


class Diffusing(Resolving):
    #: If each column is killed beyond an edge of its own: 1 at its live nodes and 0 at the rest;
    #: and whether those edges are above (1) or below (−1).
    kept: Array | None = None
    way = 1

    def __init__(self, grids: Elements, scenario: Scenario, states: Array, level: int) -> None:
        super().__init__(grids, scenario, states, level)
        factor = required(self.process.factor)
        self.coefficients = self.frozen(factor)
        self.weights, self.layers = self.coefficients.weights, self.coefficients.weights.size
        self.changed()
        self.landing, self.leaving, self.offset = np.empty(0), 0 * self.active, 0.0
        if (rule := grids.jump_rules[0]) is not None:
            self.landing, self.leaving, self.offset = rule.on(self.basis, required(factor.jumps))
        #: With no barrier in between and returns that ignore the price, the jumps commute with the
        #: rest. This is then their generator, which has its own exponential.
        self.apart, self._jumped = np.empty(0), dict[int, Array]()
        if self.landing.size and self.process.transform and not any(self.closed):
            self.apart, self.landing = self.landing - np.diag(self.leaving), np.empty(0)
            self.leaving = 0 * self.leaving

    def changed(self) -> None:
        super().changed()
        own = self.coefficients
        self.mixing, self.slopes = own.mixing, own.slopes
        self.variances, self.cross = np.zeros((2, self.states.size, self.layers))
        self.variances[1:-1], self.cross[1:-1] = own.variance / 2, own.cross

    def advance(self, values: Array, start: float, end: float) -> None:
        if self.apart.size:
            if (key := round((end - start) * TICKS)) not in self._jumped:
                self._jumped[key] = exponentials((end - start) * self.apart[None])[0]
            values[:] = values @ (self._jumped[key] if self.forward else self._jumped[key].T)
        super().advance(values, start, end)

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        return states <= MAX_DENSE

    def _rates(self, time: float) -> tuple[Array, Array]:
        """The coefficient of u′ at each node and layer, and the rate of leaving each node."""
        rate, drift = self.carry(time)
        pull = (drift + self.offset) * self.active[:, None] - self.variances
        return pull, self.kills(rate, drift)[:-1] + self.leaving

    def _terms(self, start: float, end: float) -> list[tuple[Array, Array, Array]]:
        """Each is a coefficient, times a matrix along the nodes and one along the layers."""
        (pull, kills), basis = self._rates((start + end) / 2), self.basis
        nodes, layers = np.eye(basis.size), np.eye(self.layers)
        jumps = self.landing if self.landing.size else self.apart if self.apart.size else 0.0
        return [
            (self.variances, basis.second, layers),
            (pull, basis.first, layers),
            (self.cross, basis.first, self.slopes),
            (self.active[:, None], nodes, self.mixing),
            (np.ones(1), jumps - np.diag(kills), layers),
        ]

    def generator(self, start: float, end: float) -> Any:
        from scipy import sparse

        self.hold((start + end) / 2)
        shape = self.states.size, self.layers
        return sum(
            sparse.diags_array(np.broadcast_to(coefficient, shape).ravel())
            @ sparse.kron(sparse.csr_array(along), sparse.csr_array(across), "csr")
            for coefficient, along, across in self._terms(start, end)
        )

    def factorised(self, matrix: Any, step: float, gap: int | None = None) -> rational.Factors:
        """Without jumps it is a chain of elements, in which one idle node stands for any gap."""
        if self.landing.size or self.apart.size:
            return super().factorised(matrix, step)
        m, entries, stride = self.layers, matrix.tocoo(), self.degree * self.layers
        kept = np.arange(matrix.shape[0])
        kept += 0 if gap is None else m * (kept >= gap)
        rows, columns, count = kept[entries.row], kept[entries.col], kept.size // stride
        elements = np.minimum(np.minimum(rows, columns) // stride, count - 1)
        blocks, own = np.zeros((count, stride + m, stride + m)), np.arange(stride + m)
        blocks[elements, rows - elements * stride, columns - elements * stride] = (
            -step * entries.data
        )
        blocks[:, own[:-m], own[:-m]] += 1.0
        blocks[-1, own[-m:], own[-m:]] += 1.0
        system = Condensed(blocks, m)

        def solve(given: Array) -> Array:
            if gap is None:
                return system.solve(given.reshape(-1, m, given.shape[1])).reshape(given.shape)
            padded = np.concatenate([given[:gap], np.zeros((m, given.shape[1])), given[gap:]])
            solved = system.solve(padded.reshape(-1, m, given.shape[1])).reshape(padded.shape)
            return np.concatenate([solved[:gap], solved[gap + m :]])

        return solve, system.entries, system.setup // MATRIX_WORK, system.entries // COLUMN_WORK

    def times(self, start: float, end: float, columns: Array) -> Array:
        self.hold(start and (start + end) / 2)
        result = np.zeros(columns.shape)
        for coefficient, along, across in self._terms(start, end):
            if self.forward:
                result += across.T @ np.tensordot(along.T, coefficient[..., None] * columns, 1)
            else:
                result += coefficient[..., None] * (across @ np.tensordot(along, columns, 1))
        return result

    def resolvent(self, start: float, end: float, step: float) -> tuple[Solve, int]:
        (pull, kills), basis, m = self._rates((start + end) / 2), self.basis, self.layers
        nodes, own, layer = basis.members, np.arange(self.degree + 1), np.arange(m)
        first, second = (
            each[nodes[..., None], nodes[:, None]] for each in (basis.first, basis.second)
        )
        # By element, node, layer, the other node and the other layer.
        crossed = (-step * self.cross[nodes])[..., None] * self.slopes
        blocks = crossed[:, :, :, None] * first[:, :, None, :, None]
        along = self.variances[nodes, :, None] * second[:, :, None]
        along += pull[nodes, :, None] * first[:, :, None]
        np.einsum("eajbj->eajb", blocks)[:] -= step * along
        within = np.einsum("eajak->eajk", blocks)
        within -= step * self.active[nodes, None, None] * self.mixing
        within[:, :, layer, layer] += 1 + step * kills[nodes, None]
        within[1:, 0] /= 2  # Two elements hold each shared node's block.
        within[:-1, -1] /= 2
        way, kept = self.way, None if self.kept is None else self.kept[:: self.way]
        blocks = blocks[::way, ::way, :, ::way].reshape(len(nodes), own.size * m, -1)
        system = Condensed(blocks.swapaxes(1, 2) if self.forward else blocks, m)
        self.work += system.setup // MATRIX_WORK + blocks.size

        def direct(columns: Array) -> Array:
            return system.solve(columns[::way], kept)[::way]

        if not self.landing.size:
            return direct, system.entries
        landing = step * (self.landing.T if self.forward else self.landing)
        share = step * self.leaving.max()
        # Each pass leaves the share of paths that jump within the step, and each degree is a digit.
        passes = max(math.ceil((self.degree + 0.5) / math.log10(1 + 1 / (share + TINY))), 1)

        def solve(columns: Array) -> Array:
            result = columns
            for _ in range(passes):
                landed = landing @ result.reshape(len(result), -1)
                result = direct(columns + landed.reshape(columns.shape))
            return result

        return solve, passes * system.entries
