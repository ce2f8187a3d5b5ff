import math
import tracemalloc

import numpy as np
import pytest
from scipy.linalg import expm

import sojourn as sj
from sojourn.chains import Chain, grid, levy
from sojourn.solvers import expm_action
from tests.support.checks import MARKET, MODEL, order
from tests.support.kou_wang import transform_price

KOU = sj.Kou(0.2, 3, 0.3, 20, 10)


@pytest.mark.parametrize(
    "model",
    [
        KOU,
        sj.CGMY(1, 9, 8, 0.5),
        sj.CGMY(0.1, 9, 8, 1.5),
        sj.VGSato(0.2, 0.2, -0.1, 0.5),
        sj.LocalLevy(0.2, 3, 0.3, 20, 10, -1, 100),
    ],
)
def test_a_generator_with_jumps_is_true_and_has_the_drift(model):
    states = grid(1, 10_000, 150, points=[100], concentration=0.2)
    chain = Chain.from_model(model, states, drift=0.03, time=0.5)
    assert chain.conservative
    assert (chain.generator @ states)[states == 100] == pytest.approx(3, abs=1e-6)


def knock_out(states):
    chain = Chain.from_model(KOU, grid(80, 125, states), drift=0.03).killed(80, 125)
    values = expm_action(chain.generator, sj.Call(100)(chain.states), 1.0, tol=1e-8)
    return math.exp(-0.05) * values[states // 2 - 1]


EXACT = transform_price(sj.Barrier(sj.Call(100), 1.0, 80, 125), KOU, MARKET)


def test_the_killed_chain_converges_at_second_order():
    assert order([knock_out(states) - EXACT for states in (101, 201, 401)]) == pytest.approx(
        2, abs=0.1
    )


@pytest.mark.slow
def test_twenty_thousand_states_take_little_memory():
    tracemalloc.start()
    value = knock_out(20_001)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value == pytest.approx(EXACT, abs=3e-7)
    assert peak < 100e6


@pytest.mark.parametrize("model", [KOU, sj.CGMY(1, 9, 8, 0.5)])
@pytest.mark.slow
def test_the_toeplitz_operator_is_the_same_chain(model, monkeypatch):
    states = grid(5, 2000, 201)
    full = Chain.from_model(model, states, drift=0.03)
    monkeypatch.setattr(levy, "MAX_DENSE_STATES", 0)
    lean = Chain.from_model(model, states, drift=0.03)
    assert lean.conservative
    assert not lean.killed(80).conservative
    assert lean.generator.T @ np.eye(201) == pytest.approx(
        (lean.generator @ np.eye(201)).T, abs=1e-9
    )
    assert lean.distribution(100, 0.5) == pytest.approx(full.distribution(100, 0.5), abs=1e-7)
    assert lean.first_passage(100, [0.5], 80) == pytest.approx(
        full.first_passage(100, [0.5], 80), abs=1e-7
    )
    rebates = [
        expm_action(c.stopped(80, 130, rate=0.1).generator, states, 1.0, tol=1e-8)[100]
        for c in (lean, full)
    ]
    assert rebates[0] == pytest.approx(rebates[1], abs=1e-4)


def test_a_large_uneven_grid_is_refused_before_it_is_allocated():
    with pytest.raises(sj.UnsupportedError, match="evenly spaced"):
        Chain.from_model(KOU, np.linspace(50, 200, 50_000))


CYCLE = Chain([1, 2, 3], [[-2, 2, 0], [0, -1, 1], [3, 0, -3]])
DIFFUSION = Chain.from_model(MODEL, grid(50, 200, 40), drift=0.03)


@pytest.mark.parametrize("chain", [CYCLE, DIFFUSION, DIFFUSION.killed(60)])
def test_a_poisson_clock_jumps_by_the_exponential(chain):
    found = chain.subordinated(lambda rate: 3 * np.expm1(-0.2 * rate))
    matrix = chain.generator.toarray()
    assert found.generator.toarray() == pytest.approx(
        3 * (expm(0.2 * matrix) - np.eye(len(matrix))), abs=1e-9
    )
    assert found.conservative == chain.conservative


def test_a_gamma_clock_gives_the_resolvent():
    found = DIFFUSION.subordinated(lambda rate: -np.log(1 + 0.2 * rate) / 0.2)
    resolvent = np.linalg.inv(np.eye(40) - 0.2 * DIFFUSION.generator.toarray())
    assert expm(0.2 * found.generator.toarray()) == pytest.approx(resolvent, abs=1e-9)


@pytest.mark.parametrize("exponent", [np.sqrt, lambda rate: rate * np.nan, 3])
def test_a_function_that_is_no_laplace_exponent(exponent):
    with pytest.raises(sj.InputError, match=r"^laplace_exponent"):
        DIFFUSION.subordinated(exponent)
