import math
import pickle
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import sojourn as sj
from tests.support import heston
from tests.support.checks import MARKET, assert_agree, assert_honest, order

SETS = (0.03, 3, 0.04, 0.25, -0.7), (0.4, 3, 0.4, 0.5, -0.1)
HESTON, PUT = sj.Heston(*SETS[0]), sj.European(sj.Put(100), 1.0)
TWO = [[-1, 1], [2, -2]], [sj.BlackScholes(0.1), sj.BlackScholes(0.3)]


@pytest.mark.parametrize(
    "parameters",
    [(0.04, 0.1, 0.3, 2, 0.9), (0.04, 0, 0.1, 0.5, -1), (0, 2, 0.05, 0, 0), (0.1, 0.5, 0.1, 1, 1)],
)
def test_the_transform_solves_the_riccati_equation(parameters):
    v0, kappa, theta, xi, rho = parameters
    s = 0.5 + 1j * np.array([0, 0.3, 2, 9, 40])

    def slopes(time, state):
        b = state[:5]
        return np.append(
            s * (s - 1) / 2 + (rho * xi * s - kappa) * b + (xi * b) ** 2 / 2, kappa * theta * b
        )

    end = solve_ivp(slopes, (0, 8), np.zeros(10, complex), "DOP853", rtol=1e-11, atol=1e-12).y[
        :, -1
    ]
    found = sj.Heston(*parameters)._characteristic(s, 8.0)[0]
    assert found == pytest.approx(np.exp(v0 * end[:5] + end[5:]), abs=1e-9)


@pytest.mark.parametrize("parameters", SETS)
@pytest.mark.parametrize("grid", sj.chains.variance.GRIDS)
def test_the_variance_chain_tends_to_heston(parameters, grid):
    puts = sj.European(sj.Put([80, 100, 120]), 1.0)
    exact = sj.price(puts, sj.Heston(*parameters), MARKET, tol=1e-8).value
    models = [sj.CTMCHeston(*parameters, states, grid) for states in (20, 40, 80, 160)]
    errors = [abs(sj.price(puts, model, MARKET, tol=1e-7).value - exact).max() for model in models]
    assert order(errors) > 1.5
    assert errors[-1] < 1e-3


@settings(max_examples=25)
@given(st.floats(0, 0.3), st.floats(0, 5), st.floats(0, 1.5), st.floats(-0.95, 0.9), st.booleans())
def test_calls_keep_their_bounds_and_the_forward(v0, kappa, xi, rho, finite):
    model = (sj.CTMCHeston if finite else sj.Heston)(v0 + 0.01, kappa, 0.05, xi, rho)
    strikes = np.array([0, 1e-3, 50, 100, 150, 1e4])
    calls = sj.price(sj.European(sj.Call(strikes), 1.0), model, MARKET, tol=1e-3)
    asset = 100 * math.exp(-0.02)
    assert (calls.value + calls.error >= asset - strikes * math.exp(-0.05)).all()
    assert (np.diff(calls.value) <= 2e-3).all()
    assert calls.value[0] == pytest.approx(asset)


@pytest.mark.parametrize(
    "change",
    [{"v0": 0}, {"v0": 2.0}, {"v0": 1e-4, "theta": 1.0}, {"rho": 1}, {"rho": -1}, {"theta": 0}],
    ids=str,
)
@pytest.mark.parametrize("method", ["fourier", "chain"])
def test_edges_of_the_parameters_are_priced_honestly(change, method):
    model = replace(HESTON, **change)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.AccuracyWarning)
        result = sj.price(PUT, model, MARKET, method=method)
    assert abs(result.value - heston.european(PUT, model, MARKET)) <= result.error < 1e-2


@pytest.mark.parametrize("method", ["fourier", "chain"])
def test_a_certain_variance_is_black_scholes(method):
    mean = 0.04 + 0.2 * -math.expm1(-2) / 2
    exact = sj.validation.closed_form(PUT, sj.BlackScholes(mean**0.5), MARKET)
    assert_honest(sj.price(PUT, sj.Heston(0.24, 2, 0.04, 0, -0.7), MARKET, method=method), exact)
    still = sj.price(
        sj.European(sj.Put(120), 1.0), sj.Heston(0, 2, 0, 0.5, 0), MARKET, method=method
    )
    assert still.value == pytest.approx(120 * math.exp(-0.05) - 100 * math.exp(-0.02))


def test_a_variance_chain_without_noise_has_no_skew():
    chain = sj.price(PUT, sj.CTMCHeston(0.09, 2, 0.04, 0, -0.7, 200), MARKET).value
    assert chain == pytest.approx(
        sj.price(PUT, sj.Heston(0.09, 2, 0.04, 0, 0), MARKET).value, abs=2e-3
    )


def test_sabrs_spot_is_the_forward():
    model = sj.SABR(2, 0.5, 0.4, -0.3)
    plain, carried = (sj.price(PUT, model, market) for market in (sj.Market(100), MARKET))
    assert_honest(carried, math.exp(-0.05) * plain.value, plain.error)
    found = sj.greeks(PUT, model, MARKET)
    assert (found["rate"], found["dividend_yield"]) == pytest.approx((-carried.value, 0), abs=1e-3)


@dataclass(frozen=True)
class SteinStein(sj.TwoFactor):
    """With a mean of zero, the square of this volatility is a Heston variance."""

    sigma: float
    kappa: float
    nu: float
    rho: float
    factor_floor = -math.inf

    def factor_start(self):
        return self.sigma

    def factor_drift(self, factors):
        return -self.kappa * factors

    def factor_volatility(self, factors):
        return self.nu

    def volatility(self, prices, factors):
        return factors


@pytest.mark.parametrize(
    "contract", [PUT, sj.Barrier(sj.Call(100), 1.0, lower=85), sj.American(sj.Put(100), 0.5)]
)
def test_a_users_own_two_factor_model(contract):
    own, same = SteinStein(0.25, 1.0, 0.2, -0.5), sj.Heston(0.0625, 2.0, 0.02, 0.4, -0.5)
    assert_agree(*(sj.price(contract, model, MARKET, tol=5e-3) for model in (own, same)))


def test_a_users_own_two_factor_model_has_greeks():
    own = sj.greeks(PUT, SteinStein(0.25, 1.0, 0.2, -0.5), MARKET, tol=1e-2)
    same = sj.greeks(PUT, sj.Heston(0.0625, 2.0, 0.02, 0.4, -0.5), MARKET)
    assert (own["sigma"], own["rho"]) == pytest.approx((0.5 * same["v0"], same["rho"]), rel=5e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sj.Heston(-0.1, 1, 0.04, 0.3, 0), "v0"),
        (lambda: sj.Heston(0.1, 1, 0.04, 0.3, -1.1), "rho"),
        (lambda: sj.Bates(*SETS[0], -1, 0, 0.1), "jump_rate"),
        (lambda: sj.CTMCHeston(*SETS[0], states=2), "states"),
        (lambda: sj.CTMCHeston(*SETS[0], grid="sinh"), "grid.*tavella"),
        (lambda: sj.SABR(0.2, 1.5, 0.3, 0), "beta"),
        (lambda: sj.RegimeSwitching(*TWO, start=2), "start"),
        (lambda: sj.RegimeSwitching(TWO[0], [HESTON, HESTON]), r"regimes\[0\]"),
        (lambda: sj.RegimeSwitching([[0]], TWO[1]), "row for each"),
        (lambda: sj.RegimeSwitching([[-1, 2], [1, -2]], TWO[1]), "row 0.*transposed"),
        (lambda: sj.RegimeSwitching([[0.9, 0.1], [0.2, 0.8]], TWO[1]), "probabilities"),
        (lambda: sj.price(PUT, SteinStein(0.2, 1, 0.2, 2.0), MARKET), "rho"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(sj.InputError, match=message):
        make()


@pytest.mark.parametrize("model", [HESTON, sj.CTMCHeston(*SETS[0]), sj.RegimeSwitching(*TWO)])
def test_models_pickle_and_compare_after_use(model):
    value = sj.price(PUT, model, MARKET).value
    copy = pickle.loads(pickle.dumps(model))
    assert (copy, hash(copy), sj.price(PUT, copy, MARKET).value) == (model, hash(model), value)
