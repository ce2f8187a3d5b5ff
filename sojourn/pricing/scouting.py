"""Find where a user's volatility function has kinks, jumps and fast changes.

A surface interpolated from quotes has them at every pillar. Sampled blindly they make the error
erratic, and a short spike of volatility can fall between the samples of every level.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from sojourn._checks import Array
from sojourn.solvers import piecewise

_MAX_KNOTS = 800
_MAX_KINKS = 200


def _distinct(points: Array, gap: float) -> list[float]:
    kept: list[float] = []
    for point in points.tolist():
        if not kept or point - kept[-1] > gap:
            kept.append(point)
    return kept


def time_knots(variance: Callable[[float], float], expiry: float) -> tuple[list[float], bool]:
    """Times between which `variance` is smooth and mild, and whether any roughness is left."""
    seen: dict[float, float] = {}

    def sample(times: Array) -> Array:
        for time in times.tolist():
            seen[time] = variance(time)
        return np.array([seen[time] for time in times.tolist()])

    # At least one sample a day for expiries up to 60 years.
    edges = expiry * piecewise.uneven(int(min(max(100 * expiry, 32), 6000)))
    edges[0] = 1e-9 * expiry
    _, breaks, residual = piecewise.fit(
        sample, edges, 1e-6, 5 * edges.size + 120_000, 1e-12 * expiry
    )
    knots = [t for t in _distinct(breaks, 1e-7 * expiry) if 1e-7 < t / expiry < 1 - 1e-7]
    rough = residual > 0 or len(knots) > _MAX_KNOTS
    if rough:
        return np.linspace(0, expiry, 200)[1:-1].tolist(), True
    times = np.array(sorted(seen))
    values = np.array([seen[time] for time in times.tolist()])
    total = float(np.trapezoid(values, times))
    pending = list(pairwise([0.0, *knots, expiry]))
    while pending and len(knots) < 2 * _MAX_KNOTS:
        start, end = pending.pop(0)
        margin = 1e-3 * (end - start)
        inside = values[
            np.searchsorted(times, start + margin) : np.searchsorted(times, end - margin)
        ]
        if inside.size < 5:
            continue
        change = np.abs(np.diff(inside)).sum()
        varies = change > 0.25 * inside.max() and change * (end - start) > 1e-3 * total
        if varies or end - start > 0.51 * expiry:
            knots.append((start + end) / 2)
            pending += [(start, knots[-1]), (knots[-1], end)]
    return sorted(knots), False


def price_kinks(
    volatility: Callable[[Array], Array], low: float, high: float
) -> tuple[list[float], bool]:
    """The prices at which `volatility` is not smooth, and whether there are any at all."""
    edges = low * np.exp(math.log(high / low) * piecewise.uneven(256))
    _, breaks, residual = piecewise.fit(volatility, edges, 1e-7, 200_000)
    kinks = [math.exp(x) for x in _distinct(np.log(breaks), 1e-6)]
    if residual > 0 or len(kinks) > _MAX_KINKS:
        return [], True
    return kinks, bool(kinks)
