"""A price's derivatives by the quotes that its model was fitted to.

At a minimum the cost's gradient is zero, and it stays zero as the quotes move. So the parameters
follow them by the inverse of the cost's Hessian, and one transposed solve with that turns the
derivatives by the parameters into those by all the quotes.
"""

import math
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._budget import Budget
from sojourn._checks import Array
from sojourn.calibration import black
from sojourn.calibration.fit import Calibration, Parametric
from sojourn.calibration.implied import implied_volatility
from sojourn.calibration.leverage_risk import with_control_moves
from sojourn.calibration.local import Nonparametric
from sojourn.calibration.quotes import Quotes, dropped_by
from sojourn.calibration.valuation import Valuation
from sojourn.contracts.base import Contract
from sojourn.errors import AccuracyWarning, UnsupportedError, warn
from sojourn.market import Market
from sojourn.models import LocalVol
from sojourn.models.surfaces import Surface
from sojourn.pricing import shortfall
from sojourn.pricing.arguments import make_job
from sojourn.pricing.cautions import caution
from sojourn.pricing.job import BUMPS, Job, Scenario
from sojourn.pricing.reductions import value
from sojourn.pricing.sensitivities import with_bumps
from sojourn.solvers.extrapolation import LEVELS

#: A control of a surface moves by this much in its logarithm, which is clear of rounding.
_CONTROL_MOVE = 1e-6
#: The Hessian is differenced over this many of a parameter's small moves, and a quote's volatility
#: is moved by the second figure. Both stand well clear of a chain's error.
_HESSIAN_MOVE, _QUOTE_MOVE = 300.0, 1e-3
#: Directions in which the Hessian is below this share of its largest are not set by the quotes.
_UNDETERMINED = 1e-10
#: One control's effect is far narrower than the price's law, so it is solved on no coarser a level.
_LEAST_LEVEL = 12
#: A chain that a statistic or a clock enlarges is finer on each level, and far dearer. It takes
#: these two, with their weights in Richardson's extrapolation.
_ENLARGED_LEVELS = {3: -1 / 3, 6: 4 / 3}


def quote_risk(
    contract: Contract, fit: Calibration, market: Market, *, tol: float | None = None
) -> Array:
    """The price's derivative by each quote's implied volatility, in the order of ``fit.rows``.

    It is what a refit would show if that one quote moved, with its bid and its ask. Derivatives are
    per unit, so 40 is 0.40 for one point. For arrays the quotes run along the last axis.

    Parameters
    ----------
    contract
    fit : Calibration
        From `calibrate` or `fit_local_vol`.
    market : Market
        The one to price in. The fit keeps its own.
    tol : float, optional
        The price's tolerance, which sets the grids.

    Examples
    --------
    >>> import sojourn as sj
    >>> market = sj.Market(100)
    >>> smile = {"expiry": 1.0, "strike": [90, 100, 110], "implied_vol": [0.22, 0.2, 0.19]}
    >>> fit = sj.calibrate(sj.BlackScholes(0.3), smile, market)
    >>> sj.quote_risk(sj.European(sj.Call(100), 1.0), fit, market).round(1)
    array([13.2, 13.2, 13.2])
    """
    if not isinstance(fit, Calibration) or fit._problem is None:
        allowed = (
            "a result of calibrate or fit_local_vol, or of load on a file that holds its quotes"
        )
        raise check.reject("fit", allowed, fit)
    job, shape = make_job(contract, fit.model, market, tol)
    caution(job.claim, job.process, market)
    if not fit.converged:
        warn(
            "the fit did not converge, so a refit may follow its quotes otherwise", AccuracyWarning
        )
    problem = fit._problem
    if isinstance(problem, Parametric):
        risk = _by_parameters(job, fit.model, problem)
    else:
        risk = _by_surface(job, problem)
    return risk.reshape(*shape, -1)


def _derivatives(job: Job) -> Array:
    """With a row for each element, and a column for each moved scenario."""
    with Budget(None, len(job.scenarios) * job.spots.size) as budget:
        estimate = value(job._replace(patient=False))
    if message := shortfall.of_greeks(budget):
        warn(message, AccuracyWarning)
    return estimate.values[BUMPS:].T


def _target_slopes(quotes: Quotes, market: Market, in_volatility: bool) -> Array:
    """The derivative by each quote's implied volatility of Black's, or else of its price.

    Those two volatilities differ only under cash dividends.
    """
    implied = quotes.targets
    if in_volatility and not dropped_by(market, float(quotes.expiries.max())).cash > 0:
        return np.ones(implied.size)
    if min(quotes.assets.min(), quotes.cash.min()) <= 0:
        raise UnsupportedError(
            "a quote whose strike or forward is not above 0 has no Black volatility to move; "
            "greeks gives the risk by each of the model's parameters"
        )
    if not quotes.in_volatility:
        contracts = [quotes.contract(k) for k in range(implied.size)]
        implied = np.asarray(implied_volatility(quotes.targets, contracts, market))
    calls, steps = quotes.cash >= quotes.assets, _QUOTE_MOVE * np.array([[1.0], [-1.0]])
    moved = (implied + steps).clip(_QUOTE_MOVE / 2)
    quotes = quotes._replace(in_volatility=True, calls=calls)
    up, down = (Valuation(quotes._replace(targets=each), market, []).targets for each in moved)
    if not in_volatility:
        terms = quotes.assets, quotes.cash
        up, down = (
            black.time_value(each * np.sqrt(quotes.expiries), *terms) for each in (up, down)
        )
    return (up - down) / (moved[0] - moved[1])


def _by_parameters(job: Job, model: Any, problem: Parametric) -> Array:
    quotes, market, names = problem
    if not names:
        return np.zeros((job.spots.size, quotes.rows.size))
    valuation = Valuation(quotes, market, names)
    pulls = quotes.weights * (valuation.evaluate(model) - valuation.targets)
    jacobian, bends = valuation.jacobian(), []
    for _, move, size in model._bumps(names):
        valuation.evaluate(move(step := _HESSIAN_MOVE * size))
        bends.append(pulls @ (valuation.jacobian() - jacobian) / step)
    weighted = jacobian.T * quotes.weights
    hessian = weighted @ jacobian + (np.array(bends) + np.transpose(bends)) / 2
    sizes = np.sqrt(np.diag(weighted @ jacobian))
    sizes[sizes == 0] = math.inf
    inverse = np.linalg.pinv(hessian / np.outer(sizes, sizes), _UNDETERMINED, hermitian=True)
    adjoint = _derivatives(with_bumps(job, names)[1]) / sizes @ inverse / sizes
    return adjoint @ weighted * _target_slopes(quotes, market, quotes.in_volatility)


def _by_surface(job: Job, problem: Nonparametric) -> Array:
    if job.process.is_diffusion:
        slopes = _by_controls(job, problem.local.sigma)  # type: ignore[arg-type]
    else:
        slopes = _derivatives(with_control_moves(job, problem.local, problem.market))
    response = problem.response[: slopes.shape[1]]
    return slopes @ response * _target_slopes(problem.quotes, problem.market, True)


def _by_controls(job: Job, surface: Surface) -> Array:
    """By the logarithm of each value in the periods that the claim sees."""

    def bumped(factor: float) -> list[Scenario]:
        scenarios, size = [], factor * _CONTROL_MOVE
        for period, span in enumerate(surface.spans(job.claim.horizon)):
            for move in size * np.eye(len(surface.values[period])):
                process = LocalVol(surface.scaled([*[None] * period, move]))._process()
                process.moved_in = span
                scenarios.append(Scenario(process, job.market, size))
        return scenarios

    levels = _ENLARGED_LEVELS
    if job.claim.statistic is None and job.claim.knock.clock is None:
        with Budget(None, job.spots.size):
            levels = {max(LEVELS[max(len(value(job).levels) - 1, 0)], _LEAST_LEVEL): 1.0}
    job = job._replace(scenarios=[*job.scenarios, *bumped(1.0)], bumped=bumped)
    return np.sum([w * _derivatives(job._replace(level=m)) for m, w in levels.items()], axis=0)
