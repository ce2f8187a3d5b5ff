"""Resolvents of a block tridiagonal generator, whose states are a position and a layer.

With the values at position i as a vector v[i] over the layers, the generator is

    (A·v)[i] = down[i]·v[i−1] + (stay[i] + active[i]·G)·v[i] + up[i]·v[i+1]
               + cross[i]·C·(v[i+1] − v[i−1])

where the rates multiply entry by entry and the matrices G and C act on the layers. Elimination
fills each block whatever G is, so a stencil of high order there costs nothing more. Vectors are
padded to whole SIMD values, and matrices are stored by columns.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._compile import helper, kernel
from sojourn.solvers._lanes import WIDTH, load, spread, store

DOWN, STAY, UP, CROSS = range(4)
#: C has no entries further than this from its diagonal.
BAND = 3
#: The pivots that an inversion takes together.
_PANEL = 8


def padded(layers: int) -> int:
    return -(-layers // WIDTH) * WIDTH


def by_columns(matrix: Array) -> Array:
    result = np.zeros((len(matrix), padded(len(matrix))))
    result[:, : len(matrix)] = matrix.T
    return result


class Blocks(NamedTuple):
    #: Of shape (positions, 4, padded layers).
    rates: Array
    active: Array
    #: G and C, from `by_columns`.
    mixing: Array
    slopes: Array

    def matrix(self) -> Any:
        """A as a sparse matrix, by position and then by layer."""
        from scipy import sparse

        layers, count = len(self.mixing), len(self.rates)
        rates = [sparse.diags_array(self.rates[:, k, :layers].ravel()) for k in range(4)]
        mixing, slopes = (
            sparse.csr_array(each[:, :layers].T) for each in (self.mixing, self.slopes)
        )
        below, above = (sparse.eye_array(count, k=k) for k in (-1, 1))
        same = sparse.eye_array(layers)
        total = rates[DOWN] @ sparse.kron(below, same) + rates[UP] @ sparse.kron(above, same)
        total += rates[STAY] + sparse.kron(sparse.diags_array(self.active), mixing)
        return total + rates[CROSS] @ sparse.kron(above - below, slopes)

    def times(self, values: Array) -> Array:
        """A·v for each v in `values`, of shape (vectors, positions, padded layers)."""
        rates, layers = self.rates, len(self.mixing)
        wrapped = np.concatenate([values[:, -1:], values, values[:, :1]], axis=1)
        below, above = wrapped[:, :-2], wrapped[:, 2:]
        result = rates[:, DOWN] * below + rates[:, STAY] * values + rates[:, UP] * above
        result += self.active[:, None] * (values[..., :layers] @ self.mixing)
        return result + rates[:, CROSS] * ((above - below)[..., :layers] @ self.slopes)


@helper
def _product(columns: Array, vector: Array, chunk: int, first: int, stop: int) -> Array:
    """One SIMD value of a matrix times `vector`, from its columns `first` up to `stop`."""
    chunks = columns.shape[1] // WIDTH
    even = odd = spread(0.0)
    for k in range(first, stop - 1, 2):
        even = even + load(columns, k * chunks + chunk) * vector[np.uint64(k)]
        odd = odd + load(columns, (k + 1) * chunks + chunk) * vector[np.uint64(k + 1)]
    if (stop - first) & 1:
        even = even + load(columns, (stop - 1) * chunks + chunk) * vector[np.uint64(stop - 1)]
    return even + odd


@helper
def _neighbour(
    rates: Array, side: int, slopes: Array, vector: Array, step: float, out: Array
) -> None:
    """`step` times what a position gains from the values at its neighbour on one side."""
    layers, chunks = slopes.shape[0], slopes.shape[1] // WIDTH
    for c in range(chunks):
        near = max(c * WIDTH - BAND, 0), min((c + 1) * WIDTH + BAND, layers)
        mixed = load(rates, CROSS * chunks + c) * _product(slopes, vector, c, near[0], near[1])
        plain = load(rates, side * chunks + c) * load(vector, c)
        store(out, c, (plain + mixed * float(side - STAY)) * step)


@helper
def _invert(matrix: Array, shares: Array) -> None:
    """Gauss-Jordan in place. The blocks of a resolvent are definite, so it needs no pivoting.

    The other rows are cleared of a panel of columns at once, which saves most of the stores.
    """
    layers, chunks = matrix.shape[0], matrix.shape[1] // WIDTH
    for first in range(0, layers, _PANEL):
        stop = min(first + _PANEL, layers)
        for k in range(first, stop):
            pivot, matrix[k, k] = 1.0 / matrix[k, k], 1.0
            for j in range(layers):
                if j != k:
                    shares[j, k - first], matrix[j, k] = matrix[j, k], 0.0
            for c in range(chunks):
                row = load(matrix, k * chunks + c) * pivot
                for j in range(first, stop):
                    at = j * chunks + c
                    store(matrix, at, load(matrix, at) - row * shares[j, k - first])
                store(matrix, k * chunks + c, row)
        for j in range(layers):
            if first <= j < stop:
                continue
            for c in range(chunks):
                row = load(matrix, j * chunks + c)
                for k in range(first, stop):
                    row = row - load(matrix, k * chunks + c) * shares[j, np.uint64(k - first)]
                store(matrix, j * chunks + c, row)


@kernel
def factor(rates: Array, active: Array, mixing: Array, slopes: Array, step: float) -> Array:
    """The inverses of the pivot blocks of 1 − step·A."""
    layers, width = mixing.shape
    chunks = width // WIDTH
    inverses = np.empty((active.size, layers, width))
    column, gain, shares = np.zeros(width), np.zeros(width), np.zeros((layers, _PANEL))
    for i in range(active.size):
        for k in range(layers):
            if i:
                first, stop = max(k - BAND, 0), min(k + BAND + 1, layers)
                for j in range(first, stop):
                    gain[j] = rates[i - 1, CROSS, j] * slopes[k, j]
                gain[k] += rates[i - 1, UP, k]
                for c in range(chunks):
                    store(column, c, _product(inverses[i - 1], gain, c, first, stop))
                _neighbour(rates[i], DOWN, slopes, column, step, gain)
            for c in range(chunks):
                total = load(mixing, k * chunks + c) * active[i] + load(gain, c)
                store(inverses[i, k], c, total * -step)
            inverses[i, k, k] += 1.0 - step * rates[i, STAY, k]
        _invert(inverses[i], shares)
    return inverses


@kernel
def solve(
    rates: Array, slopes: Array, step: float, inverses: Array, values: Array, weights: Array
) -> Array:
    """Σ weights[j]·(1 − step·A)^(−1−j)·v for each v in `values`, given the result of `factor`."""
    positions, layers, width = inverses.shape
    chunks = width // WIDTH
    result, gain = np.zeros(values.shape), np.empty(width)
    for row in range(values.shape[0]):
        given, solved = values[row], result[row]
        for weight in weights[::-1]:
            for c in range(chunks):
                store(gain, c, spread(0.0))
            for i in range(positions):
                if i:
                    _neighbour(rates[i], DOWN, slopes, solved[i - 1], step, gain)
                for c in range(chunks):
                    at = i * chunks + c
                    store(gain, c, load(gain, c) + (load(solved, at) + load(given, at) * weight))
                for c in range(chunks):
                    store(solved, i * chunks + c, _product(inverses[i], gain, c, 0, layers))
            for i in range(positions - 2, -1, -1):
                _neighbour(rates[i], UP, slopes, solved[i + 1], step, gain)
                for c in range(chunks):
                    at = i * chunks + c
                    store(solved, at, load(solved, at) + _product(inverses[i], gain, c, 0, layers))
    return result
