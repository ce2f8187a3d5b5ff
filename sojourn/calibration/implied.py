"""The Black-Scholes volatility that reproduces a price."""

import dataclasses
import functools
import math
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.calibration import black
from sojourn.contracts import American, Bermudan, Call, European, Put
from sojourn.contracts.terms import Contract
from sojourn.errors import InputError, UnsupportedError
from sojourn.market import Market, accrued
from sojourn.models import BlackScholes
from sojourn.pricing.arguments import broadcast, check_contract, check_market, make_job
from sojourn.pricing.job import VALUE
from sojourn.pricing.valuation import value as valuation

_MAX_DEVIATION = 12.0


def implied_volatility(value: ArrayLike, contract: Contract, market: Market) -> float | Array:
    """The volatility at which `BlackScholes` prices a call or put at `value`.

    The contract may be `European`, `American` or `Bermudan`, with curves and cash dividends.
    Arrays of values, strikes and spots broadcast. A value equal to the price at zero volatility
    gives 0, also for an American that would be exercised at once at higher ones.

    Raises
    ------
    InputError
        If no volatility gives the value. The message has the range that some volatility does.

    Examples
    --------
    >>> import sojourn as sj
    >>> option = sj.American(sj.Put(100), expiry=1.0)
    >>> round(implied_volatility(7.97448235, option, sj.Market(100, rate=0.05)), 6)
    0.25
    """
    quoted = check.number_or_array("value", value, least=0)
    check_contract(contract)
    check_market(market)
    plain = isinstance(contract, European | American | Bermudan)
    if not (plain and isinstance(contract.payoff, Call | Put)):
        raise UnsupportedError(
            "only a European, American or Bermudan call or put always rises with volatility; "
            "for this contract, solve price(...).value = value on a range of your choice"
        )
    if contract.expiry == 0:
        raise check.reject("expiry", "above 0 for a volatility to matter", contract.expiry)
    named = {"value": quoted, "strike": contract.payoff.strike, "spot": market.spot}
    shape = broadcast(named)
    values, strikes, spots = (np.broadcast_to(each, shape).ravel() for each in named.values())
    if strikes.min() == 0:
        raise check.reject("strike", "above 0 for a volatility to matter", 0.0)
    paying = any(time <= contract.expiry for time, _ in market.dividends)
    if isinstance(contract, European) and not paying:
        result = _by_formula(values, strikes, spots, contract, market, shape)
    else:
        result = np.empty(values.size)
        for k, (quote, strike, spot) in enumerate(zip(values, strikes, spots, strict=True)):
            one = dataclasses.replace(contract, payoff=type(contract.payoff)(strike))  # type: ignore[type-var]
            result[k] = _by_search(
                quote, one, dataclasses.replace(market, spot=spot), _name(k, shape)
            )
    return result.reshape(shape) if shape else float(result[0])


def _name(place: Any, shape: tuple[int, ...]) -> str:
    return f"value{[int(i) for i in np.unravel_index(place, shape)] or ''}"


def _out_of_range(name: str, value: float, least: float, most: float | None) -> InputError:
    allowed = f"at least {least:.10g}, the price at zero volatility"
    if most is not None:
        allowed += f", and below {most:.10g}, the price at the highest"
    return check.reject(name, allowed, float(value))


def _by_formula(
    values: Array,
    strikes: Array,
    spots: Array,
    contract: Any,
    market: Market,
    shape: tuple[int, ...],
) -> Array:
    asset = spots * math.exp(-accrued(market.dividend_yield, contract.expiry))
    cash = strikes * math.exp(-accrued(market.rate, contract.expiry))
    most, given = (asset, cash) if isinstance(contract.payoff, Call) else (cash, asset)
    least = np.maximum(most - given, 0.0)
    rounding = np.where(least > 0, 1e-15 * most, 0.0)
    bad = (values < least - 10 * rounding) | (values >= most)
    if bad.any():
        k = bad.argmax()
        raise _out_of_range(_name(k, shape), values[k], least[k], most[k])
    result, live = np.zeros(values.size), values > least + rounding
    result[live] = black.deviation((values - least)[live], asset[live], cash[live])
    return result / math.sqrt(contract.expiry)


def _by_search(value: float, contract: Any, market: Market, name: str) -> float:
    from scipy.optimize import brentq

    scale, root = max(float(market.spot), contract.payoff.strike), math.sqrt(contract.expiry)

    @functools.cache
    def excess(sigma: float, tol: float) -> float:
        job, _ = make_job(contract, BlackScholes(sigma), market, tol)
        return float(valuation(job).values[VALUE, 0]) - value

    time_value = -excess(0.0, 1.0)
    if time_value < -1e-12 * scale:
        # A dividend that can exceed the price makes a put concave there, so its price may fall.
        sigmas: Any = (
            (np.geomspace(0.02, _MAX_DEVIATION, 16) / root).clip(max=100)
            if market.dividends
            else []
        )
        for low, high in pairwise([0.0, *sigmas]):
            if excess(high, 1e-7 * scale) < 0:
                return float(brentq(excess, low, high, args=(1e-7 * scale,), rtol=1e-7))
        raise _out_of_range(name, value, value - time_value, None)
    if time_value <= (1e-12 * scale if value > time_value else 0.0):
        return 0.0
    # A rough search first, since prices cost little at a loose tolerance.
    fine = max(min(1e-8 * scale, 1e-4 * time_value), 1e-11 * scale)
    loose, highest = (
        max(fine, min(1e-5 * scale, 0.01 * time_value)),
        min(_MAX_DEVIATION / root, 100.0),
    )
    sigma, factor = min(0.3, highest), 2.0
    for tol, accuracy in ((loose, 1e-4), (fine, 1e-8)):
        low = high = sigma
        while excess(high, tol) < 0:
            if high == highest:
                raise _out_of_range(name, value, value - time_value, value + excess(high, tol))
            low, high, factor = high, min(high * factor, highest), min(factor**4, 2.0)
        while low > 0 and excess(low, tol) >= 0:
            low, high, factor = low / factor if low > 1e-5 else 0.0, low, min(factor**4, 2.0)
        sigma, factor = brentq(excess, low, high, args=(tol,), xtol=1e-10, rtol=accuracy), 1.001
    return float(sigma)
