"""Carry values back in time under a dense generator."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.pricing.jumps.generator import JumpGenerator
from sojourn.solvers import rational
from sojourn.solvers.obstacle import edges_of

# An American's exercise dates over its whole life, divided by the level squared.
_EXERCISES = 6
# Operators are kept for reuse, since a calendar has few distinct gaps between its dates.
_KEPT_BYTES = 100e6
# Work is counted in tridiagonal states solved. One is worth about this many dense operations.
_MATVEC, _MATMUL = 30, 200


class Dense:
    """Rational steps whose number grows with the level, so that refinement measures their error."""

    def __init__(self, generator: JumpGenerator, level: int) -> None:
        self.generator, self.level = generator, level
        self.work = self.steps = 0
        self.doubt = 0.0
        self._kept: dict[tuple[float, ...], rational.Propagator] = {}
        found, model = generator.plan.survey, generator.plan.job.scenarios[0].model
        self.expiry = found.terms.expiry
        creep = 0.0 if found.moving else model._drift(self.expiry)
        #: Steps for the whole life at level 1; more when a kink drifts far.
        self.pace = 1 + min(2 * abs(found.drifts[0] * self.expiry + creep) / found.deviation, 30.0)

    def _augmented(self, values: Array, time: float) -> Array:
        """Each row, followed by the value of one unit of rebate."""
        return np.column_stack([values, np.full(len(values), self.generator.rebate_unit(time))])

    def _propagator(self, start: float, end: float, pace: int) -> rational.Propagator:
        generator, size = self.generator, self.generator.states.size + 1
        key = (round((end - start) * 1e13), *generator.carry((start + end) / 2))
        if key in self._kept:
            return self._kept[key]
        steps = pace * math.ceil(self.pace * (end - start) / self.expiry)
        made = rational.Propagator(generator.matrix(start, end, self.level), end - start, steps)
        self.work += size**3 // _MATMUL + 2 * size**2
        if generator.model.stationary and len(self._kept) < max(2, _KEPT_BYTES / (8 * size**2)):
            self._kept[key] = made
        return made

    def advance(self, values: Array, start: float, end: float) -> None:
        model, columns = self.generator.model, self._augmented(values, end).T
        # With independent increments and no barrier in between, the average generator is exact.
        whole = model._state_free and not any(self.generator.closed)
        pieces = [(start, end)] if whole else model._pieces(start, end, self.level)
        for piece in reversed(pieces):
            step = self._propagator(*piece, self.level if len(pieces) == 1 else 2)
            before, columns = step.products, step.apply(columns)
            self.work += int((step.products - before) * len(columns) ** 2 / _MATVEC) + 400
            self.steps += 100
        values[:] = columns[:-1].T

    def march(
        self, values: Array, start: float, end: float, payoff: Array, inner: tuple[int, int]
    ) -> tuple[Array, Array]:
        """Implicit Euler steps, each followed by exercise. Returns times and free boundaries.

        That is of first order in time, so the steps shrink with the square of the spacing. The
        rows and `inner` are as in `obstacle.march`.
        """
        generator, n = self.generator, payoff.size
        pieces = generator.model._pieces(start, end, self.level)
        count = math.ceil(_EXERCISES * math.sqrt(self.pace * (end - start) / self.expiry))
        count = math.ceil(count * self.level**2 / len(pieces))
        rows = self._augmented(values, end)
        held, ends, states = rows[0, :n], rows[0, [0, n - 1]], np.arange(n)
        np.maximum(held, payoff, out=held)
        outside = np.flatnonzero((states <= inner[0]) | ((states >= inner[1]) & (inner[1] >= 0)))
        corners = generator.states.searchsorted(generator.plan.payoff.breaks[:8]).clip(0, n - 1)
        times, edges = [], []
        for first, last in reversed(pieces):
            matrix, span = generator.matrix(first, last, self.level), (last - first) / count
            decay = np.exp(span * matrix[[0, n - 1], [0, n - 1]])
            self.rise = _rise(matrix, np.append(payoff, rows[0, n]))
            free = stopped = rational.resolvent(matrix, span)
            if outside.size:
                matrix[outside] = 0.0
                stopped = rational.resolvent(matrix, span)
            # A cap or a step in the payoff is exercised on touching it, which dates alone would
            # miss by the square root of their gap. There the constraint is part of the solve.
            pushes = [(k, free[:n, k] / free[k, k]) for k in corners.tolist() if self.rise[k] > 0]
            for left in reversed(range(count)):
                rows[0] = free @ rows[0]
                for k, push in pushes:
                    held += max(payoff[k] - held[k], 0.0) * push
                ends *= decay
                held[0], held[-1] = ends
                np.maximum(held, payoff, out=held)
                if len(rows) > 1:
                    rows[1, outside] = held[outside]
                    rows[1] = stopped @ rows[1]
                if left % self.level == 0:
                    times.append(first + left * span)
                    edges.append(edges_of((held <= payoff) & (self.rise > 0) & (payoff != 0)))
            self.steps += count
            self.work += len(rows) * (n**3 // _MATMUL + count * (n**2 // _MATVEC + 500))
        values[:] = rows[:, :n]
        return np.array(times), np.array(edges)

    def pasting(self, payoff: Array) -> Array:
        return self.rise

    def decay(self, values: Array) -> Array:
        """The rate at which today's values change in calendar time, at fixed states."""
        matrix = self.generator.matrix(0.0, self.generator.first_stretch(), self.level)
        return -self._augmented(values, 0.0) @ matrix[:-1].T


def _rise(matrix: Array, payoff: Array) -> Array:
    """What waiting on the payoff loses in the time that the chain stays in a state."""
    loss = -(matrix @ payoff)[:-1] / np.maximum(-matrix.diagonal()[:-1], 1e-300)
    loss[[0, -1]] = 0.0
    return np.where(loss > 1e-13 * np.abs(payoff[:-1]), loss, 0.0)
