"""Coordinates z that move with a price's drift and dividends, and so are Brownian motions.

The spot is at z = 0, and z has a volatility of about 1. A price is found from the `parts` that each
axis adds to z; at a time, just after its dividend if that is `paid`, and else just before.
"""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import MAX_LOG
from sojourn.contracts.claim import SAME_TIME
from sojourn.market import Drop, Market, carry, forward_drift, joined
from sojourn.models.process import Process, required
from sojourn.pricing.job import Job

#: A coordinate is scaled for a standard deviation of at least this share of the price. A smaller
#: one would give derivatives no room.
LEAST_DEVIATION = 1e-3


class Moving:
    #: The price's change with z at the spot: of its logarithm, if it is lognormal.
    scale: float
    moves, rough, steady, kinks, tilt = True, False, True, np.empty(0), 0.0

    def __init__(self, job: Job, tail: float) -> None:
        """`job` is of this asset alone. It reaches as far as probability exp(−tail²/2) does."""
        self.job, self.tail, self.spot, self.market = job, tail, job.spots.item(), job.market
        self.knots: Sequence[float] = ()

    def under(self, market: Market) -> Any:
        """The coordinate to use in a scenario with this market."""
        return self

    def _drop(self, time: float, paid: bool) -> Drop:
        """The dividends so far, in today's units of the forward."""
        last = time + (SAME_TIME if paid else -SAME_TIME)
        due = ((when, drop) for when, drop in self.job.dividends if when <= last)
        return joined(drop.deflated(math.exp(carry(self.market, when))) for when, drop in due)


class Lognormal(Moving):
    """price = exp(centre + scale·z), for a price with no cash dividends."""

    def __init__(self, job: Job, tail: float) -> None:
        super().__init__(job, tail)
        self.sigma = required(job.process.sigma)
        #: The law that is weighted by the price gives z this drift.
        self.scale = self.tilt = max(self.sigma, LEAST_DEVIATION / math.sqrt(job.claim.expiry))

    def _centre(self, time: float, paid: bool = True) -> float:
        kept = self.spot * self._drop(time, paid).kept
        return math.log(kept) + carry(self.market, time) - self.sigma**2 * time / 2

    def span(self, time: float) -> tuple[float, float]:
        """The prices within reach by this time."""
        reach = self.scale * (self.tail * math.sqrt(time) + self.scale * time)
        ends = np.add(sorted([math.log(self.spot), self._centre(time)]), [-reach, reach])
        return math.exp(max(ends[0], -MAX_LOG)), math.exp(min(ends[1], MAX_LOG))

    def prices(self, parts: Sequence[Array], time: float, paid: bool = True) -> Array:
        factors = (np.exp(self.scale * part) for part in parts)
        return functools.reduce(np.multiply, factors, np.exp(self._centre(time, paid)))

    def place(self, price: float, time: float, paid: bool = True) -> float:
        return (math.log(price) - self._centre(time, paid)) / self.scale if price > 0 else -math.inf

    def slopes(self) -> tuple[float, float]:
        """The price's first two derivatives at the spot."""
        return self.spot * self.scale, self.spot * self.scale**2

    def coefficients(self, process: Process, market: Market, z: Any, time: float) -> Any:
        """The drift and the volatility of z, in a scenario."""
        sigma = required(process.sigma)
        drift = forward_drift(market, time) - forward_drift(self.market, time)
        return (drift - (sigma**2 - self.sigma**2) / 2) / self.scale, sigma / self.scale


class Normal(Moving):
    """price = centre + growth·scale·z, for Bachelier's. Each scenario follows its own forward."""

    def __init__(self, job: Job, tail: float) -> None:
        super().__init__(job, tail)
        least = LEAST_DEVIATION * abs(self.spot) / math.sqrt(job.claim.expiry)
        self.scale = max(_noise(job.process), least) or LEAST_DEVIATION
        self.steady = job.market.rate == job.market.dividend_yield and job.drop.kept == 1
        self.steady &= job.bumped is None

    def under(self, market: Market) -> "Normal":
        own = copy.copy(self)
        own.market = market
        return own

    def _line(self, time: float, paid: bool = True) -> tuple[float, float]:
        drop, growth = self._drop(time, paid), math.exp(carry(self.market, time))
        return growth * drop.after(self.spot), growth * drop.kept * self.scale

    def span(self, time: float) -> tuple[float, float]:
        centre, slope = self._line(time)
        reach = self.tail * max(slope, self.scale) * math.sqrt(time)
        return min(centre, self.spot) - reach, max(centre, self.spot) + reach

    def prices(self, parts: Sequence[Array], time: float, paid: bool = True) -> Array:
        centre, slope = self._line(time, paid)
        return functools.reduce(np.add, (slope * part for part in parts), np.array(centre))

    def place(self, price: float, time: float, paid: bool = True) -> float:
        centre, slope = self._line(time, paid)
        return (price - centre) / slope

    def slopes(self) -> tuple[float, float]:
        return self.scale, 0.0

    def coefficients(self, process: Process, market: Market, z: Any, time: float) -> Any:
        return 0.0, _noise(process) / self._line(time)[1]


def _noise(process: Process) -> float:
    return required(required(process.signed).noise)
