"""Exact prices, where a formula exists."""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._overrides import overrides, refusal
from sojourn.contracts import (
    Asian,
    Barrier,
    Call,
    Cash,
    DigitalCall,
    DigitalPut,
    European,
    Lookback,
    Put,
    VarianceSwap,
)
from sojourn.contracts.base import claim_of
from sojourn.contracts.claim import SAME_TIME
from sojourn.contracts.payments import TwoLines
from sojourn.errors import UnsupportedError
from sojourn.market import Curve, Market, accrued, drops
from sojourn.models import CEV, BlackScholes, Defaultable, Heston
from sojourn.models.discounting import Discounting
from sojourn.models.short_rates import Affine
from sojourn.models.subclasses import process_of
from sojourn.pricing.arguments import (
    broadcast,
    check_market,
    check_own_rates,
)
from sojourn.pricing.cautions import caution
from sojourn.validation import affine, cev, lognormal, paths

_COVERED = (
    "closed forms cover standard payoffs without cash dividends, with sigma and expiry above 0: "
    "Europeans under BlackScholes; and with flat rates, Europeans under CEV (beta < 1), continuous "
    "barriers with a fixed rebate, continuous lookbacks and geometric Asians under BlackScholes, "
    "variance swaps on log returns under Heston and Bates, and zero-coupon bonds and European "
    "options on them under CIR and Vasicek. Use price() for the rest"
)


def closed_form(contract: Any, model: Any, market: Market | None = None) -> float | Array:
    """The exact price of a European, barrier, lookback, geometric Asian, variance swap or bond.

    Raises
    ------
    UnsupportedError
        If there is no formula for this combination.

    Examples
    --------
    >>> import sojourn as sj
    >>> option = sj.Barrier(sj.Call(100), expiry=1.0, lower=90)
    >>> round(closed_form(option, sj.BlackScholes(0.25), sj.Market(100, 0.05, 0.02)), 10)
    8.1388105476
    """
    claim, process, payoff = (
        claim_of(contract),
        process_of(model),
        getattr(contract, "payoff", None),
    )
    if overrides(payoff) or process.model is not model:
        redefined = payoff if overrides(payoff) else model
        raise refusal(redefined, "no formula is known for it, so use price()")
    if isinstance(model, Discounting):
        check_own_rates(process, market)
        values = _on_rates(contract, model)
    else:
        values = _on_asset(contract, model, check_market(market))
    caution(claim, process, market)
    return values


def _on_asset(contract: Any, model: Any, market: Market) -> float | Array:
    if not _covered(contract, model, market):
        raise UnsupportedError(_COVERED)
    strikes = contract._claim().payoff.strikes
    shape = broadcast({"strike": strikes, "spot": market.spot})
    values = [_one(contract, model, market, *pair) for pair in np.broadcast(market.spot, strikes)]
    return np.reshape(values, shape) if shape else values[0]


def _on_rates(contract: Any, model: Any) -> float | Array:
    parts = [model]
    if isinstance(model, Defaultable) and not model.recovery:
        parts = [model.rate, model.intensity]
    if not all(isinstance(part, float | Affine) and getattr(part, "sigma", 1) for part in parts):
        raise UnsupportedError(_COVERED)
    claim = contract._claim()
    expiry, payoff, bond = claim.expiry, claim.payoff, claim.bond
    if claim.pays_recovery:
        return math.prod(
            math.exp(-part * expiry) if isinstance(part, float) else affine.bond(part, expiry)
            for part in parts
        )
    if (
        len(parts) > 1
        or bond is None
        or bond.times.size > 1
        or claim.dates().size
        or not (expiry and isinstance(payoff, TwoLines))
    ):
        raise UnsupportedError(_COVERED)
    maturity, values = float(bond.times[0]), []
    far, near = affine.bond(model, maturity), affine.bond(model, expiry)
    for strike in np.ravel(payoff.strikes).tolist():
        low, rise, high, slope = payoff.with_strikes(strike).lines()
        asset, cash = affine.above(model, expiry, maturity, strike)
        below = low * (near - cash) + rise * (far - asset)
        values.append(below + high * cash + slope * (asset - strike * cash))
    return np.reshape(values, np.shape(payoff.strikes)) if np.ndim(payoff.strikes) else values[0]


def _covered(contract: Any, model: Any, market: Market) -> bool:
    curved = isinstance(market.rate, Curve) or isinstance(market.dividend_yield, Curve)
    lognormal_model = isinstance(model, BlackScholes)
    if not hasattr(contract, "payoff") and not isinstance(contract, VarianceSwap | Lookback):
        return False
    if drops(market, contract.expiry + SAME_TIME) or contract.expiry == 0:
        return False
    if isinstance(contract, VarianceSwap):
        return isinstance(model, Heston) and contract.returns == "log" and not curved
    if isinstance(contract, Lookback):
        return lognormal_model and model.sigma > 0 and contract.monitoring is None and not curved
    if isinstance(contract, Asian):
        known = lognormal_model and contract.average == "geometric" and not curved
    elif isinstance(contract, Barrier):
        simple = contract.monitoring is None and contract.exercise == "european"
        known = lognormal_model and simple and not callable(contract.rebate) and not curved
    else:
        cev_model = isinstance(model, CEV) and model.beta < 1 and not curved
        known = isinstance(contract, European) and (lognormal_model or cev_model)
    return (
        known
        and isinstance(contract.payoff, Call | Put | DigitalCall | DigitalPut | Cash)
        and model.sigma > 0
    )


def _line(payoff: Any, strike: float) -> lognormal.Line:
    if isinstance(payoff, Call):
        return lognormal.Line(-strike, 1.0, strike, math.inf)
    if isinstance(payoff, Put):
        return lognormal.Line(strike, -1.0, 0.0, strike)
    high = strike if isinstance(payoff, DigitalPut) else math.inf
    return lognormal.Line(
        payoff.amount, 0.0, strike if isinstance(payoff, DigitalCall) else 0.0, high
    )


def _one(contract: Any, model: Any, market: Market, spot: float, strike: float) -> float:
    expiry = contract.expiry
    rate = accrued(market.rate, expiry) / expiry
    drift = rate - accrued(market.dividend_yield, expiry) / expiry
    if isinstance(contract, VarianceSwap):
        return math.exp(-rate * expiry) * (paths.realised_variance(contract, model, drift) - strike)
    law = lognormal.Law(float(spot), rate, drift, model.sigma, expiry)
    if isinstance(contract, Lookback):
        contract._claim().statistic.check_spot(float(spot))  # type: ignore[union-attr]
        return paths.lookback(contract, law, float(strike))
    line = _line(contract.payoff, float(strike))
    if isinstance(model, CEV):
        return cev.european(line, spot, rate, drift, model.sigma, model.beta, expiry)
    if isinstance(contract, Asian):
        return paths.geometric_law(contract, law).surviving(line, 0.0, math.inf)
    if isinstance(contract, European):
        return law.surviving(line, 0.0, math.inf)
    lower, upper = contract.lower or 0.0, contract.upper or math.inf
    alive = law.surviving(line, lower, upper)
    untouched = law.surviving(lognormal.Line(1.0, 0.0, 0.0, math.inf), lower, upper)
    if contract.knock == "in":
        return law.surviving(line, 0.0, math.inf) - alive + contract.rebate * untouched
    if contract.rebate_at == "expiry":
        return alive + contract.rebate * (math.exp(-rate * expiry) - untouched)
    return alive + contract.rebate * law.touch(lower, upper)
