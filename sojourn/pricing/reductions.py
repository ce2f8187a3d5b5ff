"""Rewrite a job as simpler ones before it is routed.

A price that may be negative is translated, legs are priced one by one, a late payment is
discounted, today's events are applied to the spot, elements that cannot share a grid are parted,
and a knock-in is a plain option less a knock-out.
"""

import math
from typing import Any

import numpy as np

from sojourn._budget import portion
from sojourn._checks import Index
from sojourn.contracts.claim import SAME_TIME, Claim
from sojourn.contracts.payments import NOTHING
from sojourn.contracts.statistics import Extremum
from sojourn.market import accrued, forward
from sojourn.models.process import required
from sojourn.pricing import certain, routes, translation
from sojourn.pricing.assets import today
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Job, Scenario
from sojourn.pricing.sensitivities import differences, paid_at_expiry

#: Strikes on one grid of prices, on several assets or a chain enlarged by a statistic, and
#: states × strikes on any finite chain. These bound the memory.
_MAX_STRIKES, _MAX_STATISTIC_STRIKES, _MAX_ENTRIES = 128, 8, 5_000_000
#: What a short rate's lattice is taken to have, before it is built.
_LATTICE_STATES = 50_000
#: Spots on one grid span at most this many standard deviations, so that each is well resolved.
_MAX_SPAN = 6.0
#: A payoff's slope in an underlying's value is taken over at least this share of the tolerance.
_LEAST_STEP = 0.1


def value(job: Job) -> Estimate:
    claim = job.claim
    if isinstance(claim.statistic, Extremum):
        claim.statistic.check_spot(job.span()[claim.statistic.way > 0])
    if job.process.signed is not None:
        estimate = translation.estimate(job, value)
    elif claim.legs:
        estimate = _by_legs(job)
    elif claim.rule is not None and np.ndim(claim.payoff.strikes):
        estimate = job.by_labels(job.rows, value)
    elif claim.payment is not None and job.process.states is None and _all_due_at_expiry(claim):
        estimate = _paid_late(job)
    elif job.assets:
        estimate = _on_assets(job)
    elif job.process.states is not None:
        estimate = _on_states(job, job.process.states.listed or _LATTICE_STATES)
    elif claim.statistic is not None:
        estimate = routes.solve(job, value)
    else:
        estimate = _on_prices(job)
    values = estimate.values[VALUE]
    if (values.size > 1 or values.item() < 0) and claim.nonnegative:  # Only error gives it a sign.
        np.maximum(values, 0.0, out=values)
    return estimate


def _by_legs(job: Job) -> Estimate:
    """Each leaves its spare time and tolerance to the later ones."""
    first, (second, *others) = job.claim._replace(legs=()), job.claim.legs
    with portion(2 + len(others)):
        own = value(job._replace(claim=first, tols=(share := job.tols / (2 + len(others)))))
    left = job.tols - np.minimum(own.errors[VALUE], share)
    rest = value(job._replace(claim=second._replace(legs=tuple(others)), tols=left))
    total = (rest if rest.levels else own).like(own.values + rest.values, own.errors + rest.errors)
    total.route = f"The contract is a sum of legs, which are priced apart. {total.route}"
    return total


def _all_due_at_expiry(claim: Claim) -> bool:
    rights, early = claim.exercise, claim.knock.at_hit and claim.rebate_size()
    return not (rights is None or rights.size or early or claim.rule)


def _paid_late(job: Job) -> Estimate:
    """Rates are certain, so the lag is one more discount factor."""
    claim = job.claim

    def lag(scenario: Scenario) -> float:
        rate = scenario.market.rate
        return math.exp(accrued(rate, claim.expiry) - accrued(rate, required(claim.payment)))

    factor = lag(job.scenarios[0])
    estimate = value(job._replace(claim=claim._replace(payment=None), tols=job.tols / factor))
    by_rate = differences(job, factor, lag)[:, None] * estimate.values[VALUE]
    estimate.values *= factor
    estimate.errors *= factor
    estimate.values[BUMPS : BUMPS + len(by_rate)] += by_rate
    estimate.history = None if estimate.history is None else factor * estimate.history
    if not claim.expiry:  # Only the wait for the payment is left.
        estimate.values[THETA] = forward(job.market.rate, 0.0) * estimate.values[VALUE]
    return estimate


def _on_states(job: Job, states: int) -> Estimate:
    """A finite chain applies today's events to its own states."""
    batch = _MAX_STATISTIC_STRIKES if job.claim.statistic else max(1, _MAX_ENTRIES // states)
    batches = job.rows // batch
    if not batches.any():
        return routes.solve(job, value)
    return job.by_labels(batches, value)


def _on_prices(job: Job) -> Estimate:
    claim, knock, spots, (low, high) = job.claim, job.claim.knock, job.spots, job.span()
    dividend = job.drop_today
    watched = knock.dates is None or (knock.dates[0] == 0 and not dividend)
    if (clock := knock.clock) is not None:
        watched = clock.elapsed >= clock.delay - SAME_TIME
        if watched and not clock.resets:
            return _knocked(job)
    if watched and (low <= knock.lower or high >= knock.upper) and claim.has_barrier:
        hit = knock.hits(spots)
        if hit.all():
            return _knocked(job)
        if hit.any():
            return job.in_groups([np.flatnonzero(hit), np.flatnonzero(~hit)], value)
    if clock is not None and clock.resets and clock.elapsed:
        # A stay goes on where the spot is beyond one barrier both before and after any dividend.
        side = knock.sides(spots)
        stays = (side != 0) & (side == knock.sides(dividend.after(spots)))
        if not stays.any():
            return value(_with_clock(job, elapsed=0.0))
        if not stays.all() and dividend:
            return job.in_groups([np.flatnonzero(stays), np.flatnonzero(~stays)], value)
    if dividend:
        left = np.maximum(dividend.after(spots), 0.0)
        held = value(job._replace(spots=left, dividends=job.dividends[1:]))
        for table in (held.values, held.errors):
            table[DELTA] *= dividend.kept
            table[GAMMA] *= dividend.kept**2
        return _exercised_today(job, held)
    if claim.expiry == 0 and claim.underlying is not None:
        return _decided_today(job)
    if claim.expiry == 0 or high == 0:
        return certain.estimate(job)
    if low == 0:
        return job.in_groups([np.flatnonzero(spots == 0), np.flatnonzero(spots > 0)], value)
    if spots.size > 1 and len(groups := _groups(job)) > 1:
        return job.in_groups(groups, value)
    if claim.knocks_in and claim.exercise is not None and not claim.exercise.size:
        return _by_parity(job)
    if clock is not None and clock.delay < math.inf:
        left = clock.delay - clock.elapsed
        if left > claim.expiry + SAME_TIME:
            return value(job._replace(claim=claim.without_barrier()))
        if not (clock.resets or clock.inside) and left > claim.expiry / 2:
            # A count close to the whole life is a short one on the other side of the barriers.
            rest = max(claim.expiry - left, 2 * SAME_TIME)
            flipped = _with_clock(job, delay=rest, elapsed=0.0, inside=True).claim
            knock = flipped.knock._replace(into=claim.without_barrier())
            return _by_parity(job._replace(claim=Claim(NOTHING, claim.expiry, knock)))
    return _exercised_today(job, routes.solve(job, value))


def _on_assets(job: Job) -> Estimate:
    def solve(job: Job) -> Estimate:
        by_parity = job.claim.knocks_in and not job.claim.american
        return _by_parity(job) if by_parity else routes.solve(job, value)

    routes.check(job)
    if (batches := job.rows // _MAX_STATISTIC_STRIKES).any():
        return job.by_labels(batches, value)
    return today.estimate(job, value, solve)


def _with_clock(job: Job, **fields: Any) -> Job:
    knock = job.claim.knock._replace(clock=required(job.claim.knock.clock)._replace(**fields))
    return job._replace(claim=job.claim._replace(knock=knock))


def _decided_today(job: Job) -> Estimate:
    """An option on another claim, at its expiry."""
    underlying = required(job.claim.underlying)
    estimate = value(job._replace(claim=underlying, rows=0 * job.rows))
    worth, step = (
        estimate.values[VALUE].copy(),
        np.maximum(estimate.errors[VALUE], _LEAST_STEP * job.tols),
    )
    below, paid, above = (job.payoff_at(worth + way * step) for way in (-1, 0, 1))
    slope = (above - below) / (2 * step)
    estimate.values *= slope
    estimate.errors *= np.abs(slope)
    estimate.values[VALUE], estimate.errors[VALUE] = (
        paid,
        np.maximum(abs(above - paid), abs(below - paid)),
    )
    return estimate.like(estimate.values, estimate.errors)


def _groups(job: Job) -> list[Index]:
    """Elements that can share a grid. An American's has its own strike on a state."""
    rows = job.rows if job.claim.american else job.rows // _MAX_STRIKES
    (low, high), expiry = job.span(), job.claim.expiry
    if low == high and not rows.any():
        return []
    order = np.lexsort((job.spots, rows))
    spread = job.process.volatility(job.spots[order], expiry / 2) * math.sqrt(expiry)
    if job.process.transform is not None:  # Its volatility leaves out any jumps.
        spread = np.full(order.size, math.sqrt(job.process.law.variance(low, expiry)))
    logs, start, groups = np.log(job.spots[order]), 0, []
    for stop in np.cumsum(np.unique(rows, return_counts=True)[1]):
        while start < stop:
            limit = logs[start] + _MAX_SPAN * min(spread[start], 1.0)
            size = np.searchsorted(logs[start:stop], limit, "right")
            groups.append(order[start : start + size])
            start += size
    return groups


def _knocked(job: Job) -> Estimate:
    claim = job.claim
    if claim.knocks_in:
        return value(job._replace(claim=claim.without_barrier()))
    # With the barrier above every price, nearby spots are knocked out too.
    knock = claim.knock._replace(lower=math.inf, dates=None, stages=(), clock=None)
    estimate = certain.estimate(job._replace(claim=claim._replace(knock=knock)))
    estimate.route = "The spot has breached the barrier, so the trade is worth its rebate."
    return estimate


def _by_parity(job: Job) -> Estimate:
    """in = plain − out + rebate, where the knock-out pays the rebate at expiry."""
    claim, halves = job.claim, job.tols / 2
    # The plain option is the quicker, so it goes first, and leaves its spare time and tolerance.
    with portion(2):
        plain = routes.solve(job._replace(claim=claim.without_barrier(), tols=halves), value)
    left = np.maximum(job.tols - plain.errors[VALUE], halves)
    knocked_out = job._replace(claim=claim.as_knock_out(), tols=left)
    out = routes.solve(knocked_out, value) if claim.knock.clock is None else value(knocked_out)
    whole = plain.values
    if rebate := float(claim.rebate(0.0)):
        whole = whole + rebate * paid_at_expiry(job)[:, None]
    out.values, out.errors = whole - out.values, plain.errors + out.errors
    out.history = None if out.history is None else whole[VALUE] - out.history
    out.route = f"A knock-in is the plain option less a knock-out. {out.route}"
    return out


def _exercised_today(job: Job, held: Estimate) -> Estimate:
    rights = job.claim.rights
    if rights is not None and not (rights.size and rights[0] == 0):
        return held
    paid = job.payoff_at(job.spots)
    if job.claim.nonnegative:
        np.maximum(held.values[VALUE], 0.0, out=held.values[VALUE])
    better = np.flatnonzero(paid > held.values[VALUE] + held.errors[VALUE])
    if better.size:
        expired = job._replace(claim=Claim(job.claim.final, 0.0), dividends=())
        now = certain.estimate(expired.select(better))
        held.values[:, better], held.errors[:, better] = now.values, now.errors
    np.maximum(held.values[VALUE], paid, out=held.values[VALUE])
    return held
