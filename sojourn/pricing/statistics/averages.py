"""Asians by the recursion of Carverhill and Clewlow.

Let Y be the logarithm of the average of the fixings from the n-th on, each over its forward and
over the price before them. With a the n-th fixing's share of their weight,

    Y ← R + log(a + (1 − a)·exp(Y)), or Y ← R + (1 − a)·Y for a geometric average.

An arithmetic average hardly depends on a very low Y. So its masses are tilted by exp(Y/2), which
shortens a heavy left tail, and whatever falls off the grid counts as its lowest point.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import SUM_ROUNDING
from sojourn.chains.averages import add_fixing
from sojourn.chains.events import projected
from sojourn.chains.tails import chernoff
from sojourn.contracts.claim import SAME_TIME
from sojourn.contracts.statistics import Average
from sojourn.market import accrued, knots
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.statistics.laws import (
    POWERS,
    Laws,
    factor_grid,
    fast_size,
    tail_probability,
    transform_convergence,
)
from sojourn.solvers import swift
from sojourn.solvers.limits import allow
from sojourn.solvers.piecewise import Split

# Steps of the spot, and the weights that give the first two derivatives from them.
_MOVES = (-2, -1, 1, 2, 0)
_SLOPE, _CURVE = np.array([[1, -8, 8, -1, 0], [-1, 16, 16, -1, -30]]) / 12
#: The range of Y stops where its exponential would underflow, and where rounding at the top would
#: swamp the rest. A payoff that outgrows a line gets a top this many times higher.
_LOWEST, _HIGHEST, CURVED_REACH = 600.0, 70.0, 1.5
#: Y starts at a later date, and after a fall a variance is high enough for a rise that today's
#: bound rules out. So with layers the top is this share of the bottom, up to the second multiple.
_REBOUND, _MAX_REBOUND = 0.4, 4.0
#: The grid resolves at least this scale in Y, on which log(a + (1 − a)·exp(Y)) bends.
_COARSEST = 0.4
#: Points across the law's core for each unit of level, with one layer and with several. With one a
#: step costs little more than its calls, so fewer, finer levels pay. Then the fewest points.
_POINTS, _LAYERED_POINTS, _FEWEST_POINTS = 1.4, 0.6, 20
#: A narrow core may take this many scales × fixings at first. The rest is left to refinement, since
#: only a strike beside the core needs it.
_FIRST_WORK = 4e5
#: The spot moves by a quarter of a cell for its Greeks, and by no more than this share.
_MAX_MOVE = 0.005


class Law(NamedTuple):
    """The law of the part of the average that is still to come, for a spot of 1."""

    #: Y at each node, and its masses with their rates of change in time.
    logs: Array
    masses: Array
    #: That part of the average at each node; and its exact mean, with the mean's rate of change.
    points: Array
    mean: Array


def cell_edges(job: Job, last: float) -> list[float]:
    """The times between which the forward is smooth."""
    paydays = (time for time, _ in job.dividends if time < last - SAME_TIME)
    return sorted({0.0, *knots(job.market, last), *paydays, last})


def rebound(rise: float, fall: float) -> float:
    """How far the log price may rise from a later date, given its reach both ways from today."""
    return max(rise, min(_REBOUND * fall, _MAX_REBOUND * rise))


class Averaging:
    def __init__(self, job: Job, average: Average) -> None:
        self.job, self.average, self.grid = job, average, factor_grid(job)
        law, self.probability = job.process.law, tail_probability(job)
        last = job.claim.expiry if average.times is None else float(average.times[-1])
        self.edges = cell_edges(job, last)
        self.straight = job.claim.payoff.straight_from(job.span()[1])
        self.linear = job.claim.payoff.linear_tails or self.straight < math.inf
        self.tilt = 0.0 if average.geometric else 0.5
        moments = law.cumulant(np.concatenate([-POWERS, 1 + POWERS]), 1.0, last).reshape(2, -1)
        (down, up), exponent = moments, -math.log(self.probability)
        deviation = math.sqrt(law.variance(1.0, last))
        # The tilt alone bounds a left tail that has no exponential moment.
        lowest = exponent / self.tilt if self.tilt else _LOWEST
        self.low = -min(float(chernoff(down, POWERS + self.tilt, exponent)), lowest)
        rising = POWERS + (1 - self.tilt if self.linear else 0.0)
        high = float(chernoff(up, rising, exponent)) * (1.0 if self.linear else CURVED_REACH)
        if job.process.increments is None:
            high = rebound(high, -self.low)
        self.high = min(high, _HIGHEST)
        #: The logarithm of a bound on the probability of passing `high`.
        self.beyond = float((up.clip(0) - (1 + POWERS) * self.high).min())
        # An average is as smooth as the price at the time that has the same variance.
        sampled = average.sampled([0.0, last], 2)
        assert sampled.times is not None
        remaining = np.cumsum(sampled.weights[::-1])[::-1] / sampled.weights.sum()
        time = float(remaining**2 @ np.diff(sampled.times, prepend=0.0))
        deviation *= math.sqrt(time / last)
        affordable = (self.high - self.low) * sampled.times.size / _FIRST_WORK
        finest = max(law.core(1.0, time), deviation / 8, affordable)
        self.scale = min(finest, deviation, _COARSEST)

    def nodes(self, laws: Laws, level: int) -> tuple[Array, Array, Any, Array]:
        """The values of Y and their tilts; and the s of the tilted transform, with its taper."""
        density = _POINTS if laws.layers == 1 else _LAYERED_POINTS
        size = fast_size(level * max(density * (self.high - self.low) / self.scale, _FEWEST_POINTS))
        allow(size * laws.layers**2, size * laws.layers * (3 + laws.layers / 8) * laws.times.size)
        spacing = (self.high - self.low) / (size - 12)
        origin = round(6 - self.low / spacing)
        logs = spacing * np.arange(-origin, size - origin, dtype=float)
        band = swift.frequencies(size, spacing)
        return logs, np.exp(self.tilt * logs), self.tilt - 1j * band, swift.taper(band)

    def _law(self, laws: Laws, average: Average, level: int) -> Law:
        (logs, roots, s, taper), geometric = self.nodes(laws, level), average.geometric
        origin, ones = int(logs.searchsorted(0.0)), np.ones(laws.layers)
        low, spacing = logs[0], logs[origin + 1]
        weights = average.weights * (1.0 if geometric else np.exp(laws.growths))
        remaining = np.cumsum(weights[::-1])[::-1]
        shares, start = (weights / remaining).tolist(), np.zeros((logs.size, laws.layers))
        start[origin] = 1.0

        def tapered(n: int) -> Array:
            return laws.step(s, n, "grid") * taper[:, None, None]

        masses = laws.recurse(
            start,
            lambda n: laws.kept((n > 0, laws.key(n)), functools.partial(tapered, n)),
            lambda n, masses: add_fixing(masses, ones, roots, low, spacing, shares[n], geometric),
        )
        masses /= roots[:, None]
        masses[0] += np.array([1.0, 0.0]) - masses.sum(axis=0)
        total = float(remaining[0])
        if not geometric:
            return Law(logs, masses, total * np.exp(logs), total * np.array([1.0, -laws.drift]))
        mean, scale = np.ones((1, laws.layers)), math.exp(average.known + weights @ laws.growths)
        for n in reversed(range(remaining.size)):
            mean = laws.apply(laws.step(remaining[n : n + 1] + 0j, n), mean)
        return Law(logs, masses, scale * np.exp(total * logs), scale * mean[0].real)

    def floor(self, law: Law, paid: Array, line: Array, count: int) -> Array:
        """What the range cuts off, and rounding. The payoff is `line` in the mean, plus `paid`."""
        origin, paid = int(law.logs.searchsorted(0.0)), np.abs(paid)
        sizes = 2 * paid[:, : origin + 1].max(axis=1) + np.abs(line)
        largest = (paid * np.exp(-self.tilt * law.logs))[:, origin:].max(axis=1)
        cut_off = 3 * self.probability * (sizes + largest) * paid.any()
        cut_off += 3 * paid[:, -1] * math.exp(self.beyond)
        return cut_off + SUM_ROUNDING * math.sqrt(count) * (sizes + largest)

    def solve(self, scenario: Scenario, level: int) -> Reading:
        job, average = self.job, self.average.sampled(self.edges, level)
        assert average.times is not None
        laws = Laws(job, scenario, self.grid, level, average.times)
        law, power = self._law(laws, average, level), average.spot + float(average.weights.sum())

        def affine(spot: float) -> tuple[float, float]:
            if average.geometric:
                return 0.0, spot**power
            return average.known + average.spot * spot, spot

        (base, gain), (most, top) = map(affine, job.span())
        lowest = base + gain * max(law.points[0], SUM_ROUNDING * law.mean[0])
        pieces = job.claim.payoff.piecewise(lowest, min(most + top * law.points[-1], self.straight))
        split = (Split.of if self.linear else Split.whole)(pieces.tables)
        values, floor = np.zeros((BUMPS, job.spots.size)), np.empty(job.spots.size)
        step, first = min((law.logs[1] - law.logs[0]) / 4, _MAX_MOVE), scenario is job.scenarios[0]
        for spot in np.unique(job.spots).tolist():
            chosen = np.flatnonzero(job.spots == spot)
            rows, means = job.rows[chosen], []
            for move in _MOVES if first else (0,):
                base, gain = affine(spot * (1 + move * step))
                paid = projected(split.rest[rows], base + gain * law.points)
                line = np.outer(split.slopes[rows], gain * law.mean)
                line[:, 0] += split.constants[rows] + split.slopes[rows] * base
                means.append(paid @ law.masses + line)
            worth, theta = laws.discounted(np.array(means), job.claim.expiry)
            values[VALUE, chosen], values[THETA, chosen] = worth[-1], theta[-1]
            if first:
                values[DELTA, chosen] = _SLOPE @ worth / (step * spot)
                values[GAMMA, chosen] = _CURVE @ worth / (step * spot) ** 2
            floor[chosen] = self.floor(law, paid, line[:, 0], laws.times.size) + pieces.error
        floor *= math.exp(-accrued(scenario.market.rate, job.claim.expiry))
        return Reading(values, law.logs.size * laws.layers, "swift", laws.work, floor)


def estimate(job: Job, average: Average) -> Estimate:
    order = transform_convergence(job, (2, 4) if average.times is None else ())
    return refine(job, Averaging(job, average).solve, order)
