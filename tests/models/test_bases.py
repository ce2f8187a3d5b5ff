"""A user's model on each public base class, against a built-in twin or another method."""

import math

import numpy as np
import pytest
from scipy import integrate, special

import sojourn as sj
from sojourn.validation import closed_form, cross_check, monte_carlo
from tests.support import own_models as own
from tests.support.scripts import bermudan, dates_of

MARKET = sj.Market(100, 0.04, 0.01)
CALL, DOWN = sj.European(sj.Call(105), 0.75), sj.Barrier(sj.Call(100), 0.75, lower=85)
# Schoutens's fit to the S&P 500.
MEIXNER = own.Meixner(0.3977, -1.494, 0.3462)
CONTRACTS = [
    CALL,
    DOWN,
    sj.Barrier(sj.Put(100), 0.75, upper=115, monitoring=39),
    sj.Bermudan(sj.Put(100), 0.75, 3),
    sj.American(sj.Put(100), 0.75),
    sj.Asian(sj.Call(100), 0.75, 9),
    sj.Lookback("call", 0.75, 100, monitoring=9),
    sj.Cliquet(0.75, 3, -0.05, 0.05, 0.0),
    sj.VarianceSwap(0.04, 0.75, 39),
    sj.Recursion(sj.Call(0.2), 0.75, 4, h=np.abs),
    bermudan(100, dates_of(0.75, 3))[0],
]


def agree(contract, first, second, market=MARKET, **options):
    one, other = (sj.price(contract, model, market, **options) for model in (first, second))
    assert one.converged
    assert abs(one.value - other.value) <= one.error + other.error
    return one


def test_a_meixner_call_is_the_integral_against_its_known_law():
    a, b, d = MEIXNER.a, MEIXNER.b, MEIXNER.d * CALL.expiry
    forward = 100 * math.exp(0.03 * 0.75) * (math.cos((a + b) / 2) / math.cos(b / 2)) ** (2 * d)
    norm = (2 * math.cos(b / 2)) ** (2 * d) / (2 * a * math.pi * math.gamma(2 * d))

    def paid(x):
        density = norm * math.exp(b * x / a + 2 * special.loggamma(d + 1j * x / a).real)
        return (forward * math.exp(x) - 105) * density

    exact = math.exp(-0.04 * 0.75) * integrate.quad(paid, math.log(105 / forward), 8)[0]
    for method in ("fourier", "chain"):
        result = sj.price(CALL, MEIXNER, MARKET, method=method)
        assert abs(result.value - exact) <= result.error <= 1e-3


@pytest.mark.parametrize("contract", CONTRACTS, ids=lambda each: type(each).__name__)
@pytest.mark.slow
def test_meixner_gets_every_contract(contract):
    on_returns = isinstance(contract, sj.Cliquet | sj.VarianceSwap | sj.Recursion)
    result = sj.price(contract, MEIXNER, MARKET, tol=1e-4 if on_returns else 2e-3)
    paths = monte_carlo(contract, MEIXNER, MARKET, paths=20_000)
    assert result.converged
    assert (
        abs(result.value - paths.value) <= 4 * paths.error + paths.bias + 0.02 * paths.lower_bound
    )


def test_meixner_has_greeks_and_is_recovered_by_calibration():
    moved = [own.Meixner(MEIXNER.a, MEIXNER.b, MEIXNER.d + step) for step in (-1e-3, 1e-3)]
    low, high = (sj.price(CALL, model, MARKET, tol=1e-7).value for model in moved)
    assert sj.greeks(CALL, MEIXNER, MARKET)["d"] == pytest.approx((high - low) / 2e-3, rel=1e-3)
    strikes, expiries = np.tile([85.0, 95, 105, 115], 2), np.repeat([0.5, 1.0], 4)
    prices = [
        sj.price(sj.European(sj.Call(k), t), MEIXNER, MARKET, tol=1e-7).value
        for k, t in zip(strikes, expiries, strict=True)
    ]
    quotes = {"strike": strikes, "expiry": expiries, "price": prices, "option": ["call"] * 8}
    fit = sj.calibrate(own.Meixner(0.3, -1.0, 0.5), quotes, MARKET)
    assert (fit.model.a, fit.model.b) == pytest.approx((MEIXNER.a, MEIXNER.b), rel=1e-3)


@pytest.mark.parametrize("contract", CONTRACTS[:6], ids=lambda each: type(each).__name__)
def test_an_own_levy_model_is_its_built_in_twin(contract):
    agree(contract, own.OwnKou(0.15, 2, 0.3, 12, 8), sj.Kou(0.15, 2, 0.3, 12, 8))


def test_an_own_levy_model_can_be_a_regime():
    models = (kind(0.15, 2, 0.3, 12, 8) for kind in (own.OwnKou, sj.Kou))
    agree(
        CALL, *(sj.RegimeSwitching([[-1, 1], [2, -2]], [m, sj.BlackScholes(0.1)]) for m in models)
    )


def test_the_strip_is_located_at_a_pole_and_at_a_branch_point():
    assert own.OwnKou(0.15, 2, 0.3, 12, 8).moment_strip() == pytest.approx((-8, 12), rel=1e-3)
    ends = [(side * math.pi - MEIXNER.b) / MEIXNER.a for side in (-1, 1)]
    assert MEIXNER.moment_strip() == pytest.approx(ends, rel=1e-3)


def test_an_exponent_and_a_density_that_disagree_are_refused():
    class Halved(own.Meixner):
        def levy_density(self, y):
            return super().levy_density(y) / 2

    class Mirrored(own.Meixner):
        def levy_density(self, y):
            return super().levy_density(-y)

    class Doubled(sj.Kou):
        def jump_exponent(self, s):
            return 2 * super().jump_exponent(s)

    for model in (Halved(0.4, -1.5, 0.35), Mirrored(0.4, -1.5, 0.35), Doubled(0.1, 1, 0.3, 12, 8)):
        with pytest.raises(sj.InputError, match="must describe the same jumps"):
            sj.price(CALL, model, MARKET)
    with pytest.raises(sj.InputError, match="no martingale"):
        sj.price(CALL, own.OwnKou(0.15, 2, 0.3, 0.9, 8), MARKET)


def test_overriding_both_of_a_built_in_models_functions_is_followed():
    class Doubled(sj.Kou):
        def jump_exponent(self, s):
            return 2 * super().jump_exponent(s)

        def levy_density(self, y):
            return 2 * super().levy_density(y)

    for contract in (CALL, DOWN):
        agree(contract, Doubled(0.15, 1, 0.3, 12, 8), sj.Kou(0.15, 2, 0.3, 12, 8))


@pytest.mark.slow
def test_increments_that_change_with_time():
    model = own.QuickeningKou(0.15, 2)
    for method in ("fourier", "chain"):
        agree(CALL, model, sj.Kou(0.15, 2 * 0.75, 0.3, 12, 8), method=method)
    assert cross_check(DOWN, model, MARKET, paths=20_000)


def test_local_jumps():
    agree(DOWN, own.OwnLocalKou(0.15, 2), sj.LocalLevy(0.15, 2, 0.3, 12, 8, -0.5, 100))


@pytest.mark.slow
def test_a_two_factor_model_with_jumps():
    parameters = 0.04, 1.5, 0.05, 0.4, -0.6
    model, twin = own.OwnBates(*parameters), sj.Bates(*parameters, 0.5, -0.15, 0.2)
    result, paths = (
        agree(DOWN, model, twin, tol=0.01),
        monte_carlo(DOWN, model, MARKET, paths=30_000),
    )
    assert abs(result.value - paths.value) <= 4 * paths.error + paths.bias
    agree(sj.European(sj.Put(60), 0.75), model, twin, tol=0.01)


def test_an_override_of_bates_keeps_its_jumps():
    class Doubled(sj.Bates):
        def volatility(self, prices, factors):
            return 2 * np.sqrt(factors)

    jumps = 0.5, -0.15, 0.2
    twin = sj.Bates(0.04, 1.5, 0.08, 0.4, -0.6, *jumps)
    agree(CALL, Doubled(0.01, 1.5, 0.02, 0.2, -0.6, *jumps), twin, tol=0.01)


@pytest.mark.parametrize("contract", [CALL, CONTRACTS[5], CONTRACTS[9]], ids=["call", "Asian", "Y"])
def test_stochastic_volatility_gets_the_fourier_routes(contract):
    parameters = 0.04, 1.5, 0.05, 0.4, -0.6
    assert agree(contract, own.OwnHeston(*parameters), sj.Heston(*parameters)).method == "fourier"


def test_a_transform_that_is_not_the_models_is_refused():
    class Wrong(own.OwnHeston):
        def factor_volatility(self, factors):
            return 1.2 * super().factor_volatility(factors)

    with pytest.raises(sj.InputError, match="log_moment must be that of the model's"):
        sj.price(CALL, Wrong(0.04, 1.5, 0.05, 0.4, -0.6), MARKET)


@pytest.mark.parametrize("sigma", [0.1, 0.3])
@pytest.mark.parametrize(
    "contract", [sj.ZeroCouponBond(5.0), sj.BondOption(sj.Put(0.87), 1.0, 5.0)]
)
def test_an_own_short_rate(contract, sigma):
    result = sj.price(contract, own.OwnCIR(0.03, 0.5, 0.04, sigma))
    exact = closed_form(contract, sj.CIR(0.03, 0.5, 0.04, sigma))
    assert abs(result.value - exact) <= result.error <= 1e-5


def test_a_lognormal_short_rate_against_its_paths():
    bond, model = sj.ZeroCouponBond(5.0), own.BlackKarasinski(0.03, 0.3, 0.04, 0.3)
    assert cross_check(bond, model, paths=20_000)
    assert sj.greeks(bond, model)["mean"] < 0


def test_an_own_rate_that_reaches_its_floor_is_simulated_without_bias():
    assert cross_check(sj.ZeroCouponBond(10.0), own.OwnCIR(0.03, 0.2, 0.02, 0.25), paths=30_000)


def test_an_exponent_that_is_zero_over_zero_at_zero():
    class Uniform(sj.Levy):
        def diffusion_volatility(self):
            return 0.15

        def jump_exponent(self, s):
            return (np.exp(0.1 * s) - np.exp(-0.3 * s)) / (0.4 * s) - 1

        def levy_density(self, y):
            return ((y > -0.3) & (y < 0.1)) / 0.4

    assert cross_check(CALL, Uniform(), MARKET, paths=30_000)


def test_an_override_of_a_built_in_short_rate_is_followed():
    class Higher(sj.Vasicek):
        def drift(self, rates):
            return super().drift(rates) + self.kappa * 0.01

    agree(
        sj.ZeroCouponBond(5.0),
        Higher(0.02, 0.3, 0.03, 0.01),
        sj.Vasicek(0.02, 0.3, 0.04, 0.01),
        None,
    )
