"""Price a job on one family of chains."""

import math

import numpy as np

from sojourn.errors import UnsupportedError
from sojourn.models.jump_base import Additive, JumpModel
from sojourn.models.laws import Tailed
from sojourn.models.switching import Switching
from sojourn.models.two_factor import TwoFactor
from sojourn.pricing import deterministic, european
from sojourn.pricing.american import AmericanInduction
from sojourn.pricing.factors.induction import (
    LayeredAmericanInduction,
    LayeredInduction,
    MatrixInduction,
)
from sojourn.pricing.factors.plan import make_factor_plan
from sojourn.pricing.induction import Induction
from sojourn.pricing.job import VALUE, Estimate, Job
from sojourn.pricing.jumps import monitored
from sojourn.pricing.jumps.induction import DenseAmericanInduction, DenseInduction, FourierInduction
from sojourn.pricing.jumps.plan import make_jump_plan
from sojourn.pricing.jumps.survey import survey_jumps
from sojourn.pricing.plan import Plan, dates_of, make_plan
from sojourn.pricing.propagation import TooManyStepsError
from sojourn.pricing.refinement import fits, refine
from sojourn.pricing.spacing import BLURRED_CELLS
from sojourn.pricing.survey import survey

# Standard deviations of the log price: below the first, rounding blurs the spacing of a grid;
# below the second, the price is first tried as if its path were certain.
_MIN_DEVIATION, _SMALL_DEVIATION = 1e-11, 1e-4
# Values of drift² · time / variance: above the first, a coarse grid is used if it does no harm;
# above the second, the certain path is tried too.
_HIGH_PECLET, _CERTAIN_PECLET = 500.0, 8e3
_INDUCTIONS: dict[str, tuple[type[Induction], ...]] = {
    "contour": (Induction, AmericanInduction),
    "bdf2": (Induction, AmericanInduction),
    "dense": (DenseInduction, DenseAmericanInduction),
    "blocks": (LayeredInduction, LayeredAmericanInduction),
    "regimes": (LayeredInduction, LayeredAmericanInduction),
}


def solve(job: Job) -> Estimate:
    model = job.scenarios[0].model
    if job.method == "fourier":
        model = model._additive() or model
    if not isinstance(model, Tailed):
        return _diffusion(job)
    if (
        (job.method == "fourier" or job.automatic)
        and model._state_free
        and not isinstance(model, JumpModel)
    ):
        certain = model._variance(1.0, job.terms.expiry) < _MIN_DEVIATION**2
        if european.applies(job) and not certain:
            return european.estimate(job)
        # A transform pays only by sparing the iteration over jumps on each of many dates.
        if (
            job.automatic
            and isinstance(model, TwoFactor)
            and (model._jump_part() is None or dates_of(job.terms).size < 4)
        ):
            job = job._replace(method="chain")
    direct = None
    if job.method == "fourier" and isinstance(model, Additive) and monitored.applies(job, model):
        direct = monitored.estimate(job, model)
    if direct is not None and (direct.errors[VALUE] <= job.tols).all():
        return direct
    found = _on_grids(job, model)
    closer = direct is not None and direct.errors[VALUE].max() < found.errors[VALUE].max()
    return direct if direct is not None and closer else found


def _on_grids(job: Job, model: Tailed) -> Estimate:
    found = survey_jumps(job, model)
    unbounded = found.powers[0] > 1.05 or found.powers[1] > 0.3
    if (
        job.automatic
        and job.method == "fourier"
        and (unbounded or 10 * found.truncation > job.tightest() > 1e-11 * found.size)
    ):
        # A periodic grid cannot hold such a payoff, or such tails.
        return solve(job._replace(method="chain"))
    if found.deviation < _MIN_DEVIATION:
        return deterministic.estimate(job, found.widest)
    if isinstance(model, JumpModel):
        return _run(make_jump_plan(job, found, model))
    plan = make_factor_plan(job, found, model)
    if fits(plan, 8 if job.automatic and plan.solver == "swift" else 4):
        return _run(plan)
    if job.automatic and plan.solver == "swift":
        return solve(job._replace(method="chain"))
    raise UnsupportedError(
        f"this needs {6 * plan.mesh.cells:,} prices in each of {plan.layers_at(6)} states of the "
        "second factor, which is too many; fewer strikes, dates or states would price"
    )


def _diffusion(job: Job) -> Estimate:
    found, certain = survey(job), None
    if found.peclet > _CERTAIN_PECLET or found.deviation < _SMALL_DEVIATION:
        certain = deterministic.estimate(job, found.widest)
        if found.deviation < _MIN_DEVIATION or (certain.errors[VALUE] <= job.tols).all():
            return certain
    # Upwinding on n states spreads the path by its length over √n. That leaves a value that is
    # linear along the path as it is, and changes any other on every level alike.
    length = found.deviation * math.sqrt(found.peclet)
    length += min(sum([cash for _, cash in job.dividends]) / job.span()[0], 1.0)
    harmless = found.peclet > _HIGH_PECLET and job.spots.size <= 50
    if harmless:
        blur = deterministic.blur(job, length / math.sqrt(2 * BLURRED_CELLS))
        harmless = bool((blur <= job.tols / 10).all())
    plan = make_plan(job, found, harmless)
    try:
        estimate = _run(plan)
    except TooManyStepsError:
        estimate = _run(plan._replace(stepped=True, solver="bdf2"))
    if plan.blurred:
        refined = (estimate.levels[-1] - 1) / plan.mesh.cells
        blur = deterministic.blur(job, length / math.sqrt(refined * BLURRED_CELLS))
        np.maximum(estimate.errors[VALUE], blur, out=estimate.errors[VALUE])
    if certain is not None:
        better = certain.errors[VALUE] < estimate.errors[VALUE]
        estimate.values[:, better] = certain.values[:, better]
        estimate.errors[:, better] = certain.errors[:, better]
    return estimate


def chain_plan(job: Job) -> Plan:
    """The plan for a job that has a chain as its method, with no shortcuts."""
    model = job.scenarios[0].model
    if not isinstance(model, Tailed):
        return make_plan(job, survey(job))
    make = make_jump_plan if isinstance(model, JumpModel) else make_factor_plan
    return make(job, survey_jumps(job, model), model)


def induction(plan: Plan) -> Induction:
    if plan.solver != "swift":
        return _INDUCTIONS[plan.solver][plan.survey.terms.american](plan)
    layered = plan.factor is not None or isinstance(plan.job.scenarios[0].model, Switching)
    return (MatrixInduction if layered else FourierInduction)(plan)


def _run(plan: Plan) -> Estimate:
    solver = induction(plan)
    estimate = refine(solver)
    if isinstance(solver, AmericanInduction):
        estimate.boundaries = [solver.boundary()] * plan.job.spots.size
    return estimate
