"""Timing on a noisy machine, and the search for a peer's best settings."""

import itertools
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def race(*calls: Callable[[], Any], seconds: float = 1.0) -> list[float]:
    """The least time of each call, warm, taking turns so that all meet the same noise."""
    best = [float("inf")] * len(calls)
    end = time.perf_counter() + seconds
    for turn in itertools.count():
        for k, call in enumerate(calls):
            stop = time.perf_counter() + 0.02
            while True:
                start = time.perf_counter()
                call()
                best[k] = min(best[k], time.perf_counter() - start)
                if time.perf_counter() > stop:
                    break
        if turn >= 2 and time.perf_counter() > end:
            break
    return best


def alone(*arguments: str) -> list[str]:
    """The words that a new Python prints. Without the shell it inherits our peak memory."""
    command = ["sh", "-c", '"$@"; exit $?', "sh", sys.executable, *arguments]
    return subprocess.check_output(command, text=True).split()


def ladder(first: int, last: int) -> list[int]:
    """Sizes that grow by √2."""
    sizes = (round(first * 2 ** (k / 2)) for k in itertools.count())
    return list(itertools.takewhile(lambda size: size <= last, sizes))


def best_grid(
    pricer: Callable[[int, int, str], Callable[[], float]],
    schemes: Iterable[str],
    states: Sequence[int],
    steps: Sequence[int],
    exact: float,
    target: float,
) -> tuple[int, int, str]:
    """The fastest (states, steps, scheme) whose true error is within `target`.

    The next size up in states, and in steps, must be within it too. That rules out grids on which
    the errors in space and time happen to cancel, which no user could find without the answer.
    """
    seen: dict[tuple[int, int, str], tuple[bool, float]] = {}

    def attempt(i: int, j: int, scheme: str) -> tuple[bool, float]:
        if (i, j, scheme) not in seen:
            run = pricer(states[i], steps[j], scheme)
            start = time.perf_counter()
            seen[i, j, scheme] = abs(run() - exact) <= target, time.perf_counter() - start
        return seen[i, j, scheme]

    grids = list(itertools.product(range(len(states) - 1), range(len(steps) - 1)))
    grids.sort(key=lambda grid: (states[grid[0]] + 30) * steps[grid[1]])
    found: list[tuple[int, int, str]] = []
    limit = float("inf")
    for scheme in schemes:
        for i, j in grids:
            if (states[i] + 30) * steps[j] > limit:
                break
            if all(attempt(*grid, scheme)[0] for grid in ((i, j), (i + 1, j), (i, j + 1))):
                found.append((states[i], steps[j], scheme))
                limit = min(limit, 1.1 * (states[i] + 30) * steps[j])
    times = race(*(pricer(*grid) for grid in found), seconds=0.2)
    return min(zip(times, found, strict=True))[1]


def show(seconds: float) -> str:
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * scale:.3g} {unit}"


def report(name: str, figures: str, ratio: float, least: float = 0.0, most: float = 0.0) -> None:
    """One line: what was measured, the ratio, and whether it meets its target."""
    verdict = ""
    if least or most:
        met = ratio >= least if least else ratio <= most
        verdict = (
            f" (target {'≥' if least else '≤'} {least or most:g}: {'met' if met else 'MISSED'})"
        )
    print(
        f"{name}\n    {figures}\n    ratio {ratio:,.{0 if ratio > 100 else 2}f}{verdict}",
        flush=True,
    )
