"""A model file gives back its fit, with no refit."""

import json
from pathlib import Path

import numpy as np
import pytest

import sojourn as sj
from sojourn.files import model_file, text

MARKET, HESTON = sj.Market(100, 0.03, 0.01), sj.Heston(0.04, 2.0, 0.05, 0.4, -0.6)
OPTION = sj.European(sj.Call(104), 0.4)
SMILES = {
    "expiry": [0.25] * 3 + [0.5] * 4,
    "strike": [92, 100, 108, 90, 100, 110, 120],
    "implied_vol": [0.23, 0.2, 0.19, 0.225, 0.205, 0.195, np.nan],
}
SPREADS = {
    "expiry": 0.5,
    "strike": [90, 100, 110],
    "option": ["put", "call", "call"],
    "bid": [1.8, 6.0, 2.0],
    "ask": [1.9, 6.2, 2.1],
}
FITS = {
    "volatilities": lambda: sj.calibrate(HESTON, SMILES, MARKET, fixed=["kappa", "theta"]),
    "prices": lambda: sj.calibrate(sj.BlackScholes(0.3), SPREADS, MARKET),
    "local": lambda: sj.fit_local_vol(SPREADS, MARKET),
    "leverage": lambda: sj.fit_local_vol(SPREADS, MARKET, under=HESTON),
}


def written(fit, name="m.json"):
    return text.document(model_file.dumps(Path(name), model_file.content_of(fit)))


@pytest.mark.filterwarnings("ignore:1 of the quotes were set aside")
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("volatilities", "m.toml"),
        ("prices", "m.json"),
        ("local", "m.json"),
        pytest.param("leverage", "m.toml", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_risk_by_quote_survives_the_file(kind, name):
    fit = FITS[kind]()
    again = model_file.calibration(written(fit, name))
    for field in ("model", "market", "set_aside", "misfit", "message", "warnings"):
        assert getattr(again, field) == getattr(fit, field)
    assert again.rows.tolist() == fit.rows.tolist()
    assert again.residuals.tolist() == fit.residuals.tolist()
    risks = [sj.quote_risk(OPTION, each, MARKET) for each in (fit, again)]
    assert risks[1] == pytest.approx(risks[0], rel=1e-6)


def test_an_edited_model_loses_its_quotes_and_says_so():
    content = written(FITS["prices"]())
    content["market"]["spot"] = 100  # As some tools write 100.0.
    assert model_file.calibration(content) is not None
    content["model"]["sigma"] = 0.5
    assert model_file.calibration(content) is None
    assert model_file.cautions(content, None, None) == [model_file.EDITED]


def test_a_released_file_has_no_quotes():
    path = Path(__file__).parents[1] / "release" / "5e8e958" / "model.json"
    assert model_file.calibration(json.loads(path.read_text())) is None


@pytest.mark.parametrize(
    ("name", "value"),
    [("strike", [1]), ("fitted", "x"), ("free", ["rho"]), ("version", 2), ("price", [0, 0, 0])],
)
def test_a_damaged_table_is_refused(name, value):
    content = written(FITS["prices"]())
    content["fit"]["table"][name] = value
    with pytest.raises(sj.InputError, match=name):
        model_file.calibration(content)
