"""The recursion with a user's own h and g."""

import functools
import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import ROUNDING, TICKS
from sojourn.chains.events import projected
from sojourn.contracts.statistics import Function, Recurrence
from sojourn.errors import UnsupportedError
from sojourn.pricing.job import BUMPS, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.statistics.laws import (
    WIDTH_PER_REACH,
    Laws,
    Returns,
    factor_grid,
    fast_size,
    tail_probability,
    transform_convergence,
)
from sojourn.solvers import piecewise, spreading, swift
from sojourn.solvers.limits import allow

#: The search for kinks in h and g: its first intervals, its tolerance, and its most pieces.
_INTERVALS, _KINK_TOL, _MAX_PIECES = 512, 1e-9, 50_000
#: The paths that give Y's scale: the fewest, the most, and the most returns in all.
_FEWEST_PATHS, _MOST_PATHS, _MAX_RETURNS = 20, 2000, 10**6
#: The sizes of one extreme return that are tried, as shares of its reach. They widen the range by
#: at most the second figure's times itself, or the grid would not resolve the bulk.
_SHOCKS, _MAX_WIDENING = np.linspace(-1, 1, 21), 40
#: A Y that hardly varies still needs a scale that rounding does not swamp: at least these shares
#: of its size and of its range, and at least the third figure.
_SIZE_SHARE, _RANGE_SHARE, _LEAST_SCALE = 1e-7, 1e-6, 1e-12
#: For each unit of level, the points across Y's scale and the most in all layers; and the fewest.
_POINTS, _MOST_POINTS, _FEWEST_POINTS = 2.5, 2e4, 150


def _kinks(function: Function | None, low: float, high: float) -> Array:
    if function is None:
        return np.empty(0)
    edges = low + (high - low) * piecewise.uneven(_INTERVALS)
    return piecewise.fit(function, edges, _KINK_TOL, _MAX_PIECES).breaks


class Recurring:
    """Nothing is known of where Y goes. A few simulated paths give its scale, and each level covers
    a wider range than the last, so that refinement measures what the range cuts off."""

    def __init__(self, job: Job, path: Recurrence) -> None:
        self.job, self.path, self.grid = job, path, factor_grid(job)
        self.returns = Returns(job, self.grid, path.times)
        laws = Laws(job, job.scenarios[0], self.grid, 2, path.times)
        rng = np.random.default_rng(0)
        gaps = np.diff(path.times, prepend=0.0)[:, None]
        count = max(_FEWEST_PATHS, min(_MOST_PATHS, _MAX_RETURNS // path.times.size))
        moves = (
            self.returns.deviation
            * np.sqrt(gaps / gaps.mean())
            * rng.standard_normal((gaps.size, count))
        )
        with np.errstate(over="ignore", invalid="ignore"):
            results = path.of(laws.carries[:, None] + moves)
            # And the paths on which one return is as large as any can be.
            moves, half = np.zeros((gaps.size, 2 * _SHOCKS.size)), _SHOCKS.size
            moves[0, :half] = moves[-1, half:] = self.returns.width / WIDTH_PER_REACH * _SHOCKS
            shocked = path.of(laws.carries[:, None] + moves)
            least = _SIZE_SHARE * float(np.abs(results).max())
            self.scale = max(float(results[0].std()), least, _LEAST_SCALE)
        if not (np.isfinite(results).all() and math.isfinite(self.scale)):
            raise UnsupportedError("this recursion grows without bound; scale h or g")
        self.scale = max(self.scale, _RANGE_SHARE * float(np.ptp(results)))
        low, high = results.min() - self.scale, results.max() + self.scale
        limit = _MAX_WIDENING * (high - low)
        self.core = low, high
        self.far = max(np.nanmin(shocked), low - limit), min(np.nanmax(shocked), high + limit)
        ends = self.returns.width / 2 + float(np.abs(laws.carries).max())
        self.kinks = _kinks(path.inner, -ends, ends)

    def solve(self, scenario: Scenario, level: int) -> Reading:
        job, path = self.job, self.path
        laws, points = Laws(job, scenario, self.grid, level, path.times), self.returns.points(level)
        room = (self.core[1] - self.core[0]) * math.sqrt(level) / 3
        low = min(self.core[0], self.far[0]) - room
        high = max(self.core[1], self.far[1]) + room
        # Y is held within that range. The grid is three times as long, so no step wraps round.
        wanted = min(_POINTS * (high - low) / self.scale, _MOST_POINTS / laws.layers)
        size = fast_size(max(level * wanted, _FEWEST_POINTS))
        allow(size * laws.layers**2, size * laws.layers * (20 + laws.layers / 8) * laws.times.size)
        spacing = 3 * (high - low) / (size - 24)
        nodes = (low + high) / 2 + spacing * (np.arange(size) - size // 2)
        band, last = swift.frequencies(size, spacing), path.times.size - 1
        sources, shares = spreading.gauss_points(
            size, (_kinks(path.outer, low, high) - nodes[0]) / spacing
        )
        pushed = (nodes[0] + spacing * sources).clip(low, high)
        pushed = pushed if path.outer is None else path.outer(pushed)

        def centre(n: int) -> float:
            """The term at the forward's return, which is added to Y along with the shift."""
            carry = laws.carries[n : n + 1]
            return float(path.weights[n] * (carry if path.inner is None else path.inner(carry))[0])

        def term_law(n: int) -> Any:
            step, start = points[1] - points[0], points[0] + laws.carries[n]
            places, parts = spreading.gauss_points(points.size, (self.kinks - start) / step)
            returns = start + step * places
            terms = path.weights[n] * (returns if path.inner is None else path.inner(returns))
            targets = (terms - centre(n)).clip(low - high, high - low) / spacing + size // 2
            masses = spreading.transport(
                self.returns.masses(laws, points, n), places, parts, targets, size
            )
            laws.work += (4 * places.size + 3 * size) * masses.shape[1] / 2 + 30_000
            law = np.fft.rfft(np.roll(masses, -(size // 2), axis=0), axis=0)
            return law.reshape(band.size, -1, laws.layers)

        def law(n: int) -> Any:
            key = n > 0, laws.key(n), round(laws.carries[n] * TICKS), path.weights[n]
            return laws.kept(key, functools.partial(term_law, n))

        def placed(n: int, values: Array) -> Array:
            return ((values + centre(n) + path.shifts[n]).clip(low, high) - nodes[0]) / spacing

        one, zero = np.ones((8, laws.layers)), np.zeros(1)
        start = spreading.transport(one, zero, zero + 1, placed(last, zero), size)
        masses = laws.recurse(
            start,
            law,
            lambda n, masses: spreading.transport(masses, sources, shares, placed(n, pushed), size),
        )
        laws.work += 15 * start.size * path.times.size
        pieces = job.claim.payoff.piecewise_signed(low, high)
        inside = (nodes >= low) & (nodes <= high)
        paid = projected(pieces.tables, nodes[inside])
        paid = paid[:, (np.cumsum(inside) - 1).clip(0)]
        values = np.zeros((BUMPS, job.spots.size))
        values[VALUE], values[THETA] = laws.discounted((paid @ masses)[job.rows], job.claim.expiry)
        sizes = np.abs(paid[:, (nodes >= self.core[0]) & (nodes <= self.core[1] + spacing)]).max(
            axis=1, initial=0.0
        )
        floor = 2 * tail_probability(job) * sizes + ROUNDING * np.abs(paid).max(axis=1)
        floor += pieces.error + np.abs(paid[:, ~inside] @ masses[~inside, 0])
        return Reading(values, size * laws.layers, "swift", laws.work, floor[job.rows])


def estimate(job: Job, path: Recurrence) -> Estimate:
    return refine(job, Recurring(job, path).solve, transform_convergence(job))
