"""Generators on a product of axes, and their exponentials, with no matrix of the whole size.

    A = Σᵢ Aᵢ + Σᵢ<ⱼ cᵢⱼ·Gᵢ·Gⱼ,   where each small matrix acts along its own axis.

With no cross terms the exponential is that of each axis in turn. Otherwise it is a Chebyshev series
in A, whose length grows only like the root of the stiffness.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sojourn._budget import check
from sojourn._checks import Array
from sojourn.solvers.limits import TooLargeError

#: Drift puts eigenvalues off the real line, where the terms grow before they fall. A step is halved
#: if one is this many times the largest value, since their sum would lose too many digits.
_MAX_TERM, _MAX_PARTS = 1e3, 4096
#: The interval of the series is this much longer than the spectrum's bound.
_MARGIN = 1.05
#: A term's size is looked at this often.
_GLANCE = 6


def along(matrix: Array, values: Array, axis: int) -> Array:
    """`matrix` times the values along one axis, which is counted from the end."""
    shape = list(values.shape)
    size, shape[axis] = shape[axis], len(matrix)
    if axis == -1:
        return (values.reshape(-1, size) @ matrix.T).reshape(shape)
    return (matrix @ values.reshape(-1, size, math.prod(shape[axis + 1 :]))).reshape(shape)


def along_each(matrices: Sequence[Array], values: Array) -> Array:
    """One matrix for each of the last axes."""
    for axis, matrix in enumerate(matrices, -len(matrices)):
        values = along(matrix, values, axis)
    return values


class Kronecker:
    """Values have any rows first, and then an axis for each of the `own` matrices."""

    def __init__(
        self, own: Sequence[Array], slopes: Sequence[Array], coupling: Array, tol: float
    ) -> None:
        """A series ends when a term is the share `tol` of the largest value."""
        self.tol = tol
        self.own, self.slopes, self.coupling = own, slopes, np.triu(coupling, 1)
        self._exponentials: dict[float, list[Array]] = {}
        #: The multiplications so far.
        self.work = 0.0

    def __call__(self, values: Array) -> Array:
        count = len(self.own)
        total = along(self.own[-1], values, -1)
        slopes: dict[int, Array] = {}
        for i in reversed(range(count - 1)):
            total += along(self.own[i], values, i - count)
            later = np.flatnonzero(self.coupling[i]).tolist()
            for j in set(later) - set(slopes):
                slopes[j] = along(self.slopes[j], values, j - count)
            if later:
                mixed = functools.reduce(np.add, (self.coupling[i, j] * slopes[j] for j in later))
                total += along(self.slopes[i], mixed, i - count)
        self.work += values.size * sum(map(len, self.own)) * (1 + bool(slopes))
        return total

    @functools.cached_property
    def _radius(self) -> float:
        roots = np.sqrt([np.abs(np.linalg.eigvals(matrix)).max() for matrix in self.own])
        return _MARGIN * float(roots @ roots + 2 * roots @ np.abs(self.coupling) @ roots)

    def exponential(self, values: Array, time: float) -> Array:
        """exp(time·A) on the values."""
        if self.coupling.any():
            return _in_parts(self, self._radius, values, time, self.tol)
        if (key := round(time, 13)) not in self._exponentials:
            self._exponentials[key] = [_exponential(time * matrix) for matrix in self.own]
        self.work += values.size * sum(map(len, self.own))
        return along_each(self._exponentials[key], values)

    def integral(self, values: Array, time: float, rate: float) -> Array:
        """The integral of exp(s·(A − rate)) on the values, for s up to `time`."""

        def enlarged(state: Array) -> Array:
            inner = state[:-1].reshape(values.shape)
            return np.append(self(inner) - rate * inner + state[-1] * values, 0.0)

        start = np.append(np.zeros(values.size), 1.0)
        return _in_parts(enlarged, self._radius + abs(rate), start, time, self.tol)[:-1].reshape(
            values.shape
        )

    def entries(self) -> int:
        """About as many as its `matrix` has."""
        sizes = np.array([len(matrix) for matrix in self.own])
        return int(sizes.prod() * (sizes.sum() + sizes @ (self.coupling != 0) @ sizes))

    def matrix(self) -> Any:
        """As one sparse matrix, in which the last axis changes fastest."""
        from scipy import sparse

        def product(factors: dict[int, Array]) -> Any:
            each = (factors.get(k, sparse.eye_array(len(own))) for k, own in enumerate(self.own))
            return functools.reduce(functools.partial(sparse.kron, format="csr"), each)

        total = sum(product({k: own}) for k, own in enumerate(self.own))
        for i, j in np.argwhere(self.coupling).tolist():
            total = total + self.coupling[i, j] * product({i: self.slopes[i], j: self.slopes[j]})
        return sparse.csr_array(total)


def _exponential(matrix: Array) -> Array:
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return np.diag(np.exp(matrix.diagonal()))
    from scipy.linalg import expm

    return expm(matrix)


def _in_parts(
    apply: Callable[[Array], Array], radius: float, values: Array, time: float, tol: float
) -> Array:
    parts, done = 1, 0
    while done < parts:
        if (later := _series(apply, radius, values, time / parts, tol)) is not None:
            values, done = later, done + 1
        elif parts < _MAX_PARTS:
            parts, done = 2 * parts, 2 * done
        else:
            raise TooLargeError("the drift is too strong beside the volatility; use monte_carlo")
    return values


def _series(
    apply: Callable[[Array], Array], radius: float, values: Array, time: float, tol: float
) -> Array | None:
    """exp(time·A) = Σ cₖ·Tₖ(1 + 2A/radius), with Bessel's functions for cₖ. None if it grows."""
    from scipy.special import ive

    count = round(2 * math.sqrt(-time * radius * math.log(tol))) + 5 * _GLANCE
    weights, size = 2 * ive(np.arange(count), time * radius / 2), np.abs(values).max()
    earlier, latest = values, values + 2 / radius * apply(values)
    total = weights[0] / 2 * earlier + weights[1] * latest
    for k, weight in enumerate(weights[2:].tolist(), 2):
        following = apply(latest)
        following *= 2 / radius
        following += latest
        following *= 2
        following -= earlier
        earlier, latest = latest, following
        total += weight * latest
        if k % _GLANCE == 0:
            check()
            size = size or np.abs(total).max()
            term = weight * max(latest.max(), -latest.min())
            if not term <= _MAX_TERM * size:
                return None
            if term <= tol * size and weight < math.sqrt(tol):
                return total
    return None
