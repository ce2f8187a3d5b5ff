"""Optimal stopping of a tridiagonal chain: dV/dτ = A·V wherever V is above an obstacle.

Time advances by BDF2 in √τ, in which the free boundary moves smoothly. Each step is a linear
complementarity problem, solved directly by Brennan and Schwartz's sweep.

On its own that leaves an error of order h² that depends on where in its cell the boundary falls,
which defeats extrapolation. So the sweep also places the boundary b inside the cell. By smooth
pasting, V − g ≈ ½Γ·(x − b)² with Γ known from the equation, and the last stopped state lends its
neighbour that parabola's value in place of zero.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sojourn._checks import Array
from sojourn._compile import helper, kernel
from sojourn.solvers.tridiagonal import DOWN, KILL, UP

#: Free boundaries recorded for each step, as fractional state indices. Unused slots hold −1.
MAX_EDGES = 4

_ALPHA, _BETA, _RIGHT, _LENT = 0, 1, 2, 3


def knocked_in(count: int, inner: tuple[int, int]) -> NDArray[np.intp]:
    """Those of `count` states that lie at or beyond the barriers `inner`, as in `march`."""
    states = np.arange(count)
    return np.flatnonzero((states <= inner[0]) | ((states >= inner[1]) & (inner[1] >= 0)))


def edges_of(stopped: NDArray[np.bool_]) -> Array:
    """The free boundaries of a set of states, to within half a cell. The two ends do not count."""
    edges = np.flatnonzero(stopped[2:-1] != stopped[1:-2])[:MAX_EDGES] + 1.5
    return np.append(edges, np.full(MAX_EDGES - edges.size, -1.0))


@kernel
def pasting(rates: Array, obstacle: Array) -> Array:
    """½Γh² at each state: how far V rises above the obstacle one cell from a free boundary.

    It is positive exactly where waiting on the obstacle loses value.
    """
    result = np.zeros(obstacle.size)
    for i in range(1, obstacle.size - 1):
        down, up, g = rates[DOWN, i], rates[UP, i], obstacle[i]
        loss = rates[KILL, i] * g + down * (g - obstacle[i - 1]) + up * (g - obstacle[i + 1])
        if loss > 1e-14 * (down + up) * abs(g):
            # Without diffusion both ways there is no parabola.
            result[i] = loss / (down + up) if min(down, up) > 0.1 * max(down, up) else 1e-300
    return result


@helper
def _sweep(
    rates: Array, k: float, g: Array, rise: Array, way: int, work: Array, v: Array, edges: Array
) -> int:
    """Solve (1 − k·A)·v = right with v >= g, substituting upwards (`way` = 1) or downwards.

    The sweep is exact for the boundaries at which it leaves a stopped region, and appends them to
    `edges`. It returns how many regions it entered: those need a sweep the other way, which takes
    this one's boundaries as given through the values that they lend.
    """
    n = v.size
    first, last = (0, n - 1) if way > 0 else (n - 1, 0)
    behind, ahead = (rates[DOWN], rates[UP]) if way > 0 else (rates[UP], rates[DOWN])
    alpha, beta, right, lent = work[_ALPHA], work[_BETA], work[_RIGHT], work[_LENT]
    a, slack = v[last], 1.0
    for step in range(1, n - 1):
        i = np.uint64(last - way * step)
        excess = 1.0 + k * rates[KILL, i] + k * ahead[i] * slack
        scale = 1.0 / (excess + k * behind[i])
        a = (right[i] + k * ahead[i] * a) * scale
        alpha[i], beta[i], slack = a, k * behind[i] * scale, excess * scale
        if lent[i] >= 0.0:
            a, slack = g[i] + lent[i], 1.0
    entered = recorded = 0
    while recorded < edges.size and edges[recorded] >= 0.0:
        recorded += 1
    previous, stopped, entering = v[first], True, False
    for step in range(1, n - 1):
        i, j = np.uint64(first + way * step), np.uint64(first + way * (step - 1))
        value = alpha[i] + beta[i] * previous
        given, lent[i] = lent[i] >= 0.0, -1.0
        gap = value - g[i]
        if stopped and not given:
            b, square = beta[i], min(rise[i], rise[j])
            lifted = gap + b * square
            if lifted > 0.0:
                # Solve w² = gap + b·(height − w)², where w² is the excess over the obstacle.
                height = math.sqrt(square)
                inside, lend = 1.0, 0.0
                if gap < square:
                    w = lifted / (b * height + math.sqrt(b * b * square + (1.0 - b) * lifted))
                    value, inside, lend = g[i] + w * w, w / height, (height - w) ** 2
                stopped = False
                if step > 1:
                    lent[j] = lend
                    if recorded < edges.size and rise[j] > 0.0:
                        edges[recorded] = np.float64(i) - way * inside
                        recorded += 1
        elif given or gap < 0.0:
            entering, stopped = entering or not stopped, True
        # Where waiting costs nothing, the obstacle is touched only by discretisation error.
        if entering and stopped and rise[i] > 0.0:
            entered, entering = entered + 1, False
        previous = g[i] if stopped else value
        v[i] = previous
    return entered


@kernel
def march(
    rates: Array,
    obstacle: Array,
    span: float,
    first: int,
    last: int,
    ends: Array,
    history: Array,
    inner: tuple[int, int],
    edges: Array,
) -> None:
    """Take steps `first` to `last` of the len(edges) that cover `span`, counting from 1.

    `history[0]` holds the latest values and `history[1]` those a step before. Row 0 of each is the
    stopping problem, whose end states are worth the larger of the obstacle and `ends`; these decay
    at their killing rates. Row 1, if present, is a claim that cannot be stopped, and turns into
    row 0 on reaching one of the states `inner` (−1 for none).
    """
    n = obstacle.size
    steps = edges.shape[0]
    rise = pasting(rates, obstacle)
    work = np.empty((4, n))
    unit = span / steps**2
    way = 1 if obstacle[0] >= obstacle[n - 1] else -1
    for step in range(first, last + 1):
        # The start is an implicit Euler step, which is exact for values linear in τ, as is BDF2.
        k, old = (unit, 0.0) if step == 1 else (4.0 / 3.0 * step * unit, 1.0 / 3.0)
        for row in range(history.shape[1]):
            v, before = history[0, row], history[1, row]
            for i in range(n):
                work[_RIGHT, i], before[i] = v[i] + old * (v[i] - before[i]), v[i]
                work[_LENT, i] = -1.0
            decay = (1 - 2 * step) * unit
            if row == 1:
                _follow(rates, k, decay, history[0, 0], inner, work, v)
                continue
            for side, i in enumerate((0, n - 1)):
                ends[side] *= math.exp(decay * rates[KILL, i])
                v[i] = max(ends[side], obstacle[i])
            boundaries = edges[step - 1]
            boundaries[:] = -1.0
            if _sweep(rates, k, obstacle, rise, way, work, v, boundaries):
                boundaries[:] = -1.0
                _sweep(rates, k, obstacle, rise, -way, work, v, boundaries)
                _sweep(rates, k, obstacle, rise, way, work, v, boundaries)


@helper
def _follow(
    rates: Array,
    k: float,
    decay: float,
    leader: Array,
    inner: tuple[int, int],
    work: Array,
    v: Array,
) -> None:
    """Solve (1 − k·A)·v = right between the states `inner`, with `leader`'s values outside."""
    low, high = inner[0], inner[1]
    n = v.size
    v[0] *= math.exp(decay * rates[KILL, 0])
    v[n - 1] *= math.exp(decay * rates[KILL, n - 1])
    for i in range(n):
        if i <= low or 0 <= high <= i:
            v[i] = leader[i]
    low, high = max(low, 0), high if high >= 0 else n - 1
    a, slack = v[high], 1.0
    for i in range(high - 1, low, -1):
        excess = 1.0 + k * rates[KILL, i] + k * rates[UP, i] * slack
        scale = 1.0 / (excess + k * rates[DOWN, i])
        a = (work[_RIGHT, i] + k * rates[UP, i] * a) * scale
        work[_ALPHA, i], work[_BETA, i], slack = a, k * rates[DOWN, i] * scale, excess * scale
    for i in range(low + 1, high):
        v[i] = work[_ALPHA, i] + work[_BETA, i] * v[i - 1]
