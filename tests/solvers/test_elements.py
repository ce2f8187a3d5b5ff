import numpy as np
import pytest
from scipy.special import spherical_jn

from sojourn.solvers import elements


@pytest.mark.parametrize("half", [1e-4, 0.01, 2.0])
@pytest.mark.parametrize("start", [0.5, 700.5])
def test_transforms_are_spherical_bessel_functions(half, start):
    found = elements.transforms(np.array([0.3 - half, 0.3 + half]), 18, 1.3, start, 2000)
    u, k = 1.3 * (start + np.arange(2000)), np.arange(18)[:, None]
    exact = (-1j) ** k * spherical_jn(k, u * half) * np.exp(-0.3j * u)
    assert np.abs(found.view(complex) / np.sqrt((4 * k + 2) * half) - exact).max() < 1e-11


def test_a_projection_keeps_inner_products():
    lines = np.array([[0.2, 0, 0, -1, 1], [0, 1, 0, 1, 0]])
    call, one = elements.project(np.array([-1.0, 0.0, 0.5]), 10, lines).T
    assert (one @ one, call @ one) == pytest.approx((1.5, np.exp(0.5) - np.exp(0.2) - 0.3))


@pytest.mark.parametrize("count", [0, 1, 2, 7, 251, 1024])
def test_powers(count):
    rng = np.random.default_rng(0)
    matrix, columns = np.linalg.qr(rng.normal(size=(30, 30)))[0], rng.normal(size=(30, 3))
    exact = np.linalg.matrix_power(matrix, count) @ columns
    assert elements.power(matrix, count, columns) == pytest.approx(exact)
