"""The process's own chain, to which a statistic's state is added."""

import dataclasses
import functools
import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from sojourn._checks import Array
from sojourn.chains.events import NO_TABLE
from sojourn.chains.factor import FactorGrid
from sojourn.chains.interpolation import ORDER
from sojourn.chains.mesh import Mesh
from sojourn.contracts.claim import NO_DATES, SAME_TIME
from sojourn.contracts.payments import Vanilla
from sojourn.market import NO_DROP
from sojourn.pricing.job import Job
from sojourn.pricing.refinement import Convergence
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.pricing.steppers.base import Discretisation, Stepper

#: From a job to its chain.
Chains = Callable[[Job], Discretisation]
#: A dividend today comes this long after today's price is seen.
_SOON = 5 * SAME_TIME
#: A thinned grid with a second factor has this density of cells in the tails, and this many in the
#: factor, so that four levels of its transition matrix fit in memory.
_TAIL_SLOPE, _FACTOR_CELLS = 0.2, 4


class Carrier:
    """The grids that an option at the money would be priced on, if exercised on `dates`."""

    def __init__(
        self, job: Job, chains: Chains, dates: Array = NO_DATES, thinning: float = 1.0
    ) -> None:
        (first, last), dividends = job.span(), [(max(t, _SOON), drop) for t, drop in job.dividends]
        claim = job.claim._replace(final=Vanilla(math.sqrt(first * last), 1), rights=dates)
        tols = job.tols * last / job.size()
        # Grids are not shaped for that first instant, whose tiny cells would spoil gamma.
        soonest = next((time for time, _ in job.dividends if time), claim.expiry)
        later = [(time or soonest, drop) for time, drop in job.dividends]
        grids = chains(job._replace(claim=claim, dividends=later, tols=tols, rows=0 * job.rows))
        if thinning < 1 and not grids.convergence.spectral:
            mesh, domain, factor = grids.mesh, grids.domain, grids.factor
            shape = [(x, width, thinning * weight) for x, width, weight in mesh.terms.tolist()]
            slope = thinning * mesh.slope if factor is None else _TAIL_SLOPE
            low, high = mesh.states(1)[[0, -1]] if factor is None else (domain.low, domain.high)
            if isinstance(factor, FactorGrid):
                factor = factor._replace(cells=min(factor.cells, _FACTOR_CELLS))
            mesh = Mesh.build(low, high, mesh.origin, slope, shape, ())
            grids = dataclasses.replace(grids, mesh=mesh, factor=factor)
        self.job, self.grids = job, grids
        self.stops = list(timeline(claim.expiry, grids.domain.knots, dividends))
        self.truncation_error = grids.domain.truncation_error * job.size() / last

    def convergence(self, rough: bool, sampled: bool = False) -> Convergence:
        """A chain's error is a series in h², and so is that of an average `sampled` on dates."""
        own, order = self.grids.convergence, Convergence((2, 4), rough, self.job.size())
        if not own.spectral:
            return order
        order = order._replace(stencil=own.stencil)
        blind = own.blind[0], own.blind[1] / own.size * order.size
        return order if sampled else order._replace(powers=(), spectral=True, blind=blind)

    def between(self, start: float, end: float) -> list[Stop]:
        """The knots and dividends from `end` back to just after `start`."""
        return [stop for stop in self.stops if start + SAME_TIME < stop.time <= end + SAME_TIME]

    def _stops(self, start: float, end: float) -> list[Stop]:
        stops = self.between(start, end)
        drop = stops.pop(0).drop if stops and stops[0].time >= end - SAME_TIME else NO_DROP
        return [Stop(end, drop, False, False, -1), *stops, Stop(start, NO_DROP, False, False, -1)]

    def advance(self, stepper: Stepper, values: Array, start: float, end: float) -> None:
        """From a fixing at `end`, which comes after any dividend then, back to one at `start`."""
        pay = functools.partial(pay_dividend, stepper)
        roll_back(iter(self._stops(start, end)), values, pay, stepper.step_back)

    def push(self, stepper: Stepper, masses: Array, start: float, end: float) -> None:
        """The transpose of `advance`, for a stepper that goes forward."""
        for earlier, later in pairwise(reversed(self._stops(start, end))):
            stepper.advance(masses, earlier.time, later.time)
            pay_dividend(stepper, masses, later)


def pay_dividend(stepper: Stepper, values: Array, stop: Stop) -> Array:
    if stop.drop:
        nothing = np.zeros((len(values), *NO_TABLE.shape))
        drop = -1.0, math.inf, 1.0, stop.drop.cash, stop.drop.kept, False, False
        stepper.project(stop.time, values, nothing, NO_TABLE, drop, ORDER)
        stepper.work += 20 * values.size
    return values
