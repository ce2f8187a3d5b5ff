"""Option quotes from a file: a plain table, a yfinance chain, or a CBOE download."""

import contextlib
import math
import re
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sojourn import _checks as check
from sojourn.calibration.quotes import MAX_QUOTES, UNDERLYINGS, check_one_underlying
from sojourn.errors import InputError
from sojourn.files import sheets, text, units
from sojourn.files.cells import Cells, is_blank
from sojourn.files.sheets import Table, key
from sojourn.files.text import Settings
from sojourn.files.workbook import check_computed

_NAMES = {
    "strike": ("strikeprice",),
    "expiry": ("expiration", "expirationdate", "expirydate", "maturity"),
    "days": ("daystoexpiry", "dte"),
    "option": ("type", "optiontype", "callput", "putcall", "cp"),
    "price": ("lastprice", "last", "lastsale", "premium"),
    "mid": ("midprice", "midpoint"),
    "bid": (),
    "ask": ("offer",),
    "implied_vol": ("impliedvolatility", "iv", "volatility"),
    "spot": ("underlyingprice",),
    "forward": ("forwardprice", "fwd"),
    "rate": ("zerorate", "interestrate", "riskfreerate"),
    "dividend_yield": ("divyield",),
    "weight": (),
    "symbol": ("contractsymbol", "calls", "puts"),
    "exercise": ("exercisestyle",),
    "traded": ("lasttradedate",),
    "valuation_date": ("quotedate", "date"),
}
_COLUMNS = {alias: name for name, aliases in _NAMES.items() for alias in (key(name), *aliases)}
_PRICES = ("strike", "price", "mid", "bid", "ask", "spot", "forward")
_NUMBERS = (*_PRICES, "days", "implied_vol", "rate", "dividend_yield", "weight")
# What vendors give beside their quotes, and the fit has no use for.
_IDLE = (
    *("", "unnamed0", "volume", "vol", "openinterest", "openint", "net", "change"),
    *("percentchange", "inthemoney", "contractsize", "currency"),
)
# The clearing house's symbol has the date, C or P, and the strike in thousandths. CBOE's older one
# has the year, the day, a letter for the month and the kind, and the strike.
_SYMBOL = re.compile(r"(\d\d)(\d\d)(\d\d)([CP])(\d{8})\b")
_OLD_SYMBOL = re.compile(r"\([A-Z]+\d?(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w)?\)")


class Chain(NamedTuple):
    #: For each quote its line, "strike", "expiry" and any other columns, with NaN for an empty
    #: cell; "option" is 1 for a call and 0 for a put.
    columns: dict[str, Any]
    #: For the position of each quote that cannot be read, why not.
    unread: dict[int, str]
    spot: float | None
    today: date | None
    #: Whether a column says that any quote is for an American option.
    american: bool = False


def _sides(header: list[str]) -> list[dict[str, int]]:
    """The place of each known column. CBOE has calls and puts side by side, which makes two."""
    keys = [key(name) for name in header]
    cut = keys.index("puts") if {"calls", "puts"} <= set(keys) else len(keys)
    sides = []
    for places in (range(cut), range(cut, len(keys))):
        side: dict[str, int] = {}
        for k in places:
            if (name := _COLUMNS.get(keys[k])) in side:
                raise InputError(
                    f"has two columns for {name}: {header[side[name]]!r} and {header[k]!r}"
                )
            if name is not None:
                side[name] = k
        sides += [side] * bool(places)
    return sides


def _check_columns(header: list[str], side: dict[str, int]) -> None:
    """Other columns are left unread, but not one that looks like a misspelling of an absent one."""
    import difflib

    absent = {
        alias: name
        for alias, name in _COLUMNS.items()
        if name not in (*side, "exercise") and len(alias) > 2
    }
    for written in header:
        if key(written) not in (*_COLUMNS, *UNDERLYINGS) and (
            close := difflib.get_close_matches(key(written), absent, 1, 0.8)
        ):
            raise InputError(f"unknown column {written!r}. Did you mean {absent[close[0]]!r}?")
    named = set(side) | ({"strike", "expiry", "option"} if "symbol" in side else set())
    for wanted, present in (
        ("strike", "strike" in named),
        ("expiry, or days", named & {"expiry", "days"}),
        (
            "price, mid, bid and ask, or implied_vol",
            named & {"price", "mid", "implied_vol"} or {"bid", "ask"} <= named,
        ),
        ("option, of call or put", named & {"option", "implied_vol"}),
    ):
        if not present:
            raise InputError(f"needs a column {wanted}; it has {', '.join(header[:30])}")


def _from_symbol(symbol: Any) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if found := _SYMBOL.search(str(symbol).upper()):
            year, month, day = map(int, found.groups()[:3])
            expiry = date(2000 + year, month, day)
            return {"expiry": expiry, "option": found[4], "strike": int(found[5]) / 1000}
        if found := _OLD_SYMBOL.search(str(symbol).upper()):
            put, month = divmod(ord(found[3]) - ord("A"), 12)
            expiry = date(2000 + int(found[1]), month + 1, int(found[2]))
            return {"expiry": expiry, "option": "CP"[put], "strike": float(found[4])}
    return {}


def _from_titles(table: Table, cells: Cells) -> tuple[float | None, date | None]:
    """CBOE gives the last price and the time above its table."""
    spot = today = None
    for row in table.titles:
        texts = [
            re.sub("^(Last|Date): *", "", str(cell).strip())
            for cell in row
            if cell not in ("", None)
        ]
        with contextlib.suppress(InputError, IndexError):
            today = today or cells.day("date", texts[0])
        with contextlib.suppress(InputError, IndexError):
            spot = spot or cells.number("spot", texts[1])
    return spot, today


def _days(name: str, quotes: list[dict[str, Any]], cells: Cells) -> list[date]:
    """The different dates in a column, in order."""
    days = set()
    for cell in {quote[name] for quote in quotes if name in quote}:
        number = float(cell) if re.fullmatch(r"\d{5}(\.\d+)?", str(cell)) else 0.0
        days.add(cells.day(name, cell) or cells.numbered_day(number))
    return sorted(day for day in days if day is not None)


def _stated_day(quotes: list[dict[str, Any]], cells: Cells) -> date | None:
    if len(days := _days("valuation_date", quotes, cells)) > 1:
        raise InputError(f"has quotes from {days[0]} to {days[-1]}; keep one day's")
    return days[0] if days else None


def _latest_trade(quotes: list[dict[str, Any]], cells: Cells, settings: Settings) -> date | None:
    if not (days := _days("traded", quotes, cells)):
        return None
    settings.notes.append(f"the valuation date is taken to be {days[-1]}, the latest trade's")
    return days[-1]


def _weekends(quotes: list[dict[str, Any]], cells: Cells) -> list[str]:
    """Listed options in the United States were dated the Saturday after they ended, until 2015."""
    days = set()
    for cell in {quote["expiry"] for quote in quotes if "expiry" in quote}:
        with contextlib.suppress(InputError):  # Its row says so.
            days.update(_days("expiry", [{"expiry": cell}], cells))
    if not (weekend := sorted(day for day in days if day.weekday() >= 5)):
        return []
    return [
        f"{len(weekend)} of the expiries fall on a weekend, the first on {weekend[0]}. If trading "
        "ends before that, short expiries get too low a volatility; correct the dates, or give "
        "--min-days"
    ]


def _numbers(quote: dict[str, Any], cells: Cells) -> dict[str, float]:
    found = {name: cells.number(name, quote[name]) for name in _NUMBERS if name in quote}
    for name in _PRICES:
        if name in quote and cells.is_ratio(name, quote[name]):
            raise units.UnitError(f"{name} must be in price units, not in percent")
    if "expiry" in quote:
        found["expiry"] = cells.time("expiry", quote["expiry"])
        # Days may count both ends, or only those with trading.
        days = 365 * found["expiry"]
        if not 0.6 * days - 3 <= found.get("days", days) <= 1.02 * days + 3:
            raise check.reject("days", "in agreement with the expiry", quote["days"])
    elif "days" in found:
        found["expiry"] = found["days"] / 365
    if "option" in quote:
        if (kind := key(quote["option"])) not in ("c", "call", "calls", "p", "put", "puts"):
            raise check.reject("option", "call or put", quote["option"])
        found["option"] = float(kind[0] == "c")
    return found


def read(path: Path, settings: Settings) -> Chain:
    table = sheets.read(text.load(path), _COLUMNS, settings)
    sides = _sides(table.header)
    _check_columns(
        table.header[: max(sides[0].values(), default=0) + 1] if sides[1:] else table.header,
        sides[0],
    )
    if len(table.rows) * len(sides) > MAX_QUOTES:
        raise InputError(
            f"must have at most {MAX_QUOTES:,} quotes; got {len(table.rows) * len(sides):,}"
        )
    quotes: list[dict[str, Any]] = []
    unread = {}
    for line, row in table.rows:
        for side in sides:
            if any(cell != "" for cell in row[len(table.header) :]):
                unread[len(quotes)] = "it has more cells than the header"
            given = {
                name: row[k] for name, k in side.items() if k < len(row) and not is_blank(row[k])
            }
            for name, cell in given.items():
                check_computed(f"line {line}: {name}", cell)
            quotes.append(_from_symbol(given.pop("symbol", "")) | given | {"line": line})
    texts = (cell for quote in quotes for cell in quote.values() if isinstance(cell, str))
    cells = Cells(settings, texts, table.delimiter, table.epoch)
    spot, today = _from_titles(table, cells) if sides[1:] else (None, None)
    cells.units = {
        name: units.of_header(table.header[k], name)
        for name, k in sides[0].items()
        if name in (*_NUMBERS, "expiry")
    }
    named = [k for k, written in enumerate(table.header) if key(written) in UNDERLYINGS]
    for k in named:
        check_one_underlying(c for _, row in table.rows for c in row[k : k + 1] if not is_blank(c))
    read_at = {k for side in sides for k in side.values()}
    read_at |= {
        k for k in named if re.search("[A-Za-z]", "".join(map(str, table.rows[0][1][k : k + 1])))
    }
    others = [h for k, h in enumerate(table.header) if k not in read_at and key(h) not in _IDLE]
    if others:
        settings.notes.append(f"these columns are not read: {', '.join(others[:30])}")
    stated = _stated_day(quotes, cells)
    cells.today = settings.today or today or stated or _latest_trade(quotes, cells, settings)
    settings.notes += _weekends(quotes, cells)
    rows = []
    for k, quote in enumerate(quotes):
        try:
            rows.append(_numbers(quote, cells))
        except InputError as error:
            # An option would settle it for every row, or the other rows are likely wrong too.
            if "--" in str(error) or isinstance(error, units.UnitError):
                raise InputError(f"line {quote['line']}: {error}") from None
            rows.append({})
            unread.setdefault(k, str(error))
    names = {"strike", "expiry", *(name for row in rows for name in row)} - {"days"}
    columns = {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}
    columns["line"] = np.array([quote["line"] for quote in quotes])
    american = any(key(quote.get("exercise")) in ("a", "american") for quote in quotes)
    return Chain(columns, unread, spot, cells.today, american)
