"""Lookbacks on a finite chain, exactly.

With the extremum M and its possible levels in order, E[f(M)] is f at the last level less the sum
of each rise of f times the chance that M stays below it. Each chance is a no-touch's price.
"""

from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import Claim
from sojourn.contracts.statistics import Extremum
from sojourn.errors import UnsupportedError
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.solvers.flow import Flow

# Levels × matrix entries × dates.
_MAX_WORK, _MAX_ENTRIES = 2e9, 20_000_000


def _no_touches(flow: Flow, inside: Any, path: Extremum, expiry: float, due: Array) -> Array:
    """For each column of `inside`, the price of `due` if the chain is never seen outside it."""
    if path.times is None:
        values = np.zeros(inside.shape)
        for k, kept in enumerate(inside.T):
            killed = flow.changed(lambda matrix, time, kept=kept: matrix[kept][:, kept])  # type: ignore[misc]
            values[kept, k] = killed.back(due[kept], 0.0, expiry)
        return values

    def check(values: Array, stop: Stop) -> Array:
        return values * inside if stop.check else values

    flow.uses = (path.times.size + 1) * inside.shape[1]
    final = due[:, None] * np.ones(inside.shape)
    return roll_back(timeline(expiry, checks=path.times), final, check, flow.back)


def solve(
    claim: Claim, path: Extremum, states: Array, flow: Flow, wanted: Any, due: Array
) -> tuple[Array, Array]:
    """Values and their decay. They hold in the `wanted` states, each with its own extremum.

    `due` is what 1 of the payoff is worth at expiry, in each state.
    """
    way, expiry = path.way, claim.expiry
    heights = way * states
    so_far = heights if path.level is None else np.maximum(heights, way * path.level)
    levels = np.unique(np.maximum(np.append(heights, so_far), so_far[wanted].min()))
    dates, entries = 1 if path.times is None else path.times.size, flow.form(0).matrix.nnz
    if levels.size * entries * dates > _MAX_WORK or levels.size * states.size > _MAX_ENTRIES:
        raise UnsupportedError(
            f"a lookback over {levels.size:,} levels of this chain needs too much work; "
            "round its states to fewer distinct values"
        )
    plain = flow.back(np.column_stack([due, due * heights]), 0.0, expiry)
    pays = levels[:, None] if path.floating else claim.final.at_states(way * levels)
    rises, before = np.diff(pays, axis=0), flow.ledger.error
    stays = _no_touches(flow, heights[:, None] <= levels[:-1], path, expiry, due)
    # Those errors are for a unit each, and the sum weighs them by the rises.
    weight = np.abs(rises).max(initial=0.0) if path.times is None else np.abs(rises).sum(0).max()
    flow.ledger.error = before + (flow.ledger.error - before) * weight
    reached = so_far[:, None] <= levels[:-1]

    def combined(plain: Array, stays: Array) -> Array:
        return plain[:, :1] * pays[-1] - (stays * reached) @ rises - path.floating * plain[:, 1:]

    return combined(plain, stays), combined(flow.decay(plain), flow.decay(stays)) * bool(expiry)
