"""A payoff on a statistic, as a line and a rest."""

import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.payments import Payment
from sojourn.errors import InputError


class Split(NamedTuple):
    """A payoff as a line, whose mean needs only the statistic's, and a rest that ends at `top`."""

    constants: Array
    slopes: Array
    rest: Array
    top: float

    @classmethod
    def whole(cls, tables: Array) -> "Split":
        """With no line, for a payoff that never becomes one."""
        return cls(np.zeros(1), np.zeros(1), tables, math.inf)

    @classmethod
    def of(cls, tables: Array, most: float = math.inf) -> "Split":
        """The line is the last piece that begins below `most`, which the statistic never passes."""
        edges = tables[:, :, 0]
        last = (edges[:, 1:] <= most).sum(axis=1)
        edge, value, slopes = tables[np.arange(len(tables)), last, :3].T
        rest = tables.copy()
        rest[:, :, 1] -= value[:, None] + slopes[:, None] * (edges - edge[:, None])
        rest[:, :, 2] -= slopes[:, None]
        rest[np.arange(edges.shape[1]) >= last[:, None], 1:] = 0.0
        return cls(
            value - slopes * edge, slopes, rest, float(edge[last > 0].max(initial=-math.inf))
        )


def straight_from(payoff: Payment, typical: float) -> float:
    """A size past which a user's payoff is seen to be a line, or infinity."""
    if not payoff.linear_tails:
        sizes = typical * np.array([30.0, 1e3, 1e5])
        try:
            values = payoff(sizes)
        except InputError:
            return math.inf
        slopes = np.diff(values) / np.diff(sizes)
        if abs(slopes[1] - slopes[0]) <= 1e-11 * np.abs(slopes).max():
            return float(sizes[1])
    return math.inf
