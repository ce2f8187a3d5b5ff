"""Books of trades on several assets."""

import json

import pytest

import sojourn as sj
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
