"""The base class of models whose state sets the short rate, or is a finite chain's."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.models.base import Dynamics
from sojourn.models.process import Process, StateSpace

#: A typical volatility, by which `greeks` sizes its move of the rate.
_VOLATILITY = 0.3


class Resolution(NamedTuple):
    """What a grid must cover. A finite chain ignores it."""

    #: The shortest time over which a kink spreads (0 if there is none), the last date with one,
    #: and the last payment.
    gap: float
    expiry: float
    horizon: float
    #: The probability of leaving the grid is below exp(−exponent).
    exponent: float
    level: int


class Shift(NamedTuple):
    """A part of the short rate that is the same in every state, and changes with time."""

    #: time ↦ its value just after then, and its integral up to then.
    level: Callable[[float], float]
    accrued: Callable[[float], float]
    #: It is smooth between these times.
    knots: Array


NO_SHIFT = Shift(lambda time: 0.0, lambda time: 0.0, np.empty(0))


class Lattice(NamedTuple):
    """A model's states, with a generator and rates for each period between `times`."""

    #: What a payoff is a function of.
    values: Array
    times: Array
    generators: list[Any]
    rates: list[Array]
    #: Sparse rows that read a value, its delta and its gamma: [3 × starts, states].
    readers: Any
    #: If not 0, each run of this many states samples a smooth function.
    line: int = 0
    #: For each period, the rate at which a bond's holder recovers its face through default.
    recoveries: list[Array] | None = None
    #: It adds to both `values` and `rates`. Only a lattice that is refined may have one.
    shift: Shift = NO_SHIFT
    #: Whether the line's factor stays in today's state, so that no kink or step along it spreads.
    at_rest: bool = False


class Discounting(Dynamics):
    # Whether the states are the model's own, so that nothing is left to refine.
    _finite = False

    def _process(self) -> Process:
        process = super()._process()
        process.states = self._state_space()
        return process

    def _state_space(self) -> StateSpace:
        return StateSpace(self._starts, self._lattice, self._finite, self._own_rates)

    @property
    def _own_rates(self) -> bool:
        """Whether its rates take the place of a market's."""
        return True

    @abstractmethod
    def _starts(self, spots: Any) -> float | Array:
        """Today's value of the state, given the market's spot or None."""

    @abstractmethod
    def _lattice(self, starts: Array, resolution: Resolution, base: Any) -> Lattice:
        """On the grid of `base`, which is this model or one that differs from it slightly."""

    def _sample(self, prices: Array, time: float) -> Array:
        return np.full(np.shape(prices), _VOLATILITY)


def one_period(values: Array, generator: Any, readers: Array, line: int) -> Lattice:
    """A lattice whose values are the short rate."""
    from scipy import sparse

    rows, columns = readers.nonzero()
    entries = readers[rows, columns], columns, rows.searchsorted(np.arange(len(readers) + 1))
    compressed = sparse.csr_array(entries, readers.shape)
    return Lattice(values, np.empty(0), [generator], [values], compressed, line)
