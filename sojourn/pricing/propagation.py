"""Carry values back in time across a stretch with no events."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.chains.moments import match_moments
from sojourn.errors import UnsupportedError
from sojourn.market import carry, forward
from sojourn.pricing.job import Scenario
from sojourn.pricing.plan import Plan
from sojourn.pricing.refinement import MAX_WORK
from sojourn.solvers import obstacle, tridiagonal

# Time steps for the whole life of an American, at level 1.
_AMERICAN_STEPS = 16
# What a call from Python costs, in states solved.
_CALL_WORK = 400


class Generator:
    """The killed, discounted chain of one scenario on one grid, at any time."""

    def __init__(
        self, plan: Plan, scenario: Scenario, states: Array, closed: tuple[bool, bool]
    ) -> None:
        self.plan, self.states, self.closed = plan, states, closed
        self.scenario = scenario
        self.model, self.market, _ = scenario
        self.moving = plan.survey.moving
        sigma = self.model._constant()
        self.steady = sigma is not None or (self.model.stationary and not self.moving)
        self.volatility = None if sigma is None else np.array([sigma])
        self._key = (math.nan, math.nan)
        #: A bound on the spectrum of the latest rates.
        self.growth = 0.0

    def frame(self, time: float) -> float:
        """The ratio of price to state. Every scenario takes the first one's, with its grid."""
        return math.exp(carry(self.plan.job.scenarios[0].market, time)) if self.moving else 1.0

    def rates(self, time: float) -> Array:
        """The same array as last time, if nothing has changed."""
        rate = forward(self.market.rate, time)
        drift = rate - forward(self.market.dividend_yield, time)
        if self.moving:
            base = self.plan.job.scenarios[0].market
            drift -= forward(base.rate, time) - forward(base.dividend_yield, time)
        changed = (rate, drift) != self._key
        if self.volatility is None or not self.steady:
            volatility = self._volatility(time)
            changed |= self.volatility is None or not np.array_equal(volatility, self.volatility)
            self.volatility = volatility
        if changed:
            # A rebate paid at the hit is not discounted. At an open top the value grows with the
            # forward, which is exact for the part that is proportional to the price.
            hit = 0.0 if self.plan.survey.terms.rebate_at_hit else rate
            ends = hit if self.closed[0] else rate, hit if self.closed[1] else rate - drift
            self._rates = match_moments(self.states, self.volatility, drift, rate, *ends)
            self._key, self.growth = (rate, drift), max(0.0, -rate, drift - rate)
        return self._rates

    def _volatility(self, time: float) -> Array:
        prices = self.states * self.frame(time) if self.moving else self.states
        # The end states absorb, and may lie beyond the prices at which the model is defined.
        inner = np.clip(prices, prices[1], prices[-2])
        if not self.plan.survey.kinks:
            return self.model._sample(inner, time)
        # Across a jump in volatility it is the mean of 1/σ² that keeps second order.
        gaps = np.diff(prices, prepend=prices[0], append=prices[-1])
        slowness = sum(
            gap / np.clip(self.model._sample(inner * side, time), 1e-100, 1e100) ** 2
            for gap, side in ((gaps[:-1], 1 - 1e-9), (gaps[1:], 1 + 1e-9))
        )
        return np.sqrt((gaps[:-1] + gaps[1:]) / slowness)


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
            self.work += self._count * values.size + (_CALL_WORK if generator.steady else 6000)

    def _substeps(self, rates: Array, span: float) -> int:
        """Enough for the contour to be accurate on constants and on the payoff's growth."""
        generator = self.generator
        up, down = generator.plan.survey.powers
        count = max(1, math.ceil(generator.growth * span / 2))
        for power in (0.0, up, -down) if down else (0.0, up):
            count = tridiagonal.substeps(rates, span, generator.states, power, count)
        if self.work + count * rates.shape[1] > 4 * MAX_WORK:
            raise UnsupportedError(
                f"the drift so outweighs the volatility that the chain needs {count:.1g} steps; "
                "a shorter expiry, or a volatility of exactly 0, would price"
            )
        return count


class Stopping:
    """Time steps under the right to exercise at any moment."""

    def __init__(self, generator: Generator, level: int, payoff: Array) -> None:
        self.generator, self.level, self.payoff = generator, level, payoff
        self.work = self.steps = 0
        terms, states = generator.plan.survey.terms, generator.states
        self.inner = (-1, -1)
        if terms.knock_in and terms.monitoring is None:
            low, high = np.searchsorted(states, (terms.lower, terms.upper)).tolist()
            self.inner = (low if terms.lower else -1, high if high < states.size else -1)
        #: For each stretch, its start and end, and the free boundaries after each step.
        self.edges: list[tuple[float, float, Array]] = []

    def advance(self, values: Array, start: float, end: float, ends: Array) -> None:
        """`ends` holds what the end states are worth if the holder does not exercise."""
        generator, found = self.generator, self.generator.plan.survey
        span = end - start
        # A kink that drifts across many standard deviations needs steps for each.
        wanted = _AMERICAN_STEPS * min(1 + math.sqrt(found.peclet) / 4, 10.0)
        steps = self.level * math.ceil(wanted * math.sqrt(span / found.terms.expiry))
        np.maximum(values[0], self.payoff, out=values[0])
        history, edges = np.array([values, values]), np.empty((steps, obstacle.MAX_EDGES))
        runs = [(1, steps)] if generator.steady else [(k, k) for k in range(1, steps + 1)]
        for first, last in runs:
            # Coefficients may jump at either end of the stretch, so stay just inside it.
            time = end - span * min((last / steps) ** 2, 1 - 1e-6)
            self.rates = generator.rates(start + span / 2 if generator.steady else time)
            obstacle.march(
                self.rates, self.payoff, span, first, last, ends, history, self.inner, edges
            )
        values[:] = history[0]
        self.edges.append((start, end, edges))
        self.steps += steps
        self.work += steps * values.size + len(runs) * 6000
