"""Contracts on a sum over returns: the transform of the sum, and the payoff's mean from it.

Each term is counted from its lower bound, so the sum only rises. The payoff is a line past its last
kink, and needs the sum's law only up to there. Damping keeps what lies beyond from wrapping round.
"""

import functools
import math
from typing import Any

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn._floats import ROUNDING, SUM_ROUNDING, TICKS
from sojourn.chains.events import projected
from sojourn.contracts.payments import Forward
from sojourn.contracts.statistics import Sum
from sojourn.errors import InputError
from sojourn.market import accrued
from sojourn.models.process import Process
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.rollback import over_periods
from sojourn.pricing.statistics.laws import (
    Laws,
    Returns,
    factor_grid,
    fast_size,
    tail_probability,
    transform_convergence,
)
from sojourn.solvers import spreading, swift
from sojourn.solvers.limits import allow
from sojourn.solvers.piecewise import Split

_NORMAL, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
_CIRCLE = np.exp(2j * math.pi * np.arange(24) / 24)
#: Steps in the return, down and up, at which a term that has stopped changing shows it.
_BEYOND = np.array([-1.0, 1.0])
#: The payoff is fitted down to this share of the top of the range, which stands for a sum of zero.
_NEAR_ZERO = 1e-10
#: A kink at the sum's lower bound still needs a window: this share of the sum's standard deviation,
#: and at least the second figure. A sum that does not vary is given the third as its deviation.
_SPAN_SHARE, _LEAST_SPAN, _LEAST_SPREAD = 1e-3, 1e-9, 5e-14
#: The fewest points resolve a window of this many standard deviations; a longer one gets more.
_DEVIATIONS = 21
#: The radii that are tried for the circle. At four times the one taken, the cumulant must be below
#: the second figure, so that the trapezoid rule on it is exact to rounding.
_RADII, _MAX_CUMULANT = 0.5 ** np.arange(1, 30), 5


class Window:
    """One level's grid for the sum. `deviation` is that of a typical period's return.

    It has from `least` to `most` points for each unit of level.
    """

    def __init__(
        self,
        job: Job,
        path: Sum,
        deviation: float,
        level: int,
        most: float = 6e4,
        least: float = 64.0,
    ) -> None:
        count, payoff, probability = path.times.size, job.claim.payoff, tail_probability(job)
        terms, weights = path.term(deviation * _NORMAL), _NORMAL_WEIGHTS / _NORMAL_WEIGHTS.sum()
        mean, self.least = float(weights @ terms), count * path.least
        spread = math.sqrt(count * weights @ (terms - mean) ** 2)
        # A payoff that never becomes a line is followed further on each level.
        top = (count * mean + 8 * spread) * (1 + level / 2)
        if path.previous is not None:
            top += float(path.term(np.log(job.spots / path.previous)).max()) - path.least
        pieces = payoff.piecewise(_NEAR_ZERO * top, top)
        self.split = Split.of(pieces.tables, count * path.most)
        self.sizes = np.abs(self.split.rest[:, :, 1]).max(axis=1)
        span = self.split.top - self.least
        self.s: Any = np.empty(0, complex)
        self.floor = pieces.error
        if span >= 0:
            span = max(span, _SPAN_SHARE * min(spread, 1.0), _LEAST_SPAN)
            stretch = max(1.0, span / (_DEVIATIONS * max(spread, _LEAST_SPREAD)))
            self.size = fast_size(level * min(least * stretch, most))
            self.spacing, self.damping = 2 * span / self.size, -math.log(probability) / (2 * span)
            self.band = swift.frequencies(self.size, self.spacing)
            #: Where the transform of the sum, counted from its lower bound, is wanted.
            self.s = -self.damping - 1j * self.band
            self.offsets = self.spacing * (np.arange(self.size) - self.size // 4)
            self.paid = projected(self.split.rest, self.least + self.offsets)
            self.sizes = np.abs(self.paid).max(axis=1)
            self.floor += 2 * probability * self.sizes

    def means(self, transforms: Any, sums: Array, masses: Array) -> Array:
        """For each strike, the payoff's mean under laws with these transforms, means and masses."""
        result = np.outer(self.split.constants, masses) + np.outer(self.split.slopes, sums)
        if self.s.size:
            laws = np.fft.irfft(transforms * swift.taper(self.band)[:, None], self.size, axis=0)
            laws = np.roll(laws, self.size // 4, axis=0)
            result += (self.paid * np.exp(self.damping * self.offsets)) @ laws
        return result


def check_growth(process: Process, path: Sum, price: float) -> None:
    horizon = np.diff(path.times, prepend=0.0).max() if process.stationary else path.times[-1]
    for _, power in path.growth:
        if power > 1 and not np.isfinite(
            process.law.cumulant(np.array([power]), price, horizon)[0]
        ):
            raise InputError(
                "returns must be 'log' under this model: a simple return has no finite variance"
            )


class Summing:
    """The recursion with g the identity, which never has to leave the transform."""

    def __init__(self, job: Job, path: Sum) -> None:
        self.job, self.path, self.grid = job, path, factor_grid(job)
        self.returns = Returns(job, self.grid, path.times)
        #: A return that has begun may have a far shorter time left than the others.
        self.opening = Returns(job, self.grid, path.times[:1]) if path.previous else self.returns
        self.bounded = bool(path.kinks) or path.most < math.inf
        #: The returns outside which the term is constant.
        self.varying = -math.inf, math.inf
        if path.kinks:
            ends = np.array([min(path.kinks), max(path.kinks)])
            flat = (path.term(ends + _BEYOND) == path.term(ends + 2 * _BEYOND)).tolist()
            self.varying = ends[0] if flat[0] else -math.inf, ends[1] if flat[1] else math.inf
        # The second moment comes from a circle that lies well inside the transform's strip.
        powers = 4 * np.append(-_RADII, _RADII)
        moments = job.process.law.cumulant(powers, 1.0, float(path.times[-1])).reshape(2, -1)
        self.radius = float(_RADII[(moments.max(axis=0) < _MAX_CUMULANT).argmax()])

    def _moved(self, laws: Laws, level: int, n: int) -> tuple[Array, Array, Array, Array]:
        """Period n's masses, with positions among them, their shares, and the returns there."""
        low, high = (end - laws.carries[n] for end in self.varying)
        points, masses = (self.returns if n else self.opening).between(laws, level, n, low, high)
        spacing, start = points[1] - points[0], points[0] + laws.carries[n]
        sources, shares = spreading.gauss_points(
            points.size, (np.array(self.path.kinks) - start) / spacing
        )
        return masses, sources, shares, start + spacing * sources

    def _term_mean(self, laws: Laws, level: int, n: int) -> Array:
        """From each layer, the term's mean; and beside it, the probability of each layer next."""
        path, carry = self.path, laws.carries[n]
        sizes, powers = np.reshape(path.growth, (-1, 2)).T
        if path.square:
            circle = self.radius * _CIRCLE
            sizes = np.append(sizes, 2 * path.square / (circle.size * circle**2))
            powers = np.append(powers, circle)
        law = laws.step(np.append(0j, powers), n, "moments")
        mean = ((sizes * np.exp(powers * carry)) @ law[1:].sum(axis=2)).real
        if self.bounded:
            masses, sources, shares, returns = self._moved(laws, level, n)
            masses = masses.reshape(len(masses), mean.size, -1).sum(axis=2)
            shares, nowhere = shares * path.bounded(returns), np.zeros(sources.size)
            mean += spreading.transport(masses, sources, shares, nowhere, 8).sum(axis=0)
        return np.column_stack([mean, law[0].real])

    def _term_law(self, laws: Laws, window: Window, level: int, n: int) -> Any:
        allow(window.size * laws.layers**2, laws.work)
        masses, sources, shares, returns = self._moved(laws, level, n)
        rises = (self.path.term(returns) - self.path.least) / window.spacing
        shares = shares * (rises < window.size - 9)
        masses = spreading.transport(masses, sources, shares, rises + 4, window.size)
        masses *= np.exp(-window.damping * window.spacing * (np.arange(window.size) - 4))[:, None]
        laws.work += (4 * sources.size + 3 * window.size) * masses.shape[1] / 2 + 30_000
        law = np.fft.rfft(np.roll(masses, -4, axis=0), axis=0)
        return law.reshape(window.s.size, -1, laws.layers)

    def solve(self, scenario: Scenario, level: int) -> Reading:
        job, path = self.job, self.path
        laws = Laws(job, scenario, self.grid, level, path.times)
        window = Window(job, path, self.returns.deviation, level)
        allow(window.s.size * laws.layers**2, window.s.size * laws.layers**2 * path.times.size / 4)
        if sloped := window.split.slopes.any():
            check_growth(laws.process, path, 1.0)

        def cross(later: tuple[Any, Array], n: int) -> tuple[Any, Array]:
            (spectra, sums), key = later, (n > 0, laws.key(n), round(laws.carries[n] * TICKS))
            if sloped:
                step = laws.kept(("mean", *key), functools.partial(self._term_mean, laws, level, n))
                sums = step[:, 0] + step[:, 1:] @ sums
            if window.s.size:
                make = functools.partial(self._term_law, laws, window, level, n)
                spectra = laws.apply(laws.kept(("law", *key), make), spectra)
            return spectra, sums

        final = np.ones((window.s.size, laws.layers), complex), np.zeros(laws.layers)
        later = over_periods(path.times, final, lambda each, n, *_: cross(each, n) if n else each)
        # The return so far adds to the first period's, as the forward's growth does.
        laws.by_spot, growth = path.previous is not None, laws.carries[0]
        so_far = np.log(job.spots / (path.previous or job.spots))
        masses = np.eye(4 if laws.by_spot else 2)[0]
        means, totals = np.empty((job.spots.size, masses.size)), np.empty(job.spots.size)
        for move in paced(np.unique(so_far).tolist()):
            laws.carries[0], chosen = growth + move, so_far == move
            spectra, sums = cross(later, 0)
            each = window.means(spectra, sums if sloped else 0 * masses, masses)
            means[chosen], totals[chosen] = each[job.rows[chosen]], sums[0]
        values = np.zeros((BUMPS, job.spots.size))
        values[VALUE], values[THETA] = laws.discounted(means, job.claim.expiry)
        if laws.by_spot:
            slope, bend = means.T[2:] * math.exp(-accrued(laws.market.rate, job.claim.expiry))
            values[DELTA], values[GAMMA] = slope / job.spots, (bend - slope) / job.spots**2
        rounding = 3 * ROUNDING * path.times.size * (1 + path.square / self.radius**2)
        floor = (window.floor + np.abs(window.split.slopes) * rounding)[job.rows]
        floor += SUM_ROUNDING * np.abs(means[:, 0])
        if self.bounded or window.s.size or self.grid is not None:
            sizes = window.sizes[job.rows] + np.abs(window.split.slopes[job.rows] * totals)
            floor += tail_probability(job) * sizes
        states = max(window.s.size * 2 - 2, 1) * laws.layers
        return Reading(values, states, "swift", laws.work + 1, floor)


def estimate(job: Job, path: Sum) -> Estimate:
    summing, order = Summing(job, path), transform_convergence(job)
    # A return that has begun may have its peak beside a kink, and swing until that is resolved.
    order = order._replace(swings=bool(path.previous and path.kinks))
    if summing.grid is None and not summing.bounded and isinstance(job.claim.final, Forward):
        order = order._replace(powers=None, levels=(2,))  # The moments alone give the mean.
    return refine(job, summing.solve, order)
