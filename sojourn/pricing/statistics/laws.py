"""The law of each period's return, from the transform, and the recursion over the periods.

The recursion is Carverhill and Clewlow's, on Shannon wavelets as in Leitao, Kirkby and
Ortiz-Gracia (2019).
"""

import functools
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn._floats import ROUNDING
from sojourn.chains.factor import USUAL_FINENESS
from sojourn.chains.tails import chernoff
from sojourn.contracts.claim import SAME_TIME
from sojourn.contracts.payments import Forward, Vanilla
from sojourn.market import accrued, carries, forward, forward_drift
from sojourn.models.process import Layers, required
from sojourn.pricing.job import FIRST_DAY, Job, Scenario
from sojourn.pricing.refinement import Convergence
from sojourn.solvers import matrices, swift
from sojourn.solvers.extrapolation import LEVELS, MIN_LEVELS
from sojourn.solvers.limits import MAX_ENTRIES, allow
from sojourn.solvers.panels import Panels, Piece
from sojourn.solvers.spreading import POINTS

#: The powers at which Chernoff's bound is tried, from a heavy tail's to a nearly certain law's.
POWERS = np.geomspace(0.02, 3e9, 52)
#: The probability beyond a range is worth the tolerance over this, and is at most the second
#: figure, since a wider range is cheap.
_TAILS_PER_TOL, _MAX_TAIL = 100, 1e-7
#: A period's length is a key in this many ticks a year. Its rounding is that of the two dates.
PERIOD_TICKS = 1e12
#: The grid of returns is this many times as wide as their reach: both ways, and a tenth to spare.
WIDTH_PER_REACH = 2.2
#: It spans at least this many standard deviations, and at most this much of the log price.
_LEAST_DEVIATIONS, _MAX_WIDTH = 20, 2000.0
#: With layers it widens by this factor at a time. Less weight at its ends than the second figure is
#: lost in the rounding of their exponential.
_WIDENING, _LEAST_SEEN = 1.3, 1e-12
#: For each unit of level: its points across the law's core, and its fewest points.
_POINTS_PER_CORE, _FEWEST_POINTS = 0.6, 24
#: The error from a factor's polynomial swings slowly, so the first four levels may agree on one of
#: up to this share of the value's size.
_UNSEEN = 1e-6
#: From this many frequencies on, the layers' exponentials are interpolated; and the panels of this
#: many kinds of period are kept.
_MANY_FREQUENCIES, _KEPT_PANELS = 48, 6
#: A range of returns is narrow if it holds at most this share of the points. It then gets the
#: second figure's times as many, since a low variance leaves a sharp peak beside a kink.
_NARROW_SHARE, _NARROW_GAIN = 0.1, 3
#: The Fourier coefficients of sin⁶⁴(πx/width), which sees the ends of the grid alone.
_ENDS = np.array([(-1) ** k * math.comb(64, 32 + k) * (1 + (k > 0)) / 2**64 for k in range(33)])


def tail_probability(job: Job) -> float:
    """The probability that may lie beyond any one range."""
    size = job.size()
    if isinstance(job.claim.final, Vanilla):  # A call is priced as a line and a put.
        size = max(size, float(np.max(job.claim.final.strikes)))
    return min(max(job.tightest() / size / _TAILS_PER_TOL, ROUNDING), _MAX_TAIL)


def factor_grid(job: Job) -> Layers | None:
    """The ends of its range reflect, which costs a mean a few times their probability."""
    exponent, factor = 1 - math.log(tail_probability(job)), job.process.factor
    if factor is not None and isinstance(job.claim.final, Forward):
        # A mean alone grows with the factor, which a grid's one-sided ends follow better.
        return factor.grid(job.claim.expiry, exponent, USUAL_FINENESS)
    return None if factor is None else factor.basis(job.claim.expiry, exponent, False)


def transform_convergence(job: Job, powers: tuple[int, ...] = ()) -> Convergence:
    """Geometric, unless fixings that stand for a continuous average add these smooth `powers`."""
    unseen = _UNSEEN * job.size() * (job.process.factor is not None)
    return Convergence(powers, not powers, job.size(), blind=(LEVELS[MIN_LEVELS], unseen))


def fast_size(least: float) -> int:
    """The next even size that an FFT is quick for."""
    allow(least)
    return min(k << max(1, math.ceil(math.log2(least / k))) for k in (4, 5, 6, 9, 15))


class Laws:
    """For each period, E[exp(s·R); layer at its end | layer at its start], a matrix for each s.

    The first period's has two rows instead: for today's layer, and the rate at which that changes
    as time passes. With `by_spot` it has two more, for the derivatives by the log of the spot.
    """

    by_spot = False

    def __init__(
        self, job: Job, scenario: Scenario, grid: Layers | None, level: int, times: Array
    ) -> None:
        self.process, self.market, self.times = scenario.process, scenario.market, times
        transform, self.grid = required(self.process.transform), grid
        self.weights, self.exponent, self.dated = transform.modulation(grid, level)
        self.layers, self.edges, self.work = self.weights.size, [0.0, *times.tolist()], 0.0
        #: The logarithm of the forward's growth to each fixing, and over each period.
        growths = carries(self.market, edges := np.array(self.edges))
        for time, drop in job.dividends:  # Today's price is seen before any dividend today.
            growths[1 + times.searchsorted(time - SAME_TIME) :] += math.log(drop.kept)
        self.growths, self.carries = growths[1:], growths[1:] - growths[:-1]
        self.rate, self.drift = forward(self.market.rate, 0.0), forward_drift(self.market, 0.0)
        self._gaps = np.rint((edges[1:] - edges[:-1]) * PERIOD_TICKS).tolist()
        self._kept: dict[tuple[Any, ...], Any] = {}

    def key(self, n: int) -> Any:
        """The same for periods whose returns, less the forward's, have the same law."""
        if self.process.stationary:
            return self._gaps[n]
        whole = self.process.is_piecewise and len(spans := self._spans(n)) == 1
        return (self._gaps[n], self.process.period(*spans[0])) if whole else n

    def _spans(self, n: int) -> list[tuple[float, float]]:
        """Period n, cut where the process changes."""
        start, end = self.edges[n : n + 2]
        inner = (t for t in self.process.changes or () if start + SAME_TIME < t < end - SAME_TIME)
        return list(pairwise([start, *inner, end]))

    def kept(self, key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
        if (law := self._kept.get(key)) is None:
            law = make()
            if sum(each.nbytes for each in self._kept.values()) > 12 * MAX_ENTRIES:
                self._kept.clear()
            self._kept[key] = law
        return law

    def _pieces(
        self, s: Any, n: int, span: tuple[float, float] | None = None
    ) -> list[Piece] | None:
        """Period n's matrices by interpolation, if they are dear and the s run along a line."""
        if span is None and len(self._spans(n)) > 1:
            return None
        if self.layers == 1 or self.dated or s.size < _MANY_FREQUENCIES or np.ptp(s.real):
            return None
        origin, way = float(s[0].real), math.copysign(1, s[1].imag)
        kept, key = (
            required(self.process.transform).kept,
            (origin, way, span or self.key(n), self.grid),
        )
        if any(layers != self.layers for layers, _ in kept) or len(kept) > _KEPT_PANELS:
            kept.clear()
        exponent, (start, end) = self.exponent, span or self.edges[n : n + 2]
        new = Panels(lambda u: exponent(origin + 1j * way * u, start, end), self.weights)
        panels = kept.setdefault((self.layers, key), new)
        before, pieces = panels.count, panels.pieces(np.abs(s.imag))
        self.work += (panels.count - before) * self.layers**3 / 4 + 20_000
        return pieces

    def _matrices(self, s: Any, n: int, span: tuple[float, float] | None = None) -> Any:
        if span is None and len(spans := self._spans(n)) > 1:
            return functools.reduce(np.matmul, (self._matrices(s, n, each) for each in spans))
        allow(s.size * self.layers**2, self.work)
        if (pieces := self._pieces(s, n, span)) is not None:
            self.work += s.size * self.layers**2
            return np.concatenate([p._replace(series=p.series[:, :-1]).values() for p in pieces])
        self.work += s.size * (10 + self.layers**3 / 4) + 3000
        if self.dated is not None:
            return self.dated(s, self.edges[n], self.edges[n + 1])
        exponent = self.exponent(s, *(span or self.edges[n : n + 2]))
        return np.exp(exponent) if self.layers == 1 else matrices.exponentials(exponent)

    def step(self, s: Any, n: int, name: object = None) -> Any:
        """For period n, less the forward's growth. Calls that name `s` alike share the work."""
        law = self._step(s, n, name)
        if n or not self.by_spot:
            return law
        return np.hstack([law, law[:, :1] * s[:, None, None] ** np.array([[1], [2]])])

    def _step(self, s: Any, n: int, name: object) -> Any:
        if not n and (pieces := self._pieces(s, 0)) is not None:
            rows = np.array([[*self.weights, 0.0], [*0 * self.weights, -1 / self.edges[1]]])
            law = np.concatenate([p._replace(series=rows @ p.series).values() for p in pieces])
            law[:, 1] -= self.drift * s[:, None] * law[:, 0]
            return law
        if name is None:
            law = self._matrices(s, n)
        else:
            law = self.kept((name, self.key(n)), lambda: self._matrices(s, n))
        if n:
            return law
        first = min(FIRST_DAY, self.edges[-1])
        change = self.weights @ self.exponent(s, 0.0, first) / first
        change = change + s[:, None] * (self.drift * self.weights)
        rows = np.empty((s.size, 2, self.layers), complex)
        rows[:, 0], rows[:, 1] = self.weights, -change
        return rows * law if self.layers == 1 else rows @ law

    def sums(self, kernel: Any, s: Any, n: int) -> Array:
        """The real part of `kernel` times `step`, with a column for each entry of its matrix."""
        if not n or (pieces := self._pieces(s, n)) is None:
            return (kernel @ self.step(s, n).reshape(s.size, -1)).real
        left = np.hstack([kernel[:, piece.places] @ piece.terms for piece in pieces])
        right = np.concatenate([piece.series[:, :-1] for piece in pieces])
        self.work += left.size * self.layers**2 / 20 + kernel.size
        return (left @ right.reshape(len(right), -1)).real

    def apply(self, law: Any, spectra: Any) -> Any:
        self.work += law.size / 4 + 500
        return law[:, :, 0] * spectra if self.layers == 1 else (law @ spectra[:, :, None])[:, :, 0]

    def recurse(
        self, start: Array, law: Callable[[int], Any], push: Callable[[int, Array], Array]
    ) -> Array:
        """SWIFT's recursion, from the last period to the first.

        The masses have a row for each Shannon wavelet and a column for each layer. `push` applies
        g to them before each period but the last, and the period's `law` convolves them.
        """
        masses, last, known = start, self.times.size - 1, None
        for n in paced(range(last, -1, -1)):
            masses, step = masses if n == last else push(n, masses), law(n)
            if step.size == len(step) and n:
                if step is not known:
                    known, convolution = step, swift.Convolution(step[:, 0, 0])
                masses, self.work = convolution.row(masses[:, 0])[:, None], self.work + 500
            else:
                spectra = self.apply(step, np.fft.rfft(masses, axis=0))
                masses = np.fft.irfft(spectra, len(start), axis=0)
            self.work += 3 * start.size + 2000
        return masses

    def discounted(self, means: Array, expiry: float) -> tuple[Array, Array]:
        """The value and theta, from a mean and its rate of change along the last axis."""
        discount = math.exp(-accrued(self.market.rate, expiry))
        return discount * means[..., 0], discount * (self.rate * means[..., 0] + means[..., 1])


class Returns:
    """A uniform grid of one period's log return, less the forward's growth."""

    def __init__(self, job: Job, grid: Layers | None, times: Array) -> None:
        process, gaps = job.process, np.diff(times, prepend=0.0)
        longest, probability = float(gaps.max()), tail_probability(job) / times.size
        horizon = longest if process.stationary else float(times[-1])
        moments = process.law.cumulant(np.append(-POWERS, POWERS), 1.0, horizon).reshape(2, -1)
        reach = chernoff(moments, POWERS, -math.log(probability)).max()
        #: The standard deviation over a typical period.
        self.deviation = math.sqrt(process.law.variance(1.0, float(times[-1])) / times.size)
        width = max(WIDTH_PER_REACH * float(reach), _LEAST_DEVIATIONS * self.deviation)
        self.width = min(width, _MAX_WIDTH)
        laws = Laws(job, job.scenarios[0], grid, 4, np.array([times[-1], times[-1] + longest]))
        if laws.layers > 1:
            self._widen(laws, probability)
        core = process.law.core(1.0, float(np.median(gaps)))
        self.scale = min(max(core, self.deviation / 6), self.deviation)

    def _widen(self, laws: Laws, probability: float) -> None:
        """Until a period that begins at expiry, when the layers have spread, fits too."""
        later = laws.step(np.zeros(1, complex), 0)[0, 0]
        for _ in range(12):
            law = laws.step(2j * math.pi / self.width * np.arange(_ENDS.size), 1)
            if abs(_ENDS @ (law.sum(axis=2) @ later).real) < max(probability, _LEAST_SEEN):
                break
            self.width *= _WIDENING

    def points(self, level: int) -> Array:
        size = fast_size(level * max(_POINTS_PER_CORE * self.width / self.scale, _FEWEST_POINTS))
        return self.width / size * np.arange(-size // 2, size // 2, dtype=float)

    def _band(self, size: int) -> tuple[Any, Array]:
        """The s at which the law is wanted, and what centres and tapers it there."""
        band = swift.frequencies(size, self.width / size)
        return -1j * band, swift.taper(band) * (-1.0) ** np.arange(band.size)

    def masses(self, laws: Laws, points: Array, n: int) -> Array:
        """Period n's, with a column for each entry of its matrix."""
        s, shape = self._band(points.size)
        name = "returns", s.size, self.width
        law = laws.step(s, n, name) if n else laws.kept(name, lambda: laws.step(s, n, name))
        return np.fft.irfft((law * shape[:, None, None]).reshape(s.size, -1), points.size, axis=0)

    def between(
        self, laws: Laws, level: int, n: int, low: float, high: float
    ) -> tuple[Array, Array]:
        """Points, and `masses` there, for a function that is constant outside these returns.

        If they span few points, the masses beyond are gathered on each side, and the rest are
        finer for being so cheap.
        """
        points = self.points(_NARROW_GAIN * level)
        first, stop = points.searchsorted([low, high]) + POINTS * np.array([-1, 1])
        if first < 1 or stop >= points.size or stop - first > _NARROW_SHARE * points.size:
            return (points := self.points(level)), self.masses(laws, points, n)
        gathered = functools.partial(self._gathered, laws, points, n, first, stop)
        masses = laws.kept(("gathered", n > 0, laws.key(n), first, stop), gathered)
        points = points[first] + self.width / points.size * np.arange(-POINTS, len(masses) + POINTS)
        return points, np.pad(masses, ((POINTS, POINTS), (0, 0)))

    def _gathered(self, laws: Laws, points: Array, n: int, first: int, last: int) -> Array:
        """The masses from one point to another, each of which takes in those beyond it."""
        if laws.layers == 1 or not n:  # With few columns, a whole FFT is the quicker.
            masses = self.masses(laws, points, n)
            return np.add.reduceat(masses, np.append(0, np.arange(first + 1, last + 1)))
        allow((last - first) * points.size)
        s, shape = self._band(points.size)
        angles = 2j * math.pi / points.size * np.arange(s.size)
        kernel, turn = np.empty((last - first + 1, s.size), complex), np.exp(angles)
        kernel[:], kernel[0] = turn, np.exp(first * angles)
        np.cumprod(kernel, axis=0, out=kernel)
        # The sums of the geometric series over all points below, and over all those above.
        gaps = np.append(1.0, 1 - turn[1:])
        kernel[0], kernel[-1] = (1 - kernel[0] * turn) / gaps, (kernel[-1] - 1) / gaps
        kernel[[0, -1], 0] = first + 1, points.size - last
        kernel *= np.append(1.0, 2 * shape[1:]) / points.size
        return laws.sums(kernel, s, n)
