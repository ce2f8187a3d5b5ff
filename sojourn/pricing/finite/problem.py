"""A job on a process's own lattice: how exactly to solve it, and how to read the result."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import ROUNDING, SUM_ROUNDING
from sojourn.contracts.claim import Claim
from sojourn.market import Market, forward, knots
from sojourn.models.discounting import Lattice, Resolution
from sojourn.models.process import required
from sojourn.pricing.job import TYPICAL_RATE, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import EXACT, UNLIMITED, Convergence, Reading, refine
from sojourn.solvers.extrapolation import LEVELS, MIN_LEVELS
from sojourn.solvers.flow import Flow, Ledger

#: A chain with up to this many entries is so quick that it is always solved to this tolerance.
_SMALL, _EXACT = 20_000, 1e-13
#: A larger one's exponentials together get the tolerance over this, and each at most the second
#: figure.
_MARGIN, _LOOSEST_STEP = 100, 1e-7
#: A lattice's range is never narrower than for this relative tolerance, since width is cheap.
_LOOSEST_RANGE = 1e-5
#: A lattice is laid out for at least this long.
_SHORTEST = 1e-6
#: Each level of a sampled lattice divides the error several times, as a degree does, but the error
#: swings with a kink's place in its cell. This factor covers two levels that then agree by chance.
#: Below the second figure's share of the claim's size, it would magnify a digital's rounding.
_CAUTION, _NOISY = 4.0, 1e-9


def _changes(claim: Claim) -> list[float]:
    """The times at which a barrier changes."""
    own = [stage.end for stage in claim.knock.stages[:-1] if stage.end]
    return own + (_changes(claim.underlying) if claim.underlying else [])


def _last_payment(claim: Claim) -> float:
    bond = claim.bond.times.item(-1) if claim.bond else 0.0
    underlying = _last_payment(claim.underlying) if claim.underlying else 0.0
    return max(claim.paid_at(claim.expiry), bond, underlying)


def _discounted(generator: Any, rates: Array) -> Any:
    """generator − diag(rates). Where it has a whole diagonal, no sparse sum is needed."""
    from scipy import sparse

    rows = np.arange(rates.size).repeat(np.diff(generator.indptr))
    if np.count_nonzero(diagonal := generator.indices == rows) != rates.size:
        return generator - sparse.diags_array(rates)
    matrix = generator.copy()
    matrix.data[diagonal] -= rates
    return matrix


def _flow(lattice: Lattice, market: Market, claim: Claim, ledger: Ledger) -> Flow:
    """The lattice's generator, discounted at its own rates plus the market's."""
    own = lattice.times[lattice.times < (horizon := _last_payment(claim))]
    times = np.union1d(own, knots(market, horizon) + _changes(claim))
    starts = np.append(0.0, times)

    def matrix(period: int) -> Any:
        own = lattice.times.searchsorted(starts[period], "right")
        rates = lattice.rates[own] + forward(market.rate, starts[period])
        return _discounted(lattice.generators[own], rates)

    return Flow(times, matrix, ledger)


class Problem:
    """One scenario's lattice and flow, and the means to read a job's elements from them."""

    def __init__(self, job: Job, scenario: Scenario, level: int = 0) -> None:
        claim = job.claim
        self.job, self.claim, self.scenario = job, claim, scenario
        self.horizon = horizon = _last_payment(claim)
        dates = np.union1d([0.0, claim.expiry], claim.dates())
        spans = [np.diff(dates).min(initial=horizon), claim.expiry or horizon, horizon]
        gap, expiry, end = np.maximum(spans, _SHORTEST).tolist()
        typical = claim.typical or max(np.abs(job.spots).max(), TYPICAL_RATE)
        self.size = claim.outline.size(typical) or 1.0
        exponent = 3 - math.log(min(max(job.tightest() / self.size, SUM_ROUNDING), _LOOSEST_RANGE))
        resolution = Resolution(
            gap * (not claim.pays_recovery), expiry, end, exponent, max(level, 1)
        )
        #: A bound on the probability of what lies beyond a sampled lattice, where a strike may be.
        self.beyond = math.exp(-exponent) / resolution.level**2
        space = required(scenario.process.states)
        self.lattice: Lattice = space.lattice(job.spots, resolution, job.process.model)
        readers = self.lattice.readers
        rows = np.arange(readers.shape[0]).repeat(np.diff(readers.indptr))
        #: Their entries: the row, the weight and the state.
        self.readers = rows, readers.data, readers.indices
        self.states, tol = self.lattice.values, _EXACT
        if self.lattice.generators[0].nnz > _SMALL and len(job.scenarios) == 1:
            fixings: Any = claim.statistic and claim.statistic.times
            steps = dates.size + self.lattice.times.size + level**2 + np.size(fixings)
            largest = max(self.size, claim.rebate_size(), float(np.abs(self.states).max()))
            tol = max(min(job.tightest() / (_MARGIN * largest * steps), _LOOSEST_STEP), tol)
        self.ledger = Ledger(tol, level if self.lattice.line else 0)
        self.flow = _flow(self.lattice, scenario.market, claim, self.ledger)

    def shift_discount(self, start: float, end: float) -> float:
        """The factor by which the lattice's shift discounts, which the flow leaves out."""
        accrued = self.lattice.shift.accrued
        return math.exp(accrued(start) - accrued(end))

    def back(self, values: Array, start: float, end: float) -> Array:
        """The values at `start` of what is worth `values` at `end`."""
        return self.shift_discount(start, end) * self.flow.back(values, start, end)

    def decay(self, values: Array) -> Array:
        """The rate at which today's values change as time passes."""
        return self.flow.decay(values) + self.lattice.shift.level(0.0) * values

    def bond(self, start: float, end: float) -> Array:
        """In each state at `start`, the price of 1 at `end`."""
        return self.back(np.ones((self.states.size, 1)), start, end)[:, 0]

    def settlement(self, claim: Claim) -> Array:
        """In each state at the claim's expiry, what 1 that is then due is worth."""
        return self.bond(claim.expiry, claim.paid_at(claim.expiry))

    def wanted(self) -> Any:
        """The states that the readers look at."""
        return np.unique(self.lattice.readers.indices)

    def read(self, values: Array, decay: Array, states: int = 0) -> Reading:
        """From today's values and their decay, with a column for each strike."""
        count, (rows, weights, places) = self.job.spots.size, self.readers
        columns = self.job.rows[rows % count]
        table, change = (
            np.bincount(rows, weights * each[places, columns], 3 * count)
            for each in (values, decay)
        )
        return self.reading(
            np.append(table, change[:count]).reshape(4, count).astype(float), states
        )

    def reading(self, table: Array, states: int = 0) -> Reading:
        ledger = self.ledger
        floor = ledger.error + 4 * ROUNDING * np.abs(table[VALUE])
        if self.lattice.line:
            # A row's sum is off by the rounding of its diagonal, which acts as a rate of interest.
            stray = math.ulp(1.0) * self.flow.form(0).speed * self.horizon
            share = SUM_ROUNDING * ledger.level + stray + self.beyond
            floor += share * np.maximum(np.abs(table[VALUE]), self.size)
        return Reading(table, states or self.states.size, ledger.solver, ledger.work, floor)


def once(job: Job, solve: Callable[[Problem], Reading]) -> Estimate:
    """For a price with nothing to refine. The readers carry its error over to the Greeks."""

    def exactly(scenario: Scenario, level: int) -> Reading:
        reading = solve(problem := Problem(job, scenario))
        rows, weights, _ = problem.readers
        sizes = np.bincount(rows, np.abs(weights), 3 * job.spots.size).reshape(3, -1)
        gains = np.vstack([0 * sizes[0], sizes[1:], 2 * problem.flow.form(0).speed + sizes[0]])
        return reading._replace(errors=gains * reading.floor)

    return refine(job, exactly, EXACT, UNLIMITED)


def refined(
    job: Job, solve: Callable[[Problem, int], Reading], powers: tuple[int, ...] = ()
) -> Estimate:
    def on_level(scenario: Scenario, level: int) -> Reading:
        return solve(Problem(job, scenario, level), level)

    convergence = Convergence(powers, size=job.size())
    if not required(job.process.states).finite and job.tightest() > _NOISY * convergence.size:
        blind = LEVELS[MIN_LEVELS - 1], job.tightest()  # The first three may all agree by chance.
        convergence = convergence._replace(spectral=True, caution=_CAUTION, blind=blind)
    return refine(job, on_level, convergence)
