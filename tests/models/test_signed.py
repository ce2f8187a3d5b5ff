"""Bachelier, Displaced and shifted SABR, whose prices may be zero or negative."""

import dataclasses
import math

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.sparse.linalg import expm_multiply
from scipy.stats import norm

import sojourn as sj
from sojourn.cli import main
from sojourn.validation import closed_form, cross_check, monte_carlo
from tests.support import sabr
from tests.support.checks import assert_agree, assert_honest, derivatives

NORMAL = sj.Bachelier(6)
DIVIDENDS = {"dividends": [(0.45, 0.5)], "proportional_dividends": [(0.7, 0.05)]}
PAYING = sj.Market(-20, sj.Curve([0.5, 1], [0.02, 0.06]), 0.1, **DIVIDENDS)

# Each value is from two or more of: a closed form, the early-exercise integral equation, a spectral
# solution of the equation, and extrapolated finite differences.
# fmt: off
REFERENCES = [
    (sj.American(sj.Put(4), 2), sj.Bachelier(10), (-2, 0.05, 0.05), 1e-4, 8.5750749, 1e-6),
    (sj.American(sj.Put(100), 1), sj.Bachelier(25), (100, 0.06, 0.02), 1e-4, 8.17749565, 1e-6),
    (sj.European(sj.Call(105), 2), sj.Bachelier(20), (100, 0.05, 0.01), 1e-4, 12.2061371409, 1e-8),
    (sj.Barrier(sj.Call(95), 1, 75, 135), sj.Bachelier(20), (100, 0.06, 0.01), 1e-4,
     8.2514089509, 1e-8),
    (sj.European(sj.Put(-3), 0.75), sj.Bachelier(8), (-5, 0.04), 1e-5, 3.8938442098, 1e-8),
    (sj.European(sj.DigitalCall(-2, 10), 1), NORMAL, (0, 0.03, 0.05), 1e-5, 6.1314493306, 1e-8),
    (sj.Barrier(sj.Call(100), 1, 85), sj.Displaced(0.125, 100), (100, 0.05), 1e-4,
     10.9294477759, 1e-8),
    (sj.European(sj.Call(110), 1), sj.Displaced(0.15, 50), (100, 0.03, 0.03), 1e-4,
     4.9585038192, 1e-8),
]
# fmt: on


def normal_call(mean, deviation, strike):
    d = (mean - strike) / deviation
    return deviation * (norm.pdf(d) + d * norm.cdf(d))


def contracts(at):
    """One of each kind, about this price."""
    low, high, call, put = at - 7, at + 9, sj.Call(at), sj.Put(at)
    return {
        "function": sj.European(sj.Payoff(lambda s: np.abs(s - at), [at]), 1),
        "Bermudan": sj.Bermudan(put, 1, 4),
        "rebate": sj.Barrier(call, 1, low, high, rebate=lambda s: (s - at) / 2),
        "dated knock-in": sj.Barrier(put, 1, low, knock="in", monitoring=6),
        "steps": sj.Barrier(call, 1, sj.Steps([0.5, 1], [low, at - 3])),
        "Parisian": sj.Parisian(call, 1, 0.1, lower=at - 2),
        "range": sj.RangeAccrual(1, 6, low, high),
        "chooser": sj.Chooser(at, 0.4, 1),
        "swing": sj.Swing(put, 1, 4, 2),
        "target": sj.TargetRedemption(at, [0.5, 0.75, 1], 6, leverage=2),
        "Asian": sj.Asian(call, 1, 4, past=[at - 1]),
        "floating": sj.FloatingAsian("put", 1, 3, past=[at + 2]),
        "lookback": sj.Lookback("call", 1, monitoring=4),
        "compound": sj.Compound(sj.Call(2), 0.4, sj.European(put, 1)),
    }


@pytest.mark.parametrize(("contract", "model", "market", "tol", "value", "uncertainty"), REFERENCES)
def test_references(contract, model, market, tol, value, uncertainty):
    assert_honest(sj.price(contract, model, sj.Market(*market), tol=tol), value, uncertainty)
    if isinstance(contract, sj.European):
        assert closed_form(contract, model, sj.Market(*market)) == pytest.approx(
            value, abs=uncertainty
        )


def test_errors_are_honest_on_seeded_europeans():
    rng = np.random.default_rng(0)
    for k in range(24):
        unit, expiry, rate = (
            10 ** rng.uniform(-3, 3),
            10 ** rng.uniform(-2, 1),
            rng.uniform(0, 0.08),
        )
        spot, root = unit * rng.uniform(-4, 4) * (k > 3), math.sqrt(expiry)
        model, market = sj.Bachelier(unit / root), sj.Market(spot, rate, 0.03)
        if k % 2:
            deviation = rng.uniform(0.05, 1.5)
            model = sj.Displaced(deviation / root, unit / deviation - spot)
            market = sj.Market(spot, rate, rate)
        payoff = (sj.Call, sj.Put, sj.DigitalCall)[k % 3](spot + unit * rng.normal())
        trade = sj.European(payoff, expiry), model, market
        assert_honest(sj.price(*trade), closed_form(*trade), 1e-13 * unit)


def test_ladders_across_zero_with_curves_and_dividends():
    market = dataclasses.replace(PAYING, spot=[[-20], [0], [3]])
    trade = sj.European(sj.Put([-500, -18, 0, 4]), 1), NORMAL, market
    assert_honest(sj.price(*trade), closed_form(*trade))


@pytest.mark.parametrize("barrier", [0, -3])
def test_a_barrier_at_or_below_zero_is_a_reflection(barrier):
    spots, strike = barrier + np.array([0.5, 4]), barrier + 1
    exact = normal_call(spots, 6, strike) - normal_call(2 * barrier - spots, 6, strike)
    down = sj.Barrier(sj.Call(strike), 1, lower=barrier)
    up = sj.Barrier(sj.Put(-strike), 1, upper=-barrier)
    assert_honest(sj.price(down, NORMAL, sj.Market(spots)), exact)
    assert_honest(sj.price(up, NORMAL, sj.Market(-spots)), exact)
    with pytest.warns(UserWarning, match=f"breached the lower barrier, {barrier},"):
        assert sj.price(down, NORMAL, sj.Market(barrier)).value == 0


def test_a_lookback_is_the_mean_of_a_folded_normal():
    for option in (sj.Lookback("put", 1), sj.Lookback("call", 1, -2)):
        assert_honest(sj.price(option, NORMAL, sj.Market(-2)), 6 * math.sqrt(2 / math.pi))


def test_an_average_is_normal():
    times, drift = np.arange(1, 5) / 4, 0.07
    growths, weights = np.exp(drift * times), np.full(4, 0.2)
    clocks = -np.expm1(-2 * drift * np.minimum.outer(times, times)) / (2 * drift)
    for option, own, known, strike in (
        (sj.Asian(sj.Call(-45), 1, 4, past=[-200]), weights, -40, -45),
        (sj.FloatingAsian("put", 1, 4, past=[-3]), weights - [0, 0, 0, 1], -0.6, 0),
    ):
        deviation = 6 * math.sqrt((own * growths) @ clocks @ (own * growths))
        exact = math.exp(-drift) * normal_call(known - 5 * own @ growths, deviation, strike)
        assert_honest(sj.price(option, NORMAL, sj.Market(-5, drift)), exact)


@pytest.mark.parametrize("name", contracts(0))
def test_with_no_drift_a_displaced_price_is_lognormal(name):
    shifted = sj.price(
        contracts(0)[name], sj.Displaced(0.2, 30), sj.Market(0, 0.04, 0.04), tol=1e-3
    )
    plain = sj.price(contracts(30)[name], sj.BlackScholes(0.2), sj.Market(30, 0.04, 0.04), tol=1e-3)
    assert_agree(shifted, plain)


@pytest.mark.parametrize("name", [*sorted(contracts(0).keys() - {"Parisian", "steps"}), "note"])
def test_simulation_agrees_with_drift_and_dividends(name):
    note = sj.Autocallable([0.5, 1], 1.0, 0.05, reference=5, protection=0.2)
    model = NORMAL if len(name) % 2 else sj.Displaced(0.2, 50)
    trade = contracts(-20).get(name, note), model, PAYING
    result = sj.price(*trade, tol=2e-3)
    paths = monte_carlo(*trade, paths=4000, steps=16, threads=1)
    assert abs(result.value - paths.value) < 4 * paths.error + paths.bias + result.error


def test_the_drift_takes_a_displaced_price_below_its_shift():
    model, market = sj.Displaced(0.4, 10), sj.Market(-8, 0.1)
    call, put = (sj.price(sj.European(kind(-10), 2), model, market) for kind in (sj.Call, sj.Put))
    assert put.value > 0.1
    parity = -8 + 10 * math.exp(-0.2)
    assert call.value - put.value == pytest.approx(parity, abs=call.error + put.error)
    assert cross_check(sj.European(sj.Put(-10), 2), model, market, paths=4000)


def test_a_far_lower_tail_hides_nothing_near_the_spot():
    model, market = sj.Displaced(1.65, 10), sj.Market(-2, 0.1)
    butterfly = sj.Payoff(lambda s: np.maximum(0.8 - np.abs(s + 2), 0))
    calls = sj.price(sj.European(sj.Call([-2.8, -2, -1.2]), 1), model, market)
    result = sj.price(sj.European(butterfly, 1), model, market)
    assert_honest(result, calls.value @ [1, -2, 1], calls.error @ [1, 2, 1])
    corridor = sj.Barrier(sj.Cash(1), 1, -7, 4, monitoring=1)
    digitals = sj.price(sj.European(sj.DigitalCall([-7, 4]), 1), model, market)
    assert_honest(sj.price(corridor, model, market), digitals.value @ [1, -1], digitals.error.sum())


def test_an_offset_that_would_swamp_the_price_is_refused():
    with pytest.raises(sj.UnsupportedError, match="too far below zero"):
        sj.price(sj.European(sj.Call(0), 1000), NORMAL, sj.Market(0, 0.09))


def test_a_parisian_may_lie_wholly_beyond_its_barrier():
    option = sj.Parisian(sj.Call(0), 1, 0.1, upper=-1e5, knock="in")
    assert_honest(sj.price(option, NORMAL, sj.Market(0), tol=1e-3), normal_call(0, 6, 0))


def test_a_book_may_hold_negative_prices_and_a_large_sigma(tmp_path):
    rows = ["payoff,strike,expiry,model,sigma,spot,rate"]
    rows += [f"put,-3,0.75,{model},-5,0.04" for model in ("Bachelier,8", "BlackScholes,0.2")]
    (path := tmp_path / "book.csv").write_text("\n".join(rows))
    output = CliRunner().invoke(main, ["price", str(path)]).output
    assert "3.89384" in output
    assert "strike must be >= 0" in output


def test_greeks_are_the_closed_forms_slopes():
    def value(spot=-5.0, expiry=1.0, rate=0.05, dividend_yield=0.01, sigma=6.0):
        option = sj.European(sj.Put(-3), expiry)
        return closed_form(option, sj.Bachelier(sigma), sj.Market(spot, rate, dividend_yield))

    risks = sj.greeks(sj.European(sj.Put(-3), 1), NORMAL, sj.Market(-5, 0.05, 0.01))
    exact = dict(zip(("delta", "gamma"), derivatives(value, -5, 0.01), strict=True))
    exact["theta"] = -derivatives(lambda x: value(expiry=x), 1, 1e-3)[0]
    for name, start in (("rate", 0.05), ("dividend_yield", 0.01), ("sigma", 6)):
        exact[name] = derivatives(lambda x, name=name: value(**{name: x}), start, 1e-3)[0]
    assert risks == pytest.approx(exact, rel=1e-4)


def test_an_americans_theta_and_boundary_are_in_the_true_price():
    market = sj.Market(-2, 0.08, 0.02)
    now, sooner = (sj.price(sj.American(sj.Put(1), t), NORMAL, market, tol=1e-5) for t in (1, 0.98))
    assert (now.theta + sooner.theta) / 2 == pytest.approx((sooner.value - now.value) / 0.02, 2e-3)
    assert -20 < now.exercise_boundary.prices[0] < now.exercise_boundary.prices[-1] < 1


def test_a_certain_path_drifts_away_from_zero():
    still, market = sj.Bachelier(0), sj.Market(-10, 0.1)
    touch = sj.Barrier(sj.Cash(0), 2, lower=-11, rebate=1)
    assert sj.price(touch, still, market).value == pytest.approx(10 / 11)
    assert sj.price(sj.European(sj.DigitalCall(-0.1), 0), NORMAL, sj.Market(-0.1)).value == 1


def test_the_chain_has_the_true_prices_and_their_drift():
    option = sj.Barrier(sj.Call(-1), 1, lower=-4)
    problem = sj.discretise(option, NORMAL, sj.Market(0, 0.0, 0.1), states=60)
    assert problem.states[0] == pytest.approx(-4)
    assert (problem.generator @ problem.states)[1:-1] == pytest.approx(-0.1 * problem.states[1:-1])
    by_hand = problem.readout @ expm_multiply(problem.generator, problem.terminal)
    assert by_hand == pytest.approx(problem.value)


@pytest.mark.parametrize(
    ("contract", "nearest"),
    [
        (sj.Asian(sj.Call(1), 1, 4, average="geometric"), "arithmetic"),
        (sj.ForwardStart(sj.Call(1), 0.5, 1), "FloatingAsian"),
        (sj.VarianceSwap(0.04, 1, 4), "positive price"),
        (sj.Cliquet(1, 4), "positive price"),
    ],
)
@pytest.mark.parametrize("model", [NORMAL, sj.Displaced(0.2, 5), sj.SABR(0.2, 1, 0.3, 0, 5)])
def test_ratios_are_refused(contract, nearest, model):
    for function in (sj.price, monte_carlo):
        with pytest.raises(sj.UnsupportedError, match=nearest):
            function(contract, model, sj.Market(10))


@pytest.mark.parametrize(
    ("name", "contract", "spot"),
    [
        ("spot", sj.European(sj.Call(1), 1), -5),
        (r"strike\[1\]", sj.European(sj.Call([1, -6]), 1), 1),
        ("lower", sj.Parisian(sj.Call(1), 1, 0.1, lower=-5), 1),
        (r"upper\[1\]", sj.Barrier(sj.Call(1), 1, upper=sj.Steps([0.5, 1], [2, -5])), 1),
        ("strike", sj.TargetRedemption(-5, [1], 1), 1),
        ("strike", sj.Compound(sj.Call(1), 0.5, sj.Chooser(-6, 0.7, 1)), 1),
        (r"past\[0\]", sj.Asian(sj.Call(1), 1, 2, past=[-5]), 1),
        ("extremum", sj.Lookback("call", 1, extremum=-5), 1),
    ],
)
def test_prices_below_a_models_floor_are_named(name, contract, spot):
    for model in (sj.BlackScholes(0.2), sj.SABR(0.2, 1, 0.3, 0, 5)):
        for function in (sj.price, closed_form, monte_carlo):
            with pytest.raises(sj.InputError, match=f"^{name} must be >"):
                function(contract, model, sj.Market(spot))


def test_a_shift_of_zero_leaves_sabr_as_it_was():
    plain, shifted = sj.SABR(0.2, 1, 0.3, 0), sj.SABR(0.2, 1, 0.3, 0, 0.03)
    assert "shift" not in sj.to_dict(plain)
    for model in (plain, shifted, NORMAL, sj.Displaced(0.2, -3)):
        assert sj.from_dict(sj.to_dict(model)) == model
    risks = sj.greeks(sj.European(sj.Put(-0.01), 0.5), shifted, sj.Market(-0.01), tol=1e-5)
    assert list(risks)[5:] == ["alpha", "beta", "nu", "rho"]


def test_ten_year_sabr_europeans_converge_to_the_exact_values():
    strikes = np.array([-0.015, 0.01])
    exact = [sabr.uncorrelated(0.025, k + 0.03, 10, 0.04, 0.5, 0.5) for k in strikes]
    rates = sj.SABR(0.04, 0.5, 0.5, 0, shift=0.03), sj.Market(-0.005)
    assert_honest(sj.price(sj.European(sj.Call(strikes), 10), *rates), exact)
    # The shift is so far off that the forward is never absorbed.
    normal = sj.SABR(0.008, 0, 0.3, -0.4, shift=25), sj.Market(0)
    exact = sabr.normal(0, -0.01, 10, 0.008, 0.3, -0.4)
    assert_honest(sj.price(sj.European(sj.Call(-0.01), 10), *normal), exact)
