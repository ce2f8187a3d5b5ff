"""Values between states, by Lagrange interpolation in the price, which keeps forwards exact."""

from sojourn._checks import Array
from sojourn._compile import greater, helper, lesser

ORDER = 8


@helper
def cell_of(states: Array, price: float) -> int:
    """The index of the last state at or below `price`, kept within the grid's cells."""
    low, high = 0, states.size - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if states[middle] <= price:
            low = middle
        else:
            high = middle
    return low


@helper
def stencil(states: Array, cell: int, order: int, low: int, high: int) -> tuple[int, int]:
    """Start and stop of up to `order` states around `cell`, from among states `low` to `high`."""
    centred = cell + 1 - order // 2
    start = greater(low, lesser(centred, high + 1 - order))
    stop = lesser(start + order, high + 1)
    if start != centred and states[stop - 1] > 8.0 * states[start]:
        # A one-sided stencil on geometrically spaced states amplifies errors a thousandfold.
        half = greater(1, lesser(cell + 1 - low, high - cell))
        start = greater(low, lesser(cell + 1 - half, high - 1))
        stop = lesser(start + 2 * half, high + 1)
    return start, stop


@helper
def jet(
    states: Array, values: Array, price: float, start: int, stop: int
) -> tuple[float, float, float]:
    """The interpolant through states `start` to `stop`, and its first two derivatives."""
    unit = 1.0 / (states[stop - 1] - states[start]) if stop - start > 1 else 1.0
    base = values[(start + stop) // 2]
    value = slope = curvature = 0.0
    for j in range(start, stop):
        p, dp, ddp, norm = 1.0, 0.0, 0.0, 1.0
        for k in range(start, stop):
            if k != j:
                t = (price - states[k]) * unit
                p, dp, ddp = p * t, dp * t + p, ddp * t + 2.0 * dp
                norm *= (states[j] - states[k]) * unit
        weight = (values[j] - base) / norm
        value, slope, curvature = value + weight * p, slope + weight * dp, curvature + weight * ddp
    return base + value, slope * unit, curvature * unit * unit


@helper
def interpolate(states: Array, values: Array, price: float, order: int) -> float:
    """The value at `price`, or at the nearest end for a price off the grid."""
    price = lesser(greater(price, states[0]), states[states.size - 1])
    start, stop = stencil(states, cell_of(states, price), order, 0, states.size - 1)
    return jet(states, values, price, start, stop)[0]
