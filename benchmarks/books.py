"""A mixed book alone, on every core and on Dask; and its growth to 100,000 trades."""

import os
import threading
import time
import tracemalloc
from typing import Any

import numpy as np

from benchmarks.timing import race, report, show
from sojourn.pricing.books import Workers, outcomes
from tests.support.books import mixed

_TOL = 1e-2


def _book(count: int) -> list[Any]:
    return [(trade, _TOL) for trade in mixed(count)]


def _timed(book: list[Any], **how: Any) -> tuple[float, list[Any]]:
    start = time.perf_counter()
    found = outcomes(book, Workers(**how))
    return time.perf_counter() - start, found


def _apart(first: list[Any], second: list[Any]) -> str:
    gaps = [abs(a.value - b.value) / a.error for a, b in zip(first, second, strict=True)]
    return f"prices differ by {np.max(gaps):.0e} of their errors"


def cores() -> None:
    from distributed import Client, LocalCluster

    outcomes(_book(400), Workers(cores=1))  # Compile.
    book, found = _book(10_000), dict[str, Any]()
    alone, spread = race(
        lambda: found.update(alone=outcomes(book, Workers(cores=1))),
        lambda: found.update(spread=outcomes(book, Workers())),
    )
    first, second = found["alone"], found["spread"]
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
        seconds, third = _timed(book, executor=client.get_executor(pure=False))
    figures = f"{show(seconds)} on two workers; {_apart(first, third)}"
    report("The same on Dask, with a worker killed midway", figures, alone / seconds)


def growth() -> None:
    """Memory is what this process holds; a worker holds one chunk at a time."""
    times, peaks = [], []
    for count in (10_000, 100_000):
        tracemalloc.start()
        times.append(_timed(_book(count))[0])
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
