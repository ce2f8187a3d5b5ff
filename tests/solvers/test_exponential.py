import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm

import sojourn as sj
from sojourn.solvers import expm_action
from sojourn.solvers.contour import MAX_PECLET, POLES, STEP_ERROR, WEIGHTS

SOLVERS = [None, "contour", "pade", "expm_multiply", "stepping"]


def diffusion(states, sigma=0.25, drift=0.03):
    grid = sj.chains.grid(50, 200, states)
    return sj.chains.Chain.from_model(sj.BlackScholes(sigma), grid, drift=drift)


def random_generator(rng, states, density):
    rates = rng.random((states, states)) * (rng.random((states, states)) < density)
    rates *= 10 ** rng.uniform(-1, 2, (states, 1))
    rates[rng.integers(states)] = 0
    return rates - np.diag(rates.sum(axis=1))


def test_the_contour_is_accurate_on_its_whole_region():
    depth = np.geomspace(1e-6, 1e8, 400)
    z = (-depth + 1j * np.linspace(0, 1, 9)[:, None] * np.sqrt(2 * MAX_PECLET * depth)).ravel()[
        :, None
    ]
    rational = (WEIGHTS / (POLES - z) + WEIGHTS.conj() / (POLES.conj() - z)).sum(axis=1) / 2
    assert np.abs(rational - np.exp(z[:, 0])).max() < STEP_ERROR


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("transposed", [False, True])
def test_solvers_agree_with_the_dense_exponential(solver, transposed):
    chain = diffusion(60)
    matrix = chain.generator.T if transposed else chain.generator
    vector = sj.DigitalCall(100)(chain.states)
    found = expm_action(matrix, vector, 0.7, tol=1e-7, solver=solver)
    assert found == pytest.approx(expm(0.7 * matrix.toarray()) @ vector, abs=1e-7)


@pytest.mark.parametrize("peclet", [4, 25, 400, 10_000])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.slow
def test_drift_dominated_generators(peclet, transposed):
    chain = diffusion(400, sigma=0.5 / peclet**0.5, drift=0.5)
    matrix = chain.generator.T if transposed else chain.generator
    vector = sj.DigitalPut(120)(chain.states)
    expected = expm_action(matrix, vector, 1.0, solver="expm_multiply")
    for solver in (None, "pade"):
        found = expm_action(matrix, vector, 1.0, tol=1e-10, solver=solver)
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-10)


@given(st.integers(0, 10**6), st.sampled_from([None, "contour"]))
def test_random_generators(seed, solver):
    rng = np.random.default_rng(seed)
    matrix, vectors = random_generator(rng, 12, rng.uniform(0.1, 0.9)), rng.normal(size=(12, 2))
    found = expm_action(sparse.csr_matrix(matrix), vectors, 0.3, tol=1e-9, solver=solver)
    assert found == pytest.approx(expm(0.3 * matrix) @ vectors, abs=1e-8)


def test_a_cycle_keeps_its_oscillation():
    cycle = 60.0 * (np.roll(np.eye(350), 1, axis=1) - np.eye(350))
    vector = np.cos(np.arange(350) * 2 * np.pi * 20 / 350)
    assert expm_action(cycle, vector, 1.0) == pytest.approx(expm(cycle) @ vector, abs=1e-9)


def test_growth_under_a_negative_rate():
    chain = diffusion(50).stopped(rate=-3.0)
    found = expm_action(chain.generator, np.ones(50), 4.0)
    assert found == pytest.approx(np.full(50, np.exp(12.0)), rel=1e-9)


def test_a_large_stiff_chain_keeps_the_martingale():
    chain = diffusion(30_000, drift=0.0)
    assert expm_action(chain.generator, chain.states, 1.0) == pytest.approx(chain.states, rel=1e-10)


def test_the_callers_data_and_random_state_are_untouched():
    chain, vector = diffusion(150), np.ones(150)
    matrix = chain.generator.copy()
    before = np.random.get_state()[1].copy(), np.random.get_state()[2]  # noqa: NPY002
    for solver in SOLVERS:
        expm_action(matrix, vector, 1.0, tol=1e-4, solver=solver)
    after = np.random.get_state()  # noqa: NPY002
    assert (before[0] == after[1]).all()
    assert before[1] == after[2]
    assert (vector == 1).all()
    assert (matrix != chain.generator).nnz == 0


def test_an_unreachable_tolerance_warns():
    chain = diffusion(50)
    with pytest.warns(sj.AccuracyWarning, match="tol"):
        expm_action(chain.generator, chain.states, 1.0, tol=1e-18)


def test_hopeless_work_is_refused():
    chain = diffusion(20_000)
    with pytest.raises(sj.UnsupportedError, match="contour"):
        expm_action(chain.generator, chain.states, 1.0, solver="expm_multiply")


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("generator", {"generator": np.ones((2, 3))}),
        ("generator", {"generator": sparse.csr_array([[np.nan, 0], [0, 0]])}),
        ("vector", {"vector": [1.0, 2.0, 3.0]}),
        ("vector", {"vector": [1.0, np.inf]}),
        ("time", {"time": -1}),
        ("time", {"generator": np.eye(2), "time": 1e4}),
        ("tol", {"tol": 0}),
        ("solver", {"solver": "talbot"}),
    ],
)
def test_bad_input(name, change):
    with pytest.raises(sj.InputError, match=f"^{name}"):
        expm_action(**{"generator": -np.eye(2), "vector": [1.0, 1.0], "time": 1.0} | change)
