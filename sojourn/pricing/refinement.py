"""The one loop that solves on finer levels until the tolerance is met.

A method declares how it converges and what it may cost, and gives a `Reading` on each level.
The loop keeps to the price's budget of time, and notes there which limit ended it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sojourn._budget import GLANCE, Limit, OutOfTimeError, check, current, if_time_allows
from sojourn._checks import Array, Index
from sojourn._compile import interpreted, kernel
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
#: A level's time is predicted as a power of the level, which is at most that of a dense solve.
_STEEPEST = 3.0
_DOUBLING = 2**_STEEPEST
_ONLY, _NONE = np.zeros(1, np.intp), np.zeros(0, np.intp)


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
    #: Whether each level raises a polynomial's degree, so that three of them show the error.
    spectral: bool = False


#: For a method with nothing to refine.
EXACT = Convergence(None, levels=(0,))


class Cost(NamedTuple):
    #: The work allowed on one level, and whether a level is within the limits on memory.
    budget: float = MAX_ENLARGED_WORK
    fits: Callable[[int], bool] = lambda level: True


UNLIMITED = Cost(math.inf)


@interpreted
def _finer_helps(error: float, tol: float, floor: float, latest: float, earlier: float) -> bool:
    """`latest` and `earlier` are the last two levels' own parts of the `floor`."""
    futile = floor if floor >= tol else floor / 4
    if latest > _GROWING * earlier > 0.0:
        futile = 3 * floor
    return not (error + floor <= tol or error <= futile)


@kernel
def _pending(
    values: Array, errors: Array, tols: Array, floors: Array, k: int, size: float, rounding: float
) -> Index:
    """Add level k's floor to the errors. Returns the elements that a finer level would help."""
    pending, count = np.empty(tols.size, np.intp), 0
    for e in range(tols.size):
        floor = floors[k, e] + rounding * max(size, abs(values[VALUE, e]))
        earlier = floors[k - 1, e] if k else 0.0
        if _finer_helps(errors[VALUE, e], tols[e], floor, floors[k, e], earlier):
            pending[count] = e
            count += 1
        errors[VALUE, e] += floor
    return pending[:count]


def _pending_alone(
    values: Array, errors: Array, tols: Array, floors: Array, k: int, size: float, rounding: float
) -> Index:
    """The same for one element, which is as quick in Python and so waits for no compiler."""
    error, latest, earlier = errors.item(VALUE), floors.item(k), floors.item(k - 1) if k else 0.0
    floor = latest + rounding * max(size, abs(values.item(VALUE)))
    errors[VALUE, 0] = error + floor
    return _ONLY if _finer_helps(error, tols.item(), floor, latest, earlier) else _NONE


def _amplify(
    errors: Array, floor: float, spots: Array, deviation: float, level: int, expiry: float
) -> None:
    """Add the value's floor to the Greeks' errors, as differences across the grid magnify it."""
    spacing = min(deviation, 1.0) / (4 * level)
    one = spots.size == 1  # Scalars are several times quicker.
    each, cells = 0 if one else slice(None), spacing * (spots.item() if one else spots)
    errors[DELTA, each] += floor / cells
    errors[GAMMA, each] += floor / cells**2
    errors[THETA, each] += floor * (deviation / spacing) ** 2 / expiry


class _Ladder:
    """The levels solved so far, and the latest estimate from them."""

    def __init__(self, job: Job, convergence: Convergence) -> None:
        self.job, self.convergence, count = job, convergence, len(convergence.levels)
        shape = job.quantities, job.spots.size
        self.history = np.zeros((count, *shape))
        self.values, self.errors = np.zeros(shape), np.zeros(shape)
        self.floors = np.zeros((count, shape[1]))
        self.states: list[int] = []

    def estimate(self, k: int, reading: Reading, early: bool) -> bool:
        """Update the values and errors. Returns False if there are too few levels yet.

        If `early`, three levels that show second order will do.
        """
        own, history, values, errors = self.convergence, self.history, self.values, self.errors
        if own.powers is None:
            values[:], errors[:] = history[k], 0.0
        elif own.spectral and k >= 2:
            extrapolation.from_degrees(history, k, values, errors)
        elif k + 1 >= MIN_LEVELS + (own.spare and reading.work < _CHEAP):
            weights = extrapolation.richardson(own.powers)
            extrapolation.extrapolate(history, k, weights, own.rough, values, errors)
        elif not (k == 2 and early and extrapolation.from_three_levels(history, values, errors)):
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
        """Three degrees may price, but they leave a small Greek few digits."""
        assert self.convergence.greeks is not None
        if self.convergence.spectral and len(self.states) < MIN_LEVELS:
            return False
        row, share = self.convergence.greeks
        slack = self.job.tols if row == BUMPS else 0.0
        return bool((self.errors[row:] <= share * np.abs(self.values[row:]) + slack).all())


class _Timer:
    """Times the levels against the price's budget, and predicts the next from the last two.

    While a level runs, the budget's cutoff is that level's own.
    """

    last = before = 0.0

    def __init__(self, convergence: Convergence, fewest: int) -> None:
        """A first estimate needs the `fewest` levels."""
        budget = self.budget = current()
        self.convergence, self.fewest, self.cutoff = convergence, fewest, budget.cutoff
        #: The budget's spare work before this level, if it is spare too.
        self.spare: float | None = None
        self.now = budget.now()

    def finish(self, k: int) -> float:
        """When level k would end, if it were begun now."""
        levels, growth = self.convergence.levels, 1.0
        if self.convergence.powers is not None and self.last > self.before > 0 and k < len(levels):
            power = math.log(self.last / self.before, levels[k - 1] / levels[k - 2])
            growth = (levels[k] / levels[k - 1]) ** min(power, _STEEPEST)
        return self.now + self.last * growth

    def begin(self, k: int, spare: bool, affordable: bool) -> None:
        """A level of a first estimate that clearly cannot finish is refused here."""
        budget = self.budget
        budget.brief = 0 < self.last < GLANCE
        if spare:
            budget.cutoff, self.spare = min(self.cutoff, budget.end), budget.spare
            return
        self.spare, levels = None, self.fewest - k
        if not affordable:
            budget.expect(self.now + (self.finish(k) - self.now) * max(levels, 1))
        if levels > 1:  # The others will take as long, or longer.
            budget.cutoff = self.now + (self.cutoff - self.now) / levels

    def end(self, k: int) -> bool:
        """Returns whether the next level may well finish by the deadline."""
        budget, begun = self.budget, self.now
        now = self.now = budget.now()
        budget.cutoff, self.before, self.last = self.cutoff, self.last, now - begun
        budget.brief = False
        if self.spare is not None:
            budget.spare = self.spare + self.last
        # No level is twice the last, so that bound usually spares the prediction.
        deadline = budget.deadline
        return now + _DOUBLING * self.last < deadline or self.finish(k + 1) < deadline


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
    patience = _PATIENCE if job.bumped and job.patient and convergence.greeks else 0
    work, rest, estimated, limit = 0.0, None, False, None
    # Short of time, three levels may do for a series in h² that nothing is known to disturb.
    hasty = bool(convergence.powers) and not (job.bumped or convergence.swings or convergence.spare)

    def bumps(k: int, level: int) -> Array:
        def under(scenario: Scenario) -> Array:
            check()
            return solve(scenario, level).values[VALUE]

        return differences(job, history[k, VALUE], under, convergence.stencil(level))

    timer, affordable = _Timer(convergence, MIN_LEVELS - hasty if extrapolated else 1), True
    for k, level in enumerate(convergence.levels[len(states) :], len(states)):
        if estimated and not affordable:
            limit = Limit.TIME
            break
        timer.begin(k, estimated, affordable)
        try:
            latest = solve(job.scenarios[0], level)
            history[k, : len(latest.values)], ladder.floors[k] = latest.values, latest.floor
            if job.bumped and extrapolated:
                history[k, job.by_input] = bumps(k, level)
        except (OutOfTimeError, TooLargeError) as error:
            if not estimated:
                raise
            limit = error.limit
            break
        finally:
            affordable = timer.end(k)
        reading, growth, work = latest, latest.work / work if work else 2.0, latest.work
        states.append(reading.states)
        if extrapolated and k < 2:
            continue
        early = convergence.early or (hasty and not affordable)
        if not (estimated := ladder.estimate(k, reading, early)):
            continue
        judged, size = k + 1 >= MIN_LEVELS or not extrapolated, convergence.size
        judge = _pending_alone if job.tols.size == 1 else _pending
        pending = judge(values, errors, job.tols, ladder.floors, k, size, reading.rounding)
        if not pending.size:
            if not patience or work * len(values) > 2 * MAX_WORK or ladder.greeks_are_close():
                break
            patience -= 1
        if judged and (work * growth > cost.budget or not cost.fits(3 * level // 2)):
            limit = Limit.WORK if work * growth > cost.budget else Limit.MEMORY
            break
        few_left = 0 < 3 * pending.size < 2 * job.spots.size
        if narrowed and few_left and judged and not patience and level != LEVELS[-1]:
            so_far = history[: k + 1, :, pending], states
            rest = if_time_allows(narrowed, pending, so_far)
            break
    else:
        limit = Limit.LAST_LEVEL
    if limit is not None:
        timer.budget.reach(limit)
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
