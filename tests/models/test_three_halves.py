import dataclasses
import math

import numpy as np
import pytest

import sojourn as sj
from tests.support import three_halves
from tests.support.checks import MARKET, assert_honest

MODEL, WILD = sj.ThreeHalves(0.04, 30, 0.06, 4, -0.6), sj.ThreeHalves(0.04, 5, 0.2, 15, -0.7)


@pytest.mark.parametrize("time", [0.006, 0.03, 1.0, 20.0])
@pytest.mark.parametrize("model", [MODEL, sj.ThreeHalves(0.3, 0, 0.1, 1.8, 0.9), WILD])
def test_the_transform_is_the_series(model, time):
    u = np.array([0.3, 2.0, 7.0]) / math.sqrt(model.v0 * time)
    exact = [three_halves.transform(model, each - 0.5j, time) for each in u]
    assert np.exp(model.log_moment(0.5 + 1j * u, time)) == pytest.approx(exact, abs=1e-12)
    assert model.log_moment(np.array([0.0, 1.0]), time) == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_random_europeans(seed):
    model, expiry = three_halves.fitted(seed)
    strikes = 100 * np.exp(np.array([-1.5, 0, 1]) * math.sqrt(model.v0 * expiry))
    option, exact = (
        sj.European(sj.Call(strikes), expiry),
        three_halves.calls(strikes, expiry, model, MARKET),
    )
    assert_honest(sj.price(option, model, MARKET, tol=1e-7), exact, 1e-10)
    assert_honest(sj.price(option, model, MARKET, method="chain"), exact)


def test_a_heavy_tail_is_held_by_the_layers():
    """Each of these is a European in disguise."""
    market = sj.Market(100, 0.03)
    exact = three_halves.calls(np.array([100.0]), 0.5, WILD, market)[0]
    for contract in (sj.Bermudan(sj.Call(100), 0.5, 2), sj.Chooser(100, 0.5, 0.5)):
        extra = exact - 100 + 100 * math.exp(-0.015) if isinstance(contract, sj.Chooser) else 0.0
        assert_honest(sj.price(contract, WILD, market, tol=1e-2), exact + extra)


def test_with_little_noise_the_variance_is_logistic():
    variance = math.log1p(0.04 / 0.06 * math.expm1(30 * 0.06)) / 30
    option = sj.European(sj.Call(100), 1.0)
    exact = sj.validation.closed_form(option, sj.BlackScholes(variance**0.5), MARKET)
    assert_honest(sj.price(option, sj.ThreeHalves(0.04, 30, 0.06, 1e-3, 0), MARKET), exact, 1e-7)


def test_greeks():
    def call(model, expiry=1.0):
        return three_halves.calls(np.array([100.0]), expiry, model, MARKET)[0]

    greeks = sj.greeks(sj.European(sj.Call(100), 1.0), MODEL, MARKET)
    up, down = (call(dataclasses.replace(MODEL, xi=4 + h)) for h in (1e-4, -1e-4))
    assert greeks["xi"] == pytest.approx((up - down) / 2e-4, rel=1e-5)
    assert greeks["theta"] == pytest.approx((call(MODEL, 0.9999) - call(MODEL, 1.0001)) / 2e-4)


def test_a_fit_recovers_the_parameters():
    strikes, expiries = np.array([80.0, 90, 100, 110, 120]), np.array([0.5, 2.0])
    prices = np.concatenate([three_halves.calls(strikes, t, MODEL, MARKET) for t in expiries])
    quotes = {"expiry": expiries.repeat(5), "strike": np.tile(strikes, 2), "price": prices}
    fit = sj.calibrate(sj.ThreeHalves(0.05, 20, 0.08, 5, -0.4), quotes | {"option": "call"}, MARKET)
    assert dataclasses.astuple(fit.model) == pytest.approx(dataclasses.astuple(MODEL), rel=1e-3)
    assert sj.from_dict(sj.to_dict(fit.model)) == fit.model


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"v0": 0}, "^v0"),
        ({"xi": 0}, "^xi"),
        ({"kappa": 0.1, "xi": 1, "rho": 0.61}, r"^rho must be at most .* = 0\.6, .* martingale"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(sj.InputError, match=message):
        dataclasses.replace(MODEL, **changes)
