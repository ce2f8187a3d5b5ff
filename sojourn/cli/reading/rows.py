"""A book with a row for each trade, whose columns are the arguments of its classes."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from sojourn import _checks as check
from sojourn import records
from sojourn.cli.reading import units
from sojourn.cli.reading.cells import Cells, is_blank, parts
from sojourn.cli.reading.sheets import Table, key
from sojourn.cli.reading.text import Settings
from sojourn.cli.reading.workbook import check_computed
from sojourn.errors import InputError

# A matrix or a model within a model does not fit in a row.
_NESTED = ("MarkovChain", "RegimeSwitching", "DiscreteRegimeSwitching", "Defaultable", "Recursion")
_KINDS = {
    role: {key(name): name for name in records.CLASSES[role]}
    for role in ("contract", "payoff", "model")
}
_KINDS["payoff"] |= {"c": "Call", "p": "Put"}
_ARGUMENTS = {
    name: tuple(records.arguments(kind))
    for name, kind in records.CLASSES["object"].items()
    if name not in (*_NESTED, "Result", "Curve")
}
_OWN = ("name", "contract", "payoff", "type", "model", "tol", "reference", "version")
_REMARKS = (
    *("source", "comment", "comments", "note", "notes", "remark", "remarks", "description"),
    *("book", "desk", "portfolio", "trader", "counterparty", "underlying", "ticker", "currency"),
)
_ALIASES = {
    "id": "name",
    "trade": "name",
    "tradeid": "name",
    "option": "payoff",
    "vol": "sigma",
    "volatility": "sigma",
    "divyield": "dividend_yield",
}
# Columns that other programs have, and what to write here.
_ADVICE = {
    **dict.fromkeys(("barrier", "barrierlevel", "level"), "A barrier goes in lower or upper."),
    **dict.fromkeys(("style", "product", "instrument"), "Did you mean 'contract'?"),
    **dict.fromkeys(("days", "tenor", "term"), "Did you mean 'expiry', or 'expiry (days)'?"),
    **dict.fromkeys(("quantity", "qty", "position"), "Values are for one unit."),
}
#: By its key, each column's name.
COLUMNS = {key(name): name for names in (_OWN, *_ARGUMENTS.values()) for name in names} | _ALIASES

_COUNTS, _LISTS, _PAIRS = (
    ("monitoring", "dates", "fixings"),
    ("weights", "past"),
    ("dividends", "coupons"),
)
#: The arguments that may hold dates.
TIMED = ("expiry", "maturity", "times", *_COUNTS, *_PAIRS)
_WORDS = ("knock", "rebate_at", "exercise", "average", "returns", "grid")
_FLAGS = dict.fromkeys(("true", "yes", "y", "1"), True)
_FLAGS |= dict.fromkeys(("false", "no", "n", "0"), False)
#: The arguments that are in the spot's units, unless the trade has one of the classes below.
PRICES = ("strike", "lower", "upper", "dividends", "extremum", "past")
ON_RATIOS = ("Caplet", "Floorlet", "BondOption", "VarianceSwap", "VarianceOption", "CIR", "Vasicek")


def _columns(header: list[str], ignored: Collection[str]) -> list[str]:
    """Each column's name, or "" if it is not read."""
    skipped, names = {*_REMARKS, *map(key, ignored)}, []
    for written in header:
        if key(written) in skipped or written.startswith(("#", "Unnamed: ")) or not written:
            names.append("")
        elif (name := COLUMNS.get(key(written))) is None:
            hint = check.one_of(written, sorted(set(COLUMNS.values()))).partition("; got ")[2]
            hint += "." * (not hint.endswith("?"))
            hint = f"{written!r}. {_ADVICE[key(written)]}" if key(written) in _ADVICE else hint
            raise InputError(f"unknown column {hint} To leave it unread, give --ignore")
        elif name in names:
            raise InputError(
                f"has two columns for {name}: {header[names.index(name)]!r} and {written!r}"
            )
        else:
            names.append(name)
    return names


def _kind(role: str, cell: Any) -> str:
    if (name := _KINDS[role].get(key(cell))) is None:
        raise InputError(f"{role} must be {check.one_of(cell, records.CLASSES[role])}")
    if name in _NESTED:
        raise InputError(f"{name} does not fit in a row; use TOML, JSON or --model-file")
    return name


def _pairs(name: str, cell: Any, cells: Cells) -> list[list[float]]:
    halves = [part.rpartition(":") for part in parts(str(cell))]
    if not all(time for time, _, _ in halves):
        raise check.reject(name, "pairs of a time and a number, such as 0.5:2|1.5:2", cell)
    return [
        [cells.time(name, time.strip()), cells.number(name, value)] for time, _, value in halves
    ]


def _value(name: str, cell: Any, cells: Cells, kind: str = "") -> Any:
    listed = isinstance(cell, str) and ("|" in cell or ";" in cell)
    if name in _WORDS:
        return str(cell).lower()
    if name == "include_spot":
        if (flag := _FLAGS.get(str(cell).lower().removesuffix(".0"))) is None:
            raise check.reject(name, "true or false", cell)
        return flag
    if name in _PAIRS:
        return _pairs(name, cell, cells)
    if name in ("rate", "dividend_yield") and ":" in str(cell):
        knots, rates = zip(*_pairs(name, cell, cells), strict=True)
        return {"times": list(knots), "zero_rates": list(rates)}
    if name in _LISTS or (listed and name in ("strike", "spot")):
        return [cells.number(name, each) for each in (parts(cell) if listed else [cell])]
    if name in _COUNTS:
        if str(cell).lower() == "continuous":
            return None
        if not listed and str(cell)[-1].isalpha() and cells.day(name, cell) is None:
            # A term alone, such as 1M, could be the only date or the gap between dates.
            raise check.reject(name, "a count of dates, or a list such as 3M|6M|1Y", cell)
        times = [cells.time(name, each) for each in (parts(cell) if listed else [cell])]
        whole = not listed and times[0].is_integer() and cells.day(name, cell) is None
        return int(times[0]) if whole and times[0] == cells.number(name, cell) else times
    value = cells.time(name, cell) if name in TIMED else cells.number(name, cell, kind == "CEV")
    return int(value) if name in ("states", "version") and value.is_integer() else value


class _Row:
    """The cells of one row that are not blank. Each class takes its own from them."""

    def __init__(self, given: dict[str, Any], cells: Cells) -> None:
        self.given, self.cells = given, cells

    def take(self, kind: str) -> dict[str, Any]:
        table: dict[str, Any] = {"type": kind}
        for name in _ARGUMENTS[kind]:
            stand_in = name == "expiry" and not (
                name in self.given or "maturity" in _ARGUMENTS[kind]
            )
            column = "maturity" if stand_in else name
            if column in self.given and name != "payoff":
                table[name] = _value(column, self.given.pop(column), self.cells, kind)
        return table

    def contract(self) -> dict[str, Any]:
        given = self.given
        if "type" in given:
            role = "payoff" if key(given["type"]) in _KINDS["payoff"] else "contract"
            if role in given:
                raise InputError(f"type and {role} must not both be given")
            given[role] = given.pop("type")
        if "contract" not in given and key(given.get("exercise")) in ("european", "american"):
            given["contract"] = given.pop("exercise")
        kind = _kind("contract", given.pop("contract", "European"))
        table = self.take(kind)
        if "payoff" in given and kind == "Lookback":
            table["option"] = _kind("payoff", given.pop("payoff")).lower()
        elif "payoff" in given and "payoff" in _ARGUMENTS[kind]:
            table["payoff"] = self.take(_kind("payoff", given.pop("payoff")))
        return table

    def table(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        given, is_ratio = self.given, self.cells.is_ratio
        ratios = [name for name in PRICES if name in given and is_ratio(name, given[name])]
        relative = "spot" in given and is_ratio("spot", given["spot"])
        table = {"contract": self.contract()}
        if "model" in given:
            table["model"] = self.take(_kind("model", given.pop("model")))
        elif "model" not in saved:
            raise InputError(
                "a trade needs a model: a column with one such as BlackScholes, or --model-file"
            )
        kinds = table["contract"]["type"], (saved.get("model") or table["model"])["type"]
        if ratios and not relative and not set(kinds) & set(ON_RATIOS):
            raise InputError(
                f"{ratios[0]} must be in the spot's units: in percent only if the spot is"
            )
        if len(market := self.take("Market")) > 1:
            if "spot" not in market and "market" not in saved:
                raise InputError("spot is missing; the underlying's price goes in that column")
            table["market"] = {**saved.get("market", {}), **market}
        numbers: Any = {
            name: _value(name, given.pop(name), self.cells)
            for name in ("tol", "reference", "version")
            if name in given
        }
        records.check_version(numbers.pop("version", records.VERSION))
        if "payoff" in _ARGUMENTS[table["contract"]["type"]] and "payoff" not in table["contract"]:
            raise InputError("a trade needs a payoff, such as call or put")
        if given:
            owners = " or ".join(kinds if "model" in table else kinds[:1])
            raise InputError(
                f"{next(iter(given))} must be empty, since it is no argument of {owners}"
            )
        return table | numbers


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
    table: Table, settings: Settings, saved: Mapping[str, Any], ignored: Collection[str]
) -> Iterator[tuple[str, str, Any]]:
    """Each trade's name and line, and its nested table or else its error."""
    names = _columns(table.header, ignored)
    numeric = [k for k, name in enumerate(names) if name not in ("", "name")]
    texts = (
        row[k] for _, row in table.rows for k in numeric if k < len(row) and isinstance(row[k], str)
    )
    cells = Cells(settings, texts, table.delimiter, table.epoch)
    cells.units = {
        name: units.of_header(written, name)
        for name, written in zip(names, table.header, strict=True)
        if name not in ("", "name", "contract", "payoff", "type", "model", *_WORDS)
    }
    if "spot" in names and "rate" not in names and "market" not in saved:
        settings.notes.append("there is no column for the rate, so it is taken as 0")
    settings.notes += _remarks(table, names, saved, ignored)
    for count, (line, row) in enumerate(table.rows, 1):
        if str(row[0]).startswith("#") and row.count("") == len(row) - 1:
            continue
        given = {
            name: cell
            for name, cell in zip(names, row, strict=False)
            if name and cell != "" and (name == "name" or not is_blank(cell))
        }
        name = str(given.pop("name", f"trade {count}"))
        found: Any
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
            found = _Row(given, cells).table(saved)
        except InputError as error:
            found = InputError(str(error))
        yield name, f"line {line}", found
