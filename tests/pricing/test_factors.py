from dataclasses import replace

import numpy as np
import pytest

import sojourn as sj
from sojourn.pricing.steppers import birth_death
from tests.support import heston
from tests.support.checks import MARKET, assert_agree, assert_honest

CALL, PUT = sj.Call(100), sj.Put(100)
RICH = sj.Market(100, sj.Curve([0.2, 1], [0.02, 0.05]), 0.02, [(0.3, 3)])
HESTON, KOU = sj.Heston(0.04, 1.5, 0.04, 0.6, -0.7), sj.Kou(0.15, 2, 0.4, 12, 8)
FINITE = sj.CTMCHeston(0.04, 1.5, 0.05, 0.3, -0.7, states=6)
REGIMES = sj.RegimeSwitching([[-1, 1], [2, -2]], [sj.BlackScholes(0.1), KOU], start=1)
CONTRACTS = {
    "european": sj.European(sj.Payoff(lambda s: np.abs(s - 100), [100]), 0.5),
    "american": sj.American(PUT, 0.5),
    "american digital": sj.American(sj.DigitalPut(85, 10), 0.5),
    "bermudan": sj.Bermudan(PUT, 0.5, 3),
    "rebate": sj.Barrier(CALL, 0.5, 85, 140, rebate=lambda s: s / 50, rebate_at="expiry"),
    "knock-in": sj.Barrier(PUT, 0.5, upper=115, knock="in", rebate=1),
    "discrete": sj.Barrier(PUT, 0.5, lower=85, monitoring=4, rebate=1),
    "american knock-in": sj.Barrier(PUT, 0.5, upper=110, knock="in", exercise="american"),
}


@pytest.mark.parametrize("name", CONTRACTS)
@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (sj.Bates(0.04, 1, 0.04, 0, -0.5, 1, -0.1, 0.15), sj.Merton(0.2, 1, -0.1, 0.15)),
        (sj.RegimeSwitching([[-1, 1], [2, -2]], [KOU, KOU]), KOU),
        (sj.SABR(2, 0.5, 0, 0.3), sj.CEV(2, 0.5)),
    ],
    ids=["Bates", "regimes", "SABR"],
)
@pytest.mark.slow
def test_every_contract_has_its_one_factor_limit(model, limit, name):
    market = replace(RICH, dividend_yield=RICH.rate) if isinstance(model, sj.SABR) else RICH
    found, exact = (sj.price(CONTRACTS[name], each, market, tol=3e-3) for each in (model, limit))
    assert_agree(found, exact)
    assert (found.delta, found.theta) == pytest.approx((exact.delta, exact.theta), abs=0.02)


@pytest.mark.parametrize("name", ["european", "bermudan", "discrete"])
@pytest.mark.parametrize("model", [HESTON, FINITE, REGIMES], ids=["Heston", "CTMC", "regimes"])
def test_the_chain_agrees_with_the_matrix_transform(model, name):
    found = [
        sj.price(CONTRACTS[name], model, RICH, tol=5e-3, method=m) for m in ("chain", "fourier")
    ]
    assert_agree(*found)
    assert found[0].theta == pytest.approx(found[1].theta, abs=0.02)


def test_regular_dates_are_crossed_together_without_harm():
    option, dates = (
        sj.Barrier(CALL, 0.5, lower=90, monitoring=100, rebate=1),
        np.arange(1, 101) / 200,
    )
    dates[0] += 1e-8
    uneven = replace(option, monitoring=dates)
    assert_agree(*(sj.price(each, HESTON, MARKET, tol=5e-3) for each in (option, uneven)))


def test_dates_close_in_on_a_continuous_barrier_under_the_variance_chain():
    option = sj.Barrier(CALL, 0.25, lower=92)
    few, many = (sj.price(replace(option, monitoring=n), FINITE, MARKET).value for n in (100, 400))
    assert sj.price(option, FINITE, MARKET).value == pytest.approx(2 * many - few, abs=5e-3)


@pytest.mark.parametrize("method", ["fourier", "chain"])
@pytest.mark.parametrize("kind", [sj.Put, sj.DigitalCall])
def test_arrays_and_greeks_match_quadrature(kind, method):
    def exact(strike=105.0, spot=100.0, expiry=0.5, rate=0.05, **change):
        option = sj.European(kind(strike), expiry)
        return heston.european(option, replace(HESTON, **change), sj.Market(spot, rate, 0.02))

    strikes, spots = np.array([80.0, 105.0]), np.array([[95.0], [100.0]])
    found = sj.price(
        sj.European(kind(strikes), 0.5), HESTON, replace(MARKET, spot=spots), method=method
    )
    assert_honest(found, np.vectorize(exact)(strikes, spots), 1e-10)
    accuracy = 1e-5 if method == "fourier" else 5e-3
    up, down = exact(spot=100.01), exact(spot=99.99)
    assert found.delta[1, 1] == pytest.approx((up - down) / 0.02, rel=accuracy)
    assert found.gamma[1, 1] == pytest.approx((up - 2 * exact() + down) / 1e-4, rel=30 * accuracy)
    decay = (exact(expiry=0.4999) - exact(expiry=0.5001)) / 2e-4
    assert found.theta[1, 1] == pytest.approx(decay, rel=3 * accuracy)
    # A barrier out of reach keeps `greeks` on the chain.
    option = sj.European(kind(105), 0.5) if method == "fourier" else sj.Barrier(kind(105), 0.5, 5)
    greeks = sj.greeks(option, HESTON, MARKET)
    for name, at in (vars(HESTON) | {"rate": 0.05}).items():
        slope = (exact(**{name: at + 1e-5}) - exact(**{name: at - 1e-5})) / 2e-5
        assert greeks["model_theta" if name == "theta" else name] == pytest.approx(
            slope, rel=accuracy
        )


@pytest.mark.parametrize(
    ("model", "name"),
    [(FINITE, "xi"), (FINITE, "v0"), (REGIMES, "generator[1, 0]"), (REGIMES, "regimes[1].eta_up")],
)
@pytest.mark.parametrize("contract", [sj.European(PUT, 0.5), CONTRACTS["discrete"]])
def test_greeks_under_switching_match_differences(contract, model, name):
    at = model._parameters()[name]
    up, down = (
        sj.price(contract, model._updated({name: at * move}), MARKET, tol=1e-5).value
        for move in (1.01, 0.99)
    )
    assert sj.greeks(contract, model, MARKET)[name] == pytest.approx(
        (up - down) / (0.02 * at), rel=0.01
    )


def test_an_americans_boundary_is_for_todays_variance():
    option = sj.American(PUT, 0.5)
    edges = [
        sj.price(option, replace(HESTON, v0=v0), MARKET, tol=1e-2).exercise_boundary.prices[0]
        for v0 in (0.02, 0.1)
    ]
    assert 100 > edges[0] > edges[1] + 5 > 55
    below, above = (
        sj.price(option, replace(HESTON, v0=0.1), replace(MARKET, spot=edges[1] + gap), tol=1e-2)
        for gap in (-2, 4)
    )
    assert below.value == pytest.approx(102 - edges[1])
    assert above.value > 96 - edges[1] + 0.01


def test_a_barrier_converges_far_from_the_feller_condition():
    fitted = sj.Heston(0.195662, 15.6627, 0.074591, 3.36192, -0.511492)
    option = sj.Barrier(CALL, 1.0, 80, 130)
    assert sj.price(option, fitted, MARKET).converged
    trade = option, replace(fitted, rho=0), sj.Market(100, 0.03, 0.03)
    assert_honest(sj.price(*trade), heston.double_barrier(*trade))


def test_methods_that_do_not_apply_say_so():
    with pytest.raises(sj.UnsupportedError, match="chain"):
        sj.price(sj.European(PUT, 1), sj.SABR(0.2, 1, 0.3, 0), MARKET, method="fourier")
    with pytest.raises(sj.UnsupportedError, match="chain"):
        sj.price(sj.American(PUT, 1), HESTON, MARKET, method="fourier")


@pytest.mark.parametrize(
    "model",
    [
        sj.Heston(0.03, 2, 0.05, 1, -0.72),
        sj.Bates(0.02, 1.5, 0.04, 0.6, -0.7, 0.3, -0.12, 0.15),
        sj.CTMCHeston(0.03, 2, 0.05, 1, -0.9, states=20),
    ],
    ids=["Heston", "Bates", "CTMC"],
)
def test_an_american_call_with_no_yield_is_european_far_from_the_feller_condition(model):
    market = sj.Market(100, sj.Curve([0.6, 0.8, 1], [0.02, 0.03, 0.04]))
    result = sj.price(sj.American(CALL, 1), model, market, tol=2e-3)
    assert result.converged
    assert len(result.levels) <= 5
    assert_agree(result, sj.price(sj.European(CALL, 1), model, market, tol=1e-6))


def test_a_variance_chains_american_is_the_same_by_blocks_as_by_its_whole_generator(monkeypatch):
    monkeypatch.setattr(birth_death, "_MANY_REGIMES", 8)
    option, model = sj.American(PUT, 0.5), sj.CTMCHeston(0.04, 1.5, 0.05, 0.6, -0.7, states=8)
    # A barrier that is all but never hit keeps the put on the regimes' own generators.
    barred = sj.Barrier(PUT, 0.5, upper=250, exercise="american")
    results = [sj.price(each, model, MARKET, tol=2e-3) for each in (option, barred)]
    assert [each.solver for each in results] == ["blocks", "regimes"]
    assert_agree(*results)


def test_jumps_too_frequent_to_be_explicit_keep_their_one_factor_limit():
    option, jumps = sj.American(PUT, 0.5), (60, -0.02, 0.05)
    models = sj.Bates(0.04, 1, 0.04, 0, 0, *jumps), sj.Merton(0.2, *jumps)
    assert_agree(*(sj.price(option, model, MARKET, tol=1e-2) for model in models))
