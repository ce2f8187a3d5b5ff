"""Barrier options and touches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.base import Contract, as_times, check_dates
from sojourn.contracts.claim import NO_DATES, Claim, Knock
from sojourn.contracts.payments import Fixed, Function
from sojourn.contracts.payoffs import BasePayoff
from sojourn.errors import InputError


@dataclass(frozen=True, eq=False)
class Barrier(Contract):
    """An option that is knocked out, or in, when the price is at or beyond a barrier.

    Parameters
    ----------
    payoff, expiry
        A no-touch is `Cash` with no rebate; a one-touch is ``Cash(0)`` with one.
    lower, upper : float or None
        One barrier or both.
    knock : {"out", "in"}
    rebate : float, or function of the price at the hit
        A knock-out pays it if hit. A knock-in pays it at expiry if never hit.
    rebate_at : {None, "hit", "expiry"}
        When a knock-out pays its rebate; at the hit by default.
    monitoring : None, int or sequence of times
        None is continuous, and n is ``expiry * i / n`` for i = 1…n.
    exercise : {"european", "american"}
        An American knock-in may be exercised only once it is knocked in.
    """

    payoff: BasePayoff
    expiry: float
    lower: float | None = None
    upper: float | None = None
    knock: str = "out"
    rebate: float | Callable[[Array], ArrayLike] = 0.0
    rebate_at: str | None = None
    monitoring: int | Sequence[float] | None = None
    exercise: str = "european"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("lower", "upper"):
            if getattr(self, name) is not None:
                try:
                    self._set(name, check.number(name, getattr(self, name), above=0))
                except InputError:
                    allowed = "a finite number > 0, or None for no barrier"
                    raise check.reject(name, allowed, getattr(self, name)) from None
        if self.lower is None and self.upper is None:
            raise InputError("lower or upper must be given; without a barrier use European")
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise InputError(f"lower must be below upper; got {self.lower:g} and {self.upper:g}")
        check.choice("knock", self.knock, ("out", "in"))
        check.choice("rebate_at", self.rebate_at, (None, "hit", "expiry"))
        check.choice("exercise", self.exercise, ("european", "american"))
        if not callable(self.rebate):
            self._set("rebate", check.amount("rebate", self.rebate))
        if self.knock == "in":
            reason = "for a knock-in, which pays its rebate if there is no hit"
            if callable(self.rebate):
                raise check.reject("rebate", f"a number {reason}", self.rebate)
            if self.rebate_at == "hit":
                raise check.reject("rebate_at", f"'expiry' or None {reason}", self.rebate_at)
        if self.monitoring is not None:
            self._set("monitoring", check_dates("monitoring", self.monitoring, self.expiry))

    def _claim(self) -> Claim:
        rights = None if self.exercise == "american" else NO_DATES
        dates = None if self.monitoring is None else as_times(self.monitoring, self.expiry)
        where = self.lower or 0.0, self.upper or math.inf, dates
        given = self.rebate
        rebate = Function(given, label="rebate") if callable(given) else Fixed(given)
        if self.knock == "in":
            option = Claim(self._payment, self.expiry, rights=rights)
            return Claim(rebate, self.expiry, Knock(*where, into=option))
        knock = Knock(*where, rebate, at_hit=self.rebate_at != "expiry")
        return Claim(self._payment, self.expiry, knock, rights)
