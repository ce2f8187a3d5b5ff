"""The autocallable note."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.base import Contract, as_times, check_dates, check_order, check_schedule
from sojourn.contracts.claim import Claim, Knock
from sojourn.contracts.combination import Combination
from sojourn.contracts.payments import NOTHING, Fixed
from sojourn.contracts.rule import Rule
from sojourn.errors import InputError

#: The rule's state is the sum of the coupons owed, or one of these. Below them, each state tallies
#: a call on one date.
_ENDED, _LOSS = -1.0, -2.0
#: Each date is a row of values on the grid, for the probability of a call then.
_MAX_DATES = 2000


@dataclass(frozen=True, eq=False)
class Autocallable(Contract):
    """A note that pays coupons, and repays early once the price is high enough.

    Let x be the price over `reference`. All levels are such ratios, and all cash is times
    `notional`. On each date it pays `coupon` if x ≥ `coupon_barrier`, and then repays 1 and ends if
    x ≥ `trigger`. If it outlives the last date, it repays min(1, x / `strike`) where it has knocked
    in, and 1 + `bonus` where not.

    The result of `price` has its `call_probabilities`, `loss_probability` and `expected_life`.

    Parameters
    ----------
    dates : sequence of times
    trigger, coupon : float, or one for each date
        An infinite trigger is a date with no call.
    reference : float, or one for each asset
        On several assets x is the least of their ratios.
    coupon_barrier : float, or one for each date, optional
        By default that date's trigger.
    memory : bool
        Whether a coupon also makes up for those missed since the last.
    protection : float, optional
        It knocks in when x is at or below this.
    protection_monitoring : "expiry", int, sequence of times or None
        When that is checked: on the last date, on these dates, or at all times.
    strike, bonus, notional : float
    knocked_in : bool
        Whether it has already knocked in.
    missed : float
        With `memory`, the sum of the coupons that are owed today.

    Examples
    --------
    >>> import sojourn as sj
    >>> note = Autocallable([1, 2, 3], 1.0, [0.08, 0.16, 0.24], reference=100, protection=0.6)
    >>> result = sj.price(note, sj.BlackScholes(0.25), sj.Market(100, 0.03, 0.01))
    >>> round(result.value, 4), round(result.expected_life, 2)
    (0.9583, 1.91)
    """

    dates: Sequence[float]
    trigger: float | Sequence[float]
    coupon: float | Sequence[float]
    reference: float | Sequence[float]
    coupon_barrier: float | Sequence[float] | None = None
    memory: bool = False
    protection: float | None = None
    protection_monitoring: str | int | Sequence[float] | None = "expiry"
    strike: float = 1
    bonus: float = 0
    notional: float = 1
    knocked_in: bool = False
    missed: float = 0

    def __post_init__(self) -> None:
        given = self.dates
        self._set("dates", check_schedule(given))
        if len(self.dates) > _MAX_DATES:
            raise check.reject("dates", f"at most {_MAX_DATES:,} times", given)
        for name in ("trigger", "coupon", *["coupon_barrier"] * (self.coupon_barrier is not None)):
            self._check_by_date(name, given)
        levels = check.number_or_array("reference", self.reference, **check.PRICE_RANGE)
        if np.ndim(levels) > 1:
            raise check.reject("reference", "a price, or one for each asset", self.reference)
        self._set("reference", levels if isinstance(levels, float) else tuple(levels.tolist()))
        for name in ("strike", *["protection"] * (self.protection is not None)):
            self._number(name, above=0, most=1e6)
        self._number("bonus", least=0, most=1e6)
        self._number("missed", least=0, most=1e6)
        self._set("notional", check.amount("notional", self.notional))
        for name in ("memory", "knocked_in"):
            self._set(name, check.flag(name, getattr(self, name)))
        if self.missed and not self.memory:
            raise InputError("missed must be 0 without memory, which alone makes up for coupons")
        name, when = "protection_monitoring", self.protection_monitoring
        if isinstance(when, str):
            if when != "expiry":
                raise check.reject(name, "'expiry', dates, or None for all times", when)
        elif when is not None:
            self._set(name, check_dates(name, when, self.expiry))

    def _check_by_date(self, name: str, dates: Any) -> None:
        given, values = getattr(self, name), np.array(getattr(self, name), object)
        never = np.array(values == math.inf) & (name != "coupon")
        values = check.array(name, np.where(never, 0, values).tolist(), least=0, most=1e30)
        values[never] = math.inf
        if values.ndim:
            check_order("dates", dates, np.array(self.dates))
            if values.shape != (len(self.dates),):
                raise check.reject(
                    name, f"a number, or one for each of {len(self.dates)} dates", given
                )
        self._set(name, tuple(values.tolist()) if values.ndim else float(values))

    @property
    def expiry(self) -> float:  # type: ignore[override]
        """The last of its dates."""
        return self.dates[-1]

    def _rule(self, knocks_at: float, relief: bool) -> Rule:
        """The note, if it has knocked in where the last x is at or below `knocks_at`.

        For the `relief`, only what it repays besides if it has never knocked in.
        """
        count, unit = len(self.dates), self.reference if isinstance(self.reference, float) else 1.0
        barrier = self.trigger if self.coupon_barrier is None else self.coupon_barrier
        terms = np.array([np.broadcast_to(x, count) for x in (self.trigger, barrier, self.coupon)])
        final = [level for level in (knocks_at, self.strike) if 0 < level <= knocks_at]

        def choices(time: float, spots: Array, owed: Array) -> tuple[Array, Array]:
            date, x = bisect.bisect_left(self.dates, time), spots / unit
            (trigger, coupon_barrier, coupon), tally = terms[:, date].tolist(), _LOSS - 1 - date
            called, paid = x >= trigger, (x >= coupon_barrier) & (not relief)
            cash, counted = paid * (owed + coupon) + called * (not relief), called * (owed == tally)
            if date == count - 1:
                repaid = np.where(x <= knocks_at, np.minimum(x / self.strike, 1), 1 + self.bonus)
                cash = cash + ~called * (1 + self.bonus - repaid if relief else repaid)
                counted = counted + (-1) ** relief * (~called & (repaid < 1) & (owed == _LOSS))
            later = ~paid * (owed + coupon) * (self.memory and not relief)
            following = np.where(called | (owed == tally), _ENDED, np.where(owed < 0, owed, later))
            return np.where(owed < 0, counted, self.notional * cash)[None], following[None]

        def breaks(time: float, owed: Any = None) -> list[float]:
            date = bisect.bisect_left(self.dates, time)
            own = terms[: 1 if relief else 2, date].tolist() + final * (date == count - 1)
            return [unit * level for level in {*own} if level < math.inf]

        calls = np.full(count, _ENDED) if relief else _LOSS - 1 - np.arange(count)
        return Rule(
            *(np.array(self.dates), choices, 0.0 if relief else self.missed, None, None),
            sorted({price for time in self.dates for price in breaks(time)}),
            Fixed(self.notional),
            ended=_ENDED,
            breaks=breaks,
            tallies=np.append(calls, _LOSS),
        )

    def _claim(self) -> Claim:
        if isinstance(self.reference, float):
            return self._legs()
        return self._legs().combining(Combination(-1, 1 / np.array(self.reference), "reference"))

    def _legs(self) -> Claim:
        """Protection that is watched early is a second leg, which a hit knocks out."""
        level, when = self.protection, self.protection_monitoring
        if self.knocked_in or level is None or isinstance(when, str):
            rule = self._rule(math.inf if self.knocked_in else level or -math.inf, False)
            return Claim(NOTHING, self.expiry, rule=rule)
        dates = None if when is None else as_times(when, self.expiry)
        each = tuple(Knock(level * x, dates=dates) for x in np.ravel(self.reference).tolist())
        knock = each[0] if isinstance(self.reference, float) else Knock(each=each)
        relief = Claim(NOTHING, self.expiry, knock, rule=self._rule(math.inf, True))
        return Claim(NOTHING, self.expiry, rule=self._rule(math.inf, False), legs=(relief,))
