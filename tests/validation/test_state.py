"""The independent methods on trades that have started, and on contracts with state."""

import math

import numpy as np
import pytest

import sojourn as sj
from sojourn.validation import closed_form, finite_difference, jump_count_sum, monte_carlo
from sojourn.validation.report.references import cases
from tests.support.checks import MARKET, MODEL
from tests.support.own_models import OwnBates

CALL, PUT = sj.Call(100), sj.Put(100)
CHAIN = sj.MarkovChain([85, 100, 112], [[-1, 1, 0], [2, -5, 3], [0, 2, -2]])
PAYING = sj.Market(
    100, 0.05, dividends=[(0.5, 2)], proportional_dividends=[(0.3, 0.1), (0.5, 0.02)]
)
TOPICS = (
    *("seasoned", "autocall", "chooser", "compound", "floating", "forward-start", "parisian"),
    *("range", "step", "swing", "target", "window"),
)
QUICK = [
    name
    for name, case in cases().items()
    if name.startswith(TOPICS)
    and isinstance(case.trade[1], sj.BlackScholes | sj.Merton | sj.Kou)
    and "american" not in name
]


def agree(run, value):
    """A fitted policy may fall short by one percent."""
    slack = 4 * run.error + run.bias + 1e-9
    short = 0.01 * np.abs(value) * run.lower_bound
    return np.all((run.value <= value + slack) & (run.value >= value - slack - short))


@pytest.mark.parametrize("name", QUICK)
def test_simulation_and_formulas_meet_the_reference(name):
    case = cases()[name]
    assert agree(monte_carlo(*case.trade, paths=8000, threads=1), case.value)
    try:
        exact = closed_form(*case.trade)
    except sj.UnsupportedError:
        return
    assert exact == pytest.approx(case.value, abs=case.uncertainty)


@pytest.mark.parametrize("name", ["parisian-up-out-call", "parisian-cumulative-down-out"])
def test_one_step_gives_the_exact_law_of_a_clock(name):
    run = monte_carlo(*cases()[name].trade, paths=1_000_000)
    assert run.steps == 0
    assert agree(run, cases()[name].value)


def test_a_parisian_with_a_short_delay_is_a_barrier():
    run = monte_carlo(sj.Parisian(CALL, 1, 1e-8, lower=90), MODEL, MARKET)
    assert agree(run, closed_form(sj.Barrier(CALL, 1, lower=90), MODEL, MARKET))


def test_a_chains_clock_runs_in_a_state_on_the_barrier():
    chain = sj.MarkovChain([90, 100], [[-2, 2], [0, 0]])
    run = monte_carlo(sj.Parisian(sj.Cash(), 1, 0.5, 90, elapsed=0.2), chain, sj.Market(90))
    assert agree(run, -math.expm1(-2 * 0.3))


def test_a_step_with_jumps_of_its_own_is_counted_once():
    model, mean = OwnBates(0.04, 2, 0.04, 0.3, -0.5), sj.Asian(sj.Call(0), 1)
    assert agree(monte_carlo(mean, model, sj.Market(100), paths=2000, steps=8), 100)


def test_a_later_payment_is_discounted_along_the_path():
    model = sj.Vasicek(0.04, 0.2, 0.08, 0.05)
    run = monte_carlo(sj.European(sj.Cash(), 1, payment=4), model, paths=10_000)
    assert agree(run, closed_form(sj.ZeroCouponBond(4), model))
    run = monte_carlo(sj.Caplet(0.04, 1, 3, payment=3), model, paths=10_000)
    assert agree(run, closed_form(sj.Caplet(0.04, 1, 3), model))


def test_an_american_is_exercised_just_before_a_barrier():
    option = sj.Barrier(PUT, 1, sj.Steps([0.5, 1], [70, 95]), exercise="american")
    run = monte_carlo(option, MODEL, MARKET, paths=10_000, steps=16)
    assert agree(run, sj.price(option, MODEL, MARKET, tol=1e-2).value)


def test_an_american_is_exercised_before_a_late_payment():
    market = sj.Market(100, 0.05)
    run = monte_carlo(sj.American(CALL, 1, payment=9), MODEL, market, paths=10_000, steps=8)
    assert agree(run, closed_form(sj.European(CALL, 1), MODEL, market))


@pytest.mark.parametrize(
    "make",
    [
        lambda strike: sj.Chooser(strike, 0.4, 1),
        lambda strike: sj.Swing(sj.Put(strike), 1, 4, 2),
        lambda strike: sj.Compound(sj.Call(np.divide(strike, 10)), 0.4, sj.European(CALL, 1)),
    ],
)
def test_strikes_share_their_paths(make):
    both = monte_carlo(make([90, 110]), MODEL, MARKET, paths=4000).value
    alone = [monte_carlo(make(strike), MODEL, MARKET, paths=4000).value for strike in (90, 110)]
    assert both == pytest.approx(alone, rel=1e-9)


def test_legs_share_their_paths():
    """Protection that is never hit leaves a bond, although each leg alone is risky."""
    note = sj.Autocallable([1], math.inf, 0, 100, protection=1e-3, protection_monitoring=None)
    run = monte_carlo(note, MODEL, MARKET, paths=1000)
    assert (run.value, run.error) == pytest.approx((math.exp(-0.05), 0), abs=1e-12)


def test_every_method_takes_proportional_dividends():
    option = sj.Barrier(PUT, 1, upper=120, monitoring=4)
    value, grid = sj.price(option, MODEL, PAYING).value, finite_difference(option, MODEL, PAYING)
    assert abs(grid.value - value) <= grid.error
    assert agree(monte_carlo(option, MODEL, PAYING), value)


def test_a_running_geometric_average_has_a_formula():
    option = sj.Asian(CALL, 1, average="geometric", elapsed=2, average_so_far=104, payment=2)
    assert agree(monte_carlo(option, MODEL, MARKET, paths=8000), closed_form(option, MODEL, MARKET))


@pytest.mark.parametrize(
    ("method", "fixings"), [("conditional", 4), ("controls", 4), ("trapezoidal", None)]
)
def test_the_other_estimators_discount_a_later_payment(method, fixings):
    early, late = (
        monte_carlo(sj.Asian(CALL, 1, fixings, payment=t), MODEL, MARKET, paths=500, method=method)
        for t in (1, 3)
    )
    assert late.value == pytest.approx(early.value * math.exp(-0.1))


def by(method):
    return lambda *trade: monte_carlo(*trade, paths=100, method=method)


WINDOW, RUNNING = (
    sj.Barrier(CALL, 1, 90, window=(0.2, 0.6)),
    sj.Asian(CALL, 1, elapsed=1, average_so_far=90),
)
PARISIAN, ON_CALL = (
    sj.Parisian(CALL, 1, 0.1, 90),
    sj.Compound(sj.Call(5), 0.5, sj.European(CALL, 1)),
)


@pytest.mark.parametrize(
    ("method", "model", "contracts"),
    [
        (closed_form, MODEL, [WINDOW, PARISIAN, ON_CALL, sj.RangeAccrual(1, None, 90)]),
        (closed_form, sj.Heston(0.04, 1, 0.04, 0.5, 0), [sj.VarianceSwap(0, 1, 4, past=[90])]),
        (finite_difference, MODEL, [WINDOW, PARISIAN, ON_CALL, sj.European(CALL, 1, payment=2)]),
        (
            jump_count_sum,
            CHAIN,
            [WINDOW, PARISIAN, ON_CALL, RUNNING, sj.FloatingAsian("put", 1, 2)],
        ),
        (by("jump-count"), CHAIN, [sj.European(CALL, 1, payment=2), sj.Chooser(100, 0.5, 1)]),
        (by("controls"), MODEL, [WINDOW, PARISIAN, ON_CALL]),
        (by("conditional"), MODEL, [sj.FloatingAsian("call", 1, 4)]),
        (by("unbiased"), MODEL, [RUNNING, sj.FloatingAsian("call", 1), WINDOW, PARISIAN, ON_CALL]),
        (by("trapezoidal"), MODEL, [RUNNING, sj.FloatingAsian("call", 1)]),
        (
            by("plain"),
            MODEL,
            [
                sj.Compound(sj.Put(5), 0.5, sj.Bermudan(PUT, 1, 4)),
                sj.Compound(sj.DigitalCall(5), 0.5, sj.European(PUT, 1)),
            ],
        ),
    ],
)
def test_a_term_that_a_method_cannot_honour_is_refused(method, model, contracts):
    for contract in contracts:
        with pytest.raises(sj.UnsupportedError):
            method(contract, model, sj.Market(100, 0.05))
