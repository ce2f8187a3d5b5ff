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
    Chooser,
    DigitalCall,
    DigitalPut,
    European,
    ForwardStart,
    Lookback,
    Put,
    RangeAccrual,
    VarianceSwap,
)
from sojourn.contracts.base import claim_of
from sojourn.contracts.claim import SAME_TIME, Claim
from sojourn.contracts.payments import TwoLines
from sojourn.contracts.statistics import Extremum
from sojourn.errors import UnsupportedError
from sojourn.market import Curve, Drop, Market, accrued, drops, joined
from sojourn.models import CEV, Bachelier, BlackScholes, Defaultable, Displaced, Heston
from sojourn.models.discounting import Discounting
from sojourn.models.subclasses import process_of
from sojourn.pricing.arguments import (
    broadcast,
    check_market,
    check_own_rates,
    floors,
)
from sojourn.pricing.cautions import caution
from sojourn.validation import affine, cev, displaced, lognormal, paths
from sojourn.validation.trade import each_spot

_COVERED = (
    "closed forms cover standard payoffs without cash dividends, with sigma and expiry above 0: "
    "Europeans under BlackScholes; and with flat rates and no dated dividends, Europeans under CEV "
    "(beta < 1); under BlackScholes, continuous barriers that do not change and have a fixed "
    "rebate, continuous lookbacks, geometric Asians, forward starts, choosers and range accruals "
    "with fixings; variance swaps on log returns that begin today, under Heston and Bates; and "
    "under CIR, Vasicek and HullWhite, zero-coupon bonds, and European options on bonds that are "
    "paid at expiry, unless a negative coupon follows a positive one. Use price() for the rest"
)


def closed_form(contract: Any, model: Any, market: Any = None) -> float | Array:
    """The exact price, for the contracts and models that have a formula.

    Under a `MultiAsset` of two `BlackScholes` models it is a quadrature, which is good to 1e-10 of
    the payoff's size, or to 1e-8 with a barrier on each asset.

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
    claim, payoff = claim_of(contract, -math.inf), getattr(contract, "payoff", None)
    spot_floor, strike_floor = floors(process := process_of(model))
    if process.assets is not None or claim.combination is not None or claim.knock.each:
        from sojourn.validation.two_assets import prices

        return each_spot(contract, model, market, lambda trade: prices(trade)[None], True)[0]
    claim_of(contract, strike_floor)
    if overrides(payoff) or process.model is not model:
        redefined = payoff if overrides(payoff) else model
        raise refusal(redefined, "no formula is known for it, so use price()")
    if isinstance(model, Discounting):
        check_own_rates(process, market)
        values = _on_rates(contract, model)
    elif isinstance(model, Bachelier | Displaced):
        values = displaced.european(claim, model, check_market(market, spot_floor))
    elif process.signed is not None:
        check_market(market, spot_floor)
        raise UnsupportedError(_COVERED)
    else:
        values = _on_asset(contract, model, check_market(market))
    caution(claim, process, market)
    return values


def _on_asset(contract: Any, model: Any, market: Market) -> float | Array:
    claim = claim_of(contract)
    if not _covered(contract, claim, model, market):
        raise UnsupportedError(_COVERED)
    strikes = claim.payoff.strikes
    shape = broadcast({"strike": strikes, "spot": market.spot})
    pairs = np.broadcast(market.spot, strikes)
    values = [_one(contract, claim, model, market, *map(float, pair)) for pair in pairs]
    return np.reshape(values, shape) if shape else values[0]


def _on_rates(contract: Any, model: Any) -> float | Array:
    parts = [model]
    if isinstance(model, Defaultable) and not model.recovery:
        parts = [model.rate, model.intensity]
    if not all(
        isinstance(part, float | affine.MODELS) and getattr(part, "sigma", 1) for part in parts
    ):
        raise UnsupportedError(_COVERED)
    claim = claim_of(contract)
    expiry, payoff, bond = claim.expiry, claim.payoff, claim.bond
    if claim.pays_recovery:
        return math.prod(
            math.exp(-part * expiry) if isinstance(part, float) else affine.bond(part, expiry)
            for part in parts
        )
    if (
        len(parts) > 1
        or bond is None
        or claim.dates().size
        or claim.payment is not None
        or not (expiry and isinstance(payoff, TwoLines))
    ):
        raise UnsupportedError(_COVERED)
    later = (bond.times > expiry + SAME_TIME) | (bond.times == bond.times[-1])
    times, places = np.unique(bond.times[later], return_inverse=True)
    amounts, values = np.bincount(places, bond.amounts[later]).astype(float), []
    if not affine.crosses_once(amounts):
        raise UnsupportedError(_COVERED)
    far = float(amounts @ [affine.bond(model, time) for time in times.tolist()])
    near = affine.bond(model, expiry)
    for strike in np.ravel(payoff.strikes).tolist():
        low, rise, high, slope = payoff.with_strikes(strike).lines()
        asset, cash = affine.above(model, expiry, times, amounts, strike)
        below = low * (near - cash) + rise * (far - asset)
        values.append(below + high * cash + slope * (asset - strike * cash))
    return np.reshape(values, np.shape(payoff.strikes)) if np.ndim(payoff.strikes) else values[0]


def _covered(contract: Any, claim: Claim, model: Any, market: Market) -> bool:
    curved = isinstance(market.rate, Curve) or isinstance(market.dividend_yield, Curve)
    drop = _drop(market, claim.expiry)
    standard = isinstance(
        getattr(contract, "payoff", Cash()), Call | Put | DigitalCall | DigitalPut | Cash
    )
    if drop.cash or not (standard and claim.expiry and getattr(model, "sigma", 1)):
        return False
    if isinstance(contract, European) and isinstance(model, BlackScholes):
        return True
    if curved or drop:
        return False
    if isinstance(contract, VarianceSwap):
        return isinstance(model, Heston) and contract.returns == "log" and not contract.past
    if isinstance(contract, European):
        return isinstance(model, CEV) and model.beta < 1
    if not isinstance(model, BlackScholes):
        return False
    if isinstance(contract, Barrier):
        fixed = claim.knock.dates is None and not claim.knock.stages
        return fixed and not (claim.american or callable(contract.rebate))
    return (
        (isinstance(contract, Lookback) and contract.monitoring is None)
        or (isinstance(contract, Asian) and contract.average == "geometric")
        or (isinstance(contract, ForwardStart) and contract.start < claim.expiry)
        or (isinstance(contract, Chooser) and contract.choice > 0)
        or (isinstance(contract, RangeAccrual) and claim.rule is not None)
    )


def _drop(market: Market, expiry: float) -> Drop:
    return joined(drop for _, drop in drops(market, expiry + SAME_TIME))


def _line(payoff: Any, strike: float) -> lognormal.Line:
    if isinstance(payoff, Call):
        return lognormal.Line(-strike, 1.0, strike, math.inf)
    if isinstance(payoff, Put):
        return lognormal.Line(strike, -1.0, 0.0, strike)
    high = strike if isinstance(payoff, DigitalPut) else math.inf
    return lognormal.Line(
        payoff.amount, 0.0, strike if isinstance(payoff, DigitalCall) else 0.0, high
    )


def _one(
    contract: Any, claim: Claim, model: Any, market: Market, spot: float, strike: float
) -> float:
    expiry = claim.expiry
    rate = accrued(market.rate, expiry) / expiry
    drift = rate - accrued(market.dividend_yield, expiry) / expiry
    due = math.exp(-accrued(market.rate, claim.paid_at(expiry)))
    if isinstance(contract, VarianceSwap):
        return due * (paths.realised_variance(contract, model, drift) - strike)
    law = lognormal.Law(spot * _drop(market, expiry).kept, rate, drift, model.sigma, expiry)
    lag = due / math.exp(-rate * expiry)
    if not isinstance(contract, Barrier):
        return lag * _at_expiry(contract, claim, model, law, strike)
    line, lower, upper = _line(contract.payoff, strike), claim.knock.lower, claim.knock.upper
    alive = lag * law.surviving(line, lower, upper)
    untouched = lag * law.surviving(lognormal.Line(1.0, 0.0, 0.0, math.inf), lower, upper)
    rebate = float(claim.rebate(0.0))
    if claim.knocks_in:
        return lag * law.european(line) - alive + rebate * untouched
    if not claim.knock.at_hit:
        return alive + rebate * (due - untouched)
    return alive + rebate * law.touch(lower, upper)


def _at_expiry(contract: Any, claim: Claim, model: Any, law: lognormal.Law, strike: float) -> float:
    """Of a contract whose only cash is due at expiry, as if it were paid then."""
    spot, rate, drift, sigma, expiry = law
    if isinstance(claim.statistic, Extremum):
        claim.statistic.check_spot(spot)
        return paths.lookback(contract, law, strike)
    if isinstance(contract, Chooser):
        return paths.chooser(contract.choice, law, strike)
    if isinstance(contract, RangeAccrual):
        return paths.range_accrual(contract, law)
    line = _line(contract.payoff, strike)
    if isinstance(model, CEV):
        return cev.european(line, spot, rate, drift, sigma, model.beta, expiry)
    if isinstance(contract, ForwardStart):
        later = law._replace(spot=1.0, expiry=expiry - contract.start)
        return spot * math.exp((drift - rate) * contract.start) * later.european(line)
    return (paths.geometric_law(contract, law) if isinstance(contract, Asian) else law).european(
        line
    )
