import tomllib
from pathlib import Path

import pytest

import sojourn as sj
from sojourn.cli import trades

CASES = tomllib.loads((Path(__file__).parents[1] / "references.toml").read_text())


@pytest.mark.parametrize("name", CASES)
def test_reference_price(name):
    case = CASES[name]
    trade = trades.build(
        {key: case[key] for key in ("contract", "model", "market") if key in case}
    )[:3]
    result = sj.price(*trade, tol=case["tol"])
    if result.method == "fourier" and trade[0]._terms().path is None:
        chain = sj.price(*trade, tol=1e-3, method="chain")
        assert chain.converged
        assert chain.value == pytest.approx(case["value"], abs=chain.error + case["uncertainty"])
    assert result.converged
    assert result.value == pytest.approx(case["value"], abs=case["tol"] + case["uncertainty"])
    for greek, (value, uncertainty) in case.get("greeks", {}).items():
        assert getattr(result, greek) == pytest.approx(value, abs=uncertainty)
        assert sj.greeks(*trade, tol=case["tol"])[greek] == pytest.approx(value, abs=uncertainty)
