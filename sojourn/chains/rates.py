"""Check a generator that a user has typed in."""

from typing import Any

import numpy as np

from sojourn.errors import InputError
from sojourn.solvers.exponential import square_matrix

# Rates printed to three or four digits leave a row's sum off by up to this share of its rates.
_ROUNDING = 2e-3


def check_rates(matrix: Any, name: str = "generator") -> None:
    entries = matrix.tocoo()
    negative = (entries.data < 0) & (entries.row != entries.col)
    if negative.any():
        row, rate = entries.row[negative][0], entries.data[negative][0]
        cause = "Only the diagonal, which is minus the rate of leaving, may be negative"
        if (matrix.diagonal() >= 0).all():
            cause = "The diagonal is not negative, so the signs are probably reversed"
        raise InputError(
            f"{name} must have rates >= 0 off its diagonal; row {row} has {rate:g} "
            f"in column {entries.col[negative][0]}. {cause}"
        )


def conservative_generator(generator: Any, size: int, owners: str, name: str = "generator") -> Any:
    """A sparse generator whose diagonal is set so that its rows sum to zero exactly."""
    from scipy import sparse

    matrix = square_matrix(name, generator)
    if matrix.shape[0] != size:
        raise InputError(
            f"{name} must have a row for each of the {size} {owners}; got shape {matrix.shape}"
        )
    check_rates(matrix, name)
    sums, diagonal = matrix.sum(axis=1), matrix.diagonal()
    slack = _ROUNDING * np.abs(diagonal)
    if (wrong := np.abs(sums) > slack).any():
        row, cause = int(wrong.argmax()), "Its diagonal entry must be minus the sum of the others"
        if (np.abs(matrix.sum(axis=0)) <= slack).all():
            cause = "The columns do, so it is probably transposed: entry (i, j) is from i to j"
        elif np.abs(sums - 1).max() <= _ROUNDING:
            cause = "These look like transition probabilities, and rates are wanted"
        elif (sums <= slack).all() and (sums < -10 * slack).any():
            cause += (
                ". If this is killing or discounting, give it as an absorbing state or as rates"
            )
        elif not diagonal.any():
            cause = "The diagonal is empty: set each entry to minus the sum of its row's others"
        raise InputError(
            f"{name} must have rows that sum to 0; row {row} sums to {sums[row]:g}. {cause}"
        )
    # Sums that are off by rounding alone are left, so that checking twice changes nothing.
    sums[np.abs(sums) <= 1e-14 * np.abs(diagonal)] = 0.0
    return (matrix - sparse.diags_array(sums)).tocsr()
