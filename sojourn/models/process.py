"""`Process`: all that pricing knows of a model.

A process has coefficients, promises about them, and the optional parts below. A method of pricing
applies to every process that has the parts it reads. X is the logarithm of price over forward.
"""

import bisect
import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sojourn._checks import Array
from sojourn.chains.factor import FactorGrid, Operators
from sojourn.chains.factor_basis import FactorBasis
from sojourn.models.signed import Course, Signed

T = TypeVar("T")
#: States from one index up to another, the table of their jumps, and each state's multiple of it.
JumpTable = tuple[tuple[int, int], Array, Array]
#: Either discretisation of a second factor that diffuses.
Layers = FactorGrid | FactorBasis

#: A grid for the derivative by the jump rate has room for jumps this frequent, per year.
_LEAST_JUMP_RATE = 0.01


class Law(NamedTuple):
    """The scales of X, with the coefficients frozen at a price."""

    #: (powers, price, time) ↦ log E[exp(power·X)], or a bound on it; inf if that is infinite.
    cumulant: Callable[[Array, float, float], Array]
    #: (price, time) ↦ the variance of X.
    variance: Callable[[float, float], float]
    #: (price, time) ↦ the finest scale that the noise has smoothed out: from today, and over any
    #: stretch of that length.
    core: Callable[[float, float], float]
    step_core: Callable[[float, float], float]
    #: The typical size of the smaller jumps, or inf.
    jump_size: Callable[[], float]

    @classmethod
    def normal(cls, volatility: Callable[[Array, float], Array]) -> "Law":
        def variance(price: float, time: float) -> float:
            return float(volatility(np.array([price]), time / 2)[0]) ** 2 * time

        def cumulant(powers: Array, price: float, time: float) -> Array:
            return variance(price, time) / 2 * powers * (powers - 1)

        def core(price: float, time: float) -> float:
            return math.sqrt(variance(price, time))

        return cls(cumulant, variance, core, core, lambda: math.inf)


class Modulation(NamedTuple):
    """A finite set of layers, which sets the law of the next move of X."""

    #: What each layer counts for today.
    weights: Array
    #: From an array of s, a start and an end: matrices whose exponentials are
    #: E[exp(s·ΔX); ends in layer k | starts in layer j]. None of the process's `changes` may lie
    #: between the two.
    exponent: Callable[[Any, float, float], Any]
    #: Those expectations themselves, if the layer also changes on dates.
    dated: Callable[[Any, float, float], Any] | None = None


class Transform(NamedTuple):
    """The characteristic function of a process whose returns do not depend on the price."""

    #: (complex s, time) ↦ E[exp(s·X)], and its derivative by the time.
    characteristic: Callable[[Any, float], Any]
    #: Any hidden state as layers. One that diffuses is put on this level of the grid.
    modulation: Callable[[Layers | None, int], Modulation]
    #: The nanoseconds that one s takes, and the rounding by a time in units of a simple formula's.
    cost: Callable[[], float]
    rounding: Callable[[float], float]
    #: Room for the layers' exponentials, which every level with as many layers can use again.
    kept: dict[Any, Any]


class Increments(NamedTuple):
    """The exponent of a process with independent increments."""

    #: (complex s, start, end) ↦ log E[exp(s·ΔX)].
    exponent: Callable[[Any, float, float], Any]
    #: (complex s, time) ↦ the same for the jumps alone, with no compensation.
    jump_exponent: Callable[[Any, float], Any]
    #: time ↦ the real s between which these are finite.
    strip: Callable[[float], tuple[float, float]]
    #: (frequencies, time, exponent there) ↦ the most that its real part is from each one up.
    envelope: Callable[[Array, float, Any], Array]
    #: θ, if the jumps are a Brownian motion with drift θ on a subordinator's clock.
    tilt: float | None


class Jumps(NamedTuple):
    #: (prices, start, end, level) ↦ the Lévy measure, averaged over that time, at the inner prices.
    tables: Callable[[Array, float, float, int], Iterator[JumpTable]]
    #: (start, end, level) ↦ stretches of time on each of which it is taken as constant.
    pieces: Callable[[float, float, int], list[tuple[float, float]]]
    #: False if their rate is zero.
    active: bool
    #: If they gather about one size: their rate, that size, and their spread.
    cluster: tuple[float, float, float] | None = None
    #: log-jumps ↦ their yearly density, if that is the same at all prices and times.
    density: Callable[[Array], Array] | None = None


class Factor(NamedTuple):
    """A second factor that diffuses."""

    rho: float
    start: float
    #: (prices, factors) ↦ the price's volatility, with a row for each price.
    volatilities: Callable[[Array, Array], Array]
    #: Its values ↦ its drift and its noise.
    coefficients: Callable[[Array], tuple[Array, Array]]
    #: (time, exponent) ↦ the range that it leaves with probability exp(−exponent).
    span: Callable[[float, float], tuple[float, float]]
    #: (expiry, exponent, fineness) ↦ its grids. A smaller fineness crowds them towards its floor.
    grid: Callable[[float, float, float], FactorGrid]
    #: (expiry, exponent, whether the claim has a barrier) ↦ its polynomials, which need half the
    #: layers where no choice puts a kink across them.
    basis: Callable[[float, float, bool], Layers]
    operators: Callable[[Layers, int], Operators]
    #: expiry ↦ the power of ε in the probability of being within ε of the floor, or inf.
    feller: Callable[[float], float]
    #: Jumps that add to X whatever the factor is.
    jumps: "Process | None"
    #: time ↦ the factor with its coefficients frozen then, if they change; the fields above then
    #: hold today's coefficients, and ranges and grids for the whole time.
    at: "Callable[[float], Factor] | None" = None


class Regimes(NamedTuple):
    """A second factor that switches."""

    generator: Array
    #: The move of X at each switch, and the growth that those moves give the price in each regime.
    shifts: Array
    growth: Array
    #: Each has independent increments.
    processes: Sequence["Process"]
    start: int


class StateSpace(NamedTuple):
    """A state that sets the short rate, or that is a finite chain's."""

    #: The market's spot or None ↦ today's value of the state.
    starts: Callable[[Any], float | Array]
    #: (starts, resolution, the model whose grid to use) ↦ a `Lattice`.
    lattice: Callable[[Array, Any, Any], Any]
    #: Whether the states are the model's own, so that nothing is left to refine.
    finite: bool
    #: Whether its rates take the place of a market's.
    own_rates: bool
    #: If the market's spot picks today's state, how many there are; else 0.
    listed: int = 0
    defaultable: bool = False


class Assets(NamedTuple):
    """Several diffusions, and the correlations of their Brownian motions."""

    processes: Sequence["Process"]
    correlation: Array


@dataclass(slots=True)
class Process:
    #: The model that it describes, which pricing only hands back.
    model: Any
    name: str
    #: (prices, time) ↦ the volatility of returns, jumps aside; a typical one if it is random.
    volatility: Callable[[Array, float], Array]
    #: That volatility, if it is the same at every price and time.
    sigma: float | None
    #: time ↦ the growth in X that offsets the mean of its jumps.
    compensator: Callable[[float], float]
    #: (spot, expiry) ↦ an `InputError` if the model is not defined that far.
    check: Callable[[float, float], None]
    law: Law
    #: Promises: nothing changes with time; the volatility has no kinks; the price has no drift.
    stationary: bool
    smooth: bool
    is_forward: bool
    transform: Transform | None = None
    increments: Increments | None = None
    jumps: Jumps | None = None
    factor: Factor | None = None
    regimes: Callable[[], Regimes] | None = None
    states: StateSpace | None = None
    #: False if it changes on dates of its own, which no generator can describe.
    has_generator: bool = True
    #: A promise that it changes only at these times, which increase; None if it makes none.
    changes: Sequence[float] | None = None
    #: Present if the price may be zero or negative. It is `translated` before it meets a grid.
    signed: Signed | None = None
    #: Once it is: the drift is (r − q)·(price − offset), and (course, z) ↦ the range of prices that
    #: it leaves with probability exp(−z²/2), if that is known.
    offset: float = 0.0
    span: Callable[[Course, float], tuple[float, float]] | None = None

    def translated(self, offset: float) -> "Process":
        """The process of the price plus `offset`."""
        return self.model._translated(offset)

    #: For a moved scenario: the one period outside which it is the same as the first scenario.
    moved_in: tuple[float, float] | None = None
    #: If there are several assets, only these describe them.
    assets: Assets | None = None

    @property
    def is_piecewise(self) -> bool:
        """Whether it stays the same from each of a domain's knots to the next."""
        return self.stationary or self.changes is not None

    def period(self, start: float, end: float) -> int:
        """How many of its `changes` come before this stretch, which holds none."""
        return bisect.bisect(self.changes or (), (start + end) / 2)

    @property
    def is_diffusion(self) -> bool:
        """Whether the price alone is a Markov process with continuous paths."""
        return not (self.jumps or self.factor or self.regimes or self.states or self.assets)

    @property
    def is_jumping(self) -> bool:
        return self.jumps is not None and self.jumps.active

    def moves(
        self, names: Collection[str] | None = None
    ) -> Iterator[tuple[str, Callable[[float], "Process"], float]]:
        """For each parameter: its name, the process with it moved by an amount, and a small one."""
        for name, move, size in self.model._bumps(names):
            yield name, functools.partial(_moved, move), size

    def with_room_for_jumps(self) -> "Process":
        """The process to size a grid by, when the derivative by a tiny jump rate is wanted."""
        rare = getattr(self.model, "jump_rate", 1.0) < _LEAST_JUMP_RATE
        return self.model._nudged("jump_rate", _LEAST_JUMP_RATE)._process() if rare else self


def _moved(move: Callable[[float], Any], amount: float) -> Process:
    return move(amount)._process()


def remembering(function: Callable[..., T]) -> Callable[..., T]:
    """`functools.cache` for the life of one process, and ten times quicker to set up."""
    known: dict[tuple[Any, ...], T] = {}

    def call(*arguments: Any) -> T:
        if arguments not in known:
            known[arguments] = function(*arguments)
        return known[arguments]

    return call


def required(part: T | None) -> T:
    """A part that the route has already seen to be there."""
    assert part is not None
    return part
