"""Barriers under jumps, beside one dense exponential and beside fourier-option-pricer."""

import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import expm

import sojourn as sj
from benchmarks.timing import alone, ladder, race, report, show
from sojourn.chains.levy import MAX_DENSE_STATES
from tests.support.kou_wang import transform_price

KOU = (sj.Barrier(sj.Call(100), 1.0, upper=120), sj.Kou(0.2, 3, 0.3, 50, 25), sj.Market(100, 0.05))
NO_TOUCH = (sj.Barrier(sj.Cash(), 0.1, 2800, 4200), sj.CGMY(1, 9, 8, 0.5), sj.Market(3500, 0.03))
DAILY = (
    sj.Barrier(sj.Put(100), 1.0, 80, monitoring=252),
    sj.CGMY(4, 50, 60, 0.7),
    sj.Market(100, 0.05, 0.02),
)


def _one_chain(
    contract: Any, model: Any, market: Any, states: int, concentration: Any
) -> tuple[float, float]:
    """Mijatović and Pistorius's method as they give it, and the time of its exponential alone."""
    low, high = contract.lower or market.spot / 3, contract.upper
    points = [contract.lower or market.spot, market.spot, high]
    grid = sj.chains.grid(low, high, states, points=points, concentration=concentration)
    chain = sj.chains.Chain.from_model(model, grid, drift=market.rate).killed(contract.lower, high)
    matrix, start = contract.expiry * chain.generator.toarray(), time.perf_counter()
    values = expm(matrix) @ contract.payoff(chain.states)
    seconds = time.perf_counter() - start
    return math.exp(-market.rate * contract.expiry) * values[
        chain.states == market.spot
    ].item(), seconds


def continuous() -> None:
    cases = {
        "Kou up-and-out call": (KOU, transform_price(*KOU), 1e-5),
        "CGMY no-touch": (NO_TOUCH, sj.price(*NO_TOUCH, tol=1e-6).value, 1e-4),
    }
    for name, (trade, exact, target) in cases.items():
        run = functools.partial(sj.price, *trade, tol=target)
        assert abs(run().value - exact) <= target
        shape = min(
            (None, 0.3, 0.1, 0.03), key=lambda c: abs(_one_chain(*trade, 400, c)[0] - exact)
        )
        for states in [*ladder(100, MAX_DENSE_STATES), MAX_DENSE_STATES]:
            value, theirs = _one_chain(*trade, states, shape)
            if abs(value - exact) <= target:
                break
        theirs, (ours,) = min(theirs, _one_chain(*trade, states, shape)[1]), race(run)
        figures = (
            f"Sojourn {show(ours)} (true error {abs(run().value - exact):.0e}); scipy.linalg.expm "
            f"{show(theirs)} (true error {abs(value - exact):.0e}, {states} states)"
        )
        report(f"{name} at {target:.0e}, one dense chain", figures, theirs / ours, 30)


def _peer_settings() -> dict[str, Callable[[], float]]:
    from foureng.models.base import ForwardSpec
    from foureng.models.cgmy import CgmyParams, cgmy_cf
    from foureng.pricers.hilbert_exotics import hilbert_barrier_price
    from foureng.pricers.proj import proj_barrier_price

    year, day = (ForwardSpec(S0=100, r=0.05, q=0.02, T=span) for span in (1.0, 1 / 252))
    model, side = CgmyParams(C=4, G=50, M=60, Y=0.7), {"barrier_type": "down_out", "cp": -1}
    hilbert = functools.partial(
        hilbert_barrier_price, "cgmy", year, model, strike=100, barrier=80, maturity=1, **side
    )
    proj = functools.partial(
        proj_barrier_price,
        lambda u: np.exp(1j * u * 0.03 / 252) * cgmy_cf(u, day, model),
        **{"S0": 100, "r": 0.05, "q": 0.02, "T": 1, "K": 100, "H": 80, "M": 252} | side,
    )
    settings: dict[str, Callable[[], float]] = {"Hilbert, its defaults": hilbert}
    for size, step in itertools.product((256, 512, 1024, 2048), (2, 3, 4, 4.5)):
        settings[f"Hilbert, N={size}, h={step}"] = functools.partial(hilbert, N=size, h=step)
    for size, width in itertools.product((4096, 16384), (1, 2)):
        settings[f"PROJ, N={size}, alph={width}"] = functools.partial(proj, N=size, alph=width)
    return settings


def daily() -> None:
    settings = _peer_settings()
    exact = settings["Hilbert, N=2048, h=3"]()
    run = functools.partial(sj.price, *DAILY, tol=1e-5)
    good = {name: peer for name, peer in settings.items() if abs(peer() - exact) <= 1e-5}
    ours, *times = race(run, *good.values())
    theirs, best = min(zip(times, good, strict=True))
    figures = (
        f"Sojourn {show(ours)} (true error {abs(run().value - exact):.0e}); peer {show(theirs)} "
        f"(true error {abs(good[best]() - exact):.0e}, {best}), {show(times[0])} on its defaults"
    )
    report("Daily CGMY barrier at 1e-05, fourier-option-pricer", figures, theirs / ours, 10)


def routes() -> None:
    methods = ("chain", "subordination")
    density, clock = race(
        *(functools.partial(sj.price, *NO_TOUCH, tol=1e-4, method=m) for m in methods)
    )
    report(
        "CGMY no-touch at 1e-04: subordination against the Lévy density",
        f"{show(clock)}, {show(density)}",
        clock / density,
    )


_TOEPLITZ = """
import resource, time, sojourn as sj
states = sj.chains.grid(2800, 4200, 20_002)
chain = sj.chains.Chain.from_model(sj.CGMY(1, 9, 8, 0.5), states, drift=0.03).killed(2800, 4200)
start = time.perf_counter()
sj.solvers.expm_action(chain.generator, sj.Cash()(chain.states), 0.1, tol=1e-6)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
"""


def toeplitz() -> None:
    alone("-c", _TOEPLITZ)  # Compile.
    seconds, peak = map(float, alone("-c", _TOEPLITZ))
    report(
        "CGMY on 20,000 uniform states: peak memory over 500 MB",
        f"{peak:.0f} MB, {show(seconds)}",
        peak / 500,
        most=1,
    )
