"""QuantLib's pricers, in Sojourn's terms. Expiries must be whole days of a 365-day year."""

from collections.abc import Callable
from typing import Any

import QuantLib as ql

import sojourn as sj

_TODAY = ql.Date(4, 1, 2027)
ql.Settings.instance().evaluationDate = _TODAY


def _process(model: Any, market: Any) -> Any:
    days = ql.Actual365Fixed()
    rate, dividend_yield = (
        ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, level, days))
        for level in (market.rate, market.dividend_yield)
    )
    volatility = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), model.sigma, days)
    spot = ql.QuoteHandle(ql.SimpleQuote(market.spot))
    return ql.BlackScholesMertonProcess(
        spot, dividend_yield, rate, ql.BlackVolTermStructureHandle(volatility)
    )


def _option(contract: Any) -> Any:
    kind = ql.Option.Call if isinstance(contract.payoff, sj.Call) else ql.Option.Put
    payoff = ql.PlainVanillaPayoff(kind, contract.payoff.strike)
    expiry = _TODAY + round(contract.expiry * 365)
    if isinstance(contract, sj.American):
        return ql.VanillaOption(payoff, ql.AmericanExercise(_TODAY, expiry))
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
