"""Options on an average price."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sojourn import _checks as check
from sojourn.contracts.base import MAX_DATES, Contract, as_times, check_dates, check_order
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
        The fixings already observed.
    """

    payoff: BasePayoff
    expiry: float
    fixings: int | Sequence[float] | None = None
    include_spot: bool = False
    average: str = "arithmetic"
    weights: Sequence[float] | None = None
    past: Sequence[float] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("include_spot", check.flag("include_spot", self.include_spot))
        check.choice("average", self.average, ("arithmetic", "geometric"))
        past = check.array("past", self.past, above=0, most=1e30)
        if past.ndim != 1 or past.size > MAX_DATES:
            raise check.reject("past", f"a sequence of at most {MAX_DATES:,} prices", self.past)
        self._set("past", tuple(past.tolist()))
        if self.fixings is None:
            if self.past or self.weights is not None:
                raise InputError("past and weights need fixings; a continuous average has neither")
            return
        given = self.fixings
        self._set("fixings", check_dates("fixings", given, self.expiry))
        times = as_times(self.fixings, self.expiry)
        if self.include_spot and times[0] == 0 < self.expiry:
            raise InputError("fixings must not include time 0 when include_spot is True")
        if self.weights is not None:
            check_order("fixings", given, times)
            weights, count = check.array("weights", self.weights, least=0, most=1e100), times.size
            if weights.shape != (past.size + self.include_spot + count,):
                raise InputError(
                    f"weights must have {past.size + self.include_spot + count} entries: "
                    f"{past.size} for past, {int(self.include_spot)} for the spot and {count} for "
                    f"fixings; got shape {weights.shape}"
                )
            if not weights.any():
                raise check.reject("weights", "not all 0", self.weights)
            self._set("weights", tuple(weights.tolist()))

    def _claim(self) -> Claim:
        geometric = self.average == "geometric"
        if self.fixings is None:
            path = Average(None, NO_DATES, 0.0, 0.0, geometric)
            return Claim(self._payment, self.expiry, statistic=path)
        times = np.append([0.0] * self.include_spot, as_times(self.fixings, self.expiry))
        weights = np.array(self.weights or np.ones(len(self.past) + times.size))
        before, ahead = np.split(weights / weights.sum(), [len(self.past)])
        known = float(before @ (np.log(self.past) if geometric else np.array(self.past)))
        later = (times > 0) & (ahead > 0)
        path = Average(times[later], ahead[later], float(ahead[times == 0].sum()), known, geometric)
        return Claim(self._payment, self.expiry, statistic=path)
