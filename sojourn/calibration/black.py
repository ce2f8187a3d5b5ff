"""Black's formula and its inverse, for whole arrays at once."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sojourn._checks import Array
from sojourn._compile import helper, kernel

#: No σ·√T above this changes a price in double precision. Bisection from there ends within the
#: second figure's steps.
_MAX_DEVIATION, _MAX_STEPS = 100.0, 100
#: A step this small, relative and absolute, is rounding.
_RELATIVE_STEP, _ABSOLUTE_STEP = 1e-13, 1e-15
#: From this many standard deviations on, Mills's ratio is its continued fraction, which reaches
#: rounding within this many terms.
_FAR, _TERMS = 6.0, 24


@helper
def normal_cdf(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2.0))


@helper
def normal_density(x: float) -> float:
    return math.exp(-x * x / 2) / math.sqrt(2 * math.pi)


@helper
def _mills(x: float) -> float:
    """Φ(−x)/φ(x), where both may underflow."""
    if x < _FAR:
        return normal_cdf(-x) / normal_density(x)
    fraction = x
    for k in range(_TERMS, 0, -1):
        fraction = x + k / fraction
    return 1 / fraction


def time_value(deviation: Array, forward: Array, strike: Array) -> Array:
    """What an option is worth above its intrinsic value, at this σ·√T."""
    from scipy.special import ndtr

    low, high = np.minimum(forward, strike), np.maximum(forward, strike)
    d1 = deviation / 2 - np.log(high / low) / deviation
    return low * ndtr(d1) - high * ndtr(d1 - deviation)


@helper
def invert(time_value: float, forward: float, strike: float, guess: float) -> float:
    """`deviation` for one option. A `guess` of 0 is none."""
    x, target = abs(math.log(forward / strike)), math.log(time_value / min(forward, strike))
    s = guess or max(math.sqrt(2 * math.pi) * math.exp(target), x / math.sqrt(1 - 2 * target))
    low, high = 0.0, _MAX_DEVIATION
    for _ in range(_MAX_STEPS):
        d1, d2 = s / 2 - x / s, -s / 2 - x / s
        log_vega = -d1 * d1 / 2 - math.log(2 * math.pi) / 2
        # Φ(d1) − eˣ·Φ(d2). In the tail the exponentials cancel exactly, and are left out.
        if d1 < 0:
            log_value = log_vega + math.log(_mills(-d1) - _mills(-d2))
        else:
            log_value = math.log1p(-normal_cdf(-d1) - normal_density(d1) * _mills(-d2))
        low, high = (low, s) if log_value >= target else (s, high)
        newton = s - (log_value - target) * math.exp(log_value - log_vega)
        s, before = newton if low <= newton <= high else (low + high) / 2, s
        if abs(s - before) <= _RELATIVE_STEP * s + _ABSOLUTE_STEP:
            break
    return s


@kernel
def _invert_all(columns: Array) -> Array:
    result = np.empty(columns.shape[1])
    for k in range(result.size):
        result[k] = invert(columns[0, k], columns[1, k], columns[2, k], 0.0)
    return result


def deviation(time_value: ArrayLike, forward: ArrayLike, strike: ArrayLike) -> Array:
    """The σ·√T at which an option's undiscounted time value is as given, for flat arrays.

    That value must lie strictly between 0 and min(forward, strike). Newton's method runs on its
    logarithm, which stays well scaled far out of the money, inside a shrinking bracket.
    """
    return _invert_all(np.array([time_value, forward, strike], float))
