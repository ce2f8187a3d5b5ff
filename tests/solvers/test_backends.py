import contextlib
import os
import sys
import types

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

import sojourn as sj
from sojourn.solvers import Exponential, backends, expm_action
from tests.support.generators import KINDS, draw

# Where the extra is meant to be installed, its absence must fail and not skip.
needs_cholmod = pytest.mark.skipif(
    not (backends.has_cholmod() or os.environ.get("SOJOURN_TEST_CHOLMOD")),
    reason="the cholmod extra is not installed",
)


def assert_accurate(kind, seed, most, solver):
    matrix, vector, time = draw(kind, seed, most)
    if solver == "uniformisation":
        time = min(time, 2e4 / abs(matrix).max())
    tol, exact = 10.0 ** -(5 + seed % 6), expm(time * matrix.toarray()) @ vector
    found = expm_action(matrix, vector, time, tol=tol, solver=solver)
    assert np.abs(found - exact).max() <= tol * max(np.abs(vector).max(), np.abs(exact).max())


@pytest.mark.parametrize("solver", [None, "banded", "superlu", "amg", "uniformisation"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_back_ends_agree_with_the_dense_exponential(kind, solver):
    for seed in range(6):
        assert_accurate(kind, seed, 700 if seed == 1 else 80, solver)


@pytest.mark.parametrize("seed", range(6))
def test_the_tridiagonal_back_end(seed):
    assert_accurate("drifting", seed, 200, "tridiagonal")


@needs_cholmod
@pytest.mark.parametrize("kind", ["reversible", "lattice"])
@pytest.mark.parametrize("seed", range(8))
def test_cholmod_on_reversible_chains(kind, seed):
    assert_accurate(kind, seed, 300, "cholmod")


@needs_cholmod
def test_cholmod_refuses_what_it_cannot_make_symmetric():
    cycle = np.roll(np.eye(5), 1, axis=1) - np.eye(5)
    steep = sparse.diags_array([1e-3, -1.001, 1.0], offsets=[-1, 0, 1], shape=(400, 400))
    for matrix, reason in ((cycle, "reversible"), (steep, "decades")):
        with pytest.raises(sj.UnsupportedError, match=reason):
            Exponential(matrix, 1.0, solver="cholmod")


def test_a_missing_back_end_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    with pytest.raises(sj.UnsupportedError, match=r"libsuitesparse-dev.*\[cholmod\]"):
        expm_action([[-1, 1], [1, -1]], [1, 0], 1.0, solver="cholmod")


@pytest.mark.parametrize("solver", ["tridiagonal", "superlu"])
def test_a_faint_slow_mode_is_not_missed(solver):
    rates, vector = np.append(0.0, np.linspace(35, 500, 999)), np.append(1e-6, np.ones(999))
    found = expm_action(sparse.diags_array(-rates), vector, 1.0, tol=1e-9, solver=solver)
    assert found == pytest.approx(np.exp(-rates) * vector, abs=1e-9)


def test_a_fast_oscillation_is_not_taken_for_decay():
    size, rate = 1000, 5e4
    cycle = rate * (sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size))
    turn = np.exp(2j * np.pi * np.arange(size) / size)
    matrix = cycle - rate * sparse.eye_array(size)
    found = expm_action(matrix, turn.real + (np.arange(size) % 2), 1.0, tol=1e-6, solver="superlu")
    assert found == pytest.approx((turn * np.exp(rate * (turn[1] - 1))).real + 0.5, abs=2e-6)


def test_uniformisation_outlasts_the_first_weights_underflow():
    matrix = np.array([[-3000.0, 3000.0], [1000.0, -1000.0]])
    assert expm_action(matrix, [1, 0], 1.0, solver="uniformisation") == pytest.approx(0.25)


def lattice(sides, speed):
    walks = (
        speed * sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
        for n in sides
    )
    return sj.chains.product(*(sj.chains.Chain(range(w.shape[0]), w) for w in walks)).generator


@pytest.mark.parametrize(
    ("sides", "speed", "solvers"),
    [
        ((3000,), 1e6, ["contour"]),
        ((5, 5), 1e6, ["pade"]),
        ((100, 100), 2, ["uniformisation"]),
        ((150, 150), 1e5, ["superlu", "cholmod"]),
        ((45, 45, 45), 1e5, ["amg"]),
    ],
)
def test_the_choice_follows_the_matrix(sides, speed, solvers):
    exponential = Exponential(lattice(sides, speed), 1.0)
    assert exponential.solver in solvers
    assert f"by {exponential.solver!r}" in repr(exponential)


def test_a_factorisation_that_would_not_fit_is_refused():
    with pytest.raises(sj.UnsupportedError, match=r"GB.*'amg'"):
        Exponential(lattice((80, 80, 80), 1.0), 1.0, solver="banded")


def test_a_state_of_default_does_not_spoil_the_choice():
    walk = lattice((50_000,), 1e6)
    matrix = sparse.block_array(
        [[walk, np.full((50_000, 1), 1e-12)], [None, sparse.csr_array((1, 1))]]
    )
    assert Exponential(matrix, 1.0).solver in ("superlu", "cholmod")


class CholmodError(Exception):
    pass


def _lu(matrix):
    from scipy.sparse.linalg import splu

    return splu(matrix)


def _fail(matrix):
    raise CholmodError("out of memory")


@pytest.mark.parametrize(
    ("functions", "works"),
    [
        ({"cholesky": lambda matrix: _lu(matrix).solve}, True),
        ({"cholesky": lambda matrix: (matrix, None), "cho_factor": _lu}, True),
        ({"cho_factor": _fail}, False),
    ],
    ids=["0.4", "0.5", "failing"],
)
def test_each_interface_of_scikit_sparse(monkeypatch, functions, works):
    library = types.SimpleNamespace(CholmodError=CholmodError, **functions)
    monkeypatch.setitem(sys.modules, "sksparse", types.SimpleNamespace(cholmod=library))
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", library)
    generator = np.ones((3, 3)) - 3 * np.eye(3)
    with contextlib.nullcontext() if works else pytest.raises(sj.UnsupportedError, match="memory"):
        values = expm_action(generator, [1, 0, 0], 1.0, solver="cholmod")
        assert values[0] == pytest.approx((1 + 2 * np.exp(-3)) / 3)
