"""Averages and sums over dates, on a finite chain enlarged by the sum so far."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.chains.running_sums import Accrual, Sums
from sojourn.pricing.rollback import over_periods
from sojourn.solvers.flow import Flow
from sojourn.solvers.limits import allow


def mean(accrual: Accrual, strikes: Array, flow: Flow, expiry: float) -> tuple[Array, Array]:
    """Values and decay for a sum over pairs of states less a strike, with no second state."""
    size = accrual.first.size

    def period(later: tuple[Array, ...], n: int, start: float, end: float) -> tuple[Array, ...]:
        (values, _, bond), moves = later, flow.back(np.eye(size), start, end)

        def under(matrix: Array) -> Array:
            return matrix @ values + ((matrix * accrual.terms) @ bond)[:, None]

        return under(moves), values if n else under(flow.decay(moves)), moves @ bond

    bond = flow.back(np.ones(size), float(accrual.times[-1]), expiry)
    final: tuple[Array, ...] = -np.outer(bond, strikes), bond, bond
    values, decay, _ = over_periods(accrual.times, final, period)
    return values, decay


def solve(
    sums: Sums, payoff: Callable[[Array], Array], flow: Flow, expiry: float, level: int
) -> tuple[Array, Array, int]:
    """Values and their decay, each with its state's own sum so far; and the most entries held."""
    accrual, size = sums.accrual, sums.accrual.first.size
    grids = [sums.before(date, level) for date in range(accrual.times.size)]
    counts, pairs = [grid.sums.size * sums.columns for grid in grids], accrual.terms.ndim == 2
    work = sum(counts) * size * (20 + size * (0.05 + 2 * pairs))
    allow(2 * max(counts) * size, work)
    flow.uses = sum(counts)
    discount = flow.back(np.ones(size), float(accrual.times[-1]), expiry)

    def period(later: tuple[Any, Any], date: int, start: float, end: float) -> tuple[Any, Any]:
        """The values at the period's start; and their decay, if that is today."""
        known, terms = grids[date].sums[:, None], accrual.weights[date] * accrual.terms

        def after(targets: Array) -> Array:
            if date + 1 < len(grids):
                return grids[date + 1].read(later[0], targets)
            return np.moveaxis(payoff(targets.ravel()).reshape(*targets.shape, -1), 2, 1) * discount

        def under(matrix: Array) -> Array:
            return np.stack([after(known + terms[i]) @ matrix[i] for i in range(size)], 2)

        if pairs:
            moves = flow.back(np.eye(size), start, end)
            return under(moves), None if date else under(flow.decay(moves))
        shape = (reached := after(known + terms)).shape
        columns = flow.back(reached.reshape(-1, size).T, start, end)
        return columns.T.reshape(shape), None if date else flow.decay(columns).T.reshape(shape)

    final: tuple[Any, Any] = None, None
    values, decay = over_periods(accrual.times, final, period)
    flow.ledger.work, today = work, accrual.first[None]
    return grids[0].read(values, today)[0].T, grids[0].read(decay, today)[0].T, max(counts) * size
