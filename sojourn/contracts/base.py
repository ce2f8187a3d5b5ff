"""The base class of contracts, and the checks that they share."""

import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn._overrides import overrides, refusal
from sojourn.contracts.claim import SAME_TIME, Claim
from sojourn.contracts.payments import Payment
from sojourn.contracts.payoffs import BasePayoff, payment_of
from sojourn.errors import InputError

MAX_DATES = 100_000
MAX_EXPIRY = 1000.0


class Contract(Frozen, ABC):
    payoff: BasePayoff
    expiry: float

    @abstractmethod
    def _claim(self) -> Claim: ...

    @property
    def _payment(self) -> Payment:
        return payment_of(self.payoff)

    def __post_init__(self) -> None:
        if not isinstance(self.payoff, BasePayoff):
            allowed = "a Call, Put, DigitalCall, DigitalPut, Cash or Payoff(function)"
            raise check.reject("payoff", allowed, self.payoff)
        self._set("expiry", check.number("expiry", self.expiry, least=0, most=MAX_EXPIRY))


def claim_of(contract: Any) -> Claim:
    """The claim that a caller's contract states."""
    if not isinstance(contract, Contract):
        raise check.reject("contract", "a contract, such as European(Call(100), 1.0)", contract)
    if overrides(contract):
        raise refusal(contract, "pass it as an argument")
    return contract._claim()


def check_dates(name: str, dates: Any, expiry: float) -> int | tuple[float, ...]:
    """A count as it is; times sorted and without repeats."""
    if isinstance(dates, numbers.Integral):
        return check.count(name, dates, 1, MAX_DATES)
    allowed = f"a whole number of dates, or a sequence of 1 to {MAX_DATES:,} times"
    if isinstance(dates, str) or not hasattr(dates, "__len__"):
        raise check.reject(name, allowed, dates)
    if getattr(dates, "ndim", 1) != 1 or not 0 < len(dates) <= MAX_DATES:
        raise check.reject(name, allowed, dates)
    times = check.array(name, sorted(dates) if isinstance(dates, set | frozenset) else dates)
    if times.ndim != 1:
        raise check.reject(name, allowed, dates)
    times.sort()
    if times[0] < 0:
        raise InputError(f"{name} must not be negative; got {times[0]:g}. Leave out past dates")
    if times[-1] > expiry + SAME_TIME:
        raise InputError(f"{name} must not be past the expiry, {expiry:g}; got {times[-1]:.12g}")
    times[times < SAME_TIME] = 0.0
    times[times > expiry - SAME_TIME] = expiry
    return tuple(times[np.diff(times, prepend=-1.0) > SAME_TIME].tolist())


def check_order(name: str, given: Any, times: Array) -> None:
    """Dates that other arguments are matched with must not need sorting or merging."""
    if not isinstance(given, numbers.Integral) and (
        isinstance(given, set | frozenset) or len(given) != times.size or (np.diff(given) < 0).any()
    ):
        raise check.reject(name, "increasing, with no repeats, when each has a weight", given)


def as_times(dates: Any, expiry: float) -> Array:
    if isinstance(dates, int):
        return np.linspace(0.0, expiry, dates + 1)[1:]
    return np.array(dates)
