"""Options whose holder makes choices on dates."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.base import MAX_DATES, Contract, Prices, as_times, check_dates
from sojourn.contracts.claim import SAME_TIME, Claim
from sojourn.contracts.payments import NOTHING, TwoLines, Vanilla
from sojourn.contracts.payoffs import BasePayoff, check_strike
from sojourn.contracts.rule import Rule


@dataclass(frozen=True, eq=False)
class Chooser(Contract):
    """At the time `choice`, the holder takes the European call or the put."""

    strike: float | Array
    choice: float
    expiry: float
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        self._set("strike", check_strike(self.strike))
        self._check_expiry()
        self._number("choice", least=0, most=self.expiry)

    def _prices(self) -> Iterator[Prices]:
        yield "strike", self.strike, True

    def _begins(self) -> float:
        return self.choice

    def _rule(self, strike: Any) -> Rule:
        """Its state is 1 for the call, −1 for the put, and 0 before the choice."""

        def choices(time: float, spots: Array, ways: Array) -> tuple[Array, Array]:
            gains, zeros = spots - strike + 0 * ways, 0 * (spots + ways)
            if time < self.expiry:
                return np.array([zeros, zeros]), np.array([zeros + 1, zeros - 1])
            return np.where(ways == 0, abs(gains), (ways * gains).clip(0))[None], zeros[None]

        dates = [self.choice] * (self.choice < self.expiry - SAME_TIME) + [self.expiry]
        return Rule(
            *(np.array(dates), choices, 0.0, np.arange(-1.0, 2.0), None, np.ravel(strike).tolist()),
            Vanilla(strike, -1),
            breaks=lambda time, ways: [strike] * (time == self.expiry),
            restruck=self._rule,
            jumps=False,
        )

    def _claim(self) -> Claim:
        return Claim(NOTHING, self.expiry, rule=self._rule(self.strike))


@dataclass(frozen=True, eq=False)
class Swing(Contract):
    """Pays `payoff`, at once, on each of at most `rights` of the `dates`, as the holder likes.

    `dates` is a sequence of times, or n for ``expiry * i / n`` with i = 1…n.
    """

    payoff: BasePayoff
    expiry: float
    dates: int | Sequence[float]
    rights: int
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("dates", check_dates("dates", self.dates, self.expiry))
        self._set("rights", check.count("rights", self.rights, 0, MAX_DATES))

    def _rule(self, strike: Any) -> Rule:
        """Its state is the number of rights left, of which no more count than there are dates."""
        payoff = self._payment.with_strikes(strike)
        dates = np.unique(as_times(self.dates, self.expiry))

        def choices(time: float, spots: Array, left: Array) -> tuple[Array, Array]:
            cash, ahead = payoff(spots) * (left > 0), (dates > time).sum()
            following = np.array([left + 0 * cash, left - 1 + 0 * cash]).clip(0, ahead)
            return np.array([0 * cash, cash]), following

        rights = min(self.rights, dates.size)
        kinks = np.ravel(strike).tolist() if isinstance(payoff, TwoLines) else list(payoff.kinks)
        return Rule(
            *(dates, choices, rights, np.arange(1.0, rights + 2), None, kinks, payoff),
            ended=0.0,
            breaks=(lambda time, left: kinks) if payoff.linear_tails else None,
            restruck=self._rule,
            jumps=bool(payoff.jumps_among(kinks)),
        )

    def _claim(self) -> Claim:
        rule = self._rule(self._payment.strikes)
        return Claim(NOTHING, rule.dates.item(-1), rule=rule)
