"""Backward induction under the right to exercise at any time."""

import math
from typing import Protocol, cast

import numpy as np

from sojourn._checks import Array
from sojourn.pricing import readout
from sojourn.pricing.events import settle, tabulate
from sojourn.pricing.induction import ALL, OPEN, Induction, Mask, Propagator
from sojourn.pricing.job import Scenario
from sojourn.pricing.result import ExerciseBoundary
from sojourn.solvers import obstacle, piecewise

_NOTHING = piecewise.constant(0.0)


class Stopping(Propagator, Protocol):
    def march(
        self, values: Array, start: float, end: float, payoff: Array, inner: tuple[int, int]
    ) -> tuple[Array, Array]:
        """Advance with the right to take `payoff`. Returns times, and free boundaries at each."""

    def pasting(self, payoff: Array) -> Array:
        """How far the value rises above the payoff one cell from a free boundary."""


class AmericanInduction(Induction):
    """Row 0 of the values may be exercised. A knock-in is row 1, and becomes row 0 at a hit.

    Under a second factor, each of those rows is a group of layers.
    """

    #: The finest level's states, and for each stretch its steps' times and free boundaries.
    trace: tuple[Array, list[tuple[Array, Array]]]

    def roll(
        self, scenario: Scenario, states: Array, level: int, readings: Array, noise: Array
    ) -> tuple[int, int]:
        terms, job, table = self.terms, self.job, self.plan.payoff.tables[0]
        stepper, mask = (
            cast(Stopping, self.propagator(scenario, states, level)),
            Mask(self.plan, states),
        )
        generator = stepper.generator
        payoff, m = tabulate(table, states, True), generator.layers
        values = generator.spread(np.array([payoff, mask.rebates] if terms.knock_in else [payoff]))
        inner, alive = (-1, -1), ALL
        if terms.knock_in and terms.monitoring is None:
            inner = mask.low - 1, mask.high if mask.high < states.size else -1
            alive = slice(max(mask.low - 1, 0), mask.high + 1)
        later, stretches = terms.expiry, []
        for time, dated, cash in self.timeline():
            if time < later:
                for end in (0, -1):
                    if self.closed[end]:
                        values[:m, end] = generator.rebate_unit(later) * mask.rebates[end]
                stretches.append(stepper.march(values, time, later, payoff, inner))
            later = time
            if time == 0:
                break
            if cash:
                for layer in range(m if terms.knock_in else 0):
                    self._drop_knock_in(states, values[layer::m], alive, cash, dated)
                self.settle(generator, values[:m], time, dated, cash)
                taken = (generator.gather(values)[0] <= payoff * (1 + 1e-12)) & (payoff > 0)
                stretches.append((np.array([time]), obstacle.edges_of(taken)[None]))
            elif dated and terms.knock_in:
                for layer in range(m):
                    mask.apply(values[m + layer][None], values[layer])
            elif dated and mask.exact:
                mask.apply(values, mask.rebates, generator.rebate_unit(time))
            elif dated:
                self.settle(generator, values, time, dated, cash)
        today = generator.gather(values)
        held = today[-1][alive][None]
        readout.read(
            states[alive], held, readout.NO_RATES, job.rows, job.spots, *self.today, readings
        )
        if not terms.knock_in:
            region = (table, payoff, stepper.pasting(payoff), stretches[-1][1][-1])
            readout.read_stopped(states, today[0], *region, job.spots, *self.today, readings, noise)
        if scenario is job.scenarios[0]:
            self.finish(stepper, values[-m:], alive, readings, noise)
            self.trace = states, stretches
        return stepper.work, stepper.steps

    def _drop_knock_in(
        self, states: Array, values: Array, alive: slice, cash: float, dated: bool
    ) -> None:
        """Shift row 1 by a dividend, as row 0 less a knock-out: each of these is smooth."""
        terms, tables = self.terms, self.plan.payoff.tables
        plain = (-1.0, math.inf, 1.0, cash, False, False)
        watched = dated or terms.monitoring is None
        out = (terms.lower or -1.0, terms.upper, *plain[2:]) if watched else plain
        shortfall, held = np.array([(values[0] - values[1])[alive]]), values[:1].copy()
        settle(states, held, tables, _NOTHING, plain, self.order, OPEN)
        settle(states[alive], shortfall, tables, _NOTHING, out, self.order, OPEN)
        values[1] = held[0]
        values[1, alive] -= shortfall[0]

    def boundary(self) -> ExerciseBoundary:
        states, stretches = self.trace
        times, places = [], []
        for moments, edges in reversed(stretches):
            steps, slots = np.nonzero(edges[::-1] >= 0)
            times.append(moments[::-1][steps])
            places.append(edges[::-1][steps, slots])
        prices = np.interp(np.concatenate(places), np.arange(states.size), states)
        return ExerciseBoundary(np.concatenate(times), prices)
