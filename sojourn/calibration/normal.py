"""Normal volatilities: the sigma at which `Bachelier` gives a call or a put its price."""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import MAX_LOG, ROUNDING
from sojourn.calibration import repricing
from sojourn.market import Market, accrued
from sojourn.models import Bachelier
from sojourn.pricing.arguments import make_job
from sojourn.pricing.job import VALUE
from sojourn.pricing.reductions import value as valuation
from sojourn.validation.displaced import normal_law

#: No time value is a float beyond this many standard deviations from the money.
_FARTHEST = 55.0
#: From there Newton's method needs a dozen steps. A relative step of the second figure is rounding.
_MAX_STEPS, _LAST_STEP = 50, 1e-13
#: Early exercise is solved for to this share of the European's volatility, below a price's error.
_SEARCH_TOL = 1e-8


def deviation(time_values: Array, distances: Array) -> Array:
    """The s at which s·φ(u) − distance·Φ(−u), for u = distance/s, is each positive time value.

    Its logarithm is concave in log s, so Newton's method rises to the root from below.
    """
    from scipy.special import erfcx

    s = np.maximum(time_values * math.sqrt(2 * math.pi), distances / _FARTHEST)
    for _ in range(_MAX_STEPS):
        u = distances / s
        rest = 1 - u * math.sqrt(math.pi / 2) * erfcx(u / math.sqrt(2))
        logs = np.log(s) + np.log(rest / math.sqrt(2 * math.pi)) - u * u / 2
        steps = np.minimum((np.log(time_values) - logs) * rest, MAX_LOG)
        s = s * np.exp(steps)
        if (np.abs(steps) <= _LAST_STEP).all():
            break
    return s


def by_formula(market: Market, payments: Array, *columns: Any) -> tuple[Array, Array]:
    """For Europeans: the volatilities, and the values below which they are NaN."""
    values, strikes, spots, expiries, calls = columns
    forwards, variances, discounts = np.empty((3, values.size))
    for expiry in np.unique(expiries).tolist():
        own = expiries == expiry
        forwards[own], variances[own] = normal_law(market._with("spot", spots[own]), expiry)
    for payment in np.unique(payments).tolist():
        discounts[payments == payment] = math.exp(-accrued(market.rate, payment))
    least = discounts * np.maximum(np.where(calls, 1, -1) * (forwards - strikes), 0.0)
    rounding = ROUNDING * discounts * (np.abs(forwards) + np.abs(strikes)) * (least > 0)
    result, live = np.where(values < least - 10 * rounding, np.nan, 0.0), values > least + rounding
    result[live] = deviation(((values - least) / discounts)[live], np.abs(forwards - strikes)[live])
    return result / np.sqrt(variances), least


def by_search(value: float, contract: Any, market: Market) -> float:
    """For early exercise, with one strike. That adds value, so the European's is a bound."""
    from scipy.optimize import brentq

    strike, spot = contract.payoff.strike, float(market.spot)
    scale = max(abs(spot), abs(strike), value) or 1.0

    def priced(sigma: float, tol: float) -> float:
        return valuation(make_job(contract, Bachelier(sigma), market, tol)[0]).values.item(VALUE, 0)

    least = priced(0.0, scale)
    if value - least < -repricing.NO_TIME_VALUE * scale:
        raise repricing.OutOfRangeError(least, None)
    if value - least <= (repricing.NO_TIME_VALUE * scale if least > 0 else 0.0):
        return 0.0
    terms = contract.payment or contract.expiry, value, strike, spot, contract.expiry
    call = np.array([not contract._payment.falls])
    most = by_formula(market, *np.array(terms)[:, None], call)[0].item()
    tol = float(repricing.tolerance(value - least, scale))
    if priced(most, tol) <= value:  # Early exercise adds less than the price's error.
        return most
    return float(brentq(lambda x: priced(x, tol) - value, 0.0, most, xtol=_SEARCH_TOL * most))
