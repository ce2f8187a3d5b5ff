"""An American put under Black-Scholes, from the integral equation of its exercise boundary.

The method is Andersen, Lake and Offengenden's (2016), with Newton's method in place of their fixed
point. It needs one boundary B(τ), and no cash dividends. The strike and the expiry are 1. Let R and
Q be the rate and yield accrued over t = τ − u, and take d₊ from B(τ) to B(u). Smooth pasting reads

    e^(−Q)·Φ(d₊ to the strike) + ∫ q·e^(−Q)·Φ(d₊) du = ∫ (r/B(u) − q)·e^(−Q)·φ(d₊)/(σ√t) du

It is solved on one piece of constant rates after another, from expiry back. The unknown is the
depth of log B below its start, as a polynomial in the root of the time into the piece. On the first
piece, where the depth has a logarithm at expiry, its square is the polynomial. Times of sin²θ
remove the roots at both ends of each integral. The put is the European plus Kim's premium.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._compile import builder, helper
from sojourn._floats import TINY
from sojourn.calibration.black import normal_cdf, normal_density

#: Gauss points for each unit of degree: within a piece; and over a solved piece, where the
#: integrand is steep for a spot or a later boundary that is close by.
_OWN_POINTS, _SOLVED_POINTS = 1.25, 4
#: Newton's method has converged once it moves each depth by less than this share of the piece's
#: scale, since it leaves about the square of that. It is given several times the steps it needs.
_SETTLED, _MAX_STEPS = 3e-6, 30
#: A boundary that starts below the strike falls by this many standard deviations at first.
_FIRST_FALL = 0.64


class Rule(NamedTuple):
    #: Chebyshev's points in the root of the share of a piece, without 0, where the depth is 0.
    nodes: Array
    #: Rows of cos θ and of the weight: within a piece, and over a solved one.
    own: Array
    solved: Array
    #: From the polynomial at the nodes to its values at those points.
    to_own: Array
    to_solved: Array


class _Piece(NamedTuple):
    length: float
    r: float
    q: float
    #: At its start: the time to expiry, R and Q from there to expiry, and log B.
    start: float
    rates: float
    yields: float
    top: float


def _interpolation(degree: int, points: Array) -> Array:
    """The last axis has the weight of each node of this degree."""
    from numpy.polynomial.chebyshev import chebpts2, chebvander

    coefficients = np.linalg.inv(chebvander(chebpts2(degree + 1), degree))
    return np.ascontiguousarray((chebvander(2 * points - 1, degree) @ coefficients)[..., 1:])


@functools.cache
def rule_of(degree: int) -> Rule:
    from numpy.polynomial.chebyshev import chebpts2
    from numpy.polynomial.legendre import leggauss

    def gauss(count: float, power: int) -> tuple[Array, Array]:
        """A higher `power` crowds the points towards the end of the piece."""
        points, weights = leggauss(math.ceil(count))
        rest = (1 - points) / 2
        angles, slopes = math.pi / 2 * rest**power, math.pi / 4 * power * rest ** (power - 1)
        return np.cos(angles), np.array([np.sin(angles), weights * slopes * np.sin(2 * angles)])

    nodes = (chebpts2(degree + 1)[1:] + 1) / 2
    inner, own = gauss(_OWN_POINTS * degree, 1)
    outer, solved = gauss(_SOLVED_POINTS * degree, 2)
    maps = (_interpolation(degree, points) for points in (np.outer(nodes, inner), outer))
    return Rule(nodes, own, solved, *maps)


def refined(depths: Array, rule: Rule) -> Array:
    """Each put's depths, which have a row for each piece, at the nodes of a finer rule."""
    weights = _interpolation(depths.shape[-1], rule.nodes).T
    result = depths @ weights
    result[:, 0] = np.sqrt(np.abs(depths[:, 0] ** 2 @ weights))
    return result


@helper
def _depth(weights: Array, depths: Array, squared: bool) -> float:
    total = 0.0
    for j in range(depths.size):
        total += weights[j] * depths[j] * (depths[j] if squared else 1.0)
    return math.sqrt(max(total, 0.0)) if squared else total


@helper
def _terms(
    gap: float, t: float, rates: float, yields: float, sigma: float, q: float, interest: float
) -> tuple[float, float, float, float, float]:
    """The left and right integrands, their derivatives by `gap` = log(B(τ)/B(u)), and the density.

    `interest` is r/B(u). A negative yield goes on the right, so that both sides stay positive.
    """
    spread, kept = sigma * math.sqrt(t), math.exp(-yields)
    d = (gap + rates - yields) / spread + spread / 2
    density, paid = kept * normal_density(d) / spread, q * kept * normal_cdf(d) if q else 0.0
    gain = (interest - q) * density
    if q < 0.0:
        return 0.0, gain - paid, 0.0, -gain * d / spread - q * density, density
    return paid, gain, q * density, -gain * d / spread, density


@helper
def _linearise(
    rule: Rule, piece: _Piece, past: Array, sigma: float, depths: Array, i: int, system: Array
) -> None:
    """Row i of the equation as log(left/right): its derivatives by the depths, then its value."""
    n, first, row, other = depths.size, piece.start == 0.0, system[i], system[-1]
    span, level, r, q = piece.length * rule.nodes[i] ** 2, piece.top - depths[i], piece.r, piece.q
    tau, rates, yields = piece.start + span, piece.rates + r * span, piece.yields + q * span
    left, _, by_left, _, _ = _terms(level, tau, rates, yields, sigma, 1.0, 1.0)
    right = by_right = 0.0
    for point in past:
        gap, t, weight = level - point[0], tau - point[1], point[6]
        terms = _terms(gap, t, rates - point[2], yields - point[3], sigma, point[4], point[5])
        left, right = left + weight * terms[0], right + weight * terms[1]
        by_left, by_right = by_left + weight * terms[2], by_right + weight * terms[3]
    for j in range(n):
        row[j] = other[j] = 0.0
    for k in range(rule.own.shape[1]):
        weights, t, weight = rule.to_own[i, k], span * rule.own[0, k] ** 2, span * rule.own[1, k]
        depth = _depth(weights, depths, first)
        interest = r * math.exp(depth - piece.top)
        terms = _terms(depth - depths[i], t, r * t, q * t, sigma, q, interest)
        left, right = left + weight * terms[0], right + weight * terms[1]
        by_left, by_right = by_left + weight * terms[2], by_right + weight * terms[3]
        if first:
            weight = weight / depth if depth > 0.0 else 0.0
        on_left, on_right = weight * terms[2], weight * (terms[3] + interest * terms[4])
        for j in range(n):
            row[j] += on_left * weights[j]
            other[j] += on_right * weights[j]
    for j in range(n):
        row[j] = (row[j] / left - other[j] / right) * (depths[j] if first else 1.0)
    row[i] -= by_left / left - by_right / right
    row[n] = math.log(left / right)


@helper
def _eliminate(system: Array, n: int) -> None:
    """Solve for the last column in place. A Volterra equation is near triangular, so no pivots."""
    for i in range(n):
        for k in range(i + 1, n):
            ratio = system[k, i] / system[i, i]
            for j in range(i + 1, n + 1):
                system[k, j] -= ratio * system[i, j]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            system[i, n] -= system[i, j] * system[j, n]
        system[i, n] /= system[i, i]


@helper
def _guess(nodes: Array, piece: _Piece, sigma: float, depths: Array) -> None:
    """Depths that begin as the boundary's expansion near expiry, and level off at the perpetual.

    A later piece starts from no change.
    """
    r, q = piece.r, piece.q
    drift = r - q - sigma * sigma / 2
    power = (drift + math.sqrt(drift * drift + 2 * r * sigma * sigma)) / (sigma * sigma)
    deepest = piece.top + math.log1p(1 / max(power, TINY))
    for i in range(nodes.size):
        time = piece.length * nodes[i] ** 2
        spread = sigma * math.sqrt(time)
        ratio = spread / (math.sqrt(8 * math.pi) * max(r - q, r / 2) * time)
        near = spread * math.sqrt(2 * math.log(math.e + ratio)) + spread * spread / 2
        near = max(near + piece.top, _FIRST_FALL * spread)
        depths[i] = 0.0 if piece.start else -deepest * math.expm1(-near / deepest)


@builder
def _solve(rule: Rule, piece: _Piece, past: Array, sigma: float, depths: Array) -> bool:
    """Take one piece's `depths` from a guess to the solution. Returns whether that worked."""
    n, deviation = depths.size, sigma * math.sqrt(piece.length)
    system = np.empty((n + 1, n + 1))
    for _ in range(_MAX_STEPS):
        for i in range(n):
            _linearise(rule, piece, past, sigma, depths, i, system)
        _eliminate(system, n)
        settled, scale = True, deviation if piece.start else depths[n - 1]
        for i in range(n):
            settled &= abs(system[i, n]) <= _SETTLED * scale
            # The equation is near linear over a standard deviation. A first depth stays positive.
            room = deviation * rule.nodes[i] if piece.start else depths[i] / 2
            depths[i] -= min(max(system[i, n], -2 * room), room)
        if settled:
            return True
    return False


@builder
def put(rule: Rule, spot: float, pieces: Array, sigma: float, depths: Array, fresh: Any) -> float:
    """Its value, or NaN on failure.

    `pieces` has rows of a length, r and q, from expiry back. Each has r > 0, or r = 0 > q.
    `depths` has a row for each, which is a guess unless it is `fresh`, and becomes the solution.
    """
    count = rule.solved.shape[1]
    # For each point of the solved pieces: log B, τ, R and Q to expiry, q, r/B, and its weight.
    past, level, tau, rates, yields = np.empty((len(pieces) * count, 7)), 0.0, 0.0, 0.0, 0.0
    for k in range(len(pieces)):
        length, r, q = pieces[k, 0], pieces[k, 1], pieces[k, 2]
        top = min(level, math.log(r / q)) if q > r else level
        piece = _Piece(length, r, q, tau, rates, yields, top)
        if fresh:
            _guess(rule.nodes, piece, sigma, depths[k])
        if not _solve(rule, piece, past[: k * count], sigma, depths[k]):
            return math.nan
        for m in range(count):
            point, span = past[k * count + m], length * (1 - rule.solved[0, m] ** 2)
            point[0], point[1] = top - _depth(rule.to_solved[m], depths[k], k == 0), tau + span
            point[2], point[3], point[4] = rates + r * span, yields + q * span, q
            point[5], point[6] = r * math.exp(-point[0]), length * rule.solved[1, m]
        level, tau = top - depths[k, -1], tau + length
        rates, yields = rates + r * length, yields + q * length
    x = math.log(spot)
    if x <= level:
        return 1.0 - spot
    d = (x + rates - yields) / sigma + sigma / 2
    value = math.exp(-rates) * normal_cdf(sigma - d) - spot * math.exp(-yields) * normal_cdf(-d)
    for point in past:
        spread, accrued, paid = (
            sigma * math.sqrt(tau - point[1]),
            rates - point[2],
            yields - point[3],
        )
        d = (x - point[0] + accrued - paid) / spread + spread / 2
        gain = point[5] * math.exp(point[0] - accrued) * normal_cdf(spread - d)
        value += point[6] * (gain - point[4] * spot * math.exp(-paid) * normal_cdf(-d))
    return value
