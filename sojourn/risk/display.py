"""A report's sections as text for people: the rows worth showing, rounded alike in each column."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from sojourn._display import rounded
from sojourn.files.saving import bracketed
from sojourn.risk.report import Report, Section
from sojourn.risk.totals import Row, counted

#: The largest number in a column has this many digits, but outside a ladder all have cents.
_DIGITS, _CENTS, _MOST_DECIMALS = 6, 2, 10
_AS_GIVEN = ("quantity", "reference", "spot", "level", "strike")
_PERCENT = {"distance": "{:+.2%}", "implied_vol": "{:.2%}"}
#: A sum's message says these.
_COUNTS = ("failed", "not_converged", "missing")
#: If a section has too many rows to show, those for which this is largest are kept.
_WEIGHTS: dict[str, Callable[[Row], Any]] = {
    "trades": lambda row: (row["status"] != "ok", abs(row["value"] or 0)),
    "groups": lambda row: (row["status"] != "ok", abs(row["value"] or 0)),
    "underlyings": lambda row: abs(row["cash_delta"]),
    "quotes": lambda row: abs(row["vega"]),
}


class Table(NamedTuple):
    title: str
    #: The headings, and then the cells.
    cells: list[list[str]]
    #: What each line after the first was made from, and whether each column is one of words.
    rows: Sequence[Any]
    words: list[bool]
    note: str = ""


def _decimals(numbers: Sequence[float], fewest: int = _CENTS) -> int:
    largest = max(map(abs, numbers), default=0.0) or 1.0
    decimals = _DIGITS - 1 - math.floor(math.log10(largest))
    return min(max(decimals, fewest), _MOST_DECIMALS)


def _fixed(number: float, decimals: int) -> str:
    return f"{round(number, decimals) + 0.0:,.{decimals}f}"


def _error(size: float) -> str:
    """Rounded up to one digit."""
    return f"{float(rounded(0.0, size)[1]):,g}"


def _column(name: str, cells: Sequence[Any]) -> Iterator[str]:
    decimals = _decimals([cell for cell in cells if isinstance(cell, float)])
    for cell in cells:
        if not isinstance(cell, float):
            yield (
                bracketed(cell, ".4g")
                if isinstance(cell, list)
                else str("" if cell is None else cell)
            )
        elif name == "error":
            yield _error(cell)
        elif name in _PERCENT:
            yield _PERCENT[name].format(cell)
        elif name in (*_AS_GIVEN, "days", "expiry"):
            yield f"{cell:,.{10 if name in _AS_GIVEN else 4}g}"
        else:
            yield _fixed(cell, decimals)


def _table(name: str, section: Section, most: float, labels: Sequence[str]) -> Table:
    rows, note = section.rows(), ""
    if section.size > most:
        note = f"These are the {most:,} {'largest' if name in _WEIGHTS else 'nearest'} "
        note += f"of {section.size:,}; CSV, JSON and xlsx have all."
        if name in _WEIGHTS:
            kept = heapq.nlargest(int(most), enumerate(rows), lambda x: _WEIGHTS[name](x[1]))
            rows = [row for _, row in sorted(kept, key=lambda pair: pair[0])]
        else:
            rows = itertools.islice(rows, int(most))
    rows = list(rows)
    if rows and rows[0].get("missing"):
        note += f" These figures leave out {counted(rows[0]['missing'], 'trade')}."
    cells = {x: [row[x] for row in rows] for x in section.columns if x not in _COUNTS}
    cells = {x: own for x, own in cells.items() if any(cell not in (None, "") for cell in own)}
    headings = [x if x in labels else x.replace("_", " ") for x in cells]
    body = zip(*(_column(x, own) for x, own in cells.items()), strict=True)
    words = [any(isinstance(cell, str) for cell in own) for own in cells.values()]
    return Table(section.title, [headings, *map(list, body)], rows, words, note.strip())


def shift(amount: float, unit: str = "%") -> str:
    return f"{100 * amount:+.6g}{unit}" if amount else "0"


def _grid(title: str, cells: Sequence[Row]) -> Table:
    """The change in value, with a line for each volatility and a column for each spot."""
    lines = [list(own) for _, own in itertools.groupby(cells, lambda cell: cell["vol_shift"])]
    decimals = _decimals([cell["change"] for cell in cells], 0)
    body = [
        [
            shift(line[0]["vol_shift"], " pts"),
            *(_fixed(cell["change"], decimals) + "*" * bool(cell["missing"]) for cell in line),
        ]
        for line in lines
    ]
    error = _error(max(cell["error"] for cell in cells))
    note = f"The change in value. The summed error of a cell's value is at most {error}."
    if missing := max(cell["missing"] for cell in cells):
        note += f" A cell with * leaves out {'up to ' * (missing > 1)}{counted(missing, 'trade')}."
    headings = ["vol \\ spot", *(shift(cell["spot_shift"]) for cell in lines[0])]
    return Table(title, [headings, *body], lines, [False] * len(headings), note)


def tables(report: Report, name: str, most: float) -> Iterator[Table]:
    """For one section, with at most so many rows. One that is empty has none."""
    section = report.sections[name]
    if name == "ladder":
        yield _grid(section.title, list(section.rows()))
    elif name == "group_ladders":
        for (by, group), cells in itertools.groupby(section.rows(), lambda x: (x["by"], x["name"])):
            yield _grid(f"Ladder of {by} {group}", list(cells))
    elif section.size:
        yield _table(name, section, most, list(report.labels.values()))
    elif name == "near":
        share, years = report.request.nearness
        note = f"No level is within {100 * share:g}% of its spot, "
        note += f"and no date within {365 * years:g} days."
        yield Table(section.title, [], [], [], note)
