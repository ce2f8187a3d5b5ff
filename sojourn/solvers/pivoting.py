"""BDF2 with an obstacle and a dense generator, by principal pivoting (Cottle, 1968).

A step is the complementarity problem B·v = b + λ, v ≥ obstacle, λ ≥ 0, where λ is zero in the free
states. A tableau takes b in those, and v in the stopped ones, to v and B·v respectively. A state
changes sides by an update of rank one, and few do from one step to the next.

A tableau is held transposed, so that its product with a vector runs along rows.
"""

import numpy as np

from sojourn._checks import Array, Index
from sojourn._compile import builder, helper, kernel
from sojourn._floats import NOISE
from sojourn.solvers import rational


def tableau(matrix: Array, step: float, stopped: Index) -> tuple[Array, Index]:
    """For B = 1 − step·matrix with these states stopped; and a flag for each state that is."""
    flags = np.zeros(len(matrix), np.intp)
    flags[stopped] = 1
    order, count = flags.argsort(kind="stable"), len(matrix) - int(flags.sum())
    blocks, free, held = matrix.take(order, 0).take(order, 1), slice(count), slice(count, None)
    blocks[free, free] = inverse = rational.resolvent(blocks[free, free], step)
    blocks[free, held] = inverse @ (step * blocks[free, held])
    leaving = -step * blocks[held, free]
    blocks[held, held] = (
        np.eye(len(leaving)) - step * blocks[held, held] + leaving @ blocks[free, held]
    )
    blocks[held, free] = leaving @ inverse
    places = order.argsort()
    return blocks.T.take(places, 0).take(places, 1), flags


@helper
def _product(table: Array, stopped: Index, obstacle: Array, b: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = 0.0
    for j in range(out.size):
        given, column = obstacle[j] if stopped[j] else b[j], table[j]
        for i in range(out.size):
            out[i] += given * column[i]


@builder
def _settle(
    table: Array, stopped: Index, eligible: Index, obstacle: Array, b: Array, out: Array
) -> int:
    """Move the state that is most in breach to the other side, until none is. Returns how often.

    That ends for the generator of any true chain. A limit guards against one with negative rates.
    """
    for count in range(2 * eligible.size):
        k, worst = -1, 0.0
        for i in eligible:
            breach = (b[i] - out[i]) / table[i, i] if stopped[i] else obstacle[i] - out[i]
            if breach > worst and breach > NOISE * abs(obstacle[i]):
                k, worst = i, breach
        if k < 0:
            return count
        given, target = (obstacle[k], b[k]) if stopped[k] else (b[k], obstacle[k])
        pivot, move = 1.0 / table[k, k], target - out[k]
        column = table[k] * pivot
        stopped[k], column[k], out[k] = 1 - stopped[k], pivot, given
        for j in range(out.size):
            own = table[j]
            weight, own[k] = own[k], 0.0
            for i in range(out.size):
                own[i] -= weight * column[i]
        for i in range(out.size):
            table[k, i] = column[i]
            out[i] += column[i] * move
    return 2 * eligible.size


@kernel
def march(
    free: tuple[Array, Index],
    knocked: tuple[Array, Index],
    eligible: Index,
    obstacle: Array,
    ends: Array,
    history: Array,
    fresh: bool,
) -> int:
    """Take a step for each row of `ends`. Returns how many states changed sides.

    `history` holds the latest values first, and then those of the steps before. Row 0 of each has
    the tableau `free`, in which only `eligible` states change sides. The first state and the last
    but one stay stopped, at `ends`. A row 1 has the tableau `knocked`, and stops at row 0.

    If the history is `fresh`, its first two entries are the same. The first step is then implicit
    Euler over two thirds of the length.
    """
    depth, rows, n = history.shape
    floor, b, new, pivots = obstacle.copy(), np.empty(n), np.empty((rows, n)), 0
    for step in range(len(ends)):
        floor[0], floor[n - 2] = ends[step, 0], ends[step, 1]
        for row in range(rows):
            table, stopped = knocked if row else free
            least, out = new[0] if row else floor, new[row]
            for i in range(n):
                b[i] = history[0, row, i] + (history[0, row, i] - history[1, row, i]) / 3
            _product(table, stopped, least, b, out)
            if not row:
                pivots += _settle(table, stopped, eligible, floor, b, out)
            for i in range(n):
                if stopped[i] or (not row and out[i] < least[i]):
                    out[i] = least[i]
        for row in range(rows):
            for i in range(n if fresh and not step else 0):
                history[0, row, i] += (history[0, row, i] - new[row, i]) / 2
            for back in range(depth - 1, -1, -1):
                source = history[back - 1, row] if back else new[row]
                for i in range(n):
                    history[back, row, i] = source[i]
    return pivots
