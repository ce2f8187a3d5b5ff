"""The barriers, triggers and dates that are near, as a trade's `Claim` states them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import AT_ZERO, SAME_TIME, Claim, Knock
from sojourn.market import drops


class Nearness(NamedTuple):
    #: A level is near within this share of the spot, and a date within this many years.
    share: float = 0.05
    years: float = 10 / 365


class Event(NamedTuple):
    kind: str
    #: When it next counts. That is 0 for a barrier which is being watched now.
    time: float
    level: float | None = None
    #: What the level is compared with: a spot, or the one number that several assets make.
    spot: float | None = None
    #: Which of several assets it is on.
    asset: int | None = None
    #: "breached", or "beyond" if the spot is past a barrier that has not taken effect.
    state: str = ""

    @property
    def distance(self) -> float | None:
        """From the spot to the level, as a share of the spot."""
        if self.level is None or not self.spot:
            return None
        return (self.level - self.spot) / abs(self.spot)


def _hits_now(knock: Knock, clock: Any, market: Any, spot: float) -> bool:
    if clock is not None:
        run_out = clock.elapsed >= clock.delay - SAME_TIME
        return run_out and (not clock.resets or bool(knock.hits(spot)))
    dated = knock.dates is not None and (
        knock.dates[0] > 0 or (market and drops(market, SAME_TIME))
    )
    return not dated and bool(knock.hits(spot))


def is_breached(claim: Claim, market: Any, spots: Any = None) -> bool:
    """Whether today's spot has knocked the claim in or out. A short rate's is not the market's."""
    if not claim.has_barrier or (market is None and spots is None):
        return False
    markets = market if isinstance(market, list | tuple) else [market]
    spots = [each.spot for each in markets] if spots is None else spots
    each = zip(claim.knock.each or [claim.knock], markets, spots, strict=True)
    return any(_hits_now(knock, claim.knock.clock, own, spot) for knock, own, spot in each)


def _is_near(level: float, spot: float, nearness: Nearness) -> bool:
    return abs(level - spot) <= nearness.share * abs(spot) * (1 + 1e-12)


def _barriers(claim: Claim, spots: Array, breached: bool, nearness: Nearness) -> Iterator[Event]:
    """On each side the next barrier to be watched, and any other that soon will be."""
    for asset, knock in enumerate(claim.knock.each or [claim.knock]):
        spot, start, seen = float(spots[asset]), 0.0, set[Any]()
        for end, lower, upper, dates in knock.schedule(claim.expiry):
            time = start if dates is None else float(dates[0])
            for side, level, hit in (
                ("lower", lower, spot <= lower),
                ("upper", upper, spot >= upper),
            ):
                if (
                    level in (0, math.inf)
                    or level in seen
                    or (side in seen and time > nearness.years)
                ):
                    continue
                seen |= {side, level}
                level = 0.0 if level == AT_ZERO else level
                if hit or _is_near(level, spot, nearness):
                    state = ("breached" if breached and not time else "beyond") if hit else ""
                    which = asset if claim.knock.each else None
                    yield Event(f"{side} barrier", time, level, spot, which, state)
            start = end


def _levels(claim: Claim, spot: float, nearness: Nearness) -> Iterator[Event]:
    """Where the rule breaks on the next date that has such a price, and where the payoff jumps."""
    if (rule := claim.rule) is not None:
        seen = set[float]()
        for time in rule.dates.tolist():
            if seen and time > nearness.years:
                break
            breaks = (
                rule.levels if rule.breaks is None else rule.breaks(time, np.array([[rule.start]]))
            )
            for level in sorted(set(np.ravel(breaks).tolist()) - seen):
                seen.add(level)
                if _is_near(level, spot, nearness):
                    yield Event("trigger", time, level, spot)
    elif claim.statistic is None and claim.bond is None and claim.underlying is None:
        strike = claim.payoff.strikes
        if strike and _is_near(strike, spot, nearness) and claim.payoff.jumps_among([strike]):
            yield Event("digital strike", claim.expiry, float(strike), spot)


def _dates(claim: Claim, nearness: Nearness) -> Iterator[Event]:
    """The next of each kind."""
    knocks = claim.knock.each or [claim.knock]
    checks = (stage.dates for knock in knocks for stage in knock.schedule(claim.expiry))
    schedules = [("barrier check", dates) for dates in checks]
    schedules += [("fixing", claim.statistic and claim.statistic.times)]
    schedules += [("fixing", claim.rule and claim.rule.dates), ("exercise date", claim.exercise)]
    for kind, dates in schedules:
        if dates is not None and dates.size and dates[0] <= nearness.years + SAME_TIME:
            yield Event(kind, float(dates[0]))
    if claim.expiry <= nearness.years + SAME_TIME:
        yield Event("expiry", claim.expiry)


def near(claim: Claim, market: Any, spots: Array, nearness: Nearness) -> list[Event]:
    """`spots` has one for each asset."""
    events: list[Event] = []
    if claim.has_barrier:
        breached = is_breached(claim, market, spots)
        events += _barriers(claim, spots, breached, nearness)
        if breached:
            if not claim.knocks_in:
                return [each for each in events if each.state]
            events, claim = [each for each in events if each.state], claim.without_barrier()
    spot = float(spots[0] if claim.combination is None else claim.combination(spots))
    events += (*_levels(claim, spot, nearness), *_dates(claim, nearness))
    for leg in claim.legs:
        events += near(leg, market, spots, nearness)
    if claim.underlying is not None:  # It is watched only from this claim's expiry on.
        later = _barriers(claim.underlying, spots, False, nearness)
        events += (each._replace(time=max(each.time, claim.expiry)) for each in later)
    return list(dict.fromkeys(events))
