"""Asians on a chain enlarged by the running average.

Between fixings the average stands still, so its states are rows that share one factorisation of the
price's generator. A fixing moves each state to a new average, whose value is interpolated.
"""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.accumulators import Average
from sojourn.market import accrued
from sojourn.pricing.job import Estimate, Job, Scenario
from sojourn.pricing.paths.chain import Carrier, Walk
from sojourn.pricing.paths.levels import Reading, allow, converge
from sojourn.pricing.paths.statistic import projected
from sojourn.solvers import spreading


class _Averages:
    """States of the running average, even in asinh(log(average / centre) / width)."""

    def __init__(self, carrier: Carrier, prices: Array, level: int, geometric: bool) -> None:
        (first, last), found = carrier.job.span(), carrier.plan.survey
        self.prices, self.geometric, self.centre = prices, geometric, math.sqrt(first * last)
        cash = sum(cash for _, cash in carrier.job.dividends) / first
        drift = max(-found.drifts[0], found.drifts[1]) * found.terms.expiry + min(cash, 1.0)
        deviation = min(found.deviation, 1.0)
        self.width = deviation + drift / 2 + math.log(last / first) / 2
        self.step = 0.45 * max(deviation / self.width, 0.1) / level
        low, high = np.arcsinh(np.log(prices[[0, -1]] / self.centre) / self.width)
        self.first = low - 4 * self.step
        places = self.first + self.step * np.arange(math.ceil((high - low) / self.step) + 10)
        self.states = self.centre * np.exp((self.width * np.sinh(places)).clip(-200, 200))
        # Values are interpolated over this, which keeps those that grow with the average bounded.
        self.sizes = (self.centre + self.states)[:, None, None]

    def fix(self, values: Array, share: float) -> Array:
        """Before a fixing that has this share of the weight so far. The first leaves one row."""
        before = self.states[: 1 if share == 1 else None, None]
        if self.geometric:
            after = before ** (1 - share) * self.prices**share
            after[:, 0] = self.prices[0]  # The lowest price stands for zero.
        else:
            after = (1 - share) * before + share * self.prices
        positions = (np.arcsinh(np.log(after / self.centre) / self.width) - self.first) / self.step
        return spreading.pick(values / self.sizes, positions) * (self.centre + after)[:, None]


def estimate(job: Job, path: Average) -> Estimate:
    """For one strike."""
    carrier = Carrier(job)

    def solve(scenario: Scenario, level: int) -> Reading:
        walk = Walk(carrier, scenario, level)
        average = path.sampled([time for time, _, _ in reversed(walk.stops)], level)
        assert average.times is not None
        grid, size = _Averages(carrier, walk.states, level, path.geometric), walk.states.size
        entries = grid.states.size * walk.layers * size
        allow(3 * entries, entries * average.times.size * (10 if walk.layers == 1 else 30))
        totals = average.spot + np.cumsum(average.weights)
        if path.geometric:
            paid_on = math.exp(average.known) * grid.states ** totals[-1]
        else:
            paid_on = average.known + totals[-1] * grid.states
        inner = paid_on[(grid.states >= walk.states[0]) & (grid.states <= walk.states[-1])]
        pieces, rate = job.terms.payoff._pieces(inner[0], inner[-1]), scenario.market.rate
        paid = projected(pieces.tables, paid_on)[0]
        paid *= math.exp(accrued(rate, average.times[-1]) - accrued(rate, job.terms.expiry))
        values = np.broadcast_to(paid[:, None, None], (paid.size, walk.layers, size))
        edges, shares = [0.0, *average.times.tolist()], (average.weights / totals).tolist()
        for n in reversed(range(len(shares))):
            values = grid.fix(values, shares[n])
            walk.advance(values.reshape(-1, size), edges[n], edges[n + 1])
        rows = values.reshape(-1, size)
        today = [walk.generator.gather(rows), walk.decay(rows)]
        if average.spot:
            today = [grid.fix(each[:, None], 1.0)[0] for each in today]
        work = walk.propagator.work + 6 * entries * len(shares)
        return Reading(walk.read(job, *today), entries, work, carrier.lost + pieces.error)

    return converge(job, solve, (2, 4), carrier.plan.solver, path.times is not None)
