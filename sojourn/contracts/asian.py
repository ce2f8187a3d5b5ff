"""Options on an average price."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from sojourn import _checks as check
from sojourn.contracts.base import (
    MAX_EXPIRY,
    Contract,
    Prices,
    as_times,
    check_fixings,
    check_order,
    check_past,
)
from sojourn.contracts.claim import NO_DATES, Claim
from sojourn.contracts.payoffs import BasePayoff
from sojourn.contracts.statistics import Average
from sojourn.errors import InputError


@dataclass(frozen=True, eq=False)
class Asian(Contract):
    """Pays `payoff` of an average of the price, at `expiry`.

    Parameters
    ----------
    payoff, expiry
    fixings : None, int or sequence of times
        None is a continuous average from today, and n is ``expiry * i / n`` for i = 1…n.
    include_spot : bool
        Whether today's price is a fixing too.
    average : {"arithmetic", "geometric"}
    weights : sequence, optional
        One for each of `past`, then the spot if included, then each of `fixings`. They are
        divided by their sum.
    past : sequence of prices
        The fixings already observed. If they all are, `fixings` is empty.
    elapsed, average_so_far : float
        For a continuous average that has begun: how many years ago, and its value up to today.
    """

    payoff: BasePayoff
    expiry: float
    fixings: int | Sequence[float] | None = None
    include_spot: bool = False
    average: str = "arithmetic"
    weights: Sequence[float] | None = None
    past: Sequence[float] = ()
    _: KW_ONLY
    elapsed: float = 0
    average_so_far: float | None = None
    payment: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("include_spot", check.flag("include_spot", self.include_spot))
        check.choice("average", self.average, ("arithmetic", "geometric"))
        above = 0.0 if self.average == "geometric" else check.SIGNED_RANGE["least"]
        self._set("past", past := check_past(self.past, above))
        self._check_running(above)
        if self.fixings is None:
            if self.past or self.weights is not None:
                raise InputError("past and weights need fixings; a continuous average has neither")
            return
        given = self.fixings
        self._set("fixings", check_fixings(given, self.expiry, bool(past)))
        times = as_times(self.fixings, self.expiry)
        if self.include_spot and times.size and times[0] == 0 < self.expiry:
            raise InputError("fixings must not include time 0 when include_spot is True")
        if self.weights is not None:
            check_order("fixings", given, times)
            weights, count = check.array("weights", self.weights, least=0, most=1e100), times.size
            if weights.shape != (len(past) + self.include_spot + count,):
                raise InputError(
                    f"weights must have {len(past) + self.include_spot + count} entries: "
                    f"{len(past)} for past, {int(self.include_spot)} for the spot and {count} for "
                    f"fixings; got shape {weights.shape}"
                )
            if not weights.any():
                raise check.reject("weights", "not all 0", self.weights)
            self._set("weights", tuple(weights.tolist()))

    def _check_running(self, above: float) -> None:
        elapsed = self._number("elapsed", least=0, most=MAX_EXPIRY)
        if begun := self.average_so_far is not None:
            self._number("average_so_far", above=above, most=1e30)
        if self.fixings is not None and (elapsed or begun):
            raise InputError(
                "elapsed and average_so_far are for a continuous average; with fixings, give past"
            )
        if bool(elapsed) != begun:
            raise InputError("elapsed, above 0, and average_so_far must be given together")

    def _prices(self) -> Iterator[Prices]:
        yield from super()._prices()
        yield from (("past", self.past, False), ("average_so_far", self.average_so_far, False))

    def _claim(self) -> Claim:
        geometric = self.average == "geometric"
        if self.fixings is None:
            path = Average(None, NO_DATES, 0.0, 0.0, geometric)
            if (so_far := self.average_so_far) is not None:
                share = self.expiry / (self.elapsed + self.expiry)
                known = (1 - share) * (math.log(so_far) if geometric else so_far)
                path = path._replace(known=known, share=share, times=None if share else NO_DATES)
            return Claim(self._payment, self.expiry, statistic=path)
        times = np.append([0.0] * self.include_spot, as_times(self.fixings, self.expiry))
        weights = np.array(self.weights or np.ones(len(self.past) + times.size))
        before, ahead = np.split(weights / weights.sum(), [len(self.past)])
        known = float(before @ (np.log(self.past) if geometric else np.array(self.past)))
        later = (times > 0) & (ahead > 0)
        path = Average(times[later], ahead[later], float(ahead[times == 0].sum()), known, geometric)
        return Claim(self._payment, self.expiry, statistic=path)
