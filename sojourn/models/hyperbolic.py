"""The generalised hyperbolic Lévy process."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.errors import InputError
from sojourn.models.additive import Levy
from sojourn.models.levy import Verified

_STEP = 0.2
_NODES = np.exp(np.arange(-16.0, 48.0, _STEP))


def _log_bessel(order: float, z: Any) -> Any:
    """log(K(order, z)·exp(z)) for Re z > 0. Each ratio in the recurrence keeps to one branch."""
    from scipy.special import kve

    base, far = abs(order) % 1, np.abs(z) > 1e8
    near = np.where(far, 1.0, z)
    first = kve(base, near)
    total, ratio = np.log(first), kve(base + 1, near) / first
    for k in range(1, int(abs(order)) + 1):
        total, ratio = total + np.log(ratio), 1 / ratio + 2 * (base + k) / near
    return np.where(far, np.log(np.pi / (2 * z)) / 2 + (4 * order**2 - 1) / (8 * z), total)


@dataclass(frozen=True, eq=False)
class GeneralisedHyperbolic(Verified, Levy):
    """The Lévy process whose log return over `step` years is generalised hyperbolic.

    `lam`, `alpha`, `beta` and `delta` are that law's λ, α, β and δ; its μ is set by the martingale.
    With ``lam=-0.5`` it is `NIG`.
    """

    lam: float
    alpha: float
    beta: float
    delta: float
    step: float = 1.0

    _ranges: ClassVar = {"lam": (-30.0, 30.0), "alpha": (0.5, 1e6), "delta": (1e-8, 1e6)}

    def __post_init__(self) -> None:
        for name, (least, most) in self._ranges.items():
            self._number(name, least=least, most=most)
        self._number("beta", above=-self.alpha)
        self._number("step", least=1e-6, most=1000)
        if self.alpha - self.beta <= 1:
            raise InputError(
                "alpha − beta must be > 1, or the price has no mean and is no martingale; "
                f"got {self.alpha - self.beta:g}"
            )

    @classmethod
    def esscher(
        cls,
        lam: float,
        alpha: float,
        beta: float,
        delta: float,
        mu: float,
        step: float,
        drift: float,
    ) -> "GeneralisedHyperbolic":
        """The Esscher transform of a fitted law, for `drift` = rate − dividend yield."""
        from scipy.optimize import brentq

        fitted = cls(lam, alpha, 0.0, delta, step)
        check.number("beta", beta, above=-fitted.alpha, most=fitted.alpha)
        wanted = check.number("mu", mu) / fitted.step - check.number("drift", drift)

        def excess(tilted: float) -> float:
            return cls(lam, alpha, tilted, delta, step)._drift(1.0) - wanted

        ends = -alpha * (1 - 1e-9), alpha * (1 - 1e-9) - 1
        if excess(ends[0]) * excess(ends[1]) > 0:
            raise check.reject("mu", "one for which an Esscher transform gives this drift", mu)
        return cls(lam, alpha, brentq(excess, *ends, xtol=1e-13), delta, step)

    def _parameters(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("lam", "alpha", "beta", "delta")}

    def jump_exponent(self, s: Any) -> Any:
        rest = math.sqrt(self.alpha**2 - self.beta**2)
        root = np.sqrt(self.alpha**2 - (self.beta + s) ** 2)
        bessel = _log_bessel(self.lam, self.delta * root) - _log_bessel(self.lam, self.delta * rest)
        gap = s * (2 * self.beta + s) / (rest + root)
        return (self.delta * gap - self.lam * np.log(root / rest) + bessel) / self.step

    def _rounding(self, time: float) -> float:
        return 1 + 5 * time / self.step

    def moment_strip(self) -> tuple[float, float]:
        return -self.alpha - self.beta, self.alpha - self.beta

    def levy_density(self, y: Array) -> Array:
        """Prause's integral, by the trapezoidal rule in the logarithm."""
        from scipy.special import jv, yv

        order, near = abs(self.lam), np.minimum(_NODES, 1e7)
        with np.errstate(over="ignore"):
            first, second = jv(order, near), yv(order, near)
            weights = 2 * _STEP / (np.pi**2 * (first**2 + second**2)) * (_NODES / near)
        edge = _NODES[0] * math.exp(-_STEP / 2)
        below = math.atan(jv(order, edge) / -yv(order, edge)) / math.pi
        weights[0] = np.nan_to_num(weights[0]) + below + max(self.lam, 0.0)
        rates, size = np.hypot(_NODES / self.delta, self.alpha), np.abs(y)
        total = np.zeros(np.shape(y))
        for weight, rate in zip(np.nan_to_num(weights).tolist(), rates.tolist(), strict=True):
            total += weight * np.exp(self.beta * y - rate * size)
        return total / (size * self.step)
