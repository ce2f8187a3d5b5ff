"""Decide where a grid needs its states, from the scales on which the value varies."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn._checks import Array
from sojourn.chains.mesh import Term, density
from sojourn.market import forward
from sojourn.pricing.job import Job
from sojourn.pricing.survey import Survey
from sojourn.pricing.timeline import gaps

# Densities are in base cells, of which the coarsest level makes two each.
_CELLS_PER_DEVIATION = 2.0
# Interpolation needs neighbouring states within a factor of two.
_MIN_DENSITY = 0.75
# Rates stay positive while the spacing is below variance / drift.
_DRIFT_DENSITY = 0.55
# The most cells spent on following the price's path, and how many if that is not enough.
_MAX_PATH_CELLS = 4500
BLURRED_CELLS = 60


class Spacing:
    """A density of cells in x = log(price / origin), raised wherever something must be resolved."""

    def __init__(self, job: Job, found: Survey) -> None:
        self.job, self.found = job, found
        self.first, self.last = job.span()
        self.origin, self.slope = math.sqrt(self.first * self.last), _MIN_DENSITY
        self.terms: list[Term] = []
        self.expiry, self.market = found.terms.expiry, job.scenarios[0].market
        # The largest drift that the generator must carry, times the expiry.
        self.pull = max(-found.drifts[0], found.drifts[1]) * self.expiry
        for time in () if found.moving else found.knots:
            drift = forward(self.market.rate, time) - forward(self.market.dividend_yield, time)
            self.pull = max(self.pull, abs(drift) * self.expiry)

    def x(self, price: float) -> float:
        return math.log(price / self.origin)

    def require(self, x: float, width: float, wanted: float) -> None:
        """Raise the density to `wanted` at x; the addition fades beyond `width`."""
        missing = wanted - density(x, self.slope, self.terms)
        if missing > 0.2 * wanted:
            self.terms.append((x, width, missing * width))

    def cover(self, low: float, high: float, wanted: float) -> None:
        self.require((low + high) / 2, (high - low) / 2, 1.4 * wanted)

    def resolve(self, low: float, high: float, scale: float) -> None:
        """Make room for a layer of thickness `scale`, anywhere from `low` to `high`."""
        scale = max(scale, 1e-12)
        if high - low < 3 * scale:
            self.require((low + high) / 2, 3 * scale, 1 / scale)
        else:
            self.cover(low, high, min(1 / scale, 300 / (high - low)))

    def deviation_at(self, price: float) -> float:
        found = self.found
        if found.profile is None:
            return found.deviation
        sigma = float(found.profile[1, np.abs(np.log(found.profile[0] / price)).argmin()])
        return min(max(sigma * math.sqrt(self.expiry), 0.03 * found.deviation), 10.0)

    def follow_model(self, low: float, high: float, blur_is_harmless: bool) -> bool:
        """Resolve the law of the price, and keep rates positive. Returns whether it gave up."""
        found, deviation = self.found, self.found.deviation
        bottom, top, first, last = map(self.x, (low, high, self.first, self.last))
        wanted = _CELLS_PER_DEVIATION / min(deviation, 1.0)
        needed = _DRIFT_DENSITY * self.pull / deviation**2
        # The bulk of the law, with the drift, the dividends and the spread of the spots.
        cash = sum([cash for _, cash in self.job.dividends])
        spread = 1.5 * deviation + deviation**2 / 2
        start = self.x(max(self.first - cash, 0.05 * self.first)) if cash else first
        start = max(start + min(found.drifts[0] * self.expiry, 0.0) - spread, bottom)
        stop = min(last + max(found.drifts[1] * self.expiry, 0.0) + spread, top)
        core = max(start - 5.5 * deviation, bottom), min(stop + 5.5 * deviation, top)
        cells = max(needed * (core[1] - core[0]), 3 * wanted * (stop - start))
        if cells > (4 * BLURRED_CELLS if blur_is_harmless else _MAX_PATH_CELLS):
            self.cover(start, stop, BLURRED_CELLS / (stop - start))
            return True
        if found.profile is None and needed * (top - bottom) <= min(
            3 * cells + 50, _MAX_PATH_CELLS
        ):
            self.slope = max(self.slope, needed)
            if wanted * (top - bottom) < 100 and not found.terms.american:
                self.slope = max(self.slope, wanted)
                return False
        elif needed > 0.5 * wanted:
            self.cover(*core, needed)
        self.cover(start, stop, wanted)
        if found.profile is not None:
            prices, sigmas = found.profile
            local = np.maximum(sigmas * math.sqrt(self.expiry), 0.1 * deviation)
            demand = (
                np.maximum(_CELLS_PER_DEVIATION / 2, _DRIFT_DENSITY * self.pull / local) / local
            )
            demand = np.minimum(demand, max(10 * wanted, needed))
            for k in np.argsort(-demand)[::3].tolist():
                if len(self.terms) < 8:
                    self.require(self.x(prices[k]), 3 * min(deviation, 0.5), demand[k])
        return False

    def follow_boundaries(self, kinks: Sequence[float]) -> None:
        """Resolve the layers, variance / drift thick, at barriers and where exercise begins."""
        found, terms = self.found, self.found.terms
        edges = [price for price in (terms.lower, terms.upper) if 0 < price < math.inf]
        for price in edges:
            if 2 * self.pull > (deviation := self.deviation_at(price)):
                layer = max(deviation**2 / (2 * self.pull), 1e-12)
                self.require(self.x(price), 8 * layer, 1 / layer)
        self.separate_barriers()
        if not terms.american:
            return
        rates = (self.market.rate, self.market.dividend_yield)
        decay = max(abs(forward(rate, 0.0)) for rate in rates) * self.expiry
        for price in [*kinks[:4], self.origin]:
            if found.low < price < found.high:
                deviation = self.deviation_at(price)
                layer = deviation / math.sqrt(1 + decay + (2 * self.pull / deviation) ** 2)
                layer = min(max(layer, 1e-12), 1.0)
                self.require(self.x(price), layer, 6.0 / layer)

    def separate_barriers(self) -> None:
        terms = self.found.terms
        if (
            terms.lower > 0
            and terms.upper < math.inf
            and (terms.monitoring is not None or terms.knock_in)
        ):
            # The grid runs on past both barriers, and is smooth only if a whole cell fits between.
            width = math.log(terms.upper / terms.lower)
            self.require(self.x(terms.lower) + width / 2, 3 * width, 1 / width)

    def follow_dates(self, dates: Array, kinks: Sequence[float]) -> None:
        """Resolve what a date leaves behind, which has only until the one before to smooth out."""
        found, terms, expiry = self.found, self.found.terms, self.expiry
        shortest, first_gap, last_gap = gaps(expiry, dates, self.job.dividends)

        def layer(price: float, gap: float) -> float:
            return self.deviation_at(price) * math.sqrt(gap / expiry)

        for price in () if found.moving else (terms.lower, terms.upper):
            if found.low <= price <= found.high:
                self.resolve(self.x(price), self.x(price), layer(price, shortest) / 1.5)
        if terms.monitoring is not None and not (found.moving or self.job.dividends):
            return
        growth = self.job.growth(expiry) if found.moving else 1.0
        if states := [k / growth for k in kinks if found.low < k / growth < found.high]:
            self.resolve(self.x(min(states)), self.x(max(states)), layer(states[0], last_gap))
        first, last = self.x(self.first), self.x(self.last)
        self.resolve(first, last, layer(self.first, first_gap))
        if dates.size and (found.moving or terms.monitoring is None):
            # An exercise boundary, or a barrier seen from a moving grid, can be anywhere.
            reach, scale = 2 * found.deviation, 2 * layer(self.first, expiry / dates.size)
            self.cover(first - reach, last + reach, 1 / scale)
