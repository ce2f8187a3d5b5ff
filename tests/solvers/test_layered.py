import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import lsq_linear

from sojourn.solvers import banded, blocks, extrapolation, krylov, matrices, splitting


@pytest.mark.parametrize("layers", [3, 16, 37])
def test_block_solve_inverts_the_product(layers):
    rng, positions, width = np.random.default_rng(layers), 12, blocks.padded(layers)
    rates = np.zeros((positions, 4, width))
    rates[1:-1, :, :layers] = rng.uniform(0, 1, (positions - 2, 4, layers))
    rates[:, blocks.STAY] -= 9
    mixing, slopes = rng.normal(0, 0.3, (2, layers, layers))
    slopes = np.triu(np.tril(slopes, blocks.BAND), -blocks.BAND)
    system = blocks.Blocks(
        rates, rng.uniform(0, 1, positions), *map(blocks.by_columns, (mixing, slopes))
    )
    values = np.zeros((2, positions, width))
    values[..., :layers] = rng.normal(size=(2, positions, layers))
    factored = rates, system.slopes, 0.7, blocks.factor(*system, 0.7)
    found = blocks.solve(*factored, values, np.ones(1))
    assert found - 0.7 * system.times(found) == pytest.approx(values, abs=1e-12)
    twice = blocks.solve(*factored, found, np.ones(1))
    mixed = blocks.solve(*factored, values, np.array([2.0, -3.0]))
    assert mixed == pytest.approx(2 * found - 3 * twice, abs=1e-12)


def test_stacked_exponentials_match_scipy():
    rng = np.random.default_rng(0)
    bands = rng.uniform(0, 300, (5, 3, 9)) * np.exp(0.1j * rng.normal(size=(5, 3, 9)))
    bands[:, 0, 0] = bands[:, 2, -1] = 0
    bands[:, 1] = -np.abs(bands[:, 0]) - np.abs(bands[:, 2]) + 2j + rng.normal(size=(5, 9))
    full = np.array([np.diag(b[0, 1:], -1) + np.diag(b[1]) + np.diag(b[2, :-1], 1) for b in bands])
    exact = expm(full)
    assert matrices.exponentials(full) == pytest.approx(exact, abs=1e-12)
    assert banded.row_sums(bands, 4, np.full(5, 1e-10))[0] == pytest.approx(
        exact[:, 4].sum(1), abs=1e-11
    )
    logs = np.log(expm(full.real)[:, 4].sum(1))
    assert matrices.log_row_sums(full.real, 4) == pytest.approx(logs)
    assert (matrices.log_growth(bands.real.copy(), 4) >= logs).all()


def test_fixed_point():
    rng = np.random.default_rng(1)
    matrix, vector = rng.normal(0, 0.05, (60, 60)), rng.normal(size=60)
    found, left = krylov.fixed_point(matrix.dot, vector, 1e-11)
    assert left <= 1e-11
    assert found == pytest.approx(np.linalg.solve(np.eye(60) - matrix, vector), abs=1e-10)


@pytest.mark.parametrize("way", [1, -1])
def test_correction_solves_the_obstacle_problem(way):
    rates, floor = np.full((30, 1), 4.0), np.linspace(1, -2, 30)[::way].copy()
    values, push = np.zeros((30, 1)), np.zeros((30, 1))
    splitting.correct(splitting.prepare(rates, rates), rates, rates, floor, values, push)
    matrix = 9 * np.eye(30) - 4 * np.eye(30, k=1) - 4 * np.eye(30, k=-1)
    exact = lsq_linear(np.linalg.cholesky(matrix).T, np.zeros(30), (floor, np.inf), "bvls").x
    assert values[:, 0] == pytest.approx(exact, abs=1e-10)
    assert push[:, 0] == pytest.approx(matrix @ exact, abs=1e-9)


def test_the_adjoint_gives_the_derivative_by_every_band():
    rng = np.random.default_rng(2)
    bands, change = rng.uniform(0, 50, (2, 19, 3, 6)) * np.exp(
        0.1j * rng.normal(size=(2, 19, 3, 6))
    )
    bands[:, 1] = 30j - np.abs(bands[:, 0]) - np.abs(bands[:, 2])

    def exact(stack):
        full = [np.diag(b[0, 1:], -1) + np.diag(b[1]) + np.diag(b[2, :-1], 1) for b in stack]
        return expm(np.array(full))[:, 2].sum(1)

    slopes = (exact(bands + 1e-7 * change) - exact(bands - 1e-7 * change)) / 2e-7
    gradients = banded.row_sum_gradients(bands, 2, np.full(19, 1e-10))
    assert (gradients * change).sum(axis=(1, 2)) == pytest.approx(slopes, rel=1e-6, abs=1e-7)


def test_removing_one_term_covers_an_erratic_one_without_excess():
    levels = np.array(extrapolation.LEVELS[:4])[:, None, None]
    erratic = np.random.default_rng(2).uniform(-0.03, 0.03, (4, 1, 200))
    history, (values, errors) = (1 + erratic) / levels**2, np.zeros((2, 1, 200))
    extrapolation.extrapolate(history, 3, extrapolation.richardson((2,)), True, values, errors)
    assert (np.abs(values) <= errors).all()
    assert errors.max() < history[-1].min()
