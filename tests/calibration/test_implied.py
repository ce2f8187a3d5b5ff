import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sojourn as sj
from sojourn.validation import closed_form
from tests.support.checks import MARKET, MODEL

RISING = sj.Curve([0.25, 0.8, 3], [0.01, 0.03, 0.04])


@given(st.floats(0.005, 3), st.floats(1e-3, 10), st.floats(0, 12), st.booleans())
def test_europeans_round_trip_far_out_of_the_money(sigma, expiry, distance, call):
    strike = 100 * np.exp(
        0.03 * expiry + (1 if call else -1) * distance * min(sigma * expiry**0.5, 2)
    )
    option = sj.European((sj.Call if call else sj.Put)(strike), expiry)
    value = closed_form(option, sj.BlackScholes(sigma), MARKET)
    assert sj.implied_volatility(value, option, MARKET) == pytest.approx(sigma, rel=1e-8)


def test_arrays_broadcast():
    option = sj.European(sj.Put([70, 100, 150]), 2.0)
    market = sj.Market(100, sj.Curve([1, 3], [0.01, 0.04]))
    values = [closed_form(option, sj.BlackScholes(sigma), market) for sigma in (0.1, 0.5)]
    assert sj.implied_volatility(values, option, market) == pytest.approx(
        np.repeat([[0.1], [0.5]], 3, 1)
    )


@pytest.mark.parametrize("sigma", [0.12, 0.3, 1.5])
@pytest.mark.parametrize(
    "contract",
    [
        sj.American(sj.Put([85, 105]), 1.0),
        sj.Bermudan(sj.Call(100), 1.0, 4),
        sj.European(sj.Call(100), 1.0),
    ],
)
def test_early_exercise_and_dividends_round_trip(contract, sigma):
    market = sj.Market(100, 0.05, dividends=[(0.5, 2)])
    value = sj.price(contract, sj.BlackScholes(sigma), market, tol=1e-6).value
    assert sj.implied_volatility(value, contract, market) == pytest.approx(sigma, abs=1e-6)


def test_no_time_value_gives_zero():
    assert sj.implied_volatility(0, sj.European(sj.Call(150), 1), MARKET) == 0
    assert sj.implied_volatility(50, sj.American(sj.Put(150), 1), MARKET) == 0


@pytest.mark.parametrize("kind", [sj.European, sj.American])
@pytest.mark.parametrize("value", [10, 151, np.nan])
def test_an_impossible_value_is_named_with_its_place(kind, value):
    with pytest.raises(sj.InputError, match=r"^value\[1\]"):
        sj.implied_volatility([55, value], kind(sj.Put(150), 1), MARKET)


def test_a_price_that_can_fall_with_volatility_is_refused():
    option = sj.Barrier(sj.Call(100), 1, upper=120)
    with pytest.raises(sj.UnsupportedError, match="call or put"):
        sj.implied_volatility(sj.price(option, MODEL, MARKET).value, option, MARKET)


def test_a_put_that_a_huge_dividend_makes_fall_with_volatility():
    option, market = sj.European(sj.Put(200), 1), sj.Market(100, dividends=[(0.5, 60)])
    value = sj.price(option, sj.BlackScholes(0.6), market, tol=1e-6).value
    assert value < 160
    assert sj.implied_volatility(value, option, market) == pytest.approx(0.6, abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "dividend_yield"),
    [(0.05, 0), (0.02, 0.07), (0.04, 0.04), (0, -0.02), (-0.01, 0), (RISING, 0.005)],
)
def test_a_chain_of_americans_needs_no_price_on_a_chain(rate, dividend_yield, monkeypatch):
    market, sigmas = sj.Market(100, rate, dividend_yield), [0.35, 0.15, 0.9, 0.25]
    terms = [(sj.Put(110), 2.0), (sj.Put(97), 0.02), (sj.Call(60), 0.5), (sj.Call(140), 1.0)]
    chain = [sj.American(*each) for each in terms]
    prices = [
        sj.price(option, sj.BlackScholes(sigma), market, tol=2e-5)
        for option, sigma in zip(chain, sigmas, strict=True)
    ]
    monkeypatch.delattr("sojourn.calibration.repricing.volatility")
    low, high = (
        sj.implied_volatility([each.value + way * each.error for each in prices], chain, market)
        for way in (-1, 1)
    )
    assert ((low <= sigmas) & (sigmas <= high) & (high - low < 1e-4)).all()


def test_an_american_reprices_at_a_tight_tolerance():
    option, market = sj.American(sj.Put(120), 1), sj.Market(100, 0.08)
    sigma = sj.implied_volatility(20.001, option, market)
    assert sj.price(option, sj.BlackScholes(sigma), market, tol=1e-6).value == pytest.approx(
        20.001, abs=2e-6
    )


@pytest.mark.parametrize(
    ("contract", "market"),
    [
        (sj.American(sj.Call(90), 1), sj.Market(100, 0.03, dividends=[(0, 2), (0.6, 4), (1, 3)])),
        (sj.American(sj.Put(100), 0.5), sj.Market(100, sj.Curve([0.2, 1], [-0.01, 0.03]))),
        (sj.American(sj.Put(100), 0.5), sj.Market(100, -0.01, -0.02)),
    ],
)
def test_americans_with_no_equation_for_their_boundary(contract, market):
    value = sj.price(contract, sj.BlackScholes(0.3), market, tol=1e-5).value
    assert sj.implied_volatility(value, contract, market) == pytest.approx(0.3, abs=1e-6)


def test_the_best_time_to_exercise_without_noise_may_lie_inside_the_life():
    option, market = sj.American(sj.Put(100), 30), sj.Market(60, 0.05, 0.15)
    least = sj.price(option, sj.BlackScholes(0), market).value
    with pytest.warns(UserWarning, match="2 of the volatilities"):
        sigmas = sj.implied_volatility([least - 0.1, least, 50, 100], option, market, errors="nan")
    assert np.isnan(sigmas[[0, 3]]).all()
    assert sigmas[1] == 0
    assert sj.price(option, sj.BlackScholes(sigmas[2]), market).value == pytest.approx(50, abs=1e-3)


def test_a_price_that_is_flat_over_a_wide_range_of_volatilities():
    option, market = sj.Bermudan(sj.Put(100 * np.exp(0.1)), 1, [0, 1]), sj.Market(100, 0.1)
    value = option.payoff.strike - 100 + 1e-6
    sigma = sj.implied_volatility(value, option, market)
    european = closed_form(sj.European(option.payoff, 1), sj.BlackScholes(sigma), market)
    assert european == pytest.approx(value, abs=1e-6)
