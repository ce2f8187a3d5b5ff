"""Calibration and American implied volatilities, against QuantLib."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import sojourn as sj
from benchmarks import peers
from benchmarks.heston import FITTED
from benchmarks.timing import race, report, show

START, MARKET = sj.Heston(0.1, 1.0, 0.1, 0.5, -0.5), sj.Market(4468.17, 0.037)


def seeded_quotes(spread: float = 0.013) -> dict[str, Any]:
    """104 quotes in the shape of the DAX's, from the fitted model with seeded noise."""
    strikes, noise = np.r_[3400:4401:200, 4500, 4600:5601:200], np.random.default_rng(0)
    days, volatilities = np.array([14, 42, 77, 168, 259, 343, 525, 700]), []
    for expiry in days / 365:
        option = sj.European(sj.Call(strikes), expiry)
        worth = sj.price(option, FITTED, MARKET, tol=1e-8).value
        volatilities.append(
            sj.implied_volatility(worth, option, MARKET) + noise.normal(0, spread, 13)
        )
    return {"days": days[:, None], "strike": strikes, "implied_vol": np.array(volatilities)}


def _fit(start: Any, quotes: dict[str, Any]) -> Callable[[], float]:
    """A call that returns the squared error in volatility points."""
    return lambda: 1e4 * float(np.sum(sj.calibrate(start, quotes, MARKET).residuals ** 2))


def heston() -> None:
    run = _fit(START, quotes := seeded_quotes())
    # The peer gets its cheapest quadrature that reaches the same minimum.
    fit = functools.partial(peers.heston_calibration, START, quotes, MARKET)
    order = next(n for n in (16, 24, 32, 48, 64, 96, 144) if abs(fit(n)() - run()) < 0.01)
    ours, theirs, default = race(run, fit(order), fit(144))
    figures = (
        f"Sojourn {show(ours)} (squared error {run():.3f}); QuantLib {show(theirs)} "
        f"({fit(order)():.3f}, {order} points), {show(default)} on its default of 144"
    )
    report("Heston calibration to 104 quotes, QuantLib", figures, theirs / ours, 4)


def chains() -> None:
    """QuantLib fits neither model, so its Heston fit is the unit of time."""
    quotes = seeded_quotes()
    starts = sj.CEV(0.3 * MARKET.spot**0.5, 0.5), sj.CTMCHeston(**vars(START), states=40)
    runs = [_fit(start, quotes) for start in starts]
    unit, *times = race(peers.heston_calibration(START, quotes, MARKET, 24), *runs)
    for start, run, seconds in zip(starts, runs, times, strict=True):
        name = f"{type(start).__name__} calibration, over QuantLib's of Heston on 24 points"
        figures = f"Sojourn {show(seconds)} (squared error {run():.3f}); QuantLib {show(unit)}"
        report(name, figures, seconds / unit, most=28)


def _chain(market: sj.Market, count: int) -> tuple[list[float], list[sj.American], Any]:
    """Seeded American puts that have time value: their prices, themselves, and volatilities."""
    random = np.random.default_rng(0)
    strikes, sigmas = random.uniform(80, 110, count), random.uniform(0.2, 0.5, count)
    expiries = random.integers(30, 730, count) / 365
    puts = [sj.American(sj.Put(k), t) for k, t in zip(strikes, expiries, strict=True)]
    models = map(sj.BlackScholes, sigmas)
    values = [sj.price(*each, market, tol=1e-5).value for each in zip(puts, models, strict=True)]
    return values, puts, sigmas


def american() -> None:
    market = sj.Market(100, 0.05, 0.01)
    values, puts, sigmas = _chain(market, 100)
    run = functools.partial(sj.implied_volatility, values, puts, market)
    peer = peers.implied_volatilities(values, puts, market)
    ours, theirs = race(run, peer)
    figures = (
        f"Sojourn {show(ours)} (worst error {np.abs(run() - sigmas).max():.0e}); "
        f"QuantLib {show(theirs)} (worst error {np.abs(peer() - sigmas).max():.0e})"
    )
    report("100 American implied volatilities, impliedVolatility", figures, theirs / ours, 5)
    market = sj.Market(100, 0.05, dividends=[(0.2, 1), (0.7, 1), (1.2, 1)])
    values, puts, _ = _chain(market, 5)
    (seconds,) = race(functools.partial(sj.implied_volatility, values, puts, market))
    figures = f"{show(seconds / 5)} a quote"
    report("The same with cash dividends, over flat rates", figures, seconds / 5 / (ours / 100))
