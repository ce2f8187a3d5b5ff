"""What passes between the stages of pricing: the work to do, and the numbers that come of it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sojourn._budget import in_turn
from sojourn._checks import Array, Index
from sojourn.chains.readout import DELTA, GAMMA, THETA, VALUE
from sojourn.contracts.claim import NO_DATES, SAME_TIME, Claim
from sojourn.market import NO_DROP, Drop, Market, Markets, carry, joined, knots
from sojourn.models.process import Process
from sojourn.models.signed import Course, Stretch
from sojourn.pricing.result import ExerciseBoundary

__all__ = ["BUMPS", "DELTA", "GAMMA", "THETA", "VALUE", "Estimate", "Job", "Scenario"]

#: From this row of an estimate on, there is one for each bumped scenario.
BUMPS = THETA + 1

#: Today's rate of change is averaged over this long, unless the process is stationary. A Sato
#: process's is singular at time 0.
FIRST_DAY = 1 / 365
#: The least that stands in for the spot where a claim on a short rate is sized.
TYPICAL_RATE = 0.01


class Scenario(NamedTuple):
    """A process and a market's curves, one input of which is moved by `size` from the first's."""

    process: Process
    market: Market
    size: float = 0.0

    @classmethod
    def of(cls, process: Process, market: Market, size: float = 0.0) -> "Scenario":
        if process.is_forward:
            market = market._with("dividend_yield", market.rate)
        return cls(process, market, size)

    @property
    def markets(self) -> Sequence[Market]:
        """Each asset's."""
        return self.market.each if isinstance(self.market, Markets) else (self.market,)


class Underlying(NamedTuple):
    """One of several assets: its spot in each element, and its dividends."""

    spots: Array
    dividends: Sequence[tuple[float, Drop]]


class Job(NamedTuple):
    """Elements to price, each with a spot, a row of the claim's strikes and a tolerance."""

    claim: Claim
    scenarios: Sequence[Scenario]
    #: The market's, of both kinds, up to the claim's horizon.
    dividends: Sequence[tuple[float, Drop]]
    spots: Array
    rows: Index
    tols: Array
    #: The scenarios after the first, with their moves multiplied by a factor of up to 1000.
    bumped: Callable[[float], Sequence[Scenario]] | None = None
    #: The caller's choice, if they made one.
    method: str | None = None
    #: If not 0, the one level of refinement to solve on, with no extrapolation and no error.
    level: int = 0
    #: Whether refinement goes on for the derivatives' sake once the value meets its tolerance.
    patient: bool = True
    #: With several assets. The `spots` are then the claim's combination of theirs.
    assets: Sequence[Underlying] = ()

    @property
    def process(self) -> Process:
        return self.scenarios[0].process

    @property
    def market(self) -> Market:
        return self.scenarios[0].market

    @property
    def quantities(self) -> int:
        return self.by_input.stop + len(self.assets) * (1 + len(self.assets))

    @property
    def by_input(self) -> slice:
        """The rows of the bumps, or of the tallies."""
        return slice(BUMPS, BUMPS + len(self.scenarios) - 1 + self.tallies.size)

    @property
    def by_asset(self) -> slice:
        """The rows of each asset's delta, and then of the gamma of each pair."""
        return slice(self.by_input.stop, None)

    @property
    def tallies(self) -> Array:
        """Those of the claim's rule, which have the rows of the bumps in a job without any."""
        rule = self.claim.rule
        return NO_DATES if rule is None or self.bumped is not None else rule.tallies

    @property
    def drop(self) -> Drop:
        """All the dividends together."""
        return joined(drop for _, drop in self.dividends) if self.dividends else NO_DROP

    @property
    def drop_today(self) -> Drop:
        return self.dividends[0][1] if self.dividends and self.dividends[0][0] == 0 else NO_DROP

    def drop_until(self, time: float, growth: Callable[[float], float]) -> Drop:
        """The dividends up to this time, in units of a price that grows by `growth` of the time."""
        paid = (pair for pair in self.dividends if pair[0] <= time + SAME_TIME)
        return joined(drop.deflated(growth(when)) for when, drop in paid)

    def share_dropped(self) -> float:
        """The share of the lowest spot that the dividends take."""
        return min(abs(1 - self.drop.after(first := self.span()[0]) / first), 1.0)

    def course(self, end: float) -> Course:
        """Up to this time, of the price as it was before any translation."""
        offset, market, (first, last) = self.process.offset, self.market, self.span()
        paid = {t: drop.translated(-offset) for t, drop in self.dividends if t <= end + SAME_TIME}
        times, stretches = sorted({*paid, *knots(market, end), end}), []
        for start, stop in pairwise([0.0, *times]):
            drop, growth = paid.get(stop, NO_DROP), carry(market, stop) - carry(market, start)
            stretches.append(Stretch(stop - start, growth, drop.kept, drop.cash))
        return Course((first - offset, last - offset), stretches)

    def widest_process(self) -> Process:
        """The process whose tails a grid must hold, for the derivatives as well as the price."""
        return self.process if self.bumped is None else self.process.with_room_for_jumps()

    def growth(self, time: float) -> float:
        """The ratio of price to state on a grid that moves with the drift."""
        return math.exp(carry(self.market, time) + self.process.compensator(time))

    def span(self) -> tuple[float, float]:
        """The lowest and highest spot."""
        if self.spots.size == 1:
            return self.spots.item(), self.spots.item()
        return float(self.spots.min()), float(self.spots.max())

    def tightest(self) -> float:
        return self.tols.item() if self.tols.size == 1 else float(self.tols.min())

    def size(self) -> float:
        """A bound on the payoff near the spot."""
        typical = self.claim.typical or float(np.abs(self.spots).max()) or 1.0
        if self.claim.floats:
            return typical * self.claim.outline.size(1.0) or 1.0
        return self.claim.outline.size(typical) or 1.0

    def strikes(self) -> Array:
        """Each element's."""
        return np.take(self.claim.payoff.strikes, self.rows)

    def payoff_at(self, prices: Array) -> Array:
        """Each element's payoff at its entry of `prices`."""
        payoff = self.claim.payoff
        return (payoff.with_strikes(self.strikes()) if np.ndim(payoff.strikes) else payoff)(prices)

    def until(self, claim: Claim) -> "Job":
        """For a claim that may end sooner, and so see fewer dividends."""
        dividends = [pair for pair in self.dividends if pair[0] <= claim.horizon + SAME_TIME]
        return self._replace(claim=claim, dividends=dividends)

    def select(self, chosen: Index) -> "Job":
        """The chosen elements, with only the strikes that they use."""
        claim, rows = self.claim, self.rows[chosen]
        if not isinstance(strikes := claim.payoff.strikes, float):
            used, rows = np.unique(rows, return_inverse=True)
            claim = claim.with_strikes(strikes[used] if used.size > 1 else float(strikes[used[0]]))
        assets = [each._replace(spots=each.spots[chosen]) for each in self.assets]
        return self._replace(
            claim=claim, spots=self.spots[chosen], rows=rows, tols=self.tols[chosen], assets=assets
        )

    def by_labels(self, labels: Index, solve: Callable[["Job"], "Estimate"]) -> "Estimate":
        """`in_groups`, of the elements that have the same label."""
        return self.in_groups((np.flatnonzero(labels == k) for k in np.unique(labels)), solve)

    def in_groups(
        self, groups: Iterable[Index], solve: Callable[["Job"], "Estimate"]
    ) -> "Estimate":
        """Solve selections that together make up the job, and join their estimates."""
        parts = in_turn(lambda group: (group, solve(self.select(group))), list(groups))
        largest = max((part for _, part in parts), key=lambda part: part.levels[-1:])
        values, errors = np.empty((2, self.quantities, self.spots.size))
        whole = largest.like(values, errors)
        whole.history = largest.history if self.spots.size == 1 else None
        for chosen, part in parts:
            values[:, chosen], errors[:, chosen] = part.values, part.errors
            if part.boundaries is not None:
                whole.boundaries = whole.boundaries or [None] * self.spots.size
                for place, boundary in zip(chosen, part.boundaries, strict=True):
                    whole.boundaries[place] = boundary
        return whole


@dataclass
class Estimate:
    """Values and errors, with a row for each quantity and a column for each element."""

    values: Array
    errors: Array
    solver: str
    #: The states on each level; and each element's value there, if they all share those levels.
    levels: tuple[int, ...] = ()
    history: Array | None = None
    boundaries: list[ExerciseBoundary | None] | None = None
    #: The route's method and its sentence.
    method: str = "chain"
    route: str = ""

    def like(self, values: Array, errors: Array) -> "Estimate":
        """Other numbers that were worked out from this estimate's."""
        return Estimate(
            values, errors, self.solver, self.levels, None, None, self.method, self.route
        )

    def meets(self, tols: Array) -> bool:
        return bool((self.errors[VALUE] <= tols).all())
