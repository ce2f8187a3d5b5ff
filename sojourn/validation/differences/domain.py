"""The range of prices and of the second factor, found by simulating a few paths."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import Knock
from sojourn.contracts.translation import Translation
from sojourn.market import NO_DROP, joined
from sojourn.models.signed import Course, Stretch
from sojourn.validation.simulation.kernels import FACTOR, HIGHEST, X
from sojourn.validation.simulation.plain import dynamics_of, step_counts
from sojourn.validation.trade import Trade

_PATHS, _STEPS, _WIDER, _FURTHEST, _LEAP = 4000, 16, 1.4, 9.0, 5.0
#: The standard deviations that a signed price's grid holds, about as many as those paths give.
_DEVIATIONS = 5.0
#: The least room on each side of the spot, in the logarithm, for a price that has no noise.
_ROOM = 1e-3


class Domain(NamedTuple):
    #: The logarithms of the end prices, and whether each is a continuous barrier.
    low: float
    high: float
    walls: tuple[bool, bool] = (False, False)
    factors: tuple[float, float] = (0.0, 0.0)
    #: What was added to a price that may be negative, to give it a logarithm.
    offset: float = 0.0

    def logs(self, cells: int) -> Array:
        return np.linspace(self.low, self.high, cells + 1)

    def widened(self, cells: int) -> tuple["Domain", int]:
        """With a quarter more cells of the same size at each end that is no barrier."""
        below, above = (cells // 4 * (not wall) for wall in self.walls)
        h = (self.high - self.low) / cells
        wider = self._replace(low=self.low - below * h, high=self.high + above * h)
        return wider, cells + below + above

    def _within(self, knock: Knock) -> list[float]:
        """The logarithms of the continuous barriers that lie inside it."""
        logs = map(math.log, knock.barriers if knock.dates is None else ())
        return [log for log in logs if self.low < log < self.high]

    def cut_at(self, knock: Knock) -> "Domain":
        """Ending on the continuous barriers of a knock-out."""
        inside, lower = self._within(knock), math.log(knock.lower) if knock.lower else -math.inf
        walls = lower in inside, (upper := math.log(knock.upper)) in inside
        low, high = lower if walls[0] else self.low, upper if walls[1] else self.high
        return self._replace(low=low, high=high, walls=walls)

    def across(self, knock: Knock, cells: int) -> tuple["Domain", int]:
        """Of about this many cells, with a node on each continuous barrier of a knock-in."""
        if not (barriers := self._within(knock)):
            return self, cells
        h, first = (self.high - self.low) / cells, barriers[0]
        if gap := barriers[-1] - first:
            h = gap / max(math.ceil(gap / h), 4)
        below = math.ceil((first - self.low) / h) + 1
        above = math.ceil((self.high - first) / h) + 1
        return self._replace(low=first - below * h, high=first + above * h), below + above


def jumps(model: Any) -> bool:
    parts = getattr(model, "regimes", [model])
    return any(getattr(part, "jump_rate", hasattr(part, "_density")) for part in parts)


def _positive(trade: Trade) -> tuple[Trade, Domain]:
    """For a price of either sign: the trade on that price plus a constant, and its range."""
    stretches = []
    for start, end in itertools.pairwise([0.0, *trade.dates()]):
        drop = trade.dividends.get(end, NO_DROP)
        stretches.append(Stretch(end - start, trade.growth(start, end), drop.kept, drop.cash))
    course = Course((trade.spot, trade.spot), stretches)
    offset = trade.model._process().signed.offset(course)
    low, high = np.log(trade.model._span(offset, course, _DEVIATIONS)).tolist()
    moved = trade._replace(
        claim=Translation(offset, np.array([trade.spot])).claim(trade.claim),
        spot=trade.spot + offset,
        dividends={time: drop.translated(offset) for time, drop in trade.dividends.items()},
    )
    room = _ROOM * min(high - low or 1.0, 1.0)
    return moved, Domain(low - room, high + room, offset=offset)


def find(trade: Trade) -> tuple[Trade, Domain]:
    """The trade on a positive price, and the range that it would need with no barrier."""
    if trade.model._process().signed is not None:
        return _positive(trade)
    claim, rng, centre = trade.claim, np.random.default_rng(0), math.log(trade.spot)
    dynamics = dynamics_of(trade, 4 * _STEPS)
    block = dynamics.start(rng, _PATHS if dynamics.events < 1e4 else 200)
    logs, factors = [centre], [float(block[0, FACTOR])]
    edges = np.linspace(0.0, claim.expiry, _STEPS + 1).tolist()
    for k, steps in enumerate(step_counts(edges, 4 * _STEPS, False)):
        dynamics.advance(block, rng, (HIGHEST, -math.inf, math.inf), edges[k], edges[k + 1], steps)
        logs += [block[:, X].min(), block[:, X].max()]
        factors += [block[:, FACTOR].min(), block[:, FACTOR].max()]
    drop = joined(trade.dividends.values())
    cash = min(drop.cash / (drop.kept * trade.spot), 0.9)
    down, up = (
        min(_WIDER * abs(end - centre) + _ROOM, _FURTHEST) for end in (min(logs), max(logs))
    )
    low, high = centre - down + 2 * math.log1p(-cash) + math.log(drop.kept), centre + up
    if jumps(trade.model):  # One too rare for those paths to meet may still reach a strike.
        prices = np.array([claim.knock.lower, claim.knock.upper, *np.ravel(claim.payoff.strikes)])
        marks = np.log(prices[(prices > trade.spot / _LEAP) & (prices < trade.spot * _LEAP)])
        low, high = (
            min(low, marks.min(initial=centre) - down / 2),
            max(high, marks.max(initial=centre) + up / 2),
        )
    least, most = (factors[0] + _WIDER * (end(factors) - factors[0]) for end in (min, max))
    return trade, Domain(low, high, factors=(least, most))
