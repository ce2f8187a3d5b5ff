"""Each asset's price as a function of a coordinate z, whose volatility is about 1.

The spot is at z = 0. A lognormal price that nothing else disturbs has a coordinate that moves with
its drift, so z is a Brownian motion. Any other has a smoothed Lamperti transform that stays put.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from sojourn._checks import Array
from sojourn._floats import BESIDE, MAX_LOG, NOISE, ROUNDING
from sojourn.contracts.claim import NEVER, SAME_TIME, Claim, Knock
from sojourn.contracts.payments import NOTHING
from sojourn.market import Market, carry, forward_drift, knots
from sojourn.models.process import Process, required
from sojourn.pricing import translation
from sojourn.pricing.grids.domain import Search
from sojourn.pricing.job import Job, Scenario

#: A coordinate is scaled for a standard deviation of the log price of at least this, or of the
#: second figure's share of its drift. A smaller one would give derivatives no room.
_LEAST_DEVIATION, _OF_DRIFT = 1e-3, 0.1
#: A price that may fall below this share of its spot may reach zero. Its logarithm is then taken
#: after adding the second figure's share.
_AS_ZERO, _SHIFT = 1e-6, 0.05
#: The transform follows the volatility to this many times its value at the spot, either way. It is
#: tabulated at so many prices, and the logarithm of its slope is a polynomial of this degree.
_FOLLOWED, _PRICES, _DEGREE = 8.0, 200, 6
#: The degree of the series for the transform itself, which then has all its digits.
_SERIES = 40
#: Leaving the range may cost this share of the tolerance. Its probability is at most the next
#: figure, or the last if the derivatives by the inputs are wanted.
_TRUNCATION_SHARE, _MOST_PROBABILITY, _MOST_WITH_GREEKS = 0.1, 1e-5, 1e-8
#: The range is widened at most this often for a user's payoff.
_WIDENINGS = 6
#: A volatility's detail is measured over so many standard deviations, at so many points, and at
#: these shares of the life.
_RIPPLE_REACH, _RIPPLE_POINTS, _RIPPLE_TIMES = 6.0, 1024, 0.93 / 1.5 ** np.arange(12)


class Lognormal:
    """price = exp(centre(time) + scale·z)."""

    moves, rough, kinks = True, False, np.empty(0)

    def __init__(self, job: Job, tail: float) -> None:
        self.tail = tail
        self.job, self.sigma, self.spot = job, job.process.sigma or 0.0, job.spots.item()
        self.scale = max(self.sigma, _LEAST_DEVIATION / math.sqrt(job.claim.expiry))
        self.knots: Sequence[float] = ()

    def centre(self, time: float, paid: bool = True) -> float:
        """Just after this time's dividend if it is `paid`, and else just before."""
        last = time + (SAME_TIME if paid else -SAME_TIME)
        kept = math.prod(drop.kept for when, drop in self.job.dividends if when <= last)
        return math.log(self.spot * kept) + carry(self.job.market, time) - self.sigma**2 * time / 2

    def span(self, time: float) -> tuple[float, float]:
        """The prices within reach by this time."""
        reach = min(self.scale * (self.tail * math.sqrt(time) + self.scale * time), MAX_LOG)
        centres = math.log(self.spot), self.centre(time)
        return math.exp(min(centres) - reach), math.exp(max(centres) + reach)

    def prices(self, z: Array) -> Array:
        """Today's."""
        return self.spot * np.exp(self.scale * z)

    def place(self, price: float, time: float) -> float:
        return (math.log(price) - self.centre(time)) / self.scale if price > 0 else -math.inf

    def slopes(self) -> tuple[float, float]:
        """The price's first two derivatives at the spot."""
        return self.spot * self.scale, self.spot * self.scale**2

    def coefficients(
        self, process: Process, market: Market, z: Any, time: float, most: float
    ) -> tuple[Any, Any]:
        """The drift and the volatility of z, in a scenario."""
        sigma = process.sigma or 0.0
        drift = forward_drift(market, time) - forward_drift(self.job.market, time)
        return (drift - (sigma**2 - self.sigma**2) / 2) / self.scale, sigma / self.scale


class Lamperti:
    """price = exp(u(z)) − shift, where u′ follows the volatility. It may be absorbed at zero."""

    moves = False

    def __init__(self, job: Job, tail: float) -> None:
        """It reaches the prices that are passed with probability exp(−tail²/2)."""
        self.job, self.offset = translation.translated(job) if job.process.signed else (job, 0.0)
        self.tail, self.expiry, start = tail, job.claim.expiry, self.job.spots.item()
        self.ripples = functools.cache(self._ripples)
        self.span, self._place = functools.cache(self._span), functools.cache(self._place_of)
        search = Search(self.job, self.job.claim, moving=False)
        self.knots = search.knots
        low, high = self._reach(search)
        self.absorbs = low < _AS_ZERO * start and not (self.offset or search.ends[0])
        self.absorbs &= job.process.sigma is None or bool(job.drop.cash)
        lift = _SHIFT * start * self.absorbs
        self.shift = self.offset + lift
        low, least = low * (not self.absorbs), _LEAST_DEVIATION * (abs(job.spots.item()) or start)
        least = max(least / start, _OF_DRIFT * max(map(abs, search.drifts)) * self.expiry)
        ends = math.log(low + lift), math.log(high + lift)
        self._fit(search, ends, math.log(start + lift), least / math.sqrt(self.expiry))
        #: Whether the volatility may have detail on a scale of its own, and where it has kinks.
        self.rough, kinks = not job.process.smooth or job.process.changes is not None, []
        if not job.process.smooth and high > low:
            kinks = search.scan_prices(max(low, _AS_ZERO * start), high)
        self.kinks = self.places(np.subtract(kinks, self.offset))

    def _reach(self, search: Search) -> tuple[float, float]:
        low, high = (search.reach(way, self.tail) for way in (-1, 1))
        return max(low, search.ends[0]), min(high, search.ends[1])

    def _fit(self, search: Search, ends: tuple[float, float], start: float, least: float) -> None:
        room = self.tail * least * math.sqrt(self.expiry)
        logs = np.linspace(min(ends[0], start - room), max(ends[1], start + room), _PRICES)
        inner = np.exp(np.append(logs, start)).clip(*search.ends)
        *rates, usual = np.maximum(search.volatility(inner), least).tolist()
        slopes = np.clip(rates, usual / _FOLLOWED, usual * _FOLLOWED)
        z = np.append(0.0, np.cumsum(np.diff(logs) * (1 / slopes[1:] + 1 / slopes[:-1]) / 2))
        z -= np.interp(start, logs, z)
        even = np.linspace(z[0], z[-1], _PRICES)
        smooth = Chebyshev.fit(even, np.interp(even, z, np.log(slopes)), _DEGREE)
        # Beyond the table the polynomial levels off, so that the transform reaches both ends.
        width = z[-1] - z[0]
        domain = z[0] - width / 2, z[-1] + width / 2

        def slope(points: Array) -> Array:
            reach = (points - z[0]) / width - 0.5
            return np.exp(smooth(z[0] + width * (0.5 + reach / (1 + (1.8 * reach) ** 8) ** 0.125)))

        self._u = (
            Chebyshev.interpolate(slope, _SERIES, domain)
            .trim(NOISE * usual)
            .integ(lbnd=0.0, k=start)
        )
        self._first = self._u.deriv()
        self._second = self._first.deriv()
        self._z = np.linspace(*domain, _PRICES)
        self._logs = self._u(self._z)

    def _span(self, time: float) -> tuple[float, float]:
        """The prices within reach by this time."""
        job = self.job.until(self.job.claim._replace(expiry=time))
        low, high = self._reach(Search(job, job.claim, moving=False))
        gone = self.absorbs and low < _AS_ZERO * self.job.spots.item()
        return (0.0 if gone else low) - self.offset, high - self.offset

    def prices(self, z: Array) -> Array:
        prices = np.exp(self._u(z)) - self.shift
        return np.maximum(prices, 0.0) if self.absorbs else prices

    def places(self, prices: Array) -> Array:
        logs = np.log(np.maximum(prices + self.shift, math.exp(self._logs[0])))
        logs = np.minimum(logs, self._logs[-1])
        z = np.interp(logs, self._logs, self._z)
        for _ in range(3):
            z -= (self._u(z) - logs) / self._first(z)
        return z

    def place(self, price: float, time: float = 0.0) -> float:
        return self._place(price) if math.isfinite(price) else price

    def _place_of(self, price: float) -> float:
        return self.places(np.array([price])).item()

    def slopes(self) -> tuple[float, float]:
        size, first = math.exp(self._u(0.0)), self._first(0.0)
        return size * first, size * (first**2 + self._second(0.0))

    def coefficients(
        self, process: Process, market: Market, z: Any, time: float, most: float
    ) -> tuple[Any, Any]:
        """The volatility of z is held to `most`, since one that explodes would stall the steps."""
        sizes, first = np.exp(self._u(z)), self._first(z)
        prices = sizes - self.shift
        own = process.translated(self.offset) if process.signed else process
        noise = own.volatility(prices + self.offset, time) * (prices + self.offset)
        noise = np.minimum(noise / (sizes * first), most)
        drift = forward_drift(market, time) * prices / (sizes * first)
        return drift - noise**2 * (first + self._second(z) / first) / 2, noise

    def _ripples(self, time: float) -> tuple[Array, Array]:
        """Wave numbers, and the mean square of the integral of log(variance)'s part above each.

        The mean is over a normal law for z at this time.
        """
        process, market, _ = self.job.scenarios[0]
        x, root = np.linspace(-_RIPPLE_REACH, _RIPPLE_REACH, _RIPPLE_POINTS), math.sqrt(time)
        z = (root * x).clip(
            *(
                self.place(price) + BESIDE * way
                for price, way in zip(self.span(self.expiry), (1, -1), strict=True)
            )
        )
        noises = self.coefficients(process, market, z, time * (1 - BESIDE), _FOLLOWED)[1]
        logs, window = 2 * np.log(np.maximum(noises, 1 / _FOLLOWED)), np.exp(-x * x / 4)
        logs -= np.average(logs, weights=window**2)
        powers = 2 * np.abs(np.fft.rfft(logs * window)[1:]) ** 2 / (x.size * window @ window)
        waves = np.arange(1, powers.size + 1) * math.pi / (_RIPPLE_REACH * root)
        return waves, np.cumsum((powers / waves**2)[::-1])[::-1]

    def unresolved(self, start: float, end: float, highest: float) -> float:
        """The error, as a share of the value's range, from detail above this wave number.

        It leaves ripples in both the value and the density, whose product does not average out. No
        level sees that change until it resolves them.
        """
        times = (t for t in self.expiry * _RIPPLE_TIMES if start < t <= end)
        return sum(float(np.interp(highest, *self.ripples(t))) for t in times) / self.expiry


Coordinate = Lognormal | Lamperti


class Reach(NamedTuple):
    """How far a job's grids go: to where each price gets with probability exp(−tail²/2)."""

    coordinates: Sequence[Coordinate]
    tail: float
    #: The range of the claim's number, the size of its values, and the error from going no further.
    numbers: tuple[float, float]
    size: float
    error: float


def reach_of(job: Job) -> Reach:
    """For a job with one spot for each asset. It is widened for a payoff that outgrows a line."""
    claim, combination = job.claim, required(job.claim.combination)
    size = max(job.size(), claim.rebate_size())
    most = _MOST_PROBABILITY if job.bumped is None else _MOST_WITH_GREEKS
    probability = min(max(_TRUNCATION_SHARE * job.tightest() / size, ROUNDING), most)
    excess = 1.0
    for _ in range(_WIDENINGS):
        tail = math.sqrt(2 * math.log(excess / probability))
        coordinates = _coordinates(job, tail)
        spans = np.sort(
            combination.terms(np.transpose([own.span(claim.expiry) for own in coordinates])), axis=0
        )
        numbers = combination._replace(weights=None)(spans)
        if claim.outline.linear_tails:
            break
        lines = size * np.maximum(np.abs(numbers) / required(claim.typical), 1.0)
        allowed, excess = excess, max(float(np.max(np.abs(claim.outline(numbers)) / lines)), 1.0)
        if excess < 2 * allowed:
            break
    error = size * excess * math.exp(-(tail**2) / 2)
    return Reach(coordinates, tail, (numbers[0], numbers[1]), size, error)


def _coordinates(job: Job, tail: float) -> list[Coordinate]:
    expiry, result = job.claim.expiry, []
    knocks = job.claim.knock.each or [NEVER] * len(job.assets)
    for k, (process, market) in enumerate(
        zip(required(job.process.assets).processes, job.scenarios[0].markets, strict=True)
    ):
        stages = [Knock(*stage[1:]) for stage in knocks[k].schedule(expiry)]
        walls = [stage for stage in stages if stage.dates is None and stage.barriers]
        claim = Claim(NOTHING, expiry, walls[0] if walls and len(stages) == 1 else NEVER)
        spots, dividends = job.assets[k]
        own = Job(claim, [Scenario(process, market)], dividends, spots[:1], job.rows[:1], job.tols)
        moved = (required(each.process.assets).processes[k] for each in job.scenarios)
        lognormal = all(each.sigma is not None for each in moved)
        free = lognormal and not (walls or own.drop.cash or process.signed)
        coordinate = (Lognormal if free else Lamperti)(own, tail)
        coordinate.knots = sorted({*coordinate.knots, *knots(market, expiry)})
        result.append(coordinate)
    return result
