"""Exact SABR calls, as integrals of the heat kernel on the hyperbolic plane.

The formulas are Antonov, Konikov and Spector's. They share nothing with a grid.
"""

import math

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(200)
_ANGLES = math.pi / 2 * (_NODES + 1)
#: Gauss's rule on (0, 1), crowded towards both ends, where the integrands have roots.
_POINTS, _SHARES = (1 - np.cos(_ANGLES)) / 2, math.pi / 4 * np.sin(_ANGLES) * _WEIGHTS


def _integral(function, low, high):
    return (high - low) * function(low + (high - low) * _POINTS) @ _SHARES


def _reach(time):
    return time + 10 * math.sqrt(time)


def _kernel(time, s):
    u = s[:, None] + _reach(time) * _POINTS
    inner = u * np.exp(-u * u / (2 * time)) * np.sqrt(np.cosh(u) - np.cosh(s[:, None]))
    factor = 2 * math.exp(-time / 8) / (time * math.sqrt(math.pi * time))
    return factor * _reach(time) * (inner @ _SHARES) / np.sinh(s)


def uncorrelated(forward, strike, expiry, alpha, beta, nu):
    """For beta below 1, with absorption at zero."""
    time, eta = nu**2 * expiry, 0.5 / (1 - beta)
    q, start = (x ** (1 - beta) / (1 - beta) for x in (strike, forward))
    near, far = nu * abs(q - start) / alpha, nu * (q + start) / alpha

    def between(s):
        squares = np.sinh(s) ** 2
        angle = 2 * np.arctan2(np.sqrt(abs(squares - near**2)), np.sqrt(abs(far**2 - squares)))
        return np.sin(eta * angle) * _kernel(time, s)

    def beyond(s):
        root = np.sqrt(abs(np.sinh(s) ** 2 - far**2) / (np.sinh(s) ** 2 - near**2))
        return (abs(1 - root) / (1 + root)) ** eta * _kernel(time, s)

    low, high = math.asinh(near), math.asinh(far)
    total = _integral(between, low, high)
    total += math.sin(eta * math.pi) * _integral(beyond, high, high + _reach(time))
    return max(forward - strike, 0) + 2 / math.pi * math.sqrt(forward * strike) * total


def normal(forward, strike, expiry, alpha, nu, rho):
    """For beta of 0, with no absorption."""
    time, k = nu**2 * expiry, (strike - forward) * nu / alpha + rho
    low = math.acosh(max((math.sqrt(k * k + 1 - rho**2) - rho * k) / (1 - rho**2), 1))

    def integrand(s):
        return np.sqrt(abs(np.sinh(s) ** 2 - (k - rho * np.cosh(s)) ** 2)) * _kernel(time, s)

    total = _integral(integrand, low, low + _reach(time))
    return max(forward - strike, 0) + alpha / (math.pi * nu) * total
