"""The simulation of several assets, against closed forms and the prices of one asset."""

import math
import tracemalloc

import numpy as np
import pytest

import sojourn as sj
from sojourn.validation import closed_form, monte_carlo
from sojourn.validation.report.references import cases

MODELS = [sj.BlackScholes(0.3), sj.BlackScholes(0.2)]
MARKETS = [sj.Market(100, 0.05, 0.01), sj.Market(95, 0.05, 0.03)]
EXCHANGE = sj.Spread(sj.Call(0))
RATE = sj.Curve([0.4, 1], [0.02, 0.05])
PAYING = sj.Market(
    100, RATE, sj.Curve([0.3, 1], [0.0, 0.03]), [(0.5, 4)], proportional_dividends=[(0.7, 0.03)]
)


class Smile(sj.Diffusion):
    def volatility(self, prices, time):
        return 0.2 + 0.1 * time + 0.1 * np.tanh(np.log(prices / 100)) ** 2


def agrees(result, truth, below=0.0):
    """`below` is what a fitted policy may lose."""
    allowed = 4 * result.error + result.bias
    return np.all((result.value < truth + allowed) & (result.value > truth - allowed - below))


@pytest.mark.parametrize(
    ("contract", "rho", "stepped"),
    [
        (sj.European(sj.Spread(sj.Put([0, 10])), 1), -1, False),
        (sj.European(sj.WorstOf(sj.DigitalCall(1), [0.01, 0.011]), 2, payment=3), 0.6, False),
        (sj.Barrier(EXCHANGE, 1, [None, 85], knock="in", rebate=3), 0.7, False),
        (sj.Barrier(sj.BestOf(sj.Put(110)), 1, [75, None], [135, None]), -0.5, True),
        (sj.Barrier(sj.Cash(10), 1, [85, 85]), 0.95, True),
        (sj.Barrier(sj.Cash(10), 1, [85, None], [None, 106]), -0.95, True),
    ],
)
def test_closed_forms(contract, rho, stepped):
    trade = contract, sj.MultiAsset(MODELS, rho), MARKETS
    result = monte_carlo(*trade, paths=30_000)
    assert agrees(result, closed_form(*trade))
    assert bool(result.steps) == stepped


@pytest.mark.parametrize(
    "model",
    [MODELS[0], sj.CEV(4e5, -2), sj.Bachelier(60), sj.Displaced(0.2, 50), Smile()],
    ids=lambda model: type(model).__name__,
)
def test_each_asset_keeps_its_own_law(model):
    pair = sj.MultiAsset([sj.Bachelier(5), model], -0.8)
    option = sj.Barrier(sj.Basket(sj.Put(100), [0, 1]), 1, upper=[None, 150])
    result = monte_carlo(option, pair, [sj.Market(-3, RATE), PAYING], paths=20_000)
    assert agrees(result, sj.price(sj.Barrier(sj.Put(100), 1, upper=150), model, PAYING).value)


def test_normal_assets_have_a_normal_basket():
    correlation = np.array([[1, 0.5, -0.5], [0.5, 1, 0.5], [-0.5, 0.5, 1]])  # It is singular.
    sigmas, weights, spots = np.array([[10, 20, 5], [1, -0.5, 3], [5, -10, 0]])
    model = sj.MultiAsset([sj.Bachelier(x) for x in sigmas], correlation)
    markets = [sj.Market(x, 0.03, 0.03) for x in spots]
    result = monte_carlo(sj.European(sj.Basket(sj.Call(8), weights), 2), model, markets)
    one = sj.Bachelier(math.sqrt(weights * sigmas @ correlation @ (weights * sigmas)))
    assert agrees(result, closed_form(sj.European(sj.Call(8), 2), one, sj.Market(10, 0.03, 0.03)))
    assert not result.steps


@pytest.mark.parametrize(
    "terms",
    [
        {"rebate": 5},
        {"monitoring": 10, "rebate": 5},
        {"window": (0.3, 0.8), "knock": "in"},
        {"window": (0.1, 0.9), "monitoring": 10},
    ],
    ids=str,
)
def test_twins_with_their_own_steps_are_one_asset(terms):
    lower, upper = sj.Steps([0.3, 1], [92, 80]), sj.Steps([0.5, 0.6, 1], [150, 120, 140])
    option = sj.Barrier(sj.BestOf(sj.Call(95)), 1, [lower, None], [None, upper], **terms)
    result = monte_carlo(option, sj.MultiAsset(MODELS[:1] * 2, 1), [PAYING] * 2, paths=20_000)
    single = sj.Barrier(sj.Call(95), 1, lower, upper, **terms)
    assert agrees(result, sj.price(single, MODELS[0], PAYING, tol=1e-2).value)


@pytest.mark.parametrize("monitoring", ["expiry", 12, None])
def test_a_note_on_twins_is_the_note_on_one(monitoring):
    def note(reference):
        return sj.Autocallable([0.5, 1, 1.5], 1, 0.04, reference, 0.8, True, 0.75, monitoring)

    markets = [sj.Market(spot, 0.03) for spot in (100, 50, 20)]
    model = sj.MultiAsset(MODELS[:1] * 3, np.ones((3, 3)))
    result = monte_carlo(note([100, 50, 20]), model, markets, paths=20_000)
    assert agrees(result, sj.price(note(100), MODELS[0], markets[0], tol=1e-4).value)
    assert not result.lower_bound


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [x for x, case in cases().items() if isinstance(case.trade[2], list)]
)
def test_reference_prices(name):
    case, steps = cases()[name], 24 if "american" in name else None
    result = monte_carlo(*case.trade, paths=20_000, steps=steps)
    assert agrees(result, case.value, below=0.005 * case.value * result.lower_bound)


@pytest.mark.slow
def test_a_bermudan_on_five_assets():
    """Andersen and Broadie (2004) bound it between 26.109 and 26.292."""
    model = sj.MultiAsset([sj.BlackScholes(0.2)] * 5, np.eye(5))
    option = sj.Bermudan(sj.BestOf(sj.Call(100)), 3, 9)
    result = monte_carlo(option, model, [sj.Market(100, 0.05, 0.1)] * 5, paths=30_000)
    assert result.lower_bound
    assert agrees(result, 26.15, below=0.1)


@pytest.mark.slow
def test_an_american_exchange_is_a_call_on_the_ratio():
    markets = [sj.Market(100, 0.05, 0.12), sj.Market(95, 0.05, 0.02)]
    result = monte_carlo(sj.American(EXCHANGE, 1), sj.MultiAsset(MODELS, 0.75), markets, steps=32)
    call = sj.price(sj.American(sj.Call(95), 1), MODELS[1], sj.Market(100, 0.02, 0.12))
    assert agrees(result, call.value, below=0.03)


@pytest.mark.parametrize("model", [MODELS[0], sj.Bachelier(30)], ids=str)
def test_an_american_is_exercised_at_its_barrier(model):
    single = sj.Barrier(sj.Call(100), 1, upper=115, exercise="american")
    pair = sj.Barrier(sj.Basket(sj.Call(100), [1, 0]), 1, None, [None, 115], exercise="american")
    truth = sj.price(single, model, MARKETS[0]).value
    for trade in (
        (single, model, MARKETS[0]),
        (pair, sj.MultiAsset([model] * 2, 1), MARKETS[:1] * 2),
    ):
        assert agrees(monte_carlo(*trade, paths=8000, steps=16), truth, below=0.1)


@pytest.mark.slow
def test_many_assets_take_little_memory():
    model = sj.MultiAsset(MODELS[:1] * 200, np.ones((200, 200)))
    option = sj.Bermudan(sj.WorstOf(sj.Put(100)), 1, 2)
    tracemalloc.start()
    try:
        result = monte_carlo(option, model, MARKETS[:1] * 200, paths=20_000, threads=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2.5e8
    truth = sj.price(sj.Bermudan(sj.Put(100), 1, 2), MODELS[0], MARKETS[0]).value
    assert agrees(result, truth, below=0.02)


def test_threads_do_not_change_the_result():
    trade = sj.European(EXCHANGE, 1), sj.MultiAsset(MODELS, 0.3), MARKETS
    assert monte_carlo(*trade, threads=1).value == monte_carlo(*trade, threads=3).value


@pytest.mark.parametrize("method", ["controls", "conditional", "unbiased", "jump-count"])
def test_other_methods_refuse_several_assets(method):
    with pytest.raises(sj.UnsupportedError, match="method='plain'"):
        monte_carlo(sj.European(EXCHANGE, 1), sj.MultiAsset(MODELS, 0), MARKETS, method=method)
