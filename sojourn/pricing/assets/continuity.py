"""A barrier with many dates, as a continuous one that is moved outwards.

Checks Δ apart act like a barrier that is β·σ·√Δ further away (Broadie, Glasserman and Kou).
A last check at expiry, σ·√Δ/2 inside that barrier, cancels the error of order Δ that a payoff there
would leave. The rest is a share of the move's own effect on the value, which no refinement lessens.
The shares below are at least twice the largest seen against prices on the dates themselves.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.contracts.claim import NEVER, SAME_TIME, Stage
from sojourn.market import carry, forward
from sojourn.models.process import Process, required
from sojourn.pricing.assets.dates import Dates
from sojourn.pricing.assets.induction import Induction
from sojourn.pricing.assets.readout import spots_of
from sojourn.pricing.assets.rules import induction_for
from sojourn.pricing.job import VALUE, Estimate, Job
from sojourn.pricing.sensitivities import differences

#: β = −ζ(1/2)/√(2π), the mean overshoot of a Gaussian walk; and where the last check is.
_OVERSHOOT, _CUT = 0.5825971579390107, 0.5
#: From this many dates on, by the number of assets, the correction is far the quicker.
_MANY_DATES = {2: 40, 3: 20}
#: The noise of one gap is at most this share of a spot's distance from its barrier.
_NEAREST = 0.7
#: Uneven gaps overshoot by this share of the way from the root of their mean to the mean of their
#: roots over time. It is 0.56 for weekdays, and 0.65 for Poisson's times.
_UNEVEN = 0.6
#: The life has this many parts, in each of which the volatility is sampled so often. Each has a
#: barrier of its own if their moves differ by more than the last figure's share.
_PARTS, _TIMES, _STEADY = 6, 4, 0.03
#: The error's share for each unit of: a power of one gap's noise over the shortest scale of the
#: problem; that ratio itself, if there are dividends; the changes that the barrier does not follow;
#: and what uneven gaps add.
_OF_SCALE, _OF_DIVIDENDS, _OF_CHANGES, _OF_UNEVEN = 0.15, 0.4, 0.3, 0.12
#: A dividend counts in full from this many times the noise of a gap.
_LARGE_DROP = 3.0
#: No gap is over this many times the usual one, which allows for Easter.
_LONGEST_GAP = 5.5
#: A basket's other assets are taken to have at least this volatility, which spreads its breaks.
_LEAST_VOLATILITY = 0.05


def _noises(process: Process, level: float, times: Array) -> Array:
    """The coefficient of dW at this price."""
    offset = 2 * abs(level) + 1 if process.signed else 0.0
    own, price = process.translated(offset) if offset else process, np.array([level + offset])
    return np.concatenate([price * own.volatility(price, time) for time in times.tolist()])


class _Barrier(NamedTuple):
    asset: int
    #: 0 for a lower one, and 1 for an upper.
    side: int
    level: float
    #: When each part of the life ends, and the root of a gap in it; and their excess if even.
    ends: Array
    roots: Array
    unevenness: float

    def noises(self, process: Process, level: float | None = None) -> Array:
        """The noise of one gap in each part."""
        own, lengths = required(process.assets).processes[self.asset], np.diff(self.ends, prepend=0)
        times = self.ends[:, None] - np.outer(lengths, np.arange(0.5, _TIMES) / _TIMES)
        noises = _noises(own, self.level if level is None else level, times.ravel())
        return self.roots * noises.reshape(times.shape).mean(axis=1)

    def moved(self, process: Process, multiple: float) -> Array:
        """The level in each part, to second order as the noise changes on the way."""
        way = multiple * (2 * self.side - 1)
        levels = way * self.noises(process, self.level + way * self.noises(process).mean() / 2)
        steady = np.ptp(levels) <= _STEADY * np.abs(levels).max()
        return self.level + (np.full(_PARTS, levels.mean()) if steady else levels)

    def nearness(self, job: Job) -> float:
        distance = (self.level - spots_of(job)[self.asset]) * (2 * self.side - 1)
        return float(self.noises(job.process).max()) / max(distance, TINY)

    def to_a_break(self, job: Job) -> float:
        """How far inside it the payoff or the rule breaks, in this asset's price."""
        claim, combination = job.claim, required(job.claim.combination)
        if not (weight := required(combination.weights).item(self.asset)):
            return math.inf
        others = np.delete(combination.terms(spots_of(job)), self.asset) * (not combination.way)
        at, room = weight * self.level + others.sum(), required(claim.typical) / 2
        breaks = [*claim.payoff.piecewise_signed(at - room, at + room).breaks, *claim.levels]
        inside = (np.subtract(breaks, at) / weight) * (1 - 2 * self.side)
        spread = _LEAST_VOLATILITY * math.sqrt(claim.expiry) * np.abs(others / weight).sum()
        near = inside[inside > -spread - 2 * self.noises(job.process)[-1]]
        return float(np.hypot(near, spread).min(initial=math.inf))

    def share(self, job: Job, power: float) -> float:
        noises, expiry, root = self.noises(job.process), job.claim.expiry, self.roots.max()
        noise, nearness = noises.max(), self.nearness(job)
        drift = abs(self.level * carry(job.scenarios[0].markets[self.asset], expiry)) / expiry
        # The density of hits changes over the life, with the distance, and with the drift.
        ratio = root / math.sqrt(expiry) + root**2 * (1 / (expiry * nearness) + drift / noise)
        ratio = min(max(ratio, nearness, noise / max(self.to_a_break(job), TINY)), 1.0)
        changes = (
            np.ptp(noises) if np.ptp(noises) <= _STEADY * noise else np.abs(np.diff(noises)).max()
        )
        share = _OF_SCALE * ratio**power + _OF_CHANGES * changes / noise
        # A dividend sets paths down beside the barrier, which matters more as expiry nears.
        share += _OF_DIVIDENDS * max(
            (
                min(abs(self.level - drop.after(self.level)) / (_LARGE_DROP * noise), 1.0)
                * max(ratio, root / math.sqrt(max(expiry - time, root**2)))
                for time, drop in job.assets[self.asset].dividends
            ),
            default=0.0,
        )
        return float(share + _OF_UNEVEN * self.unevenness)


def _barriers(job: Job) -> list[_Barrier]:
    barriers = []
    for k, knock in enumerate(job.claim.knock.each):
        for level in knock.barriers:
            dates = required(knock.dates)
            parts = np.array_split(np.diff(dates[dates > 0], prepend=0.0), _PARTS)
            even = np.sqrt([gaps.mean() for gaps in parts])
            excess = [np.average(np.sqrt(gaps), weights=gaps) for gaps in parts] - even
            ends = np.cumsum([gaps.sum() for gaps in parts])
            # A part ends on a rule's date if one is near, which spares a short stretch.
            others = np.append(job.claim.rule.dates if job.claim.rule else [], job.claim.expiry)
            nearest = others[np.abs(ends[:, None] - others).argmin(axis=1)]
            ends = np.where(
                np.abs(nearest - ends) < np.diff(ends, prepend=0).min() / 3, nearest, ends
            )
            roots, side = even + _UNEVEN * excess, int(level == knock.upper)
            barriers.append(_Barrier(k, side, level, ends, roots, float((excess / even).max())))
    return barriers


def applies(job: Job) -> bool:
    for dates in (required(knock.dates) for knock in job.claim.knock.each if knock.barriers):
        gaps, few = np.diff(dates, prepend=0.0), dates.size < _MANY_DATES[len(job.assets)]
        if (
            few
            or dates[-1] < job.claim.expiry - SAME_TIME
            or gaps.max() > _LONGEST_GAP * np.median(gaps)
        ):
            return False
    processes = required(job.process.assets).processes
    return all(
        0 < each.nearness(job) < _NEAREST
        and (processes[each.asset].signed or each.noises(job.process).max() < each.level / 2)
        for each in _barriers(job)
    )


def _continuous(
    job: Job, barriers: list[_Barrier], assets: Collection[int] = (), more: float = 0.0
) -> Induction:
    """With the barriers moved, and those of some `assets` by this share `more`."""
    walls = np.tile([0.0, math.inf], (len(job.assets), _PARTS, 1))
    cuts, each = [[-math.inf, math.inf] for _ in job.assets], [NEVER] * len(job.assets)
    for barrier in barriers:
        k, multiple = barrier.asset, _OVERSHOOT * (1 + more * (barrier.asset in assets))
        walls[k, :, barrier.side] = barrier.moved(job.process, multiple)
        cuts[k][barrier.side] = barrier.moved(job.process, multiple - _CUT).item(-1)
        stages = [
            Stage(end, *pair)
            for end, pair in zip(barrier.ends.tolist(), walls[k].tolist(), strict=True)
        ]
        each[k] = NEVER.in_stages(stages[-1:] if (walls[k] == walls[k, 0]).all() else stages)
    job = job._replace(claim=job.claim._replace(knock=job.claim.knock._replace(each=tuple(each))))
    return induction_for(job, Dates(job, tuple((low, high) for low, high in cuts)))


def estimate(job: Job) -> Estimate:
    barriers = _barriers(job)
    assets = sorted({barrier.asset for barrier in barriers})

    def effect(group: Collection[int]) -> Array:
        further, nearer = (_continuous(job, barriers, group, more) for more in (0.5, -0.5))
        return further.solve(job.scenarios[0], 1).values - nearer.solve(job.scenarios[0], 1).values

    def sizes(process: Process) -> Array:
        own = [barrier.noises(process).sum() for barrier in barriers]
        return np.log(np.bincount([barrier.asset for barrier in barriers], own)[assets])

    # A Greek needs each asset's own effect, since a parameter changes only that asset's move.
    effects = np.array([effect([k]) for k in assets] if job.bumped else [effect(assets)])
    # Where two barriers meet at an angle α, the error is the move to the power 2π/α.
    correlations = required(job.process.assets).correlation[np.ix_(assets, assets)]
    angle = math.acos(-np.abs(np.triu(correlations, 1)).max())
    share = max(barrier.share(job, min(2 * math.pi / angle - 1, 2.0)) for barrier in barriers)
    errors, gap = share * np.abs(effects).sum(axis=0), max(b.roots.max() for b in barriers) ** 2
    errors[VALUE] += abs(job.claim.rebate_size() * forward(job.market.rate, 0.0)) * gap
    left = np.maximum(job.tols - errors[VALUE], np.maximum(job.tols, errors[VALUE]) / 4)
    result = _continuous(job._replace(tols=left), barriers).estimate()
    result.errors += errors
    if job.bumped:
        by_input = differences(job, sizes(job.process), lambda scenario: sizes(scenario.process))
        result.values[job.by_input] += by_input @ effects[:, VALUE]
    return result
