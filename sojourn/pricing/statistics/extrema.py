"""Lookbacks, on a chain enlarged by its running extremum.

That chain is block triangular, and the block for each level of the extremum is the chain stopped at
a barrier there. So for the highest price M, and any L at or above the highest so far,

    E[max(M − L, 0)] = ∫ P(M ≥ b) db from L upwards,

which is a sum of one-touches, and likewise for the lowest. Any model that prices barriers will do.
"""

import math
from collections.abc import Callable

import numpy as np

from sojourn._budget import in_turn, portion
from sojourn._checks import Array
from sojourn._floats import ROUNDING, SUM_ROUNDING
from sojourn.contracts.claim import Claim, Knock
from sojourn.contracts.payments import NOTHING, Fixed, Vanilla
from sojourn.contracts.statistics import Extremum
from sojourn.market import carry
from sojourn.pricing.job import DELTA, GAMMA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import UNLIMITED, Convergence, Reading, refine
from sojourn.pricing.sensitivities import paid_at_expiry

# The panels of the quadrature. Where one solve gives every touch, the first two are skipped.
_PANELS = (16, 32, 64, 128, 256)
# The touches together may use this share of the tolerance.
_TOUCH_SHARE = 0.7
# The farthest barrier, in the log price.
_FAR = 60.0
# What lies beyond the farthest barrier is about the tolerance over this. If it is still more at
# `_FAR`, the tail is heavy, and counts the second figure's times over in the error.
_TAILS_PER_TOL, _HEAVY_TAIL = 20, 100
# The range grows by the first factor, or by the second once the tail is within this many `tol`.
_WIDER, _LITTLE_WIDER, _NEARLY = 1.5, 1.2, 100
# A touch is worth at most 1. Its tolerance lies between rounding and the first figure; an error
# below the second never counts as a miss; and one miss loosens the rest by at most the third.
_LOOSEST_TOUCH, _TIGHTEST_MISS, _MAX_SLACK = 1e-2, 1e-10, 3.0
# The scale of the quadrature if the price neither varies nor drifts, when any would do.
_ANY_SCALE = 0.2
# Doubling the panels is trusted to gain no more than this, since a step can be small by chance.
_BEST_GAIN = 1e-3
# With dividends a floating strike needs the asset's value, which takes this share of the tolerance.
_ASSET_SHARE = 0.2
# A dividend today leaves at least this share of the spot.
_LEAST_LEFT = 1e-12
# For the Greeks, in the log price: a barrier just clear of the spot, and the step of a central
# difference by the barrier, which is large enough for the touches' own errors.
_JUST_CLEAR, _BARRIER_STEP = 1e-7, 1e-3


def _fejer(panels: int) -> tuple[Array, Array]:
    """Fejér's second rule on (0, 1). Doubling the panels keeps every point."""
    angles, odd = math.pi * np.arange(1, panels) / panels, np.arange(1, panels, 2)
    weights = 2 * np.sin(angles) / panels * (np.sin(np.outer(angles, odd)) / odd).sum(axis=1)
    return (1 - np.cos(angles)) / 2, weights


class Touches:
    def __init__(
        self, job: Job, path: Extremum, level: float, value: Callable[[Job], Estimate]
    ) -> None:
        self.job, self.path, self.level, self.value = job, path, level, value
        #: Whether a touch depends on barrier over spot alone, so that one solve gives them all.
        self.scalable = job.process.transform is not None and not job.dividends
        #: A factor on the touches' tolerances, and the touch that needed the most states.
        self.slack, self.largest = 1.0, Estimate(job.tols, job.tols, "none")

    def _solve(self, barrier: float, spots: Array, tols: Array) -> Array:
        limits = (0.0, barrier) if self.path.way > 0 else (barrier, math.inf)
        claim = Claim(NOTHING, self.job.claim.expiry, Knock(*limits, self.path.times, Fixed(1.0)))
        tols = (self.slack * tols).clip(SUM_ROUNDING, _LOOSEST_TOUCH)
        rows = np.zeros(spots.size, np.intp)
        touches = self.value(self.job._replace(claim=claim, spots=spots, rows=rows, tols=tols))
        if not self.scalable:
            # A touch that cannot meet its tolerance takes long to fail, so the rest aim lower.
            miss = touches.errors[VALUE, 0] / max(tols[0], _TIGHTEST_MISS)
            self.slack *= min(max(miss, 1.0), _MAX_SLACK)
        if touches.levels[-1:] > self.largest.levels[-1:]:
            self.largest = touches
        return np.array([touches.values, touches.errors])

    def at(self, distances: Array, tols: Array) -> Array:
        """[values or errors, quantity, distance from the level], for each unit of log price."""
        barriers, spots = self.level * np.exp(self.path.way * distances), self.job.spots
        if not self.scalable:
            pairs = zip(barriers.tolist(), (tols / barriers)[:, None], strict=True)
            return barriers * np.concatenate(
                in_turn(lambda pair: self._solve(pair[0], spots, pair[1]), list(pairs)), 2
            )
        ratios = self.level / barriers
        touches = self._solve(self.level, spots * ratios, tols / barriers)
        touches[:, DELTA] *= ratios
        touches[:, GAMMA] *= ratios**2
        return barriers * touches

    def _scale(self) -> float:
        job, expiry, spot = self.job, self.job.claim.expiry, self.job.spots.item()
        drift = abs(carry(job.market, expiry)) + job.cash / spot * (self.path.way < 0)
        return min(math.sqrt(job.process.law.variance(spot, expiry)) + drift, 1.0) or _ANY_SCALE

    def _reach(self, scale: float, tol: float) -> tuple[float, float]:
        """How far to integrate, and what lies beyond."""
        far = 4 * scale
        while True:
            # A tail that reaches far falls slowly.
            length = max(2 * scale, far / 4)
            touches = self.at(np.array([far]), np.array([tol / (_TAILS_PER_TOL * length)]))
            worth, error = length * np.abs(touches[:, VALUE, 0])
            if worth <= max(tol / _TAILS_PER_TOL, error) or far == _FAR:
                return far, (worth + error) * (_HEAVY_TAIL if far == _FAR else 1)
            far = min((_LITTLE_WIDER if worth < _NEARLY * tol else _WIDER) * far, _FAR)

    def integral(self, tol: float) -> Array:
        scale = self._scale()
        with portion(_PANELS[0]):
            far, beyond = self._reach(scale, tol)
        # The distance is scale·sinh(stretch·t), for t from 0 to 1.
        stretch, samples = math.asinh(far / scale), np.empty((2, self.job.quantities, 0))

        def solve(scenario: Scenario, panels: int) -> Reading:
            nonlocal samples
            points, weights = _fejer(panels)
            slopes = scale * stretch * np.cosh(stretch * points)
            shares = _TOUCH_SHARE * tol / (panels * weights * slopes)
            known, samples = samples, np.empty((*samples.shape[:2], panels - 1))
            fresh = slice(None, None, 2 if known.size else 1)
            if known.size:
                samples[..., 1::2] = known
            distances = scale * np.sinh(stretch * points[fresh])
            samples[..., fresh] = slopes[fresh] * self.at(distances, shares[fresh])
            (total, errors), (half, _), (quarter, _) = (
                samples[..., k - 1 :: k] @ _fejer(panels // k)[1] for k in (1, 2, 4)
            )
            floor, errors[VALUE] = errors[VALUE] + beyond, 0.0
            errors += np.maximum(np.abs(total - half), _BEST_GAIN * np.abs(half - quarter))
            return Reading(total[:, None], panels, "", floor=floor, errors=errors[:, None])

        order = Convergence(None, levels=_PANELS[2 * self.scalable :])
        result = refine(self.job._replace(tols=np.array([tol])), solve, order, UNLIMITED)
        return np.array([result.values[:, 0], result.errors[:, 0]])


def estimate(job: Job, path: Extremum, value: Callable[[Job], Estimate]) -> Estimate:
    """`value` prices a job that is not path-dependent."""
    if job.spots.size > 1:
        return job.in_groups(
            np.arange(job.spots.size)[:, None], lambda one: estimate(one, path, value)
        )
    spot, tol, way = float(job.spots[0]), job.tightest(), path.way
    strike, so_far = job.strikes().item(), spot if path.level is None else path.level
    if drop := job.cash_today:
        job = job._replace(
            spots=np.maximum(job.spots - drop, _LEAST_LEFT * spot), dividends=job.dividends[1:]
        )
    level = so_far if path.floating else way * max(way * so_far, way * strike)
    moving = path.level is None and level == spot
    if way < 0 and path.times is None and level > job.spots[0]:  # The drop sets a new low.
        level, moving, drop = float(job.spots[0]), path.level is None, 0.0
        spot = level
    touches, cash = Touches(job, path, level, value), paid_at_expiry(job)
    share = 1 - _ASSET_SHARE if path.floating and job.dividends else 1.0
    result = touches.integral(share * tol) if level else np.zeros((2, job.quantities))
    result[0] += way * (level - strike) * cash
    if path.floating and job.dividends:
        delivery = Claim(Vanilla(0.0, 1), job.claim.expiry)
        asset = value(job._replace(claim=delivery, tols=_ASSET_SHARE * job.tols))
        result += [-way * asset.values[:, 0], asset.errors[:, 0]]
    elif path.floating:
        result[0] -= way * paid_at_expiry(job, asset=True)
    result[1, VALUE] += ROUNDING * (spot + level)
    if moving:
        # The extremum so far is the spot, and moves with it.
        if touches.scalable and not drop:
            delta = (result[0, VALUE] + way * strike * cash[VALUE]) / spot
            result[:, DELTA], result[:, GAMMA] = (delta, result[1, VALUE] / spot), 0.0
        else:
            watched, step = path.times is None and not drop, _BARRIER_STEP
            gaps = np.array([_JUST_CLEAR] if watched else [0.0, -step, step])
            near, *sides = (
                touches.at(gaps, np.full(gaps.size, tol))[0] / (spot * np.exp(way * gaps))
            ).T
            # The touch's slope in its barrier. One that is always watched is certain at the spot.
            slope = -near[DELTA]
            if sides:
                slope = way * (sides[1] - sides[0])[VALUE] / (2 * step * spot)
            result[0, DELTA] += way * (cash[VALUE] - near[VALUE])
            result[0, GAMMA] -= way * (2 * near[DELTA] + slope)
    return touches.largest.like(result[0, :, None], result[1, :, None])
