"""A price that may be zero or negative is priced with an offset that makes it positive."""

from collections.abc import Callable, Sequence

import numpy as np

from sojourn._floats import NOISE
from sojourn.contracts.claim import Claim
from sojourn.contracts.statistics import Average, Recurrence, Sum
from sojourn.contracts.translation import Translation
from sojourn.errors import UnsupportedError
from sojourn.market import Market, drops
from sojourn.models.process import Process, required
from sojourn.pricing.job import Estimate, Job, Scenario

#: An offset of more than this many times the price's own size leaves too few digits for the cells.
_MAX_OFFSET = 1e6
#: Past fixings average at least this share of the translated spot, which is clear of rounding.
_LEAST_PAST = 1e-3


def check(claim: Claim, process: Process, market: Market) -> None:
    """Refuse what has a meaning only for a positive price."""
    path, name = claim.statistic, process.name
    reason = f"under {name} the price may be zero or negative, so it has no"
    if isinstance(path, Sum | Recurrence):
        positive = "SABR with no shift" if process.factor else "CEV, which is normal at beta=0"
        raise UnsupportedError(
            f"{reason} returns. Use a model of a positive price, such as {positive}; or state "
            "the contract on changes in the price, with Scripted"
        )
    if isinstance(path, Average) and path.geometric:
        raise UnsupportedError(f"{reason} geometric average; use average='arithmetic'")
    if isinstance(path, Average) and path.floating and not path.difference:
        raise UnsupportedError(
            f"{reason} ratio to strike a ForwardStart at; FloatingAsian(option, expiry, [start]) "
            "is struck at the price on that date"
        )
    if required(process.signed).absorbs and any(
        d.kept < 1 for _, d in drops(market, claim.horizon)
    ):
        raise UnsupportedError(
            f"proportional_dividends would revive a price that {name} has absorbed at −shift; "
            "take them out of the forward that is its spot"
        )
    if claim.underlying is not None:
        check(claim.underlying, process, market)


def scale(claim: Claim, process: Process, spot: float) -> float:
    """`Claim.scale`, where the spot's own size may be nothing beside its moves."""
    if process.signed is None:
        return claim.scale(spot)
    size = max(abs(spot), process.signed.spread(spot, claim.horizon)) or 1.0
    if claim.outline.linear_tails:
        return claim.scale(size)
    # A function is sampled about a positive price, so the spot is moved there.
    return Translation(size - spot, np.array([spot])).claim(claim).scale(size)


def _offset(job: Job, spread: float) -> float:
    signed, path, course = (
        required(job.process.signed),
        job.claim.statistic,
        job.course(job.claim.horizon),
    )
    offset, (first, last) = signed.offset(course), job.span()
    if signed.absorbs:
        return offset
    size = max(abs(first), abs(last), spread, job.drop.cash)
    if spread and offset > _MAX_OFFSET * size:
        raise UnsupportedError(
            f"under {job.process.name} this price may go too far below zero for one grid, as the "
            "drift or the dividends build up over so long a time. A lower sigma would price, or a "
            "forward, with dividend_yield equal to rate; CEV is a price that stops at zero"
        )
    if isinstance(path, Average) and path.floating and path.unknown < 1 - NOISE:
        # The prices already fixed must be positive too, since their average divides.
        return max(offset, _LEAST_PAST * (last + offset) - path.known / (1 - path.unknown))
    return offset


def translated(job: Job) -> tuple[Job, float]:
    """The same job on positive prices, and the offset that was added to them."""
    spread = required(job.process.signed).spread(job.span()[1], job.claim.horizon)
    offset = _offset(job, spread)

    def moved(scenarios: Sequence[Scenario]) -> list[Scenario]:
        return [each._replace(process=each.process.translated(offset)) for each in scenarios]

    bumped = job.bumped
    return job._replace(
        claim=Translation(offset, job.spots, spread).claim(job.claim),
        scenarios=moved(job.scenarios),
        dividends=[(time, drop.translated(offset)) for time, drop in job.dividends],
        spots=job.spots + offset,
        bumped=bumped and (lambda factor: moved(bumped(factor))),
    ), offset


def estimate(job: Job, value: Callable[[Job], Estimate]) -> Estimate:
    """A translation changes no value or Greek, but only where the holder stops."""
    positive, offset = translated(job)
    result = value(positive)
    if result.boundaries is not None:
        result.boundaries = [
            each and each._replace(prices=each.prices - offset) for each in result.boundaries
        ]
    return result
