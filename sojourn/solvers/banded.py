"""(exp(M)·1)[row] for many complex tridiagonal M, and its derivative by every entry of M.

A step is the L-stable Padé approximant of order 17, as a product of nine stages. Each is one solve:
v ← kept·v + gain·x, where (z − M)·x = v. Sixteen matrices at a time are the lanes of a SIMD value.
The derivative is the adjoint of those stages, which solves with the transposes on the same pivots.

Matrices are given as three bands by row. Inside, a table has a row of real parts and then one of
imaginary parts for each entry.
"""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._compile import builder, helper, kernel
from sojourn.solvers._lanes import WIDTH, load, spread, store

_DEGREE = 9
#: Steps are doubled up to this many, which bounds the time that one matrix takes.
_MAX_STEPS = 4096
#: A step follows an oscillation through this many radians. Too few steps would damp it away, and
#: agree with each other.
_RADIANS = 20.0
#: The adjoint keeps every stage's solution, in at most this many floats, or else for four steps.
_MAX_RECORD = 8_000_000


def _pade_roots(degree: int, other: int) -> Any:
    """In order of height."""
    terms = [math.comb(degree, k) / math.perm(degree + other, k) for k in range(degree + 1)]
    return np.array(sorted(np.roots(terms[::-1]).astype(complex), key=np.imag))


# A stage is (1 − z/zero) / (1 − z/pole), and the last has no zero.
_POLES = -_pade_roots(_DEGREE, _DEGREE - 1)
_KEPT = np.append(1 / _pade_roots(_DEGREE - 1, _DEGREE), 0.0) * _POLES


@helper
def _get(table: Array, entry: int) -> Any:
    return load(table, 2 * entry), load(table, 2 * entry + 1)


@helper
def _put(table: Array, entry: int, value: Any) -> None:
    store(table, 2 * entry, value[0])
    store(table, 2 * entry + 1, value[1])


@helper
def _times(a: Any, b: Any) -> Any:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@helper
def _plus(c: Any, a: Any, b: Any) -> Any:
    """c + a·b."""
    return c[0] + a[0] * b[0] - a[1] * b[1], c[1] + a[0] * b[1] + a[1] * b[0]


@helper
def _lane(table: Array, entry: int, lane: int) -> complex:
    return complex(table[2 * entry * WIDTH + lane], table[(2 * entry + 1) * WIDTH + lane])


@helper
def _gather(bands: Any, first: int, row: int, matrix: Array) -> int:
    """Fill the lanes from matrix `first` on. Returns the steps that their oscillation needs."""
    count, _, n = bands.shape
    turning = 0.0
    for lane in range(WIDTH):
        f = min(first + lane, count - 1)
        turning = max(turning, abs((bands[f, 0, row] + bands[f, 1, row] + bands[f, 2, row]).imag))
        for band in range(3):
            for j in range(n):
                matrix[band, 2 * j * WIDTH + lane] = bands[f, band, j].real
                matrix[band, (2 * j + 1) * WIDTH + lane] = bands[f, band, j].imag
    return int(min(turning / _RADIANS, _MAX_STEPS))


@helper
def _factor(matrix: Array, n: int, steps: int, pivots: Array) -> None:
    """The reciprocal pivots of z − M, for each stage's z."""
    for k in range(_DEGREE):
        z, ratio = _POLES[k] * steps, (spread(0.0), spread(0.0))
        for j in range(n):
            rest = _plus(_get(matrix[1], j), _get(matrix[0], j), ratio)
            real, imaginary = z.real - rest[0], rest[1] - z.imag
            scale = 1.0 / (real * real + imaginary * imaginary)
            _put(pivots[k], j, (real * scale, imaginary * scale))
            ratio = _times(_get(matrix[2], j), (real * scale, imaginary * scale))


@builder
def _stage(
    matrix: Array, pivots: Array, n: int, k: int, steps: int, vector: Array, solved: Array
) -> None:
    """Apply stage k to `vector`, and leave gain·x in `solved`."""
    own, lower, upper, factor = pivots[k], matrix[0], matrix[2], (1 - _KEPT[k]) * _POLES[k] * steps
    kept, gain = (_KEPT[k].real, _KEPT[k].imag), (factor.real, factor.imag)
    last = spread(0.0), spread(0.0)
    for j in range(n):
        last = _times(_plus(_times(_get(vector, j), gain), _get(lower, j), last), _get(own, j))
        _put(solved, j, last)
    last = spread(0.0), spread(0.0)
    for j in range(n - 1, -1, -1):
        last = _plus(_get(solved, j), _times(_get(upper, j), _get(own, j)), last)
        _put(solved, j, last)
        _put(vector, j, _plus(last, _get(vector, j), kept))


@builder
def _settle(
    matrix: Array, pivots: Array, row: int, steps: int, tols: Array, vector: Array, keep: Any
) -> tuple[int, Array]:
    """exp(M)·1 into `vector`, doubling the `steps` until each lane moves by less than its `tols`.

    Returns the steps, and the stages' solutions if it is to `keep` them.
    """
    n, before = vector.size // (2 * WIDTH), np.full(WIDTH, np.inf + 0j)
    most = min(max(_MAX_RECORD // (_DEGREE * vector.size), 4), _MAX_STEPS) if keep else _MAX_STEPS
    steps = min(max(steps, 2), most // 2)
    while True:
        record = np.empty((steps * _DEGREE if keep else 1, vector.size))
        _factor(matrix, n, steps, pivots)
        for j in range(n):
            _put(vector, j, (spread(1.0), spread(0.0)))
        for stage in range(steps * _DEGREE):
            _stage(matrix, pivots, n, stage % _DEGREE, steps, vector, record[stage * keep])
        settled = True
        for lane in range(min(WIDTH, tols.size)):
            settled &= abs(_lane(vector, row, lane) - before[lane]) < tols[lane]
            before[lane] = _lane(vector, row, lane)
        if settled or steps >= most:
            return steps, record
        steps = min(2 * steps, most)


@kernel
def row_sums(bands: Any, row: int, tols: Array) -> Any:
    """(exp(M)·1)[row] and (M·exp(M)·1)[row] for each M. Neighbours should be alike.

    Half as many steps give the first within `tols`, and have at least a thousand times its error.
    """
    count, _, n = bands.shape
    result, size = np.zeros((2, count), np.complex128), 2 * n * WIDTH
    matrix, pivots, vector, steps = (
        np.empty((3, size)),
        np.empty((_DEGREE, size)),
        np.empty(size),
        0,
    )
    for first in range(0, count, WIDTH):
        steps = max(_gather(bands, first, row, matrix), steps // 4)
        steps, _ = _settle(matrix, pivots, row, steps, tols[first:], vector, np.bool_(False))
        for f in range(first, min(first + WIDTH, count)):
            result[0, f] = _lane(vector, row, f - first)
            for j in range(max(row - 1, 0), min(row + 2, n)):
                result[1, f] += bands[f, j - row + 1, row] * _lane(vector, j, f - first)
    return result


@helper
def _transpose(matrix: Array, n: int) -> None:
    for j in range(1, n):
        below, above = _get(matrix[0], j), _get(matrix[2], j - 1)
        _put(matrix[0], j, above)
        _put(matrix[2], j - 1, below)


@helper
def _accumulate(total: Array, n: int, scale: complex, left: Array, right: Array) -> None:
    """Add the three bands of scale·left·rightᵀ."""
    for j in range(n):
        scaled = _times(_get(left, j), (scale.real, scale.imag))
        for k in range(max(j - 1, 0), min(j + 2, n)):
            band = total[k - j + 1]
            _put(band, j, _plus(_get(band, j), scaled, _get(right, k)))


@kernel
def row_sum_gradients(bands: Any, row: int, tols: Array) -> Any:
    """The derivative of (exp(M)·1)[row] by each entry of `bands`."""
    count, _, n = bands.shape
    result, size = np.empty(bands.shape, np.complex128), 2 * n * WIDTH
    matrix, pivots, vector, steps = (
        np.empty((3, size)),
        np.empty((_DEGREE, size)),
        np.empty(size),
        0,
    )
    solved = np.empty(size)
    for first in range(0, count, WIDTH):
        steps = max(_gather(bands, first, row, matrix), steps // 4)
        steps, record = _settle(matrix, pivots, row, steps, tols[first:], vector, np.bool_(True))
        total = np.zeros((3, size))
        _transpose(matrix, n)
        for j in range(n):
            _put(vector, j, (spread(1.0 if j == row else 0.0), spread(0.0)))
        for stage in range(len(record) - 1, -1, -1):
            k = stage % _DEGREE
            _stage(matrix, pivots, n, k, steps, vector, solved)
            _accumulate(total, n, 1 / ((1 - _KEPT[k]) * _POLES[k] * steps), solved, record[stage])
        for f in range(first, min(first + WIDTH, count)):
            for band in range(3):
                for j in range(n):
                    result[f, band, j] = _lane(total[band], j, f - first)
    return result
