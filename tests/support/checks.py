"""Assertions and formulas that several test files use."""

import math

import numpy as np

import sojourn as sj

MODEL = sj.BlackScholes(0.25)
MARKET = sj.Market(100, 0.05, 0.02)


def assert_honest(result, exact, uncertainty=0.0):
    assert np.all(result.converged)
    assert np.all(np.abs(result.value - exact) <= result.error + uncertainty), (result, exact)


def assert_agree(first, second):
    assert np.all(second.converged)
    assert_honest(first, second.value, second.error)


def order(errors, ratio=2.0):
    """The order of convergence, from errors on grids that are each `ratio` times finer."""
    return -np.polyfit(np.arange(len(errors)) * math.log(ratio), np.log(np.abs(errors)), 1)[0]


def derivatives(function, x, step):
    """First and second derivatives from five points on one side, by the sign of `step`."""
    powers = np.polynomial.polynomial.polyfit(
        range(5), [function(x + k * step) for k in range(5)], 4
    )
    return powers[1] / step, 2 * powers[2] / step**2
