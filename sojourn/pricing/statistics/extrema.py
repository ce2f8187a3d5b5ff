"""Lookbacks. For the highest price M, and any level L at or above the highest so far,

    E[max(M − L, 0)] = ∫ P(M ≥ b) db from L upwards,

and likewise for the lowest. A route gives that *excess*, discounted, and this module makes the
claim's value of it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import ROUNDING
from sojourn.chains.tails import chernoff
from sojourn.contracts.claim import Claim, Knock
from sojourn.contracts.payments import NOTHING, Fixed, Vanilla
from sojourn.contracts.statistics import Extremum
from sojourn.market import accrued, carry, knots
from sojourn.pricing.job import DELTA, GAMMA, VALUE, Estimate, Job
from sojourn.pricing.sensitivities import paid_at_expiry
from sojourn.pricing.statistics.laws import POWERS

#: The farthest barrier, in the log price.
FAR = 60.0
#: What lies beyond the farthest barrier is the tolerance over this.
TAILS_PER_TOL = 50
# With dividends a floating strike needs the asset's value, which takes this share of the tolerance.
_ASSET_SHARE = 0.2
# A dividend today leaves at least this share of the spot.
_LEAST_LEFT = 1e-12
# The range runs on past the level by at least this many standard deviations, each counted as at
# most 1, since a heavy tail the other way can make one as large as it likes.
_LEAST_DEVIATIONS = 2.0
# The barriers that are tried for the end of the range, where no formula gives it.
_BARRIERS = 200


class Excess(NamedTuple):
    """How far the extremum goes past a level, from the job's one spot."""

    job: Job
    path: Extremum
    level: float
    #: The level's derivative by the spot, for the delta and gamma. It is 0 unless the spot set it.
    moving: float

    @property
    def distance(self) -> float:
        """From the spot to the level, in the log price."""
        return self.path.way * math.log(self.level / self.job.spots.item())

    def touch(self, barrier: float) -> Claim:
        """Pays 1 at expiry if the extremum reaches the barrier."""
        limits = (0.0, barrier) if self.path.way > 0 else (barrier, math.inf)
        return Claim(NOTHING, self.job.claim.expiry, Knock(*limits, self.path.times, Fixed(1.0)))

    def move_level(self, values: Array, touch: Array, slope: Array | float) -> None:
        """Complete the Greeks, from the `touch` at the level and its `slope` in its barrier."""
        values[DELTA] -= self.path.way * self.moving * touch[VALUE]
        values[GAMMA] -= self.path.way * self.moving * (2 * touch[DELTA] + self.moving * slope)

    def reach(self) -> tuple[float, float]:
        """How far past the level to go, in the log price, and a bound on what lies beyond.

        By Chernoff's bound, for a process with a transform.
        """
        job, way, expiry, spot = (
            self.job,
            self.path.way,
            self.job.claim.expiry,
            self.job.spots.item(),
        )
        law, powers = job.widest_process().law, POWERS + (way > 0)
        drift = max(way * carry(job.market, t) for t in (0.0, *knots(job.market, expiry), expiry))
        worth, allowed = (
            spot * math.exp(-accrued(job.market.rate, expiry)),
            job.tightest() / TAILS_PER_TOL,
        )
        cumulants = law.cumulant(way * powers, 1.0, expiry).clip(0) + powers * drift
        # Past a distance d lies at most exp(sizes − rates·d) of that worth.
        rates = powers - way
        sizes = cumulants - np.log(rates)
        if way < 0:  # Whatever its tail, a price falls no further than zero.
            rates, sizes = np.append(rates, 1.0), np.append(sizes, 0.0)
        far = min(float(chernoff(sizes + math.log(worth / allowed), rates, 0.0)), FAR)
        beyond = worth * math.exp(min(float((sizes - rates * far).min()), FAR))
        if way < 0 and job.dividends:  # They can only lower the highest price.
            far, beyond = _fall_with_dividends(job, cumulants, allowed / worth), allowed
        least = self.distance + _LEAST_DEVIATIONS * min(math.sqrt(law.variance(1.0, expiry)), 1.0)
        return max(far, least) - self.distance, beyond


def _fall_with_dividends(job: Job, cumulants: Array, share: float) -> float:
    """The log distance below which a lowest price is worth at most this share of the spot.

    The price is G·(spot − Σ cash/G(paid)) for a growth G. If that never falls below g, the price
    never falls below g·spot − Σ cash. So it is below b·spot only if g < b + cash/spot. A
    proportional dividend is a factor on G.
    """
    barriers = np.exp(-(np.linspace(0.0, FAR, _BARRIERS) ** 2) / FAR)
    falls = np.log(job.drop.deflated(job.spots.item()).before(barriers))
    worth = barriers * np.exp((cumulants + POWERS * falls[:, None]).min(axis=1).clip(max=0.0))
    return -math.log(barriers[(worth <= share) | (barriers == barriers[-1])][0])


def is_scalable(job: Job) -> bool:
    """Whether prices after today are in proportion to the spot, less any dividend today."""
    return job.process.transform is not None and not any(t and d.cash for t, d in job.dividends)


def estimate(
    job: Job, method: Callable[[Excess], Estimate], value: Callable[[Job], Estimate]
) -> Estimate:
    """`value` prices a job that is not path-dependent."""
    if job.spots.size > 1:
        singles = np.arange(job.spots.size)[:, None]
        return job.in_groups(singles, lambda one: estimate(one, method, value))
    path, spot, strike = job.claim.statistic, job.spots.item(), job.strikes().item()
    assert isinstance(path, Extremum)
    way, so_far = path.way, spot if path.level is None else path.level
    if drop := job.drop_today:
        job = job._replace(
            spots=np.maximum(drop.after(job.spots), _LEAST_LEFT * spot), dividends=job.dividends[1:]
        )
    level = so_far if path.floating else way * max(way * so_far, way * strike)
    moving, spot, scalable = (
        (path.level is None and level == spot) / drop.kept,
        job.spots.item(),
        is_scalable(job),
    )
    if path.times is None and way * (spot - level) > 0:  # The drop sets a new extremum.
        level, moving = spot, float(path.level is None)
    share = 1 - _ASSET_SHARE if path.floating and job.dividends else 1.0
    excess = Excess(job._replace(tols=share * job.tols), path, level, moving * (not scalable))
    nothing = np.zeros((job.quantities, 1))
    result = method(excess) if level > 0 else Estimate(nothing, nothing.copy(), "none")
    values, errors, cash = result.values[:, 0], result.errors[:, 0], paid_at_expiry(job)
    if moving and scalable:
        # The excess is homogeneous in the spot and the level, which gives its slopes in the level.
        apart = 1 - moving * spot / level
        values[DELTA] = apart * values[DELTA] + moving * values[VALUE] / level
        errors[DELTA] = abs(apart) * errors[DELTA] + moving * errors[VALUE] / level
        values[GAMMA], errors[GAMMA] = apart**2 * values[GAMMA], apart**2 * errors[GAMMA]
    values += way * (level - strike) * cash
    values[DELTA] += moving * way * cash[VALUE]
    if path.floating and job.dividends:
        delivery = Claim(Vanilla(0.0, 1), job.claim.expiry)
        asset = value(job._replace(claim=delivery, tols=_ASSET_SHARE * job.tols))
        values -= way * asset.values[:, 0]
        errors += asset.errors[:, 0]
    elif path.floating:
        values -= way * paid_at_expiry(job, asset=True)
    for column in (values, errors):
        column[[DELTA, GAMMA]] *= drop.kept, drop.kept**2
    errors[VALUE] += ROUNDING * (spot + abs(level))
    return result.like(result.values, result.errors)
