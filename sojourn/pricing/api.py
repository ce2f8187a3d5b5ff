"""The public entry points: `price` and `greeks`."""

import math
import warnings
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.payoffs import Cash, Forward
from sojourn.contracts.terms import Contract, Terms
from sojourn.errors import AccuracyWarning, UnsupportedError
from sojourn.market import Market, accrued
from sojourn.models.base import Model
from sojourn.models.discounting import Discounting
from sojourn.pricing.arguments import make_job
from sojourn.pricing.bumps import with_bumps
from sojourn.pricing.cautions import caution
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job
from sojourn.pricing.result import ExerciseBoundary, Result
from sojourn.pricing.valuation import value

_BY_TRANSFORM = ("swift", "elements")


def price(
    contract: Contract,
    model: Model,
    market: Market | None = None,
    *,
    tol: float | None = None,
    method: str | None = None,
) -> Result:
    """Price a contract to a tolerance.

    Parameters
    ----------
    contract, model, market
        An array of strikes and an array of spots broadcast against each other. A short-rate model
        needs no market.
    tol : float, optional
        The error allowed, in price units. By default 1e-5 of the contract's scale: the spot for a
        call or put, the amount for a digital or a touch.
    method : {None, "chain", "fourier", "subordination"}
        By default the Fourier method under a model with jumps where it applies, else the chain.

    Warns
    -----
    AccuracyWarning
        If `tol` was not reached. The result's ``converged`` is then false.
    UserWarning
        If a barrier is already breached, or the model does not use a part of the market.

    Examples
    --------
    >>> import sojourn as sj
    >>> option = sj.Barrier(sj.Call(100), expiry=1.0, lower=90)
    >>> result = sj.price(option, sj.BlackScholes(0.25), sj.Market(100, 0.05, 0.02), tol=1e-7)
    >>> round(result.value, 6), result.converged
    (8.138811, True)
    """
    result, shortfall = evaluate(contract, model, market, tol, method)
    caution(contract, model, market)
    if shortfall:
        warnings.warn(shortfall, AccuracyWarning, stacklevel=2)
    return result


def evaluate(contract: Any, model: Any, market: Any, tol: Any, method: Any) -> tuple[Result, str]:
    """`price`, with the text of any warning in place of the warning."""
    job, shape = make_job(contract, model, market, tol, method)
    estimate = value(job)
    converged, shortfall = _converged(job, estimate)
    values, errors = _shaped(estimate.values, shape), _shaped(estimate.errors, shape)
    return Result(
        values[VALUE],
        errors[VALUE],
        converged.reshape(shape) if shape else bool(converged[0]),
        values[DELTA],
        values[GAMMA],
        values[THETA],
        errors[DELTA],
        errors[GAMMA],
        errors[THETA],
        ("fourier" if estimate.solver in _BY_TRANSFORM else "chain")
        if job.automatic
        else job.method,
        estimate.solver,
        estimate.levels,
        _boundaries(estimate, shape) if job.terms.american else None,
        _fair_strike(job, values[VALUE]),
    ), shortfall


def greeks(
    contract: Contract, model: Model, market: Market | None = None, *, tol: float | None = None
) -> dict[str, Any]:
    """The price's derivatives: by spot, time, rates and each of the model's parameters.

    Each input is moved on the same grids as the price, so the derivatives are smooth next to a
    barrier or an exercise boundary. A `Curve` moves in parallel. All are per unit: a vega of 40
    is 0.40 for one point of volatility. `tol` is the price's tolerance, as in `price`.

    Examples
    --------
    >>> import sojourn as sj
    >>> found = sj.greeks(sj.European(sj.Call(100), 1.0), sj.BlackScholes(0.2), sj.Market(100))
    >>> list(found), round(found["sigma"], 3)
    (['delta', 'gamma', 'theta', 'rate', 'dividend_yield', 'sigma'], 39.695)
    """
    job, shape = make_job(contract, model, market, tol)
    names, job = with_bumps(job)
    estimate = value(job)
    caution(contract, model, market)
    if shortfall := _converged(job, estimate)[1]:
        warnings.warn(shortfall, AccuracyWarning, stacklevel=2)
    values = _shaped(estimate.values, shape)
    found = {"delta": values[DELTA], "gamma": values[GAMMA], "theta": values[THETA]}
    return found | dict(zip(names, values[BUMPS:], strict=True))


def _converged(job: Job, estimate: Estimate) -> tuple[Any, str]:
    if not math.isfinite(estimate.values.sum() + estimate.errors[VALUE].sum()):
        raise UnsupportedError("the values overflow on these inputs; less extreme ones would price")
    converged, message = estimate.errors[VALUE] <= job.tols, ""
    if np.count_nonzero(converged) < converged.size:
        worst = np.argmax(estimate.errors[VALUE] / job.tols)
        message = (
            f"the error is {estimate.errors[VALUE, worst]:.1e}, above tol={job.tols[worst]:g}. "
            f"Refinement ended at {max(estimate.levels, default=0):,} states, on rounding error "
            "or its limits of size and work; "
            "ask for a larger tol"
        )
    return converged, message


def _fair_strike(job: Job, values: Any) -> Any:
    if not isinstance(job.terms.payoff, Forward):
        return None
    strikes = np.take(job.terms.payoff.strike, job.rows).reshape(np.shape(values))
    if isinstance(job.scenarios[0].model, Discounting):
        bond = job._replace(terms=Terms(Cash(1.0), job.terms.expiry), rows=0 * job.rows)
        discount = value(bond).values[VALUE].reshape(np.shape(values))
    else:
        discount = np.exp(-accrued(job.scenarios[0].market.rate, job.terms.expiry))
    fair = strikes + values / discount
    return fair if np.ndim(fair) else float(fair)


def _shaped(table: Array, shape: tuple[int, ...]) -> Any:
    return table.reshape(-1, *shape) if shape else table[:, 0].tolist()


def _boundaries(estimate: Estimate, shape: tuple[int, ...]) -> Any:
    result = np.empty(math.prod(shape), object)
    for place, boundary in enumerate(estimate.boundaries or [None] * result.size):
        result[place] = boundary or ExerciseBoundary(np.empty(0), np.empty(0))
    return result.reshape(shape) if shape else result[0]
