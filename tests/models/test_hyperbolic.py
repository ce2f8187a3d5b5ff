"""The generalised hyperbolic model, and regimes that change on dates."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import genhyperbolic

import sojourn as sj
from sojourn.validation import closed_form
from tests.support.checks import MARKET, assert_agree, assert_honest

PUT = sj.European(sj.Put(100), 0.5)


def test_lambda_of_minus_a_half_is_nig():
    option, model = (
        sj.Barrier(sj.Call(100), 0.5, 90),
        sj.GeneralisedHyperbolic(-0.5, 12, -4, 0.1, 0.25),
    )
    assert_agree(*(sj.price(option, m, MARKET) for m in (model, sj.NIG(12, -4, 0.4))))


@pytest.mark.parametrize("lam", [-6.3, 0.0, 1.0, 7.5])
def test_one_step_has_scipys_law(lam):
    law = genhyperbolic(lam, 20 * 0.3, -3 * 0.3, scale=0.3)
    mean = quad(lambda x: np.exp(x) * law.pdf(x), -5, 5, points=[0])[0]
    scale = 100 * np.exp(0.015) / mean
    value = quad(lambda x: (100 - scale * np.exp(x)) * law.pdf(x), -5, np.log(100 / scale))[0]
    for method in ("fourier", "chain"):
        found = sj.price(
            PUT, sj.GeneralisedHyperbolic(lam, 20, -3, 0.3, 0.5), MARKET, method=method
        )
        assert_honest(found, np.exp(-0.025) * value, 1e-8)


def test_dated_regimes_mix_black_scholes_prices():
    odds, sigmas = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.15, 0.4])
    value = 0.0
    for a, b, c in itertools.product(range(2), repeat=3):
        sigma = (sigmas[[a, b, c]] ** 2 @ [0.4, 0.4, 0.2]) ** 0.5
        value += (
            (0.75, 0.25)[a]
            * odds[a, b]
            * odds[b, c]
            * closed_form(PUT, sj.BlackScholes(sigma), MARKET)
        )
    model = sj.DiscreteRegimeSwitching(odds, sigmas, 0.2)
    assert_honest(sj.price(PUT, model, MARKET, tol=1e-8), value, 1e-12)
    assert_honest(sj.price(sj.Asian(PUT.payoff, 0.5, 1), model, MARKET, tol=1e-6), value)
    assert sj.greeks(PUT, model, MARKET)["sigmas[1]"] > 0
    with pytest.raises(sj.UnsupportedError, match="RegimeSwitching takes"):
        sj.price(sj.American(PUT.payoff, 0.5), model, MARKET)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: sj.GeneralisedHyperbolic(1, 3, 2.5, 0.1), "alpha"),
        (lambda: sj.GeneralisedHyperbolic.esscher(-3, 5, 0, 0.01, 9.0, 1, 0.05), "mu"),
        (lambda: sj.DiscreteRegimeSwitching([[0.9, 0.2], [0, 1]], [0.1, 0.2], 1), "transitions"),
        (lambda: sj.DiscreteRegimeSwitching(np.eye(2), [0.1, 0.2], 1), "start"),
    ],
)
def test_bad_input(make, name):
    with pytest.raises(sj.InputError, match=f"^{name}"):
        make()
