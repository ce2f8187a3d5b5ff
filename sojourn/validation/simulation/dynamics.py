"""What the simulation needs from a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.validation.simulation import kernels
from sojourn.validation.simulation.kernels import (
    AREA,
    COLUMNS,
    DEAD,
    HIT_TIME,
    NOTHING,
    SEEN,
    Watch,
    X,
)
from sojourn.validation.trade import Trade

Random = np.random.Generator
UNWATCHED: Watch = (NOTHING, -math.inf, math.inf)


class Dynamics(ABC):
    #: Whether X is the logarithm of what the payoff is of.
    logs = True
    #: Whether one step of any length has no bias: if nothing is watched during it, and if an
    #: extremum or one barrier is.
    exact = bridged = False
    #: Whether `mixture` applies.
    mixed = False
    #: Whether the paths have a rate of interest or of default of their own.
    discounts = False
    #: Whether X is a price that diffuses through zero, and that nothing absorbs.
    signed = False
    #: The jumps on one path.
    events = 0.0
    #: The numbers that a step holds for each path, beyond the few that any does.
    extra_entries = 0

    def __init__(self, trade: Trade, steps: int) -> None:
        """`steps` over the whole life also sets how fine any other approximation is."""
        self.trade, self.model, self.steps = trade, trade.model, steps

    def coordinate(self, price: float) -> float:
        return math.log(price) if self.logs else price

    def coordinates(self, prices: Array) -> Array:
        """Where X is a logarithm, a price at or below zero is absorbed."""
        return np.where(prices > 0, np.log(prices.clip(TINY)), DEAD) if self.logs else prices

    def price(self, x: Array) -> Array:
        return np.where(x > DEAD, np.exp(x.clip(max=300)), 0.0) if self.logs else x

    def levels(self, lower: float, upper: float) -> tuple[float, float]:
        """The coordinates of two barriers. A lower one of 0 is none."""
        return self.coordinate(lower) if lower else -math.inf, self.coordinate(upper)

    def start(self, rng: Random, count: int) -> Array:
        block = np.zeros((count, COLUMNS))
        block[:, X] = self.coordinate(self.trade.spot)
        block[:, HIT_TIME] = math.inf
        return block

    @abstractmethod
    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None: ...

    def mixture(
        self, block: Array, rng: Random, start: float, end: float, steps: int
    ) -> tuple[Array, Array]:
        """Draw all but the price's own noise. The log return then has this mean and variance."""
        raise NotImplementedError

    def times(self, start: float, end: float, steps: int) -> tuple[float, float, int, float]:
        return start, (end - start) / steps, steps, self.trade.growth(start, end) / (end - start)

    def stretches(
        self, start: float, end: float, steps: int
    ) -> Iterator[tuple[float, float, float]]:
        """The start and length of each step, and the forward's growth over it."""
        _, dt, _, growth = self.times(start, end, steps)
        return ((start + k * dt, dt, growth * dt) for k in range(steps))

    def move(
        self,
        block: Array,
        rng: Random,
        watch: Watch,
        ends: Array,
        variances: Any,
        time: float,
        dt: float,
    ) -> None:
        """As `move`, also for a signed price: nothing absorbs it, and its area is that under X."""
        if self.signed and watch[0] == AREA:
            block[:, SEEN] += dt * (block[:, X] + ends) / 2
            watch = UNWATCHED
        move(block, rng, watch, ends, variances, time, dt, -math.inf if self.signed else DEAD)


class Diffusing(Dynamics):
    """A step is driven by one normal draw, so that those of several can be correlated."""

    #: Whether a step is exactly a function of where the Brownian motion ends.
    of_endpoint = False

    @abstractmethod
    def step(
        self, x: Array, noise: Array, rng: Random, time: float, dt: float, growth: float
    ) -> tuple[Array, Any]:
        """Where each X ends, and the variance of its bridge."""

    def volatility(self, x: Array, time: float) -> Array:
        """The size of the noise in X."""
        return self.model._noise(x)

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        for time, dt, growth in self.stretches(start, end, steps):
            step = self.step(block[:, X], rng.standard_normal(len(block)), rng, time, dt, growth)
            self.move(block, rng, watch, *step, time, dt)


def move(
    block: Array,
    rng: Random,
    watch: Watch,
    ends: Array,
    variances: Any,
    time: float,
    dt: float,
    dead: float = DEAD,
) -> None:
    """Take each path to its end, along a bridge with this variance. One at `dead` stays there."""
    variances = np.array(np.broadcast_to(variances, ends.shape), float)
    kernels.observe(block, rng, watch, np.ascontiguousarray(ends), variances, time, dt, dead)
