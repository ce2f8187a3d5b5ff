import numpy as np
import pytest

from sojourn.solvers import piecewise


def fit(function):
    return piecewise.fit(function, 1 + piecewise.uneven(64), 1e-10, 100_000)


def test_kinks_and_jumps_are_located():
    found = fit(lambda x: np.abs(x - 1.5) + (x > 1.25) + np.sin(x))
    assert found.breaks == pytest.approx([1.25, 1.5], abs=1e-7)
    assert found.residual == 0


def test_a_smooth_function_has_no_breaks():
    assert fit(lambda x: np.exp(3 * x)).breaks.size == 0


def test_noise_is_reported_rather_than_chased():
    assert fit(lambda x: np.sin(1e9 * x)).residual > 0.1
