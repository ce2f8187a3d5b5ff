import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

import sojourn as sj
from sojourn.chains import Chain, modulated, product

COIN = Chain([0, 1], [[-1, 1], [3, -3]])
WALK = Chain([1, 2, 3], [[-2, 2, 0], [1, -1.5, 0.5], [0, 4, -4]])


def test_a_products_law_is_the_product_of_the_laws():
    laws = np.einsum("i,j,k", *(c.distribution(1, 0.7) for c in (COIN, WALK, COIN)))
    for whole in (product(COIN, WALK, COIN), product(product(COIN, WALK), COIN)):
        assert whole.distribution([1, 1, 1], 0.7) == pytest.approx(laws.ravel(), abs=1e-10)
        assert whole.states[whole.index(0, 3, 1)].tolist() == [0, 3, 1]


def test_a_modulated_chain_runs_on_the_drivers_clock():
    fast = Chain(WALK.states, 5 * WALK.generator)
    whole = modulated(COIN, [WALK, fast])
    by_hand = np.kron(COIN.generator.toarray(), np.eye(3))
    by_hand += np.kron(np.diag([1, 5]), WALK.generator.toarray())
    assert whole.generator.toarray() == pytest.approx(by_hand)


def test_killing_and_stopping_on_a_mask():
    whole = product(COIN, WALK)
    mask = whole.states.sum(axis=1) >= 3
    inner = whole.generator.toarray()[~mask][:, ~mask]
    alive = whole.killed(lambda x, y: x + y >= 3).distribution([0, 1], 1.0)
    assert alive == pytest.approx(expm(inner)[0], abs=1e-10)
    stopped = whole.stopped(mask.reshape(2, 3)).distribution([0, 1], 1.0)
    assert (stopped[~mask], stopped.sum()) == (pytest.approx(alive), pytest.approx(1))
    prices = whole.stopped(rate=lambda x, y: x).distribution([0, 1], 1.0)
    assert prices.sum() == pytest.approx(expm(COIN.generator.toarray() - np.diag([0, 1]))[0].sum())


def test_a_product_past_the_limit_is_refused_before_it_is_allocated():
    line = Chain(np.arange(5000), sparse.csr_array((5000, 5000)))
    tracemalloc.start()
    for make in (lambda: product(line, line, line), lambda: modulated(line, [line] * 5000)):
        with pytest.raises(sj.InputError, match="at most 10,000,000 states"):
            make()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (product, "chains"),
        (lambda: product(COIN, np.eye(2)), "each of chains"),
        (lambda: modulated(COIN, [WALK]), "chains"),
        (lambda: modulated(COIN, [WALK, COIN]), "chains must have the same states"),
        (lambda: product(COIN, WALK).killed([True, False]), "mask"),
        (lambda: product(COIN, WALK).killed(np.arange(6)), "mask"),
        (lambda: product(COIN, WALK).killed(True), "mask"),
        (lambda: product(COIN, WALK).index(0, 2.5), "values"),
    ],
)
def test_bad_input(make, name):
    with pytest.raises(sj.InputError, match=f"^{name}"):
        make()
