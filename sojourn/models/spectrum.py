"""SWIFT (Leitao, Kirkby and Ortiz-Gracia, 2019) for a European.

A payoff that is a line on each side of one strike is made of cash, the asset, and
m(k) = E[min(Z, k)] or its slope, where Z is the price over its forward and k the strike over it.
With the density tilted by Z^½, the sum over Shannon wavelets becomes a sum over frequencies
u = (j + ½)·2π/width, at s = ½ + iu:

    m(k) = (2/width)·Re Σ E[Z^s]·k^(1−s) / (s·(1 − s)) + (1 + k) / (exp(width/2) + 1)

The last term undoes the wrapping of the payoff's two tails. What is left of the wrapping is bounded
by moments, which sets the width. Frequencies are added until the rest are within the tolerance.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel
from sojourn._floats import TINY
from sojourn.chains.tails import chernoff
from sojourn.models.process import Process, required
from sojourn.solvers.swift import sums

_POWERS = np.append(0.0, np.geomspace(0.02, 3e7, 43))
#: The powers whose cumulants bound the two tails.
TAIL_POWERS = np.append(-_POWERS, 1 + _POWERS)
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
    #: E[Z^s] and, from `spectrum`, its derivative by the expiry.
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

    def wrapped(self) -> float:
        return 1 / (math.exp(self.width / 2) + 1)


@kernel
def _frequencies(runs: Array, count: int) -> Any:
    """End to end, for columns that each hold a first j, the j to stop before, and a spacing."""
    s, k = np.empty(count, np.complex128), 0
    for run in range(runs.shape[1]):
        for j in range(int(runs[0, run]), int(runs[1, run])):
            s[k], k = complex(0.5, (j + 0.5) * runs[2, run]), k + 1
    return s


@kernel
def _extent(law: Any, spacing: float, error: float, order: int, most: int, tails: Array) -> int:
    """How many frequencies are needed, to judge by these. Their `tails` are filled in."""
    count, eighth, earlier, later = law.size, law.size // 8, TINY, TINY
    for j in range(count - eighth, count):
        earlier, later = max(earlier, abs(law[j - eighth])), max(later, abs(law[j]))
    top, power = spacing * count, math.log(earlier / later) / math.log(7 / 6)
    for k in range(4):  # If |law| falls at least as fast as u^(−power), the rest is below this.
        tails[k] = later / math.pi * top ** (k - 1.0) / max(power + 1 - k, _BARELY)
    if not tails[order] > error or count >= most:
        return count
    further = _SPARE * math.log(tails[order] / error) / max(power, _SLOWEST)
    return min(int(count * (1 + min(max(further, _LEAST_GROWTH), _MOST_GROWTH))), most)


def most_frequencies(work: float, budget: float) -> int:
    """Within `budget`, if each takes this much `work`."""
    return int(min(_MAX_FREQUENCIES, max(budget / work, _ALWAYS_ALLOWED)))


def spectra(
    transform: Callable[[Any, list[int]], Any],
    cumulants: Array,
    cores: Sequence[float],
    spans: Array,
    error: float,
    order: int,
    most: Sequence[int],
) -> list[Spectrum]:
    """`spectrum` at several expiries, each with a row or entry in the arrays.

    Those have its cumulants at `TAIL_POWERS`, its law's core, its lowest and highest log k, and its
    limit on frequencies. `transform` takes the frequencies of all expiries end to end, and the
    edges between them. It gives the law in its first row.
    """
    exponent, moments = -math.log(error), np.maximum(cumulants, 0.0).reshape(-1, 2, _POWERS.size)
    moments[:, :, 0] = 0.0
    ranges = chernoff(moments[:, :, 1:], _POWERS[1:], exponent) * [-1, 1]
    # A put at k/exp(width) and a call at k·exp(width) are what wraps around.
    inner = (spans.clip(ranges[:, :1], ranges[:, 1:])[:, ::-1] * [1, -1])[:, :, None]
    moments += _POWERS * inner + (exponent + np.maximum(inner, 0.0))
    widths = chernoff(moments, _POWERS + 0.5, 0.0).max(axis=1, initial=_LEAST_WIDTH).tolist()
    spacings, tails = [2 * math.pi / width for width in widths], np.empty((len(widths), 4))
    stops = [
        int(min(max(_DAMPED / (core * step) if core else _FIRST_WITHOUT_CORE, _FEWEST), limit // 8))
        for core, step, limit in zip(cores, spacings, most, strict=True)
    ]
    counts, tables = [0] * len(stops), list[Any]([None] * len(stops))
    while counts != stops:
        edges = [0, *itertools.accumulate(b - a for a, b in zip(counts, stops, strict=True))]
        s = _frequencies(np.array([counts, stops, spacings]), edges[-1])
        rows = np.array([s, *transform(s, edges)])
        for k, (first, last) in enumerate(itertools.pairwise(edges)):
            if last > first:
                new = rows[:, first:last]
                tables[k] = np.concatenate([tables[k], new], axis=1) if counts[k] else new
                counts[k] = stops[k]
                stops[k] = _extent(tables[k][1], spacings[k], error, order, most[k], tails[k])
    return [
        Spectrum(table[0], table[1], table[-1], min(width, _MAX_WIDTH), low, high, tail)
        for table, width, (low, high), tail in zip(
            tables, widths, ranges.tolist(), tails, strict=True
        )
    ]


def spectrum(
    process: Process, expiry: float, logs: Array, error: float, order: int = 0
) -> Spectrum:
    """Enough for an error of about `error` in m, or in its derivative of this `order`."""
    transform, law = required(process.transform), process.law
    return spectra(
        lambda s, _: transform.characteristic(s, expiry),
        law.cumulant(TAIL_POWERS, 1.0, expiry),
        [law.core(1.0, expiry)],
        np.array([[logs.min(), logs.max()]]),
        *(error, order, [most_frequencies(logs.size + transform.cost(), _MAX_WORK)]),
    )[0]
