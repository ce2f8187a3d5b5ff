"""What the table in `routes` is written in: a row, its case, and the terms that it honours."""

import math
from collections.abc import Callable, Set
from typing import Any, NamedTuple

from sojourn.contracts.claim import Claim, Term
from sojourn.contracts.payments import Fixed
from sojourn.models.process import Process
from sojourn.pricing.grids.domain import Domain, diffusion_domain
from sojourn.pricing.job import Estimate, Job
from sojourn.pricing.steppers.base import Discretisation

#: Below this standard deviation of the log price, rounding spoils the spacing of a grid.
_NO_NOISE = 1e-10


class Case:
    """A job, with what more than one route needs to know of it."""

    def __init__(self, job: Job, value: Callable[[Job], Estimate]) -> None:
        """`value` prices the simpler jobs that a route may turn this one into."""
        self.job, self.claim, self.process, self.value = job, job.claim, job.process, value
        self.statistic: Any = job.claim.statistic
        self._domain: Domain | None = None

    @property
    def domain(self) -> Domain:
        """A diffusion's."""
        self._domain = self._domain or diffusion_domain(self.job)
        return self._domain

    def is_certain(self) -> bool:
        return self.deviation() < _NO_NOISE

    def deviation(self) -> float:
        """The log price's by expiry, near the spot."""
        job, expiry = self.job, self.claim.horizon
        if self.claim.underlying is not None:  # The noise up to the underlying's expiry counts.
            return Case(job._replace(claim=Claim(Fixed(1.0), expiry)), self.value).deviation()
        if self.process.is_diffusion and self.statistic is None:
            return self.domain.deviation
        if self.statistic is not None:
            fixed = self.statistic.times is not None and not self.statistic.times.any()
            if not expiry or (fixed and not self.claim.floats):
                return 0.0
            if self.process.is_diffusion and self.process.sigma is None:
                return math.inf  # It may have noise elsewhere, or later.
        law = job.widest_process().law
        return math.sqrt(max(law.variance(spot, expiry) for spot in set(job.span())))


class Route(NamedTuple):
    #: What it does and why, for `Result.route`.
    sentence: str
    #: The `method` that names it. With None it serves any, and reports that of the routes it uses.
    method: str | None
    serves: Callable[[Process], Any]
    honours: Callable[[Set[Term]], bool]
    solve: Callable[[Case], Estimate | None]
    #: Any further condition, and one more for when the caller names no method.
    applies: Callable[[Case], Any] = lambda case: True
    by_default: Callable[[Case], Any] = lambda case: True
    final: bool = True
    #: Its grids, if it is a chain on prices.
    chain: Callable[[Job], Discretisation] | None = None


def only(*terms: Term) -> Callable[[Set[Term]], bool]:
    """A claim has one of these terms, and no other."""
    options = [{term} for term in terms]
    return options.__contains__


def within(*terms: Term) -> Callable[[Set[Term]], bool]:
    return frozenset(terms).issuperset


BARRIERS = Term.CONTINUOUS_BARRIER, Term.DATED_BARRIER
on_dates = within(Term.DATED_BARRIER, Term.BERMUDAN, Term.RULE, Term.LAG)
_knocked_out = within(*BARRIERS, Term.BERMUDAN, Term.RULE, Term.LAG)
stopped = within(*BARRIERS, Term.KNOCK_IN, Term.BERMUDAN, Term.AMERICAN, Term.LAG)
_statistic = only(Term.AVERAGE, Term.SUM, Term.RECURRENCE, Term.EXTREMUM)
_STAGED = {Term.STAGES, Term.COMPOUND}


def paid(*terms: Term) -> Callable[[Set[Term]], bool]:
    """One of these terms, with or without a later payment."""
    one = only(*terms)
    return lambda given: one(given - {Term.LAG})


def ruled(terms: Set[Term]) -> bool:
    return Term.RULE in terms and _knocked_out(terms)


def american(terms: Set[Term]) -> bool:
    return Term.AMERICAN in terms and stopped(terms)


def by_chain(terms: Set[Term]) -> bool:
    return _knocked_out(terms) or american(terms)


def staged(honours: Callable[[Set[Term]], bool]) -> Callable[[Set[Term]], bool]:
    """A claim in several stages, each of which has such terms. A knock-in is two of those."""
    return lambda terms: bool(terms & _STAGED) and honours(terms - _STAGED - {Term.KNOCK_IN})


def on_one_path(terms: Set[Term]) -> bool:
    return _statistic(terms) or stopped(terms - {*_STAGED, Term.RULE, Term.CLOCK})


def on_one_grid(terms: Set[Term]) -> bool:
    """A knock-in that no parity takes apart needs two."""
    return by_chain(terms - {Term.STAGES}) and Term.KNOCK_IN not in terms


def densely_checked(terms: Set[Term]) -> bool:
    return terms - {Term.RULE, Term.LAG} == {Term.DATED_BARRIER}
