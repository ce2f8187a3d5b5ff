"""What a contract pays, as a function of the asset's price."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn._overrides import overrides, refusal
from sojourn.contracts.payments import Digital, Fixed, Function, Payment, Vanilla


class BasePayoff(Frozen, ABC):
    @abstractmethod
    def _payment(self) -> Payment:
        """What the built-in class pays."""

    def __call__(self, prices: ArrayLike) -> Array:
        """The payoff at these prices, broadcast against an array of strikes."""
        return self._payment()(prices)


def payment_of(payoff: BasePayoff) -> Payment:
    """What it pays; by its own function, if a subclass redefines that."""
    payment = payoff._payment()
    if not (names := overrides(payoff)):
        return payment
    if names != ("__call__",) or np.ndim(payment.strikes):
        raise refusal(payoff, "use Payoff(function), with one strike at a time")
    return Function(payoff, sorted({*payment.kinks, payment.strikes}))


def check_strike(strike: ArrayLike, least: float = -1e100) -> float | Array:
    return check.number_or_array("strike", strike, least=least, most=1e100)


@dataclass(frozen=True, eq=False)
class Struck(BasePayoff):
    strike: float | Array

    def __post_init__(self) -> None:
        self._set("strike", check_strike(self.strike))


@dataclass(frozen=True, eq=False)
class Call(Struck):
    """max(S − strike, 0). The strike may be an array."""

    def _payment(self) -> Payment:
        return Vanilla(self.strike, 1)


@dataclass(frozen=True, eq=False)
class Put(Struck):
    """max(strike − S, 0). The strike may be an array."""

    def _payment(self) -> Payment:
        return Vanilla(self.strike, -1)


@dataclass(frozen=True, eq=False)
class _Digital(Struck):
    amount: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("amount", check.amount("amount", self.amount))


@dataclass(frozen=True, eq=False)
class DigitalCall(_Digital):
    """`amount` if S >= strike. The strike may be an array."""

    def _payment(self) -> Payment:
        return Digital(self.strike, 1, self.amount)


@dataclass(frozen=True, eq=False)
class DigitalPut(_Digital):
    """`amount` if S < strike. The strike may be an array."""

    def _payment(self) -> Payment:
        return Digital(self.strike, -1, self.amount)


@dataclass(frozen=True, eq=False)
class Cash(BasePayoff):
    """`amount`, whatever the price."""

    amount: float = 1.0

    def __post_init__(self) -> None:
        self._set("amount", check.amount("amount", self.amount))

    def _payment(self) -> Payment:
        return Fixed(self.amount)


@dataclass(frozen=True, eq=False)
class Payoff(BasePayoff):
    """Any function of the price.

    Parameters
    ----------
    function : function of an array of prices
    kinks : sequence of prices
        Where the function or its slope jumps. Others are located by a search, which can miss a
        feature narrower than about 1/100 of the price's standard deviation.
    """

    function: Callable[[Array], ArrayLike]
    kinks: Sequence[float] = ()

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise check.reject("function", "a function of an array of prices", self.function)
        self._set("kinks", tuple(np.unique(check.array("kinks", self.kinks)).tolist()))

    def _payment(self) -> Payment:
        return Function(self.function, self.kinks)
