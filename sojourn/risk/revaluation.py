"""The Greeks of one unit of each trade, and its value on a ladder of spots and volatilities.

Trades that share their grids in `price_many` share them here. Each volatility of the ladder is one
solve, from whose grids all the spots are read. Vega and rho are differences on today's grids.
"""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn._budget import Budget
from sojourn._checks import Array
from sojourn.contracts.base import claim_of
from sojourn.errors import InputError, UnsupportedError
from sojourn.models.process import required
from sojourn.models.subclasses import process_of
from sojourn.pricing import sharing
from sojourn.pricing.arguments import make_job
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.reductions import value
from sojourn.pricing.sensitivities import with_bumps
from sojourn.pricing.sharing import Task
from sojourn.risk import moves, volatility
from sojourn.risk.events import is_breached

#: The move in volatility for vega. It is what `greeks` takes for a volatility of 20%.
_VEGA_MOVE = 2e-7
#: The ladder's tolerance is this many times the trade's. At the trade's own, the worst of eleven
#: spots often takes one more level, which costs several times all the others together.
_LADDER_SLACK = 10.0
#: The rows of a `Unit`'s `assets`. Those from the last on are a matrix.
SPOTS, DELTAS, VEGAS, GAMMAS = range(4)


class Shifts(NamedTuple):
    """The ladder's moves, in order and with 0 among them; or none, for no ladder."""

    #: Shares of the spot, and amounts of volatility.
    spots: tuple[float, ...] = ()
    volatilities: tuple[float, ...] = ()


class Unit(NamedTuple):
    """For one unit of a trade."""

    value: float
    error: float
    converged: bool
    theta: float
    rho: float
    #: A row each for the spot, delta, vega and then gamma's matrix, with a column for each asset.
    assets: Array
    #: Values and then errors, by volatility and spot. A cell that could not be priced is NaN.
    ladder: Array
    #: Why that was.
    remark: str = ""


Outcome = Unit | InputError | UnsupportedError


def _solved(job: Job, limit: float | None, solve: Callable[[Job], Estimate] = value) -> Estimate:
    with Budget(limit, 1 if limit else len(job.scenarios) * job.spots.size):
        estimate = solve(job)
    if not np.isfinite(estimate.values.sum() + estimate.errors[VALUE].sum()):
        raise UnsupportedError("the values overflow on these inputs; less extreme ones would price")
    return estimate


def _with_moves(job: Job, model: Any, units: tuple[float, ...]) -> Job:
    """With a scenario for the rate, and then one for each asset's volatility."""
    names, everything = with_bumps(job)
    inputs: Any = everything.bumped

    @functools.cache
    def bumped(factor: float) -> list[Scenario]:
        size = factor * _VEGA_MOVE
        moved = (volatility.moved(model, x, units, True) for x in size * np.eye(len(units)))
        own = [Scenario(process_of(each), job.market, size) for each in moved]
        return [inputs(factor)[names.index("rate")], *own]

    return job._replace(scenarios=[job.scenarios[0], *bumped(1.0)], bumped=bumped, patient=False)


def _by_asset(job: Job, values: Array) -> Array:
    """For each element, the `assets` of its `Unit`."""
    spots = [each.spots for each in job.assets] or [job.spots]
    own, count = values[job.by_asset] if job.assets else values[[DELTA, GAMMA]], len(spots)
    rows = np.concatenate([spots, own[:count], values[BUMPS + 1 :][:count], own[count:]])
    return rows.T.reshape(job.spots.size, -1, count)


def _shifted(market: Any, shares: Array) -> Any:
    """With a row of spots for each trade. A negative price also rises under a positive share."""
    if isinstance(market, list | tuple):
        return [_shifted(each, shares) for each in market]
    spots = np.reshape(market.spot, (-1, 1))
    return dataclasses.replace(market, spot=spots + np.abs(spots) * shares)


class _Batch:
    """Trades that share their grids, and whose volatilities and barriers stand alike."""

    def __init__(self, task: Task, pairs: Sequence[tuple[Any, Any]]) -> None:
        self.task, self.count = task, len(pairs)
        self.strikes, spots = map(sharing.shared, zip(*pairs, strict=True))
        self.trade = sharing.trade_of(task, self.strikes, spots)
        self.job = make_job(*self.trade, task.tol)[0]
        self.market = sharing.trade_of(task, *pairs[0])[2]
        self.units = volatility.units(task.model, self.market)

    def _row(self, model: Any, shares: Array) -> Array:
        """Values and errors under this model, by trade and spot."""
        (contract, _, market), (tol, limit) = self.trade, (self.task.tol, self.task.time_limit)
        if self.job.process.states is not None:  # A rate or a chain's state is no spot to move.
            estimate = _solved(make_job(contract, model, market, tol)[0], limit)
        else:
            if isinstance(self.strikes, np.ndarray):
                contract = sharing.restruck(contract, self.strikes[:, None])
            # A clock that is running needs today's spot, which is beyond its barrier, among them.
            market = _shifted(market, np.append(shares, [0.0] * (0 not in shares)))
            job = make_job(contract, model, market, self.job.tightest())[0]
            today, tols = np.repeat(
                [self.job.spots, self.job.tols], job.spots.size // self.count, 1
            )
            claim = required(moves.after_today(job.claim, self.market))
            job = job._replace(claim=claim, tols=_LADDER_SLACK * tols)
            estimate = _solved(job, limit, functools.partial(moves.after_jump, today))
        return np.reshape([estimate.values[VALUE], estimate.errors[VALUE]], (2, self.count, -1))

    def _ladder(self, shifts: Shifts, today: Array) -> tuple[Array, str]:
        """By trade, then as in `Unit`. `today` has the values and the errors."""
        ladder = np.empty((2, len(shifts.volatilities), self.count, len(shifts.spots)))
        ladder[:] = today[:, None, :, None]
        remark, shares = "", np.array(shifts.spots)

        def fill(k: int, columns: slice) -> Exception | None:
            def row() -> Array:
                model = volatility.moved(self.task.model, shifts.volatilities[k], self.units)
                return self._row(model, shares[columns])[..., : shares[columns].size]

            cells = sharing.attempt(row)
            ladder[:, k, :, columns] = np.nan if isinstance(cells, Exception) else cells
            return cells if isinstance(cells, Exception) else None

        on_states = self.job.process.states is not None
        if shares.size and (on_states or moves.after_today(self.job.claim, self.market)):
            for k in range(len(shifts.volatilities)):
                if error := fill(k, slice(None)):
                    cause = re.sub(r"spot\[[\d, ]+\]", "spot", str(error))
                    remark = f"a part of its ladder could not be priced: {cause}"
                for j in range(shares.size * isinstance(error, InputError)):
                    fill(k, slice(j, j + 1))  # Only some of the spots may be out of range.
            ladder[:, shifts.volatilities.index(0), :, shifts.spots.index(0)] = today
        return ladder.transpose(2, 0, 1, 3), remark

    def revalued(self, shifts: Shifts) -> list[Unit | None]:
        """None for a trade that misses its tolerance in company, and may not alone."""
        job = _with_moves(self.job, self.task.model, self.units)
        estimate = _solved(job, self.task.time_limit)
        values, errors = estimate.values, estimate.errors[VALUE]
        converged = errors <= job.tols
        assets = _by_asset(job, values)
        ladders, remark = self._ladder(shifts, np.array([values[VALUE], errors]))
        columns = (x.tolist() for x in (values[VALUE], errors, converged, *values[[THETA, BUMPS]]))
        units = map(Unit, *columns, assets, ladders, [remark] * self.count)
        return [each if each.converged or self.count == 1 else None for each in units]


def _together(task: Task, pairs: Sequence[tuple[Any, Any]], shifts: Shifts) -> list[Outcome]:
    """What fails together is tried again alone."""
    units = sharing.attempt(lambda: _Batch(task, pairs).revalued(shifts))
    if len(pairs) == 1:
        return [units] if isinstance(units, Exception) else [required(units[0])]
    return [
        _together(task, [pair], shifts)[0] if unit is None or unit.remark else unit
        for pair, unit in zip(
            pairs, [None] * len(pairs) if isinstance(units, Exception) else units, strict=True
        )
    ]


def _standing(task: Task, spot: Any) -> Any:
    """What must be alike in a batch, of all that depends on the spot."""
    contract, model, market = sharing.trade_of(task, task.rows[0][1], spot)
    claim = claim_of(contract, -math.inf)
    return volatility.units(model, market), *(is_breached(x, market) for x in (claim, *claim.legs))


def run(shifts: Shifts, task: Task) -> list[tuple[int, Outcome]]:
    """Each of its trades has one strike and one spot."""
    pairs = list(dict.fromkeys((strike, spot) for _, strike, spot in task.rows))
    spots, batches = {spot for _, spot in pairs}, collections.defaultdict(list)
    standings = {
        x: sharing.attempt(functools.partial(_standing, task, x)) for x in spots if len(spots) > 1
    }
    for pair in pairs:
        batches[standings.get(pair[1])].append(pair)
    outcomes: dict[Any, Outcome] = {}
    for batch in batches.values():
        outcomes.update(zip(batch, _together(task, batch, shifts), strict=True))
    return [(place, outcomes[strike, spot]) for place, strike, spot in task.rows]
