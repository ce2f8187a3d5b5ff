"""The product grids of one level, and the generator on them.

Each stretch between two dates has a grid that reaches as far as the prices do by its end, and that
resolves what the noise since the date before has not smoothed away. `frames` has the two ways in
which its axes can lie among the assets.
"""

import functools
import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE, SUM_ROUNDING
from sojourn.chains.axes import Axis, End, with_fading
from sojourn.models.process import required
from sojourn.pricing.assets.dates import Box
from sojourn.pricing.assets.reach import Reach
from sojourn.pricing.job import Job, Scenario
from sojourn.solvers.kronecker import Kronecker

Axes = tuple[Axis, ...]
#: An axis's two ends, and what happens at them.
Range = tuple[float, float, tuple[End, End]]

MOST_ASSETS = 3
#: The digits that a tolerance asks for count as within these limits, as a natural logarithm.
_DIGITS = 8.0, 16.0
#: Each axis has at least this volatility, over level³, so that the value has slopes across a
#: correlation of ±1. Scenarios need the second figure on all levels, to stay in range.
_LEAST_NOISE, _LEAST_BUMPED_NOISE = 1e-2, 3e-3
#: An exponential's series is good to this share of the tolerance, over the level squared.
_SERIES = 1e-2
#: Past this many dates, by the number of assets, the bound on the cosines falls by this power.
#: A first estimate then still takes seconds.
_FEW_DATES, _OF_DATES = {2: 40, 3: 4}, 0.33
#: Gaps are rounded to powers of this, so that months of any length share their axes.
_LIKE_GAPS = 1.12
#: The axis of a volatility with fine detail is finer in the middle by this share.
_FOCUS = 0.65


class Fineness(NamedTuple):
    """How a level's grids are sized."""

    #: The highest wave number, in units of one over the noise since the date before, over the root
    #: of the level and of log(size / tolerance). The error falls about as exp(−wave²/2).
    waves: float
    #: A stretch counts as at least this share of the time to its end; and the axes have at most so
    #: many cosines in the mean, over √level. These two bound the work.
    shortest: float
    most: float
    #: Dates within this factor of each other's time share a range, and so their matrices.
    sharing: float
    #: The samples of a date's rules for each cosine, over the level to the power of the second
    #: figure; and the least samples of the payoff on an axis, over the level to twice that.
    sampled: float
    power: float
    of_payoff: float
    #: A rule's tallies take many times the work of its value. They come from level 2 if they are at
    #: most this many, and else from level 1.
    tallies: float = math.inf
    #: The cosines that crowd to each closed end, over √level.
    crowded: float = 0.0
    #: On its own axis an asset counts as having at least this share of its noise to itself.
    unexplained: float = 1.0


class Grids(ABC):
    #: By the number of assets. With these figures the first three levels usually meet the tolerance
    #: in the accuracy sweeps.
    finenesses: ClassVar[dict[int, Fineness]]
    #: For `Result.route`; and whether the axes run across the assets' own.
    sentence: ClassVar[str]
    rotated: ClassVar[bool]
    #: The assets' coordinates are z = loadings @ y, for those of the axes.
    loadings: Array

    def __init__(self, job: Job, reach: Reach, level: int) -> None:
        self.job, self.reach, self.level, self.expiry = job, reach, level, job.claim.expiry
        self.coordinates, count = reach.coordinates, len(reach.coordinates)
        self.fineness, self.correlation = (
            self.finenesses[count],
            required(job.process.assets).correlation,
        )
        accuracy = job.tightest() / reach.size
        self.digits = min(max(-math.log(accuracy), _DIGITS[0]), _DIGITS[1])
        self.series = max(_SERIES * accuracy / level**2 * (job.bumped is None), SUM_ROUNDING)
        self.least_noise = _LEAST_NOISE / level**3 if job.bumped is None else _LEAST_BUMPED_NOISE
        dates = max(job.claim.dates().size / _FEW_DATES[count], 1.0)
        self.most = self.fineness.most * math.sqrt(level) / dates**_OF_DATES
        #: For each axis, a factor on its cosines and one on its samples.
        self.finer, self.denser = np.ones((2, count))
        self._axis, self._rule = functools.cache(Axis), functools.lru_cache(count)(Axis.rule)

    @abstractmethod
    def ranges(self, time: float, walls: Box) -> list[tuple[Range, float]]:
        """For each axis: its range up to this time, and about its volatility."""

    @abstractmethod
    def generator(self, scenario: Scenario, axes: Axes, start: float, end: float) -> Kronecker:
        """For one step, with no discounting."""

    def steps(self, start: float, end: float) -> int | None:
        """How many a stretch needs; or None if the generator is the same from knot to knot."""
        return None if all(own.steady for own in self.coordinates) else 1

    def follow(self, scenario: Scenario) -> None:
        pairs = zip(self.reach.coordinates, scenario.markets, strict=True)
        self.coordinates = [own.under(market) for own, market in pairs]

    def waves(self, time: float, gap: float) -> float:
        """The wave number for a stretch that ends at this time, and follows a date by `gap`."""
        own = self.fineness
        gap = _LIKE_GAPS ** round(math.log(max(gap, own.shortest * time), _LIKE_GAPS))
        return own.waves * math.sqrt(self.level * self.digits / gap)

    def axes(self, time: float, waves: float, walls: Box, read: bool) -> Axes:
        """For a stretch that ends at this time, with cosines up to this wave number.

        The one that is `read` at the spots has more, to fade out, unless it is rotated.
        """
        own = self.fineness
        time = self.expiry / own.sharing ** int(math.log(self.expiry / time, own.sharing) + BESIDE)
        crowded, ranges, counts = own.crowded * math.sqrt(self.level), self.ranges(time, walls), []
        for ((low, high, ends), noise), finer in zip(ranges, self.finer.tolist(), strict=True):
            count = (high - low) / noise * waves * finer / math.pi
            count += crowded * sum(end is not End.OPEN for end in ends)
            counts.append(with_fading(count) if read and not self.rotated else count)
        share = min(self.most / math.prod(counts) ** (1 / len(counts)), 1.0)
        axes = []
        for ((low, high, ends), _), count, x in zip(ranges, counts, self.coordinates, strict=True):
            size, focus = math.ceil(share * count) + 1, _FOCUS * x.rough
            axes.append(self._axis(low, high, size, ends, share * crowded, focus))
        return tuple(axes)

    def samples(self, axes: Axes, later: Axes, ratio: float = 0.0) -> tuple[int, ...]:
        """How many points each axis needs for a date's rules, given the axes after that date."""
        own, counts = self.fineness, np.array([axis.count for axis in axes], float)
        for k, after in enumerate(later):
            shared = (axes[k].high - axes[k].low) / (after.high - after.low)
            counts[k] = max(counts[k], after.count * min(shared, 1.0))
        wanted = counts * (ratio or own.sampled * self.level**own.power)
        wanted = (
            wanted if later else np.maximum(wanted, own.of_payoff * self.level ** (2 * own.power))
        )
        return tuple(map(math.ceil, np.maximum(wanted * self.denser, counts).tolist()))

    def rule(self, asset: int, axis: Axis, count: int, time: float) -> tuple[Array, Array]:
        """Points and their projection, for the stretch that ends at this time."""
        return self._rule(axis, count)
