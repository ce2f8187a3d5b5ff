"""European calls under jumps by Lewis's integral, from the textbook characteristic functions."""

import math

import numpy as np
from scipy.integrate import quad

import sojourn as sj


def log_transform(model, u, time):
    """log E[exp(iu·X)], up to a drift."""
    m, s = model, 1j * u
    if isinstance(m, sj.Merton):
        return time * (
            m.sigma**2 * s * s / 2
            + m.jump_rate * (np.exp(s * m.jump_mean + (s * m.jump_std) ** 2 / 2) - 1)
        )
    if isinstance(m, sj.Kou):
        sizes = m.p_up * m.eta_up / (m.eta_up - s) + (1 - m.p_up) * m.eta_down / (m.eta_down + s)
        return time * (m.sigma**2 * s * s / 2 + m.jump_rate * (sizes - 1))
    if isinstance(m, sj.NIG):
        return (
            time
            * m.delta
            * (math.sqrt(m.alpha**2 - m.beta**2) - np.sqrt(m.alpha**2 - (m.beta + s) ** 2))
        )
    if isinstance(m, sj.CGMY) and m.Y == 1:
        return time * m.C * ((m.M - s) * np.log(1 - s / m.M) + (m.G + s) * np.log(1 + s / m.G))
    if isinstance(m, sj.CGMY):
        return (
            time
            * m.C
            * math.gamma(-m.Y)
            * ((m.M - s) ** m.Y - m.M**m.Y + (m.G + s) ** m.Y - m.G**m.Y)
        )
    if isinstance(m, sj.VGSato):
        s, time = s * time**m.gamma, 1.0
    return -time / m.nu * np.log(1 - m.theta * m.nu * s - m.sigma**2 * m.nu * s * s / 2)


def call(strike, expiry, model, market):
    forward = market.spot * math.exp((market.rate - market.dividend_yield) * expiry)
    correction = log_transform(model, -1j, expiry).real

    def integrand(u):
        exponent = log_transform(model, u - 0.5j, expiry) - (1j * u + 0.5) * correction
        return np.exp(exponent + 1j * u * math.log(forward / strike)).real / (u * u + 0.25)

    edges = [0, *np.geomspace(1, 2e4, 30)]
    integral = sum(
        quad(integrand, *edges[k : k + 2], limit=2000, epsabs=1e-12)[0] for k in range(30)
    )
    return math.exp(-market.rate * expiry) * (
        forward - math.sqrt(forward * strike) * integral / math.pi
    )
