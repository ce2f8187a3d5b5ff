"""Which solver is the fastest for a matrix.

Each cost is in seconds, fitted to the table of ``python -m benchmarks backends``.
"""

import math

from sojourn.solvers import backends, uniformisation
from sojourn.solvers.structure import Structure

SMALL = 300
# What no solver can beat by enough to pay for a closer look at the matrix.
_QUICK = 1e-3


def costs(
    form: Structure, time: float, tol: float, columns: int, complete: bool = False
) -> dict[str, float]:
    """Unless `complete`, a solver is left out where finding its cost could not pay."""
    n, entries = float(form.size), form.matrix.nnz
    mean = min(time * form.speed, 1e18)
    seconds = {}
    if n <= 4000:
        squarings = 7 + math.log2(1 + mean)
        seconds["pade"] = 1e-4 + squarings * (3e-11 * n**3 + 2e-9 * n * n)
    if form.has_rates and form.growth * time < 100:
        products = uniformisation.span(mean, max(min(tol, 1e-3), 1e-200) / n)[1]
        seconds["uniformisation"] = 3e-4 + products * (4e-6 + 7e-10 * entries * columns**0.8)
    if not complete and min(seconds.values(), default=1.0) < _QUICK + 3e-8 * entries:
        return seconds
    if 4 * entries > n * n > SMALL**2:
        return seconds | {"dense": 2.5e-10 * n**3 + 3e-7 * n * n}
    cycles = 6 - 2 * math.log10(min(max(tol, 1e-14), 0.1))
    solves = columns * cycles
    if min(seconds.values(), default=math.inf) > 10 * _QUICK and form.balance is None:
        # A chain that may oscillate starts with short steps, at a few solves each.
        solves *= 1 + math.log2(1 + min(time * form.peclet / 40, 1e18)) / 2
    shared = 1e-3 + 3e-8 * entries + solves * (1e-4 + 2e-8 * n)
    width, fill = float(form.banding[1]), backends.sparse_fill(form)
    flops = min(n, 2.0 * form.separator) * form.separator**2
    if backends.band_fill(form) < backends.MAX_FILL / 4:
        band = backends.band_fill(form)
        seconds["banded"] = shared + 8e-11 * n * width**2 + band * (5e-9 + solves * 1.5e-9)
    if 3 * fill < backends.MAX_FILL / 2:
        seconds["superlu"] = shared + 3e-9 * flops + fill * (7e-8 + solves * 3.5e-9)
    if form.has_rates:
        seconds["amg"] = shared + 3e-3 + entries * (5e-7 + solves * cycles * 7e-9) + solves * 1e-3
    # This is CHOLMOD on the reference BLAS, which is all that SuiteSparse's packages bring.
    own = shared + 2.5e-9 * flops + fill * (5e-8 + solves * 3e-9)
    if (
        (complete or own < min(seconds.values(), default=math.inf))
        and fill < backends.MAX_FILL / 2
        and backends.has_cholmod()
        and not backends.cholmod_obstacle(form)
        and (form.matrix.nnz == form.within.nnz or form.classes.max() < n / 2)
    ):
        seconds["cholmod"] = own
    return seconds


def ranked(form: Structure, time: float, tol: float, columns: int) -> list[str]:
    """The solvers that apply, the fastest first."""
    if form.bands is not None:
        return ["contour", "tridiagonal"]
    seconds = costs(form, time, tol, columns)
    return sorted(seconds, key=seconds.__getitem__) or ["superlu"]
