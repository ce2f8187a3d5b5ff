"""What the engines need to know of a law that is not normal: its tails and its transform."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.chains.factor import FactorGrid
from sojourn.models.base import Asset

_FREQUENCIES = np.geomspace(1e-2, 1e12, 100)


class Tailed(Asset):
    """A model whose log price has exponential tails, and perhaps a narrow core."""

    stationary = True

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

    def _factor_grid(self, expiry: float, exponent: float, fineness: float) -> FactorGrid | None:
        """The grids of a second factor that diffuses, which it leaves with odds exp(−exponent).

        A smaller `fineness` crowds them more towards the factor's lower bound.
        """
        return None


class Modulation(NamedTuple):
    """A finite set of layers, which sets the law of the next move of the log price."""

    #: What each layer counts for today.
    weights: Array
    #: From an array of s, a start and an end: matrices whose exponentials are
    #: E[exp(s·ΔX); ends in layer k | starts in layer j], for the log X of price over forward.
    exponent: Callable[[Any, float, float], Any]
    #: Those expectations themselves, if the layer also changes on dates.
    dated: Callable[[Any, float, float], Any] | None = None


class MarkovAdditive(Tailed):
    """A model whose returns depend on a hidden state, if on anything, but not on the price."""

    _state_free = True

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
    def _modulation(self, grid: FactorGrid | None, level: int) -> Modulation:
        """The hidden state as layers. One that diffuses is put on this level of `grid`."""


def smoothed(log_modulus: Callable[[Any], Array]) -> float:
    """The scale below which a law is smooth, from the logarithm of its characteristic function."""
    damped = log_modulus(1j * _FREQUENCIES) < -2.0
    alive = np.flatnonzero(~damped)
    if not damped[-1]:
        return 0.0
    return 2.0 / float(_FREQUENCIES[alive[-1] + 1 if alive.size else 0])
