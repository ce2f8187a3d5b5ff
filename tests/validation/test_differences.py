import math

import pytest

import sojourn as sj
from sojourn.validation import closed_form, convergence_study, finite_difference
from tests.support import pairs
from tests.support.checks import MARKET, MODEL

PUT, REAL = sj.Put(100), sj.Market(100, sj.Curve([0.3, 1], [0.02, 0.05]), 0.01, [(0.25, 2.0)])
CONTRACTS = [
    *list(pairs.CONTRACTS.values())[:6],
    sj.American(PUT, 0.5),
    sj.Bermudan(PUT, 0.5, 4),
    sj.Barrier(PUT, 0.5, 85, monitoring=5, exercise="american"),
]
MODELS = [m for m in pairs.MODELS if not isinstance(m, sj.CTMCHeston | sj.DiscreteRegimeSwitching)]
CHAINED = sj.CTMCHeston(0.04, 2, 0.05, 0.5, -0.7, states=8)


def assert_agrees(contract, model, market, states=120):
    found = finite_difference(contract, model, market, states=states)
    exact = sj.price(contract, model, market, tol=max(found.error / 3, 1e-3))
    assert abs(found.value - exact.value) <= found.error + exact.error, (found, exact)
    assert found.error < 0.12 * max(exact.value, 2)


@pytest.mark.parametrize("contract", CONTRACTS)
def test_every_contract(contract):
    assert_agrees(contract, MODEL, REAL)


@pytest.mark.parametrize("place", range(len(MODELS)), ids=[type(m).__name__ for m in MODELS])
@pytest.mark.slow
def test_every_model(place):
    assert_agrees(CONTRACTS[(0, 2, 6, 5)[place % 4]], MODELS[place], MARKET)


@pytest.mark.parametrize("place", [4, 7, 15])
@pytest.mark.slow
def test_a_jump_past_a_barrier_is_too_late_for_exercise(place):
    assert_agrees(sj.Barrier(PUT, 0.5, 85, exercise="american"), pairs.MODELS[place], MARKET, 200)


@pytest.mark.parametrize("vary", ["states", "steps"])
@pytest.mark.parametrize("place", [0, 4, 14], ids=["diffusion", "jumps", "two factors"])
@pytest.mark.slow
def test_second_order(place, vary):
    option, sizes = (
        sj.Barrier(sj.Call(100), 1.0, 90),
        [48, 96, 192] if vary == "states" else [8, 16, 32],
    )
    trade = option if place < 14 else sj.European(PUT, 1.0), pairs.MODELS[place], MARKET
    study = convergence_study(*trade, method="finite-difference", vary=vary, sizes=sizes)
    assert 1.7 < study.order < 2.5, study


def test_arrays_and_a_spot_beyond_the_barrier():
    trade = sj.Barrier(sj.Call([95, 105]), 1.0, 90, rebate=2), MODEL, sj.Market([[85], [100]], 0.05)
    found = finite_difference(*trade)
    assert (abs(found.value - closed_form(*trade)) <= found.error).all()


def test_what_is_refused():
    with pytest.raises(sj.InputError, match=r"^states"):
        finite_difference(CONTRACTS[0], MODEL, MARKET, states=5)
    with pytest.raises(sj.UnsupportedError, match="monte_carlo"):
        finite_difference(sj.Asian(PUT, 1.0), MODEL, MARKET)
    spread, both = sj.European(sj.Spread(PUT), 1.0), sj.MultiAsset([MODEL, MODEL], 0.5)
    with pytest.raises(sj.UnsupportedError, match="one asset; use monte_carlo"):
        finite_difference(spread, both, [MARKET, MARKET])


def test_an_american_knock_in_against_the_reflection_principle():
    """A down-and-in call is a multiple of an American call from a mirrored spot."""
    option = sj.Barrier(sj.Call(100), 1.0, 90, knock="in", exercise="american")
    knocked = finite_difference(option, MODEL, sj.Market(95, 0.02, 0.08), states=200)
    mirrored = sj.price(sj.American(sj.Call(100), 1.0), MODEL, sj.Market(90**2 / 95, 0.02, 0.08))
    exact = (95 / 90) ** (1 + 2 * 0.06 / MODEL.sigma**2) * mirrored.value
    assert abs(knocked.value - exact) <= knocked.error < 0.01


@pytest.mark.parametrize(
    ("terms", "model"),
    [
        ({"lower": 90, "upper": 115, "rebate": 1}, MODEL),
        ({"lower": 90, "monitoring": 5}, MODEL),
        pytest.param({"upper": 105}, pairs.MODELS[4], marks=pytest.mark.slow),
        pytest.param({"lower": 90}, pairs.MODELS[14], marks=pytest.mark.slow),
        pytest.param({"lower": 90}, CHAINED, marks=pytest.mark.slow),
    ],
)
def test_american_knock_ins(terms, model):
    assert_agrees(sj.Barrier(PUT, 0.5, knock="in", exercise="american", **terms), model, REAL)


def test_the_error_covers_the_kinks_of_bermudan_exercise():
    trade = sj.Bermudan(sj.Put(110), 1.0, 10), sj.BlackScholes(0.2), sj.Market(100, 0.1)
    grid = finite_difference(*trade)
    assert abs(grid.value - 10.479520123) <= grid.error < 3e-3


def test_ctmc_heston_is_its_own_model_and_not_hestons():
    option = sj.European(PUT, 1.0)
    coarse = finite_difference(option, CHAINED, MARKET)
    own = sj.price(option, CHAINED, MARKET, method="fourier", tol=1e-7)
    limit = sj.price(option, sj.Heston(0.04, 2, 0.05, 0.5, -0.7), MARKET)
    assert abs(coarse.value - own.value) <= coarse.error < abs(own.value - limit.value) / 3


def test_prices_of_either_sign():
    normal = finite_difference(sj.European(sj.Put(-3), 1.0), sj.Bachelier(8), sj.Market(-3))
    assert abs(normal.value - 8 / math.sqrt(2 * math.pi)) <= normal.error < 1e-3
    market = sj.Market(-5, 0.05, dividends=[(0.2, 1)], proportional_dividends=[(0.3, 0.1)])
    option = sj.Barrier(sj.Put(0), 0.5, upper=4, exercise="american")
    assert_agrees(option, sj.Displaced(0.3, 40), market)


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (sj.European(PUT, 1.0), sj.Merton(0.1, 2, -0.1, 0)),
        (sj.Barrier(sj.Cash(0), 1 / 252, 80, rebate=100), sj.Merton(0.2, 0.03, -0.5, 0.2)),
        (sj.European(sj.Call(120), 2 / 252), sj.Kou(0.2, 0.02, 0.5, 3, 3)),
        (sj.European(sj.Put(60), 0.25), sj.BlackScholes(0.2)),
        (sj.European(sj.Call(100), 10), sj.BlackScholes(1.5)),
        (sj.American(sj.DigitalCall(115), 1.0), MODEL),
        (sj.Bermudan(sj.DigitalCall(115), 1.0, 4), MODEL),
        (sj.Barrier(sj.Call(100), 0.5, 97), sj.CGMY(1, 5, 10, 0.5)),
        (sj.European(sj.DigitalPut(0.5), 5), sj.CEV(50, 0)),
    ],
)
def test_the_error_covers_peaks_rare_jumps_and_steps(contract, model):
    found = finite_difference(contract, model, MARKET)
    exact = sj.price(contract, model, MARKET, tol=max(found.error / 10, 1e-6))
    assert abs(found.value - exact.value) <= found.error + exact.error, (found, exact)
