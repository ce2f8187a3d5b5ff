"""Exponential Lévy models, and the Sato process built on variance gamma."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.errors import InputError
from sojourn.models.additive import Additive, Levy
from sojourn.models.process import Process, remembering

_MAX_RATE = 1e8


def _no_martingale(condition: str, got: str) -> InputError:
    return InputError(f"{condition}, or the price has no mean and is no martingale; got {got}")


def _above_one(name: str, value: Any) -> float:
    if (number := check.number(name, value, most=_MAX_RATE)) <= 1:
        raise _no_martingale(f"{name} must be > 1", f"{number:g}")
    return number


def _log1p(z: Any) -> Any:
    """log(1 + z) for complex z. NumPy's loses the real part of a small one."""
    x, y = np.real(z), np.imag(z)
    return np.log1p(x * (2 + x) + y * y) / 2 + 1j * np.arctan2(y, 1 + x)


class Verified(Frozen, Additive):
    """A built-in model."""

    _verified = True

    def _process(self) -> Process:
        """From a copy that remembers its drift, which every exponent needs."""
        process = super(Verified, self._with("_drift", remembering(self._drift)))._process()
        process.model = self
        return process


class Brownian(Levy):
    """No jumps: what gives Black-Scholes a transform."""

    _verified = True

    def __init__(self, sigma: float) -> None:
        self.sigma = sigma

    def diffusion_volatility(self) -> float:
        return self.sigma

    def jump_exponent(self, s: Any) -> Any:
        return 0 * s

    def levy_density(self, y: Array) -> Array:
        return 0 * y

    def moment_strip(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _drift(self, time: float) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class Merton(Verified, Levy):
    """A diffusion with normal log-jumps that come `jump_rate` times a year."""

    sigma: float
    jump_rate: float
    jump_mean: float
    jump_std: float

    _ranges: ClassVar = {
        "sigma": (0.0, 100.0),
        "jump_rate": (0.0, _MAX_RATE),
        "jump_mean": (-25.0, 10.0),
        "jump_std": (0.0, 5.0),
    }

    def __post_init__(self) -> None:
        self._number("sigma", least=0, most=100)
        self._number("jump_rate", least=0, most=_MAX_RATE)
        self._number("jump_mean", least=-25, most=10)
        self._number("jump_std", least=0, most=5)

    def diffusion_volatility(self) -> float:
        return self.sigma

    def jump_exponent(self, s: Any) -> Any:
        return self.jump_rate * np.expm1(s * self.jump_mean + (s * self.jump_std) ** 2 / 2)

    def moment_strip(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _envelope(self, frequencies: Array, time: float, exponent: Any) -> Array:
        """Jumps of nearly one size bring the transform back, in peaks too narrow to sample."""
        jumps = self.jump_rate * np.expm1(-((frequencies * self.jump_std) ** 2) / 2)
        return time * (jumps - (frequencies * self.sigma) ** 2 / 2)

    def _cluster(self) -> tuple[float, float, float] | None:
        gathered = self.jump_rate and abs(self.jump_mean) > 2 * self.jump_std
        return (self.jump_rate, abs(self.jump_mean), self.jump_std) if gathered else None

    def _width(self) -> float:
        """A jump of one exact size is tabulated as a peak too narrow to tell from it."""
        return max(self.jump_std, 1e-7 * abs(self.jump_mean), 1e-11)

    def _jump_size(self) -> float:
        return math.hypot(self.jump_mean, self.jump_std)

    def _landmarks(self) -> Array:
        return self.jump_mean + self._width() * np.linspace(-9, 9, 145)

    def levy_density(self, y: Array) -> Array:
        z = (y - self.jump_mean) / self._width()
        return self.jump_rate / (self._width() * math.sqrt(2 * math.pi)) * np.exp(-z * z / 2)


@dataclass(frozen=True, eq=False)
class Kou(Verified, Levy):
    """A diffusion with exponential log-jumps: p_up of mean 1/eta_up, the rest −1/eta_down."""

    sigma: float
    jump_rate: float
    p_up: float
    eta_up: float
    eta_down: float

    _ranges: ClassVar = {
        "sigma": (0.0, 100.0),
        "jump_rate": (0.0, _MAX_RATE),
        "p_up": (0.0, 1.0),
        "eta_up": (1.0, _MAX_RATE),
        "eta_down": (0.0, _MAX_RATE),
    }

    def __post_init__(self) -> None:
        self._number("sigma", least=0, most=100)
        self._number("jump_rate", least=0, most=_MAX_RATE)
        self._number("p_up", least=0, most=1)
        self._set("eta_up", _above_one("eta_up", self.eta_up))
        self._number("eta_down", above=0, most=_MAX_RATE)

    def diffusion_volatility(self) -> float:
        return self.sigma

    def jump_exponent(self, s: Any) -> Any:
        sides = self.p_up / (self.eta_up - s) - (1 - self.p_up) / (self.eta_down + s)
        return self.jump_rate * s * sides

    def moment_strip(self) -> tuple[float, float]:
        return -self.eta_down, self.eta_up

    def _jump_size(self) -> float:
        return 1 / max(self.eta_up, self.eta_down)

    def levy_density(self, y: Array) -> Array:
        rate = np.where(y > 0, self.eta_up, self.eta_down)
        share = np.where(y > 0, self.p_up, 1 - self.p_up)
        return self.jump_rate * share * rate * np.exp(-rate * np.abs(y))


@dataclass(frozen=True, eq=False)
class _Gamma(Verified):
    """The parameters of variance gamma, whose Lévy density is exp(−rate·|y|) / (nu·|y|)."""

    sigma: float
    nu: float
    theta: float

    _ranges: ClassVar = {"sigma": (0.0, 100.0), "nu": (1e-8, math.inf), "gamma": (0.01, 10.0)}

    def __post_init__(self) -> None:
        self._number("sigma", above=0, most=100)
        self._number("nu", least=1e-8)
        self._number("theta")

    def _rates(self) -> tuple[float, float]:
        """How fast the density falls downwards and upwards."""
        root = math.sqrt(self.theta**2 + 2 * self.sigma**2 / self.nu) + abs(self.theta)
        fast, slow = root / self.sigma**2, 2 / (self.nu * root)
        return (fast, slow) if self.theta > 0 else (slow, fast)

    def _at_one(self, s: Any) -> Any:
        down, up = self._rates()
        # Each factor has a positive real part, so their product does not cross the branch cut.
        return _log1p(s * (up - down - s) / (down * up)) / -self.nu

    def _decay(self, y: Array) -> Array:
        down, up = self._rates()
        return np.where(y > 0, up * y, -down * y)


@dataclass(frozen=True, eq=False)
class VarianceGamma(_Gamma, Levy):
    """Brownian motion with drift `theta` and volatility `sigma` on a gamma clock, variance `nu`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._rates()[1] <= 1:
            got = f"{self.nu * (self.theta + self.sigma**2 / 2):g}"
            raise _no_martingale("nu·(theta + sigma²/2) must be < 1", got)

    def jump_exponent(self, s: Any) -> Any:
        return self._at_one(s)

    def moment_strip(self) -> tuple[float, float]:
        down, up = self._rates()
        return -down, up

    def levy_density(self, y: Array) -> Array:
        return np.exp(-self._decay(y)) / (self.nu * np.abs(y))

    def _tilt(self) -> float:
        return self.theta / self.sigma**2


@dataclass(frozen=True, eq=False)
class VGSato(_Gamma, Additive):
    """The additive process whose law at time t is t**gamma times variance gamma's at time 1.

    Its jumps grow with time, so the price has a mean only up to some expiry.
    """

    gamma: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("gamma", least=0.01, most=10)

    def _check(self, expiry: float) -> None:
        if (scale := expiry**self.gamma) >= self._rates()[1]:
            got = f"{self.nu * scale * (self.theta + self.sigma**2 * scale / 2):g}"
            raise _no_martingale(
                "expiry must have nu·a·(theta + sigma²·a/2) < 1 for a = expiry**gamma", got
            )

    def total_exponent(self, s: Any, time: float) -> Any:
        return self._at_one(s * time**self.gamma)

    def moment_strip_at(self, time: float) -> tuple[float, float]:
        down, up = self._rates()
        return -down / time**self.gamma, up / time**self.gamma

    def average_density(self, y: Array, start: float, end: float) -> Array:
        """What the Lévy measure gains over the stretch, so that the law at its end is exact."""
        decay, late = self._decay(y), end**-self.gamma
        fresh = -np.expm1(-decay * (start**-self.gamma - late)) if start else 1.0
        return fresh * np.exp(-decay * late) / (self.nu * np.abs(y) * (end - start))

    def _clock_power(self) -> float:
        return self.gamma


@dataclass(frozen=True, eq=False)
class NIG(Verified, Levy):
    """The normal inverse Gaussian process: tails `alpha`, asymmetry `beta`, scale `delta`."""

    alpha: float
    beta: float
    delta: float

    _ranges: ClassVar = {"alpha": (0.5, _MAX_RATE), "delta": (0.0, _MAX_RATE)}

    def __post_init__(self) -> None:
        self._number("alpha", above=0, most=_MAX_RATE)
        self._number("beta", above=-self.alpha)
        self._number("delta", above=0, most=_MAX_RATE)
        if self.alpha - self.beta <= 1:
            raise _no_martingale("alpha − beta must be > 1", f"{self.alpha - self.beta:g}")

    def jump_exponent(self, s: Any) -> Any:
        alpha, beta = self.alpha, self.beta
        roots = math.sqrt(alpha**2 - beta**2) + np.sqrt(alpha**2 - (beta + s) ** 2)
        return self.delta * s * (2 * beta + s) / roots

    def moment_strip(self) -> tuple[float, float]:
        return -self.alpha - self.beta, self.alpha - self.beta

    def levy_density(self, y: Array) -> Array:
        from scipy.special import k1e

        size = np.abs(y)
        tail = k1e(self.alpha * size) * np.exp(self.beta * y - self.alpha * size)
        return self.delta * self.alpha / (math.pi * size) * tail

    def _tilt(self) -> float:
        return self.beta


@dataclass(frozen=True, eq=False)
class CGMY(Verified, Levy):
    """The Lévy density C·exp(−G|y|)/|y|^(1+Y) downwards, and the same with M upwards."""

    C: float
    G: float
    M: float
    Y: float

    _ranges: ClassVar = {
        "C": (0.0, _MAX_RATE),
        "G": (0.0, _MAX_RATE),
        "M": (1.0, _MAX_RATE),
        "Y": (0.0, 1.9999),
    }

    def __post_init__(self) -> None:
        self._number("C", above=0, most=_MAX_RATE)
        self._number("G", above=0, most=_MAX_RATE)
        self._set("M", _above_one("M", self.M))
        if not 0 < self._number("Y") < 1.9999:
            raise check.reject("Y", "above 0 and below 2 (at most 1.9999)", self.Y)

    def jump_exponent(self, s: Any) -> Any:
        Y, total = self.Y, 0.0
        for rate, shift in ((self.M, -s), (self.G, s)):
            log = _log1p(shift / rate)
            if Y < 0.5:
                total = total + rate**Y * np.expm1(Y * log) / (Y * (Y - 1))
                continue
            # z^Y − z, over Y − 1, has a limit at Y = 1, and the two sides' terms in z cancel.
            base = math.log(rate)
            if Y != 1:
                log = rate ** (Y - 1) * np.expm1((Y - 1) * log) / (Y - 1)
                base = math.expm1((Y - 1) * base) / (Y - 1)
            total = total + ((rate + shift) * log + shift * base) / Y
        return self.C * math.gamma(2 - Y) * total

    def moment_strip(self) -> tuple[float, float]:
        return -self.G, self.M

    def levy_density(self, y: Array) -> Array:
        return (
            self.C * np.exp(-np.where(y > 0, self.M * y, -self.G * y)) / np.abs(y) ** (1 + self.Y)
        )

    def _tilt(self) -> float:
        return (self.G - self.M) / 2
