"""A payoff on a grid of the statistic that it is paid on."""

import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.chains.interpolation import ORDER
from sojourn.contracts.payoffs import BasePayoff
from sojourn.errors import InputError
from sojourn.pricing.events import settle, tabulate
from sojourn.pricing.induction import OPEN
from sojourn.solvers import piecewise

_NOTHING = piecewise.constant(0.0)
_EXPIRY = (-math.inf, math.inf, 1.0, 0.0, False, True)


def projected(tables: Array, points: Array) -> Array:
    """For each table, what to weigh a smooth law on the increasing `points` with."""
    values = np.zeros((len(tables), points.size))
    settle(points, values, tables, _NOTHING, _EXPIRY, ORDER, OPEN)
    # The projection is singular where neighbouring points are orders of magnitude apart.
    for row in np.flatnonzero(~np.isfinite(values).all(axis=1)):
        plain = tabulate(tables[row], points, False)
        values[row] = np.where(np.isfinite(values[row]), values[row], plain)
    return values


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


def straight_from(payoff: BasePayoff, typical: float) -> float:
    """A size past which a user's payoff is seen to be a line, or infinity."""
    if not payoff._linear_tails:
        sizes = typical * np.array([30.0, 1e3, 1e5])
        try:
            values = payoff(sizes)
        except InputError:
            return math.inf
        slopes = np.diff(values) / np.diff(sizes)
        if abs(slopes[1] - slopes[0]) <= 1e-11 * np.abs(slopes).max():
            return float(sizes[1])
    return math.inf
