"""Barriers and early exercise on a finite chain, by killing and stopping its generator.

A barrier adds a second copy of the states, for what is held after the hit: the option that was
knocked in, a rebate, or a bond that pays the rebate at expiry. If the barrier changes in stages, so
does the generator.
"""

import functools
import math
from collections.abc import Callable
from itertools import pairwise, takewhile
from typing import Any, Literal

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import NO_DATES, SAME_TIME, Claim, Knock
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


def _stopped_generator(
    ends: Array,
    watched: list[bool],
    hits: Any,
    doubled: bool,
    units: Array,
    matrix: Any,
    time: float,
) -> Any:
    """Before any hit; if `doubled`, with the one after it, which a hit leads to.

    It is no method of `Stopped`, whose flow would then be kept alive by a cycle.
    """
    from scipy import sparse

    if not watched[stage := int(ends[:-1].searchsorted(time + SAME_TIME))]:
        return sparse.block_diag([matrix] * (1 + doubled))
    alive = sparse.diags_array(1.0 - hits[stage])
    if not doubled:
        return alive @ matrix
    across = alive @ matrix @ sparse.diags_array(hits[stage] * units)
    return sparse.block_array([[alive @ matrix @ alive, across], [None, matrix]])


class Stopped:
    """Values have the states before any hit first, and then those after it if there are any."""

    def __init__(self, problem: Problem, claim: Claim | None = None) -> None:
        """For the problem's claim, or for one that underlies it."""
        claim, states = claim or problem.claim, problem.states
        self.problem, self.claim, self.size, self.flow = problem, claim, states.size, problem.flow
        knock, stages = claim.knock, claim.knock.schedule(claim.expiry)
        #: For each stage: its end, the states that it kills, and whether it does so at all times.
        self.ends = np.array([stage.end for stage in stages])
        self.hits = np.array([Knock(*stage[1:]).widened().hits(states) for stage in stages])
        self.watched = [stage.dates is None for stage in stages]
        self.hit, self.continuous = self.hits.any(axis=0), self.watched[0]
        self.checks = np.concatenate([NO_DATES, *(s.dates for s in stages if s.dates is not None)])
        # A payoff need not be defined where the option is dead.
        self.alive = ~self.hits[-1] | (knock.into is not None or not self.watched[-1])
        paid_on = _underlying(problem, claim)[self.alive]
        self.payoff = np.zeros((states.size, np.size(claim.payoff.strikes)))
        self.payoff[self.alive] = claim.payoff.at_states(paid_on) if paid_on.size else 0.0
        #: What a hit in each state gives, in units of what is held afterwards.
        self.units = self.hit.astype(float)
        if not claim.knocks_in and self.hit.any():
            self.units[self.hit] = claim.rebate(states[self.hit])
        self.doubled = claim.knocks_in or (not knock.at_hit and bool(self.units.any()))
        self.scale = float(np.abs(self.units).max()) or 1.0
        if self.doubled or self.hits[self.watched].any():
            stops = self.ends, self.watched, self.hits, self.doubled, self.units / self.scale
            self.flow = self.flow.changed(functools.partial(_stopped_generator, *stops))

    def stage(self, time: float, side: Literal["left", "right"] = "left") -> int:
        """The stage that holds at this time, or just to the right of it."""
        slack = SAME_TIME if side == "right" else -SAME_TIME
        return int(self.ends[:-1].searchsorted(time + slack))

    def final(self) -> Array:
        due = self.problem.settlement(self.claim)[:, None]
        values, ones = self.payoff * due, np.ones(self.payoff.shape)
        if (
            self.claim.american and self.claim.expiry
        ):  # Exercise just before expiry is paid at once.
            values = np.maximum(values, self.payoff)
        if self.claim.knocks_in:
            values = np.vstack([float(self.claim.rebate(0.0)) * due * ones, values])
        elif self.doubled:
            values = np.vstack([values, self.scale * due * ones])
        return self.onward(values, self.claim.expiry)

    def onward(self, values: Array, time: float, unit: float = 1.0) -> Array:
        """A barrier that is always watched from this time on kills at once."""
        stage = self.stage(time, "right")
        return self.knocked(values, stage, unit) if self.watched[stage] else values

    def knocked(self, values: Array, stage: int = 0, unit: float = 1.0) -> Array:
        """The values just before this stage's barrier is checked. `unit` multiplies a rebate."""
        if (hit := self.hits[stage]).any():
            after = values[self.size :][hit] / self.scale if self.doubled else unit
            values[: self.size][hit] = self.units[hit, None] * after
        return values

    def floor(self) -> Array:
        """What exercise gives in each state, or −inf where it is not allowed."""
        own = np.where(self.alive[:, None], self.payoff, -np.inf)
        if not self.doubled:
            return own
        return np.vstack([own, np.full(own.shape, -np.inf)][:: -1 if self.claim.knocks_in else 1])

    def roll(
        self, rights: Array, step_back: Callable[[Array, float, float], Array], until: float = 0.0
    ) -> Array:
        """The values at `until`, before the events then."""
        floor, expiry = self.floor(), self.claim.expiry

        def apply_event(values: Array, stop: Stop) -> Array:
            if stop.time <= until:
                return values
            if stop.time < expiry:
                values = self.onward(values, stop.time)
                values = np.maximum(values, floor) if stop.exercise else values
            stage = self.stage(stop.time)
            return self.knocked(values, stage) if stop.check or self.watched[stage] else values

        self.flow.uses = max(self.claim.dates().size, rights.size, 1) * floor.shape[1]
        stops = timeline(expiry, [until, *self.ends[:-1]], checks=self.checks, rights=rights)
        later = takewhile(lambda stop: stop.time >= until, stops)
        return roll_back(later, self.final(), apply_event, step_back)

    def read(self, values: Array, stopped: Any = False) -> Reading:
        """After today's check. Values do not decay where the holder has `stopped`."""
        live = bool(self.claim.paid_at(self.claim.expiry))
        decay = np.where(stopped, 0.0, self.flow.decay(values)) * live
        values, decay = self.onward(values, 0.0), self.onward(decay, 0.0, 0.0)
        if 0 in self.checks[:1]:
            values, decay = self.knocked(values), self.knocked(decay, unit=0.0)
        return self.problem.read(values[: self.size], decay[: self.size])


def _underlying(problem: Problem, claim: Claim) -> Array:
    """What the claim's payoff is a function of, in each state at its expiry."""
    if claim.underlying is None:
        return problem.states
    chain = Stopped(problem, claim.underlying)
    values = chain.roll(required(chain.claim.exercise), chain.flow.back, claim.expiry)
    return chain.onward(values, claim.expiry)[: chain.size, 0]


def clocked(problem: Problem) -> Reading:
    """A decay is a rate of killing beyond the barriers (Feynman and Kac).

    A loss for each year there is a flow of claims on the whole payoff, which a second copy holds.
    """
    from scipy import sparse

    claim, clock, size = problem.claim, required(problem.claim.knock.clock), problem.states.size
    beyond = sparse.diags_array(claim.knock.hits(problem.states).astype(float))

    def enlarged(matrix: Any, time: float) -> Any:
        killed = matrix - clock.rate * beyond
        return sparse.block_array([[killed, beyond], [None, killed]]) if clock.slope else killed

    values = claim.final.at_states(problem.states) * problem.settlement(claim)[:, None]
    values = np.vstack([values, -clock.slope * values]) if clock.slope else values
    flow = problem.flow.changed(enlarged)
    values = flow.back(values, 0.0, claim.expiry)
    return problem.read(values[:size], flow.decay(values)[:size] * bool(claim.expiry))


def dated(job: Job) -> Estimate:
    """With exercise on dates, if at all."""
    rights = NO_DATES if job.claim.exercise is None else job.claim.exercise

    def solve(problem: Problem) -> Reading:
        chain = Stopped(problem)
        values = chain.roll(rights, chain.flow.back)
        if rights.size and rights[0] == 0 < job.claim.expiry:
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
