import numpy as np

import sojourn as sj
from tests.support import three_halves
from tests.support.checks import MARKET


def test_paths_with_spikes_agree_with_the_transform():
    model, strikes = sj.ThreeHalves(0.06, 22.84, 0.218, 8.56, -0.99), np.array([90.0, 100, 110])
    paths = sj.validation.monte_carlo(
        sj.European(sj.Call(strikes), 0.25), model, MARKET, paths=4000
    )
    exact = three_halves.calls(strikes, 0.25, model, MARKET)
    assert np.all(np.abs(paths.value - exact) < 4 * paths.error)
