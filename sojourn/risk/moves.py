"""What a claim is worth just after its spot has jumped, given what it has already seen."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import NO_DATES, Claim
from sojourn.contracts.payments import Fixed, Vanilla
from sojourn.contracts.statistics import Average, Extremum
from sojourn.pricing.job import Estimate, Job
from sojourn.pricing.reductions import value
from sojourn.risk.events import is_breached


def after_today(claim: Claim, market: Any) -> Claim | None:
    """What is left once today's spot has hit its barriers, which no later move undoes.

    None if that is only a rebate. It has no tallies, for which the ladder has no use.
    """
    if is_breached(claim, market):
        if not claim.knocks_in:
            return None
        claim = claim.without_barrier()
    legs = (after_today(leg, market) for leg in claim.legs)
    rule = claim.rule and claim.rule._replace(tallies=NO_DATES)
    return claim._replace(rule=rule, legs=tuple(leg for leg in legs if leg is not None))


def _by_scaling(job: Job) -> Estimate:
    """Only its values and their errors hold.

    A statistic is solved anew for each spot. But if returns ignore the price, scaling the spot by λ
    scales a lookback's range by λ, and makes (known + λA − K)⁺ into λ(known + A − K')⁺.
    """
    claim, path = job.claim, job.claim.statistic
    ranges = isinstance(path, Extremum) and path.floating and path.level is None
    averages = isinstance(path, Average) and not (path.geometric or path.floating)
    scales = job.process.transform is not None and not job.drop.cash
    if not (scales and (ranges or averages) and type(claim.final) is Vanilla):
        return value(job)
    ratios = job.spots / (spot := float(np.median(job.spots)))
    known = path.known if isinstance(path, Average) else 0.0
    strikes, rows = np.unique(known + (job.strikes() - known) / ratios, return_inverse=True)
    if strikes[0] < 0:
        return value(job)
    claim = claim.with_strikes(strikes if strikes.size > 1 else strikes.item())
    spots, tols = np.full(strikes.size, spot), np.full(strikes.size, (job.tols / ratios).min())
    estimate = value(job._replace(claim=claim, spots=spots, rows=np.arange(spots.size), tols=tols))
    return estimate.like(estimate.values[:, rows] * ratios, estimate.errors[:, rows] * ratios)


def _rebate(job: Job) -> Estimate:
    """A fixed one is the same whatever the strike and the spot, so it is valued once."""
    values, errors = np.zeros((2, job.quantities, job.spots.size))
    if job.claim.rebate_size():
        first = value(job.select(np.zeros(1, np.intp)))
        values[:], errors[:] = first.values, first.errors
    return Estimate(values, errors, "none")


def after_jump(today: Array, job: Job) -> Estimate:
    """A jump from the spots `today` may set a new extremum, stop a clock or knock the claim out."""
    claim, knock, path = job.claim, job.claim.knock, job.claim.statistic

    def changing(**fields: Any) -> Callable[[Job], Estimate]:
        return lambda part: _by_scaling(part._replace(claim=part.claim._replace(**fields)))

    if isinstance(path, Extremum) and path.level is not None:
        changed = path.way * (job.spots - path.level) > 0
        solve = changing(statistic=path._replace(level=None))
    elif knock.clock and knock.clock.resets and knock.clock.elapsed:
        changed = knock.sides(job.spots) != knock.sides(today)
        solve = changing(knock=knock._replace(clock=knock.clock._replace(elapsed=0.0)))
    elif knock.barriers and knock.absorbing and type(knock.rebate) is Fixed and not claim.legs:
        changed, solve = knock.hits(job.spots), _rebate
    else:
        return _by_scaling(job)
    parts = [(x, own) for x, own in ((changed, solve), (~changed, _by_scaling)) if x.any()]
    solvers = (own for _, own in parts)
    return job.in_groups((np.flatnonzero(x) for x, _ in parts), lambda part: next(solvers)(part))
