"""Check a caller's contract, model and market, and turn them into a job."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Index
from sojourn._floats import NOISE
from sojourn._overrides import overrides, refusal
from sojourn.contracts.base import check_contract, check_floor, claim_of
from sojourn.contracts.claim import AT_ZERO, SAME_TIME, Claim
from sojourn.contracts.combination import Combination
from sojourn.contracts.payments import Fixed
from sojourn.errors import InputError, UnsupportedError
from sojourn.market import NO_DROP, Curve, Drop, Market, Markets, accrued, drops, knots
from sojourn.models.process import Process, required
from sojourn.models.subclasses import process_of
from sojourn.pricing import routes, translation
from sojourn.pricing.job import TYPICAL_RATE, Job, Scenario, Underlying

#: The default tolerance, as a share of the contract's scale.
DEFAULT_TOL = 1e-5
MAX_ELEMENTS = 1_000_000
#: A rate times a time beyond this would take prices and discounts too near overflow.
_MAX_ACCRUED = 100.0


def check_market(market: Any, floor: float = 0.0) -> Market:
    """For a model whose spots are above `floor`."""
    if not isinstance(market, Market):
        raise check.reject("market", "a Market, such as Market(spot=100, rate=0.05)", market)
    if overrides(market):
        raise refusal(market, "pass a number or a Curve as an argument")
    check_floor("spot", market.spot, False, floor)
    return market


def floors(process: Process) -> tuple[float, float]:
    """The model's bounds from below: on a spot, and on a contract's strikes and barriers."""
    if (signed := process.signed) is None:
        return 0.0, 0.0
    return signed.floor, signed.floor if signed.absorbs else -math.inf


def check_time_limit(time_limit: Any, name: str = "time_limit") -> float | None:
    return None if time_limit is None else check.number(name, time_limit, above=0)


def check_own_rates(process: Process, market: Any) -> None:
    curve = market is not None and isinstance(check_market(market).rate, Curve)
    if curve and required(process.states).own_rates:
        raise UnsupportedError(
            f"{process.name} has its own rates, and cannot follow the market's curve; "
            "leave the market out, or fit the model's parameters to that curve"
        )


def _on_states(claim: Claim, process: Process, market: Any) -> tuple[Claim, Any, Market]:
    """Also today's state, and a market with the rate that is still to add to the model's own."""
    states = required(process.states)
    check_own_rates(process, market)
    if market and states.listed and drops(market, claim.horizon + SAME_TIME):
        raise UnsupportedError(
            "a dividend would move a MarkovChain off its states; build it into the chain"
        )
    spot = states.starts(market and market.spot)
    if claim.bond is not None and claim.bond.riskless and states.defaultable:
        raise UnsupportedError(
            "a caplet's rate is free of default; price it under the short rate alone, or use "
            "a BondOption on the issuer's bond"
        )
    if not (states.finite or claim.typical):
        claim = claim._replace(typical=max(abs(float(spot)), TYPICAL_RATE))
    rate = 0.0 if market is None or states.own_rates else market.rate
    return claim._replace(knock=claim.knock.widened()), spot, Market(1.0, rate)


def _dividends(market: Market, expiry: float) -> list[tuple[float, Drop]]:
    """Those that only rounding parts from today or from expiry fall then."""
    dated: dict[float, Drop] = {}
    for time, drop in drops(market, expiry + SAME_TIME):
        time = 0.0 if time < SAME_TIME else min(time, expiry)
        dated[time] = dated.get(time, NO_DROP).then(drop)
    return list(dated.items())


def _check_accrued(market: Market, claim: Claim) -> None:
    expiry = claim.horizon
    for time in (*knots(market, expiry), expiry, claim.payment or expiry):
        for name, rate in (("rate", market.rate), ("dividend_yield", market.dividend_yield)):
            if abs(total := accrued(rate, time)) > _MAX_ACCRUED:
                raise check.reject(f"{name} × time", f"within ±{_MAX_ACCRUED:g}", total)


def _elements(
    claim: Claim, spots: dict[str, Any]
) -> tuple[Claim, tuple[int, ...], Index, list[Array]]:
    """The claim with its strikes in a row, the shape, and each element's strike and spots."""
    strikes = claim.payoff.strikes
    shape = broadcast({"strike": strikes} | spots)
    rows = np.broadcast_to(np.arange(np.size(strikes)).reshape(np.shape(strikes)), shape)
    if np.ndim(strikes) > 1:
        claim = claim.with_strikes(np.ravel(strikes))
    return (
        claim,
        shape,
        rows.flatten(),
        [np.broadcast_to(x, shape).flatten() for x in spots.values()],
    )


def _reads_several(claim: Claim) -> bool:
    inner = claim.underlying is not None and _reads_several(claim.underlying)
    return inner or claim.combination is not None or bool(claim.knock.each)


def _check_markets(markets: Any, processes: Sequence[Process], claim: Claim) -> None:
    if not isinstance(markets, list | tuple) or len(markets) != len(processes):
        allowed = f"a list with a Market for each of the {len(processes)} assets"
        raise check.reject("market", allowed, markets)
    for k, (market, process) in enumerate(zip(markets, processes, strict=True)):
        try:
            spot = check_market(market, floors(process)[0]).spot
            process.check(float(np.ravel(spot)[0]), claim.horizon)
            _check_accrued(market, claim)
        except InputError as error:
            raise InputError(f"in market[{k}], {error}") from None
        end = claim.payment or claim.horizon or 1.0
        for time in (*knots(market, end), *knots(markets[0], end), end):
            if abs(accrued(market.rate, time) - accrued(markets[0].rate, time)) > NOISE:
                raise InputError(
                    f"the markets must share one rate, since the assets are in one currency; "
                    f"market[0] has {markets[0].rate!r} and market[{k}] has {market.rate!r}"
                )


def _check_barriers(claim: Claim, processes: Sequence[Process]) -> None:
    each = claim.knock.each
    if claim.has_barrier and len(each) != len(processes):
        raise InputError(
            "lower and upper must be lists with a level or None for each of the "
            f"{len(processes)} assets; got {len(each) or 1}"
        )
    for k, (knock, process) in enumerate(zip(each, processes, strict=False)):
        for _, lower, upper, _ in knock.schedule(claim.expiry):
            if lower:
                check_floor(f"lower[{k}]", lower * (lower != AT_ZERO), False, floors(process)[1])
            check_floor(f"upper[{k}]", upper, False, floors(process)[1])


def _on_assets(
    claim: Claim, process: Process, markets: Any, tol: Any, method: Any
) -> tuple[Job, tuple[int, ...]]:
    processes, combination = required(process.assets).processes, claim.combination
    plain = not (
        claim.rule or claim.statistic or claim.bond or claim.underlying or claim.knock.clock
    )
    if combination is None and not (plain and isinstance(claim.payoff, Fixed)):
        raise InputError(
            "contract must be on several assets under a MultiAsset: a European, Bermudan, American "
            "or Barrier whose payoff is a Spread, Basket, BestOf or WorstOf, or an Autocallable "
            "with a list for reference"
        )
    combination = (combination or Combination(0)).of(len(processes))
    _check_barriers(claim, processes)
    _check_markets(markets, processes, claim)
    named = {f"market[{k}].spot": market.spot for k, market in enumerate(markets)}
    claim, shape, rows, spots = _elements(claim, named)
    prices = np.stack(spots, axis=1)
    moves = [
        each.signed.spread(float(own.max()), claim.horizon) if each.signed else 0.0
        for each, own in zip(processes, spots, strict=True)
    ]
    typical = combination.size(np.maximum(np.abs(prices), moves)) or 1.0
    claim = claim.combining(combination, typical=typical)
    tol = DEFAULT_TOL * claim.scale(typical) if tol is None else check.number("tol", tol, above=0)
    assets = [
        Underlying(own, _dividends(market, claim.horizon))
        for own, market in zip(spots, markets, strict=True)
    ]
    scenarios, tols = [Scenario(process, Markets.of(markets))], np.full(rows.size, tol)
    job = Job(claim, scenarios, (), combination(prices), rows, tols, None, method)
    return job._replace(assets=assets), shape


def make_job(
    contract: Any, model: Any, market: Any, tol: Any, method: Any = None
) -> tuple[Job, tuple[int, ...]]:
    """The job, and the shape of its elements."""
    check_contract(contract)  # Swapped arguments are named by the first.
    process = process_of(model)
    check.choice("method", method, (None, *routes.METHODS))
    if process.assets is not None:
        return _on_assets(claim_of(contract, -math.inf), process, market, tol, method)
    spot_floor, strike_floor = floors(process)
    claim = claim_of(contract, strike_floor)
    expiry = claim.horizon
    if _reads_several(claim):
        raise check.reject("model", "a MultiAsset for a contract on several assets", model)
    if process.states is not None:
        claim, spot, market = _on_states(claim, process, market)
    else:
        spot = check_market(market, spot_floor).spot
        process.check(spot if isinstance(spot, float) else spot.flat[0], expiry)
    if process.signed is not None:
        translation.check(claim, process, market)
    _check_accrued(market, claim)
    strikes = claim.payoff.strikes
    shape: tuple[int, ...] = ()
    if isinstance(spot, float) and isinstance(strikes, float):
        spots, rows = np.array([spot]), np.zeros(1, np.intp)
    else:
        claim, shape, rows, (spots,) = _elements(claim, {"spot": spot})
    tols = np.empty(spots.size)
    if tol is not None:
        tols[:] = check.number("tol", tol, above=0)
    elif isinstance(spot, float):
        tols[:] = DEFAULT_TOL * translation.scale(claim, process, spot)
    else:
        tols[:] = [DEFAULT_TOL * translation.scale(claim, process, x) for x in spots.tolist()]
    dividends = (
        _dividends(market, expiry) if market.dividends or market.proportional_dividends else []
    )
    claim.knock.check_spots(spots)
    job = Job(claim, [Scenario.of(process, market)], dividends, spots, rows, tols, None, method)
    if method is not None or claim.bond is not None:
        routes.check(job)  # A trade that needs no grid must still not ignore these.
    return job, shape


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
