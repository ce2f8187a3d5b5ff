"""The product grids of one level, and the generator on them.

Lognormal assets lie on the principal axes of their correlation, where they are independent Brownian
motions however near it is to ±1. A continuous barrier, a cash dividend or a volatility that depends
on the price needs each asset on an axis of its own. Those axes are made finer as the correlation
nears ±1, and the generator has cross terms.

Each stretch between two dates has a grid that reaches as far as the prices do by its end, and that
resolves what the noise since the date before has not smoothed away.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE, SUM_ROUNDING
from sojourn.chains.axes import Axis, End, Galerkin, with_fading
from sojourn.models.process import required
from sojourn.pricing.assets.coordinates import Lognormal, Reach
from sojourn.pricing.assets.dates import Box
from sojourn.pricing.job import Job, Scenario
from sojourn.solvers.kronecker import Kronecker

Axes = tuple[Axis, ...]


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
    #: The level that gives a rule's tallies, which take many times the work of its value.
    tallied: int
    #: The cosines that crowd to each closed end, over √level.
    crowded: float = 0.0
    #: On its own axis an asset counts as having at least this share of its noise to itself.
    unexplained: float = 1.0


#: By the number of assets, and whether they are on principal axes. With these figures the first
#: three levels usually meet the tolerance in the accuracy sweeps.
FINENESS = {
    (2, True): Fineness(0.68, 1 / 400, 250.0, 1.6, 1.5, 0.4, 45.0, 2),
    (2, False): Fineness(0.58, 1 / 400, 90.0, 1.3, 1.5, 0.4, 45.0, 2, 4.0, 0.1),
    (3, True): Fineness(0.66, 1 / 40, 48.0, 1.2, 1.3, 0.25, 28.0, 2),
    (3, False): Fineness(0.52, 1 / 40, 30.0, 1.2, 1.3, 0.25, 28.0, 1, 2.0, 0.35),
}
MOST_ASSETS = 3
#: The digits that a tolerance asks for count as within these limits, as a natural logarithm.
_DIGITS = 8.0, 16.0
#: Each principal axis has at least this volatility, over level³, so that the value has slopes
#: across a correlation of ±1. Scenarios need the second figure on all levels, to stay in range.
_LEAST_NOISE, _LEAST_BUMPED_NOISE = 1e-2, 3e-3
#: The main axis has up to this many times the samples of the last, where breaks run close together.
_MOST_STRETCH = 3.0
#: An asset's own axis is finer by this power of the share of its noise that the others leave. At 1
#: it would resolve a kink in any direction, but few lie across the strip where the prices are.
_FINER = 0.65
#: An exponential's series is good to this share of the tolerance, over the level squared.
_SERIES = 1e-2
#: A coordinate's volatility is held to this times the level.
_MOST_NOISE = 2.0
#: A volatility that is fitted, or is the user's own, is integrated on at least this many panels.
#: Its axis is finer in the middle by the second figure's share.
_ROUGH_PANELS, _FOCUS = 150, 0.65


class Grids:
    def __init__(self, job: Job, reach: Reach, level: int) -> None:
        self.job, self.reach, self.level = job, reach, level
        coordinates = self.coordinates = reach.coordinates
        self.rotated, self.expiry = all(each.moves for each in coordinates), job.claim.expiry
        self.fineness = FINENESS[len(coordinates), self.rotated]
        self.digits = float(np.clip(math.log(reach.size / job.tightest()), *_DIGITS))
        self.series = (
            SUM_ROUNDING
            if job.bumped
            else max(_SERIES * job.tightest() / reach.size / level**2, SUM_ROUNDING)
        )
        self.galerkin = functools.lru_cache(len(coordinates))(self._galerkin)
        self.axis, self._rule = (
            functools.cache(Axis),
            functools.lru_cache(len(coordinates))(Axis.rule),
        )
        least = _LEAST_NOISE / level**3 if job.bumped is None else _LEAST_BUMPED_NOISE
        self.correlation = required(job.process.assets).correlation
        noises = [
            each.sigma / each.scale if isinstance(each, Lognormal) else 1.0 for each in coordinates
        ]
        self.covariance = self.correlation * np.outer(noises, noises)
        ones = np.ones(len(coordinates))
        if self.rotated:
            variances, vectors = np.linalg.eigh(self.covariance)
            deviations = np.sqrt(np.maximum(variances, least**2))
            #: z = loadings @ y, for the coordinates y of the axes.
            self.loadings, self.finer = vectors * deviations, ones
            self.stretch = np.sqrt(deviations / deviations.min()).clip(max=_MOST_STRETCH)
        else:
            self.loadings, self.stretch = np.diag(np.maximum(noises, least)), ones
            inverse = np.linalg.inv(self.correlation + BESIDE * np.diag(ones))
            unexplained = np.maximum(inverse.diagonal() ** -0.5, self.fineness.unexplained)
            self.finer = unexplained**-_FINER
        self.inverse = np.linalg.inv(self.loadings)

    def _range(self, k: int, time: float, walls: tuple[float, float]) -> tuple[Any, ...]:
        """An axis's ends, and what happens at them."""
        own, half = self.coordinates[k], self.reach.tail * math.sqrt(time)
        if isinstance(own, Lognormal):  # The law that is weighted by a price drifts away.
            scales = [
                each.scale if isinstance(each, Lognormal) else 0.0 for each in self.coordinates
            ]
            half += max(scales) * time
            return -half, half, (End.OPEN, End.OPEN)
        reach = own.span(time)
        floor = 0.0 if own.absorbs else -math.inf
        low, high = min(own.place(reach[0]), -half / 2), max(own.place(reach[1]), half / 2)
        lower, upper = own.place(max(walls[0], floor)), own.place(walls[1])
        first = End.KILLS if walls[0] > floor else End.ABSORBS
        ends = (
            first if lower >= low - BESIDE else End.OPEN,
            End.KILLS if upper <= high + BESIDE else End.OPEN,
        )
        # A barrier that is not yet watched may lie beyond all that is within reach.
        low, high = max(min(low, upper - half / 2), lower), min(max(high, lower + half / 2), upper)
        return low, high, ends

    def axes(self, time: float, waves: float, walls: Box, read: bool) -> Axes:
        """For a stretch that ends at this time, with cosines up to this wave number.

        The one that is `read` at the spots has more, to fade out, if it has cross terms.
        """
        own = self.fineness
        time = self.expiry / own.sharing ** int(math.log(self.expiry / time, own.sharing) + BESIDE)
        crowded = own.crowded * math.sqrt(self.level)
        ranges, counts = [self._range(k, time, pair) for k, pair in enumerate(walls)], []
        for (low, high, ends), finer in zip(ranges, self.finer.tolist(), strict=True):
            count = (high - low) * waves * finer / math.pi
            count += crowded * sum(end is not End.OPEN for end in ends)
            counts.append(with_fading(count) if read and not self.rotated else count)
        most = own.most * math.sqrt(self.level)
        share = min(most / math.prod(counts) ** (1 / len(counts)), 1.0)
        return tuple(
            self.axis(
                low, high, math.ceil(share * count) + 1, ends, share * crowded, _FOCUS * x.rough
            )
            for (low, high, ends), count, x in zip(ranges, counts, self.coordinates, strict=True)
        )

    def waves(self, time: float, gap: float) -> float:
        """The wave number for a stretch that ends at this time, and follows a date by `gap`."""
        own = self.fineness
        return own.waves * math.sqrt(self.level * self.digits / max(gap, own.shortest * time))

    def samples(self, axes: Axes, later: Axes, ratio: float = 0.0) -> tuple[int, ...]:
        """How many points each axis needs for a date's rules, given the axes after that date."""
        own, counts = self.fineness, []
        for k, axis in enumerate(axes):
            count = axis.count * 1.0
            if later:
                count = max(
                    count,
                    later[k].count
                    * min((axis.high - axis.low) / (later[k].high - later[k].low), 1),
                )
            count *= ratio or own.sampled * self.level**own.power
            if not later:
                count = max(count, own.of_payoff * self.level ** (2 * own.power))
            counts.append(math.ceil(count * self.stretch[k]))
        return tuple(counts)

    def rule(self, asset: int, axis: Axis, count: int, time: float) -> tuple[Array, Array]:
        """Points and their projection, for the stretch that ends at this time."""
        own, (process, market, _) = (
            self.coordinates[asset],
            self.coordinates[asset].job.scenarios[0],
        )
        if not own.rough:
            return self._rule(axis, count)
        before = time * (1 - BESIDE)
        return axis.rule(
            count, lambda z: own.coefficients(process, market, z, before, math.inf)[1] ** 2
        )

    def generator(self, scenario: Scenario, axes: Sequence[Axis], time: float) -> Kronecker:
        """With its coefficients frozen at this time, and no discounting."""
        assets = required(scenario.process.assets)
        inputs = list(zip(self.coordinates, assets.processes, scenario.markets, strict=True))
        most, coupling, matrices = _MOST_NOISE * self.level, assets.correlation, []
        if self.rotated:
            drifts, noises = np.array(
                [c.coefficients(p, m, 0.0, time, most) for c, p, m in inputs]
            ).T
            change = assets.correlation * np.outer(noises, noises) - self.covariance
            coupling = np.eye(len(axes)) + self.inverse @ change @ self.inverse.T
            pairs = zip(axes, self.inverse @ drifts, coupling.diagonal(), strict=True)
            matrices = [self._constant(*pair) for pair in pairs]
        for k, (axis, (coordinate, process, market)) in enumerate(
            () if self.rotated else zip(axes, inputs, strict=True)
        ):
            galerkin = self.galerkin(k, axis)
            drift, noise = coordinate.coefficients(process, market, galerkin.points, time, most)
            unit, ones = self.loadings[k, k], np.ones(galerkin.points.size)
            variance = ones + (noise**2 - self.covariance[k, k]) / unit**2
            matrices.append(galerkin.matrices(drift / unit * ones, variance, noise / unit * ones))
        own, slopes = zip(*matrices, strict=True)
        return Kronecker(own, slopes, coupling, self.series)

    def _galerkin(self, asset: int, axis: Axis) -> Galerkin:
        own = self.coordinates[asset]
        panels = max(axis.count, _ROUGH_PANELS * own.rough)
        return Galerkin(axis, panels, own.kinks)

    def _constant(self, axis: Axis, drift: float, variance: float) -> tuple[Array, Array]:
        """The generator of an open axis with constant coefficients, and its first derivative."""
        waves, unit = np.arange(axis.count), math.pi / (axis.high - axis.low)
        rows, odd = waves[:, None], (waves[:, None] + waves) % 2
        first = odd * waves**2 / np.where(odd, rows**2 - waves**2, 1) * (4 * unit / math.pi)
        first[0] /= 2
        return np.diag(-variance / 2 * (unit * waves) ** 2) + drift * first, first
