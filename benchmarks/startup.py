"""The time to the first price in a new process, and what `sojourn compile` leaves to compile."""

import compileall
import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import sojourn as sj
from benchmarks import trades
from benchmarks.compare import ROOT, checkout
from benchmarks.timing import race, report, show
from sojourn.cli import warmup

#: The first release, whose cold start is to be halved.
_RELEASE = "5e8e958"
_PRICE = (
    "import sojourn as sj;"
    "sj.price(sj.Barrier(sj.Call(100), 1, 90), sj.BlackScholes(0.25), sj.Market(100, 0.05, 0.02))"
)
_TURNS = 2


def _run(code: str, tree: Path, cache: str) -> float:
    """The processor time of a new process. Tearing it down is no part of the wait for a price."""
    code += "; import os, time; print(time.process_time(), flush=True); os._exit(0)"
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=tree, env=environment))


def _cold(tree: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return _run(_PRICE, tree, cache)


def startup() -> None:
    with checkout(_RELEASE) as release:
        for tree in (ROOT, release):  # As pip does on installing, and did for SciPy and Numba.
            compileall.compile_dir(tree / "sojourn", quiet=1)
        turns = [(_cold(ROOT), _cold(release)) for _ in range(_TURNS)]
    cold, released = map(min, zip(*turns, strict=True))
    figures = f"{show(cold)} of processor time, against {show(released)} at {_RELEASE}"
    report("First price on a cold cache", figures, cold / released, most=0.5)
    with tempfile.TemporaryDirectory() as cache:
        _run(_PRICE, ROOT, cache)
        calls = (functools.partial(_run, c, ROOT, cache) for c in (_PRICE, "import scipy, numba"))
        warm, imports = race(*calls, seconds=10)
    figures = f"{show(warm)}; importing SciPy and Numba {show(imports)}"
    report("First price on a warm cache", figures, warm / imports)


def _signatures() -> set[tuple[str, Any]]:
    return {
        (f"{function.__module__}.{function.__name__}", signature)
        for function, kernel in warmup.kernels().items()
        for signature in getattr(kernel.dispatcher, "signatures", ())
    }


def signatures() -> None:
    """Price and simulate every pair of model and contract, and name what the warm-up missed."""
    warmup.run()
    known = _signatures()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for trade in trades.draw():
            with contextlib.suppress(sj.UnsupportedError, sj.InputError):
                trade._replace(options=trade.options | {"time_limit": 1e-9}).run()
            with contextlib.suppress(sj.UnsupportedError, sj.InputError):
                sj.validation.monte_carlo(*trade.arguments, paths=200, progress=False)
    missed = sorted(f"{name}{signature}" for name, signature in _signatures() - known)
    print(f"The warm-up reaches {len(known)} signatures, and misses {len(missed)}")
    print(*missed, sep="\n", end="\n" * bool(missed))
