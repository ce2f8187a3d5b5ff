"""The logarithm of Γ(γ − α)/Γ(γ)·x^α·M(α, γ, −x), for complex α and γ; M is Kummer's function.

By Kummer's transformation it is the mean of x^α·Γ(γ − α + n)/Γ(γ + n) over a Poisson n with mean x.
Those terms have one peak. A peak near n = 0 is summed by the terms' ratio. One further out is a
smooth bell, for which a trapezoidal rule with a few dozen nodes is exact to rounding, however many
terms it spans. SciPy's `hyp1f1` takes real α and γ alone.
"""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY

#: From this n on, a bell's tail is below rounding before it reaches n = 0.
_FAR = 100.0
#: A bell's nodes, in standard deviations. Its right tail is the heavier, and their spacing aliases
#: less than exp(−39) of the sum.
_SPACING = 0.5
_NODES = np.arange(-9, 11 + _SPACING, _SPACING)
#: A peak near 0 is summed as many deviations on, and this many terms more.
_SPARE_TERMS = 20
#: Newton's steps to the peak, which start close to it.
_STEPS = 3
#: Stirling's series for log Γ, in odd powers of 1/z. It reaches rounding from this real part on.
_STIRLING, _LARGE = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12), 15.0
#: The sums take this many values at a time, which bounds their memory.
_BATCH = 1024


def _stirling(z: Any) -> Any:
    """log Γ(z) less (z − ½)·log z − z + ½·log 2π."""
    inverse = 1 / z
    return inverse * np.polyval(_STIRLING, inverse * inverse)


def _log_ratio(alpha: Any, z: Any, log_share: Any) -> Any:
    """log(x^α·Γ(z − α)/Γ(z)), given log(z/x), without subtracting two large logarithms."""
    from scipy.special import log1p, loggamma

    lower = z - alpha
    result = (lower - 0.5) * log1p(-alpha / z) + alpha * (1 - log_share)
    result += _stirling(lower) - _stirling(z)
    if (small := np.minimum(z.real, lower.real) < _LARGE).any():
        powers = (alpha * (np.log(z) - log_share))[small]
        result[small] = loggamma(lower[small]) - loggamma(z[small]) + powers
    return result


def _peak(alpha: Any, gamma: Any, x: Array) -> tuple[Array, Array]:
    """Where x·|γ − α + n| = n·|γ + n|, and the bell's standard deviation there."""
    top, gap = gamma - alpha, gamma - x
    root = np.sqrt(gap * gap + 4 * x * top)
    n = np.abs(np.where(gap.real > 0, 2 * x * top / (root + gap), (root - gap) / 2)) + TINY
    for _ in range(_STEPS):
        bend = 1 + (n / (gamma + n) - n / (top + n)).real
        n = n * (x / n * np.abs((top + n) / (gamma + n))) ** (1 / bend.clip(0.5)) + TINY
    return n, np.sqrt(n / bend.clip(0.5))


def _near(alpha: Any, gamma: Any, logs: Array, peak: Array) -> tuple[Any, Any, Array]:
    """The logarithm of a unit, the terms in that unit, and each one's n − x."""
    x, last = np.exp(logs)[:, None], peak.max()
    n = np.arange(math.ceil(last + _NODES[-1] * math.sqrt(last)) + _SPARE_TERMS, dtype=float)
    terms = np.ones((x.size, n.size), complex)
    terms[:, 1:] = (1 - alpha[:, None] / (gamma[:, None] + n[:-1])) * (x / n[1:])
    first = _log_ratio(alpha, gamma, np.log(gamma) - logs) - x[:, 0]
    return first, terms.cumprod(axis=1), n - x


def _far(alpha: Any, gamma: Any, x: Array, peak: Array, width: Array) -> tuple[Any, Any, Array]:
    from scipy.special import log1p

    alpha, gamma, x, peak, width = (each[:, None] for each in (alpha, gamma, x, peak, width))
    beyond = peak - x + np.maximum(width * _NODES, 1 - peak)
    n = x + beyond
    logs = _log_ratio(alpha, gamma + n, log1p((gamma + beyond) / x))
    logs += beyond - n * log1p(beyond / x) - _stirling(n)
    logs += np.log(_SPACING * width / np.sqrt(2 * math.pi * n))
    unit = logs.real.max(axis=1)
    return unit, np.exp(logs - unit[:, None]), beyond


def log_kummer(alpha: Any, gamma: Any, logs: Array) -> Any:
    """A row of values, and one of their derivatives by log x. `logs` is log x.

    The arguments are flat arrays of one size, with Re γ and Re(γ − α) above 0.
    """
    result, x = np.empty((2, alpha.size), complex), np.exp(logs)
    with np.errstate(all="ignore"):
        peak, width = _peak(alpha, gamma, x)
        for first in range(0, x.size, _BATCH):
            batch = np.arange(first, min(first + _BATCH, x.size))
            for is_far in (False, True):
                if not (k := batch[(peak[batch] >= _FAR) == is_far]).size:
                    continue
                if is_far:
                    unit, terms, beyond = _far(alpha[k], gamma[k], x[k], peak[k], width[k])
                else:
                    unit, terms, beyond = _near(alpha[k], gamma[k], logs[k], peak[k])
                total = terms.sum(axis=1) + TINY
                result[:, k] = unit + np.log(total), alpha[k] + (terms * beyond).sum(axis=1) / total
    return result
