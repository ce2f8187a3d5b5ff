"""The same claim, stated on the price plus a constant."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.claim import Claim, Knock
from sojourn.contracts.payments import Function, Payment, Piecewise, TwoLines
from sojourn.contracts.rule import Rule, Target
from sojourn.contracts.statistics import Average, Extremum
from sojourn.solvers.piecewise import uneven

#: A barrier that would not be positive is put here, below every price that can be reached.
_LOWEST_LEVEL = check.PRICE_RANGE["least"]


@dataclass
class _Translated(Function):
    """It is sampled on the scale of the price's moves about the spots, whatever the offset is."""

    spread: float = math.inf
    centre: float = 0.0

    def _fitted(self, edges: Array) -> Piecewise:
        if 0 < self.spread < math.inf:
            first, last = np.arcsinh((edges[[0, -1]] - self.centre) / self.spread)
            own = self.centre + self.spread * np.sinh(first + (last - first) * uneven(edges.size))
            edges = np.union1d(edges, own[1:-1].clip(edges[0], edges[-1]))
        return super()._fitted(edges)

    def scale(self, spot: float) -> float:
        if not 0 < self.spread < spot:
            return super().scale(spot)
        return Translation(self.spread - spot, np.array([spot])).payment(self).scale(self.spread)


class Translation:
    def __init__(self, offset: float, spots: Array, spread: float = math.inf) -> None:
        """The `spots` are restored exactly, so that one on a strike or a level stays on it.

        The `spread` is about how far the price moves from them.
        """
        self.offset, self.spots, self.spread = offset, np.unique(spots), spread
        self.moved = self.spots + offset

    def back(self, prices: Array) -> Array:
        nearest = self.moved.searchsorted(prices).clip(max=self.moved.size - 1)
        return np.where(self.moved[nearest] == prices, self.spots[nearest], prices - self.offset)

    def levels(self, levels: Any) -> list[float]:
        return [moved for level in levels if (moved := level + self.offset) > 0]

    def payment(self, payment: Payment) -> Payment:
        if isinstance(payment, Function):
            kinks = self.levels(payment.kinks)
            near = self.spread, float(self.moved[-1])
            return _Translated(lambda x: payment(self.back(x)), kinks, payment.label, *near)
        struck = isinstance(payment, TwoLines)
        return payment.with_strikes(payment.strikes + self.offset) if struck else payment

    def knock(self, knock: Knock) -> Knock:
        stages = [
            stage._replace(
                lower=stage.lower and max(stage.lower + self.offset, _LOWEST_LEVEL),
                upper=max(stage.upper + self.offset, 2 * _LOWEST_LEVEL),
            )
            for stage in knock.schedule(math.inf)
        ]
        into = knock.into and self.claim(knock.into)
        return knock.in_stages(stages)._replace(rebate=self.payment(knock.rebate), into=into)

    def rule(self, rule: Rule) -> Rule:
        choices, breaks, restruck, target = rule.choices, rule.breaks, rule.restruck, rule.target
        moved = rule._replace(
            choices=lambda time, prices, states: choices(time, self.back(prices), states),
            levels=self.levels(rule.levels),
            outline=self.payment(rule.outline),
        )
        if breaks is not None:
            moved = moved._replace(breaks=lambda *at: np.add(breaks(*at), self.offset))
        if restruck is not None:
            strikes = Translation(self.offset, np.ravel(rule.outline.strikes))
            moved = moved._replace(restruck=lambda own: self.rule(restruck(strikes.back(own)[()])))
        if target is not None:
            (strike, way), cash = target
            gains_from = max(strike + self.offset, _LOWEST_LEVEL), way
            own = Target(gains_from, lambda prices, z: cash(self.back(prices), z))
            moved = moved._replace(target=own if gains_from[0] > _LOWEST_LEVEL else None)
        return moved

    def _average(self, claim: Claim, path: Average) -> Claim:
        """The known part must not be negative, so any shortfall goes into the payoff."""
        known = max(path.known + self.offset * (1 - path.unknown), 0.0)
        if path.floating:
            return claim._replace(statistic=path._replace(known=known))
        rise = known - path.known + self.offset * path.unknown
        final = Translation(rise, self.spots, self.spread).payment(claim.final)
        return claim._replace(final=final, statistic=path._replace(known=known))

    def claim(self, claim: Claim) -> Claim:
        """It has no statistic of returns, and no geometric average."""
        path = claim.statistic
        if isinstance(path, Average):
            return self._average(claim, path)
        if isinstance(path, Extremum) and path.level is not None:
            path = path._replace(level=path.level + self.offset)
        on_price = claim.underlying is None and not (isinstance(path, Extremum) and path.floating)
        return claim._replace(
            final=self.payment(claim.final) if on_price else claim.final,
            knock=self.knock(claim.knock),
            rule=claim.rule and self.rule(claim.rule),
            statistic=path,
            underlying=claim.underlying and self.claim(claim.underlying),
            legs=tuple(map(self.claim, claim.legs)),
        )
