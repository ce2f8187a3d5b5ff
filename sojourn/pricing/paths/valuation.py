"""Choose the engine for a path-dependent job."""

from collections.abc import Callable

import numpy as np

from sojourn.contracts.accumulators import Accumulator, Average, Extremum, Recurrence, Sum
from sojourn.contracts.terms import SAME_TIME
from sojourn.errors import UnsupportedError
from sojourn.models.laws import Tailed
from sojourn.pricing.job import VALUE, Estimate, Index, Job
from sojourn.pricing.paths import (
    augmented,
    averages,
    certain,
    extrema,
    recurrences,
    sums,
    transitions,
    vecer,
)
from sojourn.pricing.paths.levels import TooLargeError

_MIN_VARIANCE = 1e-20
_SOON = 5 * SAME_TIME


def value(job: Job, plain: Callable[[Job], Estimate]) -> Estimate:
    """`plain` prices a job that is not path-dependent."""
    path = job.terms.path
    assert path is not None
    if isinstance(path, Extremum):
        path.check_spot(job.span()[path.way > 0])
    found = certain.estimate(job) if _certain(job, path) else _random(job, path, plain)
    if job.terms.payoff._never_negative():
        np.maximum(found.values[VALUE], 0.0, out=found.values[VALUE])
    return found


def _certain(job: Job, path: Accumulator) -> bool:
    model, expiry = job.scenarios[0].model, job.terms.expiry
    if expiry == 0 or (path.times is not None and not path.times.any()):
        return True
    if isinstance(model, Tailed):
        return max(model._variance(spot, expiry) for spot in job.span()) < _MIN_VARIANCE
    sigma = model._constant()
    return sigma is not None and sigma**2 * expiry < _MIN_VARIANCE


def _each(job: Job, groups: list[Index], solve: Callable[[Job], Estimate]) -> Estimate:
    return Estimate.gather(job, [(group, solve(job.select(group))) for group in groups])


def _random(job: Job, path: Accumulator, plain: Callable[[Job], Estimate]) -> Estimate:
    if isinstance(path, Extremum):
        singles = list(np.arange(job.spots.size)[:, None])
        return _each(job, singles, lambda one: extrema.estimate(one, path, plain))
    # A dividend today comes just after today's price is seen.
    job = job._replace(dividends=[(max(time, _SOON), cash) for time, cash in job.dividends])
    continuous = isinstance(path, Average) and path.times is None and not path.geometric
    if continuous and (job.automatic or job.method == "chain") and vecer.applies(job):
        return vecer.estimate(job, plain)
    if job.method == "fourier":
        if isinstance(path, Average):
            return averages.estimate(job, path)
        if isinstance(path, Sum):
            return sums.estimate(job, path)
        try:
            return recurrences.estimate(job, path)
        except TooLargeError:
            raise UnsupportedError("this recursion grows without bound; scale h or g") from None
    if isinstance(path, Recurrence):
        raise UnsupportedError(
            "a Recursion needs method='fourier': a model with a characteristic function, and no "
            "cash dividends. Asian, Cliquet, Lookback and the variance contracts need neither"
        )
    if isinstance(path, Sum):
        return transitions.estimate(job, path)
    strikes = [np.flatnonzero(job.rows == row) for row in np.unique(job.rows)]
    return _each(job, strikes, lambda some: augmented.estimate(some, path))
