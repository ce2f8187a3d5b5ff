"""Carry values back in time across a stretch with no events."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.pricing.generator import Generator
from sojourn.solvers import obstacle, tridiagonal

# Implicit steps for a contract's whole life, at level 1.
_STEPS = 16
_MAX_SUBSTEPS = 12_000
# What a step costs in Python, in states solved: with the rates at hand, and with new ones.
_CALL_WORK, _SAMPLE_WORK = 400, 6000


class TooManyStepsError(Exception):
    """The drift so outweighs the volatility somewhere that implicit steps are the better way."""


class Exponential:
    """Exact in time while the generator is steady; otherwise the midpoint rule."""

    def __init__(self, generator: Generator, level: int) -> None:
        self.generator, self.level = generator, level
        self.work = self.steps = 0
        self._rates: Array | None = None
        self._span, self._count = 0.0, 1
        self._pivots: Array | None = None

    def advance(self, values: Array, start: float, end: float) -> None:
        generator = self.generator
        parts = 1 if generator.steady else self.level
        span = (end - start) / parts
        for part in range(parts):
            rates = generator.rates(end - (part + 0.5) * span)
            if rates is self._rates and abs(span - self._span) <= 1e-14 * end:
                step = self._span / self._count
                if self._pivots is None:
                    self._pivots = tridiagonal.factor(rates, step, generator.growth)
                tridiagonal.advance(
                    rates, step, generator.growth, self._pivots, self._count, values
                )
            else:
                self._rates, self._span, self._pivots = rates, span, None
                self._count = self._substeps(rates, span)
                tridiagonal.evolve(rates, span, generator.growth, self._count, values)
            self.steps += self._count
            self.work += self._count * values.size + (
                _CALL_WORK if generator.steady else _SAMPLE_WORK
            )

    def _substeps(self, rates: Array, span: float) -> int:
        """Enough for the contour to be accurate on constants and on the payoff's growth."""
        generator = self.generator
        up, down = generator.plan.survey.powers
        count = max(1, math.ceil(generator.growth * span / 2))
        for power in (0.0, up, -down) if down else (0.0, up):
            count = tridiagonal.substeps(rates, span, generator.states, power, count)
        if count > _MAX_SUBSTEPS:
            raise TooManyStepsError
        return count


class Stepper:
    """Implicit steps of second order, which allow for an obstacle and for any drift."""

    def __init__(self, generator: Generator, level: int) -> None:
        self.generator, self.level = generator, level
        self.work = self.steps = 0

    def advance(self, values: Array, start: float, end: float) -> None:
        free = np.full(values.shape[1], -np.inf)
        for row in values:
            self.march(row[None], start, end, free, (-1, -1))

    def march(
        self, values: Array, start: float, end: float, payoff: Array, inner: tuple[int, int]
    ) -> tuple[Array, Array]:
        """Run `obstacle.march` over the stretch. Returns each step's time and free boundaries."""
        generator, span = self.generator, end - start
        found = generator.plan.survey
        # A kink that drifts across many standard deviations needs steps for each.
        wanted = _STEPS * (
            1 if generator.plan.blurred else min(1 + math.sqrt(found.peclet) / 4, 10)
        )
        steps = self.level * math.ceil(wanted * math.sqrt(span / found.terms.expiry))
        ends = np.array([values[0, 0], values[0, -1]])
        np.maximum(values[0], payoff, out=values[0])
        history, edges = np.array([values, values]), np.empty((steps, obstacle.MAX_EDGES))
        runs = [(1, steps)] if generator.steady else [(k, k) for k in range(1, steps + 1)]
        for first, last in runs:
            # Coefficients may jump at either end of the stretch, so stay just inside it.
            back = 0.5 if generator.steady else min(max((last / steps) ** 2, 1e-6), 1 - 1e-6)
            rates = generator.rates(end - back * span)
            obstacle.march(rates, payoff, span, first, last, ends, history, inner, edges)
        values[:] = history[0]
        self.steps += steps
        self.work += steps * values.size + len(runs) * _SAMPLE_WORK
        return start + span * (1 - (np.arange(1, steps + 1) / steps) ** 2), edges

    def pasting(self, payoff: Array) -> Array:
        return obstacle.pasting(self.generator.latest, payoff)
