"""Find where a spike in the law of the price passes close to a jump in the value.

Without diffusion, much of the probability stays near the path on which nothing jumps. If that
path just misses a barrier on a monitoring date, or a digital's strike at expiry, every grid that
is coarser than the miss splits the spike alike. Such levels agree with each other, and are wrong.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.terms import SAME_TIME
from sojourn.models.jump_base import Additive
from sojourn.models.laws import Tailed
from sojourn.models.two_factor import TwoFactor
from sojourn.pricing.job import Job
from sojourn.pricing.survey import Survey

_MAX_DATES = 300


class NearMiss(NamedTuple):
    #: By how much the path misses, in the log price; the state there; and the value at stake.
    distance: float
    state: float
    stake: float


def has_spike(model: Tailed, found: Survey, price: float, time: float) -> bool:
    return model._step_core(price, time) <= 0.02 * found.deviation


def nearest_miss(
    job: Job, found: Survey, model: Additive, dates: Array, steps: Sequence[float]
) -> NearMiss | None:
    """The closest miss that matters at the tolerance. The payoff jumps at the prices `steps`."""
    terms, worst = found.terms, None
    barriers = [price for price in (terms.lower, terms.upper) if 0 < price < math.inf]
    checks = [(time, barriers) for time in dates[:_MAX_DATES].tolist() if time > 0 and barriers]
    checks += [(terms.expiry, list(steps))] if steps else []
    if not (checks and has_spike(model, found, job.span()[0], checks[0][0])):
        return None
    for time, levels in checks:
        paid = sum(
            cash / job.growth(when) for when, cash in job.dividends if when <= time + SAME_TIME
        )
        path = np.maximum(job.spots - paid, 1e-300) * job.growth(time)
        for level in levels:
            distance = max(float(np.abs(np.log(path / level)).min()), 1e-14)
            if worst is not None and distance >= worst.distance:
                continue
            stake = found.size * abs(np.exp(model._exponent(2j / distance, 0.0, time)))
            if stake > job.tightest():
                worst = NearMiss(
                    distance, level / job.growth(time) if found.moving else level, stake
                )
    return worst


class Comb(NamedTuple):
    """Jumps of one size repeat the spike at even steps, which a coarse chain smears out."""

    #: The cell that keeps the teeth apart, how far from the spot they go, and the value at stake.
    cell: float
    reach: float
    stake: float


def comb(job: Job, found: Survey, model: Tailed, stepped: bool) -> Comb | None:
    """None unless it matters at the tolerance. The payoff has a step if `stepped`."""
    jumps = model._jump_part() if isinstance(model, TwoFactor) else model
    if not isinstance(jumps, Additive) or (lattice := jumps._lattice()) is None:
        return None
    (rate, size, spread), expiry = lattice, found.terms.expiry
    core = jumps._constant() * math.sqrt(expiry) if jumps is model else model._core(1.0, expiry)
    # The transform at the comb's frequency, less what the paths with no jump give.
    frequency, count = 2 * math.pi / size, rate * expiry
    kept = math.exp(-((frequency * spread) ** 2) / 2)
    strength = math.exp(count * (kept - 1) - (frequency * core) ** 2 / 2) * -math.expm1(
        -count * kept
    )
    sharp = stepped or found.terms.has_barrier
    stake = (
        found.size * strength * min(size / found.deviation, 1.0) * (0.5 if sharp else 0.1 * size)
    )
    if stake < job.tightest() / 10:
        return None
    cell = max(math.hypot(core, spread), size / 20) / math.sqrt(1 + count / 4)
    return Comb(cell, 2 * found.deviation + found.deviation**2 / 2 + size, stake)
