"""Averages and sums over dates, on a finite chain enlarged by the sum so far."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.chains.running_sums import Accrual, Sums
from sojourn.pricing.rollback import over_periods
from sojourn.solvers.flow import Flow
from sojourn.solvers.limits import allow


def _today(accrual: Accrual, flow: Flow, values: Array, decay: Array) -> tuple[Array, Array]:
    """From the values and their decay at the accrual's start."""
    if not accrual.start:
        return values, decay
    values = flow.back(values, 0.0, accrual.start)
    return values, flow.decay(values)


def mean(accrual: Accrual, strikes: Array, flow: Flow, payment: float) -> tuple[Array, Array]:
    """Values and decay for a sum over pairs of states less a strike, with no second state."""
    size = accrual.first.size

    def period(later: tuple[Array, ...], n: int, start: float, end: float) -> tuple[Array, ...]:
        (values, _, bond), moves = later, flow.back(np.eye(size), start or accrual.start, end)
        terms = accrual.weights[n] * accrual.terms + (0.0 if n else accrual.first[:, None])

        def under(matrix: Array) -> Array:
            return matrix @ values + ((matrix * terms) @ bond)[:, None]

        return under(moves), values if n else under(flow.decay(moves)), moves @ bond

    bond = flow.back(np.ones(size), float(accrual.times[-1]), payment)
    final: tuple[Array, ...] = -np.outer(bond, strikes), bond, bond
    values, decay, _ = over_periods(accrual.times, final, period)
    return _today(accrual, flow, values, decay)


def solve(
    sums: Sums, payoff: Callable[[Array], Array], flow: Flow, payment: float, level: int
) -> tuple[Array, Array, int]:
    """Values and their decay, each with its state's own sum so far; and the most entries held.

    The `payoff` gets sums with a column for each state.
    """
    accrual, size = sums.accrual, sums.accrual.first.size
    grids = [sums.before(date, level) for date in range(accrual.times.size)]
    counts, pairs = [grid.sums.size * sums.columns for grid in grids], accrual.terms.ndim == 2
    work = sum(counts) * size * (20 + size * (0.05 + 2 * pairs))
    allow(2 * max(counts) * size, work)
    flow.uses = sum(counts)
    discount = flow.back(np.ones(size), float(accrual.times[-1]), payment)

    def period(later: tuple[Any, Any], date: int, start: float, end: float) -> tuple[Any, Any]:
        """The values at the period's start; and their decay, if that is today."""
        known, terms = grids[date].sums[:, None], accrual.weights[date] * accrual.terms

        def after(targets: Array) -> Array:
            if date + 1 < len(grids):
                return grids[date + 1].read(later[0], targets)
            return np.moveaxis(payoff(targets).reshape(*targets.shape, -1), 2, 1) * discount

        def under(matrix: Array) -> Array:
            return np.stack([after(known + terms[i]) @ matrix[i] for i in range(size)], 2)

        if pairs:
            moves = flow.back(np.eye(size), start or accrual.start, end)
            return under(moves), None if date else under(flow.decay(moves))
        shape = (reached := after(known + terms)).shape
        columns = flow.back(reached.reshape(-1, size).T, start, end)
        return columns.T.reshape(shape), None if date else flow.decay(columns).T.reshape(shape)

    final: tuple[Any, Any] = None, None
    values, decay = over_periods(accrual.times, final, period)
    flow.ledger.work, today = work, accrual.first[None]
    values, decay = (grids[0].read(each, today)[0].T for each in (values, decay))
    return *_today(accrual, flow, values, decay), max(counts) * size
