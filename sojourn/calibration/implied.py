"""The Black-Scholes volatility that reproduces a price."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn._floats import ROUNDING
from sojourn._overrides import overrides, refusal
from sojourn.calibration import american, black, repricing
from sojourn.contracts import American, Bermudan, Call, European, Put
from sojourn.contracts.base import Contract, claim_of
from sojourn.contracts.claim import SAME_TIME
from sojourn.errors import InputError, UnsupportedError, warn
from sojourn.market import Market, accrued, forward, knots
from sojourn.pricing.arguments import broadcast, check_market

#: The boundary's equation is used up to this rate times the expiry, far from any overflow.
_MAX_ACCRUED = 10.0
#: Where no European is worth the value, its search starts from this σ·√T.
_USUAL_DEVIATION = 0.5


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
    calls = np.array([isinstance(each.payoff, Call) for each in contracts])[owners]
    columns = values, strikes, spots, expiries, calls
    ways = np.array([_way(each, market) for each in contracts])[owners]
    closed = live & (ways == "formula")
    if (places := np.flatnonzero(closed)).size:
        european = np.array([isinstance(each, European) for each in contracts])[owners[places]]
        noise = np.where(european, ROUNDING, repricing.NO_TIME_VALUE)
        result[places], least, most = _by_formula(market, noise, *(c[places] for c in columns))
        if (bad := np.flatnonzero(np.isnan(result[places]))).size:
            k = places[bad[0]]
            fail(_out_of_range(_name(k, shape), values[k], least[bad[0]], most[bad[0]]))
    if (places := np.flatnonzero(live & (ways == "boundary"))).size:
        result[places] = _by_boundary(market, *(each[places] for each in columns))
    for k in np.flatnonzero(live & ~closed & np.isnan(result)).tolist():
        one = contracts[owners[k]]
        one = one._with("payoff", one.payoff._with("strike", float(strikes[k])))
        try:
            result[k] = repricing.volatility(values[k], one, market._with("spot", float(spots[k])))
        except repricing.OutOfRangeError as error:
            fail(_out_of_range(_name(k, shape), values[k], *error.args))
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


def _way(contract: Any, market: Market) -> str:
    """Black's "formula", the equation of one exercise "boundary", or a search on "chains"."""
    expiry, call = contract.expiry, isinstance(contract.payoff, Call)
    if market.dividends and market.dividends[0][0] <= expiry + SAME_TIME:
        return "chains"
    if isinstance(contract, European):
        return "formula"
    if repricing.waiting_pays(call, market, expiry):
        return "formula" if isinstance(contract, American) else "chains"
    rates = forward(market.rate, 0.0), forward(market.dividend_yield, 0.0)
    flat = not knots(market, expiry) and max(map(abs, rates)) * expiry <= _MAX_ACCRUED
    return "boundary" if isinstance(contract, American) and flat and rates[call] >= 0 else "chains"


def _by_formula(market: Market, noise: Any, *columns: Any) -> tuple[Array, Array, Array]:
    """Black's volatilities, and the range of values outside which they are NaN.

    A time value within the share `noise` of the highest price counts as none.
    """
    values, strikes, spots, expiries, calls = columns
    times, places = np.unique(expiries, return_inverse=True)
    asset, cash = (
        amount * np.exp([-accrued(rate, time) for time in times.tolist()])[places]
        for amount, rate in ((spots, market.dividend_yield), (strikes, market.rate))
    )
    most = np.where(calls, asset, cash)
    least = np.maximum(most - np.where(calls, cash, asset), 0.0)
    rounding = np.where(least > 0, noise * most, 0.0)
    bad = (values < least - 10 * rounding) | (values >= most)
    result, live = np.where(bad, np.nan, 0.0), (values > least + rounding) & ~bad
    result[live] = black.deviation((values - least)[live], asset[live], cash[live])
    return result / np.sqrt(expiries), least, most


def _by_boundary(market: Market, *columns: Any) -> Array:
    """Americans' volatilities under flat rates. NaN leaves a value to the search on chains."""
    values, strikes, spots, expiries, calls = columns
    rates = np.outer([forward(market.rate, 0.0), forward(market.dividend_yield, 0.0)], expiries)
    # A call is the put with its spot and strike exchanged, and its two rates.
    spots, strikes = np.where(calls, (strikes, spots), (spots, strikes))
    r, q = np.where(calls, rates[::-1], rates)
    puts = np.column_stack([values / strikes, spots / strikes, r, q])
    least, scales = american.least_values(puts), np.maximum(puts[:, 1], 1.0)
    time_values, roots = puts[:, 0] - least, np.sqrt(expiries)
    rounding = repricing.NO_TIME_VALUE * scales
    result = np.where(
        (np.abs(time_values) <= rounding) & (least > 0) | (time_values == 0), 0, np.nan
    )
    live = np.isnan(result) & (time_values > 0)
    guesses = _by_formula(market, ROUNDING, *columns)[0] * roots
    guesses = np.where(guesses > 0, guesses, _USUAL_DEVIATION).clip(max=repricing.MAX_DEVIATION)
    tols = repricing.tolerance(time_values, scales)
    result[live] = american.deviations(
        puts[live], guesses[live], tols[live], repricing.MAX_DEVIATION
    )
    return np.where(result <= repricing.MAX_VOLATILITY * roots, result / roots, np.nan)
