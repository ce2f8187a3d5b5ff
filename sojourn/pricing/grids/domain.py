"""The domain: the range of prices that a grid must cover, and the scales of the process in it."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE
from sojourn.chains import tails
from sojourn.contracts.claim import SAME_TIME, Claim
from sojourn.market import NO_DROP, accrued, carry, knots
from sojourn.models.process import required
from sojourn.pricing.job import Job
from sojourn.pricing.result import ExerciseBoundary
from sojourn.solvers import breaks

#: Prices further than the first factor from the spot count as zero or infinite, and a user's
#: function is not asked beyond the second. Their squares still fit in a float.
FAR, FARTHEST_ASKED = 1e100, 1e30
#: The Péclet number above which the grid moves with the forward: for a plain contract under
#: constant volatility, and for the rest, which lose a steady generator or a pinned barrier.
_MOVE_FREELY, _MOVE_IF_NEEDED = 4.0, 500.0
#: Leaving the range at one end may cost this share of the tolerance.
_TRUNCATION_SHARE = 0.003
#: Kinks in the price are searched for at this many times, at most.
_KINK_TIMES = 12
#: The noise has all but stopped where the variance is below this share of its mean.
_QUIET = 0.02
#: Shares of the life at which the volatility is first sampled, which avoid the round times where
#: users put their knots; and Gauss's two points, for each stretch between two knots.
_FIRST_TIMES, _GAUSS_TIMES = (0.11, 0.37, 0.63, 0.89), (0.21, 0.79)
#: Prices at which the volatility is watched over time: how many, and over how many standard
#: deviations. Dense probes see a bump on one node of a surface. If kinks that move with time keep
#: crossing them, a few must do.
_PROBES = (101, 4.0), (5, 2.0)
#: The prices in a sampled smile, whose fourth differences fall into `_KINK_TIMES` equal ranges; and
#: what is added to a volatility of zero before its logarithm is taken.
_SMILE_PRICES, _LEAST_VOLATILITY = 33 * _KINK_TIMES + 4, 1e-8
#: The search downwards starts no lower than this share of the spot, whatever the dividends.
_LOWEST_START = 1e-3
#: A smaller probability of leaving the range would be lost in rounding.
_LEAST_PROBABILITY = 1e-16
#: The spot sits where the noise vanishes if its volatility is below this share of the largest, or
#: of a usual one if that is less.
_VANISHING, _USUAL_VOLATILITY = 1e-3, 0.1
#: A range whose ends are closer than this factor is too narrow to search for kinks.
_NARROWEST = 1 + 1e-8
#: A payoff has a limit at zero if it is the same at the lowest state and this many times higher.
_LIMIT_PROBE = 1e3
#: The bulk of a law lies within this many standard deviations.
_BULK = 1.5


class Domain(NamedTuple):
    #: The job's claim, less any barrier that is out of reach.
    claim: Claim
    #: The range of states. On a moving grid, the price is the state times the forward's growth.
    low: float
    high: float
    moving: bool
    #: The standard deviation of the log price at expiry: near the spot, and at most.
    deviation: float
    widest: float
    #: The least and greatest average drift from today to any time; and drift² · time / variance.
    drifts: tuple[float, float]
    peclet: float
    #: The size of the values, and the error from cutting off the range.
    size: float
    truncation_error: float
    #: The largest power of the price at which the payoff grows, upwards and downwards.
    powers: tuple[float, float]
    #: Prices over their volatilities, unless that is constant.
    profile: Array | None
    #: Times and prices at which a coefficient is not smooth, and whether any may spoil the order.
    knots: Sequence[float]
    kinks: Sequence[float]
    rough: bool
    #: The probability of leaving the range at either end.
    probability: float
    #: How far below `low`, in the log price, a periodic grid must run to keep its ends apart.
    margin: float = 0.0
    #: Where a coarse solution has seen the holder of an American begin to stop, from today on.
    boundary: ExerciseBoundary | None = None

    @property
    def travel(self) -> float:
        """The fastest average drift either way, times the expiry."""
        return max(-self.drifts[0], self.drifts[1]) * self.claim.expiry

    def widened(
        self, low: float, high: float, room: float, below: float = math.inf, above: float = 0.0
    ) -> tuple[float, float]:
        """Move each end that is no barrier out by a factor `room`, and past `below` or `above`."""
        knock = self.claim.knock
        return (
            low if knock.absorbing and low == knock.lower else min(low / room, below),
            high if knock.absorbing and high == knock.upper else max(high * room, above),
        )


def diffusion_domain(job: Job) -> Domain:
    search = Search(job, job.claim, moving=False)
    domain = search.run()
    claim = domain.claim
    continuous = job.claim.knock.clock or (claim.has_barrier and claim.knock.dates is None)
    if claim.american or claim.statistic or continuous or job.process.offset:
        return domain
    plain = domain.profile is None and not claim.has_barrier
    stalls = search.quiet and domain.peclet > 0 and not (domain.kinks or claim.has_barrier)
    if stalls or domain.peclet > (_MOVE_FREELY if plain else _MOVE_IF_NEEDED):
        return Search(job, claim, moving=True).run()
    return domain


class Search:
    """For a diffusion's domain."""

    #: The largest probability of leaving the range, whatever the tolerance.
    max_probability = 1e-10

    def __init__(self, job: Job, claim: Claim, moving: bool) -> None:
        self.job, self.claim, self.moving = job, claim, moving
        self.process, self.market, _ = job.scenarios[0]
        self.spots, self.expiry, knock = job.span(), claim.expiry, claim.knock
        changes = (t for t in self.process.changes or () if SAME_TIME < t < self.expiry - SAME_TIME)
        self.knots = knots(self.market, self.expiry)
        self.knots = sorted({*self.knots, *changes}) if self.process.changes else self.knots
        drifts = [0.0 if moving else carry(self.market, t) / t for t in (*self.knots, self.expiry)]
        #: What moves the price, if the process bounds its own range. That is for a grid at rest.
        self.course = job.course(self.expiry) if self.process.span and not moving else None
        if self.course is not None and self.process.offset:
            # An affine drift changes across the bulk of the law, and is measured at the spots.
            bulk = np.subtract(required(self.process.span)(self.course, _BULK), self.process.offset)
            shares = np.clip(bulk / math.sqrt(self.spots[0] * self.spots[1]), -1.0, 1.0)
            drifts = np.outer(drifts, shares).ravel().tolist()
        self.drifts = min(drifts), max(drifts)
        self.drop = job.drop_until(self.expiry, self.growth) if job.dividends else NO_DROP
        # A knock-out never needs the process beyond a continuous barrier.
        self.ends = (knock.lower, knock.upper) if knock.absorbing else (0.0, math.inf)
        self.sigma = self.process.sigma
        self.profile: list[Array] = []
        self.times, self.weights = [self.expiry / 2], [1.0]
        #: Whether a coefficient is not smooth, and whether the noise all but stops for a while.
        self.rough = self.quiet = False
        self.prepare()

    def prepare(self) -> None:
        # A diffusion that changes on dates is a fitted spline, whose knots add erratic terms.
        self.rough = self.process.changes is not None and self.process.is_diffusion
        if self.process.changes is not None and not self.moving:
            spans = list(pairwise([0.0, *self.knots, self.expiry]))
            self.times = [(start + end) / 2 for start, end in spans]
            self.weights = [(end - start) / self.expiry for start, end in spans]
        elif self.sigma is None and (self.moving or not self.process.stationary):
            self.scan_times()

    def growth(self, time: float) -> float:
        return self.job.growth(time) if self.moving else 1.0

    def volatility_at(self, states: Array, time: float) -> Array:
        return self.process.volatility(states * self.growth(time) if self.moving else states, time)

    def volatility(self, states: Array) -> Array:
        """The root mean square over time."""
        if len(self.times) == 1:
            return self.volatility_at(states, self.times[0])
        squares = (
            weight * np.minimum(self.volatility_at(states, time), FAR) ** 2
            for time, weight in zip(self.times, self.weights, strict=True)
        )
        return np.sqrt(sum(squares))

    def scan_times(self) -> None:
        expiry, (low, high) = self.expiry, self.spots
        self.times, self.weights = [expiry * u for u in _FIRST_TIMES], [0.25] * 4
        spread = min(float(self.volatility(np.array([low]))[0]) * math.sqrt(expiry), 0.5)
        seen: list[float] = []

        def variance(time: float) -> float:
            seen.append(float(mix @ self.volatility_at(probes, time) ** 2))
            return seen[-1]

        for count, width in _PROBES:
            offsets = np.linspace(-1, 1, count)
            probes = np.geomspace(low, high, count) * np.exp(width * spread * offsets)
            probes = np.clip(probes, *self.ends)
            # Uneven, so that a skew's changes do not cancel.
            mix = (1.5 + np.sin(1e3 * offsets + 1)) * np.exp(-2 * offsets**2)
            own_knots, unresolved = breaks.time_knots(variance, expiry)
            self.rough |= unresolved
            if not unresolved:
                break
        self.quiet = min(seen) < _QUIET * float(np.mean(seen))
        self.knots = sorted({*self.knots, *own_knots})
        spans = list(pairwise([0.0, *self.knots, expiry]))
        self.times = [a + u * (b - a) for a, b in spans for u in _GAUSS_TIMES]
        self.weights = [(b - a) / (2 * expiry) for a, b in spans for _ in range(2)]

    def scan_prices(self, low: float, high: float) -> list[float]:
        """Search for kinks at the times whose smiles differ most from a smooth curve."""
        if len(self.times) > _KINK_TIMES:
            states = np.geomspace(low, high, _SMILE_PRICES)
            smiles = [self.volatility_at(states, time) for time in self.times]
            bends = np.abs(np.diff(np.log(np.add(smiles, _LEAST_VOLATILITY)), 4, axis=1))
            # For each range of prices, the time at which it is least smooth.
            sharpest = bends.reshape(len(smiles), _KINK_TIMES, -1).max(axis=2).argmax(axis=0)
            self.times = [self.times[k] for k in sorted({*sharpest.tolist(), len(smiles) - 1})]
        self.weights = [1.0] * len(self.times)
        kinks, rough = breaks.price_kinks(self.volatility, low, high)
        self.rough |= rough
        return kinks

    def reach(self, way: int, z: float) -> float:
        """The farthest price that matters, upwards (`way` = 1) or downwards (−1).

        It is passed with probability exp(−z²/2).
        """
        expiry, start, drift = self.expiry, self.spots[way > 0], way * self.drifts[way > 0]
        if self.course is not None:
            far = required(self.process.span)(self.course, z)[way > 0]
            far = min(max(far, start / FAR), start * FAR)
            if self.sigma is None:  # The march only samples the volatility on the way.
                limit = min(max(far, self.ends[0]), self.ends[1])
                tails.march(self.volatility, start, limit, drift, expiry, z, self.profile)
            return far
        if self.sigma is not None:
            # Upwards, what counts is the law weighted by the price; the Itô term is then positive.
            distance = tails.excursion(self.sigma, drift + self.sigma**2 / 2, expiry, z)
            far = start * math.exp(way * min(distance, math.log(FAR)))
        else:
            limit = min(max(start * FAR**way, self.ends[0]), self.ends[1])
            far = tails.march(self.volatility, start, limit, drift, expiry, z, self.profile)
            if way < 0 and self.drop and far > limit:
                start = self.after_dividends(limit)
                far = tails.march(self.volatility, start, limit, drift, expiry, z, self.profile)
        return far if way > 0 else max(self.drop.after(far), self.spots[0] / FAR)

    def after_dividends(self, limit: float) -> float:
        first = self.spots[0]
        return max(self.drop.after(first), limit * (1 + BESIDE), _LOWEST_START * first)

    def run(self) -> Domain:
        claim, expiry, market, (first, last) = self.claim, self.expiry, self.market, self.spots
        size = max(claim.outline.size(last), claim.rebate_size(), 1 / FAR)
        gain = max(0.0, -accrued(market.rate, expiry), -accrued(market.dividend_yield, expiry))
        size *= math.exp(gain)
        probability = _TRUNCATION_SHARE * self.job.tightest() / size
        probability = min(max(probability, _LEAST_PROBABILITY), self.max_probability)
        z = math.sqrt(-2 * math.log(probability))
        low, high = self.reach(-1, z), self.reach(1, z)
        error, powers = 3 * probability * size, (1.0, 0.0)
        if not claim.outline.linear_tails:
            low, down, error_below = self.widen(-1, low, z, size)
            high, up, error_above = self.widen(1, high, z, size)
            error, powers = error + error_below + error_above, (max(up, 1.0), down)
        if claim.has_barrier and not self.moving:
            claim = self.trim_barriers(low, high)
        low, high = self.bound(claim, low, high, probability)
        profile, sigma, widest = None, self.sigma or 0.0, self.sigma or 0.0
        kinks: list[float] = []
        if self.sigma is None:
            centre = np.array([math.sqrt(first * last)])
            profile = np.hstack([np.array([centre, self.volatility(centre)]), *self.profile])
            profile = profile[:, (profile[0] >= low) & (profile[0] <= high)]
            sigma, widest = float(profile[1, 0]), float(profile[1].max())
            if sigma < _VANISHING * min(widest, _USUAL_VOLATILITY) and self.course is None:
                sigma = min(widest, 1.0)
            if not self.process.smooth and sigma > 0 and high > low * _NARROWEST:
                kinks = self.scan_prices(low, high)
        root, fastest = math.sqrt(expiry), max(-self.drifts[0], self.drifts[1])
        peclet = min(fastest * root / max(sigma, 1 / FAR), FAR) ** 2
        return Domain(
            *(claim, low, high, self.moving, sigma * root, widest * root, self.drifts, peclet),
            *(size, error, powers, profile, self.knots, kinks, self.rough, probability),
        )

    def edge(self, way: int, far: float) -> float | None:
        """Where to ask the payoff for its growth; None if a barrier hides it."""
        spot = self.spots[way > 0]
        if far <= self.ends[0] or far >= self.ends[1] or far == spot:
            return None
        return min(max(far, spot / FARTHEST_ASKED), spot * FARTHEST_ASKED)

    def widen(self, way: int, far: float, z: float, size: float) -> tuple[float, float, float]:
        """Extend the reach while the payoff grows faster than the probability of it falls.

        Returns the reach, the power at which the payoff grows there, and the value still cut off.
        """
        probability, spot, payoff = math.exp(-z * z / 2), self.spots[way > 0], self.claim.outline
        for _ in range(6):
            if (edge := self.edge(way, far)) is None:
                return far, 0.0, 0.0
            excess = abs(float(payoff(edge * self.growth(self.expiry)))) / size
            power = math.log(max(excess, 1.0)) / abs(math.log(edge / spot))
            # The upward reach already allows for linear growth.
            excess = max(excess / max(edge / spot, 1.0), 1.0)
            error = excess * math.exp(-z * z / 2)
            if edge != far and way < 0:  # Zero is within reach, so the payoff needs a limit there.
                error += float(np.ptp(payoff([edge, _LIMIT_PROBE * edge]))) / size
            if error <= 3 * probability or edge != far:
                break
            z = math.sqrt(2 * math.log(excess / probability)) + 0.5
            far = self.reach(way, z)
        return far, power, error * size

    def trim_barriers(self, low: float, high: float) -> Claim:
        """The claim without barriers that no path reaches. One next to zero catches absorption."""
        claim, knock = self.claim, self.claim.knock
        lower = max(knock.lower, self.spots[0] / FAR) if knock.lower else 0.0
        lower = lower if lower >= low else 0.0
        upper = knock.upper if knock.upper <= high else math.inf
        if lower == knock.lower and upper == knock.upper:
            return claim
        if lower == 0 and upper == math.inf and not claim.knocks_in:
            return claim.without_barrier()
        return claim._replace(knock=knock._replace(lower=lower, upper=upper))

    def bound(self, claim: Claim, low: float, high: float, chance: float) -> tuple[float, float]:
        """Cut the range at continuous barriers, and where a martingale's bounds allow.

        The price rises by a factor 1/`chance` with at most that probability, and is as good as
        zero once it has fallen by that factor below everything that the claim refers to.
        """
        (first, last), knock = self.spots, claim.knock
        if low < first * chance or high > last / chance:
            strikes = [strike for strike in np.ravel(claim.payoff.strikes).tolist() if strike > 0]
            marks = [first, last, *knock.barriers, *strikes]
            room = math.exp(abs(carry(self.market, self.expiry)) + self.moving) / chance
            room = room if claim.outline.linear_tails else FARTHEST_ASKED
            low, high = max(low, min(marks) / room), min(high, max(marks) * room)
        if knock.absorbing:
            return knock.lower or low, knock.upper if knock.upper < math.inf else high
        return low, high
