"""What a contract pays, as a function of the asset's price."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn._overrides import overrides, refusal
from sojourn.errors import InputError
from sojourn.solvers import piecewise

#: A chain's state, or a sum of them, that is this close to a strike or a barrier is on it.
TIE = 1e-11


class Pieces(NamedTuple):
    """A payoff as the engines use it."""

    #: One `piecewise` table for each strike.
    tables: Array
    #: The prices at which it has a kink or a jump.
    breaks: Sequence[float]
    #: How far the tables may be from the payoff.
    error: float = 0.0


class BasePayoff(Frozen, ABC):
    # Whether the payoff is a straight line far from the spot, on either side.
    _linear_tails = True
    # Whether it is known to fall as the price rises.
    _falls = False

    @abstractmethod
    def __call__(self, prices: ArrayLike) -> Array:
        """The payoff at these prices, broadcast against an array of strikes."""

    @abstractmethod
    def _pieces(self, low: float, high: float) -> Pieces:
        """Tables that hold from price `low` to `high`."""

    @abstractmethod
    def _scale(self, spot: float) -> float:
        """The size that the default tolerance is a fraction of."""

    def _as_defined(self) -> "BasePayoff":
        """Itself; or, if a subclass redefines what it pays, that function."""
        if not (names := overrides(self)):
            return self
        if names != ("__call__",) or np.ndim(self._strikes()):
            raise refusal(self, "use Payoff(function), with one strike at a time")
        return Payoff(self, [*getattr(self, "kinks", ()), float(self._strikes())])

    def _size(self, spot: float) -> float:
        """A bound on the payoff near the spot, by which rounding and truncation are measured."""
        return self._scale(spot)

    def _never_negative(self) -> bool:
        """True only if that is known."""
        return getattr(self, "amount", 0.0) >= 0

    def _of_sums(self, values: Array) -> Array:
        """A row for each value and a column for each strike. Rounding does not part a tie."""
        return np.array(self(values[:, None]), float).reshape(values.size, -1)

    def _patched(self, spans: Sequence[tuple[float, float]]) -> Pieces:
        """One table that holds on each of these sorted ranges of prices, which may be points."""
        breaks: list[float] = []
        tables, error = [piecewise.constant(0.0)], 0.0
        for k, (low, high) in enumerate(spans):
            if high > low * (1 + 1e-9):
                part = self._pieces(low, high)
                table, breaks, error = part.tables[0], [*breaks, *part.breaks], error + part.error
                table[-1, 1] = self(high)
            else:
                table = piecewise.constant(float(self(low)))
            table[0, 0] = math.sqrt(spans[0][1] * low) if k else 0.0
            tables.append(table)
        return Pieces(np.concatenate(tables[1:] or tables)[None], breaks, error)

    def _on_line(self, low: float, high: float) -> Pieces:
        """The same for a statistic that may be negative."""
        return self._pieces(low, high)

    def _steps(self, breaks: Sequence[float]) -> Sequence[float]:
        """Those of its `breaks` at which it jumps."""
        return ()

    def _strikes(self) -> float | Array:
        return 0.0

    def _with_strikes(self, strikes: float | Array) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class Struck(BasePayoff):
    strike: float | Array

    def __post_init__(self) -> None:
        self._set("strike", check.number_or_array("strike", self.strike, least=0, most=1e100))

    @abstractmethod
    def _lines(self) -> tuple[Any, float, float, float]:
        """The value at zero and the slope, then the value at the strike and the slope after it."""

    def _pieces(self, low: float, high: float) -> Pieces:
        strike = self.strike
        single = isinstance(strike, float)
        tables = np.zeros((1 if single else np.size(strike), 2, piecewise.COLUMNS))
        tables[:, 0, 1], tables[:, 0, 2], tables[:, 1, 1], tables[:, 1, 2] = self._lines()
        tables[:, 1, 0] = strike
        return Pieces(tables, [strike] if isinstance(strike, float) else strike.tolist())

    def _scale(self, spot: float) -> float:
        return spot

    def _strikes(self) -> float | Array:
        return self.strike

    def _with_strikes(self, strikes: float | Array) -> Self:
        return self._with("strike", check.number_or_array("strike", strikes, least=0, most=1e100))


@dataclass(frozen=True, eq=False)
class Call(Struck):
    """max(S − strike, 0). The strike may be an array."""

    def __call__(self, prices: ArrayLike) -> Array:
        return np.maximum(np.subtract(prices, self.strike), 0.0)

    def _lines(self) -> tuple[Any, float, float, float]:
        return 0.0, 0.0, 0.0, 1.0


@dataclass(frozen=True, eq=False)
class Put(Struck):
    """max(strike − S, 0). The strike may be an array."""

    _falls = True

    def __call__(self, prices: ArrayLike) -> Array:
        return np.maximum(np.subtract(self.strike, prices), 0.0)

    def _lines(self) -> tuple[Any, float, float, float]:
        return self.strike, -1.0, 0.0, 0.0

    def _size(self, spot: float) -> float:
        return max(spot, self.strike if isinstance(self.strike, float) else self.strike.max())


@dataclass(frozen=True, eq=False)
class Forward(Struck):
    """The statistic less the strike."""

    def __call__(self, prices: ArrayLike) -> Array:
        return np.subtract(prices, self.strike)

    def _lines(self) -> tuple[Any, float, float, float]:
        return -self.strike, 1.0, 0.0, 1.0

    def _pieces(self, low: float, high: float) -> Pieces:
        return Pieces(super()._pieces(low, high).tables[:, :1].copy(), ())

    def _never_negative(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class Collar(BasePayoff):
    """`amount` times the statistic, which is held between two limits that may be infinite."""

    floor: float
    cap: float
    amount: float

    def __call__(self, prices: ArrayLike) -> Array:
        return self.amount * np.clip(np.asarray(prices, float), self.floor, self.cap)

    def _pieces(self, low: float, high: float) -> Pieces:
        edges = sorted({limit for limit in (self.floor, self.cap) if math.isfinite(limit)})
        table = np.zeros((len(edges) + 1, piecewise.COLUMNS))
        table[:, 0] = [edges[0] - 1 if edges else 0.0, *edges]
        table[:, 1] = self(table[:, 0])
        table[:, 2] = self.amount * ((table[:, 0] >= self.floor) & (table[:, 0] < self.cap))
        return Pieces(table[None], edges)

    def _scale(self, spot: float) -> float:
        return abs(self.amount)

    def _never_negative(self) -> bool:
        return self.floor >= 0 if self.amount > 0 else self.cap <= 0


@dataclass(frozen=True, eq=False)
class _Digital(Struck):
    amount: float = 1.0

    def _steps(self, breaks: Sequence[float]) -> Sequence[float]:
        return breaks

    def _of_sums(self, values: Array) -> Array:
        return super()._of_sums(values + TIE * np.abs(values))

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("amount", check.amount("amount", self.amount))

    def _scale(self, spot: float) -> float:
        return abs(self.amount)


@dataclass(frozen=True, eq=False)
class DigitalCall(_Digital):
    """`amount` if S >= strike. The strike may be an array."""

    def __call__(self, prices: ArrayLike) -> Array:
        return self.amount * np.greater_equal(prices, self.strike)

    def _lines(self) -> tuple[Any, float, float, float]:
        return 0.0, 0.0, self.amount, 0.0


@dataclass(frozen=True, eq=False)
class DigitalPut(_Digital):
    """`amount` if S < strike. The strike may be an array."""

    def __call__(self, prices: ArrayLike) -> Array:
        return self.amount * np.less(prices, self.strike)

    def _lines(self) -> tuple[Any, float, float, float]:
        return self.amount, 0.0, 0.0, 0.0


@dataclass(frozen=True, eq=False)
class Cash(BasePayoff):
    """`amount`, whatever the price."""

    amount: float = 1.0

    def __post_init__(self) -> None:
        self._set("amount", check.amount("amount", self.amount))

    def __call__(self, prices: ArrayLike) -> Array:
        return np.full(np.shape(prices), self.amount)

    def _pieces(self, low: float, high: float) -> Pieces:
        return Pieces(piecewise.constant(self.amount)[None], ())

    def _scale(self, spot: float) -> float:
        return abs(self.amount)


@dataclass(frozen=True, eq=False)
class Payoff(BasePayoff):
    """Any function of the price.

    Parameters
    ----------
    function : function of an array of prices
    kinks : sequence of prices
        Where the function or its slope jumps. Others are found by a search, which can miss a
        feature narrower than about 1/100 of the price's standard deviation.
    """

    function: Callable[[Array], ArrayLike]
    kinks: Sequence[float] = ()

    _linear_tails = False
    # What an error message calls the function.
    _label = "the payoff's function"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise check.reject("function", "a function of an array of prices", self.function)
        self._set("kinks", tuple(np.unique(check.array("kinks", self.kinks, least=0)).tolist()))

    def __call__(self, prices: ArrayLike) -> Array:
        points = np.asarray(prices, dtype=float)
        return check.sample(self._label, self.function, points.ravel()).reshape(points.shape)

    def _pieces(self, low: float, high: float) -> Pieces:
        kinks = [kink for kink in self.kinks if low < kink < high]
        width = math.log(high / low)
        edges = low * np.exp(width * piecewise.uneven(int(min(512 + 128 * width, 4096))))
        edges[-1] = high
        table, found, residual = piecewise.fit(self, np.union1d(edges, kinks), 1e-10, 400_000)
        # A grid may overshoot the range a little, and a narrow quartic extrapolates badly.
        ends = np.zeros((2, piecewise.COLUMNS))
        near, top = high * (1 - min(width, 1.0) / 100), self(math.nextafter(high, 0.0))
        ends[0, 1], ends[1, :3] = table[0, 1], (high, top, (top - self(near)) / (high - near))
        tables = np.concatenate([ends[:1], table, ends[1:]])[None]
        return Pieces(tables, sorted([*kinks, *found.tolist()]), residual)

    def _on_line(self, low: float, high: float) -> Pieces:
        kinks = [kink for kink in self.kinks if low < kink < high]
        edges = np.union1d(low + (high - low) * piecewise.uneven(1024), kinks)
        table, found, residual = piecewise.fit(self, edges, 1e-10, 400_000)
        return Pieces(table[None], sorted([*kinks, *found.tolist()]), residual)

    def _never_negative(self) -> bool:
        return False

    def _of_sums(self, values: Array) -> Array:
        for kink in self.kinks:
            values = np.where(np.abs(values - kink) <= TIE * kink, kink, values)
        return super()._of_sums(values)

    def _steps(self, breaks: Sequence[float]) -> Sequence[float]:
        if not breaks:
            return ()
        values = self(np.outer(breaks, 1 + 1e-9 * np.array([-100, -1, 1, 100])))
        sudden = 10 * np.abs(values[:, 2] - values[:, 1]) > np.abs(np.diff(values)).sum(axis=1)
        return np.array(breaks)[sudden].tolist()

    def _scale(self, spot: float) -> float:
        kinks = np.array([kink for kink in self.kinks if spot / 2 < kink < 2 * spot])
        probes = np.concatenate([spot * 2 ** np.linspace(-1, 1, 65), kinks * (1 + 1e-12)])
        try:
            return float(np.abs(self(probes)).max()) or spot
        except InputError:  # It need only be defined where the contract lives.
            return float(np.abs(self(spot))) or spot


class Rebate(Payoff):
    """A rebate given as a function."""

    _label = "rebate"
