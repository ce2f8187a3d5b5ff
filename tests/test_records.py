import dataclasses
import json

import numpy as np
import pytest
from scipy import sparse

import sojourn as sj
from tests.support import pairs
from tests.support.checks import MARKET, MODEL

SEVERAL = [
    sj.MultiAsset([sj.BlackScholes(0.2), sj.Displaced(0.2, 10)], -0.5),
    sj.MultiAsset([sj.Bachelier(5)] * 3, [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]),
    sj.European(sj.Spread(sj.Call([-5, 5])), 1),
    sj.American(sj.Basket(sj.Put(100), [0.5, 0.5]), 1),
    sj.Bermudan(sj.BestOf(sj.Call(100)), 1, 4),
    sj.Barrier(
        sj.WorstOf(sj.Put(1), [0.01, 0.02]), 1, [None, sj.Steps([0.5, 1], [40, 45])], [130, None]
    ),
    sj.Autocallable([1, 2], 1.0, 0.05, [100, 50], protection=0.6, protection_monitoring=None),
]
EVERYTHING = [
    *SEVERAL,
    *pairs.MODELS,
    *pairs.LATER_MODELS,
    *pairs.CONTRACTS.values(),
    *pairs.WITH_STATE.values(),
    *pairs.RATES.values(),
    *pairs.BONDS.values(),
    pairs.CHAIN,
    sj.MarkovChain([1, 2], [sparse.csr_array([[-1, 1], [0, 0]]), np.zeros((2, 2))], times=[1]),
    sj.Bermudan(sj.Put([[90], [100]]), 1.0, [0.5]),
    sj.Market([90, 100], sj.Curve([1, 2], [0.01, 0.02]), 0.01, [(0.5, 2)]),
    sj.Floorlet(0.01, 1, 2),
    sj.Cash(3),
]


def has_function(value):
    return any(
        callable(each) and not dataclasses.is_dataclass(each) for each in vars(value).values()
    )


@pytest.mark.parametrize("value", EVERYTHING, ids=lambda value: type(value).__name__)
def test_round_trip_through_json(value):
    if has_function(value):
        with pytest.raises(sj.InputError, match="holds no function"):
            sj.to_dict(value)
    else:
        assert sj.from_dict(json.loads(json.dumps(sj.to_dict(value)))) == value


@pytest.mark.parametrize("strike", [100, [95, 100]])
def test_a_result_comes_back_whole(strike):
    result = sj.price(sj.American(sj.Put(strike), 1.0), MODEL, MARKET)
    table = json.loads(json.dumps(sj.to_dict(result)))
    back = sj.from_dict(table)
    assert (sj.to_dict(back), str(back), back.levels) == (table, str(result), result.levels)


@pytest.mark.parametrize("value", SEVERAL, ids=lambda value: type(value).__name__)
def test_several_assets_need_no_null_which_toml_lacks(value):
    assert "null" not in json.dumps(sj.to_dict(value))


@pytest.mark.parametrize("absent", [None, "none", "None"])
def test_an_asset_without_a_barrier(absent):
    table = {"type": "Barrier", "payoff": {"type": "Cash"}, "expiry": 1, "lower": [absent, 80]}
    assert sj.from_dict(table) == sj.Barrier(sj.Cash(), 1, [None, 80])


@pytest.mark.parametrize("shape", [(), (2,), (3, 2)])
def test_a_result_on_several_assets_keeps_its_axes(shape):
    rng = np.random.default_rng(0)
    value, delta, gamma = (rng.random((*shape, *[2] * axes))[()] for axes in range(3))
    numbers = value, value, value > 0, delta, gamma, value, delta, gamma, value
    result = sj.from_dict(json.loads(json.dumps(sj.to_dict(sj.Result(*numbers, "chain", "", ())))))
    assert np.array_equal(result.gamma, gamma)
    frame = sj.to_frame(result)
    assert frame["delta"].tolist() == delta.reshape(-1, 2).tolist()
    assert frame["gamma"].tolist() == gamma.reshape(-1, 2, 2).tolist()


def test_results_go_into_a_frame():
    results = [sj.price(sj.European(sj.Call(k), 1.0), MODEL, MARKET) for k in (100, [90, 110])]
    frame = sj.to_frame(results)
    assert frame.index.tolist() == [0, 1, 1]
    assert frame["value"].tolist() == [results[0].value, *results[1].value]
    assert len(sj.to_frame(results[1])) == 2


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"type": "Hestn"}, "Did you mean 'Heston'"),
        ({"type": "BlackScholes", "sigam": 0.2}, "Did you mean 'sigma'"),
        ({"type": "CEV", "sigma": 0.2}, "CEV needs beta"),
        ({"type": "BlackScholes", "sigma": 0.2, "version": 2}, "newer Sojourn"),
        ({"type": "LocalVol", "sigma": "lambda s, t: 0.2"}, "only in Python"),
        ({"type": ["Call"]}, "type must be"),
        ([1], "must be a table"),
    ],
)
def test_bad_dicts(table, message):
    with pytest.raises(sj.InputError, match=message):
        sj.from_dict(table)
