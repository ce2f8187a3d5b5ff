"""A progress bar that shows only on long runs at a terminal."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

_DELAY = 1.0


@contextlib.contextmanager
def progress(label: str, total: int, wanted: bool = True) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount of work just done."""
    bar: Any = None
    done, begun = 0, time.monotonic()
    wanted = wanted and bool(getattr(sys.stderr, "isatty", bool)())

    def advance(amount: int) -> None:
        nonlocal bar, done
        done += amount
        if bar is None and wanted and time.monotonic() > begun + _DELAY and done < total:
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=True)
            bar.add_task(label, total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
