"""Asians, against QuantLib's simulation and fourier-option-pricer."""

import functools
import itertools
import time
import tracemalloc

import numpy as np

import sojourn as sj
from benchmarks import peers
from benchmarks.heston import MARKET, MODEL
from benchmarks.timing import race, report, show

MONTHLY = sj.Asian(sj.Call(100), 1.0, 12)
#: Černý and Kyriakou's model.
CGMY, CGMY_MARKET = sj.CGMY(0.6509, 5.853, 18.27, 0.8), sj.Market(100, 0.04)


def heston() -> None:
    paths = round(
        20_000 * (peers.heston_asian(MONTHLY, MODEL, MARKET, 20_000).errorEstimate() / 5e-4) ** 2
    )
    option, start = peers.heston_asian(MONTHLY, MODEL, MARKET, paths), time.perf_counter()
    value, theirs = option.NPV(), time.perf_counter() - start
    run = functools.partial(sj.price, MONTHLY, MODEL, MARKET, tol=1e-3)
    (ours,) = race(run)
    figures = (
        f"Sojourn {show(ours)} ({run()}); QuantLib {show(theirs)} "
        f"({value:.4f}, two standard errors {2 * option.errorEstimate():.1e}, {paths:,} paths)"
    )
    report("Heston Asian at 1e-03, MCDiscreteArithmeticAPHestonEngine", figures, theirs / ours, 20)


@np.errstate(all="ignore")  # The peer overflows on settings that are too coarse.
def cgmy() -> None:
    from foureng.models.base import ForwardSpec
    from foureng.models.cgmy import CgmyParams
    from foureng.pricers.arithmetic_asian import levy_arithmetic_asian_price

    year, model = ForwardSpec(S0=100, r=0.04, q=0.0, T=1.0), CgmyParams(**vars(CGMY))
    terms = {"strike": 100, "monitoring_times": np.arange(1, 51) / 50}
    peer = functools.partial(levy_arithmetic_asian_price, "cgmy", year, model, **terms)
    exact, good = peer(n_cos=1024, n_quad=2048), {}
    for count, ratio, width in itertools.product(
        (48, 64, 96, 128, 192, 256), (1, 1.5, 2), (6, 8, 10)
    ):
        # The next finer setting must meet the target too, which rules out luck.
        sizes = [{"n_cos": round(k * count), "n_quad": round(k * count * ratio)} for k in (1, 1.4)]
        if all(abs(peer(**each, L=width) - exact) <= 1e-4 for each in sizes):
            good[f"{sizes[0]}, L={width}"] = functools.partial(peer, **sizes[0], L=width)
        if len(good) > 5:
            break
    run = functools.partial(sj.price, sj.Asian(sj.Call(100), 1.0, 50), CGMY, CGMY_MARKET, tol=1e-4)
    ours, default, *times = race(run, peer, *good.values())
    theirs, best = min(zip(times, good, strict=True))
    figures = (
        f"Sojourn {show(ours)} (true error {abs(run().value - exact):.0e}); peer {show(theirs)} "
        f"(true error {abs(good[best]() - exact):.0e}, {best}), {show(default)} on its defaults"
    )
    report("CGMY Asian with 50 fixings at 1e-04, fourier-option-pricer", figures, theirs / ours, 5)


def scaling() -> None:
    for name, trade, tol in (
        ("Heston", (MODEL, MARKET), 1e-3),
        ("CGMY", (CGMY, CGMY_MARKET), 1e-4),
    ):

        def pricer(
            strike: object, fixings: int, trade: tuple = trade, tol: float = tol
        ) -> functools.partial:
            return functools.partial(
                sj.price, sj.Asian(sj.Call(strike), 1.0, fixings), *trade, tol=tol
            )

        one, five = race(pricer(100, 50), pricer([80, 90, 100, 110, 120], 50))
        report(
            f"{name} Asian: five strikes over one", f"{show(five)}, {show(one)}", five / one, most=2
        )
        times = race(*(pricer(100, fixings) for fixings in (25, 250, 2500)))
        tracemalloc.start()
        converged, peak = pricer(100, 2500)().converged, tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        figures = f"{', '.join(map(show, times))}; {peak:.1f} MB of arrays; converged {converged}"
        report(
            f"{name} Asian with 25, 250 and 2,500 fixings: last over first",
            figures,
            times[2] / times[0],
        )
