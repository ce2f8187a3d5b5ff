"""The value and its derivatives at today's spots: from a grid, or of cash that is paid now."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.market import forward, forward_drift
from sojourn.models.process import required
from sojourn.pricing.assets.grids import Axes, Grids
from sojourn.pricing.job import THETA, VALUE, Job, Scenario
from sojourn.solvers.kronecker import along_each

#: The move of the claim's number for its derivatives, as a share of its size. It balances rounding
#: against curvature.
_STEP = 1e-5
_ORIGIN = np.zeros(1)


def _table(job: Job, value: Any, theta: Any, deltas: Array, gammas: Array) -> Array:
    """From arrays whose first axis runs over the columns."""
    result = np.zeros((job.quantities, len(deltas)))
    result[VALUE], result[THETA] = value, theta
    result[job.by_asset] = np.hstack([deltas, gammas.reshape(len(deltas), -1)]).T
    return result


def spots_of(job: Job) -> list[float]:
    """Of a job whose elements all have the same."""
    return [each.spots.item(0) for each in job.assets]


def readers(grids: Grids, axes: Axes) -> list[Array]:
    """For each axis, the rows that give the value and two derivatives at the spot."""
    return [np.vstack(axis.derivatives(_ORIGIN, faded=not grids.rotated)) for axis in axes]


def at_spots(grids: Grids, scenario: Scenario, axes: Axes, table: Array, rebate: float) -> Array:
    """A column for each row of coefficients. Theta follows from the pricing equation."""
    jets, units = along_each(readers(grids, axes), table), np.eye(len(axes), dtype=int)
    value = jets.reshape(len(table), -1)[:, 0] + rebate
    first, second = jets[:, *units], jets[:, *(units[:, :, None] + units[:, None])]
    slopes, bends = np.array([own.slopes() for own in grids.coordinates]).T
    inverse, assets = np.linalg.inv(grids.loadings) / slopes, required(scenario.process.assets)
    deltas = first @ inverse
    gammas = inverse.T @ second @ inverse - (deltas * bends / slopes**2)[..., None] * units
    inputs = zip(grids.coordinates, assets.processes, scenario.markets, strict=True)
    noises = slopes * np.hstack([c.coefficients(p, m, _ORIGIN, 0.0)[1] for c, p, m in inputs])
    drifts = np.multiply(spots_of(grids.job), [forward_drift(m, 0.0) for m in scenario.markets])
    theta = forward(scenario.market.rate, 0.0) * value - deltas @ drifts
    theta -= (gammas * assets.correlation) @ noises @ noises / 2
    return _table(grids.job, value, theta, deltas, gammas)


def magnified(grids: Grids, floor: float) -> Array:
    """The errors in the derivatives from one in the value that comes from the range's ends."""
    expiry, tail = grids.job.claim.expiry, grids.reach.tail
    slopes = np.array([own.slopes()[0] for own in grids.coordinates])
    each = tail / (slopes * math.sqrt(expiry))
    return floor * _table(grids.job, 0.0, tail**2 / expiry, each[None], np.outer(each, each)[None])


def paid(job: Job, function: Callable[[Array], Array]) -> Array:
    """For cash that is paid now. `function` gives a row of it for each of a column of numbers.

    On a jump it has no slope.
    """
    combination, move = required(job.claim.combination), _STEP * required(job.claim.typical)
    slopes, way = required(combination.weights), combination.way
    if way:
        first = np.argmax(way * combination.terms(spots_of(job)))
        slopes = slopes * (np.arange(slopes.size) == first)
    cash = function(job.spots[0] + move * np.array([[-2.0], [-1.0], [0.0], [1.0], [2.0]]))
    changes = np.diff(cash, axis=0)
    smooth = np.abs(changes[1:3]).sum(axis=0) <= 2 * np.abs(changes[::3]).sum(axis=0)
    slope, bend = smooth * np.array([changes[2] + changes[1], changes[2] - changes[1]]) / move
    gammas = np.multiply.outer(bend / move, np.outer(slopes, slopes))
    return _table(job, cash[2], 0.0, np.outer(slope / 2, slopes), gammas)
