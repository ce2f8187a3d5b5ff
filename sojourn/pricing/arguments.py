"""Check a caller's contract, model and market, and turn them into a job."""

import math
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._overrides import overrides, refusal
from sojourn.contracts.accumulators import Extremum
from sojourn.contracts.terms import SAME_TIME, Contract, Terms
from sojourn.errors import InputError, UnsupportedError
from sojourn.market import Curve, Market, accrued, knots
from sojourn.models.base import Asset
from sojourn.models.discounting import Discounting
from sojourn.models.subclasses import as_defined, check_stationary
from sojourn.pricing.job import Job, Scenario

DEFAULT_TOL = 1e-5
MAX_ELEMENTS = 1_000_000
_MAX_ACCRUED = 100.0
# The least that stands in for the spot in the default tolerance of a claim on a short rate.
_TYPICAL_RATE = 0.01


def check_contract(contract: Any) -> Terms:
    if not isinstance(contract, Contract):
        raise check.reject("contract", "a contract, such as European(Call(100), 1.0)", contract)
    if overrides(contract):
        raise refusal(contract, "pass it as an argument")
    terms = contract._terms()
    payoff = terms.payoff._as_defined()
    return terms if payoff is terms.payoff else terms._replace(payoff=payoff)


def check_market(market: Any) -> Market:
    if not isinstance(market, Market):
        raise check.reject("market", "a Market, such as Market(spot=100, rate=0.05)", market)
    if overrides(market):
        raise refusal(market, "pass a number or a Curve as an argument")
    return market


def check_model(model: Any) -> Any:
    """The model that its public methods define."""
    if not isinstance(model, Asset | Discounting):
        raise check.reject("model", "a model, such as BlackScholes(0.2)", model)
    return as_defined(model)


def check_own_rates(model: Discounting, market: Any) -> None:
    if market is not None and isinstance(check_market(market).rate, Curve) and model._own_rates:
        raise UnsupportedError(
            f"{model._name} has its own rates, and cannot follow the market's curve; "
            "leave the market out, or fit the model's parameters to that curve"
        )


def _paying(market: Market, expiry: float) -> bool:
    return any(time <= expiry + SAME_TIME for time, _ in market.dividends)


def _on_states(model: Discounting, market: Any, method: Any, expiry: float) -> tuple[Any, Market]:
    """Today's state, and a market with the rate that is still to be added to the model's own."""
    if method not in (None, "chain"):
        raise UnsupportedError(f"{model._name} is priced by method='chain' alone")
    if market is None:
        return model._starts(None), Market(1.0)
    check_own_rates(model, market)
    if _paying(market, expiry) and hasattr(model, "states"):
        raise UnsupportedError(
            "a cash dividend would move a MarkovChain off its states; build it into the chain"
        )
    return model._starts(market.spot), Market(1.0, 0.0 if model._own_rates else market.rate)


def make_job(
    contract: Any, model: Any, market: Any, tol: Any, method: Any = None
) -> tuple[Job, tuple[int, ...]]:
    terms, model = check_contract(contract), check_model(model)
    expiry = terms.expiry
    check.choice("method", method, (None, "chain", "fourier", "subordination"))
    if isinstance(model, Discounting):
        spot, market = _on_states(model, market, method, expiry)
        chosen, terms = "chain", terms.widened()
        if terms.bond is not None and terms.bond.riskless and hasattr(model, "recovery"):
            raise UnsupportedError(
                "a caplet's rate is free of default; price it under the short rate alone, or use "
                "a BondOption on the issuer's bond"
            )
        if not (model._finite or terms.level):
            terms = terms._replace(level=max(abs(float(spot)), _TYPICAL_RATE))
    else:
        spot = check_market(market).spot
        if terms.bond is not None:
            raise UnsupportedError(
                "an option on a bond needs a short rate: use CIR, Vasicek or a MarkovChain"
            )
        model._check(expiry)
        check_stationary(model, spot if isinstance(spot, float) else spot.flat[0], expiry)
        chosen = _method(terms, model, method, _paying(market, expiry))
    for name in ("rate", "dividend_yield"):
        for time in (*knots(market, expiry), expiry):
            if abs(total := accrued(getattr(market, name), time)) > _MAX_ACCRUED:
                raise check.reject(f"{name} × time", f"within ±{_MAX_ACCRUED:g}", total)
    strikes = terms.payoff._strikes()
    shape: tuple[int, ...] = ()
    if isinstance(spot, float) and isinstance(strikes, float):
        spots, rows = np.array([spot]), np.zeros(1, np.intp)
    else:
        shape = broadcast({"strike": strikes, "spot": spot})
        spots = np.broadcast_to(spot, shape).flatten()
        rows = np.broadcast_to(np.arange(np.size(strikes)).reshape(np.shape(strikes)), shape)
        rows = rows.flatten()
        if np.ndim(strikes) > 1:
            terms = terms._replace(payoff=terms.payoff._with_strikes(np.ravel(strikes)))
    tols = np.empty(spots.size)
    if tol is not None:
        tols[:] = check.number("tol", tol, above=0)
    elif isinstance(spot, float):
        tols[:] = DEFAULT_TOL * _scale(terms, spot)
    else:
        tols[:] = [DEFAULT_TOL * _scale(terms, each) for each in spots.tolist()]
    dividends = [
        (0.0 if time < SAME_TIME else min(time, expiry), cash)
        for time, cash in market.dividends
        if time <= expiry + SAME_TIME
    ]
    return Job(
        terms,
        [Scenario.of(model, market)],
        dividends,
        spots,
        rows,
        tols,
        None,
        chosen,
        method is None,
    ), shape


def _method(terms: Terms, model: Asset, method: Any, paying: bool) -> str:
    dated = not terms.american and (terms.monitoring is not None or not terms.has_barrier)
    if isinstance(terms.path, Extremum):
        dated = terms.path.times is not None
    elif terms.path is not None:
        applies = (model._state_free or model._additive() is not None) and not paying
        if method == "subordination" or (method == "fourier" and not applies):
            raise UnsupportedError(
                "on this contract, method 'fourier' needs a characteristic function and no cash "
                "dividends, and 'subordination' does not apply; use method='chain'"
            )
        return str(method or ("fourier" if applies else "chain"))
    if method is None:
        return "fourier" if dated and model._state_free else "chain"
    additive, name = None if method == "chain" else model._additive(), model._name
    if method == "fourier" and additive is None and not model._state_free:
        raise UnsupportedError(f"{name} has no characteristic function; use method='chain'")
    if method == "fourier" and not dated:
        raise UnsupportedError(
            "method 'fourier' needs dates for a barrier, lookback or early exercise; "
            "use method='chain'"
        )
    if method == "subordination" and (additive is None or additive._tilt() is None):
        raise UnsupportedError(
            f"subordination applies to CGMY, VarianceGamma and NIG; for {name} use method='chain'"
        )
    return str(method)


def broadcast(arrays: dict[str, Any]) -> tuple[int, ...]:
    """The shape to which these named arguments broadcast."""
    shapes, names = [np.shape(array) for array in arrays.values()], " and ".join(arrays)
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise check.reject(names, "arrays whose shapes broadcast together", shapes) from None
    if math.prod(shape) > MAX_ELEMENTS:
        raise InputError(f"{names} must make at most {MAX_ELEMENTS:,} prices; got shape {shape}")
    return shape


def _scale(terms: Terms, spot: float) -> float:
    return max(terms.payoff._scale(terms.level or abs(spot) or 1.0), terms.rebate_size()) or 1.0
