"""Reduce a job to ones that a single chain can price: settle today's events, and split the rest."""

import math
from collections.abc import Iterator

import numpy as np

from sojourn.contracts.terms import Terms
from sojourn.market import accrued, forward
from sojourn.models.discounting import Discounting
from sojourn.pricing import deterministic
from sojourn.pricing.engine import solve
from sojourn.pricing.job import BUMPS, THETA, VALUE, Estimate, Index, Job

# Strikes on one grid, which bounds its memory.
_MAX_ROWS = 128
# Spots on one grid span at most this many standard deviations.
_MAX_SPAN = 6.0


def value(job: Job) -> Estimate:
    terms, spots = job.terms, job.spots
    if isinstance(job.scenarios[0].model, Discounting):
        from sojourn.pricing.states import valuation as on_states

        return on_states.value(job)
    if terms.path is not None:
        from sojourn.pricing.paths import valuation  # Most programs never need these engines.

        return valuation.value(job, value)
    dividend = job.dividends[0][1] if job.dividends and job.dividends[0][0] == 0 else 0.0
    watched = terms.monitoring is None or (terms.monitoring[0] == 0 and not dividend)
    low, high = job.span()
    if watched and (low <= terms.lower or high >= terms.upper) and terms.has_barrier:
        hit = terms.beyond(spots)
        if hit.all():
            return _knocked(job)
        if hit.any():
            return _split(job, [np.flatnonzero(hit), np.flatnonzero(~hit)])
    if dividend:
        dropped = np.maximum(spots - dividend, 0.0)
        return _exercise(job, value(job._replace(spots=dropped, dividends=job.dividends[1:])))
    if terms.expiry == 0 or high == 0:
        return deterministic.estimate(job)
    if low == 0:
        return _split(job, [np.flatnonzero(spots == 0), np.flatnonzero(spots > 0)])
    if spots.size > 1 and len(groups := list(_groups(job))) > 1:
        return _split(job, groups)
    if terms.knock_in and not terms.american:
        return _by_parity(job)
    return _exercise(job, solve(job))


def _split(job: Job, groups: list[Index]) -> Estimate:
    return Estimate.gather(job, [(group, value(job.select(group))) for group in groups])


def _groups(job: Job) -> Iterator[Index]:
    """Elements that can share a grid. An American's has its own strike on a state."""
    rows = job.rows if job.terms.american else job.rows // _MAX_ROWS
    low, high = job.span()
    if low == high and not rows.any():
        return
    order = np.lexsort((job.spots, rows))
    spread = job.scenarios[0].model._sample(job.spots[order], job.terms.expiry / 2)
    spread *= math.sqrt(job.terms.expiry)
    logs = np.log(job.spots[order])
    start = 0
    for stop in np.cumsum(np.unique(rows, return_counts=True)[1]):
        while start < stop:
            limit = logs[start] + _MAX_SPAN * min(spread[start], 1.0)
            size = np.searchsorted(logs[start:stop], limit, "right")
            yield order[start : start + size]
            start += size


def _knocked(job: Job) -> Estimate:
    terms = job.terms
    if terms.knock_in:
        return value(job._replace(terms=terms.without_barrier()))
    # With the barrier above every price, nearby spots are knocked out too.
    terms = terms._replace(lower=math.inf, monitoring=None)
    return deterministic.estimate(job._replace(terms=terms))


def _by_parity(job: Job) -> Estimate:
    """in = plain − out + rebate, where the knock-out pays the rebate at expiry."""
    terms = job.terms
    halves = job._replace(tols=job.tols / 2)
    plain = solve(halves._replace(terms=terms.without_barrier()))
    out = solve(halves._replace(terms=terms._replace(knock_in=False)))
    out.values, out.errors = plain.values - out.values, plain.errors + out.errors
    if rebate := float(terms.rebate(0.0)):
        rates = [scenario.market.rate for scenario in job.scenarios]
        paid = [rebate * math.exp(-accrued(rate, terms.expiry)) for rate in rates]
        out.values[VALUE] += paid[0]
        out.values[THETA] += paid[0] * forward(rates[0], 0.0)
        for row, (scenario, moved) in enumerate(zip(job.scenarios[1:], paid[1:], strict=True)):
            out.values[BUMPS + row] += (moved - paid[0]) / scenario.size
    out.levels = max(out.levels, plain.levels, key=lambda levels: levels[-1:])
    return _exercise(job, out)


def _exercisable(terms: Terms) -> bool:
    dates = terms.exercise
    return not terms.knock_in and (dates is None or (dates.size > 0 and dates[0] == 0))


def _exercise(job: Job, held: Estimate) -> Estimate:
    """Let the holder exercise today if allowed, and remove a sign that only error can give."""
    terms = job.terms
    if terms.payoff._never_negative() and terms.rebate._never_negative():
        np.maximum(held.values[VALUE], 0.0, out=held.values[VALUE])
    if not _exercisable(terms):
        return held
    paid = job.payoff_at(job.spots)
    better = np.flatnonzero(paid > held.values[VALUE] + held.errors[VALUE])
    if better.size:
        now = deterministic.estimate(
            job._replace(terms=Terms(terms.payoff, 0.0), dividends=()).select(better)
        )
        held.values[:, better], held.errors[:, better] = now.values, now.errors
    np.maximum(held.values[VALUE], paid, out=held.values[VALUE])
    return held
