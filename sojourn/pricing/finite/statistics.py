"""Averages, sums over returns and extrema on a finite chain."""

import functools
import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE, MAX_LOG, SMALL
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
#: A period must have a length, and in this one nothing happens that rounding would not hide.
_INSTANT = 1e-30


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
        self.payment = job.claim.paid_at(job.claim.expiry)

    def payoff(self, totals: Array, states: Any = 1.0) -> Array:
        """A row for each total. A floating strike needs the `states` at expiry too."""
        totals = np.exp(totals.clip(max=MAX_LOG)) if self.geometric else totals
        if not self.claim.floats:
            return self.claim.final.at_states(totals.ravel())
        totals = totals.clip(SMALL)  # A grid of sums runs on a little past those that can occur.
        return totals.reshape(-1, 1) * self.claim.final.at_states((states / totals).ravel())

    def terms(self, states: Array) -> Array:
        return _logs(states, "a geometric average") if self.geometric else states

    def accrual(self, states: Array, level: int) -> Accrual:
        if isinstance(path := self.path, Average):
            terms, path = self.terms(states), path.sampled([0.0, self.claim.expiry], level)
            assert path.times is not None
            accrual = Accrual(path.times, path.weights, terms, path.known + path.spot * terms)
            if not path.floating:
                return accrual
            _logs(states, "a floating strike")
            return self._to_expiry(accrual)
        if states.size > _MAX_PAIRS:
            raise UnsupportedError(
                f"a contract on returns takes a chain of up to {_MAX_PAIRS} states"
            )
        logs = _logs(states, "a contract on returns")
        terms = path.term(logs - logs[:, None])
        if path.previous is None:
            return Accrual(path.times, np.ones(path.times.size), terms, np.zeros(states.size))
        # The first term needs only the state at its end, so the sum starts there.
        first, times = path.term(logs - math.log(path.previous)), path.times[1:]
        accrual = Accrual(times, np.ones(times.size), terms, first, path.times.item(0))
        return accrual if times.size else self._to_expiry(accrual)

    def _to_expiry(self, accrual: Accrual) -> Accrual:
        """With a last date of no weight, unless there is one at expiry."""
        if (expiry := max(self.claim.expiry, _INSTANT)) in accrual.times[-1:]:
            return accrual
        times, weights = np.append(accrual.times, expiry), np.append(accrual.weights, 0.0)
        return accrual._replace(times=times, weights=weights)

    def is_known(self) -> bool:
        if self.path.times is not None:
            return not (self.path.times.size or self.claim.floats)
        return not (self.claim.expiry and np.ptp(Problem(self.job, self.job.scenarios[0]).states))

    def known(self) -> Estimate:
        """With nothing left to observe."""
        path, payment = self.path, self.payment
        assert isinstance(path, Average)

        def solve(problem: Problem) -> Reading:
            weight = path.share if path.times is None else path.spot
            values = self.payoff(path.known + weight * self.terms(problem.states), problem.states)
            bond = problem.bond(0.0, payment)[:, None]
            return problem.read(values * bond, values * problem.flow.decay(bond) * bool(payment))

        return once(self.job, solve)

    def expected(self) -> Estimate:
        """For a payoff that is the sum less a strike."""

        def solve(problem: Problem) -> Reading:
            accrual, strikes = self.accrual(problem.states, 1), np.ravel(self.claim.final.strikes)
            return problem.read(*sums.mean(accrual, strikes, problem.flow, self.payment))

        return once(self.job, solve)

    def has_series(self) -> bool:
        return (
            self.path.times is None
            and not (self.claim.floats or self.claim.payment)
            and Problem(self.job, self.job.scenarios[0]).states.size <= _MAX_SERIES
        )

    def by_series(self) -> Estimate:
        made: dict[int, Series] = {}
        path = self.path
        assert isinstance(path, Average)

        def solve(problem: Problem, level: int) -> Reading:
            states = path.known + path.share * self.terms(problem.states)
            key = id(problem.scenario)
            if key not in made:
                low, high = (
                    np.exp(np.sort(states)[[0, -1]]) if path.geometric else np.sort(states)[[0, -1]]
                )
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
        wanted = slice(None) if accrual.start else problem.wanted()
        return Sums(accrual, wanted, shape, np.size(self.claim.final.strikes))

    def _on_dates(self, problem: Problem, level: int = 2) -> Reading:
        listing = self._sums(problem, level)
        listing.exact &= self.path.times is not None  # Else the dates are themselves approximate.
        payoff = functools.partial(self.payoff, states=problem.states)
        solution = sums.solve(listing, payoff, problem.flow, self.payment, level)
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
        above, below = (self.payoff(totals + x, problem.states[starts]) for x in (near, -near))
        sides = np.abs(above - below)
        jumps, errors = sides[np.arange(starts.size), self.job.rows], np.zeros(starts.size)
        for k in np.flatnonzero(jumps > _JUMP * problem.size):
            same: Any = problem.states == problem.states[starts[k]]
            staying = problem.flow.changed(lambda matrix, time, same=same: matrix[same][:, same])  # type: ignore[misc]
            errors[k] = jumps[k] * staying.back(np.ones(same.sum()), 0.0, self.claim.expiry).max()
        return errors


def lookback(problem: Problem) -> Reading:
    claim = problem.claim
    assert isinstance(claim.statistic, Extremum)
    wanted, due = problem.wanted(), problem.settlement(claim)
    solution = extrema.solve(claim, claim.statistic, problem.states, problem.flow, wanted, due)
    return problem.read(*solution)
