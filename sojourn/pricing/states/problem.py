"""A job on a model's lattice: how exactly to solve it, and how to read and refine the result."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.models.discounting import Lattice, Resolution
from sojourn.pricing.job import BUMPS, VALUE, Estimate, Job, Scenario
from sojourn.pricing.paths.levels import Reading, converge
from sojourn.pricing.states.flow import Flow, Ledger

# A chain with up to this many entries is always solved to rounding.
_SMALL, _ROUNDING = 20_000, 1e-13


class Problem:
    """One scenario's lattice and flow, and the means to read a job's elements from them."""

    def __init__(self, job: Job, scenario: Scenario, level: int = 0) -> None:
        terms = job.terms
        self.job, self.terms, self.scenario = job, terms, scenario
        self.horizon = horizon = terms.expiry if terms.bond is None else float(terms.bond.times[-1])
        dates = np.union1d([0.0, terms.expiry], [] if terms.exercise is None else terms.exercise)
        spans = np.maximum(
            [np.diff(dates).min(initial=horizon), terms.expiry or horizon, horizon], 1e-6
        )
        self.size = terms.payoff._size(terms.level or max(np.abs(job.spots).max(), 0.01)) or 1.0
        share = min(max(job.tightest() / self.size, 1e-14), 1e-5)
        gap, expiry, end = spans.tolist()
        resolution = Resolution(
            gap * (not terms.recovers), expiry, end, 3 - math.log(share), max(level, 1)
        )
        model: Any = scenario.model
        self.lattice: Lattice = model._lattice(job.spots, resolution, job.scenarios[0].model)
        self.states, tol = self.lattice.values, _ROUNDING
        if self.lattice.generators[0].nnz > _SMALL and len(job.scenarios) == 1:
            steps = dates.size + self.lattice.times.size + level**2
            for times in (terms.monitoring, getattr(terms.path, "times", None)):
                steps += 0 if times is None else times.size
            largest = max(self.size, terms.rebate_size(), float(np.abs(self.states).max()))
            tol = max(min(job.tightest() / (100 * largest * steps), 1e-7), tol)
        self.ledger = Ledger(tol, level if self.lattice.line else 0)
        self.flow = Flow.of(self.lattice, scenario.market, horizon, self.ledger)

    def wanted(self) -> Any:
        """The states that the readers look at."""
        return np.unique(self.lattice.readers.indices)

    def read(self, values: Array, decay: Array, states: int = 0) -> Reading:
        count, rows = self.job.spots.size, self.job.rows
        readers = self.lattice.readers.tocoo()
        columns = rows[readers.row % count]
        found, change = (
            np.bincount(readers.row, readers.data * each[readers.col, columns], 3 * count)
            for each in (values, decay)
        )
        table: Any = np.append(found, change[:count]).reshape(4, count)
        doubt = self.ledger.error + 4e-15 * np.abs(table[VALUE])
        if self.lattice.line:
            # A row's sum is off by the rounding of its diagonal, which acts as a rate of interest.
            stray = math.ulp(1.0) * self.flow.form(0).speed * self.horizon
            share = 1e-14 * self.ledger.level + stray
            doubt += share * np.maximum(np.abs(table[VALUE]), self.size)
        return Reading(table, states or self.states.size, self.ledger.work, doubt)


def once(job: Job, solve: Callable[[Problem], Reading]) -> Estimate:
    """For a price with nothing to refine."""
    values, errors = np.zeros((2, job.quantities, job.spots.size))
    problem = Problem(job, job.scenarios[0])
    found = solve(problem)
    values[:BUMPS] = found.values
    sizes = np.abs(problem.lattice.readers).sum(axis=1).reshape(3, -1)
    errors[:BUMPS] = np.vstack([sizes, 2 * problem.flow.form(0).speed + sizes[0]]) * found.doubt
    for row, scenario in enumerate(job.scenarios[1:], BUMPS):
        values[row] = (solve(Problem(job, scenario)).values[VALUE] - values[VALUE]) / scenario.size
    return Estimate(values, errors, problem.ledger.solver, (found.states,))


def refined(
    job: Job, solve: Callable[[Problem, int], Reading], powers: tuple[int, ...]
) -> Estimate:
    solver = "none"

    def on_level(scenario: Scenario, level: int) -> Reading:
        nonlocal solver
        found = solve(problem := Problem(job, scenario, level), level)
        solver = problem.ledger.solver
        return found

    estimate = converge(job, on_level, powers, solver)
    estimate.solver = solver
    return estimate
