"""Polynomials through their values at nodes: Gauss rules, derivatives and interpolation."""

import functools

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY


def degree_on(level: int) -> int:
    """The degree that a level of refinement stands for: 3, 4, 5, 6… on levels 2, 3, 4, 6…"""
    return (level**2).bit_length()


def _barycentric(nodes: Array) -> tuple[Array, Array]:
    """The barycentric weights, and the gaps between the nodes with ones on the diagonal."""
    gaps = nodes[:, None] - nodes + np.eye(nodes.size)
    return 1 / (4 / np.ptp(nodes) * gaps).prod(axis=1), gaps


def derivative(nodes: Array) -> Array:
    """The matrix from a polynomial's values to its slopes."""
    weights, gaps = _barycentric(nodes)
    matrix = weights / weights[:, None] / gaps
    return matrix - np.diag(matrix.sum(axis=1))


def lagrange(nodes: Array, points: Array) -> Array:
    """Each node's basis function at these points, along a new last axis."""
    gaps = points[..., None] - nodes
    terms = _barycentric(nodes)[0] / np.where(gaps == 0, TINY**0.5, gaps)
    return terms / terms.sum(axis=-1, keepdims=True)


@functools.lru_cache(256)
def gauss(count: int, power: float = 0.0) -> tuple[Array, Array]:
    """The Gauss-Jacobi rule on (0, 1) for the weight t^power, scaled to sum to 1 (Golub-Welsch)."""
    k = np.arange(1.0, count)
    s = 2 * k + power
    diagonal = np.append(power / (power + 2), power**2 / (s * (s + 2)))
    beside = 2 * k * (k + power) / (s * np.sqrt(s * s - 1))
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return (1 + nodes) / 2, vectors[0] ** 2


def gauss_for(points: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """The Gauss rule of a measure that has these masses at more points in (0, 1)."""
    plain = np.polynomial.legendre.legvander(2 * points - 1, count - 1)
    orthonormal = np.linalg.qr(np.sqrt(masses)[:, None] * plain)[0]
    nodes, vectors = np.linalg.eigh((orthonormal.T * points) @ orthonormal)
    return nodes, vectors[0] ** 2


@functools.cache
def lobatto(degree: int) -> tuple[Array, Array, Array]:
    """The Gauss-Lobatto rule on [0, 1], and the `derivative` on its nodes."""
    legendre = np.polynomial.Legendre.basis(degree)
    nodes = np.concatenate([[-1.0], legendre.deriv().roots().real, [1.0]])
    weights = 1 / (degree * (degree + 1) * legendre(nodes) ** 2)
    return (1 + nodes) / 2, weights, derivative((1 + nodes) / 2)
