"""Laws that are not normal: their tails and their transform."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.models.base import Asset
from sojourn.models.process import Law, Layers, Modulation, Process, Transform, remembering

#: Where a law's core is looked for.
FREQUENCIES = np.geomspace(1e-2, 1e12, 100)


class Bands(NamedTuple):
    """Values of s for several times, end to end."""

    s: Any
    #: The time of each, and the positions at which that changes, with 0 and the size.
    times: Array
    edges: list[int]


class Tailed(Asset):
    """A model whose log price has exponential tails, and perhaps a narrow core."""

    stationary = True

    def _law(self) -> Law:
        """These scales are dear, and one price asks for each several times."""
        variance, core = remembering(self._variance), remembering(self._core)
        return Law(self._cumulant, variance, core, self._step_core, self._jump_size)

    @abstractmethod
    def _cumulant(self, powers: Array, price: float, time: float) -> Array:
        """log E[(S/F)^power] after `time` with coefficients frozen at `price`; inf if infinite."""

    def _variance(self, price: float, time: float) -> float:
        """The variance of the log price after `time`, with coefficients frozen at `price`."""
        step = 1e-2
        while not np.isfinite(sides := self._cumulant(np.array([-step, step]), price, time)).all():
            step /= 10
        return max(float(sides.sum()) / step**2, 0.0)

    def _core(self, price: float, time: float) -> float:
        """The finest scale that the noise has smoothed out after `time`, in the log price."""
        return float(self._sample(np.array([price]), 0.0)[0]) * math.sqrt(time)

    def _step_core(self, price: float, time: float) -> float:
        """The same over a stretch of this length that need not begin today."""
        return self._core(price, time)

    def _jump_size(self) -> float:
        """The typical size of the smaller jumps, if they have one."""
        return math.inf


class MarkovAdditive(Tailed):
    """A model whose returns depend on a hidden state, if on anything, but not on the price."""

    _state_free = True

    def _process(self) -> Process:
        process = super()._process()
        process.transform = self._transform()
        return process

    def _transform(self) -> Transform:
        return Transform(self._characteristic, self._modulation, self._cost, self._rounding, {})

    def _cost(self) -> float:
        """The time that `_characteristic` takes for each s, in nanoseconds."""
        return 200.0

    def _rounding(self, time: float) -> float:
        """Its rounding error, in units of a simple formula's."""
        return 1.0

    @abstractmethod
    def _characteristic(self, s: Any, time: float) -> Any:
        """E[(S/F)^s] at `time` for an array of complex s, and its derivative by that time."""

    def _laws(self, bands: Bands) -> Any:
        """E[(S/F)^s] for each s at its own time."""
        s, times, edges = bands
        runs = [(a, b) for a, b in itertools.pairwise(edges) if b > a]
        return np.concatenate([self._characteristic(s[a:b], float(times[a]))[0] for a, b in runs])

    def _gradients(self, names: Sequence[str], laws: Any, bands: Bands) -> Any:
        """The derivatives of these `_laws`, a row for each name; or None, to take differences."""
        return None

    def _scales(self, powers: Array, times: Array) -> tuple[Array, list[float]]:
        """For each of several times: a row of cumulants, and the law's core."""
        law, each = self._process().law, times.tolist()
        return np.array([law.cumulant(powers, 1.0, t) for t in each]), [
            law.core(1.0, t) for t in each
        ]

    @abstractmethod
    def _modulation(self, grid: Layers | None, level: int) -> Modulation:
        """The hidden state as layers. One that diffuses is put on this level of `grid`."""


def smoothed(log_modulus: Callable[[Any], Array]) -> float:
    """The scale below which a law is smooth, from the logarithm of its characteristic function."""
    return core_of(log_modulus(1j * FREQUENCIES))


def core_of(log_moduli: Array) -> float:
    """The same, from that logarithm's values at `FREQUENCIES`."""
    damped = log_moduli < -2.0
    alive = np.flatnonzero(~damped)
    if not damped[-1]:
        return 0.0
    return 2.0 / float(FREQUENCIES[alive[-1] + 1 if alive.size else 0])
