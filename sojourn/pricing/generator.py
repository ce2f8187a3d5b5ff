"""The rates of the chain that a plan is solved on."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.chains.moments import match_moments
from sojourn.market import accrued, forward
from sojourn.pricing.job import Scenario
from sojourn.pricing.plan import Plan

_ONE = np.ones(1)


class Generator:
    """The killed, discounted chain of one scenario on one grid, at any time."""

    def __init__(
        self,
        plan: Plan,
        scenario: Scenario,
        states: Array,
        closed: tuple[bool, bool],
        weights: Array = _ONE,
    ) -> None:
        #: What each state of a second factor counts for today. Values have a row for each.
        self.weights, self.layers = weights, weights.size
        self.plan, self.states, self.closed = plan, states, closed
        self.scenario = scenario
        self.model, self.market, _ = scenario
        self.moving = plan.survey.moving
        sigma = self.model._constant()
        self.steady = sigma is not None or (self.model.stationary and not self.moving)
        self.volatility = None if sigma is None else np.array([sigma])
        self._key = (math.nan, math.nan)
        #: The latest rates, and a bound on their spectrum.
        self.latest, self.growth = states, 0.0

    def spread(self, values: Array) -> Array:
        """Each row, once for each layer."""
        return values if self.layers == 1 else np.repeat(values, self.layers, axis=0)

    def gather(self, values: Array) -> Array:
        """Each row at today's factor; exactly so where its layers are equal."""
        if self.layers == 1:
            return values
        layered = values.reshape(-1, self.layers, values.shape[1])
        nearest = layered[:, self.weights.argmax()]
        return nearest + self.weights @ (layered - nearest[:, None])

    def frame(self, time: float) -> float:
        """The ratio of price to state. Every scenario takes the first one's, with its grid."""
        return self.plan.job.growth(time) if self.moving else 1.0

    def carry(self, time: float) -> tuple[float, float]:
        """The interest rate, and the forward's drift relative to the grid."""
        rate = forward(self.market.rate, time)
        drift = rate - forward(self.market.dividend_yield, time)
        if self.moving:
            base = self.plan.job.scenarios[0].market
            drift -= forward(base.rate, time) - forward(base.dividend_yield, time)
        return rate, drift

    def rebate_unit(self, time: float) -> float:
        """What one unit of rebate is worth at a hit at `time`."""
        terms, rate = self.plan.survey.terms, self.market.rate
        if terms.rebate_at_hit or time == terms.expiry:
            return 1.0
        return math.exp(accrued(rate, time) - accrued(rate, terms.expiry))

    def kills(self, time: float, creep: float = 0.0) -> Array:
        """The rate of discounting in each state, and last for one unit of rebate.

        `creep` is how much faster than the forward the grid moves.
        """
        (rate, drift), n = self.carry(time), self.states.size
        hit = 0.0 if self.plan.survey.terms.rebate_at_hit else rate
        kills = np.full(n + 1, rate)
        kills[0], kills[n] = hit if self.closed[0] else rate, hit
        kills[n - 1] = hit if self.closed[1] else rate - drift + creep
        return kills

    def first_stretch(self) -> float:
        """How long to average today's generator over. A Sato process's is singular at time 0."""
        expiry = self.plan.survey.terms.expiry
        return min(expiry, 1e-5 if self.model.stationary else 1 / 365)

    def rates(self, time: float) -> Array:
        """The same array as last time, if nothing has changed."""
        rate, drift = self.carry(time)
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
            self.latest = match_moments(self.states, self.volatility, drift, rate, *ends)
            self._key, self.growth = (rate, drift), max(0.0, -rate, drift - rate)
        return self.latest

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
