"""Find where a user's function has kinks, jumps and fast changes.

A volatility interpolated from quotes has them at every pillar. Sampled blindly they make the error
erratic, and a short spike of volatility can fall between the samples of every level.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE
from sojourn.solvers import piecewise

#: A function with more breaks than these, in time and in the price, counts as rough all over. Time
#: is then cut at this many even points.
_MAX_KNOTS, _MAX_KINKS, _EVEN_KNOTS = 800, 200, 200
#: The intervals that a search in time starts from: for each year, the fewest, and the most. That is
#: a sample a day for expiries up to 60 years. A search in the price starts from the last figure.
_PER_YEAR, _FEWEST_INTERVALS, _MOST_INTERVALS, _PRICE_INTERVALS = 100, 32, 6000, 256
#: The relative misfit that counts as a break, and the further samples that may be spent on breaks:
#: in time, where each is a call of the user's function, and in the price.
_TIME_TOL, _TIME_SAMPLES, _PRICE_TOL, _PRICE_SAMPLES = 1e-6, 120_000, 1e-7, 200_000
#: As shares of the expiry: how closely a break is located, and the distance within which two are
#: one. The last figure is that distance in the log price.
_LOCATED, _SAME_KNOT, _SAME_KINK = 1e-12, 1e-7, 1e-6
#: A stretch is halved if the variance changes by this share in it, and the change times its length
#: is the second figure's share of the whole integral. So is one of over about half the life.
_VARIES, _MATTERS, _LONGEST = 0.25, 1e-3, 0.51
#: Samples within this share of a stretch's ends may belong to its neighbours.
_MARGIN = 1e-3
#: `along_rows` cuts an interval with a break into this many parts, this many times over.
_PARTS, _ZOOMS = 8, 9
#: A smooth function's fourth difference falls 4,096-fold at each cut, and lasts fewer than these.
_LASTING = 4
#: A fourth difference marks a break if it is this many times its neighbours', and above this share
#: of the function's size. A function with more breaks than the last number is taken as noise.
_STANDS_OUT, _NOISE, _MAX_BREAKS = 30.0, 1e-10, 200
#: Where an interval is sampled. The value on its very edge may belong to the neighbour.
_INSIDE = np.linspace(BESIDE, 1 - BESIDE, 5)
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
_NONE = np.empty(0, np.intp), np.empty(0), np.empty(0)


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

    count = int(min(max(_PER_YEAR * expiry, _FEWEST_INTERVALS), _MOST_INTERVALS))
    edges = expiry * piecewise.uneven(count)
    edges[0], samples = BESIDE * expiry, _INSIDE.size * edges.size + _TIME_SAMPLES
    _, breaks, residual = piecewise.fit(sample, edges, _TIME_TOL, samples, _LOCATED * expiry)
    knots = _distinct(breaks, _SAME_KNOT * expiry)
    knots = [time for time in knots if _SAME_KNOT < time / expiry < 1 - _SAME_KNOT]
    rough = residual > 0 or len(knots) > _MAX_KNOTS
    if rough:
        return np.linspace(0, expiry, _EVEN_KNOTS)[1:-1].tolist(), True
    times = np.array(sorted(seen))
    values = np.array([seen[time] for time in times.tolist()])
    total = float(np.trapezoid(values, times))
    pending = list(pairwise([0.0, *knots, expiry]))
    while pending and len(knots) < 2 * _MAX_KNOTS:
        start, end = pending.pop(0)
        margin = _MARGIN * (end - start)
        inside = values[
            np.searchsorted(times, start + margin) : np.searchsorted(times, end - margin)
        ]
        if inside.size < _INSIDE.size:
            continue
        change = np.abs(np.diff(inside)).sum()
        varies = change > _VARIES * inside.max() and change * (end - start) > _MATTERS * total
        if varies or end - start > _LONGEST * expiry:
            knots.append((start + end) / 2)
            pending += [(start, knots[-1]), (knots[-1], end)]
    return sorted(knots), False


def price_kinks(
    volatility: Callable[[Array], Array], low: float, high: float
) -> tuple[list[float], bool]:
    """The prices at which `volatility` is not smooth, and whether there are any at all."""
    edges = low * np.exp(math.log(high / low) * piecewise.uneven(_PRICE_INTERVALS))
    _, breaks, residual = piecewise.fit(volatility, edges, _PRICE_TOL, _PRICE_SAMPLES)
    kinks = [math.exp(x) for x in _distinct(np.log(breaks), _SAME_KINK)]
    if residual > 0 or len(kinks) > _MAX_KINKS:
        return [], True
    return kinks, bool(kinks)


def along_rows(
    function: Callable[[Any, Array], Array], count: int, left: Array, right: Array
) -> tuple[Any, Array, Array]:
    """Brackets around the kinks and jumps of `count` functions, inside the given intervals.

    `function` takes rows and points that broadcast, and gives signals along a new first axis. A
    break shows as a fourth difference far above its neighbours'. Returns each one's row, and the
    two ends of a bracket that is about 1e-8 of its interval wide for a jump.
    """
    rows, lows, widths = np.arange(count), left[None], (right - left)[None]
    located, noise = [], None
    for depth in range(_ZOOMS + 1):
        samples = function(rows[:, None, None], lows[..., None] + widths[..., None] * _INSIDE)
        misfit = np.abs(samples @ _FOURTH_DIFFERENCE)
        if noise is None:
            sizes = np.abs(samples).max(axis=3)
            noise = _NOISE * (sizes + np.median(sizes, axis=2, keepdims=True))
            padded = np.pad(misfit, ((0, 0), (0, 0), (2, 2)), mode="edge")
            usual = np.minimum(padded[..., :-4], padded[..., 4:])
        else:
            usual = misfit.min(axis=2, keepdims=True)
        # Where every neighbour has a break too, it still shows against the function's own change.
        usual = np.minimum(_STANDS_OUT * usual, np.ptp(samples, axis=3) / _STANDS_OUT)
        broken = (misfit > noise + usual).any(axis=0)
        if depth >= _LASTING:
            ended = ~broken.any(axis=1) | (depth == _ZOOMS)
            located.append((rows[ended], lows[ended, 0], lows[ended, -1] + widths[ended, -1]))
            broken[ended] = False
        at, part = np.nonzero(broken)
        if not at.size or at.size > _MAX_BREAKS * count:
            break
        noise = np.broadcast_to(noise, misfit.shape)[:, at, part, None]
        low, width = (
            np.broadcast_to(each, broken.shape)[at, part, None] for each in (lows, widths)
        )
        widths = np.repeat(width / _PARTS, _PARTS, axis=1)
        rows, lows = rows[at], low + widths * np.arange(_PARTS)
    rows, lows, highs = (np.concatenate(each) for each in zip(_NONE, *located, strict=True))
    return rows, lows, highs
