"""Trades that have started, and payments that are put off."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import sojourn as sj
from tests.support import seasoned
from tests.support.checks import MARKET, MODEL, assert_agree, assert_honest, derivatives

KOU = sj.Kou(0.16, 1, 0.4, 10, 5)
HESTON = sj.Heston(0.03, 2, 0.05, 1, -0.72)
SKEW = sj.LocalVol(lambda s, t: 0.2 - 0.06 * np.tanh(2 * np.log(s / 100)), stationary=True)
PAST = 95, 102, 100.5, 97


def at(spot):
    return dataclasses.replace(MARKET, spot=spot)


@pytest.mark.parametrize("seed", range(10, 15))
@pytest.mark.parametrize("name", ["cliquet", "variance-swap"])
def test_random_trades_are_within_their_errors(name, seed):
    *trade, tol = seasoned.exact_trade(name, seed)
    exact = seasoned.EXACT[name][1](*trade)
    assert_honest(sj.price(*trade, tol=tol), exact, min(seasoned.UNCERTAINTY, tol / 1000))


@pytest.mark.parametrize("fixings", [(0.0, 0.25, 0.5), (0.004, 0.25), (0.1,)])
@pytest.mark.parametrize("method", ["fourier", "chain"])
def test_a_cliquets_greeks_on_a_ladder_of_spots(fixings, method):
    cliquet = sj.Cliquet(fixings[-1], fixings, -0.03, 0.05, notional=100, past=PAST)
    spots = np.array([95.0, 101.0])
    result = sj.price(cliquet, MODEL, at(spots), method=method)
    for k, spot in enumerate(spots):

        def exact(spot):
            return seasoned.cliquet(cliquet, MODEL, at(spot))

        assert abs(result.value[k] - exact(spot)) <= result.error[k] + seasoned.UNCERTAINTY
        assert (result.delta[k], result.gamma[k]) == pytest.approx(
            derivatives(exact, spot, 0.02), abs=2e-4
        )


@pytest.mark.parametrize("model", [KOU, HESTON], ids=["Kou", "Heston"])
def test_theta_keeps_the_price_that_was_fixed(model):
    def cliquet(passed):
        fixings = np.array([0.1, 0.35]) - passed
        return sj.Cliquet(fixings[-1], fixings, -0.03, 0.05, notional=100, past=PAST)

    theta = derivatives(lambda time: seasoned.cliquet(cliquet(time), model, MARKET), 0, 1e-3)[0]
    assert sj.price(cliquet(0), model, MARKET, tol=1e-4).theta == pytest.approx(theta, rel=1e-3)


@pytest.mark.parametrize("model", [sj.VarianceGamma(0.2, 0.05, -0.14), SKEW], ids=["VG", "skew"])
def test_a_cliquet_is_the_mean_of_its_seasoned_self(model):
    terms, spots = (-0.04, 0.06, 0.0, None, 100), np.geomspace(40, 250, 91)
    later = sj.Cliquet(0.65, (0.15, 0.4, 0.65), *terms, past=[100])
    values = CubicSpline(spots, sj.price(later, model, at(spots), tol=3e-3).value)
    mean = sj.European(sj.Payoff(lambda s: values(s.clip(40, 250))), 0.1)
    today = sj.price(sj.Cliquet(0.75, 3, *terms), model, MARKET, tol=1e-3)
    assert sj.price(mean, model, MARKET).value == pytest.approx(today.value, abs=3e-3)


@pytest.mark.parametrize(
    "payoff", [sj.Put([0.03, 0.06]), sj.Payoff(lambda v: np.abs(v - 0.06))], ids=["put", "own"]
)
def test_a_fixing_today_is_the_latest_of_the_past(payoff):
    option = sj.VarianceOption(payoff, 0.5, (0, 0.1, 0.2, 0.3, 0.4, 0.5), past=PAST, elapsed=0.4)
    fixed = dataclasses.replace(option, fixings=5, past=(*PAST, 100))
    assert_agree(*(sj.price(each, MODEL, MARKET) for each in (option, fixed)))


def test_a_seasoned_swaps_fair_strike_makes_it_worthless():
    swap = sj.VarianceSwap(0.04, 0.5, (0.1, 0.3, 0.5), past=PAST, elapsed=0.3, payment=0.6)
    fair = dataclasses.replace(swap, strike=sj.price(swap, KOU, MARKET).fair_strike)
    assert seasoned.variance_swap(fair, KOU, MARKET) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "method"), [(MODEL, None), (MODEL, "fourier"), (KOU, None), (SKEW, None)]
)
def test_a_running_average_is_a_share_of_a_fresh_one(model, method):
    running = sj.Asian(sj.Put(102), 0.6, elapsed=0.4, average_so_far=105)
    result = sj.price(running, model, MARKET, method=method)
    fresh = sj.price(sj.Asian(sj.Put(100), 0.6), model, MARKET)
    assert_honest(result, 0.6 * fresh.value, fresh.error)
    for greek in ("delta", "gamma", "theta"):
        assert getattr(result, greek) == pytest.approx(0.6 * getattr(fresh, greek), rel=2e-3)


@pytest.mark.parametrize("method", ["fourier", "chain"])
def test_a_running_geometric_average_is_lognormal(method):
    asian = sj.Asian(sj.Call(101), 0.6, average="geometric", elapsed=0.4, average_so_far=105)
    variance = 0.6**2 * 0.25**2 * 0.6 / 3
    mean = 0.4 * math.log(105) + 0.6 * (math.log(100) + (0.03 - 0.25**2 / 2) * 0.3)
    market = sj.Market(math.exp(mean + variance / 2), 0.05, 0.05)
    model = sj.BlackScholes(math.sqrt(variance / 0.6))
    exact = sj.validation.closed_form(sj.European(sj.Call(101), 0.6), model, market)
    assert_honest(sj.price(asian, MODEL, MARKET, method=method), exact)
