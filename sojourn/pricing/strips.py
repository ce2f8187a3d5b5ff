"""A range accrual as a strip of digitals, for a process whose Europeans are cheap.

Time that is counted continuously is integrated by Gauss's rule in √t, in which the probability of
being within the range is smooth.
"""

from collections.abc import Callable

import numpy as np

from sojourn._budget import in_turn
from sojourn._checks import Array
from sojourn.chains.polynomials import gauss
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import NOTHING, Digital
from sojourn.models.process import required
from sojourn.pricing.job import VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import Convergence, Reading, refine
from sojourn.pricing.sensitivities import paid_at_expiry

#: The digitals together get this share of the tolerance.
_SHARE = 0.2
#: Gauss's times for each unit of level.
_TIMES = 4

Value = Callable[[Job], Estimate]


def applies(job: Job) -> bool:
    claim = job.claim
    if job.drop.cash or job.level:
        return False
    if claim.rule is not None:
        return claim.rule.repeats and claim.rule.dates[0] > 0
    return bool(required(claim.knock.clock).slope)


def _strip(
    job: Job, value: Value, times: Array, weights: Array, cash: Callable[[Array], Array]
) -> Estimate:
    """Σ weight·cash(price at time), paid at the end, for cash that steps at the claim's levels."""
    claim, count = job.claim, job.spots.size
    levels = np.array([*claim.levels, *claim.knock.barriers])
    heights = cash(np.append(levels[0] / 2, (levels + np.append(levels[1:], 2 * levels[-1])) / 2))
    steps, paid = np.diff(heights), claim.paid_at(claim.expiry)
    tols = np.tile(_SHARE * job.tols / (np.abs(steps).sum() * weights.sum() or 1.0), levels.size)
    rows = np.arange(levels.size).repeat(count)
    each = job._replace(spots=np.tile(job.spots, levels.size), rows=rows, tols=tols)

    def digitals(time: float) -> Estimate:
        return value(each.until(Claim(Digital(levels, 1, 1.0), time, payment=paid)))

    sure = heights[0] * weights.sum() * paid_at_expiry(job._replace(claim=Claim(NOTHING, paid)))
    values, errors = sure[:, None].repeat(count, axis=1), np.zeros((sure.size, count))
    parts = in_turn(digitals, times.tolist())
    for weight, part in zip(weights.tolist(), parts, strict=True):
        values += weight * steps @ part.values.reshape(-1, levels.size, count)
        errors += weight * np.abs(steps) @ part.errors.reshape(-1, levels.size, count)
    return parts[-1].like(values, errors)


def estimate(job: Job, value: Value) -> Estimate:
    claim, rule = job.claim, job.claim.rule
    if rule is not None:

        def cash(prices: Array) -> Array:
            return rule.choices(rule.dates.item(0), prices, np.zeros(1))[0][0]

        return _strip(job, value, rule.dates, np.ones(rule.dates.size), cash)

    def accrued(prices: Array) -> Array:
        return claim.final(prices) * required(claim.knock.clock).weight(
            claim.expiry * claim.knock.hits(prices)
        )

    def solve(scenario: Scenario, level: int) -> Reading:
        roots, weights = gauss(_TIMES * level, 1.0)
        strip = _strip(job, value, claim.expiry * roots**2, weights, accrued)
        return Reading(strip.values, roots.size, strip.solver, floor=strip.errors[VALUE])

    # The digitals have their own derivatives, so no scenario is moved here.
    return refine(job._replace(bumped=None), solve, Convergence((), size=job.size()))
