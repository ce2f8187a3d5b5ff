"""Claims on a certain path: no time or volatility is left, or too little to matter."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn._floats import NOISE, ROUNDING, SUM_ROUNDING, TINY
from sojourn.contracts.claim import SAME_TIME, Claim, Knock, Rule
from sojourn.contracts.statistics import Average, Extremum, Statistic, Sum
from sojourn.errors import UnsupportedError
from sojourn.market import Market, accrued, carry, forward, forward_drift, knots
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
        self.claim, self.market, self.dividends = job.claim, market, job.dividends
        self.spot = job.spots.item() * (1 + shift)
        self.first, self.faster = self.spot * (1 + lift), faster

    def growth(self, time: float) -> float:
        return carry(self.market, time) + self.faster * time

    def price(self, time: float) -> float:
        paid = (c * math.exp(-self.growth(t)) for t, c in self.dividends if t <= time + SAME_TIME)
        return max(self.first - sum(paid), TINY) * math.exp(self.growth(time))

    def paid(self, amount: Array | float, time: float) -> tuple[float, float]:
        return float(amount) * math.exp(-accrued(self.market.rate, time)), time

    def worth(self) -> tuple[float, float]:
        """The present value of what the claim pays, and when it last pays."""
        claim = self.claim
        if claim.statistic is not None:
            return self.paid(self._of_statistic(claim.statistic), claim.expiry)
        return self._until_stopped() if claim.rule is None else self._by_rule(claim.rule)

    def _of_statistic(self, statistic: Statistic) -> Array | float:
        expiry, times = self.claim.expiry, statistic.times
        if times is None:
            paydays = [time for time, _ in self.dividends]
            times = np.unique([0.0, expiry, *knots(self.market, expiry), *paydays])
            if isinstance(statistic, Average) and expiry:
                halves = np.diff(times)[:, None] / 2
                statistic = statistic._replace(weights=(halves * _WEIGHTS / expiry).ravel())
                times = (times[:-1, None] + halves * (1 + _NODES)).ravel()
            elif isinstance(statistic, Average):
                statistic = statistic._replace(weights=np.ones(1))
            else:
                times = np.append(times, np.subtract(paydays, 3 * SAME_TIME))
        prices: Array = np.array([self.price(time) for time in times.tolist()])
        if isinstance(statistic, Average):
            return self.claim.final(statistic.of(self.spot, prices))
        if isinstance(statistic, Extremum):
            way = statistic.way
            extremum = way * (way * np.append(prices, statistic.level or self.spot)).max()
            floating = abs(extremum - self.price(expiry))
            return floating if statistic.floating else self.claim.final(extremum)
        returns = np.diff(np.log(np.append(self.spot, prices)))
        if isinstance(statistic, Sum):
            return self.claim.final(statistic.term(returns).sum())
        return self.claim.final(statistic.of(returns[:, None])[0, 0])

    def _by_rule(self, rule: Rule) -> tuple[float, float]:
        """With nothing to learn, the best way to reach each state is all that need be kept."""
        states, totals = np.array([float(rule.start)]), np.zeros(1)
        for time in rule.dates.tolist():
            cash, following = rule.choices(time, np.array([self.price(time)]), states)
            if time < rule.dates[-1]:
                rule.check_states(time, following)
            totals = (totals + cash * self.paid(1.0, time)[0]).ravel()
            order = np.argsort(-totals)
            states, best = np.unique(following.ravel()[order], return_index=True)
            totals = totals[order[best]]
            if states.size > _MAX_STATES:
                raise UnsupportedError("with no volatility this rule reaches too many states")
        return float(totals.max()), self.claim.expiry

    def _until_stopped(self) -> tuple[float, float]:
        """The best of exercising on the way, the rebate at a hit, and the final payment."""
        claim, knock, market, price = self.claim, self.claim.knock, self.market, self.first

        def on(dates: Array | None, time: float) -> bool:
            return dates is None or bool((np.abs(dates - time) <= SAME_TIME).any())

        def rebate(level: float, time: float) -> tuple[float, float]:
            return self.paid(knock.rebate(level), time if knock.at_hit else claim.expiry)

        best, pending, start = (-math.inf, 0.0), claim.knocks_in, 0.0
        stops = timeline(claim.expiry, knots(market, claim.expiry), self.dividends)
        for end, cash, *_ in reversed(list(stops)):
            if end > start:
                drift = (self.growth(end) - self.growth(start)) / (end - start)
                watching = claim.has_barrier and pending == claim.knocks_in
                hit = _first_hit(knock, price, drift, start, end) if watching else math.inf
                first, last = start, end
                if watching:
                    first, last = (hit, end) if pending else (start, min(hit, end))
                if first <= last:
                    best = max(
                        best, _best_exercise(claim, market, price, drift, start, first, last)
                    )
                if hit <= end and not pending:
                    barrier = knock.upper if drift > 0 else knock.lower
                    seen = price * math.exp(drift * (hit - start))
                    return max(best, rebate(barrier if knock.dates is None else seen, hit))
                pending = pending and hit > end
                price *= math.exp(drift * (end - start))
            price, start = max(price - cash, 0.0), end
            if knock.hits(price) and on(knock.dates, end):
                if not claim.knocks_in:
                    return max(best, rebate(price, end))
                pending = False
            if not pending and on(claim.exercise, end):
                best = max(best, self.paid(claim.payoff(price), end))
        return max(best, self.paid((claim.final if pending else claim.payoff)(price), claim.expiry))


def _elements(job: Job) -> Iterator[Job]:
    return (job.select(np.array([k])) for k in paced(range(job.spots.size)))


def _worth(job: Job, name: str, amount: float) -> float:
    """With one of the moves of a `_Path`."""
    return _Path(job, job.market, **{name: amount}).worth()[0]


def estimate(job: Job, deviation: float = 0.0) -> Estimate:
    """Values on the certain path. Errors cover a true `deviation` of the log price at expiry."""
    values, errors = np.zeros((2, job.quantities, job.spots.size))
    rate, drift = forward(job.market.rate, 0.0), forward_drift(job.market, 0.0)
    for one, column, error in zip(_elements(job), values.T, errors.T, strict=True):
        claim, spot, at = one.claim, one.spots.item(), functools.partial(_worth, one, "shift")
        value, paid_at = _Path(one, job.market).worth()
        size = max(abs(value), claim.outline.scale(claim.typical or spot))
        slope, curvature = lifted = _slopes(at, value, size)
        if claim.statistic is not None:  # As time passes today's fixing stays, and the rest fall.
            lifted = _slopes(functools.partial(_worth, one, "lift"), value, size)
        column[VALUE] = value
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


def effect_of_noise(job: Job, deviation: float) -> Array:
    """How much each value would change if noise of this size built up along the path."""

    def at(one: Job, shift: float) -> float:
        return _worth(one, "faster", math.log1p(shift) / job.claim.expiry)

    paths = (functools.partial(at, one) for one in _elements(job))
    return np.array([_bracket(each, each(0.0), deviation) for each in paths])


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


def _first_hit(knock: Knock, price: float, drift: float, start: float, end: float) -> float:
    """When a path that moves at `drift` from `start` is first seen at a barrier before `end`."""
    if knock.dates is not None:
        dates = knock.dates
        dates = dates[(dates > start + SAME_TIME) & (dates < end - SAME_TIME)]
        seen = dates[knock.hits(price * np.exp(drift * (dates - start)))]
        return float(seen[0]) if seen.size else math.inf
    barrier = knock.upper if drift > 0 else knock.lower
    if drift == 0 or price == 0 or barrier in (0, math.inf):
        return math.inf
    time = start + math.log(barrier / price) / drift
    return time if time <= end else math.inf


def _best_exercise(
    claim: Claim,
    market: Market,
    price: float,
    drift: float,
    start: float,
    first: float,
    last: float,
) -> tuple[float, float]:
    """The best discounted payoff between `first` and `last`, and its time."""
    rate, before = forward(market.rate, (first + last) / 2), accrued(market.rate, start)

    def worth(times: Array) -> Array:
        payoffs = claim.payoff(price * np.exp(drift * (times - start)))
        return payoffs * np.exp(-before - rate * (times - start))

    best = (-math.inf, 0.0)
    if claim.exercise is not None:
        times = claim.exercise[(claim.exercise >= first) & (claim.exercise <= last + SAME_TIME)]
        return max(zip(worth(times).tolist(), times.tolist(), strict=True)) if times.size else best
    for _ in range(_ROUNDS):
        times = np.linspace(first, last, _INTERVALS + 1)
        values = worth(times)
        k = int(values.argmax())
        if values[k] > best[0] + ROUNDING * abs(values[k]):
            best = (float(values[k]), float(times[k]))
        first, last = times[max(k - 1, 0)], times[min(k + 1, _INTERVALS)]
    return best
