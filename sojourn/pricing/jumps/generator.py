"""The dense generator of a chain with jumps."""

import math
from collections.abc import Iterable

import numpy as np

from sojourn._checks import Array
from sojourn.chains import jumps, subordination
from sojourn.errors import UnsupportedError
from sojourn.models.jump_base import Additive, JumpModel, Jumps
from sojourn.pricing.events import tabulate
from sojourn.pricing.generator import Generator
from sojourn.pricing.job import Index
from sojourn.pricing.jumps.plan import OVERSHOOT


class JumpGenerator(Generator):
    """The matrix has one state more than the grid: the value of one unit of rebate.

    A jump past a barrier stops on it, and that state pays what the rebate adds for the overshoot.
    """

    model: JumpModel
    _jump_part: tuple[Array, Array] | None = None

    def matrix(self, start: float, end: float, level: int, pull: float = 0.0) -> Array:
        """The killed, discounted generator, averaged from `start` to `end`.

        `pull` adds to the drift of the inner states.
        """
        middle = (start + end) / 2
        if self._jump_part is None or not self.model.stationary:
            subordinated = self.plan.job.method == "subordination"
            self._jump_part = (
                self._subordinate(level) if subordinated else self.jump_part(start, end, level)
            )
        matrix, local = self._jump_part[0].copy(), self._jump_part[1]
        creep = 0.0
        if self.moving:
            base = self.plan.job.scenarios[0].model
            creep = (base._drift(end) - base._drift(start)) / (end - start)
        if self.volatility is None:
            self.volatility = self._volatility(middle)
        drift = self.carry(middle)[1] - creep + pull
        jumps.add_local(matrix, self.states, self.volatility, drift, local, False)
        matrix.flat[:: self.states.size + 2] -= self.kills(middle, creep)
        return matrix

    def _beyond(self, side: int, level: int, depth: float) -> Array:
        """Prices from an end outwards, whose spacing mirrors the grid's and then grows."""
        end, inner = self.states[[-1, -2]] if side else self.states[:2]
        step = abs(math.log(end / inner))
        scale = 2 * level * step
        count = math.ceil(2 * level * math.asinh(depth / scale))
        return end * np.exp((2 * side - 1) * scale * np.sinh(np.arange(count + 1) / (2 * level)))

    def _excess(self, beyond: Array) -> Array:
        rebates = tabulate(self.plan.rebate.tables[0], beyond, False)
        return rebates - rebates[0]

    def _overshot(self, matrix: Array, rows: slice | Index, side: int, rates: Array) -> None:
        """An American may be exercised on a barrier, but a jump past it gets only the rebate."""
        n = self.states.size
        end = side * (n - 1)
        matrix[rows, end] -= rates
        matrix[rows, n] += rates * tabulate(self.plan.rebate.tables[0], self.states[[end]], False)

    def jump_part(self, start: float, end: float, level: int) -> tuple[Array, Array]:
        """The jumps' rates, and their mean and the variance that they leave to the stencil."""
        states, n = self.states, self.states.size
        matrix, local = np.zeros((n + 1, n + 1)), np.zeros((2, n))
        outside = []
        for side in (0, 1):
            if self.closed[side] and not self.plan.survey.terms.rebate._linear_tails:
                beyond = self._beyond(side, 4 * level, 0.8 * OVERSHOOT[side])
                # A step in the rebate gets a cell of its own.
                steps = np.outer(self.plan.rebate.breaks[:100], [1 - 1e-9, 1 + 1e-9]).ravel()
                beyond = np.union1d(beyond, steps[(steps > beyond.min()) & (steps < beyond.max())])
                beyond = beyond[:: 2 * side - 1].copy()
                outside.append((side, beyond, self._excess(beyond)))
        if not getattr(self.model, "jump_rate", 1.0):
            return matrix, local
        measures: Iterable[Jumps] = self.model._jumps(states, start, end, level)
        if self.plan.jumps is not None and self.model is self.plan.job.scenarios[0].model:
            measures = [((1, n - 1), self.plan.jumps, np.ones(n))]
        for rows, table, scales in measures:
            jumps.add_jumps(matrix, states, rows, table, scales, False, self.closed, local)
            near = slice(rows[0] - 1, rows[1] + 1)
            for side in (0, 1):
                if self.closed[side] and self.plan.survey.terms.american:
                    beyond = self._beyond(side, 1, 0.1)
                    ones = np.ones(beyond.size)
                    rates = jumps.overshoot(states[near], table[side], scales[near], beyond, ones)
                    self._overshot(matrix, near, side, rates)
            for side, beyond, excess in outside:
                matrix[near, n] += jumps.overshoot(
                    states[near], table[side], scales[near], beyond, excess
                )
        return matrix, local

    def _subordinate(self, level: int) -> tuple[Array, Array]:
        """Subordinate Brownian motion on a grid that runs on past the barriers; then stop it."""
        model, states, n = self.model, self.states, self.states.size
        assert isinstance(model, Additive)
        tilt, (down, up) = model._tilt() or 0.0, model._strip(1.0)
        # The grid must hold all but exp(−16) of the jumps' mass, and of their mean.
        first_spot, last_spot = self.plan.job.span()
        covered = math.log(first_spot / states[0]), math.log(states[-1] / last_spot)
        depths = [
            16 / rate - (0.0 if closed else known)
            for rate, closed, known in zip((-down, up - 1), self.closed, covered, strict=True)
        ]
        below, above = (self._beyond(side, level, max(depths[side], 0.0)) for side in (0, 1))
        if (
            depths[1] > OVERSHOOT[1]
            or abs(tilt) * math.log(above[-1] / below[-1]) > subordination.MAX_TILT
        ):
            raise UnsupportedError(
                "this model's tails are too heavy or too uneven to subordinate a chain accurately; "
                "use method='chain'"
            )
        prices = np.concatenate([below[:0:-1], states, above[1:]])
        gaps = np.diff(np.log(prices))
        # Exponentially fitted rates are positive on any grid. The two ends reflect.
        widths = np.convolve(gaps, [0.5, 0.5])
        flow = 1 / (2 * gaps * np.sinc(1j * tilt * gaps / math.pi).real)
        lower = np.append(0.0, flow * np.exp(-tilt * gaps)) / widths
        upper = np.append(flow * np.exp(tilt * gaps), 0.0) / widths

        def exponent(rate: Array) -> Array:
            return model._raw(np.sqrt(tilt**2 - 2 * rate + 0j) - tilt, 1.0)

        first = below.size - 1
        rows = subordination.birth_death(lower, upper, -lower - upper, exponent)[
            first + 1 : first + n - 1
        ]
        inner = np.arange(1, n - 1)
        rows[inner - 1, first + inner] = 0.0
        rows = np.maximum(rows, 0.0)
        matrix, local = np.zeros((n + 1, n + 1)), np.zeros((2, n))
        local[0, inner] = (rows * (prices / states[inner, None] - 1)).sum(axis=1)
        matrix[inner, :n] = rows[:, first : first + n]
        for side, part, beyond in (
            (0, rows[:, :first][:, ::-1], below),
            (1, rows[:, first + n :], above),
        ):
            # As in `jumps.add_jumps`, the value past an open top is proportional to the price.
            weights = (
                beyond[1:] / beyond[0] if side and not self.closed[1] else np.ones(beyond.size - 1)
            )
            matrix[inner, side * (n - 1)] += part @ weights
            if self.closed[side]:
                matrix[inner, n] += part @ self._excess(beyond)[1:]
                if self.plan.survey.terms.american:
                    self._overshot(matrix, inner, side, part.sum(axis=1))
        matrix[inner, inner] = -rows.sum(axis=1)
        return matrix, local
