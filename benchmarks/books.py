"""A mixed book alone, on every core and on Dask; and its growth to 100,000 trades."""

import os
import threading
import time
import tracemalloc
from typing import Any

import numpy as np

from benchmarks.timing import report, show
from sojourn.pricing.many import outcomes
from tests.support.books import mixed

_TOL = 1e-2


def _timed(count: int, **how: Any) -> tuple[float, Any]:
    book = [(trade, _TOL) for trade in mixed(count)]
    start = time.perf_counter()
    found = outcomes(book, **how)
    return time.perf_counter() - start, np.array([(each.value, each.error) for each in found]).T


def _apart(first: Any, second: Any) -> str:
    return f"prices differ by {(np.abs(first[0] - second[0]) / first[1]).max():.0e} of their errors"


def cores() -> None:
    from distributed import Client, LocalCluster

    _timed(400, cores=1)  # Compile.
    alone = spread = float("inf")
    for _ in range(3):  # In turns, so that both meet the same noise.
        (one, first), (every, second) = _timed(10_000, cores=1), _timed(10_000)
        alone, spread = min(alone, one), min(spread, every)
    figures = (
        f"{show(alone)} alone, {show(spread)} on {os.cpu_count()} cores; {_apart(first, second)}"
    )
    report("A mixed book of 10,000 trades", figures, alone / spread, 1.6)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        threading.Timer(spread / 2, os.kill, (victim, 9)).start()
        seconds, third = _timed(10_000, executor=client.get_executor(pure=False))
    figures = f"{show(seconds)} on two workers; {_apart(first, third)}"
    report("The same on Dask, with a worker killed midway", figures, alone / seconds)


def growth() -> None:
    """Memory is what this process holds; a worker holds one chunk at a time."""
    times, peaks = [], []
    for count in (10_000, 100_000):
        tracemalloc.start()
        times.append(_timed(count)[0])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    report(
        "From 10,000 to 100,000 trades: time",
        ", ".join(map(show, times)),
        times[1] / times[0],
        most=11,
    )
    figures = ", ".join(f"{peak / 1e6:.0f} MB" for peak in peaks)
    report("From 10,000 to 100,000 trades: memory", figures, peaks[1] / peaks[0], most=11)
