"""Where spectral elements go: on barriers, kinks and the spot, and ever smaller at a corner."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.chains.polynomials import degree_on
from sojourn.chains.spectral import Feature, graded
from sojourn.contracts.payments import Fixed
from sojourn.contracts.statistics import Sum
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.grids.jump_spacing import jump_drift
from sojourn.pricing.grids.spacing import BULK, Spacing
from sojourn.pricing.job import Job

# The figures below only share out the nodes. A poor one costs levels, and refinement still
# measures the error.
#: The longest element, on which a polynomial still follows the price itself.
_LONGEST = 2.5
#: How fast elements grow with their distance from a smooth feature, from a barrier, and from the
#: spot under an average.
_GROWTH, _BARRIER_GROWTH = 0.9, 1.2
_AVERAGE_GROWTH = 0.6
#: The law's core counts as at least this share of a standard deviation.
_LEAST_CORE = 0.05
#: With each degree the element at a barrier shrinks by this factor: where it meets a variance of
#: zero or a regime without noise, and elsewhere. It stops at the last figure's share of the core.
_CORNER_SHRINK, _SHRINK, _THINNEST = 0.35, 0.7, 1e-7
#: The size of that element on the first level, over the layer that the noise leaves there.
_AT_BARRIER, _AT_CHECK = 0.4, 0.9
#: Up to this many of a claim's levels get elements of their own; the size of those, and of the ones
#: at the spot, over the layer that a date leaves.
_MOST_LEVELS, _AT_LEVEL, _AT_SPOT = 16, 1.5, 2.0
#: The same at the spot for a state that varies freely.
_AT_FREE_STATE = 1.0
#: The same between a strike and the price that would reach a target, and the most elements there.
_TO_TARGET, _MOST_TO_TARGET = 2.0, 12
#: Paths come back to a barrier from about this many of a gap's standard deviations beyond it.
_WAY_BACK = 3.0
#: A range of spots or kinks is never cut into more elements than this.
_MOST_ACROSS = 6
#: A pin this share of the core from another would only add a sliver.
_APART = 0.05
#: With fixings, the size of the elements across the bulk of the law, over one period's core.
_FIXING_SIZE = 3.0
#: Elements that hold the starts of periods: their size in standard deviations, and their growth.
_START_SIZE, _START_GROWTH = 2.2, 1.25
#: Their least size: if the volatility depends on the price, and if only a dividend's share does.
_LEAST_START = 0.4, 1.5
#: They shrink by this factor with each degree.
_PERIOD_SHRINK = 0.85
#: Elements about one start: their size over the period's deviation, and the least and the most.
_PERIOD_SIZE, _PERIOD_SIZES = 0.35, (1e-6, 0.5)


class Grading(NamedTuple):
    """The elements of every level, in the log of the price over `origin`."""

    origin: float
    pins: Sequence[float]
    features: Sequence[Feature]
    #: Those at barriers, which shrink by `shrink` with each degree, down to `thinnest`.
    corners: Sequence[Feature]
    shrink: float
    thinnest: float
    #: Beyond these the value fades to the constant that each check resets it to.
    alive: tuple[float, float]
    longest: float

    def edges(self, level: int) -> Array:
        factor = self.shrink ** (degree_on(level) - degree_on(2))
        corners = [c._replace(size=max(c.size * factor, self.thinnest)) for c in self.corners]
        return graded(self.pins, [*self.features, *corners], self.longest, self.alive)


def grading(
    job: Job,
    domain: Domain,
    ends: tuple[float, float],
    breaks: Sequence[float],
    singular: bool,
    thin: float,
) -> Grading:
    """The value is `singular` at a barrier if the price can lose all its noise there.

    The layer that a step leaves where the noise is least is `thin` times its usual width.
    """
    claim, spacing = domain.claim, Spacing(job, domain)
    x, expiry, deviation = spacing.x, claim.expiry, min(domain.deviation, 1.0)
    core = job.process.law.core(spacing.first, expiry)
    core = min(max(core, _LEAST_CORE * deviation), deviation)
    shortest, first_gap, _ = spacing.gaps(claim.dates())
    between_rules, first_rule, _ = spacing.gaps(claim.rule.dates if claim.rule else claim.dates())
    drift, first, last = spacing.pull + jump_drift(job), x(spacing.first), x(spacing.last)

    def across(low: float, high: float, size: float) -> Feature:
        return Feature(low, high, max(size, (high - low) / _MOST_ACROSS), _GROWTH)

    def layer(gap: float) -> float:
        return core * math.sqrt(gap / expiry)

    lowest, highest = spacing.ex_dividend()
    down, up = min(domain.drifts[0], 0.0) * expiry, max(domain.drifts[1], 0.0) * expiry
    features = [across(lowest + down, highest + up, core)]
    kinks = [x(price) for price in breaks if ends[0] < price < ends[1]]
    longest = _LONGEST
    if isinstance(claim.statistic, Sum) and not job.process.is_diffusion:
        # These only hold the starts of periods, each of which has elements `about` itself.
        size = max(_START_SIZE * deviation, _LEAST_START[job.process.transform is not None])
        features, kinks = [Feature(lowest, last, size, _START_GROWTH)], []
        longest = math.inf  # A sum over returns does not grow with the price.
    elif isinstance(claim.statistic, Sum):
        spread = BULK * domain.deviation
        bulk = across(lowest - spread, last + spread, _FIXING_SIZE * layer(first_gap))
        features.append(bulk._replace(size=bulk.size / 2, growth=_GROWTH / 2))
        kinks = []
    elif claim.statistic is not None:  # An average's kink may lie at any price.
        features = [features[0]._replace(growth=_AVERAGE_GROWTH)]
    if kinks:
        features.append(across(min(kinks), max(kinks), core))
    pins, corners = [x(ends[0]), x(ends[1])], []
    for barrier in (x(price) for price in claim.knock.barriers if ends[0] <= price <= ends[1]):
        size, growth = min(_AT_CHECK * layer(shortest), core), _GROWTH
        if claim.knock.dates is None:
            growth = _BARRIER_GROWTH
            near = max(min(abs(barrier - first), abs(barrier - last)), _LEAST_CORE * core)
            size = _AT_BARRIER * min(core, core**2 / max(drift, core), 4 * near, pins[1] - pins[0])
            if claim.start or claim.knock.clock:
                size = min(size, _AT_CHECK * layer(shortest))
        corners.append(Feature(barrier, barrier, size, growth))
        pins += [barrier] * (barrier not in pins)
    steps = claim.payoff.jumps_among(breaks[: _MOST_LEVELS + 1]) if claim.statistic is None else ()
    levels = [x(price) for price in sorted({*claim.levels, *steps}) if ends[0] < price < ends[1]]
    if levels and claim.rule and claim.rule.target:  # Its steps lie anywhere between its levels.
        strike, way = claim.rule.target.gains_from
        reach = x(strike) + way * (BULK * domain.deviation + abs(first - x(strike)))
        low, high = sorted([x(strike), sorted([*levels, reach])[1] if levels[1:] else reach])
        size = max(_TO_TARGET * layer(between_rules), (high - low) / _MOST_TO_TARGET)
        features.append(Feature(low, high, size, _GROWTH))
        kinks = [x(strike)] * (ends[0] < strike < ends[1])
    elif len(levels) <= _MOST_LEVELS:
        size = _AT_LEVEL * thin * layer(between_rules)
        for level in levels:
            corners.append(Feature(level, level, size, _GROWTH))
            pins += [level] * (min(abs(level - pin) for pin in pins) > _APART * size)
    if claim.rule is not None:  # What the first date leaves behind is read at the spot.
        features.append(across(first, last, _AT_SPOT * layer(first_rule)))
        if (
            claim.rule.bounds and not claim.rule.target
        ):  # Its breaks move with the state, so they may lie at any price.
            size = _AT_FREE_STATE * layer(between_rules)
            features.append(Feature(first, last, size, _AVERAGE_GROWTH))
    for wanted in [first] * (first == last) + kinks * (len(kinks) == 1):
        if min(abs(wanted - pin) for pin in pins) > _APART * core:
            pins.append(wanted)
    shrink = _CORNER_SHRINK if singular and claim.knock.dates is None else _SHRINK
    alive, knock = (-math.inf, math.inf), claim.knock
    last_check = knock.dates is not None and knock.dates[-1] == expiry
    if last_check and isinstance(claim.rebate, Fixed) and not knock.hits(job.spots).any():
        back = _WAY_BACK * domain.deviation * math.sqrt(first_gap / expiry)
        alive = x(knock.lower) - back if knock.lower else -math.inf, x(knock.upper) + back
    shape = features, corners, shrink, _THINNEST * core, alive, longest
    return Grading(spacing.origin, sorted(pins), *shape)


def about(whole: Grading, start: float, returns: Array, deviation: float) -> Grading:
    """For one period from `start`, over the range of `whole`, with edges at these `returns`.

    The layers' volatilities run down to nothing, so the elements at the start shrink.
    """
    size = min(max(_PERIOD_SIZE * deviation, _PERIOD_SIZES[0]), _PERIOD_SIZES[1])
    pins = [whole.pins[0], whole.pins[-1]]
    for x in (start + np.append(0.0, returns)).tolist():
        if pins[0] < x < pins[1] and min(abs(x - pin) for pin in pins) > _APART * size:
            pins.append(x)
    corner = Feature(start, start, size, _GROWTH)
    return whole._replace(pins=sorted(pins), features=[], corners=[corner], shrink=_PERIOD_SHRINK)
