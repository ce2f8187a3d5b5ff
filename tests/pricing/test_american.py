import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sojourn as sj
from sojourn.validation import closed_form
from tests.support.checks import MARKET, MODEL, assert_agree, assert_honest
from tests.support.finite_differences import extrapolated

PUT = sj.Put(100)
RATES = st.floats(-0.05, 0.12)


def perpetual_put(spot, sigma, rate, dividend_yield):
    """The value and the exercise price, for a strike of 100."""
    half = (rate - dividend_yield) / sigma**2 - 0.5
    power = -half - math.sqrt(half**2 + 2 * rate / sigma**2)
    boundary = 100 * power / (power - 1)
    return (100 - boundary) * (spot / boundary) ** power, boundary


@pytest.mark.parametrize(
    ("sigma", "expiry"), [(0.2, 300), (0.01, 5), (1e-3, 5), (1e-4, 1), (1e-5, 1)]
)
def test_a_long_or_quiet_put_is_perpetual(sigma, expiry):
    value, boundary = perpetual_put(100, sigma, 0.08, 0.01)
    found = sj.price(
        sj.American(PUT, expiry), sj.BlackScholes(sigma), sj.Market(100, 0.08, 0.01), tol=1e-6
    )
    assert_honest(found, value)
    if sigma > 1e-4:
        assert 100 - found.exercise_boundary.prices[0] == pytest.approx(100 - boundary, rel=2e-3)


@given(st.floats(70, 140), st.floats(0.05, 0.6), RATES, RATES, st.floats(0.02, 5))
def test_put_call_symmetry(strike, sigma, rate, dividend_yield, expiry):
    model = sj.BlackScholes(sigma)
    put = sj.price(
        sj.American(sj.Put(strike), expiry), model, sj.Market(100, rate, dividend_yield), tol=1e-5
    )
    call = sj.price(
        sj.American(sj.Call(100), expiry), model, sj.Market(strike, dividend_yield, rate), tol=1e-5
    )
    assert_agree(put, call)
    assert put.value >= max(strike - 100, 0)


@pytest.mark.parametrize(
    ("payoff", "market"),
    [(sj.Call(100), sj.Market(100, 0.05)), (PUT, sj.Market(100)), (PUT, sj.Market(100, -0.02))],
)
def test_no_early_exercise_gives_the_european(payoff, market):
    found = sj.price(sj.American(payoff, 2.0), MODEL, market, tol=1e-6)
    assert_honest(found, closed_form(sj.European(payoff, 2.0), MODEL, market))
    assert found.exercise_boundary.times.size == 0


@pytest.mark.parametrize(
    ("payoff", "market"),
    [
        (PUT, sj.Market(80, -0.02, -0.08)),
        (PUT, sj.Market(100, 0.05, 0.0, [(0.5, 3)])),
        (sj.Payoff(lambda s: np.abs(s - 100)), sj.Market(100, 0.08, 0.08)),
    ],
    ids=["two boundaries", "dividend", "straddle"],
)
def test_against_finite_differences(payoff, market):
    expected = extrapolated(
        payoff, lambda s, t: 0.25, market, 1.0, 0, 400, cells=400, steps=1000, american=True
    )
    assert_honest(sj.price(sj.American(payoff, 1.0), MODEL, market, tol=1e-5), expected, 2e-4)


def test_a_time_dependent_volatility_against_finite_differences():
    def sigma(s, t):
        return (0.15 + 0.2 * t) * (1 + 0.3 * np.tanh((100 - s) / 30))

    expected = extrapolated(PUT, sigma, MARKET, 1.0, 0, 400, cells=400, steps=1000, american=True)
    assert_honest(
        sj.price(sj.American(PUT, 1.0), sj.LocalVol(sigma), MARKET, tol=1e-4), expected, 2e-4
    )


@pytest.mark.parametrize(
    ("payoff", "twin"),
    [
        (sj.DigitalPut(90, 5), sj.Barrier(sj.Cash(0), 1.0, 90, rebate=5)),
        (sj.DigitalCall(101), sj.Barrier(sj.Cash(0), 1.0, upper=101, rebate=1)),
        (
            sj.Payoff(lambda s: np.clip(s - 100, 0, 10)),
            sj.Barrier(sj.Call(100), 1.0, upper=110, rebate=10),
        ),
    ],
)
def test_a_capped_payoff_is_exercised_at_its_cap(payoff, twin):
    assert_honest(
        sj.price(sj.American(payoff, 1.0), MODEL, MARKET, tol=1e-6),
        closed_form(twin, MODEL, MARKET),
        1e-8,
    )


def test_an_american_knock_out_is_exercised_just_before_the_hit():
    found = sj.price(
        sj.Barrier(sj.Call(100), 1.0, upper=120, exercise="american"), MODEL, MARKET, tol=1e-6
    )
    assert_honest(
        found, closed_form(sj.Barrier(sj.Call(100), 1.0, upper=120, rebate=20), MODEL, MARKET)
    )


def test_an_american_knock_in_by_reflection():
    # Haug (2001): for a barrier below the strike, a down-and-in call is a scaled plain one.
    market = sj.Market(100, 0.03, 0.08)
    found = sj.price(
        sj.Barrier(sj.Call(95), 1.0, 90, knock="in", exercise="american"), MODEL, market, tol=1e-5
    )
    plain = sj.price(sj.American(sj.Call(95), 1.0), MODEL, sj.Market(81, 0.03, 0.08), tol=1e-6)
    scale = (100 / 90) ** (1 - 2 * -0.05 / 0.0625)
    assert_honest(found, scale * plain.value, scale * plain.error)


@pytest.mark.parametrize("knock", ["in", "out"])
@pytest.mark.parametrize("monitoring", [None, 4, [0.3, 0.6]])
@pytest.mark.parametrize("dividends", [(), [(0.5, 4), (1.0, 2)]])
def test_american_barriers_that_are_never_worth_exercising(knock, monitoring, dividends):
    # A claim to cash is best left to grow at a negative rate, if a hit pays more than it.
    terms = {"lower": 85, "upper": 125, "knock": knock, "rebate": 12, "monitoring": monitoring}
    market = sj.Market(100, -0.02, 0.01, dividends)
    payoff = sj.Cash(10) if knock == "out" else PUT
    american = sj.price(
        sj.Barrier(payoff, 1.0, exercise="american", **terms), MODEL, market, tol=1e-5
    )
    assert_agree(american, sj.price(sj.Barrier(payoff, 1.0, **terms), MODEL, market, tol=1e-7))


def test_the_boundary_separates_exercise_from_waiting():
    times, prices = sj.price(sj.American(PUT, 1.0), MODEL, MARKET, tol=1e-6).exercise_boundary
    assert times[0] == 0
    assert (np.diff(times) > 0).all()
    assert (np.diff(prices[::20]) > 0).all()
    assert 99 < prices[-1] <= 100
    k = times.searchsorted(0.5)
    spots = prices[k] * np.array([0.999, 1.001])
    around = sj.price(sj.American(PUT, 1 - times[k]), MODEL, sj.Market(spots, 0.05, 0.02), tol=1e-6)
    assert around.value[0] == pytest.approx(100 - spots[0], abs=1e-9)
    assert around.value[1] > 100 - spots[1] + 1e-5


@pytest.mark.parametrize("sigma", [0.05, 0.25, 0.8])
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_a_puts_gamma_is_never_negative(sigma, tol):
    market = sj.Market(np.linspace(20, 160, 2001), 0.07, 0.01)
    found = sj.price(sj.American(PUT, 1.0), sj.BlackScholes(sigma), market, tol=tol)
    assert (found.gamma >= -found.gamma_error).all()
    assert found.gamma.min() > -1e-6
    assert (found.delta >= -1 - found.delta_error).all()


def test_a_calls_boundary_appears_just_before_a_dividend():
    found = sj.price(
        sj.American(sj.Call(100), 1.0), MODEL, sj.Market(100, 0.05, dividends=[(0.5, 5)]), tol=1e-5
    )
    (time,), (price,) = found.exercise_boundary
    near = price + np.array([-0.5, 0.5])
    held = closed_form(sj.European(sj.Call(100), 0.5), MODEL, sj.Market(near - 5, 0.05))
    assert time == 0.5
    assert list(held > near - 100) == [True, False]
