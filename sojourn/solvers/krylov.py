"""Powers and fixed points of a linear map, from few applications of it."""

from collections.abc import Callable

import numpy as np

from sojourn._budget import check
from sojourn._checks import Array

_CHECK_EVERY = 3
_MAX_BASIS_BYTES = 100e6


def power(apply: Callable[[Array], Array], vector: Array, count: int, tol: float) -> Array | None:
    """`apply` repeated `count` times, by Arnoldi's method; None if that would not pay.

    A smoothing map needs a multiple of √count applications. `tol` bounds each entry's error.
    """
    most = int(min(0.8 * count, 8 * count**0.5, 300, _MAX_BASIS_BYTES / vector.nbytes))
    size = float(np.linalg.norm(vector))
    if size == 0 or most < 4 * _CHECK_EVERY:
        return None
    basis, reduced = np.empty((most + 1, vector.size)), np.zeros((most + 1, most))
    basis[0], previous = vector / size, np.zeros(most)
    for m in range(1, most + 1):
        check()
        image, known = apply(basis[m - 1]), basis[:m]
        # The relation between basis and reduced matrix holds even if orthogonality slips.
        parts = reduced[:m, m - 1] = known @ image
        image -= parts @ known
        rest = reduced[m, m - 1] = float(image @ image) ** 0.5
        if rest < 1e-14 or (m % _CHECK_EVERY == 0 and m * m > 2 * count):
            with np.errstate(all="ignore"):
                weights = size * np.linalg.matrix_power(reduced[:m, :m], count)[:, 0]
                change = np.abs((weights - previous[:m]) @ known).max()
            if rest < 1e-14 or change < tol:
                return weights @ known
            previous[:m] = weights
        basis[m] = image / rest
    return None


def fixed_point(apply: Callable[[Array], Array], vector: Array, tol: float) -> tuple[Array, float]:
    """The x with x = vector + apply(x), by GMRES, and the 2-norm of what it leaves unsolved."""
    size = float(np.linalg.norm(vector))
    if size <= tol:
        return vector, size
    most = int(min(150, max(20, _MAX_BASIS_BYTES / vector.nbytes)))
    basis, reduced = np.empty((most + 1, vector.size)), np.zeros((most + 1, most))
    # The residual's norm is `size` over that of this left null vector of the reduced matrix.
    basis[0], null = vector / size, np.ones(most + 1)
    for m in range(1, most + 1):
        image, known = -apply(basis[m - 1]), basis[:m]
        parts = reduced[:m, m - 1] = known @ image
        image -= parts @ known
        reduced[m - 1, m - 1] += 1.0
        rest = reduced[m, m - 1] = max(float(image @ image) ** 0.5, 1e-100)
        null[m] = -(null[:m] @ reduced[:m, m - 1]) / rest
        if not (left := size / float(null[: m + 1] @ null[: m + 1]) ** 0.5) > tol:
            break
        basis[m] = image / rest
    target = -null[:m] * left**2 / size
    target[0] += size
    return np.linalg.solve(reduced[:m, :m], target) @ basis[:m], left
