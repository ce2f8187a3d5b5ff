"""Contracts on the returns between fixings.

The first return is from today's spot. Once a trade has started, `past` holds the prices fixed so
far. Their returns count, and the next one runs from the last of them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.base import (
    MAX_EXPIRY,
    Contract,
    as_times,
    check_fixings,
    check_order,
    check_past,
)
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Collar, Forward, Payment
from sojourn.contracts.payoffs import BasePayoff, check_strike
from sojourn.contracts.statistics import Function, Recurrence, Sum
from sojourn.errors import InputError

# What stands in for the spot in the default tolerance of a contract on a variance.
_VARIANCE = 0.1


class _OnReturns(Contract):
    fixings: int | Sequence[float]
    past: Sequence[float] = ()

    def _check_fixings(self) -> None:
        if not (isinstance(self.past, tuple) and self.past == ()):
            self._set("past", check_past(self.past))
        self._check_expiry(least=0.0 if self.past else 1e-9)
        self._set("fixings", check_fixings(self.fixings, self.expiry, len(self.past) > 1))
        if not (self.past or self._times().size):
            raise check.reject("fixings", "dates of which one is after today", self.fixings)

    def _times(self) -> Array:
        times = as_times(self.fixings, self.expiry)
        return np.unique(times) if self.past else times[times > 0]

    def _seasoned(self, path: Sum) -> Sum:
        if not self.past:
            return path
        known = float(path.term(np.diff(np.log(self.past))).sum())
        if not path.times.size:  # One return that counts for nothing stands for none.
            path = Sum(np.zeros(1), np.zeros_like, 0.0, 0.0)
        return path.plus(known)._replace(previous=self.past[-1])


class _OnVariance(_OnReturns):
    returns: str
    elapsed: float

    def _check_fixings(self) -> None:
        super()._check_fixings()
        check.choice("returns", self.returns, ("log", "simple"))
        elapsed = self._number("elapsed", least=0, most=MAX_EXPIRY)
        if elapsed and not self.past:
            raise InputError("past must hold the prices fixed since the start, if elapsed is not 0")
        if elapsed < 1e-9 and (len(self.past) > 1 or not self.expiry):
            allowed = f"the years since the first of the {len(self.past)} prices in past"
            raise check.reject("elapsed", allowed, elapsed)

    def _variance(self, payoff: Payment) -> Claim:
        times, unit = self._times(), 1 / (self.elapsed + self.expiry)
        if self.returns == "log":
            path = Sum(times, lambda x: unit * x * x, 0.0, math.inf, square=unit)
        else:
            growth = (unit, 2.0), (-2 * unit, 1.0), (unit, 0.0)
            path = Sum(
                times, lambda x: unit * np.expm1(x.clip(max=100)) ** 2, 0.0, math.inf, growth=growth
            )
        return Claim(payoff, self.expiry, statistic=self._seasoned(path), typical=_VARIANCE)


@dataclass(frozen=True, eq=False)
class VarianceSwap(_OnVariance):
    """Pays the realised variance less `strike`, which is a variance too: 0.04 for 20%.

    The realised variance is the sum of the squared returns, "log" or "simple", over `expiry`.
    For a trade that began `elapsed` years ago, the returns between the prices in `past` count too,
    and the sum is over ``elapsed + expiry``. The result of `price` has the `fair_strike`.
    """

    strike: float | Array
    expiry: float
    fixings: int | Sequence[float]
    returns: str = "log"
    _: KW_ONLY
    past: Sequence[float] = ()
    elapsed: float = 0
    payment: float | None = None

    def __post_init__(self) -> None:
        self._set("strike", check_strike(self.strike, least=0))
        self._check_fixings()

    def _claim(self) -> Claim:
        return self._variance(Forward(self.strike))


@dataclass(frozen=True, eq=False)
class VarianceOption(_OnVariance):
    """Pays `payoff` of the realised variance, as `VarianceSwap` defines it."""

    payoff: BasePayoff
    expiry: float
    fixings: int | Sequence[float]
    returns: str = "log"
    _: KW_ONLY
    past: Sequence[float] = ()
    elapsed: float = 0
    payment: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_fixings()

    def _claim(self) -> Claim:
        return self._variance(self._payment)


@dataclass(frozen=True, eq=False)
class Cliquet(_OnReturns):
    """Pays `notional` times a sum of simple returns.

    Each return is held between `local_floor` and `local_cap`, and their sum between
    `global_floor` and `global_cap`. All four are fractions: 0.05 for 5%. For a trade that has
    started, `past` holds the prices fixed so far, the first being the one at the start.
    """

    expiry: float
    fixings: int | Sequence[float]
    local_floor: float | None = None
    local_cap: float | None = None
    global_floor: float | None = None
    global_cap: float | None = None
    notional: float = 1.0
    _: KW_ONLY
    past: Sequence[float] = ()
    payment: float | None = None

    def __post_init__(self) -> None:
        self._check_fixings()
        self._set("notional", check.amount("notional", self.notional))
        for scope in ("local", "global"):
            for name in (f"{scope}_floor", f"{scope}_cap"):
                if getattr(self, name) is not None:
                    self._number(name, least=-1e6, most=1e6)
            floor, cap = self._limits(scope)
            if floor > cap:
                raise InputError(
                    f"{scope}_floor must not be above {scope}_cap; got {floor:g} and {cap:g}"
                )

    def _limits(self, scope: str) -> tuple[float, float]:
        floor, cap = getattr(self, f"{scope}_floor"), getattr(self, f"{scope}_cap")
        return -math.inf if floor is None else floor, math.inf if cap is None else cap

    def _claim(self) -> Claim:
        floor, cap = self._limits("local")
        path = Sum(
            self._times(),
            lambda x: np.expm1(x.clip(max=100)).clip(floor, cap),
            min(max(floor, -1.0), cap),
            cap,
            tuple(math.log1p(limit) for limit in (floor, cap) if -1 < limit < math.inf),
            growth=((1.0, 1.0), (-1.0, 0.0)) if cap == math.inf else (),
        )
        path, (low, high) = self._seasoned(path), self._limits("global")
        payoff, count = Collar(low, high, self.notional), path.times.size
        # The sum is followed from its lower bound to its last kink, so the mirror may be shorter.
        if (kinks := [x for x in (low, high) if math.isfinite(x)]) and (
            count * path.most - kinks[0] < kinks[-1] - count * path.least
        ):
            term = path.term
            path = path._replace(term=lambda x: -term(x), least=-path.most, most=-path.least)
            payoff = Collar(-high, -low, -self.notional)
        return Claim(payoff, self.expiry, statistic=path, typical=1.0)


@dataclass(frozen=True, eq=False)
class Recursion(_OnReturns):
    """Pays `payoff` of Y, which is built from the log returns R₁…R_N, beginning with the last.

        Y ← weight_N·h(R_N) + shift_N, and then Y ← weight_n·h(R_n) + g(Y) + shift_n down to n = 1

    This is the general contract of Leitao, Kirkby and Ortiz-Gracia.

    Parameters
    ----------
    payoff, expiry, fixings
    h, g : continuous functions of an array, optional
        None leaves the argument as it is.
    weights, shifts : float, or a sequence with one for each return in order of time

    Examples
    --------
    The largest gain from today to any fixing, which is a lookback:

    >>> import sojourn as sj
    >>> gain = sj.Payoff(lambda y: np.expm1(np.maximum(y, 0)))
    >>> contract = sj.Recursion(gain, 1.0, 4, g=lambda y: np.maximum(y, 0))
    >>> round(sj.price(contract, sj.BlackScholes(0.2), sj.Market(100)).value, 4)
    0.1142
    """

    payoff: BasePayoff
    expiry: float
    fixings: int | Sequence[float]
    h: Callable[[Array], ArrayLike] | None = None
    g: Callable[[Array], ArrayLike] | None = None
    weights: float | Sequence[float] = 1.0
    shifts: float | Sequence[float] = 0.0
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.fixings
        self._check_fixings()
        for name in ("h", "g"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise check.reject(name, "a function of an array, or None", getattr(self, name))
        for name in ("weights", "shifts"):
            values = check.array(name, getattr(self, name), least=-1e30, most=1e30)
            if values.ndim:
                check_order("fixings", given, as_times(self.fixings, self.expiry))
                if values.shape != self._times().shape:
                    allowed = f"a number, or one for each of the {self._times().size} returns"
                    raise check.reject(name, allowed, getattr(self, name))
            self._set(name, tuple(values.tolist()) if values.ndim else float(values))

    def _checked(self, name: str) -> Function | None:
        function: Any = getattr(self, name)
        if function is None:
            return None
        return lambda x: check.sample(name, function, x.ravel(), of="value").reshape(x.shape)

    def _claim(self) -> Claim:
        times = self._times()
        weights, shifts = (
            np.broadcast_to(each, times.shape) for each in (self.weights, self.shifts)
        )
        path = Recurrence(times, self._checked("h"), self._checked("g"), weights, shifts)
        return Claim(self._payment, self.expiry, statistic=path, typical=1.0)
