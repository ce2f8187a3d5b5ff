"""Richardson extrapolation over a fixed ladder of levels, and an estimate of what it leaves.

The value on level m differs from the limit by a series in 1/m. Extrapolating the last few levels
removes its leading terms, and the steps between successive extrapolations measure what is left.
One step can be small by chance, so the estimate also keeps a share of the steps before it, and a
larger share when the raw values do not show second order. The shares are the least with which the
accuracy sweeps are covered.
"""

import functools
import math

import numpy as np

from sojourn._checks import Array
from sojourn._compile import greater, kernel, lesser
from sojourn._floats import TINY

LEVELS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
#: `extrapolate` compares this many limits.
MIN_LEVELS = 4
#: The values show second order if their change is within this share of the predicted one.
_ORDERLY = 0.25
#: The steps are taken to shrink at least by this ratio, which bounds the geometric tail's sum.
SLOWEST_RATIO = 0.85
#: Steps that shrink this many times over, twice running, show geometric convergence.
_COLLAPSE = 5.0
_SQUARES = 1.0 / np.array(LEVELS, dtype=float) ** 2
#: The share of the step before the last that the error keeps: after a collapse, and in an orderly
#: series. A rough series keeps all of it, and the third figure's share of the one before that.
_AFTER_COLLAPSE, _AFTER_ORDER, _THIRD_STEP = 0.05, 0.1, 0.2
#: An erratic term is about one power of the spacing smaller than the leading one, times this. The
#: leading one is read from the last change, or from the second figure's share of the one before.
_ERRATIC, _EARLIER_CHANGE = 0.2, 0.3
#: When levels are degrees, the error keeps this multiple of the last change, and these shares of
#: the two before it.
_LAST_DEGREE, _EARLIER_DEGREES = 1.5, (0.25, 0.03)
#: Where a rough series loses only its leading term, the error keeps this share of the step before
#: the last, and the second figure over the level of the term that was removed.
_AFTER_ONE_TERM, _OF_ONE_TERM = 0.7, 1.6


@functools.cache
def richardson(powers: tuple[int, ...]) -> Array:
    """Row k combines the levels up to k so that these powers of the spacing cancel."""
    weights = np.zeros((len(LEVELS), len(LEVELS)))
    for k, level in enumerate(LEVELS):
        used = min(k, len(powers))
        spacing = level / np.array(LEVELS[k - used : k + 1])
        system = spacing ** np.array([0, *powers[:used]])[:, None]
        weights[k, k - used : k + 1] = np.linalg.solve(system, np.eye(used + 1)[0])
    weights.flags.writeable = False
    return weights


@kernel
def extrapolate(
    history: Array, k: int, weights: Array, rough: bool, values: Array, errors: Array
) -> None:
    """The limit of `history[:k + 1]` and its error, for each entry. Needs k >= 3."""
    expected = (_SQUARES[k - 1] - _SQUARES[k]) / (_SQUARES[k - 2] - _SQUARES[k - 1])
    limits = np.empty(4)
    for q in range(values.shape[0]):
        for e in range(values.shape[1]):
            finest = history[k, q, e]
            for back in range(4):
                limits[back] = 0.0
                for j in range(greater(0, k - back - 4), k - back + 1):
                    limits[back] += weights[k - back, j] * (history[j, q, e] - finest)
            last, second = abs(limits[0] - limits[1]), abs(limits[1] - limits[2])
            third = abs(limits[2] - limits[3])
            change = finest - history[k - 1, q, e]
            before = history[k - 1, q, e] - history[k - 2, q, e]
            orderly = abs(change - expected * before) <= _ORDERLY * abs(expected * before)
            # If the steps shrink slowly, many more like the last are still to come.
            ratio = lesser(last / second, SLOWEST_RATIO) if second > 0.0 else SLOWEST_RATIO
            error = last * greater(1.0, 2.0 * ratio / (1.0 - ratio))
            if weights[k, k] == 1.0 and _COLLAPSE * last < second and _COLLAPSE * second < third:
                # Nothing is extrapolated and the error collapses, so `last` is the level before's.
                error = greater(last, _AFTER_COLLAPSE * second)
            elif rough and weights[k, k - 2] == 0.0 != weights[k, k - 1]:
                # The steps are then the erratic term itself, and their ratio means nothing.
                removed = _OF_ONE_TERM * math.sqrt(_SQUARES[k]) * abs(limits[0])
                older = _THIRD_STEP * third if k > 3 else 0.0
                error = greater(
                    greater(2.0 * last, _AFTER_ONE_TERM * second), greater(older, removed)
                )
            elif rough:
                older = _THIRD_STEP * third if k > 3 or not orderly else 0.0
                leading = greater(abs(change), _EARLIER_CHANGE * abs(before))
                error = greater(greater(error, 2.0 * last), greater(second, older))
                error = greater(error, _ERRATIC * math.sqrt(_SQUARES[k]) * leading)
            elif orderly:
                error = greater(error, _AFTER_ORDER * second)
            else:
                error = greater(greater(error, 2.0 * last), second)
            values[q, e], errors[q, e] = finest + limits[0], error


def from_three_levels(history: Array, values: Array, errors: Array) -> bool:
    """The limit, and twice the levels' whole spread. Returns whether row 0 shows second order."""
    before, change = np.diff(history[:3], axis=0)
    expected = before * (_SQUARES[1] - _SQUARES[2]) / (_SQUARES[0] - _SQUARES[1])
    values[:] = np.tensordot(richardson((2,))[2, :3], history[:3], 1)
    errors[:] = 2 * (np.abs(before) + np.abs(change))
    return bool((np.abs(change - expected) <= _ORDERLY * np.abs(expected))[0].all())


def from_degrees(history: Array, k: int, values: Array, errors: Array) -> None:
    """The finest value and its error, if each level divides that several times. Needs k >= 2.

    The last change is then about the error of the level before, and far above this one's. It can
    be small by chance, so shares of the changes before it count too.
    """
    changes = np.abs(np.diff(history[max(k - 3, 0) : k + 1], axis=0))[::-1]
    ratio = (changes[0] / (changes[-1] + TINY)) ** (1 / (len(changes) - 1))
    ratio = np.minimum(ratio, SLOWEST_RATIO)
    values[:], errors[:] = history[k], changes[0] * np.maximum(ratio / (1 - ratio), _LAST_DEGREE)
    for change, share in zip(changes[1:], _EARLIER_DEGREES, strict=False):
        np.maximum(errors, share * change, out=errors)


def cover_swings(history: Array, k: int, errors: Array) -> None:
    """Raise the errors to the changes before the last, since a turning point looks like a limit."""
    older, newer = np.abs(np.diff(history[k - 3 : k], axis=0))
    np.maximum(errors, np.maximum(newer, older / _COLLAPSE), out=errors)
