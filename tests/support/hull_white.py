"""Random trades under Hull-White, and Bermudan swaptions by quadrature."""

import math

import numpy as np
from scipy.signal import fftconvolve

import sojourn as sj

_TIMES = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])


def model(rng):
    """Like one fitted to swaptions, on a curve that slopes, is inverted, or is negative."""
    short, long = rng.uniform(-0.01, 0.07), rng.uniform(-0.005, 0.05)
    rates = long + (short - long) * np.exp(-_TIMES / rng.uniform(1, 8))
    curve = sj.Curve(_TIMES, rates + rng.normal(0, 3e-4, _TIMES.size))
    kappa = 0.0 if rng.random() < 0.1 else 10 ** rng.uniform(-2.5, 0)
    return sj.HullWhite(kappa, 10 ** rng.uniform(-2.7, -1.75), curve)


def trade(seed):
    """A contract that has a closed form, its model and a tolerance."""
    rng = np.random.default_rng(seed)
    rates, expiry, tol = model(rng), 10 ** rng.uniform(-1.5, 1.3), 10 ** rng.uniform(-8, -5)
    times = expiry + rng.choice([0.5, 1.0]) * np.arange(1, rng.integers(2, 22))
    near, discounts = rates.curve.discount(expiry), rates.curve.discount(times)
    away = 1.5 * rng.normal() * rates.sigma * min(expiry, 0.5 / (rates.kappa + 1e-9)) ** 0.5
    if seed % 6 == 0:
        return sj.ZeroCouponBond(times[-1]), rates, tol
    if seed % 6 == 1:
        strike = (near / discounts[0] - 1) / (times[0] - expiry) + away
        return (sj.Caplet, sj.Floorlet)[rng.integers(2)](strike, expiry, times[0]), rates, tol
    coupon = (near - discounts[-1]) / discounts.sum() + away * (times[0] - expiry)
    kind = sj.DigitalCall if seed % 6 == 2 else (sj.Call, sj.Put)[seed % 2]
    option = sj.BondOption(kind(1.0), expiry, times[-1], [(t, coupon) for t in times])
    return option, rates, tol * (100 if kind is sj.DigitalCall else 1)


def bermudan(option, rates, points=20_001):
    """Under the measure of the last bond, x·exp(κt) is a Brownian motion on a clock of its own."""
    kappa, sigma, last = rates.kappa, rates.sigma, option.maturity

    def grown(speed, time):
        return math.expm1(speed * time) / speed if speed else time

    def bond(time, maturity):
        """Over the last bond."""
        slope = grown(-kappa, last) - grown(-kappa, maturity)
        ratio = rates.curve.discount(maturity) / rates.curve.discount(last)
        return ratio * np.exp(slope * z - slope**2 * sigma**2 * grown(2 * kappa, time) / 2)

    dates = sorted({*option.dates, option.expiry}, reverse=True)
    z = np.linspace(-10, 10, points) * sigma * math.sqrt(grown(2 * kappa, dates[0]))
    values = 0 * z
    for time, earlier in zip(dates, [*dates[1:], 0.0], strict=True):
        cash = 1 + sum(c * bond(time, t) for t, c in option.coupons if t > time + 1e-9)
        values = np.maximum(values, bond(time, time) * option.payoff(cash / bond(time, time)))
        variance = sigma**2 * (grown(2 * kappa, time) - grown(2 * kappa, earlier))
        weights = np.exp(-z * z / (2 * variance))
        values = fftconvolve(values, weights / weights.sum(), "same")
    return rates.curve.discount(last) * values[points // 2]
