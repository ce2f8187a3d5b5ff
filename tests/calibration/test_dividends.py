"""Proportional dividends and later payments, in implied volatilities and fits."""

import numpy as np
import pytest

import sojourn as sj

SHARES = [(0.3, 0.02), (0.5, 0.1)]
PROPORTIONAL = sj.Market(100, 0.05, 0.01, proportional_dividends=SHARES)
BOTH = sj.Market(100, 0.05, 0.01, [(0.5, 3)], proportional_dividends=SHARES)


@pytest.mark.parametrize("market", [sj.Market(100, 0.05), PROPORTIONAL, BOTH])
@pytest.mark.parametrize(
    "contract",
    [
        sj.European(sj.Put(95), 1),
        sj.European(sj.Call(95), 1, payment=3),
        sj.American(sj.Call(95), 1),
    ],
)
def test_the_volatility_comes_back(contract, market):
    value = sj.price(contract, sj.BlackScholes(0.3), market).value
    assert sj.implied_volatility(value, contract, market) == pytest.approx(0.3, abs=1e-5)


@pytest.mark.parametrize(
    ("model", "market"),
    [(sj.Merton(0.2, 0.5, -0.1, 0.1), PROPORTIONAL), (sj.CEV(2.5, 0.5), BOTH)],
)
def test_a_fit_recovers_its_model(model, market):
    strikes = np.array([80.0, 90, 100])
    prices = [sj.price(sj.European(sj.Call(strikes), t), model, market).value for t in (0.4, 1)]
    quotes = {"expiry": [[0.4], [1]], "strike": strikes, "option": "call", "price": prices}
    start, fixed = model._with("sigma", 1.2 * model.sigma), set(model._parameters()) - {"sigma"}
    fit = sj.calibrate(start, quotes, market, fixed=sorted(fixed))
    assert fit.model.sigma == pytest.approx(model.sigma, rel=1e-5)
