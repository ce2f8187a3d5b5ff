"""The domain under jumps or a second factor, whose tails are exponential rather than normal."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.chains import tails
from sojourn.contracts.claim import Claim
from sojourn.models.process import required
from sojourn.pricing.grids.domain import FAR, FARTHEST_ASKED, Domain, Search
from sojourn.pricing.job import Job

#: The powers at which Chernoff's bound is tried, each 20% above the last.
_POWERS = np.geomspace(1e-2, 1e3, 64)
#: Coefficients that depend on the price are sampled no further out than this, in the log price.
_LAST_STATION = 25.0
#: An upper barrier is dropped if it changes a call by exp(−this) of the spot, or lies this far off.
_NEGLIGIBLE, _UNREACHABLE = 40.0, 70.0
#: Coefficients are sampled at these shares of the way out, until the reach grows by less than the
#: second figure.
_STATIONS, _SETTLED = np.array([0.2, 0.6]), 1.1
#: The powers are scaled by the standard deviation, which counts as at least this.
_LEAST_DEVIATION = 1e-12
#: The most that a periodic grid runs on below its range, in the log price. Heavier tails than that
#: are counted in the error.
_MAX_MARGIN = 100.0
#: A payoff is a line far out if it bends by less than this share, which allows for its rounding.
_STRAIGHT = 1e-9
#: The range runs on by this factor past an upper barrier, so that jumps across it land on states.
_PAST_BARRIER = 1.5
#: The shares of the tail's exponent that are tried for the factor's move. The price's move takes
#: the rest, and the second figure more for the shares in between.
_FACTOR_SHARES, _BETWEEN = (0.2, 0.4, 0.6, 0.8), 0.1
#: Under a factor, the search goes no further than this multiple of the spot; and with no moments
#: to bound a call by, an upper barrier stays up to the second multiple of the range.
_FACTOR_LIMIT, _KEPT_BARRIER = 1e20, 100
#: A leverage is searched for kinks over this many standard deviations, past which few paths go.
_KINK_REACH = 6.0


def jump_domain(job: Job, periodic: bool = False, moving: bool = True) -> Domain:
    """A `periodic` grid has no ends that absorb. One that may be `moving` is so if that pays."""
    claim, process = job.claim, job.process
    fixed = claim.american or claim.has_barrier or claim.statistic or periodic or not moving
    # Without a barrier the grid follows the drift, which no diffusion may be there to smooth.
    # One of order 1 comes with a variance that does, and would make the values grow too fast.
    moving = bool(not fixed and process.transform and abs(process.compensator(claim.expiry)) < 1)
    kind = _FactorSearch if process.factor and not process.transform else _JumpSearch
    search = kind(job, claim, moving, periodic)
    domain = search.run()
    error = domain.truncation_error + search.wrapped * domain.size
    if periodic and job.dividends:
        # A dividend can take the price to zero, from where it must not wrap around to the top.
        z = math.sqrt(2 * math.log(max(domain.size / error, 2.0)))
        domain = domain._replace(margin=min(search.distance(-1, domain.low, z), _MAX_MARGIN))
    return domain._replace(truncation_error=error)


class _JumpSearch(Search):
    max_probability = 1e-7

    def __init__(self, job: Job, claim: Claim, moving: bool, periodic: bool) -> None:
        super().__init__(job, claim, moving)
        self.periodic, self.rough, self.law = periodic, True, job.widest_process().law
        self.frame_drift = job.process.compensator(self.expiry) if moving else 0.0
        #: The probability of going further than any grid reaches, which a periodic one wraps.
        self.wrapped = 0.0
        self.sigma = math.sqrt(self.law.variance(self.spots[0], self.expiry) / self.expiry)

    def prepare(self) -> None:
        """The law gives the scales, so the volatility need not be scanned."""

    def distance(self, way: int, price: float, z: float, growth: float = 0.0) -> float:
        """A bound on the log price's excursion, under the coefficients at `price`.

        Paths are weighted by exp(`growth` × the excursion).
        """
        return float(tails.chernoff(*self._cumulants(way, price, growth), z * z / 2))

    def _cumulants(self, way: int, price: float, growth: float = 0.0) -> tuple[Array, Array]:
        deviation = math.sqrt(self.law.variance(price, self.expiry))
        powers = _POWERS / min(max(deviation, _LEAST_DEVIATION), 1.0)
        powers = np.append(powers, _POWERS[powers[0] > _POWERS])
        tilted = way * (powers + growth)
        drift = self.drifts[way > 0] * self.expiry - self.frame_drift
        return self.law.cumulant(tilted, price, self.expiry) + tilted * drift, powers

    def reach(self, way: int, z: float) -> float:
        start, limit = self.spots[way > 0], math.log(FAR)
        # Past the top a value is taken to grow with the price, which a rule's state may not.
        distance = self.distance(way, start, z, float(way > 0 and self.claim.rule is not None))
        if distance > limit and self.periodic:
            cumulants, powers = self._cumulants(way, start)
            self.wrapped += math.exp(min(float((cumulants.clip(0) - powers * limit).min()), 0.0))
        distance = min(distance, limit)
        # The coefficients may be larger on the way, so take the farthest that any would give.
        for _ in range(0 if self.process.transform else 6):
            offsets = way * min(distance, _LAST_STATION) * _STATIONS
            stations = np.clip(start * np.exp(offsets), *self.ends)
            further = max(self.distance(way, price, z) for price in stations.tolist())
            if further < _SETTLED * distance or distance >= _LAST_STATION:
                break
            distance = min(further, 3 * distance, limit)
        far = start * math.exp(way * distance)
        return far if way > 0 else max(self.drop.after(far), start / FAR)

    def widen(self, way: int, far: float, z: float, size: float) -> tuple[float, float, float]:
        """A payoff that is a line far out is continued exactly. Any other needs its own moment."""
        spot, power = self.spots[way > 0], 0.0
        for _ in range(3):
            if (edge := self.edge(way, far)) is None:
                return far, 0.0, 0.0
            states = np.array([edge, edge**0.9 * spot**0.1, edge**0.8 * spot**0.2])
            outer, middle, inner = self.claim.outline(states * self.growth(self.expiry))
            slope = (middle - inner) / (states[1] - states[2]) if way > 0 else 0.0
            bend = abs(outer - middle - slope * (states[0] - states[1]))
            if bend <= max(size, _STRAIGHT * abs(outer)):
                return far, power, 0.0
            overall = math.log(max(bend, abs(outer)) / size) / abs(math.log(edge / spot))
            rise = math.log(abs(outer) / (abs(middle) + size) + TINY)
            power = max(overall, rise / abs(math.log(edge / states[1])))
            distance = self.distance(way, spot, z, power)
            if distance > math.log(FARTHEST_ASKED):  # The mean may well be infinite.
                return far, power, bend
            far = spot * math.exp(way * max(distance, abs(math.log(far / spot))))
        return far, power, 0.0

    def trim_barriers(self, low: float, high: float) -> Claim:
        """A call loses the barrier's level times the chance of a hit, so an upper one stays."""
        last, powers, distance = self.spots[1], 1 + _POWERS, _UNREACHABLE
        if self.process.transform:
            drift = max(self.drifts[1], 0.0) * self.expiry
            cumulants = self.law.cumulant(powers, last, self.expiry) + powers * drift
            distance = min(float(tails.chernoff(cumulants, _POWERS, _NEGLIGIBLE)), distance)
        return super().trim_barriers(low, max(high, last * math.exp(distance)))

    def bound(self, claim: Claim, low: float, high: float, chance: float) -> tuple[float, float]:
        if claim.knock.upper < math.inf:
            high = max(high, _PAST_BARRIER * claim.knock.upper)
        bounded = super().bound(claim, low, high, chance)
        return (bounded[0] if self.drop else low, high) if self.periodic else bounded


class _FactorSearch(_JumpSearch):
    """For a volatility that depends on both price and factor."""

    def prepare(self) -> None:
        if required(self.process.factor).at is not None:
            Search.prepare(self)

    def run(self) -> Domain:
        domain = super().run()
        if required(self.process.factor).at is None or self.process.smooth:
            return domain
        room = math.exp(min(_KINK_REACH * domain.deviation + domain.travel, _LAST_STATION))
        low, high = max(domain.low, self.spots[0] / room), min(domain.high, self.spots[1] * room)
        return domain._replace(kinks=self.scan_prices(low, high) if high > low else [])

    def reach(self, way: int, z: float) -> float:
        """The probability is shared in several ways between the factor's move and the price's."""
        factor, start, expiry = required(self.process.factor), self.spots[way > 0], self.expiry
        limit = min(max(start * _FACTOR_LIMIT**way, self.ends[0]), self.ends[1])
        start = start if way > 0 else self.after_dividends(limit)
        drift, ends = way * self.drifts[way > 0], []
        frozen = [factor.at(time) for time in self.times] if factor.at else [factor]
        for share in _FACTOR_SHARES:
            factors = np.linspace(*factor.span(expiry, share * z * z / 2), 5)

            def largest(prices: Array, factors: Array = factors) -> Array:
                squares = [each.volatilities(prices, factors) ** 2 for each in frozen]
                return np.sqrt(np.dot(self.weights, np.max(squares, axis=2)))

            own_z = z * math.sqrt(1 + _BETWEEN - share)
            ends.append(tails.march(largest, start, limit, drift, expiry, own_z, []))
        far = max(ends) if way > 0 else min(ends)
        if factor.jumps is not None:
            cumulants = factor.jumps.law.cumulant(way * _POWERS, start, expiry)
            far *= math.exp(way * min(tails.chernoff(cumulants, _POWERS, z * z / 2), _UNREACHABLE))
        return far if way > 0 else max(self.drop.after(far), self.spots[0] / FAR)

    def trim_barriers(self, low: float, high: float) -> Claim:
        return Search.trim_barriers(self, low, _KEPT_BARRIER * high)
