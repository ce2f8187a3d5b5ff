"""One spot's trade, checked, as the independent methods take it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.accumulators import Extremum
from sojourn.contracts.terms import SAME_TIME, Terms
from sojourn.market import Market, accrued, carry, knots
from sojourn.pricing.arguments import make_job
from sojourn.pricing.cautions import caution


class Trade(NamedTuple):
    terms: Terms
    model: Any
    #: Its curves alone. Under a model with its own rates they are 0.
    market: Market
    spot: float
    #: The cash dividends up to expiry, by time.
    dividends: dict[float, float]

    def discount(self, time: Any) -> Any:
        edges = [0.0, *knots(self.market, self.terms.expiry), self.terms.expiry]
        return np.exp(-np.interp(time, edges, [accrued(self.market.rate, t) for t in edges]))

    def growth(self, start: float, end: float) -> float:
        """The logarithm of the forward's growth, cash dividends aside."""
        return carry(self.market, end) - carry(self.market, start)

    def paid(self, values: Array) -> Array:
        """The payoff, with a row for each value and a column for each strike."""
        return self.terms.payoff._of_sums(values)

    def dates(self) -> list[float]:
        """Today, expiry, and each time between them at which something happens."""
        own = _own_dates(self.terms)
        others = (*self.dividends, *knots(self.market, self.terms.expiry))
        return sorted({*own.tolist(), *(_snapped(time, own) for time in others)})


def _own_dates(terms: Terms) -> Array:
    lists = (terms.monitoring, terms.exercise, getattr(terms.path, "times", None))
    return np.concatenate([[0.0, terms.expiry], *(each for each in lists if each is not None)])


def _snapped(time: float, dates: Array) -> float:
    """The date that differs from `time` by rounding alone, if there is one."""
    nearest = float(dates[np.abs(dates - time).argmin()])
    return nearest if abs(nearest - time) <= SAME_TIME else time


def each_spot(contract: Any, model: Any, market: Any, solve: Callable[[Trade], Array]) -> list[Any]:
    """`solve` gives rows of quantities by strike. Returns each in the shape of the inputs."""
    job, shape = make_job(contract, model, market, None)
    dividends: dict[float, float] = {}
    for time, cash in job.dividends:
        date = _snapped(time, _own_dates(job.terms))
        dividends[date] = dividends.get(date, 0.0) + cash
    table: Any = None
    for spot in np.unique(job.spots).tolist():
        if isinstance(job.terms.path, Extremum):
            job.terms.path.check_spot(spot)
        chosen = np.flatnonzero(job.spots == spot)
        part = job.select(chosen)
        found = solve(Trade(part.terms, *job.scenarios[0][:2], spot, dividends))
        table = np.empty((len(found), job.spots.size)) if table is None else table
        table[:, chosen] = found[:, part.rows]
    caution(contract, model, market)
    return list(table.reshape(-1, *shape)) if shape else table[:, 0].tolist()
