"""Contracts on a certain path: no time or volatility is left, or too little to matter."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.terms import SAME_TIME, Terms
from sojourn.market import Market, accrued, carry, forward, knots
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job
from sojourn.pricing.timeline import stops

_SPOT_STEP = 1e-5
# Noise is bracketed out to this many standard deviations.
_SHIFTS = (2.0, 7.0)


def estimate(job: Job, deviation: float = 0.0) -> Estimate:
    """Values on the certain path. Errors cover a true `deviation` of the log price at expiry."""
    values, errors = np.zeros((2, job.quantities, job.spots.size))
    market = job.scenarios[0].market
    rate, drift = forward(market.rate, 0.0), forward(market.rate, 0.0)
    drift -= forward(market.dividend_yield, 0.0)
    for k, (terms, spot) in enumerate(job.elements()):

        def at(shift: float, terms: Terms = terms, spot: float = spot) -> float:
            return _walk(terms, market, job.dividends, spot * (1 + shift))[0]

        value, paid_at = _walk(terms, market, job.dividends, spot)
        slope, curvature = _slopes(at, value, max(abs(value), terms.payoff._scale(spot)))
        values[VALUE, k] = value
        if spot > 0:
            values[DELTA, k], values[GAMMA, k] = slope / spot + 0.0, curvature / spot**2
        values[THETA, k] = rate * value - drift * slope if paid_at > 0 else 0.0
        for row, scenario in enumerate(job.scenarios[1:], BUMPS):
            moved = _walk(terms, scenario.market, job.dividends, spot)[0]
            values[row, k] = (moved - value) / scenario.size
        errors[VALUE, k] = _bracket(at, value, deviation) if deviation else 0.0
        if paid_at > 0:
            errors[VALUE, k] += 1e-14 * (abs(value) + abs(slope))
        if spot > 0:
            # A kink within the bracket would move the slope by about this much.
            errors[DELTA, k] = errors[VALUE, k] / (spot * (deviation or _SPOT_STEP))
            errors[GAMMA, k] = errors[DELTA, k] / (spot * (deviation or _SPOT_STEP))
            errors[THETA, k] = abs(drift) * spot * errors[DELTA, k] + abs(rate) * errors[VALUE, k]
    return Estimate(values, errors, "deterministic")


def blur(job: Job, deviation: float) -> Array:
    """How much each value would change if noise of this size built up along the path."""
    market, result = job.scenarios[0].market, np.empty(job.spots.size)
    for k, (terms, spot) in enumerate(job.elements()):

        def at(shift: float, terms: Terms = terms, spot: float = spot) -> float:
            return _walk(terms, market, job.dividends, spot, math.log1p(shift) / terms.expiry)[0]

        result[k] = _bracket(at, at(0.0), deviation)
    return result


def _bracket(at: Callable[[float], float], value: float, deviation: float) -> float:
    """Symmetric noise changes a value only through its second differences."""
    shifts = [min(z * deviation, 0.9) for z in _SHIFTS]
    return max(abs(at(shift) + at(-shift) - 2 * value) for shift in shifts)


def _slopes(at: Callable[[float], float], value: float, size: float) -> tuple[float, float]:
    """S·V′ and S²·V″, from whichever side of the spot has no kink."""
    sides = []
    for step in (_SPOT_STEP, -_SPOT_STEP):
        near, far = at(step) - value, at(2 * step) - value
        bend = far - 2 * near if abs(far - 2 * near) > 1e-14 * size else 0.0
        sides.append((abs(bend), (near - bend / 2) / step, bend / step**2))
    return min(sides)[1:]


def _walk(
    terms: Terms,
    market: Market,
    dividends: Sequence[tuple[float, float]],
    price: float,
    extra_drift: float = 0.0,
) -> tuple[float, float]:
    """The present value of what the path from `price` pays, and when it pays it."""

    def paid(amount: Array, time: float) -> tuple[float, float]:
        return float(amount) * math.exp(-accrued(market.rate, time)), time

    def on(dates: Array | None, time: float) -> bool:
        return dates is None or bool((np.abs(dates - time) <= SAME_TIME).any())

    best, pending, start = (-math.inf, 0.0), terms.knock_in, 0.0
    path = stops(terms.expiry, np.empty(0), knots(market, terms.expiry), dividends)
    for end, _, cash in reversed(list(path)):
        if end > start:
            drift = (carry(market, end) - carry(market, start)) / (end - start) + extra_drift
            watching = terms.has_barrier and pending == terms.knock_in
            hit = _first_hit(terms, price, drift, start, end) if watching else math.inf
            first, last = start, end
            if watching:
                first, last = (hit, end) if pending else (start, min(hit, end))
            if first <= last:
                best = max(best, _best_exercise(terms, market, price, drift, start, first, last))
            if hit <= end and not pending:
                level = price * math.exp(drift * (hit - start))
                if terms.monitoring is None:
                    level = terms.upper if drift > 0 else terms.lower
                when = hit if terms.rebate_at_hit else terms.expiry
                return max(best, paid(terms.rebate(level), when))
            pending = pending and hit > end
            price *= math.exp(drift * (end - start))
        price, start = max(price - cash, 0.0), end
        if terms.beyond(price) and on(terms.monitoring, end):
            if not terms.knock_in:
                when = end if terms.rebate_at_hit else terms.expiry
                return max(best, paid(terms.rebate(price), when))
            pending = False
        if not pending and on(terms.exercise, end):
            best = max(best, paid(terms.payoff(price), end))
    return max(best, paid((terms.rebate if pending else terms.payoff)(price), terms.expiry))


def _first_hit(terms: Terms, price: float, drift: float, start: float, end: float) -> float:
    """When a path that moves at `drift` from `start` is first seen at a barrier before `end`."""
    if terms.monitoring is not None:
        dates = terms.monitoring
        dates = dates[(dates > start + SAME_TIME) & (dates < end - SAME_TIME)]
        seen = dates[terms.beyond(price * np.exp(drift * (dates - start)))]
        return float(seen[0]) if seen.size else math.inf
    barrier = terms.upper if drift > 0 else terms.lower
    if drift == 0 or price == 0 or barrier in (0, math.inf):
        return math.inf
    time = start + math.log(barrier / price) / drift
    return time if time <= end else math.inf


def _best_exercise(
    terms: Terms,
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
        payoffs = terms.payoff(price * np.exp(drift * (times - start)))
        return payoffs * np.exp(-before - rate * (times - start))

    best = (-math.inf, 0.0)
    if terms.exercise is not None:
        times = terms.exercise[(terms.exercise >= first) & (terms.exercise <= last + SAME_TIME)]
        return max(zip(worth(times).tolist(), times.tolist(), strict=True)) if times.size else best
    for _ in range(7):  # Each round narrows the search 128-fold.
        times = np.linspace(first, last, 257)
        values = worth(times)
        k = int(values.argmax())
        if values[k] > best[0] + 1e-15 * abs(values[k]):
            best = (float(values[k]), float(times[k]))
        first, last = times[max(k - 1, 0)], times[min(k + 1, 256)]
    return best
