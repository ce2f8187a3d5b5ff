"""Price a book on this machine's cores, or on any executor."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sojourn import _checks as check
from sojourn import _workers
from sojourn.errors import AccuracyWarning, UnsupportedError, warn
from sojourn.pricing import sharing
from sojourn.pricing.arguments import check_time_limit
from sojourn.pricing.cautions import cautions
from sojourn.pricing.result import Result
from sojourn.pricing.sharing import Outcome, Task

# Workers take about a second to start, so they are not started for less work than this.
_TRIAL, _WORTHWHILE = 0.25, 2.0
_TASKS_A_CHUNK, _FEWEST_CHUNKS, _MOST_CHUNKS = 25, 64, 2000
UNPRICED = "not priced, since the cluster was lost"


#: What a task gives: for each of its trades, the place in the book and what was computed.
Run = Callable[[Task], list[tuple[int, Any]]]


def _run_chunk(run: Run, chunk: list[Task]) -> list[tuple[int, Any]]:
    return [outcome for task in chunk for outcome in run(task)]


class Workers(NamedTuple):
    """Where a book's tasks are run."""

    executor: Executor | None = None
    cores: int | None = None
    #: Is told of each trade that is done.
    advance: Callable[[int], None] = lambda count: None
    #: Once this says that the executor is gone, what it has not finished is left undone.
    lost: Callable[[], bool] = bool

    def _spread(self, run: Run, tasks: list[Task], executor: Executor) -> Iterator[tuple[int, Any]]:
        count = min(max(len(tasks) // _TASKS_A_CHUNK, _FEWEST_CHUNKS), _MOST_CHUNKS, len(tasks))
        # Slow trades tend to stand together in a book, so each chunk takes some from all over it.
        chunks = [tasks[k::count] for k in range(count)]
        own = executor is not self.executor
        return _workers.spread(partial(_run_chunk, run), chunks, executor, own, self.lost)

    def _here(self, run: Run, tasks: list[Task]) -> Iterator[tuple[int, Any]]:
        """In this process until the rest of the book is seen to be worth starting others for."""
        from loky import cpu_count

        cores, begun = self.cores or cpu_count(), time.monotonic()
        for done, task in enumerate(tasks):
            spent, left = time.monotonic() - begun, len(tasks) - done
            if cores > 1 and left > 1 and spent > _TRIAL and spent * left > _WORTHWHILE * done:
                with _workers.processes(min(cores, left)) as pool:
                    yield from self._spread(run, tasks[done:], pool)
                return
            yield from run(task)

    def each(self, run: Run, tasks: list[Task], take: Callable[[int, Any], None]) -> None:
        """Pass each trade's place and outcome to `take`, in the order in which they finish."""
        executor = self.executor
        stream = self._here(run, tasks) if executor is None else self._spread(run, tasks, executor)
        with contextlib.closing(stream):  # type: ignore[type-var]
            for place, outcome in stream:
                take(place, outcome)
                self.advance(1)


def outcomes(
    book: list[tuple[Any, float | None]], workers: Workers, time_limit: float | None = None
) -> list[Outcome]:
    """For pairs of a trade and its tolerance, with no warning."""
    results: list[Outcome] = [UnsupportedError(UNPRICED)] * len(book)
    workers.each(sharing.run, sharing.tasks(book, time_limit), results.__setitem__)
    return results


def price_many(
    trades: Iterable[tuple[Any, ...]],
    *,
    tol: float | None = None,
    executor: Executor | None = None,
    time_limit: float | None = None,
) -> list[Any]:
    """Price ``(contract, model, market)`` tuples, and return their results in order.

    Trades that differ only in strike and spot share their grids. A trade that cannot be priced
    stops no other: its place in the list holds its `InputError` or `UnsupportedError`.

    Parameters
    ----------
    trades
    tol : float, optional
        As in `price`, for each trade. It replaces any that `read_book` has read.
    executor : concurrent.futures.Executor, optional
        By default, a book of more than a few seconds runs in a process for each core. For a Dask
        cluster pass ``client.get_executor()``. What it loses or cannot send is priced here.
    time_limit : float, optional
        As in `price`, for each trade.

    Warns
    -----
    AccuracyWarning
        Once, if any trade missed its tolerance.
    UserWarning
        Once, if `price` would warn of a breached barrier or an unused input in any trade.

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
    time_limit = check_time_limit(time_limit)
    if hasattr(executor, "get_executor"):  # A Dask client's own futures are not standard ones.
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    if not isinstance(executor, Executor | None):
        raise check.reject("executor", "a concurrent.futures.Executor, or None", executor)
    trades = list(trades)
    book = [(trade, tol or getattr(trade, "tol", None)) for trade in trades]
    results = outcomes(book, Workers(executor), time_limit)
    priced = {k: each for k, each in enumerate(results) if isinstance(each, Result)}
    if odd := [(k, said[0]) for k in priced if (said := cautions(*trades[k]))]:
        warn(f"{len(odd)} of the trades may not be as meant; in trades[{odd[0][0]}], {odd[0][1]}")
    if missed := [k for k, each in priced.items() if not np.all(each.converged)]:
        first = f"the first is trades[{missed[0]}]"
        if time_limit is not None:
            first += f". Each had time_limit={time_limit:g}"
        warn(f"{len(missed)} of the trades missed their tolerance; {first}", AccuracyWarning)
    return results
