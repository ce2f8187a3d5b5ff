"""The fitted leverage, against the local volatility that it stands for."""

import numpy as np
import pytest

import sojourn as sj
from sojourn.calibration.joint_forward import JointSolve
from sojourn.calibration.leverage import fit_leverage
from sojourn.models.surfaces import Surface

HESTON = sj.Heston(0.05, 2.0, 0.04, 0.7, -0.6)
PRICES = [70, 85, 100, 115, 130]
VALUES = [[0.4, 0.3, 0.22, 0.18, 0.2], [0.33, 0.27, 0.23, 0.2, 0.19]]
LOCAL = sj.LocalVol(Surface([0.25, 0.4], [PRICES] * 2, VALUES))
MARKET = sj.Market(
    100,
    sj.Curve([0.2, 1], [0.02, 0.05]),
    dividends=[(0.0, 0.5), (0.1, 2.0)],
    proportional_dividends=[(0.25, 0.02)],
)


@pytest.mark.slow
def test_it_reprices_the_local_volatility_with_curves_and_dividends():
    model, strikes = fit_leverage(LOCAL, HESTON, MARKET), np.array([82.0, 95.0, 108.0])
    solve = JointSolve(model, MARKET, np.repeat([0.1, 0.4], 3), np.tile(strikes, 2), np.ones(6), 0)
    forward, errors = (each.reshape(2, 3) for each in solve.values())
    for expiry, values, error in zip((0.1, 0.4), forward, errors, strict=True):
        option = sj.European(sj.Call(strikes), expiry)
        local, own = (sj.price(option, each, MARKET, tol=3e-3) for each in (LOCAL, model))
        assert own.value == pytest.approx(local.value, abs=0.02 * expiry**0.5)
        assert (abs(own.value - values) <= own.error + error).all()


def test_quote_risk_agrees_with_a_refit():
    market, option = sj.Market(100, 0.02), sj.Barrier(sj.Call(100), 0.3, 88)

    def fit(shift):
        volatilities = np.array([0.25, 0.21 + shift, 0.19])
        quotes = {"expiry": 0.5, "strike": [90, 100, 110], "implied_vol": volatilities}
        return sj.fit_local_vol(quotes, market, under=HESTON)

    base = fit(0.0)
    assert abs(base.residuals).max() < 1e-3
    risk = sj.quote_risk(option, base, market)
    before, after = (sj.price(option, each.model, market).value for each in (base, fit(1e-3)))
    assert abs(risk[1] - (after - before) / 1e-3) < 0.02 * abs(risk).sum()


def test_a_variance_of_nothing_is_refused():
    with pytest.raises(sj.InputError, match="under"):
        fit_leverage(LOCAL, sj.Heston(0, 0, 0.04, 0.5, 0), MARKET)
