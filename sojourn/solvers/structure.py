"""What the solvers need to know about a sparse matrix, each fact found when first asked for."""

import functools
from typing import Any

import numpy as np

from sojourn._checks import Array

# Detailed balance may be off by this much in the logarithm, as rounding along a path leaves it.
_BALANCE = 1e-10


class Structure:
    def __init__(self, matrix: Any) -> None:
        """`matrix` is in canonical CSR form."""
        self.matrix, self.size = matrix, matrix.shape[0]
        self.diagonal: Array = matrix.diagonal()
        #: The largest rate of leaving a state.
        self.speed = float(np.abs(self.diagonal).max())

    @functools.cached_property
    def _rows(self) -> Any:
        """The row of each stored entry."""
        rows = np.arange(self.size, dtype=self.matrix.indices.dtype)
        return rows.repeat(np.diff(self.matrix.indptr))

    @functools.cached_property
    def has_rates(self) -> bool:
        """Whether no entry off the diagonal is negative."""
        return bool(np.count_nonzero(self.matrix.data < 0) == np.count_nonzero(self.diagonal < 0))

    @functools.cached_property
    def _discs(self) -> tuple[float, float]:
        """How far right Gershgorin's discs reach, by rows and by columns."""
        sizes = self.matrix if self.has_rates else abs(self.matrix)
        extra = 0.0 if self.has_rates else self.diagonal - np.abs(self.diagonal)
        ones = np.ones(self.size)
        return float((sizes @ ones + extra).max()), float((ones @ sizes + extra).max())

    @property
    def growth(self) -> float:
        """A bound on the real part of the spectrum, or 0 if that is more."""
        return max(0.0, min(self._discs))

    @property
    def transposed(self) -> bool:
        """Whether this moves probabilities forwards, not values backwards."""
        return self._discs[1] + 1e-12 * self.speed < self._discs[0]

    @functools.cached_property
    def bands(self) -> Array | None:
        """The sub-, super- and main diagonal by row, if they are all and hold rates."""
        if self.matrix.nnz > 3 * self.size or not self.has_rates:
            return None
        result = np.zeros((3, self.size))
        result[0, 1:], result[1, :-1], result[2] = (self.matrix.diagonal(k) for k in (-1, 1, 0))
        return result if np.count_nonzero(result) == self.matrix.nnz else None

    @functools.cached_property
    def natural_width(self) -> int:
        """The furthest that an entry is from the diagonal."""
        return int(np.abs(self.matrix.indices - self._rows).max(initial=0))

    @functools.cached_property
    def banding(self) -> tuple[Any, int]:
        """An order of the states that makes the band narrow (None for their own), and its width."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if self.natural_width <= 8:
            return None, self.natural_width
        order = reverse_cuthill_mckee(abs(self.matrix))
        places = np.empty_like(order)
        places[order] = np.arange(self.size)
        width = int(np.abs(places[self.matrix.indices] - places[self._rows]).max())
        return (order, width) if width < 0.8 * self.natural_width else (None, self.natural_width)

    @functools.cached_property
    def hubs(self) -> Any:
        """Whether each state is linked to very many, as a state of default is."""
        links = np.diff(self.matrix.indptr) + np.bincount(self.matrix.indices, minlength=self.size)
        return links > 30 + 20 * np.median(links)

    @functools.cached_property
    def separator(self) -> int:
        """About how many states it takes to cut the chain in two."""
        if not self.hubs.any():
            return self.banding[1]
        rest = Structure(self.matrix[~self.hubs][:, ~self.hubs])
        return min(rest.banding[1] + int(self.hubs.sum()), self.banding[1])

    @functools.cached_property
    def classes(self) -> Any:
        """The communicating class of each state."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.matrix, connection="strong")[1]

    @functools.cached_property
    def within(self) -> Any:
        """The matrix without the moves between classes, which do not affect its spectrum."""
        if not self.classes.any():
            return self.matrix
        result = self.matrix.copy()
        result.data[self.classes[self._rows] != self.classes[self.matrix.indices]] = 0.0
        result.eliminate_zeros()
        return result

    @functools.cached_property
    def peclet(self) -> float:
        """A bound on (Im λ)² / |2 Re λ| for the eigenvalues λ, from the asymmetry of the rates."""
        skew = (self.within - self.within.T).tocoo()
        if not skew.nnz:
            return 0.0
        both = (abs(self.within) + abs(self.within.T)).tocsr()[skew.row, skew.col]
        return float(np.bincount(skew.row, skew.data**2 / both).max())

    @functools.cached_property
    def balance(self) -> Array | None:
        """log d, for a diagonal d with d·within/d symmetric; None if the chain is not reversible.

        It is summed along a spanning forest, in logarithms since d itself can overflow.
        """
        from scipy import sparse
        from scipy.sparse.csgraph import breadth_first_order

        forth, back, n = self.within, self.within.T.tocsr(), self.size
        if not (
            self.has_rates
            and np.array_equal(forth.indptr, back.indptr)
            and np.array_equal(forth.indices, back.indices)
        ):
            return None
        rows = np.arange(n, dtype=forth.indices.dtype).repeat(np.diff(forth.indptr))
        steps = (np.log(np.abs(forth.data)) - np.log(np.abs(back.data))) / 2
        # One more node leads to a state of each class, so that one search reaches them all.
        roots = np.unique(self.classes, return_index=True)[1].astype(rows.dtype)
        ends = np.append(forth.indptr, forth.nnz + roots.size).astype(rows.dtype)
        links = np.append(forth.indices, roots)
        graph = sparse.csr_array((np.ones(links.size), links, ends), shape=(n + 1, n + 1))
        parents = breadth_first_order(graph, n)[1]
        parents[n], logs = n, np.zeros(n + 1)
        tree = parents[forth.indices] == rows
        logs[forth.indices[tree]] = steps[tree]
        while (parents != n).any():
            logs, parents = logs + logs[parents], parents[parents]
        misfit = np.abs(logs[forth.indices] - logs[rows] - steps).max(initial=0.0)
        return logs[:n] if misfit <= _BALANCE else None
