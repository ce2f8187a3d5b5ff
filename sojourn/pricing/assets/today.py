"""Today's events on several assets, which are applied to the spots."""

from collections.abc import Callable

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE, NOISE
from sojourn.market import accrued
from sojourn.models.process import required
from sojourn.pricing.assets import readout
from sojourn.pricing.assets.dates import Dates, is_hit
from sojourn.pricing.job import THETA, VALUE, Estimate, Job, Underlying
from sojourn.pricing.sensitivities import paid_at_expiry

Solver = Callable[[Job], Estimate]


def _known(job: Job, table: Array, route: str) -> Estimate:
    table = np.array(np.broadcast_to(table, (job.quantities, job.spots.size)))
    return Estimate(table, NOISE * np.abs(table), "none", route=route)


def _payoff(job: Job) -> Array:
    claim = job.claim
    return readout.paid(job, lambda n: claim.payoff(n + 0 * np.ravel(claim.payoff.strikes)))[
        :, job.rows
    ]


def _due(job: Job) -> Array:
    """The column of one unit that is due at expiry."""
    claim = job.claim
    return paid_at_expiry(job._replace(claim=claim._replace(expiry=claim.paid_at(claim.expiry))))[
        :, None
    ]


def _knocked(job: Job, value: Solver) -> Estimate:
    claim = job.claim
    if claim.knocks_in:
        return value(job._replace(claim=claim.without_barrier()))
    unit = np.eye(job.quantities, 1) if claim.knock.at_hit else _due(job)
    route = "A spot has breached its barrier, so the trade is worth its rebate."
    return _known(job, float(claim.rebate(0.0)) * unit, route)


def _expired(job: Job) -> Estimate:
    claim, route = job.claim, "No time is left, so the trade is worth what it pays at the spots."
    if claim.rule is not None:
        starts = np.append(claim.rule.start, job.tallies)
        table = with_tallies(job, by_rule(job, starts, starts[:1], np.zeros((job.quantities, 1))))
        return _known(job, table, route)
    table = readout.paid(job, claim.final) if claim.knocks_in else _payoff(job)
    return _known(job, table * np.exp(-accrued(job.market.rate, claim.paid_at(0.0))), route)


def by_rule(job: Job, starts: Array, states: Array, later: Array) -> Array:
    """A column for each of the `starts`, from one for each of the `states` after today."""
    rule, following, cash = required(job.claim.rule), starts, np.zeros(1)
    if rule.dates[0] == 0:
        following = rule.choices(0.0, job.spots[:1], starts)[1][0]
        cash = readout.paid(job, lambda numbers: rule.choices(0.0, numbers, starts)[0][0])
    columns = ((states[1:] + states[:-1]) / 2).searchsorted(following)
    return (cash + later[:, columns] * (following != rule.ended)) * (starts != rule.ended)


def with_tallies(job: Job, table: Array) -> Array:
    """The first column, with the values of the others in the rows of the tallies."""
    if table.shape[1] > 1:
        table[job.by_input, 0] = table[VALUE, 1:]
    return table[:, :1]


def _after_dividends(job: Job, value: Solver) -> Estimate:
    """A positive price that they use up is left next to zero."""
    assets, kept = [], []
    for (spots, dividends), process, drop in zip(
        job.assets, required(job.process.assets).processes, Dates(job).drops(0.0), strict=True
    ):
        left = drop.after(spots)
        gone = not process.signed and left[0] < BESIDE * spots[0]
        assets.append(Underlying(BESIDE * spots if gone else left, dividends[bool(drop) :]))
        kept.append(drop.kept * (not gone))
    numbers = required(job.claim.combination)(np.transpose([each.spots for each in assets]))
    held = value(job._replace(assets=assets, spots=numbers))
    for table in (held.values, held.errors):
        table[job.by_asset] *= np.append(kept, np.outer(kept, kept))[:, None]
    return held


def _exercised(job: Job, held: Estimate) -> Estimate:
    rights = job.claim.rights
    if rights is None or (rights.size and rights[0] == 0):
        now = _payoff(job)
        better = now[VALUE] > held.values[VALUE] + held.errors[VALUE]
        held.values[:, better], held.errors[:, better] = now[:, better], 0.0
        if rights is None:  # Where the holder stops, time does not matter.
            stops = now[VALUE] > np.maximum(held.values[VALUE] - held.errors[VALUE], 0.0)
            held.errors[THETA, stops] += np.maximum(-held.values[THETA, stops], 0.0)
            held.values[THETA, stops] = 0.0
        np.maximum(held.values[VALUE], now[VALUE], out=held.values[VALUE])
    return held


def estimate(job: Job, value: Solver, solve: Solver) -> Estimate:
    """`value` takes any simpler job, and `solve` one with nothing left to happen today."""
    prices = np.transpose([each.spots for each in job.assets])
    if (prices != prices[0]).any():
        return job.by_labels(np.unique(prices, axis=0, return_inverse=True)[1].ravel(), value)
    dates, spots = Dates(job), readout.spots_of(job)
    paying = any(dates.drops(0.0))
    if is_hit(dates.walls(0.0), spots) or (is_hit(dates.checked(0.0), spots) and not paying):
        return _knocked(job, value)
    if paying:
        return _exercised(job, _after_dividends(job, value))
    return _exercised(job, solve(job)) if job.claim.expiry else _expired(job)
