"""A grid of prices, on which many functions are interpolated and projected together.

Each function is a *line* of values, and has its own breaks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sojourn._checks import Array, Index
from sojourn._floats import BESIDE, TINY
from sojourn.chains import carried, polynomials
from sojourn.chains.events import OPEN
from sojourn.chains.interpolation import ORDER
from sojourn.chains.spectral import Basis
from sojourn.chains.state_grids import StateGrid

#: From prices, and the line that each is for: the functions' values there.
Sampler = Callable[[Array, Index], Array]
#: Steps of the Illinois method for a root. It ends after one of the second figure's share of a
#: cell, which leaves about the square of that.
_ROOT_STEPS, _ROOT_TOL = 7, 1e-4


def roots(gap: Callable[[Array], Array], a: Array, gap_a: Array, b: Array, gap_b: Array) -> Array:
    """Where `gap` changes sign between each of `a` and of `b`, by the Illinois method."""
    near = _ROOT_TOL * (b - a)
    for _ in range(_ROOT_STEPS):
        c = b - gap_b * (b - a) / np.where(gap_a == gap_b, np.inf, gap_b - gap_a)
        if (np.abs(c - b) <= near).all():
            return c
        same = ((gap_c := gap(c)) > 0) == (gap_b > 0)
        a, gap_a, b, gap_b = np.where(same, a, b), np.where(same, gap_a / 2, gap_b), c, gap_c
    return b


@dataclass
class Lines:
    """On a chain's states or on wavelets."""

    prices: Array
    #: That of the projection, and which ends are barriers that absorb.
    order: int = ORDER
    closed: tuple[bool, bool] = OPEN

    def _places(self, prices: Array) -> tuple[Array, int, Array]:
        """The grid, the degree of its elements or 0, and these prices, in one coordinate."""
        return self.prices, 0, prices

    def at(
        self,
        values: Array,
        carried_on: StateGrid,
        prices: Array,
        states: Array,
        layers: Index,
        ended: float | None = None,
    ) -> Array:
        """values[state, price, layer], as `carried.interpolate` gives them."""
        grid, degree, places = self._places(prices)
        none = math.inf if ended is None else float(ended)
        return carried.interpolate(values, grid, degree, *carried_on, places, states, layers, none)

    def project(self, values: Array, lines: Index, breaks: Array, sample: Sampler) -> None:
        """Turn samples on the grid into projections, given the `breaks` on these `lines`."""
        by_line = np.lexsort((breaks, lines))
        starts = lines[by_line].searchsorted(np.arange(len(values) + 1))
        where = self.prices, breaks[by_line], starts, self.order
        points, lines = carried.sample_points(*where)
        samples = sample(points, lines) if points.size else points
        carried.project_lines(*where, self.closed, samples, values)


class ElementLines(Lines):
    """On spectral elements, in the log of the price over `origin`."""

    def __init__(self, prices: Array, basis: Basis, origin: float) -> None:
        super().__init__(prices)
        self.basis, self.origin = basis, origin

    def _logs(self, prices: Array) -> Array:
        return np.log(np.maximum(prices, TINY) / self.origin)

    def _places(self, prices: Array) -> tuple[Array, int, Array]:
        return self.basis.nodes, self.basis.degree, self._logs(prices)

    def project(self, values: Array, lines: Index, breaks: Array, sample: Sampler) -> None:
        """An element with a break in it, or on it, is integrated in place of Lobatto's rule."""
        basis, x = self.basis, self._logs(breaks)
        edges, inside = basis.edges, (x > basis.edges[0]) & (x < basis.edges[-1])
        lines, x = lines[inside], x[inside]
        broken = np.zeros((len(values), basis.widths.size), bool)
        for side in (-BESIDE, BESIDE):
            broken[lines, edges[1:-1].searchsorted(x + side)] = True
        rows, elements = np.nonzero(broken)
        if not rows.size:
            return
        nodes, weights = basis.members[elements], polynomials.lobatto(basis.degree)[1]
        lumped = basis.widths[elements, None] * weights * values[rows[:, None], nodes]
        cuts = np.concatenate([edges[elements], x, edges[elements + 1]])
        owners = np.concatenate([rows, lines, rows])
        order = np.lexsort((cuts, owners))
        cuts, owners = cuts[order], owners[order]
        starts, widths = cuts[:-1], np.diff(cuts)
        real = (owners[1:] == owners[:-1]) & (widths > 0)
        real &= broken[owners[1:], edges[1:-1].searchsorted(starts + widths / 2)]
        starts, widths, owners = starts[real, None], widths[real, None], owners[1:][real, None]
        unit, shares = polynomials.gauss(basis.degree + 1)
        points = starts + widths * unit
        samples = sample(self.origin * np.exp(points).ravel(), owners.repeat(unit.size))
        element = edges[1:-1].searchsorted((starts + widths / 2)[:, 0])
        along = (points - edges[element, None]) / basis.widths[element, None]
        weighted = widths * shares * samples.reshape(points.shape)
        exact = np.einsum("ip,ipj->ij", weighted, polynomials.lagrange(basis.unit, along))
        places = np.append(
            owners * basis.size + basis.members[element], nodes.T + rows * basis.size
        )
        change = np.bincount(places, np.append(exact, -lumped.T), math.prod(values.shape))
        values += change.reshape(values.shape) / basis.masses
