import pytest

import sojourn as sj
from sojourn.validation.report.references import cases

SLOW = ("two-asset-american", "three-asset-bermudan")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * x.startswith(SLOW)) for x in cases()]
)
def test_reference_price(name):
    trade, tol, value, uncertainty, _, greeks = cases()[name]
    result = sj.price(*trade, tol=tol)
    if result.method == "fourier" and trade[0]._claim().statistic is None:
        chain = sj.price(*trade, tol=1e-3, method="chain")
        assert chain.converged
        assert chain.value == pytest.approx(value, abs=chain.error + uncertainty)
    assert result.converged
    assert result.value == pytest.approx(value, abs=tol + uncertainty)
    for greek, (value, uncertainty) in greeks.items():
        assert getattr(result, greek) == pytest.approx(value, abs=uncertainty)
        assert sj.greeks(*trade, tol=tol)[greek] == pytest.approx(value, abs=uncertainty)
