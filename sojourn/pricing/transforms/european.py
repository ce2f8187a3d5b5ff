"""Calls, puts and digitals with their Greeks, straight from the model's `spectrum`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import MAX_LOG, SMALL, TINY
from sojourn.contracts.payments import TwoLines
from sojourn.market import accrued, carry, forward, forward_drift
from sojourn.models.process import required
from sojourn.models.spectrum import spectrum
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.sensitivities import EXTRAPOLATED, differences

#: The rounding in one frequency's term, as a share of the payoff's size.
_ROUNDING = 2e-15
#: The error asked of the sum is at most this, since frequencies are cheap; less for derivatives.
_LOOSEST, _LOOSEST_FOR_BUMPS = 1e-9, 1e-12
#: It is the tolerance over this, and at least the second figure, which rounding hides.
_MARGIN, _TIGHTEST = 30, 1e-17


def applies(job: Job) -> bool:
    return not job.drop.cash and isinstance(job.claim.final, TwoLines)


def estimate(job: Job) -> Estimate:
    (process, market, _), expiry, payoff = job.scenarios[0], job.claim.expiry, job.claim.payoff
    assert isinstance(payoff, TwoLines)
    strikes = np.maximum(job.strikes(), SMALL)
    cash, slope, at_strike, after = payoff.with_strikes(strikes).lines()
    # The payoff is cash + after·S + bend·min(S, strike) + step·[S >= strike].
    bend, step = slope - after, at_strike - cash - slope * strikes
    digital = not bend

    def terms(scenario: Scenario) -> tuple[float, Array, Array]:
        """The discount factor, the forwards and the log strikes."""
        forwards = job.spots * job.drop.kept * math.exp(carry(scenario.market, expiry))
        return (
            math.exp(-accrued(scenario.market.rate, expiry)),
            forwards,
            np.log(strikes / forwards),
        )

    discount, forwards, logs = terms(job.scenarios[0])
    size = discount * (np.abs(step) + TINY if digital else np.maximum(forwards, strikes))
    # Far from the money, rounding and the missing frequencies count for more.
    gain = np.exp(np.minimum(-logs / 2, MAX_LOG)) if digital else np.exp(-np.abs(logs) / 2)
    wanted = float((job.tols / (size * np.maximum(gain, 1.0))).min()) / _MARGIN
    target = min(max(wanted, _TIGHTEST), _LOOSEST if job.bumped is None else _LOOSEST_FOR_BUMPS)
    smooth = process.law.core(1.0, expiry) > 0
    band = spectrum(process, expiry, logs, target if smooth else max(wanted, target), int(digital))
    inside = (logs > band.low) & (logs < band.high)

    def moments(laws: Sequence[Any], logs: Array) -> Array:
        """The sum for each law. The first two are m and k·m′, which have constant terms."""
        result = band.minima(laws, np.where(inside, logs, 0.0)) * inside
        k, wrapped = np.exp(logs), band.wrapped()
        result[0] += np.where(inside, (1 + k) * wrapped, np.minimum(k, 1.0))
        result[1] += np.where(inside, k * wrapped, k * (k < 1))
        return result

    def worth(forwards: Array, logs: Array, m: Array, km: Array) -> Array:
        return step * km * np.exp(-logs) if digital else bend * forwards * m

    s, law, change = band.s, band.law, band.change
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
    values[THETA] -= forward_drift(market, 0.0) * job.spots * values[DELTA]
    noise = (
        _ROUNDING
        * required(process.transform).rounding(expiry)
        * (1 + 1 / band.width)
        * math.sqrt(s.size)
    )
    for row, order in ((VALUE, 0), (DELTA, 1), (GAMMA, 2)):
        sharpness = (abs(s[-1]) / 4) ** order / job.spots**order
        errors[row] = size * (3 * target + inside * gain * noise) * sharpness
        errors[row] += size * inside * gain * band.tails[order + digital] / job.spots**order
    errors[VALUE] = np.minimum(errors[VALUE], size + np.abs(values[VALUE]))
    errors[THETA] = errors[GAMMA] * job.spots**2 * process.law.variance(1.0, expiry) / expiry

    def under(scenario: Scenario) -> Array:
        moved = law
        if scenario.process is not process:
            moved = required(scenario.process.transform).characteristic(s, expiry)[0]
        discount, forwards, logs = terms(scenario)
        m, km = moments([moved, moved * (1 - s)], logs)
        return discount * (cash + after * forwards + worth(forwards, logs, m, km))

    values[BUMPS:] = differences(job, values[VALUE], under, EXTRAPOLATED)
    return Estimate(values, errors, "swift", (s.size,), values[:1].copy())
