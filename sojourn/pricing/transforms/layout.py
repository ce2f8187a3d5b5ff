"""Where the elements of a discrete knock-out go, and which frequencies they need.

Lengths are in the log of the price over the lowest spot.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import NOISE, ROUNDING, SMALL, SUM_ROUNDING, TINY
from sojourn.chains.tails import chernoff
from sojourn.market import Market, accrued, carry, knots
from sojourn.models.process import required
from sojourn.pricing.job import Job

_POWERS = np.geomspace(0.05, 2e4, 44)
_PROBES = np.geomspace(0.1, 3e6, 64)
#: The cumulant is wanted at −p, p and 1 + p, and the transform at the probes.
_ARGUMENTS = np.concatenate([-_POWERS, _POWERS, 1 + _POWERS, 1j * _PROBES])
# With more elements the wavelets are quicker, and fewer frequencies would save nothing.
_MAX_ELEMENTS, _FEWEST_FREQUENCIES = 40, 100
# Each end of the range, and each direction of wrapping, may cost this share of the tolerance.
_SHARE = 0.04
# Elements at the law's peak and beside a barrier: their size in units of 1/u, where the transform
# has fallen to exp(−`_FADED`) at the frequency u, and how much they grow with the distance.
_PEAK, _LAYER, _FADED = (6.0, 1.0), (35.0, 4.5), 7.0
# A cumulant above this counts as infinite, and can still be multiplied by a time.
_INFINITE = 1e200
# The value is weighed for its rounding up to this log price, past which no path goes.
_HIGHEST = 100.0
# The transform may stop this many powers of e short of the tolerance, since the values that it
# multiplies fall with the frequency too.
_SPARED = 4.5
# The longest element, on which a polynomial still follows the price itself. A last one shorter than
# the second figure's share of its neighbour joins it.
_LONGEST, _STUB = 3.0, 0.3


class Steps(NamedTuple):
    """The stretches between dates. Those that are alike share a matrix."""

    #: For each kind its length, the forward's log growth and the discount. The first is today's.
    kinds: list[tuple[float, float, float]]
    #: A kind and how often it repeats, from expiry back to the first date.
    runs: list[tuple[int, int]]


def steps(dates: Array, market: Market) -> Steps:
    times = dates if dates[0] == 0 else np.concatenate([[0.0], dates])
    expiry, gaps = float(times[-1]), times[1:] - times[:-1]
    changes = knots(market, expiry)
    if not changes and gaps.max() - gaps.min() < SUM_ROUNDING * expiry:
        spans, runs = [(0.0, expiry / gaps.size)], [(0, gaps.size - 1)]
    else:
        pieces, seen = np.searchsorted(changes, times, "right").tolist(), dict[Any, int]()
        labels = zip(np.rint(gaps / (NOISE * expiry)).tolist(), pieces, pieces[1:], strict=False)
        order = [seen.setdefault(label, len(seen)) for label in labels]
        firsts = np.unique(order, return_index=True)[1]
        spans = list(zip(times[firsts].tolist(), times[firsts + 1].tolist(), strict=True))
        runs = [(kind, len(list(run))) for kind, run in itertools.groupby(order[:0:-1])]
    rate = market.rate
    kinds = [
        (b - a, carry(market, b) - carry(market, a), math.exp(accrued(rate, a) - accrued(rate, b)))
        for a, b in spans
    ]
    return Steps(kinds, runs)


class Layout:
    def __init__(self, job: Job, stretches: Steps, lines: Array, tol: float) -> None:
        """`lines` are the payoffs less the rebate, and then the rebate, as for `project`."""
        claim, market, (first, last) = job.claim, job.market, job.span()
        expiry, top, count = claim.expiry, math.log(last / first), 3 * _POWERS.size
        increments = required(job.widest_process().increments)
        strip = increments.strip(1.0)
        inside = (_ARGUMENTS.real > strip[0]) & (_ARGUMENTS.real < strip[1])
        with np.errstate(over="ignore", invalid="ignore"):
            exponents = increments.exponent(_ARGUMENTS * inside, 0.0, 1.0)
        finite = (inside & (exponents.real < _INFINITE))[:count]
        moments = np.where(finite, np.maximum(exponents.real[:count], 0.0), _INFINITE).reshape(
            3, -1
        )
        self._decay = np.maximum.accumulate(-increments.envelope(_PROBES, 1.0, exponents[count:]))

        times = (0.0, *knots(market, expiry), expiry)
        carries = [carry(market, time) for time in times]
        least, most = min(carries), max(carries)
        discount = math.exp(-min(accrued(market.rate, time) for time in times))
        _, below, falling, above, rising = np.abs(lines).max(axis=0).tolist()
        rebate = abs(float(lines[-1, 1]))
        cash, asset = max(below, above) + 2 * rebate, rising * math.exp(top + most)

        def exponent(size: float) -> float:
            return math.log(max(size * discount / (_SHARE * tol), 2.0))

        # Chernoff's bounds. A call is at most the asset, whose measure shifts the powers by one.
        budget = moments * expiry + exponent(cash + asset)
        down, up, grown = chernoff(budget, _POWERS, 0.0).tolist()
        low, high = least - down, top + most + max(up, grown if asset else 0.0)
        if not (rebate or (above and (below or falling))):
            # Beyond the strikes nothing is paid, so a path that leaves must also come back.
            strikes, both = lines[:-1, 0], np.maximum.outer(budget[0], budget[1])
            sums = np.add.outer(_POWERS, _POWERS)
            if not (above or rising):
                turn = max(float(strikes.max()) - least - top, 0.0)
                far = (both + _POWERS[:, None] * turn) / sums
                high = min(high, top + most + float(far.min()))
            elif not (below or falling):
                turn = max(most - float(strikes.min()), 0.0)
                # The payoff is at most strike·(S/strike)^p for any p >= 1.
                far = (both + _POWERS * turn) / sums
                low = max(low, least - float(far[:, _POWERS >= 1].min()))
        barriers = [
            math.log(max(each, TINY) / first) for each in (claim.knock.lower, claim.knock.upper)
        ]
        self.low, self.high = max(low, barriers[0]), min(high, barriers[1])

        gaps, drifts, _ = zip(*stretches.kinds, strict=True)
        dates = 1 + sum(repeats for _, repeats in stretches.runs)
        largest = cash + rising * math.exp(min(self.high, _HIGHEST))
        jumps = chernoff(moments[:2] * max(gaps), _POWERS, exponent(dates * largest))
        width = max(self.high, top) - min(self.low, 0.0) + jumps.max() + max(map(abs, drifts))
        self.spacing = 2 * math.pi / float(width)
        #: The error from the ends of the range, from wrapping and from rounding.
        self.floor = 4 * _SHARE * tol + ROUNDING * (dates + 10) * largest * discount
        self._gap, self._digits = min(gaps), math.log((cash + asset) / tol + 1)

        # Values are smooth on these scales: where the law at expiry peaks, and beside a barrier.
        probe = min(int(self._decay.searchsorted(2 / expiry)), _PROBES.size - 1)
        mode = expiry * float(exponents[count + probe].imag / _PROBES[probe])
        path = min(mode + least, 0.0), top + max(mode + most, 0.0)
        layer = _LAYER[0] / self._frequency(_FADED, self._gap)
        #: The stretches that need small elements: each one's ends, size, and growth with distance.
        self._features = [(*path, _PEAK[0] / self._frequency(_FADED, expiry), _PEAK[1])]
        # Values have little weight on the highest frequencies, unless a spot is beside a barrier.
        near = min(max(-x, x - top, 0.0) for x in barriers) * math.sqrt(dates)
        self._digits -= math.log1p(min(near, self._features[0][2]) / layer) + _SPARED
        self._features += [(x, x, layer, _LAYER[1]) for x in barriers if self.low <= x <= self.high]

    def _frequency(self, exponent: float, time: float) -> float:
        """Past this, the transform over `time` is below exp(−exponent)."""
        return float(np.interp(exponent / time, self._decay, _PROBES, right=1 / SMALL))

    def frequencies(self, extra: float) -> list[int]:
        """Three counts, from each of which to the next the transform falls by at least e²."""
        exponent = max(self._digits, _FADED) + extra
        counts = [self._frequency(exponent - less, self._gap) / self.spacing for less in (4, 2, 0)]
        gain = max(1.0, _FEWEST_FREQUENCIES / counts[-1])
        return [math.ceil(gain * count) + k for k, count in enumerate(counts)]

    def edges(self, scale: float) -> Array | None:
        def step(x: float) -> float:
            """The longest element from x that no feature finds too long at its nearer end."""
            longest = _LONGEST
            for first, last, size, growth in self._features:
                ahead = max((size + growth * (first - x)) / (1 + growth * scale), size)
                longest = min(longest, size + growth * (x - last) if x > last else ahead)
            return longest * scale

        edges = [self.low]
        while edges[-1] < self.high and len(edges) <= _MAX_ELEMENTS:
            edges.append(edges[-1] + step(edges[-1]))
        if len(edges) < 2 or edges[-1] < self.high:
            return None
        if len(edges) > 2 and self.high - edges[-2] < _STUB * (edges[-1] - edges[-2]):
            del edges[-2]
        return np.array([*edges[:-1], self.high])
