"""Price a book on this machine's cores, or on any executor."""

import contextlib
import os
import signal
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, as_completed
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn.errors import AccuracyWarning
from sojourn.pricing import sharing
from sojourn.pricing.result import Result
from sojourn.pricing.sharing import Outcome, Task

# Workers take about a second to start, so they are not started for less work than this.
_TRIAL, _WORTHWHILE = 0.25, 2.0
_TASKS_A_CHUNK, _FEWEST_CHUNKS, _MOST_CHUNKS = 25, 64, 2000
_THREAD_SETTINGS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def _one_thread() -> Any:
    """A context in which BLAS keeps to one thread, since the trades already fill the cores."""
    import scipy.linalg  # noqa: F401  Its own BLAS must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def _run_chunk(chunk: list[Task]) -> list[tuple[int, Outcome]]:
    limited = os.environ.get(_THREAD_SETTINGS[0]) == "1"
    with contextlib.nullcontext() if limited else _one_thread():
        return [outcome for task in chunk for outcome in sharing.run(task)]


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller hears Ctrl-C, and ends its workers.


@contextlib.contextmanager
def _processes(count: int) -> Iterator[Executor]:
    """Loky's, which take lambdas and need no guard around the caller's script."""
    from loky import ProcessPoolExecutor

    settings = dict.fromkeys(_THREAD_SETTINGS, "1")
    pool = ProcessPoolExecutor(count, initializer=_ignore_interrupts, env=settings)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _spread(
    tasks: list[Task], executor: Executor, own: bool = False
) -> Iterator[tuple[int, Outcome]]:
    count = min(max(len(tasks) // _TASKS_A_CHUNK, _FEWEST_CHUNKS), _MOST_CHUNKS, len(tasks))
    # Slow trades tend to stand together in a book, so each chunk takes some from all over it.
    chunks, futures = [tasks[k::count] for k in range(count)], {}
    try:
        while chunks:
            try:
                futures[executor.submit(_run_chunk, chunks[-1])] = chunks[-1]
            except Exception:  # It may have no way to send a function, or have broken down.
                yield from _run_chunk(chunks[-1])
            chunks.pop()
        for future in as_completed(list(futures)):
            chunk = futures.pop(future)
            lost = future.cancelled() or future.exception() is not None
            yield from _run_chunk(chunk) if lost else future.result()
    finally:
        # Our own pool is killed, and then fails each future; one that was cancelled would raise.
        for future in () if own else futures:
            future.cancel()


def _here(tasks: list[Task], cores: int) -> Iterator[tuple[int, Outcome]]:
    """In this process until the rest of the book is seen to be worth starting others for."""
    begun = time.monotonic()
    for done, task in enumerate(tasks):
        spent, left = time.monotonic() - begun, len(tasks) - done
        if cores > 1 and left > 1 and spent > _TRIAL and spent * left > _WORTHWHILE * done:
            with _processes(min(cores, left)) as pool:
                yield from _spread(tasks[done:], pool, own=True)
            return
        yield from sharing.run(task)


def outcomes(
    book: list[tuple[Any, float | None]],
    executor: Executor | None = None,
    cores: int | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> list[Outcome]:
    """For pairs of a trade and its tolerance, with no warning."""
    from loky import cpu_count

    tasks, found = sharing.tasks(book), dict[int, Outcome]()
    stream = _here(tasks, cores or cpu_count()) if executor is None else _spread(tasks, executor)
    with _one_thread(), contextlib.closing(stream):  # type: ignore[type-var]
        for place, outcome in stream:
            found[place] = outcome
            advance(1)
    return [found[place] for place in range(len(book))]


def price_many(
    trades: Iterable[tuple[Any, ...]], *, tol: float | None = None, executor: Executor | None = None
) -> list[Any]:
    """Price ``(contract, model, market)`` tuples, and return their results in order.

    Trades that differ only in strike and spot share their grids. A trade that cannot be priced
    stops no other: its place in the list holds its `InputError` or `UnsupportedError`.

    Parameters
    ----------
    trades
    tol : float, optional
        As in `price`, for each trade.
    executor : concurrent.futures.Executor, optional
        By default, a book of more than a few seconds runs in a process for each core. For a Dask
        cluster pass ``client.get_executor()``. What it loses or cannot send is priced here.

    Warns
    -----
    AccuracyWarning
        Once, if any trade missed its tolerance.

    Examples
    --------
    >>> import sojourn as sj
    >>> model, market = sj.BlackScholes(0.2), sj.Market(100)
    >>> book = [(sj.European(sj.Call(k), 1.0), model, market) for k in (90, 100)]
    >>> [round(result.value, 3) for result in price_many(book)]
    [13.589, 7.966]
    """
    if not isinstance(trades, Iterable):
        raise check.reject("trades", "a sequence of (contract, model, market) tuples", trades)
    tol = None if tol is None else check.number("tol", tol, above=0)
    if hasattr(executor, "get_executor"):  # A Dask client's own futures are not standard ones.
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    if not isinstance(executor, Executor | None):
        raise check.reject("executor", "a concurrent.futures.Executor, or None", executor)
    found = outcomes([(trade, tol) for trade in trades], executor)
    missed = [
        k for k, each in enumerate(found) if isinstance(each, Result) and not np.all(each.converged)
    ]
    if missed:
        message = (
            f"{len(missed)} of the trades missed their tolerance; the first is trades[{missed[0]}]"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return found
