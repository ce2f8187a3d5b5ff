"""Workbooks as programs save them, and small files that would take much memory."""

import datetime
import json
import tracemalloc
import zipfile

import pytest
import xlsxwriter
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main
from sojourn.files import book
from sojourn.files.text import Settings

HEADER = ["payoff", "strike", "expiry", "model", "sigma", "spot", "rate", "comment"]
ROW = ["call", 100, 1, "BlackScholes", 0.2, 100, 0.03, "=1+1"]
TODAY = datetime.date(2027, 3, 1)


def written(path, change=lambda sheet, made: None, **options):
    with xlsxwriter.Workbook(path, options) as made:
        sheet = made.add_worksheet()
        for line, row in enumerate((HEADER, ROW, ROW)):
            sheet.write_row(line, 0, row)
        change(sheet, made)
    return path


def trades(path):
    return [entry.trade for entry in book.read(path, Settings(TODAY), {})]


@pytest.mark.parametrize(
    "change",
    [
        lambda sheet, _: sheet.write_formula("G3", "=0.02+0.03"),
        lambda sheet, _: sheet.write_formula("G3", "=0.02+0.03", None, ""),
        lambda sheet, _: sheet.write_array_formula("G2:G3", "{=E2:E3/4}"),
    ],
)
def test_an_uncomputed_formula_fails_its_row(tmp_path, change):
    assert "rate must be a value" in str(trades(written(tmp_path / "a.xlsx", change))[1])


def test_a_computed_formula_is_read_even_if_it_is_zero(tmp_path):
    def change(sheet, _):
        sheet.write_formula("G2", "=0.02+0.03", None, 0.05)
        sheet.write_formula("G3", "=0.02-0.02", None, 0)

    with (
        zipfile.ZipFile(written(tmp_path / "a.xlsx", change)) as source,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as saved,
    ):
        for name in source.namelist():  # As a spreadsheet saves it, once it has computed it.
            saved.writestr(name, source.read(name).replace(b' fullCalcOnLoad="1"', b""))
    assert [trade[2].rate for trade in trades(tmp_path / "b.xlsx")] == [0.05, 0.0]


@pytest.mark.parametrize(("in_1904", "zero"), [(True, (1904, 1, 1)), (False, (1899, 12, 30))])
def test_both_date_systems(tmp_path, in_1904, zero):
    number = (TODAY - datetime.date(*zero)).days + 730

    def change(sheet, made):
        sheet.write("C2", number)
        sheet.write("C3", number, made.add_format({"num_format": "yyyy-mm-dd"}))

    path = written(tmp_path / "a.xlsx", change, date_1904=in_1904)
    assert [trade[0].expiry for trade in trades(path)] == [2.0, 2.0]


def peak(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_far_formatted_cells_take_no_memory(tmp_path):
    def change(sheet, made):
        shaded = made.add_format({"bg_color": "yellow"})
        for line in (*range(3, 1000), 1_048_575):
            sheet.write_blank(line, 16_383, None, shaded)

    path = written(tmp_path / "a.xlsx", change)
    trades(written(tmp_path / "plain.xlsx"))  # So that no import is counted.
    read, size = peak(lambda: trades(path))
    assert (len(read), size < 30e6) == (2, True)


@pytest.mark.parametrize(
    ("padding", "count", "message"), [(b"<c/>", 10**6, "cells and styles"), (b" ", 10**8, "unpack")]
)
def test_a_workbook_that_swells_is_refused(tmp_path, padding, count, message):
    with zipfile.ZipFile(written(tmp_path / "a.xlsx"), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", padding * count)
    with pytest.raises(sj.InputError, match=message):
        trades(tmp_path / "a.xlsx")


@pytest.mark.parametrize("part", ["a", '"a.b"', " 'a' "])
@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
def test_a_long_dotted_key_is_refused(tmp_path, line, part):
    (tmp_path / "b.toml").write_text("version = 1\n" + line.format(".".join([part] * 12_000)))
    with pytest.raises(sj.InputError, match="at most 32 parts"):
        trades(tmp_path / "b.toml")


def test_a_small_book_cannot_ask_for_endless_prices(tmp_path):
    contract = {"type": "European", "expiry": 1, "payoff": {"type": "Call", "strike": [1] * 1000}}
    shared = {"model": {"type": "BlackScholes", "sigma": 0.2}, "market": {"spot": [[1]] * 1000}}
    content = {"version": 1, "trade": [{"contract": contract}] * 6} | shared
    (tmp_path / "b.json").write_text(json.dumps(content))
    result = CliRunner().invoke(main, ["price", str(tmp_path / "b.json")])
    assert (result.exit_code, "at most 5,000,000 prices" in result.stderr) == (2, True)
