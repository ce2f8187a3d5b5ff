"""What the engines need from a contract, and the checks that contracts share."""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.contracts.accumulators import Accumulator
from sojourn.contracts.payoffs import TIE, BasePayoff, Cash
from sojourn.errors import InputError

MAX_DATES = 100_000
MAX_EXPIRY = 1000.0
#: Times closer than this many years (3 milliseconds) differ only by rounding.
SAME_TIME = 1e-10

NO_DATES = np.empty(0)
NO_REBATE = Cash(0.0)


class Bond(NamedTuple):
    """Payments in order of time, the last of which is the face."""

    times: Array
    amounts: Array
    #: Whether it stands for a rate of interest, and so must be free of default.
    riskless: bool = False


class Terms(NamedTuple):
    """A claim on one price, as a payoff, an absorbing set and dated events."""

    payoff: BasePayoff
    expiry: float
    #: The claim is knocked at or beyond these prices.
    lower: float = 0.0
    upper: float = math.inf
    #: When that is checked; None is at all times.
    monitoring: Array | None = None
    knock_in: bool = False
    rebate: BasePayoff = NO_REBATE
    rebate_at_hit: bool = False
    #: When it may be exercised early; None is at all times.
    exercise: Array | None = NO_DATES
    #: The statistic that the payoff is of, in place of the final price. Such terms have no events.
    path: Accumulator | None = None
    #: That statistic's typical size, if it is not a price.
    level: float | None = None
    #: The bond whose price the payoff is of, in place of the asset's.
    bond: Bond | None = None
    #: Whether this is itself a bond, part of which is recovered at a default.
    recovers: bool = False

    @property
    def american(self) -> bool:
        return self.exercise is None

    @property
    def has_barrier(self) -> bool:
        return self.lower > 0 or self.upper < math.inf

    def beyond(self, prices: Any) -> Any:
        """Whether each price is at or beyond a barrier."""
        return (prices >= self.upper) | ((prices <= self.lower) & (self.lower > 0))

    def widened(self) -> "Terms":
        """With barriers that also take in a chain's state which only rounding keeps off them."""
        return self._replace(lower=self.lower * (1 + TIE), upper=self.upper * (1 - TIE))

    def rebate_size(self) -> float:
        if isinstance(self.rebate, Cash):
            return abs(self.rebate.amount)
        barriers = [x for x in (self.lower, self.upper) if 0 < x < math.inf]
        return float(np.abs(self.rebate(barriers)).max())

    def without_barrier(self) -> "Terms":
        return Terms(self.payoff, self.expiry, exercise=self.exercise)


class Contract(Frozen, ABC):
    payoff: BasePayoff
    expiry: float

    @abstractmethod
    def _terms(self) -> Terms: ...

    def __post_init__(self) -> None:
        if not isinstance(self.payoff, BasePayoff):
            allowed = "a Call, Put, DigitalCall, DigitalPut, Cash or Payoff(function)"
            raise check.reject("payoff", allowed, self.payoff)
        self._set("expiry", check.number("expiry", self.expiry, least=0, most=MAX_EXPIRY))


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
