import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sojourn as sj
from sojourn.validation import closed_form, cross_check, finite_difference, monte_carlo
from tests.support import scripts
from tests.support.scripts import dates_of

MARKET, MODEL = sj.Market(100, 0.05, 0.02), sj.BlackScholes(0.25)
KOU, HESTON = sj.Kou(0.16, 1, 0.4, 10, 5), sj.Heston(0.04, 1.5, 0.04, 0.5, -0.7)
CHAIN = sj.MarkovChain([85, 100, 112], [[-1, 1, 0], [2, -5, 3], [0, 2, -2]])
DATES = dates_of(1.0, 4)
PAIRS = {
    "Bermudan": scripts.bermudan(100, DATES),
    "barrier": scripts.barrier(100, 90, DATES),
    "Asian": scripts.asian(sj.Call(100), DATES),
}
CURVED = sj.Market(100, sj.Curve([0.4, 2], [0.02, 0.06]), 0.01, [(0.3, 2.0), (0.6, 1.0)])


def agree(pair, model, market=MARKET, **options):
    script, built_in = (sj.price(each, model, market, **options) for each in pair)
    assert np.all(script.converged)
    assert np.all(np.abs(script.value - built_in.value) <= script.error + built_in.error)
    return script, built_in


@pytest.mark.parametrize("model", [MODEL, KOU, HESTON], ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("name", PAIRS)
def test_a_restatement_is_the_built_in_contract(name, model):
    script, built_in = agree(PAIRS[name], model, tol=2e-3)
    for greek in ("delta", "gamma", "theta"):
        assert getattr(script, greek) == pytest.approx(getattr(built_in, greek), rel=5e-3)


@pytest.mark.parametrize(
    "model",
    [
        sj.CEV(2.5, 0.5),
        sj.LocalVol(lambda s, t: 0.15 + 0.1 * t * 100 / (s + 50)),
        sj.VarianceGamma(0.2, 0.3, -0.15),
        sj.VGSato(0.2, 0.3, -0.15, 0.5),
        sj.LocalLevy(0.15, 2, 0.3, 12, 8, -0.5, 100),
        sj.SABR(2.5, 0.5, 0.4, -0.3),
        sj.RegimeSwitching([[-1, 1], [2, -2]], [MODEL, KOU]),
        sj.DiscreteRegimeSwitching([[0.9, 0.1], [0.3, 0.7]], [0.1, 0.3], 1 / 12),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.slow
def test_under_other_models_with_curves_and_dividends(model):
    market = CURVED._with("dividend_yield", 0.0)
    agree(PAIRS["Bermudan"], model, market, tol=5e-3)
    agree(PAIRS["barrier"], model, market, tol=5e-3)


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("model", [CHAIN, sj.BlackScholes(0)], ids=["finite", "certain"])
def test_where_nothing_lies_between_the_prices(name, model):
    script, built_in = (sj.price(each, model, sj.Market(100, 0.05)) for each in PAIRS[name])
    assert (script.value, script.theta) == pytest.approx((built_in.value, built_in.theta), abs=1e-6)


@pytest.mark.parametrize("method", ["chain", "fourier", "subordination"])
def test_by_each_method(method):
    script, _ = agree(PAIRS["barrier"], sj.NIG(15, -5, 0.5), method=method, tol=2e-3)
    assert script.method == method


def test_breaks_need_not_be_declared():
    agree(scripts.bermudan(100, DATES, declared=False), MODEL, tol=1e-6)
    agree(scripts.barrier(103, 91, DATES, declared=False), MODEL, tol=1e-6)
    agree(scripts.asian(sj.DigitalCall(102), DATES), MODEL, tol=1e-4)
    agree(scripts.lookback(105, DATES, 100), MODEL)


def test_a_dividend_on_a_date_comes_first():
    market = sj.Market(100, 0.05, dividends=[(0.0, 1.0), (0.5, 4.0), (1.0, 3.0)])
    agree(PAIRS["barrier"], MODEL, market, tol=1e-4)
    agree(PAIRS["Asian"], MODEL, market)


def test_a_date_today_and_an_array_of_spots():
    market, dates = sj.Market([70.0, 85.0, 100.0], 0.05), [0.0, *DATES]
    for pair in (scripts.bermudan(100, dates), scripts.asian(sj.Call(85), dates)):
        script, built_in = agree(pair, MODEL, market)
        assert script.delta == pytest.approx(built_in.delta, abs=1e-4)
        assert script.gamma == pytest.approx(built_in.gamma, abs=1e-4)
    with pytest.warns(UserWarning, match="breached"):
        agree(scripts.barrier(100, 90, dates), MODEL, sj.Market(85, 0.05))


def test_greeks():
    script, built_in = (sj.greeks(each, KOU, MARKET) for each in PAIRS["Bermudan"])
    assert script == pytest.approx(built_in, rel=2e-3, abs=1e-4)


def test_bounds_do_not_clip_the_state():
    agree(scripts.asian(sj.Call(100), DATES, most=105), MODEL)


def test_a_count_is_listed_even_if_it_has_bounds():
    def rule(time, spot, count):
        count = count + (spot > 100)
        return (time == 1.0) * count, count

    exact = sum(
        closed_form(sj.European(sj.DigitalCall(100), t), MODEL, MARKET) * math.exp(0.05 * (t - 1))
        for t in DATES
    )
    for declared in ({"bounds": (0, 4)}, {"states": range(4)}):
        result = sj.price(sj.Scripted(DATES, rule, **declared), MODEL, MARKET, tol=1e-7)
        assert abs(result.value - exact) <= result.error <= 1e-7


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(80, 120), st.floats(0.1, 0.6), st.floats(0, 0.1))
def test_a_swing_lies_between_a_bermudan_and_a_strip_of_calls(strike, sigma, dividend_yield):
    model, market = sj.BlackScholes(sigma), sj.Market(100, 0.03, dividend_yield)
    one, two, three, four = (
        sj.price(scripts.swing(strike, DATES, n), model, market).value for n in (1, 2, 3, 4)
    )
    calls = sum(closed_form(sj.European(sj.Call(strike), t), model, market) for t in DATES)
    assert one == pytest.approx(
        sj.price(sj.Bermudan(sj.Call(strike), 1, 4), model, market).value, abs=2e-3
    )
    assert four == pytest.approx(calls, abs=2e-3)
    assert one + 4e-3 >= two - one >= three - two - 4e-3 >= -4e-3


def test_the_error_is_of_second_order():
    study = sj.validation.convergence_study(PAIRS["barrier"][0], MODEL, MARKET)
    assert study.order == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("model", [MODEL, KOU], ids=["Black-Scholes", "Kou"])
def test_a_target_that_paths_land_on_exactly(model):
    check = cross_check(scripts.target_redemption(100, 20, dates_of(1, 6)), model, MARKET, tol=0.01)
    assert check.passed
    assert not check.lower_bounds


def test_it_is_priced_in_a_book_but_not_stored():
    script = PAIRS["Bermudan"][0]
    results = sj.price_many([(script, MODEL, sj.Market(spot)) for spot in (95, 100)])
    assert results[1].value == pytest.approx(
        sj.price(script, MODEL, sj.Market(100)).value, abs=2e-3
    )
    with pytest.raises(sj.InputError, match="holds no function"):
        sj.to_dict(script)
    with pytest.raises(sj.UnsupportedError, match="monte_carlo"):
        finite_difference(script, MODEL, MARKET)
    with pytest.raises(sj.UnsupportedError, match=r"model\.chain"):
        sj.price(script, sj.CIR(0.03, 0.5, 0.04, 0.1))


@pytest.mark.parametrize("route", [sj.price, monte_carlo])
@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda t, s, x: (s, x + 0.5), "next state that is one of states"),
        (lambda t, s, x: s, r"must return \(cash, next_state\)"),
        (lambda t, s, x: [], "from 1 to 100"),
        (lambda t, s, x: (np.log(s - 90), x), "finite numbers"),
        (lambda t, s, x: (max(s - 100, 0), x), "must take a time and arrays"),
    ],
)
def test_a_bad_rule_is_named(route, rule, message):
    with pytest.raises(sj.InputError, match=f"^rule .*{message}"):
        route(sj.Scripted(DATES, rule, states=[0, 1]), MODEL, MARKET)


@pytest.mark.parametrize(
    "bad",
    [
        {"dates": 4},
        {"dates": [-1, 1]},
        {"rule": 3},
        {"start": 2, "states": [0, 1]},
        {"start": 2, "bounds": (0, 1)},
        {"bounds": (1, 0)},
        {"states": [0], "bounds": (0, 1)},
        {"levels": [-1]},
    ],
)
def test_bad_arguments(bad):
    with pytest.raises(sj.InputError, match=f"^{next(iter(bad))}"):
        sj.price(
            sj.Scripted(**{"dates": DATES, "rule": lambda t, s, x: (s, x)} | bad), MODEL, MARKET
        )


def european(payoff, expiry):
    return closed_form(sj.European(payoff, expiry), MODEL, MARKET)


def exactly(rule, value, dates=DATES, **state):
    result = sj.price(sj.Scripted(dates, rule, **state), MODEL, MARKET)
    assert result.converged
    assert abs(result.value - value) <= result.error


def test_a_narrow_band_in_the_state():
    band = european(sj.DigitalCall(101), 0.5) - european(sj.DigitalCall(103), 0.5)

    def rule(time, spot, before):
        return (time == 1) * ((before > 101) & (before < 103)), spot

    exactly(rule, band * math.exp(-0.025), [0.5, 1], start=100, bounds=(0, 400))


def test_a_state_that_is_the_last_price_may_divide_and_have_its_logarithm_taken():
    discounts = np.exp(-0.05 * (np.array(DATES) - 0.25)).sum()
    spread = (european(sj.Call(100), 0.25) - european(sj.Call(108), 0.25)) / 100
    state = {"start": 100, "bounds": (30, 300)}
    exactly(lambda t, s, x: (np.clip(s / x - 1, 0, 0.08), s), discounts * spread, **state)
    square = (0.25**3 + (0.25 * (0.03 - 0.25**2 / 2)) ** 2) * math.exp(-0.05 * 0.25)
    exactly(lambda t, s, x: (np.log(s / x) ** 2, s), discounts * square, **state)


def test_a_staircase_with_no_levels_declared():
    steps = sum(european(sj.DigitalCall(k), 1) for k in range(65, 161, 5)) + 12 * math.exp(-0.05)
    exactly(lambda t, s, x: (np.floor(np.clip(s, 60, 161) / 5), x), steps, [1.0])
