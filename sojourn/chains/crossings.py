"""The projection of a step whose edge runs across a grid.

A sum over evenly spaced samples of (smooth function) × 1[signal > 0] has an erratic error of first
order. On each line of the grid the edge is located, and the samples beside it take the integrals of
their Lagrange basis functions beyond it, as in `projection`. The lines in each direction count by
how squarely they meet the edge, with weights that add up to one. Where two branches of a function
meet, ``first + step(signal) * (second - first)`` is then its projection, whether it kinks or jumps.
"""

from typing import cast

import numpy as np

from sojourn._checks import Array, Index
from sojourn._compile import greater, helper, kernel, lesser

#: The samples in a stencil. More would reach across the next kink too often.
_ORDER = 6
_BEFORE = _ORDER // 2 - 1
#: Row m holds the powers of the basis function of sample m, with 0 and 1 the ends of the mid cell.
_BASIS = np.linalg.inv(np.vander(np.arange(_ORDER) - _BEFORE, increasing=True)).T.copy()
_INTEGRALS = _BASIS / np.arange(1, _ORDER + 1)
#: What each sample gains on a plain step of 0 before the cell and 1 after, if the edge is at 0.
_GAINS = _INTEGRALS.sum(axis=1).cumsum() - (np.arange(_ORDER) > _BEFORE)
#: Newton's method starts from the chord. It ends after so many steps, or one this small.
_NEWTON_STEPS, _NEWTON_MOVE = 4, 1e-7
#: A line that counts for less than this runs along the edge, and is passed over.
_LEAST_SHARE = 1e-9
#: A place on each of three axes, their sizes, or their strides.
_Triple = tuple[int, int, int]


@helper
def _weight(signal: Array, at: int, beyond: int, edge: float, line: _Triple) -> float:
    """The sixth power of the slope at the edge along an axis with this place, size and stride."""
    place, size, stride = line
    down, up = stride * (place > 0), stride * (place < size - 1)
    slope = (1 - edge) * (signal[np.uint64(at + up)] - signal[np.uint64(at - down)])
    slope += edge * (signal[np.uint64(beyond + up)] - signal[np.uint64(beyond - down)])
    square = (slope / (signal[np.uint64(beyond)] - signal[np.uint64(at)])) ** 2
    return square * square * square


@helper
def _sample(at: int, line: _Triple, m: int) -> int:
    """Sample m of the stencil, which is mirrored at the ends."""
    place, size, stride = line
    own = place + m - _BEFORE
    own = greater(lesser(greater(own, -1 - own), 2 * size - 1 - own), 0)
    return at + stride * (own - place)


@helper
def _cross(
    signal: Array, at: int, line: _Triple, one: _Triple, other: _Triple, powers: Array, out: Array
) -> None:
    """Correct the samples about the edge that lies between sample `at` and the next on its line."""
    beyond = at + line[2]
    here, there = signal[np.uint64(at)], signal[np.uint64(beyond)]
    edge = here / (here - there)
    before, after = signal[_sample(at, line, _BEFORE - 1)], signal[_sample(at, line, _BEFORE + 2)]
    own = (((1 - edge) * (there - before) + edge * (after - here)) / (there - here)) ** 6
    total = own + _weight(signal, at, beyond, edge, one) + _weight(signal, at, beyond, edge, other)
    if not own > _LEAST_SHARE * total:
        return
    for p in range(_ORDER):
        powers[p] = 0.0
    for m in range(_ORDER):
        value = signal[_sample(at, line, m)]
        for p in range(_ORDER):
            powers[p] += value * _BASIS[m, p]
    for _ in range(_NEWTON_STEPS):
        value = slope = 0.0
        for p in range(_ORDER - 1, -1, -1):
            slope = slope * edge + value
            value = value * edge + powers[p]
        move = value / slope if slope != 0.0 else 0.0
        edge = lesser(greater(edge - move, 0.0), 1.0)
        if abs(move) < _NEWTON_MOVE:
            break
    share = own / total if there > 0 else -own / total
    for m in range(_ORDER):
        integral = 0.0
        for p in range(_ORDER - 1, -1, -1):
            integral = (integral + _INTEGRALS[m, p]) * edge
        out[_sample(at, line, m)] += share * (_GAINS[m] - integral)


@kernel
def _correct(signal: Array, shape: _Triple, axis: int, changes: Index, out: Array) -> None:
    """The sign changes after each of these samples, unless it is the last on its line."""
    powers, (rows, columns, depth) = np.empty(_ORDER), shape
    for at in changes:
        line = at // depth
        row = line // columns
        a, b = (row, rows, columns * depth), (line - row * columns, columns, depth)
        c = at - line * depth, depth, 1
        own, one, other = (a, b, c) if axis == 0 else (b, a, c) if axis == 1 else (c, a, b)
        if own[0] < own[1] - 1:
            _cross(signal, at, own, one, other, powers, out)


def step(signal: Array) -> Array:
    """The projection of 1[signal > 0], on up to three axes. The signal is smooth near its zeros."""
    shape, flat = cast(_Triple, (1, 1, *signal.shape)[-3:]), signal.ravel()
    positive = flat > 0
    out = positive.astype(float)
    for axis, stride in enumerate((shape[1] * shape[2], shape[2], 1)):
        if shape[axis] > 1:
            changes = np.flatnonzero(positive[:-stride] != positive[stride:])
            _correct(flat, shape, axis, changes, out)
    return out.reshape(signal.shape)
