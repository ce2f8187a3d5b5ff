"""Exact prices of path-dependent contracts, under flat rates."""

import math
from typing import Any

import numpy as np

from sojourn.validation import lognormal


def _times(dates: Any, expiry: float) -> Any:
    return expiry * np.arange(1, dates + 1) / dates if isinstance(dates, int) else np.array(dates)


def geometric_law(contract: Any, law: lognormal.Law) -> lognormal.Law:
    """The Black-Scholes law whose final price is distributed as the geometric average."""
    expiry, drift = contract.expiry, law.drift - law.sigma**2 / 2
    if contract.fixings is None:
        mean, variance = math.log(law.spot) + drift * expiry / 2, law.sigma**2 * expiry / 3
        if contract.elapsed:
            share = expiry / (contract.elapsed + expiry)
            mean = share * mean + (1 - share) * math.log(contract.average_so_far)
            variance *= share**2
    else:
        times = np.append([0.0] * contract.include_spot, _times(contract.fixings, expiry))
        logs = np.append(np.log(contract.past), math.log(law.spot) + drift * times)
        weights = np.array(contract.weights or np.ones(logs.size))
        weights /= weights.sum()
        later = np.cumsum(weights[::-1])[::-1][len(contract.past) :]
        mean, variance = weights @ logs, law.sigma**2 * later**2 @ np.diff(times, prepend=0.0)
    sigma = max(math.sqrt(variance / expiry), 1e-12)
    return law._replace(spot=math.exp(mean + variance / 2), drift=0.0, sigma=sigma)


def lookback(contract: Any, law: lognormal.Law, strike: float) -> float:
    """Goldman, Sosin and Gatto's formula, and Conze and Viswanathan's."""
    from scipy.special import log_ndtr, ndtr

    spot, rate, drift, sigma, expiry = law
    floating, deviation = contract.strike is None, sigma * math.sqrt(expiry)
    way, forward = (
        1 if (contract.option == "call") != floating else -1,
        spot * math.exp(drift * expiry),
    )
    level = contract.extremum or spot
    level = level if floating else way * max(way * level, way * strike)
    if level == 0:
        return 0.0
    d, power = math.log(forward / level) / deviation + deviation / 2, 2 * drift / sigma**2
    if abs(power) < 1e-8:
        extra = (
            spot
            * deviation
            * (math.exp(-d * d / 2) / math.sqrt(2 * math.pi) + way * d * ndtr(way * d))
        )
    else:
        image = math.exp(power * math.log(level / spot) + log_ndtr(way * (d - power * deviation)))
        extra = way * (forward * ndtr(way * d) - spot * image) / power
    beyond = way * (forward * ndtr(way * d) - level * ndtr(way * (d - deviation))) + extra
    return math.exp(-rate * expiry) * float(
        beyond + way * (level - (forward if floating else strike))
    )


def chooser(choice: float, law: lognormal.Law, strike: float) -> float:
    """By put-call parity, a call and some puts that expire at the choice (Rubinstein)."""
    left = law.expiry - choice
    level = strike * math.exp(-law.drift * left)
    put = law._replace(expiry=choice).european(lognormal.Line(level, -1.0, 0.0, level))
    call = law.european(lognormal.Line(-strike, 1.0, strike, math.inf))
    return call + math.exp((law.drift - law.rate) * left) * put


def range_accrual(contract: Any, law: lognormal.Law) -> float:
    """The mean over the fixings of the probability of being inside the range."""
    inside = lognormal.Line(1.0, 0.0, contract.lower or 0.0, contract.upper or math.inf)
    probabilities = [
        law._replace(rate=0.0, expiry=t).european(inside)
        if t
        else inside.low < law.spot < inside.high
        for t in _times(contract.fixings, law.expiry).tolist()
    ]
    return contract.amount * math.exp(-law.rate * law.expiry) * float(np.mean(probabilities))


def realised_variance(contract: Any, model: Any, drift: float) -> float:
    """The mean of the squared log returns over the expiry, under Heston's model or Bates's.

    The generator maps polynomials in the log price x and the variance v of degree 2 to others.
    """
    from scipy.linalg import expm

    rate, mean, std = (getattr(model, f"jump_{name}", 0.0) for name in ("rate", "mean", "std"))
    drift += rate * (mean - math.expm1(mean + std**2 / 2))
    kappa, pull = model.kappa, model.kappa * model.theta
    v, one, vv, xx, x, xv = range(6)
    matrix = np.zeros((6, 6))
    matrix[v, [one, v]] = pull, -kappa
    matrix[vv, [v, vv]] = 2 * pull + model.xi**2, -2 * kappa
    matrix[x, [one, v]] = drift, -0.5
    matrix[xv, [v, vv, x, xv]] = drift + model.rho * model.xi, -0.5, pull, -kappa
    matrix[xx, [one, v, x, xv]] = rate * (mean**2 + std**2), 1.0, 2 * drift, -1.0
    moments, total = np.array([model.v0, 1.0, model.v0**2, 0.0, 0.0, 0.0]), 0.0
    for gap in np.diff(_times(contract.fixings, contract.expiry), prepend=0.0):
        moments = expm(gap * matrix) @ moments
        total += moments[xx]
        moments[xx:] = 0.0
    return total / contract.expiry
