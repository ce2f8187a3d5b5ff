"""Contracts on the time that the price spends beyond a barrier."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.base import (
    MAX_EXPIRY,
    Contract,
    Prices,
    as_times,
    check_dates,
    check_levels,
    in_order,
)
from sojourn.contracts.claim import Claim, Clock, Knock
from sojourn.contracts.payments import NOTHING, Fixed
from sojourn.contracts.payoffs import BasePayoff
from sojourn.contracts.rule import Rule

#: At a higher rate, a step option is a barrier option to within a grid's rounding.
_MAX_RATE = 1e12


class _Occupation(Contract):
    lower: float | None
    upper: float | None

    def _prices(self) -> Iterator[Prices]:
        yield from super()._prices()
        yield from (("lower", self.lower, False), ("upper", self.upper, False))


@dataclass(frozen=True, eq=False)
class Parisian(_Occupation):
    """An option that is knocked out, or in, once the price has stayed beyond a barrier for `delay`.

    Parameters
    ----------
    payoff, expiry
    delay : float
        In years. With 0 it is a `Barrier`.
    lower, upper : float or None
    knock : {"out", "in"}
    cumulative : bool
        Whether all time beyond either barrier counts. Otherwise only an unbroken stay beyond one
        barrier does.
    elapsed : float
        The time that is on that clock today.

    Examples
    --------
    >>> import sojourn as sj
    >>> option = Parisian(sj.Call(100), 1.0, delay=0.1, lower=90, upper=110)
    >>> round(sj.price(option, sj.BlackScholes(0.2), sj.Market(100, 0.095)).value, 2)
    1.1
    """

    payoff: BasePayoff
    expiry: float
    delay: float
    lower: float | None = None
    upper: float | None = None
    knock: str = "out"
    cumulative: bool = False
    elapsed: float = 0
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_levels(self)
        check.choice("knock", self.knock, ("out", "in"))
        self._set("cumulative", check.flag("cumulative", self.cumulative))
        for name in ("delay", "elapsed"):
            self._number(name, least=0, most=MAX_EXPIRY)

    def _claim(self) -> Claim:
        clock = Clock(self.delay, resets=not self.cumulative, elapsed=self.elapsed)
        knock = Knock(*in_order(self.lower, self.upper))
        knock = knock._replace(clock=clock) if self.delay or self.elapsed else knock
        option = Claim(self._payment, self.expiry)
        if self.knock == "in":
            return Claim(NOTHING, self.expiry, knock._replace(into=option))
        return option._replace(knock=knock)


@dataclass(frozen=True, eq=False)
class StepOption(_Occupation):
    """Pays `payoff` times exp(−`rate` × the time spent at or beyond a barrier), at `expiry`."""

    payoff: BasePayoff
    expiry: float
    rate: float
    lower: float | None = None
    upper: float | None = None
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_levels(self)
        self._number("rate", least=0, most=_MAX_RATE)

    def _claim(self) -> Claim:
        knock = Knock(*in_order(self.lower, self.upper), clock=Clock(rate=self.rate))
        return Claim(self._payment, self.expiry, knock)


@dataclass(frozen=True, eq=False)
class RangeAccrual(_Occupation):
    """Pays `amount` times the share of `fixings` strictly between the levels, at `expiry`.

    `fixings` is a sequence of times, n for ``expiry * i / n`` with i = 1…n, or None for the share
    of all time.
    """

    expiry: float
    fixings: int | Sequence[float] | None
    lower: float | None = None
    upper: float | None = None
    amount: float = 1
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        self._check_expiry()
        self._set("amount", check.amount("amount", self.amount))
        if self.lower is not None or self.upper is not None:
            check_levels(self)
        if self.fixings is not None:
            self._set("fixings", check_dates("fixings", self.fixings, self.expiry))

    def _claim(self) -> Claim:
        whole = Fixed(self.amount)
        if self.lower is None and self.upper is None:
            return Claim(whole, self.expiry)
        outside = Knock(*in_order(self.lower, self.upper))
        if self.fixings is None and self.expiry:
            return Claim(whole, self.expiry, outside._replace(clock=Clock(slope=1 / self.expiry)))
        dates = np.unique(as_times(self.fixings or 1, self.expiry))

        def choices(time: float, spots: Array, states: Array) -> tuple[Array, Array]:
            cash = self.amount / dates.size * ~outside.hits(spots + 0 * states)
            return cash[None], np.zeros((1, *cash.shape))

        rule = Rule(
            *(dates, choices, 0.0, np.zeros(1), None, outside.barriers, whole),
            breaks=lambda time, states: outside.barriers,
            deferred=True,
            repeats=True,
        )
        return Claim(NOTHING, self.expiry, rule=rule)
