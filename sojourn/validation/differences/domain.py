"""The range of prices and of the second factor, found by simulating a few paths."""

import math
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.market import joined
from sojourn.validation.simulation.kernels import FACTOR, HIGHEST, X
from sojourn.validation.simulation.plain import dynamics_of, step_counts
from sojourn.validation.trade import Trade

_PATHS, _STEPS, _WIDER, _FURTHEST, _LEAP = 4000, 16, 1.4, 9.0, 5.0


class Domain(NamedTuple):
    #: The logarithms of the end prices, and whether each is a continuous barrier.
    low: float
    high: float
    walls: tuple[bool, bool]
    factors: tuple[float, float]

    def logs(self, cells: int) -> Array:
        return np.linspace(self.low, self.high, cells + 1)

    def widened(self, cells: int) -> tuple["Domain", int]:
        """With a quarter more cells of the same size at each end that is no barrier."""
        below, above = (cells // 4 * (not wall) for wall in self.walls)
        h = (self.high - self.low) / cells
        wider = self._replace(low=self.low - below * h, high=self.high + above * h)
        return wider, cells + below + above


def jumps(model: Any) -> bool:
    parts = getattr(model, "regimes", [model])
    return any(getattr(part, "jump_rate", hasattr(part, "_density")) for part in parts)


def find(trade: Trade) -> Domain:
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
    down, up = (min(_WIDER * abs(end - centre) + 1e-3, _FURTHEST) for end in (min(logs), max(logs)))
    low, high = centre - down + 2 * math.log1p(-cash) + math.log(drop.kept), centre + up
    if jumps(trade.model):  # One too rare for those paths to meet may still reach a strike.
        prices = np.array([claim.knock.lower, claim.knock.upper, *np.ravel(claim.payoff.strikes)])
        marks = np.log(prices[(prices > trade.spot / _LEAP) & (prices < trade.spot * _LEAP)])
        low, high = (
            min(low, marks.min(initial=centre) - down / 2),
            max(high, marks.max(initial=centre) + up / 2),
        )
    watched = claim.knock.dates is None
    walls = (
        watched and claim.knock.lower > math.exp(low),
        watched and claim.knock.upper < math.exp(high),
    )
    return Domain(
        math.log(claim.knock.lower) if walls[0] else low,
        math.log(claim.knock.upper) if walls[1] else high,
        walls,
        (
            factors[0] + _WIDER * (min(factors) - factors[0]),
            factors[0] + _WIDER * (max(factors) - factors[0]),
        ),
    )
