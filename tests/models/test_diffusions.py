import math
from dataclasses import dataclass

import numpy as np
import pytest

import sojourn as sj
from sojourn.validation import closed_form
from tests.support.checks import MARKET, MODEL, assert_agree, assert_honest
from tests.support.finite_differences import extrapolated

DRIFTLESS = sj.Market(100, 0.03, 0.03)


@dataclass(frozen=True)
class Displaced(sj.Diffusion):
    """Without drift, S + shift is lognormal."""

    sigma: float
    shift: float
    stationary = True

    def volatility(self, prices, time):
        return self.sigma * (1 + self.shift / prices)


@pytest.mark.parametrize(
    "contract",
    [
        lambda shift: sj.Barrier(sj.Call(100 + shift), 1.0, 85 + shift, 140 + shift, rebate=2),
        lambda shift: sj.Barrier(sj.Put(100 + shift), 1.0, 85 + shift, monitoring=12),
        lambda shift: sj.American(sj.Put(100 + shift), 0.5),
    ],
)
def test_a_model_from_outside_the_package_gets_every_contract(contract):
    found = sj.price(contract(0), Displaced(0.15, 50), DRIFTLESS, tol=1e-6)
    assert_agree(
        found, sj.price(contract(50), sj.BlackScholes(0.15), sj.Market(150, 0.03, 0.03), tol=1e-6)
    )


def test_a_model_from_outside_the_package_gets_its_greeks():
    def exact(sigma, shift):
        option = sj.Barrier(sj.Call(100 + shift), 1.0, lower=85 + shift)
        return closed_form(option, sj.BlackScholes(sigma), sj.Market(100 + shift, 0.03, 0.03))

    found = sj.greeks(sj.Barrier(sj.Call(100), 1.0, lower=85), Displaced(0.15, 50), DRIFTLESS)
    assert found["sigma"] == pytest.approx(
        (exact(0.15001, 50) - exact(0.14999, 50)) / 2e-5, rel=1e-5
    )
    assert found["shift"] == pytest.approx(
        (exact(0.15, 50.01) - exact(0.15, 49.99)) / 0.02, rel=1e-5
    )


def test_a_plain_class_is_a_model_too():
    class Flat(sj.Diffusion):
        def __init__(self, theta):
            self.theta = theta

        def volatility(self, prices, time):
            return self.theta

    option = sj.European(sj.Call(100), 1.0)
    found, expected = sj.greeks(option, Flat(0.25), MARKET), sj.greeks(option, MODEL, MARKET)
    assert found["model_theta"] == pytest.approx(expected["sigma"], rel=1e-5)
    assert found["theta"] == pytest.approx(expected["theta"], rel=1e-5)


@pytest.mark.parametrize("beta", [-2, 0, 0.5, 0.9])
def test_cev_is_absorbed_at_zero(beta):
    model = sj.CEV(0.8 * 100 ** (1 - beta), beta)
    absorbed = closed_form(sj.European(sj.DigitalPut(1e-40), 5.0), model, MARKET)
    touch = sj.Barrier(sj.Cash(0), 5.0, lower=1e-40, rebate=1, rebate_at="expiry")
    assert_honest(sj.price(touch, model, MARKET, tol=1e-6), absorbed, 1e-9)
    put = sj.European(sj.Put(80), 5.0)
    assert_honest(sj.price(put, model, MARKET, tol=1e-6), closed_form(put, model, MARKET))


def test_cev_above_one_keeps_parity():
    model = sj.CEV(0.004, 2.0)
    call, put = (
        sj.price(sj.European(kind(110), 3.0), model, MARKET, tol=1e-6) for kind in (sj.Call, sj.Put)
    )
    assert_honest(call, put.value + 100 * math.exp(-0.06) - 110 * math.exp(-0.15), put.error)


@pytest.mark.parametrize(
    ("sigma", "variance"),
    [
        (lambda s, t: 0.1 + 0.2 * t, 0.01 + 0.02 + 0.04 / 3),
        (lambda s, t: 0.4 if t < 0.3 else 0.1, 0.16 * 0.3 + 0.01 * 0.7),
        (lambda s, t: 0.0 if t < 0.9 else 0.5, 0.025),
        (lambda s, t: 2.0 if 0.41 < t < 0.41 + 1 / 365 else 0.2, 0.04 + 3.96 / 365),
        (lambda s, t: 0.2 * math.sqrt(1 + 0.9 * math.sin(48 * math.pi * t)), 0.04),
        (lambda s, t: 0.2 * t**0.25, 0.04 / 1.5),
        (lambda s, t: 0.25 if int(t * 364) % 7 < 5 else 0.05, (5 * 0.0625 + 2 * 0.0025) / 7),
    ],
    ids=["linear", "step", "late start", "one-day spike", "oscillating", "singular", "weekends"],
)
def test_a_term_structure_is_a_change_of_clock(sigma, variance):
    option = sj.Barrier(sj.Call(100), 1.0, lower=88)
    exact = closed_form(option, sj.BlackScholes(math.sqrt(variance)), DRIFTLESS)
    assert_honest(sj.price(option, sj.LocalVol(sigma), DRIFTLESS, tol=1e-5), exact)


@pytest.mark.parametrize(
    "sigma",
    [
        lambda s, t: 0.2 + 0.1 * np.exp(-t) * np.tanh((100 - s) / 20),
        lambda s, t: (
            np.interp(s, [80, 95, 100, 120], [0.35, 0.25, 0.2, 0.22]) * (1 + min(t, 0.5) / 2)
        ),
    ],
    ids=["smooth", "interpolated"],
)
def test_a_surface_against_finite_differences(sigma):
    expected = extrapolated(
        sj.Put(110), sigma, MARKET, 1.0, 85, 485, cells=800, steps=400, rebate=1
    )
    option = sj.Barrier(sj.Put(110), 1.0, lower=85, rebate=1)
    assert_honest(sj.price(option, sj.LocalVol(sigma), MARKET, tol=1e-5), expected, 1e-5)


def test_a_spike_in_a_long_life_and_a_pause_under_drift():
    for sigma, expiry, variance in (
        (lambda s, t: 1.2 if 0.71 < t < 0.71 + 1 / 252 else 0.2, 20.0, 0.8 + 1.4 / 252),
        (lambda s, t: 0.25 * (t > 0.5), 1.0, 0.0625 / 2),
    ):
        option = sj.European(sj.Call(100), expiry)
        exact = closed_form(option, sj.BlackScholes(math.sqrt(variance / expiry)), MARKET)
        assert_honest(sj.price(option, sj.LocalVol(sigma), MARKET, tol=1e-5), exact)


@pytest.mark.parametrize("strike", [90, 115])
def test_a_bump_on_one_node_of_a_surface_is_seen(strike):
    def sigma(s, t):
        return 0.2 + 0.05 * np.maximum(1 - np.abs(s - strike) / 5, 0) * max(1 - abs(52 * t - 40), 0)

    expected = extrapolated(sj.Call(100), sigma, MARKET, 1.0, 0, 400, cells=800, steps=520)
    found = sj.price(sj.European(sj.Call(100), 1.0), sj.LocalVol(sigma), MARKET, tol=1e-4)
    assert_honest(found, expected, 2e-5)


def test_a_payoff_with_no_limit_at_an_absorbing_zero_does_not_converge():
    with pytest.warns(sj.AccuracyWarning):
        assert sj.price(sj.European(sj.Payoff(np.log), 1.0), sj.CEV(25, 0), MARKET).error > 1


def test_a_jump_in_volatility_gives_skew_brownian_odds():
    # With normal volatilities a below the spot and b above, it ends above with odds a / (a + b).
    model = sj.LocalVol(lambda s, t: np.where(s < 100, 5.0, 15.0) / s, stationary=True)
    assert_honest(
        sj.price(sj.European(sj.DigitalCall(100), 1.0), model, sj.Market(100), tol=1e-3), 0.25
    )


def test_a_volatility_need_only_be_valid_inside_the_barriers():
    model = sj.LocalVol(lambda s, t: np.where((s >= 80) & (s <= 120), 0.25, np.nan))
    option = sj.Barrier(sj.Call(100), 1.0, 80, 120)
    assert_honest(sj.price(option, model, MARKET), closed_form(option, MODEL, MARKET))


@pytest.mark.parametrize(
    "sigma",
    [
        lambda s, t: np.nan * s,
        lambda s, t: np.where(s > 130, np.nan, 0.25),
        lambda s, t: 0.25 if t < 0.5 else math.inf,
        lambda s, t: -0.25,
        lambda s: 0.25,
        lambda s, t: "high",
        lambda s, t: np.ones(3),
    ],
)
def test_a_bad_volatility_function_is_named(sigma):
    with pytest.raises(sj.InputError, match=r"^sigma"):
        sj.price(sj.European(sj.Call(100), 1.0), sj.LocalVol(sigma), MARKET)
