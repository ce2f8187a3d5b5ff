"""A book with a row for each trade, whose columns are the arguments of its classes."""

import copy
import math
from collections.abc import Collection, Iterator, Mapping
from datetime import date
from typing import Any, NamedTuple

from sojourn import _checks as check
from sojourn import records
from sojourn.errors import InputError
from sojourn.files import columns, units
from sojourn.files.cells import Cells, is_blank, parts
from sojourn.files.columns import ARGUMENTS, INNER, KINDS, NESTED, SHADOWED
from sojourn.files.sheets import Table, key
from sojourn.files.text import Settings
from sojourn.files.workbook import check_computed

_LISTS, _PAIRS = ("weights", "past"), ("dividends", "proportional_dividends", "coupons")
_ONE_OR_MORE = ("strike", "spot", "trigger", "coupon", "coupon_barrier")
#: The arguments that may be `time:value` pairs in place of a number, and what the values are then.
_IN_TIME = dict.fromkeys(("rate", "dividend_yield", "curve"), "zero_rates")
_IN_TIME |= dict.fromkeys(("lower", "upper"), "values")
#: The arguments that may hold dates.
TIMED = (*units.SPANNED, "times", *units.COUNTS, *_PAIRS)
_WORDS = ("knock", "rebate_at", "exercise", "average", "returns", "grid", "final")
_SWITCHES = ("include_spot", "cumulative", "memory", "knocked_in")
_FLAGS = dict.fromkeys(("true", "yes", "y", "1"), True)
_FLAGS |= dict.fromkeys(("false", "no", "n", "0"), False)
#: The arguments that are in the spot's units, unless the trade has one of the classes below.
_PRICES = (
    *("strike", "lower", "upper", "dividends", "extremum", "past", "average_so_far"),
    *("target", "accrued", "shift"),
)
_ON_RATIOS = (
    "Caplet",
    "Floorlet",
    "BondOption",
    "VarianceSwap",
    "VarianceOption",
    "CIR",
    "Vasicek",
    "HullWhite",
)


class Written(NamedTuple):
    """A trade as its file has it."""

    name: str
    place: str
    #: Its nested table, or else its error.
    table: Any
    quantity: float
    labels: dict[str, str]


def is_price(kind: Any, name: str) -> bool:
    """Whether this argument is in the spot's units, in a trade that has this class."""
    if name in ("reference", "sigma"):
        return (kind, name) in (("Autocallable", "reference"), ("Bachelier", "sigma"))
    if name == "strike" and kind in ("ForwardStart", "Autocallable"):
        return False
    return name in _PRICES and kind not in _ON_RATIOS


def _kind(role: str, cell: Any) -> str:
    if (name := KINDS[role].get(key(cell))) is None:
        raise InputError(f"{role} must be {check.one_of(cell, records.CLASSES[role])}")
    if name in NESTED:
        raise InputError(f"{name} does not fit in a row; use TOML, JSON or --model-file")
    return name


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


def _value(name: str, cell: Any, cells: Cells, kind: str = "") -> Any:
    listed = isinstance(cell, str) and ("|" in cell or ";" in cell)
    if name in _WORDS:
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


class _Row:
    """The cells of one row that are not blank. Each class takes its own from them."""

    def __init__(self, given: dict[str, Any], nones: Collection[str], cells: Cells) -> None:
        """`nones` are the columns that hold the word "none", which mostly stands for a blank."""
        self.given, self.nones, self.cells = given, nones, cells
        #: The arguments that were given in percent, each with the contract that has it.
        self.ratios: list[tuple[str, str]] = []

    def take(self, kind: str, contract: str = "") -> dict[str, Any]:
        table: dict[str, Any] = {"type": kind}
        for name in ARGUMENTS[kind]:
            stand_in = name == "expiry" and not (
                name in self.given or "maturity" in ARGUMENTS[kind]
            )
            column = "maturity" if stand_in else name
            if kind == contract and name in SHADOWED:
                own = SHADOWED[name] in self.given or name in ARGUMENTS["Market"]
                column = SHADOWED[name] if own else name
                if column not in self.given:
                    raise InputError(f"{kind} needs its own {name}, in the column {SHADOWED[name]}")
            if column in self.given and name != "payoff":
                ratio = self.cells.is_ratio(column, self.given[column])
                self.ratios += [(contract or kind, name)] * ratio
                table[name] = _value(column, self.given.pop(column), self.cells, kind)
        return table

    def _underlying(self) -> dict[str, Any]:
        def inner(cells: Mapping[str, Any]) -> dict[str, Any]:
            return {k.removeprefix(INNER): v for k, v in cells.items() if k.startswith(INNER)}

        row = _Row(inner(self.given), [*inner(dict.fromkeys(self.nones))], copy.copy(self.cells))
        row.cells.units, row.ratios = inner(self.cells.units), self.ratios
        if not row.given:
            raise InputError(
                f"Compound needs columns such as {INNER}payoff, {INNER}strike and "
                f"{INNER}expiry; an option on a compound option needs TOML or JSON"
            )
        for name in row.given:
            del self.given[INNER + name]
        try:
            table = row.contract()
            row.check_taken(table["type"])
        except InputError as error:
            raise InputError(f"in the underlying, {error}") from None
        return table

    def check_taken(self, owners: str) -> None:
        if self.given:
            name = next(iter(self.given))
            raise InputError(f"{name} must be empty, since it is no argument of {owners}")

    def contract(self) -> dict[str, Any]:
        given = self.given
        if "type" in given:
            role = "payoff" if key(given["type"]) in KINDS["payoff"] else "contract"
            if role in given:
                raise InputError(f"type and {role} must not both be given")
            given[role] = given.pop("type")
        if "contract" not in given and key(given.get("exercise")) in ("european", "american"):
            given["contract"] = given.pop("exercise")
        kind = _kind("contract", given.pop("contract", "European"))
        if "final" in self.nones and "final" in ARGUMENTS[kind]:
            given["final"] = "none"
        if "protection_monitoring" in self.nones and "protection" in given:
            raise check.reject("protection_monitoring", "'continuous', 'expiry' or dates", "none")
        table = self.take(kind, kind)
        if "underlying" in ARGUMENTS[kind]:
            table["underlying"] = self._underlying()
        if "payoff" in given and "option" in ARGUMENTS[kind]:
            table["option"] = _kind("payoff", given.pop("payoff")).lower()
        elif "payoff" in given and "payoff" in ARGUMENTS[kind]:
            table["payoff"] = self.take(_kind("payoff", given.pop("payoff")), kind)
        elif "payoff" in ARGUMENTS[kind]:
            raise InputError("a trade needs a payoff, such as call or put")
        return table

    def table(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        given = self.given
        relative = "spot" in given and self.cells.is_ratio("spot", given["spot"])
        table = {"contract": self.contract()}
        if "model" in given:
            table["model"] = self.take(_kind("model", given.pop("model")))
        elif "model" not in saved:
            raise InputError(
                "a trade needs a model: a column with one such as BlackScholes, or --model-file"
            )
        kinds = table["contract"]["type"], (saved.get("model") or table["model"])["type"]
        market = self.take("Market", kinds[0])
        ratios = [name for kind, name in self.ratios if is_price(kind, name)]
        if ratios and not relative and kinds[1] not in _ON_RATIOS:
            raise InputError(
                f"{ratios[0]} must be in the spot's units: in percent only if the spot is"
            )
        if len(market) > 1:
            if "spot" not in market and "market" not in saved:
                raise InputError("spot is missing; the underlying's price goes in that column")
            table["market"] = {**saved.get("market", {}), **market}
        numbers: Any = {
            name: _value(name, given.pop(name), self.cells)
            for name in ("tol", "reference", "version")
            if name in given
        }
        if "reference_price" in given:
            if "reference" in numbers:
                raise InputError("reference and reference_price must not both be given")
            numbers["reference"] = self.cells.number(
                "reference_price", given.pop("reference_price")
            )
        records.check_version(numbers.pop("version", records.VERSION))
        self.check_taken(" or ".join(kinds if "model" in table else kinds[:1]))
        return table | numbers


def _quantity(given: dict[str, Any], cells: Cells) -> float:
    quantity = cells.number("quantity", given.pop("quantity")) if "quantity" in given else 1.0
    return signed(quantity, given.pop("side", None))


def signed(quantity: float, side: Any) -> float:
    if side is None:
        return quantity
    if (sign := columns.SIDES.get(key(side))) is None:
        raise check.reject("side", "buy, sell, long or short", side)
    if quantity < 0:
        raise check.reject("quantity", "unsigned where there is a side", quantity)
    return sign * quantity


def label(cell: Any) -> str:
    """A cell as the text of a label, which is the same from a workbook as from its CSV."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, date) else str(cell)


def _remarks(
    table: Table, names: list[str], saved: Mapping[str, Any], ignored: Collection[str]
) -> Iterator[str]:
    """On what the user gave, and may wrongly take to be read."""
    keys = [key(written) for written in table.header]
    for written in ignored:
        if key(written) not in keys:
            yield f"--ignore {written} has no effect, since there is no such column"
    if "spot" not in names and "market" in saved and "underlying" in keys:
        yield f"underlying is not read; the spot is the model file's, {saved['market']['spot']}"
    for k in (k for k, each in enumerate(keys) if saved and each in ("underlying", "ticker")):
        if len(own := {str(row[k]) for _, row in table.rows if k < len(row)} - {""}) > 1:
            yield f"one model file prices all of the underlyings {', '.join(sorted(own)[:8])}"


def tables(
    table: Table,
    settings: Settings,
    saved: Mapping[str, Any],
    ignored: Collection[str],
    by: Collection[str],
) -> Iterator[Written]:
    """`by` are columns to keep as labels, whatever else they are."""
    names, labelled = columns.recognise(table, ignored, by, settings.notes)
    numeric = [k for k, name in enumerate(names) if name not in ("", "name")]
    texts = (
        row[k] for _, row in table.rows for k in numeric if k < len(row) and isinstance(row[k], str)
    )
    cells = Cells(settings, texts, table.delimiter, table.epoch)
    cells.units = {
        name: units.of_header(written, name.removeprefix(INNER))
        for name, written in zip(names, table.header, strict=True)
        if name.removeprefix(INNER)
        not in ("", "name", "contract", "payoff", "type", "model", "side", *_WORDS)
    }
    if "spot" in names and "rate" not in names and "market" not in saved:
        settings.notes.append("there is no column for the rate, so it is taken as 0")
    settings.notes += _remarks(table, names, saved, ignored)
    worded = [
        k for k, name in enumerate(names) if name.endswith(("final", "protection_monitoring"))
    ]
    blanks = 0
    for count, (line, row) in enumerate(table.rows, 1):
        if str(row[0]).startswith("#") and row.count("") == len(row) - 1:
            continue
        given = {
            name: cell
            for name, cell in zip(names, row, strict=False)
            if name and cell != "" and (name == "name" or not is_blank(cell))
        }
        name = str(given.pop("name", f"trade {count}"))
        trade: Any
        quantity, blanks = 1.0, blanks + ("quantity" in names and "quantity" not in given)
        try:
            headless = (
                cell for k, cell in enumerate(row) if k and not "".join(table.header[k : k + 1])
            )
            if (stray := next((cell for cell in headless if cell != ""), None)) is not None:
                raise InputError(
                    f"{stray!r} is in a column with no header; a cell that holds the separator "
                    "must be in quotes"
                )
            if (
                "rate" in names
                and "spot" in given
                and "rate" not in given
                and "market" not in saved
            ):
                raise InputError("rate is empty; write 0 for none")
            for column, cell in given.items():
                check_computed(column, cell)
            quantity = _quantity(given, cells)
            nones = [names[k] for k in worded if k < len(row) and str(row[k]).lower() == "none"]
            trade = _Row(given, nones, cells).table(saved)
        except InputError as error:
            trade = InputError(str(error))
        labels = {each: label(row[k]) if k < len(row) else "" for each, k in labelled.items()}
        yield Written(name, f"line {line}", trade, quantity, labels)
    if blanks:
        settings.notes.append(f"quantity is empty in {blanks:,} of the rows, and is taken as 1")
