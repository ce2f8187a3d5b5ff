"""Lookbacks by each of their routes, and Lévy laws that are all but an atom."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import sojourn as sj
from tests.support.checks import assert_agree, assert_honest

MARKET = sj.Market(100, 0.04, 0.01)
PAYING = sj.Market(100, sj.Curve([0.1, 0.6], [0.03, 0.04]), 0.01, [(0.2, 1.5)])
VG, NIG = sj.VarianceGamma(0.2, 0.6, -0.25), sj.NIG(12, -4, 0.5)


def vg_call(strike, time):
    """Undiscounted, for a spot of 1: Black's formula, averaged over the gamma clock."""
    drift = 0.03 + math.log(1 - VG.nu * (VG.theta + VG.sigma**2 / 2)) / VG.nu
    shape = time / VG.nu

    def black(clock):
        mean, spread = drift * time + VG.theta * clock, VG.sigma * math.sqrt(clock) + 1e-300
        d = (mean - math.log(strike)) / spread
        up, down = (math.erfc(-x / math.sqrt(2)) / 2 for x in (d + spread, d))
        return math.exp(mean + spread**2 / 2) * up - strike * down

    def term(log):
        clock = math.exp(log)
        return (black(clock) - black(0)) * (clock / VG.nu) ** shape * math.exp(-clock / VG.nu)

    rest = integrate.quad(term, -50, 4, epsabs=1e-12, limit=200)[0]
    return black(0) + rest / math.gamma(shape)


def spitzer(calls):
    """E[highest price] from the calls at the money on each of evenly spaced dates."""
    means = [1.0]
    for n in range(1, len(calls) + 1):
        means.append(np.dot(1 + np.array(calls[:n]), means[::-1]) / n)
    return means[-1]


@pytest.mark.parametrize(("expiry", "dates"), [(0.01, 10), (2.0, 24)])
def test_a_dated_lookback_with_an_atom_against_spitzer(expiry, dates):
    highest = spitzer([vg_call(1.0, expiry * (n + 1) / dates) for n in range(dates)])
    result = sj.price(sj.Lookback("call", expiry, 100, monitoring=dates), VG, MARKET, tol=1e-5)
    assert result.converged
    assert result.solver == "elements"
    assert_honest(result, 100 * math.exp(-0.04 * expiry) * (highest - 1), 1e-8)


def test_lindleys_recursion_against_spitzer():
    times, sigma = np.arange(1, 21) / 20, 0.3
    d = (0.03 / sigma + sigma / 2) * np.sqrt(times)
    calls = np.exp(0.03 * times) * stats.norm.cdf(d) - stats.norm.cdf(d - sigma * np.sqrt(times))
    option, model = sj.Lookback("call", 1.0, 100, monitoring=20), sj.BlackScholes(sigma)
    for method in ("fourier", "chain"):
        result = sj.price(option, model, MARKET, tol=1e-5, method=method)
        assert result.converged
        assert_honest(result, 100 * math.exp(-0.04) * (spitzer(calls) - 1), 1e-10)


def test_a_barrier_that_the_atom_just_misses_is_a_spread_of_calls():
    """On one date, an up-and-out call is a call spread less a digital."""
    expiry, upper, step = 0.05, 101.3, 1e-5
    calls = [100 * vg_call(k / 100, expiry) for k in (99, upper, upper - step, upper + step)]
    exact = calls[0] - calls[1] - (upper - 99) * (calls[2] - calls[3]) / (2 * step)
    option = sj.Barrier(sj.Call(99), expiry, upper=upper, monitoring=1)
    result = sj.price(option, VG, MARKET, tol=1e-5)
    assert result.converged
    assert_honest(result, math.exp(-0.04 * expiry) * exact, 1e-7)


def test_the_atom_steps_across_a_barrier():
    """The reference follows the clock and the normals date by date."""
    dates, expiry, paths, random = 20, 0.1, 100_000, np.random.default_rng(7)
    drift = 0.03 + math.log(1 - VG.nu * (VG.theta + VG.sigma**2 / 2)) / VG.nu
    clocks = random.gamma(expiry / dates / VG.nu, VG.nu, (dates, paths))
    moves = VG.theta * clocks + VG.sigma * np.sqrt(clocks) * random.normal(size=clocks.shape)
    alive = np.cumsum(moves + drift * expiry / dates, axis=0).max(axis=0) < math.log(1.009)
    result = sj.price(sj.Barrier(sj.Cash(1), expiry, upper=100.9, monitoring=dates), VG, MARKET)
    assert result.converged
    assert "mixture" in result.route
    assert_honest(result, math.exp(-0.04 * expiry) * alive.mean(), 4 * alive.std() / paths**0.5)


@pytest.mark.parametrize(
    "contract",
    [
        sj.Barrier(sj.Call([95, 105]), 0.5, lower=92, rebate=2.0),
        sj.Barrier(sj.Put(100), 0.5, lower=85, upper=110, monitoring=[0.1, 0.3, 0.4]),
    ],
)
def test_mixtures_agree_with_the_dense_chain(contract):
    ours, chain = (sj.price(contract, NIG, PAYING, method=m) for m in (None, "chain"))
    assert "mixture" in ours.route
    assert_agree(ours, chain)
    for greek in ("delta", "gamma", "theta"):
        assert getattr(ours, greek) == pytest.approx(getattr(chain, greek), rel=0.01, abs=1e-3)


@pytest.mark.parametrize("model", [NIG, sj.CEV(2.5, 0.5)], ids=lambda m: type(m).__name__)
@pytest.mark.parametrize(("option", "monitoring"), [("call", 3), ("put", None)])
def test_a_lookbacks_slope_in_its_strike_is_a_touch(model, monitoring, option):
    """With a cash dividend, which a barrier's chain pays by other code."""
    strike, side = (108, "upper") if option == "call" else (93, "lower")
    spread = sj.Lookback(option, 0.5, [strike - 0.1, strike + 0.1], monitoring=monitoring)
    touch = sj.Barrier(sj.Cash(1), 0.5, monitoring=monitoring, knock="in", **{side: strike})
    slope = abs(np.diff(sj.price(spread, model, PAYING, tol=1e-4).value)[0]) / 0.2
    assert slope == pytest.approx(sj.price(touch, model, PAYING, method="chain").value, abs=1e-4)


@pytest.mark.parametrize("model", [NIG, sj.CEV(2.5, 0.5)], ids=lambda m: type(m).__name__)
def test_a_fresh_lookbacks_level_moves_with_the_spot(model):
    market = sj.Market([99.0, 100.0, 101.0], 0.04, 0.01, [(0.2, 4.0)])
    result = sj.price(sj.Lookback("put", 0.5, monitoring=3), model, market)
    assert result.delta[1] == pytest.approx(np.diff(result.value[::2])[0] / 2, abs=1e-5)
    assert result.gamma[1] == pytest.approx(np.diff(result.value, 2)[0], abs=1e-5)


def test_an_american_beside_its_boundary_keeps_put_call_symmetry():
    C, G, M, Y = 0.06, 2.0, 11.0, 1.05
    call = sj.price(sj.American(sj.Call(76), 4.0), sj.CGMY(C, G, M, Y), sj.Market(100, 0.03, 0.05))
    dual = sj.CGMY(C, M - 1, G + 1, Y)
    put = sj.price(sj.American(sj.Put(100), 4.0), dual, sj.Market(76, 0.05, 0.03))
    assert call.converged
    assert put.converged
    assert_agree(call, put)


def test_a_volatility_that_is_interpolated_between_many_dates():
    """One that depends on the time alone gives Black-Scholes on the clock of its variance."""
    dates, model = np.arange(1, 81) / 80, sj.LocalVol(lambda s, t: 0 * s + 0.2 * math.sqrt(1 + t))
    clock = dates + dates**2 / 2
    option = sj.Barrier(sj.Put(100), 1.0, lower=80, monitoring=dates)
    steady = sj.Barrier(sj.Put(100), clock[-1], lower=80, monitoring=clock)
    ours = sj.price(option, model, sj.Market(100), tol=1e-4)
    assert_agree(ours, sj.price(steady, sj.BlackScholes(0.2), sj.Market(100), tol=1e-6))


@pytest.mark.parametrize("y", [1.2, 1.5, 1.8])
def test_very_active_jumps_agree_with_the_chain(y):
    trade = sj.Barrier(sj.Cash(1), 0.25, 80, 120), sj.CGMY(0.03, 9, 8, y), sj.Market(100, 0.03)
    assert_agree(*(sj.price(*trade, tol=2e-6, method=method) for method in (None, "chain")))


@pytest.mark.parametrize(
    "contract", [sj.Asian(sj.Call(100), 1.0, 12), sj.Lookback("put", 1.0), sj.Lookback("call", 1.0)]
)
def test_a_left_tail_with_no_moments_is_the_limit_of_lighter_ones(contract):
    """A fit to index options can take G to zero. The price changes about in proportion to it."""
    models = (sj.CGMY(0.02, g, 40, 1.5) for g in (1e-12, 1e-3, 2e-3))
    limit, near, far = (sj.price(contract, model, sj.Market(100, 0.04)) for model in models)
    assert_honest(limit, 2 * near.value - far.value, 2e-3)
