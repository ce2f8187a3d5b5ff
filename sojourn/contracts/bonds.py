"""Bonds of unit face, and options on them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.base import MAX_DATES, MAX_EXPIRY, Contract, as_times, check_dates
from sojourn.contracts.claim import NO_DATES, Bond, Claim
from sojourn.contracts.payments import Accrual, Fixed
from sojourn.contracts.payoffs import BasePayoff


@dataclass(frozen=True, eq=False)
class ZeroCouponBond(Contract):
    """Pays 1 at `expiry`. Under `Defaultable` it pays the recovery at a default before then."""

    expiry: float
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        self._check_expiry()

    def _claim(self) -> Claim:
        return Claim(Fixed(1.0), max(self.expiry, self.payment or 0.0), pays_recovery=True)


@dataclass(frozen=True, eq=False)
class BondOption(Contract):
    """Pays `payoff` of the price of a bond that repays 1 at `maturity`.

    Parameters
    ----------
    payoff, expiry, maturity
    coupons : sequence of (time, cash), optional
        The bond's price counts those after the day of exercise. With a strike of 1, a put is a
        payer swaption and a call a receiver swaption.
    dates : int or sequence of times, optional
        When it may also be exercised before `expiry`.

    Examples
    --------
    >>> import sojourn as sj
    >>> option = BondOption(sj.Call(0.85), expiry=1.0, maturity=5.0)
    >>> round(sj.price(option, sj.CIR(0.03, 0.5, 0.04, 0.1)).value, 5)
    0.01591
    """

    payoff: BasePayoff
    expiry: float
    maturity: float
    coupons: Sequence[Sequence[float]] = ()
    dates: int | Sequence[float] | None = None
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("maturity", above=self.expiry, most=MAX_EXPIRY)
        table = check.array("coupons", self.coupons, least=-1e6, most=1e6)
        if table.size and not (
            table.shape == (len(table), 2)
            and len(table) <= MAX_DATES
            and 0 <= table[:, 0].min() <= table[:, 0].max() <= self.maturity + 1e-10
        ):
            allowed = f"(time, cash) pairs with times from 0 to the maturity, {self.maturity:g}"
            raise check.reject("coupons", allowed, self.coupons)
        self._set("coupons", tuple(sorted(map(tuple, table.reshape(-1, 2).tolist()))))
        if self.dates is not None:
            self._set("dates", check_dates("dates", self.dates, self.expiry))

    def _claim(self) -> Claim:
        times, amounts = np.array([*self.coupons, (self.maturity, 1.0)]).T
        dates = NO_DATES if self.dates is None else as_times(self.dates, self.expiry)
        bond = Bond(np.minimum(times, self.maturity), amounts)
        return Claim(self._payment, self.expiry, rights=dates, typical=1.0, bond=bond)


@dataclass(frozen=True, eq=False)
class Caplet(Contract):
    """Pays notional · (maturity − expiry) · max(L − strike, 0) at `maturity`.

    L is the simple rate from `expiry` to `maturity`, as fixed at `expiry`. The strike may be an
    array, and negative. With `payment`, the same amount is paid at that later time.
    """

    strike: float | Array
    expiry: float
    maturity: float
    notional: float = 1.0
    _: KW_ONLY
    payment: float | None = None

    _way = -1

    def __post_init__(self) -> None:
        self._check_expiry()
        span = self._number("maturity", above=self.expiry, most=MAX_EXPIRY) - self.expiry
        if self.payment is not None and self.payment < self.maturity:
            raise check.reject("payment", f"the maturity, {self.maturity:g}, or more", self.payment)
        self._set("strike", check.number_or_array("strike", self.strike, above=-1 / span, most=1e3))
        self._set("notional", check.amount("notional", self.notional))

    def _claim(self) -> Claim:
        price = 1 / (1 + self.strike * (self.maturity - self.expiry))
        bond = Bond(np.array([self.maturity]), np.ones(1), riskless=True)
        payoff = Accrual(price, self._way, self.notional)
        return Claim(payoff, self.expiry, typical=1.0, bond=bond)


@dataclass(frozen=True, eq=False)
class Floorlet(Caplet):
    """As `Caplet`, with max(strike − L, 0)."""

    _way = 1
