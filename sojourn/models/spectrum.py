"""SWIFT (Leitao, Kirkby and Ortiz-Gracia, 2019) for a European.

A payoff that is a line on each side of one strike is made of
 cash, the asset, and m(k) = E[min(Z, k)] or its slope, where Z is the price
over its forward and k the strike over it. With the density tilted by Z^½, the sum over Shannon
wavelets becomes a sum over frequencies u = (j + ½)·2π/width, at s = ½ + iu:

    m(k) = (2/width)·Re Σ E[Z^s]·k^(1−s) / (s·(1 − s)) + (1 + k) / (exp(width/2) + 1)

The last term undoes the wrapping of the payoff's two tails. What is left of the wrapping is bounded
by moments, which sets the width. Frequencies are added until the rest are within the tolerance.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.chains.tails import chernoff
from sojourn.models.process import Process, required
from sojourn.solvers.swift import sums

_POWERS = np.append(0.0, np.geomspace(0.02, 3e7, 43))
# Limits on the frequencies, and on frequencies × (strikes + what one costs the model).
_MAX_FREQUENCIES, _MAX_WORK = 500_000, 1e9
# The work limit always leaves this many. With no core to go by, the sum starts with the second
# figure's frequencies, and it never starts with fewer than the third, which show a rate of decay.
_ALWAYS_ALLOWED, _FIRST_WITHOUT_CORE, _FEWEST = 500, 512, 24
# Jumps of one size bring the transform back, so it is followed to where the noise damps it: to
# this many over the law's core.
_DAMPED = 5
# The width stays above rounding, and its half has a finite exponential.
_LEAST_WIDTH, _MAX_WIDTH = 1e-6, 1400.0
# A transform that falls too slowly for a tail to converge is taken to clear that by this power.
_BARELY = 0.05
# The sum is extended as far as an exponential fall would need, at a rate of at least the first
# figure and with the second to spare; and by a share of its length between the last two.
_SLOWEST, _SPARE, _LEAST_GROWTH, _MOST_GROWTH = 0.1, 1.1, 0.2, 1.5


class Spectrum(NamedTuple):
    """The frequencies that serve a model at one expiry."""

    s: Any
    #: E[Z^s] and its derivative by the expiry.
    law: Any
    change: Any
    width: float
    #: The range of log k, outside which an option is worth its intrinsic value to the tolerance.
    low: float
    high: float
    #: For m and its first three derivatives, what the missing frequencies may add at k = 1.
    tails: Array

    def minima(self, laws: Sequence[Any], logs: Array) -> Array:
        """For each law, the sum over frequencies in m."""
        terms = np.stack(laws, axis=1) / (self.s * (1 - self.s))[:, None]
        return 2 / self.width * np.exp(logs / 2) * sums(terms, 2 * math.pi / self.width, logs)

    def phases(self, logs: Array) -> Any:
        """The matrix whose product with a law has those sums as its real part."""
        turns = np.empty((logs.size, self.s.size), complex)
        turns[:] = np.exp(-2j * math.pi / self.width * logs)[:, None]
        turns[:, 0] = 2 / self.width * np.exp((1 - self.s[0]) * logs)
        return turns.cumprod(axis=1) / (self.s * (1 - self.s)).real

    def wrapped(self) -> float:
        return 1 / (math.exp(self.width / 2) + 1)


def spectrum(
    process: Process,
    expiry: float,
    logs: Array,
    error: float,
    order: int = 0,
    budget: float = _MAX_WORK,
) -> Spectrum:
    """Enough for an error of about `error` in m, or in its derivative of this `order`."""
    transform, exponent, count = required(process.transform), -math.log(error), _POWERS.size
    moments = process.law.cumulant(np.append(-_POWERS, 1 + _POWERS), 1.0, expiry)
    moments[[0, count]] = 0.0
    down, up = np.maximum(moments, 0.0).reshape(2, count)
    low, high = (
        way * chernoff(each[1:], _POWERS[1:], exponent) for way, each in ((-1, down), (1, up))
    )
    first, last = min(max(logs.min(), low), high), max(min(logs.max(), high), low)
    # A put at k/exp(width) and a call at k·exp(width) are what wraps around.
    width = max(
        float(chernoff(down + _POWERS * last + exponent + max(last, 0.0), _POWERS + 0.5, 0.0)),
        float(chernoff(up - _POWERS * first + exponent + max(-first, 0.0), _POWERS + 0.5, 0.0)),
        _LEAST_WIDTH,
    )
    spacing, core = 2 * math.pi / width, process.law.core(1.0, expiry)
    most = int(min(_MAX_FREQUENCIES, max(budget / (logs.size + transform.cost()), _ALWAYS_ALLOWED)))
    wanted = _DAMPED / (core * spacing) if core else _FIRST_WITHOUT_CORE
    stop = int(min(max(wanted, _FEWEST), most // 8))
    s, law, change = np.empty((3, 0), complex)
    while True:
        more = 0.5 + 1j * spacing * (np.arange(s.size, stop) + 0.5)
        s, law, change = np.hstack(
            [(s, law, change), (more, *transform.characteristic(more, expiry))]
        )
        eighth = stop // 8
        sizes = np.abs(law[-2 * eighth :]).reshape(2, eighth).max(axis=1) + TINY
        top, power = spacing * stop, math.log(sizes[0] / sizes[1]) / math.log(7 / 6)
        # If |law| falls at least as fast as u^(−power), the rest is below an integral.
        clearance = np.maximum(power + 1 - np.arange(4), _BARELY)
        tails = sizes[1] / math.pi * top ** np.arange(-1, 3) / clearance
        if not tails[order] > error or stop >= most:
            break
        further = _SPARE * math.log(tails[order] / error) / max(power, _SLOWEST)
        stop = min(int(stop * (1 + min(max(further, _LEAST_GROWTH), _MOST_GROWTH))), most)
    return Spectrum(s, law, change, min(width, _MAX_WIDTH), low, high, tails)
