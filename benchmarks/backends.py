"""Each back end of `expm_action` on products of chains, and the growth to a million states."""

import contextlib
import resource
import sys
import time
from typing import Any

import numpy as np

import sojourn as sj
from benchmarks.timing import alone, report, show
from sojourn.solvers import choice
from sojourn.solvers.structure import Structure

_NAMES = ("contour", "tridiagonal", "banded", "superlu", "cholmod", "amg", "uniformisation", "pade")
#: The states of each factor, a multiplier of all rates, and whether the chain is reversible.
_ROWS = (
    ((1000,), 1, True),
    ((100_000,), 1, True),
    ((12, 12), 1, True),
    ((2000, 4), 1, True),
    ((50, 50), 1, True),
    ((150, 150), 1, True),
    ((150, 150), 1, False),
    ((150, 150), 1e-3, True),
    ((500, 500), 1, True),
    ((500, 500), 1, False),
    ((12, 12, 12), 300, True),
    ((25, 25, 25), 300, True),
    ((25, 25, 25), 0.1, True),
    ((46, 46, 46), 300, True),
    ((46, 46, 46), 300, False),
)
_TOL = 1e-8
# A solver that is expected to be this many times slower than the fastest is not run.
_HOPELESS = 12


def _factor(states: int, speed: float) -> sj.chains.Chain:
    """A mean-reverting diffusion on [−1, 1]."""
    from scipy import sparse

    x = np.linspace(-1, 1, states)
    noise = speed * 0.25 / (x[1] - x[0]) ** 2
    pull = np.exp((x[1] - x[0]) * (x[1:] + x[:-1]))
    rates = sparse.diags_array([noise * pull, noise / pull], offsets=[-1, 1])
    return sj.chains.Chain(x, rates - sparse.diags_array(rates.sum(axis=1)))


def problem(shape: tuple[int, ...], speed: float, reversible: bool = True) -> tuple[Any, Any]:
    """A chain killed beyond a slanted plane, and a payoff with a kink."""
    factors = [_factor(states, speed / 3**k) for k, states in enumerate(shape)]
    rest = sj.chains.product(*factors[1:]) if len(shape) > 1 else None
    if reversible:
        whole = sj.chains.product(*factors)
    else:  # The first factor sets the others' pace, and its own way of pulling them.
        pace, way = np.exp(factors[0].states), factors[0].states
        paced = [
            type(rest)(rest.states, _tilted(rest.generator, p, w))
            for p, w in zip(pace, way, strict=True)
        ]
        whole = sj.chains.modulated(factors[0], paced)
    alive = whole.killed(whole.states.mean(axis=1) > 0.95 - 0.1 * len(shape))
    return alive.generator, np.maximum(alive.states.sum(axis=1), 0.0)


def _tilted(generator: Any, pace: float, way: float) -> Any:
    from scipy import sparse

    lean = 1 + way / generator.shape[0] ** 0.5 / 5
    rates = pace * (sparse.triu(generator, 1) * lean + sparse.tril(generator, -1) / lean)
    return (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()


def _time(generator: Any, vector: Any, solver: str | None, tol: float) -> float:
    best, end = float("inf"), time.perf_counter() + 1.0
    while time.perf_counter() < end or best == float("inf"):
        start = time.perf_counter()
        sj.solvers.expm_action(generator, vector, 1.0, tol=tol, solver=solver)
        best = min(best, time.perf_counter() - start)
    return best


def table() -> None:
    print("| chain | " + " | ".join(_NAMES) + " | automatic | over the best |")
    worst = 0.0
    for name in ("contour", "amg"):  # Compile and import.
        _time(*problem((1000,), 1), name, _TOL)
    for shape, speed, reversible in _ROWS:
        generator, vector = problem(shape, speed, reversible)
        form = Structure(generator)
        tol = max(_TOL, 1e-15 * form.speed)
        expected = choice.costs(form, 1.0, tol, 1, complete=True)
        times = {}
        for name in _NAMES:
            hopeful = expected.get(name, np.inf) < max(_HOPELESS * min(expected.values()), 1.0)
            if hopeful or (name in _NAMES[:2] and len(shape) == 1):
                with contextlib.suppress(sj.UnsupportedError):  # It refuses so much work.
                    times[name] = _time(generator, vector, name, tol)
        ratio = _time(generator, vector, None, tol) / min(times.values())
        worst = max(worst, ratio)
        label = "×".join(map(str, shape)) + f", rate {form.speed:.0e}" + " †" * (not reversible)
        cells = [show(times[name]) if name in times else "" for name in _NAMES]
        chosen = sj.solvers.Exponential(generator, 1.0, tol=tol).solver
        print(f"| {label} | {' | '.join(cells)} | {chosen} | {ratio:.1f} |", flush=True)
    report("The automatic choice against the best", "the worst row", worst, most=2)


def _one(side: int) -> None:
    generator, vector = problem((side,) * 3, 300)
    start = time.perf_counter()
    exponential = sj.solvers.Exponential(generator, 1.0, tol=1e-6)
    found = exponential @ vector
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    solver = exponential.solver
    del exponential
    error = np.abs(found - sj.solvers.expm_action(generator, vector, 1.0, tol=1e-9)).max()
    print(
        vector.size, seconds, peak / 1e6, error / vector.max(), solver, -generator.diagonal().min()
    )


def million() -> None:
    runs = [alone("-m", "benchmarks.backends", side) for side in ("47", "101")]
    figures = "; ".join(
        f"{int(n):,} states with rates of {float(rate):.0e} by {solver}: {show(float(seconds))}, "
        f"{float(peak):.2f} GB, error {float(error):.0e}"
        for n, seconds, peak, error, solver, rate in runs
    )
    ratio = float(runs[1][1]) / float(runs[0][1])
    report("Three stiff factors to 1e-6", figures, ratio, most=20)


if __name__ == "__main__":
    _one(int(sys.argv[1]))
