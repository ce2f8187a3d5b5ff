"""A coordinate z for any diffusion: a smoothed Lamperti transform, which stays put.

The spot is at z = 0, and z has a volatility of about 1. Its methods are those of `moving`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

from sojourn._checks import Array
from sojourn._floats import BESIDE, NOISE
from sojourn.market import Market, forward_drift
from sojourn.models.process import Process
from sojourn.pricing import translation
from sojourn.pricing.assets.moving import LEAST_DEVIATION
from sojourn.pricing.grids.domain import Search
from sojourn.pricing.job import Job

#: It is scaled for a standard deviation of at least this share of the drift over the whole life.
_OF_DRIFT = 0.1
#: A price that may fall below this share of its spot may reach zero. Its logarithm is then taken
#: after adding the second figure's share.
_AS_ZERO, _SHIFT = 1e-6, 0.05
#: The transform follows the volatility to this many times its value at the spot, either way. It is
#: tabulated at so many prices, and the logarithm of its slope is a polynomial of this degree.
_FOLLOWED, _PRICES, _DEGREE = 8.0, 200, 6
#: The degree of the series for the transform itself, which then has all its digits.
_SERIES = 40
#: A volatility's detail is measured over so many standard deviations, at so many points, and at
#: these shares of the life.
_RIPPLE_REACH, _RIPPLE_POINTS, _RIPPLE_TIMES = 6.0, 1024, 0.93 / 1.5 ** np.arange(12)
#: The polynomial levels off over about the last tenth of the table at each end, by this power.
_LEVELLING, _POWER = 1.8, 8
#: The table's chord leaves so little that this many of Newton's steps reach rounding.
_NEWTON_STEPS = 3


class Lamperti:
    """price = exp(u(z)) − shift, where u′ follows the volatility. It may be absorbed at zero."""

    moves, steady, tilt = False, True, 0.0

    def __init__(self, job: Job, tail: float) -> None:
        """It reaches the prices that are passed with probability exp(−tail²/2)."""
        self.job, self.offset = (
            translation.translated(job._replace(bumped=None)) if job.process.signed else (job, 0.0)
        )
        self.tail, self.expiry, start = tail, job.claim.expiry, self.job.spots.item()
        self.ripples = functools.cache(self._ripples)
        self.span, self._place = functools.cache(self._span), functools.cache(self._place_of)
        search = Search(self.job, self.job.claim, moving=False)
        self.knots: Sequence[float] = search.knots
        low, high = self._reach(search)
        self.absorbs = low < _AS_ZERO * start and not (self.offset or search.ends[0])
        self.absorbs &= job.process.sigma is None or bool(job.drop.cash)
        lift = _SHIFT * start * self.absorbs
        self.shift = self.offset + lift
        low, least = low * (not self.absorbs), LEAST_DEVIATION * (abs(job.spots.item()) or start)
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
            reach /= (1 + (_LEVELLING * reach) ** _POWER) ** (1 / _POWER)
            return np.exp(smooth(z[0] + width * (0.5 + reach)))

        self._first = Chebyshev.interpolate(slope, _SERIES, domain).trim(NOISE * usual)
        self._u, self._second = self._first.integ(lbnd=0.0, k=start), self._first.deriv()
        self._z = np.linspace(*domain, _PRICES)
        self._logs = self._u(self._z)

    def _span(self, time: float) -> tuple[float, float]:
        """The prices within reach by this time."""
        job = self.job.until(self.job.claim._replace(expiry=time))
        low, high = self._reach(Search(job, job.claim, moving=False))
        gone = self.absorbs and low < _AS_ZERO * self.job.spots.item()
        return (0.0 if gone else low) - self.offset, high - self.offset

    def under(self, market: Market) -> "Lamperti":
        return self

    def prices(self, parts: Sequence[Array], time: float = 0.0, paid: bool = True) -> Array:
        prices = np.exp(self._u(sum(parts))) - self.shift
        return np.maximum(prices, 0.0) if self.absorbs else prices

    def places(self, prices: Array) -> Array:
        logs = np.log(np.maximum(prices + self.shift, math.exp(self._logs[0])))
        logs = np.minimum(logs, self._logs[-1])
        z = np.interp(logs, self._logs, self._z)
        for _ in range(_NEWTON_STEPS):
            z -= (self._u(z) - logs) / self._first(z)
        return z

    def place(self, price: float, time: float = 0.0, paid: bool = True) -> float:
        return self._place(price) if math.isfinite(price) else price

    def _place_of(self, price: float) -> float:
        return self.places(np.array([price])).item()

    def slopes(self) -> tuple[float, float]:
        size, first = math.exp(self._u(0.0)), self._first(0.0)
        return size * first, size * (first**2 + self._second(0.0))

    def coefficients(
        self, process: Process, market: Market, z: Any, time: float, most: float = math.inf
    ) -> Any:
        """The volatility of z is held to `most`, since one that explodes would stall the steps."""
        sizes, first = np.exp(self._u(z)), self._first(z)
        prices = sizes - self.shift
        own = process.translated(self.offset) if process.signed else process
        noise = own.volatility(prices + self.offset, time) * (prices + self.offset)
        noise = np.minimum(noise / (sizes * first), most)
        drift = forward_drift(market, time) * prices / (sizes * first)
        return drift - noise**2 * (first + self._second(z) / first) / 2, noise

    def variances(self, z: Array, time: float) -> Array:
        """Those of z just before this time, in the first scenario."""
        process, market, _ = self.job.scenarios[0]
        return self.coefficients(process, market, z, time * (1 - BESIDE), _FOLLOWED)[1] ** 2

    def _ripples(self, time: float) -> tuple[Array, Array]:
        """Wave numbers, and the mean square of the integral of log(variance)'s part above each.

        The mean is over a normal law for z at this time.
        """
        x, root = np.linspace(-_RIPPLE_REACH, _RIPPLE_REACH, _RIPPLE_POINTS), math.sqrt(time)
        low, high = map(self.place, self.span(self.expiry))
        variances = self.variances((root * x).clip(low + BESIDE, high - BESIDE), time)
        logs, window = np.log(np.maximum(variances, _FOLLOWED**-2)), np.exp(-x * x / 4)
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
