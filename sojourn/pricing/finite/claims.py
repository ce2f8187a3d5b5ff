"""Barriers and early exercise on a finite chain, by killing and stopping its generator.

A barrier adds a second copy of the states, for what is held after the hit: the option that was
knocked in, a rebate, or a bond that pays the rebate at expiry.
"""

import functools
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import NO_DATES
from sojourn.models.process import required
from sojourn.pricing.finite.problem import Problem, once, refined
from sojourn.pricing.job import VALUE, Estimate, Job
from sojourn.pricing.refinement import Reading
from sojourn.pricing.result import ExerciseBoundary
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.solvers.limits import allow
from sojourn.solvers.stopping import RestlessError, Search

#: For each strike, the times at which the choice to exercise changes in a state, with that state.
_Changes = list[list[tuple[float, int]]]
#: The states up to which exact stopping takes about a second: with a full matrix, and a banded one.
_MAX_DENSE, _MAX_TRIDIAGONAL = 150, 1000


def _stopped(
    continuous: bool, doubled: bool, hit: Array, units: Array, matrix: Any, time: float
) -> Any:
    """The generator before any hit; if `doubled`, with the one after it, which a hit leads to."""
    from scipy import sparse

    if not continuous:
        return sparse.block_diag([matrix, matrix])
    alive = sparse.diags_array(1.0 - hit)
    if not doubled:
        return alive @ matrix
    across = alive @ matrix @ sparse.diags_array(units)
    return sparse.block_array([[alive @ matrix @ alive, across], [None, matrix]])


class Stopped:
    """Values have the states before any hit first, and then those after it if there are any."""

    def __init__(self, problem: Problem) -> None:
        claim, knock, states = problem.claim, problem.claim.knock, problem.states
        self.problem, self.claim, self.size, self.flow = problem, claim, states.size, problem.flow
        self.hit, self.continuous = knock.hits(states), knock.dates is None
        # A payoff need not be defined where the option is dead.
        alive = ~self.hit if knock.absorbing else np.ones(states.size, bool)
        self.payoff = np.zeros((states.size, np.size(claim.payoff.strikes)))
        self.payoff[alive] = claim.payoff.at_states(states[alive]) if alive.any() else 0.0
        #: What a hit in each state gives, in units of what is held afterwards.
        self.units = self.hit.astype(float)
        if not claim.knocks_in and self.hit.any():
            self.units[self.hit] = claim.rebate(states[self.hit])
        self.doubled = claim.knocks_in or (not knock.at_hit and bool(self.units.any()))
        self.scale = float(np.abs(self.units).max()) or 1.0
        if self.doubled or (self.continuous and self.hit.any()):
            terms = self.continuous, self.doubled, self.hit, self.units / self.scale
            self.flow = self.flow.changed(functools.partial(_stopped, *terms))

    def final(self) -> Array:
        values = self.payoff.copy()
        if self.claim.knocks_in:
            values = np.vstack([np.full(values.shape, float(self.claim.rebate(0.0))), values])
        elif self.doubled:
            values = np.vstack([values, np.full(values.shape, self.scale)])
        return self.knocked(values) if self.continuous else values

    def knocked(self, values: Array) -> Array:
        """The values just before the barrier is checked."""
        after = values[self.size :][self.hit] / self.scale if self.doubled else 1.0
        values[: self.size][self.hit] = self.units[self.hit, None] * after
        return values

    def floor(self) -> Array:
        """What exercise gives in each state, or −inf where it is not allowed."""
        own = self.payoff.copy()
        if self.claim.knock.absorbing:
            own[self.hit] = -np.inf
        if not self.doubled:
            return own
        return np.vstack([own, np.full(own.shape, -np.inf)][:: -1 if self.claim.knocks_in else 1])

    def roll(self, rights: Array, step_back: Callable[[Array, float, float], Array]) -> Array:
        """Today's values, before today's events."""
        floor, checks = self.floor(), self.claim.knock.dates

        def apply_event(values: Array, stop: Stop) -> Array:
            if stop.exercise and stop.time:
                values = np.maximum(values, floor)
            return self.knocked(values) if stop.check and stop.time else values

        self.flow.uses = max(self.claim.dates().size, rights.size, 1) * floor.shape[1]
        stops = timeline(self.claim.expiry, checks=checks, rights=rights)
        return roll_back(stops, self.final(), apply_event, step_back)

    def read(self, values: Array, stopped: Any = False) -> Reading:
        """After today's check. Values do not decay where the holder has `stopped`."""
        decay = np.where(stopped, 0.0, self.flow.decay(values)) * bool(self.claim.expiry)
        if self.continuous or required(self.claim.knock.dates)[0] == 0:
            values, decay = self.knocked(values), self.knocked(decay)
            if not self.doubled:
                decay[self.hit] = 0.0
        return self.problem.read(values[: self.size], decay[: self.size])


def dated(job: Job) -> Estimate:
    """With exercise on dates, if at all."""
    rights = NO_DATES if job.claim.exercise is None else job.claim.exercise

    def solve(problem: Problem) -> Reading:
        chain = Stopped(problem)
        values = chain.roll(rights, chain.flow.back)
        if rights.size and rights[0] == 0:
            return chain.read(np.maximum(values, chain.floor()), chain.floor() > values)
        return chain.read(values)

    return once(job, solve)


def _boundaries(problem: Problem, changes: _Changes) -> list[Any]:
    columns = (np.array(sorted(column)).reshape(-1, 2).T for column in changes)
    states = problem.states
    lines = [ExerciseBoundary(t, states[places.astype(int) % states.size]) for t, places in columns]
    return [lines[row] for row in problem.job.rows.tolist()]


def american_exactly(job: Job, room: int = 1) -> Estimate | None:
    """None if the chain has more than `room` times the states for which that is quick."""
    boundaries: list[Any] = []

    def solve(problem: Problem) -> Reading:
        chain = Stopped(problem)
        form, events = chain.flow.form(0), job.claim.dates().size
        if form.size > room * (_MAX_DENSE if form.bands is None else _MAX_TRIDIAGONAL):
            raise RestlessError
        searches = [Search(chain.flow, each, job.claim.expiry, events) for each in chain.floor().T]

        def step_back(values: Array, start: float, end: float) -> Array:
            return np.column_stack(
                [s.back(values[:, k], start, end) for k, s in enumerate(searches)]
            )

        values = chain.roll(NO_DATES, step_back)
        if problem.scenario is job.scenarios[0]:
            boundaries[:] = _boundaries(problem, [search.changes for search in searches])
        return chain.read(values, np.column_stack([search.stopped for search in searches]))

    try:
        estimate = once(job, solve)
    except RestlessError:
        return None
    estimate.boundaries = boundaries
    return estimate


def american_by_dates(job: Job) -> Estimate:
    """Extrapolated from Bermudans, whose dates grow with the square of the level."""
    claim, boundaries = job.claim, list[Any]()

    def solve(problem: Problem, level: int) -> Reading:
        chain, edges = Stopped(problem), np.union1d([0.0, claim.expiry], claim.dates())
        spans = pairwise(np.union1d(edges, problem.flow.times).tolist())
        # Exercise today is left out. It could hide the value of waiting on every level alike.
        parts = ((a, b, math.ceil(2 * (b - a) / claim.expiry) * level**2) for a, b in spans)
        rights = np.concatenate([np.linspace(a, b, count + 1)[1:] for a, b, count in parts])
        allow(0, 30 * (chain.flow.form(0).matrix.nnz + 1000) * rights.size * (level > 6))
        floor, stopped, changes = chain.floor(), None, _Changes([[] for _ in chain.payoff.T])

        def step_back(values: Array, start: float, end: float) -> Array:
            nonlocal stopped
            values = chain.flow.back(values, start, end)
            stopped, before = (floor > values) & (floor != 0), stopped
            for state, column in () if before is None else np.argwhere(stopped != before).tolist():
                changes[column].append((start, state))
            return values

        values = chain.roll(rights, step_back)
        if problem.scenario is job.scenarios[0]:
            boundaries[:] = _boundaries(problem, changes)
        return chain.read(values)

    estimate = refined(job, solve, (2, 3))
    estimate.boundaries = boundaries
    if not claim.has_barrier:
        np.maximum(estimate.values[VALUE], job.payoff_at(job.spots), out=estimate.values[VALUE])
    return estimate
