"""Price a job on one family of chains."""

import math

import numpy as np

from sojourn.pricing import deterministic
from sojourn.pricing.induction import Induction
from sojourn.pricing.job import VALUE, Estimate, Job
from sojourn.pricing.plan import make_plan
from sojourn.pricing.refinement import refine
from sojourn.pricing.survey import survey

# Below this standard deviation of the log price, rounding blurs the spacing of a grid.
_MIN_DEVIATION = 1e-9
# Above this drift² · time / variance, the price is tried as if the path were certain.
_CERTAIN_PECLET = 2e4


def solve(job: Job) -> Estimate:
    found = survey(job)
    if found.peclet > _CERTAIN_PECLET or found.deviation < _MIN_DEVIATION:
        certain = deterministic.estimate(job, found.widest)
        if found.deviation < _MIN_DEVIATION or (certain.errors[VALUE] <= job.tols).all():
            return certain
    plan = make_plan(job, found)
    induction = Induction(plan)
    estimate = refine(induction.solve, plan)
    if job.terms.american:
        estimate.boundaries = [induction.boundary()] * job.spots.size
    if plan.coarse_drift:
        # Upwinding spreads the path by more than the model does, on every level alike.
        spread = found.deviation * math.sqrt(found.peclet * 4 / estimate.levels[-1])
        blur = deterministic.blur(job, spread)
        np.maximum(estimate.errors[VALUE], blur, out=estimate.errors[VALUE])
    return estimate
