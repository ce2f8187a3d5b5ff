"""Options on the highest or lowest price."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.base import Contract, Prices, as_times, check_dates
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Vanilla
from sojourn.contracts.payoffs import check_strike
from sojourn.contracts.statistics import Extremum


@dataclass(frozen=True, eq=False)
class Lookback(Contract):
    """An option on the highest or lowest price up to `expiry`.

    With a strike, a call pays max(highest − strike, 0) and a put max(strike − lowest, 0). With
    none, a call pays the final price less the lowest, and a put the highest less the final price.

    Parameters
    ----------
    option : {"call", "put"}
    expiry
    strike : float or array, optional
    extremum : float, optional
        The highest or lowest price so far, today's included. By default the spot.
    monitoring : None, int or sequence of times
        None is continuous, and n is ``expiry * i / n`` for i = 1…n.
    """

    option: str
    expiry: float
    strike: float | Array | None = None
    extremum: float | None = None
    monitoring: int | Sequence[float] | None = None
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        check.choice("option", self.option, ("call", "put"))
        self._check_expiry()
        if self.strike is not None:
            self._set("strike", check_strike(self.strike))
        if self.extremum is not None:
            self._number("extremum", **check.SIGNED_RANGE)
        if self.monitoring is not None:
            self._set("monitoring", check_dates("monitoring", self.monitoring, self.expiry))

    def _prices(self) -> Iterator[Prices]:
        yield from (("strike", self.strike, True), ("extremum", self.extremum, False))

    def _claim(self) -> Claim:
        call, floating = self.option == "call", self.strike is None
        times = None if self.monitoring is None else as_times(self.monitoring, self.expiry)
        if floating and times is not None and times[-1] < self.expiry:
            times = np.append(times, self.expiry)  # The same as a payoff that is never negative.
        times = None if times is None else times[times > 0]  # Today is in the extremum so far.
        path = Extremum(times, 1 if call != floating else -1, self.extremum, floating)
        payoff = Vanilla(0.0 if self.strike is None else self.strike, 1 if call else -1)
        return Claim(payoff, self.expiry, statistic=path)
