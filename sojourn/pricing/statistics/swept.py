"""A lookback as one touch on graded elements, integrated over the spot.

Moving the barrier from L to b = L·exp(−x) is moving the log spot by x, so the excess is

    L·∫ exp(−x)·touch(x) dx.

Cash dividends then scale by exp(x) too. The touch is solved for a few such factors at once, and is
interpolated between them. It may jump as the spot moves, but its integrals are smooth in them.
"""

import itertools

import numpy as np
from numpy.polynomial import legendre

from sojourn._checks import Array
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate
from sojourn.pricing.statistics.extrema import Excess
from sojourn.pricing.transforms import mixtures
from sojourn.solvers.limits import TooLargeError
from sojourn.solvers.mixtures import evaluate, quadrature

# The touch has a step where the path without jumps just meets the barrier, and the weights have one
# at the end of each panel of barriers. So the first panel is this many times as long as that path.
_CLEAR = 6.0
# Each of the others ends this many times further out than the last.
_WIDENING = 2.5
# Towards zero a panel is at most this wide, or its largest dividend would wipe out its lowest spot.
_WIDEST = 1.5
# A panel has this many fewer factors than an element has polynomials.
_FEWER_FACTORS = 3


class _Swept(mixtures.Problem):
    def __init__(self, excess: Excess) -> None:
        job, way = excess.job._replace(claim=excess.touch(excess.level)), excess.path.way
        far, self.floor = excess.reach()
        # Paths past a barrier on dates may still see a dividend, and come back.
        past = 2 * excess.distance + far if job.dividends and excess.path.times is not None else 0.0
        low, high = sorted((way * (excess.distance + past), -way * far))
        super().__init__(job, (low, high), excess.level, integrated=True)
        travel = float(np.abs([self.frames.after, self.frames.before]).max())
        self.excess, first = excess, min(max(self.frames.deviation, _CLEAR * travel), 1.0)
        if job.dividends:
            self.frames.resolve(-travel, travel, travel / 2)
        ends = [0.0, first if job.drop.cash else far]
        while ends[-1] < far:
            ends.append(ends[-1] + min((_WIDENING - 1) * ends[-1], _WIDEST if way < 0 else far))
        ends[-1] = far
        self.panels = [sorted((-way * a, -way * b)) for a, b in itertools.pairwise(ends)]

    def prepare(self, attempt: int) -> None:
        super().prepare(attempt)
        count = self.orders - _FEWER_FACTORS if self.job.drop.cash else 1
        nodes, weights = legendre.leggauss(count)
        #: From samples at a panel's nodes to their Legendre series.
        self.series = (legendre.legvander(nodes, count - 1) * (np.arange(count) + 0.5)).T * weights
        self.factors = np.exp([a + (b - a) * (1 + t) / 2 for a, b in self.panels for t in nodes])

    def payoff(self, edges: Array) -> Array:
        return np.zeros(((edges.size + 1) * self.orders, 1))

    def _interpolated(
        self, panel: int, edges: Array, values: Array, points: Array, order: int
    ) -> Array:
        """For each point and nested solution: the touch, and two derivatives by its factor's log.

        The coarser solutions omit the last terms of the series, and so measure its error too.
        """
        count, (a, b) = len(self.series), self.panels[panel]
        own = values.reshape(len(values), -1, len(self.panels), count)[:, :, panel]
        terms = evaluate(edges, own.reshape(len(own), -1), points, order).reshape(
            -1, *own.shape[1:]
        )
        terms = terms @ self.series.T
        terms *= np.arange(count) < np.maximum(count - np.arange(own.shape[1])[::-1, None], 1)
        derivatives = [legendre.legder(terms, k, 2 / (b - a), axis=2) for k in range(3)]
        places = (2 * (points[:, None] - a) / (b - a) - 1) * np.ones(own.shape[1])
        return np.array(
            [legendre.legval(places, np.moveaxis(each, 2, 0), False) for each in derivatives]
        )

    def read(self, edges: Array, values: Array, change: Array) -> Array:
        way, level, spot = self.excess.path.way, self.excess.level, self.job.spots.item()
        sums = np.zeros((2, 3, values.shape[1] // self.factors.size))
        for panel, (low, high) in enumerate(self.panels):
            points, weights = quadrature(np.unique(np.clip(edges, low, high)), self.orders + 2)
            for total, source in zip(sums, (values, change), strict=True):
                total += (
                    level
                    * weights
                    * np.exp(-points)
                    @ self._interpolated(panel, edges, source, points, 0)
                )
        (worth, first, second), today = sums[0], np.zeros(1)
        touch, by_factor, _ = self._interpolated(0, edges, values, today, 0)[:, 0]
        slope = self._interpolated(0, edges, values, today, 1)[0, 0]
        # The spot moves the weight and the integral's end, so no derivative crosses an edge.
        table = np.empty((BUMPS, worth.size))
        table[VALUE], table[THETA] = worth, sums[1, 0]
        table[DELTA] = (worth - first + way * level * touch) / spot
        table[GAMMA] = (second - first + way * level * (slope - by_factor)) / spot**2
        self.add_drift(table, spot)
        if self.excess.moving:
            near = np.array([touch, slope / spot])
            self.excess.move_level(table, near, -(slope + by_factor) / level)
        return table[..., None]


def estimate(excess: Excess) -> Estimate | None:
    if excess.path.times is None and not mixtures.has_mild_generator(excess.job.process):
        return None
    try:
        return _Swept(excess).refined()
    except TooLargeError:
        return None
