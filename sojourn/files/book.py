"""A book of trades from a file, in the nested form that TOML and JSON give it."""

import json
import math
import os
from collections.abc import Collection, Iterator, Mapping
from datetime import date
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from sojourn import _checks as check
from sojourn import records
from sojourn.errors import InputError, warn
from sojourn.files import arguments, columns, rows, sheets, terms, text, units
from sojourn.files import model_file as model_files
from sojourn.files.cells import Cells
from sojourn.files.positions import Book, Position
from sojourn.files.rows import Written
from sojourn.files.text import Settings
from sojourn.pricing import sharing
from sojourn.pricing.arguments import broadcast

#: Their results take about 400 MB.
_MAX_PRICES = 5_000_000
_SHARED = ("tol", "model", "market")
_KEYS = ("name", "contract", *_SHARED, "quantity", "side", "reference", "source")
_NO_LABELS: Mapping[str, str] = MappingProxyType({})


class Entry(NamedTuple):
    name: str
    #: Where it is in the file, if its name does not say.
    place: str
    #: The contract, model and market; or why they cannot be made.
    trade: tuple[Any, Any, Any] | InputError
    tol: float | None = None
    #: The user's own price for one unit.
    reference: float | None = None
    #: The units held, which are negative in a short position.
    quantity: float = 1.0
    #: The text in each column that is kept for grouping, by its header as written.
    labels: Mapping[str, str] = _NO_LABELS

    def at(self, message: object) -> str:
        """The message, with where in the file the trade is."""
        return f"{message} ({self.place})" if self.place else str(message)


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
        if name == "spot" or terms.is_price(kind, name):
            raise check.reject(name, "a number in price units", value)
        return cells.number(name, value)
    return cells.time(name, value) if isinstance(value, date) or name in terms.TIMED else value


def _filled(market: Any, saved: Any) -> Any:
    """With what it leaves out taken from the model file's, for each asset."""
    if isinstance(market, list) and isinstance(saved, list) and len(market) == len(saved):
        return list(map(_filled, market, saved))
    return saved | market if isinstance(market, dict) and isinstance(saved, dict) else market


def _label_keys(tables: list[dict[str, Any]], by: Collection[str], notes: list[str]) -> list[str]:
    """The trades' keys that are labels. Any other that is unknown fails its trade."""
    asked, labels = set(map(sheets.key, by)), []
    for name in dict.fromkeys(name for table in tables for name in table if name not in _KEYS):
        cells = [table[name] for table in tables if name in table]
        if sheets.key(name) in columns.COLUMNS and sheets.key(name) not in columns.LABELS:
            continue  # An argument in the wrong table.
        if sheets.key(name) in asked or sheets.key(name) in columns.LABELS:
            labels.append(name)
        elif columns.is_label(name, cells):
            labels.append(name)
            notes.append(f"the key {name!r} is kept as a label, and changes no price")
    return labels


def _nested(
    content: dict[str, Any], settings: Settings, saved: Mapping[str, Any], by: Collection[str]
) -> Iterator[Written]:
    cells = Cells(settings)

    def completed(table: dict[str, Any]) -> dict[str, Any]:
        table = _plain("trade", table, cells)
        if "market" in saved and "market" in table:
            table["market"] = _filled(table["market"], saved["market"])
        return table

    records.check_version(content["version"])
    check.keys(content, ("version", "trade", *_SHARED), (), "the file")
    tables = content.get("trade")
    if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
        raise InputError('the file must have at least one [[trade]] table; in JSON, a list "trade"')
    if len(tables) > sheets.MAX_ROWS:
        raise InputError(f"a book must have at most {sheets.MAX_ROWS:,} trades; split it")
    defaults = completed({key: content[key] for key in _SHARED if key in content})
    labelled = _label_keys(tables, by, settings.notes)
    for k, table in enumerate(tables, 1):
        labels = {name: rows.label(table.pop(name, "")) for name in labelled}
        trade: Any
        quantity = 1.0
        try:
            quantity = check.number("quantity", table.pop("quantity", 1))
            quantity = rows.signed(quantity, table.pop("side", None))
            trade = defaults | completed(table)
        except InputError as error:
            trade = InputError(str(error))
        yield Written(str(table.get("name", f"trade {k}")), "", trade, quantity, labels)


class _Builder:
    def __init__(self, saved: Mapping[str, Any]) -> None:
        self.saved, self.replaced = saved, False
        #: Models and markets that are written alike are one object.
        self.made: dict[Any, Any] = {}
        self.labels: dict[tuple[str, ...], dict[str, str]] = {}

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

    def entry(self, written: Written) -> Entry:
        name, place, table, quantity, labels = written
        labels = self.labels.setdefault(tuple(labels.values()), labels)
        if isinstance(table, InputError):
            return Entry(name, place, table, None, None, quantity, labels)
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
            return Entry(name, place, InputError(str(error)), None, None, quantity, labels)
        return Entry(name, place, trade, tol, reference, quantity, labels)


def read(
    path: Path,
    settings: Settings,
    saved: Mapping[str, Any],
    ignored: Collection[str] = (),
    by: Collection[str] = (),
) -> list[Entry]:
    """`saved` has a model for every trade, and perhaps a market for any that lacks one.

    The columns in `by` are kept as labels, whatever else they are.
    """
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
        tables = _nested(text.document(text.decode(raw, settings)), settings, saved, by)
    else:
        tables = rows.tables(
            sheets.read(raw, columns.COLUMNS, settings), settings, saved, ignored, by
        )
    builder = _Builder(saved)
    entries = [builder.entry(table) for table in tables]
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
    markets = trade[2] if isinstance(trade[2], list) else [trade[2]]
    given = (sharing.strike_of(trade[0]), *(getattr(each, "spot", None) for each in markets))
    arrays = {str(k): x for k, x in enumerate(given) if isinstance(x, np.ndarray)}
    try:
        return math.prod(broadcast(arrays)) if arrays else 1
    except InputError:
        return 0


class Fitted(NamedTuple):
    """A model file, as a book uses it."""

    #: All that the file holds, and the tables of its model and of any market.
    content: dict[str, Any]
    tables: dict[str, Any]
    #: Why prices under it may be wrong.
    cautions: list[str]


def fitted(path: Path | None, settings: Settings) -> Fitted:
    """The file's valuation date goes into `settings`, unless they have one."""
    if path is None:
        return Fitted({}, {}, [])
    try:
        tables, day = model_files.read(content := model_files.load(path))
        settings.today = settings.today or day
        return Fitted(content, tables, model_files.cautions(content, day, settings.today))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_book(
    path: str | os.PathLike[str],
    *,
    model_file: str | os.PathLike[str] | None = None,
    valuation_date: date | str | None = None,
    ignore: Collection[str] = (),
    by: Collection[str] = (),
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Book:
    """Read a book in CSV, xlsx, TOML or JSON, as ``sojourn price`` does.

    Parameters
    ----------
    path
    model_file : path, optional
        A saved model, which replaces every trade's. Its market and valuation date apply where the
        book gives none.
    valuation_date : date or str, optional
        Today, from which dates count as Actual/365.
    ignore, by : list of str, optional
        Columns to leave unread, and columns to keep as labels whatever they hold.
    decimal : {None, "point", "comma"}
    date_order : {None, "dmy", "mdy"}
    encoding, sheet : str, optional
        Needed only where the file leaves them open.

    Returns
    -------
    Book
        A list of ``(contract, model, market)`` tuples, which `price_many` takes. Each also has a
        ``name``, ``quantity``, ``reference``, ``tol`` and ``labels``, and the list has ``names``
        and ``quantities``.

    Raises
    ------
    InputError
        If the file is unusable or a trade is invalid. The message gives the trade's line.

    Warns
    -----
    UserWarning
        Of anything that was assumed in reading, and of a model file that is stale or a poor fit.
    """
    path = arguments.path("path", path)
    settings = arguments.settings(valuation_date, decimal, date_order, encoding, sheet)
    headers = arguments.texts("ignore", ignore), arguments.texts("by", by)
    saved = fitted(
        None if model_file is None else arguments.path("model_file", model_file), settings
    )
    try:
        entries = read(path, settings, saved.tables, *headers)
        if invalid := [entry for entry in entries if isinstance(entry.trade, InputError)]:
            more = f"; {len(invalid) - 1:,} more of the trades are invalid" * (len(invalid) > 1)
            raise InputError(f"{invalid[0].name}: {invalid[0].at(invalid[0].trade)}{more}")
    except InputError as error:
        raise InputError(f"{path}: {arguments.as_keywords(str(error))}") from None
    for sentence in (*saved.cautions, *settings.notes):
        warn(f"{path}: {arguments.as_keywords(sentence)}")
    return Book(
        Position(e.trade, e.name, e.quantity, e.reference, e.tol, dict(e.labels)) for e in entries
    )
