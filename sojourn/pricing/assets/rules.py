"""A dated rule on several assets, whose states are listed and are rows of the values.

Between two of its breaks a rule leads from each state to one other, and pays cash that is linear in
the claim's number. So a date needs only the projection of each such band, times a row that follows.
"""

import functools
from collections.abc import Callable

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import NO_DATES
from sojourn.models.process import required
from sojourn.pricing.assets import today
from sojourn.pricing.assets.dates import Dates
from sojourn.pricing.assets.induction import Induction, Values
from sojourn.pricing.assets.samples import Broken, Samples
from sojourn.pricing.job import Estimate, Job, Scenario
from sojourn.pricing.refinement import Reading
from sojourn.pricing.rollback import Stop
from sojourn.pricing.rules import States


class Ruled(Induction):
    carried: States

    def __init__(self, job: Job, dates: Dates) -> None:
        super().__init__(job, dates)
        self.rule = required(job.claim.rule)

    def states(self, tallies: Array) -> States:
        return States(self.rule, tallies, self.job.spots, lambda time: NO_DATES)

    def decided(
        self, values: Values, samples: Samples, stop: Stop, projected: Callable[[Array], Array]
    ) -> Array:
        if stop.fixing < 0:
            return super().decided(values, samples, stop, projected)
        rule, time = self.rule, self.rule.dates.item(stop.fixing)
        states, later = (self.carried.before(stop.fixing + k, 0).nodes for k in (0, 1))
        breaks = np.unique(required(rule.breaks)(time, states[:, None]))
        room = required(self.claim.typical)
        edges = (
            np.concatenate([breaks[:1] - room, breaks, breaks[-1:] + room])
            if breaks.size
            else np.array([0.0, room])
        )
        probes = edges[:-1, None] + np.diff(edges)[:, None] * np.array([1 / 3, 2 / 3])
        cash, following = (
            np.broadcast_to(each[0], (states.size, probes.size)).reshape(states.size, -1, 2)
            for each in rule.choices(time, probes.ravel(), states[:, None])
        )
        slopes = np.diff(cash)[..., 0] / np.diff(probes)[:, 0]
        bends, levels = np.diff(slopes), cash[..., 0] - slopes * probes[:, 0]
        jumps = np.diff(levels) + bends * breaks
        ones = np.ones((1,) * len(samples.axes))
        above = [ones, *(samples.above(level, time) for level in breaks.tolist()), 0 * ones]
        steps = np.array([projected(each) for each in above[:-1]])
        table = np.tensordot(np.hstack([levels[:, :1], jumps]), steps, 1)

        @functools.cache
        def sloping(first: float, *bends: float) -> Array:
            kinks = [pair for pair in zip(breaks.tolist(), bends, strict=True) if pair[1]]

            def function(numbers: Array) -> Array:
                return first * numbers + sum(b * np.maximum(numbers - x, 0.0) for x, b in kinks)

            return projected(samples.paid(Broken(function, (), kinks), samples.terms(time), time))

        for row in np.flatnonzero(slopes.any(axis=1)):
            table[row] += sloping(*np.append(slopes[row, 0], bends[row]).round(10).tolist())
        table *= self.discount(time, self.claim.paid_at(time))
        if not values.axes:
            return table
        targets = ((later[1:] + later[:-1]) / 2).searchsorted(following[..., 0])
        targets[following[..., 0] == rule.ended] = -1

        @functools.cache
        def band(*chosen: bool) -> Array:
            return functools.reduce(
                np.add, (above[k] - above[k + 1] for k in np.flatnonzero(chosen))
            )

        for target in np.unique(targets[targets >= 0]).tolist():
            if values.table[target].any():
                held, chosen = (
                    samples.evaluated(values.axes, values.table[target]),
                    targets == target,
                )
                for pattern in np.unique(chosen[chosen.any(axis=1)], axis=0):
                    table[(chosen == pattern).all(axis=1)] += projected(
                        band(*pattern.tolist()) * held
                    )
        return table

    def starting(self, states: States, scenario: Scenario, level: int) -> Array:
        """The column of the claim's own start, with any tallies in their rows."""
        self.carried, first = states, int(self.rule.dates[0] == 0)
        table = self.read(self.roll(scenario, level))
        table = today.by_rule(self.job, states.starts, states.before(first, 0).nodes, table)
        return today.with_tallies(self.job, table)

    def solve(self, scenario: Scenario, level: int) -> Reading:
        return self.reading(self.starting(self.states(NO_DATES), scenario, level))

    def estimate(self) -> Estimate:
        job, tallies = self.job, None
        if job.tallies.size:  # They come first, since they are needed however little time is left.
            level = self.kind.finenesses[len(job.assets)].tallied
            tallies = self.starting(self.states(job.tallies), job.scenarios[0], level)
        estimate = super().estimate()
        if tallies is not None:
            estimate.values[job.by_input] = tallies[job.by_input]
        return estimate


def induction_for(job: Job, dates: Dates | None = None) -> Induction:
    return (Induction if job.claim.rule is None else Ruled)(job, dates or Dates(job))
