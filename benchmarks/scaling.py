"""How cost grows with states, strikes, dates and Greeks."""

import functools
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import sojourn as sj
from benchmarks.against_quantlib import AMERICAN, BARRIER, MODEL
from benchmarks.timing import race, report, show
from sojourn.pricing.arguments import make_job
from sojourn.pricing.induction import Induction
from sojourn.pricing.routes import chain_for

MARKET = BARRIER[2]


def _peak(call: Callable[[], Any]) -> int:
    """Peak bytes allocated by the call, compiled code's included."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _tenfold(name: str, small: Callable[[], Any], large: Callable[[], Any], memory: float) -> None:
    few, many = race(small, large, seconds=2)
    # Linear is 10; the margin is for caches and timing noise.
    report(f"{name}: time", f"{show(few)}, then {show(many)}", many / few, most=12)
    few, many = _peak(small), _peak(large)
    report(
        f"{name}: memory",
        f"{few / 1e3:,.0f} kB, then {many / 1e3:,.0f} kB",
        many / few,
        most=memory,
    )


def _action(states: int, **options: Any) -> Callable[[], Any]:
    grid = sj.chains.grid(90, 500, states + 1, points=[100], concentration=0.3)
    chain = sj.chains.Chain.from_model(MODEL, grid, drift=0.03).killed(lower=90)
    payoff = sj.Call(100)(chain.states)
    return functools.partial(sj.solvers.expm_action, chain.generator, payoff, 1.0, **options)


def exponential() -> None:
    fast, slow = _action(800), _action(800, solver="expm_multiply")
    ours, theirs = race(fast, slow)
    gap = np.abs(fast() - slow()).max() / slow().max()
    figures = f"{show(ours)} against {show(theirs)}; they agree to {gap:.0e}"
    report("expm_action against expm_multiply, 800 states", figures, theirs / ours, 1000)
    _tenfold("expm_action from 10,000 to 100,000 states", _action(10_000), _action(100_000), 11)


def strikes() -> None:
    ladder = sj.Barrier(sj.Call(np.linspace(70, 130, 100)), 1.0, lower=90)
    for tol in (1e-4, 1e-6):
        calls = (
            functools.partial(sj.price, c, MODEL, MARKET, tol=tol) for c in (BARRIER[0], ladder)
        )
        one, many = race(*calls)
        report(
            f"100 strikes against one, at {tol:.0e}",
            f"{show(many)}, {show(one)}",
            many / one,
            most=10,
        )


def greeks() -> None:
    trades = {
        "European": (sj.European(sj.Call(100), 1.0), MODEL, MARKET),
        "barrier": BARRIER,
        "daily barrier": (sj.Barrier(sj.Call(100), 1.0, lower=90, monitoring=252), MODEL, MARKET),
        "American": AMERICAN,
    }
    for name, trade in trades.items():
        one, every = race(functools.partial(sj.price, *trade), functools.partial(sj.greeks, *trade))
        report(
            f"All Greeks against a price, {name}",
            f"{show(every)}, {show(one)}",
            every / one,
            most=5,
        )


def dates() -> None:
    def on_one_grid(count: int) -> Callable[[], Any]:
        job, _ = make_job(sj.Barrier(sj.Call(100), 1.0, 90, monitoring=count), MODEL, MARKET, None)
        grids = chain_for(job)
        grids.mesh = meshes.setdefault("first", grids.mesh)
        return lambda: Induction(grids).solve(job.scenarios[0], 12)

    meshes: dict[str, Any] = {}
    _tenfold("From 252 to 2,520 dates on one grid", on_one_grid(252), on_one_grid(2520), 1.1)
