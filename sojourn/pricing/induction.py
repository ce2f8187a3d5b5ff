"""Backward induction on one grid, from expiry to today's spots."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from sojourn._checks import Array
from sojourn.chains.interpolation import ORDER
from sojourn.market import forward
from sojourn.pricing import readout
from sojourn.pricing.events import knock, settle, tabulate
from sojourn.pricing.generator import Generator
from sojourn.pricing.job import BUMPS, VALUE, Index, Scenario
from sojourn.pricing.plan import Plan
from sojourn.pricing.propagation import Exponential, Stepper
from sojourn.pricing.timeline import Stop, stops

OPEN, ALL = (False, False), slice(None)
# On level m an input moves by this many times its scenario's size, over m². The one-sided
# difference's bias is then part of the series in h² that extrapolation removes, so the moves can
# be large enough to make rounding negligible.
_BUMP_GAIN = 4000.0


class Propagator(Protocol):
    #: The work done, in tridiagonal states solved, and the time steps taken.
    work: int
    steps: int

    @property
    def generator(self) -> Generator: ...

    def advance(self, values: Array, start: float, end: float) -> None:
        """Take each row of `values` from time `end` back to `start`."""


class Induction:
    """Solves a plan without a continuous right to exercise, at any level of refinement."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.job, self.terms = plan, plan.job, plan.survey.terms
        terms = self.terms
        walled = terms.monitoring is None and not terms.knock_in
        self.closed = (terms.lower > 0, terms.upper < math.inf) if walled else OPEN
        # An obstacle would clip the high order's overshoot, and stepped spacing defeats it.
        self.order = 2 if terms.american or plan.survey.kinks else ORDER
        self.rebate = plan.rebate.tables[0]
        model, market, _ = self.job.scenarios[0]
        rate, sigma = forward(market.rate, 0.0), model._constant()
        sigmas = np.array([sigma]) if sigma is not None else model._sample(self.job.spots, 0.0)
        self.today = (rate, rate - forward(market.dividend_yield, 0.0), sigmas)
        #: The values at expiry on the current level, which all scenarios share.
        self.final = np.empty((0, 0))

    def solve(self, level: int, readings: Array, noise: Array) -> tuple[int, int]:
        """Fill in each quantity, and any error that refinement cannot see.

        Returns the work done, and the number of time steps.
        """
        job, states = self.job, self.plan.mesh.states(level)
        effort = self.roll(job.scenarios[0], states, level, readings, noise)
        if job.bumped is not None:
            scenarios = job.scenarios[1:] if self.plan.rough else job.bumped(_BUMP_GAIN / level**2)
            moved, ignored = np.empty((2, BUMPS, job.spots.size))
            for row, scenario in enumerate(scenarios, BUMPS):
                self.roll(scenario, states, level, moved, ignored)
                readings[row] = (moved[VALUE] - readings[VALUE]) / scenario.size
        return effort

    def narrowed(self, elements: Index) -> "Induction":
        payoff, used = self.plan.payoff, np.unique(self.job.rows[elements])
        payoff = payoff._replace(tables=payoff.tables[used])
        return type(self)(self.plan._replace(job=self.job.select(elements), payoff=payoff))

    def timeline(self) -> Iterator[Stop]:
        return stops(self.terms.expiry, self.plan.dates, self.plan.survey.knots, self.job.dividends)

    def propagator(self, scenario: Scenario, states: Array, level: int) -> Propagator:
        generator = Generator(self.plan, scenario, states, self.closed)
        return (Stepper if self.plan.stepped else Exponential)(generator, level)

    def leap(self, propagator: Propagator, values: Array) -> int:
        """Cross the latest dates in one go, if there is a way. Returns how many."""
        return 0

    def finish(
        self, propagator: Propagator, values: Array, alive: slice, readings: Array, noise: Array
    ) -> None:
        """Amend the first scenario's readings, which assume a diffusion."""

    def roll(
        self, scenario: Scenario, states: Array, level: int, readings: Array, noise: Array
    ) -> tuple[int, int]:
        plan, job = self.plan, self.job
        propagator = self.propagator(scenario, states, level)
        generator, timeline = propagator.generator, self.timeline()
        later, dated, cash = next(timeline)
        if scenario is job.scenarios[0]:
            self.final = np.zeros((len(plan.payoff.tables), states.size))
            self.settle(generator, self.final, later, dated, cash)
        values = generator.spread(self.final if job.bumped is None else self.final.copy())
        mask = None if self.terms.monitoring is None else Mask(plan, states)
        for _ in range(self.leap(propagator, values)):
            later = next(timeline)[0]
        for time, dated, cash in timeline:
            propagator.advance(values, time, later)
            later = time
            if time > 0 and (dated or cash):
                if mask is not None and mask.exact and not cash:
                    mask.apply(values, mask.rebates, generator.rebate_unit(time))
                else:
                    self.settle(generator, values, time, dated, cash)
                    propagator.work += 4 * values.size
        exact = generator.steady and not (generator.moving or plan.rough)
        rates = generator.latest if exact else readout.NO_RATES
        readout.read(
            states, generator.gather(values), rates, job.rows, job.spots, *self.today, readings
        )
        if scenario is job.scenarios[0]:
            self.finish(propagator, values, ALL, readings, noise)
        return propagator.work, propagator.steps

    def settle(
        self, generator: Generator, values: Array, time: float, dated: bool, cash: float
    ) -> None:
        terms = self.terms
        watched = not terms.knock_in and (terms.monitoring is None or dated)
        lower, upper = (terms.lower or -1.0, terms.upper) if watched else (-1.0, math.inf)
        exercise = terms.exercise is None or (dated and terms.monitoring is None)
        discount = generator.rebate_unit(time)
        event = (lower, upper, discount, cash, exercise, time == terms.expiry)
        prices = generator.states * generator.frame(time) if generator.moving else generator.states
        tables = self.plan.payoff.tables
        tables = generator.spread(tables) if len(values) > len(tables) else tables
        settle(prices, values, tables, self.rebate, event, self.order, self.closed)


class Mask:
    """A barrier check on a grid that has each barrier on a state or midway between two."""

    def __init__(self, plan: Plan, states: Array) -> None:
        terms = plan.survey.terms
        #: Whether sampling at the states is enough, with no projection.
        self.exact = not (plan.survey.moving or plan.rebate.breaks or plan.job.method == "fourier")
        self.low = int(states.searchsorted(terms.lower, "right"))
        self.high = int(states.searchsorted(terms.upper))
        self.rebates = tabulate(plan.rebate.tables[0], states, False)

    def apply(self, values: Array, outside: Array, factor: float = 1.0) -> None:
        knock(values, outside, factor, self.low, self.high)
