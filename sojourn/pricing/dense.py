"""Carry values back in time under a dense generator."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.market import accrued
from sojourn.pricing.jump_generator import JumpGenerator
from sojourn.solvers import rational
from sojourn.solvers.obstacle import edges_of

# An American's exercise dates over its whole life, divided by the level squared.
_EXERCISES = 6
# Operators kept for reuse; a calendar has few distinct gaps between its dates.
_KEPT_BYTES = 100e6
# Work is counted in tridiagonal states solved. One is worth about this many dense operations.
_MATVEC, _MATMUL = 30, 200


class Dense:
    """Rational steps whose number grows with the level, so that refinement measures their error."""

    def __init__(self, generator: JumpGenerator, level: int) -> None:
        self.generator, self.level = generator, level
        self.work = self.steps = 0
        self._kept: dict[tuple[float, ...], rational.Propagator] = {}
        plan = generator.plan
        expiry = plan.survey.terms.expiry
        creep = 0.0 if plan.survey.moving else plan.job.scenarios[0].model._drift(expiry)
        travel = abs(plan.survey.drifts[0] * expiry + creep) / plan.survey.deviation
        #: Steps for the whole life at level 1; more when a kink drifts far.
        self.pace = 1 + min(2 * travel, 30.0)

    def _augmented(self, values: Array, time: float) -> Array:
        """The rows as columns, over the value of one unit of rebate."""
        terms, rate = self.generator.plan.survey.terms, self.generator.market.rate
        unit = (
            1.0
            if terms.rebate_at_hit
            else math.exp(accrued(rate, time) - accrued(rate, terms.expiry))
        )
        return np.vstack([values.T, np.full(len(values), unit)])

    def advance(self, values: Array, start: float, end: float) -> None:
        generator, size = self.generator, values.shape[1] + 1
        columns = self._augmented(values, end)
        # With independent increments and no barrier in between, the average generator is exact.
        whole = generator.model._state_free and not any(generator.closed)
        pieces = [(start, end)] if whole else generator.model._pieces(start, end, self.level)
        for first, last in reversed(pieces):
            key = (round((last - first) * 1e13), *generator.carry((first + last) / 2))
            step = self._kept.get(key)
            if step is None:
                share = (last - first) / generator.plan.survey.terms.expiry
                count = math.ceil(self.pace * share) * (self.level if len(pieces) == 1 else 2)
                step = rational.Propagator(
                    generator.matrix(first, last, self.level), last - first, count
                )
                self.work += size**3 // _MATMUL + 2 * size**2
                if generator.model.stationary and (
                    len(self._kept) < 2 or 8 * size**2 * len(self._kept) < _KEPT_BYTES
                ):
                    self._kept[key] = step
            before, columns = step.products, step.apply(columns)
            self.work += int((step.products - before) * size**2 / _MATVEC) + 400
            self.steps += 100
        values[:] = columns[:-1].T

    def march(
        self, values: Array, start: float, end: float, payoff: Array, inner: tuple[int, int]
    ) -> tuple[Array, Array]:
        """Implicit Euler steps, each followed by exercise. Returns times and free boundaries.

        That is of first order in time, so the steps shrink with the square of the spacing.
        """
        generator, n = self.generator, payoff.size
        expiry, pieces = (
            generator.plan.survey.terms.expiry,
            generator.model._pieces(start, end, self.level),
        )
        columns = self._augmented(values, end).T.copy()
        ends = columns[0, [0, n - 1]]
        np.maximum(columns[0, :n], payoff, out=columns[0, :n])
        outside = np.arange(n + 1)
        outside = np.flatnonzero((outside <= inner[0]) | ((outside >= inner[1]) & (inner[1] >= 0)))
        breaks = generator.plan.payoff.breaks[:8]
        corners = [k for k in generator.states.searchsorted(breaks).tolist() if 0 < k < n - 1]
        times, edges = [], []
        for first, last in reversed(pieces):
            share = (end - start) / expiry
            count = math.ceil(_EXERCISES * math.sqrt(self.pace * share)) * self.level**2 // len(
                pieces
            ) + (len(pieces) > 2 * self.level)
            matrix, span = generator.matrix(first, last, self.level), (last - first) / count
            decay = np.exp(span * matrix[[0, n - 1], [0, n - 1]])
            self.rise = self._rise(matrix, payoff, columns[0, n])
            solves = [rational.resolvent(matrix, span)]
            # A cap or a step in the payoff is exercised on touching it, which dates alone would
            # miss by the square root of their gap. There the constraint is part of the solve.
            pushes = [(k, solves[0][:, k] / solves[0][k, k]) for k in corners if self.rise[k] > 0]
            if len(values) > 1:
                matrix[outside] = 0.0
                solves.append(rational.resolvent(matrix, span) if outside.size else solves[0])
            for step in range(1, count + 1):
                held = columns[0] = solves[0] @ columns[0]
                for k, push in pushes:
                    if held[k] < payoff[k]:
                        held += (payoff[k] - held[k]) * push
                        columns[0] = held
                ends *= decay
                held[[0, n - 1]] = ends
                np.maximum(held[:n], payoff, out=columns[0, :n])
                if len(values) > 1:
                    columns[1, outside] = columns[0, outside]
                    columns[1] = solves[1] @ columns[1]
                if (count - step) % self.level == 0:
                    times.append(last - step * span if step < count else first)
                    taken = (columns[0, :n] <= payoff) & (self.rise > 0) & (payoff != 0)
                    edges.append(edges_of(taken))
            self.steps += count
            self.work += len(values) * (n**3 // _MATMUL + count * (n**2 // _MATVEC + 500))
        values[:] = columns[:, :n]
        return np.array(times), np.array(edges)

    @staticmethod
    def _rise(matrix: Array, payoff: Array, unit: float) -> Array:
        """What waiting on the payoff loses in the time that the chain stays in a state."""
        stay = np.maximum(-matrix.diagonal()[:-1], 1e-300)
        loss = -(matrix @ np.append(payoff, unit))[:-1] / stay
        loss[[0, -1]] = 0.0
        return np.where(loss > 1e-13 * np.abs(payoff), loss, 0.0)

    def pasting(self, payoff: Array) -> Array:
        return self.rise

    def decay(self, values: Array) -> Array:
        """The rate at which today's values change in calendar time, at fixed states."""
        generator = self.generator
        first = generator.first_stretch()
        return np.array(
            -(generator.matrix(0.0, first, self.level) @ self._augmented(values, 0.0))[:-1].T,
            order="C",
        )
