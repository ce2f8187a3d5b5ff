"""A claim on several assets, taken back through its dates on product grids.

Each strike is a row of the values. They are the claim's value less that of its rebate, so they
vanish where it is killed. An American is a Bermudan whose dates multiply with the level.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import NOISE, ROUNDING
from sojourn.chains.axes import Axis
from sojourn.contracts.claim import SAME_TIME
from sojourn.market import NO_DROP, Drop, accrued, forward
from sojourn.models.process import required
from sojourn.pricing.assets import readout
from sojourn.pricing.assets.dates import NO_LEVELS, Dates, gap_before, shared
from sojourn.pricing.assets.frames import kind_for
from sojourn.pricing.assets.grids import Axes
from sojourn.pricing.assets.lamperti import Lamperti
from sojourn.pricing.assets.reach import reach_of
from sojourn.pricing.assets.samples import Broken, Samples, dropped
from sojourn.pricing.job import BUMPS, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import Convergence, Cost, Reading, refine
from sojourn.pricing.rollback import Stop, roll_back
from sojourn.solvers.kronecker import Kronecker, along
from sojourn.solvers.limits import allow

#: An American has as many dates as the level squared. The kinks of dates so close are faint, so it
#: has only this wave number between two of them, and this many samples for each cosine.
_AMERICAN_WAVES, _AMERICAN_SAMPLES = 2.5, 1.7
#: A change of axis, which may cross a kink, has this many samples for each cosine, times the level.
#: Its matrices have at most the second figure's entries.
_TRANSFER_SAMPLES, _TRANSFER_ENTRIES = 8, 4_000_000
#: In states solved, the work of a sample on a date, and of a multiplication in a step. A sample
#: takes the memory of the last figure's entries.
_SAMPLE_WORK, _PRODUCT_WORK, _SAMPLE_ENTRIES = 10, 0.02, 2
#: `greeks` refines those by an input to this relative error.
_GREEKS = BUMPS, 1e-3
#: Where two breaks meet they leave an erratic term, which is a power lower if the payoff jumps.
#: So is that of a check beside zero, where a price is absorbed; and that of a Greek beside a wall.
_CAUTION = 1.25, 3.0
#: Under a volatility with fine detail, the grid closes in on the spot at these shares of the life.
_ZOOMS = 1 / 3, 1 / 12, 1 / 60, 1 / 400
#: The error from detail that is not resolved, for each unit of its measure. It was at most about
#: this under the DAX surface, and the changes between levels count besides.
_OF_DETAIL = 0.05
_TOO_LARGE = "fewer dates would price, and so would monte_carlo"


class Values(NamedTuple):
    axes: Axes
    #: A row first, and then the coefficients along each axis.
    table: Array


NO_VALUES = Values((), np.empty(0))


class Induction:
    """For one spot of each asset, some time to expiry, and no event left to apply today."""

    def __init__(self, job: Job, dates: Dates) -> None:
        self.job, self.claim, self.dates, self.reach = job, job.claim, dates, reach_of(job)
        self.kind, self.rebate, self.level = kind_for(self.reach), float(job.claim.rebate(0.0)), 0
        self.knots = sorted({time for own in self.reach.coordinates for time in own.knots})
        self.rough = any(own.rough for own in self.reach.coordinates)
        #: The times at which the values move to other axes, with no rule to apply.
        self.moves = [*dates.changes, *self._zooms()]
        payoff, (low, high) = job.claim.payoff, self.reach.numbers
        self.payoffs = []
        for own in map(payoff.with_strikes, np.ravel(payoff.strikes).tolist()):
            breaks = (own.piecewise if low > 0 else own.piecewise_signed)(low, high).breaks
            self.payoffs.append(Broken.of(own, breaks, required(job.claim.typical)))

    @functools.cached_property
    def early_payoffs(self) -> list[Broken]:
        """Nobody stops for nothing, so a kink where a payoff rises from zero is never seen."""
        if not self.claim.nonnegative:
            return self.payoffs
        return [
            own._replace(bends=[bend for bend in own.bends if own.continuous(np.array(bend[0]))])
            for own in self.payoffs
        ]

    def _zooms(self) -> list[float]:
        """Well before the first date. An American's dates close in on the spot by themselves."""
        if not self.rough or self.claim.american:
            return []
        dates = np.concatenate([self.dates.sharp, self.claim.dates(), [self.claim.expiry]])
        times = (share * self.claim.expiry for share in _ZOOMS)
        return [time for time in times if 2 * time < dates[dates > 0].min()]

    def prepare(self, level: int) -> None:
        """What all scenarios on a level share."""
        self.level, self.grids = level, self.kind(self.job, self.reach, level)
        self.rights = self.dates.rights(level**2, level - 1)
        self.sharp = np.union1d(self.dates.sharp, self.rights)
        self.samples = functools.lru_cache(1)(functools.partial(Samples, self.grids))

    def stops(self) -> Iterator[Stop]:
        return self.dates.stops([*self.knots, *self.moves], self.rights)

    def axes(self, time: float) -> Axes:
        """For the stretch that ends at this time."""
        gap, grids = gap_before(self.sharp, time), self.grids
        if self.claim.american:
            waves = grids.waves(time, gap_before(self.dates.sharp, time))
            waves = max(waves, _AMERICAN_WAVES * self.level / math.sqrt(self.claim.expiry))
        else:
            waves = grids.waves(time, gap)
        return grids.axes(time, waves, self.dates.walls(time), read=gap == time)

    def sampled(self, axes: Axes, later: Axes, time: float, drops: Sequence[Drop] = ()) -> Samples:
        counts = self.grids.samples(axes, later, _AMERICAN_SAMPLES * self.claim.american)
        self.work += _SAMPLE_WORK * math.prod(counts)
        allow(_SAMPLE_ENTRIES * math.prod(counts), advice=_TOO_LARGE)
        # Samples serve all dates, unless they are weighted by a volatility with detail.
        return self.samples(axes, counts, time if self.rough else 0.0, drops)

    def discount(self, start: float, end: float) -> float:
        rate = self.scenario.market.rate
        return math.exp(accrued(rate, start) - accrued(rate, end))

    def rebate_at(self, time: float) -> float:
        due = time if self.claim.knock.at_hit else self.claim.paid_at(self.claim.expiry)
        return self.rebate and self.rebate * self.discount(time, due)

    def roll(self, scenario: Scenario, level: int) -> Values:
        if level != self.level:
            self.prepare(level)
        self.grids.follow(scenario)
        #: On this roll: the work, the most states, the largest coefficient, and unresolved detail.
        self.work, self.most, self.largest, self.unresolved = 0.0, 0, 0.0, 0.0
        self.scenario = scenario
        self.held: tuple[Any, Kronecker] | None = None
        return roll_back(self.stops(), NO_VALUES, self.apply_event, self.step_back)

    def generator(self, axes: Axes, start: float, end: float, steady: bool) -> Kronecker:
        key = axes, bisect.bisect(self.knots, (start + end) / 2) if steady else (start, end)
        if self.held is None or self.held[0] != key:
            self.held = key, self.grids.generator(self.scenario, axes, start, end)
        return self.held[1]

    def step_back(self, values: Values, start: float, end: float) -> Values:
        (axes, table), steps = values, self.grids.steps(start, end)
        self.most = max(self.most, table[0].size)
        self.largest = max(self.largest, float(np.abs(table).max()))
        for own, axis in zip(self.reach.coordinates, axes, strict=True):
            if isinstance(own, Lamperti) and own.rough:
                self.unresolved += own.unresolved(start, end, axis.waves)
        rate = forward(self.scenario.market.rate, (start + end) / 2)
        for later, earlier in itertools.pairwise(
            np.linspace(end, start, (steps or 1) + 1).tolist()
        ):
            generator, time = self.generator(axes, earlier, later, not steps), later - earlier
            done, table = (
                generator.work,
                math.exp(-rate * time) * generator.exponential(table, time),
            )
            if self.claim.knock.at_hit and self.rebate and rate:
                # A rebate that is paid at the hit earns no interest until then.
                table -= rate * self.rebate * generator.integral(ones(axes), time, rate)
            self.work += _PRODUCT_WORK * (generator.work - done)
        return Values(axes, table)

    def apply_event(self, values: Values, stop: Stop) -> Values:
        """Going back: exercise or the rule, the barrier's check, the dividends, exercise again."""
        if not (time := stop.time):
            return values
        drops, walls = self.dates.drops(time), self.dates.walls(time)
        pairs = zip(self.reach.coordinates, drops, strict=True)
        own = tuple(NO_DROP if coordinate.moves else drop for coordinate, drop in pairs)
        moves = any(abs(time - change) <= SAME_TIME for change in self.moves)
        # Values that do not yet vanish at a wall jump there, and a dividend takes that inside.
        walled = (drop and pair != NO_LEVELS for drop, pair in zip(own, walls, strict=True))
        at_once = (moves or not values.axes) and any(walled)
        if values.axes and moves and not at_once:
            values = self.transferred(values, self.axes(time), time, [NO_DROP] * len(drops))
        if not values.axes or stop.check or stop.exercise or stop.fixing >= 0 or at_once:
            samples = self.sampled(self.axes(time), values.axes, time, own if at_once else ())
            boxes = [self.dates.checked(time)] * stop.check + [walls] * at_once
            alive = samples.within(shared(boxes), time) if boxes else None

            def projected(field: Array) -> Array:
                return samples.projected(field if alive is None else alive * field)

            values = Values(samples.axes, self.decided(values, samples, stop, projected))
        if any(own) and not at_once:
            values = self.transferred(values, values.axes, time, own)
        if stop.exercise and any(drops):
            samples = self.sampled(values.axes, values.axes, time)
            rows = self.exercised(values, samples, time, paid=False)
            values = Values(values.axes, np.array([samples.projected(row) for row in rows]))
        return values

    def transferred(self, values: Values, axes: Axes, time: float, drops: Sequence[Drop]) -> Values:
        """Onto other axes, and back across dividends."""
        table = values.table
        for k, (own, later, axis) in enumerate(
            zip(self.reach.coordinates, values.axes, axes, strict=True)
        ):
            if later is not axis or drops[k]:
                count = _TRANSFER_SAMPLES * self.level * max(axis.count, later.count)
                count = min(count, max(2 * axis.count, _TRANSFER_ENTRIES // axis.count))
                points, projection = self.grids.rule(k, axis, count, time)
                table = along(
                    projection @ later.at(dropped(own, points, drops[k])), table, k - len(axes)
                )
        return Values(axes, table)

    def exercised(
        self, values: Values, samples: Samples, time: float, paid: bool = True
    ) -> Iterator[Array]:
        """Each row with the choice to stop, which is made apart between two jumps of the payoff."""
        rebate, terms = self.rebate_at(time), samples.terms(time, paid)
        for row, payoff in zip(values.table, self.early_payoffs, strict=True):
            plain, projected = samples.continuous(payoff, terms)
            held = samples.evaluated(values.axes, row)
            worth = held + rebate if rebate else held
            if self.claim.nonnegative:  # Only error gives it a sign, which is no reason to stop.
                worth = np.abs(worth)
            signal, gain = plain - worth, projected - held - rebate
            latest, offset = samples.step(signal) * gain, 0.0
            held += latest
            for level, jump in payoff.jumps:
                offset += jump
                earlier, latest = latest, samples.step(signal + offset) * (gain + offset)
                held += samples.above(level, time, paid) * (latest - earlier)
            yield held

    def decided(
        self, values: Values, samples: Samples, stop: Stop, projected: Callable[[Array], Array]
    ) -> Array:
        """The rows just after the date's check, as `projected` puts them on the grid."""
        time = stop.time
        if not values.axes:
            lag, terms = self.discount(time, self.claim.paid_at(time)), samples.terms(time)
            fields = (samples.paid(payoff, terms, time) for payoff in self.payoffs)
            rows: Iterator[Array] = (lag * field - self.rebate_at(time) for field in fields)
        elif stop.exercise:
            rows = self.exercised(values, samples, time)
        else:
            rows = (samples.evaluated(values.axes, row) for row in values.table)
        return np.array([projected(row) for row in rows])

    def read(self, values: Values) -> Array:
        """A column of quantities for each row."""
        return readout.at_spots(self.grids, self.scenario, *values, self.rebate_at(0.0))

    def reading(self, table: Array) -> Reading:
        floor = self.reach.error + ROUNDING * self.largest
        errors = readout.magnified(self.grids, floor)
        errors[VALUE] = _OF_DETAIL * self.unresolved * self.reach.size
        return Reading(
            table[:, self.job.rows], self.most, "kronecker", self.work, floor, NOISE, errors
        )

    def solve(self, scenario: Scenario, level: int) -> Reading:
        return self.reading(self.read(self.roll(scenario, level)))

    def stops_on_a_ridge(self) -> bool:
        """Whether the best place to stop may be a line, which paths cross between two dates."""
        way, numbers = required(self.claim.combination).way, np.linspace(*self.reach.numbers)
        return self.claim.has_barrier or any(
            own.jumps
            or any(bend < 0 for _, bend in own.bends)
            or (way * np.diff(own.continuous(numbers))).min() < 0
            for own in self.payoffs
        )

    def estimate(self) -> Estimate:
        absorbs = any(isinstance(own, Lamperti) and own.absorbs for own in self.reach.coordinates)
        jumps = any(own.jumps for own in self.payoffs) or (absorbs and self.dates.checks.size > 0)
        caution = _CAUTION[jumps]
        order = Convergence(
            (), False, self.reach.size, caution=caution, greeks=_GREEKS, spectral=True
        )
        if len(self.job.assets) > 2:  # A coarser start gives a first estimate in half the time.
            order = order._replace(levels=(1, *order.levels))
        if self.claim.american:
            powers = (1, 2) if self.stops_on_a_ridge() else (2,)
            order = Convergence(powers, True, self.reach.size, greeks=_GREEKS)
        estimate = refine(self.job, self.solve, order, Cost(math.inf))
        estimate.route = self.kind.sentence
        if self.dates.walled:
            estimate.errors[THETA] *= _CAUTION[1]
            estimate.errors[self.job.by_asset] *= _CAUTION[1]
        return estimate


def ones(axes: Sequence[Axis]) -> Array:
    """The projection of 1."""
    return functools.reduce(np.multiply.outer, (a.rule(3 * a.count)[1].sum(axis=1) for a in axes))
