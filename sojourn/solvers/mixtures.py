"""Convolutions whose kernel is a mixture of exponentials, on discontinuous Legendre elements.

Let a symbol g with g(0) = 0 be analytic and bounded in a cone about the imaginary axis. Cauchy's
integral of g(s)/s along the two branches of a hyperbola, by the trapezoid rule, gives

    g(s) = Re Σ c·s/(λ − s) over the right branch, and the same in −s over the left.

Each term is a jump whose size is exponential with the complex rate λ, less the identity, and its
Galerkin matrix is known in closed form. The rates grow geometrically (Boyarchenko and
Levendorskiĭ's sinh-acceleration), so a few hundred resolve a singular kernel on every scale.

A mesh is given by its inner edges, and has one more element at each end for all that lies beyond.
A function has a row for each Legendre polynomial of each element, in that order.
"""

import cmath
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from sojourn._checks import Array, Index
from sojourn._compile import kernel

#: The outer elements end here, which no jump reaches.
_FAR = 1e4
#: The hyperbola's angle from the imaginary axis: half that of the cone in which the symbol of any
#: subordinated Brownian motion is analytic and does not grow.
_ANGLE = math.pi / 8
#: The cone's vertices go this share of the way to the symbol's singularities.
_CLEARANCE = 0.8
#: A decay below this is zero, which keeps products of several from being subnormal and slow.
_DECAYED = 1e-30
#: A stretch with fewer edges than this, its ends included, is too short to average ripples over.
#: The polynomial that is fitted on a longer one has this many more degrees than an element has.
_FEWEST_CUTS, _MORE_DEGREES = 5, 3


class Mixture:
    """The rates, in one row for upward jumps and one for downward."""

    def __init__(self, strip: tuple[float, float], highest: float, digits: float) -> None:
        """For symbols that are analytic in this real `strip`, up to the `highest` frequency.

        The error is about exp(−digits), on any function that grows no faster than exp(x).
        """
        step = 2 * math.pi * _ANGLE / digits
        scales = _CLEARANCE / math.sin(2 * _ANGLE) * np.array([[strip[1] - 1], [-strip[0]]])
        count = math.ceil(math.asinh(highest / scales.min()) / step)
        angles = step * (np.arange(count) + 0.5) - 1j * _ANGLE
        self.rates = np.array([[1.0], [0.0]]) + 1j * scales * np.sinh(angles)
        self._measure = scales * np.cosh(angles) * (step / math.pi) / self.rates
        #: Where a symbol is sampled.
        self.points = self.rates * np.array([[1.0], [-1.0]])

    def weights(self, symbol: Any) -> Any:
        """From the symbol at `points`."""
        return symbol * self._measure

    def symbol(self, weights: Any, s: Any) -> Any:
        """What these weights make of it."""
        points, column = self.points.ravel(), s[:, None]
        direct = column / (points - column) @ weights.ravel()
        return (direct + column / (points.conj() - column) @ weights.ravel().conj()) / 2


def _with_ends(edges: Array) -> Array:
    return np.concatenate([[-_FAR], edges, [_FAR]])


@functools.cache
def _gauss(count: int) -> Any:
    return legendre.leggauss(count)


@functools.cache
def _correlations(orders: int) -> Array:
    """T[n, i, j], where (i + ½)·∫ Pᵢ(t)·Pⱼ(t + r) dt = Σ T[n, i, j]·Pₙ(1 − r) for r in (0, 2)."""
    nodes, weights = _gauss(2 * orders)
    halves = (1 + nodes[:, None]) / 2
    t = halves * (1 + nodes) - 1
    left, right = (legendre.legvander(x, orders - 1) for x in (t, t + 1 - nodes[:, None]))
    sums = np.einsum("rq,rqi,rqj->rij", halves * weights, left, right)
    sums *= np.arange(orders)[:, None] + 0.5
    duals = legendre.legvander(nodes, 2 * orders - 1) * (np.arange(2 * orders) + 0.5)
    return np.tensordot((duals * weights[:, None]).T, sums, 1)


@kernel
def _moments(halves: Array, rates: Any, weights: Any, orders: int) -> tuple[Any, Any, Array]:
    """mₙ = z·∫ Pₙ(1 − r)·exp(−z·r) dr over (0, 2), for z = rate × each element's half-width.

    Returns those below `orders`, exp(−2z), and Re Σ weight·(mₙ − 1) up to twice as many orders.
    They are spherical Bessel functions, with the recurrence mₙ₊₁ = mₙ₋₁ − (2n + 1)·mₙ/z.
    """
    count = 2 * orders
    moments = np.empty((halves.size, orders, rates.size), np.complex128)
    decays, sums = (
        np.empty((halves.size, rates.size), np.complex128),
        np.zeros((halves.size, count)),
    )
    less = np.empty(count, np.complex128)
    for e in range(halves.size):
        for k in range(rates.size):
            z = rates[k] * halves[e]
            size = math.sqrt(z.real * z.real + z.imag * z.imag)
            decay = cmath.exp(-2 * z) if 2 * z.real < -math.log(_DECAYED) else 0j
            decays[e, k] = decay
            if 8 * size > count * count:  # Upwards it then loses at most a factor of e⁸.
                inverse = z.conjugate() / (size * size)
                less[0], less[1] = -decay, decay - (1 - decay) * inverse
                for n in range(1, count - 1):
                    less[n + 1] = less[n - 1] - (2 * n + 1) * inverse * (1 + less[n])
                for n in range(orders):
                    moments[e, n, k] = 1 + less[n]
            else:  # Miller's way down, in units of zⁿ, from where the start no longer matters.
                above, here, square = 0j, 1 + 0j, z * z
                for n in range(int(math.sqrt(count * count + 80 * size)) + 3, 0, -1):
                    above, here = here, (2 * n + 1) * here + square * above
                    if n <= count:
                        less[n - 1] = here
                first = 1 - decay if size > 1 else 2 * cmath.sinh(z) * cmath.exp(-z)
                gain = first / here
                for n in range(count):
                    if n < orders:
                        moments[e, n, k] = gain * less[n]
                    less[n], gain = gain * less[n] - 1, gain * z
            for n in range(count):
                sums[e, n] += weights[k].real * less[n].real - weights[k].imag * less[n].imag
    return moments, decays, sums


def _upward(halves: Array, rates: Any, weights: Any, orders: int) -> Array:
    """The matrix of the upward jumps, which is block triangular.

    A block that joins two runs of elements is a product over the rates, so halving finds them all.
    """
    moments, decays, sums = _moments(halves, rates, weights, orders)
    elements, degrees = halves.size, np.arange(orders)[:, None]
    matrix = np.zeros((elements * orders, elements * orders))
    own = np.arange(elements)
    blocks = np.tensordot(sums, _correlations(orders), 1)
    matrix.reshape(elements, orders, elements, orders)[own, :, own] = blocks
    arriving = (moments.conj() * (-1.0) ** degrees).reshape(len(matrix), -1)
    moments *= weights / rates
    moments *= (degrees + 0.5) / halves[:, None, None]
    leaving = moments.reshape(len(matrix), -1)

    def join(first: int, last: int) -> Any:
        """Carry `leaving` to the run's right end and `arriving` to its left. Returns its decay."""
        if last - first == 1:
            return decays[first]
        middle = (first + last) // 2
        left, right = slice(first * orders, middle * orders), slice(middle * orders, last * orders)
        before, after = join(first, middle), join(middle, last)
        matrix[left, right] = leaving[left].view(float) @ arriving[right].view(float).T
        if last - first < elements:
            leaving[left] *= after
            arriving[right] *= before.conj()
        across = before * after
        return across * (np.abs(across) > _DECAYED)

    join(0, elements)
    return matrix


def convolution(edges: Array, orders: int, mixture: Mixture, weights: Any) -> Array:
    """The Galerkin matrix of the symbol with these weights."""
    halves = np.diff(_with_ends(edges)) / 2
    up, down = (
        _upward(np.array(halves[::way]), rates, own, orders).reshape(2 * (halves.size, orders))
        for way, rates, own in zip((1, -1), mixture.rates, weights, strict=True)
    )
    signs = (-1.0) ** np.arange(orders)
    up += down[::-1, :, ::-1] * (signs[:, None, None] * signs)
    return up.reshape(halves.size * orders, -1)


def advection(edges: Array, orders: int, drift: float) -> Array:
    """drift·d/dx, with the upwind flux: at each edge, the value on the side that paths go to."""
    halves, degrees = np.diff(_with_ends(edges)) / 2, np.arange(orders)
    way = 1 if drift > 0 else -1
    exits, entries = float(way) ** degrees, float(-way) ** degrees
    gaps = degrees - degrees[:, None]
    inner = way * 2.0 * ((gaps > 0) & (gaps % 2 == 1)) - np.outer(exits, exits)
    matrix = np.kron(np.eye(halves.size), inner)
    matrix += np.kron(np.eye(halves.size, k=way), np.outer(exits, entries))
    return matrix * (abs(drift) * (degrees + 0.5) / halves[:, None]).reshape(-1, 1)


class Projection(NamedTuple):
    """From one mesh to another: a block for each piece that an element of each have in common."""

    targets: Index
    sources: Index
    blocks: Array

    @classmethod
    def between(cls, target: Array, source: Array, orders: int, drop: float = 0.0) -> "Projection":
        """Of x ↦ f(log(exp(x) − drop)), for f on the `source`."""
        ends = _with_ends(target), _with_ends(np.log(np.exp(source) + drop) if drop else source)
        cuts = np.union1d(*ends)
        targets, sources = (each.searchsorted(cuts[:-1], "right") - 1 for each in ends)
        # With a drop the integrand is no polynomial.
        nodes, weights = _gauss(orders * (2 if drop else 1))
        widths, old = np.diff(cuts)[:, None], _with_ends(source)
        offsets = widths * (1 + nodes) / 2
        moved = cuts[:-1, None] - old[sources, None] + offsets
        if drop:
            prices = np.exp((cuts[:-1, None] + offsets).clip(ends[1][1], ends[1][-2]))
            moved = np.log(np.maximum(prices - drop, math.exp(source[0]))) - old[sources, None]
        sizes = np.diff(ends[0])[targets, None]
        new = 2 * (cuts[:-1, None] - ends[0][targets, None] + offsets) / sizes - 1
        tests = legendre.legvander(new, orders - 1) * (weights * widths / sizes)[..., None]
        places = (2 * moved / np.diff(old)[sources, None] - 1).clip(-1, 1)
        tests *= np.arange(orders) + 0.5
        return cls(targets, sources, tests.swapaxes(1, 2) @ legendre.legvander(places, orders - 1))

    def __call__(self, values: Array) -> Array:
        columns = values.shape[1]
        parts = self.blocks @ values.reshape(-1, self.blocks.shape[1], columns)[self.sources]
        sums = np.zeros((self.targets[-1] + 1, *parts.shape[1:]))
        for target, part in zip(self.targets.tolist(), parts, strict=True):
            sums[target] += part
        return sums.reshape(-1, columns)

    def transposed(self) -> "Projection":
        return Projection(self.sources, self.targets, self.blocks.swapaxes(1, 2))


def shifted(edges: Array, orders: int, shift: float, matrix_on: Callable[[Array], Array]) -> Array:
    """The matrix of x ↦ (A·f)(x + shift), given that of a convolution A on any mesh."""
    if not shift:
        return matrix_on(edges)
    both = np.union1d(edges, edges + shift)
    columns = Projection.between(both, edges, orders).transposed()(matrix_on(both).T)
    return Projection.between(edges + shift, both, orders)(columns.T)


def evaluate(edges: Array, values: Array, points: Array, derivative: int = 0) -> Array:
    """A row for each point. One that is on the last edge counts as inside it."""
    elements = edges.searchsorted(points, "right").clip(1, edges.size - 1)
    halves = (edges[elements] - edges[elements - 1]) / 2
    series = values.reshape(edges.size + 1, -1, values.shape[1])[elements]
    series = legendre.legder(series, derivative, axis=1)
    basis = legendre.legvander((points - edges[elements - 1]) / halves - 1, series.shape[1] - 1)
    return np.einsum("pk,pkc->pc", basis, series) / halves[:, None] ** derivative


def quadrature(edges: Array, orders: int) -> tuple[Array, Array]:
    """Gauss's points and weights on each inner element."""
    nodes, weights = _gauss(orders)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def reconstructed(edges: Array, values: Array, point: float, radius: float, order: int) -> Array:
    """The value and two derivatives at a point, of a function that is smooth within the `radius`.

    This is Gottlieb and Shu's reconstruction: a polynomial, fitted with the weight (1 − t²)^power.
    It ignores ripples that are short beside the radius. The degree and power grow with the `order`.
    """
    cuts = np.unique(np.append(edges, [-_FAR, _FAR]).clip(point - radius, point + radius))
    if cuts.size < _FEWEST_CUTS:
        return np.vstack([evaluate(edges, values, np.array([point]), k) for k in range(3)])
    degree, power = order + _MORE_DEGREES, order // 2 + 2
    points, weights = quadrature(cuts, degree + power + 2)
    places = (points - point) / radius
    basis = legendre.legvander(places, degree)
    tests = basis.T * (weights * (1 - places**2) ** power)
    series = np.linalg.solve(tests @ basis, tests @ evaluate(edges, values, points))
    return np.array(
        [legendre.legval(0.0, legendre.legder(series, k, 1 / radius)) for k in range(3)]
    )
