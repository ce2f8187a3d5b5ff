import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sojourn as sj
from sojourn.chains import Chain, grid
from sojourn.solvers import expm_action
from sojourn.validation import closed_form
from tests.support.checks import MARKET, MODEL, order


@given(
    st.lists(st.floats(50, 200), max_size=6), st.integers(8, 200), st.none() | st.floats(0.01, 1)
)
def test_a_grid_holds_its_points(points, states, concentration):
    points = np.round(points, 3)
    found = grid(
        50, 200, states, points=points, concentration=concentration if len(points) else None
    )
    assert found.size == states
    assert (np.diff(found) > 0).all()
    assert {50, 200, *points} <= set(found)


def test_concentration_crowds_the_states():
    states = grid(10, 1000, 101, points=[100], concentration=0.05)
    spacing = np.diff(np.log(states))
    assert spacing[states[:-1] == 100] < spacing[0] / 5


@given(st.floats(0, 1), st.floats(-0.5, 0.5), st.floats(-2, 1))
def test_a_generator_is_true_and_has_the_drift(sigma, drift, beta):
    states = grid(20, 500, 40, points=[100], concentration=0.3)
    chain = Chain.from_model(sj.CEV(sigma * 100 ** (1 - beta), beta), states, drift=drift)
    matrix = chain.generator.toarray()
    assert chain.conservative
    assert (matrix - np.diag(matrix.diagonal())).min() >= 0
    assert (matrix @ states)[1:-1] == pytest.approx(drift * states[1:-1], abs=1e-7)


def test_the_variance_is_matched():
    states = grid(50, 200, 60, points=[77])
    matrix = Chain.from_model(MODEL, states, drift=0.03).generator.toarray()
    variance = (matrix * (states - states[:, None]) ** 2).sum(axis=1)
    assert variance[1:-1] == pytest.approx((0.25 * states[1:-1]) ** 2)


def test_the_killed_and_stopped_chains_converge_at_second_order():
    plain, with_rebate = (
        closed_form(sj.Barrier(sj.Call(100), 1.0, 80, 125, rebate=rebate), MODEL, MARKET)
        for rebate in (0, 3)
    )
    errors = []
    for states in (41, 81, 161):
        chain = Chain.from_model(MODEL, grid(80, 125, states, points=[100]), drift=0.03)
        alive, stopped = chain.killed(80, 125), chain.stopped(80, 125, rate=0.05)
        assert "not conservative" in repr(alive)
        out = expm_action(alive.generator, sj.Call(100)(alive.states), 1.0) * math.exp(-0.05)
        both = expm_action(stopped.generator, np.r_[3, sj.Call(100)(alive.states), 3], 1.0)
        errors.append([out[states // 2 - 1] - plain, both[states // 2] - with_rebate])
    assert order(errors) == pytest.approx([2, 2], abs=0.02)
    assert np.abs(errors[-1]).max() < 3e-4


def test_the_density_is_lognormal():
    chain = Chain.from_model(MODEL, grid(15, 700, 800), drift=0.03)
    law = stats.lognorm(0.25, scale=100 * math.exp(0.03 - 0.25**2 / 2))
    assert chain.density(100, 1.0) == pytest.approx(law.pdf(chain.states), abs=3e-6)
    assert chain.distribution(100, 1.0).sum() == pytest.approx(1)


def test_the_first_passage_time_is_inverse_gaussian():
    chain = Chain.from_model(MODEL, grid(15, 120, 1500, points=[100]), drift=0.08)
    level, drift = math.log(1.2), 0.08 - 0.25**2 / 2
    law = stats.invgauss(0.25**2 / (level * drift), scale=(level / 0.25) ** 2)
    times = [1.0, 0.0, 0.25, 2.0, 0.25]
    assert chain.first_passage(100, times, upper=120) == pytest.approx(law.cdf(times), abs=1e-5)
    assert chain.first_passage(120, 0.0, upper=120) == 1


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("low", lambda: grid(0, 1, 10)),
        ("high", lambda: grid(2, 1, 10)),
        ("states", lambda: grid(1, 2, 10**9)),
        ("points", lambda: grid(1, 2, 10, points=[3])),
        ("concentration", lambda: grid(1, 2, 10, concentration=0.1)),
        ("states", lambda: Chain.from_model(MODEL, [3, 2, 1])),
        ("model", lambda: Chain.from_model(0.2, [1, 2, 3])),
        ("generator.*row 1", lambda: Chain([1, 2], [[-1, 1], [-1, 1]])),
        ("lower and upper", lambda: Chain.from_model(MODEL, [1, 2, 3]).killed(2, 3)),
        ("start", lambda: Chain.from_model(MODEL, [1, 2, 3]).density(4, 1)),
    ],
)
def test_bad_input(name, call):
    with pytest.raises(sj.InputError, match=f"^{name}"):
        call()
