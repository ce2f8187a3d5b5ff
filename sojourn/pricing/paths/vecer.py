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
from sojourn.contracts.payoffs import Call, Put
from sojourn.contracts.terms import Terms
from sojourn.market import Curve, Market
from sojourn.models import Diffusion
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario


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
    model, market, _ = job.scenarios[0]
    flat = not (job.dividends or Curve in (type(market.rate), type(market.dividend_yield)))
    struck = isinstance(job.terms.payoff, Call | Put) and np.min(job.terms.payoff.strike) > 0
    lognormal = isinstance(model, Diffusion) and model._constant() is not None
    return bool(flat and struck and lognormal)


def estimate(job: Job, value: Callable[[Job], Estimate]) -> Estimate:
    expiry, strikes = job.terms.expiry, np.take(job.terms.payoff._strikes(), job.rows)

    def reduced(scenario: Scenario) -> tuple[Scenario, float, float]:
        """The diffusion, the discount factor, and the mean average over the spot."""
        model, market, size = scenario
        assert isinstance(market.rate, float)
        assert isinstance(market.dividend_yield, float)
        drift = market.rate - market.dividend_yield
        own = Scenario(_Shortfall(model._constant() or 0.0, drift, expiry), Market(1.0), size)
        return own, math.exp(-market.rate * expiry), _gathered(drift, expiry) / expiry

    scenarios, discounts, means = zip(*map(reduced, job.scenarios), strict=True)
    spots, worth = job.spots, discounts[0] * means[0] * job.spots
    starts, bumped = strikes / (means[0] * spots), job.bumped
    found = value(
        job._replace(
            terms=Terms(Put(1.0), expiry),
            scenarios=scenarios,
            spots=starts,
            rows=np.zeros_like(job.rows),
            tols=job.tols / worth,
            bumped=bumped and (lambda factor: [reduced(each)[0] for each in bumped(factor)]),
            method="chain",
        )
    )
    values, errors = found.values.copy(), worth * found.errors
    if isinstance(job.terms.payoff, Put):
        values[VALUE] += starts - 1
        values[DELTA] += 1
    level, slope, curve = values[:THETA].copy()
    values *= worth
    values[DELTA], values[GAMMA] = (
        worth * (level - starts * slope) / spots,
        worth * curve * (starts / spots) ** 2,
    )
    errors[DELTA], errors[GAMMA] = (
        (errors[VALUE] + starts * errors[DELTA]) / spots,
        errors[GAMMA] * (starts / spots) ** 2,
    )
    own, rate = scenarios[0].model, -math.log(discounts[0]) / expiry
    values[THETA] = (
        rate * values[VALUE]
        - own.drift * spots * values[DELTA]
        - (own.sigma * spots) ** 2 / 2 * values[GAMMA]
    )
    for row, scenario in enumerate(scenarios[1:], 1):
        by_mean, by_discount = (
            math.log(each[row] / each[0]) / scenario.size for each in (means, discounts)
        )
        values[BUMPS + row - 1] += by_mean * spots * values[DELTA] + by_discount * values[VALUE]
    return Estimate(values, errors, found.solver, found.levels)
