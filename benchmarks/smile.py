"""Local and local-stochastic volatility, and risk by quote, against QuantLib.

The quotes are seeded ones in the shape of the DAX's. For your own, run
``python -m benchmarks.smile FILE`` on a CSV with the columns spot, strike, days, zero_rate and
implied_vol. Every fit is repriced by its library's own pricer, and never on the fit's grid.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import sojourn as sj
from benchmarks import calibration, fitted, peers
from benchmarks.timing import race, report, show

#: The seeded quotes' noise, in volatility, which leaves a few butterflies negative.
_NOISE = 1.2e-3


def _read(path: str | None) -> tuple[dict[str, Any], sj.Market]:
    if path is None:
        quotes = calibration.seeded_quotes(_NOISE)
        columns = (each.ravel() for each in np.broadcast_arrays(*quotes.values()))
        return dict(zip(quotes, columns, strict=True)), calibration.MARKET
    table = np.genfromtxt(path, delimiter=",", names=True)
    days, first = np.unique(table["days"], return_index=True)
    market = sj.Market(table["spot"][0], sj.Curve(days / 365, table["zero_rate"][first]))
    return {name: table[name] for name in ("days", "strike", "implied_vol")}, market


def _basis_points(values: Any, quotes: dict[str, Any], market: sj.Market) -> float:
    """The root mean square distance from the quotes, of these values of `_options`."""
    volatilities = sj.implied_volatility(values, _options(quotes, market), market, errors="nan")
    return 1e4 * float(np.sqrt(np.nanmean((volatilities - quotes["implied_vol"]) ** 2)))


def _options(quotes: dict[str, Any], market: sj.Market) -> list[sj.European]:
    return [
        sj.European((sj.Call if strike > market.spot else sj.Put)(strike), days / 365)
        for days, strike in zip(quotes["days"], quotes["strike"], strict=True)
    ]


def _timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.perf_counter(), run()
    return time.perf_counter() - start, result


def _ours(name: str, quotes: dict[str, Any], market: sj.Market, under: Any) -> None:
    """Reports the fit, a barrier under it, and that one's risk."""
    seconds, fit = _timed(functools.partial(sj.fit_local_vol, quotes, market, under=under))
    trades = [(option, fit.model, market) for option in _options(quotes, market)]
    values = [each.value for each in sj.price_many(trades)]
    misfit, most = _basis_points(values, quotes, market), 20 if under else 12
    report(f"{name}, in basis points", f"fitted in {show(seconds)}", misfit, most=most)
    barrier = sj.Barrier(sj.Call(market.spot), 1.0, lower=0.85 * market.spot)
    price = functools.partial(sj.price, barrier, fit.model, market)
    one, risk = race(price, functools.partial(sj.quote_risk, barrier, fit, market))
    figures, unit = f"{price()!r} in {show(one)}", fitted.unit()
    report(
        f"A barrier under it, in units of {show(unit)}",
        figures,
        one / unit,
        most=20 if under else 1,
    )
    report("Its risk by quote, in prices", show(risk), risk / one, most=10)


def surfaces(path: str | None = None) -> None:
    warnings.simplefilter("ignore", UserWarning)
    quotes, market = _read(path)
    fitted.unit()
    _ours("Local volatility", quotes, market, None)
    for scheme in ("PiecewiseConstant", "Linear", "CubicSpline"):
        seconds, local = _timed(functools.partial(peers.andreasen_huge, quotes, market, scheme))
        values = peers.under_local(_options(quotes, market), local, market)
        misfit = _basis_points(values, quotes, market)
        print(f"Andreasen-Huge, {scheme}: {misfit:.1f} bp, fitted in {show(seconds)}")
    _ours(
        "Heston with leverage",
        quotes,
        market,
        sj.calibrate(calibration.START, quotes, market).model,
    )


if __name__ == "__main__":
    surfaces(*sys.argv[1:])
