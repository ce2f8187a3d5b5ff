"""A lookback under a diffusion, on a chain enlarged by the level of its extremum.

That chain is block triangular, and the block for each level is the chain stopped at a barrier
there. So the values have a row for the one-touch at each state past the level so far. The rows
share one generator and its factors, and the trapezoid rule over them adds to the series in h².
"""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.chains import events
from sojourn.chains.interpolation import ORDER
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Vanilla
from sojourn.pricing.grids.domain import diffusion_domain
from sojourn.pricing.job import DELTA, VALUE, Estimate, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.pricing.statistics.extrema import Excess
from sojourn.pricing.steppers import diffusion
from sojourn.pricing.steppers.base import Discretisation
from sojourn.solvers.limits import TooLargeError, allow
from sojourn.solvers.piecewise import constant

#: What lies past the highest state is taken as this many times its price and its touch.
_TAIL = 10
#: On dates only every second state is a barrier. The states are then fine enough for one gap, and
#: the touches vary no faster.
_DATED_STRIDE = 2


class _Touches:
    """One scenario's, on one level."""

    def __init__(
        self, excess: Excess, grids: Discretisation, scenario: Scenario, level: int
    ) -> None:
        self.excess, self.way, self.dated = excess, excess.path.way, excess.path.times is not None
        self.states = states = grids.mesh.states(level)
        first, stride = (
            int(np.abs(states - excess.level).argmin()),
            _DATED_STRIDE if self.dated else 1,
        )
        #: The state of each row's barrier. On dates the first is behind the level, for the Greeks.
        self.barriers = np.arange(
            first - self.dated * self.way * stride,
            states.size if self.way > 0 else -1,
            self.way * stride,
        )
        allow(3 * self.barriers.size * states.size)
        self.alive, self.stepper = slice(None), diffusion.Contour(grids, scenario, states, level)
        if not self.dated:
            self.stepper = stopped = diffusion.Stopped(grids, scenario, states, level)
            stopped.barriers, stopped.way = self.barriers, self.way
            self.alive = slice(first + 1) if self.way > 0 else slice(first, None)
        #: The share of each state's cell that is past each barrier.
        past = self.way * (np.arange(states.size) - self.barriers[:, None])
        self.hit = (1 + np.sign(past)) / 2 if self.dated else (past >= 0) * 1.0
        self.missed = 1 - self.hit

    def apply_event(self, values: Array, stop: Stop) -> Array:
        unit, expired = self.stepper.rebate_unit(stop.time), stop.time == self.stepper.claim.expiry
        watched, cash, kept = stop.check or not self.dated, stop.drop.cash, stop.drop.kept
        if stop.drop:
            for row, barrier in zip(values, self.barriers.tolist(), strict=True):
                self._drop(row, barrier, watched, (unit, cash, kept, False, expired))
        if (stop.check and not stop.drop) or (expired and not self.dated):
            values *= self.missed
            values += unit * self.hit
        return values

    def _drop(
        self, row: Array, barrier: int, watched: bool, event: tuple[float, float, float, bool, bool]
    ) -> None:
        price, part, closed = self.states.item(barrier), slice(None), events.OPEN
        limits = (-1.0, price) if self.way > 0 else (price, math.inf)
        if not self.dated:
            part = slice(barrier + 1) if self.way > 0 else slice(barrier, None)
            closed = self.way < 0, self.way > 0
        event_, nothing = (
            (*(limits if watched else (-1.0, math.inf)), *event),
            events.NO_TABLE[None],
        )
        events.apply_event(
            self.states[part], row[None, part], nothing, constant(1.0), event_, ORDER, closed
        )

    def reading(self) -> Reading:
        excess, stepper, way, job = self.excess, self.stepper, self.way, self.excess.job
        stops = timeline(job.claim.expiry, stepper.domain.knots, job.dividends, excess.path.times)
        values = roll_back(stops, np.zeros(self.hit.shape), self.apply_event, stepper.step_back)
        prices, own = self.states[self.barriers], slice(int(self.dated), None)
        # The lowest state stands for every price below it.
        gaps = np.abs(np.diff(prices[own], prepend=prices[own][0], append=prices[-1] * way))
        gaps[-1] *= way < 0
        weights = np.zeros((4, prices.size))
        weights[0, own], weights[1, own.start], weights[2, -1] = (
            (gaps[:-1] + gaps[1:]) / 2,
            1.0,
            1.0,
        )
        if self.dated:
            weights[3, [0, 2]] = np.array([-1.0, 1.0]) / (prices[2] - prices[0])
        rows, spots = np.arange(4), job.spots.repeat(4)
        table = stepper.read(
            rows, spots, weights @ values, weights @ stepper.decay(values), self.alive
        )
        total, nearest, farthest, slope = table.T
        if excess.moving:
            # One that is always watched is certain at the spot, which gives its slope there.
            excess.move_level(total, nearest, slope[VALUE] if self.dated else -nearest[DELTA])
        tail = prices[-1] * abs(farthest[VALUE]) * (_TAIL if way > 0 else 1)
        return stepper.reading(total[:, None], stepper.domain.truncation_error + tail)


def estimate(excess: Excess) -> Estimate | None:
    """None where the drift outweighs the noise, or the level is out of the grid's reach."""
    job, level, times = excess.job, excess.level, excess.path.times
    domain = diffusion_domain(job)
    if not domain.low < level < domain.high or (
        excess.moving and times is None and excess.distance
    ):
        return None
    # The barriers may be anywhere, as an exercise boundary may; and the first must be on a state.
    shape = Claim(Vanilla(level, excess.path.way), job.claim.expiry)
    shape = shape if times is None else shape._replace(rights=times)
    grids = diffusion.discretisation(job, domain._replace(claim=shape), pins=[level])
    if grids.upwind:
        return None

    def solve(scenario: Scenario, level: int) -> Reading:
        return _Touches(excess, grids, scenario, level).reading()

    try:
        return refine(job, solve, grids.convergence)
    except (TooLargeError, diffusion.TooManyStepsError):
        return None
