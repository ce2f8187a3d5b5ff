"""One spot's trade, checked, as the independent methods take it."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import SAME_TIME, Claim
from sojourn.contracts.statistics import Extremum
from sojourn.errors import UnsupportedError
from sojourn.market import NO_DROP, Drop, Market, accrued, carry, knots
from sojourn.pricing import translation
from sojourn.pricing.arguments import make_job
from sojourn.pricing.cautions import caution
from sojourn.pricing.job import Job


class Trade(NamedTuple):
    claim: Claim
    model: Any
    #: Its curves alone. Under a model with its own rates they are 0.
    market: Market
    spot: float
    #: The dividends of both kinds up to the claim's horizon, by time.
    dividends: dict[float, Drop]
    #: If the claim is an underlying, the expiries of the options on it. It is watched and exercised
    #: only after the last.
    choices: tuple[float, ...] = ()
    #: If there are several, each one's model, market, spot and dividends. The `spot` above is then
    #: the claim's combination of theirs, and the `market` has only the rate.
    assets: "tuple[Trade, ...]" = ()

    @property
    def opens(self) -> float:
        return max(self.choices, default=-math.inf)

    def discount(self, time: Any) -> Any:
        last = float(np.max(time, initial=self.claim.expiry))
        edges = [0.0, *knots(self.market, last), last]
        return np.exp(-np.interp(time, edges, [accrued(self.market.rate, t) for t in edges]))

    def due(self) -> float:
        """The discount factor for what is due at expiry."""
        return float(self.discount(self.claim.paid_at(self.claim.expiry)))

    def growth(self, start: float, end: float) -> float:
        """The logarithm of the forward's growth, dividends on dates aside."""
        return carry(self.market, end) - carry(self.market, start)

    def paid(self, values: Array) -> Array:
        """The payoff, with a row for each value and a column for each strike."""
        return self.claim.payoff.at_states(values)

    def dates(self) -> list[float]:
        """Today, expiry, and each time between them at which something happens."""
        own = np.append(_own_dates(self.claim), self.choices)
        others, end = set[float](), self.claim.horizon
        for asset in self.assets or (self,):
            changes = (t for t in asset.model._process().changes or () if t < end)
            others.update(asset.dividends, knots(asset.market, end), changes)
        return sorted({*own.tolist(), *(_snapped(time, own) for time in others)})


def _own_dates(claim: Claim) -> Array:
    lists = [claim.dates(), claim.statistic and claim.statistic.times]
    lists += [_own_dates(part) for part in (*claim.legs, claim.underlying) if part is not None]
    knocks = claim.knock.each or (claim.knock,)
    ends = [0.0, claim.expiry, *(stage.end for knock in knocks for stage in knock.stages)]
    return np.concatenate([ends, *(each for each in lists if each is not None)])


def _snapped(time: float, dates: Array) -> float:
    """The first date that differs from `time` by rounding alone, if there is one."""
    near = dates[np.abs(dates - time) <= SAME_TIME]
    return float(near.min()) if near.size else time


def _dated(drops: Iterable[tuple[float, Drop]], claim: Claim) -> dict[float, Drop]:
    dividends: dict[float, Drop] = {}
    for time, drop in drops:
        date = _snapped(time, _own_dates(claim))
        dividends[date] = dividends.get(date, NO_DROP).then(drop)
    return dividends


def _trade(job: Job) -> Trade:
    """Of a job whose elements differ only in their strikes."""

    def one(model: Any, market: Market, spots: Array, drops: Any) -> Trade:
        return Trade(job.claim, model, market, spots.item(0), _dated(drops, job.claim))

    whole = one(job.process.model, job.market, job.spots, job.dividends)
    if job.process.assets is None:
        return whole
    parts = zip(job.process.assets.processes, job.scenarios[0].markets, job.assets, strict=True)
    return whole._replace(assets=tuple(one(x.model, market, *own) for x, market, own in parts))


def each_spot(
    contract: Any, model: Any, market: Any, solve: Callable[[Trade], Array], several: bool = False
) -> list[Any]:
    """`solve` gives rows of quantities by strike. Returns each in the shape of the inputs.

    `several` says whether it takes a trade on several assets.
    """
    given, shape = make_job(contract, model, market, None)
    if given.assets and not several:
        raise UnsupportedError(
            "this method takes one asset; check a trade on several by monte_carlo with "
            "method='plain', or by closed_form"
        )
    if isinstance(path := given.claim.statistic, Extremum):
        path.check_spot(given.span()[path.way > 0])
    # A price that is absorbed below zero is one that is absorbed at zero, less a constant.
    shifted = given.process.signed is not None and given.process.signed.absorbs
    job = translation.translated(given)[0] if shifted else given
    spots = np.column_stack([asset.spots for asset in job.assets] or [job.spots])
    groups = np.unique(spots, axis=0, return_inverse=True)[1].ravel()
    table: Any = None
    for group in range(groups.max() + 1):
        part = job.select(chosen := np.flatnonzero(groups == group))
        rows = solve(_trade(part))
        table = np.empty((len(rows), job.spots.size)) if table is None else table
        table[:, chosen] = rows[:, part.rows]
    caution(given.claim, given.process, market)
    return list(table.reshape(-1, *shape)) if shape else table[:, 0].tolist()
