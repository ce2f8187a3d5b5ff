"""Find where a near-atom in the law of the price passes close to a jump in the value.

Without diffusion, much of the probability stays near the path on which nothing jumps. If that
path just misses a barrier on a monitoring date, or a digital's strike at expiry, every grid that
is coarser than the miss splits the atom alike. Such levels agree with each other, and are wrong.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import SUM_ROUNDING, TINY
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.job import Job

#: By this many dates the path without jumps has too little probability to matter.
_MAX_DATES = 300
#: A law whose core is below this share of its standard deviation has a near-atom.
_NARROW = 0.02
#: Each of a rule's levels takes cells of its own, and a dense chain has room for about this many.
_MAX_LEVELS = 20
#: What smearing a comb costs, as a share of the value in its teeth: beside a step, and for each
#: unit of the jump beside a kink. Below the third figure's share of the tolerance it is ignored.
_STEP_STAKE, _KINK_STAKE, _IGNORED = 0.5, 0.1, 0.1
#: This many cells between two teeth keep them apart, however sharp they are.
_CELLS_PER_TOOTH = 20


class NearMiss(NamedTuple):
    #: By how much the path misses, in the log price; the state there; and the value at stake.
    distance: float
    state: float
    stake: float


def has_atom(job: Job, domain: Domain, time: float) -> bool:
    return job.process.law.step_core(job.span()[0], time) <= _NARROW * domain.deviation


def dated_levels(domain: Domain) -> Sequence[float]:
    """The prices at which the value may jump on each date."""
    claim = domain.claim
    return [
        *claim.knock.barriers,
        *(level for level in claim.levels[:_MAX_LEVELS] if level),
    ]


def nearest_miss(job: Job, domain: Domain, dates: Array, steps: Sequence[float]) -> NearMiss | None:
    """The closest miss that matters at the tolerance. The payoff jumps at the prices `steps`."""
    claim, increments = domain.claim, job.process.increments
    barriers, worst = dated_levels(domain), None
    checks = [(time, barriers) for time in dates[:_MAX_DATES].tolist() if time > 0 and barriers]
    checks += [(claim.expiry, list(steps))] if steps else []
    if not (increments and checks and has_atom(job, domain, checks[0][0])):
        return None
    for time, levels in checks:
        left = job.drop_until(time, job.growth).after(job.spots)
        path = np.maximum(left, TINY) * job.growth(time)
        for level in levels:
            distance = max(float(np.abs(np.log(path / level)).min()), SUM_ROUNDING)
            if worst is not None and distance >= worst.distance:
                continue
            stake = domain.size * abs(np.exp(increments.exponent(2j / distance, 0.0, time)))
            if stake > job.tightest():
                worst = NearMiss(
                    distance, level / job.growth(time) if domain.moving else level, stake
                )
    return worst


class Comb(NamedTuple):
    """Jumps of one size repeat the atom at even steps, which a coarse chain smears out."""

    #: The cell that keeps the teeth apart, how far from the spot they go, and the value at stake.
    cell: float
    reach: float
    stake: float


def comb(job: Job, domain: Domain, stepped: bool) -> Comb | None:
    """None unless it matters at the tolerance. The payoff has a step if `stepped`."""
    process, expiry = job.process, domain.claim.expiry
    jumper = process if process.factor is None else process.factor.jumps
    if jumper is None or jumper.jumps is None or jumper.jumps.cluster is None:
        return None
    rate, size, spread = jumper.jumps.cluster
    core = process.law.core(1.0, expiry) if process.sigma is None else process.sigma * expiry**0.5
    # The transform at the comb's frequency, less what the paths with no jump give.
    frequency, count = 2 * math.pi / size, rate * expiry
    kept = math.exp(-((frequency * spread) ** 2) / 2)
    strength = math.exp(count * (kept - 1) - (frequency * core) ** 2 / 2)
    strength *= -math.expm1(-count * kept)
    sharp = stepped or bool(dated_levels(domain))
    share = _STEP_STAKE if sharp else _KINK_STAKE * size
    stake = domain.size * strength * min(size / domain.deviation, 1.0) * share
    if stake < _IGNORED * job.tightest():
        return None
    cell = max(math.hypot(core, spread), size / _CELLS_PER_TOOTH) / math.sqrt(1 + count / 4)
    return Comb(cell, 2 * domain.deviation + domain.deviation**2 / 2 + size, stake)
