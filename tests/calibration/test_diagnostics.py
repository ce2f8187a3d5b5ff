"""A fit says what it is."""

import numpy as np
import pytest

import sojourn as sj

MODEL, MARKET = sj.Heston(0.04, 2.0, 0.05, 0.6, -0.7), sj.Market(100, 0.05, 0.01)
START, STRIKES = sj.Heston(0.02, 1.0, 0.02, 0.5, -0.5), np.arange(80.0, 121, 5)


def smile(expiry, strikes=STRIKES):
    option = sj.European(sj.Call(strikes), expiry)
    return sj.implied_volatility(sj.price(option, MODEL, MARKET, tol=1e-9).value, option, MARKET)


def chain(style=sj.European):
    payoffs, times = (sj.Call(STRIKES), sj.Put(STRIKES)), (0.25, 0.5)
    model = sj.BlackScholes(0.25)
    prices = [[sj.price(style(p, t), model, MARKET).value for p in payoffs] for t in times]
    grid = {"expiry": np.reshape(times, (2, 1, 1)), "option": [["call"], ["put"]]}
    return grid | {"strike": STRIKES, "mid": np.round(prices, 2)}


@pytest.mark.parametrize("wing", [50, 56, 60, 64, 68])
@pytest.mark.slow
def test_a_far_wing_does_not_stall_the_search(wing, recwarn):
    strikes = np.array([wing, 94, 96, 98, 100, 102, 104, 106])
    quoted = np.append(0.3, smile(0.08, strikes[1:]))
    quotes = {"expiry": 0.08, "strike": strikes, "implied_vol": quoted}
    fit = sj.calibrate(START, quotes, MARKET, fixed="kappa")
    again = sj.calibrate(fit.model, quotes, MARKET, fixed="kappa")
    assert fit.converged
    assert fit.misfit < min(1.05 * again.misfit + 1e-5, 0.01)


def test_quotes_of_no_weight_do_not_deny_a_minimum():
    quotes = {"expiry": 0.02, "strike": [100, 102, 150], "implied_vol": [0.2, 0.2, 1.0]}
    fit = sj.calibrate(sj.BlackScholes(0.3), quotes, MARKET, weights=[1, 1, 1e-6])
    assert fit.converged
    assert fit.misfit < 1e-3 < 0.1 < np.abs(fit.residuals).max()
    with pytest.warns(sj.AccuracyWarning, match="no time value"):
        assert not sj.calibrate(sj.BlackScholes(0.3), quotes, MARKET).converged


def test_a_sound_chain_draws_no_warning():
    fit = sj.calibrate(sj.BlackScholes(0.5), chain(), MARKET)
    assert (fit.model.sigma, fit.warnings) == (pytest.approx(0.25, abs=1e-3), ())


@pytest.mark.parametrize(
    ("quotes", "market", "message"),
    [
        (chain, sj.Market(101, 0.05, 0.01), "spot of 101 disagrees.*imply 99.99"),
        (lambda: chain(sj.American), MARKET, "look American"),
        (lambda: chain() | {"forward": 100.0}, MARKET, "column forward disagrees"),
        (lambda: chain() | {"zero_rate": 0.02}, MARKET, "column zero_rate disagrees"),
    ],
)
def test_doubtful_quotes_warn(quotes, market, message, recwarn):
    fit = sj.calibrate(sj.BlackScholes(0.5), quotes(), market)
    assert fit.warnings
    with pytest.warns(UserWarning, match=message):
        sj.calibrate(fit.model, quotes(), market)


def test_a_parameter_at_the_models_limit_warns_unless_it_is_fixed():
    quotes = {"expiry": 0.5, "strike": STRIKES, "implied_vol": smile(0.5)}
    start = sj.Heston(0.04, 2.0, 0.05, 0.1, -0.5)
    with pytest.warns(UserWarning, match="degenerate, with rho = -"):
        sj.calibrate(start, quotes, MARKET, fixed=["xi", "kappa", "theta"])
    fit = sj.calibrate(
        sj.Heston(0.04, 2, 0.05, 0.3, -1), quotes, MARKET, fixed=["rho", "kappa", "theta"]
    )
    assert fit.warnings == ()
    fit = sj.calibrate(sj.BlackScholes(0.1), quotes, MARKET, bounds={"sigma": (0, 0.15)})
    assert fit.message.endswith("with sigma at a bound")


def test_contradictions_are_refused():
    quotes = {"expiry": 1, "strike": [90, 100], "implied_vol": 0.2}
    with pytest.raises(sj.InputError, match="one underlying; got GOOG, GOOGL"):
        sj.calibrate(START, quotes | {"Ticker": ["GOOG", "GOOGL"]}, MARKET)
    assert sj.calibrate(sj.BlackScholes(1), quotes | {"root": ["SPX", "SPXW"]}, MARKET).converged
    with pytest.raises(sj.InputError, match=r"^kappa, which is fixed"):
        sj.calibrate(START, quotes, MARKET, fixed="kappa", bounds={"kappa": (2, 3)})


def test_a_list_of_quotes_keeps_the_good_ones():
    contracts = [sj.European(sj.Call(90), 1), sj.American(sj.Put(110), 0.5)] * 3
    values = [sj.price(each, sj.BlackScholes(0.3), MARKET).value for each in contracts[:2]]
    with pytest.warns(UserWarning, match="4 of the volatilities are NaN") as heard:
        sigmas = sj.implied_volatility([*values, 1, 1, None, -1], contracts, MARKET, errors="nan")
    assert len(heard) == 1
    assert sigmas == pytest.approx([0.3, 0.3, *[np.nan] * 4], abs=1e-4, nan_ok=True)
    with pytest.raises(sj.InputError, match=r"^value\[2\]"):
        sj.implied_volatility([*values, 1], contracts[:3], MARKET)
