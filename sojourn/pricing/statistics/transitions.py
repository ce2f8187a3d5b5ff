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
from sojourn.pricing.job import Estimate, Job, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.rollback import over_periods
from sojourn.pricing.statistics.carrier import Carrier, Chains
from sojourn.pricing.statistics.laws import PERIOD_TICKS
from sojourn.pricing.statistics.sums import Window, check_growth
from sojourn.pricing.steppers.base import Stepper
from sojourn.solvers.limits import MAX_ENTRIES, allow

#: The numbers that are advanced at once, which bounds the memory of the temporaries.
_BATCH_ENTRIES = 1_000_000
#: The work grows with the square of the prices, so the grid keeps this share of an option's cells:
#: with a second factor, and without.
_LAYERED_THINNING, _THINNING = 0.5, 0.6
#: The window's points for each unit of level: those that a sum usually needs, and the least and the
#: most that the memory is shared out to. From this many layers on, the last figure is the most.
_USUAL_POINTS, _FEWEST_POINTS, _MOST_POINTS = 24, 16.0, 400.0
_MANY_LAYERS, _MOST_LAYERED_POINTS = 10, 40.0
#: The terms at the grid's ends understate those beyond, so they count this many times in the error.
_END_CAUTION = 10
#: Polynomials leave a faint ripple on every transition, which a square of a far rise would magnify
#: without bound. So on them it is followed for this many of a period's standard deviations.
_HIGHEST = 25.0
#: The complex numbers in one batch of a step, which keeps it in the cache.
_CACHED_ENTRIES = 30_000
#: A transition less likely than this is left out. All of them together are near rounding.
_UNREACHED = 1e-13
#: The returns at which a term is followed, and the window's points between two cuts. Those are a
#: wave and a half at the highest frequency, which a Gauss rule of the elements' degree integrates.
_RETURNS, _CUT_POINTS = np.sinh(np.linspace(-8, 8, 4001)) / 300, 3.0


def _cuts(path: Sum, window: Window) -> Array:
    """Returns between which the term crosses only a few of the window's points."""
    if not window.s.size:
        return np.empty(0)
    places = np.minimum((path.term(_RETURNS) - path.least) / window.spacing, window.size)
    crossed = np.append(0.0, np.abs(np.diff(places)).cumsum())
    return np.interp(np.arange(_CUT_POINTS, crossed[-1], _CUT_POINTS), crossed, _RETURNS)


def _terms(path: Sum, stepper: Stepper, window: Window, highest: float) -> Any:
    """[start, end]: 1; the term; its size where it is cut off; exp(s·its excess) for each s.

    A term that outgrows the price is followed up to the `highest` return, if that is finite.
    """
    states, s = stepper.states, window.s

    def columns(prices: Array, start: float) -> Any:
        returns = np.log(prices / start)
        terms = path.term(np.minimum(returns, highest))
        result = np.zeros((prices.size, 3 + s.size), complex)
        result[:, 1], result[:, 2] = terms, terms * (returns > highest)
        if s.size:
            excess = (terms - path.least)[:, None]
            result[:, 3:4], result[:, 4:] = np.exp(s[0] * excess), np.exp((s[1] - s[0]) * excess)
            np.cumprod(result[:, 3:], axis=1, out=result[:, 3:])
        return result

    table = np.empty((states.size, states.size, 3 + s.size), complex)
    kinks, cuts = np.exp(path.kinks), np.exp(_cuts(path, window))
    for i, start in enumerate(states.tolist()):
        prices, matrix = stepper.projector(start * kinks, start * cuts)
        near = matrix.any(axis=1) & (0 < i < states.size - 1)
        table[i, near] = (matrix[near] @ columns(prices, start).view(float)).view(complex)
        table[i, ~near] = columns(states[~near], start)
    table[:, :, 0] = 1.0
    table[:, 0, 2] = path.square * np.log(states[0] / states) ** 2
    ratios = np.exp(np.minimum(np.log(states[-1] / states), highest))
    table[:, -1, 2] = sum(size * ratios**power for size, power in path.growth if power > 1)
    return table


def _transitions(carrier: Carrier, stepper: Stepper, start: float, end: float) -> Array:
    """[start price, start layer, end price and layer], discounted."""
    size, layers = stepper.states.size, stepper.layers
    result = np.empty((size, layers, size * layers))
    for part in _batches(size * layers):
        ends = np.arange(size * layers)[part]
        values = np.zeros((ends.size, layers, size))
        values[np.arange(ends.size), ends % layers, ends // layers] = 1.0
        carrier.advance(stepper, values.reshape(-1, size), start, end)
        result[:, :, part] = values.T
    return result


def _from_today(stepper: Stepper, moves: Array) -> Array:
    """In place of the start layers, today's own and its rate of change."""
    result = np.empty((len(moves), 2, moves.shape[2]))
    for part in _batches(moves.shape[2]):
        rows = np.array(moves[:, :, part].T, order="C").reshape(-1, len(moves))
        result[:, 0, part], result[:, 1, part] = stepper.gather(rows).T, stepper.decay(rows).T
    return result


def _batches(count: int) -> list[slice]:
    size = max(1, _BATCH_ENTRIES // count)
    return [slice(first, first + size) for first in range(0, count, size)]


def _step(moves: Array, table: Any, values: Any) -> Any:
    """Values are [price, layer, column]: 1, the two sums of terms, then the transform."""
    (size, rows, _), (_, layers, columns) = moves.shape, values.shape
    moves = moves.reshape(size, rows, size, layers)
    reached = np.abs(moves).max(axis=(1, 3)) > _UNREACHED
    result, batch = np.empty((size, rows, columns), complex), 1 + _CACHED_ENTRIES // values.size
    for starts in (slice(first, first + batch) for first in range(0, size, batch)):
        near = np.flatnonzero(reached[starts].any(axis=0))
        ends = slice(near[0], near[-1] + 1) if near.size else slice(0, 1)
        terms, weights = table[starts, ends, None], moves[starts, :, ends]
        later = terms * values[ends]
        later[..., 1:3] = values[ends, :, 1:3] + terms[..., 1:3] * values[ends, :, :1]
        flat = later.reshape(len(later), -1, columns).view(float)
        result[starts] = (weights.reshape(len(later), rows, -1) @ flat).view(complex)
    return result


def estimate(job: Job, path: Sum, chains: Chains) -> Estimate:
    thinning = _LAYERED_THINNING if job.process.factor else _THINNING
    carrier = Carrier(job, chains, path.times, thinning)
    grids = carrier.grids
    deviation = grids.domain.deviation / math.sqrt(path.times.size)
    # Fewer frequencies where the first four levels would not otherwise fit.
    most = min(max(MAX_ENTRIES / 4 / grids.states(6).size ** 2, _FEWEST_POINTS), _MOST_POINTS)
    most = (
        most
        if grids.layers(6) < _MANY_LAYERS or grids.convergence.spectral
        else min(most, _MOST_LAYERED_POINTS)
    )

    steep = grids.convergence.spectral and any(power > 1 for _, power in path.growth)
    jump = job.process.law.jump_size()
    highest = _HIGHEST * max(deviation, 0.0 if jump == math.inf else jump) if steep else math.inf

    def solve(scenario: Scenario, level: int) -> Reading:
        stepper = grids.stepper(scenario, level)
        window = Window(job, path, deviation, level, most, _USUAL_POINTS)
        size, layers, columns = stepper.states.size, stepper.layers, 3 + window.s.size
        if window.split.slopes.any() and scenario.process.jumps:
            check_growth(scenario.process, path, job.span()[0])
        work = path.times.size * size * (1500 + size * layers * columns * (layers / 60 + 0.15))
        allow(max((size * layers) ** 2, size**2 * columns), work)
        table = _terms(path, stepper, window, highest)
        final = np.ones((size, layers, columns), complex)
        final[:, :, 1:3] = 0.0
        kept: dict[object, Array] = {}

        def period(values: Any, n: int, start: float, end: float) -> Any:
            key: object = round((end - start) * PERIOD_TICKS), stepper.carry((start + end) / 2)
            stops = carrier.between(start, end)
            if not scenario.process.stationary or any(
                s.cash or s.time < end - SAME_TIME for s in stops
            ):
                key = n
            if key not in kept:
                allow(0, stepper.work)
                kept.clear()
                kept[key] = _transitions(carrier, stepper, start, end)
            return _step(kept[key] if n else _from_today(stepper, kept[key]), table, values)

        values, rate = over_periods(path.times, final, period), scenario.market.rate
        values *= math.exp(accrued(rate, float(path.times[-1])) - accrued(rate, job.claim.expiry))
        today = [
            window.means(each[:, 3:].T, each[:, 1].real, each[:, 0].real)
            for each in values.swapaxes(0, 1)
        ]
        # A log return to zero is infinite, and the top of the grid suits no square.
        ruin = np.abs(np.interp(job.spots, stepper.states, values[:, 0, 2].real))
        floor = (
            carrier.truncation_error + np.broadcast_to(window.floor, window.sizes.shape)[job.rows]
        )
        floor += _END_CAUTION * ruin * np.abs(window.split.slopes[job.rows])
        reading = stepper.read(job.rows, job.spots, today[0], today[1])
        return Reading(reading, size * layers * columns, stepper.solver, work + stepper.work, floor)

    return refine(job, solve, carrier.convergence(True))
