"""Phillips's theorem: a chain run on a subordinator's clock has the generator ψ(−G)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.errors import InputError, UnsupportedError
from sojourn.solvers.structure import Structure

MAX_STATES = 4000
#: The scaling that makes a chain symmetric multiplies rounding by up to the exponential of this.
MAX_TILT = 50.0


def _exponent(function: Callable[[Any], Any], rates: Any) -> Any:
    with np.errstate(all="ignore"):
        try:
            values = np.broadcast_to(np.asarray(function(rates), complex), rates.shape)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"laplace_exponent must accept an array; it raised {error!r}"
            ) from error
    if not np.isfinite(values).all():
        raise InputError(f"laplace_exponent must be finite at {rates[~np.isfinite(values)][0]:g}")
    return values


def birth_death(down: Array, up: Array, diagonal: Array, function: Callable[[Any], Any]) -> Array:
    """ψ(−G) for a tridiagonal G with positive rates, through the symmetric matrix it scales to."""
    from scipy.linalg import eigh_tridiagonal

    logs = np.append(0.0, np.cumsum(np.log(up[:-1] / down[1:]) / 2))
    if np.ptp(logs) > MAX_TILT:
        raise UnsupportedError(
            "the chain drifts too strongly to be subordinated accurately; use a narrower range of "
            "states, or for a price method='chain'"
        )
    rates, vectors = eigh_tridiagonal(-diagonal, -np.sqrt(up[:-1] * down[1:]))
    scaling = np.exp(logs - logs.mean())
    values = _exponent(function, np.maximum(rates, 0.0)).real
    return (vectors * values / scaling[:, None]) @ (vectors.T * scaling)


def subordinated(matrix: Any, function: Callable[[Any], Any]) -> Array:
    """ψ(−G) for any generator in CSR form that can be diagonalised accurately."""
    from scipy.linalg import eig, solve_banded

    n = matrix.shape[0]
    if n > MAX_STATES:
        raise UnsupportedError(
            f"subordination makes a dense matrix, of at most {MAX_STATES} states"
        )
    three = Structure(matrix).bands
    if three is not None and n > 2:
        # End states that absorb are left out, and get what commuting with G demands.
        start, stop = int(not three[:, 0].any()), n - int(not three[:, -1].any())
        down, up, diagonal = three[:, start:stop]
        if stop - start > 1 and down[1:].all() and up[:-1].all():
            result, at_zero = np.zeros((n, n)), _exponent(function, np.zeros(1)).real.item()
            inner = result[start:stop, start:stop] = birth_death(down, up, diagonal, function)
            for end in {0, n - 1} - {start, stop - 1}:
                exits = matrix[:, [end]].toarray()[start:stop, 0]
                chances = solve_banded(
                    (1, 1), [np.roll(up, 1), diagonal, np.roll(down, -1)], -exits
                )
                result[start:stop, end], result[end, end] = (
                    at_zero * chances - inner @ chances,
                    at_zero,
                )
            return result
    rates, vectors = eig(-matrix.toarray())
    if np.linalg.cond(vectors) > 1e8:
        raise UnsupportedError(
            "the generator is too close to defective to be subordinated accurately"
        )
    rates[np.abs(rates) < 1e-13 * np.abs(rates).max()] = 0.0
    values = _exponent(function, rates if rates.imag.any() else np.maximum(rates.real, 0.0))
    return np.linalg.solve(vectors.T, (vectors * values).T).T.real
