"""A payoff on a grid of the statistic that it is paid on."""

import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.chains.interpolation import ORDER
from sojourn.pricing.events import settle
from sojourn.pricing.induction import OPEN
from sojourn.solvers import piecewise

_NOTHING = piecewise.constant(0.0)
_EXPIRY = (-math.inf, math.inf, 1.0, 0.0, False, True)


def projected(tables: Array, points: Array) -> Array:
    """For each table, what to weigh a smooth law on the increasing `points` with."""
    values = np.zeros((len(tables), points.size))
    settle(points, values, tables, _NOTHING, _EXPIRY, ORDER, OPEN)
    return values


class Split(NamedTuple):
    """A payoff as a line, whose mean needs only the statistic's, and a rest that ends at `top`."""

    constants: Array
    slopes: Array
    rest: Array
    top: float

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
