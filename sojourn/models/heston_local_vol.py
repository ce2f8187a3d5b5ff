"""Heston's model with a leverage function: local-stochastic volatility."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.errors import InputError
from sojourn.models.heston import Heston, SquareRootFactor
from sojourn.models.process import Process
from sojourn.models.surfaces import Surface

#: Shares of a time at which the leverage is sampled for the law's scales. They avoid round times.
_TIMES = 0.07, 0.21, 0.37, 0.51, 0.63, 0.79, 0.93
#: A larger leverage counts as this, whose square still leaves room in a float.
_LARGEST = 1e8
#: The parallel shift for its Greek, which is small and still clear of rounding.
_SHIFT = 1e-6


@dataclass(frozen=True, eq=False)
class HestonLocalVol(SquareRootFactor):
    """dS/S = (r − q) dt + leverage(S, t)·√v dW, with `Heston`'s variance v.

    Parameters
    ----------
    v0, kappa, theta, xi, rho
        As in `Heston`.
    leverage : function of (prices, time), or a fitted surface
        Takes an array of prices and one time, and gives numbers above 0. `fit_local_vol` finds the
        one that reprices a set of quotes. Its sensitivity in `greeks` is to a parallel shift.

    Examples
    --------
    >>> import sojourn as sj
    >>> model = HestonLocalVol(0.04, 2, 0.04, 0.3, -0.5, lambda s, t: (s / 100) ** -0.2)
    >>> round(sj.price(sj.European(sj.Put(90), 1.0), model, sj.Market(100)).value, 1)
    3.8
    """

    leverage: Callable[[Array, float], ArrayLike]

    stationary = False
    #: The time at which `volatility` takes the leverage.
    _time = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.leverage):
            raise check.reject("leverage", "a function of (prices, time)", self.leverage)

    def volatility(self, prices: Array, factors: Array) -> Array:
        """Today's."""
        return self._leverage(np.asarray(prices, float), self._time) * np.sqrt(factors)

    def _leverage(self, prices: Array, time: float) -> Array:
        values = check.sample("leverage", self.leverage, prices, time)
        if values.min() <= 0:
            at = values.argmin()
            raise InputError(
                f"leverage must return numbers above 0; got {values.flat[at]:g} "
                f"at price {prices.flat[at]:g} and time {time:g}"
            )
        return np.minimum(values, _LARGEST)

    def _at(self, time: float) -> Self:
        return self._with("_time", time)

    def _changes(self) -> Sequence[float] | None:
        return self.leverage.times[:-1] if isinstance(self.leverage, Surface) else None

    def _process(self) -> Process:
        process = super()._process()
        process.smooth = isinstance(self.leverage, Surface)
        return process

    def _volatilities(self, prices: Array, factors: Array) -> Array:
        return np.outer(self._leverage(prices, self._time), np.sqrt(factors))

    def _sample(self, prices: Array, time: float) -> Array:
        return self._leverage(prices, time) * math.sqrt(self._mean(time))

    def _typical_leverage(self, prices: Array, time: float) -> Array:
        """Its root mean square up to `time`."""
        return np.sqrt(np.mean([self._leverage(prices, u * time) ** 2 for u in _TIMES], axis=0))

    def _typical(self, prices: Array, time: float, exponent: float) -> Array:
        factors = np.linspace(*self._span(time, exponent), 9)
        return np.outer(self._typical_leverage(prices, time), np.sqrt(factors))

    def _variance(self, price: float, time: float) -> float:
        return self._typical_leverage(np.array([price]), time).item() ** 2 * self._mean(time) * time

    def _core(self, price: float, time: float) -> float:
        core = Heston(self.v0, self.kappa, self.theta, self.xi, self.rho)._core(price, time)
        return self._typical_leverage(np.array([price]), time).item() * core

    def _bumps(
        self, names: Collection[str] | None = None
    ) -> Iterator[tuple[str, Callable[[float], Self], float]]:
        def move(amount: float) -> Any:
            return self._nudged("leverage", lambda s, t: self._leverage(s, t) + amount)

        yield from super()._bumps(names)
        if names is None or "leverage" in names:
            yield "leverage", move, _SHIFT
