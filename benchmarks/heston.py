"""Heston barriers and paths, against QuantLib and fourier-option-pricer."""

import functools
import itertools
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import sojourn as sj
from benchmarks import peers
from benchmarks.timing import ladder, race, report, show

MODEL, MARKET = sj.Heston(0.03, 3, 0.04, 0.25, -0.7), sj.Market(100, 0.05)
DOWN_AND_OUT = sj.Barrier(sj.Call(100), 1.0, lower=90), 8.474863
DOUBLE = sj.Barrier(sj.Call(100), 1.0, lower=80, upper=130), 4.722985
DAILY = sj.Barrier(sj.Call(100), 1.0, lower=90, monitoring=252)
#: Fitted to the DAX on 5 July 2002.
FITTED = sj.Heston(0.195662, 15.6627, 0.074591, 3.36192, -0.511492)


def _timed(run: Callable[[], float]) -> tuple[float, float]:
    start = time.perf_counter()
    return run(), time.perf_counter() - start


def _cheapest(
    pricer: Callable[..., Callable[[], float]],
    axes: list[list[Any]],
    cost: Callable[..., float],
    exact: float,
    target: float,
) -> tuple[Any, ...] | None:
    """The cheapest settings within `target`, and still so one size up along each axis."""

    @functools.cache
    def good(*places: int) -> bool:
        settings = (axis[k] for axis, k in zip(axes, places, strict=True))
        return abs(pricer(*settings)() - exact) <= target

    def settings(places: tuple[int, ...]) -> tuple[Any, ...]:
        return tuple(axis[k] for axis, k in zip(axes, places, strict=True))

    # An axis too coarse with the others at their finest is too coarse with any.
    lows, finest = [], [len(axis) - 1 for axis in axes]
    for a in range(len(axes)):
        fits = (k for k in range(finest[a]) if good(*finest[:a], k, *finest[a + 1 :]))
        lows.append(next(fits, finest[a]))
    grids = itertools.product(*map(range, lows, finest))
    for places in sorted(grids, key=lambda places: cost(*settings(places))):
        nearby = [(*places[:a], places[a] + 1, *places[a + 1 :]) for a in range(len(axes))]
        if all(good(*each) for each in (places, *nearby)):
            return settings(places)
    return None


def barriers() -> None:
    contract, exact = DOWN_AND_OUT
    run = functools.partial(sj.price, contract, MODEL, MARKET, tol=1e-4)
    axes, found = [ladder(71, 566), ladder(18, 102), ladder(25, 283)], {}
    for scheme in peers.HESTON_SCHEMES:
        pricer = functools.partial(peers.heston_grid, contract, MODEL, MARKET, scheme)
        if grid := _cheapest(pricer, axes, lambda *sizes: float(np.prod(sizes)), exact, 1e-4):
            found[f"{scheme}, {' × '.join(map(str, grid))}"] = pricer(*grid)
    ours, *times = race(run, *found.values())
    theirs, best = min(zip(times, found, strict=True))
    figures = (
        f"Sojourn {show(ours)} (true error {abs(run().value - exact):.0e}); "
        f"QuantLib {show(theirs)} (true error {abs(found[best]() - exact):.0e}, {best})"
    )
    report("Heston down-and-out at 1e-04, FdHestonBarrierEngine", figures, theirs / ours, 40)
    contract, exact = DOUBLE
    run = functools.partial(sj.price, contract, MODEL, MARKET, tol=1e-4)
    peer = peers.heston_grid(contract, MODEL, MARKET, "Hundsdorfer", 800, 50, 200)
    (value, theirs), (ours,) = _timed(peer), race(run)
    figures = (
        f"Sojourn {show(ours)} (true error {abs(run().value - exact):.0e}); "
        f"QuantLib {show(theirs)} on 800 × 50 × 200, and still {abs(value - exact):.0e} off"
    )
    report("Heston double barrier at 1e-04, FdHestonDoubleBarrierEngine", figures, theirs / ours)


def daily() -> None:
    from foureng.models.base import ForwardSpec
    from foureng.models.heston import HestonParams
    from foureng.pricers.cos_ctmc import CTMCVarianceGrid, cos_ctmc_barrier_price

    year = ForwardSpec(S0=100, r=0.05, q=0.0, T=1.0)
    model = HestonParams(kappa=3, theta=0.04, nu=0.25, rho=-0.7, v0=0.03)
    exact, terms = sj.price(DAILY, MODEL, MARKET, tol=2e-5).value, {"strike": 100, "barrier": 90}
    found = []
    for extrapolated, sizes in ((True, (16, 20, 24, 28, 32, 40)), (False, (48, 64, 80, 96))):
        for states, (count, width) in itertools.product(sizes, ((192, 4), (256, 6))):
            grid = CTMCVarianceGrid(states, extrapolated, 1e-5, count, width)
            value, seconds = _timed(
                functools.partial(
                    cos_ctmc_barrier_price, "heston", year, model, **terms, maturity=1, grid=grid
                )
            )
            if abs(value - exact) <= 1e-3:
                found.append((seconds, abs(value - exact), grid))
            if found and seconds >= min(each[0] for each in found):
                break
    theirs, miss, grid = min(found, key=lambda each: each[0])
    run = functools.partial(sj.price, DAILY, MODEL, MARKET, tol=1e-3)
    (ours,) = race(run)
    figures = (
        f"Sojourn {show(ours)} (true error {abs(run().value - exact):.0e}); "
        f"peer {show(theirs)} (true error {miss:.0e}, {grid})"
    )
    report("Daily Heston barrier at 1e-03, fourier-option-pricer", figures, theirs / ours, 10)


def simulation() -> None:
    """Sojourn's time includes the run that measures its bias, whose steps are not counted."""
    paths, steps, option = 131_072, 100, sj.European(sj.Call(MARKET.spot), 1.0)
    simulate = functools.partial(
        sj.validation.monte_carlo, option, MODEL, MARKET, paths=paths, steps=steps
    )
    runs = [functools.partial(simulate, threads=count) for count in (1, 2)]
    times = race(*runs, peers.heston_paths(MODEL, MARKET, paths // 8, steps), seconds=5)
    one, two, theirs = paths * steps / np.multiply(times, [1, 1, 8]) / 1e6
    figures = f"millions of steps a second: Sojourn {one:.1f}, QuantLib {theirs:.1f}"
    report("Heston paths on one thread, MCEuropeanHestonEngine", figures, one / theirs, 5)
    report("Heston paths on two threads, over one", f"{two:.1f} million a second", two / one, 1.6)


def memory() -> None:
    market, peaks = sj.Market(100, 0.05, dividends=[(0.4, 2.0)]), []
    models = FITTED, sj.Bates(0.04, 1.5, 0.04, 1, -0.8, 1, -0.1, 0.15), sj.CTMCHeston(**vars(MODEL))
    for contract, model in itertools.product(
        (DAILY, DOUBLE[0], sj.American(sj.Put(100), 1.0)), models
    ):
        tracemalloc.start()
        sj.price(contract, model, market)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    figures = f"{max(peaks):.0f} MB of arrays at most, over {len(peaks)} trades"
    report(
        "Two factors at the default tolerance: peak memory over 1 GB",
        figures,
        max(peaks) / 1e3,
        most=1,
    )
