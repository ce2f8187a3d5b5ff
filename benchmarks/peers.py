"""QuantLib's pricers, in Sojourn's terms. Expiries must be whole days of a 365-day year."""

from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

import sojourn as sj

_TODAY = ql.Date(4, 1, 2027)
ql.Settings.instance().evaluationDate = _TODAY


def _curve(level: Any) -> Any:
    if not isinstance(level, sj.Curve):
        return ql.FlatForward(_TODAY, level, ql.Actual365Fixed())
    times = [0.0, *level.times, level.times[-1] + 50]
    dates = [_TODAY + round(365 * time) for time in times]
    return ql.DiscountCurve(dates, [level.discount(t) for t in times], ql.Actual365Fixed())


def _curves(market: Any) -> list[Any]:
    return [ql.YieldTermStructureHandle(_curve(x)) for x in (market.rate, market.dividend_yield)]


def _process(model: Any, market: Any) -> Any:
    (rate, dividend_yield), days = _curves(market), ql.Actual365Fixed()
    volatility = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), model.sigma, days)
    spot = ql.QuoteHandle(ql.SimpleQuote(market.spot))
    return ql.BlackScholesMertonProcess(
        spot, dividend_yield, rate, ql.BlackVolTermStructureHandle(volatility)
    )


def _option(contract: Any) -> Any:
    kind = ql.Option.Call if isinstance(contract.payoff, sj.Call) else ql.Option.Put
    payoff = ql.PlainVanillaPayoff(kind, contract.payoff.strike)
    expiry = _TODAY + round(contract.expiry * 365)
    if isinstance(contract, sj.European):
        return ql.VanillaOption(payoff, ql.EuropeanExercise(expiry))
    if isinstance(contract, sj.American):
        return ql.VanillaOption(payoff, ql.AmericanExercise(_TODAY, expiry))
    if contract.upper:
        barriers = ql.DoubleBarrier.KnockOut, contract.lower, contract.upper
        return ql.DoubleBarrierOption(*barriers, 0.0, payoff, ql.EuropeanExercise(expiry))
    return ql.BarrierOption(
        ql.Barrier.DownOut, contract.lower, 0.0, payoff, ql.EuropeanExercise(expiry)
    )


def _pricer(contract: Any, engine: Any) -> Callable[[], float]:
    """A call that prices afresh, with the set-up left out of its time."""
    option = _option(contract)
    option.setPricingEngine(engine)

    def run() -> float:
        option.recalculate()
        return option.NPV()

    return run


SCHEMES = {
    "Douglas": (ql.FdmSchemeDesc.Douglas(), 0),
    "Douglas, damped": (ql.FdmSchemeDesc.Douglas(), 2),
    "TR-BDF2": (ql.FdmSchemeDesc.TrBDF2(), 0),
}


def finite_difference(
    contract: Any, model: Any, market: Any, states: int, steps: int, scheme: str
) -> Callable[[], float]:
    """An American or a down-and-out option."""
    american = isinstance(contract, sj.American)
    engine = ql.FdBlackScholesVanillaEngine if american else ql.FdBlackScholesBarrierEngine
    description, damping = SCHEMES[scheme]
    return _pricer(contract, engine(_process(model, market), steps, states, damping, description))


def fixed_point(contract: Any, model: Any, market: Any, scheme: Any) -> Callable[[], float]:
    """`scheme` is the name of one of QdFpAmericanEngine's, or (iterations, nodes, tolerance)."""
    if isinstance(scheme, str):
        scheme = getattr(ql.QdFpAmericanEngine, f"{scheme}Scheme")()
    else:
        scheme = ql.QdFpTanhSinhIterationScheme(*scheme)
    return _pricer(contract, ql.QdFpAmericanEngine(_process(model, market), scheme))


def implied_volatilities(values: Any, contracts: Any, market: Any) -> Callable[[], list[float]]:
    """By `impliedVolatility` with its defaults: an accuracy of 1e-4, on a grid of 100 × 100."""
    process, options = _process(sj.BlackScholes(0.2), market), [_option(c) for c in contracts]
    return lambda: [o.impliedVolatility(v, process) for o, v in zip(options, values, strict=True)]


HESTON_SCHEMES = {
    "Hundsdorfer": ql.FdmSchemeDesc.Hundsdorfer(),
    "modified Craig-Sneyd": ql.FdmSchemeDesc.ModifiedCraigSneyd(),
}


def two_assets(
    contract: Any, model: Any, markets: Any, states: int, steps: int, scheme: str
) -> Callable[[], float]:
    """A European call on a spread, or a Bermudan one on the best, on `states`² prices."""
    call = ql.PlainVanillaPayoff(ql.Option.Call, contract.payoff.payoff.strike)
    days = round(contract.expiry * 365)
    if isinstance(contract, sj.European):
        option = ql.BasketOption(ql.SpreadBasketPayoff(call), ql.EuropeanExercise(_TODAY + days))
    else:
        dates = [_TODAY + round(365 * time) for time in contract.dates]
        option = ql.BasketOption(ql.MaxBasketPayoff(call), ql.BermudanExercise(dates))
    processes = map(_process, model.models, markets)
    sizes = states, states, steps, 0, HESTON_SCHEMES[scheme]
    option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*processes, model.correlation, *sizes))

    def run() -> float:
        option.recalculate()
        return option.NPV()

    return run


def heston_process(model: Any, market: Any) -> Any:
    spot, parameters = ql.QuoteHandle(ql.SimpleQuote(market.spot)), vars(model).values()
    return ql.HestonProcess(*_curves(market), spot, *parameters)


def heston_grid(
    contract: Any, model: Any, market: Any, scheme: str, prices: int, variances: int, steps: int
) -> Callable[[], float]:
    kind = ql.FdHestonDoubleBarrierEngine if contract.upper else ql.FdHestonBarrierEngine
    heston = ql.HestonModel(heston_process(model, market))
    return _pricer(contract, kind(heston, steps, prices, variances, 0, HESTON_SCHEMES[scheme]))


def heston_european(
    contract: Any, model: Any, market: Any, steps: int, prices: int, variances: int
) -> Callable[[], float]:
    heston = ql.HestonModel(heston_process(model, market))
    return _pricer(contract, ql.FdHestonVanillaEngine(heston, steps, prices, variances))


def heston_calibration(start: Any, quotes: Any, market: Any, order: int) -> Callable[[], float]:
    """A call that fits from `start`, and returns the squared error in volatility points."""
    model = ql.HestonModel(heston_process(start, market))
    engine, first, helpers = ql.AnalyticHestonEngine(model, order), model.params(), []
    for days, strike, volatility in np.broadcast(*quotes.values()):
        terms = ql.Period(int(days), ql.Days), ql.NullCalendar(), market.spot, float(strike)
        quote, kind = (
            ql.QuoteHandle(ql.SimpleQuote(volatility)),
            ql.BlackCalibrationHelper.ImpliedVolError,
        )
        helpers.append(ql.HestonModelHelper(*terms, quote, *_curves(market), kind))
        helpers[-1].setPricingEngine(engine)

    def run() -> float:
        model.setParams(first)
        method, end = (
            ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8),
            ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8),
        )
        model.calibrate(helpers, method, end)
        return 1e4 * sum(helper.calibrationError() ** 2 for helper in helpers)

    return run


def heston_paths(model: Any, market: Any, paths: int, steps: int) -> Callable[[], float]:
    """A one-year call at the money, by quadratic-exponential steps."""
    spot, parameters = ql.QuoteHandle(ql.SimpleQuote(market.spot)), vars(model).values()
    scheme = ql.HestonProcess.QuadraticExponential
    process = ql.HestonProcess(*_curves(market), spot, *parameters, scheme)
    engine = ql.MCEuropeanHestonEngine(process, "pr", steps, requiredSamples=paths, seed=1)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, market.spot)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(_TODAY + 365))

    def run() -> float:
        option.setPricingEngine(engine)
        return option.NPV()

    return run


def heston_asian(contract: Any, model: Any, market: Any, paths: int) -> Any:
    """An option priced by simulation with its control variate, one step for each fixing."""
    count, strike = contract.fixings, contract.payoff.strike
    dates = [_TODAY + round(365 * contract.expiry * k / count) for k in range(1, count + 1)]
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    settings = {"requiredSamples": paths, "seed": 1, "timeSteps": count, "controlVariate": True}
    process = heston_process(model, market)
    option.setPricingEngine(ql.MCDiscreteArithmeticAPHestonEngine(process, "pr", **settings))
    return option


def andreasen_huge(quotes: Any, market: Any, scheme: str) -> Any:
    """The fitted local volatility."""
    options = ql.CalibrationSet()
    for days, strike, volatility in zip(*quotes.values(), strict=True):
        payoff = (sj.Call if strike > market.spot else sj.Put)(strike)
        options.push_back((_option(sj.European(payoff, days / 365)), ql.SimpleQuote(volatility)))
    kind, spot = ql.AndreasenHugeVolatilityInterpl, ql.QuoteHandle(ql.SimpleQuote(market.spot))
    fit = kind(options, spot, *_curves(market), getattr(kind, scheme), kind.CallPut)
    fit.calibrationError()
    local = ql.AndreasenHugeLocalVolAdapter(fit)
    local.enableExtrapolation()
    return local


def under_local(options: Any, local: Any, market: Any) -> list[float]:
    plain = _process(sj.BlackScholes(0.4), market)
    process = ql.GeneralizedBlackScholesProcess(
        *(plain.stateVariable(), plain.dividendYield(), plain.riskFreeRate()),
        *(plain.blackVolatility(), ql.LocalVolTermStructureHandle(local)),
    )
    engine = ql.FdBlackScholesVanillaEngine(process, 100, 300, 2, ql.FdmSchemeDesc.Douglas(), True)
    return [_pricer(option, engine)() for option in options]
