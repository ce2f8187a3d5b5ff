"""The projection of a step whose edge runs across a grid of any dimension.

A sum over evenly spaced samples of (smooth function) × 1[signal > 0] has an erratic error of first
order. On each line of the grid the edge is located, and the samples beside it take the integrals of
their Lagrange basis functions beyond it, as in `projection`. The lines in each direction count by
how squarely they meet the edge, with weights that add up to one. Where two branches of a function
meet, ``first + step(signal) * (second - first)`` is then its projection, whether it kinks or jumps.
"""

import numpy as np

from sojourn._checks import Array
from sojourn._compile import greater, helper, kernel, lesser

#: The samples in a stencil. More would reach across the next kink too often.
_ORDER = 6
_BEFORE = _ORDER // 2 - 1
#: Row m holds the powers of the basis function of sample m, with 0 and 1 the ends of the mid cell.
_BASIS = np.linalg.inv(np.vander(np.arange(_ORDER) - _BEFORE, increasing=True)).T.copy()
_INTEGRALS = _BASIS / np.arange(1, _ORDER + 1)
#: What each sample gains on a plain step of 0 before the cell and 1 after, if the edge is at 0.
_GAINS = _INTEGRALS.sum(axis=1).cumsum() - (np.arange(_ORDER) > _BEFORE)
#: Newton's method starts from the chord, and this many steps reach rounding.
_NEWTON_STEPS = 4


@helper
def _mirrored(place: int, size: int) -> int:
    return greater(lesser(greater(place, -1 - place), 2 * size - 1 - place), 0)


@helper
def _slope(signal: Array, at: int, stride: int, size: int) -> float:
    place = at // stride % size
    return signal[at + stride * (place < size - 1)] - signal[at - stride * (place > 0)]


@helper
def _cross(signal: Array, shape: Array, axis: int, at: int, powers: Array, out: Array) -> None:
    """Correct the samples about the edge that lies between sample `at` and the next on its line."""
    size, stride = shape[0, axis], shape[1, axis]
    place, here, there = at // stride % size, signal[at], signal[at + stride]
    for p in range(_ORDER):
        powers[p] = 0.0
    for m in range(_ORDER):
        value = signal[at + stride * (_mirrored(place + m - _BEFORE, size) - place)]
        for p in range(_ORDER):
            powers[p] += value * _BASIS[m, p]
    edge = chord = here / (here - there)
    for _ in range(_NEWTON_STEPS):
        value = slope = 0.0
        for p in range(_ORDER - 1, -1, -1):
            slope = slope * edge + value
            value = value * edge + powers[p]
        edge = lesser(greater(edge - value / slope, 0.0), 1.0) if slope != 0.0 else chord
    own = total = 0.0
    for other in range(shape.shape[1]):
        slope = (1 - edge) * _slope(signal, at, shape[1, other], shape[0, other])
        slope += edge * _slope(signal, at + stride, shape[1, other], shape[0, other])
        square = (slope / (there - here)) ** 2
        total += square**3
        own = square**3 if other == axis else own
    share = (own / total if 0.0 < total < np.inf else 0.0) * (1.0 if there > 0 else -1.0)
    for m in range(_ORDER):
        integral = 0.0
        for p in range(_ORDER - 1, -1, -1):
            integral = (integral + _INTEGRALS[m, p]) * edge
        out[at + stride * (_mirrored(place + m - _BEFORE, size) - place)] += share * (
            _GAINS[m] - integral
        )


@kernel
def _step(signal: Array, shape: Array, out: Array) -> None:
    """`shape` has a row of sizes and a row of strides."""
    powers = np.empty(_ORDER)
    for at in range(signal.size):
        out[at] = signal[at] > 0
    for axis in range(shape.shape[1]):
        size, stride = shape[0, axis], shape[1, axis]
        for first in range(0, signal.size, size * stride):
            for at in range(first, first + (size - 1) * stride):
                if (signal[np.uint64(at)] > 0) != (signal[np.uint64(at + stride)] > 0):
                    _cross(signal, shape, axis, at, powers, out)


def step(signal: Array) -> Array:
    """The projection of 1[signal > 0], for a signal that is smooth near its zeros."""
    signal = np.ascontiguousarray(signal)
    out = np.empty(signal.shape)
    shape = np.array([signal.shape, [signal[(0,) * k].size for k in range(1, signal.ndim + 1)]])
    _step(signal.ravel(), shape, out.ravel())
    return out
