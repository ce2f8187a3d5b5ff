"""Values on a grid of prices and of a contract's state: interpolation, and projection by lines."""

import numpy as np

from sojourn._checks import Array, Index
from sojourn._compile import helper, kernel
from sojourn.chains.interpolation import ORDER, cell_of, stencil
from sojourn.chains.projection import PRICE, SCRATCH_ROWS, project, quadrature

ALL_LAYERS = np.empty(0, np.intp)


@helper
def _lagrange(points: Array, x: float, start: int, stop: int, work: Array) -> None:
    """Leave the weights in `work[0]`. Its other rows are kept for a next call on these points."""
    count, weights, norms = stop - start, work[0], work[1]
    if count == 1:
        weights[0] = 1.0
        return
    unit = 1.0 / (points[stop - 1] - points[start])
    if work[2, 0] != start or work[2, 1] != stop:
        work[2, 0], work[2, 1] = start, stop
        for j in range(count):
            below = 1.0
            for k in range(count):
                if k != j:
                    below *= (points[start + j] - points[start + k]) * unit
            norms[j] = 1.0 / below
    before = after = 1.0
    for j in range(count):
        weights[j] = before * norms[j]
        before *= (x - points[start + j]) * unit
    for j in range(count - 1, -1, -1):
        weights[j] *= after
        after *= (x - points[start + j]) * unit


@helper
def _state_stencil(nodes: Array, ends: Index, x: float) -> tuple[int, int]:
    """Between two segments the nearest node serves, and beyond the grid a line."""
    cell = cell_of(nodes, x)
    if nodes.size == 1 or x == nodes[cell]:
        return cell, cell + 1
    low, high = ends[cell, 0], ends[cell, 1]
    if high == cell:
        nearest = cell + (x - nodes[cell] > nodes[cell + 1] - x)
        return nearest, nearest + 1
    if not nodes[cell] < x <= nodes[cell + 1]:
        return cell, cell + 2
    start = max(low, min(cell + 1 - ORDER // 2, high + 1 - ORDER))
    return start, min(start + ORDER, high + 1)


@kernel
def interpolate(
    values: Array,
    grid: Array,
    degree: int,
    nodes: Array,
    ends: Index,
    prices: Array,
    states: Array,
    layers: Index,
    ended: float,
) -> Array:
    """values[state, price, layer] at pairs of `prices` and `states`.

    Each pair has a row, for its own one of `layers`, or for all if that is empty. With a `degree`,
    the grid is the nodes of elements. The state `ended` has the value 0.
    """
    count = 1 if layers.size else values.shape[2]
    out, across, along = (
        np.zeros((prices.size, count)),
        np.zeros((3, ORDER + degree)),
        np.zeros((3, ORDER)),
    )
    low = high = cell = 0
    latest = ended
    for p in range(prices.size):
        if states[p] == ended:
            continue
        price = min(max(prices[p], grid[0]), grid[-1])
        # Prices mostly come in order.
        cell += cell + 2 < grid.size and price >= grid[cell + 1]
        if not grid[cell] <= price < grid[cell + (grid.size > 1)]:
            cell = cell_of(grid, price)
        first = cell if price < grid[-1] else grid.size - 1
        last = first + 1
        if price != grid[first] and degree:
            first -= first % degree
            last = first + degree + 1
        elif price != grid[first]:
            first, last = stencil(grid, first, ORDER, 0, grid.size - 1)
        _lagrange(grid, price, first, last, across)
        if states[p] != latest:
            latest = states[p]
            low, high = _state_stencil(nodes, ends, states[p])
            _lagrange(nodes, states[p], low, high, along)
        offset = layers[p] if layers.size else 0
        if count == 1:
            total = 0.0
            for j in range(low, high):
                part = 0.0
                for i in range(first, last):
                    part += across[0, i - first] * values[j, i, offset]
                total += along[0, j - low] * part
            out[p, 0] = total
            continue
        for j in range(low, high):
            for i in range(first, last):
                weight = along[0, j - low] * across[0, i - first]
                for layer in range(count):
                    out[p, layer] += weight * values[j, i, offset + layer]
    return out


@kernel
def sample_points(grid: Array, breaks: Array, starts: Index, order: int) -> tuple[Array, Index]:
    """The prices at which to sample each line, whose sorted breaks run from its entry of `starts`.

    Also the line that each price is for.
    """
    room = 0
    for line in range(starts.size - 1):
        own = starts[line + 1] - starts[line]
        room += 4 * (min(3 * order * own, grid.size) + own)
    prices, lines = np.empty(room), np.empty(room, np.intp)
    scratch, count = np.empty((SCRATCH_ROWS, grid.size)), 0
    for line in range(starts.size - 1):
        if starts[line + 1] > starts[line]:
            rule = quadrature(grid, breaks[starts[line] : starts[line + 1]], order, scratch)
            for at in range(rule.shape[0]):
                prices[count], lines[count] = rule[at, PRICE], line
                count += 1
    return prices[:count], lines[:count]


@kernel
def project_lines(
    grid: Array,
    breaks: Array,
    starts: Index,
    order: int,
    closed: tuple[bool, bool],
    samples: Array,
    values: Array,
) -> None:
    """Project each row of `values`, given the function at its `sample_points`."""
    scratch, count = np.empty((SCRATCH_ROWS, grid.size)), 0
    for line in range(starts.size - 1):
        if starts[line + 1] > starts[line] or closed[0] or closed[1]:
            rule = quadrature(grid, breaks[starts[line] : starts[line + 1]], order, scratch)
            for at in range(rule.shape[0]):
                rule[at, PRICE] = samples[count]
                count += 1
            project(rule, scratch, order, closed, values[line])
