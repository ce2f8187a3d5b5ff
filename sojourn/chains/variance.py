"""A variance as a finite chain, on the grids that Leitao, Kirkby and Ortiz-Gracia compare."""

import math
from collections.abc import Callable

import numpy as np

from sojourn._checks import Array
from sojourn.chains.factor import Coefficients, reach

GRIDS = ("uniform", "mijatovic-pistorius", "tavella-randall", "lo-skindilias")
# The range holds the variance for this many years, so that it does not depend on the contract.
_HORIZON = 5.0
_FINE = np.linspace(0.0, 1.0, 1001) ** 2
_STEPS = np.append(np.geomspace(1e-10, 1e-2, 300) - 1e-10, np.linspace(0.01, 1.0, 1500)[1:])

_Map = Callable[[Array], Array]


def _span(coefficients: Coefficients, start: float, mean: float, count: int) -> tuple[float, float]:
    """A range that widens with the number of states, so that it is left ever more rarely."""
    exponent, top = 3.5 * math.log(count), max(start, mean, 1e-12)
    low = reach(coefficients, min(start, mean) * (1 - _STEPS), _HORIZON, exponent)
    high = reach(coefficients, top * 1e6**_STEPS, _HORIZON, exponent)
    return min(low, (1 - 1e-7) * min(start, mean)), max(high, (1 + 1e-7) * top)


def _coordinate(
    grid: str, coefficients: Coefficients, low: float, high: float, start: float, mean: float
) -> tuple[_Map, _Map]:
    """The coordinate in which the grid is even, and its inverse."""
    if grid == "uniform":
        return np.positive, np.positive
    if grid == "lo-skindilias":
        # Half of the states go where drift / variance, which limits the spacing, is large.
        edges = low + (high - low) * _FINE
        drift, noise = coefficients((edges[1:] + edges[:-1]) / 2)
        floor = np.abs(drift) * max(start, mean) / 2 + 1e-100
        demand = np.append(0.0, np.cumsum(np.abs(drift) / (noise**2 + floor) * np.diff(edges)))
        shares = _FINE + demand / max(demand[-1], 1e-100)
        return lambda v: np.interp(v, edges, shares), lambda u: np.interp(u, shares, edges)
    width = min((high - low) / 5, max(start, mean, 1e-12))
    return lambda v: np.arcsinh((v - start) / width), lambda u: start + width * np.sinh(u)


def states(
    grid: str, coefficients: Coefficients, start: float, mean: float, count: int, place: int | None
) -> tuple[Array, int]:
    """`count` variances, and the place of `start` among them, which the caller may dictate."""
    low, high = _span(coefficients, start, mean, count)
    forward, back = _coordinate(grid, coefficients, low, high, start, mean)
    first, middle, last = forward(np.array([low, start, high]))
    if place is None:
        share = 0.5 if grid == "mijatovic-pistorius" else (middle - first) / (last - first)
        tiny = start <= 1e-6 * mean or start == 0
        place = 0 if tiny else min(max(round(share * (count - 1)), 1), count - 2)
    below = np.linspace(first, middle, place + 1)[:-1]
    values = back(np.append(below, np.linspace(middle, last, count - place)))
    values[0], values[place] = low, start
    return values, place
