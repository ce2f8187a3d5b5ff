import copy
import dataclasses
import math
import pickle

import numpy as np
import pytest

import sojourn as sj
from tests.support.checks import MARKET, MODEL

CALL = sj.Call(100)
OPTION = sj.European(CALL, 1.0)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("strike", lambda: sj.Call(math.nan)),
        ("strike", lambda: sj.price(sj.European(sj.Put(-1), 1), MODEL, MARKET)),
        ("strike", lambda: sj.Put("100")),
        ("strike", lambda: sj.Put([])),
        (r"strike\[1\]", lambda: sj.Call([90, math.inf])),
        ("amount", lambda: sj.DigitalCall(100, None)),
        ("function", lambda: sj.Payoff(3)),
        ("payoff", lambda: sj.European(1.0, CALL)),
        ("payoff", lambda: sj.European(sj.Call, 1.0)),
        ("expiry", lambda: sj.American(CALL, -1)),
        ("expiry", lambda: sj.American(CALL, True)),
        ("expiry", lambda: sj.American(CALL, np.timedelta64(30, "ns"))),
        ("strike", lambda: sj.Call(np.ma.array([1.0, 2.0], mask=[False, True]))),
        ("lower or upper", lambda: sj.Barrier(CALL, 1)),
        ("lower must be below upper", lambda: sj.Barrier(CALL, 1, 120, 80)),
        ("lower.*None", lambda: sj.price(sj.Barrier(CALL, 1, -5), MODEL, MARKET)),
        ("upper", lambda: sj.Barrier(CALL, 1, upper=math.nan)),
        ("knock", lambda: sj.Barrier(CALL, 1, 80, knock="down")),
        ("rebate", lambda: sj.Barrier(CALL, 1, 80, rebate=math.nan)),
        ("rebate", lambda: sj.Barrier(CALL, 1, 80, knock="in", rebate=abs)),
        ("rebate_at", lambda: sj.Barrier(CALL, 1, 80, knock="in", rebate_at="hit")),
        ("exercise", lambda: sj.Barrier(CALL, 1, 80, exercise="bermudan")),
        ("monitoring", lambda: sj.Barrier(CALL, 1, 80, monitoring=0)),
        ("monitoring", lambda: sj.Barrier(CALL, 1, 80, monitoring=10**9)),
        ("monitoring", lambda: sj.Barrier(CALL, 1, 80, monitoring=0.25)),
        ("monitoring", lambda: sj.Barrier(CALL, 1, 80, monitoring=[])),
        ("monitoring.*negative", lambda: sj.Barrier(CALL, 1, 80, monitoring=[0.5, -0.1])),
        ("dates.*past the expiry", lambda: sj.Bermudan(CALL, 1, [0.5, 1.5])),
        ("dates", lambda: sj.Bermudan(CALL, 1, None)),
        ("sigma", lambda: sj.BlackScholes(-0.2)),
        ("beta", lambda: sj.CEV(0.2, math.nan)),
        ("sigma", lambda: sj.LocalVol(0.2)),
        ("spot", lambda: sj.price(OPTION, MODEL, sj.Market(0))),
        ("spot", lambda: sj.Market(math.inf)),
        ("rate", lambda: sj.Market(100, math.nan)),
        ("dividend_yield", lambda: sj.Market(100, 0, [0.01])),
        ("dividends", lambda: sj.Market(100, dividends=[(-0.5, 1)])),
        ("dividends", lambda: sj.Market(100, dividends=[(0.5, -1)])),
        ("dividends", lambda: sj.Market(100, dividends=(0.5, 1))),
        ("zero_rates", lambda: sj.Curve([1, 2], [0.01])),
        ("times.*repeat", lambda: sj.Curve([1, 1], [0.01, 0.02])),
        ("times", lambda: sj.Curve([-1], [0.01])),
        ("discount_factors", lambda: sj.Curve.from_discount_factors([1], [0.0])),
        ("discount_factors", lambda: sj.Curve.from_discount_factors([0, 1], [0.9, 0.8])),
        ("contract", lambda: sj.price(MODEL, OPTION, MARKET)),
        ("contract", lambda: sj.price(CALL, MODEL, MARKET)),
        ("model", lambda: sj.price(OPTION, MARKET, MODEL)),
        ("market", lambda: sj.price(OPTION, MODEL)),
        ("tol", lambda: sj.price(OPTION, MODEL, MARKET, tol=0)),
        ("method", lambda: sj.price(OPTION, MODEL, MARKET, method="tree")),
        ("rate", lambda: sj.price(sj.European(CALL, 900), MODEL, sj.Market(100, 5))),
        (
            "strike and spot",
            lambda: sj.price(sj.European(sj.Call([1, 2]), 1), MODEL, sj.Market([1, 2, 3])),
        ),
        (
            "the payoff's function",
            lambda: sj.price(sj.European(sj.Payoff(lambda s: np.log(s - 90)), 1), MODEL, MARKET),
        ),
        (
            "rebate",
            lambda: sj.price(sj.Barrier(CALL, 1, 90, rebate=lambda s: s * np.nan), MODEL, MARKET),
        ),
    ],
)
def test_bad_input_is_named(name, call):
    with pytest.raises(sj.InputError, match=f"^{name}"):
        call()


@pytest.mark.parametrize(
    "value",
    [
        sj.Barrier(sj.DigitalPut([90, 100], 2), 1, 80, monitoring=[0.5, 0.25]),
        sj.Bermudan(sj.Payoff(np.sqrt, [1]), 1, 4),
        sj.CEV(2, 0.5),
        sj.Market([90, 100], sj.Curve([1], [0.02]), dividends=[(0.5, 1)]),
    ],
)
def test_inputs_are_frozen_values(value):
    for twin in (
        pickle.loads(pickle.dumps(value)),
        copy.deepcopy(value),
        dataclasses.replace(value),
    ):
        assert twin == value
        assert hash(twin) == hash(value)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(value, dataclasses.fields(value)[0].name, 1)


def test_an_array_is_copied():
    strikes = np.array([90.0, 100.0])
    payoff = sj.Call(strikes)
    strikes[0] = 0
    assert payoff.strike[0] == 90


def test_dates_are_sorted_and_repeats_dropped():
    assert sj.Bermudan(CALL, 0.3, [0.2, 0.1, 0.2, 0.1 * 3]).dates == (0.1, 0.2, 0.3)


def test_dividends_are_sorted_and_summed():
    market = sj.Market(100, dividends=zip([0.5, 0.2, 0.5, 0.7], [1, 2, 3, 0], strict=True))
    assert market.dividends == ((0.2, 2), (0.5, 4))
    assert sj.Market(100, dividends=[]) == sj.Market(100)


def test_a_curve_has_flat_forwards_through_its_discount_factors():
    curve = sj.Curve.from_discount_factors([2, 0, 1], [0.9, 1, 0.96])
    expected = [1, 0.96**0.5, 0.96, (0.96 * 0.9) ** 0.5, 0.9, 0.9**2 / 0.96]
    assert curve.discount([0, 0.5, 1, 1.5, 2, 3]) == pytest.approx(expected)
