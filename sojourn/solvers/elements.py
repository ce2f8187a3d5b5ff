"""Convolutions on an interval, in a basis of Legendre polynomials on each of a few elements.

The basis is orthonormal and ordered by degree, so a lower degree is a leading block of any matrix.
Its transforms are spherical Bessel functions, and Parseval's identity gives the Galerkin matrix of
a convolution from the kernel's transform. That is sampled at the frequencies (j + ½)·spacing,
which wraps the kernel around, with a change of sign, at a distance of 2π/spacing.
"""

import functools
import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._compile import helper, kernel

_EXTRA_ORDERS = 16
# The longest element, on which a polynomial still follows exp(x). One that ends on a pin joins its
# neighbour if it is shorter than the second figure's share of what it may be.
_LONGEST, _STUB = 3.0, 0.3


@helper
def _turns(angle: float, start: float, cos: Array, sin: Array) -> None:
    """Of (start + j)·angle. Each stretch is the one before it, rotated."""
    cos[0], sin[0], done = math.cos(start * angle), math.sin(start * angle), 1
    while done < cos.size:
        c, s = math.cos(done * angle), math.sin(done * angle)
        new_cos, new_sin = cos[done : 2 * done], sin[done : 2 * done]
        for j in range(new_cos.size):
            new_cos[j], new_sin[j] = cos[j] * c - sin[j] * s, sin[j] * c + cos[j] * s
        done *= 2


@helper
def _bessels(
    step: float, start: float, cos: Array, sin: Array, inverse: Array, table: Array
) -> None:
    """table[k, j] = j_k((start + j)·step), given that argument's cosine and sine."""
    orders, count = table.shape
    for j in range(count):
        inverse[j] = 1.0 / ((start + j) * step)
        table[0, j] = sin[j] * inverse[j]
        table[1, j] = (table[0, j] - cos[j]) * inverse[j]
    for k in range(2, orders):
        for j in range(count):
            table[k, j] = (2 * k - 1) * inverse[j] * table[k - 1, j] - table[k - 2, j]
    # That recurrence is unstable where the argument is below the order. There, go down instead,
    # in units of x^k so that nothing overflows, and scale by the first two orders (Miller).
    small = min(count, max(int(0.8 * orders / step - start + 1), 0))
    above, here = table[orders - 1], table[orders - 2]
    for j in range(small):
        above[j], here[j] = 0.0, 1.0
    for k in range(orders + _EXTRA_ORDERS, orders - 2, -1):
        for j in range(small):
            x = (start + j) * step
            above[j], here[j] = here[j], (2 * k + 1) * here[j] - x * x * above[j]
    for k in range(orders - 2, 0, -1):
        for j in range(small):
            x = (start + j) * step
            table[k - 1, j] = (2 * k + 1) * table[k, j] - x * x * table[k + 1, j]
    for j in range(small):
        x, zeroth = (start + j) * step, sin[j] * inverse[j]
        first = (zeroth - cos[j]) * inverse[j]
        cos[j] = (
            zeroth / table[0, j] if x < 1 or abs(zeroth) > abs(first) else first / (x * table[1, j])
        )
    for k in range(orders):
        for j in range(small):
            table[k, j] *= cos[j]
            cos[j] *= (start + j) * step


@kernel
def transforms(edges: Array, orders: int, spacing: float, start: float, count: int) -> Array:
    """∫ b(x)·exp(−iux) dx for each b and u = (start + j)·spacing; real and imaginary in turn."""
    elements = edges.size - 1
    result, table = np.empty((orders * elements, 2 * count)), np.empty((orders, count))
    cos, sin, inverse = np.empty(count), np.empty(count), np.empty(count)
    for e in range(elements):
        half = (edges[e + 1] - edges[e]) / 2
        _turns(spacing * half, start, cos, sin)
        _bessels(spacing * half, start, cos, sin, inverse, table)
        _turns(-spacing * (edges[e] + half), start, cos, sin)
        for k in range(orders):
            row, norm = result[k * elements + e], math.sqrt((4 * k + 2) * half)
            for j in range(count):
                row[2 * j], row[2 * j + 1] = (
                    norm * table[k, j] * cos[j],
                    norm * table[k, j] * sin[j],
                )
            for j in range(count):
                cos[j], sin[j] = sin[j], -cos[j]
    return result


@functools.cache
def _gauss(count: int) -> Any:
    return np.polynomial.legendre.leggauss(count)


@kernel
def _integrals(edges: Array, orders: int, lines: Array, nodes: Array, weights: Array) -> Array:
    elements = edges.size - 1
    result = np.zeros((orders * elements, len(lines)))
    for column in range(len(lines)):
        for e in range(elements):
            half, cut = (
                (edges[e + 1] - edges[e]) / 2,
                min(max(lines[column, 0], edges[e]), edges[e + 1]),
            )
            for side in range(2):
                low, high = (cut, edges[e + 1]) if side else (edges[e], cut)
                level, slope = lines[column, 1 + 2 * side], lines[column, 2 + 2 * side]
                for q in range(nodes.size if high > low and (level or slope) else 0):
                    x = (low + high) / 2 + (high - low) / 2 * nodes[q]
                    mass = weights[q] * (high - low) / 2 * (level + slope * math.exp(x))
                    t, before, value = (x - edges[e]) / half - 1, 0.0, 1.0
                    for k in range(orders):
                        result[k * elements + e, column] += mass * value
                        before, value = value, ((2 * k + 1) * t * value - k * before) / (k + 1)
            for k in range(orders):
                result[k * elements + e, column] *= math.sqrt((k + 0.5) / half)
    return result


def project(edges: Array, orders: int, lines: Array) -> Array:
    """A column for each row (c, a, b, a′, b′) of `lines`: a + b·eˣ below c, a′ + b′·eˣ above."""
    return _integrals(edges, orders, lines, *_gauss(orders // 2 + 8))


@kernel
def graded(pins: Array, features: Array, scale: float, most: int) -> Array:
    """Edges that include the `pins`, or none if that takes more than `most` elements.

    Each row of `features` is a stretch that needs small elements: its ends, their size there, and
    how much that grows with the distance. All sizes are multiplied by `scale`.
    """
    edges, count = np.empty(most + 1), 0
    edges[0] = pins[0]
    for pin in pins[1:]:
        start = count
        while edges[count] < pin:
            if count == most:
                return edges[:0]
            # The longest element from x that no feature finds too long at its nearer end.
            x, longest = edges[count], _LONGEST
            for f in range(len(features)):
                first, last, size, growth = features[f]
                ahead = max((size + growth * (first - x)) / (1 + growth * scale), size)
                longest = min(longest, size + growth * (x - last) if x > last else ahead)
            count += 1
            edges[count] = x + longest * scale
        if count > start + 1 and pin - edges[count - 1] < _STUB * (edges[count] - edges[count - 1]):
            count -= 1
        edges[count] = pin
    return edges[: count + 1]


def power(matrix: Array, count: int, columns: Array) -> Array:
    """matrix^count·columns, with squarings for as long as they cost less than they save."""
    size = len(matrix)
    while count * (size * size * columns.shape[1] + 15_000) > size**3 + 30_000:
        if count % 2:
            columns = matrix.dot(columns)
        if not (count := count // 2):
            break
        matrix = matrix.dot(matrix)
    for _ in range(count):
        columns = matrix.dot(columns)
    return columns
