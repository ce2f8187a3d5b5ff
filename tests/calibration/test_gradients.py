from dataclasses import dataclass

import numpy as np
import pytest

import sojourn as sj
from sojourn.calibration.quotes import columns, screen
from sojourn.calibration.valuation import Valuation
from tests.support.checks import MARKET

DAX = 0.195662, 15.6627, 0.074591, 3.36192, -0.511492
STRIKES, EXPIRIES = np.array([85.0, 100, 120]), (0.1, 1.5)


@dataclass(frozen=True, eq=False)
class Tied(sj.Heston):
    """Its variance starts at its mean, so the built-in gradient is not its own."""

    def __post_init__(self):
        object.__setattr__(self, "v0", self.theta)
        super().__post_init__()


def prices(model):
    options = (sj.European(sj.Call(STRIKES), expiry) for expiry in EXPIRIES)
    return np.concatenate([sj.price(each, model, MARKET, tol=1e-11).value for each in options])


@pytest.mark.filterwarnings("ignore::sojourn.AccuracyWarning")
@pytest.mark.parametrize(
    "model",
    [
        sj.Heston(*DAX),
        sj.Heston(0.04, 0.02, 0.09, 0.003, 0.9),
        sj.Heston(0.04, 2e-4, 0.09, 2e-4, 0.5),
        sj.Bates(0.14, 9.5, 0.031, 0.87, -0.54, 0.3, -0.27, 0.27),
        sj.CTMCHeston(*DAX, states=24),
        Tied(*DAX),
    ],
)
def test_the_jacobian_is_the_derivative_of_prices(model):
    table = {"expiry": np.array(EXPIRIES)[:, None], "strike": STRIKES, "option": "call"}
    quotes, _ = screen(columns(table | {"price": prices(model).reshape(2, 3)}, None), MARKET)
    valuation = Valuation(quotes, MARKET, list(model._parameters()))
    assert valuation.evaluate(model) == pytest.approx(quotes.targets, abs=1e-7)
    for column, (name, value) in zip(
        valuation.jacobian().T, model._parameters().items(), strict=True
    ):
        up, down = (prices(model._nudged(name, value + move)) for move in (1e-5, -1e-5))
        assert column == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=2e-4), name
