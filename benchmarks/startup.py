"""The time to the first price in a new process."""

import compileall
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import sojourn
from benchmarks.timing import race, report, show

_PRICE = (
    "import sojourn as sj;"
    "sj.price(sj.Barrier(sj.Call(100), 1, 90), sj.BlackScholes(0.25), sj.Market(100, 0.05, 0.02))"
)


def startup() -> None:
    # As pip does on installing, and as SciPy and Numba have had done.
    compileall.compile_dir(Path(sojourn.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as cache:

        def run(code: str) -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            # Tearing the interpreter down is no part of the wait for a price.
            code += "; import os; os._exit(0)"
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)

        start = time.perf_counter()
        run(_PRICE)
        cold = time.perf_counter() - start
        calls = (functools.partial(run, code) for code in (_PRICE, "import scipy, numba"))
        warm, imports = race(*calls, seconds=10)
    figures = (
        f"cold cache {show(cold)}, warm {show(warm)}; importing SciPy and Numba {show(imports)}"
    )
    report("First price in a new process", figures, warm / imports)
