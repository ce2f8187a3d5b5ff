"""The exponential of a dense generator from one real inverse.

A step is exp(z) ≈ Σ c_j·(1 − γz)^(−j) for j = 1…5. With Hairer and Wanner's γ that is of fifth
order and L-stable, so neither stiffness nor a dominant drift can make it fail silently.
"""

import math

import numpy as np

from sojourn._checks import Array

_GAMMA = 0.27805384113645
_POWERS = range(1, 6)
_COEFFICIENTS = np.linalg.solve(
    [[math.comb(j + k - 1, k) * _GAMMA**k for j in _POWERS] for k in range(5)],
    [1 / math.factorial(k) for k in range(5)],
)


def resolvent(matrix: Array, step: float) -> Array:
    """(1 − step·matrix)⁻¹. Rows are scaled first, since a graded grid's differ by many orders."""
    system = -step * matrix
    system.flat[:: len(matrix) + 1] += 1.0
    scale = 1 / np.abs(system.diagonal())
    system *= scale[:, None]
    inverse = np.linalg.inv(system)
    inverse *= scale
    # Subnormal numbers would slow every later product.
    inverse[np.abs(inverse) < 1e-150] = 0.0
    return inverse


class Propagator:
    """exp(time·matrix) in `steps` steps, which becomes one matrix once that has paid off."""

    def __init__(self, matrix: Array, time: float, steps: int) -> None:
        self.operator, self.steps = resolvent(matrix, _GAMMA * time / steps), steps
        self.formed, self.products = False, 0

    def _step(self, columns: Array) -> Array:
        result = _COEFFICIENTS[-1] * columns
        for coefficient in _COEFFICIENTS[-2::-1]:
            result = self.operator @ result + coefficient * columns
        return self.operator @ result

    def apply(self, columns: Array) -> Array:
        self.products += 5 * self.steps * (4 + columns.shape[1])
        if not self.formed and self.products > 10 * len(columns):
            self.operator = np.linalg.matrix_power(self._step(np.eye(len(columns))), self.steps)
            self.formed = True
        if self.formed:
            return self.operator @ columns
        for _ in range(self.steps):
            columns = self._step(columns)
        return columns
