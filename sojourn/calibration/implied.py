"""The Black-Scholes or normal volatility that reproduces a price."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn._floats import ROUNDING
from sojourn._overrides import overrides, refusal
from sojourn.calibration import american, black, normal, repricing
from sojourn.calibration.quotes import dropped_by
from sojourn.contracts import American, Bermudan, Call, European, Put
from sojourn.contracts.base import Contract, claim_of
from sojourn.errors import InputError, UnsupportedError, warn
from sojourn.market import Market, accrued, carry
from sojourn.pricing.arguments import broadcast, check_market


def implied_volatility(
    value: ArrayLike,
    contract: Contract | Sequence[Contract],
    market: Market,
    *,
    errors: str = "raise",
    model: str = "black",
) -> float | Array:
    """The volatility at which `BlackScholes`, or `Bachelier`, prices a call or put at `value`.

    Parameters
    ----------
    value : float or array
        Arrays of values, strikes and spots broadcast. A value equal to the price at zero volatility
        gives 0, also for an American that would be exercised at once at higher ones.
    contract : European, American or Bermudan; or a list with one for each value
    market : Market
        It may have curves, and dividends of both kinds.
    errors : {"raise", "nan"}
        With "nan", a value that is missing, or that no volatility gives, is NaN under one warning.
    model : {"black", "normal"}
        With "normal" it is `Bachelier`'s sigma, in units of the price, and spots and strikes may
        have either sign. That model's spot drifts. For the usual quote on a forward, let the spot
        be the forward and the dividend yield equal the rate.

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
    >>> floor = sj.European(sj.Put(-0.002), expiry=1.0)
    >>> round(implied_volatility(0.002, floor, sj.Market(-0.002), model="normal"), 6)
    0.005013
    """
    strict = check.choice("errors", errors, ("raise", "nan")) == "raise"
    quoted = check.number_or_array("value", value, least=0) if strict else _with_gaps(value)
    signed = check.choice("model", model, ("black", "normal")) == "normal"
    contracts, strikes, owners = _contracts(contract)
    named = {"value": quoted, "strike": strikes, "spot": check_market(market, -math.inf).spot}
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

    if not expiries.all():
        fail(check.reject("expiry", "above 0 for a volatility to matter", 0.0))
    for name, prices in () if signed else (("strike", strikes), ("spot", spots)):
        if (lowest := float(prices.min())) < check.PRICE_RANGE["least"]:
            fail(
                check.reject(name, "above 0 for Black's volatility; or use model='normal'", lowest)
            )
    if (missing := ~np.isfinite(values)).any():
        fail(check.reject(_name(missing.argmax(), shape), "a number", float(values[missing][0])))
    positive = np.minimum(strikes, spots) >= check.PRICE_RANGE["least"]
    live = (expiries > 0) & (positive | signed) & ~missing
    calls = np.array([isinstance(each.payoff, Call) for each in contracts])[owners]
    columns = values, strikes, spots, expiries, calls
    formulas, pieces = zip(*(_way(each, market, signed) for each in contracts), strict=True)
    closed, counts = live & np.array(formulas)[owners], np.array(list(map(len, pieces)))[owners]
    if (places := np.flatnonzero(closed)).size:
        european = np.array([isinstance(each, European) for each in contracts])[owners[places]]
        noise = np.where(european, ROUNDING, repricing.NO_TIME_VALUE)
        payments = np.array([each.payment or each.expiry for each in contracts])[owners[places]]
        own = [each[places] for each in columns]
        if signed:
            (result[places], least), most = normal.by_formula(market, payments, *own), None
        else:
            result[places], least, most = _by_formula(market, noise, payments, *own)
        if (bad := np.flatnonzero(np.isnan(result[places]))).size:
            k, highest = places[bad[0]], None if most is None else most[bad[0]]
            fail(_out_of_range(_name(k, shape), values[k], least[bad[0]], highest))
    for count in set(counts[live].tolist()) - {0}:
        places = np.flatnonzero(live & (counts == count))
        own, rows = [each[places] for each in columns], [pieces[k] for k in owners[places].tolist()]
        europeans = _by_formula(market, ROUNDING, expiries[places], *own)[0]
        result[places] = american.volatilities(np.array(rows), europeans, *own)
    for k in np.flatnonzero(live & ~closed & np.isnan(result)).tolist():
        search = normal.by_search if signed else repricing.volatility
        one = contracts[owners[k]]
        one = one._with("payoff", one.payoff._with("strike", float(strikes[k])))
        try:
            result[k] = search(values[k], one, market._with("spot", float(spots[k])))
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
        claim_of(each, -math.inf)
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


def _way(contract: Any, market: Market, signed: bool) -> tuple[bool, list[Any]]:
    """Whether a formula holds; and if an exercise boundary's equation does, its pieces."""
    if signed:
        return isinstance(contract, European), []
    expiry, call = contract.expiry, isinstance(contract.payoff, Call)
    drop = dropped_by(market, expiry)
    if isinstance(contract, European):
        return not drop.cash, []
    if drop or isinstance(contract, Bermudan) or contract.payment is not None:
        return False, []
    if repricing.waiting_pays(call, market, expiry):
        return True, []
    return False, american.pieces_of(market, expiry, call) if expiry else []


def _by_formula(
    market: Market, noise: Any, payments: Array, *columns: Any
) -> tuple[Array, Array, Array]:
    """Black's volatilities, and the range of values outside which they are NaN.

    A time value within the share `noise` of the highest price counts as none.
    """
    values, strikes, spots, expiries, calls = columns

    def at(times: Array, function: Callable[[float], float]) -> Array:
        distinct, places = np.unique(times, return_inverse=True)
        return np.array([function(time) for time in distinct.tolist()])[places]

    discounts = at(payments, lambda time: math.exp(-accrued(market.rate, time)))
    growths = at(expiries, lambda t: dropped_by(market, t).kept * math.exp(carry(market, t)))
    asset, cash = spots * growths * discounts, strikes * discounts
    most = np.where(calls, asset, cash)
    least = np.maximum(most - np.where(calls, cash, asset), 0.0)
    rounding = np.where(least > 0, noise * most, 0.0)
    bad = (values < least - 10 * rounding) | (values >= most)
    result, live = np.where(bad, np.nan, 0.0), (values > least + rounding) & ~bad
    result[live] = black.deviation((values - least)[live], asset[live], cash[live])
    return result / np.sqrt(expiries), least, most
