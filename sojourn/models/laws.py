"""Laws that are not normal: their tails and their transform."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.models.base import Asset
from sojourn.models.process import Law, Layers, Modulation, Process, Transform, remembering

_FREQUENCIES = np.geomspace(1e-2, 1e12, 100)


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

    def _laws(self, s: Any, times: Array, edges: list[int]) -> Any:
        """E[(S/F)^s] for each s at its own time. The time changes only at these `edges`."""
        runs = itertools.pairwise(edges)
        return np.concatenate([self._characteristic(s[a:b], float(times[a]))[0] for a, b in runs])

    @abstractmethod
    def _modulation(self, grid: Layers | None, level: int) -> Modulation:
        """The hidden state as layers. One that diffuses is put on this level of `grid`."""


def smoothed(log_modulus: Callable[[Any], Array]) -> float:
    """The scale below which a law is smooth, from the logarithm of its characteristic function."""
    damped = log_modulus(1j * _FREQUENCIES) < -2.0
    alive = np.flatnonzero(~damped)
    if not damped[-1]:
        return 0.0
    return 2.0 / float(_FREQUENCIES[alive[-1] + 1 if alive.size else 0])
