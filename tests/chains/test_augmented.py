import itertools

import numpy as np
import pytest
from scipy.linalg import expm

import sojourn as sj
from sojourn.chains import Chain

RATES = np.array([[-3.0, 2, 1], [1, -1.5, 0.5], [0.5, 4, -4.5]])
CHAIN = Chain([1, 2, 4], RATES)


@pytest.mark.parametrize(("statistic", "update"), [("maximum", max), ("minimum", min)])
def test_a_watched_extremum_matches_the_dense_product(statistic, update):
    product = np.zeros((3, 3, 3, 3))
    for i, h, j in itertools.product(range(3), repeat=3):
        product[i, h, j, h if i == j else update(h, j)] += RATES[i, j]
    exact = expm(0.7 * product.reshape(9, 9))[4].reshape(3, 3)
    assert CHAIN.augmented(statistic).distribution(2, 0.7) == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize(("statistic", "levels"), [("maximum", None), ("sum", np.arange(9))])
def test_dates_match_a_sum_over_paths(statistic, levels):
    augmented, step = CHAIN.augmented(statistic, levels), expm(0.5 * RATES)
    exact = np.zeros((3, augmented.levels.size))
    for i, j in itertools.product(range(3), repeat=2):
        seen = CHAIN.states[[i, j]]
        level = seen.sum() if statistic == "sum" else max(2, *seen)
        exact[j, augmented.levels == level] += step[1, i] * step[i, j]
    assert augmented.distribution(2, 1.0, [0.5, 1.0]) == pytest.approx(exact, abs=1e-10)


def test_an_integral_keeps_its_mean():
    values, system = np.array([-1.0, 0.5, 2]), np.zeros((4, 4))
    system[:3] = np.column_stack([RATES, values])
    augmented = CHAIN.augmented("integral", np.linspace(-3, 5, 161), values=values)
    mean = augmented.distribution(2, 1.0).sum(axis=0) @ augmented.levels
    assert mean == pytest.approx(expm(system)[1, 3], abs=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CHAIN.augmented("mean"), "statistic"),
        (lambda: CHAIN.augmented("sum"), "levels"),
        (lambda: CHAIN.augmented("sum", [0, 1]).distribution(2, 1.0), "dates"),
        (lambda: CHAIN.augmented("sum", np.arange(2e6)), "at most"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(sj.InputError, match=message):
        make()
