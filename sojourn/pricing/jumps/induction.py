"""Backward induction under jumps, where theta comes from the generator and not from gamma."""

import math
from typing import Protocol, cast

import numpy as np

from sojourn._checks import Array
from sojourn.chains.interpolation import ORDER
from sojourn.pricing import readout
from sojourn.pricing.american import AmericanInduction
from sojourn.pricing.events import settle
from sojourn.pricing.generator import Generator
from sojourn.pricing.induction import OPEN, Induction, Mask, Propagator
from sojourn.pricing.job import BUMPS, DELTA, THETA, VALUE, Scenario
from sojourn.pricing.jumps.dense import Dense
from sojourn.pricing.jumps.fourier import Fourier
from sojourn.pricing.jumps.generator import JumpGenerator
from sojourn.solvers import krylov


class Timed(Propagator, Protocol):
    #: The error that refinement cannot see.
    doubt: float

    def decay(self, values: Array) -> Array:
        """The rate at which today's values change in calendar time, at fixed states."""


class DenseInduction(Induction):
    def propagator(self, scenario: Scenario, states: Array, level: int) -> Propagator:
        return Dense(JumpGenerator(self.plan, scenario, states, self.closed), level)

    def finish(
        self, propagator: Propagator, values: Array, alive: slice, readings: Array, noise: Array
    ) -> None:
        job, generator, timed = self.job, propagator.generator, cast(Timed, propagator)
        decay = np.array(timed.decay(values)[:, alive], order="C")
        found = np.empty((BUMPS, job.spots.size))
        noise[VALUE] = np.maximum(noise[VALUE], timed.doubt)
        states = generator.states[alive]
        readout.read(states, decay, readout.NO_RATES, job.rows, job.spots, *self.today, found)
        readings[THETA] = found[VALUE]
        if generator.moving:
            first = generator.first_stretch()
            readings[THETA] -= math.log(job.growth(first)) / first * job.spots * readings[DELTA]
        if self.terms.american and not self.terms.knock_in:
            readings[THETA] *= readings[VALUE] > job.payoff_at(job.spots)


class DenseAmericanInduction(DenseInduction, AmericanInduction):
    pass


class LeapingInduction(DenseInduction):
    def leap(self, propagator: Propagator, values: Array) -> int:
        """Cross regular monitoring dates together, as a power of one step."""
        plan, terms, generator = self.plan, self.terms, propagator.generator
        count, states, size = plan.dates.size, generator.states, plan.survey.size
        steady = generator.model.stationary and not (self.job.dividends or plan.survey.knots)
        if not steady or terms.monitoring is None or len(values) > generator.layers or count < 100:
            return 0
        gap = terms.expiry / count
        if np.abs(np.diff(plan.dates, prepend=0.0) - gap).max() > 1e-13 * terms.expiry:
            return 0
        decay, mask = generator.rebate_unit(terms.expiry - gap), Mask(plan, states)
        if not mask.exact and plan.solver != "swift":
            return 0
        sizes = np.tile(1 + states / self.job.span()[1], len(values)) * math.sqrt(len(values))
        weights, tables = np.append(sizes, 1 / size), generator.spread(plan.payoff.tables)

        def step(scaled: Array) -> Array:
            """The last entry is what one unit of rebate is worth, which makes the step linear."""
            moved = scaled * weights
            moved[-1] *= decay
            rows, unit = moved[:-1].reshape(values.shape), float(moved[-1])
            propagator.advance(rows, 0.0, gap)
            if mask.exact:
                mask.apply(rows, mask.rebates, unit)
            else:
                event = (terms.lower or -1.0, terms.upper, unit, 0.0, False, False)
                settle(states, rows, tables, self.rebate, event, ORDER, OPEN)
            return moved / weights

        # Bumped scenarios take differences, so they need more digits than the tolerance.
        tol = self.job.tightest() / 30 if self.job.bumped is None else 1e-12 * size
        found = krylov.power(step, np.append(values, 1.0) / weights, count - 1, tol)
        if found is None:
            return 0
        values[:] = (found * weights)[:-1].reshape(values.shape)
        cast(Timed, propagator).doubt = tol + (1e-15 + plan.survey.odds) * np.abs(found).max()
        return count - 1


class FourierInduction(LeapingInduction):
    def propagator(self, scenario: Scenario, states: Array, level: int) -> Propagator:
        return Fourier(Generator(self.plan, scenario, states, self.closed))
