"""Mixtures of exponentials on discontinuous elements, and obstacles by pivoting."""

import numpy as np
import pytest
from scipy import stats

from sojourn.solvers import mixtures, pivoting

EDGES, ORDERS = np.array([-3.0, -1.0, -0.2, -1e-6, 0.0, 0.03, 0.4, 2.0]), 9


def step_at_zero():
    values = np.zeros((EDGES.size + 1, ORDERS))
    values[5:, 0] = 1.0
    return values.reshape(-1, 1)


@pytest.mark.parametrize("shape", [0.01, 0.7])
@pytest.mark.parametrize("way", [1, -1])
def test_a_gamma_law_that_is_almost_an_atom(shape, way):
    """The mean of P(x + shift + jump > 0) over an element is a difference of expected excesses."""
    rate, shift, mixture = 6.0, 0.011, mixtures.Mixture((-6.0, 6.0), 1e14, 28.0)
    weights = mixture.weights((1 - way * mixture.points / rate) ** -shape - 1)

    def matrix(edges):
        jumps = mixtures.convolution(edges, ORDERS, mixture, weights)
        return jumps + np.eye(len(jumps))

    def excess(level):
        """E[max(jump − level, 0)]"""
        size = way * level
        up = shape / rate * stats.gamma.sf(size, shape + 1, scale=1 / rate)
        up -= size * stats.gamma.sf(size, shape, scale=1 / rate)
        return up if way > 0 else up - shape / rate + size

    moved = mixtures.shifted(EDGES, ORDERS, shift, matrix) @ step_at_zero()
    exact = np.diff(excess(-EDGES - shift)) / np.diff(EDGES)
    assert moved.reshape(-1, ORDERS)[1:-1, 0] == pytest.approx(exact, abs=1e-8)


def test_a_projection_follows_a_drop_in_the_price():
    line = np.zeros((EDGES.size + 1, ORDERS))
    line[1:-1, 0], line[1:-1, 1] = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(EDGES) / 2
    target, points = np.linspace(-1, 1, 7), np.array([-0.9, 0.01, 0.8])
    moved = mixtures.Projection.between(target, EDGES, ORDERS, 0.05)(line.reshape(-1, 1))
    exact = np.log(np.exp(points) - 0.05)
    assert mixtures.evaluate(target, moved, points)[:, 0] == pytest.approx(exact, abs=1e-8)


def test_pivoting_solves_the_complementarity_problem():
    random, n, step = np.random.default_rng(3), 30, 0.4
    matrix = random.uniform(size=(n, n)) ** 8
    matrix -= np.diag(matrix.sum(axis=1) + 0.1)
    obstacle, before = random.normal(size=(2, n))
    eligible, history = np.arange(1, n - 2), np.tile(before, (2, 1, 1))
    obstacle[-1], table = -np.inf, pivoting.tableau(matrix, step, np.array([0, 3, 4, 9, n - 2]))
    pivoting.march(table, table, eligible, obstacle, np.zeros((1, 2)), history, True)
    values = history[0, 0]
    push, slack = (
        (values - step * matrix @ values - before)[eligible],
        (values - obstacle)[eligible],
    )
    assert np.minimum(push, slack) == pytest.approx(0, abs=1e-12)
    assert (push > 0.01).any()
    assert (slack > 0.01).any()
