"""Forward starts, and Asians whose strike is the average."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import sojourn as sj
from tests.support import seasoned
from tests.support.checks import MARKET, MODEL, assert_agree, assert_honest, derivatives

KOU = sj.Kou(0.16, 1, 0.4, 10, 5)
SKEW = sj.LocalVol(lambda s, t: 0.2 - 0.06 * np.tanh(2 * np.log(s / 100)), stationary=True)
REGIMES = sj.RegimeSwitching([[-2, 2], [3, -3]], [sj.BlackScholes(0.15), sj.BlackScholes(0.4)])
METHODS = pytest.mark.parametrize("method", ["fourier", "chain"])


def at(spot):
    return dataclasses.replace(MARKET, spot=spot)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", ["forward-start", "last-fixing"])
def test_random_trades_are_within_their_errors(name, seed):
    *trade, tol = seasoned.exact_trade(name, seed)
    assert_honest(sj.price(*trade, tol=tol), seasoned.EXACT[name][1](*trade), seasoned.UNCERTAINTY)


@METHODS
@pytest.mark.parametrize("start", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("kind", [sj.Call, sj.Put, sj.DigitalCall])
def test_arrays_of_strikes_and_spots(kind, start, method):
    strikes, spots = np.array([0.9, 1.0]), np.array([[90.0], [110.0]])
    result = sj.price(sj.ForwardStart(kind(strikes), start, 1), MODEL, at(spots), method=method)
    each = [
        seasoned.forward_start(sj.ForwardStart(kind(k), start, 1), MODEL, at(1)) for k in strikes
    ]
    assert_honest(result, spots * each, seasoned.UNCERTAINTY)
    assert result.delta == pytest.approx(result.value / spots, abs=1e-4)


@METHODS
@pytest.mark.parametrize("power", [-1, 0, 2])
def test_a_users_payoff(power, method):
    option = sj.ForwardStart(sj.Payoff(lambda ratio: ratio**power), 0.5, 1)
    growth = 0.03 * power + 0.25**2 * power * (power - 1) / 2
    exact = 100 * math.exp(-0.05 + 0.5 * (0.03 + growth))
    assert_honest(sj.price(option, MODEL, MARKET, method=method), exact)


@pytest.mark.parametrize("fixings", [None, 5])
def test_under_black_scholes_it_is_a_fixed_strike_with_the_rates_changed_over(fixings):
    dates = fixings and np.arange(fixings) / fixings
    fixed = sj.price(sj.Asian(sj.Put(100), 1, dates), MODEL, sj.Market(100, 0.02, 0.05))
    assert_agree(sj.price(sj.FloatingAsian("call", 1, fixings), MODEL, MARKET), fixed)


@pytest.mark.parametrize("model", [KOU, REGIMES], ids=["Kou", "regimes"])
def test_a_seasoned_asians_greeks(model):
    def value(spot=100.0, passed=0.0):
        fixings = np.array([0.1, 0.3]) - passed
        option = sj.FloatingAsian("put", 0.5 - passed, fixings, past=(96, 103))
        return sj.price(option, model, at(spot))

    result, (below, above) = value(), value(np.array([99.5, 100.5])).value
    assert result.delta == pytest.approx(above - below, rel=1e-3)
    assert result.gamma == pytest.approx(4 * (above + below - 2 * result.value), rel=2e-2)
    theta = (value(passed=0.005).value - value(passed=-0.005).value) / 0.01
    assert result.theta == pytest.approx(theta, rel=1e-2)


@pytest.mark.parametrize("fixings", [(0.0, 0.2, 0.5), (0.1, 0.3), ()])
def test_the_chain_agrees_with_the_recursion(fixings):
    option = sj.FloatingAsian("call", 0.5, fixings, past=(96, 103))
    first, second = (sj.price(option, MODEL, MARKET, method=way) for way in ("fourier", "chain"))
    assert_agree(first, second)
    for greek in ("delta", "gamma", "theta"):
        assert getattr(first, greek) == pytest.approx(getattr(second, greek), rel=2e-3)


def test_a_forward_start_is_the_mean_of_the_european_that_it_becomes():
    spots = np.geomspace(25, 300, 41)
    later = sj.price(sj.European(sj.Put(0.95 * spots), 0.5), SKEW, at(spots), tol=1e-5)
    values = CubicSpline(spots, later.value)
    mean = sj.price(sj.European(sj.Payoff(lambda s: values(s.clip(25, 300))), 0.3), SKEW, MARKET)
    result = sj.price(sj.ForwardStart(sj.Put(0.95), 0.3, 0.8), SKEW, MARKET)
    assert_honest(result, mean.value, mean.error + 1e-5)
    assert (result.delta, result.gamma) == pytest.approx((mean.delta, mean.gamma), abs=1e-4)


def test_a_short_forward_start_on_elements():
    option, model = sj.ForwardStart(sj.Call(1), 1, 1.05), sj.Heston(0.04, 2, 0.04, 0.3, -0.6)
    result = sj.price(option, model, MARKET, tol=0.05, method="chain")
    assert_honest(result, seasoned.forward_start(option, model, MARKET))


def test_greeks_by_the_inputs():
    option = sj.ForwardStart(sj.Put(0.95), 0.5, 1)
    risks = sj.greeks(option, KOU, MARKET)

    def by_jumps(rate):
        return seasoned.forward_start(option, dataclasses.replace(KOU, jump_rate=rate), MARKET)

    def by_rate(rate):
        return seasoned.forward_start(option, KOU, sj.Market(100, rate, 0.02))

    assert risks["jump_rate"] == pytest.approx(derivatives(by_jumps, 1, 0.01)[0], rel=1e-3)
    assert risks["rate"] == pytest.approx(derivatives(by_rate, 0.05, 0.001)[0], rel=1e-3)
