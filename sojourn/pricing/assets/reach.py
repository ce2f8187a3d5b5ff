"""Each asset's coordinate, and how far the grids must reach."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn._floats import ROUNDING
from sojourn.contracts.claim import NEVER, Claim, Knock
from sojourn.contracts.payments import NOTHING
from sojourn.market import knots
from sojourn.models.process import required
from sojourn.pricing.assets.lamperti import Lamperti
from sojourn.pricing.assets.moving import Lognormal, Normal
from sojourn.pricing.job import Job, Scenario

#: Leaving the range may cost this share of the tolerance. Its probability is at most the next
#: figure, or the last if the derivatives by the inputs are wanted.
_TRUNCATION_SHARE, _MOST_PROBABILITY, _MOST_WITH_GREEKS = 0.1, 1e-5, 1e-8
#: The range is widened at most this often for a user's payoff.
_WIDENINGS = 6

Coordinate = Lognormal | Normal | Lamperti


class Reach(NamedTuple):
    """How far a job's grids go: to where each price gets with probability exp(−tail²/2)."""

    coordinates: Sequence[Coordinate]
    tail: float
    #: The range of the claim's number, the size of its values, and the error from going no further.
    numbers: tuple[float, float]
    size: float
    error: float


def reach_of(job: Job) -> Reach:
    """For a job with one spot for each asset. It is widened for a payoff that outgrows a line."""
    claim, combination = job.claim, required(job.claim.combination)
    size = max(job.size(), claim.rebate_size())
    most = _MOST_PROBABILITY if job.bumped is None else _MOST_WITH_GREEKS
    probability = min(max(_TRUNCATION_SHARE * job.tightest() / size, ROUNDING), most)
    excess = 1.0
    for _ in range(_WIDENINGS):
        tail = math.sqrt(2 * math.log(excess / probability))
        coordinates = _coordinates(job, tail)
        spans = np.sort(
            combination.terms(np.transpose([own.span(claim.expiry) for own in coordinates])), axis=0
        )
        numbers = combination._replace(weights=None)(spans)
        if claim.outline.linear_tails:
            break
        lines = size * np.maximum(np.abs(numbers) / required(claim.typical), 1.0)
        allowed, excess = excess, max(float(np.max(np.abs(claim.outline(numbers)) / lines)), 1.0)
        if excess < 2 * allowed:
            break
    error = size * excess * math.exp(-(tail**2) / 2)
    return Reach(coordinates, tail, (numbers[0], numbers[1]), size, error)


def _alone(job: Job, asset: int) -> Job:
    """Of one asset, which pays nothing. It ends at a barrier that is always watched."""
    expiry, (spots, dividends) = job.claim.expiry, job.assets[asset]
    knock = job.claim.knock.each[asset] if job.claim.knock.each else NEVER
    claim = Claim(NOTHING, expiry, NEVER if knock.stages or not knock.absorbing else knock)
    process = required(job.process.assets).processes[asset]
    scenario = Scenario(process, job.scenarios[0].markets[asset])
    return Job(claim, [scenario], dividends, spots[:1], job.rows[:1], job.tols, job.bumped)


def _kind(job: Job, asset: int) -> type[Coordinate]:
    """A coordinate moves if no barrier needs it to stay, and all scenarios let it."""
    knock = job.claim.knock.each[asset] if job.claim.knock.each else NEVER
    stages = (Knock(*stage[1:]) for stage in knock.schedule(job.claim.expiry))
    processes = [required(each.process.assets).processes[asset] for each in job.scenarios]
    if any(stage.dates is None and stage.barriers for stage in stages):
        return Lamperti
    if all(each.signed and each.signed.noise is not None for each in processes):
        return Normal
    cash = any(drop.cash for _, drop in job.assets[asset].dividends)
    lognormal = all(each.sigma is not None and not each.signed for each in processes)
    return Lognormal if lognormal and not cash else Lamperti


def _coordinates(job: Job, tail: float) -> list[Coordinate]:
    kinds, coordinates = [_kind(job, k) for k in range(len(job.assets))], []
    for k, kind in enumerate(kinds):
        # A normal coordinate's noise changes with time, which only constant others can average.
        own = _alone(job, k)
        coordinate = (Lamperti if kind is Normal and Lamperti in kinds else kind)(own, tail)
        coordinate.knots = sorted({*coordinate.knots, *knots(own.market, job.claim.expiry)})
        coordinates.append(coordinate)
    return coordinates
