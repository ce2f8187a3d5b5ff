"""Put a function with kinks and jumps on a grid without spoiling the error's series in h².

A price is a sum over states of (smooth density) × (value). Sampling a kink between two states
makes that sum's error depend on where the kink falls. So a state near a break takes the value
∫ L(ξ)·f(ξ) dξ instead, where ξ counts states and L is the state's Lagrange basis function: the sum
is then the integral of f against the interpolated density. States next to an absorbing barrier
always get the matching end weights, so that a strike in the first cell is treated alike on every
level.

Order 8 leaves an error of order h⁸ but overshoots. Order 2 is monotone, and leaves h³.
"""

from typing import cast

import numpy as np

from sojourn._checks import Array
from sojourn._compile import builder, greater, helper, kernel, lesser
from sojourn.chains.interpolation import ORDER, cell_of

# The four-point Gauss rule on (0, 1): its points, then its weights.
_SIDES = np.array([1.0, -1.0, -1.0, 1.0])
_OFFSETS = np.sqrt(3 / 7 + _SIDES * 2 / 7 * np.sqrt(1.2)) * [-0.5, -0.5, 0.5, 0.5]
_GAUSS = np.array([0.5 + _OFFSETS, (18 - _SIDES * np.sqrt(30)) / 72])
_SPAN = np.arange(ORDER)
_OTHERS = np.array([_SPAN[j != _SPAN] for j in _SPAN])
_NORMS = 1 / np.prod(_SPAN[:, None] - _OTHERS, axis=1)
# The basis functions at the Gauss points of each whole cell of a stencil: [cell, point, state].
_WHOLE = _NORMS * np.prod((_SPAN[:-1, None] + _GAUSS[0])[..., None, None] - _OTHERS, axis=3)
# Each basis function's integral, counting from an end: Gregory's weights.
_CELL_MASSES = _GAUSS[1] @ _WHOLE
_GREGORY = _CELL_MASSES[: ORDER // 2 - 1].sum(axis=0) + _CELL_MASSES[ORDER // 2 - 1].cumsum()

#: Columns of a quadrature: the price, the first state of its stencil, the weight, then the basis.
PRICE, _FIRST, _WEIGHT, _BASIS = 0, 1, 2, 3
#: Rows of the scratch space, which has a column for each state.
_MARKED, _SUM, _MASS, SCRATCH_ROWS = 0, 1, 2, 3
#: Numba would compile a function once for a plain 0, and again for the integer that it grows into.
_ZERO = cast(int, np.intp(0))


@helper
def _first(cell: int, n: int, order: int) -> int:
    return greater(0, lesser(cell + 1 - order // 2, n - order))


@helper
def _price_at(states: Array, first: int, order: int, t: float, rule: Array, at: int) -> float:
    """The price `t` states past `first`. The basis functions there are left in row `at`."""
    if order == 2:
        rule[at, _BASIS], rule[at, _BASIS + 1] = 1.0 - t, t
        return states[first] + t * (states[first + 1] - states[first])
    product = 1.0
    for j in range(ORDER):
        rule[at, _BASIS + j] = product * _NORMS[j]
        product *= t - j
    product, offset = 1.0, 0.0
    for j in range(ORDER - 1, -1, -1):
        rule[at, _BASIS + j] = basis = rule[at, _BASIS + j] * product
        product *= t - j
        offset += basis * (states[first + j] - states[first])
    return states[first] + offset


@helper
def _locate(states: Array, cell: int, order: int, price: float, rule: Array, at: int) -> float:
    """How far into its cell `price` lies, in the coordinate ξ, by the secant method."""
    first, width = _first(cell, states.size, order), states[cell + 1] - states[cell]
    along, slope, move, miss = (price - states[cell]) / width, width, 0.0, 0.0
    for attempt in range(9):
        before, miss = miss, _price_at(states, first, order, cell - first + along, rule, at) - price
        if abs(miss) <= 1e-11 * width + 2e-16 * price:
            break
        if attempt:
            slope = lesser(greater((miss - before) / move, 0.3 * width), 3.0 * width)
        move = -miss / slope
        along += move
    return along


@helper
def _sample_points(
    states: Array, cell: int, order: int, start: float, stop: float, rule: Array, at: int
) -> None:
    """Write the four Gauss points of part of a cell into the rule, from row `at`."""
    first, low, high = _first(cell, states.size, order), states[cell], states[cell + 1]
    for point in range(4):
        row = np.uint64(at + point)
        if order == ORDER and stop - start == 1.0:
            price, place = 0.0, np.uint64(cell - first)
            for j in range(ORDER):
                rule[row, _BASIS + j] = basis = _WHOLE[place, point, j]
                price += basis * (states[np.uint64(first + j)] - low)
            price += low
        else:
            t = cell - first + start + (stop - start) * _GAUSS[0, point]
            price = _price_at(states, first, order, t, rule, at + point)
        rule[row, PRICE], rule[row, _FIRST] = lesser(greater(price, low), high), first
        # At order 2 the weight is a length, since the spacing may have steps.
        rule[row, _WEIGHT] = (stop - start) * _GAUSS[1, point] * (high - low if order == 2 else 1.0)


@builder
def quadrature(states: Array, breaks: Array, order: int, scratch: Array) -> Array:
    """Where to sample a function that has these sorted `breaks`. `scratch` goes on to `project`."""
    n, marked = states.size, scratch[_MARKED]
    for i in range(n):
        marked[i] = 0.0
    cells = 0
    for price in breaks:
        if states[0] < price < states[n - 1]:
            first = _first(cell_of(states, price), n, order)
            last, cells = first + order, cells + 3 * order
            # The states by an end are right only as a group, so all or none are projected.
            if order > 2 and first < ORDER:
                first = 0
            if order > 2 and last > n - ORDER:
                last = n
            for i in range(greater(first, 1), lesser(last, n - 1)):
                marked[i] = 1.0
    rule = np.empty((4 * (lesser(cells, n) + breaks.size), _BASIS + ORDER))
    at = following = nearest = _ZERO
    for cell in range(n - 1 if cells else 0):
        first = _first(cell, n, order)
        while nearest < n and (nearest < first or not marked[nearest]):
            nearest += 1
        if nearest >= first + order:
            continue
        while following < breaks.size and breaks[following] <= states[cell]:
            following += 1
        start = 0.0
        while start < 1.0:
            stop = 1.0
            if following < breaks.size and breaks[following] < states[cell + 1]:
                stop = lesser(
                    greater(_locate(states, cell, order, breaks[following], rule, at), start), 1.0
                )
                following += 1
            _sample_points(states, cell, order, start, stop, rule, at)
            start, at = stop, at + 4
    return rule[:at]


@helper
def project(
    rule: Array, scratch: Array, order: int, closed: tuple[bool, bool], values: Array
) -> None:
    """Project `values`, given a rule in which the function has taken the place of each price.

    `closed` says which ends are absorbing barriers. Near an end the basis functions do not
    integrate to one, so there they apply to the excess over the barrier's own value. States
    by an open end keep their samples.
    """
    n, marked, sums, masses = values.size, scratch[_MARKED], scratch[_SUM], scratch[_MASS]
    for i in range(n):
        sums[i] = masses[i] = 0.0
    for at in range(0, rule.shape[0], 4):
        first, a, b, c, d = (
            np.uint64(rule[at, _FIRST]),
            rule[at],
            rule[at + 1],
            rule[at + 2],
            rule[at + 3],
        )
        for j in range(_BASIS, _BASIS + order):
            u, v, w, x = a[j] * a[_WEIGHT], b[j] * b[_WEIGHT], c[j] * c[_WEIGHT], d[j] * d[_WEIGHT]
            k = first + np.uint64(j - _BASIS)
            sums[k] += u * a[PRICE] + v * b[PRICE] + w * c[PRICE] + x * d[PRICE]
            masses[k] += u + v + w + x
    for i in range(1, n - 1):
        side = i >= ORDER
        base, depth = (values[n - 1], n - 1 - i) if side else (values[0], i)
        if marked[i] and (order == 2 or depth >= ORDER):
            values[i] = sums[i] / masses[i]
        elif order > 2 and depth < ORDER and (closed[1] if side else closed[0]):
            excess = (
                sums[i] - masses[i] * base if marked[i] else _GREGORY[depth] * (values[i] - base)
            )
            values[i] = base + excess


@kernel
def projector(states: Array, breaks: Array) -> tuple[Array, Array]:
    """Prices, and a matrix from a function's values there to its projection.

    Rows of zeros are for states that keep their samples.
    """
    n, scratch = states.size, np.empty((SCRATCH_ROWS, states.size))
    rule = quadrature(states, breaks, ORDER, scratch)
    prices, matrix = np.empty(rule.shape[0]), np.zeros((n, rule.shape[0]))
    for at in range(rule.shape[0]):
        prices[at] = rule[at, PRICE]
        for j in range(ORDER):
            i = int(rule[at, _FIRST]) + j
            if scratch[_MARKED, i] and ORDER <= i < n - ORDER:
                matrix[i, at] = rule[at, _BASIS + j] * rule[at, _WEIGHT]
    return prices, matrix
