"""Undiscounted calls at every strike, carried forward in time on a chain.

For a birth-death chain with no drift, the calls struck at its states satisfy Dupire's equation

    ∂C/∂T = ½·σ(K, T)²·K²·∂²C/∂K²

exactly, with the chain's own generator on the right. So the states move with the forward. Under
jumps they stay still, and the probabilities ∂²C/∂K² follow the transposed generator. A cash
dividend D turns C(K) into C(K + D), and one that keeps the share k of the price turns it into
k·C(K/k). So both move the states, and need no interpolation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel
from sojourn._floats import BESIDE, SMALL
from sojourn.chains.interpolation import ORDER, cell_of, jet, stencil
from sojourn.chains.moments import match_moments
from sojourn.market import Drop
from sojourn.solvers import rational, tangents

#: Near zero a CEV volatility overflows. A state this volatile is left at once either way.
_MAX_VOLATILITY = 1e10


@kernel
def _interpolated(states: Array, rows: Array, prices: Array) -> Array:
    result, unit, last = np.zeros((len(rows), prices.size)), np.zeros(states.size), states.size - 1
    for k in range(prices.size):
        price = min(max(prices[k], states[0]), states[last])
        start, stop = stencil(states, cell_of(states, price), ORDER, 0, last)
        for j in range(start, stop):
            unit[j] = 1.0
            weight, unit[j] = jet(states, unit, price, start, stop)[0], 0.0
            for row in range(len(rows)):
                result[row, k] += weight * rows[row, j]
    return result


@dataclass
class CallCurve:
    """The law of the price at one time. Both end states absorb."""

    states: Array
    #: Row 0 has the call at each state. Any others have its derivatives by some parameters.
    calls: Array

    @classmethod
    def today(cls, states: Array, spot: float, derivatives: int = 0) -> "CallCurve":
        """`spot` must be one of the states."""
        calls = np.zeros((1 + derivatives, states.size))
        calls[0] = np.maximum(spot - states, 0.0)
        return cls(states, calls)

    def at(self, strikes: Array) -> Array:
        """The rows of `calls` at any strikes. At a strike of 0 they are the mean price."""
        result = _interpolated(self.states, self.calls, strikes)
        result[0] += np.maximum(self.states[0] - strikes, 0.0)
        return result

    def diffuse(self, span: float, growth: float, volatilities: Array, slopes: Array) -> None:
        """Take equal steps, over which the forward is multiplied by `growth`.

        For each step, `volatilities` has a row for the inner states, and `slopes` has a row of
        that one's derivatives for each parameter. Any later parameters play no part as yet.
        """
        rates, steps = match_moments(self.states, np.ones(1), 0.0, 0.0, 0.0, 0.0), len(volatilities)
        variances = np.zeros((steps, self.states.size))
        scalings = np.zeros((steps, slopes.shape[1], self.states.size))
        variances[:, 1:-1] = np.minimum(volatilities, _MAX_VOLATILITY) ** 2
        own = volatilities[:, None]
        np.divide(2 * slopes, own, out=scalings[:, :, 1:-1], where=own > SMALL)
        tangents.advance(
            rates, span / steps, variances, scalings, self.calls[: 1 + slopes.shape[1]]
        )
        self.states, self.calls = self.states * growth, self.calls * growth

    def jump(self, span: float, steps: int, generator: Array, changes: list[Array]) -> None:
        """With a dense generator, and its derivative by each parameter, in rational steps."""
        gaps, step = np.diff(self.states), rational.GAMMA * span / steps
        # The probability of being above each state, and then of being in it.
        above = -np.diff(self.calls, axis=1) / gaps
        certain = np.eye(len(above), 1)
        columns = -np.diff(above, axis=1, prepend=certain, append=0.0).T
        resolve = _with_tangents(rational.resolvent(generator, step).T, changes, step)
        for _ in range(steps):
            columns = rational.step(resolve, columns)
        above = np.cumsum(columns.T[:, :0:-1], axis=1)
        self.calls[:, -2::-1] = np.cumsum(above * gaps[::-1], axis=1)

    def pay(self, drop: Drop) -> None:
        """The price drops, but not below zero."""
        self.states, self.calls, cash = self.states * drop.kept, self.calls * drop.kept, drop.cash
        if self.states[0] > cash:
            self.states = self.states - cash
            return
        # A state less than half a cell above zero would make the chain needlessly stiff.
        kept = 1 + np.flatnonzero(self.states[1:] - cash > np.diff(self.states) / 2)
        if kept.size < 2:  # Only the top was left, which no path reaches.
            self.states, self.calls = self.states * BESIDE, self.calls * 0.0
            return
        lowest = BESIDE * (self.states[kept[0]] - cash)
        ends = self.at(np.array([cash + lowest]))
        self.states = np.append(lowest, self.states[kept[0] :] - cash)
        self.calls = np.hstack([ends, self.calls[:, kept[0] :]])


def _with_tangents(inverse: Array, changes: list[Array], step: float) -> Callable[[Array], Array]:
    """Applies the resolvent to column 0, and its derivative to the others."""

    def resolve(columns: Array) -> Array:
        first = inverse @ columns[:, 0]
        sources = [columns[:, k] + step * (first @ each) for k, each in enumerate(changes, 1)]
        return np.array([first, *(inverse @ each for each in sources)]).T

    return resolve
