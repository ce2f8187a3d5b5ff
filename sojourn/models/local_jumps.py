"""Models whose jumps depend on the price."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.chains import measure
from sojourn.errors import UnsupportedError
from sojourn.models.jump_base import JumpModel, landmarks_of, sample_density
from sojourn.models.levy import Kou
from sojourn.models.process import JumpTable

#: Log-jumps below this size count in a cumulant by their variance alone.
_TINY = 1e-4


class LocalJumps(JumpModel):
    """Base class for a diffusion with jumps, both of which depend on the price but not the time.

    A subclass defines ``volatility(prices, time)`` and `levy_density`. Make it a dataclass, and
    `greeks` and `calibrate` work on each of its float fields.
    """

    _density_label = "levy_density"

    @abstractmethod
    def levy_density(self, prices: Array, y: Array) -> ArrayLike:
        """The yearly rate of log-jumps of size y, per unit of y, at two arrays of one shape."""

    def _check(self, expiry: float) -> None:
        if not self.stationary:
            raise UnsupportedError(f"{self._name} has local jumps, and must not change with time")

    def _density(self, price: float, y: Array) -> Array:
        def density(sizes: Array) -> Any:
            return self.levy_density(np.full(np.shape(sizes), price)[()], sizes)

        return sample_density(self._density_label, density, y, f" at price {price:g}")

    def _knots(self, price: float, per_unit: int) -> Array:
        return measure.log_sizes(per_unit, landmarks_of(lambda y: self._density(price, y)))

    def _table(self, price: float, knots: Array) -> Array:
        return measure.tabulate(lambda y: self._density(price, y), knots)

    def _cumulant(self, powers: Array, price: float, time: float) -> Array:
        knots = self._knots(price, 8)
        y, rates, small = measure.log_masses(self._table(price, knots), knots)
        tiny = np.abs(y) < _TINY
        variance = self._sample(np.array([price]), 0.0)[0] ** 2 + small + rates[tiny] @ y[tiny] ** 2
        y, rates = y[~tiny & (rates > 0)], rates[~tiny & (rates > 0)]
        jumps = np.expm1(np.minimum(powers[:, None] * y, 600.0)) - powers[:, None] * np.expm1(y)
        return time * (jumps @ rates + variance / 2 * powers * (powers - 1))

    def _jumps(self, prices: Array, start: float, end: float, level: int) -> Iterator[JumpTable]:
        # The table is refined with the grid, so that its error is seen and counted.
        knots, ones = self._knots(float(prices[prices.size // 2]), 4 + level), np.ones(prices.size)
        for i in range(1, prices.size - 1):
            yield (i, i + 1), self._table(float(prices[i]), knots), ones


@dataclass(frozen=True, eq=False)
class LocalLevy(Frozen, LocalJumps):
    """`Kou`, with the volatility and the jump rate both scaled by (S / reference_spot)**beta."""

    sigma: float
    jump_rate: float
    p_up: float
    eta_up: float
    eta_down: float
    beta: float
    reference_spot: float

    _smooth = True

    def __post_init__(self) -> None:
        for name, value in vars(self._kou(1.0)).items():
            self._set(name, value)
        self._number("beta", least=-50, most=50)
        self._number("reference_spot", **check.PRICE_RANGE)

    def _kou(self, scale: float) -> Kou:
        sigma, rate = self.sigma, self.jump_rate
        if scale != 1:
            sigma, rate = min(scale * sigma, 100.0), min(scale * rate, 1e8)
        return Kou(sigma, rate, self.p_up, self.eta_up, self.eta_down)

    def _scale(self, prices: Any) -> Any:
        return np.exp(np.minimum(self.beta * np.log(prices / self.reference_spot), 23.0))

    def volatility(self, prices: Array, time: float) -> Array:
        return self.sigma * self._scale(prices)

    def levy_density(self, prices: Array, y: Array) -> Array:
        return self._scale(prices) * self._kou(1.0).levy_density(y)

    def _loses_mean(self) -> bool:
        return self.beta > 0

    def _jump_size(self) -> float:
        return self._kou(1.0)._jump_size()

    def _cumulant(self, powers: Array, price: float, time: float) -> Array:
        return self._kou(float(self._scale(price)))._cumulant(powers, price, time)

    def _jumps(self, prices: Array, start: float, end: float, level: int) -> Iterator[JumpTable]:
        scales = np.pad(self._scale(prices[1:-1]), 1)
        yield (1, prices.size - 1), self._kou(1.0)._table(start, end), scales


@dataclass(frozen=True, eq=False)
class JumpDiffusion(Frozen, LocalJumps):
    """Your own volatility and Lévy density, both of which may depend on the price.

    Parameters
    ----------
    sigma : function of an array of prices, or a number
    jump_density : function of (prices, y), two arrays of one shape
        The yearly rate of log-jumps of size y, for each unit of y. It may be as singular as
        1/|y|^(1+Y) with Y < 2 at zero, and must fall faster than exp(−y).

    In `greeks`, ``"sigma"`` is a parallel shift, and ``"jump_density"`` a proportional one.
    """

    sigma: Callable[[Array], ArrayLike] | float
    jump_density: Callable[[Array, Array], ArrayLike]

    _label, _density_label = "sigma", "jump_density"

    def __post_init__(self) -> None:
        if not callable(self.sigma):
            self._number("sigma", least=0, most=100)
        if not callable(self.jump_density):
            raise check.reject("jump_density", "a function of (prices, y)", self.jump_density)

    def volatility(self, prices: Array, time: float) -> ArrayLike:
        return self.sigma(prices) if callable(self.sigma) else self.sigma

    def levy_density(self, prices: Array, y: Array) -> ArrayLike:
        return self.jump_density(prices, y)

    def _bumps(
        self, names: Collection[str] | None = None
    ) -> Iterator[tuple[str, Callable[[float], Self], float]]:
        def shift(amount: float) -> Any:
            return self._nudged("sigma", lambda s: np.add(self.volatility(s, 0.0), amount))

        def scale(amount: float) -> Any:
            return self._nudged(
                "jump_density", lambda s, y: np.multiply(self.jump_density(s, y), 1 + amount)
            )

        yield from (("sigma", shift, 2e-7), ("jump_density", scale, 1e-6))
