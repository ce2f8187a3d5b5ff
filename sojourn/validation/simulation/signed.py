"""Paths of a price that may be zero or negative. They hold the price itself, with no offset."""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.market import knots
from sojourn.validation.simulation.dynamics import Diffusing, Random
from sojourn.validation.trade import Trade


def _has_drift(trade: Trade) -> bool:
    end = trade.claim.horizon
    return any(trade.growth(0.0, time) for time in (*knots(trade.market, end), end))


class Normal(Diffusing):
    """`Bachelier`, whose steps are exactly normal. With no drift, so are its bridges."""

    logs, signed, exact = False, True, True

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        self.bridged = self.of_endpoint = not _has_drift(trade)

    def step(
        self, x: Array, noise: Array, rng: Random, time: float, dt: float, growth: float
    ) -> tuple[Array, Any]:
        variance = self.model.sigma**2 * dt
        spread = math.sqrt(variance * (math.expm1(2 * growth) / (2 * growth) if growth else 1))
        return x * math.exp(growth) + spread * noise, variance


class Shifted(Diffusing):
    """`Displaced`. S + shift is lognormal, less the drift that the shift lacks.

    That part is integrated by the trapezoidal rule, which keeps the mean exact.
    """

    logs, signed = False, True

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        self.exact = self.of_endpoint = not _has_drift(trade)

    def step(
        self, x: Array, noise: Array, rng: Random, time: float, dt: float, growth: float
    ) -> tuple[Array, Any]:
        shift, spread = self.model.shift, self.model.sigma * math.sqrt(dt)
        before, factor = x + shift, np.exp(spread * (noise - spread / 2))
        after = before * math.exp(growth) * factor - shift * math.expm1(growth) * (1 + factor) / 2
        return after - shift, spread**2 * np.abs(before * after)
