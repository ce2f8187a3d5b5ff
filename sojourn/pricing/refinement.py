"""Refine a grid family until Richardson extrapolation meets the tolerance.

The value on level m differs from the limit by a series in 1/m. Extrapolating the last few levels
removes its leading terms, and the steps between successive extrapolations measure what is left.
One step can be small by chance, so the estimate also keeps a share of the steps before it, and a
larger share when the raw values do not show second order.
"""

import functools
import math
from typing import Protocol

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel
from sojourn.errors import UnsupportedError
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Index
from sojourn.pricing.plan import Plan
from sojourn.solvers.contour import STEP_ERROR

LEVELS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
MAX_STATES, MAX_DENSE_STATES, MAX_WAVELETS = 50_000, 2600, 2_000_000
#: States × layers², each of which takes 8 bytes in a factorisation or a transform.
MAX_BLOCK_ENTRIES = 25_000_000
#: States × time steps on one level; a second or two.
MAX_WORK = 1.5e8

MIN_LEVELS = 4
_SMOOTH_POWERS, _ROUGH_POWERS = (2, 4, 6, 8), (2, 3)
# The estimate for a derivative is usually well over ten times its true error.
_GREEK_TOL, _LOOSE_GREEK_TOL = 1e-4, 1e-2
_SQUARES = 1.0 / np.array(LEVELS, dtype=float) ** 2


@functools.cache
def richardson(powers: tuple[int, ...]) -> Array:
    """Row k combines the levels up to k so that these powers of the spacing cancel."""
    weights = np.zeros((len(LEVELS), len(LEVELS)))
    for k, level in enumerate(LEVELS):
        used = min(k, len(powers))
        spacing = level / np.array(LEVELS[k - used : k + 1])
        system = spacing ** np.array([0, *powers[:used]])[:, None]
        weights[k, k - used : k + 1] = np.linalg.solve(system, np.eye(used + 1)[0])
    weights.flags.writeable = False
    return weights


@kernel
def extrapolate(
    history: Array, k: int, weights: Array, rough: bool, values: Array, errors: Array
) -> None:
    """The limit of `history[:k + 1]` and its error, for each entry. Needs k >= 3."""
    expected = (_SQUARES[k - 1] - _SQUARES[k]) / (_SQUARES[k - 2] - _SQUARES[k - 1])
    limits = np.empty(4)
    for q in range(values.shape[0]):
        for e in range(values.shape[1]):
            finest = history[k, q, e]
            for back in range(4):
                limits[back] = 0.0
                for j in range(max(0, k - back - 4), k - back + 1):
                    limits[back] += weights[k - back, j] * (history[j, q, e] - finest)
            last, second = abs(limits[0] - limits[1]), abs(limits[1] - limits[2])
            third = abs(limits[2] - limits[3])
            change, before = (
                finest - history[k - 1, q, e],
                history[k - 1, q, e] - history[k - 2, q, e],
            )
            orderly = abs(change - expected * before) <= 0.25 * abs(expected * before)
            # If the steps shrink slowly, many more like the last are still to come.
            ratio = min(last / second, 0.85) if second > 0.0 else 0.85
            error = last * max(1.0, 2.0 * ratio / (1.0 - ratio))
            if weights[k, k] == 1.0 and 5.0 * last < second and 5.0 * second < third:
                # Nothing is extrapolated and the error collapses, so `last` is the level before's.
                error = max(last, 0.05 * second)
            elif rough:
                error = max(error, 2.0 * last, second, 0.2 * third if k > 3 or not orderly else 0.0)
                # The erratic term is about one power of the spacing smaller than the leading one.
                error = max(
                    error, 0.2 * math.sqrt(_SQUARES[k]) * max(abs(change), 0.3 * abs(before))
                )
            elif orderly:
                error = max(error, 0.1 * second)
            else:
                error = max(error, 2.0 * last, second)
            values[q, e], errors[q, e] = finest + limits[0], error


@kernel
def _judge(
    values: Array, errors: Array, tols: Array, size: float, rounding: float, lost: float
) -> Index:
    """Add the errors that refinement cannot reduce. Returns the elements that need more of it."""
    pending, count = np.empty(tols.size, np.intp), 0
    for e in range(tols.size):
        floor = rounding * max(size, abs(values[VALUE, e])) + lost
        if not (errors[VALUE, e] + floor <= tols[e] or errors[VALUE, e] <= floor):
            pending[count] = e
            count += 1
        errors[VALUE, e] += floor
    return pending[:count]


def _settled(history: Array, values: Array, errors: Array) -> bool:
    """From three levels, if they show second order: the limit, and twice their whole spread."""
    before, change = np.diff(history[:3], axis=0)
    expected = before * (_SQUARES[1] - _SQUARES[2]) / (_SQUARES[0] - _SQUARES[1])
    values[:] = np.tensordot(richardson(_SMOOTH_POWERS[:1])[2, :3], history[:3], 1)
    errors[:] = 2 * (np.abs(before) + np.abs(change))
    return bool((np.abs(change - expected) <= 0.25 * np.abs(expected))[VALUE].all())


def fits(plan: Plan, level: int) -> bool:
    """Whether the level is within the limits on memory."""
    states, layers, strikes = (
        plan.mesh.cells * level,
        plan.layers_at(level),
        len(plan.payoff.tables),
    )
    if plan.solver == "swift":
        return states * layers <= min(MAX_WAVELETS / strikes**0.75, MAX_BLOCK_ENTRIES / layers)
    if plan.solver == "blocks":
        return states * layers * max(layers, 4 * strikes) <= MAX_BLOCK_ENTRIES
    if plan.solver == "regimes":
        return states <= MAX_DENSE_STATES and states * layers <= (
            MAX_STATES if plan.jumpless else 4000
        )
    return states <= (MAX_DENSE_STATES if plan.solver == "dense" else MAX_STATES)


class Solver(Protocol):
    plan: Plan

    def solve(self, level: int, readings: Array, noise: Array) -> tuple[int, int]:
        """Fill in each quantity and any error that refinement cannot see; return work and steps."""

    def narrowed(self, elements: Index) -> "Solver":
        """The same grids for fewer elements."""


def refine(solver: Solver, earlier: Array | None = None) -> Estimate:
    """Solve on finer levels until the tolerances are met, going on from any `earlier` readings."""
    plan = solver.plan
    job, found = plan.job, plan.survey
    shape = (job.quantities, job.spots.size)
    history, first = np.empty((len(LEVELS), *shape)), 0
    if job.level:
        if not fits(plan, job.level):
            raise UnsupportedError("this grid is past the limit on memory; use fewer states")
        solver.solve(job.level, history[0], np.zeros(shape))
        states = (plan.mesh.cells * job.level + 1) * plan.layers_at(job.level)
        return Estimate(history[0], np.zeros(shape), plan.solver, (states,))
    if earlier is not None:
        first = len(earlier)
        history[:first] = earlier
    values, errors, noise = np.zeros((3, *shape))
    powers: tuple[int, ...] = _ROUGH_POWERS if plan.rough else _SMOOTH_POWERS
    name = plan.solver
    if name == "blocks" and not plan.stepped:  # Smooth, but for a corner that the grid resolves.
        powers = _SMOOTH_POWERS[:2]
    if name == "swift":  # Its error falls faster than any power that could be removed.
        powers = ()
    weights, extra = (
        richardson(powers),
        (plan.caution > 1 and name in ("dense", "swift"))
        or (found.rough and name in ("bdf2", "contour")),
    )
    lost = found.truncation + plan.payoff.error + plan.rebate.error
    # Derivatives are refined a little further than the price, if they are far from converged.
    patience = 3 if shape[0] > BUMPS else 0
    watched, wanted = (
        (BUMPS, _LOOSE_GREEK_TOL) if plan.rough or plan.dates.size else (DELTA, _GREEK_TOL)
    )
    # With two factors the fourth level costs more than the others together.
    may_settle = name == "blocks" and not (patience or found.terms.american)
    cells, work, rest = plan.mesh.cells, 0, None
    for k, level in enumerate(LEVELS[first:], first):
        before, (work, steps) = work, solver.solve(level, history[k], noise)
        if k + 1 >= MIN_LEVELS + (extra and work < MAX_WORK / 10):
            extrapolate(history, k, weights, plan.rough, values, errors)
        elif not (k == 2 and may_settle and _settled(history, values, errors)):
            continue
        if name == "swift" and plan.caution > 1:
            # Until a spike is resolved the values swing, and a turning point looks like a limit.
            swings = np.abs(np.diff(history[k - 3 : k], axis=0))
            np.maximum(errors, np.maximum(swings[1], 0.2 * swings[0]), out=errors)
        if plan.rough:
            errors *= plan.caution
            errors += noise
            noise[:] = 0.0
        if level < plan.blind[0]:
            errors[VALUE] += plan.blind[1]
        rounding = STEP_ERROR * (2 + math.sqrt(steps))
        pending = _judge(values, errors, job.tols, found.size, rounding, lost)
        if not pending.size:
            slack = job.tols if watched == BUMPS else 0.0
            if (
                not patience
                or work * shape[0] > 2 * MAX_WORK
                or (errors[watched:] <= wanted * np.abs(values[watched:]) + slack).all()
            ):
                break
            patience -= 1
        strikes, growth = len(plan.payoff.tables), work / before if before else 2.0
        too_dear = work * growth > MAX_WORK * max(min(strikes, 8), 5 * (plan.layers_at(1) > 1))
        if k + 1 < MIN_LEVELS:
            continue
        if level == LEVELS[-1] or not fits(plan, 3 * level // 2) or too_dear:
            break
        if strikes >= 8 and 0 < 3 * pending.size < 2 * shape[1] and not patience:
            rest = refine(solver.narrowed(pending), history[: k + 1, :, pending])
            break
    floor = rounding * found.size + lost
    spacing = min(found.deviation, 1.0) / (4 * level)
    errors[DELTA] += floor / (spacing * job.spots)
    errors[GAMMA] += floor / (spacing * job.spots) ** 2
    errors[THETA] += floor * (found.deviation / spacing) ** 2 / found.terms.expiry
    levels = tuple([(cells * m + 1) * plan.layers_at(m) for m in LEVELS[: k + 1]])
    if rest is not None:
        values[:, pending], errors[:, pending], levels = rest.values, rest.errors, rest.levels
    return Estimate(values, errors, name, levels)
