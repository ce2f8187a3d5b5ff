"""Simpler claims for a sum over returns that has begun: with a fixing today, or with one left."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from sojourn._checks import Array
from sojourn._floats import SMALL
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Function, Payment, Piecewise, TwoLines
from sojourn.contracts.statistics import Sum
from sojourn.models.process import required
from sojourn.pricing.job import DELTA, GAMMA, VALUE, Estimate, Job

#: The spot's relative move. It is small against a day's return, and leaves gamma clear of the
#: payoff's error of projection, which changes with the shift.
_STEP = 1e-3
_MOVES = 1 + _STEP * np.array([-1.0, 0.0, 1.0])[:, None]
_STENCILS = np.array([[-0.5, 0.0, 0.5], [1.0, -2.0, 1.0]])


@dataclasses.dataclass
class _Shifted(Payment):
    """A payment of the sum plus each of `strikes`."""

    payment: Payment
    strikes: Any

    kinks, nonnegative = (), False

    def __call__(self, prices: Any) -> Array:
        return self.payment(prices + self.strikes)

    def piecewise(self, low: float, high: float) -> Piecewise:
        shifts = np.ravel(self.strikes)
        whole = self.payment.piecewise(low + shifts.min(), high + shifts.max())
        tables = whole.tables.repeat(shifts.size, 0)
        tables[:, :, 0] -= shifts[:, None]
        return Piecewise(tables, (), whole.error)

    def scale(self, spot: float) -> float:
        return self.payment.scale(spot)

    def with_strikes(self, strikes: float | Array) -> Self:
        return dataclasses.replace(self, strikes=strikes)


def last_return(job: Job, path: Sum, value: Callable[[Job], Estimate]) -> Estimate:
    """A payoff of the price at the one fixing that is left."""
    if job.rows.any():
        strikes = (np.flatnonzero(job.rows == row) for row in np.unique(job.rows))
        return job.in_groups(strikes, value)
    previous, payoff, end = required(path.previous), job.claim.final, path.times.item()

    def paid(prices: Array) -> Array:
        return payoff(path.term(np.log(np.maximum(prices / previous, SMALL))))

    final = Function(paid, [previous * math.exp(kink) for kink in path.kinks])
    payment = job.claim.expiry if job.claim.expiry > end else None
    return value(job._replace(claim=Claim(final, end, payment=payment)))


def fixing_today(job: Job, path: Sum, value: Callable[[Job], Estimate]) -> Estimate:
    """The spot sets the first term, which only shifts the payoff of the others.

    Delta and gamma are differences over neighbouring spots, each with its own shift.
    """
    spots, payoff = job.spots * _MOVES, job.claim.final
    terms = path.term(np.log(spots / required(path.previous)))
    if isinstance(payoff, TwoLines):
        payoff = payoff.with_strikes((job.strikes() - terms).ravel())
    else:
        payoff = _Shifted(payoff, terms.ravel())
    later = path._replace(times=path.times[1:], previous=None)
    claim, rows = job.claim._replace(final=payoff, statistic=later), np.arange(spots.size)
    near = value(
        job._replace(claim=claim, spots=spots.ravel(), rows=rows, tols=np.tile(job.tols, 3))
    )
    values, errors = (each.reshape(-1, *spots.shape) for each in (near.values, near.errors))
    result = near.like(values[:, 1].copy(), errors[:, 1].copy())
    steps = (_STEP * job.spots) ** np.array([[1], [2]])
    result.values[[DELTA, GAMMA]] = _STENCILS @ values[VALUE] / steps
    # The neighbours' errors mostly cancel, and the level before the last shows by how much.
    if near.history is None or len(near.history) < 2:
        misses = np.abs(_STENCILS) @ errors[VALUE]
    else:
        misses = np.abs(_STENCILS @ (values[VALUE] - near.history[-2].reshape(spots.shape)))
    # The differences themselves are good to about the step's share of what they give.
    result.errors[[DELTA, GAMMA]] = misses / steps + _STEP * np.abs(result.values[[DELTA, GAMMA]])
    return result
