import numpy as np
import pytest

import sojourn as sj
from sojourn.pricing.arguments import make_job
from sojourn.pricing.reductions import value
from sojourn.pricing.steppers.diffusion import MAX_STATES
from sojourn.solvers import extrapolation
from sojourn.validation import closed_form
from tests.support.checks import MARKET, MODEL, order

OPTION = sj.Barrier(sj.Call(103.7), 1.0, lower=90)


def raw_values(contract, model, market, levels):
    job, _ = make_job(contract, model, market, None, "chain")
    return np.array([value(job._replace(level=level)).values[0, 0] for level in levels])


@pytest.mark.parametrize(
    ("contract", "model", "market"),
    [
        (OPTION, MODEL, MARKET),
        (sj.European(sj.DigitalPut(91.3), 1.0), sj.CEV(2.5, 0.5), MARKET),
        (OPTION, sj.LocalVol(lambda s, t: 0.1 + 0.3 * t * 100 / s), MARKET),
        (sj.Barrier(sj.Put(100), 1.0, 90, 117, monitoring=12), MODEL, MARKET),
        (sj.Bermudan(sj.Put(100), 1.0, 4), MODEL, sj.Market(100, 0.05, dividends=[(0.4, 3)])),
        (sj.American(sj.Put(100), 1.0), MODEL, MARKET),
    ],
)
def test_the_raw_error_is_of_second_order(contract, model, market):
    steps = np.diff(raw_values(contract, model, market, [4, 8, 16, 32]))
    assert order(steps) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("power", [0.6, 1, 1.5, 3])
@pytest.mark.parametrize("level", [3, 5, 8])
def test_the_estimate_covers_an_order_that_it_does_not_expect(power, level):
    spacing = 1 / np.array(extrapolation.LEVELS, dtype=float)
    history = (spacing**power).reshape(-1, 1, 1)
    limit, error = np.empty((2, 1, 1))
    extrapolation.extrapolate(
        history, level, extrapolation.richardson((2, 4, 6, 8)), False, limit, error
    )
    assert abs(limit) <= error


@pytest.mark.parametrize("contract", [OPTION, sj.American(sj.Put(100), 1.0)])
@pytest.mark.slow
def test_an_unreachable_tolerance_ends_under_the_cap(contract):
    with pytest.warns(sj.AccuracyWarning, match="tol=1e-16"):
        result = sj.price(contract, MODEL, sj.Market(100, 0.05), tol=1e-16)
    assert result.converged is False
    assert result.states <= MAX_STATES
    assert "not converged" in repr(result)
    assert result.error < 1e-7
    if contract is OPTION:
        assert abs(result.value - closed_form(OPTION, MODEL, sj.Market(100, 0.05))) <= result.error
    else:
        assert result.value == pytest.approx(7.97448235, abs=result.error + 5e-9)
