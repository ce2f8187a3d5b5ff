"""Choose the shape of the grids for a job. Refinement then only changes their size."""

import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.chains.mesh import Mesh, Pin, Term, density
from sojourn.contracts.payoffs import Pieces
from sojourn.contracts.terms import NO_DATES, Terms
from sojourn.market import carry, forward
from sojourn.pricing.job import Job
from sojourn.pricing.reach import excursion
from sojourn.pricing.survey import Survey
from sojourn.pricing.timeline import stops

# Densities are in base cells, of which the coarsest level makes two each.
_CELLS_PER_DEVIATION = 2.0
# Interpolation needs neighbouring states within a factor of two.
_MIN_DENSITY = 0.75
# Rates stay positive while the spacing is below variance / drift.
_DRIFT_DENSITY = 0.55
_MAX_DRIFT_CELLS = 2000
_MAX_PINS = 200


class Plan(NamedTuple):
    job: Job
    survey: Survey
    mesh: Mesh
    payoff: Pieces
    rebate: Pieces
    #: The contract's monitoring or exercise dates.
    dates: Array
    #: Whether the error has erratic terms beyond h², which limit extrapolation.
    rough: bool
    #: Whether positive rates would have needed too many states, so that the chain is upwinded.
    coarse_drift: bool


class _Shape:
    """A density of cells in x = log(price / origin), built up from what must be resolved."""

    def __init__(self, origin: float) -> None:
        self.origin, self.slope = origin, _MIN_DENSITY
        self.terms: list[Term] = []

    def x(self, price: float) -> float:
        return math.log(price / self.origin)

    def require(self, x: float, width: float, wanted: float) -> None:
        """Raise the density to `wanted` at x; the addition fades beyond `width`."""
        missing = wanted - density(x, self.slope, self.terms)
        if missing > 0.2 * wanted:
            self.terms.append((x, width, missing * width))

    def resolve(self, x: float, scale: float) -> None:
        """Make room for a layer of this thickness."""
        scale = max(scale, 1e-10)
        self.require(x, 3 * scale, 1.0 / scale)

    def cover(self, low: float, high: float, wanted: float) -> None:
        self.require((low + high) / 2, (high - low) / 2, 1.4 * wanted)


def make_plan(job: Job, found: Survey) -> Plan:
    terms = found.terms
    first, last = job.span()
    dates = terms.monitoring if terms.monitoring is not None else terms.exercise
    dates = NO_DATES if dates is None else dates
    low, high = _range(job, found, dates)
    scale = _forward_range(job, found)
    payoff = terms.payoff._pieces(low * scale[0], high * scale[1])
    rebate = _rebate(job, terms, low * scale[0], high * scale[1])
    shape = _Shape(math.sqrt(first * last))
    coarse_drift = _follow_model(shape, job, found, low, high)
    if not found.moving:
        _follow_boundaries(shape, job, found, payoff)
    if dates.size or job.dividends:
        _follow_dates(shape, job, found, dates, payoff)
    pins = [] if found.moving else _pins(terms, found, payoff, low, high)
    mesh = Mesh.build(low, high, shape.origin, shape.slope, shape.terms, pins)
    rough = terms.american or found.rough or coarse_drift
    return Plan(job, found, mesh, payoff, rebate, dates, rough, coarse_drift)


def _range(job: Job, found: Survey, dates: Array) -> tuple[float, float]:
    """The survey's range, less what lies too far beyond a discrete barrier to come back."""
    terms, low, high = found.terms, found.low, found.high
    first, last = job.span()
    steady = found.profile is None and not (found.knots or found.moving)
    if terms.monitoring is not None and steady and not terms.knock_in:
        gap = float(np.diff(dates, prepend=0.0, append=terms.expiry).max())
        sigma = found.deviation / math.sqrt(terms.expiry)
        far = excursion(sigma, abs(found.drifts[0]) + sigma**2 / 2, gap, 8.6)
        room = math.exp(min(far, 200.0))
        low = max(low, min(terms.lower, first) / room - sum(cash for _, cash in job.dividends))
        high = min(high, max(terms.upper, last) * room)
    # An open end keeps clear of the spot, even where the drift lets no path go there.
    room = math.exp(min(found.deviation, 1.0) / max(1.0, math.sqrt(found.peclet)))
    low = low if low == terms.lower and terms.monitoring is None else min(low, first / room)
    high = high if high == terms.upper and terms.monitoring is None else max(high, last * room)
    return low, high


def _forward_range(job: Job, found: Survey) -> tuple[float, float]:
    """The least and greatest ratio of price to state."""
    if not found.moving:
        return 1.0, 1.0
    expiry = found.terms.expiry
    early = found.terms.exercise is not None and found.terms.exercise.size > 0
    times = [0.0, *found.knots, expiry] if early or found.terms.has_barrier else [expiry]
    growths = [math.exp(carry(job.scenarios[0].market, time)) for time in times]
    return min(growths), max(growths)


def _rebate(job: Job, terms: Terms, low: float, high: float) -> Pieces:
    """The rebate over the prices at which a hit can be seen."""
    if terms.rebate._linear_tails:
        return terms.rebate._pieces(low, high)
    jumps = terms.monitoring is not None
    spans = []
    if terms.lower >= low:
        bottom = low if jumps else terms.lower
        bottom = max(bottom - sum(cash for _, cash in job.dividends), 1e-10 * bottom)
        spans.append((bottom, terms.lower))
    if terms.upper <= high:
        spans.append((terms.upper, high if jumps else terms.upper))
    return terms.rebate._patched(spans)


def _follow_model(shape: _Shape, job: Job, found: Survey, low: float, high: float) -> bool:
    """Resolve the law of the price, and keep rates positive. Returns whether that is too dear."""
    terms, deviation = found.terms, found.deviation
    expiry, (first, last) = terms.expiry, job.span()
    bottom, top = shape.x(low), shape.x(high)
    wanted = _CELLS_PER_DEVIATION / min(deviation, 1.0)
    drift = _fastest(job, found)
    needed = _DRIFT_DENSITY * drift * expiry / deviation**2
    travel = drift * expiry + 7 * deviation
    core = max(bottom, shape.x(first) - travel), min(top, shape.x(last) + travel)
    coarse = needed * (core[1] - core[0]) > _MAX_DRIFT_CELLS
    needed = min(needed, _MAX_DRIFT_CELLS / (core[1] - core[0]))
    if found.profile is None and wanted * (top - bottom) < 100 and not terms.american:
        shape.slope = max(wanted, needed)
        return coarse
    if found.profile is None and needed * (top - bottom) <= 1.01 * _MAX_DRIFT_CELLS:
        shape.slope = max(shape.slope, needed)
    elif needed > 0.5 * wanted:
        shape.cover(*core, needed)
    # The bulk of the law, with the drift, the dividends and the spread of the spots.
    cash = sum(cash for _, cash in job.dividends)
    spread = 1.5 * deviation + deviation**2 / 2
    start = shape.x(max(first - cash, 0.05 * first)) + min(found.drifts[0] * expiry, 0.0) - spread
    stop = shape.x(last) + max(found.drifts[1] * expiry, 0.0) + spread
    start, stop = max(start, bottom), min(stop, top)
    shape.cover(start, stop, min(wanted, _MAX_DRIFT_CELLS / (3 * (stop - start))))
    if found.profile is not None:
        prices, sigmas = found.profile
        local = np.maximum(sigmas * math.sqrt(expiry), 0.1 * deviation)
        demand = np.maximum(
            0.5 * _CELLS_PER_DEVIATION / local, _DRIFT_DENSITY * drift * expiry / local**2
        )
        demand = np.minimum(demand, max(10 * wanted, needed))
        for k in np.argsort(-demand)[::3].tolist():
            if len(shape.terms) < 8:
                shape.require(shape.x(prices[k]), 3 * min(deviation, 0.5), demand[k])
    return coarse


def _fastest(job: Job, found: Survey) -> float:
    """The largest drift that the generator must carry."""
    if found.moving:
        return 0.0
    average = max(-found.drifts[0], found.drifts[1])
    market = job.scenarios[0].market
    peak = max(
        [abs(forward(market.rate, t) - forward(market.dividend_yield, t)) for t in found.knots],
        default=0.0,
    )
    return max(average, peak)


def _local_deviation(found: Survey, price: float) -> float:
    if found.profile is None:
        return found.deviation
    nearest = np.abs(np.log(found.profile[0] / price)).argmin()
    sigma = float(found.profile[1, nearest])
    return min(max(sigma * math.sqrt(found.terms.expiry), 0.03 * found.deviation), 10.0)


def _follow_boundaries(shape: _Shape, job: Job, found: Survey, payoff: Pieces) -> None:
    """Resolve the layers, variance / drift thick, at barriers and where exercise begins."""
    terms = found.terms
    edges = [x for x in (terms.lower, terms.upper) if 0 < x < math.inf]
    pull = _fastest(job, found) * terms.expiry
    for price in edges:
        if 2 * pull > (deviation := _local_deviation(found, price)):
            shape.resolve(shape.x(price), deviation**2 / (2 * pull))
    if len(edges) == 2 and (terms.monitoring is not None or terms.knock_in):
        # The grid runs on past both barriers, and is smooth only if a whole cell fits between.
        width = math.log(terms.upper / terms.lower)
        shape.require(shape.x(terms.lower) + width / 2, 3 * width, 1 / width)
    if terms.american:
        market = job.scenarios[0].market
        decay = max(abs(forward(rate, 0.0)) for rate in (market.rate, market.dividend_yield))
        for price in [*payoff.breaks[:4], shape.origin]:
            if found.low < price < found.high:
                deviation = _local_deviation(found, price)
                layer = deviation / math.sqrt(
                    1 + decay * terms.expiry + (2 * pull / deviation) ** 2
                )
                shape.require(shape.x(price), min(layer, 1.0), 6.0 / min(layer, 1.0))


def _follow_dates(shape: _Shape, job: Job, found: Survey, dates: Array, payoff: Pieces) -> None:
    """Resolve what a date leaves behind, which has only until the date before it to smooth out."""
    terms = found.terms
    expiry = terms.expiry
    shortest = first_gap = last_gap = later = expiry
    for time, _, _ in stops(expiry, dates, (), job.dividends):
        if time < later:
            last_gap = later - time if later == expiry else last_gap
            first_gap, shortest = later - time, min(shortest, later - time)
        later = time

    def layer(price: float, gap: float) -> float:
        return _local_deviation(found, price) * math.sqrt(gap / expiry)

    growth = math.exp(carry(job.scenarios[0].market, expiry)) if found.moving else 1.0
    for price in (terms.lower, terms.upper):
        if found.low <= price <= found.high and not found.moving:
            shape.resolve(shape.x(price), layer(price, shortest) / 1.5)
    if terms.monitoring is not None and not (found.moving or job.dividends):
        return
    strikes = [price for price in payoff.breaks if found.low < price / growth < found.high]
    if strikes:
        scale = layer(strikes[0] / growth, last_gap)
        _span(shape, shape.x(min(strikes) / growth), shape.x(max(strikes) / growth), scale)
    first, last = job.span()
    _span(shape, shape.x(first), shape.x(last), layer(first, first_gap))
    if dates.size and (found.moving or terms.monitoring is None):
        # An exercise boundary, or a barrier seen from a moving grid, can be anywhere.
        reach = 2 * found.deviation
        scale = 2 * layer(first, expiry / dates.size)
        shape.cover(shape.x(first) - reach, shape.x(last) + reach, 1 / scale)


def _span(shape: _Shape, low: float, high: float, scale: float) -> None:
    if high - low < 3 * scale:
        shape.resolve((low + high) / 2, scale)
    else:
        shape.cover(low, high, min(1 / scale, 300 / (high - low)))


def _pins(terms: Terms, found: Survey, payoff: Pieces, low: float, high: float) -> list[Pin]:
    """Continuous barriers go on states and discrete ones midway between two.

    Projection takes care of a payoff's kinks, unless it is also an obstacle.
    """
    offset = 0.0 if terms.monitoring is None else 0.5
    pins = [(price, offset) for price in (terms.lower, terms.upper) if low <= price <= high]
    extra = [*(payoff.breaks[:_MAX_PINS] if terms.american else ()), *found.kinks]
    for price in extra:
        if low < price < high and all(abs(price / pin - 1) > 1e-8 for pin, _ in pins):
            pins.append((price, 0.0))
    return sorted(pins)
