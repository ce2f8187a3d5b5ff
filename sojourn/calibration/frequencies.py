"""Time values for all quotes as sums over frequencies, for a model that has a transform."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn._checks import Array, Index
from sojourn._compile import kernel
from sojourn.calibration.quotes import Quotes
from sojourn.models.laws import Bands, MarkovAdditive
from sojourn.models.process import required
from sojourn.models.spectrum import TAIL_POWERS, most_frequencies, spectra
from sojourn.solvers.swift import sums

#: The error in a price, as a share of the spot.
TOL = 1e-10
#: The nanoseconds that the transform may take at one expiry. With more quotes than the second
#: figure, each expiry's share falls in proportion.
_BUDGET, _MANY_QUOTES = 4e6, 300
#: Frequencies are chosen afresh once a parameter has moved by this share of itself; and for the
#: fit that is reported, by this.
_REUSE, _PRECISE_REUSE = 0.2, 0.02


def transformed(model: Any) -> MarkovAdditive | None:
    """The model as one with a transform, if it has one."""
    model = model._additive() or model
    return model if isinstance(model, MarkovAdditive) else None


@kernel
def _sums(laws: Any, layout: Index, spacings: Array, order: Index, logs: Array) -> Array:
    """`layout` has the edges between expiries: among the frequencies, and among the `order`."""
    result = np.empty((len(laws), logs.size))
    for k, spacing in enumerate(spacings):
        first, count, start = layout[0, k], layout[0, k + 1] - layout[0, k], layout[1, k]
        terms, own = np.empty((count, len(laws)), np.complex128), np.empty(layout[1, k + 1] - start)
        for j in range(count):
            weight = 1 / (0.25 + ((j + 0.5) * spacing) ** 2)  # This is 1/(s·(1 − s)).
            for row in range(len(laws)):
                terms[j, row] = weight * laws[row, first + j]
        for e in range(own.size):
            own[e] = logs[order[start + e]]
        summed = sums(terms, spacing, own)
        for row in range(len(laws)):
            for e in range(own.size):
                result[row, order[start + e]] = summed[row, e]
    return result


class Frequencies:
    """The sum of `sojourn.models.spectrum`, on frequencies that are kept while they serve."""

    def __init__(self, quotes: Quotes, names: Sequence[str]) -> None:
        self.quotes, self.names, self.logs = quotes, names, np.log(quotes.cash / quotes.assets)
        self.expiries, self.places = np.unique(quotes.expiries, return_inverse=True)
        #: The quotes by expiry and strike, how many each expiry has, and its range of log strikes.
        self.order, self.counts = np.lexsort((self.logs, self.places)), np.bincount(self.places)
        self.edges = np.append(0, self.counts.cumsum())
        self.spans = self.logs[self.order[np.column_stack([self.edges[:-1], self.edges[1:] - 1])]]
        #: The parameters that the frequencies were chosen for.
        self.chosen_at: Array | None = None

    def _bands(self, s: Any, edges: list[int]) -> Bands:
        return Bands(s, self.expiries.repeat([b - a for a, b in itertools.pairwise(edges)]), edges)

    def _choose(self, model: MarkovAdditive) -> None:
        budget, cost = _BUDGET * min(1, _MANY_QUOTES / self.logs.size), model._cost()
        most = [most_frequencies(count + cost, budget) for count in self.counts.tolist()]

        def laws(s: Any, edges: list[int]) -> Any:
            return [model._laws(self._bands(s, edges))]

        cumulants, cores = model._scales(TAIL_POWERS, self.expiries)
        chosen = spectra(laws, cumulants, cores, self.spans, TOL, 0, most)
        sizes, s = [each.s.size for each in chosen], np.concatenate([each.s for each in chosen])
        self.bands = self._bands(s, [0, *itertools.accumulate(sizes)])
        self.laws = np.concatenate([each.law for each in chosen])
        self.layout = np.array([self.bands.edges, self.edges])
        table = np.array([(c.low, c.high, c.width, c.wrapped(), c.tails[0]) for c in chosen])
        low, high, widths, wrapped, tails = table[self.places].T
        inside, assets = (self.logs > low) & (self.logs < high), self.quotes.assets
        k, self.spacings = np.exp(self.logs), 2 * math.pi / table[:, 2]
        #: A time value is the rest, plus the factor times the sum.
        self.factors = -2 / widths * np.sqrt(k) * inside * assets
        self.rests = (k.clip(max=1) - (1 + k) * wrapped) * inside * assets
        self.errors = (TOL + tails * np.sqrt(k)) * assets

    def _summed(self, rows: Any) -> Array:
        """A row of quotes for each row of laws."""
        return _sums(rows, self.layout, self.spacings, self.order, self.logs) * self.factors

    def time_values(self, model: Any, precise: bool) -> tuple[Array, Array]:
        """With their errors."""
        self.model, self.transformed = model, transformed(model)
        assert self.transformed is not None
        point, chosen_at = np.array(list(self.transformed._parameters().values())), self.chosen_at
        reuse = _PRECISE_REUSE if precise else _REUSE
        if chosen_at is not None and (np.abs(point - chosen_at) <= reuse * np.abs(chosen_at)).all():
            self.laws = self.transformed._laws(self.bands)
        else:
            self._choose(self.transformed)
            self.chosen_at = point
        return self.rests + self._summed(self.laws[None])[0], self.errors

    def derivatives(self) -> Array:
        """Of the latest time values, with a row for each parameter."""
        own = self.transformed is self.model
        rows = self.model._gradients(self.names, self.laws, self.bands) if own else None
        if rows is None:
            bumps = [(transformed(move(h)), h) for _, move, h in self.model._bumps(self.names)]
            rows = [(required(each)._laws(self.bands) - self.laws) / h for each, h in bumps]
        return self._summed(np.asarray(rows))
