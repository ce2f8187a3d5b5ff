"""A fitted local volatility, repriced through `price`; and the risk by quote, against refits."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import sojourn as sj
from sojourn.cli import main
from sojourn.models.surfaces import Surface
from tests.support import surfaces
from tests.support.checks import assert_agree, assert_honest

HESTON = sj.Heston(0.04, 2.0, 0.05, 0.6, -0.7)
MARKET = sj.Market(100, sj.Curve([0.5, 2], [0.02, 0.04]), 0.01)
PAYING = sj.Market(100, 0.03, dividends=[(0.3, 2.0)], proportional_dividends=[(0.7, 0.02)])
BARRIER = sj.Barrier(sj.Call(100), 0.8, lower=88)
NOTE = sj.Autocallable([0.4, 0.8], 1, 0.03, 100, 0.9, True, 0.8, 8, notional=100)


def volatilities(model, market, strikes, expiry):
    option = sj.European(sj.Call(strikes), expiry)
    return sj.implied_volatility(sj.price(option, model, market, tol=1e-5).value, option, market)


def quotes_of(model, market, expiries=(0.25, 0.5, 1.0), count=7):
    strikes = 100 * np.exp(np.outer(np.sqrt(expiries), np.linspace(-0.35, 0.25, count)))
    rows = [volatilities(model, market, *each) for each in zip(strikes, expiries, strict=True)]
    return {"expiry": np.array(expiries)[:, None], "strike": strikes, "implied_vol": np.array(rows)}


@pytest.fixture(scope="module")
def quotes():
    return quotes_of(HESTON, MARKET)


@pytest.fixture(scope="module")
def fit(quotes):
    return sj.fit_local_vol(quotes, MARKET)


def test_it_reprices_its_quotes(quotes, fit):
    repriced = quotes_of(fit.model, MARKET)["implied_vol"]
    assert (fit.converged, fit.unmatched) == (True, {})
    assert repriced == pytest.approx(quotes["implied_vol"], abs=2e-4)
    assert repriced.ravel() == pytest.approx(fit.fitted, abs=1e-5)


def test_it_reprices_them_under_dividends(quotes):
    model = sj.fit_local_vol(quotes, PAYING).model
    assert quotes_of(model, PAYING)["implied_vol"] == pytest.approx(quotes["implied_vol"], abs=5e-4)


def test_dupires_volatility_comes_back():
    market, expiries = sj.Market(100), np.arange(1, 7) / 6
    surface = sj.fit_local_vol(quotes_of(HESTON, market, expiries, 11), market).model.sigma
    strikes = np.array([92.0, 100, 106])

    def calls(strikes, expiry):
        return sj.price(sj.European(sj.Call(strikes), expiry), HESTON, market, tol=1e-9).value

    for time in expiries[1:] - 1 / 12:
        decay = (calls(strikes, time + 1e-3) - calls(strikes, time - 1e-3)) / 2e-3
        density = np.diff(calls(strikes[:, None] + [-0.1, 0, 0.1], time), 2)[:, 0] / 0.01
        assert surface(strikes, time) == pytest.approx(np.sqrt(2 * decay / density) / strikes, 0.02)


def test_noisy_prices_stay_within_their_spreads():
    strikes, rng = np.arange(75.0, 121, 1.5), np.random.default_rng(0)
    options = [sj.European(sj.Put(strikes), expiry) for expiry in (0.25, 1.0)]
    prices = np.array([sj.price(each, HESTON, MARKET).value for each in options])
    bids = prices - 0.06 * rng.random(prices.shape)
    table = {"expiry": [[0.25], [1.0]], "strike": strikes, "option": "put"}
    bids[1, 15] += 0.5
    with pytest.warns(UserWarning, match="allow arbitrage"):
        fit = sj.fit_local_vol(table | {"bid": bids, "ask": bids + 0.06}, MARKET)
    ((stale, reason),) = fit.unmatched.items()
    assert (stale, "butterfly" in reason) == (strikes.size + 15, True)
    assert np.abs(fit.residuals[np.abs(fit.rows - stale) > 1]).max() < 0.03


def test_a_calendar_arbitrage_is_named_and_the_surface_stays_bounded():
    table = {"expiry": [[0.5], [1.0]], "strike": [90, 100, 110], "implied_vol": [[0.4], [0.2]]}
    with pytest.warns(UserWarning, match="allow arbitrage"):
        fit = sj.fit_local_vol(table, sj.Market(100))
    assert {reason.split()[1] for reason in fit.unmatched.values()} == {"calendar"}
    assert 0.01 * (1 - 1e-9) <= np.min(fit.model.sigma.values) < np.max(fit.model.sigma.values) <= 3


@pytest.mark.parametrize(
    ("expiry", "strike", "level"), [(0.003, 100.5, 0.05), (30, 40, 0.3), (1, [130, 150], 1.5)]
)
def test_one_volatility_gives_black_scholes(expiry, strike, level):
    fit = sj.fit_local_vol({"expiry": expiry, "strike": strike, "implied_vol": level}, MARKET)
    assert np.ravel(fit.model.sigma.values) == pytest.approx(level, rel=2e-3)


def test_flat_periods_are_black_scholes():
    model = sj.LocalVol(Surface([0.25, 0.5], [[90, 110], [100]], [[0.3, 0.3], [0.1]]))
    option, flat = sj.European(sj.Put(95), 1.0), sj.BlackScholes(math.sqrt(0.03))
    exact = sj.validation.closed_form(option, flat, MARKET)
    assert_honest(sj.price(option, model, MARKET, tol=1e-5), exact)


@pytest.mark.parametrize(
    "contract", [sj.American(sj.Put(100), 0.4), sj.StepOption(sj.Put(100), 0.4, 10, 90)]
)
def test_its_periods_give_what_the_bare_function_does(contract, fit):
    bare = sj.LocalVol(lambda prices, time: fit.model.sigma(prices, time))
    assert_agree(*(sj.price(contract, each, MARKET, tol=1e-2) for each in (fit.model, bare)))


def test_errors_are_honest_under_a_surface_that_ripples():
    for seed in range(15):
        *trade, tol = surfaces.trade(seed)
        assert_agree(sj.price(*trade, tol=tol), sj.price(*trade, tol=tol / 30))


def test_it_is_stored_whole(fit):
    expected = sj.price(BARRIER, fit.model, MARKET).value
    for model in sj.from_dict(sj.to_dict(fit.model)), pickle.loads(pickle.dumps(fit)).model:
        assert sj.price(BARRIER, model, MARKET).value == expected


def refitted(contract, refit, quotes, market, rows):
    values = []
    for move in (1e-3, -1e-3):
        moved = quotes["implied_vol"].copy()
        moved.ravel()[rows] += move
        model = refit(quotes | {"implied_vol": moved}, market).model
        values.append(sj.price(contract, model, market, tol=1e-4).value)
    return (values[0] - values[1]) / 2e-3


def cev(quotes, market):
    return sj.calibrate(sj.CEV(2.0, 0.5), quotes, market)


def heston(quotes, market):
    return sj.calibrate(
        replace(HESTON, xi=0.4), quotes, market, fixed=["kappa"], bounds={"xi": (0, 0.5)}
    )


@pytest.mark.parametrize(
    ("contract", "refit", "market"),
    [
        (BARRIER, sj.fit_local_vol, MARKET),
        (NOTE, sj.fit_local_vol, MARKET),
        (sj.American(sj.Put(100), 0.6), sj.fit_local_vol, PAYING),
        (sj.Lookback("put", 0.4), sj.fit_local_vol, MARKET),
        (BARRIER, cev, MARKET),
        (sj.European(sj.DigitalPut(90, 10), 2.0), heston, MARKET),
    ],
)
@pytest.mark.slow
def test_risk_by_quote_is_what_a_refit_shows(contract, refit, market, quotes):
    risk = sj.quote_risk(contract, refit(quotes, market), market)
    for rows in (np.abs(risk).argmax(), slice(None)):
        expected = refitted(contract, refit, quotes, market, rows)
        assert risk[rows].sum() == pytest.approx(expected, abs=0.02 * abs(risk.sum()))


def test_risk_from_prices_is_by_volatility_too(quotes):
    """One parameter that meets one quote gives that option's vega."""
    option, model = sj.European(sj.Put(95), 1.0), sj.BlackScholes(0.3)
    table = {
        "expiry": 1,
        "strike": 95,
        "option": "put",
        "price": sj.price(option, model, PAYING).value,
    }
    markets = replace(PAYING, spot=[100, 105])
    vega = sj.greeks(option, model, markets)["sigma"]
    for fit in sj.calibrate(sj.BlackScholes(0.2), table, PAYING), sj.fit_local_vol(table, PAYING):
        assert sj.quote_risk(option, fit, markets) == pytest.approx(vega[:, None], rel=2e-3)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("under", lambda quotes: sj.fit_local_vol(quotes, MARKET, under=sj.BlackScholes(0.2))),
        ("spot", lambda quotes: sj.fit_local_vol(quotes, sj.Market([99, 100]))),
        ("fit", lambda quotes: sj.quote_risk(BARRIER, HESTON, MARKET)),
        ("times", lambda quotes: Surface([1, 1], [[1], [1]], [[1], [1]])),
        ("prices", lambda quotes: Surface([1], [[2, 1]], [[1, 1]])),
        ("values", lambda quotes: Surface([1], [[1, 2]], [[1]])),
        ("values", lambda quotes: Surface([1], [[1, 2]], [[1, 0]])),
    ],
)
def test_bad_input_is_named(name, call, quotes):
    with pytest.raises(sj.InputError, match=f"^{name}"):
        call(quotes)


def test_the_command_fits_draws_and_saves_a_surface(tmp_path, quotes, fit):
    rows = np.column_stack([each.ravel() for each in np.broadcast_arrays(*quotes.values())])
    np.savetxt(tmp_path / "q.csv", rows, delimiter=",", header=",".join(quotes), comments="")
    (tmp_path / "b.csv").write_text("contract,payoff,strike,expiry\nEuropean,put,100,1\n")
    paths = {name: str(tmp_path / name) for name in ("q.csv", "b.csv", "m.toml", "p.png")}
    command = ["calibrate", paths["q.csv"], "--model", "local-vol", "--spot", "100", "--rate", "0"]
    run = CliRunner().invoke(main, [*command, "-o", paths["m.toml"], "--plot", paths["p.png"]])
    assert (run.exit_code, (tmp_path / "p.png").exists()) == (0, True)
    run = CliRunner().invoke(main, ["price", paths["b.csv"], "--model-file", paths["m.toml"]])
    assert (run.exit_code, run.stdout.split()[-1]) == (0, "ok")
    run = CliRunner().invoke(main, [*command, "-o", paths["m.toml"], "--fix", "xi=1"])
    assert (run.exit_code, "--fix" in run.stderr) == (2, True)
