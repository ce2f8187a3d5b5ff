import dataclasses
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import norm

import sojourn as sj
from sojourn.validation import closed_form
from tests.support import cases
from tests.support.checks import assert_agree, assert_honest, order

VASICEK, CIR = sj.Vasicek(-0.005, 0.3, 0.01, 0.015), sj.CIR(0.03, 0.5, 0.04, 0.1)
BROKEN = sj.CIR(0.02, 0.3, 0.03, 0.4)  # 2κθ is about a ninth of σ².
MODELS = pytest.mark.parametrize("model", [VASICEK, CIR, BROKEN], ids=["vasicek", "cir", "broken"])


def bond(model, time):
    return closed_form(sj.ZeroCouponBond(time), model)


def test_the_closed_forms_give_known_values():
    """A bond from W. Runggaldier's tables, and one under a Brownian rate."""
    assert bond(sj.CIR(0.3, 0.3, 0.3, 0.3), 0.5) == pytest.approx(0.86113958, abs=1e-8)
    assert bond(sj.Vasicek(0.05, 0.0, 0.0, 0.02), 3) == pytest.approx(math.exp(-0.15 + 0.0018))


@pytest.mark.parametrize("draw", [cases.bond, cases.bond_option])
@pytest.mark.parametrize("seed", range(1, 21))
def test_random_bonds_and_options(draw, seed):
    *trade, tol = draw(seed)
    assert_honest(sj.price(*trade, tol=tol), closed_form(*trade), 1e-13)


@MODELS
@pytest.mark.parametrize("kind", [sj.Call, sj.Put, sj.DigitalPut])
def test_bond_options(model, kind):
    strikes = bond(model, 5) / bond(model, 1) * np.array([0.97, 1, 1.02])
    option = sj.BondOption(kind(strikes), 1.0, 5.0)
    assert_honest(sj.price(option, model, tol=1e-8), closed_form(option, model))


@pytest.mark.filterwarnings("ignore::sojourn.AccuracyWarning")
@pytest.mark.parametrize("tol", [1e-10, 1e-11, 1e-12])
def test_the_error_covers_rounding_that_a_digital_magnifies(tol):
    strikes = bond(BROKEN, 5) / bond(BROKEN, 1) * np.array([0.97, 1, 1.02])
    option = sj.BondOption(sj.DigitalPut(strikes), 1.0, 5.0)
    result = sj.price(option, BROKEN, tol=tol)
    assert np.all(np.abs(result.value - closed_form(option, BROKEN)) <= result.error)
    assert np.all(result.error < 1e-9)


@MODELS
def test_a_caplet_less_a_floorlet_is_a_forward(model):
    strikes = np.array([-0.01, 0.02])
    cap, floor = (
        sj.price(kind(strikes, 2.0, 2.5, 1e6), model) for kind in (sj.Caplet, sj.Floorlet)
    )
    forward = 1e6 * (bond(model, 2) - (1 + strikes / 2) * bond(model, 2.5))
    assert_honest(cap, floor.value + forward, floor.error)


@MODELS
def test_a_swaption_is_jamshidians_sum_of_options(model):
    coupons = [(2.0, 0.03), (3.0, 0.03), (4.0, 0.03)]
    flows = [*coupons, (4.0, 1.0)]

    def later(rate, time):
        return bond(dataclasses.replace(model, r0=rate), time - 1)

    rate = brentq(lambda r: sum(cash * later(r, t) for t, cash in flows) - 1, 0, 1, xtol=1e-15)
    parts = (c * closed_form(sj.BondOption(sj.Put(later(rate, t)), 1, t), model) for t, c in flows)
    swaption = sj.BondOption(sj.Put(1), 1.0, 4.0, [(1.0, 0.03), *coupons])
    assert_honest(sj.price(swaption, model, tol=1e-8), sum(parts))


def test_an_option_on_a_negative_rate():
    r0, kappa, theta, sigma = dataclasses.astuple(VASICEK)
    memory, spread = (
        -math.expm1(-kappa) / kappa,
        sigma * (-math.expm1(-2 * kappa) / 2 / kappa) ** 0.5,
    )
    mean = r0 + kappa * memory * (theta - r0) - (sigma * memory) ** 2 / 2
    value = bond(VASICEK, 1) * (spread * norm.pdf(mean / spread) - mean * norm.cdf(-mean / spread))
    for payoff in (sj.Put(0), sj.Payoff(lambda r: np.maximum(-r, 0))):
        assert_honest(sj.price(sj.European(payoff, 1.0), VASICEK, tol=1e-9), value)


@MODELS
@pytest.mark.parametrize("on_bond", [True, False])
def test_bermudans_agree_with_a_fine_true_chain(model, on_bond):
    coupons = [(t, 0.02) for t in range(1, 6)]
    option = sj.BondOption(sj.Put(1), 4.0, 5.0, coupons, [0, 1, 2, 3])
    option = option if on_bond else sj.Bermudan(sj.Put(0.02), 5.0, 5)
    found = sj.price(option, model, tol=1e-6)
    chain = model.chain(5.0, 8000 if model is BROKEN else 4000)
    assert_honest(found, sj.price(option, chain, tol=1e-6).value, 3e-7)


@pytest.mark.parametrize("model", [VASICEK, CIR], ids=["vasicek", "cir"])
def test_the_true_chain_is_of_second_order(model):
    errors = [model.chain(5.0, n).arrow_debreu(5.0).sum() - bond(model, 5) for n in (100, 200, 400)]
    assert order(errors) > 1.7
    assert abs(errors[-1]) < 2e-6
    assert sj.chains.Chain.from_model(model, np.linspace(0, 0.2, 30)).conservative


@MODELS
def test_greeks(model):
    option = sj.BondOption(sj.Call(bond(model, 4) / bond(model, 1)), 1.0, 4.0)
    found = sj.greeks(option, model, tol=1e-8)
    for name, key in (("r0", "delta"), ("r0", "r0"), ("theta", "model_theta"), ("sigma", "sigma")):
        up, down = (
            closed_form(option, dataclasses.replace(model, **{name: getattr(model, name) + step}))
            for step in (1e-6, -1e-6)
        )
        assert found[key] == pytest.approx((up - down) / 2e-6, rel=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        sj.CIR(0, 1, 0.05, 0.5),
        sj.CIR(0.05, 0, 0, 0.2),
        sj.Vasicek(0.03, 0, 0, 0.03),
        sj.CIR(0.05, 3, 0, 0.1),
    ],
)
def test_edges_of_the_parameters(model):
    flat = sj.CIR(0.05, 1e-14, 0, 0.2) if model.kappa == 0 and model.sigma == 0.2 else model
    assert_honest(sj.price(sj.ZeroCouponBond(20), model, tol=1e-6), bond(flat, 20), 1e-12)


def test_no_noise_and_no_time():
    certain = sj.Vasicek(0.01, 2.0, 0.05, 0.0)
    value = math.exp(-0.15 + 0.02 * -math.expm1(-6))
    assert_honest(sj.price(sj.ZeroCouponBond(3), certain, tol=1e-9), value)
    assert sj.price(sj.ZeroCouponBond(0), CIR).value == pytest.approx(1, abs=1e-14)
    assert_honest(sj.price(sj.BondOption(sj.Call(0.8), 0, 3), CIR), bond(CIR, 3) - 0.8)


def test_a_bond_under_an_assets_model_is_the_discount_factor():
    found = sj.price(sj.ZeroCouponBond(2), sj.BlackScholes(0.2), sj.Market(100, 0.03))
    assert_honest(found, math.exp(-0.06))


def test_a_defaultable_bond_on_two_factors_is_the_product():
    found = sj.price(sj.ZeroCouponBond(5), sj.Defaultable(CIR, BROKEN), tol=1e-8)
    assert_honest(found, bond(CIR, 5) * bond(BROKEN, 5))


def test_recovery_is_paid_at_the_default():
    def density(t):
        return bond(VASICEK, t) * (bond(CIR, t - 1e-5) - bond(CIR, t + 1e-5)) / 2e-5

    value = bond(VASICEK, 5) * bond(CIR, 5) + 0.4 * quad(density, 0, 5)[0]
    found = sj.price(sj.ZeroCouponBond(5), sj.Defaultable(VASICEK, CIR, 0.4), tol=1e-7)
    assert_honest(found, value, 1e-9)


def test_rate_and_intensity_as_functions_of_one_factor():
    scaled = sj.CIR(1.5 * 0.03, 0.5, 1.5 * 0.04, 0.1 * 1.5**0.5)
    for model in (
        sj.Defaultable(CIR, lambda r: 0.01 + r / 2),
        sj.Defaultable(lambda z: z / 2, lambda z: 0.01 + z, factor=CIR),
    ):
        found = sj.price(sj.ZeroCouponBond(5), model, tol=1e-8)
        assert_honest(found, math.exp(-0.05) * bond(scaled, 5))


def test_a_chain_of_ratings_beside_a_short_rate():
    generator = np.array([[-0.2, 0.2], [0.5, -0.5]])
    ratings = sj.MarkovChain([0.01, 0.08], generator, start=1)
    survival = expm(3 * (generator - np.diag([0.01, 0.08])))[1].sum()
    for rate, discount in ((CIR, bond(CIR, 3)), (0.02, math.exp(-0.06)), (ratings, survival)):
        found = sj.price(sj.ZeroCouponBond(3), sj.Defaultable(rate, ratings), tol=1e-9)
        assert_honest(found, discount * survival, 1e-14)
    assert "rate.sigma" in sj.greeks(sj.ZeroCouponBond(3), sj.Defaultable(CIR, ratings))


def test_an_option_on_two_gaussian_factors_is_one_on_their_sum():
    parts = sj.Vasicek(0.02, 0.3, 0.03, 0.008), sj.Vasicek(0.03, 0.3, 0.02, 0.006)
    option = sj.BondOption(sj.Call(0.86), 1.0, 4.0)
    whole = sj.price(option, sj.Vasicek(0.05, 0.3, 0.05, 0.01), tol=1e-8)
    assert_agree(sj.price(option, sj.Defaultable(*parts), tol=1e-6), whole)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: sj.CIR(-0.01, 1, 0.05, 0.1), "r0"),
        (lambda: sj.Vasicek(0.01, -1, 0.05, 0.1), "kappa"),
        (lambda: sj.BondOption(sj.Call(0.9), 2, 2), "maturity"),
        (lambda: sj.BondOption(sj.Call(0.9), 1, 2, [(3, 0.05)]), "coupons"),
        (lambda: sj.Caplet(-3, 1, 1.5), "strike"),
        (lambda: sj.Defaultable(CIR, -0.1), "intensity"),
        (lambda: sj.Defaultable(CIR, CIR, 40), "recovery"),
        (lambda: sj.Defaultable(0.02, lambda z: z), "factor"),
        (lambda: sj.Defaultable(sj.BlackScholes(0.2), 0.1), "rate"),
        (lambda: sj.Defaultable(CIR, sj.MarkovChain([0.1], [[0]])), "intensity"),
    ],
)
def test_bad_input(make, name):
    with pytest.raises(sj.InputError, match=f"^{name}"):
        make()


def test_what_does_not_apply_says_what_does():
    with pytest.raises(sj.UnsupportedError, match=r"model\.chain"):
        sj.price(sj.Lookback("call", 1.0), CIR)
    with pytest.raises(sj.UnsupportedError, match="BondOption"):
        sj.price(sj.Caplet(0.02, 1, 2), sj.Defaultable(CIR, 0.02))
    with pytest.raises(sj.UnsupportedError, match="CIR, Vasicek"):
        sj.price(sj.Caplet(0.02, 1, 2), sj.BlackScholes(0.2), sj.Market(100))


@pytest.mark.parametrize("expiry", [0.0, 1.0])
@MODELS
def test_a_late_payment_is_worth_the_bond_to_that_date(model, expiry):
    cash = sj.European(sj.Cash(1), expiry, payment=2.5)
    assert_honest(sj.price(cash, model), bond(model, 2.5), 1e-13)


@MODELS
def test_a_late_caplet_less_its_floorlet_is_a_rate_that_is_paid_late(model):
    """Paid one more period later, that is 1/P(1, 1.5) − 1 at a strike of zero."""
    cap, floor = (
        sj.price(kind(0.0, 1, 1.5, payment=2), model) for kind in (sj.Caplet, sj.Floorlet)
    )
    logs = [[math.log(bond(dataclasses.replace(model, r0=r), t)) for r in (0, 1)] for t in (0.5, 1)]
    level, at_one = np.subtract(logs[1], logs[0])
    ratio = sj.European(sj.Payoff(lambda r: np.exp(level + (at_one - level) * r)), 1)
    late = sj.price(ratio, model, tol=1e-8)
    assert (
        abs(cap.value - floor.value - late.value + bond(model, 2)) < cap.error + floor.error + 1e-8
    )
