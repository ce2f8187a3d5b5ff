import math
import tracemalloc

import numpy as np
import pytest

import sojourn as sj
from sojourn.validation import closed_form
from tests.support.checks import MARKET, MODEL, assert_agree, assert_honest
from tests.support.finite_differences import extrapolated
from tests.support.quadrature import integrate

CALL, PUT = sj.Call(100), sj.Put(100)


@pytest.mark.parametrize(
    "contract",
    [
        sj.Barrier(CALL, 3.0, 95, monitoring=756),
        sj.Barrier(CALL, 1.0, 105, monitoring=4),
        sj.Barrier(CALL, 1.0, 99.9, 100.2, rebate=1, monitoring=[0.3, 0.7]),
        sj.Barrier(PUT, 1.0, 100.1, monitoring=[0.001, 0.5, 0.501]),
        sj.Barrier(CALL, 1.0, 90, 120, rebate=lambda s: np.sqrt(s), monitoring=6),
        sj.Bermudan(sj.DigitalPut(90, 5), 1.0, 6),
        sj.Bermudan(sj.Payoff(lambda s: np.abs(s - 100), [100]), 1.0, 5),
        sj.Bermudan(sj.Put(125), 1.0, [0.001, 0.999]),
    ],
)
def test_dated_contracts_against_quadrature(contract):
    assert_honest(
        sj.price(contract, MODEL, MARKET, tol=1e-6), integrate(contract, MODEL, MARKET), 1e-9
    )


@pytest.mark.parametrize(
    "contract",
    [sj.Barrier(CALL, 5.0, upper=110, rebate=1, monitoring=10), sj.Bermudan(sj.Call(90), 5.0, 5)],
)
def test_dates_on_a_grid_that_moves_with_the_drift(contract):
    model, market = sj.BlackScholes(0.001), sj.Market(100, 0.1, 0.07 - 0.00175)
    assert_honest(
        sj.price(contract, model, market, tol=1e-6), integrate(contract, model, market), 1e-9
    )


def test_a_date_today_counts():
    assert sj.price(sj.Bermudan(sj.Put(200), 1.0, [0]), MODEL, MARKET).value == 100
    later = sj.price(sj.Barrier(CALL, 1.0, 90, monitoring=[0]), MODEL, MARKET)
    assert_honest(later, closed_form(sj.European(CALL, 1.0), MODEL, MARKET))


def test_memory_does_not_grow_with_the_dates():
    def peak(dates):
        tracemalloc.start()
        result = sj.price(sj.Barrier(CALL, 1.0, 90, monitoring=dates), MODEL, MARKET, tol=1)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used / result.states

    peak(2)
    assert peak(2520) < 1.2 * peak(252)


def test_a_european_sees_only_the_curves_at_its_expiry():
    market = sj.Market(
        100, sj.Curve([0.1, 0.6, 1, 2], [0.3, -0.01, 0.05, 0.07]), sj.Curve([0.5, 1], [0.1, 0.02])
    )
    option = sj.European(CALL, 1.0)
    assert_honest(sj.price(option, MODEL, market, tol=1e-7), closed_form(option, MODEL, MARKET))


def test_a_barrier_under_curves_in_step_with_the_variance():
    # Doubling every rate and the variance for a while only speeds up the clock.
    rate, dividend_yield = (
        sj.Curve([0.4, 0.6], [2 * level, level / 0.6]) for level in (0.05, 0.02)
    )
    model = sj.LocalVol(lambda s, t: 0.25 * math.sqrt(2 if t < 0.4 else 1))
    found = sj.price(
        sj.Barrier(CALL, 0.6, 90, rebate=3), model, sj.Market(100, rate, dividend_yield), tol=1e-6
    )
    assert_honest(found, closed_form(sj.Barrier(CALL, 1.0, 90, rebate=3), MODEL, MARKET))


def paying(*dividends):
    return sj.Market(100, 0.05, 0.02, dividends)


def test_a_continuous_barrier_with_dividends():
    market = paying((0.25, 4), (0.75, 3))
    expected = extrapolated(
        sj.Put(110), lambda s, t: 0.25, market, 1.0, 85, 485, cells=800, steps=400, rebate=1
    )
    assert_honest(
        sj.price(sj.Barrier(sj.Put(110), 1.0, 85, rebate=1), MODEL, market, tol=1e-6),
        expected,
        2e-5,
    )


def test_dividends_that_change_nothing():
    option = sj.American(PUT, 1.0)
    for market in (sj.Market(100, 0.05, 0.02, []), paying((1.5, 10)), paying((0.5, 0))):
        assert sj.price(option, MODEL, market).value == sj.price(option, MODEL, MARKET).value


def test_dividends_today_and_at_expiry():
    option = sj.European(CALL, 1.0)
    assert_honest(
        sj.price(option, MODEL, paying((0, 5))),
        closed_form(option, MODEL, sj.Market(95, 0.05, 0.02)),
    )
    assert_honest(
        sj.price(option, MODEL, paying((1, 5))),
        closed_form(sj.European(sj.Call(105), 1.0), MODEL, MARKET),
    )
    assert sj.price(sj.American(sj.Call(50), 1.0), MODEL, paying((0, 30))).value == 50


@pytest.mark.parametrize("time", [0, 0.5, 1])
def test_a_dividend_larger_than_the_spot_takes_it_to_zero(time):
    market = paying((time, 1e4))
    assert_honest(sj.price(sj.European(PUT, 1.0), MODEL, market), 100 * math.exp(-0.05))
    assert_honest(sj.price(sj.European(CALL, 1.0), MODEL, market), 0)
    touch = sj.Barrier(sj.Cash(0), 1.0, 1e-3, rebate=1)
    assert_honest(sj.price(touch, MODEL, market), math.exp(-0.05 * time))


@pytest.mark.slow
def test_a_dividend_about_as_large_as_the_spot():
    option, market = sj.European(sj.Put(20), 1.0), paying((0.5, 95))
    assert_honest(
        sj.price(option, MODEL, market, tol=1e-5), integrate(option, MODEL, market, 20), 1e-8
    )


@pytest.mark.parametrize("time", [0.003, 0.5, 0.997, 1.0])
def test_an_american_call_is_exercised_only_just_before_the_drop(time):
    market = sj.Market(100, 0.05, dividends=[(time, 6)])
    bermudan = sj.price(sj.Bermudan(sj.Call(95), 1.0, [time]), MODEL, market, tol=1e-7)
    assert_agree(sj.price(sj.American(sj.Call(95), 1.0), MODEL, market, tol=1e-5), bermudan)
