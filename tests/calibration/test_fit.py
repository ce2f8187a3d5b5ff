from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import sojourn as sj
from tests.support.checks import MARKET

TRUE, START = sj.Heston(0.09, 4, 0.05, 1.2, -0.6), sj.Heston(0.1, 1, 0.1, 0.5, -0.5)
STRIKES = np.array([80.0, 90, 100, 110, 125])


def generate(model, market=MARKET, expiries=(0.1, 0.5, 2.0), tol=1e-9):
    tables = []
    for expiry in expiries:
        option = sj.European(sj.Call(STRIKES), expiry)
        prices = sj.price(option, model, market, tol=tol).value
        volatilities = sj.implied_volatility(prices, option, market)
        columns = {"strike": STRIKES, "price": prices, "implied_vol": volatilities}
        tables.append(pd.DataFrame({"expiry": expiry, "option": "call"} | columns))
    return pd.concat(tables)


@pytest.fixture(scope="module")
def quotes():
    return generate(TRUE)


@pytest.mark.parametrize("unused", ["price", "implied_vol"])
def test_heston_is_recovered(quotes, unused):
    fit = sj.calibrate(START, quotes.drop(columns=unused), MARKET)
    assert fit.converged
    assert vars(fit.model) == pytest.approx(vars(TRUE), rel=1e-5)
    assert fit.residuals == pytest.approx(np.zeros(15), abs=1e-6)


@pytest.mark.parametrize(
    ("true", "start", "fixed"),
    [
        (sj.NIG(8, -4, 0.4), sj.NIG(3, 1.9, 0.2), ()),
        (sj.Bates(**vars(TRUE), jump_rate=0.5, jump_mean=-0.2, jump_std=0.1), {"jump_rate": 2}, ()),
        (sj.CTMCHeston(0.04, 2, 0.05, 0.3, -0.6, 15), {"v0": 0.06, "rho": 0}, ["kappa", "xi"]),
        (sj.CEV(2, 0.5), sj.CEV(1.5, 0.6), ()),
        (
            sj.RegimeSwitching([[-1, 1], [2, -2]], [sj.BlackScholes(0.15), sj.BlackScholes(0.4)]),
            {"regimes[1].sigma": 0.3, "generator[0, 1]": 2},
            "generator[1, 0]",
        ),
    ],
)
@pytest.mark.slow
def test_other_models_are_recovered(true, start, fixed):
    start = true._updated(start) if isinstance(start, dict) else start
    table = generate(true, expiries=(0.3, 1.0, 3.0), tol=1e-7)
    fit = sj.calibrate(start, table, MARKET, fixed=fixed)
    assert fit.converged
    assert fit.model._parameters() == pytest.approx(true._parameters(), rel=5e-3)


def test_cash_dividends():
    market = replace(MARKET, dividends=[(0.2, 4)])
    table = generate(sj.Merton(0.2, 1, -0.1, 0.1), market, [0.5], 1e-7)
    fit = sj.calibrate(sj.Merton(0.3, 1, -0.1, 0.1), table, market, fixed=["jump_mean", "jump_std"])
    assert (fit.model.sigma, fit.model.jump_rate) == pytest.approx((0.2, 1), rel=1e-3)
    assert fit.fitted == pytest.approx(table["implied_vol"].to_numpy(), abs=1e-5)


def test_weights_bounds_and_fixed(quotes):
    two = {"days": 365, "strike": [90, 110], "implied_vol": [0.3, 0.2]}
    fit = sj.calibrate(sj.BlackScholes(1), two, MARKET, weights=[3, 1])
    assert fit.model.sigma == pytest.approx(0.275)
    fit = sj.calibrate(START, quotes, MARKET, bounds={"xi": (None, 0.4)}, fixed=["kappa"])
    assert (fit.model.xi, fit.model.kappa) == pytest.approx((0.4, 1), abs=1e-4)


def test_bad_quotes_are_set_aside_by_row(quotes):
    table = quotes.drop(columns=["implied_vol", "price"]).reset_index(drop=True)
    table["Bid"], table["Ask"] = (quotes["price"].to_numpy() * move for move in (0.999, 1.001))
    table.loc[1, "Bid"], table.loc[3, "Bid"], table.loc[6, "Ask"] = 99.0, 0.0, np.nan
    table.loc[10, ["Bid", "Ask"]], table.loc[12, "option"] = 1.0, None
    with pytest.warns(UserWarning, match="5 of the quotes.*row 1: crossed"):
        fit = sj.calibrate(START, table, MARKET)
    words = {1: "crossed", 3: "zero", 6: "missing", 10: "intrinsic", 12: "option"}
    assert list(fit.set_aside) == list(words)
    assert all(word in fit.set_aside[row] for row, word in words.items())
    assert sorted([*fit.rows, *fit.set_aside]) == list(range(15))
    assert vars(fit.model) == pytest.approx(vars(TRUE), rel=1e-4)


def test_a_fit_that_stops_early_says_so(quotes):
    with pytest.warns(sj.AccuracyWarning, match="max_evaluations"):
        assert not sj.calibrate(START, quotes, MARKET, max_evaluations=2).converged
    with pytest.warns(sj.AccuracyWarning, match="no time value"):
        assert not sj.calibrate(sj.BlackScholes(1e-4), quotes, MARKET).converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": sj.Heston}, "start"),
        ({"start": sj.LocalVol(lambda s, t: 0.2)}, "parameter"),
        ({"quotes": [1, 2]}, "quotes"),
        ({"quotes": {"strike": [1], "implied_vol": [0.2]}}, "expiry"),
        ({"quotes": {"strike": [1], "expiry": 1, "price": [0.2]}}, "option"),
        ({"quotes": {"strike": [1, 2], "expiry": 1, "implied_vol": [20, 25]}}, "fraction"),
        (
            {"quotes": {"strike": [1], "expiry": 1, "implied_vol": [0]}},
            "row 0: implied_vol is zero",
        ),
        ({"weights": [1, 2]}, "length"),
        ({"fixed": ["sigma"]}, "fixed.*kappa"),
        ({"bounds": {"xi": (2, 1)}}, "bounds"),
        ({"market": sj.Market([1, 2])}, "spot"),
    ],
)
def test_bad_arguments_are_named(quotes, change, message):
    with pytest.raises(sj.InputError, match=message):
        sj.calibrate(**{"start": START, "quotes": quotes, "market": MARKET} | change)


@dataclass(frozen=True)
class Power(sj.Diffusion):
    scale: float
    power: float
    stationary = True

    def volatility(self, prices, time):
        return self.scale * prices ** (self.power - 1)


@pytest.mark.parametrize("kind", [sj.CEV, Power])
def test_a_scale_that_moves_by_orders_of_magnitude_takes_few_steps(kind):
    market, true = sj.Market(5000, 0.03), sj.CEV(0.3 * 5000**1.6, -0.6)
    option = sj.European(sj.Put(50 * STRIKES), 0.5)
    table = {"expiry": 0.5, "strike": 50 * STRIKES, "option": "put"}
    table["price"] = sj.validation.closed_form(option, true, market)
    fit = sj.calibrate(kind(20.0, 0.5), table, market, max_evaluations=25)
    assert list(vars(fit.model).values()) == pytest.approx([true.sigma, true.beta], rel=1e-4)
