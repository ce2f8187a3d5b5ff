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
        self.largest: Estimate | None = None

    def at(self, distance: float, tol: float) -> Array:
        """Each quantity and its error, per unit of log price, at this distance from the level."""
        barrier, path, job = self.level * math.exp(self.path.way * distance), self.path, self.job
        limits = (0.0, barrier) if path.way > 0 else (barrier, math.inf)
        terms = Terms(Cash(0.0), job.terms.expiry, *limits, path.times, rebate=Cash(1.0))
        found = self.value(job._replace(terms=terms, tols=np.array([min(tol / barrier, 1e-2)])))
        if self.largest is None or found.levels[-1:] > self.largest.levels[-1:]:
            self.largest = found
        return barrier * np.array([found.values[:, 0], found.errors[:, 0]])

    def integral(self, tol: float) -> Array:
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
        scale = min(deviation + abs(carry(market, expiry)) + cash * (self.path.way < 0), 1.0) or 0.2
        far = 4 * scale
        while (beyond := 2 * far * self.at(far, tol / (40 * far))[:, VALUE].sum()) > tol / 8:
            if far == _FAR:
                beyond *= 10
                break
            far = min(1.4 * far, _FAR)
        # The distance is scale·sinh(stretch·t).
        stretch, samples = math.asinh(far / scale), np.empty((0, 2, self.job.quantities))
        totals, panels = [], 8
        while True:
            points, weights = _fejer(panels)
            slopes = scale * stretch * np.cosh(stretch * points)
            known, samples = samples, np.empty((panels - 1, *samples.shape[1:]))
            for k in range(panels - 1):
                if known.size and k % 2:
                    samples[k] = known[k // 2]
                else:
                    samples[k] = self.at(
                        scale * math.sinh(stretch * points[k]), tol / (2 * slopes[k])
                    )
            totals.append(np.tensordot(weights * slopes, samples, 1))
            if len(totals) > 1:
                steps = np.abs(np.diff(np.array(totals)[:, 0], axis=0))
                error = np.maximum(steps[-1], 1e-3 * steps[max(len(steps) - 2, 0)])
                if error[VALUE] <= max(tol / 4, totals[-1][1, VALUE]) or panels == _MAX_PANELS:
                    break
            panels *= 2
        totals[-1][1] += error
        totals[-1][1, VALUE] += beyond
        return totals[-1]


def estimate(job: Job, path: Extremum, value: Callable[[Job], Estimate]) -> Estimate:
    """For one element. `value` prices a job that is not path-dependent."""
    spot, tol, way = float(job.spots[0]), job.tightest(), path.way
    strike, so_far = float(job.terms.payoff._strikes()), spot if path.level is None else path.level
    level = so_far if path.floating else way * max(way * so_far, way * strike)
    touches, cash = Touches(job, path, level, value), _leg(job, False)
    result = touches.integral(0.8 * tol) if level else np.zeros((2, job.quantities))
    result[0] += way * (level - strike) * cash
    if path.floating and job.dividends:
        asset = value(job._replace(terms=Terms(Call(0.0), job.terms.expiry), tols=job.tols / 5))
        result += [-way * asset.values[:, 0], asset.errors[:, 0]]
    elif path.floating:
        result[0] -= way * _leg(job, True)
    result[1, VALUE] += 1e-15 * (spot + level)
    if path.level is None and level == spot:
        # The extremum so far is the spot, and moves with it.
        model = job.scenarios[0].model
        if (model._state_free or model._constant() is not None) and not job.dividends:
            delta = (result[0, VALUE] + way * strike * cash[VALUE]) / spot
            result[:, DELTA], result[:, GAMMA] = (delta, result[1, VALUE] / spot), 0.0
        else:
            near, further = (
                touches.at(gap, tol / 10)[0] / (spot * math.exp(way * gap)) for gap in (1e-7, 1e-3)
            )
            slope = (
                -near[DELTA]
                if path.times is None
                else way * (further - near)[VALUE] / (1e-3 * spot)
            )
            result[0, DELTA] += way * (cash[VALUE] - near[VALUE])
            result[0, GAMMA] -= way * (2 * near[DELTA] + slope)
    solver, levels = (
        (touches.largest.solver, touches.largest.levels) if touches.largest else ("none", ())
    )
    return Estimate(result[0, :, None], result[1, :, None], solver, levels)
