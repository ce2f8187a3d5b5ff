"""The risk report in each format. In all of them the user's text stays text."""

import csv
import importlib.util
import json
import math
import re
from collections.abc import Callable
from typing import IO, Any

from sojourn._display import aligned
from sojourn.errors import InputError
from sojourn.files.saving import as_text, bracketed, printable
from sojourn.risk import display, page
from sojourn.risk.report import SECTIONS, Report
from sojourn.risk.totals import Row

#: Of the JSON, which is apart from the version of books and model files.
VERSION = 1
#: A terminal shows this many rows of a section, unless sections were asked for by name.
_MOST_ROWS = 50
#: A sheet's rows below its headings, and the characters in a cell.
_SHEET_ROWS, _CELL_LENGTH = 1_048_575, 32_767
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def _table(report: Report, stream: IO[str], book: str) -> None:
    """The total comes last, where a terminal leaves it in sight. Messages go to standard error."""
    most = _MOST_ROWS if len(report.request.sections) == len(SECTIONS) else math.inf
    blocks = []
    for name in (
        "trades",
        "near",
        "quotes",
        "group_ladders",
        "ladder",
        "underlyings",
        "groups",
        "total",
    ):
        for table in display.tables(report, name, most) if name in report.sections else ():
            cut = name == "trades" and table.cells[0][-1] == "message"
            cells = [list(map(printable, line[: len(line) - cut])) for line in table.cells]
            for k in (k for k, words in enumerate(table.words[: len(table.words) - cut]) if words):
                width = max(len(line[k]) for line in cells)
                for line in cells:
                    line[k] = line[k].ljust(width)
            lines = aligned(cells).split("\n") if cells else []
            lines[1:1] = ["-" * max(map(len, lines))] if lines else []
            blocks.append("\n".join([printable(table.title), *lines, table.note]).rstrip())
    stream.write("\n\n".join(blocks) + "\n")


def _csv(report: Report, stream: IO[str], book: str) -> None:
    """One table, whose first column says which section a row is of."""
    sections = {
        name: each for name, each in report.sections.items() if each.size
    } or report.sections
    columns = list(dict.fromkeys(name for each in sections.values() for name in each.columns))
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(["section", *map(as_text, columns)])
    for name, section in sections.items():
        writer.writerows([name, *(as_text(row.get(x)) for x in columns)] for row in section.rows())


def _json(report: Report, stream: IO[str], book: str) -> None:
    def nested(row: Row) -> Row:
        labels = {header: row.pop(column) for header, column in report.labels.items()}
        return row | {"labels": labels}

    today = report.request.today
    stream.write(f'{{"version": {VERSION}, "valuation_date": {json.dumps(today and str(today))}')
    for name, section in report.sections.items():
        if name == "total":
            stream.write(f',\n"total": {json.dumps(report.total)}')
            continue
        stream.write(f',\n"{name}": [')
        for k, row in enumerate(section.rows()):
            stream.write(
                f"{',' * bool(k)}\n  {json.dumps(nested(row) if name == 'trades' else row)}"
            )
        stream.write("\n]")
    for name, sentences in (("warnings", report.warnings), ("problems", report.problems)):
        stream.write(f',\n"{name}": {json.dumps(sentences, indent=2)}')
    stream.write("}\n")


def check_xlsx(trades: int) -> None:
    """Before any work is done."""
    if importlib.util.find_spec("openpyxl") is None:
        raise InputError("writing xlsx needs the excel extra: pip install openpyxl")
    if trades > _SHEET_ROWS:
        raise InputError(f"a sheet holds {_SHEET_ROWS:,} trades; write CSV or JSON for {trades:,}")


def _xlsx(report: Report, stream: IO[bytes], book: str) -> None:
    """A sheet for each section, and further ones for rows that it has no room for."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    workbook, bold = openpyxl.Workbook(write_only=True), Font(bold=True)

    def cell(sheet: Any, content: Any, heading: bool = False) -> Any:
        if (
            not isinstance(
                content := bracketed(content) if isinstance(content, list) else content, str
            )
            or not content
        ):
            return None if content == "" else content
        made = WriteOnlyCell(sheet, _NOT_XML.sub(" ", content)[:_CELL_LENGTH])
        made.data_type = "s"  # Or else what begins with = would be a formula.
        if as_text(content) != content:
            made.quotePrefix = True  # And it stays text when it is edited.
        if heading:
            made.font = bold
        return made

    def write(name: str, columns: Any, rows: Any) -> None:
        for k, row in enumerate(rows):
            if not k % _SHEET_ROWS:
                sheet = workbook.create_sheet(name)
                sheet.freeze_panes = "B2"
                for j, heading in enumerate(columns, 1):
                    width = {"name": 28, "message": 80}.get(heading, 14)
                    sheet.column_dimensions[get_column_letter(j)].width = width
                sheet.append([cell(sheet, heading, True) for heading in columns])
            sheet.append([cell(sheet, row[x]) for x in columns])

    for name, section in report.sections.items():
        write(name, section.columns, section.rows())
    write("messages", ["message"], ({"message": x} for x in (*report.problems, *report.warnings)))
    workbook.save(stream)


def _html(report: Report, stream: IO[str], book: str) -> None:
    stream.write(page.render(report, book))


#: Each takes the report, a stream and the book's name.
WRITERS: dict[str, Callable[[Report, Any, str], None]] = {
    "table": _table,
    "csv": _csv,
    "json": _json,
    "xlsx": _xlsx,
    "html": _html,
}
