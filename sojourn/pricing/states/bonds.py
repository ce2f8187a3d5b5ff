"""Bonds, options on them, and any claim with dates under a short rate that is sampled."""

import itertools
import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.chains.interpolation import ORDER
from sojourn.contracts.terms import SAME_TIME, Bond, Terms
from sojourn.models.discounting import Lattice
from sojourn.pricing.events import settle
from sojourn.pricing.induction import OPEN
from sojourn.pricing.paths.statistic import projected
from sojourn.pricing.states.claims import paid
from sojourn.pricing.states.flow import Flow
from sojourn.solvers import piecewise

_EXERCISE = (-1.0, math.inf, 1.0, 0.0, True, False)


def _with_recovery(lattice: Lattice, flow: Flow) -> Flow:
    """One more state, which default leads to at the rate of recovery, and which is worth 1."""
    from scipy import sparse

    def enlarged(matrix: Any, time: float) -> Any:
        assert lattice.recoveries is not None
        rates = lattice.recoveries[lattice.times.searchsorted(time, "right")]
        return sparse.block_array([[matrix, rates[:, None]], [None, sparse.csr_array((1, 1))]])

    return flow.changed(enlarged)


class Holding:
    """A bond's values, as time runs back from its maturity."""

    def __init__(self, bond: Bond, lattice: Lattice, flow: Flow) -> None:
        self.size, self.time = lattice.values.size, float(bond.times[-1])
        self.coupons = list(zip(bond.times.tolist(), bond.amounts.tolist(), strict=True))
        self.flow, self.values = flow, np.full((self.size, 1), self.coupons.pop()[1])
        if lattice.recoveries is not None:
            self.flow, self.values = _with_recovery(lattice, flow), np.vstack([self.values, [1.0]])

    def at(self, time: float) -> Array:
        """The value of what it pays after `time`, which must not rise from call to call."""
        while self.coupons and self.coupons[-1][0] > time + SAME_TIME:
            date, cash = self.coupons.pop()
            self.values, self.time = self.flow.back(self.values, date, self.time), date
            self.values[: self.size] += cash
        self.values, self.time = self.flow.back(self.values, time, self.time), time
        return self.values[: self.size, 0]

    def decay(self) -> Array:
        return self.flow.decay(self.values)[: self.size]


def _settle_line(terms: Terms, points: Array, held: Array | None) -> Array:
    """The payoff, or the better of that and `held`, with the kinks projected onto the states."""
    order = slice(None, None, 1 if points[-1] > points[0] else -1)
    points, size = points[order], float(np.abs(points).max())
    # Far out, where the grid is coarse and the odds are nil, a bond's values may lose their order.
    good = np.diff(points) > 1e-13 * np.abs(points[1:])
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    values = paid(terms, points)
    if held is not None:
        held = held[order]
        values = np.maximum(values, held)
    if edges.size and np.ptp(edges, axis=1).max() >= ORDER:
        first, last = edges[np.ptp(edges, axis=1).argmax()]
        run = points[first : last + 1]
        tables = terms.payoff._on_line(float(run[0]), float(run[-1])).tables.copy()
        # Interpolation takes positive prices, and is wary of any that span a wide ratio.
        tables[:, :, 0] += (shift := 0.0 if run[0] > 0 and terms.bond else 4 * size)
        if held is None:
            found = projected(tables, run + shift)
        else:
            found = np.array(held[first : last + 1].T, order="C")
            settle(run + shift, found, tables, piecewise.constant(0.0), _EXERCISE, ORDER, OPEN)
        values[first : last + 1] = np.where(np.isfinite(found.T), found.T, values[first : last + 1])
    return values[order]


def _settled(terms: Terms, underlying: Array, held: Array | None, line: int) -> Array:
    if not line:
        return np.maximum(paid(terms, underlying), -np.inf if held is None else held)
    runs = (slice(first, first + line) for first in range(0, underlying.size, line))
    return np.vstack(
        [_settle_line(terms, underlying[run], None if held is None else held[run]) for run in runs]
    )


def solve(terms: Terms, lattice: Lattice, flow: Flow) -> tuple[Array, Array]:
    """Today's values and their decay, before any exercise today."""
    if terms.recovers:
        holding = Holding(Bond(np.array([terms.expiry]), np.ones(1)), lattice, flow)
        return holding.at(0.0)[:, None], holding.decay() * bool(terms.expiry)
    assert terms.exercise is not None
    bond = None if terms.bond is None else Holding(terms.bond, lattice, flow)
    values: Any = None
    for start, end in list(itertools.pairwise(sorted({0.0, terms.expiry, *terms.exercise})))[::-1]:
        underlying = lattice.values if bond is None else bond.at(end)
        values = flow.back(_settled(terms, underlying, values, lattice.line), start, end)
    return values, flow.decay(values)


def underlying_today(terms: Terms, lattice: Lattice, flow: Flow) -> Array:
    return lattice.values if terms.bond is None else Holding(terms.bond, lattice, flow).at(0.0)
