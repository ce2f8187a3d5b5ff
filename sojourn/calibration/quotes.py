"""Read a table of European quotes, and set aside the rows that cannot be fitted."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.calibration import black
from sojourn.contracts import Call, European, Put
from sojourn.contracts.base import MAX_EXPIRY
from sojourn.contracts.claim import SAME_TIME
from sojourn.errors import InputError
from sojourn.market import Drop, Market, accrued, carry, drops, joined

MAX_QUOTES = 20_000
_MAX_VOLATILITY = 10.0
#: A volatility is not fitted if its option's time value is below this share of the spot, which is
#: a hundred times the error in the model's prices.
_LEAST_TIME_VALUE = 1e-8
#: Columns that say whose quotes these are.
UNDERLYINGS = ("underlying", "underlyingsymbol", "ticker", "root", "symbol", "contractsymbol")
_ALIASES = {
    "expiry": ("expiry", "maturity"),
    "days": ("days",),
    "strike": ("strike",),
    "option": ("option", "type"),
    "implied_vol": ("implied_vol", "implied_volatility", "volatility"),
    "price": ("price",),
    "mid": ("mid", "mid_price"),
    "bid": ("bid",),
    "ask": ("ask",),
    "weight": ("weight",),
    # These are only compared with the market.
    "spot": ("spot",),
    "forward": ("forward",),
    "rate": ("rate",),
    "zero_rate": ("zero_rate",),
    "dividend_yield": ("dividend_yield",),
}
_IS_CALL = {"call": 1.0, "c": 1.0, "put": 0.0, "p": 0.0}


class Quotes(NamedTuple):
    """The rows that can be fitted."""

    rows: Any
    expiries: Array
    strikes: Array
    calls: Any
    #: Prices, or implied volatilities.
    targets: Array
    in_volatility: bool
    weights: Array
    #: The present values of the asset and of the strike, as delivered at expiry.
    assets: Array
    cash: Array

    def intrinsic(self) -> Array:
        return np.maximum(np.where(self.calls, 1, -1) * (self.assets - self.cash), 0.0)

    def size(self, spot: float) -> float:
        """What errors in prices are measured by. A spot near zero says nothing of that."""
        quoted = 0.0 if self.in_volatility else float((self.targets - self.intrinsic()).max())
        return max(abs(spot), quoted) or 1.0

    def contract(self, chosen: Any) -> European:
        """Of one quote, or of several calls or puts with one expiry."""
        first = np.ravel(chosen)[0]
        payoff = (Call if self.calls[first] else Put)(self.strikes[chosen])
        return European(payoff, self.expiries[first])


def check_one_underlying(cells: Iterable[Any], numbered: bool = False) -> None:
    """The cells are tickers, or options' symbols that begin with one; or if `numbered`, numbers."""
    texts = {str(cell).strip().upper() for cell in cells if numbered or isinstance(cell, str)}
    roots = {re.sub(r"[ _-]*\d{6}[CP]\d.*|-\d\d?[A-Z]{3}\d\d-.*", "", text) for text in texts}
    roots = {root for root in roots if re.search("[A-Z]", root) or (numbered and root.isdigit())}
    # An index has several series, such as SPX and its weeklies SPXW.
    series = {root + suffix for root in roots for suffix in ("W", "P", "PM", "Q", "1")}
    # Symbols in an unknown form differ in every row, and say nothing.
    if len(names := sorted(roots - series)) > 1 and not any(
        re.search(r"\d{4}", n) and len(n) > 8 for n in names
    ):
        raise InputError(
            f"quotes must be on one underlying; got {', '.join(names[:8])}. Fit each on its own"
        )


def _columns(quotes: Any) -> dict[str, Any]:
    if getattr(getattr(quotes, "dtype", None), "names", None):
        names = quotes.dtype.names
    elif hasattr(quotes, "keys") or hasattr(quotes, "columns"):
        names = list(getattr(quotes, "columns", quotes))
    else:
        example = "{'expiry': [...], 'strike': [...], 'implied_vol': [...]}"
        raise check.reject("quotes", f"a data frame, or a mapping such as {example}", quotes)
    for name in names:
        if re.sub(r"[\W_]", "", str(name).lower()) in UNDERLYINGS:
            check_one_underlying(np.ravel(quotes[name]).tolist())
    by_name = {}
    for column, aliases in _ALIASES.items():
        matches = [name for name in names if str(name).strip().lower().replace(" ", "_") in aliases]
        if len(matches) > 1:
            raise InputError(f"quotes must have one {column} column; got {matches}")
        if matches:
            by_name[column] = quotes[matches[0]]
    values = ["implied_vol" in by_name, bool({"price", "mid"} & set(by_name))]
    values += [{"bid", "ask"} <= set(by_name)]
    for wanted, present in (
        ("'strike'", "strike" in by_name),
        ("'expiry', in years, or 'days'", "expiry" in by_name or "days" in by_name),
        ("'implied_vol', 'price', 'mid', or 'bid' and 'ask'", any(values)),
        ("'option', of 'call' or 'put', to go with prices", values[0] or "option" in by_name),
    ):
        if not present:
            raise InputError(f"quotes must have a column {wanted}; got {list(names)[:30]}")
    return by_name


def _cell(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool | np.timedelta64) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _numbers(name: str, column: Any) -> Array:
    """NaN wherever a cell is missing or unreadable."""
    raw = np.ma.asanyarray(column)
    if raw.dtype.kind in "Mm":
        raise InputError(f"{name} must hold numbers; got dates or durations")
    if raw.size > MAX_QUOTES:
        raise InputError(f"quotes must have at most {MAX_QUOTES:,} rows; got {raw.size:,}")
    if name == "option":
        cells = [_IS_CALL.get(str(cell).strip().lower(), math.nan) for cell in raw.ravel().tolist()]
        return np.reshape(cells, raw.shape)
    if raw.dtype.kind in "iuf":
        return np.ma.filled(raw.astype(float), math.nan)
    return np.reshape([_cell(cell) for cell in raw.ravel().tolist()], raw.shape)


def columns(quotes: Any, weights: Any) -> dict[str, Array]:
    """The known columns as arrays of one length, with NaN for a cell that is no number."""
    given = _columns(quotes) | ({} if weights is None else {"weight": weights})
    table = {name: _numbers(name, column) for name, column in given.items()}
    shapes = {name: column.shape for name, column in table.items()}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise check.reject(
            "quotes and weights", "columns of one length", list(shapes.items())
        ) from None
    if math.prod(shape) > MAX_QUOTES:
        raise InputError(f"quotes must have at most {MAX_QUOTES:,} rows; got shape {shape}")
    return {name: np.broadcast_to(column, shape).ravel() for name, column in table.items()}


def thinned(expiries: Array, most: int) -> list[float]:
    """At most so many of these increasing times, evenly spaced by position, and always the last."""
    places = np.linspace(expiries.size - 1, 0, min(expiries.size, most)).round().astype(int)
    return expiries[places[::-1]].tolist()


def dropped_by(market: Market, expiry: float) -> Drop:
    """The one drop today that gives the same forward as the dividends up to expiry."""
    paid = drops(market, expiry + SAME_TIME)
    return joined(drop.deflated(math.exp(carry(market, time))) for time, drop in paid)


def present_values(market: Market, expiry: float) -> tuple[float, float]:
    """Of the asset and of one unit of cash, as delivered at expiry."""
    left = dropped_by(market, expiry).after(float(market.spot))
    return (
        left * math.exp(-accrued(market.dividend_yield, expiry)),
        math.exp(-accrued(market.rate, expiry)),
    )


def screen(
    table: dict[str, Array], market: Market, floor: float = 0.0
) -> tuple[Quotes, dict[int, str]]:
    """The usable quotes among these `columns`, and for each other row why it is not.

    The model's price stays at or above `floor`. An ``implied_vol`` is Black's under any model.
    """
    reasons: dict[int, str] = {}

    def refuse(bad: Any, reason: str) -> None:
        for row in np.flatnonzero(bad).tolist():
            reasons.setdefault(row, reason)

    def positive(name: str) -> Array:
        refuse(~np.isfinite(table[name]), f"{name} is missing")
        refuse(table[name] == 0, f"{name} is zero")
        refuse(table[name] < 0, f"{name} is negative")
        return table[name]

    strikes = table["strike"] if floor else positive("strike")
    refuse(~np.isfinite(strikes), "strike is missing")
    refuse(strikes <= floor, f"strike is not above {floor:g}, the model's lowest price")
    expiries = positive("expiry") if "expiry" in table else positive("days") / 365
    refuse(expiries > MAX_EXPIRY, f"expiry is over {MAX_EXPIRY:g} years")
    weights = table.get("weight", np.ones(strikes.size))
    refuse(~np.isfinite(weights), "weight is missing")
    if (weights < 0).any():
        raise check.reject("weights", "at least 0", float(weights[weights < 0][0]))
    if {"bid", "ask"} <= set(table):
        middles = (positive("bid") + positive("ask")) / 2
        refuse(table["bid"] > table["ask"], "crossed: the bid is above the ask")
    if in_volatility := "implied_vol" in table:
        targets = positive("implied_vol")
        if 2 * (targets > _MAX_VOLATILITY / 2).sum() > (targets > 0).sum():
            raise check.reject("implied_vol", "a fraction, 0.25 for 25%", float(np.nanmax(targets)))
        refuse(targets > _MAX_VOLATILITY, f"implied_vol is over {_MAX_VOLATILITY:.0%}")
    else:
        stated = [name for name in ("price", "mid") if name in table]
        targets = positive(stated[0]) if stated else middles
        refuse(np.isnan(table["option"]), "option is neither 'call' nor 'put'")
    usable = np.ones(strikes.size, bool)
    usable[list(reasons)] = False
    times, places = np.unique(np.where(usable, expiries, 0.0), return_inverse=True)
    assets, discounts = np.reshape([present_values(market, t) for t in times.tolist()], (-1, 2))[
        places
    ].T
    cash = strikes * discounts
    lowest = floor * discounts
    refuse(assets <= lowest, "the dividends by its expiry are worth more than the spot")
    if in_volatility:
        reason = "implied_vol is Black's, which needs a strike and a forward above 0; give prices"
        refuse(np.minimum(assets, cash) <= 0, reason)
    calls = cash >= assets if in_volatility else table["option"] == 1
    whole = Quotes(
        np.arange(strikes.size),
        expiries,
        strikes,
        calls,
        targets,
        in_volatility,
        weights,
        assets,
        cash,
    )
    if in_volatility:
        with np.errstate(all="ignore"):
            worth = black.time_value(targets * np.sqrt(expiries), assets, cash)
        refuse(worth < _LEAST_TIME_VALUE * assets, "it is too far from the money to have a price")
    else:
        least, most = (
            whole.intrinsic() - 1e-12 * abs(assets),
            np.where(calls, assets, cash) - lowest,
        )
        refuse(targets < least, "price is below the intrinsic value")
        refuse(targets >= most, "price is above what any volatility gives")
    usable[list(reasons)] = False
    kept: Any = (field if isinstance(field, bool) else field[usable] for field in whole)
    return Quotes(*kept), dict(sorted(reasons.items()))
