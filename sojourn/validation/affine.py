"""Bonds and options on them under the Vasicek, Cox-Ingersoll-Ross and Hull-White models."""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import SAME_TIME
from sojourn.market import accrued, forward
from sojourn.models import CIR, HullWhite
from sojourn.models.short_rates import Affine

#: The models whose bonds are exponentials of a line in the rate.
MODELS = Affine | HullWhite
#: A rate at which a bond is worth its strike is sought this many times further out each time, until
#: a discount factor is the exponential of the second figure, where no path goes.
_WIDER, _FARTHEST = 4.0, 300.0


def _memory(kappa: float, time: float) -> float:
    return -math.expm1(-kappa * time) / kappa if kappa * time else time


def forward_rate(model: HullWhite, time: float) -> float:
    """The curve's, just after `time`."""
    return forward(model.curve, time + SAME_TIME)


def mean_rate(model: HullWhite, time: float) -> float:
    return forward_rate(model, time) + (model.sigma * _memory(model.kappa, time)) ** 2 / 2


def coefficients(model: Any, time: float, start: float = 0.0) -> tuple[float, float]:
    """log A and B, for a bond with `time` left that is worth A·exp(−B·r) at `start`."""
    if isinstance(model, HullWhite):
        b, variance = _memory(model.kappa, time), model.sigma**2 * _memory(2 * model.kappa, start)
        logs = accrued(model.curve, start) - accrued(model.curve, start + time)
        return logs + b * forward_rate(model, start) - variance * b * b / 2, b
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
    return math.exp(logs - b * model._starts(None))


def _below(model: Any, expiry: float, maturity: float, level: float) -> float:
    """Today's price of 1 at `maturity`, which is paid if the rate at `expiry` is below `level`."""
    from scipy.special import chndtr, ndtr

    kappa, sigma, whole = model.kappa, model.sigma, bond(model, maturity)
    if math.isinf(level):
        return whole * (level > 0)
    b = coefficients(model, maturity - expiry, expiry)[1]
    if not isinstance(model, CIR):
        # Under the measure of the bond to `expiry`, the rate's mean is the forward rate.
        memory, spread = _memory(kappa, expiry), sigma * math.sqrt(_memory(2 * kappa, expiry))
        if isinstance(model, HullWhite):
            mean = forward_rate(model, expiry)
        else:
            mean = model.r0 + kappa * memory * (model.theta - model.r0) - (sigma * memory) ** 2 / 2
        return whole * float(ndtr((level - mean) / spread + b * spread))
    h = math.sqrt(kappa**2 + 2 * sigma**2)
    phi = 2 * h / (sigma**2 * -math.expm1(-h * expiry))
    rho, freedom = phi * math.exp(-h * expiry), max(4 * kappa * model.theta / sigma**2, 1e-300)
    total = rho + (kappa + h) / sigma**2 + b
    centrality = 2 * rho * phi * model.r0 / total
    return whole * float(chndtr(2 * max(level, 0.0) * total, freedom, centrality))


def crosses_once(amounts: Array) -> bool:
    """Whether a bond with these payments meets any strike at one rate at most (Descartes' rule)."""
    signs = np.sign(amounts[amounts != 0])
    return bool(signs.size and signs[-1] > 0 and (np.diff(signs) >= 0).all())


def above(
    model: Any, expiry: float, times: Array, amounts: Array, strike: float
) -> tuple[float, float]:
    """Today's prices of a bond, and of 1, each paid at `expiry` if the bond is above `strike`.

    It is so when the rate is below one level, which makes each payment an option of its own
    (Jamshidian, 1989). The payments are in order of time, and satisfy `crosses_once`.
    """
    from scipy.optimize import brentq

    logs, slopes = np.array([coefficients(model, t - expiry, expiry) for t in times.tolist()]).T

    def excess(rate: float) -> float:
        return float(amounts @ np.exp(logs - slopes * rate)) - strike

    reach = 1 / slopes[-1]
    while not excess(-reach) > 0 > excess(reach) and _WIDER * reach * slopes[-1] < _FARTHEST:
        reach *= _WIDER
    if excess(-reach) > 0 > excess(reach):
        level = brentq(excess, -reach, reach, xtol=math.ulp(reach) / 16)
    else:
        level = math.inf if excess(reach) >= 0 else -math.inf
    parts = [_below(model, expiry, time, level) for time in times.tolist()]
    return float(amounts @ parts), _below(model, expiry, expiry, level)
