"""Choose the engine for a job under a finite chain or a short rate, and refine it if need be."""

import contextlib
import math
from typing import Any

import numpy as np

from sojourn.contracts.accumulators import Extremum, Recurrence
from sojourn.contracts.terms import NO_DATES, Terms
from sojourn.errors import UnsupportedError
from sojourn.pricing.job import VALUE, Estimate, Job
from sojourn.pricing.paths.levels import Reading, allow
from sojourn.pricing.result import ExerciseBoundary
from sojourn.pricing.states import american, bonds, claims, paths
from sojourn.pricing.states.problem import Problem, once, refined

# States × strikes in one solve.
_MAX_ENTRIES = 5_000_000


def _on_dates(problem: Problem, level: int = 0) -> Reading:
    """A claim on a bond, or on a sampled short rate."""
    terms, lattice, flow = problem.terms, problem.lattice, problem.flow
    allow(100 * lattice.values.size)
    if terms.recovers or terms.expiry:
        held = problem.read(*bonds.solve(terms, lattice, flow))
        if terms.exercise is None or 0.0 not in terms.exercise:
            return held
    # The payoff is taken at today's value of the underlying, and not between the states.
    now = bonds.underlying_today(terms, lattice, flow)[:, None].repeat(
        problem.job.rows.max() + 1, 1
    )
    taken = problem.read(now, 0 * now)
    value, slope, bend, _ = taken.values
    step = 1e-7 * (np.abs(value) + 1e-3)
    paid, above, below = (problem.job.payoff_at(value + k * step) for k in (0, 1, -1))
    rise = (above - below) / (2 * step)
    table = np.array([paid, rise * slope, rise * bend, 0 * paid])
    if terms.expiry:
        table = np.where(paid > held.values[VALUE], table, held.values)
    return taken._replace(values=table)


def _claim(problem: Problem) -> claims.Claim:
    return claims.Claim(problem.terms, problem.states, problem.flow)


def _american(job: Job) -> Estimate:
    boundaries: list[Any] = []

    def record(problem: Problem, changes: claims.Changes) -> None:
        if problem.scenario is job.scenarios[0]:
            boundaries.clear()
            for column in changes:
                times, places = np.array(sorted(column)).reshape(-1, 2).T
                prices = problem.states[places.astype(int) % problem.states.size]
                boundaries.append(ExerciseBoundary(times, prices))

    def exact(problem: Problem, needed: bool = False) -> Reading:
        if not american.is_small(claim := _claim(problem), needed):
            raise american.RestlessError
        values, decay, changes = american.exact(claim)
        record(problem, changes)
        return problem.read(values, decay)

    def dense_dates(problem: Problem, level: int) -> Reading:
        claim, dates = _claim(problem), [np.empty(0)]
        for start, end in claim.stops(problem.flow.times):
            count = math.ceil(2 * (end - start) / job.terms.expiry) * level**2
            dates.append(np.linspace(start, end, count + 1))
        entries = claim.flow.form(0).matrix.nnz + 1000
        allow(0, 30 * entries * sum(map(len, dates)) * (level > 6))
        changes: claims.Changes = [[] for _ in claim.payoff.T]
        # Exercise today is left out. It could hide the value of waiting on every level alike.
        found = claims.dated(claim, np.setdiff1d(np.concatenate(dates), [0.0]), changes)
        record(problem, changes)
        return problem.read(*found)

    if not job.terms.expiry:
        return once(job, lambda problem: problem.read(*claims.dated(_claim(problem), NO_DATES)))
    try:
        found = once(job, exact)
    except american.RestlessError:
        found = refined(job, dense_dates, (2, 3))
        if not job.terms.has_barrier:
            np.maximum(found.values[VALUE], job.payoff_at(job.spots), out=found.values[VALUE])
        if (found.errors[VALUE] > job.tols).any():
            with contextlib.suppress(american.RestlessError):
                found = once(job, lambda problem: exact(problem, True))
    found.boundaries = [boundaries[row] for row in job.rows.tolist()]
    return found


def _check_sampled(terms: Terms) -> None:
    if terms.path is not None or terms.has_barrier or terms.american:
        raise UnsupportedError(
            "CIR and Vasicek price bonds, options on them, and European and Bermudan claims on "
            "the rate. For barriers, American exercise and paths use model.chain(horizon, states)"
        )


def value(job: Job) -> Estimate:
    model: Any = job.scenarios[0].model
    terms, count = job.terms, int(job.rows.max()) + 1
    states = model.states.size if hasattr(model, "states") else 50_000
    batch = 8 if terms.path is not None else max(1, _MAX_ENTRIES // states)
    if count > batch:
        groups = [np.flatnonzero(job.rows // batch == k) for k in range(-(-count // batch))]
        return Estimate.gather(job, [(group, value(job.select(group))) for group in groups])
    if isinstance(terms.path, Recurrence):
        raise UnsupportedError("Recursion needs a model with a characteristic function")
    if not model._finite:
        _check_sampled(terms)
        found = refined(job, _on_dates, ())
    elif terms.bond is not None or terms.recovers:
        found = once(job, _on_dates)
    elif isinstance(terms.path, Extremum):
        found = once(job, paths.lookback)
    elif terms.path is not None:
        found = paths.statistic(job, terms.path)
    elif terms.exercise is None:
        found = _american(job)
    else:
        dates = terms.exercise
        found = once(job, lambda problem: problem.read(*claims.dated(_claim(problem), dates)))
    if terms.payoff._never_negative() and terms.rebate._never_negative():
        np.maximum(found.values[VALUE], 0.0, out=found.values[VALUE])
    return found
