"""Exponentials of many small matrices, such as one for each frequency of a transform."""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel

_TAYLOR = np.reshape([1 / math.factorial(k) for k in range(16)], (4, 4))
_BATCH_ENTRIES = 100_000


def _scaled(matrices: Any) -> tuple[Any, int]:
    """exp(matrices / 2ᵏ) by a Taylor polynomial, and k."""
    norm = float(np.abs(matrices).sum(axis=-1).max(initial=0.0))
    squarings = max(0, math.ceil(math.log2(norm / 0.7))) if norm else 0
    first, second, third = powers = np.empty((3, *matrices.shape), matrices.dtype)
    np.multiply(matrices, 0.5**squarings, out=first)
    np.matmul(first, first, out=second)
    np.matmul(second, first, out=third)
    # Paterson and Stockmeyer's scheme: four cubics, as the coefficients of a cubic in the fourth.
    cubics = _TAYLOR[:, 1:] @ powers.reshape(3, -1).view(float)
    cubics = cubics.view(matrices.dtype).reshape(4, *matrices.shape)
    np.einsum("kmjj->kmj", cubics)[:] += _TAYLOR[:, :1, None]
    result, fourth = cubics[3], second @ second
    for cubic in cubics[2::-1]:
        result = result @ fourth
        result += cubic
    return result, squarings


def exponentials(matrices: Any) -> Any:
    """The exponential of each matrix in a stack. Neighbours should be of like size."""
    result, batch = np.empty_like(matrices), min(1 + _BATCH_ENTRIES // matrices.shape[-1] ** 2, 256)
    for first in range(0, len(matrices), batch):
        power, squarings = _scaled(matrices[first : first + batch])
        for _ in range(squarings):
            power = power @ power
        result[first : first + batch] = power
    return result


def log_row_sums(matrices: Array, row: int) -> Array:
    """log(exp(M)·1)[row] for each M with no negative entry off its diagonal, without overflow."""
    power, squarings = _scaled(matrices)
    logs = np.zeros(len(power))
    for _ in range(squarings):
        size = power.max(axis=(1, 2))
        # The floor keeps the result an upper bound when the row is too small to represent.
        power = np.maximum(power / size[:, None, None], 1e-140)
        power, logs = power @ power, 2 * (logs + np.log(size))
    return logs + np.log(power[:, row].sum(axis=1))


@kernel
def log_growth(bands: Array, row: int) -> Array:
    """`log_row_sums` for tridiagonal matrices, a little too high; inf where it is far too high.

    Implicit Euler steps keep every entry positive, however much the entries differ in size.
    """
    count, _, n = bands.shape
    result, scratch = np.full(count, np.inf), np.empty((4, n))
    vector, lower, pivots, upper = scratch[0], scratch[1], scratch[2], scratch[3]
    for f in range(count):
        fastest = 0.0
        for j in range(n):
            fastest = max(fastest, bands[f, 0, j] + bands[f, 1, j] + bands[f, 2, j])
        if fastest > 300.0:
            continue
        steps, last = 12 + int(2 * fastest), 0.0
        for j in range(n):
            pivots[j] = steps / (steps - bands[f, 1, j] - bands[f, 0, j] * last)
            lower[j], last = bands[f, 0, j] * pivots[j] / steps, bands[f, 2, j] * pivots[j] / steps
            upper[j], vector[j] = last, 1.0
        for _ in range(steps):
            for j in range(n):
                last = vector[j] = vector[j] * pivots[j] + lower[j] * last
            for j in range(n - 1, -1, -1):
                last = vector[j] = vector[j] + upper[j] * last
        result[f] = math.log(vector[row])
    return result
