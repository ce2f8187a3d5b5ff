"""A claim on a grid of prices: its events, and its value at today's spots."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._checks import Array, Index
from sojourn._floats import NOISE, ROUNDING
from sojourn.chains import events, readout
from sojourn.chains.events import NO_TABLE, OPEN, tabulate
from sojourn.chains.interpolation import ORDER
from sojourn.contracts.claim import NEVER, SAME_TIME
from sojourn.market import NO_DROP, forward, forward_drift
from sojourn.pricing.job import BUMPS, THETA, VALUE, Estimate, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.result import ExerciseBoundary
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.pricing.steppers.base import ChainStepper, Discretisation, Stepper
from sojourn.solvers import krylov, obstacle

_ALL = slice(None)
#: From this many equal dates on, a Krylov method for the step's power is the quicker way.
_MANY_DATES = 40
#: That power gets the tolerance over this. Bumped scenarios take differences, so they need the
#: second figure's share of the value's size.
_MARGIN, _BUMPED_TOL = 15, 1e-12
#: From this many strikes on, it pays to drop those that are done from the finer levels.
_MANY_STRIKES = 8
#: The stops of up to this many dates are listed once. More would make memory grow with the dates.
_KEPT_DATES = 100
#: A value within this share of the payoff is the payoff, after the rounding of a projection.
_EXERCISED = 1e-12


def estimate(grids: Discretisation, earlier: tuple[Array, list[int]] | None = None) -> Estimate:
    job, american = grids.job, grids.domain.claim.american
    induction = American(grids) if american else Induction(grids)

    def narrowed(elements: Index, history: tuple[Array, list[int]]) -> Estimate:
        payoff = grids.payoff._replace(tables=grids.payoff.tables[np.unique(job.rows[elements])])
        return estimate(
            dataclasses.replace(grids, job=job.select(elements), payoff=payoff), history
        )

    fewer = narrowed if len(grids.payoff.tables) >= _MANY_STRIKES else None
    result = refine(job, induction.solve, grids.convergence, grids.cost(), fewer, earlier)
    if isinstance(induction, American):
        result.route = "The holder may stop at any time, so the steps are implicit."
        result.boundaries = [boundary(induction)] * job.spots.size
    return result


class Induction:
    """For a claim with no continuous right to exercise. Each strike is a row of the values."""

    stepper: Stepper

    def __init__(self, grids: Discretisation) -> None:
        self.grids, self.job, self.claim = grids, grids.job, grids.domain.claim
        job, self.knock, self.rebate = grids.job, self.claim.knock, grids.rebate.tables[0]
        # An obstacle would clip the high order's overshoot, and stepped spacing defeats it.
        self.order = 2 if self.claim.american or grids.domain.kinks else ORDER
        #: Whether a barrier check need only sample the states, with no projection.
        self.sampled = grids.kind.samples_barriers and not (
            grids.domain.moving or grids.rebate.breaks
        )
        rate, sigma = forward(job.market.rate, 0.0), job.process.sigma
        sigmas = np.array([sigma]) if sigma is not None else job.process.volatility(job.spots, 0.0)
        self.coefficients = (rate, forward_drift(job.market, 0.0), job.process.offset, sigmas)
        self.level, self.american, self.knocks_in = 0, self.claim.american, self.claim.knocks_in
        self.floor = grids.domain.truncation_error + grids.payoff.error + grids.rebate.error
        dates = self.knock.dates, self.claim.exercise, self.claim.rule and self.claim.rule.dates
        #: Every level has the same, which are kept unless they are many.
        self.stops: Callable[[], Iterator[Stop]] = functools.partial(
            timeline, self.claim.expiry, grids.domain.knots, job.dividends, *dates, self.claim.start
        )
        #: When it expires, unless a later stage follows.
        self.expiry = self.claim.expiry if self.claim.follows is None else None
        if self.claim.dates().size <= _KEPT_DATES:
            self.stops = functools.partial(iter, list(self.stops()))
        skips = grids.kind.skips_dates and len(grids.payoff.tables) == 1 and not self.american
        self.runs = self.regular_runs() if skips else []

    def prepare(self, states: Array) -> None:
        """What all scenarios on a level share."""
        self.states = states
        #: The values at expiry, once they are known.
        self.final: Array | None = None
        if self.knock.dates is not None or self.american:
            #: The first state above the lower barrier, and the first at or above the upper.
            self.low = int(states.searchsorted(self.knock.lower, "right"))
            self.high = int(states.searchsorted(self.knock.upper))
            self.rebates = tabulate(self.rebate, states, False)
            self.pays_rebate = self.knock.dates is not None and self.rebates.any()

    def start(self, scenario: Scenario, level: int) -> Stepper:
        if level != self.level:
            self.level = level
            self.prepare(self.grids.states(level))
        self.stepper = self.grids.kind(self.grids, scenario, self.states, level)
        return self.stepper

    def reading(self, table: Array, errors: Array | None = None) -> Reading:
        """With the errors that the grids and the stepper know of."""
        if self.stepper.error:
            errors = np.zeros((1, table.shape[1])) if errors is None else errors
            np.maximum(errors[VALUE], self.stepper.error, out=errors[VALUE])
        return self.stepper.reading(table, self.floor, errors)

    def terminal(self) -> Array:
        """The first strike's values at expiry, on the latest level."""
        self.final = None
        return self.apply_event(self.states, next(self.stops()))[0]

    def solve(self, scenario: Scenario, level: int) -> Reading:
        return self.start(scenario, level).read_with(self.today, self.roll())

    def roll(self, later: Array | None = None) -> Array:
        """The values at the claim's start. A stage that another follows begins with `later`."""
        stepper, values = self.stepper, self.states if later is None else later
        self.ahead = self.runs.copy()
        skip = self.skip_dates if self.runs else None
        return roll_back(self.stops(), values, self.apply_event, stepper.step_back, skip)

    def today(self, values: Array) -> Reading:
        return self.reading(self.read(values))

    def apply_event(self, values: Array, stop: Stop) -> Array:
        if stop.time == self.expiry:
            if self.final is None or self.claim.payment:
                self.final = np.zeros((len(self.grids.payoff.tables), self.states.size))
                self.project_event(self.final, stop)
            return self.stepper.spread(self.final.copy() if self.job.bumped else self.final)
        if stop.time == 0:  # A reduction has applied today's to the spot.
            return values
        if stop.check and self.sampled and not (stop.drop or stop.exercise):
            unit = self.stepper.rebate_unit(stop.time) if self.pays_rebate else 1.0
            events.knock(values, self.rebates, unit, self.low, self.high)
        elif stop.check or stop.exercise or stop.drop:
            self.project_event(values, stop)
            self.stepper.work += 4 * values.size
        return values

    def project_event(self, values: Array, stop: Stop, unit: float | None = None) -> None:
        stepper, claim, knock = self.stepper, self.claim, self.knock
        tables = self.grids.payoff.tables
        watched = knock.absorbing or (stop.check and not (self.knocks_in or knock.clock))
        lower, upper = (knock.lower or -1.0, knock.upper) if watched else (-1.0, math.inf)
        unit = stepper.rebate_unit(stop.time) if unit is None else unit
        exercise, expired = stop.exercise or self.american, stop.time == self.expiry
        if len(values) > len(tables):
            tables = tables.repeat(len(values) // len(tables), axis=0)
        lag = stepper.lag(claim) if expired else 1.0
        event = (lower, upper, unit / lag, stop.drop.cash, stop.drop.kept, exercise, expired)
        stepper.project(stop.time, values, tables, self.rebate, event, self.order)
        if lag != 1:
            values *= lag

    def regular_runs(self) -> list[tuple[float, float, int]]:
        """Long runs of checks with nothing else between them: the time that each runs back from,
        the gap, and the count. The latest is last."""
        claim, dates = self.claim, self.knock.dates
        if dates is None or dates.size < _MANY_DATES or not self.job.process.stationary:
            return []
        events = claim._replace(knock=NEVER).dates(), [t for t, _ in self.job.dividends]
        others = np.unique(np.concatenate([*events, self.grids.domain.knots, [0, claim.expiry]]))
        runs = []
        for start, end in pairwise(others.tolist()):
            between = dates[slice(*dates.searchsorted([start + SAME_TIME, end - SAME_TIME]))]
            if between.size < _MANY_DATES:
                continue
            gaps = np.diff(between, append=end)
            if np.ptp(gaps[:-1]) <= NOISE * claim.expiry:
                whole = abs(gaps[-1] - gaps[0]) <= NOISE * claim.expiry
                last, count = end if whole else between.item(-1), between.size - (not whole)
                runs.append((last, (last - between.item(0)) / count, count))
        return runs

    def skip_dates(self, values: Array, stop: Stop) -> int:
        """Cross a run of regular checks together, as a power of one step."""
        if not self.ahead or stop.time > self.ahead[-1][0] + SAME_TIME:
            return 0
        stepper, job, domain, (end, gap, count) = (
            self.stepper,
            self.job,
            self.grids.domain,
            self.ahead.pop(),
        )
        check = Stop(end - gap, NO_DROP, True, False, -1)
        decay = stepper.rebate_unit(end - gap) / stepper.rebate_unit(end)
        sizes = np.tile(1 + self.states / job.span()[1], len(values))
        weights = np.append(sizes, 1 / domain.size)

        def step(scaled: Array) -> Array:
            """The last entry is what one unit of rebate is worth, which makes the step linear."""
            moved = scaled * weights
            moved[-1] *= decay
            rows, unit = moved[:-1].reshape(values.shape), float(moved[-1])
            stepper.advance(rows, end - gap, end)
            if self.sampled:
                events.knock(rows, self.rebates, unit, self.low, self.high)
            else:
                self.project_event(rows, check, unit)
            return moved / weights

        tol = job.tightest() / _MARGIN if job.bumped is None else _BUMPED_TOL * domain.size
        tol /= len(self.runs)
        power = krylov.power(
            step, np.append(values, stepper.rebate_unit(end)) / weights, count, tol
        )
        if power is None:
            return 0
        values[:] = (power * weights)[:-1].reshape(values.shape)
        stepper.error += tol + (ROUNDING + domain.probability) * np.abs(power).max()
        return count

    def read(self, values: Array, alive: slice = _ALL) -> Array:
        stepper, job = self.stepper, self.job
        rates, table = stepper.local_rates(), np.empty((BUMPS, job.spots.size))
        states, today = self.states, stepper.gather(values)
        if rates is None:  # Only the value is wanted of a bumped scenario.
            decay = stepper.decay(values) if stepper.scenario is job.scenarios[0] else today
            return stepper.read(job.rows, job.spots, today, decay, alive)
        if alive is not _ALL:
            states, today = states[alive], np.ascontiguousarray(today[:, alive])
        readout.read(states, today, rates, job.rows, job.spots, *self.coefficients, table)
        return table


class American(Induction):
    """Row 0 of the values may be exercised. A knock-in is row 1, and becomes row 0 at a hit.

    Under a second factor, each of those rows is a group of layers.
    """

    stepper: ChainStepper

    def prepare(self, states: Array) -> None:
        super().prepare(states)
        self.payoff = tabulate(self.grids.payoff.tables[0], states, True)
        self.inner, self.alive = (-1, -1), _ALL
        if self.knocks_in and self.knock.dates is None:
            self.inner = self.low - 1, self.high if self.high < states.size else -1
            self.alive = slice(max(self.low - 1, 0), self.high + 1)

    def roll(self, later: Array | None = None) -> Array:
        stepper = self.stepper
        #: For each stretch, its steps' times and free boundaries.
        self.stretches: list[tuple[Array, Array]] = []
        if later is None:
            final = np.array([self.payoff, self.rebates][: 1 + self.knocks_in])
            later = stepper.spread(stepper.lag(self.claim) * final)
        values = roll_back(self.stops(), later, self.apply_event, self.step_back)
        if stepper.scenario is self.job.scenarios[0]:
            self.trace = self.states, self.stretches
        return values

    def today(self, values: Array) -> Reading:
        stepper, job, payoff = self.stepper, self.job, self.payoff
        table = self.read(values[-stepper.layers :], self.alive)
        errors, theta = np.zeros(table.shape), table[THETA].copy()
        if not self.knocks_in:
            own, rise = self.grids.payoff.tables[0], stepper.pasting(payoff)
            edges, today = self.stretches[-1][1][-1], stepper.gather(values)[0]
            rate, drift, offset, sigmas = self.coefficients
            where = self.states, today, own, payoff, rise, edges, job.spots
            readout.read_stopped(*where, rate, drift, offset, sigmas, table, errors)
            if stepper.local_rates() is None:
                table[THETA] = theta * (table[VALUE] > job.payoff_at(job.spots))
        return self.reading(table, errors)

    def step_back(self, values: Array, start: float, end: float) -> Array:
        stepper = self.stepper
        for side in (0, -1):
            if stepper.closed[side]:
                values[: stepper.layers, side] = stepper.rebate_unit(end) * self.rebates[side]
        self.stretches.append(stepper.march(values, start, end, self.payoff, self.inner))
        return values

    def apply_event(self, values: Array, stop: Stop) -> Array:
        stepper, payoff, m = self.stepper, self.payoff, self.stepper.layers
        if stop.time == 0 or not (stop.drop or stop.check):
            return values
        if stop.drop:
            for layer in range(m if self.knocks_in else 0):
                self._drop_knock_in(values[layer::m], stop)
            self.project_event(values[:m], stop)
            taken = (stepper.gather(values)[0] <= payoff * (1 + _EXERCISED)) & (payoff > 0)
            self.stretches.append((np.array([stop.time]), obstacle.edges_of(taken)[None]))
        elif self.knocks_in:
            for layer in range(m):
                events.knock(values[m + layer][None], values[layer], 1.0, self.low, self.high)
        elif self.sampled:
            events.knock(values, self.rebates, stepper.rebate_unit(stop.time), self.low, self.high)
        else:
            self.project_event(values, stop)
        return values

    def terminal(self) -> Array:
        return np.where(self.knock.hits(self.states), self.rebates, self.payoff)

    def _drop_knock_in(self, values: Array, stop: Stop) -> None:
        """Shift row 1 by a dividend, as row 0 less a knock-out: each of these is smooth."""
        knock, tables, states, alive = self.knock, self.grids.payoff.tables, self.states, self.alive
        plain = (-1.0, math.inf, 1.0, stop.drop.cash, stop.drop.kept, False, False)
        watched = stop.check or knock.dates is None
        out = (knock.lower or -1.0, knock.upper, *plain[2:]) if watched else plain
        shortfall, held = np.array([(values[0] - values[1])[alive]]), values[:1].copy()
        events.apply_event(states, held, tables, NO_TABLE, plain, self.order, OPEN)
        events.apply_event(states[alive], shortfall, tables, NO_TABLE, out, self.order, OPEN)
        values[1] = held[0]
        values[1, alive] -= shortfall[0]


def boundary(*stages: Any) -> ExerciseBoundary:
    """From the finest level of each `American`, the last first."""
    times, prices = [], []
    for states, stretches in (stage.trace for stage in reversed(stages)):
        for moments, edges in reversed(stretches):
            steps, slots = np.nonzero(edges[::-1] >= 0)
            times.append(moments[::-1][steps])
            prices.append(np.interp(edges[::-1][steps, slots], np.arange(states.size), states))
    return ExerciseBoundary(np.concatenate(times), np.concatenate(prices))
