"""The decorators for compiled loops."""

import contextlib
import functools
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import intrinsic, overload

from sojourn._budget import current
from sojourn._cache import Entry

F = TypeVar("F", bound=Callable[..., Any])
N = TypeVar("N", int, float)

# Fused multiply-adds only: the other fast-math licences would break the tests for infinity.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


@dataclass(slots=True)
class Kernel:
    """What has become of a kernel in this process."""

    #: Numba's, once Python has called it; and its place on disk, if it has one.
    dispatcher: Any = None
    entry: Entry | None = None
    #: Whether the cache has failed to take or give its machine code.
    unsaved: bool = False


#: Those of the modules imported so far, by their Python functions.
KERNELS: dict[Callable[..., Any], Kernel] = {}


class _Signals(event.Listener):  # type: ignore[misc]
    """Holds Ctrl-C and SIGTERM back until the compiler is between two passes.

    LLVM calls back into Python, and an exception that a handler raises there is swallowed.
    """

    def __init__(self) -> None:
        self.held: list[Callable[[], Any]] = []

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        def hold(number: int, frame: Any) -> None:
            self.held.append(functools.partial(handlers[number], number, frame))

        if threading.current_thread() is not threading.main_thread():  # It alone hears signals.
            yield
            return
        numbers = signal.SIGINT, signal.SIGTERM
        handlers: dict[int, Any] = {n: h for n in numbers if callable(h := signal.getsignal(n))}
        with contextlib.ExitStack() as stack:
            stack.callback(self.deliver)
            for number, handler in handlers.items():
                stack.callback(signal.signal, number, handler)
                signal.signal(number, hold)
            stack.enter_context(event.install_listener("numba:run_pass", self))
            yield

    def deliver(self) -> None:
        while self.held:
            self.held.pop()()

    def on_start(self, compiler_pass: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            self.deliver()

    def on_end(self, compiler_pass: Any) -> None:
        pass


class _Compilations(event.Listener):  # type: ignore[misc]
    """Defers signals while the main thread compiles a kernel, and leaves other functions alone."""

    def __init__(self) -> None:
        self._running = contextlib.ExitStack()

    def _concerns(self, compilation: Any) -> bool:
        main = threading.current_thread() is threading.main_thread()
        return main and compilation.data["dispatcher"].py_func in KERNELS

    def on_start(self, compilation: Any) -> None:
        if self._concerns(compilation):
            self._running.enter_context(_Signals().deferred())

    def on_end(self, compilation: Any) -> None:
        if self._concerns(compilation):
            self._running.close()


class _Pauses(event.Listener):  # type: ignore[misc]
    """Stops a price's clock while its thread compiles, loads machine code, or waits to."""

    def __init__(self) -> None:
        self._thread = threading.local()

    def on_start(self, lock: Any) -> None:
        depth = self._thread.depth = getattr(self._thread, "depth", 0) + 1
        if depth == 1:
            self._thread.pause = contextlib.ExitStack()
            self._thread.pause.enter_context(current().paused())

    def on_end(self, lock: Any) -> None:
        depth = getattr(self._thread, "depth", 0)  # Sojourn may be imported under the lock.
        self._thread.depth = max(depth - 1, 0)
        if depth == 1:
            self._thread.pause.close()


class _Notice(event.Listener):  # type: ignore[misc]
    """Tells a person at a terminal, once, why they wait. Loading from the cache is no event."""

    text = "Sojourn is compiling for this first use; `sojourn compile` does it all ahead of time."

    def on_start(self, compilation: Any) -> None:
        if self.text and compilation.data["dispatcher"].py_func in KERNELS:
            import multiprocessing

            text, self.text = self.text, ""
            # There may be no stream, or a closed one. A book's workers share their caller's.
            with contextlib.suppress(AttributeError, OSError, ValueError):
                if sys.stderr.isatty() and multiprocessing.parent_process() is None:
                    print(text, file=sys.stderr, flush=True)

    def on_end(self, compilation: Any) -> None:
        pass


NOTICE = _Notice()
event.register("numba:compiler_lock", _Pauses())
event.register("numba:compile", NOTICE)
event.register("numba:compile", _Compilations())


def kernel(function: F) -> F:
    """Compile on first call, release the GIL, and keep the machine code on disk.

    A kernel reports failure by what it returns, so an exception comes from the cache. It is
    raised before the kernel runs, and the call is then made without the cache.

    Something in `cli/warmup.py` must call each kernel from Python. A function that only kernels
    call is a `builder` or a `helper`.
    """
    own = KERNELS[function] = Kernel()

    def uncached() -> Any:
        return numba.njit(**_OPTIONS)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if own.dispatcher is None:
            with _Signals().deferred():  # Numba may build its runtime, even with a warm cache.
                with current().paused():
                    own.entry = cache = Entry.of(function)
                    own.dispatcher = cache.dispatcher(function, _OPTIONS) if cache else uncached()
                return call(*arguments)
        cache, dispatcher = own.entry, own.dispatcher
        try:
            result = dispatcher(*arguments)
        except Exception as error:
            if cache is None or isinstance(error, MemoryError | numba.NumbaError):
                raise
            # If only the saving failed, the machine code is in memory.
            in_memory, cache.changed, own.unsaved = cache.changed, False, True
            if not in_memory:
                own.dispatcher, own.entry = uncached(), None
            return call(*arguments)
        if cache is not None and cache.changed:
            cache.seal()
        return result

    # So that other kernels can call it.
    overload(call, jit_options=_OPTIONS, strict=False)(lambda *types: function)
    return cast(F, call)


def interpreted(function: F) -> F:
    """Leave it as Python for Python's own calls, and compile it only for a kernel that calls it.

    If it chooses among kernels, only those that are chosen are compiled.
    """
    overload(function, jit_options=_OPTIONS, strict=False)(lambda *types: function)
    return function


def builder(function: F) -> F:
    """Compile a function that only kernels call. Without a Python entry point it builds faster."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def helper(function: F) -> F:
    """A `builder` that makes no arrays, and so is spared counting references to those it gets.

    Numba documents ``_nrt`` under `register_jitable`; without it, a two-factor price takes a third
    longer. It is always inlined, since passing an array takes seven words or more.
    """
    return numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function)


def _choice(comparison: str) -> Any:
    def choose(context: Any, a: Any, b: Any) -> Any:
        common = context.unify_types(a, b)
        if common not in (numba.float64, numba.intp):
            return None

        def build(target: Any, code: Any, signature: Any, pair: Any) -> Any:
            compare = code.fcmp_ordered if common == numba.float64 else code.icmp_signed
            return code.select(compare(comparison, pair[1], pair[0]), pair[1], pair[0])

        return common(common, common), build

    return intrinsic(choose)


#: `min` and `max` of two numbers, in compiled code only. Numba compiles the built-in ones afresh
#: for each type and each kind of caller, which would add a tenth to the wait for a first price.
lesser: Callable[[N, N], N] = _choice("<")
greater: Callable[[N, N], N] = _choice(">")
