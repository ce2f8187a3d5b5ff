import numpy as np
import pytest

from sojourn.chains.factor import FactorGrid


@pytest.mark.parametrize("crowded", [None, -0.02])
def test_a_factors_operators_differentiate_a_smooth_function(crowded):
    def coefficients(v):
        return 2 * (0.05 - v), np.sqrt(v)

    grid = FactorGrid(0.0, 2.0, 0.04, -0.08, 5, pin=0.03, crowded=crowded)
    v, generator, slopes, weights = grid.operators(coefficients, 0.03, 8)
    value, (drift, noise), inner = np.exp(-3 * v), coefficients(v), slice(None, -3)
    exact = (4.5 * noise**2 - 3 * drift) * value
    assert (generator @ value)[inner] == pytest.approx(exact[inner], abs=2e-4)
    assert (slopes @ value)[inner] == pytest.approx((-3 * noise * value)[inner], abs=2e-4)
    assert v[weights == 1] == pytest.approx([0.03])
