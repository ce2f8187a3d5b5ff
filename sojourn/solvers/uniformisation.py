"""The exponential as a Poisson mixture of the powers of a matrix with no negative entry."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.errors import UnsupportedError
from sojourn.solvers.backends import shifted
from sojourn.solvers.structure import Structure

# Products × (matrix entries + the overhead of one); a minute or two.
_MAX_WORK, _OVERHEAD = 1e11, 10_000


def span(mean: float, tail: float) -> tuple[int, int]:
    """Counts that a Poisson variable leaves with probability below `tail` (Bernstein's bound)."""
    exponent = -math.log(tail / 2)
    reach = math.sqrt(2 * exponent * mean)
    return max(0, int(mean - reach)), math.ceil(mean + reach + 2 * exponent / 3)


def poisson(mean: float, first: int, last: int) -> Array:
    """The weights from `first` to `last`. They are built from the mode, so none underflows."""
    mode = min(max(int(mean), first), last)
    above = np.cumprod(mean / np.arange(mode + 1, last + 1))
    below = np.cumprod(np.arange(mode, first, -1) / mean)
    weights = np.concatenate([below[::-1], [1.0], above])
    return weights / weights.sum()


class Uniformisation:
    def __init__(self, form: Structure, time: float, tol: float) -> None:
        if not form.has_rates:
            raise UnsupportedError(
                "solver 'uniformisation' needs rates >= 0 off the diagonal; use 'superlu'"
            )
        self.growth = form.growth * time
        rate = max(form.speed + form.growth, 1e-3 / time)
        self.mean = min(rate * time, 1e18)
        # A law's error is bounded in its sum, and growth magnifies what is left out.
        self.tail = max(min(tol, 1e-3) * math.exp(-self.growth) / (10 * form.size), 1e-300)
        self.matrix = shifted(form.matrix, -1 / rate, 1 - form.growth / rate)
        np.maximum(self.matrix.data, 0.0, out=self.matrix.data)
        self.first, self.last = span(self.mean, self.tail)
        self._afford(1)

    def _afford(self, columns: int) -> None:
        if self.last * (self.matrix.nnz * columns + _OVERHEAD) > _MAX_WORK:
            raise UnsupportedError(
                f"solver 'uniformisation' would need {self.last:.1g} products; "
                "use 'superlu' or 'amg', whose cost does not grow with the rates"
            )

    def __call__(self, columns: Array) -> tuple[Array, float]:
        self._afford(columns.shape[1])
        power = columns[:, 0] if columns.shape[1] == 1 else columns
        for _ in range(self.first):
            power = self.matrix @ power
        result = np.zeros(power.shape)
        for weight in poisson(self.mean, self.first, self.last).tolist():
            result += weight * power
            power = self.matrix @ power
        result *= np.exp(self.growth)
        return result.reshape(columns.shape), 1e-15 + 1e-16 * self.mean
