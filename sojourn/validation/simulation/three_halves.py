"""Paths of the 3/2 model, whose variance would explode under Euler's steps.

Its spikes are high and brief, so a path takes shorter steps while its variance is large. Each step
is a lognormal shock to the variance, followed by the exact logistic flow of its drift.
"""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.validation.simulation.dynamics import Dynamics, Random, move
from sojourn.validation.simulation.kernels import FACTOR, Watch, X

#: A step is shortened where the variance changes by its own size more often than this in a year,
#: unless that is its usual level.
_BRISK = 10.0


class Spikes(Dynamics):
    def start(self, rng: Random, count: int) -> Array:
        block = super().start(rng, count)
        block[:, FACTOR] = self.model.v0
        return block

    def _step(self, variances: Array, rng: Random, dt: float) -> tuple[Array, Array]:
        """Moves them in place. Returns the integrals of v dt and of √v dZ."""
        from scipy.special import exprel

        kappa, theta, xi = self.model.kappa, self.model.theta, self.model.xi
        high = max(_BRISK / (kappa + xi**2), kappa * theta / (kappa + xi**2 / 2))
        clock, noise = np.zeros((2, variances.size))
        paths, left = np.arange(variances.size), np.full(variances.size, dt)
        while paths.size:
            v = variances[paths]
            spans = left / np.ceil(left / dt * np.maximum(v / high, 1.0))
            ticks = v * spans
            shocks = np.sqrt(ticks) * rng.standard_normal(paths.size)
            clock[paths] += ticks
            noise[paths] += shocks
            v *= np.exp(xi * shocks - xi**2 * ticks / 2)
            decay = -kappa * theta * spans
            variances[paths] = v / (np.exp(decay) + kappa * v * spans * exprel(decay))
            paths, left = paths[left > spans], (left - spans)[left > spans]
        return clock, noise

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        rho = self.model.rho
        for time, dt, growth in self.stretches(start, end, steps):
            clock, noise = self._step(block[:, FACTOR], rng, dt)
            own = math.sqrt(1 - rho**2) * np.sqrt(clock) * rng.standard_normal(len(block))
            ends = block[:, X] + growth - clock / 2 + rho * noise + own
            move(block, rng, watch, ends, clock, time, dt)
