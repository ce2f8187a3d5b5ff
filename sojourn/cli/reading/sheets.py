"""The table in a CSV or xlsx file: its header, wherever that is, and its rows."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from sojourn import _checks as check
from sojourn.cli.reading.text import Settings, decode
from sojourn.cli.reading.units import Percent
from sojourn.errors import InputError

MAX_ROWS = 1_000_000
_MAX_COLUMNS, _MAX_TITLE_ROWS, _MAX_UNPACKED = 500, 50, 1_000_000_000
_DELIMITERS = ",;\t|"


class Table(NamedTuple):
    #: The rows above the header, and its own cells as written.
    titles: list[Sequence[Any]]
    header: list[str]
    #: Each with its line number. A cell is trimmed text, or a spreadsheet's number, date or flag.
    rows: list[tuple[int, list[Any]]]
    delimiter: str


def key(name: Any) -> str:
    """A name without its case, spaces, punctuation or unit."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", unicodedata.normalize("NFKC", str(name)).lower())


def is_workbook(raw: bytes) -> bool:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or encrypted Excel file; save it as .xlsx or CSV")
    return raw.startswith(b"PK\x03\x04")


def _trimmed(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    cell = cell.strip().strip("\u200b\ufeff")
    # This is how a spreadsheet is told to keep a value as text.
    return (
        cell[2:-1]
        if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2
        else cell
    )


def _best(rows: Sequence[Sequence[Any]], known: Collection[str]) -> tuple[int, int]:
    """How many known names the likeliest header has, and its place."""
    scores = [len({key(cell) for cell in row[:_MAX_COLUMNS]} & set(known)) for row in rows]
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


def _from_csv(text: str, known: Collection[str]) -> tuple[Iterator[tuple[int, Sequence[Any]]], str]:
    def score(delimiter: str) -> int:
        rows = itertools.islice(_csv_rows(text[:200_000], delimiter, False), _MAX_TITLE_ROWS)
        return _best([row for _, row in rows], known)[0]

    delimiter = max(_DELIMITERS, key=score)
    return _csv_rows(text, delimiter, True), delimiter


def _content(cell: Any) -> Any:
    """A percent sign in quotes, or after a backslash, is only shown and does not scale."""
    if type(cell.value) not in (int, float) or "%" not in (shown := cell.number_format or ""):
        return cell.value
    return Percent(cell.value if "%" in re.sub(r'".*?"|\\.', "", shown) else cell.value / 100)


def _from_workbook(
    raw: bytes, known: Collection[str], settings: Settings
) -> list[tuple[int, Sequence[Any]]]:
    try:
        import openpyxl
    except ImportError:
        raise InputError("reading xlsx needs the excel extra: pip install openpyxl") from None

    def rows(book: Any, name: str, most: int) -> list[Any]:
        book[name].reset_dimensions()  # Some programs write a size that is too small.
        found = itertools.islice(book[name].iter_rows(max_col=None), most)
        return [[_content(cell) for cell in row] for row in found]

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(each.file_size for each in archive.infolist()) > _MAX_UNPACKED:
            raise InputError(f"a workbook must unpack to at most {_MAX_UNPACKED // 10**6:,} MB")
        computed = any(
            re.search(rb"<(\w+:)?f[ >]", archive.read(name))
            for name in archive.namelist()
            if "worksheets/" in name
        )
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    names = [sheet.title for sheet in book.worksheets]
    if settings.sheet is not None and settings.sheet not in names:
        raise InputError(f"--sheet must be {check.one_of(settings.sheet, names)}")
    scores = {name: _best(rows(book, name, _MAX_TITLE_ROWS), known)[0] for name in names}
    tables = [settings.sheet] if settings.sheet else [name for name in names if scores[name] > 2]
    if len(tables) > 1:
        raise InputError(
            f"has a table on each of the sheets {', '.join(tables)}; choose with --sheet"
        )
    name = tables[0] if tables else max(names, key=scores.__getitem__)
    found = rows(book, name, MAX_ROWS + 2 * _MAX_TITLE_ROWS)
    if computed and not _has_values(raw):
        formulas = rows(openpyxl.load_workbook(io.BytesIO(raw), read_only=True), name, len(found))
        for row, written in zip(found, formulas, strict=False):
            for k, (value, formula) in enumerate(zip(row, written, strict=False)):
                row[k] = formula if value is None else value  # As text, which no number reads.
    return list(enumerate(found, 1))


def _has_values(raw: bytes) -> bool:
    """Whether each formula was saved with its result. Only a spreadsheet saves those."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        empty = rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>'
        return not any(re.search(empty, sheet) for sheet in sheets)


def read(raw: bytes, known: Collection[str], settings: Settings) -> Table:
    """The header is the early row with the most `known` keys."""
    rows: Iterator[tuple[int, Sequence[Any]]]
    delimiter, complete = "", True
    if is_workbook(raw):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
                rows = iter(_from_workbook(raw, known, settings))
        except InputError:
            raise
        except Exception as error:  # A damaged archive fails in many ways.
            raise InputError(f"is not a readable xlsx workbook: {error}") from None
    else:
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
    found, width = [], max(k for k, name in enumerate(header, 1) if name)
    if width > _MAX_COLUMNS:
        raise InputError(f"a table must have at most {_MAX_COLUMNS} columns; got {width:,}")
    for line, row in itertools.chain(first[place + 1 :], rows):
        cells = [_trimmed(cell) for cell in row]
        if cells.count("") < len(cells) and cells != header:
            found.append((line, cells))
    if not found or len(found) > MAX_ROWS:
        raise InputError(
            f"must have from 1 to {MAX_ROWS:,} rows below its header; got {len(found):,}"
        )
    if not complete and len(found[-1][1]) < min([width, *(len(row) for _, row in found[:-1])]):
        raise InputError(f"line {found[-1][0]} is cut short; is the file complete?")
    return Table([row for _, row in first[:place]], header[:width], found, delimiter)
