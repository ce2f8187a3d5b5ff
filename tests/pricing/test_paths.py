import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sojourn as sj
from sojourn.validation import closed_form
from sojourn.validation.report.references import cases
from tests.support.checks import MARKET, MODEL, assert_agree, assert_honest

CALL, PUT = sj.Call(100), sj.Put(100)
CURVED = sj.Market(100, sj.Curve([0.3, 1], [0.02, 0.05]), 0.01)
PAYING = replace(CURVED, dividends=[(0.25, 2), (0.6, 3)])
KOU, HESTON = sj.Kou(0.15, 2, 0.4, 12, 8), sj.Heston(0.04, 2, 0.05, 0.4, -0.6)
CONTRACTS = {
    "asian": (sj.Asian(PUT, 1, [0.2, 0.5, 0.9], True, weights=[1, 2, 1, 3, 1], past=[90]), 1e-3),
    "geometric": (sj.Asian(sj.DigitalCall(102, 10), 1, 4, True, "geometric"), 1e-3),
    "continuous": (sj.Asian(CALL, 1), 2e-3),
    "swap": (sj.VarianceSwap(0.03, 1, 6, "simple"), 1e-5),
    "variance": (sj.VarianceOption(sj.Call(0.04), 1, 6), 2e-5),
    "cliquet": (sj.Cliquet(1, 6, -0.05, 0.06, 0.0, notional=10), 3e-3),
    "lookback": (sj.Lookback("call", 1, 105, monitoring=3), 1e-2),
}


@pytest.mark.parametrize("name", CONTRACTS)
@pytest.mark.parametrize(
    "model", [MODEL, KOU, sj.VGSato(0.2, 0.1, -0.1, 0.6)], ids=lambda m: type(m).__name__
)
def test_recursion_agrees_with_augmentation(model, name):
    contract, tol = CONTRACTS[name]
    first, second = (
        sj.price(contract, model, CURVED, tol=tol, method=m) for m in ("fourier", "chain")
    )
    assert_agree(first, second)
    for greek in ("delta", "gamma", "theta"):
        assert getattr(first, greek) == pytest.approx(getattr(second, greek), rel=0.01, abs=2 * tol)


@pytest.mark.parametrize("contract", [sj.Asian(CALL, 0.25, 2), sj.VarianceSwap(0, 0.25, 2)])
def test_a_second_factor_is_augmented_too(contract):
    model = sj.RegimeSwitching([[-3, 3], [2, -2]], [sj.BlackScholes(0.15), sj.BlackScholes(0.3)])
    assert_agree(*(sj.price(contract, model, MARKET, method=m) for m in ("fourier", "chain")))


def test_sabr_without_noise_in_its_volatility_is_cev():
    option, market = sj.Asian(CALL, 0.5, 2), sj.Market(100)
    assert_agree(*(sj.price(option, m, market) for m in (sj.SABR(2, 0.5, 0, 0), sj.CEV(2, 0.5))))


def test_vecers_reduction_agrees_with_the_recursion():
    option = sj.Asian(sj.Put([90, 105]), 2.0)
    reduced, recursed = (
        sj.price(option, MODEL, MARKET, tol=1e-5, method=m) for m in (None, "fourier")
    )
    assert_agree(reduced, recursed)
    for greek in ("delta", "gamma", "theta"):
        assert getattr(reduced, greek) == pytest.approx(getattr(recursed, greek), rel=2e-3)


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
@pytest.mark.parametrize(("model", "market"), [(HESTON, CURVED), (sj.CEV(2, 0.5), PAYING)])
def test_a_single_fixing_is_a_european(model, market, average):
    option = sj.Asian(CALL, 1.0, 1, average=average)
    found, exact = (sj.price(each, model, market) for each in (option, sj.European(CALL, 1.0)))
    assert_agree(found, exact)
    assert (found.delta, found.theta) == pytest.approx((exact.delta, exact.theta), rel=1e-3)


@pytest.mark.parametrize("model", [HESTON, sj.CEV(2, 0.5)])
def test_a_seasoned_asian_that_is_sure_to_pay_is_a_forward(model):
    option = sj.Asian(sj.Call(50), 1.0, 2, past=[110, 120])
    mean = (230 + 100 * math.exp(0.015) + 100 * math.exp(0.03)) / 4
    assert_honest(sj.price(option, model, MARKET), math.exp(-0.05) * (mean - 50))


@pytest.mark.parametrize("fixings", [4, None])
def test_dividends_lower_the_mean_of_an_average(fixings):
    market, times = replace(MARKET, dividends=[(0.5, 4)]), (np.arange(1e5) + 0.5) / 1e5
    times = times if fixings is None else np.arange(1, 5) / 4
    forwards = 100 * np.exp(0.03 * times) - 4 * (times >= 0.5) * np.exp(0.03 * (times - 0.5))
    found = sj.price(sj.Asian(sj.Call(0), 1.0, fixings), MODEL, market)
    assert_honest(found, math.exp(-0.05) * forwards.mean(), 1e-7)


@settings(max_examples=20)
@given(st.floats(60, 150), st.integers(1, 30), st.floats(0.1, 3))
def test_asians_keep_parity_and_their_order(strike, fixings, expiry):
    def value(payoff, average="arithmetic"):
        return sj.price(
            sj.Asian(payoff, expiry, fixings, average=average), KOU, MARKET, tol=1e-5
        ).value

    mean = 100 * np.exp(0.03 * expiry * np.arange(1, fixings + 1) / fixings).mean()
    parity = math.exp(-0.05 * expiry) * (mean - strike)
    assert value(sj.Call(strike)) - value(sj.Put(strike)) == pytest.approx(parity, abs=2e-5)
    assert value(sj.Call(strike)) >= value(sj.Call(strike), "geometric") - 2e-5


@pytest.mark.parametrize(
    "contract",
    [
        sj.Asian(sj.Call([95, 105]), 1.0, 6, True, "geometric"),
        sj.Lookback("put", 1.0),
        sj.Lookback("call", 1.0, extremum=90),
        sj.Lookback("put", 1.0, [95, 105]),
    ],
)
def test_greeks_match_closed_forms(contract):
    def exact(spot=100, rate=0.05, dividend_yield=0.02, sigma=0.25):
        return closed_form(contract, sj.BlackScholes(sigma), sj.Market(spot, rate, dividend_yield))

    found = sj.greeks(contract, MODEL, MARKET, tol=1e-5)
    for name, at in {"spot": 100, "rate": 0.05, "dividend_yield": 0.02, "sigma": 0.25}.items():
        slope = (exact(**{name: at * 1.0001}) - exact(**{name: at * 0.9999})) / (2e-4 * at)
        assert found.get(name, found["delta"]) == pytest.approx(slope, rel=2e-4)
    curve = (exact(100.05) - 2 * exact() + exact(99.95)) / 0.05**2
    assert found["gamma"] == pytest.approx(curve, rel=1e-3, abs=1e-7)


@pytest.mark.parametrize(
    ("make", "model", "tol"),
    [
        (lambda t: sj.Asian(CALL, 1 - t, np.arange(1, 5) / 4 - t), HESTON, 1e-5),
        (lambda t: sj.Asian(CALL, 1 - t), MODEL, 1e-7),
        (lambda t: sj.VarianceOption(sj.Call(0.04), 1, np.arange(1, 5) / 4 - t), KOU, 1e-9),
        (lambda t: sj.Cliquet(1 - t, np.arange(1, 5) / 4 - t, -0.05, 0.1, 0), sj.CEV(2, 0.5), 1e-4),
        (
            lambda t: sj.Lookback("put", 1 - t, monitoring=np.arange(1, 3) / 2 - t),
            sj.CEV(2, 0.5),
            1e-4,
        ),
    ],
)
@pytest.mark.slow
def test_greeks_match_differences(make, model, tol):
    def value(time=0.0, spot=100.0, rate=0.05):
        return sj.price(make(time), model, sj.Market(spot, rate), tol=tol).value

    found, here = sj.greeks(make(0), model, sj.Market(100, 0.05), tol=tol), value()
    up, down = value(spot=100.5), value(spot=99.5)
    assert found["delta"] == pytest.approx(up - down, rel=2e-3, abs=1e-6)
    assert found["gamma"] == pytest.approx(4 * (up - 2 * here + down), rel=0.01, abs=2e-5)
    assert found["rate"] == pytest.approx((value(rate=0.052) - value(rate=0.048)) / 0.004, rel=5e-3)
    # A variance keeps its expiry, by which it is annualised, and so its discount.
    carried = 0.05 * here * (make(0.1).expiry == 1)
    if getattr(make(0), "fixings", 0) is not None:
        decay = (4 * value(0.004) - value(0.008) - 3 * here) / 0.008
        assert found["theta"] == pytest.approx(decay + carried, rel=0.01)


@pytest.mark.parametrize(
    "name", [name for name in cases() if name.startswith("leitao-variance-swap")]
)
def test_forty_variance_states_price_a_swap_as_well_as_published(name):
    case = cases()[name]
    swap = sj.VarianceSwap(0.03, 1.0, case.trade[0].fixings)
    model = sj.CTMCHeston(**vars(case.trade[1]))
    fair = sj.price(swap, model, sj.Market(100, 0.05)).fair_strike
    assert fair == pytest.approx(case.value * math.exp(0.05), rel=1.2e-4)


@pytest.mark.parametrize("model", [KOU, HESTON])
def test_a_users_recursion_restates_the_built_in_contracts(model):
    average = sj.Payoff(lambda y: np.maximum(25 * np.exp(y) - 100, 0))
    pairs = [
        (
            sj.Recursion(average, 1.0, 4, g=lambda y: np.logaddexp(0, y)),
            sj.Asian(CALL, 1.0, 4),
            1e-3,
        ),
        (
            sj.Recursion(sj.Put(0.06), 2.0, 6, h=np.square, weights=0.5),
            sj.VarianceOption(sj.Put(0.06), 2.0, 6),
            1e-5,
        ),
        (
            sj.Recursion(sj.Payoff(np.exp), 1.0, 2, weights=[1, 0.5], shifts=[0, math.log(100)]),
            sj.Asian(sj.Call(0), 1.0, 2, average="geometric"),
            1e-3,
        ),
    ]
    for own, built_in, tol in pairs:
        assert_agree(*(sj.price(each, model, CURVED, tol=tol) for each in (own, built_in)))


def test_a_cliquet_of_one_return_is_a_call_spread():
    calls = closed_form(sj.European(sj.Call([95, 110]), 1.0), MODEL, MARKET) / 100
    exact = calls[0] - calls[1] - 0.05 * math.exp(-0.05)
    for limits in (
        (-0.05, 0.1),
        (None, None, -0.05, 0.1),
        (None, 0.1, -0.05),
        (-0.05, None, None, 0.1),
    ):
        assert_honest(sj.price(sj.Cliquet(1.0, 1, *limits), MODEL, MARKET), exact)


def test_a_lookback_on_one_date_is_a_european():
    for model, market in ((KOU, CURVED), (sj.CEV(2, 0.5), PAYING)):
        pair = sj.Lookback("call", 1.0, 105, monitoring=1), sj.European(sj.Call(105), 1.0)
        assert_agree(*(sj.price(each, model, market) for each in pair))
        pair = (
            sj.Lookback("call", 1.0, extremum=90, monitoring=[0.0]),
            sj.European(sj.Call(90), 1.0),
        )
        assert_agree(*(sj.price(each, model, market) for each in pair))


def test_a_path_with_no_noise_or_no_time():
    still, discount, growth = sj.BlackScholes(0), math.exp(-0.05), math.exp(0.03)
    for contract, exact in (
        (sj.Asian(CALL, 1.0), 100 * ((growth - 1) / 0.03 - 1)),
        (sj.Lookback("call", 1.0), 100 * (growth - 1)),
        (sj.Lookback("put", 1.0, 110), 10),
        (sj.VarianceSwap(0, 1.0, 3), 3e-4),
        (sj.Cliquet(1.0, 3, local_cap=0.005), 0.015),
    ):
        assert sj.price(contract, still, MARKET).value == pytest.approx(discount * exact)
    assert sj.price(sj.Asian(CALL, 0.0, 1, past=[110]), HESTON, MARKET).value == pytest.approx(5)
    assert sj.price(sj.Lookback("put", 0.0, extremum=107), KOU, MARKET).value == pytest.approx(7)


def test_arrays_of_spots_and_strikes():
    option, market = (
        sj.Asian(sj.Put([90, 100, 110]), 1.0, 5, True, "geometric"),
        sj.Market([[95], [108]], 0.05),
    )
    for method in ("fourier", "chain"):
        assert_honest(
            sj.price(option, MODEL, market, method=method), closed_form(option, MODEL, market)
        )


def test_what_has_no_price_says_so():
    with pytest.raises(sj.UnsupportedError, match="characteristic function"):
        sj.price(sj.Recursion(CALL, 1.0, 4), sj.CEV(2, 0.5), MARKET)
    with pytest.raises(sj.UnsupportedError, match="chain"):
        sj.price(sj.Asian(CALL, 1.0, 4), KOU, PAYING, method="fourier")
    with pytest.raises(sj.InputError, match=r"returns.*no finite variance"):
        sj.price(sj.VarianceSwap(0, 1.0, 4, "simple"), sj.Kou(0.2, 1, 0.5, 1.5, 5), MARKET)
    with pytest.warns(
        sj.AccuracyWarning
    ):  # The price reaches zero, where a log return is infinite.
        assert not sj.price(sj.VarianceSwap(0, 1.0, 2), sj.CEV(40, 0), MARKET).converged


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sj.Asian(CALL, 1, 4, True, weights=[1] * 4), "weights must have 5"),
        (lambda: sj.Asian(CALL, 1, 2, weights=[1, -1]), "weights"),
        (lambda: sj.Asian(CALL, 1, [1, 0.5], weights=[1, 2]), "fixings.*increasing"),
        (lambda: sj.Asian(CALL, 1, past=[100]), "past"),
        (lambda: sj.Asian(CALL, 1, 2, past=[math.nan]), "past"),
        (lambda: sj.Asian(CALL, 1, 2, average="harmonic"), "average"),
        (lambda: sj.Cliquet(1, 4, 0.1, 0.05), "local_floor"),
        (lambda: sj.Cliquet(1, 4, global_floor=0.1, global_cap=0), "global_floor"),
        (lambda: sj.VarianceSwap(0.04, 1, None), "fixings"),
        (lambda: sj.VarianceSwap(0.04, 0, 4), "expiry"),
        (lambda: sj.VarianceOption(CALL, 1, 4, "squared"), "returns"),
        (lambda: sj.Recursion(CALL, 1, 4, weights=[1, 2]), "weights"),
        (lambda: sj.Lookback(CALL, 1), "option"),
        (lambda: sj.price(sj.Lookback("put", 1, extremum=99), MODEL, MARKET), "extremum"),
        (lambda: sj.price(sj.Lookback("put", 1, 100, extremum=101), MODEL, MARKET), "extremum"),
        (lambda: sj.price(sj.Recursion(CALL, 1, 4, h=np.log), MODEL, MARKET), "h must return"),
    ],
)
def test_bad_terms_are_named(make, message):
    with pytest.raises(sj.InputError, match=message):
        make()


@pytest.mark.parametrize("method", ["fourier", "chain"])
@pytest.mark.parametrize("payoff", [sj.Call(0), sj.Payoff(lambda a: a)], ids=["call", "function"])
@pytest.mark.parametrize(
    "model", [sj.BlackScholes(3), sj.Kou(0.2, 1, 0.4, 1.5, 5)], ids=["wide", "heavy"]
)
def test_an_average_keeps_its_mean_under_a_long_right_tail(model, payoff, method):
    mean = 100 * np.exp(0.03 * np.arange(1, 7) / 2).mean()
    found = sj.price(sj.Asian(payoff, 3.0, 6), model, MARKET, tol=1e-2, method=method)
    assert_honest(found, math.exp(-0.15) * mean, 1e-9)


def test_a_cliquet_under_heavy_tails_is_still_a_call():
    model = sj.Kou(0.2, 1, 0.4, 1.3, 0.5)
    pair = sj.Cliquet(3.0, 1, global_floor=0, notional=100), sj.European(CALL, 3.0)
    assert_agree(*(sj.price(each, model, MARKET) for each in pair))


@pytest.mark.parametrize(
    "contract",
    [
        sj.Lookback("put", 1.0, monitoring=4),
        sj.Lookback("call", 1.0, monitoring=4),
        sj.Lookback("call", 1.0, 90),
        sj.Lookback("call", 1.0),
        sj.VarianceSwap(0, 1.0, 4),
        sj.Asian(CALL, 1.0, 4, include_spot=True),
    ],
)
def test_a_dividend_today_comes_after_the_spot_is_seen(contract):
    def priced(time, spot=100):
        return sj.price(contract, MODEL, sj.Market(spot, 0.05, dividends=[(time, 10)]))

    assert priced(0).value == pytest.approx(priced(1e-8).value, rel=5e-4)
    slope = priced(0, 100.5).value - priced(0, 99.5).value
    assert priced(0).delta == pytest.approx(slope, rel=5e-3)


def test_a_far_strike_and_a_certain_recursion_converge():
    assert sj.price(sj.Asian(sj.Call([100, 1e4]), 1.0, 12), MODEL, MARKET).converged.all()
    fixed = sj.Recursion(sj.Payoff(lambda y: y), 1.0, 4, weights=0, shifts=1)
    assert_honest(sj.price(fixed, MODEL, MARKET), 4 * math.exp(-0.05))
