"""Functions as tables of quartic pieces, which compiled code can evaluate.

A table has one row for each piece: its left edge, then five coefficients in powers of the
distance from that edge. The first and last pieces extend without end.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._compile import helper

COLUMNS = 6

_POINTS = np.linspace(0.0, 1.0, 5)
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True)).T
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
# Halving shrinks a smooth function's fourth difference 16-fold, and a kink's only 2-fold.
_BREAK_DEPTH = 7


class Fit(NamedTuple):
    table: Array
    #: Where the function or its slope jumps, or changes too fast to tell the difference.
    breaks: Array
    #: The misfit left when the samples ran out, at the function's typical size; else zero.
    residual: float


@helper
def _locate(table: Array, x: float) -> int:
    low, high = 0, table.shape[0]
    while high - low > 1:
        middle = (low + high) >> 1
        if table[middle, 0] <= x:
            low = middle
        else:
            high = middle
    return low


@helper
def evaluate(table: Array, x: float) -> float:
    k = _locate(table, x)
    t = x - table[k, 0]
    return table[k, 1] + t * (table[k, 2] + t * (table[k, 3] + t * (table[k, 4] + t * table[k, 5])))


@helper
def derivatives(table: Array, x: float) -> tuple[float, float]:
    k = _locate(table, x)
    t = x - table[k, 0]
    slope = table[k, 2] + t * (2 * table[k, 3] + t * (3 * table[k, 4] + t * 4 * table[k, 5]))
    return slope, 2 * table[k, 3] + t * (6 * table[k, 4] + t * 12 * table[k, 5])


def constant(value: float) -> Array:
    return np.array([[0.0, value, 0.0, 0.0, 0.0, 0.0]])


def uneven(intervals: int) -> Array:
    """Edges from 0 to 1 that avoid round numbers, since a break on an edge goes unnoticed."""
    u = np.linspace(0.0, 1.0, intervals + 1)
    return u + 0.0137035999 * u * (1 - u)


def fit(
    function: Callable[[Array], Array], edges: Array, tol: float, samples: int, finest: float = 0.0
) -> Fit:
    """Halve the intervals between `edges` until a quartic fits each to relative accuracy `tol`.

    It stops after `samples` values, and places a jump no more closely than `finest`.
    """
    left, width = edges[:-1], np.diff(edges)
    floor = residual = 0.0
    pieces, breaks = [], [np.empty(0)]
    for depth in range(60):
        x = left[:, None] + width[:, None] * _POINTS
        # The value on an edge may belong to the neighbour.
        x[:, 0], x[:, -1] = np.nextafter(x[:, 0], np.inf), np.nextafter(x[:, -1], -np.inf)
        y = function(x.ravel()).reshape(x.shape)
        samples -= x.size
        size = np.abs(y).max(axis=1)
        if depth == 0 and size.any():
            floor = float(np.quantile(size[size > 0], 0.25))
        misfit = np.abs(y @ _FOURTH_DIFFERENCE)
        rounding = (
            4e-15
            * np.maximum(np.abs(x[:, -1]), 1e-6 * np.abs(edges[[0, -1]]).max())
            * np.ptp(y, axis=1)
            / width
        )
        done = (misfit <= tol * (size + floor) + rounding) | (width < finest)
        if depth >= _BREAK_DEPTH:
            breaks.append(left[1::2][done[::2] & done[1::2]])
        if (10 * np.count_nonzero(~done) > samples or depth == 59) and not done.all():
            residual = floor * float((misfit / (size + floor))[~done].max())
            done[:] = True
        powers = ((y - y[:, :1]) @ _TO_POWERS) / width[:, None] ** np.arange(5)
        powers[:, 0] = y[:, 0]
        pieces.append(np.column_stack([left, powers])[done])
        if done.all():
            break
        width = np.repeat(width[~done] / 2, 2)
        left = np.repeat(left[~done], 2)
        left[1::2] += width[1::2]
    table = np.concatenate(pieces)
    return Fit(table[np.argsort(table[:, 0])], np.sort(np.concatenate(breaks)), residual)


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
