"""exp(A(u)) at many frequencies u, by Chebyshev interpolation between the exponentials at a few.

A matrix of characteristic functions changes on the scale of u itself, so panels that double in
length need a few dozen exponentials for every thousand frequencies. A panel is halved until it is
as exact as an exponential's own rounding.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import ROUNDING
from sojourn.solvers.matrices import exponentials

#: With fewer nodes most panels would have to be halved.
_NODES = 20
_ANGLES = math.pi * (np.arange(_NODES) + 0.5) / _NODES
_TO_SERIES = np.cos(np.outer(np.arange(_NODES), _ANGLES)) * (2 / _NODES)
_TO_SERIES[0] /= 2
#: The first panel spans about this many of the first frequencies that are asked for.
_FIRST_PANEL = 6
#: An exponential's rounding grows with the matrix's norm, which counts as at least this.
_LEAST_NORM = 1e3
#: The series that are kept hold at most this many complex numbers.
_KEPT_ENTRIES = 5_000_000


class Piece(NamedTuple):
    """At these of the frequencies, the matrices are `terms` times `series` along its first axis."""

    places: slice
    terms: Array
    series: Any

    def values(self) -> Any:
        flat = np.ascontiguousarray(self.series).reshape(len(self.series), -1).view(float)
        return (self.terms @ flat).view(complex).reshape(-1, *self.series.shape[1:])


class Panels:
    """Each matrix has one row more, which is `row` times A·exp(A)."""

    def __init__(self, exponent: Callable[[Array], Any], row: Array) -> None:
        """`exponent` gives A for each of an array of frequencies."""
        self.exponent, self.row, self.first = exponent, row, 0.0
        #: By its two ends, each panel's series, or None if it had to be halved.
        self.series: dict[tuple[float, float], Any] = {}
        #: The exponentials that have been taken.
        self.count = 0

    def pieces(self, frequencies: Array) -> list[Piece]:
        """The frequencies increase from zero in many even steps."""
        self.first = low = self.first or _FIRST_PANEL * float(frequencies[1])
        pieces = self._within(0.0, low, frequencies)
        while low <= frequencies[-1]:
            pieces += self._within(low, 2 * low, frequencies)
            low *= 2
        return pieces

    def _exact(self, frequencies: Array) -> tuple[Any, float]:
        self.count += frequencies.size
        values = exponentials(matrices := self.exponent(frequencies))
        values = np.concatenate([values, (self.row @ matrices)[:, None] @ values], axis=1)
        return values, float(np.abs(matrices).sum(axis=-1).max())

    def _fit(self, low: float, high: float) -> Any:
        values, norm = self._exact((high + low) / 2 - (high - low) / 2 * np.cos(_ANGLES))
        series = Piece(slice(None), _TO_SERIES, values).values()
        sizes = np.abs(values[:, :-1]).sum(axis=2).max(axis=0, initial=1.0)
        tails = np.abs(series[-2:, :-1]).max(axis=(0, 2))
        return series if (tails <= ROUNDING * max(norm, _LEAST_NORM) * sizes).all() else None

    def _within(self, low: float, high: float, frequencies: Array) -> list[Piece]:
        wanted = frequencies[places := slice(*frequencies.searchsorted([low, high]))]
        # A panel pays for fewer frequencies than its nodes, since finer levels ask for it again.
        if (low, high) not in self.series and wanted.size > _NODES / 4:
            if len(self.series) * _NODES * self.row.size**2 > _KEPT_ENTRIES:
                self.series.clear()
            self.series[low, high] = self._fit(low, high)
        if (series := self.series.get((low, high))) is not None:
            along = (high + low - 2 * wanted) / (high - low)
            terms: Any = np.polynomial.chebyshev.chebvander(along, _NODES - 1)
            return [Piece(places, terms, series)]
        if wanted.size > 2 * _NODES:
            middle = (low + high) / 2
            return self._within(low, middle, frequencies) + self._within(middle, high, frequencies)
        return [Piece(places, np.eye(wanted.size), self._exact(wanted)[0])] if wanted.size else []
