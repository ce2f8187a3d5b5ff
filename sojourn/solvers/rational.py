"""The exponential of a dense generator from one real inverse.

A step is exp(z) ≈ Σ c_j·(1 − γz)^(−j) for j = 1…5. With Hairer and Wanner's γ that is of fifth
order and L-stable, so neither stiffness nor a dominant drift can make it fail silently.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array

GAMMA = 0.27805384113645
_POWERS = range(1, 6)
COEFFICIENTS = np.linalg.solve(
    [[math.comb(j + k - 1, k) * GAMMA**k for j in _POWERS] for k in range(5)],
    [1 / math.factorial(k) for k in range(5)],
).astype(np.float64)
#: A function that solves for columns, and the entries that it holds. Then the work of making it and
#: of using it on one column, in tridiagonal states solved.
Factors = tuple[Callable[[Array], Array], int, int, int]


def resolvent(matrix: Array, step: float) -> Array:
    """(1 − step·matrix)⁻¹. Rows are scaled first, since a graded grid's differ by many orders."""
    system = -step * matrix
    system.flat[:: len(matrix) + 1] += 1.0
    scale = 1 / np.abs(system.diagonal())
    system *= scale[:, None]
    inverse: Array = np.asarray(np.linalg.inv(system), float)
    inverse *= scale
    # Subnormal numbers would slow every later product.
    inverse[np.abs(inverse) < 1e-150] = 0.0
    return inverse


def step(resolve: Callable[[Array], Array], columns: Array) -> Array:
    """One step, given the means to apply (1 − GAMMA·step·matrix)⁻¹."""
    result = COEFFICIENTS[-1] * columns
    for coefficient in COEFFICIENTS[-2::-1]:
        result = resolve(result) + coefficient * columns
    return resolve(result)


class Propagator:
    """exp(time·matrix) in `steps` steps, which becomes one matrix once that has paid off."""

    def __init__(self, matrix: Array, time: float, steps: int) -> None:
        self.operator, self.steps = resolvent(matrix, GAMMA * time / steps), steps
        self.formed = False
        #: The work so far, in products of the matrix with a vector.
        self.products = len(matrix) / 6

    def apply(self, columns: Array) -> Array:
        n, product = len(columns), 1 + columns.shape[1] / 10
        # A product of two matrices runs some ten times faster for each entry.
        forming = (5 + 1.5 * math.log2(self.steps)) * n / 10
        if not self.formed and self.products + 5 * self.steps * product > n / 6 + forming:
            self.operator = np.linalg.matrix_power(step(self.operator.dot, np.eye(n)), self.steps)
            self.formed, self.products = True, self.products + forming
        self.products += product * (1 if self.formed else 5 * self.steps)
        if self.formed:
            return self.operator @ columns
        for _ in range(self.steps):
            columns = step(self.operator.dot, columns)
        return columns


def sparse_resolvent(matrix: Any, step: float) -> Factors:
    """(1 − step·matrix)⁻¹."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    size = matrix.shape[0]
    rows, columns = matrix.nonzero()
    banded = 16 * np.abs(rows - columns).sum() < size * rows.size  # Its factors then stay sparse.
    if size < 200 or (20 * matrix.nnz > size**2 and not banded):
        return resolvent(matrix.toarray(), step).dot, size**2, size**3 // 200, size**2 // 30
    system = sparse.eye_array(size) - step * matrix
    scale = 1 / np.abs(system.diagonal())[:, None]
    factors = splu((sparse.diags_array(scale[:, 0]) @ system).tocsc(), "MMD_AT_PLUS_A", 0.01)
    cost = factors.nnz // 8
    return lambda columns: factors.solve(scale * columns), factors.nnz, 30 * cost, cost
