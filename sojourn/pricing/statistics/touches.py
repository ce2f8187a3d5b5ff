"""A lookback's excess as a quadrature of one-touches, under any model that prices barriers."""

import math
from collections.abc import Callable

import numpy as np

from sojourn._budget import in_turn, portion
from sojourn._checks import Array
from sojourn._floats import SUM_ROUNDING, TINY
from sojourn.market import carry
from sojourn.pricing.induction import Induction
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import UNLIMITED, Convergence, Reading, refine
from sojourn.pricing.statistics.extrema import FAR, Excess
from sojourn.pricing.steppers.base import Discretisation

# The panels of the quadrature: where each touch is a solve, and where one solve gives them all.
_PANELS, _SHARED_PANELS = (12, 24, 48, 96, 192), 256
# The touches together may use the first share of the tolerance, and an unbounded tail the second.
_TOUCH_SHARE, _TAIL_SHARE = 0.8, 0.1
# A grid's range is wide enough for a tolerance this many times tighter than it is given.
_RANGE_TO_SPARE = 10
# A tail that still matters at the farthest barrier is heavy, and counts this many times over.
_HEAVY_TAIL = 100
# With no bound to go by, the range starts at this many scales. It grows by the second figure, or by
# the third once the tail is within the tolerance.
_FIRST_REACH, _WIDER, _LITTLE_WIDER = 5.0, 1.7, 1.25
# A tail towards zero that is within this many tolerances is followed with no further solve.
_NEARLY = 30
# A touch is worth at most 1. Its tolerance lies between rounding and the first figure; an error
# below the second never counts as a miss; and one miss loosens the rest by at most the third.
_LOOSEST_TOUCH, _TIGHTEST_MISS, _MAX_SLACK = 1e-2, 1e-10, 3.0
# The scale of the quadrature if the price neither varies nor drifts, when any would do.
_ANY_SCALE = 0.2
# The quadrature's error is taken as this many times what its last terms imply.
_CAUTION = 4.0
# For the Greeks, in the log price: a barrier just clear of the spot, and the step of a central
# difference by the barrier, which is large enough for the touches' own errors.
_JUST_CLEAR, _BARRIER_STEP = 1e-7, 1e-3


def _fejer(panels: int) -> tuple[Array, Array, Array]:
    """Fejér's second rule on (0, 1), whose points are kept when the panels double.

    Also the matrix from samples of f to the bₖ in f·sin θ = Σ bₖ·sin kθ. It sums the odd bₖ/k.
    """
    orders = np.arange(1, panels)
    angles = math.pi * orders / panels
    series = 2 / panels * np.sin(np.outer(angles, orders)) * np.sin(angles)[:, None]
    return (1 - np.cos(angles)) / 2, series[:, ::2] @ (1 / orders[::2]), series


def _aliasing(terms: Array) -> Array:
    """The rule's error with n panels: bₙ₊₁ counts about 2/n, and those near b₂ₙ count in full."""
    count = terms.shape[-1] + 1
    last = np.abs(terms[..., -max(count // 6, 2) :]).max(axis=-1)
    middle = np.abs(terms[..., count // 3 : count // 2 + 1]).max(axis=-1)
    return _CAUTION * last * (2 / count + np.minimum(last / (middle + TINY), 1.0))


def distance_scale(excess: Excess) -> float:
    job, expiry, spot = excess.job, excess.job.claim.expiry, excess.job.spots.item()
    drift = abs(carry(job.market, expiry) * (1 - job.process.offset / spot))
    drift += job.share_dropped() * (excess.path.way < 0)
    return min(math.sqrt(job.process.law.variance(spot, expiry)) + drift, 1.0) or _ANY_SCALE


def distances_at(points: Array, scale: float, far: float) -> tuple[Array, Array]:
    """scale·sinh(stretch·t), which is `far` at t = 1, and its derivative."""
    stretch = math.asinh(far / scale)
    return scale * np.sinh(stretch * points), scale * stretch * np.cosh(stretch * points)


def in_one_solve(excess: Excess, grids_for: Callable[[Job], Discretisation]) -> Estimate:
    """For a scalable process, under which moving the barrier is moving the spot.

    It is the integral that is refined, since the errors at single spots mostly cancel in it.
    """
    job, (far, beyond), (points, weights, series) = (
        excess.job,
        excess.reach(),
        _fejer(_SHARED_PANELS),
    )
    distances, slopes = distances_at(points, distance_scale(excess), far)
    ratios = np.exp(-excess.path.way * distances)
    gains = np.tile(slopes * excess.level / ratios, (BUMPS, 1))
    gains[DELTA] *= ratios
    gains[GAMMA] *= ratios**2
    size, rows = float(gains[VALUE] @ weights), np.zeros(ratios.size, np.intp)
    tols = np.full(rows.size, job.tightest() / max(excess.level, size / _RANGE_TO_SPARE))
    claim = excess.touch(excess.level)
    grids = grids_for(job._replace(claim=claim, spots=job.spots * ratios, rows=rows, tols=tols))
    induction = Induction(grids)

    def solve(scenario: Scenario, level: int) -> Reading:
        touches = induction.solve(scenario, level)
        samples = gains * touches.values
        errors = _aliasing(samples @ series)[:, None]
        if touches.errors is not None:
            errors[VALUE] += size * touches.errors[VALUE].max()
        floor = beyond + size * touches.floor
        return touches._replace(values=samples @ weights[:, None], floor=floor, errors=errors)

    # An atom that just misses the barrier is only a kink in the integral.
    order = grids.convergence._replace(size=size, blind=(0.0, 0.0))
    return refine(job, solve, order, grids.cost())


class _Touches:
    """Each is a solve of its own."""

    def __init__(self, excess: Excess, value: Callable[[Job], Estimate]) -> None:
        self.excess, self.job, self.way, self.value = excess, excess.job, excess.path.way, value
        #: A factor on the touches' tolerances, and the touch that needed the most states.
        self.slack, self.largest = 1.0, Estimate(self.job.tols, self.job.tols, "none")

    def _solve(self, distance_and_tol: tuple[float, float]) -> Array:
        barrier = self.excess.level * math.exp(self.way * distance_and_tol[0])
        tol = min(max(self.slack * distance_and_tol[1] / barrier, SUM_ROUNDING), _LOOSEST_TOUCH)
        claim, rows = self.excess.touch(barrier), np.zeros(1, np.intp)
        touch = self.value(self.job._replace(claim=claim, rows=rows, tols=np.array([tol])))
        # A touch that cannot meet its tolerance takes long to fail, so the rest aim lower.
        miss = touch.errors[VALUE, 0] / max(tol, _TIGHTEST_MISS)
        self.slack *= min(max(miss, 1.0), _MAX_SLACK)
        if touch.levels[-1:] > self.largest.levels[-1:]:
            self.largest = touch
        return barrier * np.array([touch.values, touch.errors])

    def at(self, distances: Array, tols: Array) -> Array:
        """[values or errors, quantity, distance from the level], for each unit of log price."""
        pairs = list(zip(distances.tolist(), tols.tolist(), strict=True))
        return np.concatenate(in_turn(self._solve, pairs), 2)

    def reach(self, scale: float, tol: float) -> tuple[float, float]:
        """How far to integrate, and what lies beyond."""
        if self.job.process.transform is not None:
            return self.excess.reach()
        far, allowed, wanted = _FIRST_REACH * scale, _TAIL_SHARE * tol, tol
        while True:
            # A tail that reaches far falls slowly; but towards zero, as fast as the barrier.
            length = min(max(scale, far / 4), math.inf if self.way > 0 else 1.0)
            touch = self.at(np.array([far]), np.array([wanted / length]))
            worth, error = length * np.abs(touch[:, VALUE, 0])
            if worth + error <= allowed or far >= FAR or (worth <= error and wanted < allowed):
                return far, (worth + error) * (_HEAVY_TAIL if far >= FAR else 1)
            if self.way < 0 and worth < _NEARLY * tol:
                return far + math.log((worth + error) / length / allowed), allowed
            far = min((_LITTLE_WIDER if worth < tol else _WIDER) * far, FAR)
            wanted = allowed / 2

    def integral(self) -> Estimate:
        scale, tol = distance_scale(self.excess), self.job.tightest()
        with portion(_PANELS[0]):
            far, beyond = self.reach(scale, tol)
        samples = np.empty((2, self.job.quantities, 0))

        def solve(scenario: Scenario, panels: int) -> Reading:
            nonlocal samples
            points, weights, series = _fejer(panels)
            distances, slopes = distances_at(points, scale, far)
            shares = _TOUCH_SHARE * tol / (panels * weights * slopes)
            known, samples = samples, np.empty((*samples.shape[:2], panels - 1))
            fresh = slice(None, None, 2 if known.size else 1)
            if known.size:
                samples[..., 1::2] = known
            samples[..., fresh] = slopes[fresh] * self.at(distances[fresh], shares[fresh])
            total, errors = samples @ weights
            floor, errors[VALUE] = errors[VALUE] + beyond, 0.0
            errors += _aliasing(samples[0] @ series)
            return Reading(total[:, None], panels, "", floor=floor, errors=errors[:, None])

        result = refine(self.job, solve, Convergence(None, levels=_PANELS), UNLIMITED)
        return self.largest.like(result.values, result.errors)

    def move_level(self, values: Array) -> None:
        """Add to the Greeks what comes of the level moving with the spot."""
        excess, way = self.excess, self.way
        # An offset shrinks every distance in the log price.
        unit = distance_scale(excess) if self.job.process.offset else 1.0
        watched = excess.path.times is None and not excess.distance
        gaps = np.array([_JUST_CLEAR] if watched else [-unit * _BARRIER_STEP, unit * _BARRIER_STEP])
        barriers = excess.level * np.exp(way * gaps)
        touches = self.at(gaps, np.full(gaps.size, self.job.tightest()))[0] / barriers
        near = touches.mean(axis=1)
        # The touch's slope in its barrier. One that is always watched is certain at the spot.
        slope = -near[DELTA] if watched else np.diff(touches[VALUE])[0] / np.diff(barriers)[0]
        excess.move_level(values, near, slope)


def one_by_one(excess: Excess, value: Callable[[Job], Estimate]) -> Estimate:
    """`value` prices a touch."""
    touches = _Touches(excess, value)
    result = touches.integral()
    if excess.moving:
        touches.move_level(result.values[:, 0])
    return result


def reach_by_solving(excess: Excess, value: Callable[[Job], Estimate]) -> tuple[float, float]:
    """How far to integrate, and what lies beyond."""
    with portion(2):
        return _Touches(excess, value).reach(distance_scale(excess), excess.job.tightest())
