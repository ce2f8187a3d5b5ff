"""Books in rows, as people save them, and what comes out."""

import csv
import datetime
import io
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import openpyxl
import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main, output
from sojourn.files import book, text
from sojourn.files.text import Settings

TODAY = datetime.date(2027, 1, 4)
HEADER = "name,contract,payoff,strike,expiry,lower,model,sigma,spot,rate"
CLEAN = f"""{HEADER}
café,Barrier,call,1250.5,2027-06-30,1100,BlackScholes,0.25,1290,0.03
put,American,put,1200,2027-12-07,,BlackScholes,0.2,1290,0.03
"""
TRADES = [
    (sj.Barrier(sj.Call(1250.5), 177 / 365, 1100), sj.BlackScholes(0.25), sj.Market(1290, 0.03)),
    (sj.American(sj.Put(1200), 337 / 365), sj.BlackScholes(0.2), sj.Market(1290, 0.03)),
]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8", name="book.csv"):
        (tmp_path / name).write_bytes(content.encode(encoding))
        return tmp_path / name

    return save


def trades(path, **settings):
    return [entry.trade for entry in book.read(path, Settings(TODAY, **settings), {})]


def run(path, *options):
    return CliRunner().invoke(
        main, ["price", str(path), "--valuation-date", "2027-01-04", *map(str, options)]
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(saved, encoding):
    entries = book.read(saved(CLEAN.replace("\n", "\r\n"), encoding), Settings(TODAY), {})
    assert [entry.trade for entry in entries] == TRADES
    assert entries[0].name == "café"


def test_a_code_page_is_a_stated_guess_or_an_option(saved):
    path = saved(CLEAN.replace("café", "пут"), "cp1251")
    assert "--encoding" in run(path).stderr
    assert "пут" in run(path, "--encoding", "cp1251").stdout


@pytest.mark.parametrize(
    "content",
    [
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("1250,5", "1.250,5").replace("1100", "1.100"),
        EUROPEAN.replace("1290", "1\u00a0290,00 €"),
        CLEAN.replace(",", "\t"),
        CLEAN.upper(),
        CLEAN.replace(",", " , ").replace("BlackScholes", "black-scholes"),
        "Desk 4, positions\n\nas of Monday\n" + CLEAN.replace("\nput", "\n\n,,,\nput") + "\n\n",
        CLEAN.replace("0.03", "3%").replace("0.25", "25 %"),
        CLEAN.replace("0.03", "3").replace("rate", "Rate (%)"),
        CLEAN.replace("0.03", "300").replace("rate", "Rate [bps p.a.]"),
        CLEAN.replace("0.03", "300bp").replace("rate", "rate %").replace("spot", "Spot (EUR)"),
        CLEAN.replace("2027-06-30", "177d").replace("expiry", "Expiry (YYYY-MM-DD)"),
        CLEAN.replace("2027-06-30", "177").replace("expiry", "Maturity (days)"),
        CLEAN.replace("1290", '"1,290"').replace("1250.5", '"1,250.50"'),
        CLEAN.replace("2027-06-30", "30/06/2027").replace("2027-12-07", "7/12/2027"),
        CLEAN.replace("2027-06-30", "6/30/27").replace("2027-12-07", "12/07/27"),
        CLEAN.replace("2027-06-30", "30-Jun-27").replace("2027-12-07", '"December 7, 2027"'),
        CLEAN.replace("2027-06-30", "20270630").replace("2027-12-07", "07.12.2027 00:00"),
        CLEAN.replace("2027-06-30", "46568").replace(",,", ",n/a,"),
        CLEAN.replace("rate\n", "rate,Notes\n").replace("0.03\n", "0.03,hedge\n"),
        CLEAN.replace("name,", ",name,").replace("\ncafé", "\n0,café").replace("\nput", "\n1,put"),
    ],
)
def test_files_as_people_save_them(saved, content):
    assert trades(saved(content)) == TRADES


def workbook(path, rows, more=()):
    made = openpyxl.Workbook()
    for sheet, content in ((made.active, rows), (made.create_sheet("other"), more)):
        for row in content:
            sheet.append(row)
    made.save(path)
    return path


def test_a_workbook(tmp_path):
    june = datetime.datetime(2027, 6, 30)
    rows = [
        ["Positions"],
        HEADER.split(","),
        ["café", "Barrier", "call", 1250.5, june, 1100, "BlackScholes", "25%", 1290, 0.03],
        [],
        ["put", "American", "put", 1200, "7 Dec 2027", None, "BlackScholes", 0.2, 1290, 0.03],
    ]
    assert trades(workbook(tmp_path / "a.xlsx", rows, [["notes"]])) == TRADES
    assert "--sheet" in run(workbook(tmp_path / "b.xlsx", rows, rows)).stderr
    assert trades(tmp_path / "b.xlsx", sheet="other") == TRADES
    rows[4][5] = "=1000+1"
    assert "lower must be" in str(trades(workbook(tmp_path / "c.xlsx", rows))[1])
    (tmp_path / "d.xlsx").write_bytes((tmp_path / "a.xlsx").read_bytes()[:900])
    assert "not a readable xlsx" in run(tmp_path / "d.xlsx").stderr


def test_json_and_dates_in_nested_books(saved):
    tables = [
        dict(zip(("contract", "model", "market"), map(sj.to_dict, t), strict=True)) for t in TRADES
    ]
    tables[0]["contract"] |= {"expiry": "2027-06-30", "upper": None}
    assert trades(saved(json.dumps({"version": 1, "trade": tables}), name="b.json")) == TRADES
    assert "repeated" in run(saved('{"version": 1, "version": 1}', name="b.json")).stderr


def test_a_percent_format_is_applied_once(tmp_path):
    made = openpyxl.Workbook()
    made.active.append(["payoff", "strike", "expiry", "model", "sigma (%)", "spot", "rate"])
    for sigma, rate, forms in ((0.25, 0.03, ("0%", "0.0%")), (25, 3, ("0", '0.0"%"'))):
        made.active.append(["call", 100, "6M", "BlackScholes", sigma, 100, rate])
        for column, form in zip((5, 7), forms, strict=True):
            made.active.cell(made.active.max_row, column).number_format = form
    made.save(tmp_path / "a.xlsx")
    expected = sj.European(sj.Call(100), 0.5), sj.BlackScholes(0.25), sj.Market(100, 0.03)
    assert trades(tmp_path / "a.xlsx") == [expected] * 2


def test_units_in_lists_and_for_rates(saved):
    content = """contract,payoff,strike,expiry,fixings,model,sigma,spot,rate (%)
Asian,call,95%,1Y,3M|6M|1Y,BlackScholes,0.2,100%,6M:1|2y:2
Asian,call,95,1Y,1M,BlackScholes,0.2,100,1
"""
    good, bad = trades(saved(content))
    assert good[0] == sj.Asian(sj.Call(0.95), 1, [0.25, 0.5, 1])
    assert good[2] == sj.Market(1, sj.Curve([0.5, 2], [0.01, 0.02]))
    assert "a count of dates, or a list" in str(bad)


def test_nested_books_have_the_same_units_and_fill_in_from_a_saved_market(saved):
    def read(expiry, market):
        contract = {"type": "European", "payoff": {"type": "Put", "strike": 9}, "expiry": expiry}
        content = json.dumps({"version": 1, "trade": [{"contract": contract, "market": market}]})
        fitted = {"model": sj.to_dict(TRADES[0][1]), "market": {"spot": 10, "rate": 0.03}}
        return book.read(saved(content, name="b.json"), Settings(), fitted)[0].trade

    found = read("18M", {"spot": 11, "dividend_yield": "2%"})
    assert (found[0].expiry, found[2]) == (1.5, sj.Market(11, 0.03, 0.02))
    assert "write 3%" in str(read(1, {"rate": {"times": [1], "zero_rates": [3]}}))
    assert "write 90d" in str(read(90, {}))


def test_a_missing_rate_is_noted(saved):
    content = CLEAN.replace(",rate", "").replace(",0.03", "")
    assert "rate, so it is taken as 0" in run(saved(content)).stderr


def test_lists_in_cells(saved):
    content = """type,option,strike,expiry,fixings,past,model,sigma,spot,rate,dividends
Asian,C,90|100,1,0.5|2028-01-04,97,BlackScholes,0.2,100,1:1%|2:2%,2027-03-18:1.5
Lookback,put,,1,,,BlackScholes,0.2,100,0,
Asian,put,90,1,12.0,,BlackScholes,0.2,100,0,
"""
    found = trades(saved(content))
    assert found[0][0] == sj.Asian(sj.Call([90, 100]), 1, [0.5, 1], past=[97])
    assert found[0][2] == sj.Market(100, sj.Curve([1, 2], [0.01, 0.02]), 0, [(0.2, 1.5)])
    assert (found[1][0], found[2][0].fixings) == (sj.Lookback("put", 1), 12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2027-06-30", "06/07/2027", "--date-order"),
        ("2027-06-30", "2026-06-30", "before the valuation date"),
        ("2027-06-30", "2027-06-31", "a date that exists"),
        ("1250.5", "1,250.5", "column with no header"),
        ("0.25,1290,0.03", "0.25,1290,3", "write 3% or 0.03"),
        ("0.25,1290,0.03", "0.25,1290,N/A", "rate is empty"),
        ("0.25,", "25,", "write 25%"),
        ("0.25,1290,0.03", "0.25,1290,1:3|2:3.5", "write 3% or 0.03"),
        ("2027-06-30", "177", "write 177d"),
        ("2027-06-30", "5%", "a term such as 3M"),
        ("1100", "90%", "lower must be in the spot's units"),
        ("1250.5", "12o0", "strike must be a number"),
        ("Barrier", "European", "lower must be empty"),
        ("Barrier", "Barier", "Did you mean 'Barrier'"),
    ],
)
def test_a_doubtful_row_fails_alone_with_its_cause(saved, old, new, message):
    result = run(saved(CLEAN.replace(old, new)))
    assert result.exit_code == 1
    assert message in result.stderr
    assert "(line 2)" in result.stderr
    assert [line.split()[-1] for line in result.stdout.splitlines()[2:]] == ["failed", "ok"]


def test_an_ambiguous_decimal_mark_needs_an_option(saved):
    path = saved("payoff;strike;expiry;model;sigma;spot\ncall;1,250;1;BlackScholes;20%;2\n")
    assert "--decimal" in str(trades(path)[0])
    assert [trades(path, decimal=d)[0][0].payoff.strike for d in ("comma", "point")] == [1.25, 1250]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("strike", "strke"), "'strke'. Did you mean 'strike'?"),
        (CLEAN.replace("lower", "Barrier"), "goes in lower or upper"),
        (CLEAN.replace("expiry", "expiry (business days)"), "it may be days, weeks"),
        (CLEAN.replace("spot", "spot ('000)"), "is not understood"),
        (CLEAN.replace("rate", "rate (% monthly)"), "is not understood"),
        (CLEAN.replace("lower", "Strike"), "two columns for strike"),
        (CLEAN.replace("café", '"café'), "check its quotes"),
        (CLEAN[:-12], "cut short"),
        (HEADER, "rows below its header"),
        ("", "no header"),
    ],
)
def test_an_unusable_file(saved, content, message):
    result = run(saved(content))
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_date_needs_the_valuation_date(saved):
    assert "--valuation-date" in CliRunner().invoke(main, ["price", str(saved(CLEAN))]).stderr


def test_a_file_past_the_limit_is_refused_at_once(tmp_path):
    with (tmp_path / "big.csv").open("wb") as stream:
        stream.truncate(text.MAX_BYTES + 1)
    assert "at most 100 MB" in run(tmp_path / "big.csv").stderr


def test_csv_and_json_output(saved, tmp_path):
    path = saved(CLEAN.replace("café", "=1+1") + "bad,European,call,1,1,,CEV,1,1,0\n")
    assert run(path, "-o", tmp_path / "out.json").exit_code == 1
    document = json.loads((tmp_path / "out.json").read_text())
    rows = list(csv.DictReader(io.StringIO(run(path, "--format", "csv").stdout)))
    exact = sj.price(*TRADES[0])
    assert document["version"] == 1
    assert [row["name"] for row in (document["results"][0], rows[0])] == ["=1+1", "'=1+1"]
    assert document["results"][0]["value"] == float(rows[0]["value"]) == exact.value
    assert float(rows[0]["theta"]) == exact.theta < 0
    assert (rows[2]["value"], rows[2]["status"], rows[2]["message"]) == (
        "",
        "failed",
        "CEV needs beta",
    )


def test_a_saved_model_of_version_1(saved):
    path = saved("contract,payoff,strike,expiry,lower\nBarrier,call,100,2028-01-04,90\n")
    fitted = Path(__file__).with_name("model-1.json")
    assert (
        "8.1388"
        in CliRunner().invoke(main, ["price", str(path), "--model-file", str(fitted)]).stdout
    )


def test_the_book_is_never_overwritten(saved):
    path = saved(CLEAN)
    assert run(path, "-o", path).exit_code == 2
    assert path.read_text(encoding="utf-8") == CLEAN


def test_an_interrupt_while_writing_leaves_the_old_file(saved, tmp_path, monkeypatch):
    def interrupted(body, stream, references):
        stream.write("half")
        raise KeyboardInterrupt

    monkeypatch.setitem(output.WRITERS, "csv", interrupted)
    target = saved("old", name="out.csv")
    assert run(saved(CLEAN), "-o", target).exit_code == 130
    assert target.read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["book.csv", "out.csv"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.slow
def test_ctrl_c_ends_a_long_run_cleanly(saved, tmp_path):
    rows = (f"é,American,put,{k},1,,BlackScholes,0.2,100,0.03\n" for k in range(50, 30_050))
    path = saved(f"{HEADER}\n{''.join(rows)}", "cp1252")
    command = [
        sys.executable,
        "-m",
        "sojourn",
        "price",
        path,
        "-o",
        tmp_path / "out.csv",
        "--tol=1e-7",
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stderr.readline().startswith("Note")  # The book has been read.
        time.sleep(1.0)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1].strip() == "Interrupted."
    assert process.returncode == 130
    assert list(tmp_path.iterdir()) == [path]
