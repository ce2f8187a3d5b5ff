"""The survey for a model with jumps, whose tails are exponential rather than normal."""

import math
from typing import TypeVar

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.terms import Terms
from sojourn.models.laws import Tailed
from sojourn.models.two_factor import TwoFactor
from sojourn.pricing import reach
from sojourn.pricing.job import Job
from sojourn.pricing.survey import FAR, Scout, Survey

M = TypeVar("M", bound=Tailed)

_POWERS = np.geomspace(1e-2, 1e3, 64)


def with_room(job: Job, model: M) -> M:
    """The derivative by the jump rate needs room for jumps, however rare they are now."""
    rare = job.bumped is not None and getattr(model, "jump_rate", 1.0) < 0.01
    return model._nudged("jump_rate", 0.01) if rare else model


def survey_jumps(job: Job, model: Tailed) -> Survey:
    terms = job.terms
    fixed = terms.american or terms.has_barrier or terms.path is not None or job.method == "fourier"
    # Without a barrier the grid follows the drift, which no diffusion may be there to smooth.
    # One of order 1 comes with a variance that does, and would make the values grow too fast.
    moving = not fixed and model._state_free and abs(model._drift(terms.expiry)) < 1
    kind = _LatticeScout if isinstance(model, TwoFactor) and not model._state_free else _JumpScout
    scout = kind(job, terms, moving)
    found = scout.run()
    found = found._replace(truncation=found.truncation + scout.wrapped * found.size)
    if job.method == "fourier" and job.dividends:
        # A dividend can take the price to zero, from where it must not wrap around to the top.
        z = math.sqrt(2 * math.log(max(found.size / found.truncation, 2.0)))
        return found._replace(margin=min(scout.distance(-1, found.low, z), 100.0))
    return found


class _JumpScout(Scout):
    model: Tailed
    max_odds = 1e-7

    def prepare(self) -> None:
        self.model = self.model._additive() or self.model
        self.creep = self.model._drift(self.terms.expiry) if self.moving else 0.0
        #: The odds of going further than any grid reaches, which a periodic one cannot absorb.
        self.wrapped = 0.0
        self.model = with_room(self.job, self.model)
        self.sigma = math.sqrt(self.variance(self.spots[0]) / self.terms.expiry)
        self.rough = True

    def variance(self, price: float) -> float:
        return self.model._variance(price, self.terms.expiry)

    def distance(self, way: int, price: float, z: float, growth: float = 0.0) -> float:
        """Chernoff's bound on the log price's excursion, under the coefficients at `price`.

        Paths are weighted by exp(`growth` × the excursion).
        """
        powers, moments = self._moments(way, price, growth)
        return float(((moments + z * z / 2) / powers).min())

    def _moments(self, way: int, price: float, growth: float = 0.0) -> tuple[Array, Array]:
        expiry = self.terms.expiry
        powers = _POWERS / min(max(math.sqrt(self.variance(price)), 1e-12), 1.0)
        powers = np.append(powers, _POWERS[powers[0] > _POWERS])
        drift = self.drifts[way > 0] * expiry - self.creep
        tilted = way * (powers + growth)
        moments = self.model._cumulant(tilted, price, expiry) + tilted * drift
        return powers, np.maximum(moments, 0.0)

    def reach(self, way: int, z: float) -> float:
        start, limit = self.spots[way > 0], math.log(FAR)
        distance = self.distance(way, start, z)
        if distance > limit and self.job.method == "fourier":
            powers, moments = self._moments(way, start)
            self.wrapped += math.exp(min(float((moments - powers * limit).min()), 0.0))
        distance = min(distance, limit)
        if not self.model._state_free:
            # The coefficients may be larger on the way, so take the farthest that any would give.
            for _ in range(6):
                stations: Array = start * np.exp(way * min(distance, 25.0) * np.array([0.2, 0.6]))
                stations = np.clip(stations, *self.walls)
                further = max(self.distance(way, price, z) for price in stations.tolist())
                if further < 1.1 * distance or distance >= 25.0:
                    break
                distance = min(further, 3 * distance, limit)
        far = start * math.exp(way * distance)
        return far if way > 0 else max(far - self.cash, start / FAR)

    def widen(self, way: int, far: float, z: float, size: float) -> tuple[float, float, float]:
        """A payoff that is a line far out is continued exactly. Any other needs its own moment."""
        spot, payoff, power = self.spots[way > 0], self.terms.payoff, 0.0
        for _ in range(3):
            if far <= self.walls[0] or far >= self.walls[1] or far == spot:
                return far, 0.0, 0.0
            edge = min(max(far, spot * 1e-30), spot * 1e30)
            states = np.array([edge, edge**0.9 * spot**0.1, edge**0.8 * spot**0.2])
            outer, middle, inner = payoff(states * self.growth(self.terms.expiry))
            slope = (middle - inner) / (states[1] - states[2]) if way > 0 else 0.0
            bend = abs(outer - middle - slope * (states[0] - states[1]))
            if bend <= max(size, 1e-9 * abs(outer)):
                return far, power, 0.0
            power = math.log(max(bend, abs(outer)) / size) / abs(math.log(edge / spot))
            power = max(
                power,
                math.log(abs(outer) / (abs(middle) + size) + 1e-300)
                / abs(math.log(edge / states[1])),
            )
            distance = self.distance(way, spot, z, power)
            if distance > math.log(1e30):  # The mean may well be infinite.
                return far, power, bend
            far = spot * math.exp(way * max(distance, abs(math.log(far / spot))))
        return far, power, 0.0

    def trim_barriers(self, low: float, high: float) -> Terms:
        """A call loses the barrier's level times the odds of reaching it, so an upper one stays."""
        expiry, last = self.terms.expiry, self.spots[1]
        powers = 1 + _POWERS
        growth = (
            self.model._cumulant(powers, last, expiry) + powers * max(self.drifts[1], 0.0) * expiry
        )
        distance = float(((growth + 40) / _POWERS).min()) if self.model._state_free else 70.0
        return super().trim_barriers(low, max(high, last * math.exp(min(distance, 70.0))))

    def bound(self, terms: Terms, low: float, high: float, odds: float) -> tuple[float, float]:
        if terms.upper < math.inf:
            high = max(high, 1.5 * terms.upper)
        bounded = super().bound(terms, low, high, odds)
        if self.job.method == "fourier":  # A periodic grid has no ends that absorb.
            return bounded[0] if self.cash else low, high
        return bounded


class _LatticeScout(_JumpScout):
    """For a volatility that depends on both price and factor."""

    model: TwoFactor

    def reach(self, way: int, z: float) -> float:
        """The odds are shared, in several ways, between the factor's excursion and the price's."""
        start, expiry, exponent = self.spots[way > 0], self.terms.expiry, z * z / 2
        limit = min(max(start * 1e20**way, self.walls[0]), self.walls[1])
        start = start if way > 0 else max(start - self.cash, limit * (1 + 1e-9), 1e-3 * start)
        drift, found = way * self.drifts[way > 0], []
        for share in (0.2, 0.4, 0.6, 0.8):
            factors = np.linspace(*self.model._span(expiry, share * exponent), 5)

            def largest(prices: Array, factors: Array = factors) -> Array:
                return np.abs(self.model._volatilities(prices, factors)).max(axis=1)

            found.append(
                reach.march(largest, start, limit, drift, expiry, z * math.sqrt(1.1 - share), [])
            )
        return max(found) if way > 0 else max(min(found) - self.cash, self.spots[0] / FAR)

    def trim_barriers(self, low: float, high: float) -> Terms:
        return Scout.trim_barriers(self, low, 100 * high)
