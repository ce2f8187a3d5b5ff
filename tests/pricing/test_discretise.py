import numpy as np
import pytest
from scipy import linalg, sparse

import sojourn as sj
from sojourn.validation import closed_form
from tests.support.checks import MARKET, MODEL, order

CALL, DOWN = sj.European(sj.Call(105), 0.5), sj.Barrier(sj.Call(100), 0.5, lower=90, rebate=2)
KOU, HESTON = sj.Kou(0.16, 1, 0.4, 10, 5), sj.Heston(0.04, 1.5, 0.04, 0.3, -0.7)
CHAIN = sj.MarkovChain([85, 100, 112], [[-1, 1, 0], [2, -5, 3], [0, 2, -2]])
MODELS = {
    "diffusion": (MODEL, "chain"),
    "CEV": (sj.CEV(2.5, 0.5), "chain"),
    "jumps": (KOU, "chain"),
    "subordination": (sj.NIG(15, -5, 0.5), "subordination"),
    "two factors": (HESTON, "chain"),
    "two factors and jumps": (sj.Bates(0.04, 1.5, 0.04, 0.3, -0.7, 0.5, -0.1, 0.1), "chain"),
    "regimes": (sj.RegimeSwitching([[-1, 1], [2, -2]], [MODEL, KOU]), "chain"),
}
OTHERS = [
    sj.Barrier(sj.Put(100), 0.5, 80, 115, rebate=1, rebate_at="expiry"),
    sj.Barrier(sj.Call(100), 0.5, lower=90, rebate=lambda s: (95 - s) / 5),
]


def by_hand(problem, expiry):
    assert sparse.issparse(problem.generator)
    return problem.readout @ linalg.expm(problem.generator.toarray() * expiry) @ problem.terminal


@pytest.mark.parametrize("contract", [CALL, DOWN, *OTHERS], ids=["call", "down", "double", "own"])
@pytest.mark.parametrize("name", MODELS)
def test_the_matrices_give_the_value(name, contract):
    model, method = MODELS[name]
    problem = sj.discretise(contract, model, MARKET, states=300, method=method)
    assert by_hand(problem, 0.5) == pytest.approx(problem.value, abs=2e-7)
    assert problem.value == pytest.approx(
        sj.price(contract, model, MARKET, tol=0.01).value, abs=0.1
    )
    assert problem.readout @ problem.states.clip(max=1e9) == pytest.approx(100)


@pytest.mark.parametrize("contract", [CALL, DOWN, *OTHERS], ids=["call", "down", "double", "own"])
@pytest.mark.parametrize("spot", [100, 85])
@pytest.mark.filterwarnings("ignore:the spot")
def test_a_finite_chain_is_its_own(contract, spot):
    problem = sj.discretise(contract, CHAIN, market := sj.Market(spot, 0.05))
    assert by_hand(problem, 0.5) == pytest.approx(
        sj.price(contract, CHAIN, market).value, abs=1e-12
    )
    assert problem.is_generator


def test_it_is_one_of_the_levels_of_the_price():
    result = sj.price(DOWN, MODEL, MARKET)
    for states, value in zip(result.levels, result.level_values, strict=True):
        problem = sj.discretise(DOWN, MODEL, MARKET, states=states)
        assert (problem.states.size, problem.value) == (states, value)
    assert (problem.mask == (problem.states > 90)).all()
    assert problem.terminal[0] == 2


def test_more_states_converge_at_second_order():
    base = sj.discretise(DOWN, MODEL, MARKET).states.size - 1
    values = [sj.discretise(DOWN, MODEL, MARKET, states=k * base).value for k in (1, 2, 4)]
    assert order(np.array(values) - closed_form(DOWN, MODEL, MARKET)) == pytest.approx(2, abs=0.05)


def test_it_says_whether_the_rates_are_true_ones():
    assert sj.discretise(DOWN, MODEL, MARKET).is_generator
    assert not sj.discretise(DOWN, HESTON, MARKET).is_generator


def test_dates_and_exercise_can_be_followed_by_hand():
    problem = sj.discretise(sj.American(sj.Put(100), 0.5), MODEL, MARKET, states=200)
    step, values = linalg.expm(problem.generator.toarray() * 0.5 / 2000), problem.terminal
    for _ in range(2000):
        values = np.maximum(step @ values, problem.terminal)
    assert problem.readout @ values == pytest.approx(problem.value, abs=2e-3)


def test_what_is_refused():
    for contract in (sj.Asian(sj.Call(100), 1), sj.Barrier(sj.Call(100), 1, 90, knock="in")):
        with pytest.raises(sj.UnsupportedError, match="more than one generator"):
            sj.discretise(contract, MODEL, MARKET)
    with pytest.raises(sj.UnsupportedError, match="needs no chain"):
        sj.discretise(CALL, sj.BlackScholes(0), MARKET)
    with pytest.raises(sj.UnsupportedError, match="fewer states"):
        sj.discretise(CALL, KOU, MARKET, states=10**6)
    with pytest.raises(sj.InputError, match="one number"):
        sj.discretise(sj.European(sj.Call([1, 2]), 1), MODEL, MARKET)
    with pytest.raises(sj.InputError, match=r"^states"):
        sj.discretise(CALL, CHAIN, sj.Market(100), states=200)
