"""Knock-outs under a subordinated Brownian motion, by discontinuous Galerkin elements.

Such a law may be all but an atom, so that its transform never dies out. But the transform is
analytic in a cone, so the law of a step, or the generator, is a mixture of exponentials
(`solvers/mixtures.py`). Its matrix is then exact on elements of any size, which shrink towards each
singularity (`frames.py`), and the error falls geometrically with the degree.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import ROUNDING, SUM_ROUNDING, TICKS, TINY
from sojourn.market import accrued, carries, forward, forward_drift, knots
from sojourn.models.process import Process, required
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import UNLIMITED, Convergence, Reading, refine
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.pricing.sensitivities import EXTRAPOLATED
from sojourn.pricing.transforms.frames import Frames
from sojourn.pricing.transforms.layout import Reach, has_lines, log_barriers, payoff_lines
from sojourn.solvers import elements, mixtures, rational
from sojourn.solvers.extrapolation import SLOWEST_RATIO
from sojourn.solvers.limits import MAX_ENTRIES, TooLargeError
from sojourn.solvers.mixtures import Mixture, Projection

# For each attempt: the polynomials on an element, and the elements' relative size.
_ATTEMPTS = ((9, 1.0), (11, 0.65), (13, 0.4))
# Three nested solutions give the error. Each omits this many polynomials.
_DROPS = (4, 2, 0)
# The last of the nested steps can be small by chance, so this share of the one before counts too;
# and more of it, as far as the value has moved since the attempt before.
_EARLIER_SHARE = 0.3
# Differences by the inputs need more digits than the price: the tolerance over this.
_BUMPED_MARGIN = 30
# The range, and the mixture's error, each get the tolerance over this.
_MARGIN = 10
# The mixture has this many powers of e to spare, within limits that rounding and cost set.
_SPARE_DIGITS, _DIGITS = 8.0, (18.0, 34.0)
# A generator's symbol is capped at the frequency of the thinnest element times the first figure,
# as if the barrier were checked that often. The rates go on by the second factor.
_CAPPED, _PAST_CAP = 1e3, 1e4
# The mixture is compared with the symbol at these frequencies, in units of one over the deviation.
_TESTS = np.array([0.5j, 2j])
# Rational steps for each polynomial on an element, so that the nested solutions measure theirs.
_STEPS = 3
# Each spot takes elements of its own. Each kind of step takes a matrix, and with more of those a
# uniform grid is quicker.
_MAX_SPOTS, _MAX_MATRICES = 400, 60
# The multiplications in one attempt, which take a few seconds.
_MAX_WORK = 4e10
# A generator's symbol may grow with the frequency to at most this power, which is read between
# these two. Past it, thin elements add an error that the nested solutions share and cannot see.
_MAX_ACTIVITY, _HIGH_FREQUENCIES = 1.22, np.array([1e8, 1e9])
# A mesh up to this log price has a finite exponential, and is within the limit on elements.
_FARTHEST = 100.0


def serves(process: Process) -> bool:
    tilted = process.increments is not None and process.increments.tilt is not None
    return tilted and process.stationary and not process.sigma


def applies(job: Job) -> bool:
    small = has_lines(job.claim) and not job.level and job.spots.size <= _MAX_SPOTS
    return small and (job.claim.knock.dates is not None or has_mild_generator(job.process))


def has_mild_generator(process: Process) -> bool:
    exponents = required(process.increments).jump_exponent(1j * _HIGH_FREQUENCIES, 1.0).real
    return bool(np.log10(exponents[1] / exponents[0]) <= _MAX_ACTIVITY)


def _tolerance(job: Job) -> float:
    return job.tightest() / (1 if job.bumped is None else _BUMPED_MARGIN)


class Problem(ABC):
    """One job. Its values have the payoff's columns, once for each nested solution."""

    #: The error from the ends of the range.
    floor: float
    #: If the columns differ in the size of the cash dividends, each one's factor on them.
    factors = np.ones(1)

    def __init__(self, job: Job, ends: tuple[float, float], size: float, integrated: bool) -> None:
        """`size` is that of the values, and `integrated` is as for `Frames`."""
        claim, dates = job.claim, job.claim.knock.dates
        changes = knots(job.market, claim.expiry) if dates is None else ()
        self.stops = list(timeline(claim.expiry, changes, job.dividends, dates))[::-1]
        self.places = {stop.time: k for k, stop in enumerate(self.stops)}
        self.job, self.size, self.accuracy = job, size, min(_tolerance(job) / size, 1 / _MARGIN)
        self.frames = Frames(job, self.stops, ends, self.accuracy, integrated)
        self.rebate = float(claim.rebate(0.0))
        self.strip = required(job.process.increments).strip(1.0)

    @abstractmethod
    def payoff(self, edges: Array) -> Array:
        """The values at expiry, before any barrier is checked."""

    @abstractmethod
    def read(self, edges: Array, values: Array, change: Array) -> Array:
        """[value or Greek, nested solution, element], from today's values and their `change`."""

    def add_drift(self, table: Array, spots: Array | float) -> None:
        """Between dates the values' rate of change is the jumps' alone. This completes theta."""
        if self.frames.dated:
            market = self.job.market
            drift = forward_drift(market, 0.0) + self.job.process.compensator(1.0)
            table[THETA] += forward(market.rate, 0.0) * table[VALUE] - drift * spots * table[DELTA]

    def prepare(self, attempt: int) -> None:
        frames, count = self.frames, len(self.stops)
        self.orders, scale = _ATTEMPTS[attempt]
        self.moving = frames.moving(scale) if frames.followed else np.empty(0)
        self.fixed = frames.fixed(scale) if frames.followed < count - 1 else self.moving
        self.cap = _CAPPED / (scale * frames.layer)
        digits = np.clip(math.log(count / self.accuracy) + _SPARE_DIGITS, *_DIGITS)
        # Further out on the real axis the transform would be large, and its terms would cancel.
        near = 1 / frames.deviation
        strip = max(self.strip[0], -near), min(self.strip[1], 1 + near)
        highest = max(_PAST_CAP * self.cap, _CAPPED * count * near / self.accuracy)
        self.mixture = Mixture(strip, highest, float(digits))

    def edges(self, k: int, path: Array) -> Array:
        """At stop k, where a moving mesh is on this path."""
        moves = 0 < self.frames.followed >= k
        return self.moving + path[k, 0] if moves else self.fixed

    def refined(self) -> Estimate:
        job, history = self.job, []

        def solve(scenario: Scenario, attempt: int) -> Reading:
            first = scenario is job.scenarios[0]
            self.prepare(attempt)
            sweep = _Sweep(self, scenario, _DROPS if first else _DROPS[-1:])
            values, edges = sweep.run(), self.edges(0, self.frames.after)
            table = self.read(edges, values, sweep.change if first else values)
            if not first:
                return Reading(table[:, 0], 0, "elements")
            coarsest, middle, finest = table.swapaxes(0, 1)
            cells = max(self.fixed.size, self.moving.size) + 1
            history.append((tuple(cells * kept for kept in sweep.kept), table[VALUE]))
            before, last = np.abs(middle - coarsest), np.abs(finest - middle)
            # If the changes shrink slowly, many more like the last are still to come.
            ratio = np.minimum(last / (before + TINY), SLOWEST_RATIO)
            moved = np.abs(finest[VALUE] - history[-2][1][-1]) if attempt else 0.0
            before = np.clip(moved, _EARLIER_SHARE * before, before)
            errors = np.maximum(last * np.maximum(ratio / (1 - ratio), 2.0), before)
            rounding = ROUNDING * len(values) * len(self.stops)
            floor = self.floor + self.size * (sweep.error + rounding)
            return Reading(finest, cells * self.orders, "elements", floor=floor, errors=errors)

        order = Convergence(None, levels=range(len(_ATTEMPTS)), stencil=lambda level: EXTRAPOLATED)
        tols = np.full(job.tols.size, _tolerance(job))
        result = refine(job._replace(tols=tols), solve, order, UNLIMITED)
        result.levels, result.history = history[-1]
        return result


class _Sweep:
    """One scenario, from expiry back to today."""

    def __init__(self, problem: Problem, scenario: Scenario, drops: tuple[int, ...]) -> None:
        self.problem, self.frames, self.orders = problem, problem.frames, problem.orders
        self.process, self.market, _ = scenario
        self.mixture, self.claim = problem.mixture, problem.job.claim
        self.kept = [self.orders - drop for drop in drops]
        #: Which polynomials each nested solution has; and the rows of all but the outer elements.
        self.within = np.arange(self.orders)[:, None, None] < np.array(self.kept)[:, None]
        self.inner = slice(self.orders, -self.orders)
        times, exponent = self.frames.times, required(self.process.increments).jump_exponent
        self.tests = np.append(1.0, _TESTS / self.frames.deviation)
        self.exponent, self.tested = exponent(self.mixture.points, 1.0), exponent(self.tests, 1.0)
        self.growths = carries(self.market, times) + self.process.compensator(1.0) * times
        #: The mixture's error as a share of the value's size, and today's rates of change.
        self.error = 0.0
        self.change: Array = np.empty(0)
        self._matrices: dict[tuple[Any, ...], tuple[Array, float]] = {}
        self._jumps: tuple[Array, float, float] | None = None

    def run(self) -> Array:
        problem, stops = self.problem, self.problem.stops
        values = problem.payoff(problem.edges(len(stops) - 1, self.frames.after))
        size = max(problem.fixed.size, problem.moving.size) * self.orders
        columns = values.shape[1] * problem.factors.size * len(self.kept)
        if size**2 * columns * len(stops) > _MAX_WORK:
            raise TooLargeError
        step = self.cross_gap if self.frames.dated else self.evolve
        return roll_back(reversed(stops), np.tile(values, len(self.kept)), self.apply_event, step)

    def by_element(self, values: Array) -> Array:
        return values.reshape(-1, self.orders, values.shape[1])

    def apply_event(self, values: Array, stop: Stop) -> Array:
        problem, frames, knock = self.problem, self.frames, self.claim.knock
        k = problem.places[stop.time]
        edges = problem.edges(k, frames.after)
        if 0 < k == frames.followed < len(problem.stops) - 1:
            values = Projection.between(edges, problem.fixed, self.orders)(values)
        if frames.checks[k] or (stop.time == self.claim.expiry and not frames.dated):
            rate, (lower, upper) = self.market.rate, frames.barriers
            paid = stop.time if knock.at_hit else self.claim.expiry
            rebate = problem.rebate * math.exp(accrued(rate, stop.time) - accrued(rate, paid))
            # A barrier is on an edge but for rounding, or else beyond them all.
            first = edges.searchsorted(lower + SUM_ROUNDING)
            last = edges.searchsorted(upper - SUM_ROUNDING) + 1
            for beyond in (self.by_element(values)[:first], self.by_element(values)[last:]):
                beyond[:, 1:], beyond[:, 0] = 0.0, rebate
        if stop.drop:
            drop = stop.drop.cash / problem.job.span()[0]
            before = problem.edges(k, frames.before) + math.log(stop.drop.kept)
            if values.shape[1] == len(self.kept):  # Until now the factors have made no difference.
                values = values.repeat(problem.factors.size, axis=1)
            for own, factor in enumerate(problem.factors.tolist()):
                columns, inner = values[:, own :: problem.factors.size], self.inner
                moved = Projection.between(before, edges, self.orders, factor * drop)(columns)
                columns[inner] = moved[inner]
        values = np.ascontiguousarray(values)
        values.reshape(-1, *self.within.shape[:2], values.shape[1] // len(self.kept))[:] *= (
            self.within
        )
        return values

    def _convolution(self, edges: Array, symbol: Any, shift: float, identity: float) -> Array:
        def on(mesh: Array) -> Array:
            matrix = mixtures.convolution(mesh, self.orders, self.mixture, weights)
            matrix.flat[:: len(matrix) + 1] += identity
            return matrix

        weights = self.mixture.weights(symbol)
        return mixtures.shifted(edges, self.orders, shift, on)

    def _misfit(self, symbol: Any, exact: Any) -> Any:
        return self.mixture.symbol(self.mixture.weights(symbol), self.tests) - exact

    def cross_gap(self, values: Array, start: float, end: float) -> Array:
        problem, frames, gap, rate = self.problem, self.frames, end - start, self.market.rate
        k = problem.places[end]
        moves = k <= frames.followed
        edges, shift = (
            problem.moving if moves else problem.fixed,
            self.growths[k] - self.growths[k - 1],
        )
        if moves:
            shift -= frames.growths[k] - frames.growths[k - 1]
        key = moves, round(gap * TICKS / _MARGIN), round(shift * TICKS / _MARGIN)
        if key not in self._matrices:
            self._matrices[key] = self._step(edges, gap, shift)
        matrix, error = self._matrices[key]
        self.error += error
        discount = math.exp(accrued(rate, start) - accrued(rate, end))
        if k == 1 and len(self.kept) > 1:
            symbol = self.exponent * np.exp(gap * self.exponent)
            self.change = self._convolution(edges, symbol, shift, 0.0) @ values * -discount
        return matrix @ values * discount

    def _step(self, edges: Array, gap: float, shift: float) -> tuple[Array, float]:
        with np.errstate(over="ignore", invalid="ignore"):
            symbol = np.expm1(gap * self.exponent)
            error = float(np.abs(self._misfit(symbol, np.expm1(gap * self.tested))).max())
        held = sum(matrix.size for matrix, _ in self._matrices.values())
        if (
            not error < self.problem.accuracy
            or len(self._matrices) > _MAX_MATRICES
            or held > MAX_ENTRIES
        ):
            raise TooLargeError
        matrix = self._convolution(edges, symbol, shift, 1.0)
        matrix[: self.orders] = matrix[-self.orders :] = 0.0
        matrix[0, 0] = matrix[-self.orders, -self.orders] = 1.0
        return matrix, error

    def _generator(self, time: float) -> tuple[Array, float]:
        """Killed and discounted, and its error for each year."""
        problem, orders, edges = self.problem, self.orders, self.problem.fixed
        if self._jumps is None:
            # Yosida's approximation is bounded, as discontinuous polynomials need it to be.
            top = required(self.process.increments).jump_exponent(np.array([1j * problem.cap]), 1.0)
            instant = min(
                1 / abs(top[0]),
                self.claim.expiry / problem.cap * self.frames.layer * problem.accuracy,
            )
            symbol = np.expm1(instant * self.exponent) / instant
            misfit = self._misfit(symbol, self.tested)
            # The highest rates leave out a drift, which the price as a martingale restores.
            error = float(np.abs(misfit - misfit[0] * self.tests).max())
            drift = self.process.compensator(1.0) - misfit[0].real
            self._jumps = self._convolution(edges, symbol, 0.0, 0.0), drift, error
        jumps, drift, error = self._jumps
        rate = forward(self.market.rate, time)
        matrix = jumps + mixtures.advection(edges, orders, drift + forward_drift(self.market, time))
        matrix[:orders] = matrix[-orders:] = 0.0
        kills = np.full(len(matrix), rate)
        for row, end, barrier in zip((0, -orders), (0, -1), self.frames.barriers, strict=True):
            kills[row] *= not (self.claim.knock.at_hit and edges[end] == barrier)
        matrix.flat[:: len(matrix) + 1] -= kills
        return matrix, error

    def evolve(self, values: Array, start: float, end: float) -> Array:
        matrix, error = self._generator((start + end) / 2)
        self.error += error * (end - start)
        degrees, self.change = np.arange(len(matrix)) % self.orders, np.zeros(values.shape)
        parts = (np.split(each, len(self.kept), axis=1) for each in (values, self.change))
        for kept, columns, change in zip(self.kept, *parts, strict=True):
            rows = np.flatnonzero(degrees < kept)
            own = matrix[np.ix_(rows, rows)]
            steps = _STEPS * kept * self.frames.pace(start, end)
            columns[rows] = rational.Propagator(own, end - start, steps).apply(columns[rows])
            change[rows] = -own @ columns[rows]
        return values


def _ends(job: Job, reach: Reach) -> tuple[float, float]:
    """The mesh ends on a barrier unless paths beyond it may see a dividend, or the payoff."""
    claim, (lower, upper), low = job.claim, log_barriers(job), reach.low
    high = reach.high - math.log(kept := job.drop.kept)  # A dividend helps a path to come back.
    if job.dividends:
        low += math.log(kept)
        # Below the last figure a price is as good as zero.
        cash = job.drop.cash * math.exp(reach.carries[1] - reach.carries[0]) / job.span()[0]
        low = math.log(
            max(math.exp(low) - cash, min(math.exp(low), reach.error / reach.largest(0.0)))
        )
    dates = claim.knock.dates
    if dates is not None and (job.dividends or dates[-1] < claim.expiry):
        return low, high
    return max(low, lower), min(high, upper)


class _KnockOut(Problem):
    def __init__(self, job: Job) -> None:
        lines = payoff_lines(job)
        reach = Reach(job, lines, _tolerance(job) / _MARGIN)
        (low, high), size = _ends(job, reach), (reach.cash + reach.asset) * reach.discount
        if not (-_FARTHEST < low < high < _FARTHEST and size):
            raise TooLargeError
        super().__init__(job, (low, high), size, integrated=False)
        self.floor, self.lines = reach.error, lines[:-1]
        self.lines[:, 1::2] += self.rebate

    def payoff(self, edges: Array) -> Array:
        """The outer elements keep the value at their edge."""
        orders, lines = self.orders, self.lines
        inner = elements.project(edges, orders, lines).reshape(orders, edges.size - 1, -1)
        norms = np.sqrt((2 * np.arange(orders)[:, None] + 1) / np.diff(edges))
        values = np.zeros((edges.size + 1, orders, len(lines)))
        values[1:-1] = (inner * norms[..., None]).swapaxes(0, 1)
        for end in (0, -1):
            level, slope = np.where(edges[end] < lines[:, 0], lines.T[1:3], lines.T[3:])
            values[end, 0] = level + slope * math.exp(edges[end])
        return values.reshape(-1, len(lines))

    def read(self, edges: Array, values: Array, change: Array) -> Array:
        job, strikes = self.job, len(self.lines)
        drops = _DROPS[-(values.shape[1] // strikes) :]
        spots, places = np.unique(job.spots, return_inverse=True)
        table = np.empty((BUMPS, len(drops), spots.size, strikes))
        for k, drop in enumerate(drops):
            own = slice(k * strikes, (k + 1) * strikes)
            both = np.hstack([values[:, own], change[:, own]])
            for j, (x, radius) in enumerate(
                zip(self.frames.after[0], self.frames.smooth, strict=True)
            ):
                jet = mixtures.reconstructed(edges, both, x, radius, self.orders - drop)
                table[:THETA, k, j], table[THETA, k, j] = jet[:, :strikes], jet[0, strikes:]
        table = table[:, :, places, job.rows]
        table[GAMMA] = (table[GAMMA] - table[DELTA]) / job.spots**2
        table[DELTA] /= job.spots
        self.add_drift(table, job.spots)
        return table


def estimate(job: Job) -> Estimate | None:
    """The best that this way gives, which may miss the tolerance; None if it is too dear."""
    try:
        return _KnockOut(job).refined()
    except TooLargeError:
        return None
