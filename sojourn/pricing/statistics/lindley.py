"""A lookback on dates by Lindley's recursion, on Shannon wavelets (Feng and Linetsky, 2009).

Let Y be how far the log price rises at most, over the dates from the n-th on, from the price
before them; or how far it falls, for the lowest price. With R the n-th period's move that way,

    Y ← R + max(Y, 0).

The masses for the highest price are tilted by exp(Y), so that the payoff on them is bounded.
"""

import functools
import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import SUM_ROUNDING
from sojourn.chains.tails import chernoff
from sojourn.market import carries
from sojourn.models.process import required
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.statistics.extrema import TAILS_PER_TOL, Excess, is_scalable
from sojourn.pricing.statistics.laws import (
    POWERS,
    Laws,
    factor_grid,
    fast_size,
    transform_convergence,
)
from sojourn.solvers import swift
from sojourn.solvers.limits import TooLargeError, allow

#: A law whose core is below this share of its standard deviation has a near-atom, which levels that
#: do not resolve it would all misplace alike.
_NARROW = 0.02
#: The scale that the first levels resolve is at least this share of a period's standard deviation.
_LEAST_SCALE = 0.15
#: Points across that scale for each unit of level, and the fewest points.
_POINTS, _FEWEST_POINTS = 0.8, 24


def applies(job: Job) -> bool:
    times, process = required(job.claim.statistic).times, job.process
    if times is None or not is_scalable(job):
        return False
    gap = float(np.diff(times, prepend=0.0).min())
    deviation = math.sqrt(process.law.variance(1.0, gap))
    return process.increments is None or process.law.step_core(1.0, gap) > _NARROW * deviation


class _Recursion:
    def __init__(self, excess: Excess) -> None:
        job, law, way = excess.job, excess.job.widest_process().law, excess.path.way
        self.excess, self.times, self.grid = excess, required(excess.path.times), factor_grid(job)
        self.tilt, gaps = float(way > 0), np.diff(self.times, prepend=0.0)
        far, beyond = excess.reach()
        # A move past either end wraps around, and may then be paid anything up to the price.
        exponent = math.log(TAILS_PER_TOL * gaps.size * (1 + job.size() / job.tightest()))
        alike = job.process.stationary and job.process.increments is not None
        horizon = float(gaps.max() if alike else self.times[-1])
        drift = float(np.abs(np.diff(carries(job.market, self.times), prepend=0.0)).sum())
        drift -= math.log(job.drop.kept)
        back = law.cumulant(way * (self.tilt - POWERS), 1.0, horizon)
        self.low = -float(chernoff(back, POWERS, exponent)) - drift
        onward = law.cumulant(way * (self.tilt + POWERS), 1.0, float(self.times[-1]))
        self.high = max(float(chernoff(onward, POWERS, exponent)) + drift, excess.distance + far)
        self.floor = beyond + 2 * job.tightest() / TAILS_PER_TOL
        self.floor += SUM_ROUNDING * gaps.size * job.size()
        deviation = math.sqrt(law.variance(1.0, float(self.times[-1])) / gaps.size)
        core = law.core(1.0, float(np.median(gaps)))
        self.scale = min(max(core, _LEAST_SCALE * deviation), deviation)

    def _weights(self, band: Array, power: float, start: float) -> Any:
        """Times a spectrum, their real part is ∫ exp(power·y)·density dy from `start` on."""
        rates, length = power + 1j * band, self.high - start
        integrals = np.full(band.size, length, complex)
        np.divide(np.expm1(rates * length), rates, out=integrals, where=rates != 0)
        return integrals * np.exp(rates * start) * np.where(band, 2, 1) / (self.high - self.low)

    def solve(self, scenario: Scenario, level: int) -> Reading:
        excess, way, tilt, width = (
            self.excess,
            self.excess.path.way,
            self.tilt,
            self.high - self.low,
        )
        laws = Laws(excess.job, scenario, self.grid, level, self.times)
        size = fast_size(level * max(_POINTS * width / self.scale, _FEWEST_POINTS))
        allow(size * laws.layers**2, size * laws.layers * (6 + laws.layers / 8) * self.times.size)
        band = swift.frequencies(size, width / size)
        s, taper = way * (tilt - 1j * band), swift.taper(band)
        # The indicator of Y > 0 on a grid twice as fine, where a product with it is exact.
        harmonics = self._weights(swift.frequencies(2 * size, width / (2 * size)), 0.0, 0.0).conj()
        harmonics[1:] /= 2
        positive = np.fft.irfft(2 * size * harmonics)[:, None]
        untilted = self._weights(band, -tilt, 0.0)

        def floored(n: int, masses: Array) -> Array:
            spectra = np.fft.rfft(masses, axis=0)
            kept = np.fft.rfft(np.fft.irfft(spectra, 2 * size, axis=0) * positive, axis=0)
            laws.work += 6 * masses.size
            atom = 1 - (untilted @ spectra).real
            return np.fft.irfft(kept[: band.size] + atom, size, axis=0)

        def tapered(n: int) -> Any:
            shape = taper * np.exp(s * laws.carries[n])
            return laws.step(s, n, "grid") * shape[:, None, None]

        def law(n: int) -> Any:
            key = n > 0, laws.key(n), round(laws.carries[n] / SUM_ROUNDING)
            return laws.kept(key, functools.partial(tapered, n))

        start = np.zeros((size, laws.layers))
        start[0] = 1.0
        spectra = np.fft.rfft(laws.recurse(start, law, floored), axis=0)
        spot, strike, distance = excess.job.spots.item(), excess.level, excess.distance
        asset, cash = (self._weights(band, power - tilt, distance) for power in (way, 0.0))
        density = np.exp((1j * band - tilt) * distance) * np.where(band, 2, 1) / width
        rows = np.array(
            [way * (spot * asset - strike * cash), way * asset, strike / spot**2 * density]
        )
        worth, change = laws.discounted((rows @ spectra).real, excess.job.claim.expiry)
        values = np.empty((BUMPS, 1))
        values[[VALUE, DELTA, GAMMA], 0], values[THETA] = worth, change[0]
        return Reading(values, size * laws.layers, "swift", laws.work, self.floor)


def estimate(excess: Excess) -> Estimate | None:
    try:
        return refine(excess.job, _Recursion(excess).solve, transform_convergence(excess.job))
    except TooLargeError:
        return None
