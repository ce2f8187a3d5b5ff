"""`PiecewiseHeston` and `HestonLocalVol`, against outside values and against their limits."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sojourn as sj
from sojourn.models.surfaces import Surface
from sojourn.validation import finite_difference, monte_carlo

MARKET = sj.Market(100, 0.03, 0.01)
HESTON = 0.04, 2.0, 0.04, 0.3, -0.5
FLIPS = sj.PiecewiseHeston(0.09, [0.5, 1], 1.5, [0.09, 0.04], [0.8, 0.3], [-0.7, 0.5])
MILD = sj.PiecewiseHeston(
    0.04, [0.25, 0.5, 1], [3, 2, 1.5], [0.03, 0.05, 0.06], [0.3, 0.35, 0.4], [-0.3, -0.5, -0.7]
)
LONG = sj.PiecewiseHeston(
    0.04, [0.25, 1, 2], [3, 2, 1], [0.03, 0.05, 0.07], [0.4, 0.5, 0.6], [-0.4, -0.6, -0.8]
)
SKEWED = sj.HestonLocalVol(*HESTON, lambda s, t: 1 - 0.3 * np.tanh(2 * np.log(s / 100)))
FADING = sj.HestonLocalVol(
    *(0.04, 1.5, 0.05, 0.35, -0.6),
    lambda s, t: 1 + 0.1 * t - 0.25 * np.exp(-t) * np.tanh(2 * np.log(s / 100)),
)
DIPPED = sj.HestonLocalVol(
    0.04, 1, 0.04, 0.5, -0.7, lambda s, t: 1.2 - 0.3 * np.exp(-4 * np.log(s / 100) ** 2) + 0.1 * t
)
SURFACE = Surface([0.3, 1.0], [[80, 100, 120]] * 2, [[1.5, 1.0, 0.8], [0.9, 1.2, 1.3]])

# The Europeans under `PiecewiseHeston` are from its Riccati equations, integrated numerically, and
# from QuantLib's transform. The rest are from a spectral solve and from extrapolated ADI.
REFERENCES = [
    (sj.Barrier(sj.Call(100), 1, upper=130), MILD, MARKET, 4.71805909, 7e-6),
    (sj.European(sj.Put(100), 1), FLIPS, sj.Market(100, 0.05), 7.8741168735, 1e-8),
    (sj.European(sj.Put(80), 3), LONG, MARKET, 4.9949466071, 1e-8),
    (sj.European(sj.Call(110), 1), SKEWED, MARKET, 4.16809954, 2e-6),
    (sj.Barrier(sj.Call(100), 1, 85), FADING, sj.Market(100, 0.04, 0.01), 8.86023179, 2e-6),
    (sj.European(sj.Put(90), 1), DIPPED, sj.Market(100, 0.02), 3.1098866, 2e-5),
    (sj.Barrier(sj.Call(100), 0.5, upper=120), SKEWED, MARKET, 3.26907157, 2e-6),
]


def agree(first, second):
    assert first.converged
    assert abs(first.value - second.value) <= first.error + second.error


@pytest.mark.parametrize(("contract", "model", "market", "value", "uncertainty"), REFERENCES)
def test_references(contract, model, market, value, uncertainty):
    result = sj.price(contract, model, market, tol=1e-4)
    assert result.converged
    assert abs(result.value - value) <= result.error + uncertainty


def test_the_transform_solves_its_riccati_equations_on_the_right_branch():
    periods = [(2.0, 0.3, 0.2, 1.5, 0.99), (1.0, 0.5, 0.1, 0.2, -0.99), (0.5, 0.0, 0.0, 0.0, 0.0)]
    model = sj.PiecewiseHeston(0.05, [2.0, 3.0, 3.5], *np.transpose(periods)[1:])
    s = 0.5 + 1j * np.array([0.3, 3.0, 10.0, 30.0])
    terms = np.zeros(2 * s.size, complex)
    for span, kappa, theta, xi, rho in reversed(periods):

        def slopes(time, y, kappa=kappa, theta=theta, xi=xi, rho=rho):
            b = y[s.size :]
            own = s * (s - 1) / 2 - (kappa - rho * xi * s) * b + xi**2 / 2 * b**2
            return np.append(kappa * theta * b, own)

        terms = solve_ivp(slopes, (0, span), terms, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
    exact = terms[: s.size] + 0.05 * terms[s.size :]
    assert model.log_moment(s, 3.5) == pytest.approx(exact, rel=1e-7)


def test_equal_periods_explode_when_heston_does():
    powers, values = np.linspace(-12, 25, 75), (1.0, 0.04, 0.8, 0.3)
    pieces = sj.PiecewiseHeston(0.04, [0.4, 1.1, 2], *values).has_moment(powers, 2.0)
    assert pieces.tolist() == sj.Heston(0.04, *values).has_moment(powers, 2.0).tolist()


@pytest.mark.parametrize(
    "contract",
    [
        sj.European(sj.Put(95), 1.0),
        sj.Barrier(sj.Put(100), 0.4, 85, monitoring=2),
        sj.Asian(sj.Call(100), 0.4, 2),
    ],
)
def test_the_transform_and_the_chain_agree_across_a_change(contract):
    chain, fourier = (sj.price(contract, MILD, MARKET, method=m) for m in ("chain", "fourier"))
    agree(chain, fourier)
    assert chain.theta == pytest.approx(fourier.theta, abs=0.01)


def test_a_leverage_of_one_is_heston():
    option, flat = sj.American(sj.Put(100), 0.5), Surface([0.2, 1], [[100]] * 2, [[1]] * 2)
    models = sj.HestonLocalVol(*HESTON, flat), sj.Heston(*HESTON)
    agree(*(sj.price(option, model, MARKET, tol=3e-3) for model in models))


@pytest.mark.parametrize(
    ("contract", "leverage"),
    [
        (sj.Barrier(sj.Call(100), 1.0, upper=125), lambda s, t: 1 + abs(np.log(s / 100) - 0.2 * t)),
        (sj.European(sj.Put(95), 0.3), lambda s, t: 1 + np.sin(25 * t) * np.tanh(s / 40 - 2.5) / 3),
        (sj.Bermudan(sj.Put(100), 1.0, [0.5, 1.0]), SURFACE),
        (sj.StepOption(sj.Put(100), 1.0, 5.0, 85), SURFACE),
    ],
)
def test_a_constant_variance_leaves_a_local_volatility(contract, leverage):
    model = sj.HestonLocalVol(0.04, 1, 0.04, 0, 0, leverage)
    local = sj.LocalVol(lambda s, t: 0.2 * leverage(s, t))
    agree(*(sj.price(contract, each, MARKET, tol=1e-3) for each in (model, local)))


@pytest.mark.parametrize("model", [FLIPS, sj.HestonLocalVol(*HESTON, SURFACE)])
@pytest.mark.slow
def test_the_independent_methods_follow_the_changes(model):
    option = sj.Barrier(sj.Call(100), 0.75, 85)
    result = sj.price(option, model, MARKET)
    agree(result, finite_difference(option, model, MARKET, states=40))
    paths = monte_carlo(option, model, MARKET, paths=20_000, steps=32, threads=1, progress=False)
    assert abs(paths.value - result.value) < 0.4
    assert sj.from_dict(sj.to_dict(model)) == model


def test_each_entry_is_a_parameter():
    option = sj.European(sj.Put(100), 1.0)
    greeks = sj.greeks(option, FLIPS, MARKET)
    assert list(greeks)[5:9] == ["v0", "kappa", "theta[0]", "theta[1]"]
    up, down = (
        sj.price(option, FLIPS._updated({"xi[1]": xi}), MARKET).value for xi in (0.301, 0.299)
    )
    assert greeks["xi[1]"] == pytest.approx((up - down) / 0.002, rel=1e-3)


def test_a_fit_recovers_the_periods():
    expiries, strikes = np.repeat([0.5, 1.0], 5), np.tile([80, 90, 100, 110, 120], 2)
    options = [sj.European(sj.Call(k), t) for k, t in zip(strikes, expiries, strict=True)]
    values = [sj.price(each, FLIPS, MARKET).value for each in options]
    volatilities = sj.implied_volatility(values, options, MARKET)
    quotes = {"expiry": expiries, "strike": strikes, "implied_vol": volatilities}
    start = sj.PiecewiseHeston(0.09, [0.5, 1], 1.5, [0.06] * 2, [0.5] * 2, [-0.3] * 2)
    fit = sj.calibrate(start, quotes, MARKET, fixed=["v0", "kappa"])
    assert fit.model.rho == pytest.approx(FLIPS.rho, abs=0.01)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: sj.PiecewiseHeston(0.04, [1, 1], 1, 0.04, 0.3, 0), "times"),
        (lambda: sj.PiecewiseHeston(0.04, [1, 2], [1, 2, 3], 0.04, 0.3, 0), "kappa"),
        (lambda: sj.PiecewiseHeston(0.04, [1, 2], 1, 0.04, 0.3, [0, 1.1]), "rho"),
        (lambda: sj.HestonLocalVol(*HESTON, 1.0), "leverage"),
        (lambda: sj.HestonLocalVol(*HESTON, lambda s, t: 0.5 - t), "leverage"),
    ],
)
def test_bad_input_is_named(make, name):
    with pytest.raises(sj.InputError, match=name):
        sj.price(sj.European(sj.Put(100), 1.0), make(), MARKET)


def test_an_override_that_would_lose_the_time_is_refused():
    class Doubled(sj.HestonLocalVol):
        def volatility(self, prices, factors):
            return 2 * np.sqrt(factors)

    with pytest.raises(sj.UnsupportedError, match="volatility"):
        sj.price(sj.European(sj.Put(100), 1.0), Doubled(*HESTON, SURFACE), MARKET)
