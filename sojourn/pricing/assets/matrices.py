"""One level's problem on several assets, with the values at nodes in place of cosines."""

import functools
import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import SUM_ROUNDING
from sojourn.errors import UnsupportedError
from sojourn.market import forward
from sojourn.pricing.assets import readout
from sojourn.pricing.assets.dates import Dates, is_hit
from sojourn.pricing.assets.induction import NO_VALUES, Induction, ones
from sojourn.pricing.job import VALUE, Job
from sojourn.solvers.kronecker import Kronecker, along_each
from sojourn.solvers.limits import MAX_ENTRIES


def needs_no_grid(job: Job) -> bool:
    dates, spots = Dates(job), readout.spots_of(job)
    hit = is_hit(dates.walls(0.0), spots) or is_hit(dates.checked(0.0), spots)
    return hit or any(dates.drops(0.0)) or not job.claim.expiry


def _level_for(rolled: Induction, wanted: int) -> int:
    def size(level: int) -> int:
        rolled.prepare(level)
        return math.prod(axis.size for axis in rolled.axes(rolled.claim.expiry))

    level = 1
    while size(level) + size(following := level + 1 + level // 8) < 2 * wanted:
        level = following
    return level


def finite_problem(job: Job, wanted: int | None) -> tuple[Array, Any, Array, Array, Any, float]:
    """The fields of a `FiniteProblem`, on the grid of the last stretch, which reaches furthest."""
    from scipy import sparse

    rolled, scenario, expiry = Induction(job, Dates(job)), job.scenarios[0], job.claim.expiry
    level = 2 if wanted is None else _level_for(rolled, wanted)
    rolled.prepare(level)
    grids, axes = rolled.grids, rolled.axes(expiry)
    grids.series, modal = SUM_ROUNDING, grids.generator(scenario, axes, 0.0, 0.0)
    if modal.entries() > MAX_ENTRIES:
        raise UnsupportedError(
            f"this generator would have {modal.entries():,} entries, since each state is joined to "
            "all on its axes and planes; use fewer states"
        )
    value = rolled.solve(scenario, level).values[VALUE, 0].item()
    final = rolled.apply_event(NO_VALUES, next(rolled.stops())).table[0]
    nodes = [axis.rule(axis.size)[0] for axis in axes]
    to_nodes = [axis.at(points) for axis, points in zip(axes, nodes, strict=True)]
    back = [np.linalg.inv(matrix) for matrix in to_nodes]
    own, slopes = (
        [a @ matrix @ b for a, matrix, b in zip(to_nodes, each, back, strict=True)]
        for each in (modal.own, modal.slopes)
    )
    generator = Kronecker(own, slopes, modal.coupling, SUM_ROUNDING).matrix()
    readers = (rows[0] @ b for rows, b in zip(readout.readers(grids, axes), back, strict=True))
    weights, terminal = functools.reduce(np.kron, readers), along_each(to_nodes, final).ravel()
    places = grids.loadings @ np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(axes), -1))
    states = np.transpose(
        [c.prices([z], 0.0) for c, z in zip(grids.coordinates, places, strict=True)]
    )
    rate = forward(job.market.rate, 0.0)
    discounted = generator - rate * sparse.eye_array(weights.size)
    if rolled.rebate:  # The values so far are less the rebate, which takes one more state.
        unit, rebate = along_each(to_nodes, ones(axes)).ravel(), rolled.rebate_at(expiry)
        waits = np.array([[0.0 if job.claim.knock.at_hit else -rate]])
        discounted = sparse.block_array([[discounted, -(generator @ unit)[:, None]], [None, waits]])
        terminal = np.append(terminal + rebate * unit, rebate)
        weights = np.append(weights, 1 - weights @ unit)
        states = np.vstack([states, np.full(len(axes), np.inf)])
    lower, upper = np.transpose(rolled.dates.checked(rolled.dates.checks.max(initial=0.0)))
    mask = ((states > lower) & (states < upper)).all(axis=1)
    return states, sparse.csr_array(discounted), terminal, weights, mask, value
