"""Trades that have started, and contracts with state, in dicts and books."""

import csv
import datetime
import json
import math
import tomllib

import openpyxl
import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main
from sojourn.files import book, model_file
from sojourn.files.text import Settings

TODAY, HALF = datetime.date(2027, 1, 4), 177 / 365
CALL = sj.Call(100)
STRUCK, NOTE = "payoff=call strike=100 expiry=1", "contract=Autocallable dates=1|2 coupon=5%"
#: Each contract, and the cells of its row.
ROWS = [
    (sj.European(CALL, 1, payment=1.5), f"{STRUCK} payment=18M"),
    (sj.Asian(CALL, 1, [], past=[98, 103]), f"contract=Asian {STRUCK} fixings=| past=98|103"),
    (
        sj.Asian(CALL, 1, elapsed=4 / 365, average_so_far=99),
        f"contract=Asian {STRUCK} elapsed=2026-12-31 average_so_far=99",
    ),
    (
        sj.VarianceSwap(0.04, 1, 4, past=[98, 99], elapsed=0.25),
        "contract=VarianceSwap strike=4% expiry=1 fixings=4 past=98|99 elapsed=3M",
    ),
    (
        sj.Barrier(CALL, 1, sj.Steps([HALF, 1], [80, 90]), window=(0.25, HALF)),
        f"contract=Barrier {STRUCK} lower=2027-06-30:80|1Y:90 window=3M|2027-06-30",
    ),
    (
        sj.Parisian(CALL, 1, 10 / 365, 90, cumulative=True, elapsed=2 / 365),
        f"contract=Parisian {STRUCK} delay=10d lower=90 cumulative=yes elapsed=2d",
    ),
    (sj.StepOption(CALL, 1, 26, 90), f"contract=StepOption {STRUCK} contract_rate=26 lower=90"),
    (
        sj.RangeAccrual(1, None, 90, amount=5),
        "contract=RangeAccrual expiry=1 fixings=continuous lower=90 amount=5",
    ),
    (
        sj.ForwardStart(sj.Put(1.05), HALF, 1),
        "contract=ForwardStart payoff=put strike=105% start=2027-06-30 expiry=1",
    ),
    (sj.FloatingAsian("put", 1, 4), "contract=FloatingAsian payoff=P expiry=1 fixings=4"),
    (
        sj.Compound(sj.Call(5), 0.5, sj.Barrier(sj.Put(95), 1, upper=120)),
        "contract=Compound payoff=call strike=5 expiry=6M underlying=SPX underlying_upper=120 "
        "underlying_contract=Barrier underlying_payoff=put underlying_strike=95 "
        "underlying_expiry=1Y",
    ),
    (sj.Chooser(100, 0.25, 1), "contract=Chooser strike=100 choice=3M expiry=1"),
    (sj.Swing(CALL, 1, 12, 3), f"contract=Swing {STRUCK} dates=12 rights=3"),
    (
        sj.TargetRedemption(100, [0.5, 1], 20, "put", 2, "none", 3),
        "contract=TargetRedemption strike=100 dates=6M|1Y target=20 payoff=put leverage=2 "
        "final=none accrued=3",
    ),
    (
        sj.Autocallable([1, 2], [math.inf, 0.9], 0.05, 98, 0.8, True, 0.6, None, 0.9, missed=0.05),
        f"{NOTE} trigger=inf|90% reference=98 coupon_barrier=80% memory=true protection=60% "
        "protection_monitoring=continuous strike=90% missed=5%",
    ),
    (
        sj.Autocallable([1, 2], 1, 0.05, 98, protection=0.6, knocked_in=True),
        f"{NOTE} trigger=1 contract_reference=98 reference=0.97 protection=0.6 knocked_in=1 "
        "protection_monitoring=expiry final=none",
    ),
]
CONTRACTS = [contract for contract, _ in ROWS]
MARKET = sj.Market(100, 0.03, proportional_dividends=[(HALF, 0.02)])
SHARED = "model=BlackScholes sigma=0.2 spot=100 rate=3% proportional_dividends=2027-06-30:2%"


def written(path, *lines):
    rows = [dict(cell.split("=") for cell in f"{SHARED} {line}".split()) for line in lines]
    header = list(dict.fromkeys(name for row in rows for name in row))
    table = [header, *([row.get(name, "") for name in header] for row in rows)]
    if path.suffix == ".csv":
        with path.open("w", newline="") as stream:
            csv.writer(stream).writerows(table)
        return path
    workbook = openpyxl.Workbook()
    for row in table:
        workbook.active.append([int(cell) if cell.isdigit() else cell for cell in row])
    workbook.save(path)
    return path


def trades(path):
    return [entry.trade for entry in book.read(path, Settings(TODAY), {})]


@pytest.mark.parametrize("name", ["book.csv", "book.xlsx"])
def test_rows(tmp_path, name):
    path = written(tmp_path / name, *(cells for _, cells in ROWS))
    assert trades(path) == [(contract, sj.BlackScholes(0.2), MARKET) for contract in CONTRACTS]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (f"contract=StepOption {STRUCK} lower=90", "column contract_rate"),
        (f"contract=Parisian {STRUCK} lower=90 delay=10", "write 10d"),
        (f"contract=Parisian {STRUCK} lower=90 delay=2027-06-30", "delay must be a number"),
        (f"contract=Barrier {STRUCK} lower=90 window=3M", "a start and an end"),
        (f"contract=Barrier {STRUCK} lower=6M:80%|1Y:90%", "lower must be in the spot's units"),
        (f"contract=Compound {STRUCK}", "underlying_payoff"),
        (f"contract=Compound {STRUCK} underlying_expiry=2", "in the underlying, .*payoff"),
        (f"{STRUCK} underlying_strike=2", "underlying_strike must be empty"),
        (f"{NOTE} trigger=1 reference=100 dividends=1:2%", "dividends must be in the spot's units"),
        (f"{NOTE} trigger=1 reference=100%", "reference must be in the spot's units"),
        (f"{NOTE} trigger=1 reference=9 protection=1 protection_monitoring=None", "'continuous'"),
    ],
)
def test_bad_rows(tmp_path, cells, message):
    with pytest.raises(sj.InputError, match=message):
        raise trades(written(tmp_path / "book.csv", cells))[0]


@pytest.mark.parametrize("value", [*CONTRACTS, MARKET, sj.Steps([1], [90])], ids=repr)
def test_dicts_survive_json_and_toml(value):
    table = sj.to_dict(value)
    assert sj.from_dict(json.loads(json.dumps(table, allow_nan=False))) == value
    assert sj.from_dict(tomllib.loads(f"it = {model_file._toml(table)}")["it"]) == value


def test_a_new_argument_at_its_default_is_left_out():
    assert set(sj.to_dict(sj.Market(100))) == {
        *("version", "type", "spot", "rate", "dividend_yield", "dividends")
    }
    assert not {"past", "elapsed", "payment"} & set(sj.to_dict(sj.VarianceSwap(0.04, 1, 4)))


def test_a_book_of_dicts(tmp_path):
    tables = [{"contract": sj.to_dict(contract)} for contract in CONTRACTS]
    tables[7]["contract"]["fixings"] = None
    shared = {"version": 1, "model": sj.to_dict(sj.BlackScholes(0.2)), "market": sj.to_dict(MARKET)}
    (path := tmp_path / "book.json").write_text(json.dumps(shared | {"trade": tables}))
    assert trades(path) == [(contract, sj.BlackScholes(0.2), MARKET) for contract in CONTRACTS]


def test_dates_terms_and_percentages_in_toml(tmp_path):
    (path := tmp_path / "book.toml").write_text("""version = 1
        model = { type = "BlackScholes", sigma = 0.2 }
        market = { spot = 100, rate = "3%", proportional_dividends = [[2027-06-30, "2%"]] }
        [[trade]]
        contract.type = "ForwardStart"
        contract.payoff = { type = "Put", strike = "105%" }
        contract.start = 2027-06-30
        contract.expiry = "1Y"
        [[trade]]
        contract.type = "Barrier"
        contract.payoff = { type = "Call", strike = 100 }
        contract.expiry = 1
        contract.lower = { times = [2027-06-30, "1Y"], values = [80, 90] }
        contract.window = ["3M", 2027-06-30]
        """)
    assert trades(path) == [(CONTRACTS[k], sj.BlackScholes(0.2), MARKET) for k in (8, 4)]


def test_json_output_has_a_notes_probabilities(tmp_path):
    path = written(tmp_path / "book.csv", f"{NOTE} trigger=1 reference=98 spot=90|100", STRUCK)
    options = ["--valuation-date", str(TODAY), "--format", "json", "--jobs", "1"]
    *notes, plain = json.loads(CliRunner().invoke(main, ["price", str(path), *options]).stdout)[
        "results"
    ]
    result = sj.price(*trades(path)[0])
    assert [row["call_probabilities"] for row in notes] == result.call_probabilities.tolist()
    assert [row["expected_life"] for row in notes] == result.expected_life.tolist()
    assert "loss_probability" not in plain
    assert sj.to_dict(sj.from_dict(table := sj.to_dict(result))) == table


@pytest.mark.parametrize(
    "contracts",
    [
        [sj.Autocallable([1, 2], 1, 0.05, 100, protection=0.7, strike=k) for k in (1, 0.9)],
        [sj.TargetRedemption(strike, [0.5, 1], 20) for strike in (95, 100)],
        [sj.Parisian(CALL, 1, 0.1, lower=95, elapsed=0.05)],
    ],
)
def test_sharing_changes_no_outcome(contracts):
    model = sj.BlackScholes(0.2)
    shared = [(each, model, sj.Market(spot)) for each in contracts for spot in (90, 100)]
    for trade, outcome in zip(shared, sj.price_many(shared), strict=True):
        try:
            alone = sj.price(*trade)
        except sj.InputError as error:
            alone = error
        if isinstance(alone, sj.InputError):
            assert str(outcome) == str(alone)
            continue
        assert abs(outcome.value - alone.value) <= outcome.error + alone.error
        assert type(outcome.call_probabilities) is type(alone.call_probabilities)
        assert sj.from_dict(sj.to_dict(outcome)).call_probabilities == outcome.call_probabilities
