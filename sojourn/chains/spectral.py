"""Spectral elements in the log price x: a polynomial on each, held at its Gauss-Lobatto nodes.

Neighbours share their end node. The mass matrix is that of Lobatto's rule, and so diagonal.
Elements that shrink geometrically towards a singular point make the error fall geometrically with
the degree (Babuška and Guo's hp method).
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array, Index
from sojourn.chains import polynomials

#: Gauss points beyond the degree, so that a product of two polynomials is integrated exactly.
_EXTRA_POINTS = 1
#: The way between two pins is sampled at these shares, which crowd to both ends as the sizes may.
_HALF = np.append(0.0, np.geomspace(1e-9, 0.5, 150))
_WAY = np.concatenate([_HALF, 1 - _HALF[-2::-1]])
#: Elements may be this share longer than wanted, which spares a sliver between two pins.
_SLACK = 0.25
#: Where a value fades, elements grow by this times the distance besides.
_FADING_GROWTH = 1.0


class Feature(NamedTuple):
    """From `low` to `high` elements have this size, and outside `growth` × the distance more."""

    low: float
    high: float
    size: float
    growth: float


def graded(
    pins: Sequence[float], features: Sequence[Feature], longest: float, alive: tuple[float, float]
) -> Array:
    """Edges from the first of the sorted `pins` to the last, through all of them.

    Outside the range `alive` a value only fades to a constant, so elements grow faster there.
    """
    low, high, size, growth = np.array(features).T[..., None]
    edges = [np.array(pins[:1])]
    for first, last in pairwise(pins):
        x = np.union1d(first + (last - first) * _WAY, np.linspace(first, last, _HALF.size))
        middles = (x[1:] + x[:-1]) / 2
        distances = np.maximum(np.maximum(low - middles, middles - high), 0.0)
        # Far below every feature the price is too small for its own curve to matter.
        depth = np.maximum(low.min() - longest - middles, 0.0)
        sizes = np.minimum((size + growth * distances).min(axis=0), longest + depth)
        sizes += _FADING_GROWTH * np.maximum(alive[0] - middles, middles - alive[1]).clip(0)
        counts = np.append(0.0, np.cumsum(np.diff(x) / sizes))
        marks = np.linspace(0.0, counts[-1], max(math.ceil(counts[-1] - _SLACK), 1) + 1)
        edges += [np.interp(marks[1:-1], counts, x), np.array([last])]
    return np.concatenate(edges)


class Basis:
    """Below the first edge a value stays as it is there, and so it does above the last unless it
    is `growing` in proportion to the price."""

    def __init__(self, edges: Array, degree: int, growing: bool) -> None:
        self.edges, self.degree, self.growing = edges, degree, growing
        self.widths = widths = np.diff(edges)
        self.unit, weights, slopes = polynomials.lobatto(degree)
        #: For each element, its nodes.
        self.members: Index = degree * np.arange(widths.size)[:, None] + np.arange(degree + 1)
        self.size = size = degree * widths.size + 1
        self.nodes, self.masses = np.empty(size), np.zeros(size)
        self.nodes[self.members] = edges[:-1, None] + widths[:, None] * self.unit
        self.nodes[::degree] = edges
        np.add.at(self.masses, self.members, widths[:, None] * weights)
        #: The matrices of the first and the second derivative. Their end rows are one-sided.
        self.first, self.second = np.zeros((2, size, size))
        pairs = self.members[:, :, None], self.members[:, None]
        np.add.at(self.first, pairs, weights[:, None] * slopes)
        np.add.at(self.second, pairs, -((slopes.T * weights) @ slopes) / widths[:, None, None])
        self.first /= self.masses[:, None]
        self.second /= self.masses[:, None]
        self.second[[0, -1]] = self.first[[0, -1]] @ self.first

    def local(self, points: Array) -> tuple[Index, Array]:
        """For each point, the nodes of its element and their weights, along a new last axis."""
        inside = points.clip(self.edges[0], self.edges[-1])
        element = self.edges[1:-1].searchsorted(inside)
        along = (inside - self.edges[element]) / self.widths[element]
        weights = polynomials.lagrange(self.unit, along)
        if self.growing:
            weights *= np.exp(np.maximum(points - inside, 0.0))[..., None]
        return self.members[element], weights

    def at(self, points: Array) -> Array:
        """The matrix from the values at the nodes to those at these points."""
        (nodes, weights), matrix = self.local(points), np.zeros((points.size, self.size))
        matrix[np.arange(points.size)[:, None], nodes] = weights
        return matrix

    def share_within(self, low: float, high: float) -> Array:
        """The share of each node's mass that lies in the elements between these two points."""
        middles, masses = self.edges[:-1] + self.widths / 2, np.zeros(self.size)
        widths = self.widths * ((middles > low) & (middles < high))
        np.add.at(masses, self.members, widths[:, None] * polynomials.lobatto(self.degree)[1])
        return masses / self.masses

    def quadrature(self, breaks: Sequence[float] | Array = ()) -> tuple[Array, Array]:
        """Points, and the matrix from the values there to the projection, given the breaks."""
        cuts = np.union1d(self.edges, np.clip(breaks, self.edges[0], self.edges[-1]))
        points, weights = composite_rule(cuts, self.degree + _EXTRA_POINTS)
        return points, self.at(points).T * weights / self.masses[:, None]

    def moves(self, shifts: Array) -> Array:
        """For each shift, the matrix of u ↦ u(x + shift) − u(x)."""
        shifts, edges, size = np.append(shifts, 0.0)[:, None], self.edges, self.size
        cuts = np.hstack([edges + 0 * shifts, (edges - shifts).clip(edges[0], edges[-1])])
        cuts.sort()
        unit, weights = polynomials.gauss(self.degree + _EXTRA_POINTS)
        widths = np.diff(cuts)[..., None]
        points = cuts[:, :-1, None] + widths * unit
        (rows, here), (columns, there) = map(self.local, (points, points + shifts[..., None]))
        blocks = (here * (widths * weights)[..., None]).swapaxes(2, 3) @ there
        places = np.arange(len(shifts))[:, None, None, None] * size + rows[:, :, 0, :, None]
        places = places * size + columns[:, :, 0, None]
        matrices = np.bincount(places.ravel(), blocks.ravel(), len(shifts) * size**2)
        matrices = matrices.reshape(-1, size, size)
        return (matrices[:-1] - matrices[-1]) / self.masses[:, None]

    def jumps(
        self, density: Callable[[Array], Array], cell: float, reach: tuple[float, float], order: int
    ) -> tuple[Array, Array]:
        """The matrix of u ↦ ∫ u(x + y)·density(y) dy, and that integral for u = 1.

        Gauss's rule of this `order` resolves the density on a `cell`, but for a break at y = 0.
        """
        span = np.arange(self.edges[0] + reach[0], self.edges[-1] + reach[1] + cell, cell)
        points, weights = composite_rule(np.union1d(self.nodes, span), order)
        sizes = points - self.nodes[:, None]
        within, rates = (sizes > reach[0]) & (sizes < reach[1]), np.zeros(sizes.shape)
        rates[within] = density(sizes[within])
        rates *= weights
        return rates @ self.at(points), rates.sum(axis=1)


def composite_rule(cuts: Array, count: int) -> tuple[Array, Array]:
    """Gauss's rule of `count` points on each interval between the sorted `cuts`."""
    nodes, weights = polynomials.gauss(count)
    widths = np.diff(cuts)[:, None]
    return (cuts[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()
