"""Heston's model, and Bates's, which adds jumps to it."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sojourn._checks import Array, Frozen
from sojourn._compile import kernel
from sojourn.models.levy import Merton
from sojourn.models.process import Process, remembering
from sojourn.models.stochastic_volatility import StochasticVolatility
from sojourn.solvers._complex import exp, inverse, log, norm, sqrt


@kernel
def _riccati(
    powers: Any, times: Array, v0: float, kappa: float, theta: float, xi: float, rho: float
) -> Any:
    """A + B·v0 = log E[(S/F)^s] and its derivative by t, in a form that holds down to xi = 0.

    `times` has one t for all powers, or one for each.
    """
    result = np.zeros((2, powers.size), np.complex128)
    for k, s in enumerate(powers):
        t, q, b = times[min(k, times.size - 1)], s * (s - 1.0), kappa - rho * xi * s
        if q == 0.0:
            continue
        d = sqrt(kappa * (b - rho * xi * s) + xi * xi * s * (1.0 - (1.0 - rho * rho) * s))
        z = d * t
        if norm(z) < 1e-4:
            e = t * (1 - z / 2 * (1 - z / 3 * (1 - z / 4 * (1 - z / 5 * (1 - z / 6)))))
        else:
            e = (1.0 - exp(-z)) * inverse(d)
        # Their product is xi²·q, which gives the one that would cancel.
        plus, minus = b + d, b - d
        if norm(plus) < norm(minus):
            plus = xi * xi * q * inverse(minus)
        elif norm(plus):
            minus = xi * xi * q * inverse(plus)
        w = 0.5 * minus * e
        if norm(w) < 1e-4:
            ratio = 1 - w * (1 / 2 - w * (1 / 3 - w * (1 / 4 - w * (1 / 5 - w * (1 / 6 - w / 7)))))
        else:
            ratio = log(1.0 + w) * inverse(w)
        B = q * e * inverse(2.0 + 2.0 * w) if w != -1.0 else 0j
        A = kappa * theta * q * inverse(plus) * (t - e * ratio) if norm(plus) else 0j
        result[0, k] = A + B * v0
        result[1, k] = kappa * theta * B + v0 * (0.5 * q - b * B + xi * xi / 2.0 * B * B)
    return result


@dataclass(frozen=True, eq=False)
class SquareRoot(Frozen):
    """The parameters of dv = kappa·(theta − v) dt + xi·√v dZ, whose correlation is `rho`."""

    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float

    _ranges: ClassVar = {
        "v0": (0.0, 100.0),
        "kappa": (0.0, 1e4),
        "theta": (0.0, 100.0),
        "xi": (0.0, 100.0),
        "rho": (-1.0, 1.0),
    }

    def __post_init__(self) -> None:
        for name, (least, most) in SquareRoot._ranges.items():
            self._number(name, least=least, most=most)

    def _coefficients(self, factors: Array) -> tuple[Array, Array]:
        return self.kappa * (self.theta - factors), self.xi * np.sqrt(factors)

    def _mean(self, time: float) -> float:
        """The expected variance, averaged up to `time`."""
        kept = -math.expm1(-self.kappa * time) / (self.kappa * time) if self.kappa * time else 1.0
        return self.v0 * kept + self.theta * (1 - kept)

    def _sample(self, prices: Array, time: float) -> Array:
        return np.full(np.shape(prices), math.sqrt(self._mean(time)))


@dataclass(frozen=True, eq=False)
class Heston(SquareRoot, StochasticVolatility):
    """dS/S = (r − q) dt + √v dW and dv = kappa·(theta − v) dt + xi·√v dZ, with dW·dZ = rho dt.

    `v0` and `theta` are variances: a volatility of 20% is 0.04. The Feller condition need not hold.
    """

    _smooth = True

    def factor_start(self) -> float:
        return self.v0

    def factor_drift(self, factors: Array) -> Array:
        return self._coefficients(factors)[0]

    def factor_volatility(self, factors: Array) -> Array:
        return self._coefficients(factors)[1]

    def volatility(self, prices: Array, factors: Array) -> Array:
        return np.sqrt(factors)

    def log_moment(self, s: Any, time: float) -> Any:
        return self._logarithm(np.array(s, complex).ravel(), time)[0].reshape(np.shape(s))

    def _log_moments(self, s: Any, time: float) -> Any:
        return self._logarithm(s, time)[0]

    def _logarithm(self, s: Any, time: Any) -> Any:
        times = np.array(time, float, ndmin=1, copy=None)
        return _riccati(s, times, self.v0, self.kappa, self.theta, self.xi, self.rho)

    def _laws(self, s: Any, times: Array, edges: list[int]) -> Any:
        logs, jumps = self._logarithm(s, times)[0], self.price_jumps()
        return np.exp(logs if jumps is None else logs + times * jumps._exponent(s, 0.0, 1.0))

    def has_moment(self, powers: Array, time: float) -> Any:
        q, b = powers * (powers - 1), self.kappa - self.rho * self.xi * powers
        square = b * b - self.xi**2 * q
        root = np.sqrt(np.abs(square)) + 1e-150
        with np.errstate(all="ignore"):
            # When the moment explodes (Andersen and Piterbarg).
            real = np.where((b < 0) & (q > 0), np.log1p(-2 * root / (b + root)) / root, np.inf)
            explodes = np.where(square < 0, 2 * np.arctan2(root, -b) / root, real)
        return time < 0.999 * explodes

    def _variance(self, price: float, time: float) -> float:
        jumps = self.price_jumps()
        return self._mean(time) * time + (0.0 if jumps is None else jumps._variance(price, time))

    def _factor_scale(self, expiry: float) -> tuple[float, float]:
        mean = self._mean(expiry)
        return max(self.v0, mean, 1e-12), min(
            mean, 0.3 * self.v0 + self.kappa * self.theta * expiry / 2
        )


@dataclass(frozen=True, eq=False)
class Bates(Heston):
    """`Heston`, with normal log-jumps that come `jump_rate` times a year."""

    jump_rate: float
    jump_mean: float
    jump_std: float

    _ranges: ClassVar = Heston._ranges | Merton._ranges

    def __post_init__(self) -> None:
        super().__post_init__()
        jumps = self.price_jumps()
        for name in ("jump_rate", "jump_mean", "jump_std"):
            self._set(name, getattr(jumps, name))

    def _process(self) -> Process:
        """From a copy that remembers its jumps, which every transform needs."""
        process = super(Bates, self._with("price_jumps", remembering(self.price_jumps)))._process()
        process.model = self
        return process

    def price_jumps(self) -> Merton:
        return Merton(0.0, self.jump_rate, self.jump_mean, self.jump_std)
