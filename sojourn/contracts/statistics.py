"""The statistics of a path that a claim may pay on."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array

Function = Callable[[Array], Array]
# The fixings that stand for a continuous average, on level 1.
_SAMPLES = 4


class Average(NamedTuple):
    """known + spot·S(0) + Σ weights·S(times); if `geometric`, the same in logarithms."""

    #: After today. None is an even average over the whole life, whose weight is `share`.
    times: Array | None
    weights: Array
    spot: float
    known: float
    geometric: bool
    share: float = 1.0
    #: Whether the claim pays the average A times the payoff of S(expiry) / A.
    floating: bool = False
    #: Whether that is a call or put on S(expiry) − A, which has a meaning whatever the sign of A.
    difference: bool = False

    @property
    def unknown(self) -> float:
        """The weight of all but the `known` part."""
        return self.share if self.times is None else self.spot + float(self.weights.sum())

    def of(self, spot: float, prices: Array) -> float:
        if not self.geometric:
            return self.known + self.spot * spot + float(self.weights @ prices)
        logs = np.log(np.maximum(np.append(spot, prices), 1e-300))
        return math.exp(self.known + float(np.append(self.spot, self.weights) @ logs))

    def before(self, expiry: float) -> "tuple[Average, float]":
        """On dates: without any fixing at expiry, and that fixing's weight."""
        assert self.times is not None
        count = self.times.searchsorted(expiry)
        early = self._replace(times=self.times[:count], weights=self.weights[:count])
        return early, float(self.weights[count:].sum())

    def sampled(self, edges: Sequence[float], level: int) -> "Average":
        """A continuous average by the midpoint rule, on cells that end at each of `edges`."""
        if self.times is not None:
            return self
        spans = np.diff(edges)
        counts = level * np.ceil(_SAMPLES * spans / edges[-1] - 1e-9).clip(1).astype(int)
        widths = np.repeat(spans / counts, counts)
        weights = self.share * widths / edges[-1]
        return self._replace(times=widths.cumsum() - widths / 2, weights=weights)


class Sum(NamedTuple):
    """Σ term(R) over the log returns R from today to the first of `times`, and between them."""

    times: Array
    term: Function
    #: Its bounds, the first of which is finite, and the returns at which it has a kink.
    least: float
    most: float
    kinks: tuple[float, ...] = ()
    #: The term less square·R² + Σ size·exp(power·R), over these (size, power), is bounded.
    square: float = 0.0
    growth: tuple[tuple[float, float], ...] = ()
    #: The latest price fixed, if the first return runs from it and not from the spot. The first of
    #: `times` may then be today.
    previous: float | None = None

    def plus(self, known: float) -> "Sum":
        """With a known amount added, in equal parts to its terms."""
        part, term = known / self.times.size, self.term
        return self._replace(
            term=lambda returns: term(returns) + part,
            least=self.least + part,
            most=self.most + part,
            growth=(*self.growth, (part, 0.0)) if self.growth or self.square else (),
        )

    def bounded(self, returns: Array) -> Array:
        near = returns.clip(-50.0, 3.0) if self.square or self.growth else returns
        rest = self.term(near) - self.square * near**2
        return rest - sum(size * np.exp(power * near) for size, power in self.growth)


class Recurrence(NamedTuple):
    """Y = weight·inner(R) + outer(Y) + shift, from the last return to the first; None is x ↦ x."""

    times: Array
    inner: Function | None
    outer: Function | None
    weights: Array
    shifts: Array

    def of(self, returns: Array) -> Array:
        """The results of all steps, for returns with a row for each period."""
        terms = returns if self.inner is None else self.inner(returns)
        results = np.empty(returns.shape)
        for n in reversed(range(len(returns))):
            results[n] = self.weights[n] * terms[n] + self.shifts[n]
            if n + 1 < len(returns):
                results[n] += results[n + 1] if self.outer is None else self.outer(results[n + 1])
        return results


class Extremum(NamedTuple):
    """The highest price (`way` = 1) or the lowest (−1)."""

    #: None is at all times.
    times: Array | None
    way: int
    #: So far; None is the spot.
    level: float | None
    #: Whether the payoff is its distance from the final price.
    floating: bool

    def check_spot(self, spot: float) -> None:
        if self.level is not None and self.way * (spot - self.level) > 1e-12 * abs(spot):
            allowed = "highest price so far, at least" if self.way > 0 else "lowest so far, at most"
            raise check.reject("extremum", f"the {allowed} the spot of {spot:g}", self.level)


Statistic = Average | Sum | Recurrence | Extremum
