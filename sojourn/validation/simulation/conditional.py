"""Dingeç, Hörmann and Sak's Asian estimator for returns that are a normal mixture.

With the arithmetic and geometric averages A ≥ G,

    (A − K)⁺ = (A − K)·1{G > K} + (A − K)⁺·1{G ≤ K}.

The first term's mean comes from the joint characteristic function of the returns. In the second,
the one direction of the normal noise that moves G is integrated out.
"""

import itertools
import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.payments import Vanilla
from sojourn.contracts.statistics import Average
from sojourn.errors import UnsupportedError
from sojourn.models import DiscreteRegimeSwitching, Heston
from sojourn.validation.simulation.dynamics import Random
from sojourn.validation.simulation.plain import COARSER, dynamics_of, step_counts
from sojourn.validation.simulation.sampling import Sampler
from sojourn.validation.trade import Trade

_BATCH, _MAX_WORK = 64, 6e7


def _heston_back(model: Any, s: Any, span: float, state: Any) -> Any:
    """state[0] + state[1]·v is the logarithm of what comes later; the same a step earlier."""
    xi = max(model.xi, 1e-5)
    b = model.kappa - model.rho * xi * s
    d = np.sqrt(b * b - xi * xi * s * (s - 1)) + 1e-150
    root, decay = s * (s - 1) / (b + d), np.exp(-d * span)
    spread = -np.expm1(-d * span) / d * xi * xi / 2 * (root - state[1])
    logs = np.where(np.abs(spread) < 1e-5, spread - spread**2 / 2, np.log(1 + spread))
    constant = state[0] + model.kappa * model.theta * (root * span - 2 * logs / xi**2)
    if (jumps := model.price_jumps()) is not None:
        constant = constant + jumps._exponent(s, 0.0, span)
    return np.array([constant, root + (state[1] - root) * decay / (1 + spread)])


def _joint(trade: Trade, dates: list[float], remaining: Array, omegas: Array) -> Any:
    """[j, ω]: E[exp(iω·log G + X_j)] for each fixing j, after a first row without X_j."""
    model, count = trade.model, remaining.size
    logs = np.zeros((2 if isinstance(model, Heston) else 1, count + 1, omegas.size), complex)
    if isinstance(model, DiscreteRegimeSwitching):
        laws = np.ones((omegas.size, len(model.sigmas), count + 1), complex)
    for k, (start, end) in reversed(list(enumerate(itertools.pairwise(dates)))):
        for power, rows in enumerate((slice(k + 1), slice(k + 1, None))):
            s = power + 1j * remaining[k] * omegas
            logs[0, rows] += s * trade.growth(start, end)
            if isinstance(model, Heston):
                logs[:, rows] = _heston_back(model, s, end - start, logs[:, rows])
            elif isinstance(model, DiscreteRegimeSwitching):
                laws[:, :, rows] = model._back(s, start, end, laws[:, :, rows])
            else:
                logs[0, rows] += model._additive()._exponent(s, start, end)
    if isinstance(model, DiscreteRegimeSwitching):
        return np.exp(logs[0]) * (model._weights() @ laws).T
    return np.exp(logs[0] + logs[1] * model.v0 if isinstance(model, Heston) else logs[0])


def _control_mean(
    trade: Trade, dates: list[float], weights: Array, strikes: Array
) -> tuple[Array, float]:
    """E[(A − K)·1{G > K}] for a spot of 1, by Gil-Pelaez's integral; and a bound on its error."""
    remaining, model = weights[::-1].cumsum()[::-1], trade.model
    mean = weights @ np.exp([trade.growth(0.0, time) for time in dates[1:]])
    # The midpoint rule is exact but for the law's mass a whole period away.
    powers = np.geomspace(0.05, 1e4, 60)
    tails = (model._additive() or model)._cumulant(np.append(-powers, 1 + powers), 1.0, dates[-1])
    reach = ((tails.reshape(2, -1).clip(0) + 25) / powers).min(axis=1).max() + abs(math.log(mean))
    logs = np.log(strikes).clip(-reach, reach)
    step, total, tail = math.pi / reach, (mean - strikes) / 2, math.inf
    for first in range(0, int(_MAX_WORK / weights.size**2 / 2) + _BATCH, _BATCH):
        ranks = first + 0.5 + np.arange(_BATCH)
        joint = _joint(trade, dates, remaining, step * ranks)
        transform = (weights @ joint[1:])[:, None] - np.outer(joint[0], strikes)
        total += (
            (1 / ranks) @ (np.exp(-1j * np.outer(step * ranks, logs)) * transform).imag / math.pi
        )
        if (tail := float(np.abs(transform[-8:]).max())) < 1e-12 or first > 1e5:
            break
    return total, tail + 1e-10


def _remainder(
    rng: Random, means: Array, variances: Array, weights: Array, strikes: Array
) -> Array:
    """E[(A − K)⁺·1{G ≤ K}] given all else. The arrays have a row for each period."""
    from scipy.special import ndtr

    spreads = np.sqrt(variances + 1e-24)
    direction = weights[::-1].cumsum()[::-1, None] * spreads
    deviation = np.sqrt((direction**2).sum(axis=0))
    direction /= deviation
    noise = rng.standard_normal(means.shape)
    noise -= direction * (direction * noise).sum(axis=0)
    centres, slopes = (means + spreads * noise).cumsum(axis=0), (spreads * direction).cumsum(axis=0)
    samples = np.empty((means.shape[1], strikes.size))
    for column, strike in enumerate(strikes.tolist()):
        root = top = (math.log(strike) - weights @ centres) / deviation
        # log A is convex in the noise and is at least log K at `top`, so Newton's method descends.
        for _ in range(30):
            logs = centres + slopes * root
            parts = np.exp(logs - (peak := logs.max(axis=0)))
            average = weights @ parts
            excess = peak + np.log(average / strike)
            root = root - excess * average / (weights @ (parts * slopes))
            if np.abs(excess).max() < 1e-7:
                break
        gained = np.exp(centres + slopes**2 / 2) * (ndtr(top - slopes) - ndtr(root - slopes))
        samples[:, column] = weights @ gained - strike * (ndtr(top) - ndtr(root))
    return samples


def sampler(trade: Trade, steps: int, coarse: bool = False) -> Sampler:
    claim, path = trade.claim, trade.claim.statistic
    dynamics = dynamics_of(trade, steps // (COARSER if coarse else 1))
    if not (
        isinstance(path, Average)
        and path.weights.size
        and isinstance(claim.payoff, Vanilla)
        and dynamics.mixed
        and not (path.geometric or path.floating or trade.dividends)
    ):
        raise UnsupportedError(
            "this estimator needs a fixed-strike call or put on an arithmetic average with "
            "fixings, no dated dividends, and returns that are a normal mixture: BlackScholes, "
            "Merton, NIG, Heston, Bates, VarianceGamma, DiscreteRegimeSwitching, or "
            "GeneralisedHyperbolic on its steps"
        )
    assert path.times is not None
    dates, unit = [0.0, *path.times.tolist()], trade.spot * path.weights.sum()
    weights = path.weights / path.weights.sum()
    strikes = (np.ravel(claim.payoff.strikes) - path.known - path.spot * trade.spot) / unit
    mean = weights @ np.exp([trade.growth(0.0, time) for time in dates[1:]])
    positive, scale = np.maximum(strikes, 1e-12), unit * trade.due()
    known, error = _control_mean(trade, dates, weights, positive)
    known += positive - strikes - claim.payoff.falls * (mean - strikes)
    counts = [1] * weights.size if dynamics.exact else step_counts(dates, steps, coarse)

    def draw(rng: Random, count: int) -> Array:
        block = dynamics.start(rng, count)
        spans = zip(itertools.pairwise(dates), counts, strict=True)
        laws = np.array([dynamics.mixture(block, rng, *span, each) for span, each in spans])
        return scale * (known + _remainder(rng, laws[:, 0], laws[:, 1], weights, positive))

    events = sum(counts) + 10 * weights.size * strikes.size
    biased = sum(counts) * (not dynamics.exact)
    return Sampler(draw, events, 4 * weights.size + strikes.size, biased, scale * error)
