"""The obstacle's half of a split time step, for values with a column for each layer.

Ikonen and Toivanen solve the linear system with the last step's push from the obstacle, and then
correct value and push state by state. That lags behind the free boundary once a step diffuses
across many cells, which makes it first order. Here the correction δ diffuses too:

    (1 + K)·δ = new push − old push,   value + δ ≥ obstacle,   new push ≥ 0

with K the step's diffusion along the positions. Each layer's problem is tridiagonal, and a
Brennan-Schwartz sweep from either end solves it for the free boundary that faces that end.
"""

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel


def predict(earlier: Array, push: Array) -> Array:
    """The next step's push, from the last two.

    Extrapolating it keeps second order as the free boundary retreats across the layers. A rise is
    not extrapolated, since with a strong drift that would be unstable.
    """
    return np.maximum(np.minimum(2 * push - earlier, push), 0.0)


@kernel
def prepare(down: Array, up: Array) -> Array:
    """For a sweep each way: the rates behind and ahead over the pivot, and one over the pivot."""
    n, width = down.shape
    result = np.zeros((2, n, 3, width))
    for way in range(2):
        behind, ahead = (up, down) if way else (down, up)
        for k in range(n):
            i, before = (n - 1 - k if way else k), result[way, max(k - 1, 0), 1]
            for j in range(width):
                pivot = 1.0 / (1.0 + ahead[i, j] + behind[i, j] * (1.0 - before[j]))
                result[way, k, 0, j] = behind[i, j] * pivot
                result[way, k, 1, j] = ahead[i, j] * pivot
                result[way, k, 2, j] = pivot
    return result


@kernel
def correct(
    sweeps: Array, down: Array, up: Array, floor: Array, values: Array, push: Array
) -> None:
    """Update `values` and `push` in place."""
    n, width = down.shape
    swept = np.zeros((2, n + 2, width))
    for way in range(2):
        delta = swept[way]
        for k in range(n):
            i, rates = n - 1 - k if way else k, sweeps[way, k]
            here, last, old = delta[i + 1], delta[i + 2 * way], push[i]
            for j in range(width):
                here[j] = rates[0, j] * last[j] - rates[2, j] * old[j]
        for k in range(n - 1, -1, -1):
            i, ahead = n - 1 - k if way else k, sweeps[way, k, 1]
            here, last, held, least = delta[i + 1], delta[i + 2 - 2 * way], values[i], floor[i]
            for j in range(width):
                here[j] = max(here[j] + ahead[j] * last[j], least - held[j])
    delta = swept[0]
    for i in range(1, n + 1):
        for j in range(width):
            delta[i, j] = max(delta[i, j], swept[1, i, j])
    for i in range(n):
        below, here, above, least = delta[i], delta[i + 1], delta[i + 2], floor[i]
        for j in range(width):
            change = here[j] + down[i, j] * (here[j] - below[j]) + up[i, j] * (here[j] - above[j])
            touches = here[j] <= least - values[i, j]
            push[i, j] = max(push[i, j] + change, 0.0) if touches else 0.0
            values[i, j] = least if touches else values[i, j] + here[j]
