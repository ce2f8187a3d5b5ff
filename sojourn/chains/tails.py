"""How far the log price can travel before expiry, but for a given small probability."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import SMALL
from sojourn.errors import InputError

# The prices at which the volatility is asked in one call.
_CHUNK = 32
# The bound is exact only for constant coefficients.
_MARGIN = 1.2
# The Itô drift counts a volatility up to this. At more, the march spends its budget at once anyway.
_MAX_VOLATILITY = 10.0
# The march crosses its budget in about this many steps, and the drift's way in the second figure.
_STEPS, _DRIFT_STEPS = 24, 16
# It ends after this many calls, or where a step is shorter than this: the noise has then vanished.
_MAX_CALLS, _STALLED = 400, 1e-12


def chernoff(cumulants: Array, powers: Array, exponent: float) -> Any:
    """The distance that is passed with probability exp(−exponent) at most.

    By Chernoff's bound and Doob's inequality, P(max X > d) ≤ exp(max(κ(p), 0) − p·d) for the
    cumulant κ at any power p > 0. The best of the `powers` is taken, along the last axis.
    """
    return ((np.maximum(cumulants, 0.0) + exponent) / powers).min(axis=-1)


def excursion(sigma: float, drift: float, time: float, z: float) -> float:
    """The largest value of z·σ·√t + drift·t up to `time`. `chernoff`, for a normal law."""
    if drift < 0 and (z * sigma) ** 2 < 4 * drift**2 * time:
        return (z * sigma) ** 2 / (-4 * drift)
    return z * sigma * math.sqrt(time) + drift * time


def march(
    volatility: Callable[[Array], Array],
    start: float,
    limit: float,
    drift: float,
    time: float,
    z: float,
    profile: list[Array],
) -> float:
    """The reach from `start` towards the price `limit`, under a volatility that varies.

    Distance is measured as ∫ dx / σ(x) in the log price x. A `drift` towards the limit is added
    both before and after, since either order may go further. The prices and volatilities met on
    the way are appended to `profile`.
    """
    way = math.copysign(1.0, limit - start)
    room = abs(math.log(limit / start))
    free = max(drift, 0.0) * time
    sigma = float(volatility(np.array([start]))[0])
    budget = _MARGIN * z * math.sqrt(time) + min(sigma, _MAX_VOLATILITY) * time / 2
    stride, x, chunk = budget / _STEPS, 0.0, _CHUNK
    for _ in range(_MAX_CALLS):
        if x >= room or budget <= 0:
            break
        step = min(max(sigma * stride, (free - x) / _DRIFT_STEPS), 1.0)
        if step < _STALLED:
            break
        edges = np.minimum(x + step * np.arange(chunk + 1), room)
        prices = start * np.exp(way * (edges[1:] + edges[:-1]) / 2)
        try:
            sigmas = volatility(prices)
        except InputError:
            if chunk == 1:
                raise
            chunk = 1  # The function need only be valid where the price can go.
            continue
        spent = np.cumsum(np.diff(np.maximum(edges, free)) / np.maximum(sigmas, SMALL))
        taken = min(int(np.searchsorted(spent, budget)) + 1, chunk)
        profile.append(np.array([prices[:taken], sigmas[:taken]]))
        x, sigma = float(edges[taken]), float(sigmas[taken - 1])
        budget -= float(spent[taken - 1])
    return limit if x + free >= room else start * math.exp(way * (x + free))
