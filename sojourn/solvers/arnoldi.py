"""The exponential by shift-and-invert Arnoldi, which needs one real linear system.

The Krylov space is that of (1 − γ·step·A)⁻¹, so its size does not grow with stiffness (van den
Eshof and Hochbruck). The resolvent cannot tell a fast oscillation from a fast decay, so a chain
that may oscillate starts with steps short enough to see any, and lengthens them once none is left.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.errors import UnsupportedError
from sojourn.solvers.backends import Solve
from sojourn.solvers.matrices import exponentials
from sojourn.solvers.structure import Structure

_GAMMA = 0.08
_MAX_BASIS, _MAX_BASIS_BYTES = 60, 1.5e9
# In one step: the Péclet number at first, the radians of any oscillation, the growth's exponent.
_PECLET, _TURN, _GROWTH = 40.0, 45.0, 3.0
_LONGER = 8
_ROUNDING = 1e-14
# Eigenvalues of step·A, off the real line so that none meets a Ritz value.
_PROBES = (np.array([0.0, -1.5, -4.0, -9.0, -20.0]) + 0.3j)[:, None, None]
# Solves × (matrix entries + the overhead of one).
_MAX_WORK = 3e9


class _Step(NamedTuple):
    values: Array
    error: float
    converged: bool
    #: The step times the matrix, in the Krylov basis.
    reduced: Array


def _unseen(relation: Array, weights: Array) -> float:
    """The largest error on a mode of the next basis vector, at any rate of decay that matters.

    Iterates can agree while a slow mode is still too faint to be in the basis. This sees it.
    """
    first = np.eye(weights.size, 1)
    targets = weights[:, None] - np.exp(_PROBES) * first
    shifted = relation - np.eye(weights.size) / (1 - _GAMMA * _PROBES)
    return float(np.abs(np.linalg.solve(shifted, targets)[:, -1]).max())


def _step(solve: Solve, vector: Array, tol: float) -> _Step:
    """One step from a vector whose largest entry is 1, to `tol` in every entry."""
    size, n = float(np.linalg.norm(vector)), vector.size
    most = int(min(_MAX_BASIS, n, max(20, _MAX_BASIS_BYTES / vector.nbytes)))
    basis, relation = np.empty((most + 1, n)), np.zeros((most + 1, most))
    basis[0], result, reduced = vector / size, np.zeros(n), np.zeros((1, 1))
    errors = [math.inf] * 3
    for m in range(1, most + 1):
        # Later vectors have smaller weights, so they may be found less exactly.
        allowed = min(2e-3 * tol / min(errors[-1], 1.0), 1e-3)
        image, known = solve(basis[m - 1], allowed), basis[:m]
        for _ in range(2):
            parts = known @ image
            image = image - parts @ known
            relation[:m, m - 1] += parts
        rest = relation[m, m - 1] = float(np.linalg.norm(image))
        try:
            reduced = (np.eye(m) - np.linalg.inv(relation[:m, :m])) / _GAMMA
            weights = exponentials(reduced[None])[0, :, 0]
            unseen = 3 * size * np.abs(image).max() * _unseen(relation[:m, :m], weights)
        except (np.linalg.LinAlgError, ValueError, OverflowError):
            unseen = math.inf
        # A Ritz value far to the right spoils one iterate, and not those after it.
        error = float(unseen) if math.isfinite(unseen) else math.inf
        if error < max(1e4 * tol, 1e-10) or m == n:
            result, before = (size * weights) @ known, result
            if error < math.inf and (m == n or rest <= 1e-15):
                return _Step(result, 0.0, True, reduced)
            error = max(error, 2 * float(np.abs(result - before).max()), 1e-300)
            # If the errors shrink slowly, many more like the last are still to come.
            slow = 5.0 if unseen + errors[-1] > 0.5 * (errors[-2] + errors[-3]) else 1.0
            if slow * error <= tol or (error <= 1e-11 and unseen < 1e-3 * error):
                return _Step(result, error, True, reduced)
        if not rest > 1e-15:
            break
        errors.append(max(float(unseen), 1e-300) if error < math.inf else error)
        basis[m] = image / rest
    return _Step(result, math.inf, False, reduced)


def _fastest_turn(reduced: Array) -> float:
    """The most radians in a step, of the modes that outlast it."""
    modes = np.linalg.eigvals(reduced)
    return float(np.abs(modes.imag[modes.real > -25]).max(initial=0.0))


class Arnoldi:
    def __init__(
        self, backend: Callable[[Structure, float], Solve], form: Structure, time: float, tol: float
    ) -> None:
        self.backend, self.form, self.time, self.tol = backend, form, time, tol
        #: The fewest steps that the time is cut into, and the number at first.
        self.fewest = self.first = self._pieces(form.growth * time / _GROWTH)
        if time * form.speed > _PECLET and form.balance is None:
            self.first = max(self.fewest, self._pieces(time * form.peclet / _PECLET))
        self.solvers: dict[int, Solve] = {}
        self._solver(self.first)

    @staticmethod
    def _pieces(count: float) -> int:
        return 1 << math.ceil(math.log2(min(max(count, 1.0), 1e18)))

    def _solver(self, pieces: int) -> Solve:
        solve = self.solvers.get(pieces)
        if solve is None:
            if self.form.matrix.nnz > 100_000:  # One large factorisation in memory at a time.
                self.solvers = {}
            solve = self.solvers[pieces] = self.backend(self.form, _GAMMA * self.time / pieces)
        return solve

    def __call__(self, columns: Array) -> tuple[Array, float]:
        actions = [self._column(column) for column in columns.T]
        return np.column_stack([values for values, _ in actions]), max(
            error for _, error in actions
        )

    def _column(self, values: Array) -> tuple[Array, float]:
        """The time is cut into a power of two of `pieces`, of which `left` are still to go."""
        pieces = left = self.first
        fewest, error, budget = self.fewest, 0.0, _MAX_WORK / (self.form.matrix.nnz + 20_000)
        stages = 1 + fewest + _LONGER * math.log(pieces / fewest, _LONGER)
        while left and 1e-150 < (scale := float(np.abs(values).max())) < math.inf:
            # Short steps are usually few, so they share a reserve besides their part of the time.
            tol = max(scale, 1.0) * (self.tol / pieces + max(self.tol - 4 * error, 0) / stages) / 6
            step = _step(self._solver(pieces), values / scale, max(tol / scale, _ROUNDING))
            budget -= len(step.reduced)
            if budget < -10 * _MAX_BASIS or pieces > 1e18:
                raise UnsupportedError(
                    "this matrix needs too many steps over this time; use a shorter one, or "
                    "solver='uniformisation'"
                )
            if not step.converged:
                pieces, left, fewest = 2 * pieces, 2 * left, 2 * pieces
                continue
            values, left = scale * step.values, left - 1
            error += (step.error + _ROUNDING) * min(scale, 1.0)
            longer = min(_LONGER, pieces // fewest)
            if longer > 1 and left % longer == 0 and _fastest_turn(step.reduced) * longer < _TURN:
                pieces, left = pieces // longer, left // longer
        # The diagonal's rounding acts as a rate of killing.
        return values, error + 3e-17 * self.time * self.form.speed
