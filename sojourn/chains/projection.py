"""Put a function with kinks and jumps on a grid without spoiling the error's series in h².

A price is a sum over states of (smooth density) × (value). Sampling a kink between two states
makes that sum's error depend on where the kink falls. So a state near a break takes the value
∫ L(ξ)·f(ξ) dξ instead, where ξ counts states and L is the state's Lagrange basis function: the sum
is then the integral of f against the interpolated density. States next to an absorbing barrier
always do, so that a strike inside the first cell is treated alike on every level.

Order 8 leaves an error of order h⁸ but overshoots. Order 2 is monotone, and leaves h³.
"""

import numpy as np
from numpy.typing import NDArray

from sojourn._checks import Array
from sojourn._compile import helper
from sojourn.chains.interpolation import ORDER, cell_of

_nodes, _weights = np.polynomial.legendre.leggauss(4)
_GAUSS = np.array([(_nodes + 1) / 2, _weights / 2])
_SPAN = np.arange(ORDER)
_NORMS = np.array([1 / np.prod(j - _SPAN[j != _SPAN]) for j in _SPAN])
# The basis functions at the Gauss points of each whole cell of a stencil: [cell, point, state].
_WHOLE = np.array(
    [
        [[_NORMS[j] * np.prod(cell + t - _SPAN[j != _SPAN]) for j in _SPAN] for t in _GAUSS[0]]
        for cell in range(ORDER - 1)
    ]
)

#: Columns of a quadrature: the price, the first state of its stencil, then a weight for each.
PRICE, _FIRST, _WEIGHTS = 0, 1, 2


@helper
def _first(cell: int, n: int, order: int) -> int:
    return max(0, min(cell + 1 - order // 2, n - order))


@helper
def _price_at(states: Array, first: int, order: int, t: float, rule: Array, at: int) -> float:
    """The price `t` states past `first`. The basis functions there are left in row `at`."""
    if order == 2:
        rule[at, _WEIGHTS], rule[at, _WEIGHTS + 1] = 1.0 - t, t
    else:
        product = 1.0
        for j in range(ORDER):
            rule[at, _WEIGHTS + j] = product * _NORMS[j]
            product *= t - j
        product = 1.0
        for j in range(ORDER - 1, -1, -1):
            rule[at, _WEIGHTS + j] *= product
            product *= t - j
    offset = 0.0
    for j in range(1, order):
        offset += rule[at, _WEIGHTS + j] * (states[first + j] - states[first])
    return states[first] + offset


@helper
def quadrature(
    states: Array, breaks: Array, order: int, low_barrier: bool, high_barrier: bool
) -> tuple[Array, NDArray[np.bool_]]:
    """Where to sample a function that has these sorted `breaks`, and which states it changes."""
    n = states.size
    marked = np.zeros(n, np.bool_)
    for price in breaks:
        if states[0] < price < states[n - 1]:
            first = _first(cell_of(states, price), n, order)
            marked[first : first + order] = True
    if order > 2 and low_barrier:
        marked[:order] = True
    if order > 2 and high_barrier:
        marked[n - order :] = True
    marked[0] = marked[n - 1] = False
    cells = np.empty(n, np.int64)
    count, nearest = 0, 0
    for cell in range(n - 1):
        first = _first(cell, n, order)
        while nearest < n and (nearest < first or not marked[nearest]):
            nearest += 1
        if nearest < first + order:
            cells[count] = cell
            count += 1
    rule = np.empty((4 * (count + breaks.size), _WEIGHTS + ORDER))
    at = following = 0
    for cell in cells[:count]:
        first = _first(cell, n, order)
        width = states[cell + 1] - states[cell]
        while following < breaks.size and breaks[following] <= states[cell]:
            following += 1
        start = 0.0
        while start < 1.0:
            stop = 1.0
            if following < breaks.size and breaks[following] < states[cell + 1]:
                target = breaks[following]
                following += 1
                stop, slope = (target - states[cell]) / width, width
                miss = _price_at(states, first, order, cell - first + stop, rule, at) - target
                for _ in range(8):  # The secant method.
                    if abs(miss) <= 1e-11 * width + 2e-16 * target:
                        break
                    move, before = -miss / slope, miss
                    stop += move
                    miss = _price_at(states, first, order, cell - first + stop, rule, at) - target
                    slope = min(max((miss - before) / move, 0.3 * width), 3.0 * width)
                stop = min(max(stop, start), 1.0)
            for point in range(4):
                if order == ORDER and stop - start == 1.0:
                    price = 0.0
                    for j in range(ORDER):
                        rule[at, _WEIGHTS + j] = _WHOLE[cell - first, point, j]
                        price += _WHOLE[cell - first, point, j] * (states[first + j] - states[cell])
                    price += states[cell]
                else:
                    t = cell - first + start + (stop - start) * _GAUSS[0, point]
                    price = _price_at(states, first, order, t, rule, at)
                rule[at, PRICE] = min(max(price, states[cell]), states[cell + 1])
                rule[at, _FIRST] = first
                weight = (stop - start) * _GAUSS[1, point]
                for j in range(order):
                    rule[at, _WEIGHTS + j] *= weight
                if order == 2:  # Weigh by length, since the spacing may have steps.
                    for j in range(2):
                        both = states[min(first + j + 1, n - 1)] - states[max(first + j - 1, 0)]
                        rule[at, _WEIGHTS + j] *= 2.0 * width / both
                at += 1
            start = stop
    return rule[:at], marked


@helper
def project(
    rule: Array, marked: NDArray[np.bool_], order: int, samples: Array, values: Array
) -> None:
    """Replace the marked `values` by their projections, given the function at the rule's prices."""
    n = values.size
    # Near an end the weights do not sum to one, so they apply to the excess over its value.
    for i in range(n):
        if marked[i]:
            values[i] = values[0] if i < ORDER else (values[n - 1] if i >= n - ORDER else 0.0)
    for at in range(rule.shape[0]):
        first = int(rule[at, _FIRST])
        for j in range(order):
            i = first + j
            if marked[i]:
                base = values[0] if i < ORDER else (values[n - 1] if i >= n - ORDER else 0.0)
                values[i] += rule[at, _WEIGHTS + j] * (samples[at] - base)
