"""A dated rule on several assets, whose states are listed.

Between two of its breaks a rule leads from each state to one other, and pays cash that is linear in
the claim's number. So a date needs only the projection of each such band, times the value that
follows. A note's value is linear in the coupons owed, so a few rows span those of all its states.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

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

#: The rule is tried at these shares of each band, which give its line there.
_PROBES = np.array([1 / 3, 2 / 3])
#: A row depends on the others if they leave less than this share of it.
_DEPENDENT = 1e-11


def _independent(matrix: Array) -> tuple[Array, Array]:
    """Weights, and as few of its rows as give all the others back with them."""
    kept: list[int] = []
    weights = np.zeros((len(matrix), len(matrix)))
    for k, row in enumerate(matrix):
        own = np.linalg.lstsq(matrix[kept].T, row)[0]
        if np.abs(row - own @ matrix[kept]).max() > _DEPENDENT * np.abs(row).max():
            weights[k, len(kept)] = 1.0
            kept.append(k)
        else:  # A weight that only rounding gives would make work on the next date.
            parts = np.abs(own) * np.abs(matrix[kept]).max(axis=1)
            weights[k, : len(kept)] = own * (parts > _DEPENDENT * parts.max(initial=0.0))
    return weights[:, : len(kept)], matrix[kept]


def _sloping(breaks: Sequence[float], slopes: Array) -> Broken:
    """The continuous function that has these slopes between the breaks, and starts from zero."""
    kinks = [pair for pair in zip(breaks, np.diff(slopes).tolist(), strict=True) if pair[1]]

    def function(numbers: Array) -> Array:
        return slopes[0] * numbers + sum(bend * np.maximum(numbers - x, 0.0) for x, bend in kinks)

    return Broken(function, (), kinks)


class Ruled(Induction):
    carried: States
    #: For each state, the weights of the rows that give its value.
    weights: Array

    def __init__(self, job: Job, dates: Dates) -> None:
        super().__init__(job, dates)
        self.rule = required(job.claim.rule)

    def bands(self, time: float, states: Array) -> tuple[Array, Array, Array, Array]:
        """The breaks; and by state and band, the cash's level and slope, and the next state."""
        breaks = np.unique(required(self.rule.breaks)(time, states[:, None]))
        inner, room = breaks if breaks.size else np.zeros(1), required(self.claim.typical)
        edges = np.concatenate([[inner[0] - room], breaks, [inner[-1] + room]])
        probes = edges[:-1, None] + np.diff(edges)[:, None] * _PROBES
        cash, following = (
            np.broadcast_to(each[0], (states.size, probes.size)).reshape(states.size, -1, 2)
            for each in self.rule.choices(time, probes.ravel(), states[:, None])
        )
        slopes = np.diff(cash)[..., 0] / np.diff(probes)[:, 0]
        return breaks, cash[..., 0] - slopes * probes[:, 0], slopes, following[..., 0]

    def decided(
        self, values: Values, samples: Samples, stop: Stop, projected: Callable[[Array], Array]
    ) -> Array:
        if stop.fixing < 0:
            return super().decided(values, samples, stop, projected)
        time = self.rule.dates.item(stop.fixing)
        states, later = (self.carried.before(stop.fixing + k, 0).nodes for k in (0, 1))
        breaks, levels, slopes, following = self.bands(time, states)
        ones = np.ones((1,) * len(samples.axes))
        above = [ones, *(samples.above(level, time) for level in breaks.tolist()), 0 * ones]
        lag = self.discount(time, self.claim.paid_at(time))
        # Each state's value is a sum of these fields, times its entry of each one's amounts.
        fields = [projected(each) for each in above[:-1]]
        amounts = [lag * levels[:, :1], lag * (np.diff(levels) + np.diff(slopes) * breaks)]
        shares, kinds = _independent(slopes)
        for own in kinds:
            function = _sloping(breaks.tolist(), own)
            fields.append(projected(samples.paid(function, samples.terms(time), time)))
        amounts.append(lag * shares)
        if values.axes:
            targets = ((later[1:] + later[:-1]) / 2).searchsorted(following)
            weights = self.weights[targets] * (following != self.rule.ended)[..., None]
            bands = [first - second for first, second in itertools.pairwise(above)]
            for row, own in zip(values.table, np.moveaxis(weights, -1, 0), strict=False):
                held, (shares, patterns) = samples.evaluated(values.axes, row), _independent(own)
                amounts.append(shares)
                for pattern in patterns.tolist():
                    parts = (w * band for w, band in zip(pattern, bands, strict=True) if w)
                    fields.append(projected(held * functools.reduce(np.add, parts)))
        self.weights, rows = _independent(np.hstack(amounts))
        return np.tensordot(rows, fields, 1) if len(rows) else 0 * fields[0][None]

    def starting(self, tallies: Array, scenario: Scenario, level: int) -> Array:
        """The column of the claim's own start, with the values of any tallies in their rows."""
        states = self.carried = States(self.rule, tallies, self.job.spots, lambda time: NO_DATES)
        table, first = self.read(self.roll(scenario, level)), int(self.rule.dates[0] == 0)
        table = table[:, : self.weights.shape[1]] @ self.weights.T
        table = today.by_rule(self.job, states.starts, states.before(first, 0).nodes, table)
        return today.with_tallies(self.job, table)

    def solve(self, scenario: Scenario, level: int) -> Reading:
        return self.reading(self.starting(NO_DATES, scenario, level))

    def estimate(self) -> Estimate:
        job, tallies = self.job, None
        if job.tallies.size:  # They come first, since they are needed however little time is left.
            level = 2 if job.tallies.size <= self.kind.finenesses[len(job.assets)].tallies else 1
            tallies = self.starting(job.tallies, job.scenarios[0], level)
        estimate = super().estimate()
        if tallies is not None:
            estimate.values[job.by_input] = tallies[job.by_input]
        return estimate


def induction_for(job: Job, dates: Dates | None = None) -> Induction:
    return (Induction if job.claim.rule is None else Ruled)(job, dates or Dates(job))
