"""Exponentials of many small matrices, such as one for each frequency of a transform."""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._compile import helper, kernel
from sojourn.solvers._complex import inverse

_TAYLOR = np.reshape([1 / math.factorial(k) for k in range(16)], (4, 4))
_BATCH_ENTRIES = 100_000
_DEGREE = 9
_MAX_STEPS = 4096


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


def _pade_roots(degree: int, other: int) -> Any:
    terms = [math.comb(degree, k) / math.perm(degree + other, k) for k in range(degree + 1)]
    return np.roots(terms[::-1]).astype(complex)


# The L-stable Padé approximant of order 17, as a product of (1 − z/zero) / (1 − z/pole). These
# are the reciprocals, with zeros and poles in the same order of height.
_ZEROS = np.append(1 / np.array(sorted(_pade_roots(_DEGREE - 1, _DEGREE), key=np.imag)), 0.0)
_POLES = -1 / np.array(sorted(_pade_roots(_DEGREE, _DEGREE - 1), key=np.imag))


@helper
def _steps(bands: Any, steps: int, vector: Any, scratch: Any) -> None:
    """exp(M)·1 into `vector`."""
    n, solved = vector.size, scratch[3 * _DEGREE]
    for j in range(n):
        vector[j] = 1.0
    for k in range(_DEGREE):
        lower, pivots, upper = scratch[3 * k], scratch[3 * k + 1], scratch[3 * k + 2]
        pole, last = _POLES[k] / steps, 0j
        for j in range(n):
            pivots[j] = inverse(1.0 - pole * (bands[1, j] + bands[0, j] * last))
            lower[j], last = pole * bands[0, j] * pivots[j], pole * bands[2, j] * pivots[j]
            upper[j] = last
    for _ in range(steps):
        for k in range(_DEGREE):
            lower, pivots, upper = scratch[3 * k], scratch[3 * k + 1], scratch[3 * k + 2]
            kept, last = _ZEROS[k] / _POLES[k], 0j
            for j in range(n):
                last = solved[j] = vector[j] * pivots[j] + lower[j] * last
            last = 0j
            for j in range(n - 1, -1, -1):
                last = solved[j] + upper[j] * last
                vector[j] = last + kept * (vector[j] - last)


@kernel
def tridiagonal_row_sums(bands: Any, row: int) -> Any:
    """(exp(M)·1)[row] and (M·exp(M)·1)[row] for each complex M, given as three bands by row."""
    count, _, n = bands.shape
    result = np.empty((2, count), np.complex128)
    scratch = np.empty((3 * _DEGREE + 2, n), np.complex128)
    vector, steps = scratch[-1], 2
    for f in range(count):
        # Too few steps would damp an oscillation away, and agree with each other.
        turning = abs((bands[f, 0, row] + bands[f, 1, row] + bands[f, 2, row]).imag)
        steps, before = min(max(2, steps // 2, int(turning / 20)), _MAX_STEPS // 2), 9.0 + 0j
        while True:
            _steps(bands[f], steps, vector, scratch)
            if abs(vector[row] - before) < 1e-10 or steps >= _MAX_STEPS:
                break
            steps, before = 2 * steps, vector[row]
        steps //= 2
        result[0, f], result[1, f] = vector[row], 0.0
        for j in range(max(row - 1, 0), min(row + 2, n)):
            result[1, f] += bands[f, j - row + 1, row] * vector[j]
    return result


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
