"""Diffusions whose price may be zero or negative: Bachelier's, and the displaced lognormal."""

import dataclasses
import functools
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn._floats import MAX_LOG, SMALL
from sojourn.models.base import Diffusion
from sojourn.models.process import Law, Process
from sojourn.models.signed import Course, Signed

#: The offset keeps the price positive for this many standard deviations, past which a probability
#: is lost in rounding.
_FARTHEST = 8.6
#: The bounds below are for one time, and this factor allows for the worst of all times.
_MARGIN = 1.1
#: Below this variance of its logarithm, S + shift is normal to well within that margin.
_NORMAL_VARIANCE = 1e-8
#: With a shift of this many times the size of the prices, the model is as good as Bachelier's.
_LARGEST_FIT = 300.0


def _normal_span(sigma: float, offset: float, course: Course, z: float) -> tuple[float, float]:
    """The `_span` of a price that is normal about its certain path."""
    (first, last), variance = course.spots, 0.0
    low, high = first, last
    for years, growth, kept, cash in course.stretches:
        gain, clock = math.exp(growth), math.expm1(2 * growth) / (2 * growth) if growth else 1.0
        later = variance * gain**2 + sigma**2 * years * clock
        reach = _MARGIN * z * math.sqrt(max(variance, later))
        ends = [(x, gain * x, kept * gain * x - cash) for x in (first, last)]
        low, high = min(low, min(ends[0]) - reach), max(high, max(ends[1]) + reach)
        first, last, variance = ends[0][-1], ends[1][-1], kept**2 * later
    return low + offset, high + offset


class SignedDiffusion(Diffusion):
    """dS = (r − q) S dt + noise(S) dW on the whole line. A dividend is paid at any price."""

    stationary = True
    _smooth = True
    sigma: float

    @abstractmethod
    def _noise(self, prices: Array) -> Array:
        """The size of the coefficient of dW."""

    @abstractmethod
    def _signed(self) -> Signed | None:
        """None if these parameters keep the price positive."""

    @abstractmethod
    def _span(self, offset: float, course: Course, z: float) -> tuple[float, float]:
        """The range that the price plus `offset` leaves with probability exp(−z²/2) at most."""

    def volatility(self, prices: Array, time: float) -> Array:
        return self._relative(0.0, prices, time)

    def _relative(self, offset: float, prices: Array, time: float) -> Array:
        """The volatility of returns of the price plus `offset`, at these values of that sum."""
        return self._noise(np.subtract(prices, offset)) / np.maximum(np.abs(prices), SMALL)

    def _constant(self) -> float | None:
        return 0.0 if self.sigma == 0 else None

    def _may_be_negative(self) -> bool:
        return True

    def _process(self) -> Process:
        process = super()._process()
        process.signed = self._signed()
        return process

    def _translated(self, offset: float) -> Process:
        volatility = functools.partial(self._relative, offset)
        return dataclasses.replace(
            super()._process(),
            volatility=volatility,
            law=Law.normal(volatility),
            offset=offset,
            span=functools.partial(self._span, offset),
        )

    def _offset(self, course: Course) -> float:
        """It puts the whole range within a factor of two, where a logarithm is near a line."""
        low, high = self._span(0.0, course, _FARTHEST)
        room = max(high - low, abs(low))
        return (room if room >= check.PRICE_RANGE["least"] else 1.0) - low


@dataclass(frozen=True, eq=False)
class Bachelier(Frozen, SignedDiffusion):
    """dS = (r − q) S dt + sigma dW. Spots, strikes and barriers may have either sign.

    `sigma` is in units of the price: 80 basis points a year on a rate is ``sigma=0.008``.

    Examples
    --------
    >>> import sojourn as sj
    >>> option = sj.European(sj.Put(-3), 0.75)
    >>> round(sj.price(option, Bachelier(8), sj.Market(-5, 0.04)).value, 3)
    3.894
    """

    sigma: float

    _ranges: ClassVar = {"sigma": (0.0, math.inf)}

    def __post_init__(self) -> None:
        self._number("sigma", least=0, most=check.PRICE_RANGE["most"])

    def _noise(self, prices: Array) -> Array:
        return np.full(np.shape(prices), self.sigma)

    def _signed(self) -> Signed:
        def spread(spot: float, time: float) -> float:
            return self.sigma * math.sqrt(time)

        return Signed(-math.inf, False, spread, self._offset, self.sigma)

    def _span(self, offset: float, course: Course, z: float) -> tuple[float, float]:
        return _normal_span(self.sigma, offset, course, z)


@dataclass(frozen=True, eq=False)
class Displaced(Frozen, SignedDiffusion):
    """dS = (r − q) S dt + sigma (S + shift) dW, from a spot above −shift.

    The noise vanishes at −shift, but the drift and cash dividends do not, so they can take the
    price below it. With a shift of 0 this is `BlackScholes`, whose price is never negative.

    Examples
    --------
    >>> import sojourn as sj
    >>> floor = sj.European(sj.Put(0.0), 2.0)
    >>> round(sj.price(floor, Displaced(0.2, shift=0.03), sj.Market(-0.005)).value, 5)
    0.00621
    """

    sigma: float
    shift: float

    _ranges: ClassVar = {"sigma": (0.0, math.inf)}

    def __post_init__(self) -> None:
        self._number("sigma", least=0, most=100)
        self._number("shift", **check.SIGNED_RANGE)

    def _noise(self, prices: Array) -> Array:
        return self.sigma * np.abs(prices + self.shift)

    def _relative(self, offset: float, prices: Array, time: float) -> Array:
        # The shifts cancel first, which keeps the digits of a price next to −shift.
        distances = np.abs(np.add(prices, self.shift - offset))
        return self.sigma * distances / np.maximum(np.abs(prices), SMALL)

    def _signed(self) -> Signed | None:
        def spread(spot: float, time: float) -> float:
            return (spot + self.shift) * min(self.sigma * math.sqrt(time), 1.0)

        return Signed(-self.shift, False, spread, self._offset) if self.shift else None

    def _searched(self, name: str, low: float, high: float, size: float) -> tuple[float, float]:
        """A skew steeper than Bachelier's would otherwise draw the shift on without end."""
        endless = name == "shift" and high == math.inf
        return low, max(_LARGEST_FIT * size, 2 * self.shift) if endless else high

    def _parts_of(self, course: Course) -> Any:
        """With no noise, S + shift is its start grown, plus gains, less losses.

        Those come of the drift and the dividends, which the shift has no share in. The rows are the
        lowest start, the highest, the gains and the losses, at each time that the course changes.
        """
        first, last = (spot + self.shift for spot in course.spots)
        rows = [np.array([max(first, 0.0), max(last, 0.0), 0.0, max(-first, 0.0)])]
        for _, growth, kept, cash in course.stretches:
            for factor, paid in ((math.exp(growth), 0.0), (kept, cash)):
                flow = self.shift * (1 - factor) - paid
                rows.append(factor * rows[-1] + [0.0, 0.0, max(flow, 0.0), max(-flow, 0.0)])
        return np.array(rows).T

    def _span(self, offset: float, course: Course, z: float) -> tuple[float, float]:
        """The noise multiplies each of those parts by at most `most`, and at least its inverse."""
        first, last, gains, losses = self._parts_of(course)
        variance = self.sigma**2 * sum(stretch.years for stretch in course.stretches)
        if variance < _NORMAL_VARIANCE:  # The shift may dwarf the range, and must not round it.
            return _normal_span(
                self.sigma * float(np.max(last + gains + losses)), offset, course, z
            )
        most = math.exp(min(_MARGIN * z * math.sqrt(variance) + variance / 2, MAX_LOG))
        high = float(((last + gains) * most - losses * (first > 0) / most).max())
        # To turn negative it must first fall to its losses, which leaves it less room to grow.
        share = float((losses / np.maximum(first, SMALL)).max())
        if share * most < 1:
            low = float((first - losses * most).min()) / most
        else:
            low = -float(losses.max()) * most * min(share, 1.0)
        low = max(low, float(((first + gains) / most - losses * most).min()))
        return low + (offset - self.shift), high + (offset - self.shift)

    def _offset(self, course: Course) -> float:
        """Where the range is wide, as near the shift as will do, so that the grid is lognormal."""
        _, _, gains, losses = self._parts_of(course)
        below = max(-self._span(self.shift, course, _FARTHEST)[0], 0.0)
        own = self.shift + float(np.max(gains + losses)) + 2 * below
        return min(own, super()._offset(course))
