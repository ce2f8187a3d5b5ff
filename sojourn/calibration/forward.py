"""Calls and puts at all strikes and expiries from one forward solve (Dupire, 1994).

The levels share a sinh grid about the spot, and take midpoint steps whose number grows with the
level. So the error is a series in h², which `refine` removes and measures as it does for `price`.
A step of the volatility in the price falls between the moving states, so it converges slowly.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.calibration.call_curves import CallCurve
from sojourn.chains import jumps
from sojourn.chains.ends import Ends
from sojourn.contracts import European, Put
from sojourn.contracts.claim import SAME_TIME
from sojourn.market import NO_DROP, Drop, Market, accrued, carry
from sojourn.models.process import Process, required
from sojourn.pricing.arguments import make_job
from sojourn.pricing.grids.domain import diffusion_domain
from sojourn.pricing.grids.jump_domain import jump_domain
from sojourn.pricing.job import VALUE, Scenario
from sojourn.pricing.refinement import (
    ROUGH_POWERS,
    SMOOTH_POWERS,
    Convergence,
    Cost,
    Reading,
    refine,
)
from sojourn.solvers import extrapolation, piecewise
from sojourn.solvers.contour import STEP_ERROR
from sojourn.solvers.limits import MAX_WORK

#: Cells at level 1 for each unit of the sinh's argument: about that many to a standard deviation.
_CELLS = 2.5
#: The grid is even within the first expiry's standard deviation, which counts as at most the first
#: figure, and as at least the second figure's share of the last expiry's.
_MAX_WIDTH, _LEAST_WIDTH = 0.5, 1e-3
#: With a standard deviation below this, rounding would swamp the spacing of the states.
_LEAST_DEVIATION = 1e-6
#: A martingale rises by a factor n with probability 1/n at most, and has 1/n of its worth left once
#: it has fallen by that. So the states go no further than this factor, whatever the volatility.
_FARTHEST = 1e10
#: Time steps at level 1 for a whole expiry, which balances their error with the grid's.
_STEPS = 1
#: Past this level, or this many states of a dense chain, pricing each expiry is quicker.
_MAX_LEVEL, _MAX_DENSE_STATES = 96, 700
#: What a step costs in Python, and a dense operation, in tridiagonal states solved.
_STEP_WORK, _DENSE_WORK = 6000, 1 / 200
#: A smooth diffusion converges so fast that this share of the tolerance costs a level or two, and
#: it gives the wings their volatilities.
_SMOOTH_SHARE = 1e-3


def serves(process: Process) -> bool:
    """Whether the price alone is a Markov process, and no transform steps it faster."""
    local_jumps = process.jumps is not None and process.transform is None and process.stationary
    return process.is_diffusion or local_jumps


class ForwardSolve:
    """Europeans under a model that `serves`. The arrays have an entry for each."""

    def __init__(
        self, model: Any, market: Market, expiries: Array, strikes: Array, calls: Any, tol: float
    ) -> None:
        self.expiries, self.strikes, self.calls, self.tol = expiries, strikes, calls, tol
        # A range that serves the last expiry serves the others.
        self.job = job = make_job(European(Put(strikes.max()), expiries.max()), model, market, tol)[
            0
        ]
        self.process, self.market, self.spot = job.process, job.market, job.spots.item()
        self.domain = (diffusion_domain if self.process.is_diffusion else jump_domain)(job)
        self.levels: Sequence[int] = ()
        first = self.process.law.variance(self.spot, float(expiries.min()))
        self.width = min(max(math.sqrt(first), _LEAST_WIDTH * self.domain.deviation), _MAX_WIDTH)
        self.stops = sorted({0.0, *expiries.tolist(), *self.domain.knots, *self._dividends()})
        rough, levels = self.domain.rough, [m for m in extrapolation.LEVELS if m <= _MAX_LEVEL]
        powers = ROUGH_POWERS if rough else SMOOTH_POWERS
        self.convergence = Convergence(powers, rough, size=self.spot, levels=levels)

    def _dividends(self) -> dict[float, Drop]:
        """The drop at each time. One that is an expiry but for rounding is paid by then."""
        result: dict[float, Drop] = {}
        for time, drop in self.job.dividends:
            nearest = float(self.expiries[np.abs(self.expiries - time).argmin()])
            time = nearest if abs(nearest - time) <= SAME_TIME else time
            result[time] = result.get(time, NO_DROP).then(drop)
        return result

    def _states(self, level: int) -> Array:
        domain, growths = self.domain, [1.0]
        low, high = domain.low, self.job.drop.before(domain.high)
        if self.process.is_diffusion and not domain.moving:
            growths = [math.exp(carry(self.market, time)) for time in self.stops]
        low = max(min(low / max(growths), self.spot * math.exp(-self.width)), self.spot / _FARTHEST)
        high = min(
            max(high / min(growths), self.spot * math.exp(self.width)), self.spot * _FARTHEST
        )
        first, last = (
            _CELLS * level * np.arcsinh(np.log([low / self.spot, high / self.spot]) / self.width)
        )
        # The end cells are between a half and one and a half of their neighbours.
        places = np.array([first, *range(round(first) + 1, round(last)), last])
        return self.spot * np.exp(self.width * np.sinh(places / (_CELLS * level)))

    def _diffuse(
        self, curve: CallCurve, start: float, end: float, steps: int, moved: Sequence[Scenario]
    ) -> None:
        growth = carry(self.market, end) - carry(self.market, start)
        if self.process.sigma is not None or (self.process.is_piecewise and not growth):
            steps = 1  # The generator does not change, and a step is exact.
        middles = (np.arange(steps) + 0.5) / steps
        prices = np.outer(np.exp(growth * middles), curve.states[1:-1])
        times = (start + (end - start) * middles).tolist()

        def sampled(process: Process) -> Array:
            if process.is_piecewise:
                return process.volatility(prices.ravel(), times[0]).reshape(prices.shape)
            return np.array([process.volatility(*at) for at in zip(prices, times, strict=True)])

        own, slopes = sampled(self.process), np.empty((steps, len(moved), prices.shape[1]))
        for row, (process, _, size) in enumerate(moved):
            slopes[:, row] = (sampled(process) - own) / size
        curve.diffuse(end - start, math.exp(growth), own, slopes)

    def _generators(self, states: Array, level: int, processes: Sequence[Process]) -> Any:
        """A function from the forward's drift to each process's generator."""
        ends = Ends(states, level, (False, False), piecewise.constant(0.0), None, False)
        parts = [
            ends.from_tables(
                required(p.jumps).tables(states, 0.0, 1.0, level) if p.is_jumping else ()
            )
            for p in processes
        ]
        volatilities = [np.pad(p.volatility(states[1:-1], 0.0), 1) for p in processes]

        def generators(drift: float) -> list[Array]:
            matrices = [matrix[:-1, :-1].copy() for matrix, _ in parts]
            for matrix, volatility, (_, local) in zip(matrices, volatilities, parts, strict=True):
                jumps.add_local(matrix, states, volatility, drift, local, False)
                matrix[-1, -1] = drift  # What has left by the top still grows with the forward.
            return matrices

        return generators

    def _level(self, level: int, moved: Sequence[Scenario] = ()) -> Reading:
        """The values, and below them their derivative towards each moved scenario."""
        curve = CallCurve.today(self._states(level), self.spot, len(moved))
        values, dividends = np.empty((1 + len(moved), self.strikes.size)), self._dividends()
        count, generators, taken = curve.states.size, None, 0
        for start, end in pairwise([0.0, *self.stops]):
            following = float(self.expiries[self.expiries >= end].min())
            steps = level * math.ceil(_STEPS * (end - start) / following)
            if steps and self.process.is_diffusion:
                self._diffuse(curve, start, end, steps, moved)
            elif steps:
                processes = [self.process, *(each.process for each in moved)]
                generators = generators or self._generators(curve.states, level, processes)
                drift = (carry(self.market, end) - carry(self.market, start)) / (end - start)
                own, *others = generators(drift)
                changes = [(a - own) / each.size for a, each in zip(others, moved, strict=True)]
                curve.jump(end - start, steps, own, changes)
            taken += steps
            if end in dividends:
                curve.pay(dividends[end])
                generators = None
            if (due := np.flatnonzero(self.expiries == end)).size:
                values[:, due] = self._read(curve, due) * math.exp(-accrued(self.market.rate, end))
        dense = 0.0 if self.process.is_diffusion else len(self.stops) * count**3 * _DENSE_WORK
        largest = max(self.spot, float(self.strikes.max()))
        floor = self.domain.truncation_error + largest * (2 / _FARTHEST + taken * STEP_ERROR)
        return Reading(values, count, "forward", taken * (count + _STEP_WORK) + dense, floor)

    def _read(self, curve: CallCurve, due: Any) -> Array:
        strikes, puts = self.strikes[due], ~self.calls[due]
        rows = curve.at(np.append(strikes, 0.0))
        result = rows[:, :-1] - puts * rows[:, -1:]
        result[0] += puts * strikes
        return result

    def values(self) -> tuple[Array, Array]:
        """With their errors, which are infinite if the model has next to no noise."""
        count, smooth = self.strikes.size, not self.domain.rough
        if not min(self.width, self.domain.deviation) >= _LEAST_DEVIATION:
            return np.zeros(count), np.full(count, np.inf)
        job = self.job._replace(
            spots=np.full(count, self.spot),
            rows=np.zeros(count, np.intp),
            tols=np.full(count, self.tol * (_SMOOTH_SHARE if smooth else 1.0)),
        )
        most = math.inf if self.process.is_diffusion else _MAX_DENSE_STATES
        cost = Cost(MAX_WORK, lambda level: self._states(level).size <= most)
        estimate = refine(job, lambda _, level: self._level(level), self.convergence, cost)
        self.levels = self.convergence.levels[: len(estimate.levels)]
        return estimate.values[VALUE], estimate.errors[VALUE]

    def derivatives(self, moved: Sequence[Scenario]) -> Array:
        """Of `values`, with a row for each scenario. They share each step's factorisation."""
        last = len(self.levels) - 1
        weights = extrapolation.richardson(required(self.convergence.powers))[last, : last + 1]
        used = [(w, level) for w, level in zip(weights, self.levels, strict=True) if w]
        return np.sum([w * self._level(level, moved).values[1:] for w, level in used], axis=0)
