"""A subclass of a built-in class is priced by its own methods, or refused by name."""

from dataclasses import dataclass

import numpy as np
import pytest

import sojourn as sj
from sojourn.validation import closed_form, finite_difference, monte_carlo

MARKET, CALL = sj.Market(100, 0.03), sj.European(sj.Call(100), 1.0)
CONTRACTS = [
    CALL,
    sj.American(sj.Put(100), 0.5),
    sj.Barrier(sj.Call(100), 0.5, lower=85),
    sj.Asian(sj.Call(100), 0.5, 3),
]


class Doubling:
    def volatility(self, prices, other):
        return 2 * super().volatility(prices, other)


def doubled(kind):
    return type("Doubled", (Doubling, kind), {})


TWINS = [
    (doubled(sj.BlackScholes)(0.1), sj.BlackScholes(0.2)),
    (doubled(sj.CEV)(1.0, 0.5), sj.CEV(2.0, 0.5)),
    (doubled(sj.Heston)(0.01, 2, 0.01, 0.15, -0.5), sj.Heston(0.04, 2, 0.04, 0.3, -0.5)),
    (doubled(sj.SABR)(1.0, 0.5, 0.3, -0.3), sj.SABR(2.0, 0.5, 0.3, -0.3)),
]
IDS = [type(twin).__name__ for _, twin in TWINS]


@pytest.mark.parametrize("contract", CONTRACTS, ids=lambda each: type(each).__name__)
@pytest.mark.parametrize(("model", "twin"), TWINS, ids=IDS)
def test_price_follows_the_override(model, twin, contract):
    own, same = (sj.price(contract, each, MARKET, tol=0.02) for each in (model, twin))
    assert own.value == pytest.approx(same.value, abs=own.error + same.error)


@pytest.mark.parametrize(("model", "twin"), TWINS, ids=IDS)
def test_the_independent_methods_follow_it(model, twin):
    right = sj.price(CALL, twin, MARKET).value
    assert finite_difference(CALL, model, MARKET, states=96).value == pytest.approx(right, abs=0.05)
    assert monte_carlo(CALL, model, MARKET, paths=20_000).value == pytest.approx(right, abs=0.4)
    with pytest.raises(sj.UnsupportedError, match="Doubled overrides `volatility`"):
        closed_form(CALL, model, MARKET)
    with pytest.raises(sj.UnsupportedError, match="Doubled has no characteristic"):
        sj.price(CALL, model, MARKET, method="fourier")


def test_greeks_fits_books_and_chains_follow_it():
    model, twin = TWINS[0]
    vegas = [sj.greeks(CALL, each, MARKET)["sigma"] for each in (model, twin)]
    assert vegas[0] == pytest.approx(2 * vegas[1], rel=1e-3)
    fit = sj.calibrate(model, {"expiry": 1, "strike": [100], "implied_vol": 0.3}, MARKET)
    assert (type(fit.model), fit.model.sigma) == (type(model), pytest.approx(0.15, abs=1e-4))
    book = sj.price_many([(CALL, each, MARKET) for each in (sj.BlackScholes(0.1), model, twin)])
    assert book[0].value + 3 < book[1].value == pytest.approx(book[2].value, abs=1e-3)
    own, same = (sj.chains.Chain.from_model(each, [90, 100, 110]) for each in (model, twin))
    assert np.allclose(own.generator.toarray(), same.generator.toarray())


def test_an_override_loses_the_promise_of_ignoring_time():
    class Rising(sj.BlackScholes):
        def volatility(self, prices, time):
            return self.sigma * np.sqrt(0.5 + time)

    right = closed_form(CALL, sj.BlackScholes(0.2), MARKET)
    assert sj.price(CALL, Rising(0.2), MARKET).value == pytest.approx(right, abs=1e-3)
    with pytest.raises(sj.InputError, match=r"^stationary must be False"):
        sj.price(CALL, sj.LocalVol(lambda s, t: 0.2 + t, stationary=True), MARKET)


def test_a_factors_override_is_followed():
    class Higher(sj.Heston):
        def factor_start(self):
            return 4 * self.v0

    right = sj.price(CALL, sj.Heston(0.08, 2, 0.04, 0.3, -0.5), MARKET).value
    own = sj.price(CALL, Higher(0.02, 2, 0.04, 0.3, -0.5), MARKET, tol=0.01)
    assert own.value == pytest.approx(right, abs=0.01)


@pytest.mark.parametrize(
    "model",
    [
        doubled(sj.Kou)(0.1, 1, 0.3, 20, 10),
        doubled(sj.LocalLevy)(0.1, 1, 0.3, 20, 10, -1, 100),
        sj.RegimeSwitching([[0]], [doubled(sj.BlackScholes)(0.1)]),
    ],
)
@pytest.mark.parametrize("route", [sj.price, sj.greeks, monte_carlo, finite_difference])
def test_what_cannot_be_followed_is_refused(route, model):
    with pytest.raises(sj.UnsupportedError, match="Doubled overrides `volatility`"):
        route(CALL, model, MARKET)


def test_a_subclass_that_overrides_nothing_keeps_its_shortcuts():
    @dataclass(frozen=True)
    class Labelled(sj.Heston):
        label: str = "desk"

    model = Labelled(0.04, 2, 0.04, 0.3, -0.5)
    assert sj.price(CALL, model, MARKET).method == "fourier"
    assert sj.greeks(CALL, model, MARKET)["v0"] > 0


def test_a_model_that_adjusts_its_fields_cannot_be_bumped():
    class InPercent(sj.BlackScholes):
        def __post_init__(self):
            object.__setattr__(self, "sigma", self.sigma / 100)

    assert sj.price(CALL, InPercent(20), MARKET).value == pytest.approx(9.4134, abs=1e-3)
    with pytest.raises(sj.UnsupportedError, match="InPercent is not the same model"):
        sj.greeks(CALL, InPercent(20), MARKET)


class Capped(sj.Call):
    def __call__(self, prices):
        return np.minimum(super().__call__(prices), 10.0)


@pytest.mark.parametrize("model", [sj.BlackScholes(0.2), sj.Heston(0.04, 2, 0.04, 0.3, -0.5)])
def test_a_payoffs_override_is_followed(model):
    legs = sj.price(sj.European(sj.Call([100, 110, 120]), 1.0), model, MARKET, tol=1e-5).value
    book = [(sj.European(Capped(strike), 1.0), model, MARKET) for strike in (100, 110)]
    assert [each.value for each in sj.price_many(book)] == pytest.approx(-np.diff(legs), abs=1e-3)
    assert monte_carlo(*book[0], paths=20_000).value == pytest.approx(legs[0] - legs[1], abs=0.15)


@pytest.mark.parametrize(
    "call",
    [
        lambda: closed_form(sj.European(Capped(100), 1), sj.BlackScholes(0.2), MARKET),
        lambda: sj.implied_volatility(4.0, sj.European(Capped(100), 1), MARKET),
        lambda: sj.price(sj.European(Capped([90, 100]), 1), sj.BlackScholes(0.2), MARKET),
    ],
)
def test_or_refused(call):
    with pytest.raises(sj.UnsupportedError, match="Capped overrides `__call__`"):
        call()


def test_other_overrides_are_refused():
    class Flat(sj.Curve):
        def discount(self, time):
            return 1.0

    class Hidden(sj.European):
        def payoff(self, prices):
            return prices

    with pytest.raises(sj.UnsupportedError, match="Flat overrides `discount`"):
        sj.Market(100, Flat([1], [0.05]))
    with pytest.raises(sj.UnsupportedError, match="Hidden overrides `payoff`"):
        sj.price(Hidden(sj.Call(100), 1.0), sj.BlackScholes(0.2), MARKET)
