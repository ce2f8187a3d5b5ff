"""A jump measure as a table of its moments, so that a model need only give its density.

The table is in u = |eʸ − 1|, the jump as a fraction of the price. For each side (down, then up)
it holds knots in u, the measure's mass and first moment beyond each knot, its next three moments
within it, and its density there.
"""

import math
from collections.abc import Callable

import numpy as np

from sojourn._checks import Array
from sojourn._compile import helper
from sojourn.errors import InputError

KNOT, MASS, MEAN, SQUARE, CUBE, QUARTIC, DENSITY = range(7)

# Log-jumps smaller than the first are pure variance. A fall beyond the second leaves nothing.
_SMALLEST, _DEEPEST, _HIGHEST = 1e-12, 30.0, 300.0
_POINTS = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18


def log_sizes(per_unit: int, landmarks: Array | None = None) -> Array:
    """Knots in |y|: `per_unit` for each factor of e, and any that a density needs for itself."""
    knots = np.geomspace(_SMALLEST, _HIGHEST, round(per_unit * math.log(_HIGHEST / _SMALLEST)))
    if landmarks is not None:
        extra = np.abs(landmarks)
        knots = np.union1d(knots, extra[(extra > _SMALLEST) & (extra < _HIGHEST)])
    return knots


def sample_points(knots: Array) -> Array:
    """The log-jumps at which `tabulate` needs the density: [side, knot, point]."""
    points = np.empty((knots.size, 4))
    points[:, 0] = knots
    points[:, 1:] = knots[:, None] + np.diff(knots, append=knots[-1])[:, None] * _POINTS
    return np.array([-points, points])


def _tail(y: Array, values: Array, side: int) -> float:
    """The integral beyond the last of three points of A·y^(−power)·exp(−rate·y) through them."""
    logs = np.log(np.maximum(values, 1e-300))
    _, power, rate = np.linalg.solve(np.column_stack([np.ones(3), -np.log(y), -y]), logs)
    if rate < 1e-9 and (rate < -1e-9 or power < 1.2):
        allowed = "faster than exp(−y) upwards" if side else "to zero downwards"
        raise InputError(f"jump_density must fall {allowed}, or the forward is infinite")
    v = (np.arange(1000)[:, None] + _POINTS) * 0.03
    decay = (1 - power) * v - max(rate, 0.0) * y[-1] * np.expm1(v)
    return float(values[-1] * y[-1] * 0.03 * (np.exp(decay) @ _WEIGHTS).sum())


def tabulate(density: Callable[[Array], Array], knots: Array) -> Array:
    """The table, of shape (2, 7, knots), for the Lévy density of the log-jump."""
    y = sample_points(knots)
    with np.errstate(under="ignore", over="ignore"):
        k, u = density(y.ravel()).reshape(y.shape), np.abs(np.expm1(y))
        mass = k[..., 1:] * (np.diff(knots, append=knots[-1])[:, None] * _WEIGHTS)
        table = np.zeros((2, 7, knots.size))
        table[:, KNOT], table[:, DENSITY] = u[..., 0], k[..., 0] * np.exp(-y[..., 0])
        table[:, MASS] = mass.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1]
        table[:, MEAN] = (mass * u[..., 1:]).sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1]
        weighted = mass * u[..., 1:] * u[..., 1:]
        for row in (SQUARE, CUBE, QUARTIC):
            table[:, row, 1:] = weighted.sum(axis=2)[:, :-1].cumsum(axis=1)
            weighted *= np.minimum(u[..., 1:], 10.0)  # These two are needed only nearby.
    table[0, DENSITY, knots > _DEEPEST] = 0.0
    for side in (0, 1):
        # Below the first knot the density is a power of y, and beyond the last a damped one.
        near, outer = k[side, 0, 0], k[side, -1, 0] * u[side, -1, 0]
        if near > 0 and k[side, 8, 0] > 0:
            power = 3 + math.log(k[side, 8, 0] / near) / math.log(knots[8] / knots[0])
            if power < 1e-4:
                raise InputError("jump_density must grow more slowly than 1/|y|³ towards y = 0")
            table[side, SQUARE] += near * knots[0] ** 3 / power
        if outer > 1e-200:
            far = [-9, -5, -1]
            rest = _tail(knots[far], k[side, far, 0] * u[side, far, 0], side)
            table[side, MEAN] += rest
            table[side, MASS] += rest / u[side, -1, 0]
    return table


def log_masses(table: Array, knots: Array) -> tuple[Array, Array, float]:
    """The measure as log-jumps and their rates, and the variance of those too small to list."""
    middles = (knots[1:] + knots[:-1]) / 2
    masses = np.maximum(-np.diff(table[:, MASS], axis=1), 0.0)
    return np.append(-middles, middles), masses.ravel(), float(table[:, SQUARE, 0].sum())


@helper
def _ends(side: Array, row: int, k: int) -> tuple[float, float]:
    """A row's entries at knots k and k + 1. Unsigned indices skip the test for negative ones."""
    return side[row, np.uint64(k)], side[row, np.uint64(k + 1)]


@helper
def _hermite(side: Array, k: int, u: float) -> tuple[float, float, float]:
    """Weights on a moment's step across the interval and, by the density, on its end slopes."""
    (a, b), (first, second) = _ends(side, KNOT, k), _ends(side, DENSITY, k)
    width = b - a
    t = min(max((u - a) / width, 0.0), 1.0) if width > 0.0 else 0.0
    near, far = width * t * (1.0 - t) ** 2, width * t * t * (t - 1.0)
    return t * t * (3.0 - 2.0 * t), near * first, far * second


@helper
def _between(side: Array, row: int, k: int, rise: float) -> float:
    first, second = _ends(side, row, k)
    return first + rise * (second - first)


@helper
def moments(side: Array, k: int, u: float) -> tuple[int, float, float, float]:
    """The knot below `u`, searching on from `k`, then the first three moments at `u`."""
    last = side.shape[1] - 2
    if k == 0:  # The first cell is hundreds of knots out.
        while k + 32 < last and side[KNOT, k + 32] < u:
            k += 32
    while k < last and _ends(side, KNOT, k)[1] < u:
        k += 1
    (a, b), (rise, p, q) = _ends(side, KNOT, k), _hermite(side, k, u)
    mass, mean = (
        _between(side, MASS, k, rise) - p - q,
        _between(side, MEAN, k, rise) - p * a - q * b,
    )
    return k, mass, mean, _between(side, SQUARE, k, rise) + p * a * a + q * b * b


@helper
def higher_moments(side: Array, k: int, u: float) -> tuple[float, float]:
    """The third and fourth moments within `u`, which lies just above knot `k`."""
    (a, b), (rise, p, q) = _ends(side, KNOT, k), _hermite(side, k, u)
    cube = _between(side, CUBE, k, rise) + p * a**3 + q * b**3
    return cube, _between(side, QUARTIC, k, rise) + p * a**4 + q * b**4
