"""Rates that give a chain the local mean and variance of a diffusion."""

import numpy as np

from sojourn._checks import Array
from sojourn._compile import greater, kernel, lesser
from sojourn.solvers.tridiagonal import DOWN, KILL, UP

# Near zero a CEV volatility overflows. A state this volatile is left at once either way.
_MAX_VOLATILITY = 1e10


def match_moments(
    states: Array,
    volatility: Array,
    drift: float,
    kill: float,
    kill_low: float,
    kill_high: float,
    offset: float = 0.0,
) -> Array:
    """Rates for dS = drift·(S − offset)·dt + volatility·S·dW, with both end states absorbing.

    The moments are those of the price itself, so the chain is exactly a martingale after its
    drift. Where the spacing is too wide for both rates to be positive, the chain moves with the
    drift only: the mean stays exact and the variance is the least that the grid allows.
    `volatility` has one entry for each state, or one for all.
    """
    rates = np.zeros((3, states.size))  # Returning a new array from a kernel takes longer.
    fill_rates(states, volatility, drift, kill, kill_low, kill_high, rates, offset)
    return rates


@kernel
def fill_rates(
    states: Array,
    volatility: Array,
    growth: float,
    kill: float,
    low: float,
    high: float,
    rates: Array,
    offset: float,
) -> None:
    """`match_moments` into `rates`, whose ends' rates of moving must be zero."""
    n = states.size
    for i in range(1, n - 1):
        here = states[i]
        drift = growth * (1.0 - offset / here) if offset else growth
        below, above = (here - states[i - 1]) / here, (states[i + 1] - here) / here
        variance = lesser(volatility[lesser(i, volatility.size - 1)], _MAX_VOLATILITY) ** 2
        variance = greater(greater(variance, drift * above), -drift * below)
        rates[DOWN, i] = greater(0.0, variance - drift * above) / (below * (below + above))
        rates[UP, i] = greater(0.0, variance + drift * below) / (above * (below + above))
        rates[KILL, i] = kill
    rates[KILL, 0], rates[KILL, n - 1] = low, high


def birth_death(values: Array, drift: Array, variance: Array) -> tuple[Array, Array]:
    """Rates down and up with this drift, and this variance or the least possible. Ends reflect."""
    gaps = np.diff(values)
    below, above = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
    variance = np.maximum(variance, np.maximum(drift * above, -drift * below))
    down = np.maximum(variance - drift * above, 0.0) / (below * (below + above))
    up = np.maximum(variance + drift * below, 0.0) / (above * (below + above))
    down[0], up[0] = 0.0, max(drift[0], 0.0) / gaps[0]
    down[-1], up[-1] = max(-drift[-1], 0.0) / gaps[-1], 0.0
    return down, up
