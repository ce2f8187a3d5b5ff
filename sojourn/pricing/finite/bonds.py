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
from sojourn.models.process import required
from sojourn.pricing.finite.problem import Problem
from sojourn.pricing.finite.recovery import Recovering
from sojourn.pricing.job import DELTA, VALUE
from sojourn.pricing.refinement import Reading
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.solvers.limits import allow

_EXERCISE = (-1.0, math.inf, 1.0, 0.0, 1.0, True, False)
#: The payoff's slope is a central difference over this share of the underlying's value, which
#: balances rounding against curvature. That value counts as at least the second figure.
_SLOPE_STEP, _LEAST_VALUE = 1e-7, 1e-3


def _increasing(points: Array) -> slice:
    """The longest run. Far out, where no path goes, a bond's values may lose their order."""
    good = points[1:] - points[:-1] > NOISE * np.abs(points[1:])
    if good.all():
        return slice(0, points.size)
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    first, last = edges[np.ptp(edges, axis=1).argmax()] if edges.size else (0, 0)
    return slice(first, last + 1)


def _smoothed(claim: Claim, points: Array, held: Array | None, size: float) -> Array:
    """`_exercise_line` on increasing points. `size` bounds them, and any that were left out."""
    low = points.item(0)
    tables = claim.payoff.piecewise_signed(low, points.item(-1)).tables
    # Interpolation takes positive prices, and is wary of any that span a wide ratio.
    if shift := 0.0 if low > 0 and claim.bond else 4 * size:
        tables = tables.copy()
        tables[:, :, 0] += shift
    if held is None:
        return projected(tables, points + shift).T
    rows = np.array(held.T, order="C")
    apply_event(points + shift, rows, tables, NO_TABLE, _EXERCISE, ORDER, OPEN)
    return rows.T


def _better(claim: Claim, points: Array, held: Array | None) -> Array:
    values = claim.final.at_states(points)
    return values if held is None else np.maximum(values, held)


def _exercise_line(claim: Claim, points: Array, held: Array | None) -> Array:
    """The payoff, or the better of that and `held`, with the kinks projected onto the states."""
    if points.item(-1) < points.item(0):
        return _exercise_line(claim, points[::-1], None if held is None else held[::-1])[::-1]
    run = _increasing(points)
    if (count := run.stop - run.start) <= ORDER:
        return _better(claim, points, held)
    whole = count == points.size
    size = max(-points.item(0), points.item(-1)) if whole else float(np.abs(points).max())
    smooth = _smoothed(claim, points[run], None if held is None else held[run], size)
    if whole and math.isfinite(smooth.sum()):
        return smooth
    values = _better(claim, points, held)
    values[run] = np.where(np.isfinite(smooth), smooth, values[run])
    return values


def _exercise(claim: Claim, underlying: Array, held: Array | None, line: int) -> Array:
    if not line:
        return _better(claim, underlying, held)
    if line == underlying.size:
        return _exercise_line(claim, underlying, held)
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
    claim, lattice = problem.claim, problem.lattice
    own: Problem | Recovering = problem
    underlying, coupons = problem.states[:, None], []
    if bond is not None:
        underlying = np.zeros(underlying.shape)
        coupons = list(zip(bond.times.tolist(), map(Drop, bond.amounts.tolist()), strict=True))
        if lattice.recoveries is not None:
            own = Recovering(problem)
    option, later, line = None, 0.0, 0 if lattice.at_rest else lattice.line

    def on_date(underlying: Array, stop: Stop) -> Array:
        nonlocal option, later
        if bond is None:
            underlying = problem.states[:, None] + lattice.shift.level(stop.time)
        if stop.exercise and stop.time:
            held = None if option is None else problem.back(option, stop.time, later)
            option, later = _exercise(claim, underlying[:, 0], held, line), stop.time
            if held is None:
                option *= _deferral(problem)
        if stop.drop.cash and stop.time > dates[0]:
            underlying += stop.drop.cash
        return underlying

    def step_back(underlying: Array, start: float, end: float) -> Array:
        return own.back(underlying, start, end) if coupons and end > dates[0] else underlying

    stops = timeline(bond.times.item(-1) if bond else claim.expiry, dividends=coupons, rights=dates)
    underlying = roll_back(stops, underlying, on_date, step_back)
    today = None if option is None else problem.back(option, 0.0, later)
    return underlying, own.decay(underlying), today


def solve(problem: Problem, level: int = 0) -> Reading:
    claim, job = problem.claim, problem.job
    allow(100 * problem.states.size)
    if claim.pays_recovery:
        values, decay, _ = _roll(problem, Bond(np.array([claim.expiry]), np.ones(1)), np.zeros(1))
        return problem.read(values + (not claim.expiry), decay * bool(claim.expiry))
    dates = np.union1d(required(claim.rights), [claim.expiry])
    underlying, _, option = _roll(problem, claim.bond, dates)
    if claim.expiry:
        held = problem.read(option, problem.decay(option))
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
