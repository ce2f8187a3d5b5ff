"""A chain enlarged by a clock, which runs while the price is beyond a barrier.

The clock has a few *phases*, through which it ticks at a rate. One phase makes a step option. A
delay D is Carr's randomisation, taken to the fifth order: exp(−zD) is replaced by the rational
steps of `solvers.rational`, each of which is a mixture of one to five ticks. So the enlarged
generator is block triangular, and all phases share one factorisation.

A clock that resets leads each phase back to the value with no time on the clock. That loop is
closed exactly, by a Schur complement on the states that a stay can end in.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn._floats import BESIDE, TICKS
from sojourn.chains.polynomials import degree_on
from sojourn.contracts.claim import SAME_TIME, Clock
from sojourn.models.process import required
from sojourn.pricing.induction import Induction
from sojourn.pricing.job import BUMPS, Estimate, Scenario
from sojourn.pricing.refinement import ROUGH_POWERS, Reading, refine
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.pricing.steppers import diffusion
from sojourn.pricing.steppers.base import RATIONAL_STEPS, Discretisation
from sojourn.pricing.steppers.schedule import Scheduled
from sojourn.solvers import rational
from sojourn.solvers.limits import allow

Solve = Callable[[Array], Array]
#: What a solve costs in Python, in states solved.
_CALL_WORK = 150
#: An unbroken stay leaves a step in the value where the time left equals the delay. The phases must
#: resolve the gap from there to today, so they multiply by the delay over that gap, up to this.
_MAX_SHARPNESS = 6.0
#: Until they do, the levels may agree on an error of this share of the value's size.
_UNRESOLVED = 5e-5


class _Phases(NamedTuple):
    """Blocks of phases. A tick leads to the phase before, or from a block's first to the mixture of
    the block before. From the very first it leads to nothing."""

    blocks: int
    mixture: Array
    #: The rate of leaving a phase, and the multiple of the value that it leads to.
    rate: float
    gain: float

    @classmethod
    def of(cls, clock: Clock, delay: float, blocks: int) -> "_Phases":
        if delay == math.inf:
            return cls(1 + bool(clock.slope), np.ones(1), clock.rate, -clock.slope)
        rate = blocks / (rational.GAMMA * delay)
        return cls(blocks, rational.COEFFICIENTS, rate, rate)

    @property
    def size(self) -> int:
        return self.blocks * self.mixture.size

    def mixed(self, block: Array) -> Array:
        return (self.mixture @ block.reshape(len(block), -1)).reshape(block.shape[1:])

    def sweep(self, solve: Solve, gains: Any, rows: Array) -> Array:
        """Solve for each phase in turn, in place. Returns the value of a fresh clock."""
        led_to: Any = 0.0
        for block in rows.reshape(self.blocks, self.mixture.size, *rows.shape[1:]):
            for row in block:
                row[:] = led_to = solve(row + gains * led_to)
            led_to = self.mixed(block)
        return led_to


class _Clocked(Induction):
    """For a clock that never resets. Its values are by phase, by price and layer, and by strike."""

    #: The rows that come after the phases.
    extra = 0
    #: The delay over the rest of the life, if the phases must resolve that.
    sharpness = 1.0
    #: The latest resolvent, after what it was made for.
    kept: tuple[Any, Any]

    def __init__(self, grids: Discretisation) -> None:
        super().__init__(grids)
        self.clock: Clock = self.knock.clock or Clock()
        self.left = self.clock.delay - self.clock.elapsed

    def phases_on(self, blocks: int) -> _Phases:
        return _Phases.of(self.clock, self.left, blocks)

    def booked(self, factors: rational.Factors, uses: int) -> Solve:
        """Book their memory and work, if they are used so often in each resolvent."""
        solve, entries, setup, cost = factors
        allow(entries)
        self.stepper.work += setup
        self.cost += uses * (cost * len(self.grids.payoff.tables) + _CALL_WORK)
        return solve

    def resolvent(self, generator: Any, step: float) -> Solve:
        from scipy import sparse

        inside = self.stepper.share_within(self.knock.lower, self.knock.upper)
        running, phases = (inside if self.clock.inside else 1 - inside), self.phases
        running = running.repeat(self.stepper.layers)
        killed = generator - sparse.diags_array(phases.rate * running)
        solve = self.booked(self.stepper.factorised(killed, step), phases.size)
        gains = step * phases.gain * running

        def apply(given: Array) -> Array:
            phases.sweep(solve, gains[:, None], rows := given.copy())
            return rows

        return apply

    def pieces(self, start: float, end: float) -> Iterator[tuple[float, float, float]]:
        """Parts of a stretch, the last first, each with a key for the coefficients held on it."""
        stepper, process = self.stepper, self.job.process
        if isinstance(stepper, Scheduled) and process.factor:
            return ((a, b, stepper.hold((a + b) / 2)) for a, b in stepper.pieces(start, end))
        if process.is_piecewise:
            return iter([(start, end, process.period(start, end))])
        count = self.level * max(math.ceil(2 * (end - start) / self.claim.expiry - BESIDE), 1)
        return ((a, b, b) for b, a in pairwise(np.linspace(end, start, count + 1).tolist()))

    def step_back(self, values: Array, start: float, end: float) -> Array:
        stepper, share = self.stepper, (end - start) / self.claim.expiry
        steps = 2 * self.blocks * max(math.sqrt(share), share * self.grids.pace / 2)
        # However short the stretch, its steps must grow with the level for their error to show.
        wanted, size = max(steps, self.blocks - 2), values.shape[1]
        for first, last, period in self.pieces(start, end):
            steps = max(math.ceil(wanted * (last - first) / (end - start) - BESIDE), 1)
            step = rational.GAMMA * (last - first) / steps
            key = round(step * TICKS), stepper.carry((first + last) / 2), period
            if key != self.kept[0]:
                self.cost, generator = 0, stepper.generator(first, last).tocsr()[:size, :size]
                self.kept = key, self.resolvent(generator, step)
            for _ in paced(range(steps)):
                values = rational.step(self.kept[1], values)
            stepper.work += self.cost * steps * rational.COEFFICIENTS.size
        stepper.steps += RATIONAL_STEPS * self.blocks
        return values

    def as_rows(self, values: Array) -> Array:
        """As a stepper holds them, with a phase's strikes together."""
        shape = len(values), self.states.size, self.stepper.layers, -1
        return np.array(values.reshape(shape).transpose(0, 3, 2, 1)).reshape(-1, self.states.size)

    def as_columns(self, rows: Array, count: int) -> Array:
        shaped = rows.reshape(count, -1, self.stepper.layers, self.states.size)
        return shaped.transpose(0, 3, 2, 1).reshape(count, shaped[0, 0].size, -1).copy()

    def on_date(self, values: Array, stop: Stop) -> Array:
        if not (stop.drop and 0 < stop.time < self.claim.expiry):
            return values
        self.project_event(rows := np.ascontiguousarray(self.as_rows(values)), stop)
        return self.as_columns(rows, len(values))

    def alarms(self) -> Array | None:
        return None

    def fresh(self, values: Array) -> Array:
        """The value today, of which each spot's is read."""
        return self.phases.mixed(values[self.phases.size - self.phases.mixture.size :])

    def solve(self, scenario: Scenario, level: int) -> Reading:
        job, stepper = self.job, self.start(scenario, level)
        self.blocks = round(max(level, degree_on(level) + 1) * min(self.sharpness, _MAX_SHARPNESS))
        self.phases = self.phases_on(self.blocks)
        self.kept = None, None
        stops = timeline(self.claim.expiry, self.grids.domain.knots, job.dividends)
        final = self.as_columns(self.apply_event(self.states, next(stops)), 1)
        allow(5 * final.size * (count := self.phases.size + self.extra))
        stops = timeline(self.claim.expiry, self.grids.domain.knots, job.dividends, self.alarms())
        values = roll_back(stops, final.repeat(count, axis=0), self.on_date, self.step_back)
        rows = np.ascontiguousarray(self.as_rows(self.fresh(values)[None]))
        today, table = stepper.gather(rows), np.empty((BUMPS, job.spots.size))
        decay = stepper.decay(rows) if scenario is job.scenarios[0] else today
        # The value's second derivative jumps at a barrier, so each side is read alone.
        levels = [x for x in self.knock.barriers if self.states[0] < x < self.states[-1]]
        cuts = [0, *np.abs(np.subtract.outer(levels, self.states)).argmin(axis=1), today.size]
        sides = np.searchsorted(levels, job.spots)
        for side in np.unique(sides).tolist():
            own, alive = sides == side, slice(cuts[side], cuts[side + 1] + 1)
            table[:, own] = stepper.read(job.rows[own], job.spots[own], today, decay, alive)
        return self.reading(table)._replace(states=final.shape[1] * count)


class _Resetting(_Clocked):
    """After the phases come two rows: today's stay, whose end is known exactly; and the value with
    no time on the clock. Inside the barriers every row holds the last."""

    extra = 2

    def __init__(self, grids: Discretisation) -> None:
        super().__init__(grids)
        if (gap := self.claim.expiry - self.clock.delay) > 0:
            self.sharpness = max(self.clock.delay / gap, 1.0)

    def at_stake(self) -> float:
        """About the probability that a stay begins early enough to knock."""
        domain, spots = self.grids.domain, self.job.spots
        if not self.job.process.is_diffusion or self.job.dividends or self.knock.hits(spots).any():
            return 1.0
        distance = np.abs(np.log(np.divide.outer(self.knock.barriers, spots))).min()
        distance = max(distance - domain.travel / self.sharpness, 0.0)
        return math.exp(-((distance / domain.widest) ** 2) * self.sharpness / 2)

    def phases_on(self, blocks: int) -> _Phases:
        delay = self.clock.delay
        return _Phases.of(self.clock, delay if delay < self.claim.expiry else math.inf, blocks)

    def sides(self) -> Any:
        """For each price and layer. A state on a barrier ends a stay."""
        return self.knock.widened(-BESIDE).sides(self.states).repeat(self.stepper.layers)

    def resolvent(self, generator: Any, step: float) -> Solve:
        from scipy import sparse

        sides, phases = self.sides(), self.phases
        beyond = np.flatnonzero(sides)
        rates = generator[beyond].tocoo()
        stays = sides[beyond[rates.row]] == sides[rates.col]
        staying, leaving = (
            sparse.csr_array((rates.data[own], (rates.row[own], rates.col[own])), rates.shape)
            for own in (stays, ~stays)
        )
        exits, staying = np.unique(leaving.indices), staying[:, beyond]
        allow(phases.size * beyond.size * exits.size)
        leaving, same = step * leaving[:, exits].toarray(), sparse.eye_array(beyond.size)
        gap, factorised, gain = int((sides < 0).sum()), self.stepper.factorised, step * phases.gain
        tick = self.booked(factorised(staying - phases.rate * same, step, gap), phases.size)
        stay = self.booked(factorised(staying, step, gap), 1)
        # Each phase's response to the values at the exits, and a fresh clock's.
        responses = np.concatenate([leaving[None].repeat(phases.size, axis=0), stay(leaving)[None]])
        fresh = sparse.coo_array(phases.sweep(tick, gain, responses[:-1]) / step)
        entering = sparse.csr_array(
            (fresh.data, (beyond[fresh.row], exits[fresh.col])), generator.shape
        )
        closed = sparse.diags_array(1.0 * (sides == 0)) @ generator + entering
        whole = self.booked(rational.sparse_resolvent(closed, step), 1)
        self.cost += responses.size // 30

        def apply(given: Array) -> Array:
            rows, value = given[:-1, beyond], given[-1].copy()
            rows = np.ascontiguousarray(rows)
            value[beyond], rows[-1] = phases.sweep(tick, gain, rows[:-1]), stay(rows[-1])
            result = (value := whole(value))[None].repeat(len(given), axis=0)
            flat = responses.reshape(len(responses) * beyond.size, exits.size) @ value[exits]
            result[:-1, beyond] = rows + flat.reshape(rows.shape)
            return result

        return apply

    def alarms(self) -> Array | None:
        """When today's stay would knock."""
        reached = self.left < self.claim.expiry + SAME_TIME
        return np.array([min(self.left, self.claim.expiry)]) if reached else None

    def on_date(self, values: Array, stop: Stop) -> Array:
        sides = self.sides()
        if stop.drop and 0 < stop.time < self.claim.expiry:
            # A stay goes on only if the price is still beyond the same barrier.
            before, values = values, super().on_date(values[-1:], stop).repeat(len(values), axis=0)
            for side in np.unique(sides[sides != 0]).tolist():
                own = sides == side
                moved = super().on_date(np.where(own[:, None], before[:-1], before[-1]), stop)
                values[:-1, own] = moved[:, own]
        if stop.check:
            values[-2, sides != 0] = 0.0
        return values

    def fresh(self, values: Array) -> Array:
        return values[-2]


def estimate(grids: Discretisation) -> Estimate:
    """Where no barrier is within reach, the clock stands still."""
    job, knock, order = grids.job, grids.domain.claim.knock, grids.convergence
    resets = required(job.claim.knock.clock).resets and knock.barriers
    if order.powers:
        order = order._replace(powers=ROUGH_POWERS, rough=True, early=False)
    clocked = (_Resetting if resets else _Clocked)(grids)
    if isinstance(clocked, _Resetting) and clocked.sharpness > _MAX_SHARPNESS:
        order = order._replace(
            blind=(clocked.sharpness, _UNRESOLVED * order.size * clocked.at_stake())
        )
    result = refine(job, clocked.solve, order, grids.cost())
    diffusion.add_upwinding(grids, result, job)
    return result
