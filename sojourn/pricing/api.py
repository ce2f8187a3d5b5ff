"""The public entry points: `price` and `greeks`."""

import copy
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn._budget import Budget
from sojourn._checks import Array
from sojourn.contracts.base import Contract
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Fixed, Forward
from sojourn.errors import AccuracyWarning, UnsupportedError
from sojourn.market import Market, accrued
from sojourn.models.base import Model
from sojourn.models.process import required
from sojourn.pricing import shortfall
from sojourn.pricing.arguments import check_time_limit, make_job
from sojourn.pricing.cautions import caution
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job
from sojourn.pricing.reductions import value
from sojourn.pricing.result import ExerciseBoundary, Result
from sojourn.pricing.sensitivities import with_bumps


def price(
    contract: Contract,
    model: Model,
    market: Market | Sequence[Market] | None = None,
    *,
    tol: float | None = None,
    method: str | None = None,
    time_limit: float | None = None,
) -> Result:
    """Price a contract to a tolerance.

    Parameters
    ----------
    contract, model, market
        An array of strikes and an array of spots broadcast against each other. A short-rate model
        needs no market, and a `MultiAsset` needs a list with one for each asset.
    tol : float, optional
        The error allowed, in price units. By default 1e-5 of the contract's scale: the spot for a
        call or put, the amount for a digital or a touch.
    method : {None, "chain", "fourier", "subordination"}
        By default the Fourier method under a model with jumps where it applies, else the chain.
    time_limit : float, optional
        The seconds after which refinement stops, and returns its best level with an honest
        `error`. A first estimate is finished even if it takes longer, and compiling is not
        counted. By default a call takes at most about 30 s of processor time.

    Raises
    ------
    UnsupportedError
        If no method applies, or if a first estimate would take more than both about 30 s and
        `time_limit`.

    Warns
    -----
    AccuracyWarning
        If `tol` was not reached. The result's ``converged`` is then false. The message says
        which limit ended the refinement, and what tolerance was within reach.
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
    job, shape = make_job(contract, model, market, tol, method)
    result, message = evaluate(job, shape, check_time_limit(time_limit))
    caution(job.claim, job.process, market)
    if message:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result._of(contract, model, copy.copy(market) if job.assets else market, tol, method)


def evaluate(
    job: Job, shape: tuple[int, ...], time_limit: float | None = None
) -> tuple[Result, str]:
    """`price`, with the text of any warning in place of the warning."""
    with Budget(time_limit, 1 if time_limit else job.spots.size) as budget:
        estimate = value(job)
    converged, message = _converged(job, estimate, budget)
    values, errors = _by_spots(job, estimate.values, shape), _by_spots(job, estimate.errors, shape)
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
        job.method or estimate.method,
        estimate.solver,
        estimate.levels,
        _boundaries(estimate, shape) if job.claim.american and not job.assets else None,
        _fair_strike(job, values[VALUE]),
        estimate.route,
        _level_values(estimate.history, shape),
        *_outcomes(job, estimate, shape),
    ), message


def greeks(
    contract: Contract,
    model: Model,
    market: Market | Sequence[Market] | None = None,
    *,
    tol: float | None = None,
    time_limit: float | None = None,
) -> dict[str, Any]:
    """The price's derivatives: by spot, time, rates and each of the model's parameters.

    Each input is moved on the same grids as the price, so the derivatives are smooth next to a
    barrier or an exercise boundary. A `Curve` moves in parallel. All are per unit: a vega of 40
    is 0.40 for one point of volatility. `tol` and `time_limit` are as in `price`; the default
    limit is that of one price for each input that is moved.

    On several assets "delta" and "dividend_yield" have an entry for each, and "gamma" is a matrix.
    The parameters are named like "models[0].sigma", and "correlation" or "correlation[0][1]".

    Examples
    --------
    >>> import sojourn as sj
    >>> risks = sj.greeks(sj.European(sj.Call(100), 1.0), sj.BlackScholes(0.2), sj.Market(100))
    >>> list(risks), round(risks["sigma"], 3)
    (['delta', 'gamma', 'theta', 'rate', 'dividend_yield', 'sigma'], 39.695)
    """
    job, shape = make_job(contract, model, market, tol)
    names, job = with_bumps(job)
    with Budget(check_time_limit(time_limit), len(job.scenarios) * job.spots.size) as budget:
        estimate = value(job)
    caution(job.claim, job.process, market)
    if message := _converged(job, estimate, budget)[1] or shortfall.of_greeks(budget):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    values = _by_spots(job, estimate.values, shape)
    if count := len(job.assets):  # The rate is followed by each asset's yield.
        yields = slice(BUMPS + 1, BUMPS + 1 + count)
        values[yields] = [np.stack(values[yields], axis=-1)]
    by_spot = {"delta": values[DELTA], "gamma": values[GAMMA], "theta": values[THETA]}
    return by_spot | dict(zip(names, values[BUMPS:], strict=True))


def _converged(job: Job, estimate: Estimate, budget: Budget) -> tuple[Any, str]:
    converged = estimate.errors[VALUE] <= job.tols
    if converged.size == 1:  # Python's own numbers are quicker for so few.
        missed, total = not converged.item(), sum(estimate.values.ravel().tolist())
    else:
        missed, total = not converged.all(), estimate.values.sum()
    if not math.isfinite(total + (missed and estimate.errors[VALUE].sum())):
        raise UnsupportedError("the values overflow on these inputs; less extreme ones would price")
    return converged, shortfall.of_price(job, estimate, budget) if missed else ""


def _fair_strike(job: Job, values: Any) -> Any:
    if type(job.claim.final) is not Forward:
        return None
    discount = _discount(job, job.claim.paid_at(job.claim.expiry))
    fair = (job.strikes() + np.ravel(values) / discount).reshape(np.shape(values))
    return fair if np.ndim(fair) else float(fair)


def _discount(job: Job, time: float) -> Array:
    """For each element."""
    if job.process.states is None:
        return np.full(job.spots.size, math.exp(-accrued(job.market.rate, time)))
    return value(job._replace(claim=Claim(Fixed(1.0), time), rows=0 * job.rows)).values[VALUE]


def _outcomes(job: Job, estimate: Estimate, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """The probabilities of each call and of a loss, and the expected life."""
    if not job.tallies.size:
        return ()
    times = np.append(required(job.claim.rule).dates, job.claim.expiry)
    chances = estimate.values[job.by_input] / [_discount(job, time) for time in times.tolist()]
    chances = chances.clip(0.0, 1.0)
    life = times[-1] - (times[-1] - times) @ chances
    return _level_values(chances[:-1], shape), *_shaped(np.array([chances[-1], life]), shape)


def _shaped(table: Array, shape: tuple[int, ...]) -> Any:
    return table.reshape(-1, *shape) if shape else table.ravel().tolist()


def _by_spots(job: Job, table: Array, shape: tuple[int, ...]) -> Any:
    """`_shaped`, with several assets' deltas and gammas in the rows of one's."""
    if not (count := len(job.assets)):
        return _shaped(table, shape)
    rows, own = list(_shaped(table[: job.by_asset.start], shape)), table[job.by_asset].T
    rows[DELTA] = own[:, :count].reshape(*shape, count)
    rows[GAMMA] = own[:, count:].reshape(*shape, count, count)
    return rows


def _level_values(history: Array | None, shape: tuple[int, ...]) -> Any:
    if history is None:
        return None
    return history.T.reshape(*shape, -1).copy() if shape else tuple(history[:, 0].tolist())


def _boundaries(estimate: Estimate, shape: tuple[int, ...]) -> Any:
    result = np.empty(math.prod(shape), object)
    for place, boundary in enumerate(estimate.boundaries or [None] * result.size):
        result[place] = boundary or ExerciseBoundary(np.empty(0), np.empty(0))
    return result.reshape(shape) if shape else result[0]
