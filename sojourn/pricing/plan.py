"""Everything about a job that is the same on every level of refinement."""

import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.chains.factor import FactorGrid
from sojourn.chains.mesh import Mesh, Pin
from sojourn.contracts.payoffs import Pieces
from sojourn.contracts.terms import NO_DATES, Terms
from sojourn.pricing.job import Job
from sojourn.pricing.reach import excursion
from sojourn.pricing.spacing import Spacing
from sojourn.pricing.survey import Survey

_MAX_PINS = 200


class Plan(NamedTuple):
    job: Job
    survey: Survey
    mesh: Mesh
    payoff: Pieces
    rebate: Pieces
    #: The contract's monitoring or exercise dates.
    dates: Array
    #: Whether time advances in implicit steps, rather than by the exponential.
    stepped: bool
    #: Whether the grid is too coarse for the noise along the price's path, and so blurs it.
    blurred: bool
    #: "contour", "bdf2", "dense", "swift", "blocks" or "regimes".
    solver: str
    #: Levels below the first number may all be wrong by as much as the second.
    blind: tuple[float, float] = (0.0, 0.0)
    #: A factor on the estimated error, for steps in the value that nothing smooths.
    caution: float = 1.0
    #: The first scenario's table of jumps, if it is the same on every grid and at every time.
    jumps: Array | None = None
    #: The grids of a second factor that diffuses, or the number of regimes of one that switches.
    factor: FactorGrid | None = None
    layers: int = 1
    #: Rational steps for the whole life at level 1.
    pace: float = 1.0
    #: Whether no layer has jumps. The generator is then sparse, and a dead transform stays dead.
    jumpless: bool = False

    def layers_at(self, level: int) -> int:
        return self.layers if self.factor is None else self.factor.size(level)

    @property
    def rough(self) -> bool:
        """Whether the error has odd or erratic terms beyond h², which limit extrapolation."""
        return self.stepped or self.survey.rough


def make_plan(job: Job, found: Survey, blur_is_harmless: bool = False) -> Plan:
    terms = found.terms
    dates = dates_of(terms)
    low, high = _range(job, found, dates)
    spacing = Spacing(job, found)
    blurred = spacing.follow_model(low, high, blur_is_harmless)
    if blurred:  # The chain then strays further than the price does.
        low, high = widened(terms, low, high, math.exp(min(spacing.pull, 5.0)))
    least, most = growths(job, found) if found.moving else (1.0, 1.0)
    payoff = terms.payoff._pieces(low * least, high * most)
    rebate = rebate_pieces(job, terms, low * least, high * most)
    if not found.moving:
        spacing.follow_boundaries(payoff.breaks)
    if dates.size or job.dividends:
        spacing.follow_dates(dates, payoff.breaks)
    pins = [] if found.moving else pins_for(terms, found, payoff, low, high)
    mesh = Mesh.build(low, high, spacing.origin, spacing.slope, spacing.terms, pins)
    stepped = terms.american or blurred
    solver = "bdf2" if stepped else "contour"
    return Plan(job, found, mesh, payoff, rebate, dates, stepped, blurred, solver)


def dates_of(terms: Terms) -> Array:
    dates = terms.monitoring if terms.monitoring is not None else terms.exercise
    return NO_DATES if dates is None else dates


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
    return widened(terms, low, high, 1.0, first / room, last * room)


def widened(
    terms: Terms, low: float, high: float, room: float, below: float = math.inf, above: float = 0.0
) -> tuple[float, float]:
    """Move each end that is no barrier out by the factor `room`, and past `below` or `above`."""
    walled = terms.monitoring is None and not terms.knock_in
    return (
        low if walled and low == terms.lower else min(low / room, below),
        high if walled and high == terms.upper else max(high * room, above),
    )


def growths(job: Job, found: Survey) -> tuple[float, float]:
    """The least and greatest ratio of price to state on a moving grid, when it matters."""
    expiry = found.terms.expiry
    early = found.terms.exercise is not None and found.terms.exercise.size > 0
    times = [0.0, *found.knots, expiry] if early or found.terms.has_barrier else [expiry]
    ratios = [job.growth(time) for time in times]
    return min(ratios), max(ratios)


def rebate_pieces(
    job: Job, terms: Terms, low: float, high: float, overshoot: tuple[float, float] = (0.0, 0.0)
) -> Pieces:
    """The rebate over the prices at which a hit can be seen."""
    if terms.rebate._linear_tails:
        return terms.rebate._pieces(low, high)
    watched = terms.monitoring is None
    spans = []
    if terms.lower >= low:
        bottom = terms.lower * math.exp(-overshoot[0]) if watched else low
        bottom = max(bottom - sum(cash for _, cash in job.dividends), 1e-10 * bottom)
        spans.append((bottom, terms.lower))
    if terms.upper <= high:
        spans.append((terms.upper, terms.upper * math.exp(overshoot[1]) if watched else high))
    return terms.rebate._patched(spans)


def pins_for(terms: Terms, found: Survey, payoff: Pieces, low: float, high: float) -> list[Pin]:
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
