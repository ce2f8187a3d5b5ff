"""An option on another contract."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np

from sojourn import _checks as check
from sojourn.contracts.base import Contract, Prices, claim_of
from sojourn.contracts.claim import SAME_TIME, Claim
from sojourn.contracts.payoffs import BasePayoff
from sojourn.errors import InputError

#: Each option on another takes a grid of its own, and a call in Python.
_MAX_DEPTH = 6


@dataclass(frozen=True, eq=False)
class Compound(Contract):
    """Pays `payoff` of what the contract `underlying` is worth at `expiry`.

    The underlying's times run from today too. It is watched and exercised only after `expiry`.

    Examples
    --------
    >>> import sojourn as sj
    >>> option = Compound(sj.Put(50), 0.25, sj.European(sj.Call(520), 0.5))
    >>> round(sj.price(option, sj.BlackScholes(0.35), sj.Market(500, 0.08, 0.03)).value, 2)
    21.2
    """

    payoff: BasePayoff
    expiry: float
    underlying: Contract
    _: KW_ONLY
    payment: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.underlying, Contract):
            allowed = "a contract, such as European(Call(100), 1.0)"
            raise check.reject("underlying", allowed, self.underlying)
        claim = claim_of(self.underlying, -math.inf)
        fixings = getattr(claim.statistic, "times", None)
        first = min(claim.expiry, self.underlying._begins(), *(() if fixings is None else fixings))
        if first <= self.expiry + SAME_TIME:
            raise InputError(
                f"underlying must expire after expiry, {self.expiry:g}, and so must any choice or "
                "fixing that it cannot do without"
            )
        if np.ndim(claim.payoff.strikes):
            raise InputError("underlying must have one strike, and not an array")
        inner, depth = claim.underlying, 1
        while inner is not None:
            inner, depth = inner.underlying, depth + 1
        if depth > _MAX_DEPTH:
            raise InputError(f"underlying must be at most {_MAX_DEPTH} contracts deep")

    def _prices(self) -> Iterator[Prices]:
        yield from super()._prices()
        yield from self.underlying._prices()

    def _claim(self) -> Claim:
        underlying = claim_of(self.underlying, -math.inf).after(self.expiry)
        return Claim(self._payment, self.expiry, underlying=underlying)
