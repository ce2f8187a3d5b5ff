"""The Black-Scholes volatility that reproduces a price."""

import functools
import math
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn._overrides import overrides, refusal
from sojourn.calibration import black
from sojourn.contracts import American, Bermudan, Call, European, Put
from sojourn.contracts.base import Contract, claim_of
from sojourn.errors import InputError, UnsupportedError, warn
from sojourn.market import Market, accrued
from sojourn.models import BlackScholes
from sojourn.pricing.arguments import broadcast, check_market, make_job
from sojourn.pricing.job import VALUE
from sojourn.pricing.reductions import value as valuation

_MAX_DEVIATION = 12.0


def implied_volatility(
    value: ArrayLike,
    contract: Contract | Sequence[Contract],
    market: Market,
    *,
    errors: str = "raise",
) -> float | Array:
    """The volatility at which `BlackScholes` prices a call or put at `value`.

    Parameters
    ----------
    value : float or array
        Arrays of values, strikes and spots broadcast. A value equal to the price at zero volatility
        gives 0, also for an American that would be exercised at once at higher ones.
    contract : European, American or Bermudan; or a list with one for each value
    market : Market
        It may have curves and cash dividends.
    errors : {"raise", "nan"}
        With "nan", a value that is missing, or that no volatility gives, is NaN under one warning.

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
    strict = check.choice("errors", errors, ("raise", "nan")) == "raise"
    quoted = check.number_or_array("value", value, least=0) if strict else _with_gaps(value)
    contracts, strikes, owners = _contracts(contract)
    named = {"value": quoted, "strike": strikes, "spot": check_market(market).spot}
    shape = broadcast(named)
    values, strikes, spots, owners = (
        np.broadcast_to(each, shape).ravel() for each in (*named.values(), owners)
    )
    expiries = np.array([each.expiry for each in contracts])[owners]
    result, failures = np.full(values.size, np.nan), list[InputError]()

    def fail(error: InputError) -> None:
        if strict:
            raise error
        failures[:] = failures or [error]

    for name, sizes in (("expiry", expiries), ("strike", strikes)):
        if not sizes.all():
            fail(check.reject(name, "above 0 for a volatility to matter", 0.0))
    if (missing := ~np.isfinite(values)).any():
        fail(check.reject(_name(missing.argmax(), shape), "a number", float(values[missing][0])))
    live = (expiries > 0) & (strikes > 0) & ~missing
    first_dividend = min((time for time, _ in market.dividends), default=math.inf)
    european = np.array([isinstance(each, European) for each in contracts])[owners]
    closed = live & european & (expiries < first_dividend)
    if (places := np.flatnonzero(closed)).size:
        calls = np.array([isinstance(each.payoff, Call) for each in contracts])[owners]
        columns = (each[places] for each in (values, strikes, spots, expiries, calls))
        result[places], least, most = _by_formula(market, *columns)
        if (bad := np.flatnonzero(np.isnan(result[places]))).size:
            k = places[bad[0]]
            fail(_out_of_range(_name(k, shape), values[k], least[bad[0]], most[bad[0]]))
    for k in np.flatnonzero(live & ~closed).tolist():
        one = contracts[owners[k]]
        one = one._with("payoff", one.payoff._with("strike", float(strikes[k])))
        try:
            today = market._with("spot", float(spots[k]))
            result[k] = _by_search(values[k], one, today, _name(k, shape))
        except InputError as error:
            fail(error)
    if failures:
        warn(f"{np.isnan(result).sum():,} of the volatilities are NaN; for one, {failures[0]}")
    return result.reshape(shape) if shape else float(result[0])


def _with_gaps(value: Any) -> Array:
    """NaN for what is missing or masked."""
    try:
        raw = np.ma.asanyarray(value)
        if raw.dtype.kind not in "iufO" or not raw.size:
            raise TypeError
        return np.ma.filled(raw.astype(float), np.nan)
    except (TypeError, ValueError, OverflowError):
        raise check.reject("value", "a number, or an array of numbers", value) from None


def _contracts(given: Any) -> tuple[list[Any], Any, Any]:
    """The contracts, their strikes, and for each strike the position of its contract."""
    several = isinstance(given, Collection) and not isinstance(given, str) and len(given) > 0
    contracts = list(given) if several else [given]
    for each in contracts:
        claim_of(each)
        plain = isinstance(each, European | American | Bermudan)
        if not (plain and isinstance(each.payoff, Call | Put)):
            raise UnsupportedError(
                "only a European, American or Bermudan call or put always rises with volatility; "
                "for this contract, solve price(...).value = value on a range of your choice"
            )
        if overrides(each.payoff):
            raise refusal(each.payoff, "solve price(...).value = value on a range of your choice")
        if several and np.ndim(each.payoff.strike):
            raise check.reject("each contract in a list", "of one strike", each)
    if several:
        return contracts, [each.payoff.strike for each in contracts], np.arange(len(contracts))
    return contracts, given.payoff.strike, 0


def _name(place: Any, shape: tuple[int, ...]) -> str:
    return f"value{[int(i) for i in np.unravel_index(place, shape)] or ''}"


def _out_of_range(name: str, value: float, least: float, most: float | None) -> InputError:
    allowed = f"at least {least:.10g}, the price at zero volatility"
    if most is not None:
        allowed += f", and below {most:.10g}, the price at the highest"
    return check.reject(name, allowed, float(value))


def _by_formula(market: Market, *columns: Any) -> tuple[Array, Array, Array]:
    """Black's volatilities, and the range of values outside which they are NaN."""
    values, strikes, spots, expiries, calls = columns
    times, places = np.unique(expiries, return_inverse=True)
    asset, cash = (
        amount * np.exp([-accrued(rate, time) for time in times.tolist()])[places]
        for amount, rate in ((spots, market.dividend_yield), (strikes, market.rate))
    )
    most = np.where(calls, asset, cash)
    least = np.maximum(most - np.where(calls, cash, asset), 0.0)
    rounding = np.where(least > 0, 1e-15 * most, 0.0)
    bad = (values < least - 10 * rounding) | (values >= most)
    result, live = np.where(bad, np.nan, 0.0), (values > least + rounding) & ~bad
    result[live] = black.deviation((values - least)[live], asset[live], cash[live])
    return result / np.sqrt(expiries), least, most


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
