"""A finite chain's prices, against dense exponentials, enumeration and closed forms."""

import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.integrate import quad
from scipy.linalg import expm

import sojourn as sj
from tests.support.checks import assert_honest

STATES = np.array([80.0, 93.0, 100.0, 104.5, 121.0])
RATES = np.array([0.01, -0.02, 0.04, 0.06, 0.1])
MARKET, CALL, PUT = sj.Market(100), sj.Call(98), sj.Put(103)


def random_generator(seed, size=5, speed=1.0):
    rates = speed * np.random.default_rng(seed).uniform(0, 1, (size, size))
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1))


Q = random_generator(1)
MODEL, A = sj.MarkovChain(STATES, Q, RATES), Q - np.diag(RATES)


def exact(contract, model=MODEL, market=MARKET):
    return sj.price(contract, model, market, tol=1e-9)


def paths(times, expiry):
    """Every path on these dates, with its Arrow-Debreu price."""
    steps = [expm(gap * A) for gap in np.diff([0, *times])]
    rest = expm((expiry - times[-1]) * A).sum(axis=1)
    for path in itertools.product(range(5), repeat=len(times)):
        moves = zip(steps, (2, *path), path, strict=False)
        yield STATES[list(path)], math.prod(p[i, j] for p, i, j in moves) * rest[path[-1]]


@given(st.integers(0, 10**6), st.sampled_from([np.array, sparse.csr_matrix, np.ndarray.tolist]))
def test_a_european_is_the_exponential(seed, form):
    generator = random_generator(seed, speed=10 ** (seed % 4))
    model = sj.MarkovChain(STATES, form(generator), RATES)
    found = sj.price(sj.European(sj.Call([[90], [100]]), 1.5), model, sj.Market(STATES), tol=1e-8)
    matrix = generator - np.diag(RATES)
    values = expm(1.5 * matrix) @ np.maximum(STATES[:, None] - [90, 100], 0)
    assert_honest(found, values.T, 1e-11)
    assert found.theta == pytest.approx(-(matrix @ values).T, abs=1e-6)
    assert found.delta == pytest.approx(np.gradient(values, STATES, axis=0, edge_order=2).T)


def test_periods_curves_and_arrow_debreu_prices():
    later, curve = random_generator(2), sj.Curve([0.3, 2], [0.01, 0.05])
    model = sj.MarkovChain(STATES, [Q, sparse.csr_array(later)], times=[0.4])
    law = (expm(0.4 * Q) @ expm(0.6 * later))[2]
    assert model.arrow_debreu(1.0, 100) == pytest.approx(law, abs=1e-12)
    found = exact(sj.European(CALL, 1.0), model, sj.Market(100, curve))
    assert_honest(found, curve.discount(1.0) * law @ CALL(STATES), 1e-12)
    rated = sj.MarkovChain(STATES, Q, [RATES, 2 * RATES], times=[0.4], start=2)
    prices = (expm(0.4 * A) @ expm(0.6 * (A - np.diag(RATES))))[2]
    assert rated.arrow_debreu(1.0) == pytest.approx(prices, abs=1e-12)
    assert_honest(sj.price(sj.ZeroCouponBond(1.0), rated), prices.sum(), 1e-14)


def test_the_order_of_the_states_does_not_matter():
    order = [3, 0, 4, 2, 1]
    shuffled = sj.MarkovChain(STATES[order], Q[order][:, order], RATES[order])
    for contract in (sj.Lookback("put", 1.0), sj.Barrier(CALL, 1.0, 85), sj.Asian(CALL, 1.0, 3)):
        first, second = exact(contract), exact(contract, shuffled)
        assert (second.value, second.gamma) == pytest.approx((first.value, first.gamma), abs=1e-10)


@pytest.mark.parametrize("rebate_at", ["hit", "expiry"])
def test_a_continuous_knock_out(rebate_at):
    inside, rebates = np.array([0, 1, 1, 1, 0], bool), np.array([-2.0, 2.1])
    within, out = A[inside][:, inside], A[inside][:, ~inside]

    def at_the_hit(time):
        bonds = expm((1 - time) * A).sum(axis=1)[~inside] if rebate_at == "expiry" else 1
        return (expm(time * within) @ out @ (rebates * bonds))[1]

    value = (expm(within) @ CALL(STATES[inside]))[1] + quad(at_the_hit, 0, 1)[0]
    option = sj.Barrier(CALL, 1.0, 80, 110, rebate=lambda s: s / 10 - 10, rebate_at=rebate_at)
    assert_honest(exact(option), value, 1e-12)


@pytest.mark.parametrize("monitoring", [None, 3, [0, 0.2, 0.7]])
@pytest.mark.parametrize("spot", [80, 100])
def test_in_and_out_make_a_european(monitoring, spot):
    terms, market = {"lower": 85, "monitoring": monitoring, "rebate": 3}, sj.Market(spot)
    out = exact(sj.Barrier(CALL, 1.0, rebate_at="expiry", **terms), MODEL, market)
    into = exact(sj.Barrier(CALL, 1.0, knock="in", **terms), MODEL, market)
    whole = exact(sj.European(sj.Payoff(lambda s: CALL(s) + 3), 1.0), MODEL, market)
    assert out.value + into.value == pytest.approx(whole.value, abs=1e-11)
    assert out.theta + into.theta == pytest.approx(whole.theta, abs=1e-10)


DATES = [0.2, 0.5, 0.6, 0.9]


@pytest.mark.parametrize(
    ("contract", "pays"),
    [
        (sj.Barrier(CALL, 0.9, 93, monitoring=DATES), lambda s: CALL(s[-1]) * (s.min() > 93)),
        (sj.Lookback("call", 1.0, 102, monitoring=DATES), lambda s: max(s.max() - 102, 0)),
        (sj.Lookback("put", 1.0, 110, 95, DATES), lambda s: 110 - min(s.min(), 95)),
        (sj.Lookback("put", 0.9, monitoring=DATES), lambda s: max(s.max(), 100) - s[-1]),
        (sj.Asian(CALL, 1.0, DATES), lambda s: CALL(s.mean())),
        (sj.Asian(sj.DigitalPut(99), 1.0, DATES, True), lambda s: s.sum() + 100 < 495),
        (
            sj.Asian(PUT, 1.0, DATES, average="geometric", weights=[1, 2, 3, 0, 4], past=[90]),
            lambda s: PUT(90**0.1 * np.prod(s ** np.array([0.2, 0.3, 0, 0.4]))),
        ),
        (
            sj.VarianceOption(sj.Call(0.03), 1.0, DATES),
            lambda s: max((np.diff(np.log([100, *s])) ** 2).sum() - 0.03, 0),
        ),
        (
            sj.Cliquet(1.0, DATES, -0.05, 0.1, 0.0),
            lambda s: max((s / [100, *s[:-1]] - 1).clip(-0.05, 0.1).sum(), 0),
        ),
    ],
)
def test_dated_contracts_against_every_path(contract, pays):
    value = sum(price * pays(path) for path, price in paths(DATES, contract.expiry))
    assert_honest(exact(contract), value, 1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: sj.Asian(CALL, 1 - t, np.subtract(DATES, t)),
        lambda t: sj.Lookback("put", 1 - t, monitoring=np.subtract(DATES, t)),
        lambda t: sj.Lookback("call", 1 - t, 99),
        lambda t: sj.VarianceSwap(0.0, 1.0, np.subtract(DATES, t)),
        lambda t: sj.American(sj.Put(101), 1 - t),
        lambda t: sj.BondOption(sj.Call(0.9), 1 - t, 3 - t),
    ],
)
def test_theta_is_the_change_with_time(make):
    model = MODEL if make(0).expiry != make(0.1).expiry else sj.MarkovChain(STATES, Q)
    later, now, earlier = (exact(make(t), model) for t in (1e-4, 0, -1e-4))
    assert now.theta == pytest.approx((later.value - earlier.value) / 2e-4, rel=1e-5, abs=1e-6)


def test_many_fixings_go_on_a_grid_and_tend_to_the_continuous_average():
    found = [sj.price(sj.Asian(CALL, 1.0, n, True), MODEL, MARKET, tol=1e-4) for n in (50, 100)]
    limit = sj.price(sj.Asian(CALL, 1.0), MODEL, MARKET, tol=1e-7)
    assert 2 * found[1].value - found[0].value == pytest.approx(limit.value, abs=1e-3)
    linear = sj.price(sj.Asian(sj.Call(0), 1.0, 100), sj.MarkovChain(STATES, Q), MARKET)
    assert_honest(linear, np.mean([expm(k / 100 * Q)[2] @ STATES for k in range(1, 101)]))


@pytest.mark.parametrize("payoff", [sj.Call(100), sj.Put(107), sj.DigitalCall(104)], ids=repr)
def test_a_continuous_average_with_one_jump(payoff):
    model = sj.MarkovChain([100, 120], [[-1.5, 1.5], [0, 0]])
    density = lambda t: 1.5 * math.exp(-1.5 * t) * float(payoff(120 - 10 * t))  # noqa: E731
    value = quad(density, 0, 2, points=[1.3, 1.6])[0] + math.exp(-3) * float(payoff(100))
    assert_honest(sj.price(sj.Asian(payoff, 2.0), model, MARKET, tol=1e-7), value)


@pytest.mark.parametrize(
    "terms",
    [{}, {"upper": 110, "rebate": 1}, {"upper": 110, "rebate": 9, "rebate_at": "expiry"}],
    ids=["plain", "out", "at expiry"],
)
def test_an_american_is_the_limit_of_small_steps(terms):
    def stepped(count):
        step, floor, values = expm(A / count), PUT(STATES), PUT(STATES)
        bonds, hit = np.ones(5), terms.get("upper", np.inf) <= STATES
        for _ in range(count):
            values[hit] = terms.get("rebate", 0) * (bonds[hit] if "rebate_at" in terms else 1)
            values, bonds = np.maximum(step @ values, floor), step @ bonds
        return values[2]

    option = sj.Barrier(PUT, 1.0, exercise="american", **terms) if terms else sj.American(PUT, 1.0)
    assert_honest(exact(option), 2 * stepped(8000) - stepped(4000), 1e-6)


def test_an_american_with_one_change_of_mind():
    """The holder waits for the jump until it is too unlikely to come in time."""
    model = sj.MarkovChain([90, 100], [[0, 0], [2, -2]], [0.0, 0.1])
    found = exact(sj.American(sj.Put(101), 3.0), model)
    limit = 2 * 11 / 2.1
    assert_honest(found, limit + (1 - limit) * math.exp(-2.1 * 3), 1e-13)
    knock_in = sj.Barrier(sj.Put(101), 3.0, lower=95, knock="in", exercise="american")
    assert_honest(exact(knock_in, model), limit * -math.expm1(-2.1 * 3), 1e-13)


def diffusion(count, order=slice(None)):
    states = sj.chains.grid(30, 330, count, points=[100], concentration=0.3)
    generator = sj.chains.Chain.from_model(sj.BlackScholes(0.25), states, drift=0.05).generator
    return sj.MarkovChain(states[order], generator[order][:, order])


@pytest.mark.parametrize(
    "contract",
    [sj.American(sj.Put(100), 1.0), sj.Asian(CALL, 1.0, 12), sj.Asian(CALL, 1.0)],
    ids=["american", "asian", "continuous"],
)
def test_a_diffusions_chain_is_close_to_the_diffusion(contract):
    market = sj.Market(100, 0.05)
    found = sj.price(contract, diffusion(150), market)
    assert found.converged
    assert found.value == pytest.approx(
        sj.price(contract, sj.BlackScholes(0.25), market).value, abs=4e-3
    )


def test_dense_dates_agree_with_the_exact_american():
    option, market = sj.American(sj.Put(100), 1.0), sj.Market(100, 0.05)
    found = sj.price(option, diffusion(160), market)
    assert np.all(np.diff(found.exercise_boundary.prices) > 0)
    shuffled = diffusion(160, np.random.default_rng(0).permutation(160))
    assert_honest(sj.price(option, shuffled, market, tol=1e-4), found.value, found.error)


def test_a_large_product_is_priced_from_its_start():
    price, noise = diffusion(120), sj.chains.Chain(np.arange(60), random_generator(3, 60, 0.1))
    both = sj.chains.product(price, noise)
    model = sj.MarkovChain(both.states[:, 0], both.generator, start=both.index(100, 7))
    option = sj.Barrier(CALL, 1.0, upper=140)
    assert_honest(sj.price(option, model, tol=1e-6), exact(option, price).value)


def test_greeks_and_the_fair_strike():
    found = sj.greeks(sj.European(CALL, 2.0), MODEL, MARKET)
    assert found["rate"] == pytest.approx(-2 * exact(sj.European(CALL, 2.0)).value, rel=1e-5)
    fair = exact(sj.VarianceSwap(0.02, 1.0, 4)).fair_strike
    assert exact(sj.VarianceSwap(fair, 1.0, 4)).value == pytest.approx(0, abs=1e-12)


def test_a_chain_is_a_frozen_value():
    assert pickle.loads(pickle.dumps(MODEL)) == MODEL != sj.MarkovChain(STATES, Q)
    assert hash(sj.MarkovChain(STATES, sparse.coo_array(Q), RATES)) == hash(MODEL)
    with pytest.raises(ValueError, match="read-only"):
        MODEL.generator[0, 0] = 1


def test_rates_typed_to_four_digits_are_accepted():
    typed = sj.MarkovChain([1, 2, 3], [[-0.1154, 0.1019, 0.0134], [0.3333, -1, 0.6666], [0, 0, 0]])
    assert typed.arrow_debreu(50.0, 1).sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generator": [[-1, 1], [-2, 2]]}, "row 1 has -2"),
        ({"generator": [[1, -1], [-2, 2]]}, "signs are probably reversed"),
        ({"generator": [[-1, 1], [2, -2.1]]}, "row 1 sums to -0.1"),
        ({"generator": [[-1, 2], [1, -2]]}, "row 0 sums to 1.*transposed"),
        ({"generator": [[0.9, 0.1], [0.3, 0.7]]}, "transition probabilities"),
        ({"generator": [[0, 1], [2, 0]]}, "diagonal is empty"),
        ({"generator": [[-1, 1], [2]]}, "row 1 has 1 entries"),
        ({"generator": np.zeros((3, 3))}, "each of the 2 states"),
        ({"generator": [np.zeros((2, 2))] * 2}, "^times"),
        ({"generator": [np.zeros((2, 2)), np.eye(2)], "times": [1]}, r"generator\[1\].*row 0"),
        ({"short_rates": [0.1] * 3}, "^short_rates"),
        ({"times": [2, 1]}, "^times"),
        ({"start": 2}, "^start"),
        ({"states": [1, np.nan]}, "^states"),
    ],
)
def test_bad_chains(change, message):
    with pytest.raises(sj.InputError, match=message):
        sj.MarkovChain(**{"states": [1, 2], "generator": [[-1, 1], [2, -2]]} | change)


@pytest.mark.parametrize(
    ("model", "market", "message"),
    [
        (MODEL, sj.Market(101), "spot must be one of the chain's states, such as 100"),
        (MODEL, None, "^market"),
        (sj.MarkovChain([100, 100], np.zeros((2, 2))), MARKET, "^start"),
        (sj.MarkovChain(STATES, Q, start=0), MARKET, "^spot must be 80"),
    ],
)
def test_bad_starts(model, market, message):
    with pytest.raises(sj.InputError, match=message):
        sj.price(sj.European(CALL, 1.0), model, market)


def copies(states, generator, count):
    """The same chain, too large for the exact methods."""
    return sj.MarkovChain(
        np.repeat(states, count), np.kron(generator, np.eye(count)), 0.05, start=0
    )


@pytest.mark.slow
def test_a_large_fast_chain_does_not_hide_the_value_of_waiting():
    chain = [80, 70, 74], [[-1, 0.5, 0.5], [200, -400, 200], [750, 750, -1500]]
    option = sj.American(sj.Put(105), 5.0)
    assert_honest(
        sj.price(option, copies(*chain, 51)), sj.price(option, copies(*chain, 1)).value, 1e-9
    )


def test_a_large_stiff_chains_continuous_average():
    chain = [98.8, 97.3, 110], [[-500, 250, 250], [1, -2, 1], [0.1, 0.1, -0.2]]
    option = sj.Asian(sj.Call(98.8), 10.0)
    small = sj.price(option, copies(*chain, 1))
    assert_honest(sj.price(option, copies(*chain, 14), tol=3e-3), small.value, small.error)


@pytest.mark.parametrize("fixings", [3, 7, 12, None])
@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_rounding_does_not_part_an_average_from_its_strike(fixings, average):
    option = sj.Asian(sj.DigitalCall(100), 1.0, fixings, average=average)
    model = sj.MarkovChain([90, 100], [[0, 0], [1, -1]])
    assert_honest(sj.price(option, model, MARKET), math.exp(-1))


@pytest.mark.slow
def test_an_atom_on_a_digitals_strike_is_counted_in_the_error():
    model = sj.MarkovChain([90 - math.pi, 93 + math.e, 100, 80.1], random_generator(0, 4, 0.3))
    with pytest.warns(sj.AccuracyWarning):
        found = sj.price(sj.Asian(sj.DigitalCall(100), 1.0, 150), model, MARKET)
    assert abs(found.value - math.exp(model.generator[2, 2])) < found.error


def test_rounding_does_not_part_a_state_from_a_barrier():
    model = sj.MarkovChain(np.arange(1, 6) * 0.1, np.ones((5, 5)) - 5 * np.eye(5))
    found = sj.price(sj.Barrier(sj.Cash(1), 1.0, lower=0.3), model, sj.Market([0.3, 0.4]))
    assert_honest(found, [0, math.exp(-3)], 1e-15)


def bond(time):
    return expm(time * A) @ np.ones(5)


def enumerated(times, paid, payment):
    """The mean over every path from the state 100, of a function of its states at these times."""
    steps, total = [expm(gap * A) for gap in np.diff(times, prepend=0.0)], 0.0
    due = bond(payment - times[-1])
    for path in itertools.product(range(5), repeat=len(times)):
        moves = zip(steps, (2, *path), path, strict=False)
        total += math.prod(m[i, j] for m, i, j in moves) * due[path[-1]] * paid(STATES[[*path]])
    return total


def _returns(prices):
    return np.diff(np.log([97, 103, *prices]))


def _cliquet(prices):
    return max(np.expm1(_returns(prices)).clip(-0.05, 0.06).sum(), 0)


FIXINGS, LATE = (0.2, 0.5, 0.8), {"payment": 1.3}
BEGUN = {"past": (97, 103), **LATE}


@pytest.mark.parametrize(
    ("contract", "times", "paid"),
    [
        (sj.Bermudan(PUT, 0.8, [0.8], **LATE), [0.8], lambda s: PUT(s[0])),
        (sj.Asian(CALL, 0.8, FIXINGS, **BEGUN), FIXINGS, lambda s: CALL((200 + s.sum()) / 5)),
        (sj.Asian(CALL, 0.8, (), **BEGUN), [0.8], lambda s: 2.0),
        (
            sj.Lookback("put", 0.8, monitoring=FIXINGS, **LATE),
            FIXINGS,
            lambda s: max(100, *s) - s[-1],
        ),
        (sj.Cliquet(0.8, FIXINGS, -0.05, 0.06, 0, **BEGUN), FIXINGS, _cliquet),
        (sj.Cliquet(0.8, (0, 0.5), -0.05, 0.06, 0, **BEGUN), (0, 0.5), _cliquet),
        (sj.Cliquet(0.8, [0.8], -0.05, 0.06, 0, **BEGUN), [0.8], _cliquet),
        (sj.Cliquet(0, [0], -0.05, 0.06, 0, **BEGUN), [0], _cliquet),
        (
            sj.VarianceSwap(0.04, 0.8, FIXINGS, elapsed=0.2, **BEGUN),
            FIXINGS,
            lambda s: _returns(s) @ _returns(s) - 0.04,
        ),
        (
            sj.ForwardStart(sj.Put(1.1), 0.2, 0.8, **LATE),
            (0.2, 0.8),
            lambda s: max(s @ [1.1, -1], 0),
        ),
        (sj.ForwardStart(sj.Put(1.1), 0, 0.8, **LATE), [0.8], lambda s: max(110 - s[0], 0)),
        (
            sj.FloatingAsian("call", 0.8, FIXINGS, **BEGUN),
            FIXINGS,
            lambda s: max(s[-1] - (200 + s.sum()) / 5, 0),
        ),
        (
            sj.Barrier(
                PUT,
                0.8,
                sj.Steps([0.3, 1], [85, 95]),
                monitoring=FIXINGS,
                rebate=2,
                rebate_at="expiry",
                **LATE,
            ),
            FIXINGS,
            lambda s: 2 if (s <= [85, 95, 95]).any() else PUT(s[-1]),
        ),
        (
            sj.Barrier(PUT, 0.8, 95, knock="in", monitoring=FIXINGS, window=(0.3, 0.6), **LATE),
            FIXINGS,
            lambda s: PUT(s[-1]) * (s[1] <= 95),
        ),
        (
            sj.RangeAccrual(0.8, FIXINGS, 90, 110, **LATE),
            FIXINGS,
            lambda s: np.mean(abs(s - 100) < 10),
        ),
    ],
)
def test_seasoned_and_floating_claims_that_are_paid_late(contract, times, paid):
    assert_honest(sj.price(contract, MODEL, MARKET), enumerated(times, paid, 1.3), 1e-12)


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_a_running_continuous_average(average):
    running = sj.Asian(CALL, 0.6, average=average, elapsed=0.4, average_so_far=95)
    shifted = 95**0.4 * STATES**0.6 if average == "geometric" else 38 + 0.6 * STATES
    fresh = sj.price(
        sj.Asian(CALL, 0.6, average=average), sj.MarkovChain(shifted, Q, RATES, start=2)
    )
    assert_honest(sj.price(running, MODEL, MARKET), fresh.value, fresh.error)


def test_a_window_that_is_always_watched():
    alive = STATES > 95
    inside = expm(0.3 * A * alive[:, None]) @ np.where(alive, expm(0.3 * A) @ PUT(STATES), 2.0)
    barrier = sj.Barrier(PUT, 0.8, 95, rebate=2, rebate_at="hit", window=(0.2, 0.5))
    assert_honest(sj.price(barrier, MODEL, MARKET), (expm(0.2 * A) @ inside)[2], 1e-12)
    plain, *halves = (
        sj.price(each, MODEL, MARKET).value
        for each in (
            sj.European(PUT, 0.8),
            *(sj.Barrier(PUT, 0.8, 95, knock=way, window=(0.2, 0.5)) for way in ("in", "out")),
        )
    )
    assert sum(halves) == pytest.approx(plain, abs=1e-11)


@pytest.mark.parametrize("lower", [None, 95])
def test_an_option_on_an_option(lower):
    alive = (lower or 0) < STATES
    worth = expm(0.5 * A * alive[:, None]) @ (alive * PUT(STATES) * bond(0.5))
    underlying = sj.Barrier(PUT, 0.8, lower, **LATE) if lower else sj.European(PUT, 0.8, **LATE)
    result = sj.price(sj.Compound(sj.Put(5), 0.3, underlying), MODEL, MARKET)
    assert_honest(result, (expm(0.3 * A) @ sj.Put(5)(worth))[2], 1e-12)


def test_the_time_beyond_a_barrier():
    below = STATES <= 95
    step = (expm(0.8 * (A - np.diag(3.0 * below))) @ (PUT(STATES) * bond(0.5)))[2]
    assert_honest(sj.price(sj.StepOption(PUT, 0.8, 3, 95, **LATE), MODEL, MARKET), step, 1e-12)
    share = quad(lambda t: (expm(t * A) @ (~below * bond(0.8 - t)))[2], 0, 0.8)[0] / 0.8
    assert_honest(sj.price(sj.RangeAccrual(0.8, None, 95), MODEL, MARKET), share, 1e-12)


def test_a_caplet_that_is_paid_late():
    rates = np.maximum(1 / bond(0.5) - 1 - 0.5 * 0.03, 0) * bond(0.9)
    for expiry in (0, 1):
        caplet = sj.Caplet(0.03, expiry, expiry + 0.5, payment=expiry + 0.9)
        assert_honest(sj.price(caplet, MODEL, MARKET), (expm(expiry * A) @ rates)[2], 1e-12)


def test_an_american_is_exercised_before_a_late_payment():
    late, prompt = (sj.American(PUT, 0.8, payment=time) for time in (1.3, None))
    model = sj.MarkovChain(STATES, Q, np.abs(RATES))
    assert_honest(sj.price(late, model, MARKET), sj.price(prompt, model, MARKET).value, 1e-9)


@pytest.mark.parametrize(
    ("contract", "words"),
    [
        (sj.Parisian(PUT, 1, 0.1, 95), "StepOption"),
        (sj.Compound(PUT, 0.5, sj.American(PUT, 1)), "no early exercise"),
        (sj.Compound(PUT, 0.5, sj.ZeroCouponBond(1)), "BondOption"),
        (sj.Barrier(PUT, 1, 95, exercise="american", window=(0.2, 0.5)), "stays the same"),
    ],
)
def test_what_a_chain_does_not_price_is_refused(contract, words):
    with pytest.raises(sj.UnsupportedError, match=words):
        sj.price(contract, MODEL, MARKET)
