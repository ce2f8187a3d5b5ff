"""What the simulation needs from a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.validation.simulation import kernels
from sojourn.validation.simulation.kernels import COLUMNS, DEAD, HIT_TIME, NOTHING, Watch, X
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

    def __init__(self, trade: Trade, steps: int) -> None:
        """`steps` over the whole life also sets how fine any other approximation is."""
        self.trade, self.model, self.steps = trade, trade.model, steps

    def start(self, rng: Random, count: int) -> Array:
        block = np.zeros((count, COLUMNS))
        block[:, X] = math.log(self.trade.spot) if self.logs else self.trade.spot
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
