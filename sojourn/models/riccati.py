"""The solution of Heston's Riccati equation, and its derivatives by the parameters.

With q = s·(s − 1), b = κ − ρξs, d² = b² − ξ²q, e = (1 − exp(−dt))/d and w = (b − d)·e/2,

    log E[(S/F)^s] = κθ·C + v0·B,   B = q·e / (2 + 2w),   C = q·(t − e·log(1 + w)/w) / (b + d)

This form holds down to ξ = 0. A period that later ones follow starts from their B₀, in place of 0.
Then w = (b − d − ξ²B₀)·e/2, B gains B₀·(2 − (b + d)·e) / (2 + 2w), and C gains B₀·e·log(1 + w)/w.
"""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._compile import helper, kernel
from sojourn.solvers._complex import exp, inverse, log, norm, sqrt

#: Below this squared modulus a quotient that would cancel is its series, to rounding.
_SERIES = 1e-4
#: The exponential of minus this is below rounding, and the sine of a large angle is slow.
_DECAYED = 40.0
#: `gradient` loses digits as 1/(dt)², so it needs (κ + ξ)·t of at least this.
LEAST_DECAY = 1e-3
#: A moment counts as finite up to this share of the time at which it explodes.
_BEFORE_EXPLOSION = 0.999


@helper
def _terms(
    s: complex, t: float, kappa: float, xi: float, rho: float, later: complex
) -> tuple[complex, ...]:
    """d, e, b + d, b − d, w and log(1 + w)/w, if B₀ is `later`."""
    q, b = s * (s - 1.0), kappa - rho * xi * s
    d = sqrt(kappa * (b - rho * xi * s) + xi * xi * s * (1.0 - (1.0 - rho * rho) * s))
    z = d * t
    if norm(z) < _SERIES:
        e = t * (1 - z / 2 * (1 - z / 3 * (1 - z / 4 * (1 - z / 5 * (1 - z / 6)))))
    else:
        e = (1.0 - exp(-z)) * inverse(d) if z.real < _DECAYED else inverse(d)
    # Their product is xi²·q, which gives the one that would cancel.
    plus, minus = b + d, b - d
    if norm(plus) < norm(minus):
        plus = xi * xi * q * inverse(minus)
    elif norm(plus):
        minus = xi * xi * q * inverse(plus)
    w = 0.5 * (minus - xi * xi * later) * e
    if norm(w) < _SERIES:
        ratio = 1 - w * (1 / 2 - w * (1 / 3 - w * (1 / 4 - w * (1 / 5 - w * (1 / 6 - w / 7)))))
    else:
        ratio = log(1.0 + w) * inverse(w)
    return d, e, plus, minus, w, ratio


@kernel
def solution(
    powers: Any, times: Array, v0: float, kappa: float, theta: float, xi: float, rho: float
) -> Any:
    """log E[(S/F)^s] and its derivative by t. `times` has one t for all powers, or one for each."""
    result = np.zeros((2, powers.size), np.complex128)
    for k, s in enumerate(powers):
        t, q, b = times[min(k, times.size - 1)], s * (s - 1.0), kappa - rho * xi * s
        if q == 0.0:
            continue
        _, e, plus, _, w, ratio = _terms(s, t, kappa, xi, rho, 0j)
        B = q * e * inverse(2.0 + 2.0 * w) if w != -1.0 else 0j
        A = kappa * theta * q * inverse(plus) * (t - e * ratio) if norm(plus) else 0j
        result[0, k] = A + B * v0
        result[1, k] = kappa * theta * B + v0 * (0.5 * q - b * B + xi * xi / 2.0 * B * B)
    return result


@helper
def _turns(d: complex, t: float, near: complex, far: complex, w: complex) -> float:
    """The whole turns about 0 that 1 + w makes by time t, which a principal logarithm leaves out.

    1 + w is in proportion to far − near·exp(−dt), which turns only while the second term is larger.
    """
    if norm(near) <= norm(far) or d.real <= 0.0 or norm(far) == 0.0:
        return 0.0
    ratio = far * inverse(near)
    until = min(t, -0.5 * math.log(norm(ratio)) / d.real)
    grown = ratio * exp(d * until)
    angle = log((1.0 - grown) * inverse(1.0 - ratio)).imag - d.imag * until
    if until < t:
        left = inverse(grown)
        angle += log((1.0 - left * exp(d * (until - t))) * inverse(1.0 - left)).imag
    return np.rint((angle - log(1.0 + w).imag) / (2 * math.pi))


@kernel
def extend(
    powers: Any, spans: Array, terms: Any, kappa: float, theta: float, xi: float, rho: float
) -> None:
    """Put a period before those whose sum of κθ·C, and whose B, are the two rows of `terms`."""
    for k, s in enumerate(powers):
        t, q, later = spans[k], s * (s - 1.0), terms[1, k]
        if q == 0.0 or t <= 0.0:
            continue
        d, e, plus, minus, w, ratio = _terms(s, t, kappa, xi, rho, later)
        if w == -1.0:
            continue
        turns = _turns(d, t, minus - xi * xi * later, plus - xi * xi * later, w)
        if turns != 0.0:
            ratio += 2j * math.pi * turns * inverse(w)
        if norm(plus):
            terms[0, k] += kappa * theta * (q * inverse(plus) * (t - e * ratio) + later * e * ratio)
        terms[1, k] = (q * e + later * (2.0 - plus * e)) * inverse(2.0 + 2.0 * w)


def lasts(powers: Array, time: Any, kappa: float, xi: float, rho: float, later: Any = 0.0) -> Any:
    """Whether B stays finite for this time, at real powers (Andersen and Piterbarg)."""
    q, b = powers * (powers - 1), kappa - rho * xi * powers
    square, pull = b * b - xi**2 * q, b - xi**2 * later
    root = np.sqrt(np.abs(square)) + 1e-150
    with np.errstate(all="ignore"):
        real = np.where((pull < 0) & (q > 0), np.log1p(-2 * root / (pull + root)) / root, np.inf)
        real = np.where((pull + root > 0) & (later != 0), np.inf, real)
        explodes = np.where(square < 0, 2 * np.arctan2(root, -pull) / root, real)
    return time < _BEFORE_EXPLOSION * explodes


@kernel
def gradient(
    powers: Any, times: Array, v0: float, kappa: float, theta: float, xi: float, rho: float
) -> Any:
    """The derivative of log E[(S/F)^s] by each parameter in turn, for Re s = ½."""
    result = np.empty((5, powers.size), np.complex128)
    for k, s in enumerate(powers):
        t, q = times[k], s * (s - 1.0)
        d, e, plus, minus, w, ratio = _terms(s, t, kappa, xi, rho, 0j)
        over_d, over_plus, over_w1, z = inverse(d), inverse(plus), inverse(1.0 + w), d * t
        B, C = 0.5 * q * e * over_w1, q * over_plus * (t - e * ratio)
        if norm(z) < _SERIES:
            e_by_d = -t * t * (1 / 2 - z * (1 / 3 - z * (1 / 8 - z * (1 / 30 - z / 144))))
        else:
            e_by_d = (t * (1.0 - d * e) - e) * over_d
        if norm(w) < _SERIES:
            ratio_by_w = -1 / 2 + w * (2 / 3 - w * (3 / 4 - w * (4 / 5 - w * (5 / 6 - w * 6 / 7))))
        else:
            ratio_by_w = (over_w1 - ratio) * inverse(w)
        # The whole, by each of w, e, b + d and b − d. The last three move with b and with ξ².
        share = kappa * theta * over_plus
        by_w = -v0 * B * over_w1 - share * q * e * ratio_by_w
        by_e = 0.5 * (v0 * q * over_w1 + by_w * minus) - share * q * ratio
        by_plus, by_minus = -share * C, 0.5 * by_w * e
        by_b = (0.5 * by_e * e_by_d * (plus + minus) + by_plus * plus - by_minus * minus) * over_d
        by_square = 0.5 * q * (by_minus - by_plus - by_e * e_by_d) * over_d
        result[0, k], result[1, k], result[2, k] = B, theta * C + by_b, kappa * C
        result[3, k], result[4, k] = 2.0 * xi * by_square - rho * s * by_b, -xi * s * by_b
    return result
