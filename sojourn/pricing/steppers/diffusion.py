"""A diffusion as a birth-death chain, by moment matching (Pistorius, 2010).

The rates down and up from each state give the price its local mean and variance. The exponential
of that tridiagonal generator is a contour integral, exact in time; early exercise takes BDF2.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import MAX_LOG, SUM_ROUNDING
from sojourn.chains import tails
from sojourn.chains.moments import match_moments
from sojourn.chains.readout import NO_RATES
from sojourn.pricing import certain
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.grids.spacing import UPWIND_CELLS, Spacing
from sojourn.pricing.job import VALUE, Estimate, Job
from sojourn.pricing.steppers.base import ChainStepper, Discretisation, convergence_on, payments_on
from sojourn.solvers import obstacle, tridiagonal
from sojourn.solvers.tridiagonal import DOWN, UP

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


class _TooManyStepsError(Exception):
    """The drift so outweighs the volatility somewhere that implicit steps are the better way."""


def estimate(job: Job, domain: Domain, solve: Callable[[Discretisation], Estimate]) -> Estimate:
    """`solve` on the chain, with the error of any upwinding added.

    Upwinding on n states spreads the path by its length over √n. That numerical diffusion leaves a
    value that is linear along the path as it is, and changes any other on every level alike.
    """
    length = domain.deviation * math.sqrt(domain.peclet) + min(job.cash / job.span()[0], 1.0)

    def numerical_diffusion(level: float) -> Array:
        return certain.effect_of_noise(job, length / math.sqrt(level * UPWIND_CELLS))

    harmless = domain.peclet > _HIGH_PECLET and job.spots.size <= _FEW_ELEMENTS
    harmless = harmless and bool((numerical_diffusion(2) <= _HARMLESS * job.tols).all())
    try:
        result = solve(grids := discretisation(job, domain, harmless))
    except _TooManyStepsError:
        result = solve(grids := discretisation(job, domain, harmless, implicit=True))
    if grids.upwind:
        error = numerical_diffusion((result.levels[-1] - 1) / grids.mesh.cells)
        np.maximum(result.errors[VALUE], error, out=result.errors[VALUE])
    return result


def discretisation(
    job: Job, domain: Domain, upwind_is_harmless: bool = False, implicit: bool = False
) -> Discretisation:
    claim, dates, spacing = domain.claim, domain.claim.dates(), Spacing(job, domain)
    low, high = _range(job, domain, dates)
    upwind = spacing.follow_model(low, high, upwind_is_harmless)
    if upwind:  # The chain then strays further than the price does.
        low, high = domain.widened(low, high, math.exp(min(spacing.pull, _MAX_STRAYING)))
    payoff, rebate = payments_on(job, domain, low, high)
    if not domain.moving:
        spacing.follow_boundaries(payoff.breaks)
    if dates.size or job.dividends:
        spacing.follow_dates(dates, payoff.breaks)
    implicit = implicit or upwind or claim.american
    order = convergence_on(domain, implicit or domain.rough, dates.size > 0, spare=domain.rough)
    mesh, kind = spacing.mesh(low, high, payoff.breaks), Implicit if implicit else Contour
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
        low = max(low, min(knock.lower, first) / room - job.cash)
        high = min(high, max(knock.upper, last) * room)
    # An open end keeps clear of the spot, even where the drift lets no path go there.
    room = math.exp(min(domain.deviation, 1.0) / max(1.0, math.sqrt(domain.peclet)))
    return domain.widened(low, high, 1.0, first / room, last * room)


class Implicit(ChainStepper):
    """BDF2, which allows for an obstacle and for any drift."""

    solver = "bdf2"
    #: The latest rates, and a bound on their spectrum; and the carry and volatility behind them.
    latest, growth = NO_RATES, 0.0
    _key, _sigmas = (math.nan, math.nan), NO_RATES

    @property
    def steady(self) -> bool:
        """Whether the volatility in each state stays the same."""
        return self.process.sigma is not None or (
            self.process.stationary and not self.domain.moving
        )

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        return states <= MAX_STATES

    def rates(self, time: float) -> Array:
        """The same array as last time, if nothing has changed."""
        rate, drift = key = self.carry(time)
        changed = key != self._key
        if self.latest is NO_RATES:
            self._sigmas = self.volatility(time)
        elif not self.steady:
            before, self._sigmas = self._sigmas, self.volatility(time)
            changed = changed or not np.array_equal(before, self._sigmas)
        if changed:
            low, high, _ = self.end_kills(rate, drift)
            self.latest = match_moments(self.states, self._sigmas, drift, rate, low, high)
            self._key, self.growth = key, max(0.0, -rate, drift - rate)
        return self.latest

    def local_rates(self) -> Array:
        exact = self.steady and not (self.domain.moving or self.grids.convergence.rough)
        return self.latest if exact else NO_RATES

    def generator(self) -> Any:
        from scipy import sparse

        rates = self.rates(0.0)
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


class Contour(Implicit):
    """Exact in time while the generator is steady; otherwise the midpoint rule."""

    solver = "contour"
    # The rates and length of the latest step, its substeps, and their factors once it recurs.
    _rates: Array | None = None
    _span, _count = 0.0, 1
    _pivots: Array | None = None

    def advance(self, values: Array, start: float, end: float) -> None:
        parts, work = (1, _CALL_WORK) if self.steady else (self.level, _SAMPLE_WORK)
        span = (end - start) / parts
        for part in range(parts):
            rates = self.rates(end - (part + 0.5) * span)
            if rates is self._rates and abs(span - self._span) <= SUM_ROUNDING * end:
                step = self._span / self._count
                if self._pivots is None:
                    self._pivots = tridiagonal.factor(rates, step, self.growth)
                tridiagonal.advance(rates, step, self.growth, self._pivots, self._count, values)
            else:
                self._rates, self._span, self._pivots = rates, span, None
                least, powers = max(1, math.ceil(self.growth * span / 2)), self.domain.powers
                self._count = tridiagonal.substeps(rates, span, self.states, *powers, least)
                if self._count > _MAX_SUBSTEPS:
                    raise _TooManyStepsError
                tridiagonal.evolve(rates, span, self.growth, self._count, values)
            self.steps += self._count
            self.work += self._count * values.size + work
