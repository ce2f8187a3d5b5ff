"""One cell of a book, as the argument of a class that its column names."""

import math
from typing import Any

from sojourn import _checks as check
from sojourn import records
from sojourn.files import assets, units
from sojourn.files.cells import Cells, is_blank, parts

_LISTS, _PAIRS = ("weights", "past"), ("dividends", "proportional_dividends", "coupons")
#: A contract's arguments that are a list on several assets.
_BY_ASSET = ("lower", "upper", "reference", "contract_reference")
_ONE_OR_MORE = ("strike", "spot", "trigger", "coupon", "coupon_barrier")
#: The arguments that may be `time:value` pairs in place of a number, and what the values are then.
_IN_TIME = dict.fromkeys(("rate", "dividend_yield", "curve"), "zero_rates")
_IN_TIME |= dict.fromkeys(("lower", "upper"), "values")
#: The arguments that may hold dates.
TIMED = (*units.SPANNED, "times", *units.COUNTS, *_PAIRS)
WORDS = ("knock", "rebate_at", "exercise", "average", "returns", "grid", "final")
_SWITCHES = ("include_spot", "cumulative", "memory", "knocked_in")
_FLAGS = dict.fromkeys(("true", "yes", "y", "1"), True)
_FLAGS |= dict.fromkeys(("false", "no", "n", "0"), False)
#: The arguments that are in the spot's units, unless the trade has one of the classes below.
_PRICES = (
    *("strike", "lower", "upper", "dividends", "extremum", "past", "average_so_far"),
    *("target", "accrued", "shift"),
)
ON_RATIOS = (
    "Caplet",
    "Floorlet",
    "BondOption",
    "VarianceSwap",
    "VarianceOption",
    "CIR",
    "Vasicek",
    "HullWhite",
)


def is_price(kind: Any, name: str) -> bool:
    """Whether this argument is in the spot's units, in a trade that has this class."""
    if name in ("reference", "sigma"):
        return (kind, name) in (("Autocallable", "reference"), ("Bachelier", "sigma"))
    if name == "strike" and kind in ("ForwardStart", "Autocallable"):
        return False
    return name in _PRICES and kind not in ON_RATIOS


def _pairs(name: str, cell: Any, cells: Cells) -> list[list[float]]:
    halves = [part.rpartition(":") for part in parts(str(cell))]
    if not all(time for time, _, _ in halves):
        raise check.reject(name, "pairs of a time and a number, such as 0.5:2|1.5:2", cell)
    return [
        [cells.time(name, time.strip()), cells.number(name, value)] for time, _, value in halves
    ]


def _number(name: str, cell: Any, cells: Cells, any_size: bool = False) -> float:
    if name in records.UNBOUNDED and str(cell).lower() == records.INFINITE:
        return math.inf
    return cells.number(name, cell, any_size)


def argument(name: str, cell: Any, cells: Cells, kind: str = "") -> Any:
    listed = isinstance(cell, str) and ("|" in cell or ";" in cell)
    if name in WORDS:
        return str(cell).lower()
    if name in _SWITCHES:
        if (flag := _FLAGS.get(str(cell).lower().removesuffix(".0"))) is None:
            raise check.reject(name, "true or false", cell)
        return flag
    if name in _PAIRS:
        return _pairs(name, cell, cells)
    if name in _IN_TIME and ":" in str(cell):
        knots, values = zip(*_pairs(name, cell, cells), strict=True)
        return {"times": list(knots), _IN_TIME[name]: list(values)}
    if listed and name in _BY_ASSET:
        levels = assets.entries(cell)
        return [None if is_blank(each) else cells.number(name, each) for each in levels]
    if name in _LISTS or (listed and name in _ONE_OR_MORE):
        return [_number(name, each, cells) for each in (parts(cell) if listed else [cell])]
    if name == "window":
        if not listed:
            raise check.reject(name, "a start and an end, such as 3M|9M", cell)
        return [cells.time(name, each) for each in parts(cell)]
    if name in units.COUNTS:
        if str(cell).lower() == records.CONTINUOUS:
            return None
        if (name, str(cell).lower()) == ("protection_monitoring", "expiry"):
            return "expiry"
        if not listed and str(cell)[-1].isalpha() and cells.day(name, cell) is None:
            # A term alone, such as 1M, could be the only date or the gap between dates.
            raise check.reject(name, "a count of dates, or a list such as 3M|6M|1Y", cell)
        times = [cells.time(name, each) for each in (parts(cell) if listed else [cell])]
        whole = not listed and times[0].is_integer() and cells.day(name, cell) is None
        return int(times[0]) if whole and times[0] == cells.number(name, cell) else times
    any_size = kind in units.DIMENSIONED
    value = cells.time(name, cell) if name in TIMED else _number(name, cell, cells, any_size)
    return int(value) if name in ("states", "version", "rights") and value.is_integer() else value
