"""Bonds, options on them, and any claim with dates under a short rate that is sampled."""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import NOISE, TINY
from sojourn.chains.events import NO_TABLE, OPEN, apply_event, projected
from sojourn.chains.interpolation import ORDER
from sojourn.contracts.claim import Bond, Claim
from sojourn.market import Drop
from sojourn.models.discounting import Lattice
from sojourn.models.process import required
from sojourn.pricing.finite.problem import Problem
from sojourn.pricing.job import DELTA, VALUE
from sojourn.pricing.refinement import Reading
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.solvers.flow import Flow
from sojourn.solvers.limits import allow

_EXERCISE = (-1.0, math.inf, 1.0, 0.0, 1.0, True, False)
#: The payoff's slope is a central difference over this share of the underlying's value, which
#: balances rounding against curvature. That value counts as at least the second figure.
_SLOPE_STEP, _LEAST_VALUE = 1e-7, 1e-3


def _with_recovery(lattice: Lattice, flow: Flow) -> Flow:
    """One more state, which default leads to at the rate of recovery, and which is worth 1."""
    from scipy import sparse

    def enlarged(matrix: Any, time: float) -> Any:
        assert lattice.recoveries is not None
        rates = lattice.recoveries[lattice.times.searchsorted(time, "right")]
        return sparse.block_array([[matrix, rates[:, None]], [None, sparse.csr_array((1, 1))]])

    return flow.changed(enlarged)


def _exercise_line(claim: Claim, points: Array, held: Array | None) -> Array:
    """The payoff, or the better of that and `held`, with the kinks projected onto the states."""
    order = slice(None, None, 1 if points[-1] > points[0] else -1)
    points, size = points[order], float(np.abs(points).max())
    # Far out, where the grid is coarse and no path goes, a bond's values may lose their order.
    good = np.diff(points) > NOISE * np.abs(points[1:])
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    values = claim.final.at_states(points)
    if held is not None:
        held = held[order]
        values = np.maximum(values, held)
    if edges.size and np.ptp(edges, axis=1).max() >= ORDER:
        first, last = edges[np.ptp(edges, axis=1).argmax()]
        run = points[first : last + 1]
        tables = claim.payoff.piecewise_signed(float(run[0]), float(run[-1])).tables.copy()
        # Interpolation takes positive prices, and is wary of any that span a wide ratio.
        tables[:, :, 0] += (shift := 0.0 if run[0] > 0 and claim.bond else 4 * size)
        if held is None:
            smooth = projected(tables, run + shift)
        else:
            smooth = np.array(held[first : last + 1].T, order="C")
            apply_event(run + shift, smooth, tables, NO_TABLE, _EXERCISE, ORDER, OPEN)
        values[first : last + 1] = np.where(
            np.isfinite(smooth.T), smooth.T, values[first : last + 1]
        )
    return values[order]


def _exercise(claim: Claim, underlying: Array, held: Array | None, line: int) -> Array:
    if not line:
        return np.maximum(claim.final.at_states(underlying), -np.inf if held is None else held)
    runs = (slice(first, first + line) for first in range(0, underlying.size, line))
    return np.vstack(
        [
            _exercise_line(claim, underlying[run], None if held is None else held[run])
            for run in runs
        ]
    )


def _deferral(problem: Problem) -> Array:
    """A column with the factor, in each state, by which a later payment changes the payoff."""
    claim = problem.claim
    due = claim.bond.times.item(-1) if claim.bond and claim.bond.riskless else claim.expiry
    if (claim.payment or due) <= due:
        return np.ones((problem.states.size, 1))
    return (problem.settlement(claim) / problem.bond(claim.expiry, due).clip(TINY))[:, None]


def _roll(problem: Problem, bond: Bond | None, dates: Array) -> tuple[Array, Array, Any]:
    """The underlying on the first of `dates`, and its decay; and the option on it, today.

    A bond is worth what it pays after the day. Each of the two is stepped only when it is needed.
    """
    claim, lattice, flow, size = problem.claim, problem.lattice, problem.flow, problem.states.size
    own, underlying, coupons = flow, problem.states[:, None], []
    if bond is not None:
        underlying = np.zeros((size, 1))
        coupons = list(zip(bond.times.tolist(), map(Drop, bond.amounts.tolist()), strict=True))
        if lattice.recoveries is not None:
            own, underlying = _with_recovery(lattice, flow), np.vstack([underlying, [1.0]])
    option, later = None, 0.0
    deferral = _deferral(problem)

    def on_date(underlying: Array, stop: Stop) -> Array:
        nonlocal option, later
        if stop.exercise and stop.time:
            held = None if option is None else flow.back(option, stop.time, later)
            option, later = _exercise(claim, underlying[:size, 0], held, lattice.line), stop.time
            option *= deferral if held is None else 1.0
        if stop.drop.cash and stop.time > dates[0]:
            underlying[:size] += stop.drop.cash
        return underlying

    def step_back(underlying: Array, start: float, end: float) -> Array:
        return own.back(underlying, start, end) if coupons and end > dates[0] else underlying

    stops = timeline(bond.times.item(-1) if bond else claim.expiry, dividends=coupons, rights=dates)
    underlying = roll_back(stops, underlying, on_date, step_back)
    today = None if option is None else flow.back(option, 0.0, later)
    return underlying[:size], own.decay(underlying)[:size], today


def solve(problem: Problem, level: int = 0) -> Reading:
    claim, job = problem.claim, problem.job
    allow(100 * problem.states.size)
    if claim.pays_recovery:
        values, decay, _ = _roll(problem, Bond(np.array([claim.expiry]), np.ones(1)), np.zeros(1))
        return problem.read(values + (not claim.expiry), decay * bool(claim.expiry))
    dates = np.union1d(required(claim.rights), [claim.expiry])
    underlying, _, option = _roll(problem, claim.bond, dates)
    if claim.expiry:
        held = problem.read(option, problem.flow.decay(option))
        if dates[0] > 0:
            return held
    # The payoff is taken at today's value of the underlying, and not between the states.
    now = underlying.repeat(job.rows.max() + 1, 1)
    taken = problem.read(now, 0 * now)
    value, slope, bend, _ = taken.values
    step = _SLOPE_STEP * (np.abs(value) + _LEAST_VALUE)
    paid, above, below = (job.payoff_at(value + k * step) for k in (0, 1, -1))
    rise = (above - below) / (2 * step)
    table = np.array([paid, rise * slope, rise * bend, 0 * paid])
    if claim.expiry:
        table = np.where(paid > held.values[VALUE], table, held.values)
    elif claim.payment:
        factor = _deferral(problem).repeat(now.shape[1], 1)
        level, tilt, curve, _ = problem.read(factor, 0 * factor).values
        table = level * table + np.array(
            [0 * paid, tilt * paid, curve * paid + 2 * tilt * table[DELTA], 0 * paid]
        )
    return taken._replace(values=table)
