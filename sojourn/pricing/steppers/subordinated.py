"""A Lévy process as a Brownian chain on a random clock (Pistorius, 2010).

If the clock has the Laplace exponent ψ and the Brownian chain the generator G, the subordinated
chain has the generator ψ(−G).
"""

import math
from collections.abc import Sequence

import numpy as np

from sojourn._checks import Array
from sojourn.chains import subordination
from sojourn.errors import UnsupportedError
from sojourn.models.process import required
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.grids.jump_spacing import THINNEST_SUBORDINATED, JumpSpacing
from sojourn.pricing.job import Job
from sojourn.pricing.steppers.dense import Dense
from sojourn.pricing.steppers.jumps import OVERSHOOT, Layout, graded

#: The grid holds all but exp(−this) of the jumps' mass and mean, which is 1e-7.
_TAIL_EXPONENT = 16


class Subordinated(Dense):
    @classmethod
    def layout(
        cls, job: Job, domain: Domain, ends: tuple[float, float], breaks: Sequence[float]
    ) -> Layout:
        spacing = JumpSpacing(job, domain)
        spacing.thinnest = THINNEST_SUBORDINATED
        return graded(spacing, ends, breaks, domain.claim.dates())

    def jump_part(self, start: float, end: float) -> tuple[Array, Array]:
        """Subordinate Brownian motion on a grid that runs on past the barriers; then stop it."""
        increments, level = required(self.process.increments), self.level
        states, n = self.states, self.states.size
        tilt, (down, up) = increments.tilt or 0.0, increments.strip(1.0)
        first_spot, last_spot = self.grids.job.span()
        covered = math.log(first_spot / states[0]), math.log(states[-1] / last_spot)
        depths = [
            _TAIL_EXPONENT / rate - (0.0 if closed else known)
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
            return increments.jump_exponent(np.sqrt(tilt**2 - 2 * rate + 0j) - tilt, 1.0)

        first = below.size - 1
        inner = np.arange(1, n - 1)
        rows = subordination.birth_death(lower, upper, -lower - upper, exponent)[first + inner]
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
                if self.claim.american:
                    self._overshot(matrix, inner, side, part.sum(axis=1))
        matrix[inner, inner] = -rows.sum(axis=1)
        return matrix, local
