"""An American knock-in, which has no parity with the knock-out.

The American option is stepped back on the whole grid. Beside it goes the claim that has not been
knocked in, which takes that option's values wherever the barrier is hit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.market import NO_DROP
from sojourn.validation.differences.operators import Operators, Split
from sojourn.validation.differences.stepping import Advance, Solution, Step
from sojourn.validation.trade import Trade

#: A node is on a barrier if only this share of a cell, which is rounding, keeps it off.
_ON_BARRIER = 1e-6


class KnockIn(Solution):
    """Its values hold the option's layers, and then the waiting claim's."""

    def __init__(self, trade: Trade, operators: Operators) -> None:
        super().__init__(trade._replace(claim=trade.claim.without_barrier()), operators)
        self.trade, self.knock, self.rebate = trade, trade.claim.knock, trade.claim.rebate
        hit = self.knock.widened(_ON_BARRIER * operators.h).hits(self.prices)
        #: The nodes at which the waiting claim has an equation of its own.
        self.waits = ~hit | (self.knock.dates is not None)

    def _final(self, prices: Array) -> Array:
        return np.vstack([super()._final(prices), np.tile(self.rebate(prices), (self.layers, 1))])

    def _waiting_ends(self, time: float, late: bool) -> Array:
        """Far beyond a barrier that is still watched it is the option, and else the rebate."""
        dates, trade = self.knock.dates, self.trade
        watched = dates is None or dates[-1] > time or (late and dates[-1] == time)
        hit = self.knock.hits(np.exp(self.logs[[0, -1]])).repeat(3) & watched
        rebate = float(self.rebate(0.0)) * trade.discount(self.claim.expiry) / trade.discount(time)
        return np.where(hit, self._ends(time, late), [rebate, 0.0, 0.0] * 2)

    def _stepper(self, split: Split, dt: float, damped: bool) -> Advance:
        waits = np.tile(self.waits, self.layers)
        own, given = np.flatnonzero(waits), np.flatnonzero(~waits)

        def block(matrix: Any, columns: Any) -> Any:
            return None if matrix is None else matrix[own][:, columns].tocsc()

        parts = split.prices, split.factor, split.mixed
        prices, factor, mixed = (block(each, own) for each in parts)
        step = Step(Split(prices, factor, mixed, split.ends[own], split.coupled), dt, damped)
        inflow = sum(block(each, given) for each in parts if each is not None)
        exercised = super()._stepper(split, dt, damped)

        def advance(values: Array, late: float, early: float) -> Array:
            option, waiting = np.split(values, 2)
            before = inflow @ option[given] + step.split.ends @ self._waiting_ends(late, True)
            option = exercised(option, late, early)
            after = inflow @ option[given] + step.split.ends @ self._waiting_ends(early, False)
            stepped = option.copy()
            stepped[own] = step(waiting[own], before, after, 0.0)
            return np.append(option, stepped)

        return advance

    def _at(self, values: Array, time: float) -> Callable[[Array], Array]:
        from scipy.interpolate import CubicSpline

        option, waiting = np.split(values, 2)
        knocked = super()._at(option, time)
        # The values have a kink on a barrier, so the curve ends there.
        nodes = np.convolve(self.waits, np.ones(3), "same") > 0
        rows, logs = waiting.reshape(self.layers, -1)[:, nodes], self.logs[1:-1][nodes]
        curve, (low, high) = CubicSpline(logs, rows, axis=1), np.exp(logs[[0, -1]])
        return lambda prices: np.vstack([knocked(prices), curve(np.log(prices.clip(low, high)))])

    def _date(self, later: Callable[[Array], Array], time: float) -> Callable[[Array], Array]:
        knock, drop = self.knock, self.trade.dividends.get(time, NO_DROP)
        knocked = super()._date(lambda prices: later(prices)[: self.layers], time)

        def function(prices: Array) -> Array:
            dropped, option = np.maximum(drop.after(prices), 0.0), knocked(prices)
            after, waiting = np.split(later(dropped), 2)
            if knock.dates is None or time in knock.dates:
                taken = np.maximum(after, self.claim.payoff(dropped))
                waiting = np.where(knock.hits(dropped), taken, waiting)
            if knock.dates is None:
                waiting = np.where(knock.hits(prices), option, waiting)
            return np.vstack([option, waiting])

        return function
