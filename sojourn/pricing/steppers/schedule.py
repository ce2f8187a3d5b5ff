"""A second factor's coefficients, as a generator that is constant for a piece of time at a time.

Coefficients that change only at stated times are exact. Any others are taken by Blanes and Moan's
commutator-free scheme of order four: each half of a step holds a mixture of the generators at the
step's two Gauss times. The steps multiply with the level, so refinement measures their error.

A leverage has detail on a scale of its own. It is averaged against each state's basis function
after the equation is divided by the variance, so detail that the grid misses does not alias.
"""

import bisect
import functools
import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE, SMALL
from sojourn.contracts.claim import SAME_TIME
from sojourn.models.process import Factor, required
from sojourn.pricing.steppers.base import Stepper

#: Gauss's two times in a step, and the weights of the generators there in the later half's. The
#: earlier half has them in reverse.
GAUSS_TIMES = 0.5 + math.sqrt(3) / 6 * np.array([-1.0, 1.0])
LATER_HALF = 0.5 + math.sqrt(3) / 3 * np.array([-1.0, 1.0])
#: Steps for a whole life at level 1. A shorter stretch has them by the root of its share. A kink
#: in the price may move with time, which leaves the scheme about first order, so it takes more.
_STEPS, _STEPS_WITH_KINKS = 0.7, 4.0
#: Before an event the steps shrink as this power, since its fresh break would cost them order.
_GRADING = 2.0
#: Up to this many dates each end a step. More are as good as spread over all times, and would each
#: cost several factorisations.
_FEW_DATES = 16
#: A polynomial's weights have both signs. An average that cancels down to this share of the one
#: with their sizes is replaced by that one.
_CANCELLED = 0.3


class Coefficients(NamedTuple):
    #: The layers' generator, the factor's noise times its derivative, and what each layer counts
    #: for today.
    mixing: Array
    slopes: Array
    weights: Array
    #: For each inner price and layer: the variance of returns, the multiple of slopes·S·V′ in the
    #: generator, and the part of the variance that the layers' moves do not explain.
    variance: Array
    cross: Array
    unexplained: Array


class Scheduled(Stepper):
    """A stepper that holds the coefficients of one piece of time. Most have only one piece."""

    coefficients: Coefficients
    #: The piece that is held, and a key that is the same for equal coefficients.
    _piece: int | None = None
    _key = 0

    def averaging(self) -> tuple[Array, Any]:
        """Prices, and a sparse matrix that averages a function there about each inner state."""
        raise NotImplementedError

    def changed(self) -> None:
        """Forget what was made from the coefficients that were held before."""

    @functools.cached_property
    def _edges(self) -> list[float]:
        """Where the pieces meet, from today to expiry. All scenarios have the first one's."""
        process, claim = self.grids.job.process, self.claim
        if process.factor is None or process.factor.at is None:
            return []
        if process.changes is not None:
            return [0.0, *(time for time in process.changes if time < claim.expiry), claim.expiry]
        dates = [*claim.dates().tolist(), *(time for time, _ in self.grids.job.dividends)]
        events = {claim.expiry, *dates * (len(dates) <= _FEW_DATES)}
        edges, pace = [0.0], _STEPS_WITH_KINKS if self.domain.kinks else _STEPS
        for end in sorted(
            t for t in {claim.start, *self.domain.knots, *events} if t <= claim.expiry
        ):
            if (span := end - edges[-1]) > SAME_TIME or end == claim.expiry:
                # However short the stretch, its steps must grow for their error to show.
                steps = max(
                    math.ceil(pace * self.level * math.sqrt(span / claim.expiry)), self.level - 1
                )
                left = np.linspace(1.0, 0.0, steps + 1) ** (_GRADING if end in events else 1.0)
                halves = np.interp(np.arange(1, 2 * steps + 1) / 2, np.arange(steps + 1), left)
                edges += (end - span * halves).tolist()
        return edges

    def pieces(self, start: float, end: float) -> list[tuple[float, float]]:
        """The parts of this stretch on which the coefficients stay the same, the last first."""
        first = bisect.bisect(self._edges, start + SAME_TIME)
        inner = self._edges[first : bisect.bisect_left(self._edges, end - SAME_TIME)]
        return list(pairwise([start, *inner, end]))[::-1]

    def steps_in_pieces(
        self, start: float, end: float, steps: int
    ) -> list[tuple[float, float, int]]:
        """Each piece, with its share of the stretch's steps."""
        if len(pieces := self.pieces(start, end)) == 1:
            return [(start, end, steps)]
        return [
            (a, b, max(math.ceil(steps * (b - a) / (end - start) - BESIDE), 1)) for a, b in pieces
        ]

    def hold(self, time: float) -> int:
        """Take up the coefficients of the piece at this time, or today's at 0. Returns a key."""
        if not (edges := self._edges):
            return self._key
        piece = bisect.bisect_left(edges, time, hi=len(edges) - 1) - 1
        if piece != self._piece:
            self._piece, own = piece, self._during(piece)
            key = hash(b"".join(each.tobytes() for each in own))
            if key != self._key:
                self.coefficients, self._key = own, key
                self.changed()
        return self._key

    def _during(self, piece: int) -> Coefficients:
        at, edges = required(required(self.process.factor).at), self._edges
        if piece < 0:
            return self.frozen(at(BESIDE * edges[1]))
        if self.grids.job.process.changes is not None:
            return self.frozen(at((edges[piece] + edges[piece + 1]) / 2))
        start, end = edges[piece - piece % 2], edges[piece - piece % 2 + 2]
        early, late = (self.frozen(at(start + (end - start) * u)) for u in GAUSS_TIMES.tolist())
        share = LATER_HALF[piece % 2]
        mixed = Coefficients(*(a + share * (b - a) for a, b in zip(early, late, strict=True)))
        # One weight is negative, which could take a variance below zero.
        variance = np.maximum(mixed.variance, mixed.cross**2)
        return mixed._replace(variance=variance, unexplained=variance - mixed.cross**2)

    @functools.cached_property
    def _averaging(self) -> tuple[Array, Any, Any]:
        prices, matrix = self.averaging()
        return prices, matrix, abs(matrix) / abs(matrix).sum(axis=1)[:, None]

    def frozen(self, factor: Factor) -> Coefficients:
        """Those of a factor that does not change with time."""
        own = factor.operators(required(self.grids.factor), self.level)
        factors, operators = own.values, own[1:]
        if not self._edges or self.process.transform is not None:
            sigmas = factor.volatilities(self.states[1:-1], factors)
            variance, cross = sigmas**2, factor.rho * sigmas
            return Coefficients(*operators, variance, cross, (1 - factor.rho**2) * variance)
        prices, signed, sizes = self._averaging
        slowness = 1 / np.maximum(factor.volatilities(prices, factors), SMALL)
        first, second, safe = signed @ slowness, signed @ slowness**2, sizes @ slowness**2
        if (cancelled := second < _CANCELLED * safe).any():
            first, second = np.where(cancelled, [sizes @ slowness, safe], [first, second])
        self.work += slowness.size + 5000
        variance, largest = 1 / second, second**-0.5
        cross = (factor.rho * first / second).clip(-largest, largest)
        return Coefficients(*operators, variance, cross, np.maximum(variance - cross**2, 0.0))
