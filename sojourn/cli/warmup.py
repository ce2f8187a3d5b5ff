"""Small calls that between them reach every kernel, with every signature that it is called with.

A new kernel needs a line in `CALLS`, unless one reaches it already. A test names any that none
does, and ``python -m benchmarks signatures`` looks for signatures that are missed.
"""

import functools
import importlib
import pkgutil
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import sojourn as sj
from sojourn._compile import KERNELS, Kernel
from sojourn.validation import jump_count_sum, monte_carlo

#: Accuracy is beside the point, so each price stops at its first estimate.
_LOOSE, _PATHS = 10.0, 200

_MARKET, _DIVIDEND = sj.Market(100, 0.05, 0.02), sj.Market(100, 0.05, dividends=[(0.2, 1.0)])
_BLACK, _CEV = sj.BlackScholes(0.25), sj.CEV(2.5, 0.5)
_KOU, _HESTON = sj.Kou(0.2, 1.0, 0.4, 20.0, 10.0), sj.Heston(0.04, 2.0, 0.04, 0.3, -0.5)
_CTMC_HESTON = sj.CTMCHeston(0.04, 2.0, 0.04, 0.3, -0.5, states=8)
_CHAIN = sj.MarkovChain([90, 100, 110], [[-1, 1, 0], [1, -2, 1], [0, 1, -1]])
_PUT = sj.Put(100)
_EUROPEAN, _AMERICAN = sj.European(_PUT, 0.5), sj.American(_PUT, 0.5)
_BARRIER, _DATED = sj.Barrier(_PUT, 0.5, 80), sj.Barrier(_PUT, 0.5, 80, 125, monitoring=3)
_ASIAN, _CLIQUET = sj.Asian(_PUT, 0.5, 2), sj.Cliquet(0.5, 2, -0.05, 0.05)
_QUOTES = {"expiry": 0.5, "strike": [80, 90, 100, 110, 120], "implied_vol": 0.2}


def _price(
    contract: Any, model: Any, market: Any = _MARKET, method: str | None = None
) -> Callable[[], Any]:
    return functools.partial(sj.price, contract, model, market, tol=_LOOSE, method=method)


def _simulate(contract: Any, model: Any, market: Any = _MARKET) -> Callable[[], Any]:
    return functools.partial(monte_carlo, contract, model, market, paths=_PATHS, progress=False)


def _running_sum(time: float, spot: Any, total: Any) -> tuple[Any, Any]:
    return np.maximum(total - 0.5, 0.0), np.minimum(total + spot / 200, 2.0)


def _exponential(model: Any, states: int) -> Any:
    chain = sj.chains.Chain.from_model(model, np.geomspace(50, 200, states))
    return sj.solvers.expm_action(chain.generator, np.ones(states), 1e-3, tol=1e-4)


CALLS: tuple[Callable[[], Any], ...] = (
    _price(_BARRIER, _BLACK),
    _price(sj.European(sj.Put(np.array([90.0, 110.0])), 0.5), _CEV),
    _price(_DATED, _BLACK),
    _price(sj.Barrier(_PUT, 0.5, 80, 125, monitoring=3, exercise="american"), _BLACK),
    _price(_AMERICAN, _BLACK, _DIVIDEND),
    _price(_ASIAN, _CEV),
    _price(_CLIQUET, _CEV),
    _price(sj.Scripted([0.25, 0.5], _running_sum, bounds=(0, 2)), _BLACK),
    _price(_EUROPEAN, _KOU),
    _price(_DATED, _KOU),
    _price(sj.Barrier(_PUT, 0.5, 80, rebate=sj.Payoff(np.sqrt)), _KOU),
    _price(_ASIAN, _KOU),
    _price(_CLIQUET, _KOU),
    _price(sj.Recursion(sj.Call(0.1), 0.5, 2, h=np.abs), _KOU),
    _price(_EUROPEAN, _HESTON),
    _price(_EUROPEAN, sj.PiecewiseHeston(0.04, [0.25, 0.5], 2.0, 0.04, [0.3, 0.4], -0.5)),
    _price(_AMERICAN, _HESTON),
    _price(_DATED, _HESTON),
    _price(sj.Autocallable([0.25, 0.5], 1.0, 0.02, 100, protection=0.7), _HESTON),
    _price(sj.Parisian(_PUT, 0.5, 0.1, 90), _HESTON),
    _price(sj.Barrier(_PUT, 0.5, 80, window=(0.1, 0.3)), _BLACK),
    _price(_AMERICAN, _KOU),
    _price(_BARRIER, sj.VarianceGamma(0.2, 0.3, -0.2)),
    _price(sj.Lookback("put", 0.5), _CEV),
    _price(_DATED, sj.LocalVol(lambda prices, time: 0.2 + 0.1 * time)),
    _price(_EUROPEAN, _CTMC_HESTON),
    _price(_AMERICAN, _CHAIN),
    _price(sj.ZeroCouponBond(1.0), sj.Vasicek(0.03, 0.5, 0.03, 0.01), None),
    _price(sj.European(sj.WorstOf(_PUT), 0.5), sj.MultiAsset([_BLACK] * 2, 0.5), [_MARKET] * 2),
    lambda: sj.greeks(_BARRIER, _BLACK, _MARKET),
    lambda: sj.implied_volatility(6.0, _EUROPEAN, _MARKET),
    lambda: sj.implied_volatility(6.0, _AMERICAN, _MARKET),
    lambda: sj.calibrate(_HESTON, _QUOTES, _MARKET, max_evaluations=2),
    lambda: sj.calibrate(_CEV, _QUOTES, _MARKET, max_evaluations=2),
    lambda: sj.calibrate(_CTMC_HESTON, _QUOTES, _MARKET, max_evaluations=2),
    lambda: sj.quote_risk(_BARRIER, sj.fit_local_vol(_QUOTES, _MARKET), _MARKET),
    lambda: _exponential(_BLACK, 3000),
    lambda: sj.chains.Chain.from_model(_KOU, np.geomspace(50, 200, 5000)),
    _simulate(_BARRIER, _KOU),
    _simulate(_BARRIER, _CEV),
    _simulate(_BARRIER, _HESTON),
    _simulate(_BARRIER, sj.SABR(2.0, 0.5, 0.3, -0.3)),
    _simulate(_BARRIER, _CHAIN),
    lambda: jump_count_sum(sj.Asian(_PUT, 0.5), _CHAIN, _MARKET),
)


def kernels() -> dict[Callable[..., Any], Kernel]:
    """All of them, including those of modules that are imported only on first use."""
    for module in pkgutil.walk_packages(sj.__path__, "sojourn."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    return KERNELS


def run(advance: Callable[[int], None] = lambda count: None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about accuracy.
        for call in CALLS:
            call()
            advance(1)


def unreached() -> list[str]:
    """The kernels that this process has not called."""
    idle = (function for function, kernel in kernels().items() if kernel.dispatcher is None)
    return sorted(f"{function.__module__}.{function.__name__}" for function in idle)
