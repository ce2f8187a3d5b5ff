"""Normal implied volatilities, and fits to quotes with negative strikes."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import sojourn as sj
from sojourn.validation import closed_form
from tests.support import sabr

STRIKES = np.array([-0.012, -0.005, 0.0, 0.006])


def test_it_inverts_bacheliers_formula_far_into_the_wings():
    distances = np.array([-3, -0.5, 0, 1e-9, 2, 8, 20])
    values = math.exp(-0.06) * 0.01 * (norm.pdf(distances) - distances * norm.sf(distances))
    option = sj.European(sj.Call(-0.004 + 0.01 * distances), 2)
    implied = sj.implied_volatility(values, option, sj.Market(-0.004, 0.03, 0.03), model="normal")
    assert implied == pytest.approx(0.01 / math.sqrt(2), rel=1e-10)


def test_a_list_with_early_exercise_dividends_and_gaps():
    market = sj.Market(-2, 0.05, 0.05)
    chain = [sj.American(sj.Put(4), 2), *[sj.European(sj.Put(0), 1)] * 3]
    values = [8.5750749, closed_form(chain[1], sj.Bachelier(3), market), 1.0, math.nan]
    with pytest.warns(UserWarning, match="2 of the volatilities are NaN"):
        implied = sj.implied_volatility(values, chain, market, errors="nan", model="normal")
    assert implied == pytest.approx([10, 3, math.nan, math.nan], rel=1e-5, nan_ok=True)
    paying = sj.Market(0, 0.05, dividends=[(0.3, 1)], proportional_dividends=[(0.6, 0.1)])
    value = sj.price(chain[1], sj.Bachelier(3), paying, tol=1e-8).value
    assert sj.implied_volatility(value, chain[1], paying, model="normal") == pytest.approx(3)


def test_bad_input_is_named():
    option, market = sj.European(sj.Put(-1), 1), sj.Market(-2)
    with pytest.raises(sj.InputError, match=r"^strike.*model='normal'"):
        sj.implied_volatility(1.5, option, market)
    with pytest.raises(sj.InputError, match=r"^value must be at least 1,"):
        sj.implied_volatility(0.5, option, market, model="normal")
    with pytest.raises(sj.InputError, match=r"^model"):
        sj.implied_volatility(1.5, option, market, model="bachelier")


@pytest.mark.parametrize(
    ("start", "truth", "spot"),
    [
        (sj.Bachelier(0.02), sj.Bachelier(0.007), 0),
        (sj.Displaced(0.1, 0.05), sj.Displaced(0.25, 0.03), -0.004),
    ],
)
def test_a_fit_recovers_the_model(start, truth, spot):
    market = sj.Market(spot, 0.02, 0.02)
    prices = closed_form(sj.European(sj.Put(STRIKES), 2), truth, market)
    quotes = {"expiry": 2, "strike": STRIKES, "option": "put", "price": prices}
    fit = sj.calibrate(start, quotes, market)
    assert fit.converged
    assert vars(fit.model) == pytest.approx(vars(truth), rel=1e-3)


def test_sabr_keeps_its_shift():
    prices = [sabr.uncorrelated(0.026, k + 0.03, 1, 0.04, 0.5, 0.4) for k in STRIKES]
    quotes = {"expiry": 1, "strike": STRIKES, "option": "call", "price": prices}
    start = sj.SABR(0.041, 0.5, 0.4, 0, shift=0.03)
    fit = sj.calibrate(start, quotes, sj.Market(-0.004), fixed=["beta", "nu", "rho"])
    assert (fit.model.alpha, fit.model.shift) == (pytest.approx(0.04, rel=1e-4), 0.03)
