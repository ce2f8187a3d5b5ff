"""Run chunks of work in other processes, and here if those cannot."""

import contextlib
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

#: Seconds between a worker's checks that its caller lives, and without a result before an executor
#: is tested.
_POLL, _SILENCE = 0.5, 3.0
_THREAD_SETTINGS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def _serve(caller: int) -> None:
    """Leave Ctrl-C to the caller, and end with it even if it is killed outright."""

    def watch() -> None:
        while os.getppid() == caller:
            time.sleep(_POLL)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if caller:
        threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def processes(count: int) -> Iterator[Executor]:
    """Loky's, which take lambdas and need no guard around the caller's script."""
    from loky import ProcessPoolExecutor

    # The chunks already fill the cores. On Windows a launcher may stand between the processes.
    settings, watched = dict.fromkeys(_THREAD_SETTINGS, "1"), os.getpid() * (os.name == "posix")
    pool = ProcessPoolExecutor(count, initializer=_serve, initargs=(watched,), env=settings)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _accepts_work(executor: Executor) -> bool:
    """Dask leaves futures pending for ever when its scheduler dies, but refuses new ones."""
    try:
        executor.submit(int)
    except Exception:
        return False
    return True


def spread(
    run: Callable[[T], list[R]],
    chunks: Sequence[T],
    executor: Executor,
    own: bool,
    lost: Callable[[], bool],
) -> Iterator[R]:
    """The results as they come. Once an executor is `lost`, what it has not done is left out."""
    futures = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def here(chunk: T) -> list[R]:
        return [] if lost() else run(chunk)

    try:
        for chunk in reversed(chunks):
            try:
                futures[future := executor.submit(run, chunk)] = chunk
                future.add_done_callback(finished.put)
            except Exception:  # It may have no way to send a function, or have broken down.
                yield from here(chunk)
        while futures:
            try:
                future = finished.get(timeout=_SILENCE)
            except queue.Empty:
                if own or (not lost() and _accepts_work(executor)):
                    continue
                break
            failed = future.cancelled() or future.exception() is not None
            chunk = futures.pop(future)
            yield from here(chunk) if failed else future.result()
        for chunk in futures.values():
            yield from here(chunk)
    finally:
        # Our own pool is killed, and then fails each future; one that was cancelled would raise.
        for future in () if own else futures:
            future.cancel()
