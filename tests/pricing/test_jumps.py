import dataclasses
import math

import numpy as np
import pytest

import sojourn as sj
from sojourn.validation import closed_form
from tests.pricing.test_refinement import raw_values
from tests.support import cases, lewis
from tests.support.checks import MARKET, MODEL, assert_agree, assert_honest, order
from tests.support.kou_wang import transform_price
from tests.support.quadrature import integrate

KOU, PUT = sj.Kou(0.2, 3, 0.3, 20, 10), sj.Put(100)
SATO = sj.VGSato(0.25, 0.1, -0.1, 0.5)
ADDITIVE = [
    KOU,
    sj.Merton(0.15, 1, -0.1, 0.2),
    sj.VarianceGamma(0.2, 0.1, -0.2),
    sj.NIG(12, -4, 0.4),
    sj.CGMY(1, 6, 10, 0.6),
    SATO,
]
LOCAL = [
    sj.LocalLevy(0.2, 3, 0.3, 20, 10, -0.7, 100),
    sj.JumpDiffusion(0.2, lambda s, y: 8 * np.exp(-((y / (0.1 + 5 / (s + 50))) ** 2))),
]
PAYING = sj.Market(100, sj.Curve([0.2, 1], [0.02, 0.05]), 0.01, [(0.3, 2)])


def name(model):
    return type(model).__name__


@pytest.mark.slow
def test_kou_barriers_against_the_transform():
    for seed in range(40):
        *trade, tol = cases.kou_barrier(seed)
        assert_honest(sj.price(*trade, tol=tol), transform_price(*trade), 1e-7)


@pytest.mark.parametrize("model", ADDITIVE, ids=name)
@pytest.mark.parametrize(
    "contract",
    [
        sj.European(sj.DigitalCall([95, 110], 10), 0.5),
        sj.Bermudan(PUT, 0.5, 5),
        sj.Barrier(PUT, 0.5, 85, 120, rebate=lambda s: s / 50, monitoring=4),
    ],
    ids=name,
)
def test_the_chain_against_fourier_with_curves_and_dividends(model, contract):
    chain, fourier = (
        sj.price(contract, model, PAYING, method="chain"),
        sj.price(contract, model, PAYING, tol=1e-5),
    )
    assert fourier.method == "fourier"
    assert_agree(chain, fourier)
    for greek in ("delta", "gamma", "theta"):
        errors = getattr(chain, f"{greek}_error") + getattr(fourier, f"{greek}_error")
        assert np.all(np.abs(getattr(chain, greek) - getattr(fourier, greek)) <= errors + 1e-3)


@pytest.mark.parametrize("model", ADDITIVE + LOCAL, ids=name)
@pytest.mark.slow
def test_more_rights_are_worth_more(model):
    def value(contract):
        result = sj.price(contract, model, PAYING, tol=2e-3)
        assert result.converged
        return result.value

    ladder = [
        sj.Barrier(PUT, 0.5, upper=115),
        sj.Barrier(PUT, 0.5, upper=115, monitoring=3),
        sj.European(PUT, 0.5),
    ]
    ladder += [sj.Bermudan(PUT, 0.5, 2), sj.Bermudan(PUT, 0.5, 10), sj.American(PUT, 0.5)]
    values = [value(contract) for contract in ladder]
    assert np.diff(values).min() > -2e-3
    assert values[-1] - values[-2] < 0.05
    out, late = (
        value(sj.Barrier(PUT, 0.5, upper=115, knock=knock, exercise="american"))
        for knock in ("out", "in")
    )
    assert values[0] < out < values[-1] < out + late + 4e-3
    assert values[2] - values[0] < late + 4e-3


@pytest.mark.parametrize("knock", ["in", "out"])
@pytest.mark.parametrize("monitoring", [None, 4])
def test_dense_american_barriers_without_jumps_match_the_diffusion(knock, monitoring):
    contract = sj.Barrier(
        PUT, 1.0, 88, 125, knock, rebate=1, monitoring=monitoring, exercise="american"
    )
    dense, banded = (
        sj.price(contract, model, PAYING, tol=3e-3) for model in (sj.Kou(0.25, 0, 0.5, 9, 9), MODEL)
    )
    assert_agree(dense, banded)
    assert dense.theta == pytest.approx(banded.theta, abs=0.02)
    assert dense.exercise_boundary.prices.max() <= 130


def test_fourier_under_black_scholes():
    for contract in (sj.Bermudan(PUT, 1.0, 12), sj.Barrier(sj.Call(100), 1.0, 95, monitoring=252)):
        found = sj.price(contract, MODEL, MARKET, tol=1e-7, method="fourier")
        assert_honest(found, integrate(contract, MODEL, MARKET), 1e-9)
    option = sj.European(sj.Call(np.linspace(50, 200, 31)), 1.0)
    assert_honest(
        sj.price(option, MODEL, MARKET, tol=1e-8, method="fourier"),
        closed_form(option, MODEL, MARKET),
    )


@pytest.mark.parametrize("strike", [99, 100, 100.5])
def test_a_one_day_digital_under_an_unbounded_density(strike):
    from scipy import integrate as quadrature
    from scipy import special

    expiry, drift = 1 / 365, math.log(1 + 0.2 * 0.14 - 0.1 * 0.12**2) / 0.2

    def given_clock(chance):
        clock = max(0.2 * special.gammaincinv(expiry / 0.2, chance), 1e-100)
        return special.ndtr(
            (math.log(100 / strike) + drift * expiry - 0.14 * clock) / (0.12 * clock**0.5)
        )

    exact = quadrature.quad(
        given_clock, 0, 1, points=[0.7, 0.8, 0.9, 0.95, 0.99], epsabs=1e-10, limit=200
    )[0]
    option = sj.European(sj.DigitalCall(strike), expiry)
    assert_honest(
        sj.price(option, sj.VarianceGamma(0.12, 0.2, -0.14), sj.Market(100), tol=1e-6), exact, 1e-9
    )


@pytest.mark.parametrize(
    "model", [sj.CGMY(1, 9, 8, 0.5), sj.CGMY(0.1, 9, 8, 1.5), *ADDITIVE[2:4]], ids=str
)
@pytest.mark.parametrize("payoff", [sj.Cash(), sj.Call(100)])
def test_subordination_agrees_with_the_levy_density(model, payoff):
    contract = sj.Barrier(payoff, 0.1, 80, 120)
    tol = 1e-4 if isinstance(payoff, sj.Cash) else 1e-3
    found = sj.price(contract, model, MARKET, tol=tol, method="subordination")
    assert_agree(found, sj.price(contract, model, MARKET, tol=tol / 10))


def test_the_raw_error_under_jumps_is_of_second_order():
    steps = np.diff(
        raw_values(sj.Barrier(sj.Call(103), 1.0, upper=120), KOU, MARKET, [8, 16, 32, 64])
    )
    assert order(steps) == pytest.approx(2, abs=0.1)


def test_sato_converges_in_states_and_in_time_steps(monkeypatch):
    def graded_pieces(start, end, count, power):
        edges = np.linspace(start**power, end**power, count + 1) ** (1 / power)
        return list(zip([start, *edges[1:-1]], [*edges[1:-1], end], strict=True))

    contract, model = sj.Barrier(sj.Cash(), 0.1, 80, 120), sj.VGSato(1, 1 / 26.4, 0, 0.53)
    market, table = sj.Market(100, 0.02), []
    for steps in (5, 10, 20, 40):
        monkeypatch.setattr(
            sj.VGSato, "_pieces", lambda self, a, b, _, n=steps: graded_pieces(a, b, n, self.gamma)
        )
        table.append(raw_values(contract, model, market, [2, 4, 8]))
    monkeypatch.undo()
    assert order(np.diff(table, axis=0)[:, -1]) > 1.3
    assert np.abs(np.diff(table, axis=1)).max() < 1e-4
    assert table[-1][-1] == pytest.approx(
        sj.price(contract, model, market, tol=1e-4).value, abs=5e-4
    )


@pytest.mark.parametrize(
    ("contract", "method"),
    [(sj.European(sj.Call(105), 0.75), "fourier"), (sj.Barrier(PUT, 0.75, 85, rebate=1), "chain")],
)
@pytest.mark.slow
def test_greeks_under_jumps(contract, method):
    def exact(contract=contract, model=KOU, market=MARKET):
        return (
            transform_price(contract, model, market)
            if method == "chain"
            else lewis.call(105, contract.expiry, model, market)
        )

    def slope(role, thing, field):
        step = 2e-3 * getattr(thing, field)
        moved = (
            dataclasses.replace(thing, **{field: getattr(thing, field) + way * step})
            for way in (1, -1)
        )
        up, down = (exact(**{role: each}) for each in moved)
        return (up - down) / (2 * step)

    expected = {field: slope("model", KOU, field) for field in vars(KOU)}
    expected |= {field: slope("market", MARKET, field) for field in ("rate", "dividend_yield")}
    expected |= {
        "delta": slope("market", MARKET, "spot"),
        "theta": -slope("contract", contract, "expiry"),
    }
    found = sj.greeks(contract, KOU, MARKET, tol=1e-5)
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("model", ADDITIVE + LOCAL, ids=name)
@pytest.mark.slow
def test_each_models_greeks_match_repricing(model):
    contract = sj.Barrier(PUT, 0.5, upper=115)
    found = sj.greeks(contract, model, PAYING, tol=2e-3)
    field = next(iter(vars(model)))
    step = 0.02 * getattr(model, field)
    moved = (
        dataclasses.replace(model, **{field: getattr(model, field) + way * step}) for way in (1, -1)
    )
    up, down = (sj.price(contract, each, PAYING, tol=5e-4).value for each in moved)
    assert found[field] == pytest.approx((up - down) / (2 * step), rel=0.01)
    assert all(map(math.isfinite, found.values()))


@pytest.mark.parametrize(
    ("contract", "model", "method"),
    [
        (sj.American(PUT, 1), KOU, "fourier"),
        (sj.Barrier(PUT, 1, 90), KOU, "fourier"),
        (sj.European(PUT, 1), sj.CEV(2, 0.5), "fourier"),
        (sj.European(PUT, 1), KOU, "subordination"),
    ],
)
def test_a_method_that_does_not_apply_names_one_that_does(contract, model, method):
    with pytest.raises(sj.UnsupportedError, match="method='chain'"):
        sj.price(contract, model, MARKET, method=method)


def test_an_american_digital_under_jumps_is_a_one_touch():
    found = sj.price(sj.American(sj.DigitalPut(90, 10), 1.0), KOU, MARKET, tol=1e-3)
    assert_honest(found, transform_price(sj.Barrier(sj.Cash(0), 1.0, 90, rebate=10), KOU, MARKET))


@pytest.mark.parametrize("cash", [0.3, 60, 1e4])
def test_fourier_keeps_a_price_that_a_dividend_takes_to_zero_there(cash):
    trade = (
        sj.Bermudan(PUT, 5.0, 2),
        sj.Kou(0.2, 2, 0.4, 8, 2.5),
        sj.Market(100, -0.01, dividends=[(2, cash)]),
    )
    assert_agree(sj.price(*trade, tol=1e-5), sj.price(*trade, method="chain"))


def test_a_spike_that_just_misses_the_barrier_is_resolved():
    contract = sj.Barrier(sj.Put(75), 0.46, lower=99.18, rebate=3, monitoring=12)
    trade = contract, sj.CGMY(1.69, 9.68, 5.03, 0.157), sj.Market(100, 0.076)
    assert_agree(sj.price(*trade, tol=1e-2), sj.price(*trade, tol=1e-5))


@pytest.mark.parametrize("rebate_at", ["hit", "expiry"])
def test_regular_dates_crossed_together_match_single_steps(rebate_at):
    def value(dates):
        contract = sj.Barrier(
            sj.Call(100), 1.0, 85, 130, rebate=2, rebate_at=rebate_at, monitoring=dates
        )
        return sj.price(contract, KOU, MARKET, tol=1e-7)

    assert_agree(value(252), value(np.arange(253) / 252))
