"""The model's own chain, on which a path-dependent contract's state is added."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.chains.interpolation import ORDER
from sojourn.chains.mesh import Mesh
from sojourn.contracts.payoffs import Call
from sojourn.contracts.terms import NO_DATES
from sojourn.pricing import engine, readout
from sojourn.pricing.events import settle
from sojourn.pricing.induction import OPEN
from sojourn.pricing.job import BUMPS, THETA, VALUE, Job, Scenario
from sojourn.pricing.timeline import stops
from sojourn.solvers import piecewise

_NOTHING = piecewise.constant(0.0)


class Carrier:
    """The grids that an option at the money would be priced on, if exercised on `dates`."""

    def __init__(self, job: Job, dates: Array = NO_DATES, thinning: float = 1.0) -> None:
        first, last = job.span()
        size = job.terms.payoff._size(job.terms.level or last) or 1.0
        terms = job.terms._replace(payoff=Call(math.sqrt(first * last)), exercise=dates)
        tols, rows = job.tols * last / size, np.zeros_like(job.rows)
        plan = engine.chain_plan(job._replace(terms=terms, tols=tols, rows=rows, method="chain"))
        if thinning < 1:
            mesh, found, grid = plan.mesh, plan.survey, plan.factor
            shape = [(x, width, thinning * weight) for x, width, weight in mesh.terms.tolist()]
            slope = thinning * mesh.slope if grid is None else 0.2
            low, high = mesh.states(1)[[0, -1]] if grid is None else (found.low, found.high)
            mesh = Mesh.build(low, high, mesh.origin, slope, shape, ())
            plan = plan._replace(mesh=mesh, factor=grid and grid._replace(cells=min(grid.cells, 4)))
        self.job, self.plan, self.induction = job, plan, engine.induction(plan)
        #: The error from cutting off the range of prices.
        self.lost = plan.survey.truncation * size / last


class Walk:
    """One scenario on one level."""

    def __init__(self, carrier: Carrier, scenario: Scenario, level: int) -> None:
        self.carrier, self.states = carrier, carrier.plan.mesh.states(level)
        self.propagator = carrier.induction.propagator(scenario, self.states, level)
        self.generator = self.propagator.generator
        self.layers, job = self.generator.layers, carrier.job
        self.stops = list(
            stops(job.terms.expiry, NO_DATES, carrier.plan.survey.knots, job.dividends)
        )

    def between(self, start: float, end: float) -> list[tuple[float, float]]:
        """The times and dividends at which to pause, from `end` back to just after `start`."""
        return [(time, cash) for time, _, cash in self.stops if start + 1e-10 < time <= end + 1e-10]

    def advance(self, values: Array, start: float, end: float) -> None:
        """From a fixing at `end`, which comes after any dividend then, back to one at `start`."""
        later = end
        for time, cash in [*self.between(start, end), (start, 0.0)]:
            if time < later - 1e-10 or time == start:
                self.propagator.advance(values, time, later)
                later = time
            if cash:
                tables = np.zeros((len(values), *_NOTHING.shape))
                event = (-1.0, math.inf, 1.0, cash, False, False)
                settle(self.states, values, tables, _NOTHING, event, ORDER, OPEN)
                self.propagator.work += 20 * values.size

    def decay(self, values: Array) -> Array:
        """The rate at which today's values, at today's factor, change in calendar time."""
        if hasattr(self.propagator, "decay"):
            return self.propagator.decay(values)
        moved, span = values.copy(), 1e-6 * self.carrier.job.terms.expiry
        self.propagator.advance(moved, 0.0, span)
        return (values - moved) / span

    def read(self, job: Job, values: Array, decay: Array) -> Array:
        """The value and Greeks at the job's spots, from a row of each for each strike."""
        found = np.empty((2, BUMPS, job.spots.size))
        for rows, out in zip((values, decay), found, strict=True):
            rows, today = np.array(rows, order="C"), (0.0, 0.0, np.zeros(1))
            readout.read(self.states, rows, readout.NO_RATES, job.rows, job.spots, *today, out)
        found[0, THETA] = found[1, VALUE]
        return found[0]
