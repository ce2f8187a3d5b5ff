"""What the commands say of quotes, fits and trades that are probably not as meant."""

import datetime
import json
import math

import numpy as np
import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main

MODEL, MARKET = sj.BlackScholes(0.25), sj.Market(100, 0.05, 0.02)
TODAY, STRIKES = datetime.date(2027, 3, 5), np.arange(80.0, 121, 5)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, rows):
    with open(name, "w") as stream:
        stream.writelines(
            ",".join(map(str, row)) + "\n" for row in [rows[0], *map(dict.values, rows)]
        )


def quotes(style=sj.European):
    rows = []
    for days in (28, 91, 182):
        for kind in (sj.Call, sj.Put):
            values = sj.price(style(kind(STRIKES), days / 365), MODEL, MARKET).value
            common = {"expiry": TODAY + datetime.timedelta(days), "option": kind.__name__}
            pairs = zip(STRIKES, values.round(3), strict=True)
            rows += [common | {"strike": strike, "mid": value} for strike, value in pairs]
    return rows


def fit(rows, *options):
    save("q.csv", rows)
    usual = f"calibrate q.csv -o m.json --model black-scholes --valuation-date {TODAY} --spot 100"
    return CliRunner().invoke(main, [*usual.split(), *options])


def saved():
    with open("m.json") as stream:
        return json.load(stream)


def price(*options, **columns):
    save("b.csv", [{"payoff": "call", "strike": 100, "expiry": 0.25} | columns])
    command = ["price", "b.csv", "--model-file", "m.json", "--format", "json", *options]
    result = CliRunner().invoke(main, command)
    return result, json.loads(result.stdout)["results"][0]


def test_sound_quotes_reach_a_price_in_silence():
    fitted = fit([row | {"last": row["mid"] + 1, "underlying": "ABC"} for row in quotes()])
    priced, row = price()
    assert "Warning" not in fitted.stderr
    assert (priced.stderr, row["message"]) == ("", "")
    assert saved()["model"]["sigma"] == pytest.approx(0.25, abs=1e-3)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (quotes, ["--spot", "100.6"], "spot of 100.6 disagrees"),
        (quotes, ["--spot", "99", "--rate", "5%", "--dividend-yield", "2%"], "spot of 99"),
        (lambda: [r | {"iv": 0.5} for r in quotes()], [], "0.5 times the file's own"),
    ],
)
def test_a_doubtful_fit_warns_now_and_when_it_is_used(rows, options, message):
    assert message in fit(rows(), *options).stderr
    result, row = price()
    assert (result.exit_code, row["status"]) == (0, "ok")
    assert message in result.stderr
    assert message in row["message"]


def test_weekend_expiries_are_noted():
    rows = [row | {"expiry": row["expiry"] + datetime.timedelta(1)} for row in quotes()]
    assert "3 of the expiries fall on a weekend" in fit(rows).stderr


def test_a_column_of_forwards_sets_the_yields():
    rows = [
        {"expiry": t, "strike": 100, "forward": 100 * math.exp(-0.03 * t), "implied_vol": 0.2}
        for t in (0.25, 1)
    ]
    assert fit(rows, "--rate", "3%").exit_code == 0
    assert saved()["market"]["dividend_yield"]["zero_rates"] == pytest.approx([0.06, 0.06])
    assert "--dividend-yield must be left out" in fit(rows, "--dividend-yield", "0").stderr


@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("ticker", ("AAA", "BBB"), "got AAA, BBB"),
        ("contractSymbol", ("AAA270416C00085000", "BBB270416C00085000"), "got AAA, BBB"),
        ("quote_date", ("2027-03-04", "2027-03-05"), "keep one day's"),
    ],
)
def test_mixed_quotes_are_refused(column, cells, message):
    result = fit([row | {column: cells[k % 2]} for k, row in enumerate(quotes())])
    assert (result.exit_code, message in result.stderr) == (2, True)


def test_the_misfit_is_weighted():
    rows = [
        {"expiry": 1, "strike": 100, "implied_vol": v, "weight": w}
        for v, w in ((0.2, 1), (0.5, 1e-6))
    ]
    assert "weighted: root mean square 0.030" in fit(rows, "--rate", "0").stdout


def test_two_outputs_to_one_path_are_refused():
    result = fit(quotes(), "-o", "fit.svg", "--plot", "./fit.svg")
    assert (result.exit_code, "are one file" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("facts", "rho", "today", "message"),
    [
        ({}, -0.7, "2027-03-08", ""),
        ({}, -0.7, "2027-04-05", "31 days before"),
        ({}, -0.7, "2027-03-01", "after the valuation date"),
        ({"converged": False}, -0.7, "2027-03-05", "did not converge"),
        ({}, -0.99999, "2027-03-05", "rho = -0.99999 at the model's limit"),
        ({"fixed": ["rho"]}, -0.99999, "2027-03-05", ""),
    ],
)
def test_a_saved_fit_is_questioned(facts, rho, today, message):
    model = sj.to_dict(sj.Heston(0.04, 2, 0.05, 0.3, rho))
    content = {"version": 1, "valuation_date": str(TODAY), "model": model, "fit": facts}
    with open("m.json", "w") as stream:
        json.dump(content | {"market": {"spot": 100}}, stream)
    result, row = price("--valuation-date", today)
    assert message in row["message"]
    assert bool(result.stderr) == bool(message)


def test_a_breach_and_unused_options_are_reported():
    fit(quotes())
    result, row = price("--sheet", "x", "--ignore", "y", contract="Barrier", lower=105)
    assert (result.exit_code, row["value"], "breached" in row["message"]) == (0, 0, True)
    assert all(
        word in result.stderr for word in ("breached", "--sheet has no", "--ignore y has no")
    )
