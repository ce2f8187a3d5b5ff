"""The value, delta, gamma and theta at each spot, from today's values on the grid."""

import math

import numpy as np
from numpy.typing import NDArray

from sojourn._checks import Array
from sojourn._compile import greater, helper, kernel, lesser
from sojourn.chains.interpolation import ORDER, cell_of, jet, stencil
from sojourn.solvers.piecewise import derivatives, evaluate
from sojourn.solvers.tridiagonal import DOWN, KILL, UP

#: The rows of what is read.
VALUE, DELTA, GAMMA, THETA = range(4)
NO_RATES = np.empty((3, 0))
# Beside a free boundary the stencil is one-sided, and a long one would amplify its noise.
_ONE_SIDED = 5
# A free boundary may truly lie this share of a cell further into the exercise region.
_MISPLACED = 0.4


@helper
def _write(
    curve: tuple[float, float, float],
    spot: float,
    rate: float,
    drift: float,
    offset: float,
    sigma: float,
    out: Array,
) -> None:
    value, delta, gamma = curve
    out[VALUE], out[DELTA], out[GAMMA] = value, delta, gamma
    out[THETA] = rate * value - drift * (spot - offset) * delta - 0.5 * (sigma * spot) ** 2 * gamma


@kernel
def read(
    states: Array,
    values: Array,
    rates: Array,
    rows: NDArray[np.intp],
    spots: Array,
    rate: float,
    drift: float,
    offset: float,
    sigmas: Array,
    out: Array,
) -> None:
    """Interpolate row `rows[k]` at `spots[k]` into column k.

    Theta follows from the equation. If `rates` are the chain's own today, it is interpolated from
    −generator·values instead, which stays accurate where it vanishes at a barrier.
    """
    decay = np.empty(states.size)
    for k in range(spots.size):
        spot, v = spots[k], values[rows[k]]
        start, stop = stencil(states, cell_of(states, spot), ORDER, 0, states.size - 1)
        curve = jet(states, v, spot, start, stop)
        _write(curve, spot, rate, drift, offset, sigmas[lesser(k, sigmas.size - 1)], out[:, k])
        if rates.size:
            for i in range(start, stop):
                here = v[i]
                below, above = v[greater(i - 1, 0)] - here, v[lesser(i + 1, v.size - 1)] - here
                decay[i] = rates[KILL, i] * here - rates[DOWN, i] * below - rates[UP, i] * above
            out[THETA, k] = jet(states, decay, spot, start, stop)[0]


@helper
def _stopped(values: Array, payoff: Array, rise: Array, i: int) -> bool:
    return values[i] <= payoff[i] and rise[min(max(i, 1), rise.size - 2)] > 0.0


@helper
def _depth(values: Array, payoff: Array, rise: Array, free: int, stopped: int) -> float:
    """How far from state `free` towards its neighbour `stopped` the boundary lies, in cells."""
    excess, square = values[free] - payoff[free], min(rise[free], rise[stopped])
    return math.sqrt(excess / square) if excess < square else 1.0


@kernel
def read_stopped(
    states: Array,
    values: Array,
    table: Array,
    payoff: Array,
    rise: Array,
    edges: Array,
    spots: Array,
    rate: float,
    drift: float,
    offset: float,
    sigmas: Array,
    out: Array,
    errors: Array,
) -> None:
    """Correct `read` for spots in or beside the exercise region, across whose edge gamma jumps."""
    last = states.size - 1
    for k, spot in enumerate(spots):
        cell = cell_of(states, spot)
        width = states[cell + 1] - states[cell]
        along = (spot - states[cell]) / width
        below, above = (
            _stopped(values, payoff, rise, cell),
            _stopped(values, payoff, rise, cell + 1),
        )
        exercised = below and above
        if below and not above:
            exercised = 1.0 - along > _depth(values, payoff, rise, cell + 1, cell)
        elif above and not below:
            exercised = along > _depth(values, payoff, rise, cell, cell + 1)
        if exercised:
            out[VALUE, k], out[THETA, k] = evaluate(table, spot), 0.0
            out[DELTA, k], out[GAMMA, k] = derivatives(table, spot)
            for edge in edges:
                depth = _MISPLACED - abs(cell + along - edge)
                if edge >= 0.0 and depth > 0.0:
                    square = min(rise[cell], rise[cell + 1])
                    errors[VALUE, k] = square * depth**2
                    errors[DELTA, k] = 2.0 * square * depth / width
                    errors[GAMMA, k] = 2.0 * square / width**2
            continue
        low = high = cell + 1 if below else cell
        while low > max(cell - ORDER, 0) and not _stopped(values, payoff, rise, low - 1):
            low -= 1
        while high < min(cell + ORDER, last) and not _stopped(values, payoff, rise, high + 1):
            high += 1
        if low <= max(cell + 1 - ORDER // 2, 0) and high >= min(cell + ORDER // 2, last):
            start, stop = stencil(states, cell, ORDER, low, high)
        else:
            # Where the region ends on a kink of the payoff, its last state lies on the curve.
            thin = high - low < 2
            if low > 0 and (thin or _depth(values, payoff, rise, low, low - 1) == 1.0):
                low -= 1
            if high < last and (thin or _depth(values, payoff, rise, high, high + 1) == 1.0):
                high += 1
            start, stop = stencil(states, cell, _ONE_SIDED, low, high)
        curve = jet(states, values, spot, start, stop)
        _write(curve, spot, rate, drift, offset, sigmas[min(k, sigmas.size - 1)], out[:, k])
