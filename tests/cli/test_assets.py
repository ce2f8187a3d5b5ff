"""Books of trades on several assets."""

import csv
import io
import json
import math
from statistics import NormalDist

import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main
from sojourn.files.book import read_book
from sojourn.pricing import sharing

TWO = sj.MultiAsset([sj.BlackScholes(0.2), sj.BlackScholes(0.3)], 0.5)
THREE = sj.MultiAsset(
    [sj.BlackScholes(0.2), sj.CEV(2, 0.5), sj.BlackScholes(0.25)],
    [[1, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 1]],
)
MARKETS = [sj.Market(100, 0.03, 0.01), sj.Market(96, 0.03)]
COMMON = {"expiry": "1", "model": "BlackScholes", "sigma": "20%|30%", "correlation": "0.5"}
COMMON |= {"spot": "100|96", "rate": "3%", "dividend_yield": "1%|"}
ROWS = [
    ("payoff=Spread(Call) strike=4", (sj.European(sj.Spread(sj.Call(4)), 1), TWO, MARKETS)),
    (
        "contract=basket payoff=put strike=99 weights=0.6|0.4",
        (sj.European(sj.Basket(sj.Put(99), [0.6, 0.4]), 1), TWO, MARKETS),
    ),
    (
        "contract=Barrier payoff=worst-of_put strike=90 lower=none|70 upper=130|",
        (sj.Barrier(sj.WorstOf(sj.Put(90)), 1, [None, 70], [130, None]), TWO, MARKETS),
    ),
    (
        "contract=Autocallable expiry= dates=6M|1Y trigger=1 coupon=4% reference=100|96",
        (sj.Autocallable([0.5, 1], 1, 0.04, [100, 96]), TWO, MARKETS),
    ),
    (
        "payoff=call-on-best-of strike=100 model=BlackScholes|CEV|BlackScholes sigma=0.2|2|0.25 "
        "beta=|0.5| correlation=0.5|0.3|-0.2 spot=100|96|90 dividend_yield=1%|0|0",
        (sj.European(sj.BestOf(sj.Call(100)), 1), THREE, [*MARKETS, sj.Market(90, 0.03)]),
    ),
]


def written(path, *rows, common=COMMON):
    cells = [common | dict(pair.split("=") for pair in row.split()) for row in rows]
    header = list(dict.fromkeys(name for row in cells for name in row))
    lines = [header, *([row.get(name, "") for name in header] for row in cells)]
    path.write_text("".join(",".join(line) + "\n" for line in lines))
    return path


def test_rows(tmp_path):
    book = read_book(written(tmp_path / "book.csv", *(row for row, _ in ROWS)))
    assert book == [trade for _, trade in ROWS]
    assert len(sharing.tasks((trade, None) for trade in book * 2)) == 2 * len(book)


def test_nested_books(tmp_path):
    tables = [
        {"contract": sj.to_dict(x), "model": sj.to_dict(model), "market": [*map(sj.to_dict, own)]}
        for _, (x, model, own) in ROWS
    ]
    (path := tmp_path / "book.json").write_text(json.dumps({"version": 1, "trade": tables}))
    assert read_book(path) == [trade for _, trade in ROWS]
    (path := tmp_path / "book.toml").write_text("""version = 1
market = [{ spot = 100, rate = "3%", dividend_yield = "1%" }, { spot = 96, rate = "3%" }]
[model]
type = "MultiAsset"
models = [{ type = "BlackScholes", sigma = "20%" }, { type = "BlackScholes", sigma = 0.3 }]
correlation = "50%"
[[trade]]
[trade.contract]
type = "Barrier"
payoff = { type = "WorstOf", payoff = { type = "Put", strike = 90 } }
expiry = "12M"
lower = ["none", 70]
upper = [130, "none"]
""")
    assert read_book(path) == [ROWS[2][1]]


def test_a_model_file_on_several_assets(tmp_path):
    content = {"version": 1, "model": sj.to_dict(TWO), "market": [*map(sj.to_dict, MARKETS)]}
    (saved := tmp_path / "model.json").write_text(json.dumps(content))
    rows = ROWS[0][0], f"{ROWS[0][0]} spot=101|"
    path = written(tmp_path / "book.csv", *rows, common={"expiry": "1", "underlying": "A|B"})
    first, second = read_book(path, model_file=saved)
    assert (first, second.market) == (ROWS[0][1], [sj.Market(101, 0.03, 0.01), MARKETS[1]])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("correlation=", "correlation is missing"),
        ("correlation=0.5|0.2", "must be one number;"),
        ("spot=100", "a price for each of 2"),
        ("sigma=0.1|0.2|0.3", "an entry for each of the 2 assets"),
        ("sigma=0.2|30", "for asset 2, sigma of 30"),
        ("beta=0.5", "for asset 1, beta must be empty"),
        ("payoff=spread", "such as 'Spread call'"),
        ("model=MultiAsset", "each asset's"),
        ("dividends=0.5:1", "needs TOML or JSON"),
        ("contract=Lookback", "takes no payoff such as Spread"),
        ("weights=1|2", "weights must be empty"),
        ("strike=4%", "in the spot's units"),
    ],
)
def test_bad_rows(tmp_path, cells, message):
    with pytest.raises(sj.InputError, match=message):
        read_book(written(tmp_path / "book.csv", f"{ROWS[0][0]} {cells}"))


def run(command, path, *options):
    arguments = [command, str(path), "--jobs=1", "--tol=1e-3", *options]
    return CliRunner().invoke(main, arguments, catch_exceptions=False).stdout


def margrabe(first, second, sigmas=(0.2, 0.3)):
    """The option to exchange, and its two deltas."""
    deviation = math.sqrt(sigmas[0] ** 2 + sigmas[1] ** 2 - sigmas[0] * sigmas[1])
    d1 = (math.log(first / second) - 0.01) / deviation + deviation / 2
    deltas = [math.exp(-0.01) * NormalDist().cdf(d1), -NormalDist().cdf(d1 - deviation)]
    return first * deltas[0] + second * deltas[1], deltas


def test_price_gives_each_assets_delta(tmp_path):
    path = written(tmp_path / "book.csv", "payoff=spread-call strike=0|4")
    first, _ = json.loads(run("price", path, "--format=json"))["results"]
    value, deltas = margrabe(100, 96)
    assert abs(first["value"] - value) <= first["error"]
    assert first["delta"] == pytest.approx(deltas, abs=1e-3)
    row = next(csv.DictReader(io.StringIO(run("price", path, "--format=csv"))))
    assert json.loads(row["gamma"]) == first["gamma"]
    assert f"[{first['delta'][0]:.5g}, {first['delta'][1]:.5g}]" in run("price", path)


def test_risk_adds_each_assets_greeks_to_its_underlying(tmp_path):
    alone = "payoff=call strike=0 sigma=0.3 spot=96 dividend_yield= correlation= underlying=B"
    rows = "payoff=spread-call strike=0 underlying=A|B quantity=-10", f"{alone} quantity=2"
    path, shifts = written(tmp_path / "book.csv", *rows), ["--spot-shifts=-10", "--vol-shifts=5"]
    made = json.loads(run("risk", path, "--format=json", *shifts))
    (value, deltas), (first, second) = margrabe(100, 96), made["underlyings"]
    assert made["total"]["delta"] is None
    assert made["total"]["cash_delta"] == pytest.approx(2 * 96 - 10 * value, abs=0.1)
    held = [-10 * deltas[0], 2 - 10 * deltas[1]]
    assert [first["delta"], second["delta"]] == pytest.approx(held, abs=0.01)
    assert second["gamma"] == pytest.approx(made["trades"][0]["gamma"][1][1], abs=1e-5)
    for row, sigmas in ((first, (0.2001, 0.3)), (second, (0.2, 0.3001))):
        vega = (margrabe(100, 96, sigmas)[0] - value) / 1e-4
        assert row["vega"] == pytest.approx(-10 * vega, rel=5e-3)
    cell = made["ladder"][2]
    exact = 2 * 86.4 - 10 * margrabe(90, 86.4, (0.25, 0.35))[0]
    assert abs(cell["value"] - exact) <= cell["error"]


@pytest.mark.slow
def test_a_worst_of_note_on_the_ladder_and_near_its_levels(tmp_path):
    note = f"{ROWS[3][0]} reference=99|140 protection=0.7 protection_monitoring=continuous"
    path, shifts = written(tmp_path / "book.csv", note), ["--spot-shifts=20", "--vol-shifts=0"]
    made = json.loads(run("risk", path, "--format=json", *shifts))
    assert [(x["underlying"], x["state"]) for x in made["near"]] == [("spot 96", "breached")]
    knocked = sj.Autocallable([0.5, 1], 1, 0.04, [99, 140], knocked_in=True)
    apart = sj.price(knocked, TWO, [sj.Market(120, 0.03, 0.01), sj.Market(115.2, 0.03)], tol=1e-3)
    cell = made["ladder"][1]
    assert abs(cell["value"] - apart.value) <= cell["error"] + apart.error
    assert "[[" in run("risk", path, "--format=html", *shifts)
