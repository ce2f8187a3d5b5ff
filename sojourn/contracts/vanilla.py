"""Contracts that differ only in when they may be exercised."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from sojourn.contracts.base import Contract, as_times, check_dates
from sojourn.contracts.claim import Claim
from sojourn.contracts.payoffs import BasePayoff


@dataclass(frozen=True, eq=False)
class European(Contract):
    """Pays `payoff` at `expiry`, in years from today.

    Every contract that has an expiry also takes `payment`: a later time, at which what is due at
    expiry is paid.
    """

    payoff: BasePayoff
    expiry: float
    _: KW_ONLY
    payment: float | None = None

    _combines = True

    def _claim(self) -> Claim:
        return Claim(self._payment, self.expiry)


@dataclass(frozen=True, eq=False)
class American(Contract):
    """Pays `payoff` when the holder chooses, and at `expiry` otherwise."""

    payoff: BasePayoff
    expiry: float
    _: KW_ONLY
    payment: float | None = None

    _combines = True

    def _claim(self) -> Claim:
        return Claim(self._payment, self.expiry, rights=None)


@dataclass(frozen=True, eq=False)
class Bermudan(Contract):
    """Pays `payoff` on the one of `dates` that the holder chooses, and at `expiry` otherwise.

    `dates` is a sequence of times in any order, or n for ``expiry * i / n`` with i = 1…n.
    """

    payoff: BasePayoff
    expiry: float
    dates: int | Sequence[float]
    _: KW_ONLY
    payment: float | None = None

    _combines = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("dates", check_dates("dates", self.dates, self.expiry))

    def _claim(self) -> Claim:
        return Claim(self._payment, self.expiry, rights=as_times(self.dates, self.expiry))
