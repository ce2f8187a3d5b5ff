"""The table in a CSV or xlsx file: its header, wherever that is, and its rows."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import date
from typing import Any, NamedTuple

from sojourn import _checks as check
from sojourn.errors import InputError
from sojourn.files.text import Settings, decode
from sojourn.files.workbook import Formula, Workbook

MAX_ROWS = 1_000_000
_MAX_COLUMNS, _MAX_TITLE_ROWS, _MAX_SPARSE_CELLS = 500, 50, 5_000_000
_DELIMITERS = ",;\t|"
#: The keys that a header may hold; or a function that counts how much a row is like a header.
Known = Collection[str] | Callable[[Sequence[Any]], int]


class Table(NamedTuple):
    #: The rows above the header, and its own cells as written.
    titles: list[Sequence[Any]]
    header: list[str]
    #: Each with its line number. A cell is trimmed text, or a spreadsheet's number, date or flag.
    rows: list[tuple[int, list[Any]]]
    delimiter: str
    #: For a workbook, the day that a date's number counts from.
    epoch: date | None = None


def key(name: Any) -> str:
    """A name without its case, spaces, punctuation or unit."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", unicodedata.normalize("NFKC", str(name)).lower())


def is_workbook(raw: bytes) -> bool:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or encrypted Excel file; save it as .xlsx or CSV")
    return raw.startswith(b"PK\x03\x04")


def _trimmed(cell: Any) -> Any:
    if not isinstance(cell, str) or isinstance(cell, Formula):
        return "" if cell is None else cell
    cell = cell.strip().strip("\u200b\ufeff")
    # This is how a spreadsheet is told to keep a value as text.
    return (
        cell[2:-1]
        if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2
        else cell
    )


def _best(rows: Sequence[Sequence[Any]], known: Known) -> tuple[int, int]:
    """How many known names the likeliest header has, and its place."""
    count = known if callable(known) else lambda row: len(set(map(key, row)) & set(known))
    scores = [count(row[:_MAX_COLUMNS]) for row in rows]
    return (max(scores), scores.index(max(scores))) if scores else (0, 0)


def _csv_rows(text: str, delimiter: str, strict: bool) -> Iterator[tuple[int, list[Any]]]:
    # Padding after a closing quote is forgiven.
    text = re.sub(f'"[ \xa0]+(?={re.escape(delimiter)}|\n|$)', '"', text) if '" ' in text else text
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"line {line} is not valid CSV ({error}); check its quotes") from None


def _from_csv(text: str, known: Known) -> tuple[Iterator[tuple[int, Sequence[Any]]], str]:
    def score(delimiter: str) -> int:
        rows = itertools.islice(_csv_rows(text[:200_000], delimiter, False), _MAX_TITLE_ROWS)
        return _best([row for _, row in rows], known)[0]

    delimiter = max(_DELIMITERS, key=score)
    return _csv_rows(text, delimiter, True), delimiter


def _from_workbook(
    raw: bytes, known: Known, settings: Settings
) -> tuple[list[tuple[int, Sequence[Any]]], date]:
    book = Workbook(raw, _MAX_COLUMNS + 1)
    if settings.sheet is not None and settings.sheet not in book.names:
        raise InputError(f"--sheet must be {check.one_of(settings.sheet, book.names)}")

    def score(name: str) -> int:
        rows = itertools.islice(book.rows(name, formulas=False), _MAX_TITLE_ROWS)
        return _best([row for _, row in rows], known)[0]

    scores = {name: score(name) for name in ([settings.sheet] if settings.sheet else book.names)}
    if len(tables := [name for name in scores if scores[name] > 2]) > 1:
        raise InputError(
            f"has a table on each of the sheets {', '.join(tables)}; choose with --sheet"
        )
    rows: list[tuple[int, Sequence[Any]]] = []
    size = 0
    for line, row in book.rows(max(scores, key=scores.__getitem__)):
        rows.append((line, row))
        if (size := size + len(row)) > max(_MAX_SPARSE_CELLS, 2 * len(raw)):
            raise InputError(
                f"the sheet spans over {_MAX_SPARSE_CELLS:,} cells, most of them empty; "
                "delete what is far to the right of the table"
            )
    return rows, book.epoch


def read(raw: bytes, known: Known, settings: Settings, footer: bool = False) -> Table:
    """The header is the early row with the most `known` keys. A `footer` is a line of words."""
    rows: Iterator[tuple[int, Sequence[Any]]]
    delimiter, complete, epoch = "", True, None
    if is_workbook(raw):
        settings.unused("--encoding", settings.encoding, "a workbook")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
                listed, epoch = _from_workbook(raw, known, settings)
                rows = iter(listed)
        except InputError:
            raise
        except Exception as error:  # A damaged archive fails in many ways.
            raise InputError(f"is not a readable xlsx workbook: {error}") from None
    else:
        settings.unused("--sheet", settings.sheet, "a text file")
        text = decode(raw, settings)
        if text.count("\n") > MAX_ROWS + _MAX_TITLE_ROWS:
            raise InputError(f"a table must have at most {MAX_ROWS:,} rows; split it")
        (rows, delimiter), complete = _from_csv(text, known), text.endswith("\n")
    first = list(itertools.islice(rows, _MAX_TITLE_ROWS))
    score, place = _best([row for _, row in first], known)
    if score < 2:
        raise InputError(
            f"has no header in its first {_MAX_TITLE_ROWS} rows, such as: strike, expiry, …"
        )
    header = [str(_trimmed(cell)) for cell in first[place][1]]
    body, width = [], max(k for k, name in enumerate(header, 1) if name)
    if width > _MAX_COLUMNS:
        raise InputError(f"a table must have at most {_MAX_COLUMNS} columns; got {width:,}")
    for line, row in itertools.chain(first[place + 1 :], rows):
        cells = [_trimmed(cell) for cell in row]
        if cells.count("") < len(cells) and cells != header:
            body.append((line, cells))
    if not body or len(body) > MAX_ROWS:
        raise InputError(
            f"must have from 1 to {MAX_ROWS:,} rows below its header; got {len(body):,}"
        )
    complete |= footer and bool(re.search(r"[^\W\d]{2} [^\W\d]{2}", str(body[-1][1][0])))
    if not complete and len(body[-1][1]) < min([width, *(len(row) for _, row in body[:-1])]):
        raise InputError(f"line {body[-1][0]} is cut short; is the file complete?")
    return Table([row for _, row in first[:place]], header[:width], body, delimiter, epoch)
