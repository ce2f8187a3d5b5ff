"""Move masses between uniform grids, keeping their first seven moments.

A mass between nodes goes to the eight around it with Lagrange's weights. That is the transpose of
interpolation, so a smooth function's mean is kept to eighth order, however rough the masses are.
Positions count nodes, and are held clear of the ends. Masses have a row for each node.
"""

import math
from collections.abc import Sequence

import numpy as np

from sojourn._checks import Array
from sojourn._compile import builder, helper, kernel

POINTS = 8
_NORMS = np.array(
    [(-1.0) ** (7 - j) / (math.factorial(j) * math.factorial(7 - j)) for j in range(8)]
)
_NODES = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18


@helper
def lagrange(position: float, nodes: int, weights: Array) -> int:
    """Fill in the weights, and return the node that the first is for."""
    position = min(max(position, 3.0), nodes - 5.0)
    first = int(position) - 3
    t, product = position - first, 1.0
    for j in range(POINTS):
        weights[j] = product * _NORMS[j]
        product *= t - j
    product = 1.0
    for j in range(POINTS - 1, -1, -1):
        weights[j] *= product
        product *= t - j
    return first


@helper
def deposit(position: float, factor: float, masses: Array, weights: Array, out: Array) -> None:
    first = np.uint64(lagrange(position, out.shape[0], weights))
    if masses.size == 1:
        mass = factor * masses[0]
        for j in range(np.uint64(POINTS)):
            out[first + j, 0] += weights[j] * mass
        return
    for j in range(np.uint64(POINTS)):
        row, weight = out[first + j], factor * weights[j]
        for c in range(masses.size):
            row[c] += weight * masses[c]


@builder
def scatter(positions: Array, factors: Array, masses: Array) -> Array:
    """`deposit` for each row, on the same grid. The weights have a loop that vectorises."""
    nodes, columns = masses.shape
    out, weights = np.zeros(masses.shape), np.empty((POINTS, nodes))
    firsts = np.empty(nodes, np.uint64)
    for i in range(nodes):
        position = min(max(positions[i], 3.0), nodes - 5.0)
        first = np.floor(position) - 3.0
        t, firsts[i] = position - first, np.uint64(first)
        # Each weight is the product of t − j over the other seven nodes.
        a, b, c, d = t * (t - 1), (t - 2) * (t - 3), (t - 4) * (t - 5), (t - 6) * (t - 7)
        left, right = factors[i] * c * d, factors[i] * a * b
        weights[0, i], weights[1, i] = _NORMS[0] * left * b * (t - 1), _NORMS[1] * left * b * t
        weights[2, i] = _NORMS[2] * left * a * (t - 3)
        weights[3, i] = _NORMS[3] * left * a * (t - 2)
        weights[4, i] = _NORMS[4] * right * d * (t - 5)
        weights[5, i] = _NORMS[5] * right * d * (t - 4)
        weights[6, i] = _NORMS[6] * right * c * (t - 7)
        weights[7, i] = _NORMS[7] * right * c * (t - 6)
    flat = out.reshape(-1)
    for i in range(nodes):
        if columns == 1:
            mass, start = masses[i, 0], firsts[i]
            for j in range(np.uint64(POINTS)):
                flat[start + j] += weights[j, i] * mass
            continue
        for j in range(np.uint64(POINTS)):
            row, weight = out[firsts[i] + j], weights[j, i]
            for column in range(columns):
                row[column] += weight * masses[i, column]
    return out


@kernel
def transport(masses: Array, sources: Array, shares: Array, targets: Array, nodes: int) -> Array:
    """Take `shares` of the density at the positions `sources` to `targets` on another grid."""
    columns = masses.shape[1]
    out, here, weights = np.zeros((nodes, columns)), np.empty(columns), np.empty(POINTS)
    for q in range(sources.size):
        first = lagrange(sources[q], masses.shape[0], weights)
        for c in range(columns):
            here[c] = 0.0
        for j in range(POINTS):
            row, weight = masses[first + j], weights[j]
            for c in range(columns):
                here[c] += weight * row[c]
        deposit(targets[q], shares[q], here, weights, out)
    return out


def gauss_points(nodes: int, breaks: Sequence[float] | Array) -> tuple[Array, Array]:
    """Positions and shares for `transport`, of a map that has kinks at these positions."""
    edges = np.union1d(np.arange(3.0, nodes - 4), np.clip(breaks, 3.0, nodes - 5.0))
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * _NODES).ravel(), (widths * _WEIGHTS).ravel()


@kernel
def pick(values: Array, positions: Array) -> Array:
    """result[a, j, i] = values[positions[a, i], j, i], interpolated along the first axis."""
    nodes, layers, columns = values.shape
    out, weights = np.empty((positions.shape[0], layers, columns)), np.empty(POINTS)
    for a in range(positions.shape[0]):
        for i in range(columns):
            first = lagrange(positions[a, i], nodes, weights)
            for j in range(layers):
                total = 0.0
                for k in range(POINTS):
                    total += weights[k] * values[first + k, j, i]
                out[a, j, i] = total
    return out
