"""Payoffs on several assets. Each turns the prices into one number, and hands it to `payoff`."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.combination import Combination
from sojourn.contracts.payments import Payment
from sojourn.contracts.payoffs import BasePayoff, payment_of


@dataclass(frozen=True, eq=False)
class Combined(BasePayoff):
    payoff: BasePayoff

    def __post_init__(self) -> None:
        if not isinstance(self.payoff, BasePayoff) or isinstance(self.payoff, Combined):
            allowed = "a Call, Put, DigitalCall, DigitalPut, Cash or Payoff(function)"
            raise check.reject("payoff", allowed, self.payoff)

    @abstractmethod
    def _combination(self) -> Combination: ...

    def _payment(self) -> Payment:
        return payment_of(self.payoff)

    def __call__(self, prices: ArrayLike) -> Array:
        """The payoff at these prices, whose last axis runs over the assets."""
        given = np.atleast_1d(check.array("prices", prices))
        return self._payment()(self._combination().of(given.shape[-1])(given))

    def _check_weights(self, given: object, above: float | None = None) -> None:
        weights = check.array("weights", given, above=above, **check.SIGNED_RANGE)
        if weights.ndim != 1 or weights.size < 2 or not weights.any():
            raise check.reject("weights", "a number for each asset, not all of them 0", given)
        self._set("weights", tuple(weights.tolist()))


@dataclass(frozen=True, eq=False)
class Spread(Combined):
    """`payoff` of S₁ − S₂. ``Spread(Call(0))`` is the option to exchange one asset for another.

    Examples
    --------
    >>> import sojourn as sj
    >>> float(Spread(sj.Call(5))([110, 100]))
    5.0
    """

    def _combination(self) -> Combination:
        return Combination(0, np.array([1.0, -1.0]), "the weights of a Spread, 1 and −1,")


@dataclass(frozen=True, eq=False)
class Basket(Combined):
    """`payoff` of Σ weightᵢ·Sᵢ. A weight may have either sign."""

    weights: Sequence[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_weights(self.weights)

    def _combination(self) -> Combination:
        return Combination(0, np.array(self.weights))


@dataclass(frozen=True, eq=False)
class _Ranked(Combined):
    weights: Sequence[float] | None = None

    _way: ClassVar[int]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None:
            self._check_weights(self.weights, above=0)

    def _combination(self) -> Combination:
        return Combination(self._way, None if self.weights is None else np.array(self.weights))


@dataclass(frozen=True, eq=False)
class BestOf(_Ranked):
    """`payoff` of the largest weightᵢ·Sᵢ. The weights are positive, and 1 by default."""

    _way = 1


@dataclass(frozen=True, eq=False)
class WorstOf(_Ranked):
    """`payoff` of the least weightᵢ·Sᵢ. The weights are positive, and 1 by default."""

    _way = -1
