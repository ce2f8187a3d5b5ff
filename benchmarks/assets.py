"""Two and three assets: against QuantLib, in the units of `fitted`, and against simulation."""

import functools
import resource
import sys
from typing import Any

import numpy as np

import sojourn as sj
from benchmarks import fitted, peers
from benchmarks.timing import alone, best_grid, ladder, race, report, show

_SPREAD = (
    sj.European(sj.Spread(sj.Call(4)), 1.0),
    sj.MultiAsset([sj.BlackScholes(0.2), sj.BlackScholes(0.1)], 0.5),
    [sj.Market(100, 0.1, 0.05), sj.Market(96, 0.1, 0.05)],
)
#: Andersen and Broadie's, with its nine dates rounded to whole days for QuantLib.
_MAX_CALL = (
    sj.Bermudan(sj.BestOf(sj.Call(100)), 3.0, np.round(np.arange(1, 10) * 365 / 3) / 365),
    sj.MultiAsset([sj.BlackScholes(0.2)] * 2, 0.0),
    [sj.Market(100, 0.05, 0.1)] * 2,
)
_SIGMAS, _PATHS = (0.2, 0.25, 0.3), 50_000


def against_quantlib() -> None:
    for name, trade, tol in (
        ("European spread", _SPREAD, 1e-4),
        ("Bermudan max-call", _MAX_CALL, 1e-3),
    ):
        exact = sj.price(*trade, tol=tol / 100).value
        pricer = functools.partial(peers.two_assets, *trade)
        states, steps, scheme = best_grid(
            pricer, peers.HESTON_SCHEMES, ladder(141, 800), ladder(18, 150), exact, tol
        )
        ours, theirs = race(
            functools.partial(sj.price, *trade, tol=tol), pricer(states, steps, scheme)
        )
        figures = f"{show(ours)} against {show(theirs)}, on {states}² × {steps} by {scheme}"
        report(f"{name} to {tol:g}, over QuantLib", figures, theirs / ours, least=20)


def _assets(count: int, local: bool = False) -> tuple[Any, Any]:
    models = [sj.CEV(10 * x, 0.5) if local else sj.BlackScholes(x) for x in _SIGMAS[:count]]
    markets = [sj.Market(100, 0.03, 0.01 * k) for k in range(count)]
    return sj.MultiAsset(models, 0.6 + 0.4 * np.eye(count)), markets


def _phoenix(count: int, watched: Any = "expiry", local: bool = False) -> tuple[Any, Any, Any]:
    note = sj.Autocallable(np.arange(1, 13) / 4, 1.0, 0.02, [100] * count, 0.8, True, 0.65, watched)
    return note, *_assets(count, local)


_KINDS = {"": (), ", daily protection": (756,), ", under CEV": ("expiry", True)}


def phoenix() -> None:
    one = fitted.unit()
    for count, most in ((2, 10), (3, 100)):
        for kind, terms in _KINDS.items():
            seconds, result = fitted.timed(*_phoenix(count, *terms), tol=1e-4)
            figures = f"{result!r} in {show(seconds)}; deltas {result.delta} ± {result.delta_error}"
            title = f"Phoenix on {count} assets{kind}, in units of {show(one)}"
            report(title, figures, seconds / one, most=most)
    peak = float(alone("-m", "benchmarks.assets")[-1])
    report("Phoenix on 3 assets: peak memory over 2 GB", f"{peak:.0f} MB", peak / 2000, most=1)


def against_simulation() -> None:
    """Our own, on one thread, with an error of two standard errors and no Greeks."""
    fitted.unit()
    for count in (2, 3):
        trades = {
            "worst-of put": ((sj.European(sj.WorstOf(sj.Put(100)), 1.0), *_assets(count)), 100),
            **{f"phoenix{kind}": (_phoenix(count, *terms), 1) for kind, terms in _KINDS.items()},
        }
        for name, (trade, size) in trades.items():
            ours = fitted.timed(*trade, tol=1e-4 * size)[0]
            simulate = functools.partial(sj.validation.monte_carlo, *trade, paths=_PATHS, threads=1)
            (seconds,), error = race(simulate, seconds=0), 2 * simulate().error / size
            even = error * (seconds / ours) ** 0.5
            figures = f"{show(ours)}, in which simulation reaches {even:.1e} of the size"
            report(
                f"The {name} on {count} assets to 1e-4, over simulation",
                figures,
                (even / 1e-4) ** 2,
            )


if __name__ == "__main__":
    sj.price(*_phoenix(3), tol=1e-4)
    print(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        / (1e6 if sys.platform == "darwin" else 1e3)
    )
