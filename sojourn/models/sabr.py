"""The SABR model."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.models.process import Process
from sojourn.models.signed import Signed
from sojourn.models.two_factor import TwoFactor


@dataclass(frozen=True, eq=False)
class SABR(Frozen, TwoFactor):
    """dF = a·F^beta dW and da = nu·a dZ from a = `alpha`, with dW·dZ = rho dt; absorbed at zero.

    The market's spot is the forward F, which has no drift: the rate only discounts, and the
    dividend yield has no effect. With beta = 1 and rho > 0 the forward is only a local
    martingale, and a call gets the value that keeps put-call parity.

    With a `shift`, F + shift takes the place of F, so forwards, strikes and barriers may go down to
    −shift. It is a convention of the market, which `greeks` and `calibrate` leave as it is.
    """

    alpha: float
    beta: float
    nu: float
    rho: float
    shift: float = field(default=0.0, metadata={"omit_default": True})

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
        self._number("shift", least=0, most=check.PRICE_RANGE["most"])

    def factor_start(self) -> float:
        return self.alpha

    def factor_drift(self, factors: Array) -> float:
        return 0.0

    def factor_volatility(self, factors: Array) -> Array:
        return self.nu * factors

    def volatility(self, prices: Array, factors: Array) -> Array:
        if self.shift:
            return factors * np.power(prices + self.shift, self.beta) / prices
        return factors * np.power(prices, self.beta - 1)

    def _parameters(self) -> dict[str, float]:
        return {name: value for name, value in super()._parameters().items() if name != "shift"}

    def _may_be_negative(self) -> bool:
        return self.shift > 0

    def _process(self) -> Process:
        def spread(spot: float, time: float) -> float:
            distance = spot + self.shift
            return min(self.alpha * distance**self.beta * math.sqrt(time), distance)

        process = super()._process()
        if self.shift:
            process.signed = Signed(-self.shift, True, spread, lambda course: self.shift)
        return process

    def _translated(self, offset: float) -> Process:
        """With no drift, the forward plus its shift is the model with none."""
        return self._with("shift", 0.0)._process()

    def _loses_mean(self) -> bool:
        return self.beta == 1 and self.rho * self.nu > 0

    def _sample(self, prices: Array, time: float) -> Array:
        return np.minimum(self.alpha * np.power(prices + self.shift, self.beta - 1), 1e8)

    def _variance(self, price: float, time: float) -> float:
        return float(self._sample(np.array([price]), 0.0)[0]) ** 2 * time
