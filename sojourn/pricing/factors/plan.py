"""The plan for a model with a second factor."""

import math
from collections.abc import Sequence

from sojourn._checks import Array
from sojourn.models.laws import Tailed
from sojourn.models.switching import Switching
from sojourn.models.two_factor import TwoFactor
from sojourn.pricing.job import Job
from sojourn.pricing.jumps.plan import make_jump_plan
from sojourn.pricing.jumps.spacing import JumpSpacing
from sojourn.pricing.jumps.spikes import NearMiss
from sojourn.pricing.plan import Plan
from sojourn.pricing.survey import Survey
from sojourn.pricing.timeline import gaps


def _corner(job: Job, found: Survey, model: Tailed) -> float:
    """By what factor to crowd the grid where a barrier meets the factor's floor.

    There the drift outweighs the volatility on every grid, which costs an error of order
    h^(1 + feller) in proportion to that drift.
    """
    if not isinstance(model, TwoFactor):
        return 1.0
    expiry, jumps = found.terms.expiry, model._jump_part()
    creep = max(-found.drifts[0], found.drifts[1]) * expiry + abs(
        jumps._drift(expiry) if jumps else 0
    )
    stake = 2e-3 * found.size * min(creep / found.deviation, 1.0) + 1e-300
    return min(max(job.tightest() / stake, 1e-4), 1.0) ** (1 / (1 + model._feller(expiry)))


class LatticeSpacing(JumpSpacing):
    """Where the volatility can all but vanish, kinks stay sharp, and only drift along."""

    def shape(
        self, dates: Array, kinks: Sequence[float], model: Tailed, miss: NearMiss | None
    ) -> None:
        found, terms, expiry = self.found, self.found.terms, self.expiry
        deviation, first, last = min(found.deviation, 1.0), self.x(self.first), self.x(self.last)
        cash = sum(cash for _, cash in self.job.dividends)
        if not cash and (terms.monitoring is not None or not dates.size):
            self.slope = 0.4  # Nothing is interpolated in the tails.
        jumps = model._jump_part() if isinstance(model, TwoFactor) else None
        creep = self.pull + (0.0 if jumps is None else abs(jumps._drift(expiry)))
        core = min(max(model._core(self.first, expiry), 0.01 * deviation), deviation)
        start = self.x(max(self.first - cash, 0.05 * self.first))
        spread = 1.5 * found.deviation + found.deviation**2 / 2 + self.pull
        self.cover(
            start - spread, last + spread, min(1.5 / deviation, 12 / (spread + last - start))
        )
        shortest, first_gap, last_gap = gaps(expiry, dates, self.job.dividends)

        def layer(gap: float) -> float:
            return core * math.sqrt(gap / expiry)

        ahead = [drift * expiry for drift in (min(found.drifts[0], 0), max(found.drifts[1], 0))]
        self.focus(first + ahead[0], last + ahead[1], core)
        if cash or (dates.size and terms.monitoring is None):
            self.focus(first, last, layer(first_gap))
        states = [k / self.job.growth(expiry) if found.moving else k for k in kinks]
        if states := [self.x(state) for state in states if found.low < state < found.high]:
            scale = layer(last_gap if terms.monitoring is None else expiry)
            self.focus(min(states), max(states), scale / (3 if terms.american else 1))
        for price in (terms.lower, terms.upper):
            if 0 < price < math.inf:
                scale = min(
                    layer(shortest), core**2 / max(creep, core), max(model._jump_size(), core / 10)
                )
                if terms.monitoring is None:
                    # A barrier meets the factor's floor in a corner, where the value is singular.
                    scale *= 0.5 * min(core / deviation, _corner(self.job, found, model))
                self.focus(self.x(price), self.x(price), max(scale, 1e-5 * deviation))
        if terms.american:
            # The free boundary is placed only to within a cell, which matters most near the spot.
            scale = max(deviation / math.hypot(1, 2 * self.pull / deviation), deviation / 30)
            self.require((first + last) / 2, max(scale / 2, last - first), 6 / scale)
            self.focus(first, last, scale / 30)
        self.separate_barriers()


def make_factor_plan(job: Job, found: Survey, model: Tailed) -> Plan:
    if job.method != "fourier" and hasattr(model, "_no_chain"):
        raise model._no_chain()
    terms, diffuses = found.terms, isinstance(model, TwoFactor)
    plan = make_jump_plan(job, found, model, LatticeSpacing if diffuses else JumpSpacing)
    walled = terms.has_barrier and terms.monitoring is None
    exponent = math.log(found.size / min(job.tightest(), 1e-4 * found.size)) + 3
    fineness = 0.5 * _corner(job, found, model) ** 0.5 if walled else 1.5
    if terms.monitoring is not None:
        # What a check leaves behind varies with the factor on the scale of one gap's drift.
        fineness *= max(1 / terms.monitoring.size, 0.03) ** 0.7
    grid = model._factor_grid(terms.expiry, min(exponent, 30.0), fineness)
    if isinstance(model, TwoFactor) and grid is not None and terms.american:
        grid = grid._replace(pin=model.factor_start())
    creep = abs(found.drifts[0]) * terms.expiry
    if isinstance(model, TwoFactor):
        parts = [model._jump_part()]
    else:
        assert isinstance(model, Switching)
        parts = list(model._switches.regimes)
    creep += max(abs(part._drift(terms.expiry)) if part else 0.0 for part in parts)
    core = max(model._core(job.span()[0], terms.expiry), 0.1 * found.deviation)
    return plan._replace(
        factor=grid,
        caution=max(plan.caution, 1.5) if plan.solver == "dense" else plan.caution,
        layers=1 if diffuses else len(parts),
        pace=float(math.ceil(1.5 + min(1.5 * creep / min(core, found.deviation), 30.0))),
        solver="swift" if job.method == "fourier" else "blocks" if diffuses else "regimes",
        jumpless=all(part is None or not getattr(part, "jump_rate", 1.0) for part in parts),
    )
