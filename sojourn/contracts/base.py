"""The base class of contracts, and the checks that they share."""

import datetime
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn._overrides import overrides, refusal
from sojourn.contracts.baskets import Combined
from sojourn.contracts.claim import AT_ZERO, SAME_TIME, Claim
from sojourn.contracts.payments import Payment
from sojourn.contracts.payoffs import BasePayoff, payment_of
from sojourn.errors import InputError

MAX_DATES = 100_000
MAX_EXPIRY = 1000.0
#: An argument's name, its price or prices, and whether they may be on a model's floor.
Prices = tuple[str, Any, bool]
_SIGNED_MODELS = "; for prices of either sign use Bachelier, Displaced, or SABR with a shift"


class Contract(Frozen, ABC):
    payoff: BasePayoff
    expiry: float
    payment: float | None = None
    #: Whether its payoff may be one on several assets.
    _combines: ClassVar[bool] = False

    @abstractmethod
    def _claim(self) -> Claim:
        """All of it but for the `payment`, which `claim_of` adds."""

    def _begins(self) -> float:
        """A time from which it cannot be had without its past, if that is before its expiry."""
        return math.inf

    def _prices(self) -> Iterator[Prices]:
        """Its arguments that only some models allow to be negative. None is one not given."""
        payoff = getattr(self, "payoff", None)
        yield "strike", getattr(payoff, "strike", None), True
        yield "kinks", getattr(payoff, "kinks", None), True

    @property
    def _payment(self) -> Payment:
        return payment_of(self.payoff)

    def __post_init__(self) -> None:
        if not isinstance(self.payoff, BasePayoff):
            allowed = "a Call, Put, DigitalCall, DigitalPut, Cash or Payoff(function)"
            raise check.reject("payoff", allowed, self.payoff)
        if isinstance(self.payoff, Combined) and not self._combines:
            raise InputError(
                f"payoff must be on one asset in {type(self).__name__}; one on several "
                "goes into a European, a Bermudan, an American or a Barrier"
            )
        self._check_expiry()

    def _check_expiry(self, least: float = 0.0) -> None:
        if isinstance(self.expiry, datetime.date | np.datetime64):
            allowed = "a number of years; Calendar(today).years(date) gives it"
            raise check.reject("expiry", allowed, self.expiry)
        expiry = self._number("expiry", least=least, most=MAX_EXPIRY)
        if self.payment is not None:
            paid = self._number("payment", least=0, most=MAX_EXPIRY)
            if paid < expiry - SAME_TIME:
                raise check.reject("payment", f"a time from the expiry, {expiry:g}, on", paid)


def check_floor(name: str, prices: Any, closed: bool, floor: float) -> None:
    """Refuse prices below a model's `floor`, or on it unless it is `closed`."""
    lowest = prices if isinstance(prices, float) else np.min(prices, initial=math.inf)
    too_near = name == "spot" and lowest - floor < check.PRICE_RANGE["least"]
    if lowest < floor or (lowest == floor and not closed) or too_near:
        place = np.argwhere(np.equal(prices, lowest))[0].tolist()
        allowed = f"{'>=' if closed else '>'} {floor + 0.0:g} under this model"
        allowed += ", or None for no barrier" * (name in ("lower", "upper"))
        error = check.reject(f"{name}{place or ''}", allowed, float(lowest))
        raise InputError(f"{error}{'' if floor else _SIGNED_MODELS}")


def check_contract(contract: Any) -> None:
    if not isinstance(contract, Contract):
        raise check.reject("contract", "a contract, such as European(Call(100), 1.0)", contract)


def claim_of(contract: Any, floor: float = 0.0) -> Claim:
    """The claim that a caller's contract states, under a model with no price below `floor`."""
    check_contract(contract)
    if overrides(contract):
        raise refusal(contract, "pass it as an argument")
    for name, prices, closed in contract._prices():
        if prices is not None:
            check_floor(name, prices, closed, floor)
    claim = contract._claim()
    if isinstance(payoff := getattr(contract, "payoff", None), Combined):
        if overrides(payoff):
            raise refusal(payoff, "give it a Payoff(function)")
        claim = claim.combining(payoff._combination())
    if contract.payment is None or claim.expiry < contract.expiry:  # Nothing is then due at expiry.
        return claim
    return claim._replace(payment=contract.payment) if contract.payment > claim.expiry else claim


def check_levels(contract: Any) -> tuple[float, float]:
    """Check and store its `lower` and `upper`. Returns them, with 0 and infinity for None."""
    for name in ("lower", "upper"):
        if (level := getattr(contract, name)) is not None:
            contract._set(name, check_level(name, level))
    return in_order(contract.lower, contract.upper)


def check_level(name: str, level: Any) -> float:
    try:
        return check.number(name, level)
    except InputError:
        raise check.reject(name, "a finite number, or None for no barrier", level) from None


def in_order(lower: float | None, upper: float | None) -> tuple[float, float]:
    if lower is None and upper is None:
        raise InputError("lower or upper must be given; without a barrier use European")
    if lower is not None and upper is not None and lower >= upper:
        raise InputError(f"lower must be below upper; got {lower:g} and {upper:g}")
    return 0.0 if lower is None else lower or AT_ZERO, math.inf if upper is None else upper


def check_past(past: Any, above: float = 0.0) -> tuple[float, ...]:
    prices = check.array("past", past, above=above, most=1e30)
    if prices.ndim != 1 or prices.size > MAX_DATES:
        raise check.reject("past", f"a sequence of at most {MAX_DATES:,} prices", past)
    return tuple(prices.tolist())


def check_fixings(fixings: Any, expiry: float, all_past: bool) -> int | tuple[float, ...]:
    """`check_dates`; but there need be none if the trade could be `all_past`."""
    if all_past and isinstance(fixings, list | tuple | np.ndarray) and not len(fixings):
        return ()
    return check_dates("fixings", fixings, expiry)


def check_schedule(dates: Any) -> tuple[float, ...]:
    """The `dates` of a contract that ends on the last of them."""
    if not hasattr(dates, "__len__"):
        raise check.reject("dates", "a sequence of times, since there is no expiry", dates)
    return tuple(as_times(check_dates("dates", dates, MAX_EXPIRY), MAX_EXPIRY).tolist())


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
        raise check.reject(name, "increasing, with no repeats, when each has its own terms", given)


def as_times(dates: Any, expiry: float) -> Array:
    if isinstance(dates, int):
        return np.linspace(0.0, expiry, dates + 1)[1:]
    return np.array(dates)
