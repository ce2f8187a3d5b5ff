"""A process with jumps as a chain with a dense generator (Pistorius, 2010).

The rate from a state to another is the Lévy measure of the second one's cell. The small jumps and
the diffusion are matched by their moments. Time advances in rational steps whose number grows with
the level, so that refinement measures their error.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._budget import if_time_allows
from sojourn._checks import Array
from sojourn._floats import NOISE, TICKS, TINY
from sojourn.chains import jumps
from sojourn.chains.ends import Ends
from sojourn.models.process import required
from sojourn.pricing.grids.jump_spacing import SubordinatedSpacing
from sojourn.pricing.job import Estimate, Scenario
from sojourn.pricing.steppers.base import RATIONAL_STEPS, ChainStepper, Discretisation
from sojourn.pricing.steppers.jumps import MAX_PACE, JumpStepper
from sojourn.solvers import pivoting, rational
from sojourn.solvers.obstacle import edges_of, knocked_in

#: Each matrix of this many states takes 54 MB.
MAX_STATES = 2600
# An American's time steps at level 1: in the longest run of its whole life, and for each piece of
# time if its jumps change.
_STEPS, _PIECE_STEPS = 10, 4
# Each run of steps takes an inverse, so the next one's are this many times longer. The first run
# lasts at most the second figure's share of the life.
_STRIDE, _FIRST_RUN = 8, 0.02
# An American that needs more levels than these gets grids that follow its boundary.
_PILOT_LEVELS = 5
# Operators are kept for reuse, since a calendar has few distinct gaps between its dates.
_KEPT_BYTES = 100e6
# Work is counted in tridiagonal states solved. One is worth about this many dense operations.
_MATVEC, _MATMUL = 30, 200


def estimate(grids: Discretisation, solve: Callable[[Discretisation], Estimate]) -> Estimate:
    """`solve`, on grids that also follow an American's boundary if the first levels are too few."""
    job, domain, kind = grids.job, grids.domain, grids.kind
    # Jumps that change with time make even the first levels too dear to throw away.
    if not (domain.claim.american and job.process.stationary) or job.level:
        return solve(grids)
    few = grids.convergence._replace(levels=grids.convergence.levels[:_PILOT_LEVELS])
    pilot = solve(dataclasses.replace(grids, convergence=few))
    if pilot.meets(job.tols) and job.bumped is None:
        return pilot
    assert issubclass(kind, JumpStepper)
    finer = kind.discretisation(job, domain._replace(boundary=required(pilot.boundaries)[0]))
    return if_time_allows(lambda: solve(finer)) or pilot


class Dense(JumpStepper, ChainStepper):
    """The matrix has one state more than the grid: the value of one unit of rebate."""

    solver, skips_dates = "dense", False

    def __init__(
        self, grids: Discretisation, scenario: Scenario, states: Array, level: int
    ) -> None:
        super().__init__(grids, scenario, states, level)
        self._kept: dict[tuple[float, ...], rational.Propagator] = {}
        self._parts: tuple[Array, Array, Array] | None = None

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        return states <= MAX_STATES

    @classmethod
    def amend(cls, grids: Discretisation) -> None:
        domain, expiry = grids.domain, grids.domain.claim.expiry
        drift = 0.0 if domain.moving else grids.job.process.compensator(expiry)
        grids.pace = 1 + min(
            2 * abs(domain.drifts[0] * expiry + drift) / domain.deviation, MAX_PACE
        )
        grids.convergence = grids.convergence._replace(spare=grids.convergence.caution > 1)

    def pieces(self, start: float, end: float) -> list[tuple[float, float]]:
        return required(self.process.jumps).pieces(start, end, self.level)

    def matrix(self, start: float, end: float, pull: float = 0.0) -> Array:
        """The killed, discounted generator, averaged from `start` to `end`.

        `pull` adds to the drift of the inner states.
        """
        rate, drift = self.carry(middle := (start + end) / 2)
        if self._parts is None or not self.process.stationary:
            self._parts = *self.jump_part(start, end), self.volatility(middle)
        (matrix, local, volatility), compensator = self._parts, self.grids.job.process.compensator
        if self.domain.moving:  # The grid also follows the drift that offsets the jumps.
            drift -= (compensator(end) - compensator(start)) / (end - start)
        matrix = matrix.copy()
        jumps.add_local(matrix, self.states, volatility, drift + pull, local, False)
        matrix.flat[:: self.states.size + 2] -= self.kills(rate, drift)
        return matrix

    def generator(self, start: float, end: float) -> Any:
        from scipy import sparse

        return sparse.csr_array(self.matrix(start, end))

    def ends(self) -> Ends:
        rebate, constant = self.grids.rebate, self.claim.rebate.linear_tails
        breaks = None if constant else rebate.breaks
        return Ends(
            self.states, self.level, self.closed, rebate.tables[0], breaks, self.claim.american
        )

    def jump_part(self, start: float, end: float) -> tuple[Array, Array]:
        if not self.process.is_jumping:
            return self.ends().from_tables(())
        tables = required(self.process.jumps).tables(self.states, start, end, self.level)
        return self.ends().from_tables(tables)

    def _augmented(self, values: Array, time: float) -> Array:
        """Each row, followed by the value of one unit of rebate."""
        return np.column_stack([values, np.full(len(values), self.rebate_unit(time))])

    def _propagator(self, start: float, end: float, pace: int) -> rational.Propagator:
        size = self.states.size + 1
        key = (round((end - start) * TICKS), *self.carry((start + end) / 2))
        if key in self._kept:
            return self._kept[key]
        steps = pace * math.ceil(self.grids.pace * (end - start) / self.claim.expiry)
        made = rational.Propagator(self.matrix(start, end), end - start, steps)
        self.work += size**3 // _MATMUL + 2 * size**2
        if self.process.stationary and len(self._kept) < max(2, _KEPT_BYTES / (8 * size**2)):
            self._kept[key] = made
        return made

    def advance(self, values: Array, start: float, end: float) -> None:
        columns = self._augmented(values, end).T
        # With independent increments and no barrier in between, the average generator is exact.
        whole = self.process.transform and not any(self.closed)
        pieces = [(start, end)] if whole else self.pieces(start, end)
        for piece in reversed(pieces):
            step = self._propagator(*piece, self.level if len(pieces) == 1 else 2)
            before, columns = step.products, step.apply(columns)
            self.work += int((step.products - before) * len(columns) ** 2 / _MATVEC) + 400
            self.steps += RATIONAL_STEPS
        values[:] = columns[:-1].T

    def march(
        self, values: Array, start: float, end: float, payoff: Array, inner: tuple[int, int]
    ) -> tuple[Array, Array]:
        """BDF2, with each step's obstacle problem solved exactly."""
        n, rows, pieces = payoff.size, self._augmented(values, end), self.pieces(start, end)
        ends, outside, floor = rows[0, [0, n - 1]], knocked_in(n, inner), np.append(payoff, -np.inf)
        np.maximum(rows[0], floor, out=rows[0])
        times, edges = [], []
        for first, last in reversed(pieces):
            matrix, counts = self.matrix(first, last), self._counts(first, last, len(pieces))
            self.rise = _rise(matrix, np.append(payoff, rows[0, n]))
            eligible, kills = np.flatnonzero(self.rise), matrix[[0, n - 1], [0, n - 1]]
            # The first step is a third shorter than the rest of its run.
            step = (last - first) / (sum(c * _STRIDE**k for k, c in enumerate(counts)) - 1 / 3)
            time, history = last + step / 3, np.repeat(rows[None], _STRIDE + 1, axis=0)
            for count in counts:
                taken = eligible[history[0, 0, eligible] <= payoff[eligible]]
                free = pivoting.tableau(matrix, 2 * step / 3, np.append(taken, [0, n - 1]))
                knocked = pivoting.tableau(matrix, 2 * step / 3, outside) if len(rows) > 1 else free
                moments, products = time - step * np.arange(1, count + 1), count + n / 6
                at_ends = ends * np.exp((last - moments[:, None]) * kills)
                np.maximum(at_ends, payoff[[0, -1]], out=at_ends)
                for at in range(0, count, self.level):
                    own, fresh = at_ends[at : at + self.level], time > last and not at
                    products += 2 * pivoting.march(
                        free, knocked, eligible, floor, own, history, fresh
                    )
                    times.append(max(moments[at + self.level - 1], start))
                    edges.append(edges_of(free[1][:n] * self.rise * payoff != 0))
                self.steps += count
                self.work += len(rows) * int(products * n**2 / _MATVEC)
                history[1], time, step = history[_STRIDE], moments[-1], _STRIDE * step
            rows = history[0]
            ends *= np.exp(kills * (last - first))
        values[:] = rows[:, :n]
        return np.array(times), np.array(edges)

    def _counts(self, start: float, end: float, pieces: int) -> list[int]:
        """Steps of each length, which grows with the time since the value had a kink or a step."""
        share = (end - start) / self.claim.expiry
        count = _STEPS * math.sqrt(self.grids.pace * share)
        # Where only a forward rate changes, the value stays smooth.
        smooth = end in self.domain.knots and not (
            self.grids.job.dividends or self.claim.dates().size
        )
        if pieces > 1:
            return [self.level * _PIECE_STEPS]
        if smooth or share <= _FIRST_RUN:
            return [self.level * math.ceil(count)]
        runs, unit = math.ceil(math.log(share / _FIRST_RUN, _STRIDE)), math.ceil(count / _STRIDE)
        return [self.level * unit * k for k in (_STRIDE, *[_STRIDE - 1] * runs)]

    def pasting(self, payoff: Array) -> Array:
        return self.rise

    def decay(self, values: Array) -> Array:
        matrix = self.matrix(0.0, self.first_stretch())
        return -self._augmented(values, 0.0) @ matrix[:-1].T


class Subordinated(Dense):
    """If a clock has the Laplace exponent ψ, a Brownian chain G that runs on it has ψ(−G)."""

    spacing = SubordinatedSpacing

    def jump_part(self, start: float, end: float) -> tuple[Array, Array]:
        levy, spots = required(self.process.increments), self.grids.job.span()
        shape = levy.tilt or 0.0, levy.strip(1.0), spots
        return self.ends().subordinated(lambda s: levy.jump_exponent(s, 1.0), *shape)


def _rise(matrix: Array, payoff: Array) -> Array:
    """What waiting on the payoff loses in the time that the chain stays in a state."""
    loss = -(matrix @ payoff)[:-1] / np.maximum(-matrix.diagonal()[:-1], TINY)
    loss[[0, -1]] = 0.0
    return np.where(loss > NOISE * np.abs(payoff[:-1]), loss, 0.0)
