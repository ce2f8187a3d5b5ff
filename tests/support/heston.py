"""Heston prices by quadrature and by a sine series, from the textbook characteristic function."""

import math

import numpy as np

import sojourn as sj

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def transform(m, s, time):
    """E[(S/F)^s], in Albrecher, Mayer, Schoutens and Tistaert's form."""
    b = m.kappa - m.rho * m.xi * s
    d = np.sqrt(b * b - m.xi**2 * s * (s - 1))
    small = s * (s - 1) / (b + d)
    g, e = m.xi**2 * small / (b + d), np.exp(-d * time)
    log = m.kappa * m.theta * (small * time - 2 / m.xi**2 * np.log((1 - g * e) / (1 - g)))
    log += m.v0 * small * (1 - e) / (1 - g * e)
    if isinstance(m, sj.Bates):
        mean = math.expm1(m.jump_mean + m.jump_std**2 / 2)
        sizes = np.expm1(s * m.jump_mean + (s * m.jump_std) ** 2 / 2)
        log += time * m.jump_rate * (sizes - s * mean)
    return np.exp(log)


def european(contract, model, market):
    """Calls, puts and digitals by Lewis's integral."""
    payoff, expiry = contract.payoff, contract.expiry
    forward = market.spot * math.exp((market.rate - market.dividend_yield) * expiry)
    k, top = payoff.strike / forward, 10.0
    while abs(transform(model, 0.5 + 1j * top, expiry)) > 1e-14:
        top *= 1.3
    edges = np.union1d(np.geomspace(0.1, top, 60), np.linspace(0, top, 50 + int(top / 4)))
    half = np.diff(edges)[:, None] / 2
    s = 0.5 + 1j * (edges[:-1, None] + half * (1 + _NODES))
    terms = half * _WEIGHTS * transform(model, s, expiry) * k ** (1 - s) / (s * math.pi)
    least, above = forward * (terms / (1 - s)).real.sum(), terms.real.sum() / k
    if isinstance(payoff, sj.Call | sj.Put):
        value = (forward if isinstance(payoff, sj.Call) else payoff.strike) - least
    else:
        value = payoff.amount * (above if isinstance(payoff, sj.DigitalCall) else 1 - above)
    return math.exp(-market.rate * expiry) * value


def double_barrier(contract, model, market):
    """With no correlation and no drift, the price is a Brownian motion on the variance's clock."""
    assert model.rho == 0
    assert market.rate == market.dividend_yield
    payoff, expiry, lower = contract.payoff, contract.expiry, contract.lower
    width, x = math.log(contract.upper / lower), math.log(market.spot / lower)
    count = 8
    while abs(transform(model, 0.5 + 1j * math.pi * count / width, expiry)) > 1e-14:
        count *= 2
    k = math.pi / width * np.arange(1, count + 1)
    kink = min(max(math.log(getattr(payoff, "strike", lower) / lower), 0.0), width)
    total = 0.0
    for a, b in ((0.0, kink), (kink, width)):
        if b > a:  # The payoff is a line on each side of the strike.
            prices = lower * np.exp([0.7 * a + 0.3 * b, 0.3 * a + 0.7 * b])
            slope = np.diff(payoff(prices))[0] / np.diff(prices)[0]
            for size, power in (
                (payoff(prices[0]) - slope * prices[0], -0.5),
                (slope * lower, 0.5),
            ):
                z = power + 1j * k
                total = total + size * ((np.exp(z * b) - np.exp(z * a)) / z).imag
    terms = total * np.sin(k * x) * transform(model, 0.5 + 1j * k, expiry).real
    return math.exp(x / 2 - market.rate * expiry) * 2 / width * terms.sum()
