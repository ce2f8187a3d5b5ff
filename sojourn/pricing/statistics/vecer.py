"""A continuous arithmetic average under Black-Scholes, as a put on one diffusion (Večeř).

Hold shares so that the account is worth the average less the strike at expiry. In units of the
asset, what it falls short of the average's forward by is a martingale X, with

    dX = sigma·(X − c(t)) dW, X(0) = strike / forward, c(t) = ∫₀ᵗ exp(−drift·(T − u)) du / T.

The call is worth the prepaid forward times E[max(c(T) − X(T), 0)].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Vanilla
from sojourn.contracts.statistics import Average
from sojourn.market import Curve, Market
from sojourn.models import Diffusion
from sojourn.models.subclasses import process_of
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.sensitivities import differences


def _gathered(drift: float, time: float) -> float:
    """∫ exp(drift·u) du from 0 to `time`."""
    return math.expm1(drift * time) / drift if drift else time


@dataclass(frozen=True)
class _Shortfall(Diffusion):
    """X over c(T)."""

    sigma: float
    drift: float
    expiry: float

    _smooth = True

    def volatility(self, prices: Array, time: float) -> Array:
        fixed = _gathered(self.drift, time) / _gathered(self.drift, self.expiry)
        # Below c(t) the call is sure to be exercised, and the volatility no longer matters.
        return self.sigma * np.maximum(1 - fixed / prices, 0.0)


def applies(job: Job) -> bool:
    market, payoff, average = job.market, job.claim.final, job.claim.statistic
    assert isinstance(average, Average)
    continuous = average.times is None and not (average.geometric or average.floating)
    flat = not (job.dividends or Curve in (type(market.rate), type(market.dividend_yield)))
    struck = isinstance(payoff, Vanilla) and np.min(payoff.strikes) > average.known
    return bool(continuous and flat and struck)


def estimate(job: Job, average: Average, value: Callable[[Job], Estimate]) -> Estimate:
    """What is known of the average comes off the strike."""
    expiry, strikes = job.claim.expiry, job.strikes() - average.known

    def reduced(scenario: Scenario) -> tuple[Scenario, float, float]:
        """The diffusion, the discount factor, and the mean average over the spot."""
        process, market, size = scenario
        assert isinstance(market.rate, float)
        assert isinstance(market.dividend_yield, float)
        drift = market.rate - market.dividend_yield
        own = Scenario(
            process_of(_Shortfall(process.sigma or 0.0, drift, expiry)), Market(1.0), size
        )
        mean = average.share * _gathered(drift, expiry) / expiry
        return own, math.exp(-market.rate * expiry), mean

    scenarios, discounts, means = zip(*map(reduced, job.scenarios), strict=True)
    spots, worth = job.spots, discounts[0] * means[0] * job.spots
    starts, bumped = strikes / (means[0] * spots), job.bumped
    put = value(
        job._replace(
            claim=Claim(Vanilla(1.0, -1), expiry),
            scenarios=scenarios,
            spots=starts,
            rows=np.zeros_like(job.rows),
            tols=job.tols / worth,
            bumped=bumped and (lambda factor: [reduced(each)[0] for each in bumped(factor)]),
            method="chain",
        )
    )
    values, errors = put.values.copy(), worth * put.errors
    parity = (starts - 1) * job.claim.final.falls
    if job.claim.final.falls:
        values[VALUE] += parity
        values[DELTA] += 1
    level, slope, curve = values[:THETA].copy()
    values *= worth
    values[DELTA] = worth * (level - starts * slope) / spots
    values[GAMMA] = worth * curve * (starts / spots) ** 2
    errors[DELTA], errors[GAMMA] = (
        (errors[VALUE] + starts * errors[DELTA]) / spots,
        errors[GAMMA] * (starts / spots) ** 2,
    )
    own, rate = scenarios[0].process.model, -math.log(discounts[0]) / expiry
    values[THETA] = (
        rate * values[VALUE]
        - own.drift * spots * values[DELTA]
        - (own.sigma * spots) ** 2 / 2 * values[GAMMA]
    )
    logs = np.log([discounts[0], means[0]])
    by_discount, by_mean = differences(job, logs, lambda each: np.log(reduced(each)[1:])).T[
        ..., None
    ]
    values[BUMPS:] += by_mean * spots * values[DELTA] + by_discount * values[VALUE]
    result = put.like(values, errors)
    result.history = None if put.history is None else worth * (put.history + parity)
    return result
