"""A diffusion as a birth-death chain, by moment matching (Pistorius, 2010).

The rates down and up from each state give the price its local mean and variance. The exponential
of that tridiagonal generator is a contour integral, exact in time; early exercise takes BDF2.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from sojourn._checks import Array, Index
from sojourn._compile import kernel
from sojourn._floats import MAX_LOG, SUM_ROUNDING
from sojourn.chains import tails
from sojourn.chains.moments import fill_rates, match_moments
from sojourn.chains.readout import NO_RATES
from sojourn.errors import UnsupportedError
from sojourn.pricing import certain
from sojourn.pricing.grids.domain import FAR, Domain
from sojourn.pricing.grids.spacing import UPWIND_CELLS, Spacing
from sojourn.pricing.job import VALUE, Estimate, Job
from sojourn.pricing.steppers.base import ChainStepper, Discretisation, convergence_on, payments_on
from sojourn.solvers import obstacle, tridiagonal
from sojourn.solvers.extrapolation import LEVELS
from sojourn.solvers.tridiagonal import DOWN, KILL, UP

#: A finer grid gains nothing on rounding.
MAX_STATES = 50_000
#: Implicit steps for a whole life at level 1, which balances their error with the grid's.
_STEPS = 16
#: Past this many substeps of the contour, implicit steps are cheaper.
_MAX_SUBSTEPS = 12_000
#: What a step costs in Python, in states solved: with the rates at hand, and with new ones.
_CALL_WORK, _SAMPLE_WORK = 400, 6000
#: A path this many standard deviations beyond a barrier comes back with probability 1e-16.
_NO_RETURN = 8.6
#: Above this Péclet number a fine grid is dear, so a coarse one is used if it does no harm. Each
#: element is tested for that, which pays only for a few.
_HIGH_PECLET, _FEW_ELEMENTS = 500.0, 50
#: Upwinding is harmless if it changes the value by at most this share of the tolerance.
_HARMLESS = 0.1
#: An upwinded grid is widened by the drift, up to this much in the log price.
_MAX_STRAYING = 5.0
#: A drifting kink multiplies the implicit steps by at most this. Refinement adds any more.
_MAX_PACE = 10
#: This share of a stretch is short against its changes, and long against rounding.
_INSTANT = 1e-6
#: From this many dates between two knots, the variance is interpolated in time. It is sampled at as
#: many times as the level and the second figure, so its error falls much faster than the steps'.
_MANY_DATES, _SPARE_SAMPLES = 8, 4
#: Past this many samples, the series is no quicker than a user's function. Variances are held for
#: at most the second figure's steps at a time, which bounds their memory.
_MAX_SAMPLES, _BATCH = 60, 16


class TooManyStepsError(UnsupportedError):
    """The drift so outweighs the volatility somewhere that implicit steps are the better way."""

    def __init__(self) -> None:
        super().__init__("the drift so outweighs the volatility that this needs too many steps")


def estimate(job: Job, domain: Domain, solve: Callable[[Discretisation], Estimate]) -> Estimate:
    """`solve` on the chain, with the error of any upwinding added."""
    harmless = domain.peclet > _HIGH_PECLET and job.spots.size <= _FEW_ELEMENTS
    harmless = harmless and bool(
        (_numerical_diffusion(job, domain, 2) <= _HARMLESS * job.tols).all()
    )
    try:
        result = solve(grids := discretisation(job, domain, harmless))
    except TooManyStepsError:
        result = solve(grids := discretisation(job, domain, harmless, implicit=True))
    add_upwinding(grids, result, job)
    return result


def _numerical_diffusion(job: Job, domain: Domain, level: float) -> Array:
    """Upwinding on n states spreads the path by its length over √n. That leaves a value that is
    linear along the path as it is, and changes any other on every level alike."""
    length = domain.deviation * math.sqrt(domain.peclet) + job.share_dropped()
    return certain.effect_of_noise(job, length / math.sqrt(level * UPWIND_CELLS))


def add_upwinding(grids: Discretisation, result: Estimate, job: Job) -> None:
    if grids.upwind:
        level = job.level or LEVELS[len(result.levels) - 1]
        error = _numerical_diffusion(job, grids.domain, level)
        np.maximum(result.errors[VALUE], error, out=result.errors[VALUE])


def discretisation(
    job: Job,
    domain: Domain,
    upwind_is_harmless: bool = False,
    implicit: bool = False,
    pins: Sequence[float] = (),
) -> Discretisation:
    """The `pins` are prices that must be states."""
    claim, dates, spacing = domain.claim, domain.claim.dates(), Spacing(job, domain)
    low, high = _range(job, domain, dates)
    upwind = spacing.follow_model(low, high, upwind_is_harmless)
    if upwind:  # The chain then strays further than the price does.
        low, high = domain.widened(low, high, math.exp(min(spacing.pull, _MAX_STRAYING)))
    payoff, rebate = payments_on(job, domain, low, high)
    if not domain.moving:
        spacing.follow_boundaries(payoff.breaks)
    if dates.size or job.dividends or claim.knock.clock:
        spacing.follow_dates(dates, payoff.breaks)
    implicit = implicit or upwind or claim.american
    order = convergence_on(domain, implicit or domain.rough, dates.size > 0, spare=domain.rough)
    mesh, kind = spacing.mesh(low, high, payoff.breaks, pins), Implicit if implicit else Contour
    return Discretisation(job, domain, mesh, payoff, rebate, kind, order, upwind=upwind)


def _range(job: Job, domain: Domain, dates: Array) -> tuple[float, float]:
    """The domain's range, less what lies too far beyond a discrete barrier to come back."""
    claim, knock, low, high = domain.claim, domain.claim.knock, domain.low, domain.high
    first, last = job.span()
    steady = domain.profile is None and not (domain.knots or domain.moving)
    if knock.dates is not None and steady and not claim.knocks_in:
        gap = float(np.diff(dates, prepend=0.0, append=claim.expiry).max())
        sigma = domain.deviation / math.sqrt(claim.expiry)
        far = tails.excursion(sigma, abs(domain.drifts[0]) + sigma**2 / 2, gap, _NO_RETURN)
        room = math.exp(min(far, MAX_LOG))
        low = max(low, job.drop.after(min(knock.lower, first) / room))
        high = min(high, max(knock.upper, last) * room)
    # An open end keeps clear of the spot, even where the drift lets no path go there.
    room = math.exp(min(domain.deviation, 1.0) / max(1.0, math.sqrt(domain.peclet)))
    return domain.widened(low, high, 1.0, first / room, last * room)


class Implicit(ChainStepper):
    """BDF2, which allows for an obstacle and for any drift."""

    solver = "bdf2"
    #: The latest rates, and a bound on their spectrum; and the carry and volatility behind them;
    #: and the knots on either side, between which a steady generator stays the same.
    latest, growth = NO_RATES, 0.0
    _key, _sigmas, _between = (math.nan, math.nan), NO_RATES, (0.0, 0.0)

    @property
    def steady(self) -> bool:
        """Whether the volatility in each state stays the same between two knots."""
        return self.process.sigma is not None or (
            self.process.is_piecewise and not self.domain.moving
        )

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        return states <= MAX_STATES

    def rates(self, time: float) -> Array:
        """The same array as last time, if nothing has changed."""
        if self._between[0] < time < self._between[1]:
            return self.latest
        rate, drift = key = self.carry(time)
        changed, knots = key != self._key, self.domain.knots
        if steady := self.steady:
            at = bisect.bisect(knots, time)
            self._between = knots[at - 1] if at else 0.0, knots[at] if at < len(knots) else math.inf
        if self.latest is NO_RATES:
            self._sigmas = self.volatility(time)
        elif self.process.changes or not steady:
            before, self._sigmas = self._sigmas, self.volatility(time)
            changed = changed or not np.array_equal(before, self._sigmas)
        if changed:
            low, high, _ = self.end_kills(rate, drift)
            offset = self.process.offset
            self.latest = match_moments(self.states, self._sigmas, drift, rate, low, high, offset)
            self._key, self.growth = key, max(0.0, -rate, drift - rate)
        return self.latest

    def local_rates(self) -> Array:
        exact = self.steady and not (self.domain.moving or self.grids.convergence.rough)
        return self.latest if exact else NO_RATES

    def generator(self, start: float, end: float) -> Any:
        from scipy import sparse

        rates = self.rates((start + end) / 2)
        bands = [rates[DOWN, 1:], -rates.sum(axis=0), rates[UP, :-1]]
        return sparse.diags_array(bands, offsets=[-1, 0, 1])

    def advance(self, values: Array, start: float, end: float) -> None:
        free = np.full(values.shape[1], -np.inf)
        for row in values:
            self.march(row[None], start, end, free, (-1, -1))

    def decay(self, values: Array) -> Array:
        moved, span = values.copy(), _INSTANT * self.claim.expiry
        self.advance(moved, 0.0, span)
        return (values - moved) / span

    def march(
        self, values: Array, start: float, end: float, payoff: Array, inner: tuple[int, int]
    ) -> tuple[Array, Array]:
        span = end - start
        # A kink that drifts across many standard deviations needs steps for each.
        more = 1 if self.grids.upwind else min(1 + math.sqrt(self.domain.peclet) / 4, _MAX_PACE)
        steps = self.level * math.ceil(_STEPS * more * math.sqrt(span / self.claim.expiry))
        ends = np.array([values[0, 0], values[0, -1]])
        np.maximum(values[0], payoff, out=values[0])
        history, edges = np.array([values, values]), np.empty((steps, obstacle.MAX_EDGES))
        runs = [(1, steps)] if self.steady else [(k, k) for k in range(1, steps + 1)]
        for first, last in runs:
            # Coefficients may jump at either end of the stretch, so stay just inside it.
            back = 0.5 if self.steady else min(max((last / steps) ** 2, _INSTANT), 1 - _INSTANT)
            rates = self.rates(end - back * span)
            obstacle.march(rates, payoff, span, first, last, ends, history, inner, edges)
        values[:] = history[0]
        self.steps += steps
        self.work += steps * values.size + len(runs) * _SAMPLE_WORK
        return start + span * (1 - (np.arange(1, steps + 1) / steps) ** 2), edges

    def pasting(self, payoff: Array) -> Array:
        return obstacle.pasting(self.latest, payoff)


@kernel
def _evolve_in_turn(
    states: Array, variances: Array, coefficients: Array, span: float, values: Array
) -> int:
    """A step of `span` for each row of `variances`. Returns the substeps, or −1 for too many.

    The `coefficients` are the drift, the three kills, the growth, the values' two powers, and the
    process's offset.
    """
    drift, rate, low, high, growth, up, down, offset = coefficients
    rates, total = np.zeros((3, states.size)), 0
    for variance in variances:
        sigmas = np.sqrt(np.maximum(variance, 0.0))
        fill_rates(states, sigmas, drift, rate, low, high, rates, offset)
        count = tridiagonal.substeps(
            rates, span, states, up, down, max(1, math.ceil(growth * span / 2))
        )
        if count > _MAX_SUBSTEPS:
            return -1
        tridiagonal.evolve(rates, span, growth, count, values)
        total += count
    return total


class Contour(Implicit):
    """Exact in time while the generator is steady; otherwise the midpoint rule."""

    solver = "contour"
    # The rates and length of the latest step, its substeps, and their factors once it recurs.
    _rates: Array | None = None
    _span, _count = 0.0, 1
    _pivots: Array | None = None
    # The latest stretch between two knots, and the variance's Chebyshev series if it has one there.
    _series: tuple[float, float, Array | None] = math.inf, math.inf, None

    def substeps(self, rates: Array, span: float) -> int:
        least = max(1, math.ceil(self.growth * span / 2))
        count = tridiagonal.substeps(rates, span, self.states, *self.domain.powers, least)
        if count > _MAX_SUBSTEPS:
            raise TooManyStepsError
        return count

    def advance(self, values: Array, start: float, end: float) -> None:
        if not self.steady:
            return self._advance_in_parts(values, start, end)
        rates, span = self.rates((start + end) / 2), end - start
        if rates is self._rates and abs(span - self._span) <= SUM_ROUNDING * end:
            step = self._span / self._count
            if self._pivots is None:
                self._pivots = tridiagonal.factor(rates, step, self.growth)
            tridiagonal.advance(rates, step, self.growth, self._pivots, self._count, values)
        else:
            self._rates, self._span, self._pivots = rates, span, None
            self._count = self.substeps(rates, span)
            tridiagonal.evolve(rates, span, self.growth, self._count, values)
        self.steps += self._count
        self.work += self._count * values.size + _CALL_WORK

    def _advance_in_parts(self, values: Array, start: float, end: float) -> None:
        span, (rate, drift) = (end - start) / self.level, self.carry((start + end) / 2)
        low, high, _ = self.end_kills(rate, drift)
        growth = max(0.0, -rate, drift - rate)
        coefficients = np.array(
            [drift, rate, low, high, growth, *self.domain.powers, self.process.offset]
        )
        for first in range(0, self.level, _BATCH):
            times = end - (np.arange(first, min(first + _BATCH, self.level)) + 0.5) * span
            count = _evolve_in_turn(self.states, self._variances(times), coefficients, span, values)
            if count < 0:
                raise TooManyStepsError
            self.steps += count
            self.work += count * values.size + _CALL_WORK

    def _sampled(self, times: Array) -> Array:
        self.work += times.size * _SAMPLE_WORK
        return np.minimum([self.volatility(time) for time in times.tolist()], FAR) ** 2

    def _variances(self, times: Array) -> Array:
        """A row for each of these times, which no knot parts."""
        first, last, series = self._series
        if not first < times[0] < last:
            edges = [0.0, *self.domain.knots, self.claim.expiry]
            at = min(bisect.bisect(edges, times[0]), len(edges) - 1)
            (first, last), series, count = edges[at - 1 : at + 1], None, self.level + _SPARE_SAMPLES
            dates = np.diff(self.claim.dates().searchsorted([first, last])).item()
            if dates >= _MANY_DATES and count <= _MAX_SAMPLES and not self.domain.rough:
                nodes = chebyshev.chebpts1(count)
                samples = self._sampled(first + (last - first) * (1 + nodes) / 2)
                basis = chebyshev.chebvander(nodes, count - 1)
                series = np.asarray(np.linalg.solve(basis, samples), float)
            self._series = first, last, series
        if series is None:
            return self._sampled(times)
        angles = np.arccos((2 * times - first - last) / (last - first))
        return np.cos(angles[:, None] * np.arange(len(series))) @ series


class Stopped(Contour):
    """Each row's chain stops at a barrier of its own."""

    #: The state of each, and whether they are upper barriers (1) or lower ones (−1).
    barriers: Index
    way: int

    def advance(self, values: Array, start: float, end: float) -> None:
        parts, top = 1 if self.steady else self.level, self.states.size - 1
        span, rows = (end - start) / parts, np.ascontiguousarray(values[:, :: self.way])
        barriers = self.barriers if self.way > 0 else top - self.barriers
        for part in range(parts):
            rates = self.rates(end - (part + 0.5) * span)
            count = self.substeps(rates, span)
            if self.way < 0:
                rates = np.ascontiguousarray(rates[[UP, DOWN, KILL], ::-1])
            tridiagonal.evolve_stopped(rates, span, self.growth, count, rows, barriers)
            self.steps += count
            self.work += count * values.size + _SAMPLE_WORK
        values[:] = rows[:, :: self.way]
