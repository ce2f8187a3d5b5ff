"""The target redemption forward."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.base import Contract, Prices, check_schedule
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import NOTHING, Forward
from sojourn.contracts.rule import Rule, Target


@dataclass(frozen=True, eq=False)
class TargetRedemption(Contract):
    """A strip of forwards that ends once its gains reach a target.

    On each date it pays the gain max(S − strike, 0), less `leverage` times max(strike − S, 0).

    Parameters
    ----------
    strike, dates, target
    option : {"call", "put"}
        For "put", the gain is max(strike − S, 0) and the loss is above the strike.
    leverage : float
    final : {"full", "capped", "none"}
        The gain that reaches the target is paid in full, capped at what was left, or not at all.
    accrued : float
        The gains so far. A trade whose gains have reached the target is worth nothing.
    """

    strike: float
    dates: Sequence[float]
    target: float
    option: str = "call"
    leverage: float = 1
    final: str = "full"
    accrued: float = 0

    def __post_init__(self) -> None:
        self._set("dates", check_schedule(self.dates))
        check.choice("option", self.option, ("call", "put"))
        check.choice("final", self.final, ("full", "capped", "none"))
        self._number("strike", **check.SIGNED_RANGE)
        self._number("target", **check.PRICE_RANGE)
        self._number("leverage", least=0, most=1e6)
        self._number("accrued", least=0, most=1e30)

    @property
    def expiry(self) -> float:  # type: ignore[override]
        """The last of its dates."""
        return self.dates[-1]

    def _prices(self) -> Iterator[Prices]:
        yield "strike", self.strike, False

    def _claim(self) -> Claim:
        strike, target, way = self.strike, self.target, 1 if self.option == "call" else -1

        def choices(time: float, spots: Array, won: Array) -> tuple[Array, Array]:
            gains, left = (way * (spots - strike)).clip(0), target - won
            last: Any = {"full": gains, "capped": left, "none": 0.0}[self.final]
            cash = np.where(gains < left, gains, last)
            cash -= self.leverage * (way * (strike - spots)).clip(0)
            following = np.where(gains < left, won + gains, target)
            return (cash * (left > 0))[None], following[None]

        def breaks(time: float, won: Array) -> Array:
            return strike + way * (target - won) * np.array([0.0, 1.0])

        def transform(spots: Array, z: Array) -> Array:
            gains = (way * (spots - strike)).clip(0)
            short = np.exp(-z * gains)
            paid = {"full": gains, "capped": (1 - short) / z, "none": gains * short}[self.final]
            return (paid - self.leverage * (way * (strike - spots)).clip(0)) / z

        start, dates = min(self.accrued, target), np.array(self.dates)
        levels = sorted({*breaks(0.0, np.array(start)).tolist()})
        rule = Rule(dates, choices, start, None, (0.0, target), levels, Forward(strike))
        rule = rule._replace(ended=target, breaks=breaks, target=Target((strike, way), transform))
        return Claim(NOTHING, self.expiry, rule=rule._replace(jumps=False))
