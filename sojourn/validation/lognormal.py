"""Black-Scholes barriers by the method of images.

With x = log(S / spot) and drift ν, the density of surviving paths is a signed sum of normal
densities started at the mirror images c of the spot, each weighted by exp(ν·c / σ²). The weights
overflow long before the sum does, so every term is formed in logarithms.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array


class Line(NamedTuple):
    """The payoff ``constant + slope * S`` between two prices, and zero elsewhere."""

    constant: float
    slope: float
    low: float
    high: float


def _log_mass(a: Array, b: Array) -> Array:
    """log P(a < Z < b) for a standard normal Z, accurate in both tails."""
    from scipy.special import log_ndtr

    flip = a > -b
    outer, inner = log_ndtr(np.where(flip, -b, a)), log_ndtr(np.where(flip, -a, b))
    with np.errstate(divide="ignore"):
        return inner + np.log(-np.expm1(outer - inner))


class Law(NamedTuple):
    spot: float
    rate: float
    drift: float
    sigma: float
    expiry: float

    def _log(self, price: float) -> float:
        return math.log(price / self.spot) if price > 0 else -math.inf

    def _periods(self, width: float) -> Any:
        """Shifts by twice the corridor's width, for as long as their images contribute."""
        if width == math.inf:
            return np.zeros(1)
        count = int(min(5 * self.sigma * math.sqrt(self.expiry) / width, 1e6)) + 2
        return 2 * width * np.arange(-count, count + 1)

    def surviving(self, line: Line, lower: float, upper: float) -> float:
        """The present value of `line`, paid if the price stays between the barriers."""
        low, high = self._log(max(line.low, lower)), self._log(min(line.high, upper))
        if low >= high or not lower < self.spot < upper:
            return 0.0
        bottom, top = self._log(lower), self._log(upper)
        centres = self._periods(top - bottom)
        signs = np.ones(centres.size)
        if lower > 0 or upper < math.inf:
            mirror = 2 * (bottom if lower > 0 else top)
            centres, signs = np.append(centres, mirror + centres), np.append(signs, -signs)
        variance, total = self.sigma**2 * self.expiry, 0.0
        travel = self.drift * self.expiry - variance / 2
        for power, amount in enumerate((line.constant, line.slope * self.spot)):
            mean = centres + travel + power * variance
            mass = _log_mass(
                (low - mean) / math.sqrt(variance), (high - mean) / math.sqrt(variance)
            )
            weight = travel * centres / variance + power * (centres + travel + variance / 2)
            total += amount * float(signs @ np.exp(weight + mass - self.rate * self.expiry))
        return total

    def european(self, line: Line) -> float:
        return self.surviving(line, 0.0, math.inf)

    def touch(self, lower: float, upper: float) -> float:
        """The present value of 1 paid when the price first reaches either barrier."""
        from scipy.special import log_ndtr

        if not lower < self.spot < upper:
            return 1.0
        variance = self.sigma**2 * self.expiry
        deviation, travel = math.sqrt(variance), self.drift * self.expiry - variance / 2
        # Imaginary under sufficiently negative rates; the sum is real all the same.
        root = np.emath.sqrt(travel**2 + 2 * self.rate * self.expiry * variance)
        # (root − |travel|) / variance, without the cancellation.
        excess = 2 * self.rate * self.expiry / (root + abs(travel)) if root or travel else 0.0
        levels, total = (self._log(lower), self._log(upper)), 0.0
        if deviation > 6 * (width := levels[1] - levels[0]) and root:
            # No path survives, and the images would be too many to add up accurately.
            for level, other in (levels, levels[::-1]):
                near, whole = (np.expm1(-2 * root * x / variance) for x in (abs(other), width))
                total += float(
                    (np.exp((travel * level - root * abs(level)) / variance) * near / whole).real
                )
            return total
        for level in filter(math.isfinite, levels):
            images = abs(level) + self._periods(levels[1] - levels[0])
            for way in (1, -1):
                exponent = (travel * level - way * abs(travel) * np.abs(images)) / variance
                exponent = exponent - way * excess * np.abs(images)
                tail = log_ndtr((way * root - np.abs(images)) / deviation)
                total += float((np.sign(images) @ np.exp(exponent + tail)).real)
        return total


def means(payoff: Any, law: Law) -> Array:
    """The present value of a call, put or digital, for each of its strikes."""
    values = []
    for strike in np.ravel(payoff.strikes).tolist():
        low, rise, high, slope = payoff.with_strikes(strike).lines()
        sides = Line(low, rise, 0.0, strike), Line(high - slope * strike, slope, strike, math.inf)
        values.append(sum(law.european(side) for side in sides))
    return np.array(values)
