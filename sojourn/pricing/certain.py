"""Claims on a certain path: no time or volatility is left, or too little to matter."""

import functools
import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn._floats import NOISE, ROUNDING, SUM_ROUNDING, TINY
from sojourn.contracts.claim import SAME_TIME, Claim, Clock, Knock
from sojourn.contracts.rule import Rule
from sojourn.contracts.statistics import Average, Extremum, Statistic, Sum
from sojourn.errors import UnsupportedError
from sojourn.market import Market, accrued, carry, forward, forward_drift, knots
from sojourn.models.process import required
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job
from sojourn.pricing.rollback import timeline
from sojourn.pricing.sensitivities import differences

ROUTE = "The price has no time or no volatility to speak of, so its one path is followed."
#: The relative move of the spot for delta and gamma, which balances rounding against curvature.
_SPOT_STEP = 1e-5
#: Noise is bracketed at these numbers of standard deviations: the bulk, and the far tail.
_SHIFTS = (2.0, 7.0)
#: The states of a rule that are followed at once, which bounds the memory.
_MAX_STATES = 100_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
#: No shift takes away more than this share of the price, which must stay positive.
_MAX_SHIFT = 0.9
#: Each round of the search for the best time to exercise narrows it 128-fold, and seven of them
#: reach rounding.
_ROUNDS, _INTERVALS = 7, 256


class _Path:
    """One element's path in one market.

    `shift` moves the spot by a share, `lift` moves every later price, and `faster` adds drift.
    """

    def __init__(
        self, job: Job, market: Market, shift: float = 0.0, lift: float = 0.0, faster: float = 0.0
    ) -> None:
        self.job, self.claim, self.market, self.dividends = job, job.claim, market, job.dividends
        self.spot = job.spots.item() * (1 + shift)
        self.first, self.faster = self.spot * (1 + lift), faster
        #: What grows is the price less this, and the job's dividends are those of that difference.
        self.offset = offset = job.process.offset
        if offset and job.dividends:
            self.job = job._replace(
                dividends=[(t, d.translated(-offset)) for t, d in job.dividends]
            )

    def growth(self, time: float) -> float:
        return carry(self.market, time) + self.faster * time

    def price(self, time: float) -> float:
        drop = self.job.drop_until(time, lambda when: math.exp(self.growth(when)))
        if not self.offset:
            return max(drop.after(self.first), TINY) * math.exp(self.growth(time))
        own = self.first - self.offset
        return max(self.first + (drop.after(own) * math.exp(self.growth(time)) - own), TINY)

    def grown(self, price: float, growth: Any) -> Any:
        """After this growth in the logarithm of the forward, with no dividend."""
        if not self.offset:
            return price * np.exp(growth)
        return price + (price - self.offset) * np.expm1(growth)

    def wait(self, price: float, level: float, drift: float) -> float:
        """The time in which it grows to a level, which is negative if it moves away."""
        ratio = (level - self.offset) / (price - self.offset) if price != self.offset else 0.0
        return math.log(ratio) / drift if drift and ratio > 0 else -math.inf

    def paid(self, amount: Array | float, time: float) -> tuple[float, float]:
        return float(amount) * math.exp(-accrued(self.market.rate, time)), time

    def worth(self, claim: Claim | None = None, start: float = 0.0) -> tuple[float, float]:
        """The present value of what a claim pays from `start` on, and when it last pays."""
        claim = claim or self.claim
        due = claim.paid_at(claim.expiry)
        if claim.underlying is not None:
            parts = (claim.underlying, *claim.underlying.legs)
            today = sum(self.worth(part, claim.expiry)[0] for part in parts)
            return self.paid(claim.final(today / self.paid(1.0, claim.expiry)[0]), due)
        if claim.statistic is not None:
            return self.paid(self._of_statistic(claim, claim.statistic), due)
        if claim.knock.clock is not None:
            weight = claim.knock.clock.weight(self._count(claim, claim.knock.clock, start))
            weight = 1 - weight if claim.knocks_in else weight
            return self.paid(weight * claim.payoff(self.price(claim.expiry)), due)
        if claim.rule is None:
            return self._until_stopped(claim, start)
        return self._by_rule(claim, claim.rule, start)

    def _stretches(self, start: float, end: float) -> Iterator[tuple[float, float, float, float]]:
        """Those of constant drift: their start and end, the price at the start, and that drift."""
        stops = timeline(end, knots(self.market, end), self.dividends, start=start)
        for first, last in pairwise(sorted(stop.time for stop in stops)):
            drift = (self.growth(last) - self.growth(first)) / (last - first)
            yield first, last, self.price(first), drift

    def _count(self, claim: Claim, clock: Clock, start: float) -> float:
        """What a clock shows at expiry; or the most that it showed, if it resets."""
        knock, count, most = claim.knock, clock.elapsed, clock.elapsed
        side = knock.sides(self.price(start))
        for first, last, price, drift in self._stretches(start, claim.expiry):
            crossings = [first + self.wait(price, x, drift) for x in knock.barriers]
            edges = sorted([first, last, *(time for time in crossings if first < time < last)])
            for a, b in pairwise(edges):
                before, side = side, knock.sides(self.grown(price, drift * ((a + b) / 2 - first)))
                count = 0.0 if clock.resets and side != before else count
                count += (b - a) * ((side != 0) != clock.inside)
                most = max(most, count)
        return most

    def _hit(self, claim: Claim, start: float) -> tuple[float, float]:
        """When a barrier is first seen to be hit, or infinity; and the price then."""
        for stage in claim.knock.schedule(claim.expiry) if claim.has_barrier else ():
            seen = self._watched(knock := Knock(*stage[1:]), start, stage.end)
            if hit := next((pair for pair in seen if knock.hits(pair[1])), None):
                return hit
            start = stage.end
        return math.inf, 0.0

    def _watched(self, knock: Knock, start: float, end: float) -> Iterator[tuple[float, float]]:
        """The times and prices at which a hit may come."""
        if knock.dates is not None:
            yield from ((time, self.price(time)) for time in knock.dates.tolist())
            return
        for first, last, price, drift in self._stretches(start, end):
            yield first, price
            barrier = knock.upper if drift * (price - self.offset) > 0 else knock.lower
            if 0 < barrier < math.inf:
                time = first + self.wait(price, barrier, drift)
                yield from [(time, barrier)] * (first <= time <= last)
        yield end, self.price(end)

    def _of_statistic(self, claim: Claim, statistic: Statistic) -> Array | float:
        expiry, times = claim.expiry, statistic.times
        if times is None:
            paydays = [time for time, _ in self.dividends]
            times = np.unique([0.0, expiry, *knots(self.market, expiry), *paydays])
            if isinstance(statistic, Average) and expiry:
                halves = np.diff(times)[:, None] / 2
                statistic = statistic._replace(
                    weights=(statistic.share * halves * _WEIGHTS / expiry).ravel()
                )
                times = (times[:-1, None] + halves * (1 + _NODES)).ravel()
            elif isinstance(statistic, Average):
                statistic = statistic._replace(weights=np.ones(1))
            else:
                times = np.append(times, np.subtract(paydays, 3 * SAME_TIME))
        prices: Array = np.array([self.price(time) for time in times.tolist()])
        if isinstance(statistic, Average):
            average = statistic.of(self.spot, prices)
            if statistic.floating:
                return average * claim.final(self.price(expiry) / average)
            return claim.final(average)
        if isinstance(statistic, Extremum):
            way, so_far = statistic.way, self.spot if statistic.level is None else statistic.level
            extremum = way * (way * np.append(prices, so_far)).max()
            floating = abs(extremum - self.price(expiry))
            return floating if statistic.floating else claim.final(extremum)
        previous = statistic.previous if isinstance(statistic, Sum) else None
        prices[times == 0] = self.spot  # Today's fixing comes before today's dividend.
        returns = np.diff(np.log(np.append(previous or self.spot, prices)))
        if isinstance(statistic, Sum):
            return claim.final(statistic.term(returns).sum())
        return claim.final(statistic.of(returns[:, None])[0, 0])

    def _by_rule(self, claim: Claim, rule: Rule, start: float) -> tuple[float, float]:
        """With nothing to learn, the best way to reach each state is all that need be kept."""
        states, totals = np.array([float(rule.start)]), np.zeros(1)
        for time in rule.dates[rule.dates < self._hit(claim, start)[0] - SAME_TIME].tolist():
            cash, following = rule.choices(time, np.array([self.price(time)]), states)
            if time < rule.dates[-1]:
                rule.check_states(time, following)
            if rule.ended is not None:
                over = states == rule.ended
                cash, following = cash * ~over, np.where(over, rule.ended, following)
            totals = (totals + cash * self.paid(1.0, claim.paid_at(time))[0]).ravel()
            order = np.argsort(-totals)
            states, best = np.unique(following.ravel()[order], return_index=True)
            totals = totals[order[best]]
            if states.size > _MAX_STATES:
                raise UnsupportedError("with no volatility this rule reaches too many states")
        return float(totals.max()), claim.paid_at(claim.expiry)

    def _until_stopped(self, claim: Claim, start: float) -> tuple[float, float]:
        """The best of exercising on the way, the rebate at a hit, and the final payment."""
        (hit, level), knock, expiry = self._hit(claim, start), claim.knock, claim.expiry
        due, best = claim.paid_at(expiry), (-math.inf, 0.0)
        # The holder may exercise between these times. A dividend comes before the barrier's check.
        opens, closes = (hit, expiry) if claim.knocks_in else (start, min(hit, expiry))
        for first, last, price, drift in self._stretches(start, expiry):
            span = max(first, opens), min(last, closes)
            if span[0] < span[1]:
                best = max(best, _best_exercise(claim, self, price, drift, first, *span))
        if hit <= expiry and not claim.knocks_in:
            return max(best, self.paid(knock.rebate(level), hit if knock.at_hit else due))
        final = claim.final if hit > expiry else claim.payoff
        return max(best, self.paid(final(self.price(expiry)), due))


def _elements(job: Job) -> Iterator[Job]:
    return (job.select(np.array([k])) for k in paced(range(job.spots.size)))


def _worth(job: Job, name: str, amount: float) -> float:
    """With one of the moves of a `_Path`."""
    return _Path(job, job.market, **{name: amount}).worth()[0]


def estimate(job: Job, deviation: float = 0.0) -> Estimate:
    """Values on the certain path. Errors cover a true `deviation` of the log price at expiry."""
    values, errors = np.zeros((2, job.quantities, job.spots.size))
    rate, growth = forward(job.market.rate, 0.0), forward_drift(job.market, 0.0)
    offset, deviation = job.process.offset, _as_shift(job, deviation)
    for one, column, error in zip(_elements(job), values.T, errors.T, strict=True):
        claim, spot, at = one.claim, one.spots.item(), functools.partial(_worth, one, "shift")
        drift = growth * (1 - offset / spot) if offset else growth
        value, paid_at = (path := _Path(one, job.market)).worth()
        size = max(abs(value), claim.outline.scale(claim.typical or spot))
        slope, curvature = lifted = _slopes(at, value, size)
        if claim.statistic is not None:  # As time passes today's fixing stays, and the rest fall.
            lifted = _slopes(functools.partial(_worth, one, "lift"), value, size)
        column[VALUE] = value
        if job.tallies.size:
            rules = (required(claim.rule)._replace(start=start) for start in job.tallies.tolist())
            column[BUMPS:] = [path.worth(claim._replace(rule=rule))[0] for rule in rules]
        else:
            column[BUMPS:] = differences(job, value, lambda s: _Path(one, s.market).worth()[0])  # noqa: B023
        error[VALUE] = _bracket(at, value, deviation) if deviation else 0.0
        if paid_at > 0:
            column[THETA] = rate * value - drift * lifted[0]
            error[VALUE] += NOISE * (abs(value) + abs(slope) + size * bool(claim.statistic))
        if spot > 0:
            column[DELTA], column[GAMMA] = slope / spot + 0.0, curvature / spot**2
            # A kink within the bracket would move the slope by about this much.
            error[DELTA] = error[VALUE] / (spot * (deviation or _SPOT_STEP))
            error[GAMMA] = error[DELTA] / (spot * (deviation or _SPOT_STEP))
            error[THETA] = abs(drift) * spot * error[DELTA] + abs(rate) * error[VALUE]
    return Estimate(values, errors, "deterministic", route=ROUTE)


def _as_shift(job: Job, deviation: float) -> float:
    """A shift of a translated spot may shrink along the path, while the noise builds up."""
    if not (job.process.offset and deviation):
        return deviation
    end = job.claim.horizon
    least = min(carry(job.market, time) for time in (0.0, *knots(job.market, end), end))
    return deviation * math.exp(-least) / job.drop.kept


def effect_of_noise(job: Job, deviation: float) -> Array:
    """How much each value would change if noise of this size built up along the path."""

    def at(one: Job, shift: float) -> float:
        if job.process.offset:  # A faster drift would not move a price that is near zero.
            return _worth(one, "shift", shift)
        return _worth(one, "faster", math.log1p(shift) / job.claim.expiry)

    paths = (functools.partial(at, one) for one in _elements(job))
    return np.array([_bracket(each, each(0.0), _as_shift(job, deviation)) for each in paths])


def _bracket(at: Callable[[float], float], value: float, deviation: float) -> float:
    """Symmetric noise changes a value only through its second differences."""
    shifts = [min(z * deviation, _MAX_SHIFT) for z in _SHIFTS]
    return max(abs(at(shift) + at(-shift) - 2 * value) for shift in shifts)


def _slopes(at: Callable[[float], float], value: float, size: float) -> tuple[float, float]:
    """S·V′ and S²·V″, from whichever side of the spot has no kink."""
    sides = []
    for step in (_SPOT_STEP, -_SPOT_STEP):
        near, far = at(step) - value, at(2 * step) - value
        bend = far - 2 * near if abs(far - 2 * near) > SUM_ROUNDING * size else 0.0
        sides.append((abs(bend), (near - bend / 2) / step, bend / step**2))
    return min(sides)[1:]


def _best_exercise(
    claim: Claim,
    path: _Path,
    price: float,
    drift: float,
    start: float,
    first: float,
    last: float,
) -> tuple[float, float]:
    """The best discounted payoff between `first` and `last`, and its time."""
    rate, before = forward(path.market.rate, (first + last) / 2), accrued(path.market.rate, start)

    def worth(times: Array) -> Array:
        payoffs = claim.payoff(path.grown(price, drift * (times - start)))
        return payoffs * np.exp(-before - rate * (times - start))

    best = (-math.inf, 0.0)
    if claim.exercise is not None:
        rights = claim.exercise[claim.exercise < claim.expiry] if claim.payment else claim.exercise
        times = rights[(rights >= first - SAME_TIME) & (rights <= last + SAME_TIME)]
        return max(zip(worth(times).tolist(), times.tolist(), strict=True)) if times.size else best
    for _ in range(_ROUNDS):
        times = np.linspace(first, last, _INTERVALS + 1)
        values = worth(times)
        k = int(values.argmax())
        if values[k] > best[0] + ROUNDING * abs(values[k]):
            best = (float(values[k]), float(times[k]))
        first, last = times[max(k - 1, 0)], times[min(k + 1, _INTERVALS)]
    return best
