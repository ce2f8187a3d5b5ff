"""The exponential of a tridiagonal generator, with its derivatives on the same factorisation.

If a parameter scales row i of A at the rate g[i], then x = (z − A)⁻¹·v moves by
(z − A)⁻¹·(dv + g·A·x), and A·x = z·x − v. So each derivative is one more solve at each pole z.
"""

import numpy as np

from sojourn._checks import Array
from sojourn._compile import builder, helper, kernel
from sojourn.solvers._lanes import WIDTH, load, spread, store, total
from sojourn.solvers.contour import POLES, WEIGHTS
from sojourn.solvers.tridiagonal import DOWN, UP, factor

_RULE = np.array([POLES.real, POLES.imag, WEIGHTS.real, WEIGHTS.imag])
#: Added to every right-hand side, so that decaying tails never become slow subnormal numbers.
_FLUSH = 1e-200


@helper
def _solve(rates: Array, step: float, pivots: Array, work: Array, values: Array) -> None:
    """Solve for the right-hand sides in `work`, in place, and sum the contour into `values`."""
    y_re, y_im = spread(0.0), spread(0.0)
    for i in range(values.size):
        p_re, p_im, down = load(pivots, 2 * i), load(pivots, 2 * i + 1), step * rates[DOWN, i]
        b_re, b_im = load(work, 2 * i) + down * y_re, load(work, 2 * i + 1) + down * y_im
        y_re, y_im = b_re * p_re - b_im * p_im, b_re * p_im + b_im * p_re
        store(work, 2 * i, y_re)
        store(work, 2 * i + 1, y_im)
    w_re, w_im = load(_RULE, 2), load(_RULE, 3)
    for i in range(values.size - 1, -1, -1):
        up = step * rates[UP, i]
        p_re, p_im = load(pivots, 2 * i) * up, load(pivots, 2 * i + 1) * up
        y_re, y_im = (
            load(work, 2 * i) + p_re * y_re - p_im * y_im,
            load(work, 2 * i + 1) + p_re * y_im + p_im * y_re,
        )
        store(work, 2 * i, y_re)
        store(work, 2 * i + 1, y_im)
        values[i] = total(w_re * y_re - w_im * y_im)


@builder
def _step(rates: Array, step: float, scalings: Array, values: Array) -> None:
    n, before, pivots = values.shape[1], values[0].copy(), factor(rates, step, 0.0)
    solved, work = np.empty(2 * n * WIDTH), np.empty(2 * n * WIDTH)
    for i in range(n):
        store(solved, 2 * i, spread(before[i] + _FLUSH))
        store(solved, 2 * i + 1, spread(0.0))
    _solve(rates, step, pivots, solved, values[0])
    z_re, z_im = load(_RULE, 0), load(_RULE, 1)
    for row in range(1, len(values)):
        for i in range(n):
            x_re, x_im, g = load(solved, 2 * i), load(solved, 2 * i + 1), scalings[row - 1, i]
            change = g * (z_re * x_re - z_im * x_im - before[i])
            store(work, 2 * i, change + (values[row, i] + _FLUSH))
            store(work, 2 * i + 1, g * (z_re * x_im + z_im * x_re))
        _solve(rates, step, pivots, work, values[row])


@kernel
def advance(rates: Array, step: float, scales: Array, scalings: Array, values: Array) -> None:
    """Multiply row 0 of `values` by exp(step·diag(c)·A) for each row c of `scales` in turn.

    The other rows are its derivatives. For each step, `scalings` has a row g for each of those.
    A must have a real spectrum that is not positive, as a chain with no drift does.
    """
    scaled = np.zeros(rates.shape)
    for k in range(len(scales)):
        for i in range(rates.shape[1]):
            scaled[DOWN, i], scaled[UP, i] = (
                scales[k, i] * rates[DOWN, i],
                scales[k, i] * rates[UP, i],
            )
        _step(scaled, step, scalings[k], values)
