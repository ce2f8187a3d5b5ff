"""The rows of an xlsx workbook, read by openpyxl within limits of memory."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from datetime import date
from typing import Any

from sojourn.errors import InputError
from sojourn.files.units import Percent

#: A workbook may unpack to this many times its size, and hold this many XML elements for each of
#: its bytes. Those of spreadsheets stay below 20 and 1. A small one has the allowance of 250 kB.
_MAX_RATIO, _MAX_ELEMENTS, _SMALL = 200, 2, 250_000
_MAX_UNPACKED = 1_000_000_000
_LAST_ROW = 1_048_576
#: Programs that cannot compute a formula store a 0 for it, and ask for this.
_UNCOMPUTED = re.compile(rb'fullCalcOnLoad="(1|true)"|calcMode="manual"|calcCompleted="(0|false)"')


class Formula(str):
    """The text of a formula that was saved without its result."""


def check_computed(name: str, cell: Any) -> None:
    if isinstance(cell, Formula):
        raise InputError(
            f"{name} must be a value; got the formula {cell[:40]!r}, saved without its result. "
            "Open the workbook in a spreadsheet, recalculate it and save it"
        )


def _content(cell: Any) -> Any:
    """A percent sign in quotes, or after a backslash, is only shown and does not scale."""
    if type(cell.value) not in (int, float) or "%" not in (shown := cell.number_format or ""):
        return cell.value
    return Percent(cell.value if "%" in re.sub(r'".*?"|\\.', "", shown) else cell.value / 100)


def _inspect(raw: bytes) -> tuple[bool, bool]:
    """Whether it has formulas, and whether a result of 0 may stand for none."""
    size, elements, formulas, doubtful = max(len(raw), _SMALL), 0, False, False
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        most = min(_MAX_RATIO * size, _MAX_UNPACKED)
        if sum(each.file_size for each in archive.infolist()) > most:
            raise InputError(
                f"a workbook of this size must unpack to at most {most // 10**6:,} MB; "
                "save the table as CSV"
            )
        for each in archive.infolist():
            with archive.open(each) as stream:
                block = b""
                while fresh := stream.read(1 << 20):
                    block = block[-40:] + fresh
                    elements += fresh.count(b"<") - fresh.count(b"</")
                    formulas = formulas or bool(re.search(rb"<(\w{1,9}:)?f[ >/]", block))
                    doubtful |= "workbook" in each.filename and bool(_UNCOMPUTED.search(block))
    if elements > _MAX_ELEMENTS * size:
        raise InputError(
            f"a workbook of this size must hold at most {_MAX_ELEMENTS * size:,} cells and styles; "
            "clear the formatting outside the table, or save it as CSV"
        )
    return formulas, doubtful


class Workbook:
    def __init__(self, raw: bytes, columns: int) -> None:
        """Cells to the right of `columns` are not read."""
        self._raw, self._columns = raw, columns
        self._has_formulas, self._zero_is_doubtful = _inspect(raw)
        self._book = self._open(data_only=True)
        self.names: list[str] = [sheet.title for sheet in self._book.worksheets]
        #: The day that a date's number counts from.
        self.epoch: date = self._book.epoch.date()

    def _open(self, data_only: bool) -> Any:
        try:
            import openpyxl
        except ImportError:
            raise InputError("reading xlsx needs the excel extra: pip install openpyxl") from None
        return openpyxl.load_workbook(io.BytesIO(self._raw), read_only=True, data_only=data_only)

    def _cells(self, book: Any, name: str) -> Iterator[tuple[int, list[Any]]]:
        """Each line that has cells, with those cells."""
        from openpyxl.cell.read_only import EMPTY_CELL

        book[name].reset_dimensions()  # Some programs write a size that is too small.
        empty = None
        rows = itertools.islice(book[name].iter_rows(max_col=self._columns), _LAST_ROW)
        for line, row in enumerate(rows, 1):
            if row is not empty and (cells := [cell for cell in row if cell is not EMPTY_CELL]):
                yield line, cells
            else:
                empty = row

    def _formulas(self, name: str) -> Iterator[tuple[int, dict[int, str]]]:
        """For the same lines, the formula in each column that has one."""
        from openpyxl.utils import range_boundaries

        arrays: list[tuple[Any, str]] = []
        for line, cells in self._cells(self._open(data_only=False), name):
            own = {cell.column: cell.value for cell in cells if cell.data_type == "f"}
            for column, formula in own.items():
                if not isinstance(formula, str):  # An array formula fills a range.
                    own[column] = str(getattr(formula, "text", "="))
                    arrays.append((range_boundaries(formula.ref), own[column]))
            arrays = [(box, text) for box, text in arrays if line <= box[3]]
            for (left, _, right, _), text in arrays:
                own |= dict.fromkeys(range(left, min(right, self._columns) + 1), text)
            yield line, own

    def rows(self, name: str, formulas: bool = True) -> Iterator[tuple[int, list[Any]]]:
        """Each line that has values, and those up to the last."""
        written = self._formulas(name) if formulas and self._has_formulas else None
        for line, cells in self._cells(self._book, name):
            own, values = {} if written is None else next(written)[1], {}
            for cell in cells:
                absent = cell.value is None and cell.data_type != "str"
                if cell.column in own and (absent or (self._zero_is_doubtful and cell.value == 0)):
                    values[cell.column] = Formula(own[cell.column])
                elif cell.value is not None:
                    values[cell.column] = _content(cell)
            if values:
                yield line, [values.get(column) for column in range(1, max(values) + 1)]
