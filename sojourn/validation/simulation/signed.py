"""Paths of a price that may be zero or negative. They hold the price itself, with no offset."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.market import knots
from sojourn.validation.simulation import dynamics
from sojourn.validation.simulation.dynamics import UNWATCHED, Dynamics, Random
from sojourn.validation.simulation.kernels import AREA, SEEN, Watch, X
from sojourn.validation.trade import Trade


def move(
    block: Array,
    rng: Random,
    watch: Watch,
    ends: Array,
    variances: Array | float,
    time: float,
    dt: float,
) -> None:
    """As `dynamics.move`, whose own area is that under an exponential."""
    if watch[0] == AREA:
        block[:, SEEN] += dt * (block[:, X] + ends) / 2
        watch = UNWATCHED
    dynamics.move(block, rng, watch, ends, variances, time, dt, -math.inf)


def _has_drift(trade: Trade) -> bool:
    end = trade.claim.horizon
    return any(trade.growth(0.0, time) for time in (*knots(trade.market, end), end))


class Normal(Dynamics):
    """`Bachelier`, whose steps are exactly normal. With no drift, so are its bridges."""

    logs, signed, exact = False, True, True

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        self.bridged = not _has_drift(trade)

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        for time, dt, growth in self.stretches(start, end, steps):
            variance = self.model.sigma**2 * dt
            spread = math.sqrt(variance * (math.expm1(2 * growth) / (2 * growth) if growth else 1))
            ends = block[:, X] * math.exp(growth) + spread * rng.standard_normal(len(block))
            move(block, rng, watch, ends, variance, time, dt)


class Shifted(Dynamics):
    """`Displaced`. S + shift is lognormal, less the drift that the shift lacks.

    That part is integrated by the trapezoidal rule, which keeps the mean exact.
    """

    logs, signed = False, True

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        self.exact = not _has_drift(trade)

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        sigma, shift = self.model.sigma, self.model.shift
        for time, dt, growth in self.stretches(start, end, steps):
            spread, before = sigma * math.sqrt(dt), block[:, X] + shift
            noise = np.exp(spread * (rng.standard_normal(len(block)) - spread / 2))
            after = before * math.exp(growth) * noise - shift * math.expm1(growth) * (1 + noise) / 2
            move(block, rng, watch, after - shift, spread**2 * np.abs(before * after), time, dt)
