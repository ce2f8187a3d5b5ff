"""Jourdain and Sbai's estimators with no time steps, and the trapezoidal scheme beside them.

By Girsanov's theorem a price is a mean over Gaussian paths Z, weighted by exp(∫φ(t, Z) dt). That
weight is the mean of a product of 1 + φ/intensity over the points of a Poisson process. The 1 is
the shift by that intensity, which keeps each factor near one.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import Term
from sojourn.contracts.payments import TwoLines
from sojourn.contracts.statistics import Average
from sojourn.errors import UnsupportedError
from sojourn.market import knots
from sojourn.models import BlackScholes, Diffusion
from sojourn.validation import lognormal
from sojourn.validation.simulation.dynamics import Random
from sojourn.validation.simulation.plain import step_counts
from sojourn.validation.simulation.regression import controlled
from sojourn.validation.simulation.sampling import Plan, Sampler
from sojourn.validation.trade import Trade

#: The Poisson products that are averaged on each path, which is the conditioning.
_PRODUCTS = 5
_REACH, _LEAST_REACH = 9.0, 5.5


def _flat_drift(trade: Trade) -> float:
    expiry = trade.claim.expiry
    if trade.dividends or knots(trade.market, expiry) or not expiry:
        raise UnsupportedError("this estimator needs flat rates, no dated dividends and some time")
    return trade.growth(0.0, expiry) / expiry


def _products(rng: Random, count: int, mean: float, factor: Callable[[Any, Array], Array]) -> Array:
    """The average of independent products over Poisson points on (0, 1), `mean` in each.

    `factor` takes the paths that have one more point, and those points, in increasing order.
    """
    products, paths, points = np.ones((count, _PRODUCTS)), np.arange(count), np.zeros(count)
    while True:
        points = points + rng.standard_exponential(paths.size) / (mean * _PRODUCTS)
        paths, points = paths[points < 1], points[points < 1]
        if not paths.size:
            return products.mean(axis=1)
        products[paths, rng.integers(_PRODUCTS, size=paths.size)] *= factor(paths, points)


def _soaring(logs: list[float]) -> bool:
    return len(logs) > 2 and abs(logs[-1] - logs[-2]) > 4 * abs(logs[1])


def _lamperti(trade: Trade, drift: float) -> tuple[Any, Any]:
    """The log price, and the drift, as splines in the coordinate whose volatility is 1."""
    from scipy.interpolate import CubicSpline

    def sigma(logs: Array) -> Array:
        return trade.model._sample(trade.spot * np.exp(logs), 0.0)

    root, sides = math.sqrt(trade.claim.expiry), []
    for way in (-1.0, 1.0):
        logs = [0.0]
        # A volatility that has grown many times over is about to take the price to zero.
        while len(logs) < 20 * _REACH and abs(logs[-1]) < 12 and not _soaring(logs):
            logs.append(logs[-1] + way * root / 20 * float(sigma(np.array(logs[-1:]))[0]))
        if len(logs) < 20 * _LEAST_REACH or not np.diff(logs).all():
            raise UnsupportedError("the unbiased estimator needs a price that keeps clear of zero")
        sides.append(logs[:-1])
    coarse = np.array(sides[0][:0:-1] + sides[1])
    logs = np.interp(np.arange(8 * coarse.size - 7) / 8, np.arange(coarse.size), coarse)
    sigmas = CubicSpline(logs, sigma(logs))
    places = CubicSpline(logs, 1 / sigmas(logs)).antiderivative()
    y = places(logs) - places(0.0)
    pull = drift / sigmas(logs) - (sigmas(logs) + sigmas(logs, 1)) / 2
    if np.abs(np.diff(pull, 2)).max() * root > 1e-3 * (1 + np.abs(pull).max() * root):
        raise UnsupportedError("the unbiased estimator needs a smooth volatility")
    return CubicSpline(y, logs), CubicSpline(y, pull)


def _diffusion(trade: Trade) -> Sampler:
    expiry = trade.claim.expiry
    logs, pull = _lamperti(trade, _flat_drift(trade))
    potential, ends, first = pull.antiderivative(), logs.x[[0, -1]], float(pull(0.0))

    def phi(y: Any) -> Any:
        y = np.clip(y, *ends)
        return -(pull(y) ** 2 + pull(y, 1)) / 2

    shift = float(phi(0.0))
    near = np.linspace(-3, 3, 61) * math.sqrt(expiry) + first * expiry
    mean = min(max(1.0, 2 * expiry * float(np.abs(phi(near) - shift).max())), 200.0)

    def draw(rng: Random, count: int) -> Array:
        finals = (first * expiry + math.sqrt(expiry) * rng.standard_normal(count)).clip(*ends)
        times, places = np.zeros((2, count))

        def factor(paths: Any, points: Array) -> Array:
            share = (points - times[paths]) / (1 - times[paths])
            spread = np.sqrt(expiry * share * (1 - points))
            places[paths] += share * (finals[paths] - places[paths])
            places[paths] += spread * rng.standard_normal(paths.size)
            times[paths] = points
            return 1 + (phi(places[paths]) - shift) * expiry / mean

        exponent = (
            potential(finals) - potential(0.0) - first * finals + (first**2 / 2 + shift) * expiry
        )
        weights = trade.due() * np.exp(exponent) * _products(rng, count, mean, factor)
        return weights[:, None] * trade.paid(trade.spot * np.exp(logs(finals)))

    return Sampler(draw, 10 * mean * _PRODUCTS, np.size(trade.claim.payoff.strikes))


def _black_scholes_average(trade: Trade) -> tuple[float, float]:
    path = trade.claim.statistic
    if not (
        isinstance(path, Average)
        and path.times is None
        and path.share == 1
        and not (path.geometric or path.floating)
        and isinstance(trade.model, BlackScholes)
        and trade.model.sigma
    ):
        raise UnsupportedError(
            "this estimator needs a continuous arithmetic Asian that begins today, with a fixed "
            "strike, under BlackScholes"
        )
    return trade.model.sigma, _flat_drift(trade) - trade.model.sigma**2 / 2


def _with_lognormal(
    trade: Trade, plan: Plan, mean: float, variance: float, sizes: Sampler, paths: Any
) -> Sampler:
    """`paths` gives samples and a normal log price of these moments, whose payoff controls."""
    payoff, discount = trade.claim.payoff, trade.due()
    if not isinstance(payoff, TwoLines):
        return sizes._replace(draw=lambda rng, count: discount * paths(rng, count)[0])
    law = lognormal.Law(math.exp(mean + variance / 2), 0.0, 0.0, math.sqrt(variance), 1.0)
    known = lognormal.means(payoff, law)

    def draw(rng: Random, count: int) -> tuple[Array, Array]:
        samples, logs = paths(rng, count)
        return discount * samples, (trade.paid(np.exp(logs)) - known)[:, :, None]

    return controlled(draw, sizes, plan, known.size)


def average(trade: Trade, plan: Plan, alpha: float = 0.0, beta: float = 1.0) -> Sampler:
    """For alpha·S(T) + beta·average, which has the law of spot·(alpha + beta)·exp(X(T)).

    X solves dX = σ dW + γ dt + (exp(−X) − 1)/u dt on the clock u = t + T·alpha/beta, and Z the same
    with −Z/u. Since φ grows like 1/√u, so does the intensity of the points.
    """
    (sigma, gamma), expiry = _black_scholes_average(trade), trade.claim.expiry
    first = expiry * alpha / beta
    last, unit = first + expiry, math.log(trade.spot * (alpha + beta))
    low, width = math.sqrt(first), math.sqrt(last) - math.sqrt(first)
    mean = min(max(2.0, 10 * sigma * math.sqrt(expiry), 5 * abs(gamma) * expiry), 30.0)

    def spread(start: Any, end: Any) -> Any:
        return sigma * np.sqrt((end - start) * (end * end + end * start + start * start) / 3)

    def potential(u: Any, z: Array) -> Array:
        return (z * z / 2 - z - np.expm1(-z)) / (sigma**2 * u)

    def paths(rng: Random, count: int) -> tuple[Array, Array]:
        clocks, noises = np.full(count, first), np.zeros(count)

        def reach(paths: Any, u: Any) -> Array:
            noises[paths] += spread(clocks[paths], u) * rng.standard_normal(np.size(paths))
            clocks[paths] = u
            return (noises[paths] + gamma * (u - first) * (u + first) / 2) / u

        def factor(paths: Any, points: Array) -> Array:
            u = np.maximum((low + width * points) ** 2, clocks[paths])
            z = reach(paths, u)
            fall = np.expm1(-z)
            pull = (fall + z) / (sigma**2 * u) * ((fall - z) / (2 * u) + gamma)
            phi = potential(u, z) / u + fall / (2 * u) - pull
            return 1 + phi * 2 * width * np.sqrt(u) / mean

        weights = _products(rng, count, mean, factor)
        z = reach(np.arange(count), last)
        weights *= np.exp(potential(last, z))
        return weights[:, None] * trade.paid(np.exp(unit + z)), unit + z

    centre = unit + gamma * expiry * (last + first) / (2 * last)
    sizes = Sampler(paths, 10 * mean * _PRODUCTS, 2 * np.size(trade.claim.payoff.strikes))  # type: ignore[arg-type]
    return _with_lognormal(trade, plan, centre, (spread(first, last) / last) ** 2, sizes, paths)


def sampler(trade: Trade, plan: Plan) -> Sampler:
    claim, model = trade.claim, trade.model
    if claim.statistic is not None:
        return average(trade, plan)
    if claim.terms() - {Term.LAG} or not (isinstance(model, Diffusion) and model.stationary):
        raise UnsupportedError(
            "the unbiased estimator takes a European under a stationary diffusion, or a continuous "
            "Asian under BlackScholes"
        )
    return _diffusion(trade)


def trapezoidal(trade: Trade, plan: Plan, steps: int, coarse: bool = False) -> Sampler:
    """With Kemna and Vorst's control. Its mean is the continuous one, which offsets most bias."""
    (sigma, gamma), expiry = _black_scholes_average(trade), trade.claim.expiry
    (steps,), unit = step_counts([0.0, expiry], steps, coarse), math.log(trade.spot)

    def paths(rng: Random, count: int) -> tuple[Array, Array]:
        moves = rng.normal(
            gamma * expiry / steps, sigma * math.sqrt(expiry / steps), (steps, count)
        )
        logs = moves.cumsum(axis=0)
        prices = np.exp(logs)
        mean = (prices.sum(axis=0) + (1 - prices[-1]) / 2) / steps
        return trade.paid(trade.spot * mean), unit + (logs.sum(axis=0) - logs[-1] / 2) / steps

    sizes = Sampler(paths, steps, steps + 2 * np.size(trade.claim.payoff.strikes), steps)  # type: ignore[arg-type]
    return _with_lognormal(
        trade, plan, unit + gamma * expiry / 2, sigma**2 * expiry / 3, sizes, paths
    )
