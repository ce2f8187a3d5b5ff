"""Time steps under a chain on prices and the states of a second factor.

They are implicit, and their number grows with the level, so that refinement measures their error.
Early exercise is by operator splitting in Ikonen and Toivanen's manner.
"""

import functools
import math
import weakref
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array, Index
from sojourn._floats import BESIDE, SMALL, TINY
from sojourn.pricing.job import Scenario
from sojourn.pricing.steppers.base import RATIONAL_STEPS, ChainStepper, Discretisation
from sojourn.pricing.steppers.jumps import JumpStepper
from sojourn.pricing.steppers.schedule import Scheduled
from sojourn.solvers import rational, splitting
from sojourn.solvers.obstacle import edges_of, knocked_in

F = TypeVar("F")

_KEPT_BYTES = 150e6
#: With early exercise: the steps of the greatest length, for a whole life at level 1.
_STEPS = 8
#: Between this many dates, each kink holds so little of the value that one step less will do.
_MANY_DATES = 100
#: Waiting loses nothing if it loses less than this share, the rounding of a product with the rates.
_NO_LOSS = 1e-12

#: From the right-hand side of an implicit step and a guess at its result, the result.
Implicit = Callable[[Array, Array], Array]


class _Marched(NamedTuple):
    """Where the latest stretch with early exercise ended."""

    values: Array
    #: The rate at which exercise propped them up, and the time since an event left a kink in them.
    push: Array
    age: float


class Layered(JumpStepper, ChainStepper, Scheduled):
    """Its generator acts on *packed* values, of shape (rows, states + 1, width).

    The last index is the layer, padded with zeros. The extra state is one unit of rebate.
    """

    width: int
    #: Whether an implicit step's guess is extrapolated from the last two values, or is the last.
    extrapolates = True

    def __init__(
        self, grids: Discretisation, scenario: Scenario, states: Array, level: int
    ) -> None:
        super().__init__(grids, scenario, states, level)
        self._kept: dict[tuple[object, ...], Any] = {}
        self._marched: _Marched | None = None
        #: Where a kept operator books its work and error. A strong reference would close a cycle,
        #: and every level's factorisations would stay in memory until the collector came by.
        self.account: Layered = weakref.proxy(self)
        self._payoff: Array | None = None
        self.fewest = 1 if self.claim.dates().size >= _MANY_DATES else 2

    @abstractmethod
    def times(self, time: float, packed: Array) -> Array:
        """The killed, discounted generator times the values."""

    @abstractmethod
    def resolvent(
        self, time: float, step: float, frozen: Index | None = None
    ) -> tuple[Callable[[Array], Array], int]:
        """A function that applies (1 − step·generator)⁻¹, and the bytes that it holds.

        At the `frozen` states the generator is taken as zero.
        """

    def implicit(self, time: float, step: float, frozen: Index) -> tuple[Implicit, int]:
        """`resolvent`, for a step that has a guess at its result.

        A family may apply a part of its generator to the guess, if that part is not stiff.
        """
        resolve, size = self.resolvent(time, step, frozen)
        return lambda packed, guess: resolve(packed), size

    def exponential(self, time: float, step: float) -> tuple[Callable[[Array], Array], int]:
        """A function that takes one rational step of this length, and the bytes that it holds."""
        resolve, size = self.resolvent(time, rational.GAMMA * step)
        return functools.partial(rational.step, resolve), size

    @abstractmethod
    def _free_variance(self) -> Array:
        """For the inner states and each layer, the price's variance that no factor explains."""

    def diffusion(self) -> Array:
        """The rates down and up that give that variance."""
        states, rates = self.states, np.zeros((2, self.states.size, self.layers))
        gaps = np.abs([states[:-2], states[2:]] / states[1:-1] - 1)
        rates[:, 1:-1] = self._free_variance() / (gaps * gaps.sum(axis=0))[:, :, None]
        return rates

    def pack(self, values: Array, time: float) -> Array:
        packed = np.zeros((len(values) // self.layers, self.states.size + 1, self.width))
        packed[:, :-1, : self.layers] = values.reshape(len(packed), self.layers, -1).swapaxes(1, 2)
        packed[:, -1, : self.layers] = self.rebate_unit(time)
        return packed

    def unpack(self, packed: Array) -> Array:
        return packed[:, :-1, : self.layers].swapaxes(1, 2).reshape(-1, self.states.size)

    def _operator(
        self, make: Callable[..., tuple[F, int]], time: float, step: float, *frozen: Index
    ) -> F:
        """`exponential` or `implicit`, kept where a calendar may bring the same gap again."""
        self.hold(time)
        key = (f"{step:.10e}", *self.carry(time), *(each.tobytes() for each in frozen))
        if key in self._kept:
            return cast(F, self._kept[key])
        made, size = make(time, step, *frozen)
        recurs = self.claim.dates().size or not frozen
        if recurs and (len(self._kept) + 1) * size < _KEPT_BYTES:
            self._kept[key] = made
        return made

    def advance(self, values: Array, start: float, end: float) -> None:
        share = self.grids.pace * (end - start) / self.claim.expiry
        # Each step more divides the error on a fresh kink by about eight.
        steps = math.ceil(self.level * max(share - 1, share / 2) + 2 * min(share, 2) - BESIDE)
        steps = max(steps, self.fewest + round(2 * math.log2(self.level)))
        packed = self.pack(values, end)
        for first, last, count in self.steps_in_pieces(start, end, steps):
            step = self._operator(self.exponential, (first + last) / 2, (last - first) / count)
            for _ in paced(range(count)):
                packed = step(packed)
        values[:] = self.unpack(packed)
        self.steps += RATIONAL_STEPS

    def march(
        self, values: Array, start: float, end: float, payoff: Array, inner: tuple[int, int]
    ) -> tuple[Array, Array]:
        parts = [self._march(values, *piece, payoff, inner) for piece in self.pieces(start, end)]
        times, edges = map(np.concatenate, zip(*parts, strict=True))
        return times, edges

    def _march(
        self, values: Array, start: float, end: float, payoff: Array, inner: tuple[int, int]
    ) -> tuple[Array, Array]:
        """BDF2, with the obstacle split off.

        The rate at which exercise props the value up is carried from one step to the next, so the
        matrix stays the same.
        """
        n, m, middle = payoff.size, self.layers, (start + end) / 2
        self.hold(middle)
        last = self._marched
        if last is None or not np.array_equal(values[:, 1:-1], last.values[:, 1:-1]):
            last = _Marched(values, np.zeros((n + 1, self.width)), 0.0)
        counts = self._counts(end - start, last.age)
        # With no history, the first step is implicit Euler over two thirds of the length.
        step = (end - start) / (sum(count << k for k, count in enumerate(counts)) - 1 / 3)
        now, floor = self.pack(values, end), np.full((n + 1, self.width), -np.inf)
        floor[:n, :m] = payoff[:, None]
        ends = now[0, [0, n - 1]]
        np.maximum(now[0], floor, out=now[0])
        decay = -self.kills(*self.carry(middle))[[0, n - 1], None]
        # The highest payoff is taken on touching it, which the splitting would be slow to find.
        top = (payoff >= max(payoff.max(), ends.max(), TINY)) & (self.carry(middle)[0] >= 0)
        fixed = np.union1d(np.flatnonzero(top), [0, n - 1])
        outside = knocked_in(n, inner)
        self._payoff, self.rise = payoff if len(now) == 1 else None, self._rise(middle, floor, end)
        older, before, time = now, now, end + step / 3
        push = earlier = last.push * (2 * step / 3)
        diffusion, times, edges = self.diffusion(), [], []
        diffusion[:, fixed] = 0.0
        for count in counts:
            free = stopped = self._operator(self.implicit, middle, 2 * step / 3, fixed)
            if len(now) > 1:
                stopped = self._operator(self.implicit, middle, 2 * step / 3, outside)
            down, up = 2 * step / 3 * diffusion
            sweeps = splitting.prepare(down, up)
            for left in paced(reversed(range(count))):
                time -= step
                change = now - before
                new, guess = now + change / 3, now + change if self.extrapolates else now
                earlier, push = push, splitting.predict(earlier, push)
                new[0] += push
                new[0, [0, n - 1]] = np.maximum(
                    ends * np.exp(decay * (end - time)), floor[[0, n - 1]]
                )
                new[0] = free(new[:1], guess[:1])[0]
                splitting.correct(sweeps, down, up, payoff, new[0], push)
                if len(new) > 1:
                    new[1, outside] = new[0, outside]
                    new[1] = stopped(new[1:], guess[1:])[0]
                if before is now:
                    now = now + (now - new) / 2
                older, before, now = before, now, new
                if left % self.level == 0:
                    taken = self.gather(now[0, :n, :m].T)[0] <= payoff
                    times.append(max(time, start))
                    edges.append(edges_of(taken & (self.rise > 0) & (payoff != 0)))
            self.work += count * (now.size + 1500)
            self.steps += count
            before, earlier, push, step = older, 4 * earlier - 2 * push, 2 * push, 2 * step
            del free, stopped  # The next factorisation reuses their memory.
        values[:] = self.unpack(now)
        self._marched = _Marched(values.copy(), push / (2 * step / 3), last.age + end - start)
        return np.array(times), np.array(edges)

    def _counts(self, span: float, age: float) -> list[int]:
        """Steps of each length, which doubles as the time since the last kink quadruples."""
        share = _STEPS * math.sqrt(self.grids.pace / 2 * (age + span) / self.claim.expiry)
        if 2 * age >= span:  # A curve's knot leaves no kink, so one length will do.
            return [self.level * math.ceil(share * span / (age + span))]
        # A power of two halves exactly, which keeps the error smooth from level to level.
        counts = [self.level << round(math.log2(max(share, 2.0)))]
        while counts[0] >= 4:
            counts.insert(0, (counts[0] + 1) // 2)
        return [counts[0] + 1, *counts[1:]]

    def _rise(self, time: float, floor: Array, end: float) -> Array:
        """What waiting on the payoff loses in the time that the price stays in a state."""
        payoff, states = floor[:-1, 0], self.states
        rows = self.spread(np.array([payoff, np.arange(payoff.size) % 2]))
        loss, zigzag = -self.gather(self.unpack(self.times(time, self.pack(rows, end))))
        loss = loss / np.maximum(np.abs(zigzag), SMALL)
        loss[[0, -1]] = 0.0
        return np.where(loss > _NO_LOSS * (np.abs(payoff) + states), loss, 0.0)

    def pasting(self, payoff: Array) -> Array:
        return self.rise

    def decay(self, values: Array) -> Array:
        result = -self.unpack(self.times(0.0, self.pack(values, 0.0)))
        if self._payoff is not None:
            result[values <= self._payoff] = 0.0
        return self.gather(result)
