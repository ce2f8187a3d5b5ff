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
from sojourn.models.laws import MarkovAdditive, Modulation, Tailed, smoothed

#: States from one index up to another, the table of their jumps, and each state's multiple of it.
Jumps = tuple[tuple[int, int], Array, Array]


class JumpModel(OneFactor, Tailed):
    """A diffusion, which may vanish, plus jumps of the log price."""

    @abstractmethod
    def _jumps(self, prices: Array, start: float, end: float, level: int) -> Iterator[Jumps]:
        """The jump measure, averaged from `start` to `end`, for all but the two end prices."""

    def _pieces(self, start: float, end: float, level: int) -> list[tuple[float, float]]:
        """Stretches of time on each of which the generator is taken as constant."""
        return [(start, end)]


class Additive(JumpModel, MarkovAdditive):
    """A model whose log price has independent increments, and so a characteristic function."""

    _smooth = True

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

    def _lattice(self) -> tuple[float, float, float] | None:
        """If the jumps gather about one size: their rate, that size, and their spread."""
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

    def _characteristic(self, s: Any, time: float) -> Any:
        law, start = np.exp(self._exponent(s, 0.0, time)), 0.0 if self.stationary else 0.999 * time
        return law, law * self._exponent(s, start, time) / (time - start)

    def _modulation(self, grid: Any, level: int) -> Modulation:
        return Modulation(np.ones(1), lambda s, *span: self._exponent(s, *span)[:, None, None])

    def _core(self, price: float, time: float) -> float:
        return smoothed(lambda s: self._envelope(s.imag, time, self._exponent(s, 0.0, time)))

    def _envelope(self, frequencies: Array, time: float, exponent: Any) -> Array:
        """The most that the real part of this `exponent` is, at each frequency or a higher one."""
        return exponent.real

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
