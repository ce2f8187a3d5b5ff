import math

import pytest

import sojourn as sj
from tests.support.checks import MARKET, MODEL, assert_agree, assert_honest

CALL, PUT, STILL = sj.Call(90), sj.Put(110), sj.BlackScholes(0)
DISCOUNT, FORWARD = math.exp(-0.05), 100 * math.exp(0.03)


@pytest.mark.parametrize(
    ("contract", "model", "value", "delta"),
    [
        (sj.European(CALL, 0), MODEL, 10, 1),
        (sj.American(PUT, 0), MODEL, 10, -1),
        (sj.Bermudan(PUT, 0, 3), MODEL, 10, -1),
        (sj.Barrier(CALL, 0, 80, knock="in", rebate=2), MODEL, 2, 0),
        (sj.Barrier(CALL, 1, 100, rebate=2), MODEL, 2, 0),
        (sj.Barrier(CALL, 1, upper=95, rebate=2, rebate_at="expiry"), MODEL, 2 * DISCOUNT, 0),
        (sj.Barrier(CALL, 1, 120, rebate=lambda s: s / 10), MODEL, 10, 0.1),
        (sj.Barrier(PUT, 1, 100, rebate=2, exercise="american"), MODEL, 2, 0),
        (sj.Barrier(CALL, 1, 105, rebate=2, monitoring=[0, 0.5]), MODEL, 2, 0),
        (sj.European(CALL, 1), STILL, DISCOUNT * (FORWARD - 90), math.exp(-0.02)),
        (sj.European(CALL, 1), sj.CEV(0, 0.5), DISCOUNT * (FORWARD - 90), math.exp(-0.02)),
        (
            sj.European(CALL, 1),
            sj.LocalVol(lambda s, t: 0),
            DISCOUNT * (FORWARD - 90),
            math.exp(-0.02),
        ),
        (sj.Barrier(CALL, 1, upper=102, rebate=1), STILL, 1.02 ** (-5 / 3), 1.02 ** (-5 / 3) / 60),
        (sj.Barrier(CALL, 1, upper=102, rebate=1, monitoring=4), STILL, DISCOUNT**0.75, 0),
        (
            sj.Barrier(CALL, 1, upper=102, knock="in"),
            STILL,
            DISCOUNT * (FORWARD - 90),
            math.exp(-0.02),
        ),
        (sj.Barrier(CALL, 1, upper=104, knock="in", rebate=1), STILL, DISCOUNT, 0),
        (sj.American(PUT, 1), STILL, 10, -1),
        (
            sj.Bermudan(PUT, 1, 2),
            STILL,
            110 * DISCOUNT**0.5 - 100 * math.exp(-0.01),
            -math.exp(-0.01),
        ),
        # Exercised when the price reaches strike · rate / yield = 225.
        (sj.American(CALL, 50), STILL, 135 * 2.25 ** (-5 / 3), 2.25 * 2.25 ** (-5 / 3)),
    ],
)
def test_certain_paths(contract, model, value, delta):
    result = sj.price(contract, model, MARKET)
    assert_honest(result, value, 1e-13)
    assert result.delta == pytest.approx(delta, abs=1e-7)
    assert all(map(math.isfinite, sj.greeks(contract, model, MARKET).values()))


def test_a_knock_in_that_has_hit_is_the_plain_option():
    found = sj.price(
        sj.Barrier(PUT, 1, 100, knock="in", rebate=5, exercise="american"), MODEL, MARKET
    )
    assert found.value == sj.price(sj.American(PUT, 1), MODEL, MARKET).value


@pytest.mark.parametrize(
    "contract",
    [
        sj.American(CALL, 1),
        sj.American(PUT, 1),
        sj.Bermudan(CALL, 1, [0.3, 0.5]),
        sj.Barrier(PUT, 1, 97, rebate=4),
        sj.Barrier(PUT, 1, 97, knock="in", monitoring=5),
        sj.Barrier(PUT, 1, 97, knock="in", exercise="american"),
    ],
)
def test_the_chain_tends_to_the_certain_path(contract):
    market = sj.Market(100, sj.Curve([0.2, 1], [0.01, 0.03]), 0.01, [(0.5, 8)])
    found = sj.price(contract, sj.BlackScholes(0.002), market)
    assert found.solver != "deterministic"
    assert_agree(found, sj.price(contract, STILL, market))
