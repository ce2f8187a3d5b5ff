"""Learn what a grid must cover: the range of prices, the barriers in it, and the model's scales."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.terms import Terms
from sojourn.market import accrued, carry, knots
from sojourn.pricing import reach, scouting
from sojourn.pricing.job import Job

# Prices further than this factor from the spot count as zero or infinite.
FAR = 1e100
# The drift² · time / variance above which the grid moves with the forward: for a plain contract
# under constant volatility, and for the rest, which lose a steady generator or a pinned barrier.
_MOVE_FREELY, _MOVE_IF_NEEDED = 4.0, 500.0
_KINK_TIMES = 12


class Survey(NamedTuple):
    #: The job's terms, less any barrier that is out of reach.
    terms: Terms
    #: The range of states. On a moving grid, the price is the state times the forward's growth.
    low: float
    high: float
    moving: bool
    #: The standard deviation of the log price at expiry: near the spot, and at most.
    deviation: float
    widest: float
    #: The least and greatest average drift from today to any time.
    drifts: tuple[float, float]
    peclet: float
    #: The size of the values, and the error from cutting off the range.
    size: float
    truncation: float
    #: The largest power of the price at which the payoff grows, upwards and downwards.
    powers: tuple[float, float]
    #: Prices over their volatilities, unless that is constant.
    profile: Array | None
    #: Times and prices at which a coefficient is not smooth, and whether any may spoil the order.
    knots: Sequence[float]
    kinks: Sequence[float]
    rough: bool
    #: The probability of leaving the range at either end.
    odds: float
    #: How far below `low`, in the log price, a periodic grid must run to keep its ends apart.
    margin: float = 0.0


def survey(job: Job) -> Survey:
    scout = Scout(job, job.terms, moving=False)
    found = scout.run()
    terms = found.terms
    if terms.american or terms.path or (terms.has_barrier and terms.monitoring is None):
        return found
    plain = found.profile is None and not terms.has_barrier
    stalls = scout.quiet and found.peclet > 0 and not (found.kinks or terms.has_barrier)
    if stalls or found.peclet > (_MOVE_FREELY if plain else _MOVE_IF_NEEDED):
        return Scout(job, terms, moving=True).run()
    return found


class Scout:
    #: The largest probability of leaving the range, whatever the tolerance.
    max_odds = 1e-10

    def __init__(self, job: Job, terms: Terms, moving: bool) -> None:
        self.job, self.terms, self.moving = job, terms, moving
        self.model, self.market, _ = job.scenarios[0]
        self.spots = job.span()
        expiry = terms.expiry
        self.knots = knots(self.market, expiry)
        drifts = [0.0 if moving else carry(self.market, t) / t for t in (*self.knots, expiry)]
        self.drifts = min(drifts), max(drifts)
        self.cash = sum([cash / self.growth(time) for time, cash in job.dividends])
        # A knock-out never needs the model beyond a continuous barrier.
        closed = terms.monitoring is None and not terms.knock_in
        self.walls = (terms.lower, terms.upper) if closed else (0.0, math.inf)
        self.sigma = self.model._constant()
        self.profile: list[Array] = []
        self.times, self.weights = [expiry / 2], [1.0]
        #: Whether a coefficient is not smooth, and whether the noise all but stops for a while.
        self.rough = self.quiet = False
        self.prepare()

    def prepare(self) -> None:
        if self.sigma is None and (self.moving or not self.model.stationary):
            self.scan_times()

    def growth(self, time: float) -> float:
        return self.job.growth(time) if self.moving else 1.0

    def volatility(self, states: Array) -> Array:
        """The root mean square over time."""
        if len(self.times) == 1 and not self.moving:
            return self.model._sample(states, self.times[0])
        squares = (
            weight * np.minimum(self.model._sample(states * self.growth(time), time), 1e100) ** 2
            for time, weight in zip(self.times, self.weights, strict=True)
        )
        return np.sqrt(sum(squares))

    def scan_times(self) -> None:
        expiry, (low, high) = self.terms.expiry, self.spots
        self.times, self.weights = [expiry * u for u in (0.11, 0.37, 0.63, 0.89)], [0.25] * 4
        spread = min(float(self.volatility(np.array([low]))[0]) * math.sqrt(expiry), 0.5)
        seen: list[float] = []

        def variance(time: float) -> float:
            seen.append(float(mix @ self.model._sample(probes * self.growth(time), time) ** 2))
            return seen[-1]

        # Dense probes see a bump on one node of a surface. If kinks that move with time keep
        # crossing them, a few must do.
        for count, width in ((101, 4.0), (5, 2.0)):
            offsets = np.linspace(-1, 1, count)
            probes = np.geomspace(low, high, count) * np.exp(width * spread * offsets)
            probes = np.clip(probes, *self.walls)
            # Uneven, so that a skew's changes do not cancel.
            mix = (1.5 + np.sin(1e3 * offsets + 1)) * np.exp(-2 * offsets**2)
            found, unresolved = scouting.time_knots(variance, expiry)
            self.rough |= unresolved
            if not unresolved:
                break
        self.quiet = min(seen) < 0.02 * float(np.mean(seen))
        self.knots = sorted({*self.knots, *found})
        spans = list(pairwise([0.0, *self.knots, expiry]))
        self.times = [a + u * (b - a) for a, b in spans for u in (0.21, 0.79)]
        self.weights = [(b - a) / (2 * expiry) for a, b in spans for _ in range(2)]

    def scan_prices(self, low: float, high: float) -> list[float]:
        """Search for kinks at the times whose smiles differ most from a smooth curve."""
        if len(self.times) > _KINK_TIMES:
            states = np.geomspace(low, high, 400)
            smiles = [self.model._sample(states * self.growth(time), time) for time in self.times]
            bends = np.abs(np.diff(np.log(np.add(smiles, 1e-8)), 4, axis=1))
            # For each range of prices, the time at which it is least smooth.
            sharpest = bends.reshape(len(smiles), _KINK_TIMES, -1).max(axis=2).argmax(axis=0)
            self.times = [self.times[k] for k in sorted({*sharpest.tolist(), len(smiles) - 1})]
        self.weights = [1.0] * len(self.times)
        kinks, rough = scouting.price_kinks(self.volatility, low, high)
        self.rough |= rough
        return kinks

    def reach(self, way: int, z: float) -> float:
        """The farthest price that matters, upwards (`way` = 1) or downwards (−1)."""
        expiry = self.terms.expiry
        start = self.spots[way > 0]
        drift = way * self.drifts[way > 0]
        if self.sigma is not None:
            # Upwards, what counts is the law weighted by the price; the Itô term is then positive.
            distance = reach.excursion(self.sigma, drift + self.sigma**2 / 2, expiry, z)
            far = start * math.exp(way * min(distance, math.log(FAR)))
        else:
            limit = min(max(start * FAR**way, self.walls[0]), self.walls[1])
            far = reach.march(self.volatility, start, limit, drift, expiry, z, self.profile)
            if way < 0 and self.cash and far > limit:
                start = max(start - self.cash, limit * (1 + 1e-9), 1e-3 * start)
                far = reach.march(self.volatility, start, limit, drift, expiry, z, self.profile)
        return far if way > 0 else max(far - self.cash, self.spots[0] / FAR)

    def run(self) -> Survey:
        terms, expiry, market = self.terms, self.terms.expiry, self.market
        first, last = self.spots
        size = max(terms.payoff._size(last), terms.rebate_size(), 1e-100)
        gain = max(0.0, -accrued(market.rate, expiry), -accrued(market.dividend_yield, expiry))
        size *= math.exp(gain)
        odds = min(max(0.003 * self.job.tightest() / size, 1e-16), self.max_odds)
        z = math.sqrt(-2 * math.log(odds))
        low, high = self.reach(-1, z), self.reach(1, z)
        truncation, powers = 3 * odds * size, (1.0, 0.0)
        if not terms.payoff._linear_tails:
            low, down, lost_below = self.widen(-1, low, z, size)
            high, up, lost_above = self.widen(1, high, z, size)
            truncation, powers = truncation + lost_below + lost_above, (max(up, 1.0), down)
        if terms.has_barrier and not self.moving:
            terms = self.trim_barriers(low, high)
        low, high = self.bound(terms, low, high, odds)
        profile = None
        kinks: list[float] = []
        if self.sigma is not None:
            sigma = widest = self.sigma
        else:
            centre = np.array([math.sqrt(first * last)])
            profile = np.concatenate(
                [np.array([centre, self.volatility(centre)]), *self.profile], 1
            )
            profile = profile[:, (profile[0] >= low) & (profile[0] <= high)]
            sigma, widest = float(profile[1, 0]), float(profile[1].max())
            if sigma < 1e-3 * min(widest, 0.1):
                sigma = min(widest, 1.0)
            if not self.model._smooth and sigma > 0 and high > low * (1 + 1e-8):
                kinks = self.scan_prices(low, high)
        root = math.sqrt(expiry)
        fastest = max(-self.drifts[0], self.drifts[1])
        peclet = min(fastest * root / max(sigma, 1e-100), 1e100) ** 2
        return Survey(
            *(terms, low, high, self.moving, sigma * root, widest * root, self.drifts, peclet),
            *(size, truncation, powers, profile, self.knots, kinks, self.rough, odds),
        )

    def widen(self, way: int, far: float, z: float, size: float) -> tuple[float, float, float]:
        """Extend the reach while the payoff grows faster than the odds of getting there fall.

        Returns the reach, the power at which the payoff grows there, and the value still lost.
        """
        odds, spot = math.exp(-z * z / 2), self.spots[way > 0]
        for _ in range(6):
            if far <= self.walls[0] or far >= self.walls[1] or far == spot:
                return far, 0.0, 0.0
            edge = min(max(far, spot * 1e-30), spot * 1e30)
            excess = abs(float(self.terms.payoff(edge * self.growth(self.terms.expiry)))) / size
            power = math.log(max(excess, 1.0)) / abs(math.log(edge / spot))
            # The upward reach already allows for linear growth.
            excess = max(excess / max(edge / spot, 1.0), 1.0)
            lost = excess * math.exp(-z * z / 2)
            if edge != far and way < 0:  # Zero is within reach, so the payoff needs a limit there.
                lost += float(np.ptp(self.terms.payoff([edge, 1e3 * edge]))) / size
            if lost <= 3 * odds or edge != far:
                break
            z = math.sqrt(2 * math.log(excess / odds)) + 0.5
            far = self.reach(way, z)
        return far, power, lost * size

    def trim_barriers(self, low: float, high: float) -> Terms:
        """The terms without barriers that no path reaches. One next to zero catches absorption."""
        terms, floor = self.terms, self.spots[0] / FAR
        lower = max(terms.lower, floor) if terms.lower else 0.0
        lower = lower if lower >= low else 0.0
        upper = terms.upper if terms.upper <= high else math.inf
        if lower == terms.lower and upper == terms.upper:
            return terms
        if lower == 0 and upper == math.inf and not terms.knock_in:
            return terms.without_barrier()
        return terms._replace(lower=lower, upper=upper)

    def bound(self, terms: Terms, low: float, high: float, odds: float) -> tuple[float, float]:
        """Cut the range at continuous barriers, and where a martingale's bounds allow.

        The price rises by a factor 1/odds with at most those odds, and is as good as zero once it
        has fallen by that factor below everything that the contract refers to.
        """
        first, last = self.spots
        if low < first * odds or high > last / odds:
            strikes = np.ravel(terms.payoff._strikes()).tolist()
            marks = [
                x for x in (first, last, terms.lower, terms.upper, *strikes) if 0 < x < math.inf
            ]
            room = math.exp(abs(carry(self.market, terms.expiry)) + self.moving) / odds
            room = room if terms.payoff._linear_tails else 1e30
            low, high = max(low, min(marks) / room), min(high, max(marks) * room)
        if terms.monitoring is None and not terms.knock_in:
            return terms.lower or low, terms.upper if terms.upper < math.inf else high
        return low, high
