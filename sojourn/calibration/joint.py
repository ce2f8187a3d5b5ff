"""The joint law of price and variance under a leverage, by the forward equation.

It is the transpose of the spectral elements that `price` steps back. A rational step is a sum of
powers of one resolvent, and the same powers give the integral of the law over the step.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from sojourn._checks import Array
from sojourn.chains.spectral import Feature
from sojourn.contracts import European, Put
from sojourn.contracts.claim import SAME_TIME
from sojourn.errors import UnsupportedError
from sojourn.market import NO_DROP, Market
from sojourn.models import Heston
from sojourn.models.process import required
from sojourn.pricing.arguments import make_job
from sojourn.pricing.rollback import Stop, timeline
from sojourn.pricing.statistics.carrier import pay_dividend
from sojourn.pricing.steppers.spectral.base import Spectral
from sojourn.pricing.steppers.spectral.factor import Diffusing
from sojourn.pricing.steppers.spectral.family import elements_for
from sojourn.solvers import rational

#: The level of the elements, and the share of the spot that the variance's range is made for. Their
#: errors are a few basis points of volatility at most.
_LEVEL, _TOL = 3, 1e-4
#: Rational steps in a period: in the first, which must smooth out a point, and in the others.
_FIRST_STEPS, _STEPS = 4, 2
#: The law spreads with time, so its states are laid out afresh once that has grown by this factor.
_STAGE = 4.0
#: The weight of each power of the resolvent in a step's integral, over the resolvent's own step.
_INTEGRAL = rational.COEFFICIENTS[::-1].cumsum()[::-1]


def in_stages(ends: Sequence[float]) -> list[list[int]]:
    """The positions of these increasing times, in runs that can share their elements and layers."""
    stages: list[list[int]] = []
    for k, end in enumerate(ends):
        if not stages or end > _STAGE * ends[stages[-1][0]]:
            stages.append([])
        stages[-1].append(k)
    return stages


def carried(masses: Array, old: Spectral, new: Spectral) -> Array:
    """Masses by node, layer and column on the next stage's states: interpolation, transposed."""
    factor, layers = required(new.process.factor), required(new.grids.factor)
    variances = factor.operators(required(old.grids.factor), old.level).values
    across = [
        layers.operators(factor.coefficients, each, new.level).weights
        for each in variances.clip(layers.low, layers.high).tolist()
    ]
    return np.transpose(across) @ np.tensordot(new.basis.at(old.basis.nodes).T, masses, 1)


class Joint:
    """Masses are by node, by layer and by column. They are discounted, which cancels in a ratio.

    Any columns after the first are its derivatives.
    """

    def __init__(
        self,
        heston: Heston,
        market: Market,
        horizon: float,
        pins: Sequence[float],
        features: Sequence[Feature],
    ) -> None:
        """The `pins` and `features` lay out the elements, in the log of the price over the spot."""
        spot = float(market.spot)
        job, _ = make_job(European(Put(spot), horizon), heston, market, _TOL * spot)
        if (grids := elements_for(job)) is None:
            raise UnsupportedError("this Heston's law is too wide for a leverage; use a milder one")
        mesh = grids.mesh._replace(origin=spot, pins=pins, features=features, corners=[])
        stepper = dataclasses.replace(grids, mesh=mesh).stepper(job.scenarios[0], _LEVEL)
        assert isinstance(stepper, Diffusing)
        self.stepper, self.plain, stepper.forward = stepper, stepper.coefficients, True
        self.stops = list(timeline(horizon, grids.domain.knots, job.dividends))[::-1]
        #: The inner nodes' prices and shares of the log price, and each layer's variance.
        self.prices, self.widths = stepper.states[1:-1], stepper.basis.masses[1:-1]
        self.variances = self.plain.variance[0]
        start = stepper.basis.at(stepper.logs([self.stops[0].drop.after(spot)]))[0]
        self.start = np.outer(start, stepper.weights)[..., None]

    def _stretches(self, start: float, end: float) -> Iterator[tuple[float, Stop]]:
        """The start of each, and the stop that ends it."""
        stops = [s for s in self.stops if start + SAME_TIME < s.time <= end + SAME_TIME]
        if not stops or stops[-1].time < end - SAME_TIME:
            stops.append(Stop(end, NO_DROP, False, False, -1))
        return zip([start, *(stop.time for stop in stops)], stops, strict=False)

    def _source(self, masses: Array, moves: Array) -> Array:
        """The change in the generator times the masses, for these moves in the log leverage."""
        stepper, moves = self.stepper, np.pad(moves, ((1, 1), (0, 0)))[:, None]
        first, second = stepper.basis.first.T, stepper.basis.second.T
        spread = (2 * stepper.variances * masses)[..., None] * moves
        crossed = ((stepper.cross * masses) @ stepper.slopes)[..., None] * moves
        return np.tensordot(second - first, spread, 1) + np.tensordot(first, crossed, 1)

    def across(
        self, masses: Array, start: float, end: float, leverage: Array, moves: Array | None = None
    ) -> tuple[Array, Array]:
        """The masses at `end`; and the integrals over the time of each inner node's mass, and of
        its mass times the variance.

        The `leverage` is at the inner nodes. `moves` has its logarithm's derivative there, for
        each of the last few columns.
        """
        stepper, plain, scale = self.stepper, self.plain, leverage[:, None]
        stepper.coefficients = plain._replace(
            variance=plain.variance * scale**2, cross=plain.cross * scale
        )
        stepper.changed()
        total, wanted = np.zeros(masses.shape), _STEPS if start else _FIRST_STEPS
        for first, stop in self._stretches(start, end):
            steps = math.ceil(wanted * (stop.time - first) / (end - start) - SAME_TIME)
            step = rational.GAMMA * (stop.time - first) / steps
            solve = stepper.resolvent(first, stop.time, step)[0]
            for _ in range(steps):
                power, masses = masses, np.zeros(masses.shape)
                for weight, share in zip(rational.COEFFICIENTS, _INTEGRAL, strict=True):
                    if moves is not None:
                        source, power = self._source(solve(power[..., :1])[..., 0], moves), +power
                        power[..., -moves.shape[1] :] += step * source
                    power = solve(power)
                    masses += weight * power
                    total += step * share * power
            if stop.drop:
                rows = pay_dividend(stepper, masses.T.reshape(-1, len(masses)).copy(), stop)
                masses = stepper.columns(rows)
        return masses, np.array([total.sum(axis=1), self.variances @ total])[:, 1:-1]
