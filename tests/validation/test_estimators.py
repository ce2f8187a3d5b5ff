"""The estimators that reduce the variance."""

import numpy as np
import pytest

import sojourn as sj
from sojourn.validation import closed_form, jump_count_sum, mixed_asian, monte_carlo
from sojourn.validation.report import estimators
from sojourn.validation.simulation import controls, regression
from sojourn.validation.trade import Trade
from tests.support import pairs
from tests.support.checks import MARKET, MODEL

NIG = sj.NIG(15, -5, 0.5)


def assert_close(found, exact, doubt=0.0):
    assert np.all(np.abs(found.value - exact) <= 4 * found.error + found.bias + doubt), found


@pytest.mark.parametrize("section", ["controls", "conditional", "unbiased", "counting"])
@pytest.mark.slow
def test_the_talks_tables(section):
    found = getattr(estimators, section)(quick=True)
    assert all(found.holds), found.rows


@pytest.mark.parametrize(
    ("model", "value"), [(estimators.HESTON, 4.52669), (estimators.REGIMES, 4.93411)]
)
def test_the_published_asians(model, value):
    trade = sj.Asian(sj.Call(100), 1.0, 12), model, estimators.MARKET
    assert monte_carlo(*trade, paths=10_000, method="conditional").value == pytest.approx(
        value, abs=2e-4
    )
    assert sj.price(*trade, tol=2e-5).value == pytest.approx(value, abs=5e-5)


@pytest.mark.parametrize("option", ["call", "put"])
def test_all_fourteen_controls_have_their_stated_means(option):
    terms = sj.Lookback(option, 1.0, 100, monitoring=6)._claim()
    coupling = controls._Coupling(Trade(terms, NIG, MARKET, 100.0, {}))
    features = coupling.features(*coupling.paths(np.random.default_rng(0), 200_000))
    scores = (
        (features.mean(axis=0) - coupling.general_means()) / features.std(axis=0) * 200_000**0.5
    )
    assert scores.shape == (14,)
    assert np.abs(scores).max() < 4


def test_backward_selection_keeps_what_matters():
    noise = np.random.default_rng(0).normal(size=(5000, 5))
    columns = np.column_stack([noise[:, :4], noise[:, 0], np.ones(5000)])
    weights = regression.select(2 * noise[:, 0] - noise[:, 2] + noise[:, 4], columns)
    assert np.count_nonzero(weights) == 2
    assert (weights[0] + weights[4], weights[2]) == pytest.approx((2, -1), abs=0.05)


@pytest.mark.parametrize(
    "contract",
    [
        sj.Asian(sj.Put([90, 100]), 1.0, 6, True, past=[95]),
        sj.Lookback("call", 1.0, None, 95, 6),
        sj.Barrier(sj.Call(100), 1.0, 85, monitoring=6),
    ],
    ids=["asian", "lookback", "barrier"],
)
def test_controls_on_other_contracts(contract):
    found = monte_carlo(contract, NIG, MARKET, paths=10_000, method="controls")
    assert_close(found, sj.price(contract, NIG, MARKET).value, 1e-3)
    assert np.all(found.variance_factor > 3)


@pytest.mark.parametrize("place", [0, 3, 7, 8, 10, 13, 15])
def test_conditioning_on_a_seasoned_put(place):
    option = sj.Asian(
        sj.Put([10, 95, 105]), 0.5, [1 / 12, 0.25, 0.5], True, weights=[1, 2, 1, 3, 2], past=[97]
    )
    found = monte_carlo(option, pairs.MODELS[place], MARKET, paths=4000, method="conditional")
    assert_close(found, sj.price(option, pairs.MODELS[place], MARKET, tol=1e-5).value, 1e-5)


@pytest.mark.parametrize("periods", [1, 2])
@pytest.mark.parametrize("name", list(pairs.CONTRACTS)[:11])
def test_the_jump_count_on_every_kind_of_claim(name, periods):
    chain, contract = pairs.CHAIN, pairs.CONTRACTS[name]
    if periods == 1 or name == "Asian":
        chain = sj.MarkovChain(chain.states, chain.generator[0], chain.short_rates)
    exact = sj.price(contract, chain, MARKET, tol=1e-6)
    assert jump_count_sum(contract, chain, MARKET) == pytest.approx(
        exact.value, abs=exact.error + 1e-12
    )
    found = monte_carlo(contract, chain, MARKET, paths=2000, method="jump-count")
    assert_close(found, exact.value, exact.error)
    assert found.variance_factor > 3


def test_the_jump_count_on_two_chains():
    ratings = pairs.RATES["two chains"].rate
    trade = sj.ZeroCouponBond(3.0), sj.Defaultable(ratings, ratings)
    alone = sj.price(trade[0], sj.Defaultable(ratings, 0.0)).value
    assert jump_count_sum(*trade) == pytest.approx(alone**2, abs=1e-12)


def test_the_unbiased_estimator_for_a_diffusion():
    trade = sj.European(sj.Put([90, 110]), 0.5), sj.CEV(2.5, 0.5), MARKET
    assert_close(monte_carlo(*trade, method="unbiased"), closed_form(*trade))


def test_a_mixed_asian_is_linear_without_a_strike():
    found = mixed_asian(sj.Call(0), 2.0, MODEL, MARKET, alpha=0.3, beta=1.2, paths=30_000)
    assert_close(found, 100 * np.exp(-0.1) * (0.3 * np.exp(0.06) + 1.2 * np.expm1(0.06) / 0.06))


@pytest.mark.parametrize(
    ("method", "contract", "model"),
    [
        ("jump-count", sj.European(sj.Call(100), 1.0), MODEL),
        ("controls", sj.Asian(sj.Call(100), 1.0, [0.1, 1.0]), NIG),
        ("controls", sj.Asian(sj.Call(100), 1.0, 250), sj.VarianceGamma(0.2, 0.3, 0)),
        ("special-control", sj.European(sj.Call(100), 1.0), NIG),
        ("conditional", sj.Asian(sj.Call(100), 1.0, 4), sj.CEV(2, 0.5)),
        ("unbiased", sj.European(sj.Call(100), 1.0), sj.CEV(60, 0)),
        (
            "unbiased",
            sj.European(sj.Call(100), 1.0),
            sj.LocalVol(lambda s, t: 0.2 + 0.1 * (s < 95), True),
        ),
        ("trapezoidal", sj.Asian(sj.Call(100), 1.0), NIG),
    ],
)
def test_an_estimator_that_does_not_apply_is_refused(method, contract, model):
    with pytest.raises(sj.UnsupportedError):
        monte_carlo(contract, model, MARKET, method=method)
