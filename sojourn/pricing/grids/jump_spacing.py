"""Graded grids for a law with a narrow core and long tails, where each state is dear."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.pricing.grids.atoms import NearMiss, dated_levels
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.grids.spacing import BULK, LOWEST_EX_DIVIDEND, Spacing
from sojourn.pricing.job import Job

#: The thinnest layer that is resolved at a continuous barrier lies between these shares of a
#: standard deviation, by the tolerance.
_THINNEST, _THICKEST = 1e-6, 1e-3
#: On a coarse grid a barrier's corner costs up to this share of the value, under Heston.
_CORNER_STAKE = 2e-3
#: The corner is crowded for a tolerance down to this share of its stake; the layers run out there.
_LEAST_CORNER_SHARE = 1e-4
#: The value beside a continuous barrier is wrong by about the thinnest layer's share over this.
_LAYER_GAIN = 30
#: Base cells across a feature. A dense chain has fewer than a diffusion's, since each costs a row.
_CELLS = 1.5
#: The most base cells spent on half the bulk of the law, on half a focus, and on an atom's way to
#: a near miss. Together they leave room for four levels.
_BULK_CELLS, _FOCUS_CELLS, _MISS_CELLS = 12, 8, 30
#: An atom's way to a near miss counts as at least this long, since it may be none at all.
_SHORTEST_WAY = 1e-6
#: A chain smears a kink over about this share of the way that it drifts, however fine the cells.
_DRIFT_SMEAR = 0.3
#: The least widths, as shares of a standard deviation, since a law with an atom has no width of its
#: own: of its core, of a kink, and of the layer that jumps leave beside a barrier.
_LEAST_CORE, _LEAST_KINK, _LEAST_OVERSHOOT = 1e-3, 0.03, 0.02
#: The same on a lattice: of the core, and of the layer at a barrier.
_LEAST_LATTICE_CORE, _LEAST_LATTICE_LAYER = 0.01, 1e-5
#: With no jumps, a lattice still resolves a layer this many times thinner than the core at a
#: barrier; and one this many times thinner than the exercise region's at the spot.
_BARRIER_ZOOM, _EXERCISE_ZOOM = 10, 30
#: Early exercise on a lattice is limited by the factor's grid and the time steps, since the error
#: from the prices extrapolates well. So they get this share of the cells, and fewer in the tails.
_EXERCISE_SHARE, _EXERCISE_TAIL_SLOPE = 0.7, 0.2
#: An exercise boundary is followed for this share of the life, after which it moves fast, on the
#: second figure's share of a standard deviation.
_EARLY, _BOUNDARY_SCALE = 0.8, 0.1
#: Today's is resolved on its distance from the spot over this, and down to the second share.
_BOUNDARY_ZOOM, _LEAST_BOUNDARY = 10, 2e-3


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
        start = self.x(max(self.job.drop.after(self.first), LOWEST_EX_DIVIDEND * self.first))
        spread = BULK * domain.deviation + domain.deviation**2 / 2 + self.pull
        wanted = min(_CELLS / min(domain.deviation, 1.0), _BULK_CELLS / (spread + last - start))
        self.cover(start - spread, last + spread, wanted)
        growth = self.job.growth(self.expiry) if domain.moving else 1.0
        self.follow_layers(
            dates, [k / growth for k in kinks if domain.low < k / growth < domain.high]
        )
        if miss is not None:
            # The atom must stay sharp all the way there.
            low, high = min(first, self.x(miss.state)), max(last, self.x(miss.state))
            wanted = min(2 / miss.distance, _MISS_CELLS / max(high - low, _SHORTEST_WAY))
            self.require((low + high) / 2, max((high - low) / 2, miss.distance), wanted)
        self.separate_barriers()
        if domain.boundary is not None:
            self.follow_exercise(*domain.boundary)

    def follow_exercise(self, times: Array, prices: Array) -> None:
        """The free boundary is placed only to within a cell, which matters most beside the spot.

        With few small jumps the value leaves the payoff at an angle, or nearly so.
        """
        deviation, first, last = (
            min(self.domain.deviation, 1.0),
            self.x(self.first),
            self.x(self.last),
        )
        places = np.log(prices[times <= _EARLY * self.expiry] / self.origin)
        for side in (places[places < first], places[places >= first]):
            if side.size:
                self.focus(side.min(), side.max(), _BOUNDARY_SCALE * deviation)
        if places.size:
            nearest = places[:2][np.abs(places[:2] - (first + last) / 2).argmin()]
            distance = max(first - nearest, nearest - last)
            self.focus(
                nearest, nearest, max(distance / _BOUNDARY_ZOOM, _LEAST_BOUNDARY * deviation)
            )

    def focus(self, low: float, high: float, scale: float) -> None:
        """Cells of a third of `scale` from `low` to `high`, growing geometrically outside."""
        width = max(scale, (high - low) / 2)
        self.require((low + high) / 2, width, min(_CELLS / scale, _FOCUS_CELLS / width))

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
            least = max(_DRIFT_SMEAR * drift, _LEAST_CORE * deviation) * share
            return min(max(smoothed(price, time), least), deviation * math.sqrt(share))

        shortest, first_gap, last_gap = self.gaps(dates)
        until = expiry if claim.has_barrier and not self.job.dividends else first_gap
        self.focus(self.x(self.first), self.x(self.last), layer(self.first, until))
        if kinks:
            scale = max(layer(kinks[0], expiry if dated else last_gap), _LEAST_KINK * deviation)
            self.focus(self.x(min(kinks)), self.x(max(kinks)), scale / (4 if claim.american else 1))
        for price in dated_levels(domain):
            # Jumps across a barrier leave a layer as thick as they are long.
            overshoot = max(process.law.jump_size(), _LEAST_OVERSHOOT * deviation)
            scale = min(layer(price, shortest), overshoot)
            if claim.has_barrier and not dated:
                # With no diffusion the value is singular at a barrier, and may jump there.
                noise = float(process.volatility(np.array([price]), 0.0)[0]) * math.sqrt(expiry)
                thinnest = _LAYER_GAIN * self.job.tightest() / domain.size
                thinnest = min(max(thinnest, _THINNEST), _THICKEST)
                scale = min(scale, noise * noise / max(drift, noise, TINY))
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
    drift = domain.travel + jump_drift(job)
    stake = _CORNER_STAKE * domain.size * min(drift / domain.deviation, 1.0) + TINY
    share = min(max(job.tightest() / stake, _LEAST_CORNER_SHARE), 1.0)
    return share ** (1 / (1 + factor.feller(expiry)))


class LatticeSpacing(JumpSpacing):
    """Where the volatility can all but vanish, kinks stay sharp, and only drift along."""

    tail_slope = 0.4

    def shape(self, dates: Array, kinks: Sequence[float], miss: NearMiss | None) -> None:
        super().shape(dates, kinks, miss)
        if self.domain.claim.american and not self.domain.claim.has_barrier:
            self.terms = [(x, width, _EXERCISE_SHARE * weight) for x, width, weight in self.terms]
            if not self.job.dividends:
                self.slope = _EXERCISE_TAIL_SLOPE

    def follow_layers(self, dates: Array, kinks: Sequence[float]) -> None:
        domain, claim, expiry = self.domain, self.domain.claim, self.expiry
        law = self.job.process.law
        deviation, first, last = min(domain.deviation, 1.0), self.x(self.first), self.x(self.last)
        drift, dated = self.pull + jump_drift(self.job), claim.knock.dates is not None
        core = min(max(law.core(self.first, expiry), _LEAST_LATTICE_CORE * deviation), deviation)
        shortest, first_gap, last_gap = self.gaps(dates)

        def layer(gap: float) -> float:
            return core * math.sqrt(gap / expiry)

        down, up = min(domain.drifts[0], 0) * expiry, max(domain.drifts[1], 0) * expiry
        self.focus(first + down, last + up, core)
        if self.job.dividends or (dates.size and not dated):
            self.focus(first, last, layer(first_gap))
        if kinks:
            scale = layer(expiry if dated else last_gap) / (3 if claim.american else 1)
            self.focus(self.x(min(kinks)), self.x(max(kinks)), scale)
        for price in dated_levels(domain):
            overshoot = max(law.jump_size(), core / _BARRIER_ZOOM)
            scale = min(layer(shortest), core**2 / max(drift, core), overshoot)
            if claim.has_barrier and not dated:
                # A barrier meets the factor's floor in a corner, where the value is singular.
                scale *= 0.5 * min(core / deviation, corner(self.job, domain))
            self.focus(self.x(price), self.x(price), max(scale, _LEAST_LATTICE_LAYER * deviation))
        if claim.american:
            # The free boundary is placed only to within a cell, which matters most near the spot.
            scale = deviation / min(math.hypot(1, 2 * self.pull / deviation), _EXERCISE_ZOOM)
            self.require((first + last) / 2, max(scale / 2, last - first), 6 / scale)
            self.focus(first, last, scale / _EXERCISE_ZOOM)
