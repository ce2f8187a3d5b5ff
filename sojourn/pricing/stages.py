"""A claim in stages: a barrier that changes with time, or an option on another claim.

Each stage is a plain claim from its start to its end, on grids of its own. It begins with what the
stage after it is worth then, which is interpolated and has its kinks projected.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array, Index
from sojourn._floats import NOISE
from sojourn.chains.events import OPEN
from sojourn.chains.lines import Lines, roots
from sojourn.chains.state_grids import StateGrid
from sojourn.contracts.claim import SAME_TIME, Claim, Knock
from sojourn.contracts.payments import Payment
from sojourn.models.process import required
from sojourn.pricing import rules
from sojourn.pricing.induction import American, Induction, boundary
from sojourn.pricing.job import Estimate, Job, Scenario
from sojourn.pricing.refinement import Cost, Reading, refine
from sojourn.pricing.steppers import diffusion
from sojourn.pricing.steppers.base import Discretisation

#: A later stage's grid is laid out about a price this far inside its barriers, in the log price.
_INSIDE = 0.02
_ONE_STATE = StateGrid.listed(0.0)


@dataclasses.dataclass
class _Worth:
    """A multiple of what a stage is worth at its start."""

    weight: float
    lines: Lines
    #: By price, and by row and layer.
    values: Array
    knock: Knock
    rebate_unit: float

    def at(self, prices: Array, lines: Index) -> Array:
        values = self.lines.at(self.values[None], _ONE_STATE, prices, 0 * prices, lines)[:, 0]
        if self.knock.absorbing and (hit := self.knock.hits(prices)).any():
            values[hit] = self.rebate_unit * self.knock.rebate(prices[hit])
        return self.weight * values


class _Plan:
    """The stages of a claim, the last first."""

    def __init__(self, job: Job, grids_for: Callable[[Job], Discretisation]) -> None:
        self.job, self.grids_for, self.inductions = job, grids_for, list[Induction]()
        self.factor = None
        if job.process.factor is not None:
            # All share the layers that the most demanding one would need over the whole life.
            most = max(_parts(job.claim), key=lambda part: (part.american, part.has_barrier))
            plain = Claim(most.outline, job.claim.horizon, most.knock, most.rights)
            self.factor = grids_for(self.job_for(plain._replace(start=SAME_TIME))).factor

    def job_for(self, claim: Claim) -> Job:
        job, knock, spots = self.job, claim.knock, self.job.spots
        if claim.start and knock.dates is None and knock.barriers:
            inside = _INSIDE
            if job.process.offset:  # That shrinks every distance in the log price.
                inside = min(
                    inside, math.sqrt(job.process.law.variance(job.span()[1], claim.expiry)) / 10
                )
            room = min(math.exp(inside), (knock.upper / (knock.lower or NOISE)) ** 0.25)
            spots = spots.clip(knock.lower * room, knock.upper / room)
        rows = job.rows if np.ndim(claim.payoff.strikes) else 0 * job.rows
        return job.until(claim)._replace(spots=spots, rows=rows)

    def induction(self, claim: Claim) -> Induction:
        grids = self.grids_for(self.job_for(claim))
        grids.factor = self.factor
        kind = American if claim.american else rules.Ruled if claim.rule else Induction
        self.inductions.append(kind(grids))
        return self.inductions[-1]


def _one_by_one(claim: Claim, start: float) -> list[Claim]:
    """Its stages from `start` on, the last first."""
    stages, result = claim.knock.schedule(claim.expiry), list[Claim]()
    for stage, begin in reversed(
        list(zip(stages, [start, *(s.end for s in stages)], strict=False))
    ):
        own = claim._replace(expiry=stage.end, knock=claim.knock.in_stages([stage]), start=begin)
        if result:
            own = own._replace(follows=_kinks(result[-1]), payment=claim.payment or claim.expiry)
        result.append(own)
    return result


def _kinks(claim: Claim) -> list[float]:
    return claim.knock.barriers if claim.knock.dates is None else []


def _parts(claim: Claim) -> Iterator[Claim]:
    yield from _one_by_one(claim, 0.0)
    for other in (*claim.legs, *[claim.underlying] * (claim.underlying is not None)):
        yield from _parts(other)  # type: ignore[arg-type]


class _Staged:
    """A claim with no legs, and no knock-in that parity takes."""

    stages: list[Induction]

    def __init__(self, plan: _Plan, claim: Claim, start: float) -> None:
        self.claim, self.underlying = claim, list[tuple[float, _Staged]]()
        if (underlying := claim.underlying) is not None:
            parts = underlying.by_parity()
            self.underlying = [(w, _Staged(plan, part, claim.expiry)) for w, part in parts]
            kinks = [x for _, each in self.underlying for x in _kinks(each.stages[-1].claim)]
            # Its value grows and bends as the underlying's does.
            outline = self.underlying[0][1].stages[0].job.claim.outline
            claim = Claim(outline, claim.expiry, follows=kinks)
        self.stages = [plan.induction(each) for each in _one_by_one(claim, start)]

    def roll(self, scenario: Scenario, level: int) -> Array:
        values: Array | None = None
        for k, stage in enumerate(paced(self.stages)):
            stage.start(scenario, level)
            if k:
                values = _adopt(stage, self.stages[k - 1], values)
            elif self.underlying:
                values = self._payoff(stage, scenario, level)
            values = stage.roll(values)
        assert values is not None
        return values

    def _payoff(self, stage: Induction, scenario: Scenario, level: int) -> Array:
        """Of the underlying's value, whose crossings of a strike are kinks or steps."""
        lines, layers = stage.stepper.lines(self.claim.expiry), stage.stepper.layers
        payoff, grid = self.claim.final, lines.prices
        strikes, parts = np.ravel(payoff.strikes), []
        for weight, each in self.underlying:
            values = each.roll(scenario, level)[-layers:]
            parts.append(_worth(each.stages[-1], values, weight))

        def underlying(prices: Array, rows: Index) -> Array:
            total = np.sum([part.at(prices, rows % layers) for part in parts], axis=0)
            return total.clip(0) if required(self.claim.underlying).nonnegative else total

        def sample(prices: Array, rows: Index) -> Array:
            own = payoff.with_strikes(strikes[rows // layers])
            return stage.stepper.lag(self.claim) * own(underlying(prices, rows))

        rows = np.arange(strikes.size * layers)
        worth = underlying(np.tile(grid, rows.size), rows.repeat(grid.size)).reshape(-1, grid.size)
        levels = _breaks(payoff, worth).reshape(strikes.size, -1).repeat(layers, axis=0)
        gaps = worth[:, None] - levels[..., None]
        row, k, cell = np.nonzero((gaps[..., 1:] > 0) != (gaps[..., :-1] > 0))
        ends = (each for i in (cell, cell + 1) for each in (grid[i], gaps[row, k, i]))
        crossings = roots(lambda prices: underlying(prices, row) - levels[row, k], *ends)
        return _projected(lines, rows, sample, stage.claim.follows or (), row, crossings)


def _breaks(payoff: Payment, worth: Array) -> Array:
    """The underlying's values at which each strike's payoff breaks."""
    if payoff.linear_tails or not np.ptp(worth):
        return np.ravel(payoff.strikes)
    return np.array(payoff.piecewise_signed(worth.min(), worth.max()).breaks)


def _worth(stage: Induction, values: Array, weight: float = 1.0) -> _Worth:
    stepper, start = stage.stepper, stage.claim.start
    own = stepper.lines(start), np.ascontiguousarray(values.T)
    return _Worth(weight, *own, stage.knock, stepper.rebate_unit(start))


def _projected(
    lines: Lines,
    rows: Index,
    sample: Callable[[Array, Index], Array],
    kinks: Sequence[float],
    own_rows: Index = np.empty(0, np.intp),  # noqa: B008
    own_breaks: Array = np.empty(0),  # noqa: B008
) -> Array:
    """Functions that share some `kinks`, and have breaks of their own."""
    grid = lines.prices
    values = sample(np.tile(grid, rows.size), rows.repeat(grid.size)).reshape(rows.size, -1)
    breaks = np.append(np.tile(kinks, rows.size), own_breaks)
    lines.project(values, np.append(rows.repeat(len(kinks)), own_rows), breaks, sample)
    return values


def _adopt(stage: Induction, later: Induction, values: Array | None) -> Array:
    assert values is not None
    lines, rows = stage.stepper.lines(stage.claim.expiry), np.arange(len(values))
    after, stepper, paydays = _worth(later, values), stage.stepper, stage.job.dividends
    if paydays and paydays[-1][0] > stage.claim.expiry - SAME_TIME:  # That event closes the ends.
        lines.closed = OPEN
        return _projected(lines, rows, after.at, stage.claim.follows or ())
    ends = np.flatnonzero(stepper.closed) * (lines.prices.size - 1)
    rebates = stepper.rebate_unit(stage.claim.expiry) * stage.knock.rebate(lines.prices[ends])

    def sample(prices: Array, rows: Index) -> Array:
        values = after.at(prices, rows)
        for end, rebate in zip(
            lines.prices[ends] if any(lines.closed) else (), rebates, strict=False
        ):
            values[prices == end] = rebate
        return values

    values = _projected(lines, rows, sample, stage.claim.follows or ())
    values[:, ends] = rebates
    return values


def estimate(job: Job, grids_for: Callable[[Job], Discretisation]) -> Estimate:
    plan = _Plan(job, grids_for)
    staged, every = _Staged(plan, job.claim, 0.0), [each.grids for each in plan.inductions]
    first, orders = staged.stages[-1], [grids.convergence for grids in every]
    order = orders[-1]._replace(
        powers=min((each.powers or () for each in orders), key=len),
        rough=any(each.rough for each in orders) or bool(job.dividends),
        caution=max(each.caution for each in orders),
        blind=tuple(np.max([each.blind for each in orders], axis=0).tolist()),
        swings=any(each.swings for each in orders),
        size=max(each.size for each in orders),
        early=False,
    )

    def solve(scenario: Scenario, level: int) -> Reading:
        reading = first.today(staged.roll(scenario, level))
        others = [each for each in plan.inductions if each is not first]
        return reading._replace(
            floor=reading.floor + sum(each.floor + each.stepper.error for each in others),
            work=reading.work + sum(each.stepper.work for each in others),
        )

    cost = Cost(every[-1].cost().budget * len(every), lambda n: all(g.fits(n) for g in every))
    result = rules.with_fewest_states(lambda: refine(job, solve, order, cost))
    for grids in every:
        diffusion.add_upwinding(grids, result, job)
    if isinstance(first, American):
        result.boundaries = [boundary(*staged.stages)] * job.spots.size
    return result
