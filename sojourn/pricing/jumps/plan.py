"""The plan for a model with jumps."""

import math

from sojourn.chains.mesh import Mesh, density
from sojourn.errors import UnsupportedError
from sojourn.models.jump_base import Additive
from sojourn.models.laws import Tailed
from sojourn.pricing.job import Job
from sojourn.pricing.jumps.spacing import JumpSpacing, wavelet_mesh
from sojourn.pricing.jumps.spikes import comb, has_spike, nearest_miss
from sojourn.pricing.plan import Plan, dates_of, growths, pins_for, rebate_pieces, widened
from sojourn.pricing.survey import Survey

#: How far below and above the barriers, in the log price, a rebate is followed; then it is a line.
OVERSHOOT = (30.0, 12.0)
_MAX_DENSE_CELLS = 800


def make_jump_plan(
    job: Job, found: Survey, model: Tailed, kind: type[JumpSpacing] = JumpSpacing
) -> Plan:
    terms, (first, last) = found.terms, job.span()
    dates, room = dates_of(terms), math.exp(min(found.deviation, 1.0))
    low, high = widened(terms, found.low, found.high, 1.0, first / room, last * room)
    low = min(low, found.low * math.exp(-found.margin))
    least, most = growths(job, found) if found.moving else (1.0, 1.0)
    payoff = terms.payoff._pieces(low * least, high * most)
    rebate = rebate_pieces(job, terms, low * least, high * most, OVERSHOOT)
    spacing, dense = kind(job, found), job.method != "fourier"
    pins = [] if found.moving else pins_for(terms, found, payoff, low, high)
    steps = terms.payoff._steps(payoff.breaks[:200])
    miss = nearest_miss(job, found, model, dates, steps) if isinstance(model, Additive) else None
    teeth = comb(job, found, model, bool(steps)) if dense else None
    if dense:
        if teeth is not None:
            ends = spacing.x(first) - teeth.reach, spacing.x(last) + teeth.reach
            spacing.cover(*ends, min(0.5 / teeth.cell, 40 / (ends[1] - ends[0])))
        spacing.shape(dates, payoff.breaks, model, miss)
        mesh = Mesh.build(low, high, spacing.origin, spacing.slope, spacing.terms, pins)
        if mesh.cells > _MAX_DENSE_CELLS:
            raise UnsupportedError(
                f"this needs a dense chain of {6 * mesh.cells:,} states; fewer dates or kinks "
                "would price, as may method='fourier'"
            )
    else:
        mesh = wavelet_mesh(spacing, model, dates, (low, high), pins[:1] or [(first, 0.0)], miss)
    plan = Plan(
        job,
        found,
        mesh,
        payoff,
        rebate,
        dates,
        terms.american,
        False,
        "dense" if dense else "swift",
    )
    if job.method == "chain" and isinstance(model, Additive) and model.stationary:
        plan = plan._replace(jumps=model._table(0.0, terms.expiry))
    if miss is not None:
        cells = density(spacing.x(miss.state), mesh.slope, spacing.terms) * miss.distance
        plan = plan._replace(blind=(4 / cells, miss.stake))
    if teeth is not None:
        sparsest = min(density(x, mesh.slope, spacing.terms) for x in ends)
        needed = 2 / (sparsest * teeth.cell), teeth.stake
        plan = plan._replace(
            blind=(max(plan.blind[0], needed[0]), max(plan.blind[1], needed[1])), caution=2.0
        )
    if terms.american and terms.has_barrier:
        return plan._replace(caution=3.0)
    if terms.monitoring is not None and has_spike(model, found, first, terms.expiry / dates.size):
        return plan._replace(caution=2.0)
    return plan
