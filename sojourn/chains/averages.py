"""A running average on a grid: its values backwards through a fixing, or its law forwards."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel
from sojourn._floats import MAX_LOG
from sojourn.solvers import spreading

#: The step on level 1, in standard deviations, which balances its error with the price grid's.
_STEP = 0.45
#: Where the drift or the spots' spread outweighs the noise, the step is still this share of theirs.
_LEAST_NOISE = 0.1


class Averages:
    """States of the running average, even in asinh(log(average / centre) / width)."""

    def __init__(
        self,
        prices: Array,
        spots: tuple[float, float],
        deviation: float,
        drift: float,
        level: int,
        geometric: bool,
    ) -> None:
        """`deviation` and `drift` are those of the log price, up to expiry."""
        self.prices, self.geometric, self.centre = prices, geometric, math.sqrt(spots[0] * spots[1])
        self.width = deviation + drift / 2 + math.log(spots[1] / spots[0]) / 2
        self.step = _STEP * max(deviation / self.width, _LEAST_NOISE) / level
        low, high = np.arcsinh(np.log(prices[[0, -1]] / self.centre) / self.width)
        self.first = low - 4 * self.step
        places = self.first + self.step * np.arange(math.ceil((high - low) / self.step) + 10)
        self.states = self.centre * np.exp((self.width * np.sinh(places)).clip(-MAX_LOG, MAX_LOG))
        # Values are interpolated over this, which keeps those that grow with the average bounded.
        self.sizes = (self.centre + self.states)[:, None, None]

    def fix(self, values: Array, share: float, prices: Array | None = None) -> Array:
        """Before a fixing that has this share of the weight so far. The first leaves one row.

        The values' columns are the grid's prices, unless others are given.
        """
        prices = self.prices if prices is None else prices
        before = self.states[: 1 if share == 1 else None, None]
        if self.geometric:
            after = before ** (1 - share) * prices**share
            after[:, 0] = self.prices[0]  # The lowest price stands for zero.
        else:
            after = (1 - share) * before + share * prices
        positions = (np.arcsinh(np.log(after / self.centre) / self.width) - self.first) / self.step
        return spreading.pick(values / self.sizes, positions) * (self.centre + after)[:, None]


@kernel
def add_fixing(
    masses: Array,
    totals: Array,
    roots: Array,
    low: float,
    spacing: float,
    share: float,
    geometric: bool,
) -> Array:
    """The law of log(share + (1 − share)·exp(Y)), or of (1 − share)·Y if `geometric`.

    Y is on a uniform grid from `low`. Its masses are tilted by `roots`, which is exp(Y/2) or 1.
    Untilted, each column should add up to its entry of `totals`.
    """
    nodes, columns = masses.shape
    positions, factors, weights = np.empty(nodes), np.ones(nodes), np.empty(spreading.POINTS)
    untilts = np.ones(nodes)
    if geometric:
        for i in range(nodes):
            positions[i] = (1.0 - share) * i - share * low / spacing
    else:
        for i in range(nodes):
            positions[i], untilts[i] = share + (1.0 - share) * roots[i] * roots[i], 1.0 / roots[i]
            factors[i] = math.sqrt(positions[i]) * untilts[i]
        for i in range(nodes):
            positions[i] = (math.log(positions[i]) - low) * (1.0 / spacing)
    # The lowest node holds whatever the others do not.
    missing, lowest = np.empty(columns), factors[0] / untilts[0]
    for c in range(columns):
        total = totals[c]
        for i in range(nodes - 1, 0, -1):
            total -= untilts[i] * masses[i, c]
        missing[c] = total
    factors[0] = 0.0
    out = spreading.scatter(positions, factors, masses)
    spreading.deposit(positions[0], lowest, missing, weights, out)
    return out
