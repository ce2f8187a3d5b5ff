"""A book of trades from a file, in the nested form that TOML and JSON give it."""

import json
import math
from collections.abc import Collection, Iterator, Mapping
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sojourn import _checks as check
from sojourn import records
from sojourn.errors import InputError
from sojourn.files import rows, sheets, text, units
from sojourn.files.cells import Cells
from sojourn.files.text import Settings
from sojourn.pricing.arguments import broadcast

#: Their results take about 400 MB.
_MAX_PRICES = 5_000_000
_SHARED = ("tol", "model", "market")
_KEYS = ("name", "contract", *_SHARED, "reference", "source")


class Entry(NamedTuple):
    name: str
    #: Where it is in the file, if its name does not say.
    place: str
    #: The contract, model and market; or why they cannot be made.
    trade: tuple[Any, Any, Any] | InputError
    tol: float | None = None
    reference: float | None = None


def _plain(name: str, value: Any, cells: Cells, kind: Any = None, depth: int = 0) -> Any:
    """The same, with each date or term in years and each percentage as a fraction."""
    if depth > 20 or name in ("name", "source"):
        return value
    if name in records.MONITORED and value in (None, records.CONTINUOUS, "expiry"):
        return value
    if isinstance(value, dict):
        # A payoff is checked as part of its contract, and a curve or steps as what they stand for.
        kind = kind if name == "payoff" else value.get("type")
        return {
            k: _plain(name if k in ("zero_rates", "values") else k, each, cells, kind, depth + 1)
            for k, each in value.items()
        }
    if isinstance(value, list):
        return [_plain(name, each, cells, kind, depth + 1) for each in value]
    if isinstance(value, float | int):
        any_size = kind in units.DIMENSIONED or (kind, name) == ("StepOption", "rate")
        any_size = any_size or abs(value) > 1e300
        return value if any_size else units.check_size(name, value)
    if isinstance(value, str) and units.is_ratio(value):
        if name == "spot" or rows.is_price(kind, name):
            raise check.reject(name, "a number in price units", value)
        return cells.number(name, value)
    return cells.time(name, value) if isinstance(value, date) or name in rows.TIMED else value


def _nested(
    content: dict[str, Any], cells: Cells, saved: Mapping[str, Any]
) -> Iterator[tuple[str, str, Any]]:
    def completed(table: dict[str, Any]) -> dict[str, Any]:
        table = _plain("trade", table, cells)
        if "market" in saved and isinstance(table.get("market"), dict):
            table["market"] = saved["market"] | table["market"]
        return table

    records.check_version(content["version"])
    check.keys(content, ("version", "trade", *_SHARED), (), "the file")
    tables = content.get("trade")
    if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
        raise InputError('the file must have at least one [[trade]] table; in JSON, a list "trade"')
    if len(tables) > sheets.MAX_ROWS:
        raise InputError(f"a book must have at most {sheets.MAX_ROWS:,} trades; split it")
    defaults = completed({key: content[key] for key in _SHARED if key in content})
    for k, table in enumerate(tables, 1):
        found: Any
        try:
            found = defaults | completed(table)
        except InputError as error:
            found = InputError(str(error))
        yield str(table.get("name", f"trade {k}")), "", found


class _Builder:
    def __init__(self, saved: Mapping[str, Any]) -> None:
        self.saved, self.replaced = saved, False
        #: Models and markets that are written alike are one object.
        self.made: dict[Any, Any] = {}

    def _part(self, role: str, table: Any) -> Any:
        if role == "contract":
            return records.build(role, table)
        key = role, id(table)
        if key not in self.made:
            written = role, json.dumps(table, default=repr)
            if written not in self.made:
                self.made[written] = records.build(role, table)
            if len(written[1]) < 1000:
                return self.made[written]
            self.made[key] = self.made[written], table  # Kept, so that its id is not used again.
        return self.made[key][0]

    def entry(self, name: str, place: str, table: Any) -> Entry:
        if isinstance(table, InputError):
            return Entry(name, place, table)
        self.replaced |= "model" in table and "model" in self.saved
        try:
            table = {**self.saved, **table, **{k: v for k, v in self.saved.items() if k == "model"}}
            check.keys(table, _KEYS, ("contract", "model"), "a trade")
            roles = ("contract", "model", "market")
            trade: Any = tuple(
                self._part(role, table[role]) if role in table else None for role in roles
            )
            tol = check.number("tol", table["tol"], above=0) if "tol" in table else None
            reference = (
                check.number("reference", table["reference"]) if "reference" in table else None
            )
        except InputError as error:
            return Entry(name, place, InputError(str(error)))
        return Entry(name, place, trade, tol, reference)


def read(
    path: Path, settings: Settings, saved: Mapping[str, Any], ignored: Collection[str] = ()
) -> list[Entry]:
    """`saved` has a model for every trade, and perhaps a market for any that lacks one."""
    raw, suffix = text.load(path), path.suffix.lower()
    nested = suffix in (".toml", ".json")
    if not nested and suffix not in (".csv", ".tsv") and not sheets.is_workbook(raw):
        lines = [line.replace(" ", "") for line in text.decode(raw[:4096], Settings()).split("\n")]
        nested = lines[0].startswith("{") or any(
            line.startswith(("version=", "[[")) for line in lines
        )
    if nested:
        for option, value in (("--sheet", settings.sheet), ("--ignore", ignored)):
            settings.unused(option, value, "TOML or JSON")
        tables = _nested(text.document(text.decode(raw, settings)), Cells(settings), saved)
    else:
        tables = rows.tables(sheets.read(raw, rows.COLUMNS, settings), settings, saved, ignored)
    builder = _Builder(saved)
    entries = [builder.entry(*table) for table in tables]
    if builder.replaced:
        settings.notes.append("the model file's model takes the place of the book's own")
    if (count := sum(_prices(entry.trade) for entry in entries)) > _MAX_PRICES:
        raise InputError(
            f"a book must make at most {_MAX_PRICES:,} prices; got {count:,}. Split it"
        )
    return entries


def _prices(trade: Any) -> int:
    """How many its strikes and spots make. A trade with too many is refused on its own."""
    if isinstance(trade, InputError):
        return 0
    strike = getattr(getattr(trade[0], "payoff", trade[0]), "strike", None)
    arrays = [x for x in (strike, getattr(trade[2], "spot", None)) if isinstance(x, np.ndarray)]
    try:
        return math.prod(broadcast({"strike": arrays[0], "spot": arrays[-1]})) if arrays else 1
    except InputError:
        return 0
