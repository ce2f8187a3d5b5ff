"""Graded grids for a law with a narrow core and long tails, where each state is dear."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn._checks import Array
from sojourn.pricing.grids.atoms import NearMiss, dated_levels
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.grids.spacing import Spacing
from sojourn.pricing.job import Job

#: The thinnest layer that is resolved at a continuous barrier lies between these shares of a
#: standard deviation, by the tolerance.
_THINNEST, _THICKEST = 1e-6, 1e-3
#: On a coarse grid a barrier's corner costs up to this share of the value, under Heston.
_CORNER_STAKE = 2e-3


class JumpSpacing(Spacing):
    """For a dense chain, in which each state costs a whole row."""

    #: The density of cells in the tails, if nothing is interpolated there.
    tail_slope = 0.5
    #: A fixed share for the thinnest layer at a barrier.
    thinnest: float | None = None

    def shape(self, dates: Array, kinks: Sequence[float], miss: NearMiss | None) -> None:
        domain, first, last = self.domain, self.x(self.first), self.x(self.last)
        if not self.job.dividends and (domain.claim.knock.dates is not None or not dates.size):
            self.slope = self.tail_slope
        start = self.x(max(self.first - self.job.cash, 0.05 * self.first))
        spread = 1.5 * domain.deviation + domain.deviation**2 / 2 + self.pull
        wanted = min(1.5 / min(domain.deviation, 1.0), 12 / (spread + last - start))
        self.cover(start - spread, last + spread, wanted)
        growth = self.job.growth(self.expiry) if domain.moving else 1.0
        self.follow_layers(
            dates, [k / growth for k in kinks if domain.low < k / growth < domain.high]
        )
        if miss is not None:
            # The atom must stay sharp all the way there.
            low, high = min(first, self.x(miss.state)), max(last, self.x(miss.state))
            wanted = min(2 / miss.distance, 30 / max(high - low, 1e-6))
            self.require((low + high) / 2, max((high - low) / 2, miss.distance), wanted)
        self.separate_barriers()

    def focus(self, low: float, high: float, scale: float) -> None:
        """Cells of a third of `scale` from `low` to `high`, growing geometrically outside."""
        width = max(scale, (high - low) / 2)
        self.require((low + high) / 2, width, min(1.5 / scale, 8 / width))

    def follow_layers(self, dates: Array, kinks: Sequence[float]) -> None:
        """Resolve what the noise has not smoothed: at the spot, the kinks and the barriers."""
        domain, claim, expiry = self.domain, self.domain.claim, self.expiry
        process = self.job.process
        deviation, dated = min(domain.deviation, 1.0), claim.knock.dates is not None
        # The drift between jumps carries kinks along without smoothing them.
        drift = (
            0.0 if domain.moving else abs(domain.drifts[0] * expiry + process.compensator(expiry))
        )
        drift = min(drift, 3 * domain.deviation + self.pull)
        smoothed = process.law.step_core if dated else process.law.core

        def layer(price: float, time: float) -> float:
            share = time / expiry
            core = max(smoothed(price, time), 0.3 * drift * share, 1e-3 * deviation * share)
            return min(core, deviation * math.sqrt(share))

        shortest, first_gap, last_gap = self.gaps(dates)
        until = expiry if claim.has_barrier and not self.job.cash else first_gap
        self.focus(self.x(self.first), self.x(self.last), layer(self.first, until))
        if kinks:
            scale = max(layer(kinks[0], expiry if dated else last_gap), 0.03 * deviation)
            self.focus(self.x(min(kinks)), self.x(max(kinks)), scale / (4 if claim.american else 1))
        for price in dated_levels(domain):
            # Jumps across a barrier leave a layer as thick as they are long.
            scale = min(layer(price, shortest), max(process.law.jump_size(), 0.02 * deviation))
            if claim.has_barrier and not dated:
                # With no diffusion the value is singular at a barrier, and may jump there.
                noise = float(process.volatility(np.array([price]), 0.0)[0]) * math.sqrt(expiry)
                thinnest = min(max(30 * self.job.tightest() / domain.size, _THINNEST), _THICKEST)
                scale = min(scale, noise * noise / max(drift, noise, 1e-300))
                scale = max(scale, (self.thinnest or thinnest) * deviation)
            self.focus(self.x(price), self.x(price), scale)


class SubordinatedSpacing(JumpSpacing):
    #: A thinner layer would spread the Brownian chain's spectrum past what rounding allows.
    thinnest = 3e-3


def jump_drift(job: Job) -> float:
    """The most that a second factor's jumps drift the log price by, up to expiry."""
    factor, regimes = job.process.factor, job.process.regimes
    parts = regimes().processes if regimes else [factor.jumps] if factor and factor.jumps else []
    return max((abs(part.compensator(job.claim.expiry)) for part in parts), default=0.0)


def corner(job: Job, domain: Domain) -> float:
    """By what factor to crowd the grid where a barrier meets the factor's floor.

    There the drift outweighs the volatility on every grid, which costs an error of order
    h^(1 + feller) in proportion to that drift.
    """
    if (factor := job.process.factor) is None:
        return 1.0
    expiry = domain.claim.expiry
    drift = max(-domain.drifts[0], domain.drifts[1]) * expiry + jump_drift(job)
    stake = _CORNER_STAKE * domain.size * min(drift / domain.deviation, 1.0) + 1e-300
    return min(max(job.tightest() / stake, 1e-4), 1.0) ** (1 / (1 + factor.feller(expiry)))


class LatticeSpacing(JumpSpacing):
    """Where the volatility can all but vanish, kinks stay sharp, and only drift along."""

    tail_slope = 0.4

    def follow_layers(self, dates: Array, kinks: Sequence[float]) -> None:
        domain, claim, expiry = self.domain, self.domain.claim, self.expiry
        law = self.job.process.law
        deviation, first, last = min(domain.deviation, 1.0), self.x(self.first), self.x(self.last)
        drift, dated = self.pull + jump_drift(self.job), claim.knock.dates is not None
        core = min(max(law.core(self.first, expiry), 0.01 * deviation), deviation)
        shortest, first_gap, last_gap = self.gaps(dates)

        def layer(gap: float) -> float:
            return core * math.sqrt(gap / expiry)

        down, up = min(domain.drifts[0], 0) * expiry, max(domain.drifts[1], 0) * expiry
        self.focus(first + down, last + up, core)
        if self.job.cash or (dates.size and not dated):
            self.focus(first, last, layer(first_gap))
        if kinks:
            scale = layer(expiry if dated else last_gap) / (3 if claim.american else 1)
            self.focus(self.x(min(kinks)), self.x(max(kinks)), scale)
        for price in dated_levels(domain):
            scale = min(
                layer(shortest), core**2 / max(drift, core), max(law.jump_size(), core / 10)
            )
            if claim.has_barrier and not dated:
                # A barrier meets the factor's floor in a corner, where the value is singular.
                scale *= 0.5 * min(core / deviation, corner(self.job, domain))
            self.focus(self.x(price), self.x(price), max(scale, 1e-5 * deviation))
        if claim.american:
            # The free boundary is placed only to within a cell, which matters most near the spot.
            scale = max(deviation / math.hypot(1, 2 * self.pull / deviation), deviation / 30)
            self.require((first + last) / 2, max(scale / 2, last - first), 6 / scale)
            self.focus(first, last, scale / 30)
