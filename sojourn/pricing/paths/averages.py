"""Asians by the recursion.

Let Y be the logarithm of the average of the fixings from the n-th on, each over its forward and
over the price before them. With a the n-th fixing's share of their weight,

    Y ← R + log(a + (1 − a)·exp(Y)), or Y ← R + (1 − a)·Y for a geometric average.

An arithmetic average hardly depends on a very low Y. So its masses are tilted by exp(Y/2), which
shortens a heavy left tail, and whatever falls off the grid counts as its lowest point.
"""

import functools
import math

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel
from sojourn.contracts.accumulators import Average
from sojourn.market import knots
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.paths.laws import POWERS, Laws, additive, factor_grid, fast_size, odds_for
from sojourn.pricing.paths.levels import Reading, allow, converge
from sojourn.pricing.paths.statistic import Split, projected
from sojourn.solvers import spreading, swift

_SLOPE, _CURVE = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


@kernel
def _push(
    masses: Array, roots: Array, low: float, spacing: float, share: float, geometric: bool
) -> Array:
    """Apply g. `roots` is exp(Y/2) at each node."""
    out, weights = np.zeros(masses.shape), np.empty(spreading.POINTS)
    missing = np.ones(masses.shape[1])
    for i in range(masses.shape[0] - 1, -1, -1):
        if geometric:
            target, tilt, untilt = (1.0 - share) * (low + i * spacing), 1.0, 1.0
        else:
            mean = share + (1.0 - share) * roots[i] * roots[i]
            target, tilt, untilt = math.log(mean), math.sqrt(mean), 1.0 / roots[i]
        position = (target - low) / spacing
        if i == 0:
            spreading.deposit(position, tilt, missing, weights, out)
        else:
            spreading.deposit(position, tilt * untilt, masses[i], weights, out)
            for c in range(missing.size):
                missing[c] -= untilt * masses[i, c]
    return out


class Averaging:
    def __init__(self, job: Job, average: Average) -> None:
        self.job, self.average, self.grid = job, average, factor_grid(job)
        model, self.odds = additive(job.scenarios[0]), odds_for(job)
        last = job.terms.expiry if average.times is None else float(average.times[-1])
        self.edges = [0.0, *knots(job.scenarios[0].market, last), last]
        self.tilt, self.linear = 0.0 if average.geometric else 0.5, job.terms.payoff._linear_tails
        moments = model._cumulant(np.concatenate([-POWERS, 1 + POWERS]), 1.0, last).reshape(2, -1)
        down, up = np.maximum(moments, 0.0) - math.log(self.odds)
        deviation = math.sqrt(model._variance(1.0, last))
        self.low = -min(float((down / (POWERS + self.tilt)).min()), 600.0)
        rising = POWERS + (1 - self.tilt if self.linear else 0.0)
        self.high = min(float((up / rising).min()) * (1.0 if self.linear else 1.5), 70.0)
        #: The logarithm of a bound on the odds of passing `high`.
        self.beyond = float((up + math.log(self.odds) - (1 + POWERS) * self.high).min())
        # An average is as smooth as the price at the time that has the same variance.
        sampled = average.sampled([0.0, last], 2)
        assert sampled.times is not None
        remaining = np.cumsum(sampled.weights[::-1])[::-1] / sampled.weights.sum()
        time = float(remaining**2 @ np.diff(sampled.times, prepend=0.0))
        deviation *= math.sqrt(time / last)
        self.scale = min(max(model._core(1.0, time), deviation / 8), deviation, 0.4)

    def solve(self, scenario: Scenario, level: int) -> Reading:
        job, geometric = self.job, self.average.geometric
        average = self.average.sampled(self.edges, level)
        assert average.times is not None
        laws = Laws(scenario, self.grid, level, average.times)
        # With one layer a step costs little more than its calls, so fewer, finer levels pay.
        density = 1.4 if laws.layers == 1 else 0.6
        size = fast_size(max(density * level * (self.high - self.low) / self.scale, 20 * level))
        allow(size * laws.layers**2, size * laws.layers * (3 + laws.layers / 8) * laws.times.size)
        spacing = (self.high - self.low) / (size - 12)
        origin = round(6 - self.low / spacing)
        logs, band = spacing * (np.arange(size) - origin), swift.frequencies(size, spacing)
        roots, s, taper = np.exp(self.tilt * logs), self.tilt - 1j * band, swift.taper(band)
        weights = average.weights * (1.0 if geometric else np.exp(laws.growths))
        remaining = np.cumsum(weights[::-1])[::-1]
        shares, start = (weights / remaining).tolist(), np.zeros((size, laws.layers))
        start[origin] = 1.0

        def tapered(n: int) -> Array:
            return laws.step(s, n, "grid") * taper[:, None, None]

        masses = laws.recurse(
            start,
            lambda n: laws.kept((n > 0, laws.key(n)), functools.partial(tapered, n)),
            lambda n, masses: _push(masses, roots, logs[0], spacing, shares[n], geometric),
        )
        masses /= roots[:, None]
        masses[0] += np.array([1.0, 0.0]) - masses.sum(axis=0)
        # The statistic is base + gain·growth, where the last has this mean and rate of change.
        total = float(remaining[0])
        if geometric:
            growth, mean = np.exp(total * logs), np.ones((1, laws.layers))
            for n in reversed(range(remaining.size)):
                mean = laws.apply(laws.step(remaining[n : n + 1] + 0j, n), mean)
            mean, scale = mean[0].real, math.exp(average.known + weights @ laws.growths)
        else:
            growth, mean = np.exp(logs), np.array([1.0, -laws.drift])

        def affine(spot: float) -> tuple[float, float]:
            if geometric:
                return 0.0, scale * spot ** (average.spot + total)
            return average.known + average.spot * spot, total * spot

        values, doubt = np.empty((BUMPS, job.spots.size)), np.empty(job.spots.size)
        (base, gain), (most, top) = map(affine, job.span())
        pieces = job.terms.payoff._pieces(
            base + gain * max(growth[0], 1e-14), most + top * growth[-1]
        )
        split = (
            Split.of(pieces.tables) if self.linear else Split(*np.zeros((2, 1)), pieces.tables, 0.0)
        )
        step = min(spacing, 0.02) / 4
        for spot in np.unique(job.spots).tolist():
            chosen = np.flatnonzero(job.spots == spot)
            rows, means = job.rows[chosen], []
            for k in (0,) if scenario is not job.scenarios[0] else (-2, -1, 1, 2, 0):
                base, gain = affine(spot * (1 + k * step))
                paid = projected(split.rest[rows], base + gain * growth)
                line = np.outer(split.slopes[rows], gain * mean)
                line[:, 0] += split.constants[rows] + split.slopes[rows] * base
                means.append(paid @ masses + line)
            found, theta = laws.discounted(np.array(means), job.terms.expiry)
            values[VALUE, chosen], values[THETA, chosen] = found[-1], theta[-1]
            if len(found) > 1:
                values[DELTA, chosen] = _SLOPE @ found[[0, 1, 4, 2, 3]] / (step * spot)
                values[GAMMA, chosen] = _CURVE @ found[[0, 1, 4, 2, 3]] / (step * spot) ** 2
            sizes = (
                np.abs(paid[:, : origin + 1]).max(axis=1)
                + np.abs(paid[:, origin])
                + np.abs(line[:, 0])
            )
            lost = 3 * self.odds * sizes * (split.top > 0 or not self.linear) + pieces.error
            lost += (
                1e-14
                * laws.times.size**0.5
                * (sizes + np.abs(paid / roots)[:, origin:].max(axis=1))
            )
            lost += np.abs(paid[:, -1]) * math.exp(self.beyond) * (1 if self.linear else 3)
            doubt[chosen] = laws.discounted(np.column_stack([lost, lost]), job.terms.expiry)[0]
        return Reading(values, size * laws.layers, laws.work, doubt)


def estimate(job: Job, average: Average) -> Estimate:
    sampled = average.times is None
    return converge(job, Averaging(job, average).solve, (2, 4) * sampled, "swift", not sampled)
