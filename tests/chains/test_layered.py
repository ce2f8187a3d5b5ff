import numpy as np
import pytest

import sojourn as sj
from sojourn.chains import Chain, grid

PRICES = grid(20, 400, 201, points=[100], concentration=0.3)
VARIANCES = 0.04 * (np.arange(21) / 8) ** 2
REGIMES = sj.RegimeSwitching([[-1, 1], [2, -2]], [sj.BlackScholes(0.15), sj.Kou(0.3, 1, 0.4, 9, 7)])


@pytest.mark.parametrize(
    ("model", "factors", "start"),
    [
        (sj.Heston(0.04, 3, 0.04, 0.3, -0.5), VARIANCES, 0.04),
        (sj.Bates(0.04, 3, 0.04, 0.3, -0.5, 0.5, -0.1, 0.1), VARIANCES[::2], 0.04),
        (sj.CTMCHeston(0.04, 3, 0.04, 0.3, -0.5, 12), None, 0.04),
        (REGIMES, None, 0),
    ],
)
def test_a_true_chain_gives_the_models_price(model, factors, start):
    chain = Chain.from_model(model, PRICES[:: 1 + isinstance(model, sj.Bates)], factors=factors)
    assert chain.conservative
    odds, put = chain.distribution((100, start), 0.5), sj.Put(95)
    assert odds @ chain.states == pytest.approx(100, abs=1e-3)
    exact = sj.price(sj.European(put, 0.5), model, sj.Market(100)).value
    assert odds @ put(chain.states) == pytest.approx(exact, rel=0.015)


def test_killing_keeps_the_factors():
    chain = Chain.from_model(REGIMES, grid(80, 400, 80, points=[100]))
    alive = chain.killed(lower=80).distribution((100, 1), 1.0).sum()
    assert alive == pytest.approx(1 - chain.first_passage((100, 1), 1.0, lower=80))


def test_factors_are_checked():
    with pytest.raises(sj.InputError, match="factors"):
        Chain.from_model(sj.SABR(0.2, 1, 0.3, 0), PRICES)
    with pytest.raises(sj.InputError, match="factors"):
        Chain.from_model(sj.BlackScholes(0.2), PRICES, factors=VARIANCES)
    with pytest.raises(sj.InputError, match="pair"):
        Chain.from_model(REGIMES, PRICES).distribution(100, 1.0)
