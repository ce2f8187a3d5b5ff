"""Two and three assets, against closed forms, one asset's prices and simulation."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import expm_multiply
from scipy.special import ndtr

import sojourn as sj
from sojourn.validation import closed_form, monte_carlo
from tests.support import assets

BLACK, PUT = sj.BlackScholes(0.25), sj.Put(100)
MARKETS = [sj.Market(100, 0.04, 0.01), sj.Market(95, 0.04, 0.03)]
THREE = [*MARKETS, sj.Market(105, 0.04)]
MATRIX = [[1, 0.6, 0.4], [0.6, 1, 0.5], [0.4, 0.5, 1]]
QUARTERS = [0.25, 0.5, 0.75, 1.0]


def pair(rho=0.5, first=BLACK, second=None):
    return sj.MultiAsset([first, second or sj.BlackScholes(0.35)], rho)


def holds(result, exact, slack=1e-9):
    return np.all(result.converged) and np.all(abs(result.value - exact) <= result.error + slack)


@pytest.mark.parametrize("seed", [*range(1, 6), 859, 1040])
def test_the_error_covers_the_exact_value(seed):
    *trade, tol = assets.exact(seed)
    tol = max(tol, 3e-6)
    assert holds(sj.price(*trade, tol=tol), closed_form(*trade))


@pytest.mark.parametrize("rho", [-1, -0.999, 0.999, 1])
@pytest.mark.parametrize("sigma", [0.25, 0.4])
@pytest.mark.parametrize("payoff", [sj.Spread(sj.Call(5)), sj.WorstOf(PUT), sj.BestOf(sj.Call(90))])
def test_correlations_at_the_ends(payoff, sigma, rho):
    trade = sj.European(payoff, 1.0), pair(rho, BLACK, sj.BlackScholes(sigma)), MARKETS
    assert holds(sj.price(*trade, tol=1e-4), closed_form(*trade))


def _margrabe(spots, sigmas, rho, yields, expiry=1.0):
    first, second = np.multiply(spots, np.exp(-np.multiply(yields, expiry)))
    deviation = math.sqrt((sigmas[0] ** 2 + sigmas[1] ** 2 - 2 * rho * math.prod(sigmas)) * expiry)
    d = math.log(first / second) / deviation + deviation / 2
    return first * ndtr(d) - second * ndtr(d - deviation)


@pytest.mark.parametrize(
    ("rho", "local"), [(-0.7, False), (1.0, False), pytest.param(0.4, True, marks=pytest.mark.slow)]
)
def test_greeks_are_margrabes(rho, local):
    inputs = {"spots": [100.0, 95.0], "sigmas": [0.25, 0.35], "rho": rho, "yields": [0.01, 0.03]}
    inputs["expiry"] = 1.0

    def slope(name, way, function=_margrabe, step=1e-4):
        def moved(**at):
            up, down = (at | {name: np.add(at[name], s * np.array(way))} for s in (step, -step))
            return (function(**up) - function(**down)) / (2 * step)

        return moved

    first = sj.LocalVol(lambda prices, time: 0.25, stationary=True) if local else BLACK
    trade = sj.European(sj.Spread(sj.Call(0)), 1.0), pair(rho, first), MARKETS
    result, risks, units = sj.price(*trade, tol=1e-4), sj.greeks(*trade), np.eye(2)
    deltas = [slope("spots", way, step=0.01) for way in units]
    gammas = [[slope("spots", way, own, 0.01)(**inputs) for way in units] for own in deltas]
    assert np.all(abs(result.delta - [own(**inputs) for own in deltas]) < result.delta_error + 1e-7)
    assert np.all(abs(result.gamma - gammas) < result.gamma_error + 1e-7)
    assert abs(result.theta + slope("expiry", 1)(**inputs)) < result.theta_error + 1e-6
    expected = {
        "rate": 0.0,
        "dividend_yield": [slope("yields", way)(**inputs) for way in units],
        "models[0].sigma": slope("sigmas", units[0])(**inputs),
        "models[1].sigma": slope("sigmas", units[1])(**inputs),
        "correlation": slope("rho", 1, step=1e-6)(**inputs),
    }
    assert list(risks) == ["delta", "gamma", "theta", *expected]
    for name, value in expected.items():
        assert risks[name] == pytest.approx(value, rel=1e-3, abs=2e-3), name


def _paying(*dividends, **more):
    return sj.Market(100, 0.04, 0.01, dividends, **more)


CURVED = sj.Market(100, sj.Curve([0.3, 1], [0.02, 0.05]), sj.Curve([0.6, 1], [0.0, 0.02]))
SKEW = sj.LocalVol(lambda prices, time: (0.2 + 0.1 * time) * (prices / 100) ** -0.4)
#: A contract from its payoff and from a function that gives each asset a level; and its asset.
ALONE = {
    "absorbed": (lambda p, _: sj.European(p, 3.0), sj.CEV(4.0, 0.5), MARKETS[0]),
    "steep": (lambda p, _: sj.European(p, 1.0), sj.CEV(2500, -1), MARKETS[0]),
    "normal": (lambda p, _: sj.Bermudan(p, 1.0, 3), sj.Bachelier(90), _paying((0.5, 3))),
    "displaced": (lambda p, _: sj.European(p, 1.0), sj.Displaced(0.2, 50), CURVED),
    "local": (lambda p, _: sj.European(p, 1.0), SKEW, MARKETS[0]),
    "no noise": (lambda p, _: sj.European(p, 1.0), sj.BlackScholes(0), sj.Market(90, 0.04)),
    "wild": (lambda p, _: sj.European(p, 4.0), sj.BlackScholes(1.0), MARKETS[0]),
    "cash": (
        lambda p, _: sj.Bermudan(p, 1.0, [0, 0.5, 1]),
        BLACK,
        _paying((0, 2), (0.5, 3), (1, 1)),
    ),
    "shares": (
        lambda p, _: sj.Bermudan(p, 1.0, 4, payment=1.2),
        BLACK,
        _paying(proportional_dividends=[(0.0, 0.01), (0.5, 0.03), (0.6, 0.02)]),
    ),
    "rebate": (lambda p, x: sj.Barrier(p, 1.0, x(80), x(130), rebate=3), BLACK, CURVED),
    "late rebate": (
        lambda p, x: sj.Barrier(p, 1.0, x(80), rebate=3, rebate_at="expiry", payment=1.5),
        BLACK,
        _paying((0.4, 4)),
    ),
    "knock-in": (lambda p, x: sj.Barrier(p, 1.0, x(85), None, "in", 2, None, 4), BLACK, CURVED),
    "dated": (
        lambda p, x: sj.Barrier(p, 1, x(85), x(125), "out", 2, None, [0, 0.3]),
        BLACK,
        CURVED,
    ),
    "window": (lambda p, x: sj.Barrier(p, 1.0, x(105), window=(0.3, 0.7)), BLACK, MARKETS[0]),
    "steps": (lambda p, x: sj.Barrier(p, 1.0, x(sj.Steps([0.5, 1], [90, 75]))), BLACK, MARKETS[0]),
    "paid at expiry": (lambda p, x: sj.Barrier(p, 1.0, x(80)), BLACK, _paying((1, 2))),
    "paid at a window's end": (
        lambda p, x: sj.Barrier(p, 1.0, x(85), window=(0, 0.7)),
        BLACK,
        _paying((0.7, 6)),
    ),
    "breached": (lambda p, x: sj.Barrier(p, 1.0, x(101), rebate=2), BLACK, MARKETS[0]),
    "expired": (lambda p, _: sj.European(p, 0.0, payment=0.5), BLACK, sj.Market(90, 0.04)),
}


@pytest.mark.parametrize("name", ALONE)
def test_an_asset_with_no_weight_changes_nothing(name):
    contract, model, market = ALONE[name]
    alone = sj.price(contract(PUT, lambda level: level), model, market, tol=1e-5)
    among = contract(sj.Basket(PUT, [0, 1]), lambda level: [None, level])
    result = sj.price(among, pair(0.5, BLACK, model), [sj.Market(50, market.rate), market])
    assert holds(result, alone.value, alone.error)
    for name, own in (("delta", [0, 1]), ("gamma", [[0, 0], [0, 1]]), ("theta", 1)):
        miss = getattr(result, name) - np.multiply(own, getattr(alone, name))
        errors = (getattr(each, f"{name}_error") for each in (result, alone))
        assert np.all(abs(miss) <= sum(errors) + 1e-6), name


@pytest.mark.parametrize(
    ("payoff", "levels", "market"),
    [
        (PUT, {}, MARKETS[0]),
        (PUT, {}, sj.Market(60, 0.04)),
        (sj.Call(100), {}, _paying(proportional_dividends=[(0.3, 0.05)])),
        (sj.DigitalCall(115, 10), {}, MARKETS[0]),
        (PUT, {"lower": 85}, MARKETS[0]),
    ],
)
@pytest.mark.slow
def test_an_american_on_one_of_them(payoff, levels, market):
    def contract(payoff, levels):
        return (
            sj.Barrier(payoff, 0.5, exercise="american", **levels)
            if levels
            else sj.American(payoff, 0.5)
        )

    alone = sj.price(contract(payoff, levels), BLACK, market, tol=1e-4)
    among = contract(sj.Basket(payoff, [1, 0]), {k: [x, None] for k, x in levels.items()})
    result = sj.price(
        among,
        pair(0.3),
        [market, MARKETS[1]],
        tol=0.5 if levels else 0.05 if "Dig" in repr(payoff) else 0.005,
    )
    assert holds(result, alone.value, alone.error)
    assert abs(result.delta[0] - alone.delta) <= result.delta_error[0] + 0.01


@pytest.mark.parametrize(
    "terms",
    [
        {"protection": 0.7, "memory": True, "missed": 0.04},
        {"protection": 0.7, "protection_monitoring": 8, "bonus": 0.05, "strike": 0.9},
        {"knocked_in": True, "dates": [0, 0.5, 1], "trigger": [math.inf, 1.05, 1]},
        {"dates": [1 / 365, 0.25, 0.5]},
        {"dates": [0.0], "trigger": 1.1},
    ],
)
def test_a_note_on_twins_that_move_as_one_is_a_note_on_one(terms):
    terms = {"dates": QUARTERS, "trigger": 1.0, "coupon": 0.02, "coupon_barrier": 0.85} | terms
    alone = sj.price(sj.Autocallable(reference=101, **terms), BLACK, MARKETS[0], tol=1e-7)
    twins = [MARKETS[0], sj.Market(50, 0.04, 0.01)]
    result = sj.price(sj.Autocallable(reference=[101, 50], **terms), pair(1, BLACK, BLACK), twins)
    assert holds(result, alone.value, alone.error)
    assert result.delta == pytest.approx([alone.delta, 0], abs=2e-5)
    for name in ("call_probabilities", "loss_probability", "expected_life"):
        assert getattr(result, name) == pytest.approx(getattr(alone, name), abs=1e-3)


@pytest.mark.parametrize(
    ("dates", "model"),
    [
        (252, BLACK),
        ([day / 365 for day in range(1, 366) if day % 7 < 5], BLACK),
        pytest.param(100, SKEW, marks=pytest.mark.slow),
    ],
)
def test_many_dates_move_the_barrier(dates, model):
    alone = sj.price(sj.Barrier(PUT, 1.0, 80, monitoring=dates), model, MARKETS[0], tol=1e-3)
    among = sj.Barrier(sj.Basket(PUT, [1, 0]), 1.0, [80, None], monitoring=dates)
    result = sj.price(among, pair(0.3, model), MARKETS, tol=0.02)
    assert "many dates" in result.route
    assert holds(result, alone.value, alone.error)


@pytest.mark.parametrize(
    ("levels", "dates", "market"),
    [
        ((80, None), 252, _paying((1, 4))),
        ((80, None), 252, _paying((0.99, 4))),
        ((None, 115), 100, _paying((0.3, 8))),
        pytest.param((80, None), [*np.arange(1, 43) / 50, 1.0], MARKETS[0], marks=pytest.mark.slow),
    ],
)
def test_a_moved_barrier_owns_up_to_dividends_and_holes(levels, dates, market):
    alone = sj.price(sj.Barrier(PUT, 1.0, *levels, monitoring=dates), BLACK, market, tol=1e-3)
    among = sj.Barrier(sj.Basket(PUT, [1, 0]), 1.0, *([x, None] for x in levels), monitoring=dates)
    assert holds(sj.price(among, pair(0.4), [market, MARKETS[1]], tol=0.2), alone.value)


@pytest.mark.parametrize(
    ("contract", "tol"),
    [
        (lambda of, _: sj.European(of(sj.DigitalPut(1e-6)), 3.0), 3e-3),
        (lambda of, _: sj.European(of(sj.DigitalPut(0)), 3.0), 3e-3),
        (lambda of, x: sj.Barrier(of(PUT), 3.0, x(1e-4), monitoring=3), 0.2),
    ],
)
def test_the_atom_at_zero_is_on_one_side_of_a_break(contract, tol):
    model = sj.CEV(6, 0.5)
    alone = sj.price(contract(lambda p: p, lambda x: x), model, MARKETS[0], tol=tol / 10)
    among = contract(lambda p: sj.Basket(p, [1, 0]), lambda x: [x, None])
    assert holds(sj.price(among, pair(0.4, model), MARKETS, tol=tol), alone.value, alone.error)


def test_a_moved_barrier_moves_with_the_volatility():
    alone = sj.greeks(sj.Barrier(PUT, 1.0, 80, monitoring=252), BLACK, MARKETS[0])
    among = sj.Barrier(sj.Basket(PUT, [1, 0]), 1.0, [80, None], monitoring=252)
    risks = sj.greeks(among, pair(0.3), MARKETS, tol=0.02)
    assert risks["models[0].sigma"] == pytest.approx(alone["sigma"], rel=5e-3)


@pytest.mark.parametrize("matrix", [MATRIX, 0.999 + 0.001 * np.eye(3), np.ones((3, 3))])
def test_bachelier_assets_have_a_normal_basket(matrix):
    sigmas, weights, spots = np.array([8, 12, 8]), np.array([1, -1, 0.5]), np.array([-5, 3, 10])
    yields, option = np.array([0, 0.1, 0.03]), sj.European(sj.Basket(sj.Call(-3), weights), 1.0)

    def exact(rate):
        drifts, noises = rate - yields, weights * sigmas
        both = np.add.outer(drifts, drifts)
        deviation = math.sqrt(noises @ (matrix * np.expm1(both) / both) @ noises)
        d = (weights * spots @ np.exp(drifts) + 3) / deviation
        return math.exp(-rate) * deviation * (d * ndtr(d) + math.exp(-d * d / 2) / math.tau**0.5)

    model = sj.MultiAsset([sj.Bachelier(sigma) for sigma in sigmas], matrix)
    markets = [sj.Market(spot, 0.04, own) for spot, own in zip(spots, yields, strict=True)]
    assert holds(sj.price(option, model, markets, tol=1e-4), exact(0.04))


def test_a_normal_asset_has_its_own_greeks():
    market = sj.Market(-2, 0.04, 0.01, [(0.3, 1)], proportional_dividends=[(0.6, 0.05)])
    alone = sj.greeks(sj.Bermudan(sj.Put(0), 1.0, 2), sj.Bachelier(6), market)
    among = sj.Bermudan(sj.Basket(sj.Put(0), [1, 0]), 1.0, 2)
    risks = sj.greeks(among, pair(0.9, sj.Bachelier(6)), [market, MARKETS[1]], tol=1e-3)
    ours = risks["rate"], risks["dividend_yield"][0], risks["models[0].sigma"], risks["theta"]
    theirs = [alone[name] for name in ("rate", "dividend_yield", "sigma", "theta")]
    assert ours == pytest.approx(theirs, rel=2e-3)


RIPPLES = sj.LocalVol(lambda s, t: 0.25 + 0.05 * np.sin(40 * np.log(s)), stationary=True)
STEP = sj.LocalVol(lambda s, t: np.where(s < 90, 0.35, 0.2), stationary=True)


@pytest.mark.parametrize("model", [RIPPLES, STEP])
@pytest.mark.parametrize("tol", [0.03, 0.003])
def test_detail_in_a_volatility_is_resolved_or_owned_up_to(model, tol):
    alone = sj.price(sj.European(PUT, 1.0), model, MARKETS[0], tol=1e-4)
    result = sj.price(sj.European(sj.Basket(PUT, [1, 0]), 1.0), pair(0.6, model), MARKETS, tol=tol)
    assert holds(result, alone.value, alone.error)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(-1, 1), st.floats(60, 150))
def test_the_best_and_the_worst_add_up_to_both(rho, strike):
    call, model = sj.Call(strike), pair(rho)
    ranked = [
        sj.price(sj.European(of(call), 1.0), model, MARKETS) for of in (sj.BestOf, sj.WorstOf)
    ]
    both = sum(
        closed_form(sj.European(call, 1.0), *own) for own in zip(model.models, MARKETS, strict=True)
    )
    assert abs(sum(each.value for each in ranked) - both) <= sum(each.error for each in ranked)


def test_a_function_may_jump_and_grow():
    """A gap option and a square, whose price is a sum of moments."""
    payoff = sj.Payoff(lambda n: n**2 / 100 + (n - 90) * (n >= 110))
    alone = sj.price(sj.European(payoff, 2.0), sj.BlackScholes(0.35), MARKETS[1], tol=1e-6)
    assert holds(
        sj.price(sj.European(sj.Basket(payoff, [0, 1]), 2.0), pair(), MARKETS), alone.value
    )


def test_arrays_of_strikes_and_spots_broadcast():
    strikes, spots = np.linspace(-10, 10, 9), np.array([[90.0], [110.0]])
    markets = [sj.Market(spots, 0.04, 0.01), MARKETS[1]]
    trade = sj.European(sj.Spread(sj.Put(strikes)), 1.0), pair(), markets
    result = sj.price(*trade)
    assert holds(result, closed_form(*trade))
    assert (result.delta.shape, result.gamma_error.shape) == ((2, 9, 2), (2, 9, 2, 2))


def test_the_error_falls_faster_than_any_power():
    trade = sj.European(sj.Basket(PUT, [0.5, 0.5]), 1.0), pair(), MARKETS
    sizes, errors = [], []
    for states in (150, 300, 600):
        problem = sj.discretise(*trade, states=states)
        sizes.append(len(problem.states) ** 0.5)
        errors.append(abs(problem.value - closed_form(*trade)))
    assert math.log(errors[0] / errors[-1]) / math.log(sizes[-1] / sizes[0]) > 8


@pytest.mark.parametrize(
    "trade",
    [
        (sj.European(sj.Spread(sj.Call(4)), 1.0), pair(0.9), MARKETS),
        (sj.European(sj.WorstOf(PUT), 3.0), pair(0.5, sj.CEV(4.0, 0.5)), MARKETS),
        (sj.Barrier(sj.WorstOf(PUT), 1.0, [80, None], rebate=2), pair(), MARKETS),
        (sj.European(sj.BestOf(PUT), 1.0), sj.MultiAsset([BLACK] * 3, MATRIX), THREE),
    ],
)
def test_the_finite_problem_gives_its_value_by_hand(trade):
    problem = sj.discretise(*trade, states=400)
    by_hand = problem.readout @ expm_multiply(problem.generator * trade[0].expiry, problem.terminal)
    assert by_hand == pytest.approx(problem.value, abs=1e-8)
    assert problem.value == pytest.approx(sj.price(*trade).value, abs=0.03)
    assert problem.states.shape == (problem.terminal.size, len(trade[2]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 7, 14])
def test_dated_trades_agree_with_simulation(seed):
    *trade, tol = assets.dated(seed)
    result, simulated = sj.price(*trade, tol=10 * tol), monte_carlo(*trade, paths=100_000)
    room = 4 * simulated.error + simulated.bias + result.error
    assert (
        -room < result.value - simulated.value < room + 0.01 * result.value * simulated.lower_bound
    )


@pytest.mark.slow
def test_a_note_on_three_with_daily_protection_agrees_with_simulation():
    note = sj.Autocallable([0.5, 1], 1.0, 0.02, [100] * 3, 0.8, True, 0.7, 126)
    trade = note, sj.MultiAsset([BLACK] * 3, MATRIX), THREE
    result, simulated = sj.price(*trade, tol=3e-4), monte_carlo(*trade, paths=100_000)
    assert holds(result, simulated.value, 4 * simulated.error)


EUROPEAN = sj.European(sj.WorstOf(PUT), 1.0)
BAD = {
    "positive semi-definite": lambda: sj.MultiAsset([BLACK] * 3, 1.9 * np.eye(3) - 0.9),
    "symmetric": lambda: pair([[1, 0.5], [0.4, 1]]),
    "1 on its diagonal": lambda: pair([[0.9, 0.5], [0.5, 1]]),
    "3 by 3 matrix": lambda: sj.MultiAsset([BLACK] * 3, 0.5),
    "correlation must be": lambda: pair(1.2),
    r"models\[0\] must be a one-factor": lambda: pair(0.5, sj.Merton(0.2, 1, 0, 0.1)),
    "share one rate": lambda: sj.price(EUROPEAN, pair(), [MARKETS[0], sj.Market(95, 0.05)]),
    "a Market for each of the 2": lambda: sj.price(EUROPEAN, pair(), THREE),
    r"market\[1\], spot": lambda: sj.price(EUROPEAN, pair(), [sj.Market(1), sj.Market(-1)]),
    "weights must have one entry": lambda: sj.price(
        sj.European(sj.Basket(PUT, [1, 1, 1]), 1.0), pair(), MARKETS
    ),
    "reference must have one entry": lambda: sj.price(
        sj.Autocallable([1], 1, 0.1, [100] * 3), pair(), MARKETS
    ),
    "lower and upper must be lists": lambda: sj.price(
        sj.Barrier(sj.WorstOf(PUT), 1.0, [70] * 3), pair(), MARKETS
    ),
    "lower must be a list": lambda: sj.Barrier(sj.WorstOf(PUT), 1.0, 70),
    "lower must be one level": lambda: sj.Barrier(PUT, 1.0, [70, 70]),
    "lower or upper must be given": lambda: sj.Barrier(sj.WorstOf(PUT), 1.0, [None, None]),
    "payoff must be on one asset in Asian": lambda: sj.Asian(sj.WorstOf(PUT), 1.0),
    "contract must be on several": lambda: sj.price(sj.European(PUT, 1.0), pair(), MARKETS),
    "model must be a MultiAsset": lambda: sj.price(EUROPEAN, BLACK, MARKETS[0]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises(sj.InputError, match=message):
        BAD[message]()


def test_what_no_grid_takes_is_sent_to_simulation():
    four = EUROPEAN, sj.MultiAsset([BLACK] * 4, np.eye(4)), 2 * MARKETS
    knock_in = sj.Barrier(sj.WorstOf(PUT), 1.0, [80, 80], knock="in", exercise="american")
    for function in (sj.price, sj.greeks, sj.discretise):
        with pytest.raises(sj.UnsupportedError, match="monte_carlo"):
            function(*four)
    with pytest.raises(sj.UnsupportedError, match="monte_carlo"):
        sj.price(knock_in, pair(), MARKETS)
    with pytest.raises(sj.UnsupportedError, match="no one volatility"):
        sj.chains.Chain.from_model(pair(), np.linspace(50, 150, 9))
    with pytest.raises(sj.UnsupportedError, match="method='chain'"):
        sj.price(EUROPEAN, pair(), MARKETS, method="fourier")
