"""Calls, puts and digitals with their Greeks, straight from the model's `spectrum`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.payoffs import Struck
from sojourn.market import accrued, carry, forward
from sojourn.models.laws import MarkovAdditive
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.spectrum import spectrum

_ROUNDING = 2e-15


def applies(job: Job) -> bool:
    terms = job.terms
    plain = terms.exercise is not None and not (terms.exercise.size or terms.has_barrier)
    return plain and not job.dividends and isinstance(terms.payoff, Struck)


def estimate(job: Job) -> Estimate:
    (model, market, _), expiry, payoff = job.scenarios[0], job.terms.expiry, job.terms.payoff
    assert isinstance(model, MarkovAdditive)
    assert isinstance(payoff, Struck)
    strikes = np.maximum(np.take(payoff.strike, job.rows), 1e-100)
    cash, slope, at_strike, after = payoff._with_strikes(strikes)._lines()
    # The payoff is cash + after·S + bend·min(S, strike) + step·[S >= strike].
    bend, step = slope - after, at_strike - cash - slope * strikes
    digital = not bend

    def terms(scenario: Scenario) -> tuple[float, Array, Array]:
        """The discount factor, the forwards and the log strikes."""
        forwards = job.spots * math.exp(carry(scenario.market, expiry))
        return (
            math.exp(-accrued(scenario.market.rate, expiry)),
            forwards,
            np.log(strikes / forwards),
        )

    discount, forwards, logs = terms(job.scenarios[0])
    size = discount * (np.abs(step) + 1e-300 if digital else np.maximum(forwards, strikes))
    # Far from the money, rounding and the missing frequencies count for more.
    gain = np.exp(np.minimum(-logs / 2, 200.0)) if digital else np.exp(-np.abs(logs) / 2)
    wanted = float((job.tols / (size * np.maximum(gain, 1.0))).min()) / 30
    odds = min(max(wanted, 1e-17), 1e-9 if job.bumped is None else 1e-12)
    found = spectrum(
        model, expiry, logs, odds if model._core(1.0, expiry) else max(wanted, odds), int(digital)
    )
    inside = (logs > found.low) & (logs < found.high)

    def moments(laws: Sequence[Any], logs: Array) -> Array:
        """The sum for each law. The first two are m and k·m′, which have constant terms."""
        result = found.minima(laws, np.where(inside, logs, 0.0)) * inside
        k, wrapped = np.exp(logs), found.wrapped()
        result[0] += np.where(inside, (1 + k) * wrapped, np.minimum(k, 1.0))
        result[1] += np.where(inside, k * wrapped, k * (k < 1))
        return result

    def worth(forwards: Array, logs: Array, m: Array, km: Array) -> Array:
        return step * km * np.exp(-logs) if digital else bend * forwards * m

    s, law, change = found.s, found.law, found.change
    # Each derivative by k, times k, brings down its power.
    sloped = law * (1 - s)
    laws = [law, sloped, -s * sloped, s * (1 + s) * sloped, change, change * (1 - s)]
    m, km, kkm, kkkm, m_time, km_time = moments(laws, logs)
    values, errors = np.zeros((2, job.quantities, job.spots.size))
    values[VALUE] = discount * (cash + after * forwards + worth(forwards, logs, m, km))
    values[DELTA] = discount * (after * forwards + worth(forwards, logs, m - km, -kkm)) / job.spots
    values[GAMMA] = discount * worth(forwards, logs, kkm, 2 * kkm + kkkm) / job.spots**2
    rate = forward(market.rate, 0.0)
    values[THETA] = rate * values[VALUE] - discount * worth(forwards, logs, m_time, km_time)
    values[THETA] -= (rate - forward(market.dividend_yield, 0.0)) * job.spots * values[DELTA]
    noise = _ROUNDING * model._rounding(expiry) * (1 + 1 / found.width) * math.sqrt(s.size)
    for row, order in ((VALUE, 0), (DELTA, 1), (GAMMA, 2)):
        sharpness = (abs(s[-1]) / 4) ** order / job.spots**order
        errors[row] = size * (3 * odds + inside * gain * noise) * sharpness
        errors[row] += size * inside * gain * found.tails[order + digital] / job.spots**order
    errors[VALUE] = np.minimum(errors[VALUE], size + np.abs(values[VALUE]))
    errors[THETA] = errors[GAMMA] * job.spots**2 * model._variance(1.0, expiry) / expiry
    if job.bumped is not None:
        # One-sided differences of two sizes, extrapolated.
        for factor, weight in ((50.0, 2.0), (100.0, -1.0)):
            for row, scenario in enumerate(job.bumped(factor), BUMPS):
                other: Any = scenario.model
                moved = law if other is model else other._characteristic(s, expiry)[0]
                discount, forwards, logs = terms(scenario)
                m, km = moments([moved, moved * (1 - s)], logs)
                value = discount * (cash + after * forwards + worth(forwards, logs, m, km))
                values[row] += weight * (value - values[VALUE]) / scenario.size
    return Estimate(values, errors, "swift", (s.size,))
