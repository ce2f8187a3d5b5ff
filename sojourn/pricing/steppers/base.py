"""A discretisation is a process on a family of grids. A stepper is one scenario on one of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn._checks import Array, Index
from sojourn._floats import BESIDE, SMALL
from sojourn.chains import readout
from sojourn.chains.events import OPEN, Event, apply_event
from sojourn.chains.interpolation import ORDER
from sojourn.chains.lines import Lines
from sojourn.chains.mesh import Mesh
from sojourn.chains.projection import projector
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Piecewise
from sojourn.market import accrued, forward, forward_drift
from sojourn.models.process import Layers
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.job import BUMPS, DELTA, FIRST_DAY, THETA, VALUE, Job, Scenario
from sojourn.pricing.refinement import ROUGH_POWERS, SMOOTH_POWERS, Convergence, Cost, Reading
from sojourn.pricing.sensitivities import SMALL_MOVE, shrinking_move
from sojourn.solvers import rational
from sojourn.solvers.contour import STEP_ERROR
from sojourn.solvers.limits import MAX_WORK

_ONE, _ZERO = np.ones(1), np.zeros(1)
#: The relative errors to which `greeks` refines: every Greek on a smooth problem, and else those by
#: an input. The estimate for a derivative is usually well over ten times its true error.
_SMOOTH_GREEKS, _ROUGH_GREEKS = (DELTA, 1e-4), (BUMPS, 1e-2)
#: Strikes that share a grid may take more work, up to this many prices' worth; layers take more.
_SHARED_BUDGET, _LAYERED_BUDGET = 8, 5
#: A dividend may take the price to zero. A rebate is asked for down to this share of its barrier.
_NEAR_ZERO = 1e-10
#: A stationary generator is averaged over this long, which is short against any curve's first knot.
_INSTANT = 1e-5
#: A rational exponential rounds about ten times worse than a contour, so it counts as this many.
RATIONAL_STEPS = 100


@dataclass
class Discretisation:
    """Everything about a job on a chain or wavelets that is the same on every level."""

    job: Job
    domain: Domain
    mesh: Mesh
    payoff: Piecewise
    rebate: Piecewise
    #: The family, and how its values converge.
    kind: type["Stepper"]
    convergence: Convergence
    #: The grids of a second factor that diffuses, or the number of regimes of one that switches.
    factor: Layers | None = None
    regimes: int = 1
    #: Time steps for the whole life at level 1, for a family that takes several.
    pace: float = 1.0
    #: Whether the grid is too coarse for the noise along the price's path, and so adds its own.
    upwind: bool = False
    #: Whether no layer has jumps. The generator is then sparse, and a dead transform stays dead.
    jumpless: bool = False

    def __post_init__(self) -> None:
        knock = self.domain.claim.knock
        #: Which end states are barriers.
        self.closed = (knock.lower > 0, knock.upper < math.inf) if knock.absorbing else OPEN

    def layers(self, level: int) -> int:
        return self.regimes if self.factor is None else self.factor.size(level)

    def states(self, level: int) -> Array:
        return self.mesh.states(level)

    def size(self, level: int) -> int:
        return (self.mesh.cells * level + 1) * self.layers(level)

    def cost(self) -> Cost:
        strikes = len(self.payoff.tables)
        shares = max(min(strikes, _SHARED_BUDGET), _LAYERED_BUDGET * (self.layers(1) > 1))
        return Cost(MAX_WORK * shares, self.fits)

    def fits(self, level: int) -> bool:
        return self.kind.fits(self, self.mesh.cells * level, self.layers(level))

    def stepper(self, scenario: Scenario, level: int) -> "Stepper":
        return self.kind(self, scenario, self.states(level), level)


def convergence_on(domain: Domain, rough: bool, dated: bool, **more: Any) -> Convergence:
    """A series in h², unless it is `rough`: odd or erratic terms limit extrapolation."""
    return Convergence(
        ROUGH_POWERS if rough else SMOOTH_POWERS,
        rough,
        domain.size,
        stencil=(lambda level: SMALL_MOVE) if rough else shrinking_move,
        greeks=_ROUGH_GREEKS if rough or dated else _SMOOTH_GREEKS,
        deviation=domain.deviation,
        **more,
    )


def payments_on(
    job: Job, domain: Domain, low: float, high: float, overshoot: tuple[float, float] = (0.0, 0.0)
) -> tuple[Piecewise, Piecewise]:
    """The payoff and the rebate, as tables for these states.

    A jump may `overshoot` a continuous barrier by this much in the log price, down and up.
    """
    claim, knock = domain.claim, domain.claim.knock
    if domain.moving:
        times = [0.0, *domain.knots, claim.expiry] if claim.dates().size else [claim.expiry]
        ratios = [job.growth(time) for time in times]
        low, high = low * min(ratios), high * max(ratios)
    payoff = claim.payoff.piecewise(low, high)
    if claim.levels:
        payoff = payoff._replace(breaks=sorted({*payoff.breaks, *claim.levels}))
    if claim.rebate.linear_tails:
        return payoff, claim.rebate.piecewise(low, high)
    # A user's rebate need only be defined where a hit can be seen.
    spans, watched = [], knock.dates is None
    if knock.lower >= low:
        bottom = knock.lower * math.exp(-overshoot[0]) if watched else low
        lowest = min([bottom, *(drop.after(bottom) for _, drop in job.dividends)])
        spans.append((max(lowest, _NEAR_ZERO * bottom), knock.lower))
    if knock.upper <= high:
        top = knock.upper * math.exp(overshoot[1]) if watched else high
        spans.append((knock.upper, max([top, *(drop.after(top) for _, drop in job.dividends)])))
    return payoff, claim.rebate.piecewise_on(spans)


class Stepper(ABC):
    """The killed, discounted generator of one scenario on one grid, and its exponential.

    Values have a column for each price, and a row for each layer of each claim.
    """

    #: What `Result.solver` calls it.
    solver: str
    #: Whether a barrier check may just sample the states, one being pinned midway between two.
    samples_barriers = True
    #: Whether one step is dear enough that a Krylov method for its power pays.
    skips_dates = False
    #: What each state of a second factor counts for today, and how many there are.
    weights, layers = _ONE, 1
    #: The work done and the time steps taken, and the error that refinement cannot see.
    work, steps, error = 0, 0, 0.0

    def __init__(
        self, grids: Discretisation, scenario: Scenario, states: Array, level: int
    ) -> None:
        self.grids, self.scenario, self.states, self.level = grids, scenario, states, level
        self.process, self.market, _ = scenario
        self.domain, self.claim, self.closed = grids.domain, grids.domain.claim, grids.closed

    @staticmethod
    @abstractmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        """Whether a level of this size is within the limit on memory."""

    @abstractmethod
    def advance(self, values: Array, start: float, end: float) -> None:
        """Take each row of `values` from time `end` back to `start`."""

    @abstractmethod
    def decay(self, values: Array) -> Array:
        """The rate at which today's values change in calendar time, at today's factor."""

    def step_back(self, values: Array, start: float, end: float) -> Array:
        """`advance`, as `roll_back` takes it."""
        self.advance(values, start, end)
        return values

    def project(
        self, time: float, values: Array, tables: Array, rebate: Array, event: Event, order: int
    ) -> None:
        """Take each row across an event at this time, as `events.apply_event` does."""
        apply_event(self.prices(time), values, tables, rebate, event, order, self.closed)

    def projector(self, breaks: Array, cuts: Array) -> tuple[Array, Array]:
        """Prices, and a matrix from a function's values there to its projection on the states.

        The function kinks at the `breaks`, and changes little between two `cuts`. Rows of zeros
        are for states that keep their samples, as those of a smooth grid do away from a break.
        """
        return projector(self.states, breaks)

    def lines(self, time: float) -> Lines:
        """The prices at this time, on which to interpolate and project."""
        order = 2 if self.claim.american or self.domain.kinks else ORDER
        return Lines(self.prices(time), order, self.closed)

    def share_within(self, low: float, high: float) -> Array:
        """The share of each state's cell between these prices, either of which may be a state."""
        sides = (self.states * side for side in (1 - BESIDE, 1 + BESIDE))
        return np.mean([(prices > low) & (prices < high) for prices in sides], axis=0)

    def generator(self, start: float, end: float) -> Any:
        """Its mean over this stretch, as a sparse matrix by price and then by layer.

        It may have one price more, whose value is one unit of rebate. Wavelets have none.
        """
        raise NotImplementedError

    def factorised(self, matrix: Any, step: float, gap: int | None = None) -> rational.Factors:
        """(1 − step·matrix)⁻¹, for a matrix with no entry that the `generator` lacks.

        The states between the barriers may have been cut out of it, before its row `gap`.
        """
        return rational.sparse_resolvent(matrix, step)

    def local_rates(self) -> Array | None:
        """For `readout.read`, if theta follows from a diffusion's equation and needs no `decay`."""
        return None

    def spread(self, values: Array) -> Array:
        """Each row, once for each layer."""
        return values if self.layers == 1 else np.repeat(values, self.layers, axis=0)

    def gather(self, values: Array) -> Array:
        """Each row at today's factor; exactly so where its layers are equal."""
        if self.layers == 1:
            return values
        layered = values.reshape(-1, self.layers, values.shape[1])
        nearest = layered[:, self.weights.argmax()]
        return nearest + self.weights @ (layered - nearest[:, None])

    def prices(self, time: float) -> Array:
        """A moving grid has the first scenario's drift in all of them."""
        return self.states * self.grids.job.growth(time) if self.domain.moving else self.states

    def carry(self, time: float) -> tuple[float, float]:
        """The interest rate, and the forward's drift relative to the grid."""
        drift = forward_drift(self.market, time)
        if self.domain.moving:
            drift -= forward_drift(self.grids.job.market, time)
        return forward(self.market.rate, time), drift

    def rebate_unit(self, time: float) -> float:
        """What one unit of rebate is worth at a hit at `time`."""
        claim = self.claim
        return 1.0 if claim.knock.at_hit else self.discount(time, claim.payment or claim.expiry)

    def lag(self, claim: Claim) -> float:
        """What one unit that is due at this claim's expiry is worth then."""
        return self.discount(claim.expiry, claim.payment or claim.expiry)

    def discount(self, start: float, end: float) -> float:
        rate = self.market.rate
        return 1.0 if start == end else math.exp(accrued(rate, start) - accrued(rate, end))

    def end_kills(self, rate: float, drift: float) -> tuple[float, float, float]:
        """The rates of discounting in the lowest state, the highest, and a unit of rebate.

        A rebate paid at the hit is not discounted. At an open top the value grows with the
        forward, which is exact for the part that is proportional to the price.
        """
        hit = 0.0 if self.claim.knock.at_hit else rate
        return hit if self.closed[0] else rate, hit if self.closed[1] else rate - drift, hit

    def kills(self, rate: float, drift: float) -> Array:
        """The rate of discounting in each state, and last for one unit of rebate."""
        kills = np.full(self.states.size + 1, rate)
        kills[0], kills[-2], kills[-1] = self.end_kills(rate, drift)
        return kills

    def first_stretch(self) -> float:
        """How long to average today's generator over."""
        return min(self.claim.expiry, _INSTANT if self.process.stationary else FIRST_DAY)

    def volatility(self, time: float) -> Array:
        """In each state, or one for all."""
        if self.process.sigma is not None:
            return np.array((self.process.sigma,))
        prices, sample = self.prices(time), self.process.volatility
        # The end states absorb, and may lie beyond the prices at which the model is defined.
        inner = np.clip(prices, prices[1], prices[-2])
        if not self.domain.kinks:
            return sample(inner, time)
        # Across a jump in volatility it is the mean of 1/σ² that keeps second order.
        gaps = np.diff(prices, prepend=prices[0], append=prices[-1])
        slowness = sum(
            gap / np.clip(sample(inner * side, time), SMALL, 1 / SMALL) ** 2
            for gap, side in ((gaps[:-1], 1 - BESIDE), (gaps[1:], 1 + BESIDE))
        )
        return np.sqrt((gaps[:-1] + gaps[1:]) / slowness)

    def reading(self, table: Array, floor: Array | float, errors: Array | None = None) -> Reading:
        size, rounding = self.states.size * self.layers, STEP_ERROR * (2 + math.sqrt(self.steps))
        return Reading(table, size, self.solver, self.work, floor, rounding, errors)

    def read_with(self, today: Callable[[Array], Reading], values: Array) -> Reading:
        """`today` reads one scenario's values."""
        return today(values)

    def read(
        self, rows: Index, spots: Array, values: Array, decay: Array, alive: slice = slice(None)
    ) -> Array:
        """The value and Greeks at the spots, from these rows of today's values and their decay."""
        states, table = self.states[alive], np.empty((2, BUMPS, spots.size))
        for source, out in zip((values, decay), table, strict=True):
            source = np.array(source[:, alive], order="C")
            readout.read(states, source, readout.NO_RATES, rows, spots, 0.0, 0.0, 0.0, _ZERO, out)
        table[0, THETA] = table[1, VALUE]
        if self.domain.moving:
            first = self.first_stretch()
            table[0, THETA] -= (
                math.log(self.grids.job.growth(first)) / first * spots * table[0, DELTA]
            )
        return table[0]


class ChainStepper(Stepper):
    """One whose states are a chain's, and so can stop at any time."""

    @abstractmethod
    def march(
        self, values: Array, start: float, end: float, payoff: Array, inner: tuple[int, int]
    ) -> tuple[Array, Array]:
        """Advance with the right to take `payoff`. Returns times, and free boundaries at each.

        The rows and `inner` are as in `obstacle.march`.
        """

    @abstractmethod
    def pasting(self, payoff: Array) -> Array:
        """How far the value rises above the payoff one cell from a free boundary."""
