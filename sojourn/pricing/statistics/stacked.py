"""A lookback under a second factor, with all its touches on one set of spectral elements.

Each barrier of a Gauss rule is an edge, and has a row of values for not being touched. A row that
is watched at all times lives on the elements up to its edge. Those make a leading block of the
whole system, so all rows share one factorisation. The rule gains points with the degree.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from sojourn._checks import Array
from sojourn.chains import polynomials
from sojourn.chains.spectral import Feature
from sojourn.contracts.claim import SAME_TIME
from sojourn.market import accrued, forward
from sojourn.pricing.job import THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.pricing.statistics.carrier import pay_dividend
from sojourn.pricing.statistics.extrema import Excess
from sojourn.pricing.statistics.touches import distance_scale, distances_at, reach_by_solving
from sojourn.pricing.steppers.spectral.base import Elements
from sojourn.pricing.steppers.spectral.factor import Diffusing
from sojourn.pricing.steppers.spectral.family import elements_for

#: The rule's points for each degree, which balances its error with the elements'.
_POINTS_PER_DEGREE = 3
#: The range is made for a touch this share of the tolerance, for each unit of the level.
_RANGE_SHARE = 0.1
#: An edge of the grid's own gives way to a barrier that is within this share of the next gap.
_GIVES_WAY = 0.1
#: The integral may run past the range of prices. A touch is sought at these shares of its length.
_NEARER = 1.0, 0.8, 0.6, 0.4


def applies(job: Job) -> bool:
    """Not if a dividend falls on a date, since the two would have to be projected together."""
    times = job.claim.statistic.times if job.claim.statistic else None
    dates = np.array([job.claim.expiry]) if times is None else times
    return all(np.abs(dates - time).min() > SAME_TIME for time, _ in job.dividends if time)


def _with_edges(grids: Elements, barriers: Array, layer: list[Feature]) -> Elements:
    own = np.array(grids.mesh.pins)
    apart = np.abs(own[:, None] - barriers).min(axis=1) > _GIVES_WAY * np.diff(barriers).min()
    apart[[0, -1]] = True
    mesh = grids.mesh._replace(pins=np.union1d(own[apart], barriers).tolist(), corners=[])
    return dataclasses.replace(grids, mesh=mesh._replace(features=[*mesh.features, *layer]))


def _outermost(excess: Excess, far: float) -> Elements | None:
    """The grids of the farthest touch that is within reach. Each barrier adds an edge to them."""
    job = excess.job
    job = job._replace(rows=0 * job.rows, tols=_RANGE_SHARE * job.tols / excess.level)
    for share in _NEARER:
        touch = excess.touch(excess.level * math.exp(excess.path.way * share * far))
        grids = elements_for(job._replace(claim=touch))
        if grids is None or grids.domain.claim.has_barrier:
            return grids
    return None


def estimate(excess: Excess, value: Callable[[Job], Estimate]) -> Estimate | None:
    """`value` prices the touches that show how far to integrate."""
    job, way, times = excess.job, excess.path.way, excess.path.times
    scale, expiry = distance_scale(excess), job.claim.expiry
    far, beyond = reach_by_solving(excess, value)
    if (grids := _outermost(excess, far)) is None:
        return None
    stops = list(timeline(expiry, grids.domain.knots, job.dividends, times))

    def solve(scenario: Scenario, level: int) -> Reading:
        points, weights = polynomials.gauss(_POINTS_PER_DEGREE * polynomials.degree_on(level))
        distances, slopes = distances_at(points, scale, far)
        barriers = excess.level * np.exp(way * distances)
        edges = np.log(barriers / grids.mesh.origin)
        # A barrier that is always watched leaves a thin layer, which matters beside the spot.
        layer = [Feature(edges[0], edges[0], distances[1], 1.0)] if times is None else []
        stepper = _with_edges(grids, edges[::way], layer).stepper(scenario, level)
        assert isinstance(stepper, Diffusing)
        limits = ((-math.inf, edge) if way > 0 else (edge, math.inf) for edge in edges)
        alive = np.array([stepper.basis.share_within(*each) for each in limits])
        if times is None:
            alive = (way * (stepper.basis.nodes - edges[:, None]) < 0).astype(float)
            stepper.kept, stepper.way = alive.T[:, None], way
        alive = stepper.spread(alive)

        def apply_event(values: Array, stop: Stop) -> Array:
            if stop.time:
                pay_dividend(stepper, values, stop)
            return values * alive if times is None or stop.check else values

        values = roll_back(iter(stops), np.ones(alive.shape), apply_event, stepper.step_back)
        rows, today = np.arange(points.size), (stepper.gather(values), stepper.decay(values))
        touches = -stepper.read(rows, job.spots.repeat(rows.size), *today)
        discount = math.exp(-accrued(scenario.market.rate, expiry))
        touches[VALUE] += discount
        touches[THETA] += forward(scenario.market.rate, 0.0) * discount
        table = touches @ (weights * slopes * barriers)
        if excess.moving:
            at_level = polynomials.lagrange(points, np.array(0.0))
            near = touches @ at_level
            slope = at_level @ polynomials.derivative(points) @ touches[VALUE]
            slope *= way / (excess.level * distances_at(np.zeros(1), scale, far)[1][0])
            excess.move_level(table, near, slope)
        floor = beyond + excess.level * far * grids.domain.truncation_error
        return stepper.reading(table[:, None], floor)

    return refine(job, solve, grids.convergence._replace(size=excess.level), grids.cost())
