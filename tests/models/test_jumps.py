import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sojourn as sj
from sojourn.validation import closed_form
from tests.support import lewis
from tests.support.checks import MARKET, MODEL, assert_agree, assert_honest
from tests.support.kou_wang import transform_price

KOU = sj.Kou(0.2, 3, 0.3, 20, 10)
CALL = sj.European(sj.Call(105), 0.75)
BARRIER = sj.Barrier(sj.Put(105), 0.75, 85, 125, rebate=2)


def kou_density(s, y):
    return 3 * np.where(
        y > 0, 0.3 * 20 * np.exp(-20 * np.abs(y)), 0.7 * 10 * np.exp(-10 * np.abs(y))
    )


@pytest.mark.parametrize(
    "model",
    [
        KOU,
        sj.Kou(0.2, 1000, 0.4, 150, 120),
        sj.Kou(0.2, 0.5, 0.5, 1.2, 0.6),
        sj.Merton(0.15, 1, -0.2, 0.1),
        sj.Merton(0.15, 1, -0.2, 0),
        sj.Merton(0.1, 1000, -0.002, 0.005),
        sj.Merton(0.1, 1000, 0.01, 0.05),
        sj.VarianceGamma(0.2, 0.2, -0.2),
        sj.VarianceGamma(0.2, 1e-4, -0.2),
        sj.VGSato(0.2, 0.2, -0.2, 0.4),
        sj.NIG(12, -4, 0.4),
        *(sj.CGMY(0.5, 5, 10, Y) for Y in (0.3, 0.7, 1, 1.5)),
    ],
    ids=str,
)
@pytest.mark.parametrize(("method", "tol"), [("fourier", 1e-6), ("chain", 1e-3)])
def test_europeans_against_lewis(model, method, tol):
    found = sj.price(CALL, model, MARKET, tol=tol, method=method)
    assert_honest(found, lewis.call(105, 0.75, model, MARKET), 1e-8)
    assert found.method == method


def test_cgmy_is_continuous_at_one():
    values = [
        sj.price(CALL, sj.CGMY(0.5, 5, 10, 1 + step), MARKET, tol=1e-9).value
        for step in (-1e-9, 0, 1e-9)
    ]
    assert np.ptp(values) < 1e-7


@pytest.mark.parametrize(
    "model", [sj.Merton(0.25, 5, 0, 0), sj.Merton(0.25, 0, -1, 1), sj.Kou(0.25, 0, 0.5, 2, 2)]
)
def test_jumps_of_no_size_or_no_rate_leave_black_scholes(model):
    for contract in (CALL, BARRIER):
        assert_honest(
            sj.price(contract, model, MARKET, tol=1e-5), closed_form(contract, MODEL, MARKET)
        )


def test_no_noise_at_all():
    found = sj.price(sj.European(sj.Call(90), 1), sj.Merton(0, 0, 0, 0), MARKET)
    assert_honest(found, 100 * math.exp(-0.02) - 90 * math.exp(-0.05))


def test_jumps_without_diffusion_are_a_poisson_sum():
    counts = np.arange(40)
    odds = np.exp(-1.5) * np.cumprod(np.append(1, 1.5 / counts[1:]))
    prices = 100 * np.exp(0.75 * (0.03 - 2 * math.expm1(-0.1)) - 0.1 * counts)
    exact = math.exp(-0.0375) * odds @ np.maximum(prices - 105, 0)
    for method in ("fourier", "chain"):
        assert_honest(sj.price(CALL, sj.Merton(0, 2, -0.1, 0), MARKET, method=method), exact)


@pytest.mark.parametrize(
    "model",
    [
        KOU,
        sj.LocalLevy(0.2, 3, 0.3, 20, 10, 0, 77),
        sj.JumpDiffusion(lambda s: 0.2 + 0 * s, kou_density),
    ],
)
def test_three_ways_to_state_kou(model):
    assert_honest(
        sj.price(BARRIER, model, MARKET, tol=1e-4), transform_price(BARRIER, KOU, MARKET), 1e-7
    )
    assert_honest(sj.price(CALL, model, MARKET, tol=1e-4), lewis.call(105, 0.75, KOU, MARKET), 1e-8)


def test_a_users_state_dependent_density_is_local_levy():
    own = sj.JumpDiffusion(
        lambda s: 0.2 * (s / 100) ** -0.5, lambda s, y: (s / 100) ** -0.5 * kou_density(s, y)
    )
    assert_agree(
        sj.price(BARRIER, own, MARKET),
        sj.price(BARRIER, sj.LocalLevy(0.2, 3, 0.3, 20, 10, -0.5, 100), MARKET),
    )


def test_a_users_singular_density_is_cgmy():
    own = sj.JumpDiffusion(
        0, lambda s, y: 0.02 * np.exp(np.where(y > 0, -10 * y, 5 * y)) / np.abs(y) ** 2.8
    )
    assert_honest(
        sj.price(CALL, own, MARKET), lewis.call(105, 0.75, sj.CGMY(0.02, 5, 10, 1.8), MARKET)
    )


def test_a_users_density_with_steps_keeps_its_moments():
    own = sj.JumpDiffusion(0.1, lambda s, y: 10.0 * ((y > -0.3) & (y < -0.1)))
    squared = 0.01 + 10 * sum(
        way * (math.exp(2 * y) / 2 - 2 * math.exp(y) + y) for way, y in ((1, -0.1), (-1, -0.3))
    )
    found = sj.price(
        sj.European(sj.Payoff(lambda s: (s / 100) ** 2), 1.0), own, sj.Market(100), tol=1e-5
    )
    assert_honest(found, math.exp(squared))


@settings(max_examples=10)
@given(st.floats(-1.5, 0.5), st.floats(70, 99), st.floats(101, 140))
def test_the_price_stopped_with_its_overshoot_is_a_martingale(beta, lower, upper):
    asset = sj.Barrier(sj.Call(0), 0.5, lower, upper, rebate=lambda s: s)
    assert_honest(
        sj.price(asset, sj.LocalLevy(0.2, 3, 0.3, 20, 10, beta, 100), sj.Market(100, 0.05)), 100
    )


def test_an_overshoot_with_a_very_heavy_tail_keeps_its_mean():
    asset = sj.Barrier(sj.Call(0), 0.5, 80, 120, rebate=lambda s: s)
    assert_honest(sj.price(asset, sj.Kou(0.2, 0.1, 0.5, 1.1, 0.5), sj.Market(100, 0.05)), 100)


def test_the_overshoot_of_exponential_jumps_is_exponential():
    def touch(beyond):
        rebate = sj.Barrier(sj.Cash(0), 1.0, 90, rebate=lambda s: s < 90 * math.exp(-beyond))
        return sj.price(rebate, KOU, MARKET, tol=1e-5).value

    assert touch(0.15) == pytest.approx(touch(0.05) * math.exp(-10 * 0.1), abs=2e-5)
    assert touch(0.15) > 0.01


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("eta_up must be > 1.*martingale", lambda: sj.Kou(0.2, 1, 0.5, 1, 5)),
        ("eta_up must be > 1.*martingale", lambda: sj.LocalLevy(0.2, 1, 0.5, 0.5, 5, 0, 100)),
        ("M must be > 1.*martingale", lambda: sj.CGMY(1, 5, 1, 0.5)),
        ("alpha − beta must be > 1", lambda: sj.NIG(5, 4.5, 1)),
        (r"nu·\(theta", lambda: sj.VarianceGamma(0.5, 2, 0.4)),
        (
            "expiry.*martingale",
            lambda: sj.price(sj.European(sj.Call(1), 90), sj.VGSato(0.3, 0.5, 0, 0.6), MARKET),
        ),
        ("Y", lambda: sj.CGMY(1, 5, 5, 2)),
        ("Y", lambda: sj.CGMY(1, 5, 5, 0)),
        ("beta", lambda: sj.NIG(5, -5, 1)),
        ("p_up", lambda: sj.Kou(0.2, 1, 1.5, 5, 5)),
        ("jump_rate", lambda: sj.Merton(0.2, -1, 0, 0.1)),
        ("jump_density", lambda: sj.JumpDiffusion(0.2, 3)),
        (
            "jump_density.*forward",
            lambda: sj.price(CALL, sj.JumpDiffusion(0.2, lambda s, y: np.exp(-np.abs(y))), MARKET),
        ),
        (
            "jump_density",
            lambda: sj.price(
                CALL, sj.JumpDiffusion(0.2, lambda s, y: np.exp(-y * y) / np.abs(y) ** 3.2), MARKET
            ),
        ),
        (
            "jump_density",
            lambda: sj.price(CALL, sj.JumpDiffusion(0.2, lambda s, y: np.log(y)), MARKET),
        ),
        (
            "jump_density",
            lambda: sj.price(CALL, sj.JumpDiffusion(0.2, lambda s, y: -np.exp(-y * y)), MARKET),
        ),
    ],
)
def test_bad_parameters_are_named(message, call):
    with pytest.raises(sj.InputError, match=f"^{message}"):
        call()


@pytest.mark.parametrize(
    "model",
    [
        sj.Kou(0.2, 1, 0.3, 10, 0.01),
        sj.CGMY(1, 0.01, 5, 0.5),
        sj.NIG(15, -14.99, 0.3),
        sj.CGMY(0.1, 5, 1.001, 0.5),
    ],
    ids=str,
)
@pytest.mark.parametrize("method", [None, "chain"])
def test_very_heavy_tails(model, method):
    assert_honest(
        sj.price(CALL, model, MARKET, method=method), lewis.call(105, 0.75, model, MARKET), 1e-6
    )


@pytest.mark.parametrize(
    "model",
    [sj.Kou(0.2, 1, 0.3, 3, 5), sj.Kou(0.2, 1, 0.3, 5, 5), sj.Merton(0.2, 1, 0, 0.5)],
    ids=str,
)
def test_a_payoff_that_outgrows_the_price(model):
    log_moment = (
        lewis.log_transform(model, -2j, 1.0) - 2 * lewis.log_transform(model, -1j, 1.0)
    ).real
    found = sj.price(sj.European(sj.Payoff(lambda s: s * s / 100), 1.0), model, sj.Market(100))
    assert_honest(found, 100 * math.exp(log_moment))


def test_a_payoff_with_no_mean_does_not_converge():
    with pytest.warns(sj.AccuracyWarning):
        assert not sj.price(
            sj.European(sj.Payoff(lambda s: s**4), 1.0), sj.Kou(0.2, 1, 0.3, 3, 5), MARKET
        ).converged


@pytest.mark.parametrize("method", ["fourier", "chain"])
def test_functions_that_are_lines_keep_a_heavy_tail(method):
    model = sj.Kou(0.2, 0.3, 0.3, 1.2, 2)
    call = sj.European(sj.Payoff(lambda s: np.maximum(s - 105, 0)), 0.75)
    assert_honest(
        sj.price(call, model, MARKET, method=method), lewis.call(105, 0.75, model, MARKET), 1e-7
    )
    asset = sj.Barrier(sj.Payoff(lambda s: s), 1.0, upper=130, rebate=lambda s: s, monitoring=12)
    assert_honest(sj.price(asset, model, sj.Market(100, 0.05), method=method), 100)


def test_a_logarithmic_rebate_pays_the_mean_overshoot():
    def touch(rebate):
        contract = sj.Barrier(sj.Cash(0), 1.0, 80, rebate=rebate)
        return sj.price(contract, sj.Kou(0, 1, 0, 10, 0.5), sj.Market(100), tol=1e-4)

    assert_agree(touch(lambda s: np.log(80 / s)), touch(2))


@pytest.mark.parametrize("model", [sj.CGMY(0.1, 5, 1.1, 0.5), sj.VarianceGamma(0.005, 0.3, -0.2)])
def test_subordination_refuses_what_it_cannot_hold(model):
    with pytest.raises(sj.UnsupportedError, match="method='chain'"):
        sj.price(CALL, model, MARKET, method="subordination")


@pytest.mark.parametrize("model", [sj.CGMY(0.5, 4, 3, 0.8), sj.NIG(6, -1, 0.3)], ids=str)
def test_a_european_by_subordination(model):
    assert_honest(
        sj.price(CALL, model, MARKET, tol=3e-3, method="subordination"),
        lewis.call(105, 0.75, model, MARKET),
    )


def test_the_greek_of_a_jump_rate_of_zero():
    slope = (
        np.diff(
            [lewis.call(105, 0.75, sj.Merton(0.1, rate, -1, 0.1), MARKET) for rate in (0, 1e-5)]
        )[0]
        / 1e-5
    )
    assert sj.greeks(CALL, sj.Merton(0.1, 0, -1, 0.1), MARKET)["jump_rate"] == pytest.approx(
        slope, rel=1e-3
    )
