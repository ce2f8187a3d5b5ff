import numpy as np
import pytest

import sojourn as sj
from sojourn.calibration.forward import ForwardSolve
from sojourn.pricing.job import Scenario
from sojourn.validation import closed_form

EXPIRIES, STRIKES = (each.ravel() for each in np.meshgrid([0.04, 0.5, 2], [60.0, 95, 100, 130]))
CALLS = STRIKES >= 100
FLAT = sj.Market(100, 0.05, 0.01)
PAYING = sj.Market(100, sj.Curve([0.3, 2], [0.01, 0.06]), dividends=[(0, 1), (0.5, 3), (1.2, 40)])
#: Fitted to the DAX, and scaled to this spot.
FITTED = sj.CEV(0.3 * 100**1.65, -0.65)
LOCAL_JUMPS = sj.LocalLevy(0.2, 1, 0.3, 10, 5, -0.3, 100)


def contracts():
    for expiry, strike, call in zip(EXPIRIES, STRIKES, CALLS, strict=True):
        yield sj.European((sj.Call if call else sj.Put)(strike), expiry)


def solved(model, market, tol=2e-4):
    solve = ForwardSolve(model, market, EXPIRIES, STRIKES, CALLS, tol)
    return solve, *solve.values()


@pytest.mark.parametrize("model", [sj.BlackScholes(0.01), sj.CEV(3, 0.5), FITTED])
def test_errors_cover_the_closed_forms(model):
    _, values, errors = solved(model, FLAT)
    exact = [closed_form(each, model, FLAT) for each in contracts()]
    assert (np.abs(values - exact) <= errors).all()
    assert errors.max() < 1e-6


@pytest.mark.parametrize(
    "model",
    [
        FITTED,
        sj.CEV(0.003, 2),
        sj.LocalVol(lambda s, t: np.interp(s, [70, 100, 130], [0.4, 0.2, 0.25]), stationary=True),
        sj.LocalVol(lambda s, t: (0.2 if t < 0.7 else 0.35) * (100 / s) ** 0.3),
        LOCAL_JUMPS,
    ],
)
@pytest.mark.slow
def test_curves_and_dividends_agree_with_backward_induction(model):
    _, values, errors = solved(model, PAYING, 1e-3)
    assert errors.max() <= 1e-3
    for k, contract in list(enumerate(contracts()))[2::4]:
        backward = sj.price(contract, model, PAYING, tol=5e-4)
        assert abs(values[k] - backward.value) <= errors[k] + backward.error


def test_a_dividend_that_takes_the_whole_price():
    _, values, _ = solved(sj.BlackScholes(0.01), sj.Market(100, dividends=[(0.1, 500)]))
    late = EXPIRIES > 0.1
    assert values[late] == pytest.approx(np.where(CALLS, 0, STRIKES)[late], abs=1e-6)


@pytest.mark.parametrize(("model", "name"), [(FITTED, "beta"), (LOCAL_JUMPS, "eta_down")])
def test_tangents_are_the_derivatives_of_prices(model, name):
    solve, *_ = solved(model, PAYING, 1e-2)
    moved = [Scenario(move(h), PAYING, h) for _, move, h in solve.process.moves([name])]
    option = sj.European(sj.Put(95), 2)
    place = np.flatnonzero((EXPIRIES == 2) & (STRIKES == 95))
    expected = sj.greeks(option, model, PAYING, tol=1e-2)[name]
    assert solve.derivatives(moved)[0, place] == pytest.approx(expected, rel=2e-3)
