import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import sojourn as sj
from sojourn.market import shifted
from sojourn.validation import closed_form, cross_check, monte_carlo
from sojourn.validation.report.references import cases
from tests.support import hull_white
from tests.support.checks import assert_honest

CURVE = sj.Curve([0.5, 1, 2, 5, 10], [0.02, 0.023, 0.027, 0.033, 0.038])
MODEL, HAZARD = sj.HullWhite(0.1, 0.01, CURVE), sj.CIR(0.02, 0.3, 0.03, 0.1)
COUPONS = [(t, 0.035) for t in range(1, 6)]
EUROPEAN = sj.BondOption(sj.Put(1), 2, 5, COUPONS)
BERMUDAN = sj.BondOption(sj.Put(1), 4, 5, COUPONS, [1, 2, 3])


@pytest.mark.parametrize("name", ["caplet-inverted", "swaption-receiver-sloping", "bond-sloping"])
def test_the_closed_forms_give_known_values(name):
    case = cases()[f"hull-white-{name}"]
    assert closed_form(*case.trade) == pytest.approx(case.value, abs=case.uncertainty)


@pytest.mark.parametrize("seed", [*range(18), 220, 373, 860, 1862])
def test_random_trades(seed):
    """The last four have levels that agree by chance, or a strike beyond the lattice."""
    contract, model, tol = hull_white.trade(seed)
    assert_honest(sj.price(contract, model, tol=tol), closed_form(contract, model), 1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_bermudans_agree_with_quadrature(seed):
    curve = hull_white.model(np.random.default_rng(seed)).curve
    model = sj.HullWhite(0.05 * seed, 0.012, curve)
    assert_honest(sj.price(BERMUDAN, model, tol=1e-6), hull_white.bermudan(BERMUDAN, model), 2e-9)


@pytest.mark.parametrize("expiry", [1.5, 2.0, 2.0 - 1e-13])
def test_the_rate_is_normal_about_the_forward_that_follows_expiry(expiry):
    forward = -math.log(CURVE.discount(expiry + 0.25) / CURVE.discount(expiry)) / 0.25
    spread = 0.01 * math.sqrt(-math.expm1(-0.2 * expiry) / 0.2)
    d = (forward - 0.03) / spread
    value = CURVE.discount(expiry) * spread * (norm.pdf(d) + d * norm.cdf(d))
    assert_honest(sj.price(sj.European(sj.Call(0.03), expiry), MODEL, tol=1e-8), value)


@pytest.mark.parametrize("expiry", [0.0, 1.5])
def test_a_late_payment_is_worth_the_bond_to_that_date(expiry):
    cash = sj.European(sj.Cash(1), expiry, payment=3.0)
    assert_honest(sj.price(cash, MODEL), CURVE.discount(3.0), 1e-13)


def test_with_no_noise_the_curve_is_followed():
    bond = CURVE.discount
    swaps = (bond(k) - bond(5) - 0.035 * sum(map(bond, range(k + 1, 6))) for k in range(1, 5))
    assert_honest(sj.price(BERMUDAN, sj.HullWhite(0.1, 0, CURVE)), max(swaps))
    digital = sj.European(sj.DigitalCall(0.03), 2)
    for model in (sj.HullWhite(0, 0, 0.03), sj.Vasicek(0.03, 0.1, 0.03, 0)):
        assert_honest(sj.price(digital, model), math.exp(-0.06))


def test_greeks():
    moves = {
        "kappa": lambda h: sj.HullWhite(0.1 + h, 0.01, CURVE),
        "sigma": lambda h: sj.HullWhite(0.1, 0.01 + h, CURVE),
        "curve": lambda h: sj.HullWhite(0.1, 0.01, shifted(CURVE, h)),
    }
    greeks = sj.greeks(EUROPEAN, MODEL, tol=1e-7)
    for name, move in (moves | {"rate": moves["curve"]}).items():
        up, down = (closed_form(EUROPEAN, move(h)) for h in (1e-6, -1e-6))
        assert greeks[name] == pytest.approx((up - down) / 2e-6, rel=1e-4)
    bond = sj.price(sj.ZeroCouponBond(5), MODEL, tol=1e-9)
    assert bond.delta == pytest.approx(math.expm1(-0.5) / 0.1 * bond.value)
    # The bond's equation, with a drift that is 0 today.
    assert bond.theta == pytest.approx(0.02 * bond.value - 0.01**2 / 2 * bond.gamma)


def test_an_issuer_on_the_curve():
    def recovered(time):
        return 0.4 * 0.03 * math.exp(-0.03 * time) * CURVE.discount(time)

    value = CURVE.discount(7) * math.exp(-0.21) + quad(recovered, 0, 7, points=CURVE.times[:4])[0]
    issuer = sj.Defaultable(MODEL, 0.03, 0.4)
    assert_honest(sj.price(sj.ZeroCouponBond(7), issuer, tol=1e-9), value)
    bond = sj.ZeroCouponBond(3)
    value = CURVE.discount(3) * closed_form(bond, HAZARD)
    assert_honest(sj.price(bond, sj.Defaultable(MODEL, HAZARD)), value)


@pytest.mark.parametrize(
    "contract", [EUROPEAN, sj.Caplet(0.03, 2, 2.5, payment=3), sj.Bermudan(sj.Put(0.03), 3, 3)]
)
def test_simulation_agrees(contract):
    assert cross_check(contract, MODEL, paths=4000)


def test_simulation_follows_the_steps_in_the_forward_rate():
    simulated = monte_carlo(sj.ZeroCouponBond(3), sj.HullWhite(0, 0, CURVE), paths=2, steps=7)
    assert simulated.value == pytest.approx(CURVE.discount(3), abs=1e-14)


@pytest.mark.parametrize(
    "model", [MODEL, sj.HullWhite(0, 0.01, -0.005), sj.Defaultable(MODEL, 0.1)]
)
def test_it_is_stored(model):
    assert sj.from_dict(sj.to_dict(model)) == model


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: sj.HullWhite(-0.1, 0.01, 0.03), "kappa"),
        (lambda: sj.HullWhite(0.1, math.nan, 0.03), "sigma"),
        (lambda: sj.HullWhite(0.1, 0.01, [0.02, 0.03]), "curve must be a Curve"),
        (lambda: sj.price(sj.ZeroCouponBond(30), sj.HullWhite(0.01, 1, 0.03)), "sigma"),
        (lambda: sj.price(sj.ZeroCouponBond(30), sj.HullWhite(0.1, 0.01, 4)), "curve"),
    ],
)
def test_bad_input(make, name):
    with pytest.raises(sj.InputError, match=f"^{name}"):
        make()


@pytest.mark.parametrize(
    "make",
    [
        lambda: MODEL.chain(5.0),
        lambda: sj.chains.Chain.from_model(MODEL, np.linspace(0, 0.1, 9)),
        lambda: sj.Defaultable(MODEL, lambda rate: rate / 2),
        lambda: sj.Defaultable(0.02, MODEL),
        lambda: sj.price(EUROPEAN, MODEL, sj.Market(1, CURVE)),
        lambda: closed_form(sj.BondOption(sj.Put(1), 1, 4, [(2, 0.1), (3, -0.1)]), MODEL),
    ],
)
def test_what_it_cannot_do_is_refused(make):
    with pytest.raises(sj.UnsupportedError, match="HullWhite"):
        make()
