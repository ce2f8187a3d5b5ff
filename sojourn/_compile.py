"""The decorator for compiled loops, and their cache on disk."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numba

from sojourn._startup import no_collection

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds only: the other fast-math licences would break the tests for infinity.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_NO_KERNELS = {"__pycache__", "calibration", "cli", "contracts", "report"}


def _source_stamp() -> bytes:
    """A digest of every file that kernels are built from: the solvers, and users of this module."""
    digest = hashlib.sha256()
    for folder, inner, names in os.walk(os.path.dirname(__file__)):
        inner[:] = sorted(set(inner) - _NO_KERNELS)
        for name in sorted(name for name in names if name.endswith(".py")):
            with open(os.path.join(folder, name), "rb", buffering=0) as stream:
                text = stream.read()
            if folder.endswith("solvers") or b"_compile" in text:
                digest.update(text)
    return digest.digest()


_STAMP = _source_stamp()


def _tune_cache(cache: Any) -> None:
    """Make Numba's cache see edits to other files, and load without starting the compiler.

    Numba stamps a cached kernel with its own file alone, although it inlines kernels from others.
    It also imports its whole compiler before loading, which doubles the time to the first price;
    loading needs the runtime only. Neither has a public switch, so if Numba's internals change,
    its own behaviour stays in force.
    """
    from numba.core.runtime import rtsys

    load_stock, load_directly = cache.load_overload, cache._load_overload
    reduce_stock = cache._impl.reduce

    def load(signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception), no_collection():
            rtsys.initialize(context)
            return load_directly(signature, context)
        return load_stock(signature, context)

    def reduce(result: Any) -> Any:
        # The last entry lists the Python environments of Numba's own routines. No kernel uses
        # them, and restoring them would import the modules that they came from.
        *rest, last = reduce_stock(result)
        known = isinstance(last, tuple) and all(hasattr(each, "env_name") for each in last)
        return (*rest, () if known else last)

    cache._impl.reduce = reduce
    cache._cache_file._source_stamp = _STAMP
    cache.load_overload = load


def kernel(function: F) -> F:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No writable directory for the cache.
        return numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(AttributeError, ImportError):
        _tune_cache(compiled._cache)
    return compiled


def builder(function: F) -> F:
    """Compile a function that only kernels call. Without a Python entry point it builds faster."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def helper(function: F) -> F:
    """A `builder` that makes no arrays, and so is spared counting references to those it gets.

    It is always inlined, since passing an array takes seven words or more.
    """
    return numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function)
