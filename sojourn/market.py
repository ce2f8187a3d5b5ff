"""The spot, the interest and dividend curves, and dividends on dates."""

import functools
import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn._overrides import overrides, refusal
from sojourn.errors import InputError

# Continuous rates beyond ±1000% are a mistake of units, and soon overflow.
_MAX_RATE = 10.0
# Proportional dividends that leave less of the price than this are a mistake of units too.
_LEAST_KEPT = 1e-12


@dataclass(frozen=True, eq=False)
class Curve(Frozen):
    """A term structure of continuously compounded zero rates.

    The logarithm of the discount factor is linear between the times, so forward rates are
    constant there. The first and last forward rates continue outside them.

    Examples
    --------
    >>> round(Curve([1, 2], [0.02, 0.03]).discount(1.5), 6)
    0.960789
    """

    times: tuple[float, ...]
    zero_rates: tuple[float, ...]

    def __init__(self, times: ArrayLike, zero_rates: ArrayLike) -> None:
        rates = check.array("zero_rates", zero_rates, least=-_MAX_RATE, most=_MAX_RATE)
        knots, rates = _points(times, rates, "zero_rates")
        self._set("times", tuple(knots.tolist()))
        self._set("zero_rates", tuple(rates.tolist()))

    @classmethod
    def from_discount_factors(cls, times: ArrayLike, discount_factors: ArrayLike) -> "Curve":
        """The curve through these discount factors. One at time 0 must be 1."""
        factors = check.array("discount_factors", discount_factors, above=0)
        knots, factors = _points(times, factors, "discount_factors")
        if knots[0] == 0 and abs(factors[0] - 1) > 1e-12:
            raise check.reject("discount_factors", "1 at time 0", factors[0].item())
        later = knots > 0
        if not later.any():
            raise check.reject("times", "a sequence with a time after 0", times)
        return cls(knots[later], -np.log(factors[later]) / knots[later])

    def discount(self, time: ArrayLike) -> float | Array:
        """The discount factor from `time` to today."""
        times = check.number_or_array("time", time, least=0)
        if isinstance(times, float):
            return math.exp(-accrued(self, times))
        return np.exp([-accrued(self, t) for t in times.ravel().tolist()]).reshape(times.shape)


def _points(times: ArrayLike, values: Array, name: str) -> tuple[Array, Array]:
    """Sorted times with their values. A time may repeat if its value does."""
    knots = check.array("times", times, least=0)
    if knots.ndim != 1 or knots.size == 0:
        raise check.reject("times", "a sequence of at least one time", times)
    if values.shape != knots.shape:
        raise InputError(f"{name} must have one entry for each of the {knots.size} times")
    unique, first, place = np.unique(knots, return_index=True, return_inverse=True)
    clash = values != values[first][place]
    if clash.any():
        raise InputError(f"times must not repeat; {knots[clash][0]:g} has two different {name}")
    return unique, values[first]


def _piece(curve: Curve, time: float) -> tuple[float, float, float]:
    """The start of the piece that holds `time`, the rate accrued by then, and its forward rate."""
    times, rates = curve.times, curve.zero_rates
    k = min(bisect_right(times, time), len(times) - 1)
    if k == 0:
        return 0.0, 0.0, rates[0]
    start, so_far = times[k - 1], times[k - 1] * rates[k - 1]
    return start, so_far, (times[k] * rates[k] - so_far) / (times[k] - start)


def accrued(rate: float | Curve, time: float) -> float:
    """The integral of the forward rate from today to `time`."""
    if not isinstance(rate, Curve):
        return rate * time
    start, so_far, level = _piece(rate, time)
    return so_far + level * (time - start)


def forward(rate: float | Curve, time: float) -> float:
    """The forward rate just after `time`."""
    return _piece(rate, time)[2] if isinstance(rate, Curve) else rate


def shifted(rate: float | Curve, amount: float) -> float | Curve:
    if isinstance(rate, Curve):
        return Curve(rate.times, [level + amount for level in rate.zero_rates])
    return rate + amount


@dataclass(frozen=True, eq=False)
class Market(Frozen):
    """Today's price of the asset, and what it costs and pays to hold it.

    Parameters
    ----------
    spot : float or array
        Above 0, unless the model lets the price be negative.
    rate, dividend_yield : float or Curve
        Continuously compounded.
    dividends : sequence of (time, cash)
        The price drops by `cash` at `time`. Under a model of a positive price it drops no further
        than zero, where it then stays. Dividends at one time add up, one at time 0 is still to
        come, and those after expiry are ignored.
    proportional_dividends : sequence of (time, fraction)
        The price drops by this fraction of itself, which is below 1. One that falls on the date of
        a cash dividend comes first.
    """

    spot: float | Array
    rate: float | Curve = 0.0
    dividend_yield: float | Curve = 0.0
    dividends: tuple[tuple[float, float], ...] = ()
    _: KW_ONLY
    proportional_dividends: tuple[tuple[float, float], ...] = ()

    if TYPE_CHECKING:

        def __init__(
            self,
            spot: ArrayLike,
            rate: float | Curve = 0.0,
            dividend_yield: float | Curve = 0.0,
            dividends: Sequence[Sequence[float]] = (),
            *,
            proportional_dividends: Sequence[Sequence[float]] = (),
        ) -> None: ...

    def __post_init__(self) -> None:
        self._set("spot", check.number_or_array("spot", self.spot, **check.SIGNED_RANGE))
        for name in ("rate", "dividend_yield"):
            rate = getattr(self, name)
            if not isinstance(rate, Curve):
                self._set(name, check.number(name, rate, least=-_MAX_RATE, most=_MAX_RATE))
            elif set(overrides(rate)) - {"from_discount_factors"}:
                raise refusal(rate, "give its values to Curve.from_discount_factors")
        for name, unit in (("dividends", "cash"), ("proportional_dividends", "fraction")):
            if not (isinstance(pairs := getattr(self, name), tuple) and pairs == ()):
                self._set(name, _dividends(name, unit, pairs))


@dataclass(frozen=True, eq=False, kw_only=True)
class Markets(Market):
    """Those of several assets. As a `Market` it has only the rate that they share."""

    each: tuple[Market, ...]

    @classmethod
    def of(cls, markets: Sequence[Market]) -> "Markets":
        return cls(1.0, markets[0].rate, each=tuple(markets))


def _dividends(name: str, unit: str, pairs: Any) -> tuple[tuple[float, float], ...]:
    if hasattr(pairs, "__iter__") and not hasattr(pairs, "__array__"):
        pairs = list(pairs)
    table = check.array(name, pairs, least=0)
    if table.size and (table.ndim != 2 or table.shape[1] != 2):
        raise check.reject(name, f"a sequence of (time, {unit}) pairs", pairs)
    totals: dict[float, float] = {}
    for time, amount in table.reshape(-1, 2).tolist():
        totals[time] = totals.get(time, 0.0) + amount
    if unit == "fraction" and math.prod(max(1 - x, 0.0) for x in totals.values()) < _LEAST_KEPT:
        allowed = f"fractions below 1 (0.02 for 2%) that leave {_LEAST_KEPT:g} of the price"
        raise check.reject(name, allowed, pairs)
    return tuple(sorted(pair for pair in totals.items() if pair[1] > 0))


@dataclass(frozen=True, slots=True)
class Drop:
    """What dividends do to the price: a share of it is `kept`, and then `cash` is taken off."""

    cash: float = 0.0
    kept: float = 1.0

    def __bool__(self) -> bool:
        return self.cash > 0 or self.kept < 1

    def after(self, prices: Any) -> Any:
        """The prices that these become. A negative one stands for zero."""
        return prices * self.kept - self.cash

    def before(self, prices: Any) -> Any:
        return (prices + self.cash) / self.kept

    def then(self, later: "Drop") -> "Drop":
        return Drop(self.cash * later.kept + later.cash, self.kept * later.kept)

    def deflated(self, growth: float) -> "Drop":
        """In units of a price that has grown by this factor."""
        return Drop(self.cash / growth, self.kept)

    def translated(self, offset: float) -> "Drop":
        """Of the price plus `offset`. A share of a negative price is a rise, and negative cash."""
        return Drop(self.cash - offset * (1 - self.kept), self.kept)


NO_DROP = Drop()


def joined(drops: Iterable[Drop]) -> Drop:
    """One after the other."""
    return functools.reduce(Drop.then, drops, NO_DROP)


def drops(market: Market, end: float = math.inf) -> list[tuple[float, Drop]]:
    """Its dividends of both kinds up to `end`, in order of time."""
    cash, shares = dict(market.dividends), dict(market.proportional_dividends)
    times = sorted(time for time in {*cash, *shares} if time <= end)
    return [(time, Drop(cash.get(time, 0.0), 1 - shares.get(time, 0.0))) for time in times]


def carry(market: Market, time: float) -> float:
    """The logarithm of the forward's growth from today to `time`, dividends on dates aside."""
    return accrued(market.rate, time) - accrued(market.dividend_yield, time)


def forward_drift(market: Market, time: float) -> float:
    """The rate at which the forward grows at `time`."""
    return forward(market.rate, time) - forward(market.dividend_yield, time)


def carries(market: Market, times: Array) -> Array:
    """`carry` at increasing times."""
    edges = [0.0, *knots(market, times[-1]), float(times[-1])]
    return np.interp(times, edges, [carry(market, time) for time in edges])


def knots(market: Market, expiry: float) -> list[float]:
    """The times before `expiry` at which a forward rate may change."""
    times: set[float] = set()
    for rate in (market.rate, market.dividend_yield):
        if isinstance(rate, Curve):
            times.update(time for time in rate.times[:-1] if 0 < time < expiry)
    return sorted(times)
