"""True generators on a lattice of prices and a second factor.

Correlation is a move of the price at each step of the factor, shared between two neighbouring
prices so that its mean is kept. Three-point rates supply the rest of the variance and the drift.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.chains import jumps
from sojourn.chains.levy import MAX_DENSE_STATES
from sojourn.chains.moments import birth_death
from sojourn.errors import UnsupportedError

MAX_RATES = 30_000_000


class Layering(NamedTuple):
    """A model on given prices, with its second factor as a finite chain."""

    factors: Array
    #: That chain's generator.
    switches: Array
    #: The return at each inner price when the factor moves from one layer to another.
    returns: Callable[[int, int], Any]
    #: For each inner price and layer, the variance of returns; with those moves, without jumps.
    variances: Array
    #: For each layer a model whose jumps the price makes there, or None.
    jumpers: Sequence[Any]


def check_size(prices: int, layers: int, jumping: bool) -> None:
    rates = prices * layers * (prices if jumping else 7) + layers**2
    if rates > MAX_RATES or (jumping and prices > MAX_DENSE_STATES):
        raise UnsupportedError(
            f"{prices:,} states by {layers:,} factors make {rates:,} rates; the limit is "
            f"{MAX_RATES:,}, and {MAX_DENSE_STATES:,} states with jumps"
        )


def layered_generator(layering: Layering, prices: Array, drift: float) -> Any:
    """State i·layers + j has price i and factor j. The lowest and highest price absorb."""
    from scipy import sparse

    n, m, inner = prices.size, layering.factors.size, np.arange(1, prices.size - 1)
    entries = []
    for j, jumper in enumerate(layering.jumpers):
        mean, variance = np.zeros(n), np.pad(layering.variances[:, j], 1)
        if jumper is not None:
            matrix, local = np.zeros((n, n)), np.zeros((2, n))
            for span, table, scales in jumper._jumps(prices, 0.0, 1.0, 16):
                jumps.add_jumps(matrix, prices, span, table, scales, True, (True, True), local)
            rows, columns = np.nonzero(matrix > 0)
            entries.append((matrix[rows, columns], rows * m + j, columns * m + j))
            mean, variance = local[0], variance + local[1]
        for k in np.flatnonzero(layering.switches[j] > 0).tolist():
            place = np.interp(prices[inner] * (1 + layering.returns(j, k)), prices, np.arange(n))
            low = np.minimum(place.astype(int), n - 2)
            for target, share in ((low, 1 + low - place), (low + 1, place - low)):
                rate, move = layering.switches[j, k] * share, prices[target] / prices[inner] - 1
                entries.append((rate, inner * m + j, target * m + k))
                mean[inner] += rate * move
                variance[inner] -= rate * move**2
        rest = birth_death(prices, (drift - mean) * prices, variance * prices**2)
        for rate, way in zip(rest, (-1, 1), strict=True):
            entries.append((rate[inner], inner * m + j, (inner + way) * m + j))
    rates, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    moves = sparse.csr_array((rates * (rows != columns), (rows, columns)), shape=(n * m, n * m))
    return moves - sparse.diags_array(moves.sum(axis=1))
