"""Draw samples in blocks, on threads, and keep only their moments.

Each block has its own random stream, and blocks are joined in order. So a seed gives the same
result on any number of threads.
"""

import collections
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._progress import progress
from sojourn.errors import UnsupportedError

#: From a random generator and a count: that many samples, with a column for each strike.
Draw = Callable[[np.random.Generator, int], Array]

MAIN, COARSE, PILOT, PLAIN, CHOICES = range(5)
_BLOCK, _BLOCK_WORK, _BLOCK_ENTRIES = 8192, 1e7, 1e6
# Events on one path, and on all: some hours.
_MAX_EVENTS, _MAX_WORK = 1e7, 1e12


class Sampler(NamedTuple):
    draw: Draw
    #: About how many random events a sample takes, and how many numbers it holds at a time.
    events: float = 1.0
    entries: float = 1.0
    #: Its time steps, if they bias it.
    steps: int = 0
    #: A bound on any other bias.
    other_bias: float = 0.0
    #: Whether it follows a fitted policy, which may not be the holder's best.
    lower_bound: bool = False


class Plan(NamedTuple):
    paths: int
    seed: int
    threads: int
    show: bool

    def generator(self, stream: int, block: int = 0) -> np.random.Generator:
        seeds = np.random.SeedSequence(self.seed, spawn_key=(stream, block))
        return np.random.Generator(np.random.SFC64(seeds))


def block_size(sampler: Sampler) -> int:
    return int(max(8, min(_BLOCK, _BLOCK_WORK / sampler.events, _BLOCK_ENTRIES / sampler.entries)))


def average(sampler: Sampler, plan: Plan, stream: int) -> tuple[Array, Array]:
    """The mean of the samples, and their variance."""
    if sampler.events > _MAX_EVENTS or sampler.events * plan.paths > _MAX_WORK:
        raise UnsupportedError(
            f"each path would take about {sampler.events:.0e} steps and jumps, which is too many; "
            "use fewer paths or steps, or a model with lower rates"
        )
    size = block_size(sampler)

    def block(k: int) -> tuple[int, Array, Array]:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            samples = sampler.draw(plan.generator(stream, k), min(size, plan.paths - k * size))
            mean = samples.mean(axis=0)
            return len(samples), mean, ((samples - mean) ** 2).sum(axis=0)

    count, mean, squares = 0, np.zeros(1), np.zeros(1)
    blocks = -(-plan.paths // size)
    running: collections.deque[Future[tuple[int, Array, Array]]] = collections.deque()
    pool = ThreadPoolExecutor(plan.threads)
    try:
        with progress("paths", plan.paths, plan.show) as advance:
            for k in range(blocks):
                while len(running) < min(2 * plan.threads, blocks - k):
                    running.append(pool.submit(block, k + len(running)))
                more, centre, spread = running.popleft().result()
                if not np.isfinite(spread).all():
                    raise UnsupportedError("the samples overflow; less extreme inputs would not")
                gap, count = centre - mean, count + more
                squares = squares + spread + gap**2 * more * (count - more) / count
                mean = mean + gap * more / count
                advance(more)
    finally:
        pool.shutdown(cancel_futures=True)
    return mean, squares / (count - 1)
