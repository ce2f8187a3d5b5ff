"""Polynomial elements in the price, and the polynomial in a second factor."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import sojourn as sj
from sojourn.chains.spectral import Basis
from sojourn.solvers.condensation import Condensed
from sojourn.solvers.panels import Panels
from tests.support import heston

BASIS = Basis(np.array([-3.0, -1.5, -0.6, -0.1, 0.0, 0.4, 1.2, 3.0]), 9, growing=False)
INNER = np.abs(BASIS.nodes) < 1


def test_derivatives_moves_and_jumps_of_a_wave():
    x, wave = BASIS.nodes, np.sin(BASIS.nodes)
    landing, rates = BASIS.jumps(lambda y: np.exp(-50 * y * y), 0.1, (-1.0, 1.0), 6)
    for matrix, exact in (
        (BASIS.first, np.cos(x)),
        (BASIS.second, -wave),
        (BASIS.moves(np.array([0.3]))[0], np.sin(x + 0.3) - wave),
        (landing / rates[:, None], wave * math.exp(-1 / 200)),
    ):
        assert (matrix @ wave)[INNER] == pytest.approx(exact[INNER], abs=1e-7)


@pytest.mark.parametrize("columns", [1, 3])
def test_condensation_solves_the_assembled_system(columns):
    rng = np.random.default_rng(0)
    elements, whole = rng.normal(size=(3, 20, 20)) + 15 * np.eye(20), np.zeros((50, 50))
    for k, element in enumerate(elements):
        whole[15 * k : 15 * k + 20, 15 * k : 15 * k + 20] += element
    given = rng.normal(size=(10, 5, columns))
    solved = Condensed(elements, 5).solve(given).reshape(50, -1)
    assert whole @ solved == pytest.approx(given.reshape(50, -1))


def _exponent(model, expiry, level):
    layers = model._modulation(model._factor_basis(expiry, 16.0, False), level)
    return layers.weights, lambda s: layers.exponent(s, 0.0, expiry)


@pytest.mark.parametrize(
    ("model", "expiry"),
    [
        (sj.Heston(0.03, 2, 0.05, 1, -0.72), 1.0),
        (sj.Heston(0.015, 0.9, 0.02, 2, -0.3), 0.25),
        (sj.Heston(0.07, 3.3, 0.01, 1.6, -0.96), 0.007),
        (sj.Heston(0.03, 3, 0.04, 0.25, -0.7), 1.0),
    ],
)
def test_the_factors_polynomial_is_accurate_and_stable(model, expiry):
    s = 0.5 + 1j * np.array([0.3, 1.0, 3.0]) / math.sqrt(model.v0 * expiry)
    weights, exponent = _exponent(model, expiry, 8)
    law = expm(exponent(s)).sum(axis=2) @ weights
    assert law == pytest.approx(heston.transform(model, s, expiry), abs=5e-6)
    for level in (2, 8, 64):
        matrices = _exponent(model, expiry, level)[1](1j * np.geomspace(0.1, 1e4, 6))
        assert np.linalg.eigvals(matrices).real.max() < 0.1


def test_panels_match_the_exponentials_with_far_fewer_of_them():
    weights, exponent = _exponent(sj.Heston(0.03, 2, 0.05, 1, -0.72), 1 / 12, 2)
    panels, u = Panels(lambda u: exponent(1j * u), weights), np.arange(2000.0)
    values = np.concatenate([piece.values() for piece in panels.pieces(u)])
    assert panels.count < 250
    assert values[::37, :-1] == pytest.approx(expm(exponent(1j * u[::37])), abs=1e-9)
