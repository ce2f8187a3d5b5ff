import datetime
import json
import math

import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main
from sojourn.files import model_file

MODEL, MARKET = sj.Heston(0.04, 2.0, 0.05, 0.6, -0.7), sj.Market(100, 0.03, 0.01)
TODAY, STRIKES = datetime.date(2027, 1, 4), [80, 90, 95, 100, 105, 110, 120]


@pytest.fixture(scope="module")
def quotes():
    """Each expiry's date and days, with a strike, its call, its put and its volatility."""
    rows = []
    for days in (91, 182, 365):
        calls, puts = (sj.European(kind(STRIKES), days / 365) for kind in (sj.Call, sj.Put))
        values = [sj.price(each, MODEL, MARKET, tol=1e-8).value for each in (calls, puts)]
        columns = zip(
            STRIKES, *values, sj.implied_volatility(values[0], calls, MARKET), strict=True
        )
        rows += [(TODAY + datetime.timedelta(days), days, *row) for row in columns]
    return rows


def plain(quotes):
    return "Expiry;Strike;Type;Price\n" + "".join(
        f"{day:%d.%m.%Y};{k};{kind};{value:.8f}\n".replace(";0.", ";0,")
        for day, _, k, call, put, _ in quotes
        for kind, value in (("C", call), ("P", put))
    ), ["--spot", "100", "--valuation-date", "4 Jan 2027"]


def volatilities(quotes):
    rows = (f"100,{k},{days},0.03,{100 * vol}%\n" for _, days, k, _, _, vol in quotes)
    return "spot,strike,days,zero_rate,implied_vol\n" + "".join(rows), ["--dividend-yield", "1%"]


def with_units(quotes):
    rows = (f"100,{k},{days},3,100,{100 * vol}\n" for _, days, k, _, _, vol in quotes)
    return "Spot,Strike,Expiry (days),Rate (%),Div Yield (bp),IV %\n" + "".join(rows), []


def yfinance(quotes):
    header = ",contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,change,percentChange,volume,"
    header += "openInterest,impliedVolatility,inTheMoney,contractSize,currency\n"
    return header + "".join(
        f"0,XYZ{day:%y%m%d}{kind}{1000 * k:08},2027-01-04 15:59:01+00:00,{k},9.9,{0.99 * value},"
        f"{1.01 * value},0,0,,5,0.00001,False,REGULAR,USD\n"
        for day, _, k, call, put, _ in quotes
        for kind, value in (("C", call), ("P", put))
    ), ["--spot", "100"]


def cboe(quotes):
    side = "Last Sale,Net,Bid,Ask,Vol,Open Int,"
    lines = ["XYZ (AN INDEX),100.00,+0.24,", "Jan 04 2027 @ 14:03 ET,", f"Calls,{side}Puts,{side}"]
    for day, _, k, *values, _ in quotes:
        lines.append(
            "".join(
                f"{day:%y %b} {k}.00 (XYZ{day:%y%d}{chr(base + day.month)}{k}-E),0.0,0.0,"
                f"{0.99 * value * (k < 120)},{1.01 * value},0,0,"
                for base, value in zip((64, 76), values, strict=True)
            )
        )
    return "\n".join(lines) + "\n", []


def run(folder, content, *options):
    (folder / "q.csv").write_text(content)
    command = ["calibrate", str(folder / "q.csv"), "-o", str(folder / "m.json"), *map(str, options)]
    return CliRunner().invoke(main, command)


@pytest.mark.parametrize("layout", [plain, volatilities, with_units, yfinance, cboe])
def test_the_model_and_its_market_are_recovered(layout, quotes, tmp_path):
    content, options = layout(quotes)
    result = run(tmp_path, content, *options)
    assert result.exit_code == 0, result.output
    tables, today = model_file.read(tmp_path / "m.json")
    model, market = map(sj.from_dict, tables.values())
    assert vars(model) == pytest.approx(vars(MODEL), rel=1e-3)
    assert market.rate.discount(1.0) == pytest.approx(math.exp(-0.03), abs=1e-6)
    assert today == (None if layout in (volatilities, with_units) else TODAY)
    assert ("bid is zero" in result.stdout) == (layout is cboe)


def test_a_stale_quote_does_not_move_the_forward(quotes, tmp_path):
    stale = [(*row[:3], row[3] + 0.5 * (row[2] == 90), *row[4:]) for row in quotes]
    content, options = yfinance(stale)
    run(tmp_path, content, *options)
    market = sj.from_dict(json.loads((tmp_path / "m.json").read_text())["market"])
    assert market.dividend_yield.zero_rates == pytest.approx([0.01] * 3, abs=1e-4)


def test_calibrate_plot_and_price(quotes, tmp_path):
    fitted, picture = tmp_path / "m.toml", tmp_path / "s.png"
    result = run(tmp_path, cboe(quotes)[0], "-o", fitted, "--plot", picture, "--fix", "KAPPA=2")
    assert model_file.read(fitted)[0]["model"]["kappa"] == 2, result.output
    assert picture.read_bytes().startswith(b"\x89PNG")
    (tmp_path / "b.csv").write_text(f"payoff,strike,expiry\ncall,80,{quotes[0][0]}\n")
    command = ["price", str(tmp_path / "b.csv"), "--model-file", str(fitted), "--format", "json"]
    value = json.loads(CliRunner().invoke(main, command).stdout)["results"][0]["value"]
    assert value == pytest.approx(quotes[0][3], abs=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("strike", "strik", [], "Did you mean 'strike'"),
        ("zero_rate", "other", [], "give --rate"),
        ("days", "expiry", [], "write 91d"),
        ("zero_rate", "other", [], "columns are not read: other"),
        ("strike", "strike (%)", [], "in price units"),
        ("%", "", [], "a fraction"),
        ("", "", ["--model", "hestn"], "Did you mean 'heston'"),
        ("", "", ["--start", "kapa=1"], "Did you mean 'kappa'"),
        ("", "", ["--rate", "3"], "write 3%"),
        ("", "", ["--min-days", "999"], "no quote that can be fitted"),
    ],
)
def test_what_is_refused_writes_nothing(quotes, tmp_path, old, new, options, message):
    result = run(tmp_path, volatilities(quotes)[0].replace(old, new), *options)
    assert (result.exit_code, message in result.stderr) == (2, True), result.output
    assert not (tmp_path / "m.json").exists()
