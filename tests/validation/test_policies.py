"""Least-squares Monte Carlo is a lower bound, and a close one."""

import numpy as np
import pytest

import sojourn as sj
from sojourn.validation import cross_check, monte_carlo
from tests.support import scripts
from tests.support.checks import MARKET, MODEL

PUT, DATES = sj.Put(105), scripts.dates_of(1.0, 6)
HESTON = sj.Heston(0.04, 1.5, 0.04, 0.5, -0.7)
PAYING = sj.Market(100, 0.03, dividends=[(0.5, 6.0)])


def storage(time, spot, level):
    """Buy or sell up to 0.37 of a store that holds 1."""
    moved = [level, np.minimum(level + 0.37, 1), np.maximum(level - 0.37, 0)]
    return [((level - after) * (spot - 10 * np.sin(7 * time)), after) for after in moved]


@pytest.mark.parametrize(
    ("contract", "model", "market"),
    [
        (sj.Bermudan(PUT, 1, 6), MODEL, sj.Market(100, 0.1)),
        (sj.Bermudan(sj.Put([95, 130]), 1, [0, 0.5]), MODEL, sj.Market(100, 0.1)),
        (sj.Bermudan(sj.Call(95), 1, 2), MODEL, PAYING),
        (sj.American(PUT, 1), HESTON, sj.Market(100, 0.08)),
        (sj.American(sj.Call(95), 1), sj.Kou(0.16, 1, 0.4, 10, 5), PAYING),
        (sj.Barrier(PUT, 1, upper=115, exercise="american"), MODEL, sj.Market(100, 0.1)),
        (
            sj.Barrier(PUT, 1, lower=92, knock="in", exercise="american", monitoring=4),
            MODEL,
            sj.Market(100, 0.1),
        ),
        (
            sj.American(PUT, 1),
            sj.MarkovChain([85, 100, 112], [[-1, 1, 0], [2, -5, 3], [0, 2, -2]]),
            sj.Market(100, 0.05),
        ),
        (
            sj.BondOption(sj.Put(1), 2, 3, [(1, 0.04), (2, 0.04), (3, 0.04)], [1]),
            sj.Vasicek(0.04, 0.2, 0.04, 0.02),
            None,
        ),
        (scripts.swing(100, DATES, 3), HESTON, MARKET),
        (sj.Scripted(DATES, storage, 0.5, bounds=(0, 1)), MODEL, MARKET),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.slow
def test_the_bound_is_below_the_price_and_near_it(contract, model, market):
    price, paths = (
        sj.price(contract, model, market).value,
        monte_carlo(contract, model, market, paths=40_000),
    )
    assert paths.lower_bound
    assert np.all(paths.value <= price + 4 * paths.error + paths.bias)
    assert np.all(paths.value >= 0.99 * price - 4 * paths.error)


def test_longstaff_and_schwartzs_first_put():
    paths = monte_carlo(sj.Bermudan(sj.Put(40), 1, 50), sj.BlackScholes(0.2), sj.Market(36, 0.06))
    assert paths.value == pytest.approx(4.478, abs=0.03)
    assert str(paths).endswith("a lower bound")


def test_a_seed_gives_the_same_policy_on_any_number_of_threads():
    trade = scripts.swing(100, DATES, 2), MODEL, MARKET
    assert len({monte_carlo(*trade, paths=20_000, threads=n).value for n in (1, 3)}) == 1


def test_a_lower_bound_conflicts_only_with_a_value_below_it():
    trade = sj.Bermudan(PUT, 1, 4), MODEL, MARKET
    price = sj.price(*trade).value
    check = cross_check(*trade, paths=20_000, others={"low": price - 1, "high": price + 1})
    assert check.lower_bounds == ("Monte Carlo",)
    assert ("Monte Carlo", "low") in check.conflicts
    assert ("Monte Carlo", "high") not in check.conflicts
