"""Asians on a chain enlarged by the running average.

Between fixings the average stands still, so its states are rows that share one factorisation of the
price's generator. A fixing moves each state to a new average, whose value is interpolated.
"""

import dataclasses
import math
from itertools import pairwise

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn.chains.averages import Averages
from sojourn.chains.events import NO_TABLE, projected
from sojourn.contracts.payments import Payment
from sojourn.contracts.statistics import Average
from sojourn.market import accrued, forward
from sojourn.models.process import required
from sojourn.pricing.grids.grading import about
from sojourn.pricing.job import Estimate, Job, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.rollback import over_periods
from sojourn.pricing.statistics.carrier import Carrier, Chains
from sojourn.pricing.steppers.base import Stepper
from sojourn.pricing.steppers.spectral.base import Spectral
from sojourn.solvers.limits import allow
from sojourn.solvers.piecewise import Split

#: A payoff of the final price over the average is searched for breaks up to this ratio either way.
_FARTHEST_RATIO = 1e3
#: A stepper counts its steps for an average's smooth values. A kink needs this many times as many.
_PARTS = 2
#: Elements that suit the whole life do not resolve a forward start over less than this share of it.
_SHORT_TENOR = 0.4


def _breaks(payoff: Payment, states: Array) -> Array:
    ratio = min(states[-1] / states[0], _FARTHEST_RATIO)
    return np.array([k for k in payoff.piecewise(1 / ratio, ratio).breaks if k > 0])


def _floating(payoff: Payment, stepper: Stepper, breaks: Array, known: Array, last: float) -> Array:
    """A·payoff(S/A) on the states S, with a row for each A = known + last·S."""

    def paid(part: float, prices: Array) -> Array:
        return (part + last * prices) * payoff(prices / (part + last * prices))

    breaks = breaks[last * breaks < 1]
    rows = np.empty((known.size, stepper.states.size))
    for row, part in zip(rows, known.tolist(), strict=True):
        prices, matrix = stepper.projector(part * breaks / (1 - last * breaks), np.empty(0))
        row[:], near = paid(part, stepper.states), matrix.any(axis=1)
        if near.any():
            row[near] = matrix[near] @ paid(part, prices)
    return rows


def _from_each_start(carrier: Carrier, coarse: Spectral, start: float) -> Array:
    """A forward start's values in each layer as its strike is set, for each price then.

    They vary slowly with that price, but a low volatility needs fine elements about each.
    """
    (payoff, expiry, *_), grids, states = carrier.job.claim, coarse.grids, coarse.states
    scales = carrier.job.process.volatility(states, start) * math.sqrt(expiry - start)
    values, breaks = np.empty((coarse.layers, states.size)), _breaks(payoff, states)
    for i in paced(range(states.size)):
        mesh = about(grids.mesh, coarse.basis.nodes[i], np.log(breaks), scales[i])
        own = dataclasses.replace(grids, mesh=mesh).stepper(coarse.scenario, coarse.level)
        assert isinstance(own, Spectral)
        rows = own.spread(_floating(payoff, own, breaks, states[i : i + 1], 0.0))
        for earlier, later in reversed(list(pairwise(np.linspace(start, expiry, _PARTS + 1)))):
            carrier.advance(own, rows, earlier, later)
        values[:, i] = rows @ own.basis.at(coarse.basis.nodes[i : i + 1])[0]
        coarse.work += own.work
    return values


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
    one_fixing = path.floating and path.weights.tolist() == [1.0]
    short = one_fixing and _SHORT_TENOR * expiry > expiry - required(path.times)[0]
    own_grids = short and carrier.grids.convergence.spectral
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
        rows: Array = np.zeros(
            (2 + (paid_on.size if totals[-1] and not own_grids else 1), stepper.layers, size)
        )
        if path.floating:
            split, misfit = Split.whole(NO_TABLE), 0.0
            known, breaks = paid_on[: len(rows) - 2], _breaks(payoff, stepper.states)
            rows[:-2] = _floating(payoff, stepper, breaks, known, last)[:, None]
            rows[-1, :, -1] = stepper.states[-1] * payoff.size(1.0) * shape[1]
            carrier.advance(stepper, rows.reshape(-1, size), edges[-1], expiry)
            if isinstance(stepper, Spectral) and own_grids:
                rows[0], shares = _from_each_start(carrier, stepper, edges[-1]), []
                carrier.advance(stepper, rows.reshape(-1, size), 0.0, edges[-1])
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
