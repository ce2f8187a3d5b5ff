"""Discrete barriers under Lévy models, on polynomial elements."""

import dataclasses

import numpy as np
import pytest

import sojourn as sj
from tests.support import cases
from tests.support.quadrature import integrate

CGMY, MARKET = sj.CGMY(4, 50, 60, 0.7), sj.Market(100, 0.05, 0.02)
KOU = sj.Kou(0.15, 2, 0.3, 25, 10)


@pytest.mark.parametrize("seed", range(25))
def test_black_scholes_against_quadrature(seed):
    *trade, tol = cases.discrete_barrier(seed)
    result = sj.price(*trade, tol=tol, method="fourier")
    assert abs(result.value - integrate(*trade)) <= result.error <= tol


@pytest.mark.parametrize("seed", [seed for seed in range(40) if seed % 9 % 5 < 2])
def test_against_the_wavelets(seed):
    contract, model, market, tol = cases.often_monitored(seed)
    ours = sj.price(contract, model, market, tol=tol)
    theirs = sj.price(cases.as_function(contract), model, market, tol=max(tol, 1e-5))
    assert (ours.solver, ours.method, theirs.solver) == ("elements", "fourier", "swift")
    for name in ("value", "delta", "gamma", "theta"):
        error = "error" if name == "value" else f"{name}_error"
        allowed = getattr(ours, error) + getattr(theirs, error) + 1e-9
        assert abs(getattr(ours, name) - getattr(theirs, name)) <= allowed


def test_the_error_falls_geometrically_with_the_basis():
    contract = sj.Barrier(sj.Put(100), 1.0, 80, monitoring=252)
    loose, tight = (sj.price(contract, CGMY, MARKET, tol=tol) for tol in (1e-3, 1e-9))
    assert abs(loose.value - tight.value) <= loose.error
    assert tight.converged
    assert tight.levels[-1] < 5 * loose.levels[-1]


def test_many_dates_approach_continuous_monitoring():
    contract = sj.Barrier(sj.Call(100), 0.5, 90, 130, rebate=2)
    exact = sj.price(contract, KOU, MARKET, tol=1e-5).value
    coarse, fine = (
        sj.price(dataclasses.replace(contract, monitoring=count), KOU, MARKET, tol=1e-5).value
        for count in (25_000, 100_000)
    )
    assert 2 * fine - coarse == pytest.approx(exact, abs=1e-4)


def test_arrays_and_spots_beyond_the_barrier():
    strikes, spots = np.array([85.0, 100, 120]), np.array([[110.0], [88], [90], [110]])
    contract = sj.Barrier(sj.Call(strikes), 0.5, 90, rebate=1, monitoring=26)
    market = sj.Market(spots, 0.05)
    ours = sj.price(contract, KOU, market, tol=1e-6)
    theirs = sj.price(contract, KOU, market, tol=1e-4, method="chain")
    assert (np.abs(ours.value - theirs.value) <= ours.error + theirs.error).all()
    assert ours.delta == pytest.approx(theirs.delta, abs=1e-3)


@pytest.mark.parametrize("model", [KOU, sj.Merton(0.2, 0.0, -0.3, 0.2)])
def test_greeks_against_the_wavelets(model):
    contract = sj.Barrier(sj.Put(105), 0.5, 80, rebate=1, monitoring=60)
    ours, theirs = (
        sj.greeks(each, model, MARKET) for each in (contract, cases.as_function(contract))
    )
    assert ours == pytest.approx(theirs, rel=1e-3, abs=1e-5)


def test_wavelets_do_not_stop_at_a_turning_point():
    contract = sj.Barrier(sj.DigitalCall(96.8, 10), 0.0167, 99.852, 100.245, monitoring=8)
    trade = sj.CGMY(0.0796, 15.18, 8.187, 0.7535), sj.Market(100, -0.0225, -0.0154)
    result = sj.price(cases.as_function(contract), *trade, tol=5e-4)
    assert abs(result.value - sj.price(contract, *trade, tol=1e-5).value) <= result.error


@pytest.mark.filterwarnings("ignore::sojourn.AccuracyWarning")
@pytest.mark.parametrize("method", ["fourier", "chain"])
@pytest.mark.slow
def test_jumps_of_one_size_make_a_comb(method):
    from scipy.stats import norm, poisson

    sigma, rate, size, expiry, counts = 0.0184, 1.226, -0.394, 9.33, np.arange(100)
    logs = counts * size - expiry * (rate * np.expm1(size) + sigma**2 / 2)
    exact = poisson.pmf(counts, rate * expiry) @ norm.cdf(logs / (sigma * expiry**0.5))
    trade = (
        sj.European(sj.DigitalCall(100), expiry),
        sj.Merton(sigma, rate, size, 0),
        sj.Market(100),
    )
    result = sj.price(*trade, tol=1e-3, method=method)
    assert abs(result.value - exact) <= result.error
