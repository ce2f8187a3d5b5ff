"""Contracts with state: exact values, limits, seasoning, Greeks and memory."""

import math
import tracemalloc
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import sojourn as sj
from tests.support import pairs, stateful
from tests.support.checks import MARKET, MODEL, assert_agree, assert_honest, derivatives

CALL, PUT = sj.Call(100), sj.Put(100)
MODELS = {
    "Black-Scholes": MODEL,
    "Kou": sj.Kou(0.16, 1, 0.4, 10, 5),
    "variance gamma": sj.VarianceGamma(0.2, 0.05, -0.14),
    "skew": sj.LocalVol(lambda s, t: 0.2 - 0.06 * np.tanh(2 * np.log(s / 100)), stationary=True),
    "Heston": sj.Heston(0.03, 2, 0.05, 1, -0.72),
}
ONE_FACTOR = list(MODELS)[:4]
NOTE = sj.Autocallable([0.25, 0.5, 0.75], 1.0, 0.02, 100, 0.9, True, 0.8, notional=100)


def at(spot):
    return replace(MARKET, spot=spot)


def value(contract, model=MODEL, market=MARKET, tol=1e-3):
    return sj.price(contract, model, market, tol=tol).value


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", stateful.KINDS)
@pytest.mark.slow
def test_random_terms_are_within_their_errors(kind, seed):
    *trade, tol = stateful.exact_trade(kind, seed)
    assert_honest(sj.price(*trade, tol=tol), stateful.KINDS[kind][1](*trade), 2e-7)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(stateful.KINDS)))
def test_random_terms_agree_with_simulation(seed, kind):
    *trade, _ = stateful.trade(kind, list(stateful.MODELS)[1 + seed % 4], 20 + seed)
    share, figures = pairs.disagreement(trade, 4000, seed)
    assert share <= 1, figures


@pytest.mark.parametrize("name", MODELS)
def test_a_swing_with_one_right_is_a_bermudan(name):
    contracts = sj.Swing(PUT, 0.5, 3, 1), sj.Bermudan(PUT, 0.5, 3)
    assert_agree(*(sj.price(each, MODELS[name], MARKET, tol=3e-3) for each in contracts))


@pytest.mark.parametrize("name", MODELS)
def test_a_chooser_is_a_call_and_an_earlier_put(name):
    trade = sj.Chooser(105, 0.2, 0.5), MODELS[name], MARKET
    assert_honest(sj.price(*trade, tol=3e-3), stateful.chooser(*trade), 2e-7)


@pytest.mark.parametrize("name", ["Black-Scholes", "Kou", "Heston"])
@pytest.mark.parametrize(
    "out", [sj.Barrier(CALL, 0.5, 92, window=(0.1, 0.3)), sj.Parisian(CALL, 0.5, 0.05, 95)]
)
def test_in_and_out_make_the_plain_option(out, name):
    contracts = out, replace(out, knock="in"), sj.European(CALL, 0.5)
    out, knocked_in, plain = (value(each, MODELS[name], tol=1e-2) for each in contracts)
    assert out + knocked_in == pytest.approx(plain, abs=2e-2)


def test_a_parisian_tends_to_the_barrier_as_the_root_of_its_delay():
    barrier = value(sj.Barrier(CALL, 0.5, 90), tol=1e-6)
    gaps = [value(sj.Parisian(CALL, 0.5, delay, 90), tol=1e-4) - barrier for delay in (4e-4, 1e-4)]
    assert gaps[0] / gaps[1] == pytest.approx(2, abs=0.1)
    assert value(sj.Parisian(CALL, 0.5, 0, 90), tol=1e-6) == barrier


@pytest.mark.parametrize("delay", [0.07, pytest.param(0.092, marks=pytest.mark.slow)])
def test_a_delay_that_is_most_of_the_life(delay):
    trade = sj.Parisian(sj.Put(102), 0.112, delay, 96.4, knock="in"), sj.BlackScholes(0.18), MARKET
    assert_honest(sj.price(*trade, tol=2e-4), stateful.KINDS["parisian"][1](*trade))


def test_the_clocks_are_ordered():
    """A stay without a break is the hardest to complete, and a step option lies between limits."""
    unbroken = value(option := sj.Parisian(PUT, 1, 0.1, 80, 115))
    summed = value(replace(option, cumulative=True))
    barrier, plain = value(sj.Barrier(PUT, 1, 80, 115)), value(sj.European(PUT, 1))
    assert barrier < summed < unbroken < plain
    assert value(sj.StepOption(PUT, 1, 0, 80, 115)) == pytest.approx(plain, abs=2e-3)
    assert value(sj.StepOption(PUT, 1, 1e10, 80, 115)) == pytest.approx(barrier, abs=3e-3)


def mean_of(seasoned, levels, time, model):
    """The discounted mean of `seasoned(spots)`, which is smooth between the levels."""
    edges = [10, 60, *levels, 260]
    pieces = []
    for low, high in pairwise(edges):
        spots = np.geomspace(low * (1 + 1e-9), high * (1 - 1e-9), 20)
        pieces.append(CubicSpline(spots, seasoned(spots)))

    def payoff(spots):
        return np.choose(
            np.searchsorted(edges[1:-1], spots), [f(spots.clip(10, 260)) for f in pieces]
        )

    return value(sj.European(sj.Payoff(payoff, levels), time), model)


@pytest.mark.parametrize("name", ONE_FACTOR)
def test_a_note_is_the_mean_of_its_seasoned_self(name):
    later = replace(NOTE, dates=[0, 0.25, 0.5])

    def seasoned(spots):
        return value(later, MODELS[name], at(spots), 3e-3)

    mean = mean_of(seasoned, [90, 100], 0.25, MODELS[name])
    assert mean == pytest.approx(value(NOTE, MODELS[name]), abs=5e-3)


def test_a_target_redemption_is_the_mean_of_its_seasoned_self():
    def seasoned(spots):
        rest = (sj.TargetRedemption(100, [0.1], 8, accrued=max(s - 100, 0)) for s in spots)
        return (
            spots - 100 + [value(each, MODEL, at(s)) for each, s in zip(rest, spots, strict=True)]
        )

    whole = value(sj.TargetRedemption(100, [0.1, 0.2], 8))
    assert mean_of(seasoned, [100, 108], 0.1, MODEL) == pytest.approx(whole, abs=5e-3)


@pytest.mark.parametrize("final", ["full", "capped", "none"])
def test_a_targets_transform_agrees_with_its_grid_of_states(final):
    note = sj.TargetRedemption(102, [0.1, 0.2, 0.3, 0.4], 12, "put", 2, final, accrued=3)
    market = replace(MARKET, dividends=[(0.2, 1), (0.25, 1)])
    transformed = sj.price(note, MODEL, market)
    assert "Laplace" in transformed.route
    assert_agree(transformed, sj.price(note, MODEL, market, method="fourier"))


@pytest.mark.parametrize("when", ["expiry", 6, None])
@pytest.mark.slow
def test_delta_and_gamma_on_the_eve_of_a_call_at_the_trigger(when):
    dates = np.array([1 / 252, 0.25, 0.5])
    when = np.linspace(0.125, 0.5, 4) if when == 6 else when
    note = replace(NOTE, dates=dates, protection_monitoring=when)
    spots = np.array([98.5, 100, 101.5])
    result = sj.price(note, MODEL, at(spots))
    for k, spot in enumerate(spots):
        delta, gamma = derivatives(lambda s: stateful.autocallable(note, MODEL, at(s)), spot, 0.02)
        assert result.delta[k] == pytest.approx(delta, abs=result.delta_error[k] + 1e-6)
        assert result.gamma[k] == pytest.approx(gamma, abs=result.gamma_error[k] + 1e-5)
        assert (result.delta[k], result.gamma[k]) == pytest.approx((delta, gamma), abs=1e-3)


def test_greeks_on_the_eve_of_a_call_are_those_of_digitals_under_heston():
    """With two dates and no protection, only the coupon and the discount depend on the price."""
    note, market = (
        sj.Autocallable([1 / 252, 0.5], [1, math.inf], [0.05, 0], 100),
        at([99, 100, 101]),
    )
    result = sj.price(note, MODELS["Heston"], market)
    digital = sj.European(sj.DigitalCall(100, 1.05 - math.exp(-0.05 * (0.5 - 1 / 252))), 1 / 252)
    exact = sj.price(digital, MODELS["Heston"], market, tol=1e-9)
    assert result.delta == pytest.approx(exact.delta, abs=3e-5)
    assert result.gamma == pytest.approx(exact.gamma, abs=1e-4)


@pytest.mark.parametrize("name", ["Black-Scholes", "Kou", "Heston"])
def test_a_notes_probabilities_are_those_of_touches(name):
    note, model = replace(NOTE, protection_monitoring=3), MODELS[name]
    result = sj.price(note, model, MARKET, tol=1e-2)

    def chance(count, lower=None):
        end = 0.25 * count
        stays = sj.Barrier(sj.Cash(), end, lower, 100, monitoring=count)
        return value(stays, model, tol=1e-4) * math.exp(0.05 * end)

    alive = np.array([1.0, *map(chance, (1, 2, 3))])
    assert result.call_probabilities == pytest.approx(-np.diff(alive), abs=5e-4)
    assert result.loss_probability == pytest.approx(alive[-1] - chance(3, 80), abs=5e-4)
    assert result.expected_life == pytest.approx(0.25 * alive[:3].sum(), abs=5e-4)


def test_a_protected_note_on_a_finite_chain():
    note = replace(NOTE, trigger=1.05, protection=0.9, protection_monitoring=None)
    share, figures = pairs.disagreement((note, pairs.CHAIN, sj.Market(100)), 40_000, 0)
    assert share <= 1, figures


@pytest.mark.parametrize("name", pairs.WITH_STATE)
def test_greeks_and_a_ladder_of_spots(name):
    contract = pairs.WITH_STATE[name]
    ladder, greeks = (
        sj.price(contract, MODEL, at([99.8, 100.2])),
        sj.greeks(contract, MODEL, MARKET),
    )
    up, down = (value(contract, sj.BlackScholes(0.25 + h), tol=None) for h in (4e-3, -4e-3))
    slack = ladder.error.max()
    assert greeks["delta"] == pytest.approx(np.diff(ladder.value)[0] / 0.4, rel=5e-3, abs=slack)
    assert greeks["sigma"] == pytest.approx((up - down) / 8e-3, rel=1e-2, abs=30 * slack)


@pytest.mark.parametrize(
    ("contract", "owed"),
    [
        (sj.TargetRedemption(100, [1], 10, accrued=10), 0),
        (sj.Parisian(CALL, 1, 0.1, 90, cumulative=True, elapsed=0.1), 0),
        (sj.Swing(PUT, 1, 4, 0), 0),
        (replace(NOTE, dates=[0, 1], missed=0.04), 106),
        (sj.RangeAccrual(0, [0], 90, 110, payment=1), math.exp(-0.05)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*breached")
def test_a_trade_that_has_ended_is_worth_what_it_owes(contract, owed):
    assert value(contract) == pytest.approx(owed, abs=1e-9)


def test_with_no_noise_the_forward_decides():
    certain = sj.BlackScholes(0)
    assert value(NOTE, certain) == pytest.approx(102 * math.exp(-0.05 * 0.25))
    beyond = math.log(1.01) / 0.03
    step = value(sj.StepOption(sj.Cash(), 1, 2, upper=101), certain)
    assert step == pytest.approx(math.exp(-0.05 - 2 * (1 - beyond)))


def test_a_late_payment_leaves_early_exercise_alone():
    """Nothing is paid at expiry to a holder who can exercise the instant before."""
    late = sj.price(sj.American(PUT, 0.5, payment=2), MODEL, MARKET)
    assert_agree(late, sj.price(sj.American(PUT, 0.5), MODEL, MARKET))


def test_memory_does_not_grow_with_the_dates():
    def peak(count):
        note = replace(NOTE, protection_monitoring=count)
        tracemalloc.start()
        try:
            states = sj.price(note, MODEL, MARKET, tol=0.1).states
            return tracemalloc.get_traced_memory()[1] / states
        finally:
            tracemalloc.stop()

    peak(300)
    assert peak(3000) < 1.5 * peak(300)
