"""Contracts on the returns between fixings. The first return is from today's spot."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.base import MAX_EXPIRY, Contract, as_times, check_dates, check_order
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Collar, Forward, Payment
from sojourn.contracts.payoffs import BasePayoff, check_strike
from sojourn.contracts.statistics import Function, Recurrence, Sum
from sojourn.errors import InputError

# What stands in for the spot in the default tolerance of a contract on a variance.
_VARIANCE = 0.1


class _OnReturns(Contract):
    fixings: int | Sequence[float]

    def _check_fixings(self) -> None:
        self._number("expiry", least=1e-9, most=MAX_EXPIRY)
        self._set("fixings", check_dates("fixings", self.fixings, self.expiry))
        if not self._times().size:
            raise check.reject("fixings", "dates of which one is after today", self.fixings)

    def _times(self) -> Array:
        times = as_times(self.fixings, self.expiry)
        return times[times > 0]

    def _variance(self, payoff: Payment, returns: str) -> Claim:
        times, unit = self._times(), 1 / self.expiry
        if returns == "log":
            path = Sum(times, lambda x: unit * x * x, 0.0, math.inf, square=unit)
        else:
            growth = (unit, 2.0), (-2 * unit, 1.0), (unit, 0.0)
            path = Sum(
                times, lambda x: unit * np.expm1(x.clip(max=100)) ** 2, 0.0, math.inf, growth=growth
            )
        return Claim(payoff, self.expiry, statistic=path, typical=_VARIANCE)


@dataclass(frozen=True, eq=False)
class VarianceSwap(_OnReturns):
    """Pays the realised variance less `strike`, which is a variance too: 0.04 for 20%.

    The realised variance is the sum of the squared returns, "log" or "simple", over `expiry`.
    The result of `price` has the `fair_strike`.
    """

    strike: float | Array
    expiry: float
    fixings: int | Sequence[float]
    returns: str = "log"

    def __post_init__(self) -> None:
        self._set("strike", check_strike(self.strike))
        self._check_fixings()
        check.choice("returns", self.returns, ("log", "simple"))

    def _claim(self) -> Claim:
        return self._variance(Forward(self.strike), self.returns)


@dataclass(frozen=True, eq=False)
class VarianceOption(_OnReturns):
    """Pays `payoff` of the realised variance, as `VarianceSwap` defines it."""

    payoff: BasePayoff
    expiry: float
    fixings: int | Sequence[float]
    returns: str = "log"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_fixings()
        check.choice("returns", self.returns, ("log", "simple"))

    def _claim(self) -> Claim:
        return self._variance(self._payment, self.returns)


@dataclass(frozen=True, eq=False)
class Cliquet(_OnReturns):
    """Pays `notional` times a sum of simple returns.

    Each return is held between `local_floor` and `local_cap`, and their sum between
    `global_floor` and `global_cap`. All four are fractions: 0.05 for 5%.
    """

    expiry: float
    fixings: int | Sequence[float]
    local_floor: float | None = None
    local_cap: float | None = None
    global_floor: float | None = None
    global_cap: float | None = None
    notional: float = 1.0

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
        low, high = self._limits("global")
        payoff, count = Collar(low, high, self.notional), path.times.size
        # The sum is followed from its lower bound to its last kink, so the mirror may be shorter.
        if (kinks := [x for x in (low, high) if math.isfinite(x)]) and (
            count * cap - kinks[0] < kinks[-1] - count * path.least
        ):
            term = path.term
            path = path._replace(term=lambda x: -term(x), least=-cap, most=-path.least)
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
