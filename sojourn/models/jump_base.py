"""What the engines need from a model with jumps."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.chains import measure
from sojourn.models.base import OneFactor

#: States from one index up to another, the table of their jumps, and each state's multiple of it.
Jumps = tuple[tuple[int, int], Array, Array]


class JumpModel(OneFactor):
    """A diffusion, which may vanish, plus jumps of the log price."""

    stationary = True

    @abstractmethod
    def _jumps(self, prices: Array, start: float, end: float, level: int) -> Iterator[Jumps]:
        """The jump measure, averaged from `start` to `end`, for all but the two end prices."""

    @abstractmethod
    def _cumulant(self, powers: Array, price: float, time: float) -> Array:
        """log E[(S/F)^power] after `time` with coefficients frozen at `price`; inf if infinite."""

    def _variance(self, price: float, time: float) -> float:
        """The variance of the log price after `time`, with coefficients frozen at `price`."""
        step = 1e-2
        while not np.isfinite(found := self._cumulant(np.array([-step, step]), price, time)).all():
            step /= 10
        return max(float(found.sum()) / step**2, 0.0)

    def _core(self, price: float, time: float) -> float:
        """The finest scale that the noise has smoothed out after `time`, in the log price."""
        return float(self._sample(np.array([price]), 0.0)[0]) * math.sqrt(time)

    def _jump_size(self) -> float:
        """The typical size of the smaller jumps, if they have one."""
        return math.inf

    def _step_core(self, price: float, time: float) -> float:
        """The same over a stretch of this length that need not begin today."""
        return self._core(price, time)

    def _pieces(self, start: float, end: float, level: int) -> list[tuple[float, float]]:
        """Stretches of time on each of which the generator is taken as constant."""
        return [(start, end)]


class Additive(JumpModel):
    """A model whose log price has independent increments, and so a characteristic function."""

    _smooth = True
    _state_free = True

    @abstractmethod
    def _density(self, y: Array, start: float, end: float) -> Array:
        """The Lévy density of the log-jump, averaged over a stretch of time."""

    @abstractmethod
    def _raw(self, s: Any, time: float) -> Any:
        """log E[exp(s·J)] for the sum J of the jumps by `time`, at a complex s."""

    def _strip(self, time: float) -> tuple[float, float]:
        """The real s between which `_raw` is finite."""
        return -math.inf, math.inf

    def _landmarks(self) -> Array | None:
        """Log-jumps around which the density changes quickly."""
        return None

    def _constant(self) -> float:
        """The volatility of the diffusion."""
        return 0.0

    def _additive(self) -> "Additive":
        return self

    def _tilt(self) -> float | None:
        """θ, if the jumps are a Brownian motion with drift θ on a subordinator's clock."""
        return None

    def volatility(self, prices: Array, time: float) -> Array:
        return np.full(np.shape(prices), self._constant())

    def _drift(self, time: float) -> float:
        return -float(np.real(self._raw(1.0 + 0j, time)))

    def _exponent(self, s: Any, start: float, end: float) -> Any:
        """log E[exp(s·ΔX)] for the log of the price over its forward."""
        total = self._raw(s, end) + s * self._drift(end)
        if start:
            total = total - self._raw(s, start) - s * self._drift(start)
        return total + self._constant() ** 2 * (end - start) / 2 * s * (s - 1)

    def _cumulant(self, powers: Array, price: float, time: float) -> Array:
        low, high = self._strip(time)
        inside = (powers > low) & (powers < high)
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._exponent(np.where(inside, powers, 0.0) + 0j, 0.0, time).real
        return np.where(inside & np.isfinite(values), values, np.inf)

    def _core(self, price: float, time: float) -> float:
        frequencies = np.geomspace(1e-2, 1e12, 100)
        damped = self._exponent(1j * frequencies, 0.0, time).real < -2.0
        # A lattice of jumps brings the characteristic function back, so look from the far end.
        alive = np.flatnonzero(~damped)
        if not damped[-1]:
            return 0.0
        return 2.0 / frequencies[alive[-1] + 1 if alive.size else 0]

    def _table(self, start: float, end: float) -> Array:
        knots = measure.log_sizes(32, self._landmarks())
        return measure.tabulate(lambda y: self._density(y, start, end), knots)

    def _jumps(self, prices: Array, start: float, end: float, level: int) -> Iterator[Jumps]:
        yield (1, prices.size - 1), self._table(start, end), np.ones(prices.size)


def graded_pieces(start: float, end: float, count: int, power: float) -> list[tuple[float, float]]:
    """`count` stretches that are of equal length in time**power."""
    edges = np.linspace(start**power, end**power, count + 1) ** (1 / power)
    edges[0], edges[-1] = start, end
    return list(pairwise(edges.tolist()))
