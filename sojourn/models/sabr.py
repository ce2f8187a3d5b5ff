"""The SABR model."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sojourn._checks import Array, Frozen
from sojourn.models.two_factor import TwoFactor


@dataclass(frozen=True, eq=False)
class SABR(Frozen, TwoFactor):
    """dF = a·F^beta dW and da = nu·a dZ from a = `alpha`, with dW·dZ = rho dt; absorbed at zero.

    The market's spot is the forward F, which has no drift: the rate only discounts, and the
    dividend yield has no effect. With beta = 1 and rho > 0 the forward is only a local
    martingale, and a call gets the value that keeps put-call parity.
    """

    alpha: float
    beta: float
    nu: float
    rho: float

    _forward = _smooth = True
    _ranges: ClassVar = {
        "alpha": (0.0, 1e30),
        "beta": (0.0, 1.0),
        "nu": (0.0, 100.0),
        "rho": (-1.0, 1.0),
    }

    def __post_init__(self) -> None:
        for name, (least, most) in self._ranges.items():
            self._number(name, least=least, most=most)

    def factor_start(self) -> float:
        return self.alpha

    def factor_drift(self, factors: Array) -> float:
        return 0.0

    def factor_volatility(self, factors: Array) -> Array:
        return self.nu * factors

    def volatility(self, prices: Array, factors: Array) -> Array:
        return factors * np.power(prices, self.beta - 1)

    def _loses_mean(self) -> bool:
        return self.beta == 1 and self.rho * self.nu > 0

    def _sample(self, prices: Array, time: float) -> Array:
        return np.minimum(self.alpha * np.power(prices, self.beta - 1), 1e8)

    def _variance(self, price: float, time: float) -> float:
        return float(self._sample(np.array([price]), 0.0)[0]) ** 2 * time
