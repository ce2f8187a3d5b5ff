"""Where the elements of a discrete knock-out go, and which frequencies they need.

Lengths are in the log of the price over the lowest spot.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import NOISE, ROUNDING, SMALL, SUM_ROUNDING
from sojourn.chains.tails import chernoff
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Fixed, TwoLines
from sojourn.market import Market, accrued, carry, knots
from sojourn.models.process import required
from sojourn.pricing.job import Job
from sojourn.solvers import elements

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


def has_lines(claim: Claim) -> bool:
    return isinstance(claim.final, TwoLines | Fixed) and isinstance(claim.rebate, Fixed)


def payoff_lines(job: Job) -> Array:
    """For `elements.project`: each strike's payoff less the rebate, and then the rebate."""
    payoff, rebate, spot = job.claim.payoff, float(job.claim.rebate(0.0)), job.span()[0]
    strikes = np.maximum(payoff.strikes, SMALL)
    lines = np.zeros((strikes.size + 1, 5))
    level, slope, at_strike, after = (
        payoff.lines() if isinstance(payoff, TwoLines) else (0.0, 0.0, float(payoff(spot)), 0.0)
    )
    lines[:-1, 0], lines[:-1, 1] = np.log(strikes / spot), level - rebate
    lines[:-1, 2], lines[:-1, 3] = slope * spot, at_strike - after * strikes - rebate
    lines[:-1, 4], lines[-1, 1::2] = after * spot, rebate
    return lines


class Reach:
    """The range that matters to a knock-out, its barriers aside."""

    def __init__(self, job: Job, lines: Array, tol: float) -> None:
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
        #: For one year: the cumulant at −p and p, and the exponent at the probes.
        self.moments, self.probed = moments[:2], exponents[count:]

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
        self.low, self.high, self.top, self.carries = low, high, top, (least, most)
        #: The value is at most cash + asset near the spot, and cash + rising·exp(x) anywhere.
        self.cash, self.asset, self.rising = cash, asset, rising
        self.discount, self.exponent = discount, exponent
        #: The error from the ends of the range, and from wrapping.
        self.error = 4 * _SHARE * tol

    def largest(self, high: float) -> float:
        return self.cash + self.rising * math.exp(min(high, _HIGHEST))


def log_barriers(job: Job) -> tuple[float, float]:
    knock, spot = job.claim.knock, job.span()[0]
    return math.log(knock.lower / spot) if knock.lower else -math.inf, math.log(knock.upper / spot)


class Layout:
    def __init__(self, job: Job, stretches: Steps, lines: Array, tol: float) -> None:
        reach, barriers, expiry = Reach(job, lines, tol), log_barriers(job), job.claim.expiry
        top, (least, most) = reach.top, reach.carries
        envelope = required(job.widest_process().increments).envelope
        self._decay = np.maximum.accumulate(-envelope(_PROBES, 1.0, reach.probed))
        self.low, self.high = max(reach.low, barriers[0]), min(reach.high, barriers[1])

        gaps, drifts, _ = zip(*stretches.kinds, strict=True)
        dates = 1 + sum(repeats for _, repeats in stretches.runs)
        largest = reach.largest(self.high)
        jumps = chernoff(reach.moments * max(gaps), _POWERS, reach.exponent(dates * largest))
        width = max(self.high, top) - min(self.low, 0.0) + jumps.max() + max(map(abs, drifts))
        self.spacing = 2 * math.pi / float(width)
        #: The error from the ends of the range, from wrapping and from rounding.
        self.floor = reach.error + ROUNDING * (dates + 10) * largest * reach.discount
        self._gap, self._digits = min(gaps), math.log((reach.cash + reach.asset) / tol + 1)

        # Values are smooth on these scales: where the law at expiry peaks, and beside a barrier.
        probe = min(int(self._decay.searchsorted(2 / expiry)), _PROBES.size - 1)
        mode = expiry * float(reach.probed[probe].imag / _PROBES[probe])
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
        ends = np.array([self.low, self.high])
        edges = elements.graded(ends, np.array(self._features), scale, _MAX_ELEMENTS)
        return edges if edges.size > 1 and self.low < self.high else None
