"""Two ways to lay a grid's axes among the assets.

Lognormal and normal assets lie on the `Principal` axes of their correlation, where they are
independent Brownian motions however near it is to ±1. A continuous barrier, a cash dividend on a
lognormal price, or any other volatility needs each asset `Aligned` with an axis of its own. The
generator then has cross terms, and the axes are finer as the correlation nears ±1.
"""

import functools
import math
from typing import ClassVar

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE
from sojourn.chains import polynomials
from sojourn.chains.axes import Axis, End, Galerkin
from sojourn.models.process import required
from sojourn.pricing.assets.dates import Box
from sojourn.pricing.assets.grids import Axes, Fineness, Grids, Range
from sojourn.pricing.assets.lamperti import Lamperti
from sojourn.pricing.assets.reach import Reach
from sojourn.pricing.job import Job, Scenario
from sojourn.solvers.kronecker import Kronecker

#: Breaks run close together across the main principal axis, which therefore has up to this many
#: times the samples of the last. All axes together have at most that factor more.
_MOST_DENSER = 3.0
#: Gauss's points for the mean of a noise that changes with time.
_TIMES = 4
#: An asset's own axis is finer by this power of the share of its noise that the others leave. At 1
#: it would resolve a kink in any direction, but few lie across the strip where the prices are.
_FINER = 0.65
#: A coordinate's volatility is held to this times the level.
_MOST_NOISE = 2.0
#: A volatility with fine detail is integrated on at least this many panels.
_ROUGH_PANELS = 150
#: Steps over the whole life, times the level, for a volatility that changes all the time.
_STEPS = 4
_OPEN = End.OPEN, End.OPEN


class Principal(Grids):
    finenesses: ClassVar = {
        2: Fineness(
            waves=0.68,
            shortest=1 / 400,
            most=250.0,
            sharing=2.2,
            sampled=1.5,
            power=0.4,
            of_payoff=45.0,
        ),
        3: Fineness(
            waves=0.66,
            shortest=1 / 40,
            most=48.0,
            sharing=1.2,
            sampled=1.3,
            power=0.25,
            of_payoff=28.0,
            tallies=17,
        ),
    }
    sentence = "They are lognormal or normal, so the axes are the principal ones of their noise."
    rotated = True

    def __init__(self, job: Job, reach: Reach, level: int) -> None:
        super().__init__(job, reach, level)
        self.covariance = self._moments(job.scenarios[0], 0.0, self.expiry)[1]
        variances, vectors = np.linalg.eigh(self.covariance)
        deviations = np.sqrt(np.maximum(variances, self.least_noise**2))
        self.loadings, self.inverse = vectors * deviations, (vectors / deviations).T
        denser = np.sqrt(deviations / deviations.min()).clip(max=_MOST_DENSER)
        self.denser = denser / max(denser.prod() / _MOST_DENSER, 1.0) ** (1 / denser.size)
        self._noises = functools.cache(self._noises_until)
        self._constant = functools.lru_cache(denser.size)(Axis.constant)

    def _moments(self, scenario: Scenario, start: float, end: float) -> tuple[Array, Array]:
        """The mean drift and covariance of z. They ignore the prices, so their mean is exact."""
        assets = required(scenario.process.assets)
        inputs = list(zip(self.reach.coordinates, assets.processes, scenario.markets, strict=True))
        shares, weights = polynomials.gauss(1 if self.steps(start, end) is None else _TIMES)
        times = (start + (end - start) * shares).tolist()
        table = [[c.under(m).coefficients(p, m, 0.0, t) for t in times] for c, p, m in inputs]
        drifts, noises = np.moveaxis(np.array(table), -1, 0)
        return drifts @ weights, assets.correlation * ((noises * weights) @ noises.T)

    def _coupling(self, covariance: Array) -> Array:
        """The covariance of the axes. Its difference from 1 keeps the digits of a thin axis."""
        change = self.inverse @ (covariance - self.covariance) @ self.inverse.T
        return np.eye(len(change)) + change

    def _noises_until(self, time: float) -> list[float]:
        if self.steps(0.0, time) is None:
            return [1.0] * len(self.coordinates)
        covariance = self._moments(self.job.scenarios[0], 0.0, time)[1]
        return np.sqrt(self._coupling(covariance).diagonal()).tolist()

    def ranges(self, time: float, walls: Box) -> list[tuple[Range, float]]:
        half = self.reach.tail * math.sqrt(time) + max(x.tilt for x in self.coordinates) * time
        return [((-half * noise, half * noise, _OPEN), noise) for noise in self._noises(time)]

    def generator(self, scenario: Scenario, axes: Axes, start: float, end: float) -> Kronecker:
        if scenario is self.job.scenarios[0] and self.steps(start, end) is None:
            drifts, coupling = np.zeros(len(axes)), np.eye(len(axes))  # The axes were chosen so.
        else:
            drifts, covariance = self._moments(scenario, start, end)
            coupling = self._coupling(covariance)
        own, slopes = zip(
            *map(self._constant, axes, self.inverse @ drifts, coupling.diagonal()), strict=True
        )
        return Kronecker(own, slopes, coupling, self.series)


class Aligned(Grids):
    finenesses: ClassVar = {
        2: Fineness(
            waves=0.58,
            shortest=1 / 400,
            most=90.0,
            sharing=1.3,
            sampled=1.5,
            power=0.4,
            of_payoff=45.0,
            crowded=4.0,
            unexplained=0.1,
        ),
        3: Fineness(
            waves=0.52,
            shortest=1 / 40,
            most=30.0,
            sharing=1.2,
            sampled=1.3,
            power=0.25,
            of_payoff=28.0,
            tallies=9,
            crowded=2.0,
            unexplained=0.35,
        ),
    }
    sentence = "Each has an axis of its own, for a barrier, a dividend or its volatility."
    rotated = False

    def __init__(self, job: Job, reach: Reach, level: int) -> None:
        super().__init__(job, reach, level)
        self.noises = [
            1.0 if isinstance(own, Lamperti) else required(own.job.process.sigma) / own.scale
            for own in self.coordinates
        ]
        self.loadings = np.diag(np.maximum(self.noises, self.least_noise))
        inverse = np.linalg.inv(self.correlation + BESIDE * np.eye(len(self.noises)))
        self.finer = np.maximum(inverse.diagonal() ** -0.5, self.fineness.unexplained) ** -_FINER
        self._galerkin = functools.lru_cache(len(self.noises))(self._quadrature)

    def _range(self, asset: int, time: float, walls: tuple[float, float]) -> Range:
        own, half = self.coordinates[asset], self.reach.tail * math.sqrt(time)
        if not isinstance(own, Lamperti):
            return -half - own.tilt * time, half + own.tilt * time, _OPEN
        floor, (low, high) = 0.0 if own.absorbs else -math.inf, map(own.place, own.span(time))
        low, high = min(low, -half / 2), max(high, half / 2)
        lower, upper = own.place(max(walls[0], floor)), own.place(walls[1])
        first = End.OPEN if lower < low - BESIDE else End.KILLS if walls[0] > floor else End.ABSORBS
        last = End.OPEN if upper > high + BESIDE else End.KILLS
        # A barrier that is not yet watched may lie beyond all that is within reach.
        low, high = min(low, upper - half / 2), max(high, lower + half / 2)
        return max(low, lower), min(high, upper), (first, last)

    def ranges(self, time: float, walls: Box) -> list[tuple[Range, float]]:
        return [(self._range(k, time, pair), 1.0) for k, pair in enumerate(walls)]

    def steps(self, start: float, end: float) -> int | None:
        if all(each.is_piecewise for each in required(self.job.process.assets).processes):
            return None
        return math.ceil(_STEPS * (end - start) / self.expiry) * self.level

    def rule(self, asset: int, axis: Axis, count: int, time: float) -> tuple[Array, Array]:
        if isinstance(own := self.coordinates[asset], Lamperti) and own.rough:
            return axis.rule(count, functools.partial(own.variances, time=time))
        return super().rule(asset, axis, count, time)

    def _quadrature(self, asset: int, axis: Axis) -> Galerkin:
        own = self.coordinates[asset]
        return Galerkin(axis, max(axis.count, _ROUGH_PANELS * own.rough), own.kinks)

    def generator(self, scenario: Scenario, axes: Axes, start: float, end: float) -> Kronecker:
        assets, time, matrices = required(scenario.process.assets), (start + end) / 2, []
        for k, (own, axis) in enumerate(zip(self.coordinates, axes, strict=True)):
            inputs, unit = (assets.processes[k], scenario.markets[k]), self.loadings[k, k]
            if isinstance(own, Lamperti):
                galerkin, most = self._galerkin(k, axis), _MOST_NOISE * self.level
                drift, noise = own.coefficients(*inputs, galerkin.points, time, most)
                matrices.append(galerkin.matrices(drift, noise))
            else:
                drift, noise = own.coefficients(*inputs, 0.0, time)
                variance = 1 + (noise**2 - self.noises[k] ** 2) / unit**2
                matrix, slope = axis.constant(drift / unit, variance)
                matrices.append((matrix, noise / unit * slope))
        generators, slopes = zip(*matrices, strict=True)
        return Kronecker(generators, slopes, assets.correlation, self.series)


def kind_for(reach: Reach) -> type[Grids]:
    return Principal if all(own.moves for own in reach.coordinates) else Aligned
