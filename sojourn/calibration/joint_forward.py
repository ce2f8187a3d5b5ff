"""Europeans of every strike and expiry under a leverage, from one solve of the forward equation."""

import dataclasses
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn.calibration.joint import carried, in_stages
from sojourn.chains.spectral import Feature
from sojourn.contracts import European, Put
from sojourn.contracts.claim import SAME_TIME
from sojourn.market import Market
from sojourn.models.process import Process
from sojourn.pricing.arguments import make_job
from sojourn.pricing.grids.jump_domain import jump_domain
from sojourn.pricing.job import VALUE, Scenario
from sojourn.pricing.refinement import Cost, Reading, refine
from sojourn.pricing.rollback import timeline
from sojourn.pricing.statistics.carrier import pay_dividend
from sojourn.pricing.steppers.spectral.base import Elements, Spectral
from sojourn.pricing.steppers.spectral.family import elements_for

#: Elements across the strikes are at most this many standard deviations long, if no more than the
#: second figure do. They grow by the third times the distance beyond.
_ACROSS, _MOST_ACROSS, _GROWTH = 0.8, 12, 0.9
#: The tolerance is at least this share of the spot, which is half a basis point of a one-year
#: volatility. A level more takes as long as all before it.
_TIGHTEST = 2e-5
#: A leverage that needs more than this level is too sharp for more to be worth their time.
_LAST_LEVEL = 8


def serves(process: Process) -> bool:
    return process.factor is not None and process.factor.at is not None and not process.transform


class JointSolve:
    """As `ForwardSolve`, for a model that `serves`."""

    def __init__(
        self, model: Any, market: Market, expiries: Array, strikes: Array, calls: Any, tol: float
    ) -> None:
        self.expiries, self.strikes, self.calls = expiries, strikes, calls
        tol = max(tol, _TIGHTEST * float(market.spot))
        times = np.unique(expiries).tolist()
        ends = [times[stage[-1]] for stage in in_stages(times)]
        jobs = [make_job(European(Put(market.spot), t), model, market, tol)[0] for t in ends]
        self.job, self.process, self.level = jobs[-1], jobs[-1].process, 0
        #: The elements up to each of those ends; none if any cannot have them.
        self.stages: list[Elements] = []
        self.domain = jump_domain(self.job)
        for start, job in zip([0.0, *ends], jobs, strict=False):
            if not job.process.law.variance(1.0, times[0]) or (grids := elements_for(job)) is None:
                self.stages.clear()
                break
            self.stages.append(self._for_quotes(grids, start))

    def _for_quotes(self, grids: Elements, start: float) -> Elements:
        """With the strikes and the expiries from `start` on."""
        domain, end = grids.domain, grids.job.claim.expiry
        own = (self.expiries > start) & (self.expiries <= end)
        logs, share = np.log(self.strikes[own] / grids.mesh.origin), self.expiries[own].min() / end
        size = max(_ACROSS * domain.deviation * math.sqrt(share), np.ptp(logs) / _MOST_ACROSS)
        features = [*grids.mesh.features, Feature(logs.min(), logs.max(), size, _GROWTH)]
        knots = sorted({*domain.knots, *self.expiries[self.expiries < end].tolist()})
        mesh, domain = grids.mesh._replace(features=features), domain._replace(knots=knots)
        return dataclasses.replace(grids, mesh=mesh, domain=domain)

    def _paid(self, stepper: Spectral, masses: Array, due: Any) -> Array:
        points, projection = stepper.basis.quadrature(stepper.logs(self.strikes[due]))
        gains = stepper.grids.mesh.origin * np.exp(points)[:, None] - self.strikes[due]
        return masses.sum(axis=0) @ projection @ np.where(self.calls[due], gains, -gains).clip(0)

    def _solve(self, scenario: Scenario, level: int) -> Reading:
        values, self.level, before = np.empty((1, self.strikes.size)), level, None
        for grids in self.stages:
            stepper, job = grids.stepper(scenario, level), grids.job
            assert isinstance(stepper, Spectral)
            stepper.forward, start = True, before.claim.expiry if before else 0.0
            stops = list(timeline(job.claim.expiry, grids.domain.knots, job.dividends, start=start))
            if before is None:
                today = stepper.basis.at(stepper.logs(stops[-1].drop.after(job.spots)))
                masses = stepper.weights[:, None] * today
            else:
                masses = carried(masses.T[..., None], before, stepper)[..., 0].T.copy()
                stepper.work += before.work
            for earlier, later in paced(list(pairwise(reversed(stops)))):
                stepper.life = float(self.expiries[self.expiries >= later.time - SAME_TIME].min())
                stepper.advance(masses, earlier.time, later.time)
                pay_dividend(stepper, masses, later)
                if (due := np.abs(self.expiries - later.time) <= SAME_TIME).any():
                    values[0, due] = self._paid(stepper, masses, due)
            before = stepper
        return stepper.reading(values, sum(each.domain.truncation_error for each in self.stages))

    def values(self) -> tuple[Array, Array]:
        """With their errors, which are infinite if the model has no elements."""
        job, count = self.job, self.strikes.size
        if not self.stages:
            return np.zeros(count), np.full(count, np.inf)
        each = {name: getattr(job, name).repeat(count) for name in ("spots", "rows", "tols")}
        order = self.stages[-1].convergence._replace(deviation=0.0)
        cost = Cost(math.inf, lambda n: n <= _LAST_LEVEL and all(g.fits(n) for g in self.stages))
        estimate = refine(job._replace(**each), self._solve, order, cost)
        self.latest = estimate.values[VALUE]
        return self.latest, estimate.errors[VALUE]

    def derivatives(self, moved: Sequence[Scenario]) -> Array:
        """Of `values`, with a row for each scenario."""
        changes = (self._solve(each, self.level).values[VALUE] - self.latest for each in moved)
        return np.array([change / each.size for change, each in zip(changes, moved, strict=True)])
