import dataclasses

import numpy as np
import pytest

import sojourn as sj
from sojourn.validation import closed_form
from tests.support.checks import MARKET, MODEL, derivatives


def exact_greeks(contract, model, market, way=1):
    def moved(thing, name):
        def value(x):
            changed = dataclasses.replace(thing, **{name: x})
            return closed_form(
                *(changed if each is thing else each for each in (contract, model, market))
            )

        return value

    found = {}
    found["delta"], found["gamma"] = derivatives(moved(market, "spot"), market.spot, way * 0.02)
    found["theta"] = -derivatives(moved(contract, "expiry"), contract.expiry, 1e-3)[0]
    for thing, names in ((market, ("rate", "dividend_yield")), (model, vars(model))):
        for name in names:
            value = getattr(thing, name)
            found[name] = derivatives(moved(thing, name), value, 1e-3 * value)[0]
    return found


@pytest.mark.parametrize(
    ("contract", "model", "way"),
    [
        (sj.European(sj.Call(100), 1.0), MODEL, 1),
        (sj.European(sj.Put(80), 0.25), MODEL, 1),
        (sj.European(sj.DigitalCall(110), 2.0), MODEL, 1),
        (sj.European(sj.Call(110), 4.0), sj.BlackScholes(0.02), 1),
        (sj.European(sj.Call(110), 1.0), sj.CEV(2.5, 0.5), 1),
        (sj.Barrier(sj.Call(100), 1.0, 90), MODEL, 1),
        (sj.Barrier(sj.Call(100), 1.0, 99.99), MODEL, 1),
        (sj.Barrier(sj.Put(110), 1.0, 99.99, rebate=1), MODEL, 1),
        (sj.Barrier(sj.Call(80), 0.5, upper=100.01), MODEL, -1),
        (sj.Barrier(sj.Put(100), 1.0, 99.99, knock="in", rebate=2), MODEL, 1),
        (sj.Barrier(sj.Cash(), 0.5, 80, 100.01, rebate=2, rebate_at="expiry"), MODEL, -1),
    ],
)
def test_greeks_match_closed_forms(contract, model, way):
    exact = exact_greeks(contract, model, MARKET, way)
    assert sj.greeks(contract, model, MARKET) == pytest.approx(exact, rel=1e-5)
    result = sj.price(contract, model, MARKET)
    for name in ("delta", "gamma", "theta"):
        assert getattr(result, name) == pytest.approx(
            exact[name], abs=getattr(result, f"{name}_error") + 1e-8
        )


@pytest.mark.parametrize(
    "contract",
    [
        sj.American(sj.Put(110), 1.0),
        sj.Bermudan(sj.Put(110), 1.0, 5),
        sj.Barrier(sj.Call(100), 1.0, 95, monitoring=12),
    ],
)
def test_greeks_with_curves_and_dividends_match_repricing(contract):
    def trade(sigma=0.0, rate=0.0, dividend_yield=0.0):
        curve = sj.Curve([0.3, 2], np.array([0.03, 0.05]) + rate)
        return (
            contract,
            sj.BlackScholes(0.25 + sigma),
            sj.Market(100, curve, 0.01 + dividend_yield, [(0.45, 2)]),
        )

    found = sj.greeks(*trade(), tol=1e-5)
    for name in ("sigma", "rate", "dividend_yield"):
        up, down = (sj.price(*trade(**{name: step}), tol=1e-6).value for step in (5e-4, -5e-4))
        assert found[name] == pytest.approx((up - down) / 1e-3, rel=1e-4)


def test_vega_is_smooth_across_the_exercise_boundary():
    option = sj.American(sj.Put(100), 1.0)
    boundary = sj.price(option, MODEL, MARKET, tol=1e-6).exercise_boundary.prices[0]
    vegas = np.array(
        [
            sj.greeks(option, MODEL, sj.Market(boundary + gap, 0.05, 0.02))["sigma"]
            for gap in np.arange(-0.45, 2, 0.1)
        ]
    )
    assert (vegas[:5] == 0).all()
    slopes = np.diff(vegas[5:])
    assert slopes == pytest.approx(np.full(slopes.size, slopes.mean()), rel=0.1)


def test_a_local_volatility_shifts_in_parallel():
    option = sj.Barrier(sj.Call(100), 1.0, 90)
    found = sj.greeks(option, sj.LocalVol(lambda s, t: 0.25, stationary=True), MARKET)
    assert found == pytest.approx(exact_greeks(option, MODEL, MARKET), rel=1e-5)


def test_vega_at_zero_volatility_is_finite_and_rho_is_the_forwards():
    found = sj.greeks(sj.European(sj.Call(90), 1.0), sj.BlackScholes(0), MARKET)
    assert found["sigma"] == 0
    assert found["rate"] == pytest.approx(90 * np.exp(-0.05), rel=1e-5)


@pytest.mark.parametrize("payoff", [sj.Put(150), sj.Call(70)])
def test_at_zero_rates_an_american_has_the_europeans_rate_greeks(payoff):
    american, european = (
        sj.greeks(kind(payoff, 1.0), MODEL, sj.Market(100)) for kind in (sj.American, sj.European)
    )
    assert american == pytest.approx(european, rel=1e-3)


def test_vega_just_outside_the_exercise_region_is_refined():
    trade = sj.American(sj.Put(100), 1.0), MODEL, sj.Market(74.92, 0.05)
    assert sj.greeks(*trade)["sigma"] == pytest.approx(
        sj.greeks(*trade, tol=1e-7)["sigma"], rel=0.02
    )
