"""Small samples of the sweeps that `make sweep` runs in full."""

import pytest

import sojourn as sj
from sojourn.validation import closed_form
from tests.support import cases, heston
from tests.support.checks import assert_honest
from tests.support.quadrature import integrate


@pytest.mark.parametrize(
    ("draw", "exact", "count"),
    [
        (cases.continuous_barrier, closed_form, 500),
        (cases.cev_european, closed_form, 100),
        (cases.discrete_barrier, integrate, 100),
        (cases.bermudan, integrate, 50),
        (cases.with_dividends, integrate, 100),
        (cases.heston_european, heston.european, 40),
        (cases.heston_double_barrier, heston.double_barrier, 40),
        (cases.lookback, closed_form, 100),
    ],
)
@pytest.mark.slow
def test_errors_are_honest(draw, exact, count):
    covered = 0
    for seed in range(count):
        *trade, tol = draw(seed)
        result = sj.price(*trade, tol=tol, method="chain")
        miss = abs(result.value - exact(*trade))
        assert result.converged, seed
        assert miss <= tol, seed
        covered += miss <= result.error
    assert covered >= 0.99 * count


@pytest.mark.parametrize(
    ("draw", "count"), [(cases.geometric_asian, 100), (cases.variance_swap, 15)]
)
def test_the_recursion_is_honest(draw, count):
    for seed in range(count):
        *trade, tol = draw(seed)
        assert_honest(sj.price(*trade, tol=tol), closed_form(*trade), 1e-12)
