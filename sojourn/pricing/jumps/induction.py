"""Backward induction under jumps, where theta comes from the generator and not from gamma."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.chains.interpolation import ORDER
from sojourn.pricing import readout
from sojourn.pricing.american import AmericanInduction
from sojourn.pricing.events import settle
from sojourn.pricing.generator import Generator
from sojourn.pricing.induction import OPEN, Induction, Propagator
from sojourn.pricing.job import BUMPS, DELTA, THETA, VALUE, Scenario
from sojourn.pricing.jumps.dense import Dense
from sojourn.pricing.jumps.fourier import Fourier
from sojourn.pricing.jumps.generator import JumpGenerator
from sojourn.solvers import krylov


class DenseInduction(Induction):
    def propagator(self, scenario: Scenario, states: Array, level: int) -> Propagator:
        return Dense(JumpGenerator(self.plan, scenario, states, self.closed), level)

    def finish(
        self, propagator: Propagator, values: Array, alive: slice, readings: Array, noise: Array
    ) -> None:
        assert isinstance(propagator, Dense | Fourier)
        job, generator = self.job, propagator.generator
        decay, found = (
            np.array(propagator.decay(values)[:, alive], order="C"),
            np.empty((BUMPS, job.spots.size)),
        )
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


class FourierInduction(DenseInduction):
    def propagator(self, scenario: Scenario, states: Array, level: int) -> Propagator:
        return Fourier(Generator(self.plan, scenario, states, self.closed))

    def finish(
        self, propagator: Propagator, values: Array, alive: slice, readings: Array, noise: Array
    ) -> None:
        assert isinstance(propagator, Fourier)
        super().finish(propagator, values, alive, readings, noise)
        noise[VALUE] = propagator.doubt

    def leap(self, propagator: Propagator, values: Array) -> int:
        """Cross regular monitoring dates together, as a power of one step."""
        assert isinstance(propagator, Fourier)
        plan, terms, generator = self.plan, self.terms, propagator.generator
        count, states, size = plan.dates.size, generator.states, plan.survey.size
        steady = generator.model.stationary and not (self.job.dividends or plan.survey.knots)
        if not steady or terms.monitoring is None or len(values) > 1 or count < 100:
            return 0
        gap = terms.expiry / count
        if np.abs(np.diff(plan.dates, prepend=0.0) - gap).max() > 1e-13 * terms.expiry:
            return 0
        decay = generator.rebate_unit(terms.expiry - gap)
        weights = np.append(1 + states / self.job.span()[1], 1 / size)

        def step(scaled: Array) -> Array:
            """The last entry is what one unit of rebate is worth, which makes the step linear."""
            moved = scaled * weights
            moved[-1] *= decay
            rows, event = moved[None, :-1], (terms.lower or -1.0, terms.upper, float(moved[-1]))
            propagator.advance(rows, 0.0, gap)
            settle(
                states,
                rows,
                plan.payoff.tables,
                self.rebate,
                (*event, 0.0, False, False),
                ORDER,
                OPEN,
            )
            return moved / weights

        # Bumped scenarios take differences, so they need more digits than the tolerance.
        tol = self.job.tightest() / 30 if self.job.bumped is None else 1e-12 * size
        found = krylov.power(step, np.append(values, 1.0) / weights, count - 1, tol)
        if found is None:
            return 0
        values[0], propagator.doubt = (
            (found * weights)[:-1],
            tol + (1e-15 + plan.survey.odds) * np.abs(found).max(),
        )
        return count - 1
