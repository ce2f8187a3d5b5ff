"""Second factors as calibrations give them, with a variance that reaches zero."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import sojourn as sj
from tests.support import fitted, heston
from tests.support.checks import assert_agree, assert_honest

HESTON, MARKET = sj.Heston(0.03, 2.0, 0.05, 1.0, -0.72), sj.Market(100, 0.04, 0.01)
BATES = sj.Bates(0.02, 1.5, 0.04, 0.6, -0.7, 0.3, -0.12, 0.15)
NO_TOUCH, CLIQUET = sj.Barrier(sj.Cash(1), 0.5, 88, 112), sj.Cliquet(0.5, 4, -0.02, 0.03, 0.0)


@dataclass(frozen=True)
class Own(sj.TwoFactor):
    """Heston's coefficients for a variance raised by `factor_floor`, with no transform."""

    xi: float
    rho: float = -0.72
    factor_floor = 1.0

    def factor_start(self):
        return 1.03

    def factor_drift(self, factors):
        return 2.0 * (1.05 - factors)

    def factor_volatility(self, factors):
        return self.xi * np.sqrt(factors - 1)

    def volatility(self, prices, factors):
        return np.sqrt(factors - 1)


@pytest.mark.parametrize("name", fitted.EXACT)
@pytest.mark.slow
def test_errors_are_honest(name):
    for seed in range(4):
        *trade, tol = fitted.exact_trade(name, seed)
        result = sj.price(*trade, tol=tol, method="chain" if name == "european" else None)
        assert_honest(result, fitted.EXACT[name][1](*trade), 1e-9)


def test_the_error_at_a_corner_falls_geometrically():
    result = sj.price(NO_TOUCH, HESTON, MARKET, tol=1e-6)
    assert_honest(result, 0.568912, 2e-6)
    errors = np.abs(np.subtract(result.level_values[:4], result.value))
    assert (errors[1:] < errors[:-1] / 3).all()


@pytest.mark.parametrize("contract", [NO_TOUCH, CLIQUET, sj.Asian(sj.Put(100), 0.5, 4)], ids=type)
def test_a_users_two_factor_model_takes_the_same_elements(contract):
    tol = 3e-3 if isinstance(contract, sj.Asian) else 1e-4
    own, built_in = (sj.price(contract, model, MARKET, tol=tol) for model in (Own(1.0), HESTON))
    assert own.solver == "spectral"
    assert_agree(own, built_in)
    assert (own.delta, own.theta) == pytest.approx((built_in.delta, built_in.theta), abs=10 * tol)


@pytest.mark.parametrize("model", [BATES, sj.CTMCHeston(0.03, 2, 0.05, 0.5, -0.7, 4)], ids=type)
@pytest.mark.slow
def test_densities_stepped_forward_agree_with_the_transform(model):
    chain, fourier = (
        sj.price(CLIQUET, model, MARKET, tol=2e-4, method=method) for method in ("chain", "fourier")
    )
    assert_agree(chain, fourier)
    assert chain.theta == pytest.approx(fourier.theta, abs=2e-3)


@pytest.mark.slow
def test_a_dividend_moves_the_densities():
    market, calm = replace(MARKET, dividends=[(0.2, 2.0)]), sj.Heston(0.04, 1, 0.04, 0, 0)
    prices = (sj.price(CLIQUET, model, market, tol=1e-4) for model in (calm, sj.BlackScholes(0.2)))
    assert_agree(*prices)


def test_greeks_on_elements_are_those_of_the_exact_price():
    option, model = sj.Barrier(sj.Call(100), 1.0, lower=90), replace(HESTON, rho=0.0)

    def exact(spot=100.0, **changes):
        return heston.single_barrier(option, replace(model, **changes), sj.Market(spot, 0.03, 0.03))

    risks = sj.greeks(option, model, sj.Market(100, 0.03, 0.03), tol=1e-4)
    assert risks["delta"] == pytest.approx((exact(100.01) - exact(99.99)) / 0.02, abs=1e-4)
    assert risks["gamma"] == pytest.approx(
        (exact(100.1) - 2 * exact() + exact(99.9)) / 0.01, abs=2e-4
    )
    for name in ("v0", "kappa", "xi"):
        up, down = (exact(**{name: getattr(model, name) * (1 + k)}) for k in (1e-4, -1e-4))
        assert risks[name] == pytest.approx((up - down) / (2e-4 * getattr(model, name)), rel=2e-3)


def test_arrays_of_strikes_and_spots_share_the_elements():
    strikes, spots = np.array([92.0, 100.0, 110.0]), np.array([[91.0], [100.0], [125.0]])
    model, option = replace(HESTON, rho=0.0), sj.Barrier(sj.Call(strikes), 1.0, lower=90)
    exact = [
        [
            heston.single_barrier(replace(option, payoff=sj.Call(k)), model, sj.Market(s))
            for k in strikes
        ]
        for s in spots[:, 0]
    ]
    assert_honest(sj.price(option, model, sj.Market(spots)), exact)


@pytest.mark.slow
def test_a_variance_with_no_finite_mean_is_no_converged_price():
    """Near zero a simple return's variance is like 1/price, and SABR's density stays positive."""
    option = sj.VarianceOption(sj.Call(0.05), 1.0, 4, returns="simple")
    with pytest.warns(sj.AccuracyWarning):
        result = sj.price(option, sj.SABR(2.0, 0.5, 0.8, -0.4), sj.Market(100))
    assert result.error > 1e-3


@pytest.mark.parametrize(
    "option",
    [sj.Lookback("put", 0.5), sj.Lookback("call", 0.5), sj.Lookback("put", 0.5, 95, 98, 3)],
)
def test_touches_on_shared_elements_agree_with_one_that_scales(option):
    models = Own(0.4), replace(HESTON, xi=0.4)
    own, built_in = (sj.price(option, model, MARKET, tol=1e-2) for model in models)
    assert "share one set" in own.route
    assert_agree(own, built_in)
    for name in ("delta", "gamma", "theta"):
        assert abs(getattr(own, name) - getattr(built_in, name)) < getattr(own, f"{name}_error")


def test_an_average_allows_for_a_rise_after_a_fall():
    *trade, tol = fitted.exact_trade("asian", 45)
    assert_honest(sj.price(*trade, tol=tol), heston.geometric_asian(*trade), 1e-9)
