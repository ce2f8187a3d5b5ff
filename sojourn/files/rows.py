"""A book with a row for each trade, whose columns are the arguments of its classes."""

import copy
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple

from sojourn import _checks as check
from sojourn import records
from sojourn.errors import InputError
from sojourn.files import assets, columns, units
from sojourn.files.cells import Cells, is_blank
from sojourn.files.columns import ARGUMENTS, INNER, KINDS, NESTED, SHADOWED
from sojourn.files.sheets import Table, key
from sojourn.files.terms import ON_RATIOS, WORDS, argument, is_price
from sojourn.files.text import Settings
from sojourn.files.workbook import check_computed

#: Here a word such as "n/a" is no empty cell. A quantity of "-" may mean 0, and surely not 1.
_NEVER_BLANK = ("name", "quantity")
_SIDED_KNOCK = re.compile(r"(up|down|u|d)(?:and)?(?:knock)?(in|out|i|o)")
_KNOCKS = {"knockin": "in", "ki": "in", "knockout": "out", "ko": "out"}


class Written(NamedTuple):
    """A trade as its file has it."""

    name: str
    place: str
    #: Its nested table, or else its error.
    table: Any
    quantity: float
    labels: dict[str, str]


def _kind(role: str, cell: Any) -> str:
    if (name := KINDS[role].get(key(cell))) is None:
        raise InputError(f"{role} must be {check.one_of(cell, records.CLASSES[role])}")
    if name == "MultiAsset":
        raise InputError("model must be each asset's, such as BlackScholes, beside a correlation")
    if name in NESTED:
        raise InputError(f"{name} does not fit in a row; use TOML, JSON or --model-file")
    return name


class _Row:
    """The cells of one row that are not blank. Each class takes its own from them."""

    def __init__(self, given: dict[str, Any], nones: Collection[str], cells: Cells) -> None:
        """`nones` are the columns that hold the word "none", which mostly stands for a blank."""
        self.given, self.nones, self.cells = given, nones, cells
        #: The arguments that were given in percent, each with the contract that has it.
        self.ratios: list[tuple[str, str]] = []
        #: The classes that have taken theirs, for a message.
        self.owners = ""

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
                    what = f"{name} (the initial level)" if name == "reference" else name
                    raise InputError(f"{kind} needs its own {what}, in the column {SHADOWED[name]}")
            if column in self.given and name != "payoff":
                ratio = self.cells.is_ratio(column, self.given[column])
                self.ratios += [(contract or kind, name)] * ratio
                table[name] = argument(column, self.given.pop(column), self.cells, kind)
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

    def _barrier(self) -> None:
        """Turn a knock with a side, such as "down-and-out", and its level into arguments."""
        given = self.given
        if "knock" not in given and _SIDED_KNOCK.fullmatch(key(given.get("contract", ""))):
            given["knock"], given["contract"] = given["contract"], "Barrier"
        if "knock" not in given and columns.LEVEL not in given:
            return
        if (word := key(given.get("knock"))) in _KNOCKS:
            given["knock"] = _KNOCKS[word]
        if (sided := _SIDED_KNOCK.fullmatch(word)) is None:
            if columns.LEVEL in given:
                raise InputError(
                    "barrier needs a knock that gives its side, such as down-and-out or "
                    "up-and-in; or write it in lower or upper"
                )
            return
        side, other = ("upper", "lower") if sided[1][0] == "u" else ("lower", "upper")
        if other in given or (side in given) == (columns.LEVEL in given):
            raise InputError(f"{given['knock']} needs one level, in barrier or in {side}")
        if columns.LEVEL in given:
            given[side] = given.pop(columns.LEVEL)
            self.cells = copy.copy(self.cells)
            self.cells.units = {**self.cells.units, side: self.cells.units[columns.LEVEL]}
        given["knock"] = "in" if sided[2][0] == "i" else "out"

    def contract(self) -> dict[str, Any]:
        self._barrier()
        given = self.given
        if "type" in given:
            role = "payoff" if key(given["type"]) in KINDS["payoff"] else "contract"
            if role in given:
                raise InputError(f"type and {role} must not both be given")
            given[role] = given.pop("type")
        if "contract" not in given and key(given.get("exercise")) in ("european", "american"):
            given["contract"] = given.pop("exercise")
        combination = assets.combination(given)
        kind = _kind("contract", given.pop("contract", "European"))
        if "final" in self.nones and "final" in ARGUMENTS[kind]:
            given["final"] = "none"
        if "protection_monitoring" in self.nones and "protection" in given:
            raise check.reject("protection_monitoring", "'continuous', 'expiry' or dates", "none")
        table = self.take(kind, kind)
        if kind == "Autocallable" and isinstance(table.get("dates"), list):
            for name in {"expiry", "maturity"} & set(given):
                cell = given.pop(name)
                if [self.cells.time(name, cell)] != table["dates"][-1:]:
                    raise check.reject(name, "the last of the dates, or empty", cell)
        if "underlying" in ARGUMENTS[kind]:
            table["underlying"] = self._underlying()
        if combination and "payoff" not in ARGUMENTS[kind]:
            raise InputError(f"{kind} takes no payoff such as {combination}")
        if "payoff" in given and "option" in ARGUMENTS[kind]:
            table["option"] = _kind("payoff", given.pop("payoff")).lower()
        elif "payoff" in given and "payoff" in ARGUMENTS[kind]:
            table["payoff"] = self.take(_kind("payoff", given.pop("payoff")), kind)
            if combination:
                table["payoff"] = self.take(combination, kind) | {"payoff": table["payoff"]}
        elif "payoff" in ARGUMENTS[kind]:
            raise InputError("a trade needs a payoff, such as call or put")
        return table

    def _asset(self, contract: str, saved: Mapping[str, Any], relative: bool) -> dict[str, Any]:
        """The tables of its model and its market, where the row has them."""
        given, table = self.given, {}
        if "model" in given:
            table["model"] = self.take(_kind("model", given.pop("model")))
        elif "model" not in saved:
            raise InputError(
                "a trade needs a model: a column with one such as BlackScholes, or --model-file"
            )
        market = self.take("Market", contract)
        ratios = [name for kind, name in self.ratios if is_price(kind, name)]
        model = (saved.get("model") or table["model"])["type"]
        if ratios and not relative and model not in ON_RATIOS:
            raise InputError(
                f"{ratios[0]} must be in the spot's units: in percent only if the spot is"
            )
        if len(market) > 1:
            if "spot" not in market and "market" not in saved:
                raise InputError("spot is missing; the underlying's price goes in that column")
            table["market"] = {**saved.get("market", {}), **market}
        self.owners = f"{contract} or {model}" if "model" in table else contract
        return table

    def _several(self, contract: str, saved: Mapping[str, Any], relative: bool) -> dict[str, Any]:
        correlation, parts = self.given.pop("correlation", None), []
        for k, (given, own) in enumerate(assets.split(self.given, saved)):
            row = _Row(given, (), self.cells)
            row.ratios = [*self.ratios]
            try:
                parts.append(row._asset(contract, own, relative))
                row.check_taken(row.owners)
            except InputError as error:
                raise InputError(f"for asset {k + 1}, {error}") from None
        self.owners = contract
        return assets.joined(parts, correlation, self.cells, saved)

    def table(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        given = self.given
        relative = "spot" in given and self.cells.is_ratio("spot", given["spot"])
        table = {"contract": (contract := self.contract())}
        read = self._several if assets.are_several(contract, given, saved) else self._asset
        table |= read(contract["type"], saved, relative)
        numbers: Any = {
            name: argument(name, given.pop(name), self.cells)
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
        self.check_taken(self.owners)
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


def _is_total(row: Sequence[Any], given: Mapping[str, Any]) -> bool:
    """A spreadsheet's own sum, which begins with that word and names no contract or payoff."""
    first = next(cell for cell in row if cell != "")
    named = any(given.get(name, first) != first for name in ("contract", "payoff", "type"))
    return not named and key(first) in ("total", "totals", "grandtotal", "subtotal", "sum")


def _remarks(
    table: Table, names: list[str], saved: Mapping[str, Any], ignored: Collection[str]
) -> Iterator[str]:
    """On what the user gave, and may wrongly take to be read."""
    keys = [key(written) for written in table.header]
    for written in ignored:
        if key(written) not in keys:
            yield f"--ignore {written} has no effect, since there is no such column"
    if isinstance(saved.get("market"), list):
        return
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
        not in ("", "name", "contract", "payoff", "type", "model", "side", *WORDS)
    }
    if "spot" in names and "rate" not in names and "market" not in saved:
        settings.notes.append("there is no column for the rate, so it is taken as 0")
    settings.notes += _remarks(table, names, saved, ignored)
    worded = [
        k for k, name in enumerate(names) if name.endswith(("final", "protection_monitoring"))
    ]
    blanks, priced, levels = 0, False, list[int]()
    for count, (line, row) in enumerate(table.rows, 1):
        if str(row[0]).startswith("#") and row.count("") == len(row) - 1:
            continue
        given = {
            name: cell
            for name, cell in zip(names, row, strict=False)
            if name and cell != "" and (name in _NEVER_BLANK or not is_blank(cell))
        }
        name = str(given.pop("name", f"trade {count}"))
        if _is_total(row, given):
            settings.notes.append(f"line {line} is taken for a total, and left unread")
            continue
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
            referenced = "reference" in given and "reference_price" not in given
            trade = _Row(given, nones, cells).table(saved)
            priced |= referenced and "reference" in trade
            levels += [line] * (referenced and "reference" not in trade)
        except InputError as error:
            trade = InputError(str(error))
        labels = {each: label(row[k]) if k < len(row) else "" for each, k in labelled.items()}
        yield Written(name, f"line {line}", trade, quantity, labels)
    if priced and levels:
        settings.notes.append(
            f"reference is read as an autocallable's initial level, first on line {levels[0]}, "
            "and as a price in other rows; if it is a price there too, give the level in "
            "contract_reference"
        )
    if blanks:
        settings.notes.append(f"quantity is empty in {blanks:,} of the rows, and is taken as 1")
