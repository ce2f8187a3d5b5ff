"""Base classes for a log price with independent increments.

By the Lévy-Khintchine formula, the jumps up to time t have the exponent

    log E[exp(s·J)] = t·∫ (exp(s·y) − 1) ν(y) dy, up to a term in proportion to s

for a Lévy density ν. The Fourier routes read the exponent, and the chain reads the density.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.chains import measure
from sojourn.errors import InputError
from sojourn.models import exponents
from sojourn.models.jump_base import JumpModel, landmarks_of, sample_density
from sojourn.models.laws import MarkovAdditive, smoothed
from sojourn.models.process import (
    Increments,
    Jumps,
    JumpTable,
    Modulation,
    Process,
    remembering,
    required,
)

#: Knots of a table for each factor of e in the size of a jump. Its error is then about 1e-9.
_KNOTS = 32
#: A law that is not stationary changes at the rate of the stretch from this share of the time on.
_LATE = 0.999


class Additive(JumpModel, MarkovAdditive):
    """Base class for a log price whose independent increments change with time, as `VGSato`'s do.

    A subclass defines `total_exponent` and `average_density`, and may define
    `diffusion_volatility` and `moment_strip_at`. If nothing changes with time, use `Levy`.
    """

    stationary = False
    _smooth = True
    # Whether the exponent and density are the package's own, and so need no checks.
    _verified = False
    # What error messages call them.
    _names = "total_exponent", "average_density"

    @abstractmethod
    def total_exponent(self, s: Any, time: float) -> Any:
        """log E[exp(s·J)] for the sum J of the log-jumps up to `time`, at an array of complex s.

        A term in proportion to s has no effect, since the drift is set to make a martingale.
        """

    @abstractmethod
    def average_density(self, y: Array, start: float, end: float) -> ArrayLike:
        """The yearly rate of log-jumps of size y, per unit of y, averaged from `start` to `end`."""

    def diffusion_volatility(self) -> float:
        """The volatility of a Brownian motion that is added to the jumps. By default 0."""
        return 0.0

    def moment_strip_at(self, time: float) -> tuple[float, float]:
        """The real s between which the exponent is finite. By default they are searched for."""
        return exponents.strip(functools.partial(self._raw, time=time))

    def volatility(self, prices: Array, time: float) -> Array:
        return np.full(np.shape(prices), self._constant())

    def _process(self) -> Process:
        process = super()._process()
        process.increments = self._increments()
        table = remembering(self._table)

        def tables(prices: Array, start: float, end: float, level: int) -> Iterator[JumpTable]:
            own = table(0.0, 1.0) if self.stationary else self._table(start, end)
            yield (1, prices.size - 1), own, np.ones(prices.size)

        density = (lambda y: self._density(y, 0.0, 1.0)) if self.stationary else None
        active = required(process.jumps).active
        process.jumps = Jumps(tables, self._pieces, active, self._cluster(), density)
        return process

    def _increments(self) -> Increments:
        return Increments(self._exponent, self._raw, self._strip, self._envelope, self._tilt())

    def _raw(self, s: Any, time: float) -> Any:
        if self._verified:
            return self.total_exponent(s, time)
        return exponents.sample(self._names[0], lambda z: self.total_exponent(z, time), s)

    def _density(self, y: Array, start: float, end: float) -> Any:
        if self._verified:
            return self.average_density(y, start, end)
        return sample_density(self._names[1], lambda z: self.average_density(z, start, end), y, "")

    def _strip(self, time: float) -> tuple[float, float]:
        return self.moment_strip_at(time)

    def _constant(self) -> float:
        return self.diffusion_volatility()

    def _check(self, expiry: float) -> None:
        if self._verified or not expiry:
            return
        check.number("diffusion_volatility()", self._constant(), least=0, most=100)
        low, high = self._strip(expiry)
        if not low < 0 < 1 < high:
            raise InputError(
                f"{self._names[0]} must be finite from just below s = 0 to just above 1, or the "
                f"price has no mean and is no martingale; it is from {low:.3g} to {high:.3g}"
            )
        knots = measure.log_sizes(_KNOTS, self._landmarks())
        masses = measure.log_masses(self._table(0.0, expiry), knots)
        exponents.check_agree(self._names, lambda s: self._raw(s, expiry) / expiry, *masses)

    def _landmarks(self) -> Array | None:
        """Log-jumps around which the density changes quickly."""
        return None if self._verified else landmarks_of(lambda y: self._density(y, 0.0, 1.0))

    def _cluster(self) -> tuple[float, float, float] | None:
        """If the jumps gather about one size: their rate, that size, and their spread."""
        return None

    def _additive(self) -> "Additive":
        return self

    def _tilt(self) -> float | None:
        """θ, if the jumps are a Brownian motion with drift θ on a subordinator's clock."""
        return None

    def _drift(self, time: float) -> float:
        return -float(np.real(self._raw(1.0 + 0j, time)))

    def _exponent(self, s: Any, start: float, end: float) -> Any:
        """log E[exp(s·ΔX)] for the log of the price over its forward."""
        total = self._raw(s, end) + s * self._drift(end)
        if start:
            total = total - self._raw(s, start) - s * self._drift(start)
        sigma = self._constant()
        return total + sigma**2 * (end - start) / 2 * s * (s - 1) if sigma else total

    def _cumulant(self, powers: Array, price: float, time: float) -> Array:
        low, high = self._strip(time)
        inside = (powers > low) & (powers < high)
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._exponent(np.where(inside, powers, 0.0) + 0j, 0.0, time).real
        return np.where(inside & np.isfinite(values), values, np.inf)

    def _characteristic(self, s: Any, time: float) -> Any:
        law, start = np.exp(self._exponent(s, 0.0, time)), 0.0 if self.stationary else _LATE * time
        return law, law * self._exponent(s, start, time) / (time - start)

    def _modulation(self, grid: Any, level: int) -> Modulation:
        return Modulation(np.ones(1), lambda s, *span: self._exponent(s, *span)[:, None, None])

    def _core(self, price: float, time: float) -> float:
        return smoothed(lambda s: self._envelope(s.imag, time, self._exponent(s, 0.0, time)))

    def _step_core(self, price: float, time: float) -> float:
        """A later step may have finitely many jumps, and then only the diffusion smooths it."""
        return self._core(price, time) if self.stationary else self._constant() * math.sqrt(time)

    def _envelope(self, frequencies: Array, time: float, exponent: Any) -> Array:
        """The most that the real part of this `exponent` is, at each frequency or a higher one."""
        return exponent.real

    def _table(self, start: float, end: float) -> Array:
        knots = measure.log_sizes(_KNOTS, self._landmarks())
        return measure.tabulate(lambda y: self._density(y, start, end), knots)

    def _jumps(self, prices: Array, start: float, end: float, level: int) -> Iterator[JumpTable]:
        return required(self._process().jumps).tables(prices, start, end, level)

    def _clock_power(self) -> float:
        """The jumps change about evenly in this power of the time."""
        return 1.0

    def _pieces(self, start: float, end: float, level: int) -> list[tuple[float, float]]:
        if self.stationary:
            return [(start, end)]
        # A short stretch still refines with the level.
        power = self._clock_power()
        count = level * math.ceil(2 * (1 - (start / end) ** power))
        edges = np.linspace(start**power, end**power, count + 1) ** (1 / power)
        edges[0], edges[-1] = start, end
        return list(pairwise(edges.tolist()))


class Levy(Additive):
    """Base class for an exponential Lévy model.

    A subclass defines `jump_exponent` and `levy_density`, which are checked against each other.
    It may define `diffusion_volatility` and `moment_strip`. Make it a dataclass, and `greeks` and
    `calibrate` work on each of its float fields.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Crashes(Levy):
    ...     sigma: float
    ...     rate: float
    ...     eta: float
    ...
    ...     def diffusion_volatility(self):
    ...         return self.sigma
    ...
    ...     def jump_exponent(self, s):
    ...         return self.rate * (self.eta / (self.eta + s) - 1)
    ...
    ...     def levy_density(self, y):
    ...         return (y < 0) * self.rate * self.eta * np.exp(-self.eta * np.abs(y))
    """

    stationary = True
    _names = "jump_exponent", "levy_density"

    @abstractmethod
    def jump_exponent(self, s: Any) -> Any:
        """log E[exp(s·J)] for the sum J of one year's log-jumps, at an array of complex s.

        The characteristic exponent at u is this at s = iu. A term in proportion to s has no
        effect, since the drift is set to make a martingale.
        """

    @abstractmethod
    def levy_density(self, y: Array) -> ArrayLike:
        """The yearly rate of log-jumps of size y, for each unit of y."""

    def moment_strip(self) -> tuple[float, float]:
        """The real s between which the exponent is finite. By default they are searched for."""
        return super().moment_strip_at(1.0)

    def total_exponent(self, s: Any, time: float) -> Any:
        return time * self.jump_exponent(s)

    def average_density(self, y: Array, start: float, end: float) -> ArrayLike:
        return self.levy_density(y)

    def moment_strip_at(self, time: float) -> tuple[float, float]:
        return self.moment_strip()
