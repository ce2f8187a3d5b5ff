"""The probability that a Brownian bridge over a unit of time stays in a strip, or in a wedge.

A bridge does not feel the drift, so each formula serves any constant one.
"""

import math

import numpy as np

from sojourn._checks import Array

#: A bridge stays in a strip narrower than this with a probability below 1e-22.
_NARROWEST = 0.3
#: An image this many deviations away weighs less than 1e-21.
_IMAGES_REACH = 10.0
#: A term whose logarithm is below minus this is left out.
_NEGLIGIBLE = 28.0

# The trapezoidal rule for ∫ exp(−w) f(w) dw, in t with w = exp(t − exp(−t)).
_T = np.arange(-3.0, 3.5, 0.25)
_NODES = np.exp(_T - np.exp(-_T))
_WEIGHTS = 0.25 * _NODES * (1 + np.exp(-_T)) * np.exp(-_NODES)


def in_strip(ends: Array, lower: float, upper: float) -> Array:
    """From 0 to these ends, by the method of images. All are between the two levels."""
    if (width := upper - lower) == math.inf:
        level = lower if upper == math.inf else upper
        return -np.expm1(2 * level * (ends - level)) if math.isfinite(level) else np.ones_like(ends)
    if width < _NARROWEST:
        return np.zeros_like(ends)
    count = math.ceil(_IMAGES_REACH / (2 * width)) + 1
    total = np.zeros_like(ends)
    for shift in (width * np.arange(-count, count + 1)).tolist():
        total += np.exp(2 * shift * (ends - shift))
        total -= np.exp(2 * (lower + shift) * (ends - lower - shift))
    return total


def in_wedge(start: tuple[float, float], ends: tuple[Array, Array], rho: float) -> Array:
    """That two bridges with the correlation `rho` both stay above zero.

    In independent coordinates the quadrant is a wedge of angle α. The density there is He,
    Keirstead and Rebholz's series Σ sin(nπθ/α) sin(nπθ₀/α) I(nπ/α, r·r₀), whose terms cancel badly
    under a drift. Schläfli's integral for the Bessel function sums it to the images that the start
    can see, and a wave diffracted by the corner, none of which is above 1.
    """
    angle, root = math.acos(-rho), math.sqrt(1 - rho * rho)
    first = complex((start[0] - rho * start[1]) / root, start[1])
    last = (ends[0] - rho * ends[1]) / root + 1j * ends[1]
    product, bearing = abs(first) * np.abs(last), np.angle(last)
    turns = [(1, bearing - np.angle(first)), (-1, bearing + np.angle(first))]
    direct, total = np.cos(turns[0][1]), np.zeros(product.shape)
    count = math.ceil(math.pi / (2 * angle))
    for sign, turn in turns:
        for k in range(-count - 1, count + 1):
            seen = np.abs(image := turn + 2 * k * angle) < math.pi
            total[seen] += sign * np.exp(product[seen] * (np.cos(image[seen]) - direct[seen]))
    near = product * (1 + direct) < _NEGLIGIBLE
    power, halves = math.pi / angle, np.sqrt(_NODES / (2 * product[near, None]))
    opening, wave = np.tanh(power * np.arcsinh(halves)), 0.0
    for sign, turn in turns:
        # The sum of arctan(opening / slope) over both edges of the shadow, as one angle.
        a, b = (np.tan(power * (math.pi + way * turn[near, None]) / 2) for way in (1, -1))
        side = np.copysign(1.0, a * b)
        wave += sign * np.arctan2(opening * (side * (a + b)), side * (a * b - opening**2))
    total[near] -= np.exp(-product[near] * (1 + direct[near])) * (wave @ _WEIGHTS) / math.pi
    return total
