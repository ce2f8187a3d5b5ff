"""The one loop that solves on finer levels until the tolerance is met.

A method declares how it converges and what it may cost, and gives a `Reading` on each level.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array, Index
from sojourn._compile import kernel
from sojourn._floats import ROUNDING
from sojourn.errors import UnsupportedError
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.sensitivities import SMALL_MOVE, Stencil, differences
from sojourn.solvers import extrapolation
from sojourn.solvers.extrapolation import LEVELS, MIN_LEVELS
from sojourn.solvers.limits import MAX_ENLARGED_WORK, MAX_WORK, TooLargeError

#: The powers of the spacing that can be removed from a smooth error, and from an erratic one.
SMOOTH_POWERS, ROUGH_POWERS = (2, 4, 6, 8), (2, 3)
#: For the sake of the derivatives, refinement goes on for at most this many levels more.
_PATIENCE = 3
#: A floor that grows by this factor from level to level is rounding, which soon outweighs any gain.
_GROWING = 1.6
#: A level with less work than this, a tenth of a second or so, is cheap.
_CHEAP = MAX_WORK / 10


class Reading(NamedTuple):
    """One scenario on one level."""

    #: A row for each of the value, delta, gamma and theta. The bumped rows may follow.
    values: Array
    states: int
    solver: str
    work: float = 0.0
    #: The error in the value that refinement cannot reduce; and rounding, as a share of its size.
    floor: Array | float = 0.0
    rounding: float = ROUNDING
    #: In rows like `values`, any error that the level knows of and extrapolation cannot see.
    errors: Array | None = None


class Convergence(NamedTuple):
    """How a method's values approach their limit."""

    #: The powers of the spacing in the error. With none it falls geometrically, and with None each
    #: reading has its own whole error.
    powers: tuple[int, ...] | None
    #: Whether erratic terms follow them.
    rough: bool = True
    #: The size of the values, for their rounding.
    size: float = 0.0
    levels: Sequence[int] = LEVELS
    #: Whether three levels may do, and whether a fifth is wanted while it is cheap.
    early: bool = False
    spare: bool = False
    #: A factor on the error for steps in the value that nothing smooths, and whether the values
    #: swing until those are resolved.
    caution: float = 1.0
    swings: bool = False
    #: Levels below the first number may all be wrong alike, by as much as the second.
    blind: tuple[float, float] = (0.0, 0.0)
    #: The difference quotient on a level.
    stencil: Callable[[int], Stencil] = lambda level: SMALL_MOVE
    #: The first row that a job with bumps also refines for, and to what relative error.
    greeks: tuple[int, float] | None = None
    #: The standard deviation of the log price, if Greeks come from a grid that resolves it.
    deviation: float = 0.0


#: For a method with nothing to refine.
EXACT = Convergence(None, levels=(0,))


class Cost(NamedTuple):
    #: The work allowed on one level, and whether a level is within the limits on memory.
    budget: float = MAX_ENLARGED_WORK
    fits: Callable[[int], bool] = lambda level: True


UNLIMITED = Cost(math.inf)


@kernel
def _pending(
    values: Array, errors: Array, tols: Array, floors: Array, k: int, size: float, rounding: float
) -> Index:
    """Add level k's floor to the errors. Returns the elements that a finer level would help."""
    pending, count = np.empty(tols.size, np.intp), 0
    for e in range(tols.size):
        error = errors[VALUE, e]
        floor = floors[k, e] + rounding * max(size, abs(values[VALUE, e]))
        futile = floor if floor >= tols[e] else floor / 4
        if k > 0 and floors[k, e] > _GROWING * floors[k - 1, e] > 0.0:
            futile = 3 * floor
        if not (error + floor <= tols[e] or error <= futile):
            pending[count] = e
            count += 1
        errors[VALUE, e] += floor
    return pending[:count]


@kernel
def _amplify(
    errors: Array, floor: float, spots: Array, deviation: float, level: int, expiry: float
) -> None:
    """Add the value's floor to the Greeks' errors, as differences across the grid magnify it."""
    spacing = min(deviation, 1.0) / (4 * level)
    for e in range(spots.size):
        errors[DELTA, e] += floor / (spacing * spots[e])
        errors[GAMMA, e] += floor / (spacing * spots[e]) ** 2
        errors[THETA, e] += floor * (deviation / spacing) ** 2 / expiry


class _Ladder:
    """The levels solved so far, and the latest estimate from them."""

    def __init__(self, job: Job, convergence: Convergence) -> None:
        self.job, self.convergence, count = job, convergence, len(convergence.levels)
        shape = job.quantities, job.spots.size
        self.history = np.zeros((count, *shape))
        self.values, self.errors = np.zeros(shape), np.zeros(shape)
        self.floors = np.zeros((count, shape[1]))
        self.states: list[int] = []

    def estimate(self, k: int, reading: Reading) -> bool:
        """Update the values and errors. Returns False if there are too few levels yet."""
        own, history, values, errors = self.convergence, self.history, self.values, self.errors
        if own.powers is None:
            values[:], errors[:] = history[k], 0.0
        elif k + 1 >= MIN_LEVELS + (own.spare and reading.work < _CHEAP):
            weights = extrapolation.richardson(own.powers)
            extrapolation.extrapolate(history, k, weights, own.rough, values, errors)
        elif not (
            k == 2 and own.early and extrapolation.from_three_levels(history, values, errors)
        ):
            return False
        if own.swings:
            extrapolation.cover_swings(history, k, errors)
        if own.caution != 1:
            errors *= own.caution
        if reading.errors is not None:
            errors[: len(reading.errors)] += reading.errors
        if own.levels[k] < own.blind[0]:
            errors[VALUE] += own.blind[1]
        return True

    def greeks_are_close(self) -> bool:
        assert self.convergence.greeks is not None
        row, share = self.convergence.greeks
        slack = self.job.tols if row == BUMPS else 0.0
        return bool((self.errors[row:] <= share * np.abs(self.values[row:]) + slack).all())


def refine(
    job: Job,
    solve: Callable[[Scenario, int], Reading],
    convergence: Convergence,
    cost: Cost = Cost(),  # noqa: B008
    narrowed: Callable[[Index, tuple[Array, list[int]]], Estimate] | None = None,
    earlier: tuple[Array, list[int]] | None = None,
) -> Estimate:
    """Solve on finer levels until the tolerances are met, or the limits are.

    Once most elements are done, `narrowed` takes the rest. It gets their history and its states,
    to pass back here as `earlier`.
    """
    if job.level and convergence.powers is not None:
        if not cost.fits(job.level):
            raise UnsupportedError("this grid is past the limit on memory; use fewer states")
        convergence = Convergence(None, levels=(job.level,))
    ladder, extrapolated = _Ladder(job, convergence), convergence.powers is not None
    history, values, errors, states = ladder.history, ladder.values, ladder.errors, ladder.states
    if earlier is not None:
        history[: len(earlier[1])], states[:] = earlier
    patience = _PATIENCE if job.bumped and convergence.greeks else 0
    work, rest, judged = 0.0, None, False

    def bumps(k: int, level: int) -> Array:
        stencil = convergence.stencil(level)
        return differences(job, history[k, VALUE], lambda s: solve(s, level).values[VALUE], stencil)

    for k, level in enumerate(convergence.levels[len(states) :], len(states)):
        try:
            latest = solve(job.scenarios[0], level)
            history[k, : len(latest.values)], ladder.floors[k] = latest.values, latest.floor
            if job.bumped and extrapolated:
                history[k, BUMPS:] = bumps(k, level)
        except TooLargeError:
            if judged:
                break
            raise
        reading, growth, work = latest, latest.work / work if work else 2.0, latest.work
        states.append(reading.states)
        if not ladder.estimate(k, reading):
            continue
        judged, size = k + 1 >= MIN_LEVELS or not extrapolated, convergence.size
        pending = _pending(values, errors, job.tols, ladder.floors, k, size, reading.rounding)
        if not pending.size:
            if not patience or work * len(values) > 2 * MAX_WORK or ladder.greeks_are_close():
                break
            patience -= 1
        if judged and (work * growth > cost.budget or not cost.fits(3 * level // 2)):
            break
        few_left = 0 < 3 * pending.size < 2 * job.spots.size
        if narrowed and few_left and judged and not patience and level != LEVELS[-1]:
            rest = narrowed(pending, (history[: k + 1, :, pending], states))
            break
    last = len(states) - 1
    if job.bumped and not extrapolated and len(reading.values) == BUMPS:
        values[BUMPS:] = bumps(last, convergence.levels[last])
    if convergence.deviation:
        floor = reading.rounding * convergence.size + ladder.floors.item(last, 0)
        _amplify(
            errors,
            floor,
            job.spots,
            convergence.deviation,
            convergence.levels[last],
            job.claim.expiry,
        )
    if rest is not None:
        values[:, pending], errors[:, pending] = rest.values, rest.errors
        return rest.like(values, errors)
    return Estimate(values, errors, reading.solver, tuple(states), history[: last + 1, VALUE])
