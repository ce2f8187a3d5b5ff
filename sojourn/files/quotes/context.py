"""What a file of quotes says outside its columns: in its titles, its footers and its name."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from datetime import date
from typing import Any

from sojourn.errors import InputError
from sojourn.files.cells import Cells
from sojourn.files.quotes import symbols
from sojourn.files.quotes.headers import meaning

_AS_OF = re.compile(r"(as[ _-]?(of|on|at)|(valuation|quote|pricing|trade)[ _-]?date)\W*$")
_EXPIRING = re.compile(r"(?<![a-z])(exp|expir[a-z]*|maturity)([ _-]?date)?[\W_]*(on\W*)?$")
#: A file that is stamped with such a time puts the month before the day.
AMERICAN_CLOCK = re.compile(r"\d:\d\d ?[ap]m [ECMP][DS]?T\b", re.IGNORECASE)
#: A title is searched this far.
_LONGEST = 1000


def _filled(row: Sequence[Any]) -> list[Any]:
    return [cell for cell in row if cell not in ("", None)]


def by_position(titles: list[Sequence[Any]], cells: Cells) -> tuple[float | None, date | None]:
    """A chain with columns of "Calls" and "Puts" has the last price and the time above it."""
    spot = today = None
    for row in titles:
        texts = [re.sub("^(Last|Date): *", "", str(cell).strip()) for cell in _filled(row)]
        with contextlib.suppress(InputError, IndexError):
            today = today or cells.day("date", texts[0])
        with contextlib.suppress(InputError, IndexError):
            spot = spot or cells.number("spot", texts[1])
    return spot, today


def labelled(titles: list[Sequence[Any]], name: str, cells: Cells) -> float | None:
    """The number after a label such as "Spot:", in the same cell or the next."""
    for row in titles:
        parts = [
            part
            for cell in _filled(row)
            for part in (re.split("[:=]", cell) if isinstance(cell, str) else [cell])
            if str(part).strip()
        ]
        for label, value in itertools.pairwise(parts):
            if (meaning(label) or ("",))[0] == name:
                with contextlib.suppress(InputError):
                    return cells.number(name, value.strip() if isinstance(value, str) else value)
    return None


def _after(words: re.Pattern[str], texts: list[str], cells: Cells, name: str) -> set[date]:
    """Only these dates are read, so that the order of day and month in others does not matter."""
    return {
        day
        for text in texts
        for match in symbols.DATE.finditer(text[:_LONGEST])
        if words.search(text[: match.start()].lower())
        for day in symbols.dates_in(match[0], cells, name)
    }


def as_of(texts: list[str], cells: Cells) -> date | None:
    days = _after(_AS_OF, texts, cells, "the date of the quotes")
    return days.pop() if len(days) == 1 else None


def expiry(titles: list[str], name: str, cells: Cells) -> tuple[date, str] | None:
    """The one expiry of a table that has no column for it, and where it was written."""
    for texts, source in ((titles, "the title"), ([name], "the file's name")):
        if len(days := _after(_EXPIRING, texts, cells, f"the expiry in {source}")) == 1:
            return days.pop(), source
    days = set(symbols.dates_in(name, cells, "the date in the file's name"))
    days = {day for day in days if cells.today is None or day > cells.today}
    return (days.pop(), "the file's name") if len(days) == 1 else None


def beside_expiry(name: str, cells: Cells) -> date | None:
    """A name with an expiry that is marked as such, and one earlier date, has the day of saving."""
    if len(marked := _after(_EXPIRING, [name], cells, "the expiry in the file's name")) != 1:
        return None
    days = symbols.dates_in(name, cells, "the date in the file's name")
    return min(days) if len(days) == 2 and min(days) < marked.pop() else None
