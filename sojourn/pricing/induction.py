"""Backward induction on one grid, from expiry to today's spots."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.chains.interpolation import ORDER
from sojourn.market import accrued, forward
from sojourn.pricing import readout
from sojourn.pricing.events import knock, settle, tabulate
from sojourn.pricing.job import BUMPS, VALUE, Scenario
from sojourn.pricing.plan import Plan
from sojourn.pricing.propagation import Exponential, Generator, Stopping
from sojourn.pricing.result import ExerciseBoundary
from sojourn.pricing.timeline import stops
from sojourn.solvers.obstacle import pasting

_OPEN = (False, False)
_NOTHING = np.zeros((1, 6))


class Induction:
    """Solves a plan at any level of refinement."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.job, self.terms = plan, plan.job, plan.survey.terms
        terms = self.terms
        self.walled = terms.monitoring is None and not terms.knock_in
        self.closed = (terms.lower > 0, terms.upper < math.inf) if self.walled else _OPEN
        # An obstacle would clip the high order's overshoot, and stepped spacing defeats it.
        self.order = 2 if terms.american or plan.survey.kinks else ORDER
        self.rebate = plan.rebate.tables[0]
        model, market, _ = self.job.scenarios[0]
        rate = forward(market.rate, 0.0)
        sigma = model._constant()
        sigmas = np.array([sigma]) if sigma is not None else model._sample(self.job.spots, 0.0)
        self.today = (rate, rate - forward(market.dividend_yield, 0.0), sigmas)
        self.stopping: Stopping | None = None

    def solve(self, level: int, readings: Array, noise: Array) -> tuple[int, int]:
        """Fill in each quantity, and any error that refinement cannot see.

        Returns the work done, and the number of time steps.
        """
        states = self.plan.mesh.states(level)
        roll = self._american if self.terms.american else self._european
        self._final: Array | None = None
        work, steps = roll(self.job.scenarios[0], states, level, readings, noise)
        for row, scenario in enumerate(self.job.scenarios[1:], BUMPS):
            moved = np.empty((BUMPS, self.job.spots.size))
            roll(scenario, states, level, moved, moved.copy())
            readings[row] = (moved[VALUE] - readings[VALUE]) / scenario.size
        return work, steps

    def _european(
        self, scenario: Scenario, states: Array, level: int, readings: Array, noise: Array
    ) -> tuple[int, int]:
        """Everything without a continuous right to exercise."""
        generator = Generator(self.plan, scenario, states, self.closed)
        propagator = Exponential(generator, level)
        timeline = stops(
            self.terms.expiry, self.plan.dates, self.plan.survey.knots, self.job.dividends
        )
        later, dated, cash = next(timeline)
        if self._final is None:
            self._final = np.empty((len(self.plan.payoff.tables), states.size))
            self._settle(generator, self._final, later, dated, cash)
        values = self._final.copy() if len(self.job.scenarios) > 1 else self._final
        mask = _Mask(self.plan, states) if self.terms.monitoring is not None else None
        for time, dated, cash in timeline:
            propagator.advance(values, time, later)
            later = time
            if time > 0 and (dated or cash):
                if mask is not None and mask.exact and not cash:
                    mask.apply(values, self._discount(scenario, time))
                else:
                    self._settle(generator, values, time, dated, cash)
                    propagator.work += 4 * values.size
        readout.read(states, values, self.job.rows, self.job.spots, *self.today, readings)
        return propagator.work, propagator.steps

    def _discount(self, scenario: Scenario, time: float) -> float:
        """What one unit of rebate is worth at a hit at `time`."""
        if self.terms.rebate_at_hit:
            return 1.0
        rate = scenario.market.rate
        return math.exp(accrued(rate, time) - accrued(rate, self.terms.expiry))

    def _settle(
        self, generator: Generator, values: Array, time: float, dated: bool, cash: float
    ) -> None:
        terms = self.terms
        watched = not terms.knock_in and (terms.monitoring is None or dated)
        lower, upper = (terms.lower or -1.0, terms.upper) if watched else (-1.0, math.inf)
        exercise = terms.american or (dated and terms.monitoring is None)
        discount = self._discount(generator.scenario, time)
        event = (lower, upper, discount, cash, exercise, time == terms.expiry)
        prices = generator.states * generator.frame(time) if generator.moving else generator.states
        settle(prices, values, self.plan.payoff.tables, self.rebate, event, self.order, self.closed)

    def _american(
        self, scenario: Scenario, states: Array, level: int, readings: Array, noise: Array
    ) -> tuple[int, int]:
        """Row 0 may be exercised. A knock-in is row 1, which turns into row 0 at the barrier."""
        terms, table = self.terms, self.plan.payoff.tables[0]
        generator = Generator(self.plan, scenario, states, self.closed)
        payoff = tabulate(table, states, True)
        propagator = Stopping(generator, level, payoff)
        values = np.array([payoff, tabulate(self.rebate, states, False)][: 1 + terms.knock_in])
        mask = _Mask(self.plan, states)
        later = terms.expiry
        for time, dated, cash in stops(
            later, self.plan.dates, self.plan.survey.knots, self.job.dividends
        ):
            if time < later:
                ends = values[0, [0, -1]]
                for side, end in enumerate((0, -1)):
                    if self.closed[side]:
                        ends[side] = self._discount(scenario, later) * mask.rebates[end]
                        values[0, end] = ends[side]
                propagator.advance(values, time, later, ends)
            later = time
            if time == 0:
                break
            if terms.knock_in and (dated or terms.monitoring is None):
                mask.copy(values[0], values[1])
            if cash:
                if terms.knock_in:
                    self._drop_knock_in(states, values, cash, dated)
                self._settle(generator, values[:1], time, dated, cash)
            elif dated and not terms.knock_in:
                mask.apply(values, self._discount(scenario, time))
        job = self.job
        readout.read(states, values[-1:], job.rows, job.spots, *self.today, readings)
        if not terms.knock_in:
            rise, edges = pasting(propagator.rates, payoff), propagator.edges[-1][2][-1]
            readout.read_stopped(
                states,
                values[0],
                table,
                payoff,
                rise,
                edges,
                job.spots,
                *self.today,
                readings,
                noise,
            )
        if scenario is job.scenarios[0]:
            self.stopping = propagator
        return propagator.work, propagator.steps

    def _drop_knock_in(self, states: Array, values: Array, cash: float, dated: bool) -> None:
        """Shift row 1 by a dividend, as row 0 less a knock-out: each of these is smooth."""
        terms, tables = self.terms, self.plan.payoff.tables
        plain = (-1.0, math.inf, 1.0, cash, False, False)
        watched = dated or terms.monitoring is None
        out = (terms.lower or -1.0, terms.upper, *plain[2:]) if watched else plain
        low, high = 0, states.size
        if terms.monitoring is None:
            low, high = np.searchsorted(states, (terms.lower, terms.upper)).tolist()
            high += 1
        shortfall, held = np.array([(values[0] - values[1])[low:high]]), values[:1].copy()
        settle(states, held, tables, _NOTHING, plain, 2, _OPEN)
        settle(states[low:high], shortfall, tables, _NOTHING, out, 2, _OPEN)
        values[1] = held[0]
        values[1, low:high] -= shortfall[0]

    def boundary(self) -> ExerciseBoundary:
        """The exercise boundary on the finest level."""
        assert self.stopping is not None
        times, places = [], []
        for start, end, edges in reversed(self.stopping.edges):
            steps, slots = np.nonzero(edges[::-1] >= 0)
            times.append(start + (end - start) * (1 - (1 - steps / len(edges)) ** 2))
            places.append(edges[::-1][steps, slots])
        states = self.stopping.generator.states
        prices = np.interp(np.concatenate(places), np.arange(states.size), states)
        return ExerciseBoundary(np.concatenate(times), prices)


class _Mask:
    """A barrier check on a grid that has each barrier on a state or midway between two."""

    def __init__(self, plan: Plan, states: Array) -> None:
        terms = plan.survey.terms
        self.exact = not (plan.survey.moving or plan.rebate.breaks)
        self.low = int(states.searchsorted(terms.lower, "right"))
        self.high = int(states.searchsorted(terms.upper))
        self.rebates = tabulate(plan.rebate.tables[0], states, False)

    def apply(self, values: Array, discount: float) -> None:
        knock(values, self.rebates, discount, self.low, self.high)

    def copy(self, source: Array, target: Array) -> None:
        knock(target[None], source, 1.0, self.low, self.high)
