"""What passes between the stages of pricing: the work to do, and the numbers found."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn._checks import Array
from sojourn.contracts.terms import Terms
from sojourn.market import Market, carry
from sojourn.models.base import Asset
from sojourn.pricing.result import ExerciseBoundary

#: Rows of an estimate. One row for each bumped scenario follows.
VALUE, DELTA, GAMMA, THETA, BUMPS = range(5)

Index = NDArray[np.intp]


class Scenario(NamedTuple):
    """A model and a market's curves, one input of which is moved by `size` from the first's."""

    model: Asset
    market: Market
    size: float = 0.0

    @classmethod
    def of(cls, model: Asset, market: Market, size: float = 0.0) -> "Scenario":
        if model._forward:
            market = Market(market.spot, market.rate, market.rate, market.dividends)
        return cls(model, market, size)


class Job(NamedTuple):
    """Elements to price, each with a spot, a row of the payoff's strikes and a tolerance."""

    terms: Terms
    scenarios: Sequence[Scenario]
    #: The market's, up to expiry.
    dividends: Sequence[tuple[float, float]]
    spots: Array
    rows: Index
    tols: Array
    #: The scenarios after the first, with their moves multiplied by a factor of up to 1000.
    bumped: Callable[[float], Sequence[Scenario]] | None = None
    method: str = "chain"
    #: Whether the caller left the method open.
    automatic: bool = False
    #: If not 0, the one level of refinement to solve on, with no extrapolation and no error.
    level: int = 0

    def growth(self, time: float) -> float:
        """The ratio of price to state on a grid that moves with the drift."""
        model, market, _ = self.scenarios[0]
        return math.exp(carry(market, time) + model._drift(time))

    @property
    def quantities(self) -> int:
        return BUMPS + len(self.scenarios) - 1

    def span(self) -> tuple[float, float]:
        """The lowest and highest spot."""
        if self.spots.size == 1:
            return self.spots.item(), self.spots.item()
        return float(self.spots.min()), float(self.spots.max())

    def tightest(self) -> float:
        return self.tols.item() if self.tols.size == 1 else float(self.tols.min())

    def payoff_at(self, prices: Array) -> Array:
        """Each element's payoff at its entry of `prices`."""
        payoff, strikes = self.terms.payoff, self.terms.payoff._strikes()
        return (
            payoff if np.ndim(strikes) == 0 else payoff._with_strikes(np.take(strikes, self.rows))
        )(prices)

    def elements(self) -> Iterator[tuple[Terms, float]]:
        """Each element's terms, with a single strike, and its spot."""
        for k, spot in enumerate(self.spots.tolist()):
            yield self.select(np.array([k])).terms, spot

    def select(self, chosen: Index) -> "Job":
        """The chosen elements, with only the strikes that they use."""
        terms, rows = self.terms, self.rows[chosen]
        strikes = terms.payoff._strikes()
        if not isinstance(strikes, float):
            used, rows = np.unique(rows, return_inverse=True)
            kept = strikes[used] if used.size > 1 else float(strikes[used[0]])
            terms = terms._replace(payoff=terms.payoff._with_strikes(kept))
        return self._replace(
            terms=terms, spots=self.spots[chosen], rows=rows, tols=self.tols[chosen]
        )


@dataclass
class Estimate:
    """Values and errors, with a row for each quantity and a column for each element."""

    values: Array
    errors: Array
    solver: str
    levels: tuple[int, ...] = ()
    boundaries: list[ExerciseBoundary | None] | None = None

    @classmethod
    def gather(cls, job: Job, parts: Sequence[tuple[Index, "Estimate"]]) -> "Estimate":
        """Join the estimates for selections that together make up `job`."""
        largest = max((part for _, part in parts), key=lambda part: part.levels[-1:])
        values, errors = np.empty((2, job.quantities, job.spots.size))
        whole = cls(values, errors, largest.solver, largest.levels)
        for chosen, part in parts:
            values[:, chosen], errors[:, chosen] = part.values, part.errors
            if part.boundaries is not None:
                whole.boundaries = whole.boundaries or [None] * job.spots.size
                for place, boundary in zip(chosen, part.boundaries, strict=True):
                    whole.boundaries[place] = boundary
        return whole
