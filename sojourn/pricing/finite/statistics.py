"""Averages, sums over returns and extrema on a finite chain."""

from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE, MAX_LOG
from sojourn.chains.cosine_series import Series
from sojourn.chains.running_sums import Accrual, Sums, moments
from sojourn.contracts.statistics import Average, Extremum, Sum
from sojourn.errors import InputError, UnsupportedError
from sojourn.pricing.finite import extrema, sums
from sojourn.pricing.finite.problem import Problem, once, refined
from sojourn.pricing.job import Estimate, Job
from sojourn.pricing.refinement import Reading

#: A sum over returns holds a dense matrix for each pair of states.
_MAX_PAIRS = 1000
#: Each term of a cosine series takes a dense exponential, which is quick up to this many states.
_MAX_SERIES = 40
#: Where the chain is much faster than the dates that stand for a continuous average, their error is
#: of first order, and up to this many times the estimate.
_SAMPLING_CAUTION = 3
#: A payoff jumps at a point if it changes by this share of its size from just below to just above.
_JUMP = 1e-6


def _logs(states: Array, purpose: str) -> Array:
    if states.min() <= 0:
        raise InputError(f"states must be above 0 for {purpose}; got {states.min():g}")
    return np.log(states)


class Accruing:
    """A claim on an average or a sum. A geometric average is a sum of logarithms."""

    def __init__(self, job: Job) -> None:
        assert isinstance(job.claim.statistic, Average | Sum)
        self.job, self.claim, self.path = job, job.claim, job.claim.statistic
        self.geometric = isinstance(self.path, Average) and self.path.geometric

    def payoff(self, totals: Array) -> Array:
        return self.claim.final.at_states(
            np.exp(totals.clip(max=MAX_LOG)) if self.geometric else totals
        )

    def terms(self, states: Array) -> Array:
        return _logs(states, "a geometric average") if self.geometric else states

    def accrual(self, states: Array, level: int) -> Accrual:
        if isinstance(path := self.path, Average):
            terms, path = self.terms(states), path.sampled([0.0, self.claim.expiry], level)
            assert path.times is not None
            return Accrual(path.times, path.weights, terms, path.known + path.spot * terms)
        if states.size > _MAX_PAIRS:
            raise UnsupportedError(
                f"a contract on returns takes a chain of up to {_MAX_PAIRS} states"
            )
        logs = _logs(states, "a contract on returns")
        terms = path.term(logs - logs[:, None])
        return Accrual(path.times, np.ones(path.times.size), terms, np.zeros(states.size))

    def is_known(self) -> bool:
        if self.path.times is not None:
            return not self.path.times.size
        return not (self.claim.expiry and np.ptp(Problem(self.job, self.job.scenarios[0]).states))

    def known(self) -> Estimate:
        """With nothing left to observe."""
        path, expiry = self.path, self.claim.expiry
        assert isinstance(path, Average)

        def solve(problem: Problem) -> Reading:
            weight = 1.0 if path.times is None else path.spot
            values = self.payoff(path.known + weight * self.terms(problem.states))
            bond = problem.flow.back(np.ones((len(values), 1)), 0.0, expiry)
            return problem.read(values * bond, values * problem.flow.decay(bond) * bool(expiry))

        return once(self.job, solve)

    def expected(self) -> Estimate:
        """For a payoff that is the sum less a strike."""

        def solve(problem: Problem) -> Reading:
            accrual, strikes = self.accrual(problem.states, 1), np.ravel(self.claim.final.strikes)
            return problem.read(*sums.mean(accrual, strikes, problem.flow, self.claim.expiry))

        return once(self.job, solve)

    def has_series(self) -> bool:
        return (
            self.path.times is None
            and Problem(self.job, self.job.scenarios[0]).states.size <= _MAX_SERIES
        )

    def by_series(self) -> Estimate:
        made: dict[int, Series] = {}

        def solve(problem: Problem, level: int) -> Reading:
            states, key = self.terms(problem.states), id(problem.scenario)
            if key not in made:
                low, high = float(problem.states.min()), float(problem.states.max())
                breaks = np.array(self.claim.final.piecewise_signed(low, high).breaks, float)
                places = self.terms(breaks.clip(low, high)).tolist() if breaks.size else []
                made[key] = Series(states, self.payoff, places, problem.flow, self.claim.expiry)
            solution = made[key].solve(level)
            problem.ledger = made[key].flow.ledger
            return problem.read(*solution)

        return refined(self.job, solve)

    def enlarged(self) -> Estimate:
        job = self.job
        if self.path.times is None:
            estimate = refined(
                job._replace(tols=job.tols / _SAMPLING_CAUTION), self._on_dates, (2,)
            )
            estimate.errors *= _SAMPLING_CAUTION
            return estimate
        exact = self._sums(Problem(job, job.scenarios[0]), 2).exact
        return once(job, self._on_dates) if exact else refined(job, self._on_dates)

    def _sums(self, problem: Problem, level: int) -> Sums:
        accrual = self.accrual(problem.states, level)
        shape = moments(accrual, problem.flow, int(problem.lattice.readers.indices[0]))
        return Sums(accrual, problem.wanted(), shape, np.size(self.claim.final.strikes))

    def _on_dates(self, problem: Problem, level: int = 2) -> Reading:
        listing = self._sums(problem, level)
        listing.exact &= self.path.times is not None  # Else the dates are themselves approximate.
        solution = sums.solve(listing, self.payoff, problem.flow, self.claim.expiry, level)
        reading = problem.read(*solution)
        if listing.exact:
            return reading
        return reading._replace(floor=reading.floor + self._tie(problem, listing.accrual))

    def _tie(self, problem: Problem, accrual: Accrual) -> Array:
        """A grid smears a jump in the payoff, which counts if a path that stays put ends on it."""
        starts = problem.lattice.readers.indices[: self.job.spots.size]
        terms = accrual.terms.diagonal() if accrual.terms.ndim == 2 else accrual.terms
        totals = (accrual.first + accrual.weights.sum() * terms)[starts]
        near = BESIDE * (np.abs(totals) + np.ptp(accrual.terms))
        sides = np.abs(self.payoff(totals + near) - self.payoff(totals - near))
        jumps, errors = sides[np.arange(starts.size), self.job.rows], np.zeros(starts.size)
        for k in np.flatnonzero(jumps > _JUMP * problem.size):
            same: Any = problem.states == problem.states[starts[k]]
            staying = problem.flow.changed(lambda matrix, time, same=same: matrix[same][:, same])  # type: ignore[misc]
            errors[k] = jumps[k] * staying.back(np.ones(same.sum()), 0.0, self.claim.expiry).max()
        return errors


def lookback(problem: Problem) -> Reading:
    claim = problem.claim
    assert isinstance(claim.statistic, Extremum)
    solution = extrema.solve(claim, claim.statistic, problem.states, problem.flow, problem.wanted())
    return problem.read(*solution)
