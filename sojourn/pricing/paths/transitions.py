"""Sums over returns on a chain enlarged by the running sum.

A term depends on the price at both ends of its period, so this needs the period's whole matrix of
transition odds. The enlarged chain treats all values of the sum alike, so a transform in the sum
splits it into one small problem for each frequency.
"""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.chains.projection import projector
from sojourn.contracts.accumulators import Sum
from sojourn.market import accrued
from sojourn.models.jump_base import JumpModel
from sojourn.models.two_factor import TwoFactor
from sojourn.pricing.job import Estimate, Job, Scenario
from sojourn.pricing.paths.chain import Carrier, Walk
from sojourn.pricing.paths.levels import MAX_ENTRIES, Reading, allow, converge
from sojourn.pricing.paths.sums import Window, check_growth

_BATCH_ENTRIES = 1_000_000


def _terms(path: Sum, states: Array, s: Any) -> Any:
    """[start, end]: the term; its size if the grid cuts it off; exp(s·its excess) for each s."""

    def columns(prices: Array, start: float) -> Any:
        terms = path.term(np.log(prices / start))
        result = np.zeros((prices.size, 2 + s.size), complex)
        result[:, 0] = terms
        if s.size:
            excess = (terms - path.least)[:, None]
            result[:, 2:3], result[:, 3:] = np.exp(s[0] * excess), np.exp((s[1] - s[0]) * excess)
            np.cumprod(result[:, 2:], axis=1, out=result[:, 2:])
        return result

    table = np.empty((states.size, states.size, 2 + s.size), complex)
    for i, start in enumerate(states.tolist()):
        table[i] = columns(states, start)
    table[:, 0, 1] = path.square * np.log(states[0] / states) ** 2
    table[:, -1, 1] = sum(
        size * (states[-1] / states) ** power for size, power in path.growth if power > 1
    )
    for i, start in enumerate(states.tolist() if path.kinks else ()):
        prices, matrix = projector(states, start * np.exp(path.kinks))
        near = matrix.any(axis=1) & (i > 0)
        table[i, near] = matrix[near] @ columns(prices, start)
    return table


def _odds(walk: Walk, start: float, end: float) -> Array:
    """[start price, start layer, end price and layer], discounted."""
    size, layers = walk.states.size, walk.layers
    result = np.empty((size, layers, size * layers))
    for part in _batches(size * layers):
        ends = np.arange(size * layers)[part]
        values = np.zeros((ends.size, layers, size))
        values[np.arange(ends.size), ends % layers, ends // layers] = 1.0
        walk.advance(values.reshape(-1, size), start, end)
        result[:, :, part] = values.T
    return result


def _from_today(walk: Walk, odds: Array) -> Array:
    """In place of the start layers, today's own and its rate of change."""
    result = np.empty((len(odds), 2, odds.shape[2]))
    for part in _batches(odds.shape[2]):
        rows = np.array(odds[:, :, part].T, order="C").reshape(-1, len(odds))
        result[:, 0, part], result[:, 1, part] = walk.generator.gather(rows).T, walk.decay(rows).T
    return result


def _batches(count: int) -> list[slice]:
    size = max(1, _BATCH_ENTRIES // count)
    return [slice(first, first + size) for first in range(0, count, size)]


def _step(odds: Array, table: Any, values: Any) -> Any:
    """Values are [price, layer, column]: 1, the two sums of terms, then the transform."""
    (size, rows, _), layers = odds.shape, values.shape[1]
    odds = odds.reshape(size, rows, size, layers)
    result = np.empty((size, rows, values.shape[2]), complex)
    for i in range(size):
        weights = odds[i].reshape(rows, -1)
        near = np.flatnonzero(np.abs(weights).max(axis=0) > 1e-14) // layers
        part = slice(near[0], near[-1] + 1) if near.size else slice(0, 0)
        later, terms = values[part].copy(), table[i, part, None]
        later[:, :, 1:3] += later[:, :, :1] * terms[:, :, :2]
        later[:, :, 3:] *= terms[:, :, 2:]
        flat = later.reshape(-1, values.shape[2]).view(float)
        result[i] = (odds[i, :, part].reshape(rows, -1) @ flat).view(complex)
    return result


def estimate(job: Job, path: Sum) -> Estimate:
    carrier, edges = (
        Carrier(job, path.times, 0.5 if isinstance(job.scenarios[0].model, TwoFactor) else 0.6),
        [0.0, *path.times.tolist()],
    )
    deviation = carrier.plan.survey.deviation / math.sqrt(path.times.size)
    # Fewer frequencies where the first four levels would not otherwise fit.
    most = min(max(MAX_ENTRIES / 4 / (6 * carrier.plan.mesh.cells + 1) ** 2, 16.0), 400.0)
    most = most if carrier.plan.layers_at(6) < 10 else min(most, 40.0)

    def solve(scenario: Scenario, level: int) -> Reading:
        walk, window = (
            Walk(carrier, scenario, level),
            Window(job, path, deviation, level, most, 32.0),
        )
        size, layers, columns = walk.states.size, walk.layers, 3 + window.s.size
        if window.split.slopes.any() and isinstance(scenario.model, JumpModel):
            check_growth(scenario.model, path, job.span()[0])
        work = path.times.size * size * (1500 + size * layers * columns * (layers / 60 + 0.15))
        allow(max((size * layers) ** 2, size**2 * columns), work)
        table, values = (
            _terms(path, walk.states, window.s),
            np.ones((size, layers, columns), complex),
        )
        values[:, :, 1:3] = 0.0
        kept, odds = None, np.empty(0)
        for n in reversed(range(path.times.size)):
            start, end = edges[n : n + 2]
            key: object = round((end - start) * 1e12), walk.generator.carry((start + end) / 2)
            if (
                not scenario.model.stationary
                or walk.between(start, end - 3e-10)
                or any(cash for _, cash in walk.between(start, end))
            ):
                key = n
            if key != kept:
                allow(0, walk.propagator.work)
                kept, odds = key, _odds(walk, start, end)
            values = _step(odds if n else _from_today(walk, odds), table, values)
        rate = scenario.market.rate
        values *= math.exp(accrued(rate, edges[-1]) - accrued(rate, job.terms.expiry))
        today = [
            window.means(each[:, 3:].T, each[:, 1].real, each[:, 0].real)
            for each in values.swapaxes(0, 1)
        ]
        # A log return to zero is infinite, and the top of the grid suits no square.
        ruin = np.abs(np.interp(job.spots, walk.states, values[:, 0, 2].real))
        doubt = carrier.lost + np.broadcast_to(window.doubt, window.sizes.shape)[job.rows]
        doubt += 10 * ruin * np.abs(window.split.slopes[job.rows])
        return Reading(
            walk.read(job, *today), size * layers * columns, work + walk.propagator.work, doubt
        )

    return converge(job, solve, (2, 4), carrier.plan.solver)
