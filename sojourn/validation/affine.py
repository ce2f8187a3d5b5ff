"""Bonds and options on them under the Vasicek and Cox-Ingersoll-Ross models."""

import math
from typing import Any

from sojourn.models import CIR


def coefficients(model: Any, time: float) -> tuple[float, float]:
    """log A and B, for a bond that is worth A·exp(−B·r)."""
    kappa, theta, sigma = model.kappa, model.theta, model.sigma
    if isinstance(model, CIR):
        h = math.sqrt(kappa**2 + 2 * sigma**2)
        decay, gap = -math.expm1(-h * time), 2 * sigma**2 / (h + kappa)
        logs = -gap * time / 2 - math.log1p(-gap * decay / (2 * h))
        return 2 * kappa * theta / sigma**2 * logs, 2 * decay / (2 * h - gap * decay)
    x = kappa * time
    b = -math.expm1(-x) / kappa if x else time
    # The variance of the rate's integral cancels badly for small x, so there it is a series.
    series = sum((-x) ** k * (2 ** (k + 2) - 2) / math.factorial(k + 3) for k in range(20) if x < 1)
    variance = time**3 * series if x < 1 else (time - b - kappa * b * b / 2) / kappa**2
    return theta * (b - time) + sigma**2 * variance / 2, b


def bond(model: Any, time: float) -> float:
    logs, b = coefficients(model, time)
    return math.exp(logs - b * model.r0)


def above(model: Any, expiry: float, maturity: float, strike: float) -> tuple[float, float]:
    """Today's prices of the bond, and of 1, each paid at `expiry` if the bond is above `strike`."""
    from scipy.special import chndtr, ndtr

    near, far = bond(model, expiry), bond(model, maturity)
    logs, b = coefficients(model, maturity - expiry)
    kappa, sigma = model.kappa, model.sigma
    if strike == 0:
        return far, near
    if not isinstance(model, CIR):
        memory = -math.expm1(-2 * kappa * expiry) / (2 * kappa) if kappa else expiry
        spread = sigma * b * math.sqrt(memory)
        d = math.log(far / (near * strike)) / spread + spread / 2
        return far * float(ndtr(d)), near * float(ndtr(d - spread))
    h, level = math.sqrt(kappa**2 + 2 * sigma**2), (logs - math.log(strike)) / b
    phi = 2 * h / (sigma**2 * -math.expm1(-h * expiry))
    rho, freedom = phi * math.exp(-h * expiry), max(4 * kappa * model.theta / sigma**2, 1e-300)

    def below(tilt: float) -> float:
        total = rho + (kappa + h) / sigma**2 + tilt
        return float(chndtr(2 * max(level, 0.0) * total, freedom, 2 * rho * phi * model.r0 / total))

    return far * below(b), near * below(0.0)
