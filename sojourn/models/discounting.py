"""What the engines need from a model whose state sets the short rate, or is a finite chain's."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.models.base import Model


class Resolution(NamedTuple):
    """What a grid must cover. A finite chain ignores it."""

    #: The shortest time over which a kink spreads (0 if there is none), the last date with one,
    #: and the last payment.
    gap: float
    expiry: float
    horizon: float
    #: The odds of leaving the grid are below exp(−exponent).
    exponent: float
    level: int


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


class Discounting(Model, ABC):
    # Whether the states are the model's own, so that nothing is left to refine.
    _finite = False
    _forward = False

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

    def _constant(self) -> float:
        """A volatility by which `greeks` sizes its move of the rate."""
        return 0.3


def one_period(values: Array, generator: Any, readers: Any, line: int) -> Lattice:
    """A lattice whose values are the short rate."""
    from scipy import sparse

    return Lattice(values, np.empty(0), [generator], [values], sparse.csr_array(readers), line)
