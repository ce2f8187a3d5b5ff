"""One-factor diffusions."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.models.base import Diffusion
from sojourn.models.levy import Brownian, Merton
from sojourn.models.process import Process
from sojourn.models.surfaces import Surface


@dataclass(frozen=True, eq=False)
class BlackScholes(Frozen, Diffusion):
    """dS/S = (r − q) dt + sigma dW. A volatility of 25% is ``sigma=0.25``."""

    sigma: float

    stationary = True
    _smooth = True
    _ranges: ClassVar = {"sigma": (0.0, math.inf)}

    def __post_init__(self) -> None:
        self._set("sigma", check.number("sigma", self.sigma, least=0, most=100))

    def volatility(self, prices: Array, time: float) -> Array:
        return np.full(np.shape(prices), self.sigma)

    def _constant(self) -> float:
        return self.sigma

    def _process(self) -> Process:
        """It is a Lévy process too, with no jumps."""
        process, levy = super()._process(), Brownian(self.sigma)
        process.transform, process.increments = levy._transform(), levy._increments()
        return process

    def _additive(self) -> Merton:
        return Merton(self.sigma, 0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class CEV(Frozen, Diffusion):
    """dS = (r − q) S dt + sigma S^beta dW, absorbed at zero.

    The volatility of returns is ``sigma * S**(beta - 1)``, so 25% at a spot of 100 needs
    ``sigma = 0.25 * 100**(1 - beta)``. For beta > 1 the discounted price is only a local
    martingale, and a call gets the value that keeps put-call parity.
    """

    sigma: float
    beta: float

    stationary = True
    _smooth = True
    _ranges: ClassVar = {"sigma": (0.0, math.inf)}

    def __post_init__(self) -> None:
        self._set("sigma", check.number("sigma", self.sigma, least=0))
        self._set("beta", check.number("beta", self.beta, least=-50, most=50))

    def volatility(self, prices: Array, time: float) -> Array:
        if self.sigma == 0:
            return np.zeros(np.shape(prices))
        return np.exp(np.minimum(np.log(self.sigma) + (self.beta - 1) * np.log(prices), 200.0))

    def _sample(self, prices: Array, time: float) -> Array:
        return self.volatility(prices, time)

    def _constant(self) -> float | None:
        return 0.0 if self.sigma == 0 else None

    def _loses_mean(self) -> bool:
        return self.beta > 1


@dataclass(frozen=True, eq=False)
class LocalVol(Frozen, Diffusion):
    """dS/S = (r − q) dt + sigma(S, t) dW, absorbed at zero.

    Parameters
    ----------
    sigma : function of (prices, time)
        Takes an array of prices and one time. It may have kinks and jumps in either, as an
        interpolated surface does. Its sensitivity in `greeks` is to a parallel shift.
    stationary : bool
        A promise that `sigma` ignores the time, which makes pricing much faster.
    """

    sigma: Callable[[Array, float], ArrayLike]
    stationary: bool = False

    _label = "sigma"

    def __post_init__(self) -> None:
        if not callable(self.sigma):
            raise check.reject("sigma", "a function of (prices, time)", self.sigma)
        check.flag("stationary", self.stationary)

    def volatility(self, prices: Array, time: float) -> ArrayLike:
        return self.sigma(prices, time)

    def _process(self) -> Process:
        process = super()._process()
        if isinstance(self.sigma, Surface):
            process.smooth, process.changes = True, self.sigma.times[:-1]
        return process

    def _bumps(
        self, names: Collection[str] | None = None
    ) -> Iterator[tuple[str, Callable[[float], Self], float]]:
        def move(amount: float) -> Any:
            return self._nudged("sigma", lambda s, t: np.add(self.sigma(s, t), amount))

        yield "sigma", move, 2e-7
