import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sojourn as sj
from sojourn._display import show
from sojourn.validation import closed_form
from tests.support import cases
from tests.support.checks import MARKET, MODEL, assert_honest


@pytest.mark.parametrize("knock", ["out", "in"])
@pytest.mark.parametrize(
    ("strike", "spot"),
    [
        (np.linspace(0, 300, 301), 100),
        (100, np.geomspace(1, 1e5, 200)),
        ([90, 100, 110], [120, 85, 100]),
        ([[90], [110]], [80, 90, 100, 500]),
        ([100], 100),
    ],
)
def test_arrays_broadcast(strike, spot, knock):
    trade = sj.Barrier(sj.Put(strike), 0.5, 90, knock=knock, rebate=1), MODEL, sj.Market(spot, 0.05)
    result, exact = sj.price(*trade, tol=1e-6), closed_form(*trade)
    assert_honest(result, exact)
    assert result.value.shape == result.converged.shape == result.theta.shape == exact.shape
    assert sj.greeks(*trade)["sigma"].shape == exact.shape


@pytest.mark.parametrize(
    "kind", [sj.American, lambda payoff, expiry: sj.Bermudan(payoff, expiry, [0, 0.5])]
)
def test_arrays_with_early_exercise_match_single_prices(kind):
    strikes, spots = [[80], [100], [160]], [3, 90, 100]
    market = {"rate": 0.05, "dividends": [(0, 4), (0.3, 1)]}
    together = sj.price(kind(sj.Put(strikes), 1.0), MODEL, sj.Market(spots, **market), tol=1e-4)
    alone = [
        [
            sj.price(kind(sj.Put(k), 1.0), MODEL, sj.Market(s, **market), tol=1e-5).value
            for s in spots
        ]
        for (k,) in strikes
    ]
    assert_honest(together, np.array(alone), 1e-5)
    if kind is sj.American:
        assert together.exercise_boundary[1, 2].prices.max() <= 100


def test_scalars_give_plain_numbers():
    result = sj.price(sj.European(sj.Call(100), 1.0), MODEL, MARKET)
    assert {
        type(x) for x in (result.value, result.error, result.delta, result.gamma, result.theta)
    } == {float}
    assert result.converged is True
    assert (result.method, result.solver, result.exercise_boundary) == ("chain", "contour", None)
    assert result.states == result.levels[-1] > result.levels[0]
    assert vars(pickle.loads(pickle.dumps(result))) == vars(result)


def test_the_default_tolerance_follows_the_contracts_scale():
    for payoff, scale in ((sj.DigitalCall(1e6, 0.01), 0.01), (sj.Call(1e6), 1e6)):
        result = sj.price(sj.American(payoff, 1.0), MODEL, sj.Market(9e5, 0.05, 0.05))
        assert 1e-9 * scale < result.error <= 1e-5 * scale


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (4.722981, 2.2e-5, "4.72298 ± 3e-05"),
        (-1e-9, 9.5e-4, "0.000 ± 1e-03"),
        (1234.5678, 20, "1235 ± 2e+01"),
        (10, 0, "10 ± 0"),
    ],
)
def test_printing_never_understates_the_error(value, error, text):
    assert show(value, error) == text


def test_an_array_prints_each_error():
    assert str(sj.price(sj.European(sj.Call([90, 100]), 0), MODEL, MARKET)) == "[10 ± 0, 0 ± 0]"


def test_threads_give_the_same_bits():
    trades = [
        draw(seed)[:3]
        for seed in range(12)
        for draw in (cases.continuous_barrier, cases.american, cases.with_dividends)
    ]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda trade: sj.price(*trade).value, trades))
    assert together == [sj.price(*trade).value for trade in trades]


def test_a_first_price_imports_nothing_heavy():
    code = (
        "import sys, scipy.linalg; by_numba = set(sys.modules); import sojourn as sj;"
        "sj.price(sj.Barrier(sj.Call(100), 1, 90), sj.BlackScholes(0.2), sj.Market(100));"
        "heavy = {'scipy.sparse', 'scipy.stats', 'rich', 'click'}\n"
        "print(sorted(heavy & set(sys.modules) - by_numba))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
