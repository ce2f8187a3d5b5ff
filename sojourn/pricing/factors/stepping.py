"""Carry values back in time under a layered generator."""

import math
from collections.abc import Callable

import numpy as np

from sojourn._checks import Array
from sojourn.pricing.factors.layered import LayeredGenerator
from sojourn.pricing.job import Index
from sojourn.solvers import splitting
from sojourn.solvers.obstacle import edges_of

_KEPT_BYTES = 150e6
# With early exercise: the steps of the greatest length, for a whole life at level 1.
_STEPS = 8


class Steps:
    """Implicit steps whose number grows with the level, so that refinement measures their error."""

    def __init__(self, generator: LayeredGenerator, level: int) -> None:
        self.generator, self.level, self.steps = generator, level, 0
        self._kept: dict[tuple[object, ...], Callable[[Array], Array]] = {}
        self._payoff: Array | None = None
        found = generator.plan.survey
        self.expiry = found.terms.expiry
        #: Steps for the whole life at level 1; more when a kink drifts far.
        self.pace = generator.plan.pace
        #: Between many dates, each kink holds little of the value.
        self.fewest = 1 if generator.plan.dates.size >= 100 else 2

    @property
    def work(self) -> int:
        return self.generator.work

    @work.setter
    def work(self, value: int) -> None:
        self.generator.work = value

    @property
    def doubt(self) -> float:
        return self.generator.doubt

    @doubt.setter
    def doubt(self, value: float) -> None:
        self.generator.doubt = value

    def _operator(
        self, time: float, step: float, frozen: Index | None = None
    ) -> Callable[[Array], Array]:
        """The exponential, or with `frozen` states the resolvent.

        A calendar has few distinct gaps between its dates, so these are kept.
        """
        key = (f"{step:.10e}", *self.generator.carry(time), frozen is None or frozen.tobytes())
        if key in self._kept:
            return self._kept[key]
        if frozen is None:
            made, size = self.generator.exponential(time, step)
        else:
            made, size = self.generator.resolvent(time, step, frozen)
        if (len(self._kept) + 1) * size < _KEPT_BYTES:
            self._kept[key] = made
        return made

    def advance(self, values: Array, start: float, end: float) -> None:
        generator, share = self.generator, self.pace * (end - start) / self.expiry
        # Each step more divides the error on a fresh kink by about eight.
        steps = math.ceil(self.level * max(share - 1, share / 2) + 2 * min(share, 2) - 1e-9)
        steps = max(steps, self.fewest + round(2 * math.log2(self.level)))
        step = self._operator((start + end) / 2, (end - start) / steps)
        packed = generator.pack(values, end)
        for _ in range(steps):
            packed = step(packed)
        values[:] = generator.unpack(packed)
        self.steps += 100

    def march(
        self, values: Array, start: float, end: float, payoff: Array, inner: tuple[int, int]
    ) -> tuple[Array, Array]:
        """BDF2, with the obstacle split off. Returns times and free boundaries.

        The rate at which exercise props the value up is carried from one step to the next, so the
        matrix stays the same. The rows and `inner` are as in `obstacle.march`.
        """
        generator, n, middle = self.generator, payoff.size, (start + end) / 2
        m, states = generator.layers, np.arange(n)
        counts = self._counts(end - start)
        # With no history, the first step is implicit Euler over two thirds of the length.
        step = (end - start) / (sum(count << k for k, count in enumerate(counts)) - 1 / 3)
        now, floor = generator.pack(values, end), np.full((n + 1, generator.width), -np.inf)
        floor[:n, :m] = payoff[:, None]
        ends = now[0, [0, n - 1]]
        np.maximum(now[0], floor, out=now[0])
        decay = -generator.kills(middle)[[0, n - 1], None]
        # The highest payoff is taken on touching it, which the splitting would be slow to find.
        top = (payoff >= max(payoff.max(), ends.max(), 1e-300)) & (generator.carry(middle)[0] >= 0)
        fixed = np.union1d(np.flatnonzero(top), [0, n - 1])
        outside = np.flatnonzero((states <= inner[0]) | ((states >= inner[1]) & (inner[1] >= 0)))
        self._payoff, self.rise = payoff if len(now) == 1 else None, self._rise(middle, floor, end)
        older, before, push, time = now, now, np.zeros(floor.shape), end + step / 3
        diffusion, times, edges = generator.diffusion(), [], []
        diffusion[:, fixed] = 0.0
        for count in counts:
            free = self._operator(middle, 2 * step / 3, fixed)
            stopped = self._operator(middle, 2 * step / 3, outside) if len(now) > 1 else free
            down, up = 2 * step / 3 * diffusion
            sweeps = splitting.prepare(down, up)
            for left in reversed(range(count)):
                time -= step
                new = now + (now - before) / 3
                new[0] += push
                new[0, [0, n - 1]] = np.maximum(
                    ends * np.exp(decay * (end - time)), floor[[0, n - 1]]
                )
                new[0] = free(new[:1])[0]
                splitting.correct(sweeps, down, up, payoff, new[0], push)
                if len(new) > 1:
                    new[1, outside] = new[0, outside]
                    new[1] = stopped(new[1:])[0]
                if before is now:
                    now = now + (now - new) / 2
                older, before, now = before, now, new
                if left % self.level == 0:
                    taken = generator.gather(now[0, :n, :m].T)[0] <= payoff
                    times.append(max(time, start))
                    edges.append(edges_of(taken & (self.rise > 0) & (payoff != 0)))
            self.work += count * (now.size + 1500)
            self.steps += count
            before, push, step = older, 2 * push, 2 * step
        values[:] = generator.unpack(now)
        return np.array(times), np.array(edges)

    def _counts(self, span: float) -> list[int]:
        """Steps of each length, which doubles as the time since the event quadruples."""
        # A power of two halves exactly, which keeps the error smooth from level to level.
        share = max(_STEPS * math.sqrt(self.pace / 2 * span / self.expiry), 2.0)
        counts = [self.level << round(math.log2(share))]
        while counts[0] >= 4:
            counts.insert(0, (counts[0] + 1) // 2)
        return [counts[0] + 1, *counts[1:]]

    def _rise(self, time: float, floor: Array, end: float) -> Array:
        """What waiting on the payoff loses in the time that the price stays in a state."""
        generator = self.generator
        payoff, states = floor[:-1, 0], generator.states
        rows = generator.spread(np.array([payoff, np.arange(payoff.size) % 2]))
        loss, zigzag = -generator.gather(
            generator.unpack(generator.times(time, generator.pack(rows, end)))
        )
        loss = loss / np.maximum(np.abs(zigzag), 1e-100)
        loss[[0, -1]] = 0.0
        return np.where(loss > 1e-12 * (np.abs(payoff) + states), loss, 0.0)

    def pasting(self, payoff: Array) -> Array:
        return self.rise

    def decay(self, values: Array) -> Array:
        """The rate at which today's values change in calendar time, at fixed states."""
        generator = self.generator
        result = -generator.unpack(generator.times(0.0, generator.pack(values, 0.0)))
        if self._payoff is not None:
            result[values <= self._payoff] = 0.0
        return generator.gather(result)
