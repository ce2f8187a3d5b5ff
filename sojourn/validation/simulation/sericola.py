"""The value of a continuous average on a uniformised chain, given the number of rings.

Between two neighbouring values of the chain, the chance that the average is above a level is a
polynomial in it. Sericola's recursion gives its Bernstein coefficients, as convex combinations.
"""

from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel
from sojourn.contracts.payments import TwoLines
from sojourn.errors import UnsupportedError
from sojourn.validation.trade import Trade

_MAX_WORK, _MAX_ENTRIES = 2e10, 2e7


@kernel
def _next(moved: Array, alive: Array, values: Array, levels: Array) -> Array:
    """[state, interval, k] for one more ring, from the matrix times the last coefficients."""
    size, intervals, n = moved.shape
    b = np.empty((size, intervals, n + 1))
    for i in range(size):
        edge = alive[i]
        for h in range(intervals):
            if values[i] >= levels[h + 1]:
                share, b[i, h, 0] = (levels[h + 1] - levels[h]) / (values[i] - levels[h]), edge
                for k in range(n):
                    edge = b[i, h, k + 1] = edge + share * (moved[i, h, k] - edge)
        edge = 0.0
        for h in range(intervals - 1, -1, -1):
            if values[i] <= levels[h]:
                share, b[i, h, n] = (levels[h + 1] - levels[h]) / (levels[h + 1] - values[i]), edge
                for k in range(n - 1, -1, -1):
                    edge = b[i, h, k] = edge + share * (moved[i, h, k] - edge)
    return b


def averages(trade: Trade, values: Array, step: Any, first: int, counts: int) -> Array:
    """A row for each count below `counts`, and a column for each strike."""
    from scipy.stats import binom

    payoff, levels = trade.claim.payoff, np.unique(values)
    if getattr(trade.claim.statistic, "geometric", False) or not isinstance(payoff, TwoLines):
        raise UnsupportedError("conditioning takes a call, put or digital on an arithmetic average")
    if (
        counts**2 * levels.size * step.nnz > _MAX_WORK
        or counts * levels.size * values.size > _MAX_ENTRIES
    ):
        raise UnsupportedError("conditioning would take too long on this chain; use method='plain'")
    strikes, widths = np.ravel(payoff.strikes), np.diff(levels)
    low, rise, high, slope = payoff.with_strikes(strikes).lines()
    # The interval that ends at or above each strike, since a digital pays at its strike.
    home = (levels.searchsorted(strikes) - 1).clip(0, max(widths.size - 1, 0))
    alive, table = np.ones(values.size), np.empty((counts, strikes.size))
    b = _next(np.empty((values.size, widths.size, 0)), alive, values, levels)
    for n in range(counts):
        if n:
            alive = step @ alive
            b = _next((step @ b.reshape(values.size, -1)).reshape(b.shape), alive, values, levels)
        areas = widths * b[first].mean(axis=1)
        mean = levels[0] * alive[first] + areas.sum()
        above = np.where(strikes <= levels[0], alive[first], 0.0)
        call = np.where(strikes <= levels[0], mean - strikes * alive[first], 0.0)
        for j in np.flatnonzero((strikes > levels[0]) & (strikes <= levels[-1])):
            h, ks = home[j], np.arange(n + 1)
            u = (strikes[j] - levels[h]) / widths[h]
            chances = binom.pmf(ks, n, u) if 0 < u < 1 else 1.0 * (ks == n)
            # One more trial gives the integral of each basis polynomial from u to 1.
            tails = chances.cumsum() - u * chances
            above[j] = chances @ b[first, h]
            call[j] = widths[h] * (tails @ b[first, h]) / (n + 1) + areas[h + 1 :].sum()
        jump = high - low - rise * strikes
        table[n] = low * alive[first] + rise * mean + (slope - rise) * call + jump * above
    return table
