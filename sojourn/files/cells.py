"""Numbers and dates as people write them. What a cell leaves open, its file decides."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime
from typing import Any

from sojourn import _checks as check
from sojourn.dates import year_fraction
from sojourn.errors import InputError
from sojourn.files import units
from sojourn.files.text import Settings

#: What stands for an empty cell.
BLANKS = frozenset(("", "-", "--", "–", "na", "n/a", "nan", "null", "none"))
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_CLOCK = r"(?:[ T,]+@? ?\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AP]M)?"
_CLOCK += r" ?(?:Z|[A-Z]{2,4}|[+-]\d\d(?::?\d\d)?)?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})([-/.]?)(\d\d?)\2(\d\d?){_CLOCK}", re.IGNORECASE)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d){_CLOCK}", re.IGNORECASE)
_WORDS = r"(?:[a-z]{3,9},? )??"
_DAY_FIRST = re.compile(
    rf"{_WORDS}(\d\d?)(?:st|nd|rd|th|\.)?[- /]?([a-z]{{3,9}})[-., /]*(\d{{4}}|\d\d){_CLOCK}",
    re.IGNORECASE,
)
_MONTH_FIRST = re.compile(
    rf"{_WORDS}([a-z]{{3,9}})[-. ]+(\d\d?)(?:st|nd|rd|th)?[-, ]+(\d{{4}})(?: at)?{_CLOCK}",
    re.IGNORECASE,
)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPS = " \xa0\u202f\u2009'’"
_FORMS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}{_GROUPS}]\d{{3}})+|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}})(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_MARKS = {"point": ".", "comma": ","}
_SERIAL_ZERO, _SERIALS = date(1899, 12, 30), (20_000, 80_000)


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in BLANKS


def _bare(text: str) -> tuple[str, float]:
    """Without its sign, currency and percent sign, and the factor that those make."""
    text, factor = (
        unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").strip(),
        1.0,
    )
    if text[:1] + text[-1:] == "()":
        text, factor = text[1:-1], -1.0
    if text.endswith("%"):
        text, factor = text[:-1], factor / 100
    text = text.strip("$€£¥" + _GROUPS)
    if text[:1] in ("-", "+") and text:
        text, factor = text[1:], -factor if text[0] == "-" else factor
    return text.strip("$€£¥" + _GROUPS), factor


def _marks(text: str) -> list[str]:
    """The decimal marks with which this is a number."""
    return (
        [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
        if re.search(r"^[.,]?\d", text)
        else []
    )


def parts(text: str) -> list[str]:
    """The entries of a list in one cell."""
    return [part.strip() for part in re.split("[|;]", text) if part.strip()]


class Cells:
    def __init__(
        self,
        settings: Settings,
        texts: Iterable[str] = (),
        delimiter: str = "",
        epoch: date | None = None,
    ) -> None:
        """`texts` are the cells that should hold numbers or dates, and `epoch` is a workbook's."""
        self.epoch = epoch or _SERIAL_ZERO
        self.today, marks, orders = settings.today, set(), set()
        for text in set(texts):
            for part in parts(text):
                if found := _YEAR_LAST.match(part):
                    orders |= {order for order, k in (("dmy", 1), ("mdy", 3)) if int(found[k]) > 12}
                for piece in part.split(":"):
                    if ("." in piece or "," in piece) and len(
                        possible := _marks(_bare(piece)[0])
                    ) == 1:
                        marks.add(possible[0])
        self.mark = _MARKS.get(settings.decimal or "") or (marks.pop() if len(marks) == 1 else "")
        self.forced = settings.decimal is not None
        # Nobody groups thousands by points in a file whose commas separate the cells.
        self.points_are_decimal = delimiter in (",", "") and "," not in marks
        self.order = settings.date_order or (orders.pop() if len(orders) == 1 else "")
        #: For a column's name, the unit that its header states.
        self.units: dict[str, str | None] = {}
        self._parsed = functools.lru_cache(100_000)(self._parse)

    def _parse(self, cell: str) -> float | str:
        """The number, or else what it should have been."""
        text, factor = _bare(cell)
        marks = _marks(text)
        if _EITHER.fullmatch(text):
            marks = [self.mark] if self.mark else ["."] * ("." in text and self.points_are_decimal)
            if not marks:
                return "a number whose decimal mark is clear (give --decimal point or comma)"
        elif self.forced and marks and self.mark not in marks:
            return f"a number with the decimal mark {self.mark!r}"
        if not marks:
            return "a number"
        value = float(re.sub(rf"[^\deE+\-{marks[0]}]", "", text).replace(",", "."))
        return (
            value * factor
            if abs(factor) == 1
            else math.copysign(float(f"{value / 100:.15g}"), factor)
        )

    def _figure(self, name: str, cell: Any) -> float:
        if not isinstance(cell, str):
            return float(check.number(name, cell))
        if isinstance(found := self._parsed(cell), str):
            raise check.reject(name, found, cell)
        return found

    def is_ratio(self, name: str, cell: Any) -> bool:
        """Whether it is in percent or basis points, by its own word or its header's."""
        return self.units.get(name) in units.RATIOS or units.is_ratio(cell)

    def number(self, name: str, cell: Any, any_size: bool = False) -> float:
        """In the cell's own unit, or else its column's."""
        figure, divisor = units.suffix(cell, units.RATIOS)
        value = self._figure(name, figure)
        if not units.is_ratio(cell):
            divisor = units.RATIOS.get(self.units.get(name) or "")
            if divisor is None and not any_size:
                units.check_size(name, value)
        return value if divisor is None else float(f"{value / divisor:.15g}")

    def day(self, name: str, cell: Any) -> date | None:
        """None if it is not written as one."""
        if isinstance(cell, date):
            return cell.date() if isinstance(cell, datetime) else cell
        text = " ".join(cell.split()) if isinstance(cell, str) else str(cell).removesuffix(".0")
        fields: Any
        if (found := _YEAR_FIRST.fullmatch(text)) and (found[2] or len(text) >= 8):
            fields = found[1], found[3], found[4]
        elif found := _YEAR_LAST.fullmatch(text):
            first, second = int(found[1]), int(found[3])
            order = self.order or (
                "dmy" if found[2] == "." or first == second or first > 12 else "mdy" * (second > 12)
            )
            if not order:
                raise check.reject(
                    name, "a date whose order is clear (give --date-order dmy or mdy)", cell
                )
            fields = (found[4], second, first) if order == "dmy" else (found[4], first, second)
        elif found := _DAY_FIRST.fullmatch(text) or _MONTH_FIRST.fullmatch(text):
            day, word = (found[1], found[2]) if found[1].isdigit() else (found[2], found[1])
            months = [k for k, month in enumerate(_MONTHS, 1) if month.startswith(word.lower())]
            fields = found[3], months[0] if months else 0, day
        else:
            return None
        year, month, day = map(int, fields)
        try:
            return date(year + 2000 * (year < 100), month, day)
        except ValueError:
            raise check.reject(
                name, "a date that exists, with any month's name in English", cell
            ) from None

    def numbered_day(self, number: float) -> date | None:
        """The date that a spreadsheet counts as this, if it is too large for a number of years."""
        if _SERIALS[0] < number < _SERIALS[1]:
            return date.fromordinal(self.epoch.toordinal() + int(number))
        return None

    def years(self, name: str, day: date) -> float:
        """Actual/365, up to the day; but what has `elapsed` runs from it."""
        if name == "delay":
            raise InputError(f"delay must be a number of years or a term such as 10d; got {day}")
        if self.today is None:
            raise InputError(f"{name} is a date, {day}, so --valuation-date must be given")
        if name == "elapsed":
            if day > self.today:
                raise InputError(
                    f"elapsed must run from the valuation date, {self.today}, or before; got {day}"
                )
            return year_fraction(day, self.today)
        if day < self.today:
            raise InputError(
                f"{name} must not be before the valuation date, {self.today}; got {day}"
            )
        return year_fraction(self.today, day)

    def time(self, name: str, cell: Any) -> float:
        """In years, from a number of them, a term such as 3M, or a date."""
        if (day := self.day(name, cell)) is not None:
            return self.years(name, day)
        figure, divisor = units.suffix(cell, units.SPANS)
        allowed = "a number of years, a term such as 3M, or a date"
        if units.is_ratio(cell):
            raise check.reject(name, allowed, cell)
        try:
            value = self._figure(name, figure)
        except InputError as error:
            raise InputError(str(error).replace("a number;", f"{allowed};")) from None
        if divisor := divisor or units.SPANS.get(self.units.get(name) or ""):
            return value / divisor
        if (day := self.numbered_day(value)) is not None:
            return self.years(name, day)
        return units.check_size(name, value) if name in units.SPANNED else value
