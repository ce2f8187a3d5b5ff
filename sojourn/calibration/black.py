"""Black's formula and its inverse, for whole arrays at once."""

import math

import numpy as np

from sojourn._checks import Array


def time_value(deviation: Array, forward: Array, strike: Array) -> Array:
    """What an option is worth above its intrinsic value, at this σ·√T."""
    from scipy.special import ndtr

    low, high = np.minimum(forward, strike), np.maximum(forward, strike)
    d1 = deviation / 2 - np.log(high / low) / deviation
    return low * ndtr(d1) - high * ndtr(d1 - deviation)


def deviation(
    time_value: Array, forward: Array, strike: Array, guess: Array | None = None
) -> Array:
    """The σ·√T at which an option's undiscounted time value is as given.

    That value must lie strictly between 0 and min(forward, strike). Newton's method runs on its
    logarithm, which stays well scaled far out of the money, inside a shrinking bracket.
    """
    from scipy.special import erfcx, log_ndtr

    x = np.abs(np.log(forward / strike))
    target = np.log(time_value / np.minimum(forward, strike))
    low, high = np.zeros(x.shape), np.full(x.shape, 100.0)
    s = np.maximum(math.sqrt(2 * math.pi) * np.exp(target), x / np.sqrt(1 - 2 * target))
    s = s if guess is None else guess
    with np.errstate(all="ignore"):
        for _ in range(100):
            d1, d2 = s / 2 - x / s, -s / 2 - x / s
            # N(d1) − eˣ·N(d2). In the tail the exponentials cancel exactly, and are left out.
            tail = erfcx(-d2 / math.sqrt(2)) / erfcx(-d1 / math.sqrt(2))
            ratio = np.where(d1 < 0, tail, np.exp(x + log_ndtr(d2) - log_ndtr(d1)))
            log_value = log_ndtr(d1) + np.log1p(-ratio)
            under = ~(log_value >= target)
            low, high = np.where(under, s, low), np.where(under, high, s)
            log_vega = -(d1**2) / 2 - math.log(2 * math.pi) / 2
            newton = s - (log_value - target) * np.exp(log_value - log_vega)
            s, before = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2), s
            if (np.abs(s - before) <= 1e-13 * s + 1e-15).all():
                break
    return s
