"""Amounts of cash as functions of one number, in the forms that the pricing methods need.

A payoff is what the user writes; a `Payment` is what a `Claim` holds.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.errors import InputError
from sojourn.solvers import piecewise

#: A chain's state, or a sum of them, that is this close to a strike or a barrier is on it.
TIE = 1e-11
#: A user's function is fitted to this relative accuracy, from at most this many values.
_FIT_TOL, _FIT_SAMPLES = 1e-10, 400_000


class Piecewise(NamedTuple):
    """A payment as piecewise polynomials, which compiled code can evaluate."""

    #: One `piecewise` table for each strike.
    tables: Array
    #: The prices at which it has a kink or a jump.
    breaks: Sequence[float]
    #: How far the tables may be from the payment.
    error: float = 0.0


class Payment(ABC):
    strikes: Any
    #: Whether it is a straight line far from the spot, on either side.
    linear_tails = True
    #: Prices at which the user says that it breaks.
    kinks: Sequence[float]

    @abstractmethod
    def __call__(self, prices: ArrayLike) -> Array:
        """The amounts at these prices, broadcast against an array of strikes."""

    @abstractmethod
    def piecewise(self, low: float, high: float) -> Piecewise:
        """Tables that hold from the positive price `low` to `high`."""

    @abstractmethod
    def scale(self, spot: float) -> float:
        """The size that the default tolerance is a fraction of."""

    def size(self, spot: float) -> float:
        """A bound on the amount near the spot, by which rounding and truncation are measured."""
        return self.scale(spot)

    @property
    def nonnegative(self) -> bool:
        """True only if that is known."""
        return getattr(self, "amount", 0.0) >= 0

    @property
    def falls(self) -> bool:
        """Whether it is a put's."""
        return False

    def straight_from(self, typical: float) -> float:
        """A size past which it need not be tabulated, being a line; or infinity."""
        return math.inf

    def piecewise_signed(self, low: float, high: float) -> Piecewise:
        """Tables for a statistic that may be negative."""
        return self.piecewise(low, high)

    def piecewise_on(self, spans: Sequence[tuple[float, float]]) -> Piecewise:
        """One table that holds on each of these sorted ranges of prices, which may be points."""
        breaks: list[float] = []
        tables, error = [piecewise.constant(0.0)], 0.0
        for k, (low, high) in enumerate(spans):
            if high > low * (1 + 1e-9):
                part = self.piecewise(low, high)
                table, breaks, error = part.tables[0], [*breaks, *part.breaks], error + part.error
                table[-1, 1] = self(high)
            else:
                table = piecewise.constant(float(self(low)))
            table[0, 0] = math.sqrt(spans[0][1] * low) if k else 0.0
            tables.append(table)
        return Piecewise(np.concatenate(tables[1:] or tables)[None], breaks, error)

    def at_states(self, values: Array) -> Array:
        """A row for each value and a column for each strike. Rounding does not part a tie."""
        return np.array(self(values[:, None]), float).reshape(values.size, -1)

    def jumps_among(self, breaks: Sequence[float]) -> Sequence[float]:
        """Those of its `breaks` at which it is not continuous."""
        return ()

    def with_strikes(self, strikes: float | Array) -> Self:
        return self


@dataclass
class TwoLines(Payment):
    """One line below each strike, and another from it on."""

    strikes: Any

    kinks = ()

    @abstractmethod
    def lines(self) -> tuple[Any, Any, Any, Any]:
        """The value at zero and the slope, then the value at the strike and the slope after it."""

    def piecewise(self, low: float, high: float) -> Piecewise:
        strikes, (first, slope, second, after) = self.strikes, self.lines()
        single = isinstance(strikes, float)
        tables = np.zeros((1 if single else strikes.size, 2, piecewise.COLUMNS))
        rows = 0 if single else slice(None)
        tables[rows, 0, 1], tables[rows, 0, 2] = first, slope
        tables[rows, 1, 0], tables[rows, 1, 1], tables[rows, 1, 2] = strikes, second, after
        return Piecewise(tables, [strikes] if single else strikes.tolist())

    def scale(self, spot: float) -> float:
        return spot

    def with_strikes(self, strikes: float | Array) -> Self:
        return dataclasses.replace(self, strikes=strikes if np.ndim(strikes) else float(strikes))


@dataclass
class Vanilla(TwoLines):
    """A call (`way` = 1) or a put (−1)."""

    way: int

    def __call__(self, prices: ArrayLike) -> Array:
        return np.maximum(self.way * np.subtract(prices, self.strikes), 0.0)

    def lines(self) -> tuple[Any, Any, Any, Any]:
        return (self.strikes, -1.0, 0.0, 0.0) if self.falls else (0.0, 0.0, 0.0, 1.0)

    @property
    def falls(self) -> bool:
        return self.way < 0

    def size(self, spot: float) -> float:
        return max(spot, float(np.max(self.strikes))) if self.falls else spot


@dataclass
class Digital(TwoLines):
    """`amount` at or above the strike (`way` = 1), or below it (−1)."""

    way: int
    amount: float

    def __call__(self, prices: ArrayLike) -> Array:
        return self.amount * (np.greater_equal if self.way > 0 else np.less)(prices, self.strikes)

    def lines(self) -> tuple[Any, Any, Any, Any]:
        return (0.0, 0.0, self.amount, 0.0) if self.way > 0 else (self.amount, 0.0, 0.0, 0.0)

    def scale(self, spot: float) -> float:
        return abs(self.amount)

    def at_states(self, values: Array) -> Array:
        return super().at_states(values + TIE * np.abs(values))

    def jumps_among(self, breaks: Sequence[float]) -> Sequence[float]:
        return breaks


class Forward(TwoLines):
    """The underlying less the strike."""

    nonnegative = False

    def __call__(self, prices: ArrayLike) -> Array:
        return np.subtract(prices, self.strikes)

    def lines(self) -> tuple[Any, Any, Any, Any]:
        return -self.strikes, 1.0, 0.0, 1.0

    def piecewise(self, low: float, high: float) -> Piecewise:
        return Piecewise(super().piecewise(low, high).tables[:, :1].copy(), ())


@dataclass
class Accrual(TwoLines):
    """`amount` / strike calls (`way` = 1) or puts (−1) on a bond: a floorlet or a caplet."""

    way: int
    amount: float

    def __call__(self, prices: ArrayLike) -> Array:
        return self.amount * np.maximum(self.way * (np.divide(prices, self.strikes) - 1), 0.0)

    def lines(self) -> tuple[Any, Any, Any, Any]:
        slope = self.amount / self.strikes
        return (0.0, 0.0, 0.0, slope) if self.way > 0 else (self.amount, -slope, 0.0, 0.0)

    def scale(self, spot: float) -> float:
        return abs(self.amount) / 100


@dataclass
class Fixed(Payment):
    amount: float

    strikes, kinks = 0.0, ()

    def __call__(self, prices: ArrayLike) -> Array:
        return np.full(np.shape(prices), self.amount)

    def piecewise(self, low: float, high: float) -> Piecewise:
        tables = np.zeros((1, 1, piecewise.COLUMNS))
        tables[0, 0, 1] = self.amount
        return Piecewise(tables, ())

    def scale(self, spot: float) -> float:
        return abs(self.amount)


NOTHING = Fixed(0.0)


@dataclass
class Collar(Payment):
    """`amount` times the underlying, which is held between two limits that may be infinite."""

    floor: float
    cap: float
    amount: float

    strikes, kinks = 0.0, ()

    def __call__(self, prices: ArrayLike) -> Array:
        return self.amount * np.clip(np.asarray(prices, float), self.floor, self.cap)

    def piecewise(self, low: float, high: float) -> Piecewise:
        edges = sorted({limit for limit in (self.floor, self.cap) if math.isfinite(limit)})
        table = np.zeros((len(edges) + 1, piecewise.COLUMNS))
        table[:, 0] = [edges[0] - 1 if edges else 0.0, *edges]
        table[:, 1] = self(table[:, 0])
        table[:, 2] = self.amount * ((table[:, 0] >= self.floor) & (table[:, 0] < self.cap))
        return Piecewise(table[None], edges)

    def scale(self, spot: float) -> float:
        return abs(self.amount)

    @property
    def nonnegative(self) -> bool:
        return self.floor >= 0 if self.amount > 0 else self.cap <= 0


@dataclass
class Function(Payment):
    """A user's function, whose breaks are searched for. An error message calls it `label`."""

    function: Callable[[Array], ArrayLike]
    kinks: Sequence[float] = ()
    label: str = "the payoff's function"

    strikes, linear_tails, nonnegative = 0.0, False, False

    def __call__(self, prices: ArrayLike) -> Array:
        points = np.asarray(prices, dtype=float)
        return check.sample(self.label, self.function, points.ravel()).reshape(points.shape)

    def straight_from(self, typical: float) -> float:
        sizes = typical * np.array([30.0, 1e3, 1e5])
        try:
            values = self(sizes)
        except InputError:
            return math.inf
        slopes = np.diff(values) / np.diff(sizes)
        if abs(slopes[1] - slopes[0]) <= 1e-11 * np.abs(slopes).max():
            return float(sizes[1])
        return math.inf

    def _fitted(self, edges: Array) -> Piecewise:
        kinks = [kink for kink in self.kinks if edges[0] < kink < edges[-1]]
        fit = piecewise.fit(self, np.union1d(edges, kinks), _FIT_TOL, _FIT_SAMPLES)
        return Piecewise(fit.table[None], sorted([*kinks, *fit.breaks.tolist()]), fit.residual)

    def piecewise(self, low: float, high: float) -> Piecewise:
        width = math.log(high / low)
        edges = low * np.exp(width * piecewise.uneven(int(min(512 + 128 * width, 4096))))
        edges[-1] = high
        fitted = self._fitted(edges)
        # A grid may overshoot the range a little, and a narrow quartic extrapolates badly.
        ends, table = np.zeros((2, piecewise.COLUMNS)), fitted.tables[0]
        near, top = high * (1 - min(width, 1.0) / 100), self(math.nextafter(high, 0.0))
        ends[0, 1], ends[1, :3] = table[0, 1], (high, top, (top - self(near)) / (high - near))
        return fitted._replace(tables=np.concatenate([ends[:1], table, ends[1:]])[None])

    def piecewise_signed(self, low: float, high: float) -> Piecewise:
        return self._fitted(low + (high - low) * piecewise.uneven(1024))

    def at_states(self, values: Array) -> Array:
        for kink in self.kinks:
            values = np.where(np.abs(values - kink) <= TIE * kink, kink, values)
        return super().at_states(values)

    def jumps_among(self, breaks: Sequence[float]) -> Sequence[float]:
        if not breaks:
            return ()
        values = self(np.outer(breaks, 1 + 1e-9 * np.array([-100, -1, 1, 100])))
        sudden = 10 * np.abs(values[:, 2] - values[:, 1]) > np.abs(np.diff(values)).sum(axis=1)
        return np.array(breaks)[sudden].tolist()

    def scale(self, spot: float) -> float:
        kinks = np.array([kink for kink in self.kinks if spot / 2 < kink < 2 * spot])
        probes = np.concatenate([spot * 2 ** np.linspace(-1, 1, 65), kinks * (1 + 1e-12)])
        try:
            return float(np.abs(self(probes)).max()) or spot
        except InputError:  # It need only be defined where the contract lives.
            return float(np.abs(self(spot))) or spot
