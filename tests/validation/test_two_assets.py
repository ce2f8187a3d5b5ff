"""The closed forms on two assets, against reductions to one asset and the Bessel series."""

import math

import numpy as np
import pytest
from scipy.special import ive

import sojourn as sj
from sojourn.validation import bridges, closed_form, finite_difference, jump_count_sum
from sojourn.validation.report.references import cases

MODELS = [sj.BlackScholes(0.3), sj.BlackScholes(0.2)]
MARKETS = [sj.Market(100, 0.05, 0.01), sj.Market(95, 0.05, 0.03)]
EXCHANGE = sj.Spread(sj.Call(0))


def exact(contract, rho):
    return closed_form(contract, sj.MultiAsset(MODELS, rho), MARKETS)


def alone(k, contract):
    return closed_form(contract, MODELS[k], MARKETS[k])


def has_formula(name):
    inexact = "cev" in name or "monthly" in name
    return name.startswith(("two-asset-european", "two-asset-barrier")) and not inexact


@pytest.mark.parametrize("name", list(filter(has_formula, cases())))
def test_reference_prices(name):
    case = cases()[name]
    assert closed_form(*case.trade) == pytest.approx(case.value, abs=case.uncertainty)


@pytest.mark.parametrize("rho", [-1, -0.9, 0, 0.99, 1 - 1e-10, 1])
def test_margrabe(rho):
    ratio = sj.BlackScholes(math.sqrt(0.13 - 0.12 * rho))
    value = closed_form(sj.European(sj.Call(95), 2), ratio, sj.Market(100, 0.03, 0.01))
    assert exact(sj.European(EXCHANGE, 2), rho) == pytest.approx(value, abs=1e-11)


@pytest.mark.parametrize("rho", [-1, -0.5, 0.999999, 1])
@pytest.mark.parametrize("kind", [sj.Call, sj.Put, sj.DigitalCall, sj.DigitalPut])
def test_the_best_and_the_worst_are_the_two_assets(kind, rho):
    payoff = kind([80, 97, 130])
    both = sum(exact(sj.European(rank(payoff), 1.5), rho) for rank in (sj.BestOf, sj.WorstOf))
    assert both == pytest.approx(sum(alone(k, sj.European(payoff, 1.5)) for k in (0, 1)), abs=1e-11)


@pytest.mark.parametrize("levels", [(80, None), (None, 140), (85, 130)])
@pytest.mark.parametrize("knock", ["out", "in"])
def test_barriers_on_the_asset_that_pays(levels, knock):
    terms = {"knock": knock, "rebate": 2, "rebate_at": "expiry", "payment": 1.25}
    pair = sj.Barrier(sj.Basket(sj.Put(105), [1, 0]), 1, *([x, None] for x in levels), **terms)
    single = sj.Barrier(sj.Put(105), 1, *levels, **terms)
    assert exact(pair, -0.7) == pytest.approx(alone(0, single), abs=1e-11)


def test_a_barrier_on_each_of_two_independent_assets():
    pair = sj.Barrier(sj.Basket(sj.Call(100), [1, 0]), 1, [90, None], [None, 110])
    product = alone(0, sj.Barrier(sj.Call(100), 1, 90)) * alone(
        1, sj.Barrier(sj.Cash(), 1, None, 110)
    )
    assert exact(pair, 0) == pytest.approx(product * math.exp(0.05), abs=1e-8)


@pytest.mark.parametrize("rho", [-0.95, 0.4, 0.99])
def test_a_remote_second_barrier_changes_nothing(rho):
    near, both = (exact(sj.Barrier(EXCHANGE, 1, [90, x]), rho) for x in (None, 10))
    assert both == pytest.approx(near, abs=1e-8)


@pytest.mark.parametrize("rho", [-0.95, -0.3, 0.5, 0.99])
def test_the_wedge_is_its_bessel_series(rho):
    start, ends = (0.3, 0.4), np.random.default_rng(0).uniform(0.01, 0.7, (2, 200))
    first, last = ((x - rho * y) / math.sqrt(1 - rho**2) + 1j * y for x, y in (start, ends))
    product, (before, after) = abs(first) * abs(last), (np.angle(x) for x in (first, last))
    orders = np.arange(1, 100)[:, None] * math.pi / math.acos(-rho)
    series = (np.sin(orders * before) * np.sin(orders * after) * ive(orders, product)).sum(axis=0)
    series *= 4 * orders[0] * np.exp(product * (1 - np.cos(after - before)))
    assert bridges.in_wedge(start, ends, rho) == pytest.approx(series, abs=5e-8)


def test_arrays_of_spots_broadcast_with_strikes():
    markets = [sj.Market([[100], [110]], 0.05, 0.01), MARKETS[1]]
    option = sj.European(sj.Spread(sj.Put([-5, 0, 5])), 1)
    table = closed_form(option, sj.MultiAsset(MODELS, 0.3), markets)
    assert table[0] == pytest.approx(exact(option, 0.3))
    assert (table[1] < table[0]).all()


@pytest.mark.parametrize(
    ("contract", "rho"),
    [
        (sj.American(EXCHANGE, 1), 0),
        (sj.Barrier(EXCHANGE, 1, [90, 90]), 1),
        (sj.Barrier(EXCHANGE, 1, [90, 90], [120, None]), 0),
        (sj.Barrier(EXCHANGE, 1, [90, None], rebate=1), 0),
        (sj.Barrier(EXCHANGE, 1, [90, None], monitoring=4), 0),
        (sj.Barrier(EXCHANGE, 1, [90, None], window=(0, 0.5)), 0),
        (sj.Autocallable([1], 1, 0.1, [100, 95]), 0),
    ],
)
def test_what_has_no_formula_is_refused(contract, rho):
    with pytest.raises(sj.UnsupportedError, match="closed forms cover two"):
        exact(contract, rho)


@pytest.mark.parametrize("method", [finite_difference, jump_count_sum])
def test_methods_for_one_asset_refuse_several(method):
    with pytest.raises(sj.UnsupportedError, match="monte_carlo"):
        method(sj.European(EXCHANGE, 1), sj.MultiAsset(MODELS, 0), MARKETS)
