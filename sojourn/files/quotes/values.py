"""From each quote's cells to its numbers."""

import contextlib
import math
import re
from datetime import date
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.errors import InputError
from sojourn.files import units
from sojourn.files.cells import Cells
from sojourn.files.quotes import symbols
from sojourn.files.quotes.headers import WAYS, Column
from sojourn.files.quotes.shapes import OVERNIGHT, Listing, Record
from sojourn.files.sheets import key
from sojourn.files.workbook import check_computed

_PRICES = ("strike", "price", "mid", "bid", "ask", "spot", "forward")
#: Volatilities with no unit are in points if their median is above this: in a list, where a
#: fraction is usual, and in a matrix, where points are. No market has stayed at either level.
_POINTS_IN_LIST, _POINTS_IN_MATRIX = 5.0, 2.0
#: A risk reversal or butterfly below this may be a fraction as well as a number of points.
_SMALL_SPREAD = 0.05
#: With no unit, whole expiries up to the first figure are years. They are days if one is above the
#: second; or if they begin at the third or later, as months would not, and pass the fourth.
_MOST_YEARS, _MOST_MONTHS, _SHORTEST_DAYS, _NO_YEARS = 10, 360, 7, 50
_CALENDAR_YEARS = range(2000, 2100)
#: A column is refused if half of its cells cannot be read, counting it as at least this long.
_FEWEST_FAULTS = 4
#: Days to expiry may count only those with trading, or both ends: these shares of the calendar's,
#: give or take the last figure.
_FEWEST_DAYS, _MOST_DAYS, _SPARE_DAYS = 0.6, 1.02, 3


def _undressed(cell: Any) -> Any:
    """A date that is a count of seconds, or whose digits were formatted as a number."""
    digits = re.fullmatch(r"((?:19|20)[,.\s]?\d{3}[,.\s]?\d{3})(?:[.,]0+)?", str(cell))
    return re.sub(r"\D", "", digits[1]) if digits else symbols.unix_day(cell) or cell


def day_of(name: str, cell: Any, cells: Cells) -> date | None:
    number = float(cell) if re.fullmatch(r"\d{5}(\.\d+)?", str(cell)) else 0.0
    return cells.day(name, _undressed(cell)) or cells.numbered_day(number)


class Values:
    """Reads a listing's cells by name. A cell that cannot be read is NaN."""

    def __init__(self, listing: Listing, cells: Cells) -> None:
        self.lines, self.records, self.cells = listing.lines, listing.records, cells
        #: For the position of each quote that cannot be read, why not.
        self.unread = {
            k: "it has more cells than the header"
            for k, line in enumerate(self.lines)
            if line in listing.overlong
        }
        self._units: dict[Column, str | None] = {}

    def has(self, name: str) -> bool:
        return any(name in record for record in self.records)

    def source(self, name: str) -> Column:
        return next(record[name][1] for record in self.records if name in record)

    def written(self, name: str) -> list[Any]:
        """Its different cells."""
        return list(dict.fromkeys(record[name][0] for record in self.records if name in record))

    def _unit(self, column: Column) -> str | None:
        if column not in self._units:
            self._units[column] = column.unit() if column.label else None
        return self._units[column]

    def _number(self, name: str, cell: Any, column: Column) -> float:
        if name == "option":
            if (kind := symbols.kind(cell)) is None:
                raise check.reject("option", "call or put", cell)
            return float(kind == "call")
        if name == "exercise":
            return float(symbols.style(cell) == "american")
        self.cells.units = {name: self._unit(column)}
        if name == "expiry":
            cell = "1d" if key(cell) in OVERNIGHT else _undressed(cell)
            return self.cells.time(name, cell)
        if name in _PRICES and self.cells.is_ratio(name, cell):
            raise units.UnitError(f"{name} must be in price units, not in percent")
        return check.number(name, self.cells.number(name, cell))

    def column(self, name: str, needed: bool = True) -> Array:
        """Unless it is `needed`, a cell that cannot be read does no harm to its row."""
        result, faults = np.full(len(self.records), math.nan), dict[Column, list[str]]()
        for k, record in enumerate(self.records):
            if name not in record:
                continue
            try:
                check_computed(name, record[name][0])
                result[k] = self._number(name, *record[name])
            except InputError as error:
                # An option would settle it for every row, or the other rows are likely wrong too.
                fatal = re.search("--|formula", str(error)) or isinstance(error, units.UnitError)
                if needed and fatal:
                    advice = _advice(name, record[name][1], error)
                    raise InputError(f"line {self.lines[k]}: {error}{advice}") from None
                if needed:
                    self.unread.setdefault(k, str(error))
                    # Words in place of a number mean that there is none, and an expiry may be past.
                    figure = name == "option" or re.search(r"\d", str(record[name][0]))
                    if figure and name != "expiry":
                        own = faults.setdefault(record[name][1], [])
                        own.append(f"line {self.lines[k]}: {error}")
        for column, own in faults.items():
            count = sum(record[name][1] == column for record in self.records if name in record)
            if 2 * len(own) >= max(count, _FEWEST_FAULTS):
                raise InputError(f"{own[0]}; and so in {len(own):,} cells of {column.written!r}")
        return result

    def quoted(self) -> dict[str, Array]:
        """The columns of the best way of quoting that has any prices; or none, for volatilities."""
        for way in WAYS[:-1] if self.has("option") else ():
            if all(map(self.has, way)):
                before = dict(self.unread)
                columns = {name: self.column(name) for name in way}
                if (columns[way[0]] > 0).any() or not any(map(self.has, _after(way))):
                    self._check_both(way)
                    return columns
                self.unread = before
        return {}

    def _check_both(self, way: tuple[str, ...]) -> None:
        """Calls or puts that have bids must have asks."""
        first, last = (
            {symbols.kind(r["option"][0]) for r in self.records if name in r and "option" in r}
            for name in (way[0], way[-1])
        )
        if lacking := first - last - {None}:
            raise InputError(f"has bids for the {lacking.pop()}s, but no asks")

    def expiries(self) -> Array:
        times, days = self.column("expiry"), self.column("days")
        calendar = 365 * times
        low, high = _FEWEST_DAYS * calendar - _SPARE_DAYS, _MOST_DAYS * calendar + _SPARE_DAYS
        for k in np.flatnonzero((days < low) | (days > high)).tolist():
            reason = check.reject(
                "days", "in agreement with the expiry", self.records[k]["days"][0]
            )
            self.unread.setdefault(k, str(reason))
        return np.where(np.isnan(times), days / 365, times)

    def settle_whole_expiries(self) -> bool:
        """Whether the expiries are whole numbers with no unit, and so many that they are now days.

        Under a header that is documented as years, they are left as they are.
        """
        written = self.written("expiry")
        if not written or not all(re.fullmatch(r"\d{1,4}(\.0*)?", str(cell)) for cell in written):
            return False
        column, counts = self.source("expiry"), [float(cell) for cell in written]
        in_years = re.fullmatch("expiry|maturity|y.*", key(column.label))
        if in_years or self._unit(column) or max(counts) <= _MOST_YEARS:
            return False
        if all(count in _CALENDAR_YEARS for count in counts):
            raise InputError(f"an expiry must be a whole date; got the year {written[-1]}")
        if max(counts) > _MOST_MONTHS or (
            min(counts) >= _SHORTEST_DAYS and max(counts) > _NO_YEARS
        ):
            for record in (each for each in self.records if "expiry" in each):
                record["expiry"] = f"{float(record['expiry'][0]):g}d", record["expiry"][1]
            return True
        last = written[-1]
        remedy = column.option("days") if column.place >= 0 else f"--column {last}d={last} for each"
        raise InputError(
            f"the expiries, such as {last}, have no unit; write {last}d, {last}m or {last}y, or "
            f"give {remedy}"
        )

    def volatilities(self, needed: bool, in_matrix: bool) -> tuple[Array, bool]:
        """As fractions, and whether those with no unit were taken to be in points."""
        values = self.column("implied_vol", needed)
        bare = np.array([self._is_bare(record) for record in self.records]) & np.isfinite(values)
        spreads = np.array([_pillar(r).kind in ("rr", "bf") for r in self.records])
        levels, column = values[bare & ~spreads & (values > 0)], self.source("implied_vol")
        if levels.size:
            points = np.median(levels) > (_POINTS_IN_MATRIX if in_matrix else _POINTS_IN_LIST)
        elif (points := bool((bare & spreads).any())) and (
            np.abs(values[bare & spreads]).max() < _SMALL_SPREAD
        ):
            raise InputError("has volatilities in percent, but spreads with no unit; give them one")
        if points and needed and key(column.label) == "impliedvol" and column.rank == 0:
            wrong = check.reject("implied_vol", "a fraction, 0.25 for 25%", float(levels.max()))
            raise InputError(
                f"{wrong}. If it is in points, give {column.option('implied_vol (%)')}"
            )
        return np.where(bare & points, values / 100, values), bool(points)

    def _is_bare(self, record: Record) -> bool:
        with contextlib.suppress(KeyError, InputError):
            cell, column = record["implied_vol"]
            return not (units.is_ratio(cell) or self._unit(column))
        return False

    def pillars(self) -> list[symbols.Pillar | None]:
        """A plain number is a call's delta, or if it is negative a put's."""
        result: list[symbols.Pillar | None] = []
        for k, record in enumerate(self.records):
            cell = record.get("pillar", ("",))[0]
            if (pillar := symbols.pillar(cell)) is None:
                try:
                    delta = self.cells.number("delta", cell)
                    size = abs(delta) / (100 if abs(delta) >= 1 else 1)
                    pillar = symbols.Pillar("call" if delta > 0 else "put", size)
                except InputError:
                    reason = check.reject("delta", "such as ATM, 25D RR, 25D BF or 10D put", cell)
                    self.unread.setdefault(k, str(reason))
            result.append(pillar)
        return result


def _pillar(record: Record) -> symbols.Pillar:
    return ("pillar" in record and symbols.pillar(record["pillar"][0])) or symbols.Pillar("")


def _after(way: tuple[str, ...]) -> list[str]:
    return [name for later in WAYS[WAYS.index(way) + 1 :] for name in later]


def _advice(name: str, column: Column, error: InputError) -> str:
    """The option that states a whole column's unit."""
    if not isinstance(error, units.UnitError) or column.place < 0:
        return ""
    meant = {"expiry": "days", "strike": "moneyness"}
    meant |= {each: f"{each} (%)" for each in ("rate", "dividend_yield")}
    return f". For the whole column, give {column.option(meant.get(name))}"
