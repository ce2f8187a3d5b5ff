"""Time at equal true error, beside QuantLib on its best settings."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import sojourn as sj
from benchmarks import peers
from benchmarks.timing import best_grid, ladder, race, report, show

MODEL = sj.BlackScholes(0.25)
BARRIER = (sj.Barrier(sj.Call(100), 1.0, lower=90), MODEL, sj.Market(100, 0.05, 0.02))
AMERICAN = (sj.American(sj.Put(100), 1.0), MODEL, sj.Market(100, 0.05))
AMERICAN_VALUE = 7.97448235


def _ours(trade: Any, exact: float, target: float) -> tuple[Callable[[], Any], str]:
    """Sojourn is simply asked for the target, so its time includes proving the error."""
    run = functools.partial(sj.price, *trade, tol=target)
    miss = abs(run().value - exact)
    assert miss <= target
    return run, f"true error {miss:.0e}"


def _finite_differences(
    name: str, trade: Any, exact: float, target: float, sizes: Sequence[list[int]], least: float
) -> None:
    pricer = functools.partial(peers.finite_difference, *trade)
    states, steps, scheme = best_grid(pricer, peers.SCHEMES, *sizes, exact, target)
    peer, (run, note) = pricer(states, steps, scheme), _ours(trade, exact, target)
    ours, theirs = race(run, peer, seconds=2)
    figures = (
        f"Sojourn {show(ours)} ({note}); QuantLib {show(theirs)} "
        f"(true error {abs(peer() - exact):.0e}, {states} states × {steps} steps, {scheme})"
    )
    report(f"{name} at {target:.0e}", figures, theirs / ours, least)


def barrier() -> None:
    exact = float(sj.validation.closed_form(*BARRIER))
    name, sizes = (
        "Down-and-out call, FdBlackScholesBarrierEngine",
        (ladder(50, 6400), ladder(10, 6400)),
    )
    _finite_differences(name, BARRIER, exact, 1e-4, sizes, 2)
    _finite_differences(name, BARRIER, exact, 1e-6, sizes, 50)


def american() -> None:
    name, sizes = (
        "American put, FdBlackScholesVanillaEngine",
        (ladder(200, 3200), ladder(800, 52000)),
    )
    _finite_differences(name, AMERICAN, AMERICAN_VALUE, 1e-4, sizes, 50)
    for scheme in ("fast", "accurate", "highPrecision"):
        peer = peers.fixed_point(*AMERICAN, scheme)
        if (miss := abs(peer() - AMERICAN_VALUE)) <= 1e-4:
            break
    run, note = _ours(AMERICAN, AMERICAN_VALUE, 1e-4)
    ours, theirs = race(run, peer)
    figures = (
        f"Sojourn {show(ours)} ({note}); QuantLib {show(theirs)} (true error {miss:.0e}, {scheme})"
    )
    report("American put, QdFpAmericanEngine at 1e-04", figures, theirs / ours)
