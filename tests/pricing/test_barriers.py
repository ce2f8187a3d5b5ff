import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sojourn as sj
from sojourn.validation import closed_form
from tests.support.checks import MARKET, MODEL, assert_agree, assert_honest

MODELS = st.builds(
    lambda sigma, beta: sj.CEV(sigma * 100 ** (1 - beta), beta),
    st.floats(0.05, 0.6),
    st.floats(-1, 1),
)
STRIKES, EXPIRIES = st.floats(60, 150), st.floats(0.01, 5)


@given(MODELS, STRIKES, EXPIRIES)
def test_put_call_parity(model, strike, expiry):
    call, put = (
        sj.price(sj.European(kind(strike), expiry), model, MARKET) for kind in (sj.Call, sj.Put)
    )
    forward = 100 * math.exp(-0.02 * expiry) - strike * math.exp(-0.05 * expiry)
    assert_honest(call, put.value + forward, put.error)


@given(MODELS, EXPIRIES, st.floats(50, 99.9), st.floats(100.1, 200), st.none() | st.integers(1, 20))
def test_the_stopped_price_is_a_martingale(model, expiry, lower, upper, monitoring):
    asset = sj.Barrier(sj.Call(0), expiry, lower, upper, rebate=lambda s: s, monitoring=monitoring)
    assert_honest(sj.price(asset, model, sj.Market(100, 0.05)), 100)


@given(MODELS, STRIKES, EXPIRIES, st.floats(50, 99.9))
def test_more_monitoring_lowers_a_knock_out(model, strike, expiry, lower):
    contracts = [sj.Barrier(sj.Put(strike), expiry, lower, monitoring=n) for n in (None, 12, 3)]
    found = [
        sj.price(c, model, MARKET, tol=1e-5).value
        for c in (*contracts, sj.European(sj.Put(strike), expiry))
    ]
    assert found[0] >= 0
    assert np.diff(found).min() >= -2e-5


@pytest.mark.parametrize(
    ("contract", "sigma", "market"),
    [
        (sj.Barrier(sj.Call(150), 1, 80, 120, rebate=1), 0.25, MARKET),
        (sj.Barrier(sj.Call(50), 1, 80, 120), 0.25, MARKET),
        (sj.Barrier(sj.Call(90), 1, 90), 0.25, MARKET),
        (sj.Barrier(sj.DigitalCall(90.0001), 1, 90), 0.25, MARKET),
        (sj.Barrier(sj.Call(100), 1, 1e-300, 1e300, rebate=1), 0.25, MARKET),
        (sj.Barrier(sj.Call(100), 1, upper=1e12, knock="in", rebate=1), 0.25, MARKET),
        (sj.Barrier(sj.Call(100), 10, upper=1e12), 2.0, MARKET),
        (sj.Barrier(sj.Put(100), 30, 40, rebate=5), 0.1, sj.Market(100, -0.08, -0.07)),
        (sj.Barrier(sj.Call(90), 1, 100 - 1e-9, rebate=2), 0.25, MARKET),
        (sj.Barrier(sj.Cash(), 1e-4, 99.9, 100.1), 0.25, MARKET),
        (sj.Barrier(sj.Cash(), 5, 99.999, 100.001, rebate=2), 0.25, MARKET),
        (sj.Barrier(sj.Call(100), 10, upper=330, rebate=1), 0.005, sj.Market(100, 0.12)),
        (sj.Barrier(sj.Call(100), 5, 99.999), 0.001, sj.Market(100, 0.1)),
        (sj.Barrier(sj.Call(100), 5, 99.99999), 0.0001, sj.Market(100, 0.1)),
        (sj.Barrier(sj.Call(100), 1, upper=102, rebate=1), 1e-7, MARKET),
        (sj.European(sj.DigitalCall(100 * math.exp(0.03)), 1), 1e-6, MARKET),
        (sj.European(sj.Call(100), 1e-9), 0.25, MARKET),
        (sj.European(sj.Call(1e9), 50), 3.0, MARKET),
        (sj.European(sj.Put(0), 1), 0.25, MARKET),
        (sj.European(sj.Call(1e-9), 1), 0.25, sj.Market(1e-9, 0.05)),
    ],
)
@pytest.mark.slow
def test_extreme_input(contract, sigma, market):
    model = sj.BlackScholes(sigma)
    assert_honest(sj.price(contract, model, market), closed_form(contract, model, market))


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda s: s**2, 1e4 * math.exp(0.06 + 0.0625 - 0.05)),
        (lambda s: (s / 100) ** 12, math.exp(0.36 + 66 * 0.0625 - 0.05)),
        (lambda s: (s / 100) ** -8, math.exp(-0.24 + 36 * 0.0625 - 0.05)),
        (np.log, math.exp(-0.05) * (math.log(100) + 0.03 - 0.0625 / 2)),
    ],
)
def test_smooth_payoffs(function, exact):
    result = sj.price(sj.European(sj.Payoff(function), 1.0), MODEL, MARKET, tol=1e-7 * exact)
    assert_honest(result, exact)


@pytest.mark.parametrize("kinks", [(), (104, 104.5, 105)])
def test_a_narrow_butterfly_with_its_kinks_declared_or_not(kinks):
    payoff = sj.Payoff(lambda s: max(0.5 - abs(s - 104.5), 0), kinks)
    calls = closed_form(sj.Barrier(sj.Call([104, 104.5, 105]), 1.0, 90), MODEL, MARKET)
    assert_honest(
        sj.price(sj.Barrier(payoff, 1.0, 90), MODEL, MARKET, tol=1e-8), calls @ [1, -2, 1]
    )


def test_an_undeclared_jump():
    found = sj.price(sj.European(sj.Payoff(lambda s: s > 111.1), 1.0), MODEL, MARKET, tol=1e-8)
    assert_honest(found, closed_form(sj.European(sj.DigitalCall(111.1), 1.0), MODEL, MARKET))


def test_a_rebate_may_differ_between_the_barriers():
    def touch(rebate):
        return sj.price(
            sj.Barrier(sj.Cash(0), 500, 80, 130, rebate=rebate), MODEL, sj.Market(100), tol=1e-7
        )

    assert_honest(touch(lambda s: s > 100), 0.4)
    assert_agree(touch(lambda s: 2 + 0 * s), touch(2))
