"""The base class of two-factor models that have a characteristic function."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.chains.factor import USUAL_FINENESS
from sojourn.errors import InputError
from sojourn.models import exponents
from sojourn.models.laws import MarkovAdditive, smoothed
from sojourn.models.process import Layers, Modulation, required
from sojourn.models.two_factor import TwoFactor
from sojourn.solvers.matrices import exponentials

#: The share of the time by which `log_moment` is differenced, which balances rounding and bias.
_TIME_STEP = 1e-5
#: Its exponential may differ from the factor grid's by this much more than that grid's own error.
_MISMATCH = 1e-3


class StochasticVolatility(TwoFactor, MarkovAdditive):
    """Base class for a `TwoFactor` model whose volatility ignores the price, as `Heston`'s does.

    A subclass also defines `log_moment` and `has_moment`, and so gets the Fourier routes.
    """

    @abstractmethod
    def log_moment(self, s: Any, time: float) -> Any:
        """log E[(S/F)^s] at `time`, jumps aside, for an array of complex s; F is the forward."""

    @abstractmethod
    def has_moment(self, powers: Array, time: float) -> Any:
        """Whether that is finite, for an array of real powers."""

    def _check(self, expiry: float) -> None:
        super()._check(expiry)
        if self._smooth:
            return
        sigmas = self._volatilities(np.array([1.0, 100.0]), np.array([self.factor_start()]))[:, 0]
        if sigmas[0] != sigmas[1]:
            raise InputError("volatility must ignore the price; otherwise subclass TwoFactor")
        if not expiry:
            return
        s = 0.5 + 1j * np.array([0.5, 1.5]) / math.sqrt(
            TwoFactor._variance(self, 1.0, expiry) + 1e-12
        )
        grid = self._factor_grid(expiry, 12.0, USUAL_FINENESS)
        stated = self._characteristic(s, expiry)[0]
        layered = (self._modulation(grid, level) for level in (4, 6))
        coarse, fine = (
            exponentials(m.exponent(s, 0.0, expiry)).sum(axis=2) @ m.weights for m in layered
        )
        if not (np.abs(stated - fine) <= 3 * np.abs(fine - coarse).max() + _MISMATCH).all():
            k = int(np.abs(stated - fine).argmax())
            raise InputError(
                f"log_moment must be that of the model's coefficients; at s = {s[k]:.3g} and time "
                f"{expiry:g} its exponential is {stated[k]:.4f}, and they give {fine[k]:.4f}"
            )

    def _log_moments(self, s: Any, time: float) -> Any:
        return exponents.sample("log_moment", lambda z: self.log_moment(z, time), s)

    def _logarithm(self, s: Any, time: float) -> Any:
        """`log_moment`, and its derivative by the time."""
        before, now, after = (self._log_moments(s, time * (1 + k * _TIME_STEP)) for k in (-1, 0, 1))
        return np.array([now, (after - before) / (2 * _TIME_STEP * time)])

    def _characteristic(self, s: Any, time: float) -> Any:
        logs = self._logarithm(s, time)
        if (jumps := self.price_jumps()) is not None:
            logs += np.outer([time, 1.0], jumps._exponent(s, 0.0, 1.0))
        law = np.exp(logs[0])
        return law, law * logs[1]

    def _cumulant(self, powers: Array, price: float, time: float) -> Array:
        finite, jumps = np.asarray(self.has_moment(powers, time), bool), self.price_jumps()
        values = self._log_moments(powers * finite + 0j, time).real
        values = np.where(finite & np.isfinite(values), values, np.inf)
        return values if jumps is None else values + jumps._cumulant(powers, price, time)

    def _variance(self, price: float, time: float) -> float:
        return MarkovAdditive._variance(self, price, time)

    def _core(self, price: float, time: float) -> float:
        return smoothed(lambda s: self._log_moments(s, time).real)

    def _modulation(self, grid: Layers | None, level: int) -> Modulation:
        factors, generator, slopes, weights = self._operators(required(grid), level)
        sigmas, jumps = self._volatilities(np.ones(1), factors)[0], self.price_jumps()
        cross = self.rho * sigmas[:, None] * slopes

        def exponent(s: Any, start: float, end: float) -> Any:
            own = np.outer(s * (s - 1) / 2, sigmas**2)
            if jumps is not None:
                own += jumps._exponent(s, 0.0, 1.0)[:, None]
            result = generator + s[:, None, None] * cross
            np.einsum("fjj->fj", result)[:] += own
            return (end - start) * result

        return Modulation(weights, exponent)
