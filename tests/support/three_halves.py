"""Europeans under the 3/2 model: Carr and Sun's transform, by its series in long decimals."""

import math
from decimal import Decimal, localcontext

import numpy as np
from scipy.special import loggamma

import sojourn as sj


def _log_series(a, b, x):
    """log M(a, b, −x), with digits enough for its alternating terms to cancel."""
    with localcontext() as context:
        context.prec = 40 + int(x * max(1, abs(a / b)))
        (p, q), (r, s) = ((Decimal(z.real), Decimal(z.imag)) for z in (a, b))
        real, imaginary, sums, n = Decimal(1), Decimal(0), [Decimal(0), Decimal(0)], 0
        while n < x or abs(real) + abs(imaginary) > (abs(sums[0]) + abs(sums[1])) / 10**20:
            sums = [sums[0] + real, sums[1] + imaginary]
            scale = -Decimal(x) / ((n + 1) * ((r + n) ** 2 + s * s))
            c, d = scale * ((p + n) * (r + n) + q * s), scale * (q * (r + n) - (p + n) * s)
            real, imaginary, n = real * c - imaginary * d, real * d + imaginary * c, n + 1
        size = abs(sums[0]) + abs(sums[1])
        return float(size.ln()) + np.log(complex(sums[0] / size, sums[1] / size))


def argument(model, time):
    speed = model.kappa * model.theta
    return 2 / (model.xi**2 * model.v0 * (math.expm1(speed * time) / speed if speed else time))


def transform(model, u, time):
    """E[exp(iu·X)], in the paper's letters."""
    square, x = model.xi**2, argument(model, time)
    p = 0.5 - (-model.kappa + 1j * u * model.rho * model.xi) / square
    alpha = -p + np.sqrt(p * p + (1j * u + u * u) / square)
    gamma = 2 * (alpha + p + 0.5)
    gammas = loggamma(gamma - alpha) - loggamma(gamma)
    return np.exp(gammas + alpha * math.log(x) + _log_series(alpha, gamma, x))


def calls(strikes, expiry, model, market):
    """Lewis's integral, by Gauss's rule on panels that widen until the transform has died out."""
    forward = market.spot * math.exp((market.rate - market.dividend_yield) * expiry)
    logs, (nodes, weights) = np.log(forward / strikes), np.polynomial.legendre.leggauss(16)
    total, start, laws = 0.0, 0.0, np.ones(1)
    while np.abs(laws).max() > 1e-13 * start:
        width = min(max(start, 0.5), 8 / (np.abs(logs).max() + model.v0**0.5 * expiry**0.5))
        u = start + width * (nodes + 1) / 2
        laws = np.array([transform(model, each - 0.5j, expiry) for each in u])
        total += (
            width / 2 * (np.exp(1j * np.outer(logs, u)) * laws).real @ (weights / (u * u + 0.25))
        )
        start += width
    return math.exp(-market.rate * expiry) * (
        forward - np.sqrt(forward * strikes) * total / math.pi
    )


def fitted(seed):
    """A model like those fitted to an equity index, and an expiry."""
    rng = np.random.default_rng(seed)
    v0, theta = rng.uniform(0.12, 0.4) ** 2, rng.uniform(0.15, 0.5) ** 2
    kappa, xi = 10 ** rng.uniform(0.5, 1.9), 10 ** rng.uniform(0.3, 1.3)
    return sj.ThreeHalves(v0, kappa, theta, xi, rng.uniform(-0.99, 0)), 10 ** rng.uniform(-1.3, 0.7)
