"""Refinement to a tolerance for the path-dependent engines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.errors import UnsupportedError
from sojourn.pricing.job import BUMPS, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import LEVELS, MAX_WORK, MIN_LEVELS, extrapolate, richardson

#: The most floats in one array.
MAX_ENTRIES = 20_000_000
_WORK = 6 * MAX_WORK


class Reading(NamedTuple):
    #: The value, delta, gamma and theta of each element.
    values: Array
    states: int
    work: float
    #: The error in the value that refinement cannot see.
    doubt: Array | float = 0.0


class TooLargeError(Exception):
    """A level is past the limits on memory or work."""


def allow(entries: float, work: float = 0.0) -> None:
    if entries > MAX_ENTRIES or work > 8 * _WORK:
        raise TooLargeError


def converge(
    job: Job,
    solve: Callable[[Scenario, int], Reading],
    powers: tuple[int, ...],
    solver: str,
    rough: bool = True,
) -> Estimate:
    """Solve on finer levels, removing these powers of the spacing, until the tolerances are met."""
    history = np.empty((len(LEVELS), job.quantities, job.spots.size))
    values, errors = np.zeros((2, *history.shape[1:]))
    states: list[int] = []
    work, doubt = 0.0, np.zeros(job.spots.size)
    for k, level in enumerate([job.level] if job.level else LEVELS):
        try:
            found = solve(job.scenarios[0], level)
        except TooLargeError:
            if k >= MIN_LEVELS:
                break
            raise UnsupportedError(
                "this needs more memory or work than is allowed; fewer fixings would price. So may "
                "method='fourier', under a model with a characteristic function"
            ) from None
        history[k, :BUMPS] = found.values
        for row, scenario in enumerate(job.scenarios[1:], BUMPS):
            moved = solve(scenario, level).values[VALUE]
            history[k, row] = (moved - found.values[VALUE]) / scenario.size
        states.append(found.states)
        values[:] = history[k]
        # Rounding that grows from level to level soon costs more than a finer one gains.
        floor = found.doubt * np.where(found.doubt > 1.6 * doubt, 3.0, 1.0)
        before, work, doubt[:] = work, found.work, found.doubt
        if k + 1 >= MIN_LEVELS:
            extrapolate(history, k, richardson(powers), rough, values, errors)
            pending = (errors[VALUE] + doubt > job.tols) & (errors[VALUE] > floor)
            if not pending.any() or work * work > _WORK * before:
                break
    size = job.terms.payoff._scale(job.terms.level or job.span()[1])
    errors[VALUE] += doubt + 1e-15 * abs(size)
    return Estimate(values, errors, solver, tuple(states))
