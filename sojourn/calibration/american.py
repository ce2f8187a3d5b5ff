"""Implied volatilities of American puts, from the integral equation of the exercise boundary.

The method is Andersen, Lake and Offengenden's (2016), with Newton's method in place of their fixed
point. It needs flat rates r and q, no cash dividends, and one boundary B(τ). With a strike of 1,
t = τ − u, and d± taken from B(τ) to B(u) over the time t, smooth pasting reads

    B(τ)·[e^(−qτ)·Φ(d₊ to the strike) + q∫ e^(−qt)·Φ(d₊) du] = ∫ e^(−rt)·(r − q·B(u))·φ(d₋)/(σ√t) du

The unknown is the depth y = log(B(0)/B). Its square is a polynomial in √τ, and u = τ·sin²θ removes
the square roots at both ends of each integral. The put is the European plus Kim's premium.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._compile import builder, helper, kernel
from sojourn._floats import TINY
from sojourn.calibration.black import normal_cdf, normal_density

#: The polynomial's degrees. A volatility is accepted once the next degree confirms its price.
_DEGREES = (6, 12, 18, 28, 44)
#: Gauss points for each unit of degree: in the equation; and in the premium, whose integrand is
#: steep for a spot near the boundary.
_EQUATION_POINTS, _PREMIUM_POINTS = 1.25, 5
#: Newton's method has converged once it moves each depth by less than this share of the greatest,
#: since it leaves about the square of that.
_SETTLED = 3e-6
#: Several times the iterations that either loop needs where it converges at all.
_MAX_BOUNDARY_STEPS, _MAX_VOLATILITY_STEPS = 30, 50
#: Vega is a difference over this share of the volatility, which is clear of the boundary's error.
#: It is then good enough to take a last step of the second share unchecked.
_BUMP, _LAST_STEP = 1e-4, 1e-6
#: No step multiplies or divides a depth or a volatility by more than this, so both stay positive.
_MAX_FACTOR = 2.0


class _Rule(NamedTuple):
    #: √(τ/expiry) at Chebyshev's points, without τ = 0, where the depth is 0.
    nodes: Array
    #: Rows of cos θ and of the weight in u/τ, for the equation and for the premium.
    equation: Array
    premium: Array
    #: From the squared depths at the nodes to those at each integral's points.
    to_equation: Array
    to_premium: Array


def _interpolation(degree: int, points: Array) -> Array:
    """The last axis has the weight of each node of this degree."""
    from numpy.polynomial.chebyshev import chebpts2, chebvander

    coefficients = np.linalg.inv(chebvander(chebpts2(degree + 1), degree))
    return np.ascontiguousarray((chebvander(2 * points - 1, degree) @ coefficients)[..., 1:])


@functools.cache
def _rule(degree: int) -> _Rule:
    from numpy.polynomial.chebyshev import chebpts2
    from numpy.polynomial.legendre import leggauss

    def gauss(count: float) -> tuple[Array, Array]:
        points, weights = leggauss(math.ceil(count))
        angles = (points + 1) * math.pi / 4
        rows = np.cos(angles), weights * math.pi / 4 * np.sin(2 * angles)
        return np.sin(angles), np.array(rows)

    nodes = (chebpts2(degree + 1)[1:] + 1) / 2
    inner, equation = gauss(_EQUATION_POINTS * degree)
    outer, premium = gauss(_PREMIUM_POINTS * degree)
    maps = (_interpolation(degree, points) for points in (np.outer(nodes, inner), outer))
    return _Rule(nodes, equation, premium, *maps)


@helper
def _top(r: float, q: float) -> float:
    """log B(0)."""
    return math.log(r / q) if q > r else 0.0


@helper
def _depth(weights: Array, depths: Array) -> float:
    square = 0.0
    for j in range(depths.size):
        square += weights[j] * depths[j] * depths[j]
    return math.sqrt(max(square, 0.0))


@helper
def _linearise(
    rule: _Rule, r: float, q: float, sigma: float, depths: Array, i: int, row: Array, other: Array
) -> None:
    """The equation at node i as log(left/right): its derivatives by the depths, then its value."""
    n, top, root = depths.size, _top(r, q), rule.nodes[i]
    tau, boundary = root * root, math.exp(top - depths[i])
    d = (top - depths[i] + (r - q) * tau) / (sigma * root) + sigma * root / 2
    left, right = math.exp(-q * tau) * normal_cdf(d), 0.0
    for j in range(n):
        row[j] = other[j] = 0.0
    own_left, own_right = -math.exp(-q * tau) * normal_density(d) / (sigma * root), 0.0
    for k in range(rule.equation.shape[1]):
        weights, t = rule.to_equation[i, k], tau * rule.equation[0, k] ** 2
        depth, spread = _depth(weights, depths), sigma * root * rule.equation[0, k]
        d = (depth - depths[i] + (r - q) * t) / spread + spread / 2
        weight = tau * rule.equation[1, k]
        # Both sides are divided by B(τ), and e^(−rt)·φ(d₋)/B(τ) = e^(−qt)·φ(d₊)/B(u).
        density = weight * math.exp(-q * t - d * d / 2) / (math.sqrt(2 * math.pi) * spread)
        interest = r / boundary * math.exp(depth - depths[i])
        gain = (interest - q) * density
        right += gain
        by_left, by_right = 0.0, -gain * d / spread
        if q > 0.0:
            left += q * weight * math.exp(-q * t) * normal_cdf(d)
            by_left = q * density
        elif q < 0.0:  # On the right, so that both sides stay positive.
            right -= q * weight * math.exp(-q * t) * normal_cdf(d)
            by_right -= q * density
        own_left, own_right = own_left - by_left, own_right - by_right
        if depth > 0.0:
            by_left, by_right = by_left / depth, (by_right + interest * density) / depth
            for j in range(n):
                row[j] += by_left * weights[j]
                other[j] += by_right * weights[j]
    for j in range(n):
        row[j] = (row[j] / left - other[j] / right) * depths[j]
    row[i] += own_left / left - own_right / right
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


@builder
def _put(rule: _Rule, spot: float, r: float, q: float, sigma: float, depths: Array) -> float:
    """Its value for an expiry of 1, or NaN on failure. `depths` go from a guess to the solution."""
    n = depths.size
    system = np.empty((n + 1, n + 1))
    for _ in range(_MAX_BOUNDARY_STEPS):
        for i in range(n):
            _linearise(rule, r, q, sigma, depths, i, system[i], system[n])
        _eliminate(system, n)
        settled = True
        for i in range(n):
            settled &= abs(system[i, n]) <= _SETTLED * depths[n - 1]
            moved = depths[i] - system[i, n]
            depths[i] = min(max(moved, depths[i] / _MAX_FACTOR), depths[i] * _MAX_FACTOR)
        if settled:
            break
    else:
        return math.nan
    distance = math.log(spot) - _top(r, q)
    if distance + depths[n - 1] <= 0.0:
        return 1.0 - spot
    d = (math.log(spot) + r - q) / sigma + sigma / 2
    value = math.exp(-r) * normal_cdf(sigma - d) - spot * math.exp(-q) * normal_cdf(-d)
    for k in range(rule.premium.shape[1]):
        t, spread = rule.premium[0, k] ** 2, sigma * rule.premium[0, k]
        d = (distance + _depth(rule.to_premium[k], depths) + (r - q) * t) / spread + spread / 2
        gain = r * math.exp(-r * t) * normal_cdf(spread - d)
        value += rule.premium[1, k] * (gain - q * spot * math.exp(-q * t) * normal_cdf(-d))
    return value


@helper
def _guess(nodes: Array, r: float, q: float, sigma: float, depths: Array) -> None:
    """Depths that begin as the boundary's expansion near expiry, and level off at the perpetual."""
    drift = r - q - sigma * sigma / 2
    power = (drift + math.sqrt(drift * drift + 2 * r * sigma * sigma)) / (sigma * sigma)
    deepest = _top(r, q) + math.log1p(1 / max(power, TINY))
    for i in range(nodes.size):
        spread = sigma * nodes[i]
        ratio = spread / (math.sqrt(8 * math.pi) * max(r - q, r / 2) * nodes[i] ** 2)
        near = spread * math.sqrt(2 * math.log(math.e + ratio)) + spread * spread / 2
        # Where q > r the boundary starts below the strike, and falls by 0.64 standard deviations.
        near = max(near + _top(r, q), 0.64 * spread)
        depths[i] = -deepest * math.expm1(-near / deepest)


@kernel
def _search(rule: _Rule, puts: Array, highest: float, states: Array, depths: Array) -> None:
    """Newton's method in a bracket, from each row of `states`: a volatility and its vega, or 0.

    It leaves there the solution or NaN, its vega, and how far the first price was from the quote.
    """
    for k in range(len(puts)):
        value, spot, r, q = puts[k, 0], puts[k, 1], puts[k, 2], puts[k, 3]
        sigma, vega, low, high = states[k, 0], states[k, 1], 0.0, highest
        states[k, 0], fresh = math.nan, vega == 0.0
        for attempt in range(_MAX_VOLATILITY_STEPS):
            if fresh:
                _guess(rule.nodes, r, q, sigma, depths[k])
            excess = _put(rule, spot, r, q, sigma, depths[k]) - value
            if attempt == 0:
                states[k, 2] = abs(excess)
            if not abs(excess) < _LAST_STEP * sigma * vega:
                bumped = _put(rule, spot, r, q, sigma * (1 + _BUMP), depths[k]) - value
                vega = (bumped - excess) / (sigma * _BUMP)
            if math.isnan(excess + vega):
                break
            step = -excess / vega
            if vega > 0.0 and abs(step) < _LAST_STEP * sigma:
                states[k, 0], states[k, 1] = sigma + step, vega
                break
            low, high = (sigma, high) if excess < 0.0 else (low, sigma)
            moved = sigma + step if low < sigma + step < high else (low + high) / 2
            moved = min(max(moved, sigma / _MAX_FACTOR), sigma * _MAX_FACTOR)
            # The depths scale with the volatility, but only a small move keeps their shape.
            fresh = abs(moved - sigma) > sigma / 10
            for i in range(depths.shape[1]):
                depths[k, i] *= moved / sigma
            sigma = moved


def least_values(puts: Array) -> Array:
    """At zero volatility: the best of e^(−rt) − spot·e^(−qt), at either end or where it turns."""
    _, spot, r, q = puts.T
    with np.errstate(all="ignore"):
        turn = np.nan_to_num(np.log(q * spot / r) / (q - r)).clip(0.0, 1.0)
    return np.max([np.exp(-r * t) - spot * np.exp(-q * t) for t in (0, 1, turn)], axis=0).clip(0)


def deviations(puts: Array, guesses: Array, tols: Array, highest: float) -> Array:
    """σ·√T for each put, or NaN unless it is below `highest` and reprices within its tolerance.

    A row of `puts` has the value and the spot, both over the strike; then r·T and q·T. These must
    have r > 0, or r = 0 > q.
    """
    result, pending = np.full(len(puts), np.nan), np.arange(len(puts))
    states, depths = np.zeros((len(puts), 3)), np.empty((len(puts), _DEGREES[0]))
    states[:, 0] = guesses
    for degree in _DEGREES:
        if not pending.size:
            break
        rule, coarser = _rule(degree), depths.shape[1]
        if degree > coarser:
            depths = np.sqrt(np.abs(depths**2 @ _interpolation(coarser, rule.nodes).T))
        _search(rule, puts[pending], highest, states, depths)
        confirmed = (states[:, 2] <= tols[pending]) & (degree > coarser)
        result[pending[confirmed]] = states[confirmed, 0]
        going = ~confirmed & ~np.isnan(states[:, 0])
        pending, states, depths = pending[going], states[going], depths[going]
    return result
