"""Models as calibrations give them, with the contracts that desks hold, at the default tolerance.

Times are processor time in *units* of one fixed solve by QuantLib in the same run, about 0.1 s.
"""

import functools
import statistics
import time
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

import sojourn as sj
from benchmarks import peers
from benchmarks.timing import report, show
from sojourn.cli import warmup
from tests.support import fitted


def _skew(level: float, depth: float, width: float) -> sj.LocalVol:
    """A local volatility whose skew flattens with time."""
    return sj.LocalVol(
        lambda s, t: level - depth * np.tanh(np.log(s / 100) / (width * np.sqrt(t + 0.1)))
    )


def _models(
    heston: Any, other: Any, bates: Any, sabr: Any, skew: Any, *levy: Any
) -> dict[str, Any]:
    return {
        "Heston": sj.Heston(*heston),
        "a second Heston": sj.Heston(*other),
        "Bates": sj.Bates(*bates),
        "CTMCHeston": sj.CTMCHeston(*heston),
        "SABR": sj.SABR(*sabr),
        "LocalVol": _skew(*skew),
        "VarianceGamma": sj.VarianceGamma(*levy[0]),
        "CGMY": sj.CGMY(*levy[1]),
        "NIG": sj.NIG(*levy[2]),
    }


_DAX = 0.1957, 15.66, 0.07459, 3.362, -0.5115
_SPX, _SPX_LONG = (
    (0.02187, 4.092, 0.06916, 1.636, -0.6743),
    (0.03839, 0.6454, 0.1041, 0.6007, -0.7578),
)
#: After the first set, the models with a transform are `calibrate`'s fits to the DAX on 5 July
#: 2002 and to the S&P 500 on 24 January 2011: all expiries, and those from half a year on. SABR and
#: the local volatility are chosen to have about the same level and skew.
SETS = {
    "typical": _models(
        *((0.03, 2.0, 0.05, 1.0, -0.72), _DAX, (0.02, 1.5, 0.04, 0.6, -0.7, 0.3, -0.12, 0.15)),
        *((2.0, 0.5, 0.8, -0.4), (0.2, 0.1, 0.3)),
        *((0.15, 0.3, -0.2), (0.5, 5.0, 12.0, 0.7), (8.0, -4.0, 0.25)),
    ),
    "DAX": _models(
        *(_DAX, _SPX, (0.1396, 9.514, 0.03112, 0.8678, -0.5367, 0.2991, -0.271, 0.2735)),
        *((0.28, 1.0, 0.7, -0.65), (0.28, 0.13, 0.4)),
        *((0.2707, 0.145, -0.3745), (0.1085, 2.145, 11.11, 1.261), (10.2, -4.774, 0.6694)),
    ),
    "S&P 500": _models(
        *(_SPX, _SPX_LONG, (0.01907, 1.706, 0.07448, 0.981, -0.7145, 0.24, -0.1055, 0.1489)),
        *((0.72, 0.7, 0.9, -0.7), (0.19, 0.11, 0.25)),
        *((0.1826, 0.8905, -0.1475), (0.01876, 2e-12, 40.41, 1.483), (6.981, -4.741, 0.1643)),
    ),
    "S&P 500, long": _models(
        *(_SPX_LONG, _DAX, (0.02562, 0.4582, 0.1205, 0.6171, -1.0, 4.264, -0.01723, 0.05071)),
        *((5.0, 0.3, 0.45, -0.6), (0.21, 0.09, 0.45)),
        *((0.1861, 1.662, -0.1416), (0.04446, 0.5102, 44.39, 1.214), (7.225, -5.613, 0.1359)),
    ),
}
_PUT = sj.Put(100)
CONTRACTS = {
    "American": sj.American(_PUT, 1.0),
    "knock-in": sj.Barrier(_PUT, 1.0, lower=70, knock="in"),
    "daily knock-in": sj.Barrier(_PUT, 1.0, lower=70, knock="in", monitoring=252),
    "no-touch": sj.Barrier(sj.Cash(1), 0.5, lower=88, upper=112),
    "Asian": sj.Asian(sj.Call(100), 1.0, fixings=12),
    "lookback": sj.Lookback("put", 1.0),
    "variance call": sj.VarianceOption(sj.Call(0.05), 1.0, fixings=52, returns="simple"),
    "cliquet": sj.Cliquet(1.0, 12, -0.02, 0.03, 0.0),
}
#: The most units for any cell, for their median, and for a random trade.
_SLOWEST, _MEDIAN, _SLOWEST_DRAWN = 10, 1, 30


def _seconds(run: Any) -> tuple[float, Any]:
    start, result = time.process_time(), run()
    return time.process_time() - start, result


def unit() -> float:
    """Also loads all compiled code, so that no price is charged for that."""
    warmup.run()
    trade = sj.European(_PUT, 1.0), SETS["typical"]["Heston"], sj.Market(100, 0.04, 0.04)
    run = peers.heston_european(*trade, 100, 200, 50)
    return min(_seconds(run)[0] for _ in range(5))


def timed(contract: Any, model: Any, market: sj.Market, tol: float | None = None) -> Any:
    """The seconds, and the result or None."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _seconds(functools.partial(sj.price, contract, model, market, tol=tol))
        except sj.UnsupportedError:
            return np.inf, None


def row(model: Any, one: float) -> list[tuple[float, bool]]:
    """For each contract, its units and whether it converged."""
    market = sj.Market(100, 0.04, 0.04 if isinstance(model, sj.SABR) else 0.01)
    runs = (timed(contract, model, market) for contract in CONTRACTS.values())
    return [(seconds / one, bool(result and result.converged)) for seconds, result in runs]


def line(name: str, cells: Iterable[tuple[float, bool]]) -> str:
    texts = (
        f"{units:.{1 + (units < 0.1)}f}{'' if converged else ' ✗'}" for units, converged in cells
    )
    return f"| {name} | {' | '.join(texts)} |"


def matrix() -> None:
    for title, models in SETS.items():
        one, cells = unit(), []
        print(f"| {title} | {' | '.join(CONTRACTS)} |")
        for name, model in models.items():
            cells += row(model, one)
            print(line(name, cells[-len(CONTRACTS) :]), flush=True)
        units, converged = np.array(cells).T
        figures = (
            f"{np.sum(converged == 0)} of {len(cells)} cells do not converge, and "
            f"{np.sum(units > _SLOWEST)} take over {_SLOWEST} units of {show(one)}"
        )
        report(
            f"Fitted models, {title}: the median in units", figures, np.median(units), most=_MEDIAN
        )


def draws(count: int = 300) -> None:
    """Random trades with curves and dividends, from two days to ten years, at 1e-2 to 3e-5."""
    one, models = unit(), [name for name in fitted.MODELS if name != "ctmc-heston"]
    units, good = [], 0
    for seed in range(count):
        seconds, result = timed(*(trade := fitted.trade(seed, models)))
        units.append(seconds / one)
        if result and result.converged and units[-1] <= _SLOWEST_DRAWN:
            good += 1
        else:
            names = " under ".join(type(each).__name__ for each in trade[:2])
            print(
                f"    seed {seed}, {names} at {trade[3]:g}: {result!r} in {units[-1]:.0f} units",
                flush=True,
            )
    figures = (
        f"median {statistics.median(units):.2f} units of {show(one)}, slowest {max(units):.0f}"
    )
    name = f"Random fitted trades: the share that converge within {_SLOWEST_DRAWN} units"
    report(name, figures, good / count, 0.98)
