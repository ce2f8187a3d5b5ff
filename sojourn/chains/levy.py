"""True generators for models with jumps, on a user's own grid."""

from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.chains import jumps
from sojourn.chains.moments import match_moments
from sojourn.errors import InputError, UnsupportedError
from sojourn.solvers.tridiagonal import DOWN, UP

MAX_DENSE_STATES = 3000
MAX_UNIFORM_STATES = 500_000
# A time-dependent measure is averaged over this long, since it may be singular at time 0.
_INSTANT = 1e-6


def jump_generator(model: Any, states: Array, drift: float, time: float) -> Any:
    """A dense matrix, or past `MAX_DENSE_STATES` an operator that exploits a uniform grid."""
    if states[0] == 0:
        raise InputError("states must be above 0 for a model with jumps")
    model._check(time + _INSTANT)
    n, span = states.size, (time, time + _INSTANT)
    if n > MAX_DENSE_STATES:
        return _uniform(model, states, drift, span)
    matrix, local = np.zeros((n, n)), np.zeros((2, n))
    for rows, table, scales in model._jumps(states, *span, 16):
        jumps.add_jumps(matrix, states, rows, table, scales, True, (True, True), local)
    jumps.add_local(
        matrix, states, np.pad(model._sample(states[1:-1], time), 1), drift, local, True
    )
    # Interpolating the table may leave a vanishing rate a hair below zero.
    np.fill_diagonal(matrix, 0.0)
    np.maximum(matrix, 0.0, out=matrix)
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    return matrix


def _uniform(model: Any, states: Array, drift: float, span: tuple[float, float]) -> Any:
    from sojourn.solvers.toeplitz import ToeplitzGenerator

    n, gaps = states.size, np.diff(np.log(states))
    if not model._state_free or np.ptp(gaps) > 1e-6 * gaps.mean() or n > MAX_UNIFORM_STATES:
        raise UnsupportedError(
            f"more than {MAX_DENSE_STATES:,} states with jumps need a Lévy model and at most "
            f"{MAX_UNIFORM_STATES:,} states evenly spaced in the log price"
        )
    moves = np.exp(gaps.mean() * np.arange(1 - n, n))
    rates, mean, variance = jumps.middle_row(moves, model._table(*span))
    volatility = np.sqrt([max(model._constant() ** 2 + variance, 0.0)])
    near = match_moments(moves[n - 2 : n + 1], volatility, drift - mean, 0.0, 0.0, 0.0)
    rates[n - 2] += near[DOWN, 1]
    rates[n] += near[UP, 1]
    return ToeplitzGenerator(np.maximum(rates, 0.0))
