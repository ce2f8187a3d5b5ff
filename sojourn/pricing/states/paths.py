"""Choose the engine for a path-dependent contract on a finite chain."""

from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.accumulators import Average, Extremum
from sojourn.contracts.payoffs import Forward
from sojourn.errors import InputError, UnsupportedError
from sojourn.pricing.job import Estimate, Job
from sojourn.pricing.paths.levels import Reading
from sojourn.pricing.states import claims, extrema, integral, sums
from sojourn.pricing.states.problem import Problem, once, refined

_MAX_PAIRS = 1000


def _logs(states: Array, purpose: str) -> Array:
    if states.min() <= 0:
        raise InputError(f"states must be above 0 for {purpose}; got {states.min():g}")
    return np.log(states)


def _accrual(path: Any, states: Array, expiry: float, level: int) -> sums.Accrual:
    if isinstance(path, Average):
        terms = _logs(states, "a geometric average") if path.geometric else states
        path = path.sampled([0.0, expiry], level)
        return sums.Accrual(path.times, path.weights, terms, path.known + path.spot * terms)
    if states.size > _MAX_PAIRS:
        raise UnsupportedError(f"a contract on returns takes a chain of up to {_MAX_PAIRS} states")
    logs = _logs(states, "a contract on returns")
    terms = path.term(logs - logs[:, None])
    return sums.Accrual(path.times, np.ones(path.times.size), terms, np.zeros(states.size))


def statistic(job: Job, path: Any) -> Estimate:
    """An average or a sum."""
    terms, geometric = job.terms, getattr(path, "geometric", False)
    columns = np.size(terms.payoff._strikes())

    def payoff(totals: Array) -> Array:
        return claims.paid(terms, np.exp(totals.clip(max=200)) if geometric else totals)

    def known(problem: Problem) -> Reading:
        """With nothing left to observe."""
        states = _logs(problem.states, "a geometric average") if geometric else problem.states
        values = payoff(path.known + (1.0 if path.times is None else path.spot) * states)
        bond = problem.flow.back(np.ones((states.size, 1)), 0.0, terms.expiry)
        return problem.read(values * bond, values * problem.flow.decay(bond) * bool(terms.expiry))

    def enlarged(problem: Problem, level: int) -> sums.Sums:
        accrual = _accrual(path, problem.states, terms.expiry, level)
        shape = sums.moments(accrual, problem.flow, int(problem.lattice.readers.indices[0]))
        return sums.Sums(accrual, problem.wanted(), shape, columns)

    def on_dates(problem: Problem, level: int = 2) -> Reading:
        found = enlarged(problem, level)
        if path.times is None:  # The dates are themselves approximate.
            found.exact = False
        reading = problem.read(*sums.solve(found, payoff, problem.flow, terms.expiry, level))
        return (
            reading if found.exact else reading._replace(doubt=reading.doubt + tie(problem, found))
        )

    def tie(problem: Problem, found: sums.Sums) -> Array:
        """A grid blurs a jump in the payoff, which counts if a path that stays put ends on it."""
        accrual, starts = found.accrual, problem.lattice.readers.indices[: job.spots.size]
        terms = accrual.terms.diagonal() if accrual.terms.ndim == 2 else accrual.terms
        totals = (accrual.first + accrual.weights.sum() * terms)[starts]
        near = 1e-9 * (np.abs(totals) + np.ptp(accrual.terms))
        jumps = np.abs(payoff(totals + near) - payoff(totals - near))[
            np.arange(starts.size), job.rows
        ]
        doubts = np.zeros(starts.size)
        for k in np.flatnonzero(jumps > 1e-6 * problem.size):
            same = problem.states == problem.states[starts[k]]
            staying = problem.flow.changed(lambda matrix, time, same=same: matrix[same][:, same])  # type: ignore[misc]
            doubts[k] = jumps[k] * staying.back(np.ones(same.sum()), 0.0, job.terms.expiry).max()
        return doubts

    def linear(problem: Problem) -> Reading:
        accrual = _accrual(path, problem.states, terms.expiry, 1)
        strikes = np.ravel(terms.payoff._strikes())
        return problem.read(*sums.mean(accrual, strikes, problem.flow, terms.expiry))

    series: dict[int, integral.Series] = {}

    def by_transform(problem: Problem, level: int) -> Reading:
        states = _logs(problem.states, "a geometric average") if geometric else problem.states
        which = next(k for k, each in enumerate(job.scenarios) if each is problem.scenario)
        if which not in series:
            low, high = float(problem.states.min()), float(problem.states.max())
            breaks = np.array(terms.payoff._on_line(low, high).breaks, float).clip(low, high)
            breaks = np.log(breaks) if geometric else breaks
            series[which] = integral.Series(
                states, payoff, breaks.tolist(), problem.flow, terms.expiry
            )
        found = series[which].solve(level)
        problem.ledger = series[which].flow.ledger
        return problem.read(*found)

    first = Problem(job, job.scenarios[0])
    if path.times is None:
        if not terms.expiry or not np.ptp(first.states):
            return once(job, known)
        if first.states.size <= integral.MAX_STATES:
            return refined(job, by_transform, ())
        # Where the chain is much faster than the dates, their error is of first order.
        found = refined(job._replace(tols=job.tols / 3), on_dates, (2,))
        found.errors *= 3
        return found
    if isinstance(terms.payoff, Forward):
        return once(job, linear)
    if not path.times.size:
        return once(job, known)
    return once(job, on_dates) if enlarged(first, 2).exact else refined(job, on_dates, ())


def lookback(problem: Problem) -> Reading:
    path = problem.terms.path
    assert isinstance(path, Extremum)
    for spot in problem.job.span():
        path.check_spot(spot)
    found = extrema.solve(problem.terms, path, problem.states, problem.flow, problem.wanted())
    return problem.read(*found)
