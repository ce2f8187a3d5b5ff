"""Values on a grid of prices and of a contract's state: interpolation, and projection by lines."""

import numpy as np

from sojourn._checks import Array, Index
from sojourn._compile import helper, kernel
from sojourn.chains.interpolation import ORDER, cell_of, stencil
from sojourn.chains.projection import PRICE, SCRATCH_ROWS, project, quadrature

ALL_LAYERS = np.empty(0, np.intp)


@helper
def _lagrange(points: Array, x: float, start: int, stop: int, weights: Array) -> None:
    unit = 1.0 / (points[stop - 1] - points[start]) if stop - start > 1 else 1.0
    for j in range(start, stop):
        above = below = 1.0
        for k in range(start, stop):
            if k != j:
                above *= (x - points[k]) * unit
                below *= (points[j] - points[k]) * unit
        weights[j - start] = above / below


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
) -> Array:
    """values[state, price, layer] at pairs of `prices` and `states`.

    Each pair has a row, for its own one of `layers`, or for all if that is empty. With a `degree`,
    the grid is the nodes of elements.
    """
    count = 1 if layers.size else values.shape[2]
    out, across, along = np.zeros((prices.size, count)), np.empty(ORDER + degree), np.empty(ORDER)
    low = high = 0
    for p in range(prices.size):
        price = min(max(prices[p], grid[0]), grid[-1])
        first = cell_of(grid, price) if price < grid[-1] else grid.size - 1
        last = first + 1
        if price != grid[first] and degree:
            first -= first % degree
            last = first + degree + 1
        elif price != grid[first]:
            first, last = stencil(grid, first, ORDER, 0, grid.size - 1)
        _lagrange(grid, price, first, last, across)
        if p == 0 or states[p] != states[p - 1]:
            low, high = _state_stencil(nodes, ends, states[p])
            _lagrange(nodes, states[p], low, high, along)
        offset = layers[p] if layers.size else 0
        for j in range(low, high):
            for i in range(first, last):
                weight, source = along[j - low] * across[i - first], values[j, i, offset:]
                for layer in range(count):
                    out[p, layer] += weight * source[layer]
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
