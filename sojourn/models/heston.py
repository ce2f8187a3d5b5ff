"""Heston's model, and Bates's, which adds jumps to it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sojourn._checks import Array, Frozen
from sojourn._overrides import built_in
from sojourn.models import riccati
from sojourn.models.laws import FREQUENCIES, Bands, core_of
from sojourn.models.levy import Merton
from sojourn.models.process import Process, remembering
from sojourn.models.stochastic_volatility import StochasticVolatility
from sojourn.models.two_factor import TwoFactor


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
class SquareRootFactor(SquareRoot, TwoFactor):
    """That variance as a second factor."""

    _smooth = True

    def factor_start(self) -> float:
        return self.v0

    def factor_drift(self, factors: Array) -> Array:
        return self._coefficients(factors)[0]

    def factor_volatility(self, factors: Array) -> Array:
        return self._coefficients(factors)[1]

    def _factor_scale(self, expiry: float) -> tuple[float, float]:
        mean = self._mean(expiry)
        return max(self.v0, mean, 1e-12), min(
            mean, 0.3 * self.v0 + self.kappa * self.theta * expiry / 2
        )


@dataclass(frozen=True, eq=False)
class Heston(SquareRootFactor, StochasticVolatility):
    """dS/S = (r − q) dt + √v dW and dv = kappa·(theta − v) dt + xi·√v dZ, with dW·dZ = rho dt.

    `v0` and `theta` are variances: a volatility of 20% is 0.04. The Feller condition need not hold.
    """

    def volatility(self, prices: Array, factors: Array) -> Array:
        return np.sqrt(factors)

    def log_moment(self, s: Any, time: float) -> Any:
        return self._logarithm(np.array(s, complex).ravel(), time)[0].reshape(np.shape(s))

    def _log_moments(self, s: Any, time: float) -> Any:
        return self._logarithm(s, time)[0]

    def _logarithm(self, s: Any, time: Any) -> Any:
        times = np.array(time, float, ndmin=1, copy=None)
        return riccati.solution(s, times, self.v0, self.kappa, self.theta, self.xi, self.rho)

    def _laws(self, bands: Bands) -> Any:
        s, times, _ = bands
        logs, jumps = self._logarithm(s, times)[0], self.price_jumps()
        return np.exp(logs if jumps is None else logs + times * jumps._exponent(s, 0.0, 1.0))

    def _gradients(self, names: Sequence[str], laws: Any, bands: Bands) -> Any:
        s, times, _ = bands
        # A subclass may tie these parameters to each other, or to its own.
        if not built_in(type(self)) or (self.kappa + self.xi) * times.min() < riccati.LEAST_DECAY:
            return None
        rows = self._log_gradients(s, times)
        return laws * np.array([rows[name] for name in names])

    def _log_gradients(self, s: Any, times: Array) -> dict[str, Any]:
        """The derivative of the law's logarithm by each parameter."""
        rows = riccati.gradient(s, times, self.v0, self.kappa, self.theta, self.xi, self.rho)
        return dict(zip(SquareRoot._ranges, rows, strict=True))

    def _scales(self, powers: Array, times: Array) -> tuple[Array, list[float]]:
        """All times in one pass."""
        finite, jumps = self.has_moment(powers, times[:, None]), self.price_jumps()
        s = np.hstack([powers * finite, np.outer(np.ones(times.size), 1j * FREQUENCIES)])
        logs = self._logarithm(s.ravel(), times.repeat(s.shape[1]))[0].real.reshape(s.shape)
        moments, moduli = logs[:, : powers.size], logs[:, powers.size :]
        cumulants = np.where(finite & np.isfinite(moments), moments, np.inf)
        if jumps is not None:
            cumulants += np.outer(times, jumps._cumulant(powers, 1.0, 1.0))
        return cumulants, [core_of(row) for row in moduli]

    def has_moment(self, powers: Array, time: Any) -> Any:
        return riccati.lasts(powers, time, self.kappa, self.xi, self.rho)

    def _variance(self, price: float, time: float) -> float:
        jumps = self.price_jumps()
        return self._mean(time) * time + (0.0 if jumps is None else jumps._variance(price, time))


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

    def _log_gradients(self, s: Any, times: Array) -> dict[str, Any]:
        """The jumps add rate·t·(E[e^(sJ)] − 1 − s·(E[e^J] − 1))."""
        rows, mean, std = super()._log_gradients(s, times), self.jump_mean, self.jump_std
        moment, growth = np.expm1(s * mean + (s * std) ** 2 / 2), math.expm1(mean + std**2 / 2)
        rows["jump_rate"] = times * (moment - s * growth)
        rows["jump_mean"] = self.jump_rate * times * s * (moment - growth)
        rows["jump_std"] = self.jump_rate * times * s * std * (s * (moment + 1) - growth - 1)
        return rows
