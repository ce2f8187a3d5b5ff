"""From a table's shape to one record for each quote, whose cells are still as written.

A row holds one quote; or a call and a put side by side; or is a row of a matrix, whose axes are the
expiries and either strikes or deltas.
"""

import contextlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from sojourn.errors import InputError
from sojourn.files import units
from sojourn.files.cells import Cells, is_blank
from sojourn.files.quotes import symbols
from sojourn.files.quotes.headers import OWN, WAYS, Column, is_title, meaning
from sojourn.files.sheets import Table, key
from sojourn.files.text import Settings

#: For each name, a cell and the column that it is from.
Record = dict[str, tuple[Any, Column]]
_NUMBER = re.compile(r"[-+$€£]?\d[\d.,' \xa0\u202f]*|[.,]\d+|\d[.,]?\d*[eE][-+]?\d+")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)
#: As in "K=100", "IV 3M" and "3M vol (%)".
_AROUND_LABEL = re.compile(
    r"^([a-z]+ ?[=_:]|iv|vol|strike) ?(?=\d)|(?<=[a-z])([ _](iv|vol))?( ?\(%\))?$", re.IGNORECASE
)
#: A spot is among some strikes if it is within this factor of them.
_AMONG = 1.25
OVERNIGHT = ("on", "overnight")
_AXES = ("strike", "moneyness", "pillar", "expiry", "days")
#: The kinds of label that each axis may have.
_LABELS = {
    "strike": ("number",),
    "moneyness": ("moneyness", "number", "pillar"),
    "pillar": ("pillar", "number", "moneyness"),
    "expiry": ("expiry", "number"),
    "days": ("number",),
}
_STRIKE_WORDS = r"strike|moneyness|delta|\bk\b"
_TIME_WORDS = r"expir|maturit|tenor|term|days|dte|month|year|time|\bt\b"


class Listing(NamedTuple):
    shape: str
    #: For each quote its line, and its cells.
    lines: list[int]
    records: list[Record]
    #: The lines within or below the table that hold no quote, with their text.
    remarks: dict[int, str]
    #: The lines with more cells than the header.
    overlong: set[int]
    #: Whether only their places tell the calls' columns from the puts'.
    by_place: bool = False


def cells_of(row: Sequence[Any], columns: Sequence[Column]) -> Record:
    return {
        each.name: (row[each.place], each)
        for each in columns
        if each.place < len(row) and not is_blank(row[each.place])
    }


def text_of(row: Sequence[Any]) -> str:
    return " ".join(str(cell).strip() for cell in row if cell is not None and not is_blank(cell))


def _made(name: str, source: str) -> Column:
    return Column(-1, source, "", name)


def _overlong(table: Table) -> set[int]:
    width = len(table.header)
    return {line for line, row in table.rows if any(cell != "" for cell in row[width:])}


def _is_quote(row: Sequence[Any], columns: Sequence[Column]) -> bool:
    """Not a heading, a total or a footer, which have no figure where a quote has them."""
    if any(_TOTAL.fullmatch(str(cell)) for cell in row[:3]):
        return False
    figures = ("strike", "moneyness", *(name for way in WAYS for name in way))
    for each in columns:
        if each.place < len(row) and not is_blank(cell := row[each.place]):
            if each.name == "symbol" and symbols.parse(cell):
                return True
            text = str(cell)
            words = re.search(r"[^\W\d_]{3}", text) or symbols.DATE.fullmatch(text)
            if each.name in figures and re.search(r"\d", text) and not words:
                return True
    return False


def _heading(text: str) -> Record:
    """What a line such as "Puts" or "June 18, 2027" says of the rows below it."""
    record: Record = {}
    rest = symbols.DATE.sub("", text)
    if len(days := symbols.DATE.findall(text)) == 1 and (
        "expir" in rest.lower() or not re.search(r"\d|as o[fn]|date|[a-z]{10}|( \S+){4}", rest)
    ):
        record["expiry"] = days[0], _made("expiry", "the headings between the rows")
    kinds = {symbols.kind(word) for word in re.findall("[A-Za-z]{3,}", rest)} - {None}
    if len(kinds) == 1:
        record["option"] = kinds.pop(), _made("option", "the headings between the rows")
    return record


def _sides(table: Table, columns: list[Column]) -> tuple[dict[str, list[Column]], bool]:
    """The columns of each kind of option, and whether only their places tell them apart."""
    if not any(each.side for each in columns):
        return {"": columns}, False
    banners = [*table.titles[-2:], table.header]
    said = [symbols.kind(w) for row in banners for w in re.findall("[A-Za-z]{3,}", text_of(row))]
    order = list(dict.fromkeys(filter(None, said)))
    placed = dict(zip(("left", "right"), order if order[1:] else ("call", "put"), strict=True))
    sides = {}
    for kind in dict.fromkeys(placed.get(each.side, each.side) for each in columns if each.side):
        own = [each for each in columns if placed.get(each.side, each.side) == kind]
        # A price that is of neither side may be anything, such as the underlying's.
        shared = [
            c for c in columns if not c.side and c.name not in set(OWN) - {"symbol", "traded"}
        ]
        sides[kind] = shared + own
    return sides, any(each.side in placed for each in columns)


def listed(table: Table, columns: list[Column]) -> Listing:
    sides, by_place = _sides(table, columns)
    lines, records, remarks = [], [], {}
    above = _heading(text_of(table.titles[-1])) if table.titles else {}
    for line, row in table.rows:
        if not _is_quote(row, columns):
            remarks[line] = text_of(row)
            above |= _heading(text_of([c for c in row if key(c) not in ("true", "false")]))
            continue
        for kind, own in sides.items():
            record = cells_of(row, own)
            if kind and "option" not in record:
                record["option"] = kind, _made("option", "the side of the table")
            written, column = record.get("strike", ("", None))
            if column and (both := re.fullmatch(r"(.*\d) ?([CP])", str(written))):
                record = {"option": (both[2], column)} | record | {"strike": (both[1], column)}
            # A heading has the year that such a cell lacks.
            if "expiry" in above and re.fullmatch(
                r"\D{3} \d\d?", str(record.get("expiry", " ")[0])
            ):
                del record["expiry"]
            absent = set(above) - {each.name for each in own if each.name != "expiry"}
            if "symbol" in record and symbols.parse(record["symbol"][0]):
                absent = set()
            lines.append(line)
            records.append({name: above[name] for name in absent} | record)
    shape = "a call and a put in each row" if len(sides) > 1 else "a quote in each row"
    return Listing(shape, lines, records, remarks, _overlong(table), by_place)


def _label(cell: Any) -> Any:
    if not isinstance(cell, str) or symbols.pillar(cell):
        return cell
    return _AROUND_LABEL.sub("", cell).strip()


def _kind(cell: Any) -> str:
    """What a label on an axis is by its look: "pillar", "expiry", "moneyness", "number" or ""."""
    if symbols.pillar(cell := _label(cell)):
        return "pillar"
    figure, span = units.suffix(cell, units.SPANS)
    with contextlib.suppress(InputError):
        dated = symbols.DATE.search(str(cell)) and len(str(cell)) < 30
        if dated or key(cell) in OVERNIGHT or Cells(Settings()).day("", cell):
            return "expiry"
    if not _NUMBER.fullmatch(str(figure).rstrip("% ")):
        return ""
    return "expiry" if span else "moneyness" if units.is_ratio(cell) else "number"


def _axis(labels: list[Any]) -> str:
    """A lone ATM among strikes does not make them deltas."""
    kinds = [kind for kind in map(_kind, labels) if kind]
    return max(kinds, key=lambda kind: (kinds.count(kind), kind != "pillar")) if kinds else ""


def _holds(labels: list[Any], spot: float | None) -> bool:
    """Whether the spot is among these numbers."""
    numbers, cells = [], Cells(Settings(), map(str, labels))
    for label in labels:
        with contextlib.suppress(InputError):
            numbers.append(cells.number("label", _label(label)))
    return bool(spot and numbers and min(numbers) / _AMONG <= spot <= max(numbers) * _AMONG)


def _orientation(
    corner: Column, side: list[Any], top: list[Any], spot: float | None
) -> tuple[str, str] | None:
    """The names of the labels down the side and of those across the top."""
    if not ((down := _axis(side)) and (across := _axis(top))):
        return None
    words = corner.label.lower()
    strikes, times = re.search(_STRIKE_WORDS, words), re.search(_TIME_WORDS, words)
    if "expiry" in (down, across):
        expiries_down = down == "expiry"
    elif {down, across} != {"number"}:
        expiries_down = down == "number"
    elif corner.rank >= 0 and _holds(side, spot) != _holds(top, spot):
        expiries_down = _holds(top, spot)
    elif strikes or times or corner.name:
        first = times and (not strikes or times.start() < strikes.start())
        expiries_down = bool(first) or corner.name in ("expiry", "days")
    else:
        raise InputError(
            "is a matrix that does not say which way its strikes run; give "
            f"{corner.option('strike')} if they are in its first column, or else "
            f"{corner.option('expiry')}"
        )
    time, level = (down, across) if expiries_down else (across, down)
    if level == "expiry" or time not in ("expiry", "number"):
        return None
    if "delta" in words:
        level = "pillar"
    elif level == "number":
        level = "moneyness" if re.search("moneyness|strike.*%|k/s", words) else "strike"
    time = "days" if time == "number" and re.search("days|dte", words) else "expiry"
    return (time, level) if expiries_down else (level, time)


def _with_second_header(table: Table, others: list[Column]) -> list[Column]:
    """A pillar's header may span two columns, over a row of "Bid" and "Ask"."""
    below, label, result = table.rows[0][1], "", []
    for each in others:
        word = key(below[each.place]) if each.place < len(below) else ""
        label = each.label or label
        split = word in ("bid", "ask", "offer", "mid") and symbols.pillar(label)
        result.append(each._replace(label=f"{label} {word}", written=label) if split else each)
    return result


def matrix(
    table: Table, known: list[Column], others: list[Column], spot: float | None
) -> Listing | None:
    """None if the table is not one."""
    others = _with_second_header(table, others)
    # A column of tenors or strikes comes before one of dates or percentages beside it.
    corners = [each for each in known if each.name in _AXES]
    corners.sort(key=lambda each: (each.rank >= 0, _AXES.index(each.name)))
    corners += [c for c in sorted(known + others) if text_of(_column(table, c.place)) != ""][:1]
    if not corners:
        return None
    corner = corners[0]
    rest = [each for each in others if each.place != corner.place]
    names = _orientation(corner, _column(table, corner.place), [c.label for c in rest], spot)
    if names is None:
        return None

    def on_axis(label: Any, axis: str) -> bool:
        return _kind(label) in _LABELS[axis]

    def labelled(label: Any, name: str, source: str) -> Record:
        months = "(months)" * (name == "expiry" and "month" in corner.label.lower())
        years = "(years)" * (name == "expiry" and "year" in corner.label.lower())
        if name == "moneyness" and (symbols.pillar(label) or "-")[0] in ("atm", "atmf"):
            label = "100%"
        return {name: (_label(label), Column(-1, source, months or years or "()", name))}

    body = [each for each in rest if on_axis(each.label, names[1])]
    extras = [c for c in known if c.place != corner.place and c.name not in (*_AXES, *OWN)]
    rows, remarks, by_column = [], {}, {each.place: Record() for each in body}
    for line, row in table.rows:
        label = row[corner.place] if corner.place < len(row) else ""
        if on_axis(label, names[0]):
            rows.append((line, row, label))
        elif (own := meaning(label)) and own[0] not in (*_AXES, *OWN):  # A row of forwards, say.
            for place, record in by_column.items():
                record |= cells_of(row, [Column(place, str(label), str(label), own[0])])
        else:
            remarks[line] = text_of(row)
    lines, records = [], []
    side = corner.written or "the first column"
    for line, row, label in rows:
        shared = cells_of(row, extras) | labelled(label, names[0], side)
        shared[names[0]] = shared[names[0]][0], shared[names[0]][1]._replace(place=corner.place)
        for each in body:
            unit = "(%)" if "(%)" in f"{each.label} {label}" else "()"
            if cell := cells_of(row, [each._replace(name="implied_vol", label=unit)]):
                top = labelled(each.label, names[1], "the header")
                lines.append(line)
                records.append(shared | by_column[each.place] | top | cell)
    shape = "volatilities by delta" if "pillar" in names else "a matrix of volatilities"
    return Listing(shape, lines, records, remarks, _overlong(table)) if records else None


def _column(table: Table, place: int) -> list[Any]:
    return [row[place] for _, row in table.rows[:1000] if place < len(row)]


def width(row: Sequence[Any]) -> int:
    """The score of a row as a header that has no known names: the first of full width wins."""
    filled = [k for k, cell in enumerate(row, 1) if cell is not None and str(cell).strip()]
    whole = not is_title(row) and not any(re.search(r"[;\t]|\|.*\|.*\|", str(cell)) for cell in row)
    return filled[-1] if whole and 2 * len(filled) > max(filled, default=0) else 0
