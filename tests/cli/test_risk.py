"""``sojourn risk``: its sums, its sections and each of its formats."""

import csv
import io
import json
import os
import re
import shutil
import subprocess

import numpy as np
import openpyxl
import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main
from sojourn.pricing import books
from sojourn.risk import revaluation
from sojourn.validation import closed_form

HEADER = "name,desk,underlying,quantity,contract,payoff,strike,expiry,lower,model,sigma,spot,rate"
BOOK = f"""{HEADER}
a,flow,ACME,1000,European,call,100,1,,BlackScholes,0.2,100,0.03
b,flow,ACME,-300,Barrier,put,110,0.5,97,BlackScholes,0.3,100,0.03
c,exotics,BOLT,-2000,European,put,50,7d,,BlackScholes,0.4,48,0.03
"""
HELD = [
    (1000, sj.European(sj.Call(100), 1), 0.2, 100),
    (-300, sj.Barrier(sj.Put(110), 0.5, 97), 0.3, 100),
    (-2000, sj.European(sj.Put(50), 7 / 365), 0.4, 48),
]
HOSTILE = ["=1+1", "<script>document.title='run'</script>", "\x1b[2J[bold]x", "@SUM(A1)"]


def worth(held=HELD, spot=0.0, vol=0.0):
    return sum(
        quantity * closed_form(x, sj.BlackScholes(sigma + vol), sj.Market(s * (1 + spot), 0.03))
        for quantity, x, sigma, s in held
    )


@pytest.fixture
def run(tmp_path):
    def risk(content, *options, name="book.csv"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        arguments = ["risk", str(tmp_path / name), "--jobs=1", *map(str, options)]
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    return risk


@pytest.fixture
def read(run):
    return lambda *given, **name: json.loads(run(*given, "--format=json", **name).stdout)


def test_totals_and_the_ladder_hold_against_closed_forms(read):
    made = read(BOOK)
    total, step = made["total"], 1e-4
    assert (made["version"], total["status"], total["trades"]) == (1, "ok", 3)
    assert abs(total["value"] - worth()) <= total["error"]
    assert total["error"] == pytest.approx(sum(row["error"] for row in made["trades"]))
    assert min(row["error"] for row in made["trades"]) > 0
    up, down = worth(spot=step), worth(spot=-step)
    assert total["cash_delta"] == pytest.approx((up - down) / (2 * step), rel=1e-4)
    assert total["cash_gamma"] == pytest.approx((up - 2 * worth() + down) / step**2, rel=1e-3)
    assert total["vega"] == pytest.approx((worth(vol=step) - worth(vol=-step)) / 2 / step, rel=1e-3)
    assert len(made["ladder"]) == 55
    for cell in made["ladder"]:
        exact = worth(spot=cell["spot_shift"], vol=cell["vol_shift"])
        assert abs(cell["value"] - exact) <= cell["error"] < 2
        assert cell["change"] == pytest.approx(cell["value"] - total["value"], abs=1e-8)


def test_deltas_are_added_only_on_one_underlying(read):
    made = read(BOOK, "--by", "Desk", "--by", "contract", "--spot-shifts=10", "--vol-shifts=0")
    deltas, groups = [row["delta"] for row in made["trades"]], made["groups"]
    assert (made["total"]["delta"], made["total"]["gamma"]) == (None, None)
    assert [(row["by"], row["name"], row["delta"]) for row in groups] == [
        ("desk", "flow", deltas[0] + deltas[1]),
        ("desk", "exotics", deltas[2]),
        ("contract", "European", None),
        ("contract", "Barrier", deltas[1]),
    ]
    assert [(row["name"], row["delta"]) for row in made["underlyings"]] == [
        ("ACME", groups[0]["delta"]),
        ("BOLT", deltas[2]),
    ]
    cell = made["group_ladders"][1]
    assert abs(cell["value"] - worth(HELD[:2], spot=0.1)) <= cell["error"]
    unnamed = read(BOOK, "--ignore=underlying", "--only=underlyings")["underlyings"]
    assert [row["name"] for row in unnamed] == ["spot 100", "spot 48"]


def test_a_failed_trade_is_plain_in_every_sum(run, read):
    broken = BOOK.replace("0.3,", "-0.3,")
    made = read(broken)
    assert [row["status"] for row in made["groups"]] == ["incomplete", "ok"] * 2
    assert abs(made["total"]["value"] - worth(HELD[::2])) <= made["total"]["error"]
    assert {cell["missing"] for cell in made["ladder"]} == {made["total"]["failed"]} == {1}
    table = run(broken)
    assert (table.exit_code, table.stderr[:16]) == (1, "b: sigma must be")
    assert "without 1 failed trade" in table.stdout.splitlines()[-1]
    assert "The total is incomplete: without 1 failed trade" in run(broken, "--format=html").stdout
    assert "failed" in run(BOOK.replace(",0.03", ",3")).stdout
    assert "failed" in run(BOOK.replace(",0.03", ",3"), "--format=html").stdout
    missed = read(BOOK, "--tol=1e-13", "--time-limit=1e-9", "--only=total")["total"]
    assert (missed["status"], missed["not_converged"]) == ("not converged", 3)


def test_currencies_and_lists(read):
    made = read(BOOK.replace("desk", "ccy").replace("call,100", "call,90|100"), "--vol-shifts=0")
    assert made["total"]["message"] == "adds EXOTICS, FLOW unconverted"
    assert [row["name"] for row in made["trades"]] == ["a [0]", "a [1]", "b", "c"]
    assert "spot must be one number" in read(BOOK.replace(",48,", ",48|50,"))["problems"][0]


def test_what_is_near(read):
    content = """name,contract,payoff,strike,expiry,lower,upper,monitoring,fixings,dates,trigger,\
coupon,contract_reference,protection,protection_monitoring,model,sigma,spot,rate
far,Barrier,call,100,1,80,,,,,,,,,,{0}
dead,Barrier,call,100,5d,101,,,,,,,,,,{0}
steps,Barrier,call,100,1,,5d:120|1Y:104,,,,,,,,,{0}
past,Barrier,call,100,1,,99,30d|1Y,,,,,,,,{0}
note,Autocallable,,,,,,,,3d|1Y,105%|101%,5%,98,99%,continuous,{0}
mean,Asian,call,100,1,,,,9d|1Y,,,,,,,{0}
pin,European,DigitalPut,99.5,10d,,,,,,,,,,,{0}
""".format("BlackScholes,0.2,100,0")
    rows = read(content, "--only=near", "--valuation-date=2027-01-04", "--tol=0.01")["near"]
    assert [(x["name"], x["event"], x["level"], x["days"], x["state"]) for x in rows] == [
        ("dead", "lower barrier", 101, 0, "breached"),
        ("past", "upper barrier", 99, 30, "beyond"),
        ("pin", "digital strike", 99.5, 10, ""),
        ("note", "trigger", pytest.approx(102.9), 3, ""),
        ("note", "lower barrier", pytest.approx(97.02), 0, ""),
        ("steps", "upper barrier", 104, 5, ""),
        ("note", "fixing", None, 3, ""),
        ("mean", "fixing", None, 9, ""),
        ("pin", "expiry", None, 10, ""),
    ]
    assert (rows[3]["distance"], rows[3]["date"]) == (pytest.approx(0.029), "2027-01-07")


def test_risk_by_quote_is_what_a_refit_shows(read, tmp_path):
    market, vols = sj.Market(100, 0.03), np.array([0.23, 0.2, 0.19])
    content = "quantity,payoff,strike,expiry\n7,call,95,1\n-2,call,105,1\n3,call,95,1\n1,put,90,2\n"

    def fitted(vols):
        quotes = {"expiry": 1.0, "strike": [85, 100, 115], "implied_vol": vols}
        fit, path = sj.calibrate(sj.CEV(2.0, 0.5), quotes, market), tmp_path / "fit.json"
        sj.save(fit, path)
        return read(content, "--model-file", path, "--only=total", "--only=quotes", "--tol=1e-6")

    move = np.array([1e-3, 0, 0])
    refitted = fitted(vols + move)["total"]["value"] - fitted(vols - move)["total"]["value"]
    first = fitted(vols)["quotes"][0]
    assert (first["strike"], first["missing"]) == (85, 0)
    assert first["vega"] == pytest.approx(refitted / 2e-3, rel=5e-3)


def hostile():
    rows = (
        f'"{x}","{x}","{x}",-1,European,call,100,1,,BlackScholes,0.2,100,0,"{x}"' for x in HOSTILE
    )
    return f"{HEADER},=head<i>\n" + "\n".join(rows) + "\n", "--by", "=head<i>"


def test_users_text_stays_text(run, read, tmp_path):
    given = *hostile(), "--spot-shifts=5", "--vol-shifts=0"
    assert [row["labels"]["desk"] for row in read(*given)["trades"]] == HOSTILE
    table = run(*given).stdout
    assert "\x1b" not in table
    assert "[bold]x" in table
    cells = [x for row in csv.reader(io.StringIO(run(*given, "--format=csv").stdout)) for x in row]
    assert {"'=1+1", "'@SUM(A1)", "'=head<i>", "-1.0"} <= set(cells)
    assert not any(cell.startswith(("=", "@", "\x1b")) for cell in cells)
    page = run(*given, "--format=html", name="<i>.csv").stdout
    assert "&lt;script&gt;" in page
    assert not re.search("<script|<i>|\x1b|https?:|src=", page)
    run(*given, "-o", tmp_path / "risk.xlsx")
    sheets = openpyxl.load_workbook(tmp_path / "risk.xlsx")
    assert [cell.value for cell in sheets["trades"]["A"]][1:3] == HOSTILE[:2]
    assert not any(x.data_type == "f" for sheet in sheets for row in sheet.rows for x in row)


def test_each_format_has_the_same_total(run, read, tmp_path):
    given = BOOK, "--only=total", "--only=trades"
    total = read(*given)["total"]["value"]
    rows = list(csv.DictReader(io.StringIO(run(*given, "--format=csv").stdout)))
    assert [row["section"] for row in rows] == ["total", *["trades"] * 3]
    assert float(rows[0]["value"]) == total
    run(*given, "-o", tmp_path / "risk.xlsx")
    assert openpyxl.load_workbook(tmp_path / "risk.xlsx")["total"]["B2"].value == pytest.approx(
        total
    )
    assert f"{total:,.2f}" in run(*given).stdout.splitlines()[-1]


@pytest.mark.slow
def test_processes_and_a_cluster_give_the_same(run, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    quotes = {"expiry": 1.0, "strike": [85, 100, 115], "implied_vol": [0.23, 0.2, 0.19]}
    sj.save(sj.calibrate(sj.BlackScholes(0.2), quotes, sj.Market(100)), tmp_path / "fit.json")
    given = BOOK, "--model-file", tmp_path / "fit.json", "--format=json", "--vol-shifts=0"
    here = run(*given).stdout
    assert len(json.loads(here)["quotes"]) == 3
    monkeypatch.setattr(books, "_TRIAL", -1.0)
    monkeypatch.setattr(books, "_WORTHWHILE", 0.0)
    monkeypatch.setattr(revaluation, "_VEGA_MOVE", None)  # So this process can price nothing.
    assert run(*given, "--jobs=2").stdout == here
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:
        assert run(*given, "--scheduler", cluster.scheduler_address).stdout == here


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--by=dsk", "Did you mean 'desk'?"),
        ("--spot-shifts=-0.1,0.1", "is in percent; write 10%"),
        ("--spot-shifts=-100", "must be"),
        ("--vol-shifts=nan", "must be"),
        ("--near=1,2", "one distance"),
        ("--near-days=-1", "--near-days must be"),
        ("--format=xlsx", "needs a file"),
        ("--only=quotes", "holds its quotes"),
        ("--output=risk.pdf", ".csv, .html, .json, .txt or .xlsx"),
    ],
)
def test_bad_options(run, options, message):
    result = run(BOOK, options)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.slow
def test_a_browser_opens_the_page_and_finds_its_totals(run, tmp_path):
    names = "chromium", "chromium-browser", "google-chrome"
    browser = next(filter(None, map(shutil.which, names)), None)
    if browser is None and os.environ.get("SOJOURN_TEST_BROWSER") != "1":
        pytest.skip("needs Chromium on the PATH")
    assert browser is not None
    page, script = tmp_path / "risk.html", "<script>document.title='run'</script>"
    assert run(BOOK.replace("flow", script), "--tol=1e-7", "-o", page).exit_code == 0
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, timeout=120, check=True).stdout.decode()
    shown = {k: float(x.replace(",", "")) for k, x in re.findall(r'id="total-(\w+)">([^<]+)', dom)}
    assert shown["value"] == pytest.approx(worth(), abs=0.01)
    assert shown["vega"] == pytest.approx((worth(vol=1e-4) - worth(vol=-1e-4)) / 2e-4, rel=1e-4)
    assert "<title>Risk of book.csv</title>" in dom
    assert dom.count("<polyline") == 5
    assert "<script" not in dom
