"""Options whose strike is set by the path."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

from sojourn import _checks as check
from sojourn.contracts.asian import Asian
from sojourn.contracts.base import Contract, Prices
from sojourn.contracts.claim import Claim
from sojourn.contracts.payoffs import BasePayoff, Call, Put
from sojourn.contracts.statistics import Average


def _floating(asian: Asian, difference: bool = False) -> Claim:
    """Pays the average times the payoff of the final price over that average."""
    claim = asian._claim()
    assert isinstance(claim.statistic, Average)
    return claim._replace(statistic=claim.statistic._replace(floating=True, difference=difference))


@dataclass(frozen=True, eq=False)
class ForwardStart(Contract):
    """Pays S(start) × `payoff` of S(expiry) / S(start), so its strike is a ratio: 1.05 for 105%."""

    payoff: BasePayoff
    start: float
    expiry: float
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("start", least=0, most=self.expiry)

    def _claim(self) -> Claim:
        return _floating(Asian(self.payoff, self.expiry, [self.start]))


@dataclass(frozen=True, eq=False)
class FloatingAsian(Contract):
    """A "call" pays max(S(expiry) − average, 0), and a "put" the reverse.

    `fixings` and `past` are as in `Asian`.
    """

    option: str
    expiry: float
    fixings: int | Sequence[float] | None = None
    past: Sequence[float] = ()
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        check.choice("option", self.option, ("call", "put"))
        self._check_expiry()
        checked = self._asian()
        self._set("fixings", checked.fixings)
        self._set("past", checked.past)

    def _asian(self) -> Asian:
        payoff = Call(1.0) if self.option == "call" else Put(1.0)
        return Asian(payoff, self.expiry, self.fixings, past=self.past)

    def _prices(self) -> Iterator[Prices]:
        yield "past", self.past, False

    def _claim(self) -> Claim:
        return _floating(self._asian(), difference=True)
