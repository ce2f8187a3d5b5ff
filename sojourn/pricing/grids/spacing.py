"""Decide where a grid needs its states, from the scales on which the value varies."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn._checks import Array
from sojourn.chains.mesh import Mesh, Pin, Term, density
from sojourn.market import forward, forward_drift
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.job import Job
from sojourn.pricing.rollback import timeline

# Densities are in base cells, of which the coarsest level makes two each.
_CELLS_PER_DEVIATION = 2.0
# Interpolation needs neighbouring states within a factor of two.
_MIN_DENSITY = 0.75
# Rates stay positive while the spacing is below variance / drift.
_DRIFT_DENSITY = 0.55
# The most cells spent on following the price's path, and how many if that is not enough.
_MAX_PATH_CELLS = 4500
UPWIND_CELLS = 60
# A payoff with more breaks than this is as good as smooth, and the rest shape no grid.
MAX_BREAKS = 200
# The figures below only share out the states. A poor one costs levels, and refinement still
# measures the error.
#: A density within this share of the wanted one needs no further term.
_NEAR_ENOUGH = 0.2
#: A term has fallen by √2 at its width, so it is raised by about that to hold across a range.
_EDGE_GAIN = 1.4
#: No layer is thinner than this in the log price, where rounding would merge the states. Two pins
#: closer than the second figure count as one.
_THINNEST_LAYER, _SAME_PIN = 1e-12, 1e-8
#: The most cells spent on a layer that may lie anywhere in a range.
_MAX_LAYER_CELLS = 300
#: In standard deviations: the bulk of the law, and how far beyond it rates are kept positive.
#: Fewer than one path in a billion goes further.
BULK, _POSITIVE_REACH = 1.5, 5.5
#: The grid follows dividends down to this share of the spot, below which the value is near a line.
LOWEST_EX_DIVIDEND = 0.05
#: A local standard deviation counts as at least these shares of the one at the spot, for a layer
#: and for the law, and at most as the third figure. The volatility may vanish or explode far out.
_LEAST_FOR_LAYER, _LEAST_FOR_LAW, _WIDEST = 0.03, 0.1, 10.0
#: A low local volatility raises the density by at most this factor, in at most this many terms.
_MAX_LOCAL_GAIN, _MAX_TERMS = 10, 8
#: A uniform grid is the smoothest. It is taken if it has fewer cells than the first figure, or no
#: more than the second beyond three times what the path needs.
_FEW_CELLS, _SPARE_CELLS = 100, 50
#: Cells across the layer that a check leaves at a barrier, and the one where exercise begins.
_CHECK_CELLS, _EXERCISE_CELLS = 1.5, 6.0


class Spacing:
    """A density of cells in x = log(price / origin), raised wherever something must be resolved."""

    def __init__(self, job: Job, domain: Domain) -> None:
        self.job, self.domain = job, domain
        self.first, self.last = job.span()
        self.origin, self.slope = math.sqrt(self.first * self.last), _MIN_DENSITY
        self.terms: list[Term] = []
        self.expiry, self.market = domain.claim.expiry, job.market
        # The largest drift that the generator must carry, times the expiry.
        self.pull = domain.travel
        for time in () if domain.moving else domain.knots:
            self.pull = max(self.pull, abs(forward_drift(self.market, time)) * self.expiry)

    def x(self, price: float) -> float:
        return math.log(price / self.origin)

    def ex_dividend(self) -> tuple[float, float]:
        """The range of x that the dividends take the spots over. They raise a negative price."""
        after, first, last = self.job.drop.after, self.first, self.last
        lowest = min(max(after(first), LOWEST_EX_DIVIDEND * first), first)
        return self.x(lowest), self.x(max(after(last), last))

    def require(self, x: float, width: float, wanted: float) -> None:
        """Raise the density to `wanted` at x; the addition fades beyond `width`."""
        missing = wanted - density(x, self.slope, self.terms)
        if missing > _NEAR_ENOUGH * wanted:
            self.terms.append((x, width, missing * width))

    def cover(self, low: float, high: float, wanted: float) -> None:
        self.require((low + high) / 2, (high - low) / 2, _EDGE_GAIN * wanted)

    def resolve(self, low: float, high: float, scale: float) -> None:
        """Make room for a layer of thickness `scale`, anywhere from `low` to `high`."""
        scale = max(scale, _THINNEST_LAYER)
        if high - low < 3 * scale:
            self.require((low + high) / 2, 3 * scale, 1 / scale)
        else:
            self.cover(low, high, min(1 / scale, _MAX_LAYER_CELLS / (high - low)))

    def gaps(self, dates: Array) -> tuple[float, float, float]:
        """The shortest stretch between events, the first, and the last."""
        times = dates
        if self.job.dividends or not dates.size:
            stops = timeline(self.expiry, (), self.job.dividends, dates)
            times = np.array([stop.time for stop in stops][::-1])
        times = np.concatenate(([0.0], times, [self.expiry]))
        spans = (times[1:] - times[:-1])[times[1:] > times[:-1]]
        clock = self.domain.claim.knock.clock
        shortest = min(float(spans.min()), clock.quickest if clock else math.inf)
        return shortest, float(spans[0]), float(spans[-1])

    def mesh(
        self, low: float, high: float, breaks: Sequence[float], states: Sequence[float] = ()
    ) -> Mesh:
        pins = self.pins(low, high, breaks, states)
        return Mesh.build(low, high, self.origin, self.slope, self.terms, pins)

    def pins(
        self, low: float, high: float, breaks: Sequence[float], states: Sequence[float] = ()
    ) -> list[Pin]:
        """Continuous barriers and the given `states` go on states, and discrete barriers midway.

        Projection takes care of a payoff's `breaks`, unless it is also an obstacle.
        """
        domain, claim = self.domain, self.domain.claim
        if domain.moving:
            return []
        offset = 0.0 if claim.knock.dates is None else 0.5
        pins = [(price, offset) for price in claim.knock.barriers if low <= price <= high]
        for price in [*states, *(breaks[:MAX_BREAKS] if claim.american else ()), *domain.kinks]:
            if low < price < high and all(abs(price / pin - 1) > _SAME_PIN for pin, _ in pins):
                pins.append((price, 0.0))
        return sorted(pins)

    def deviation_at(self, price: float) -> float:
        domain = self.domain
        if domain.profile is None:
            return domain.deviation
        sigma = float(domain.profile[1, np.abs(np.log(domain.profile[0] / price)).argmin()])
        return min(
            max(sigma * math.sqrt(self.expiry), _LEAST_FOR_LAYER * domain.deviation), _WIDEST
        )

    def follow_model(self, low: float, high: float, upwind_is_harmless: bool) -> bool:
        """Resolve the law of the price, and keep rates positive. Returns whether it must upwind."""
        domain, deviation = self.domain, self.domain.deviation
        bottom, top, (start, last) = self.x(low), self.x(high), self.ex_dividend()
        wanted = _CELLS_PER_DEVIATION / min(deviation, 1.0)
        needed = _DRIFT_DENSITY * self.pull / deviation**2
        # The bulk of the law, with the drift, the dividends and the spread of the spots.
        spread = BULK * deviation + deviation**2 / 2
        start = max(start + min(domain.drifts[0] * self.expiry, 0.0) - spread, bottom)
        stop = min(last + max(domain.drifts[1] * self.expiry, 0.0) + spread, top)
        reach = _POSITIVE_REACH * deviation
        core = max(start - reach, bottom), min(stop + reach, top)
        cells = max(needed * (core[1] - core[0]), 3 * wanted * (stop - start))
        if cells > (4 * UPWIND_CELLS if upwind_is_harmless else _MAX_PATH_CELLS):
            self.cover(start, stop, UPWIND_CELLS / (stop - start))
            return True
        affordable = min(3 * cells + _SPARE_CELLS, _MAX_PATH_CELLS)
        if domain.profile is None and needed * (top - bottom) <= affordable:
            self.slope = max(self.slope, needed)
            if wanted * (top - bottom) < _FEW_CELLS and not domain.claim.american:
                self.slope = max(self.slope, wanted)
                return False
        elif needed > 0.5 * wanted:
            self.cover(*core, needed)
        self.cover(start, stop, wanted)
        if domain.profile is not None:
            prices, sigmas = domain.profile
            local = np.maximum(sigmas * math.sqrt(self.expiry), _LEAST_FOR_LAW * deviation)
            demand = (
                np.maximum(_CELLS_PER_DEVIATION / 2, _DRIFT_DENSITY * self.pull / local) / local
            )
            demand = np.minimum(demand, max(_MAX_LOCAL_GAIN * wanted, needed))
            # A translated price's volatility vanishes at one point at most, and rises in a line.
            widths = local.clip(0.0 if self.job.process.offset else deviation, deviation)
            for k in np.argsort(-demand)[::3].tolist():
                if len(self.terms) < _MAX_TERMS:
                    self.require(self.x(prices[k]), 3 * min(widths[k], 0.5), demand[k])
        return False

    def follow_boundaries(self, kinks: Sequence[float]) -> None:
        """Resolve the layers, variance / drift thick, at barriers and where exercise begins."""
        domain, claim = self.domain, self.domain.claim
        for price in claim.knock.barriers:
            if 2 * self.pull > (deviation := self.deviation_at(price)):
                layer = max(deviation**2 / (2 * self.pull), _THINNEST_LAYER)
                self.require(self.x(price), 8 * layer, 1 / layer)
        self.separate_barriers()
        if not claim.american:
            return
        rates = (self.market.rate, self.market.dividend_yield)
        decay = max(abs(forward(rate, 0.0)) for rate in rates) * self.expiry
        for price in [*kinks[:4], self.origin]:
            if domain.low < price < domain.high:
                deviation = self.deviation_at(price)
                layer = deviation / math.sqrt(1 + decay + (2 * self.pull / deviation) ** 2)
                layer = min(max(layer, _THINNEST_LAYER), 1.0)
                self.require(self.x(price), layer, _EXERCISE_CELLS / layer)

    def separate_barriers(self) -> None:
        knock = self.domain.claim.knock
        if knock.lower > 0 and knock.upper < math.inf and not knock.absorbing:
            # The grid runs on past both barriers, and is smooth only if a whole cell fits between.
            width = math.log(knock.upper / knock.lower)
            self.require(self.x(knock.lower) + width / 2, 3 * width, 1 / width)

    def follow_dates(self, dates: Array, kinks: Sequence[float]) -> None:
        """Resolve what a date leaves behind, which has only until the one before to smooth out."""
        domain, claim, expiry = self.domain, self.domain.claim, self.expiry
        shortest, first_gap, last_gap = self.gaps(dates)

        def layer(price: float, gap: float) -> float:
            return self.deviation_at(price) * math.sqrt(gap / expiry)

        for price in () if domain.moving else claim.knock.barriers:
            if domain.low <= price <= domain.high:
                self.resolve(self.x(price), self.x(price), layer(price, shortest) / _CHECK_CELLS)
        if claim.knock.dates is not None and not (domain.moving or self.job.dividends):
            return
        growth = self.job.growth(expiry) if domain.moving else 1.0
        if states := [k / growth for k in kinks if domain.low < k / growth < domain.high]:
            self.resolve(self.x(min(states)), self.x(max(states)), layer(states[0], last_gap))
        first, last = self.x(self.first), self.x(self.last)
        self.resolve(first, last, layer(self.first, first_gap))
        if dates.size and (domain.moving or claim.knock.dates is None):
            # An exercise boundary, or a barrier seen from a moving grid, can be anywhere.
            reach, scale = 2 * domain.deviation, 2 * layer(self.first, expiry / dates.size)
            self.cover(first - reach, last + reach, 1 / scale)
