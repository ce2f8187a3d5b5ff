"""Lookbacks, on a chain enlarged by its running extremum.

That chain is block triangular, and the block for each level of the extremum is the chain stopped at
a barrier there. So for the highest price M, and any L at or above the highest so far,

    E[max(M − L, 0)] = ∫ P(M ≥ b) db from L upwards,

which is a sum of one-touches, and likewise for the lowest. Any model that prices barriers will do.
"""

import math
from collections.abc import Callable

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.accumulators import Extremum
from sojourn.contracts.payoffs import Call, Cash
from sojourn.contracts.terms import Terms
from sojourn.market import accrued, carry, forward
from sojourn.models.laws import Tailed
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job

_MAX_PANELS = 256
# The farthest barrier, in the log price.
_FAR = 60.0


def _fejer(panels: int) -> tuple[Array, Array]:
    """Fejér's second rule on (0, 1). Doubling the panels keeps every point."""
    angles, odd = math.pi * np.arange(1, panels) / panels, np.arange(1, panels, 2)
    weights = 2 * np.sin(angles) / panels * (np.sin(np.outer(angles, odd)) / odd).sum(axis=1)
    return (1 - np.cos(angles)) / 2, weights


def _leg(job: Job, asset: bool) -> Array:
    """Each quantity for one unit of cash at expiry, or of the asset with no cash dividends."""
    rates = [each.market.dividend_yield if asset else each.market.rate for each in job.scenarios]
    unit = job.spots[0] if asset else 1.0
    worth = unit * np.exp([-accrued(rate, job.terms.expiry) for rate in rates])
    result = np.zeros(job.quantities)
    result[VALUE], result[DELTA] = worth[0], asset * worth[0] / unit
    result[THETA] = worth[0] * forward(rates[0], 0.0)
    result[BUMPS:] = (worth[1:] - worth[0]) / [each.size for each in job.scenarios[1:]]
    return result


class Touches:
    def __init__(
        self, job: Job, path: Extremum, level: float, value: Callable[[Job], Estimate]
    ) -> None:
        self.job, self.path, self.level, self.value = job, path, level, value
        model = job.scenarios[0].model
        #: Whether a touch depends on barrier over spot alone, so that one solve gives them all.
        self.scalable = (model._state_free or model._constant() is not None) and not job.dividends
        self.slack, self.solver = 1.0, "none"
        self.levels: tuple[int, ...] = ()

    def _solve(self, barrier: float, spots: Array, tols: Array) -> Array:
        limits = (0.0, barrier) if self.path.way > 0 else (barrier, math.inf)
        terms = Terms(Cash(0.0), self.job.terms.expiry, *limits, self.path.times, rebate=Cash(1.0))
        tols, rows = (self.slack * tols).clip(1e-14, 1e-2), np.zeros(spots.size, np.intp)
        found = self.value(self.job._replace(terms=terms, spots=spots, rows=rows, tols=tols))
        if not self.scalable:
            # A touch that cannot meet its tolerance takes long to fail, so the rest aim lower.
            self.slack *= min(max(found.errors[VALUE, 0] / max(tols[0], 1e-10), 1.0), 3.0)
        if found.levels[-1:] > self.levels[-1:]:
            self.solver, self.levels = found.solver, found.levels
        return np.array([found.values, found.errors])

    def at(self, distances: Array, tols: Array) -> Array:
        """[values or errors, quantity, distance from the level], for each unit of log price."""
        barriers, spots = self.level * np.exp(self.path.way * distances), self.job.spots
        if not self.scalable:
            pairs = zip(barriers.tolist(), (tols / barriers)[:, None], strict=True)
            return barriers * np.concatenate([self._solve(b, spots, tol) for b, tol in pairs], 2)
        ratios = self.level / barriers
        found = self._solve(self.level, spots * ratios, tols / barriers)
        found[:, DELTA] *= ratios
        found[:, GAMMA] *= ratios**2
        return barriers * found

    def _scale(self) -> float:
        (model, market, _), expiry, spot = (
            self.job.scenarios[0],
            self.job.terms.expiry,
            self.job.spots,
        )
        if isinstance(model, Tailed):
            deviation = math.sqrt(model._variance(spot[0], expiry))
        else:
            deviation = float(model._sample(spot, expiry / 2)[0]) * math.sqrt(expiry)
        cash = sum(cash for _, cash in self.job.dividends) / spot[0]
        return min(deviation + abs(carry(market, expiry)) + cash * (self.path.way < 0), 1.0) or 0.2

    def _reach(self, scale: float, tol: float) -> tuple[float, float]:
        """How far to integrate, and what lies beyond."""
        far = 4 * scale
        while True:
            # A tail that reaches far falls slowly.
            length = max(2 * scale, far / 4)
            found = self.at(np.array([far]), np.array([tol / (20 * length)]))
            worth, doubt = length * np.abs(found[:, VALUE, 0])
            if worth <= max(tol / 20, doubt) or far == _FAR:
                return far, (worth + doubt) * (100 if far == _FAR else 1)
            far = min((1.2 if worth < 100 * tol else 1.5) * far, _FAR)

    def integral(self, tol: float) -> Array:
        scale = self._scale()
        far, beyond = self._reach(scale, tol)
        # The distance is scale·sinh(stretch·t), for t from 0 to 1.
        stretch, panels = math.asinh(far / scale), 64 if self.scalable else 16
        samples, fresh = np.empty((2, self.job.quantities, panels - 1)), slice(None)
        while True:
            points, weights = _fejer(panels)
            slopes = scale * stretch * np.cosh(stretch * points)
            shares = 0.7 * tol / (panels * weights * slopes)
            distances = scale * np.sinh(stretch * points)
            samples[..., fresh] = slopes[fresh] * self.at(distances[fresh], shares[fresh])
            total, half, quarter = (
                samples[..., k - 1 :: k] @ _fejer(panels // k)[1] for k in (1, 2, 4)
            )
            error = np.maximum(np.abs(total - half)[0], 1e-3 * np.abs(half - quarter)[0])
            if error[VALUE] <= max(tol / 5, total[1, VALUE] / 4) or panels == _MAX_PANELS:
                break
            known, panels, fresh = samples, 2 * panels, slice(None, None, 2)
            samples = np.empty((*known.shape[:2], panels - 1))
            samples[..., 1::2] = known
        total[1] += error
        total[1, VALUE] += beyond
        return total


def estimate(job: Job, path: Extremum, value: Callable[[Job], Estimate]) -> Estimate:
    """For one element. `value` prices a job that is not path-dependent."""
    spot, tol, way = float(job.spots[0]), job.tightest(), path.way
    strike, so_far = float(job.terms.payoff._strikes()), spot if path.level is None else path.level
    if drop := job.dividends[0][1] if job.dividends and job.dividends[0][0] == 0 else 0.0:
        job = job._replace(
            spots=np.maximum(job.spots - drop, 1e-12 * spot), dividends=job.dividends[1:]
        )
    level = so_far if path.floating else way * max(way * so_far, way * strike)
    moving = path.level is None and level == spot
    if way < 0 and path.times is None and level > job.spots[0]:  # The drop sets a new low.
        level, moving, drop = float(job.spots[0]), path.level is None, 0.0
        spot = level
    touches, cash = Touches(job, path, level, value), _leg(job, False)
    result = (
        touches.integral(tol if not (path.floating and job.dividends) else 0.8 * tol)
        if level
        else np.zeros((2, job.quantities))
    )
    result[0] += way * (level - strike) * cash
    if path.floating and job.dividends:
        asset = value(job._replace(terms=Terms(Call(0.0), job.terms.expiry), tols=job.tols / 5))
        result += [-way * asset.values[:, 0], asset.errors[:, 0]]
    elif path.floating:
        result[0] -= way * _leg(job, True)
    result[1, VALUE] += 1e-15 * (spot + level)
    if moving:
        # The extremum so far is the spot, and moves with it.
        if touches.scalable and not drop:
            delta = (result[0, VALUE] + way * strike * cash[VALUE]) / spot
            result[:, DELTA], result[:, GAMMA] = (delta, result[1, VALUE] / spot), 0.0
        else:
            gaps = np.array([1e-7] if path.times is None and not drop else [0.0, -1e-3, 1e-3])
            near, *sides = (
                touches.at(gaps, np.full(gaps.size, tol))[0] / (spot * np.exp(way * gaps))
            ).T
            # The touch's slope in its barrier. One that is always watched is certain at the spot.
            slope = way * (sides[1] - sides[0])[VALUE] / (2e-3 * spot) if sides else -near[DELTA]
            result[0, DELTA] += way * (cash[VALUE] - near[VALUE])
            result[0, GAMMA] -= way * (2 * near[DELTA] + slope)
    return Estimate(result[0, :, None], result[1, :, None], touches.solver, touches.levels)
