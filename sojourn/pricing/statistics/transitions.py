"""Sums over returns on a chain enlarged by the running sum.

A term depends on the price at both ends of its period, so this needs the period's whole matrix of
transition probabilities. The enlarged chain treats all values of the sum alike, so a transform in
the sum splits it into one small problem for each frequency.
"""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import SAME_TIME
from sojourn.contracts.statistics import Sum
from sojourn.market import accrued
from sojourn.models.process import required
from sojourn.pricing.job import Estimate, Job, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.rollback import over_periods
from sojourn.pricing.statistics.carrier import Carrier, Chains
from sojourn.pricing.statistics.laws import PERIOD_TICKS
from sojourn.pricing.statistics.periods import OneGrid, OwnGrids
from sojourn.pricing.statistics.sums import Window, check_growth
from sojourn.pricing.steppers.base import Stepper
from sojourn.solvers.limits import MAX_ENTRIES, allow

#: The work grows with the square of the prices, so the grid keeps this share of an option's cells:
#: with a second factor, and without.
_LAYERED_THINNING, _THINNING = 0.5, 0.6
#: The window's points for each unit of level: those that a sum usually needs, and the least and the
#: most that the memory is shared out to. From this many layers on, the last figure is the most.
_USUAL_POINTS, _FEWEST_POINTS, _MOST_POINTS = 20, 16.0, 400.0
_MANY_LAYERS, _MOST_LAYERED_POINTS = 10, 40.0
#: The terms at the grid's ends understate those beyond, so they count this many times in the error.
_END_CAUTION = 10
#: Polynomials leave a faint ripple on every transition, which a far return's square would magnify
#: without bound. So on them it is followed for this many of a period's standard deviations.
_FARTHEST = 60.0
#: A diffusion's is followed for this many at its highest volatility. That is a mean over time, so
#: there is room for it to double.
_NORMAL_REACH = 14.0
#: What is cut off is real if it changes by less than this share from one level to the next.
_STEADY = 0.1
#: The complex numbers in one batch of a step, which keeps it in the cache.
_CACHED_ENTRIES = 30_000
#: A transition less likely than this is left out. All of them together are near rounding.
_UNREACHED = 1e-13
#: The returns at which a term is followed, and the window's points between two cuts. Those are a
#: wave and a half at the highest frequency, which a Gauss rule of the elements' degree integrates.
_RETURNS, _CUT_POINTS = np.sinh(np.linspace(-8, 8, 4001)) / 300, 3.0


def _cuts(path: Sum, window: Window) -> Array:
    """Ratios of prices between which the term crosses only a few of the window's points."""
    if not window.s.size:
        return np.empty(0)
    places = np.minimum((path.term(_RETURNS) - path.least) / window.spacing, window.size)
    crossed = np.append(0.0, np.abs(np.diff(places)).cumsum())
    return np.exp(np.interp(np.arange(_CUT_POINTS, crossed[-1], _CUT_POINTS), crossed, _RETURNS))


def _terms(
    path: Sum,
    window: Window,
    farthest: tuple[float, float],
    stepper: Stepper,
    start: float,
    cuts: Array,
) -> Any:
    """For each end: 1; the term; its size where it is cut off; exp(s·its excess) for each s.

    The term is followed between the two `farthest` returns.
    """
    s, states = window.s, stepper.states

    def columns(prices: Array) -> Any:
        returns = np.log(prices / start)
        terms = path.term(held := returns.clip(*farthest))
        result = np.zeros((prices.size, 3 + s.size), complex)
        result[:, 1], result[:, 2] = terms, terms * (returns != held)
        if s.size:
            excess = (terms - path.least)[:, None]
            result[:, 3:4], result[:, 4:] = np.exp(s[0] * excess), np.exp((s[1] - s[0]) * excess)
            np.cumprod(result[:, 3:], axis=1, out=result[:, 3:])
        return result

    row = np.empty((states.size, 3 + s.size), complex)
    prices, matrix = stepper.projector(start * np.exp(path.kinks), start * cuts)
    near = matrix.any(axis=1) & (states[0] < start < states[-1] or start == path.previous)
    row[near] = (matrix[near] @ columns(prices).view(float)).view(complex)
    row[~near] = columns(states[~near])
    down, up = np.log(states[[0, -1]] / start).clip(*farthest).tolist()
    rise = sum(size * math.exp(power * up) for size, power in path.growth if power > 1)
    row[:, 0], row[0, 2], row[-1, 2] = 1.0, path.square * down**2, rise * (up > 0)
    return row


def _with_term(terms: Any, after: Any) -> Any:
    later = terms * after
    later[..., 1:3] = after[..., 1:3] + terms[..., 1:3] * after[..., :1]
    return later


def _step(periods: OneGrid, moves: Array, table: Any, values: Any) -> Any:
    """Values are [start, layer, column]: 1, the two sums of terms, then the transform."""
    (count, rows, size, layers), columns = moves.shape, values.shape[2]
    reached = np.abs(moves).max(axis=(1, 3)) > _UNREACHED
    result = np.empty((count, rows, columns), complex)
    batch = 1 + _CACHED_ENTRIES // (size * layers * columns)
    for starts in (slice(first, first + batch) for first in range(0, count, batch)):
        near = np.flatnonzero(reached[starts].any(axis=0))
        ends = slice(near[0], near[-1] + 1) if near.size else slice(0, 1)
        terms, weights = table[starts, ends, None], moves[starts, :, ends]
        later = _with_term(terms, periods.at_ends(values, starts, ends))
        flat = later.reshape(len(later), -1, columns).view(float)
        result[starts] = (weights.reshape(len(later), rows, -1) @ flat).view(complex)
    return result


class Enlarging:
    def __init__(self, job: Job, path: Sum, chains: Chains) -> None:
        thinning = _LAYERED_THINNING if job.process.factor else _THINNING
        self.job, self.path, self.carrier = job, path, Carrier(job, chains, path.times, thinning)
        grids, jump = self.carrier.grids, job.process.law.jump_size()
        self.deviation = grids.domain.deviation / math.sqrt(path.times.size)
        self.spectral, far = grids.convergence.spectral, math.inf
        longest = float(np.diff(path.times, prepend=0.0).max()) / job.claim.expiry
        widest = grids.domain.widest * math.sqrt(longest)
        #: Whether the volatility has a bound, so that no return goes past the farthest.
        self.normal = self.spectral and job.process.is_diffusion and not job.dividends
        self.normal = self.normal and _NORMAL_REACH * widest < _FARTHEST * self.deviation
        if self.spectral:
            far = _FARTHEST * max(self.deviation, jump if jump < math.inf else 0.0)
            far -= math.log(job.drop.kept)
            far = _NORMAL_REACH * widest + grids.domain.travel if self.normal else far
        steep = path.square or any(power > 1 for _, power in path.growth)
        self.farthest = -far if path.square else -math.inf, far if steep else math.inf
        # Fewer frequencies where the first four levels would not otherwise fit.
        most = min(max(MAX_ENTRIES / 4 / grids.states(6).size ** 2, _FEWEST_POINTS), _MOST_POINTS)
        few = grids.layers(6) < _MANY_LAYERS or self.spectral
        self.most = most if few else min(most, _MOST_LAYERED_POINTS)
        #: What was cut off on the level before.
        self.cut_off: Array | float = math.inf

    def _periods(self, scenario: Scenario, level: int) -> OneGrid:
        if not self.spectral or scenario.process.is_diffusion:
            return OneGrid(self.carrier, scenario, level)
        edges = np.array([*self.path.kinks, *self.farthest])
        return OwnGrids(self.carrier, scenario, level, edges)

    def _opening(self, periods: OneGrid, window: Window, values: Any) -> tuple[Stepper, Any]:
        """Across a first return from a price that is known, whose term needs only its end."""
        path, previous = self.path, required(self.path.previous)
        end, room = path.times.item(0), float(np.abs(np.log(self.job.spots / previous)).max())
        stepper, values = periods.opening(values, end, previous * np.exp(path.kinks))
        farthest = self.farthest[0] - room, self.farthest[1] + room
        terms = _terms(path, window, farthest, stepper, previous, _cuts(path, window))
        rows = _with_term(terms[:, None], values).view(float).T.reshape(-1, len(terms)).copy()
        self.carrier.advance(stepper, rows, 0.0, end)
        today = np.array([stepper.gather(rows), stepper.decay(rows)])
        return stepper, today.transpose(2, 0, 1).copy().view(complex)

    def _values(self, scenario: Scenario, periods: OneGrid, window: Window) -> tuple[Stepper, Any]:
        """The stepper that holds them, and [today's or its rate of change, start, column]."""
        stepper, path, times = periods.stepper, self.path, self.path.times
        table = np.zeros((periods.starts.size, periods.size, 3 + window.s.size), complex)
        cuts = _cuts(path, window)
        for start, own, row in zip(periods.starts.tolist(), periods.steppers, table, strict=True):
            row[: own.states.size] = _terms(path, window, self.farthest, own, start, cuts)
        final = np.ones((periods.starts.size, stepper.layers, table.shape[2]), complex)
        final[:, :, 1:3] = 0.0
        kept: dict[object, Array] = {}

        def period(values: Any, n: int, start: float, end: float) -> Any:
            if path.previous and not n:
                return values
            key: object = round((end - start) * PERIOD_TICKS), stepper.carry((start + end) / 2)
            stops = self.carrier.between(start, end)
            if not scenario.process.stationary or any(
                s.drop or s.time < end - SAME_TIME for s in stops
            ):
                key = n
            if (moves := kept.get(key)) is None:
                allow(0, periods.work())
                moves = periods.moves(start, end)
                if key != n:  # Earlier periods may be like this one.
                    kept.clear()
                    kept[key] = moves
            moves = periods.from_layers(moves) if n else periods.from_today(moves)
            return _step(periods, moves, table, values)

        values, rate = over_periods(times, final, period), scenario.market.rate
        if path.previous:
            stepper, values = self._opening(periods, window, values)
        values *= math.exp(accrued(rate, float(times[-1])) - accrued(rate, self.job.claim.expiry))
        return stepper, values.swapaxes(0, 1)

    def solve(self, scenario: Scenario, level: int) -> Reading:
        job, path, periods = self.job, self.path, self._periods(scenario, level)
        stepper, count = periods.stepper, periods.starts.size
        window = Window(job, path, self.deviation, level, self.most, _USUAL_POINTS)
        size, layers, columns = periods.size, stepper.layers, 3 + window.s.size
        if window.split.slopes.any() and scenario.process.jumps:
            check_growth(scenario.process, path, job.span()[0])
        work = path.times.size * count * (1500 + size * layers * columns * (layers / 60 + 0.15))
        allow(count * size * max(layers**2, columns), work)
        stepper, values = self._values(scenario, periods, window)
        today = [window.means(each[:, 3:].T, each[:, 1].real, each[:, 0].real) for each in values]
        table = stepper.read(job.rows, job.spots, today[0], today[1])
        floor = np.broadcast_to(window.floor, window.sizes.shape)[job.rows]
        floor = floor + self.carrier.truncation_error
        # A log return to zero is infinite, and the top of the grid suits no square.
        cut_off = np.abs(np.interp(job.spots, stepper.states, values[0, :, 2].real))
        cut_off *= (not self.normal) * _END_CAUTION * np.abs(window.split.slopes[job.rows])
        # On polynomials it may be only a ripple, which changes from level to level.
        ripple = cut_off * (self.spectral & (np.abs(cut_off - self.cut_off) > _STEADY * cut_off))
        if scenario is job.scenarios[0]:
            self.cut_off = cut_off
        states, work = size * layers * columns, work + periods.work()
        floor += cut_off - ripple
        return Reading(table, states, stepper.solver, work, floor, errors=ripple[None])


def estimate(job: Job, path: Sum, chains: Chains) -> Estimate:
    enlarging = Enlarging(job, path, chains)
    return refine(job, enlarging.solve, enlarging.carrier.convergence(True))
