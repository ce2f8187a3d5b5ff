"""Asians on a chain enlarged by the running average.

Between fixings the average stands still, so its states are rows that share one factorisation of the
price's generator. A fixing moves each state to a new average, whose value is interpolated.
"""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.chains.averages import Averages
from sojourn.chains.events import NO_TABLE, projected
from sojourn.contracts.payments import Payment
from sojourn.contracts.statistics import Average
from sojourn.market import accrued, forward
from sojourn.pricing.job import Estimate, Job, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.rollback import over_periods
from sojourn.pricing.statistics.carrier import Carrier, Chains
from sojourn.pricing.steppers.base import Stepper
from sojourn.solvers.limits import allow
from sojourn.solvers.piecewise import Split

#: A payoff of the final price over the average is searched for breaks up to this ratio either way.
_FARTHEST_RATIO = 1e3


def _floating(payoff: Payment, stepper: Stepper, known: Array, last: float) -> Array:
    """A·payoff(S/A) on the states S, with a row for each A = known + last·S."""

    def paid(part: float, prices: Array) -> Array:
        return (part + last * prices) * payoff(prices / (part + last * prices))

    ratio = min(stepper.states[-1] / stepper.states[0], _FARTHEST_RATIO)
    breaks = np.array(
        [k for k in payoff.piecewise(1 / ratio, ratio).breaks if k > 0 and last * k < 1]
    )
    rows = np.empty((known.size, stepper.states.size))
    for row, part in zip(rows, known.tolist(), strict=True):
        prices, matrix = stepper.projector(part * breaks / (1 - last * breaks), np.empty(0))
        row[:], near = paid(part, stepper.states), matrix.any(axis=1)
        if near.any():
            row[near] = matrix[near] @ paid(part, prices)
    return rows


def estimate(job: Job, path: Average, chains: Chains) -> Estimate:
    if job.rows.any():
        strikes = (np.flatnonzero(job.rows == row) for row in np.unique(job.rows))
        return job.in_groups(strikes, lambda some: estimate(some, path, chains))
    carrier, payoff, expiry = Carrier(job, chains), job.claim.payoff, job.claim.expiry
    # The grid's top suits only values that are bounded or in proportion to the price. So the line
    # that the payoff ends in is priced apart, from the mean of the average.
    straight = math.inf if path.geometric else payoff.straight_from(job.span()[1])
    linear = not path.geometric and (payoff.linear_tails or straight < math.inf)
    domain = carrier.grids.domain
    drift = domain.travel + job.share_dropped()
    shape = job.span(), min(domain.deviation, 1.0), drift

    def solve(scenario: Scenario, level: int) -> Reading:
        stepper = carrier.grids.stepper(scenario, level)
        average = path.sampled([stop.time for stop in reversed(carrier.stops)], level)
        average, last = average.before(expiry) if path.floating else (average, 0.0)
        assert average.times is not None
        grid, size = Averages(stepper.states, *shape, level, path.geometric), stepper.states.size
        entries = grid.states.size * stepper.layers * size
        allow(
            3 * entries, entries * max(average.times.size, 1) * (10 if stepper.layers == 1 else 30)
        )
        totals = np.cumsum(np.append(average.spot, average.weights))
        if path.geometric:
            paid_on = math.exp(average.known) * grid.states ** totals[-1]
        else:
            paid_on = average.known + totals[-1] * grid.states
        edges, shares = [0.0, *average.times.tolist()], (average.weights / totals[1:]).tolist()
        rate, top = scenario.market.rate, grid.states.searchsorted(stepper.states[-1])
        discounts = np.exp([accrued(rate, time) - accrued(rate, expiry) for time in edges])
        # Two more rows: the fixings to come, and the asset if it has passed the top of the grid.
        rows: Array = np.zeros((2 + (paid_on.size if totals[-1] else 1), stepper.layers, size))
        if path.floating:
            split, misfit = Split.whole(NO_TABLE), 0.0
            rows[:-2] = _floating(payoff, stepper, paid_on[: len(rows) - 2], last)[:, None]
            rows[-1, :, -1] = stepper.states[-1] * payoff.size(1.0) * shape[1]
            carrier.advance(stepper, rows.reshape(-1, size), edges[-1], expiry)
        else:
            inner = paid_on[
                (grid.states >= stepper.states[0]) & (grid.states <= stepper.states[-1])
            ]
            tables, _, misfit = payoff.piecewise(inner[0], min(inner[-1], straight))
            split = (Split.of if linear else Split.whole)(tables)
            paid = discounts[-1] * projected(split.rest, paid_on)[0]
            rows[:-2], rows[-1, :, -1] = paid[:, None, None], abs(paid[top])

        def period(later: Array, n: int, start: float, end: float) -> Array:
            both = np.concatenate([grid.fix(later[:-2], shares[n]), later[-2:]])
            if n == len(shares) - 1 and not path.floating:
                # The last fixing puts the payoff's kink across the prices.
                prices, matrix = stepper.projector(np.empty(0), stepper.states)
                if (near := matrix.any(axis=1)).any():
                    sampled = grid.fix(
                        paid[:, None, None].repeat(prices.size, 2), shares[n], prices
                    )
                    both[:-2, :, near] = sampled @ matrix[near].T
            both[-2] += average.weights[n] * discounts[n + 1] * stepper.states
            carrier.advance(stepper, both.reshape(-1, size), start, end)
            return both

        rows = (over_periods(average.times, rows, period) if shares else rows).reshape(-1, size)
        level_rows, today = stepper.gather(rows), []
        cash = split.constants + split.slopes * (average.known + average.spot * stepper.states)
        for each, pace in ((level_rows, 1.0), (stepper.decay(rows), forward(rate, 0.0))):
            rest = grid.fix(each[:-2, None], 1.0)[0] if average.spot else each[:-2]
            today.append(rest + split.slopes * each[-2] + pace * discounts[0] * cash)
        floor = np.interp(job.spots, stepper.states, abs(level_rows[-1]))
        floor += carrier.truncation_error + misfit
        work = stepper.work + 6 * entries * len(shares)
        table = stepper.read(job.rows, job.spots, today[0], today[1])
        return Reading(table, entries, stepper.solver, work, floor)

    return refine(job, solve, carrier.convergence(path.times is not None, path.times is None))
