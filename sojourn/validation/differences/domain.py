"""The range of prices and of the second factor, found by simulating a few paths."""

import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.validation.simulation.kernels import FACTOR, HIGHEST, X
from sojourn.validation.simulation.plain import dynamics_of, step_counts
from sojourn.validation.trade import Trade

_PATHS, _STEPS, _WIDER, _FURTHEST = 4000, 16, 1.4, 7.0


class Domain(NamedTuple):
    #: The logarithms of the end prices, and whether each is a continuous barrier.
    low: float
    high: float
    walls: tuple[bool, bool]
    factors: tuple[float, float]

    def logs(self, cells: int) -> Array:
        return np.linspace(self.low, self.high, cells + 1)


def find(trade: Trade) -> Domain:
    terms, rng, centre = trade.terms, np.random.default_rng(0), math.log(trade.spot)
    dynamics = dynamics_of(trade, 4 * _STEPS)
    block = dynamics.start(rng, _PATHS if dynamics.events < 1e4 else 200)
    logs, factors = [centre], [float(block[0, FACTOR])]
    edges = np.linspace(0.0, terms.expiry, _STEPS + 1).tolist()
    for k, steps in enumerate(step_counts(edges, 4 * _STEPS, False)):
        dynamics.advance(block, rng, (HIGHEST, -math.inf, math.inf), edges[k], edges[k + 1], steps)
        logs += [block[:, X].min(), block[:, X].max()]
        factors += [block[:, FACTOR].min(), block[:, FACTOR].max()]
    cash = min(sum(trade.dividends.values()) / trade.spot, 0.9)
    down, up = (min(_WIDER * abs(end - centre) + 1e-3, _FURTHEST) for end in (min(logs), max(logs)))
    low, high = centre - down + 2 * math.log1p(-cash), centre + up
    watched = terms.monitoring is None
    walls = watched and terms.lower > math.exp(low), watched and terms.upper < math.exp(high)
    return Domain(
        math.log(terms.lower) if walls[0] else low,
        math.log(terms.upper) if walls[1] else high,
        walls,
        (
            factors[0] + _WIDER * (min(factors) - factors[0]),
            factors[0] + _WIDER * (max(factors) - factors[0]),
        ),
    )
