"""When things happen to a claim on several assets, and which barriers then hold."""

import bisect
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE
from sojourn.contracts.claim import NEVER, NO_DATES, SAME_TIME
from sojourn.market import NO_DROP, Drop
from sojourn.pricing.job import Job
from sojourn.pricing.rollback import Stop, timeline

#: For each asset a lower and an upper level, with ±infinity for none.
Box = tuple[tuple[float, float], ...]
NO_LEVELS = -math.inf, math.inf


class Dates:
    def __init__(self, job: Job, last: Box | None = None) -> None:
        """`last` is a check at expiry, for a claim that has no dated barrier of its own."""
        self._last = last
        claim = self.claim = job.claim
        knocks = claim.knock.each or [NEVER] * len(job.assets)
        self._stages = [knock.schedule(claim.expiry) for knock in knocks]
        self._dividends = [asset.dividends for asset in job.assets]
        dated = (stage.dates for own in self._stages for stage in own if stage.dates is not None)
        self.checks: Array = functools.reduce(np.union1d, dated, NO_DATES)
        self.checks = self.checks if last is None else np.array([claim.expiry])
        self.fixings = NO_DATES if claim.rule is None else claim.rule.dates
        #: When the barriers that are always watched change, and when dividends are paid.
        ends = {stage.end for own in self._stages for stage in own[:-1]}
        self.changes = [t for t in ends if self.walls(t) != self.walls(t + 2 * SAME_TIME)]
        self.paid = [time for own in self._dividends for time, _ in own]
        self.walled = any({*self.walls(t)} != {NO_LEVELS} for t in (*ends, claim.expiry))
        own = [0.0, *self.changes, *(self.paid if self.walled else ())]
        #: Exercise aside, the times that leave a break in the law of the prices that are alive.
        self.sharp = np.unique(np.concatenate([own, self.checks, self.fixings]))

    def _box(self, time: float, dated: bool) -> Box:
        levels = []
        for stages in self._stages:
            ends = [stage.end for stage in stages[:-1]]
            _, lower, upper, dates = stages[bisect.bisect_left(ends, time - SAME_TIME)]
            seen = not dated if dates is None else dated and abs(dates - time).min() <= SAME_TIME
            levels.append((lower or -math.inf, upper) if seen else NO_LEVELS)
        return tuple(levels)

    def walls(self, time: float) -> Box:
        """The barriers that are always watched, in the stretch that ends at this time."""
        return self._box(time, False)

    def checked(self, time: float) -> Box:
        """Those that are checked on this date."""
        return self._last or self._box(time, True)

    def drops(self, time: float) -> list[Drop]:
        return [
            next((drop for when, drop in own if abs(when - time) <= SAME_TIME), NO_DROP)
            for own in self._dividends
        ]

    def rights(self, count: int, least: int) -> Array:
        """An American's become about `count` dates, with the `least` between two other events."""
        if self.claim.rights is not None:
            return self.claim.rights
        edges = np.unique([0.0, self.claim.expiry, *self.paid, *self.changes, *self.checks])
        each = (
            np.linspace(a, b, 1 + max(math.ceil(count * (b - a) / edges[-1] - BESIDE), least))[1:]
            for a, b in itertools.pairwise(edges.tolist())
        )
        return np.concatenate([NO_DATES, *each])

    def stops(self, knots: Sequence[float], rights: Array) -> Iterator[Stop]:
        others = sorted({*knots, *self.changes, *self.paid})
        return timeline(self.claim.expiry, others, (), self.checks, rights, self.fixings)


def gap_before(dates: Array, time: float) -> float:
    """The time since the last of these dates, the first of which is today."""
    return time - dates.item(max(int(dates.searchsorted(time - SAME_TIME)) - 1, 0))


def is_hit(box: Box, prices: Sequence[float]) -> bool:
    return any(not low < price < high for (low, high), price in zip(box, prices, strict=True))


def shared(boxes: Sequence[Box]) -> Box:
    """The prices that are inside all of them."""
    lows, highs = np.moveaxis(np.array(boxes), -1, 0)
    return tuple(zip(lows.max(axis=0).tolist(), highs.min(axis=0).tolist(), strict=True))
