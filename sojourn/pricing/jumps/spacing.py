"""Grids for models with jumps: sparse and graded for a dense chain, uniform for Fourier."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn._checks import Array
from sojourn.chains.mesh import Mesh, Pin
from sojourn.models.laws import Tailed
from sojourn.pricing.jumps.spikes import NearMiss
from sojourn.pricing.spacing import Spacing
from sojourn.pricing.timeline import gaps


class JumpSpacing(Spacing):
    """A law with jumps has a narrow core and long tails, and each state costs a whole row."""

    def shape(
        self, dates: Array, kinks: Sequence[float], model: Tailed, miss: NearMiss | None
    ) -> None:
        found, terms, expiry = self.found, self.found.terms, self.expiry
        deviation, first, last = min(found.deviation, 1.0), self.x(self.first), self.x(self.last)
        if not self.job.dividends and (terms.monitoring is not None or not dates.size):
            self.slope = 0.5  # Nothing is interpolated in the tails.
        # The drift between jumps carries kinks along without smoothing them.
        creep = 0.0 if found.moving else abs(found.drifts[0] * expiry + model._drift(expiry))
        creep = min(creep, 3 * found.deviation + self.pull)

        smoothed = model._core if terms.monitoring is None else model._step_core

        def layer(price: float, time: float) -> float:
            share = time / expiry
            core = max(smoothed(price, time), 0.3 * creep * share, 1e-3 * deviation * share)
            return min(core, deviation * math.sqrt(share))

        cash = sum(cash for _, cash in self.job.dividends)
        start = self.x(max(self.first - cash, 0.05 * self.first))
        spread = 1.5 * found.deviation + found.deviation**2 / 2 + self.pull
        self.cover(
            start - spread, last + spread, min(1.5 / deviation, 12 / (spread + last - start))
        )
        shortest, first_gap, last_gap = gaps(expiry, dates, self.job.dividends)
        self.focus(
            first, last, layer(self.first, expiry if terms.has_barrier and not cash else first_gap)
        )
        states = [k / self.job.growth(expiry) if found.moving else k for k in kinks]
        if states := [state for state in states if found.low < state < found.high]:
            scale = max(
                layer(states[0], last_gap if terms.monitoring is None else expiry), 0.03 * deviation
            )
            self.focus(
                self.x(min(states)), self.x(max(states)), scale / (4 if terms.american else 1)
            )
        for price in (terms.lower, terms.upper):
            if not 0 < price < math.inf:
                continue
            # Jumps across a barrier leave a layer as thick as they are long.
            scale = min(layer(price, shortest), max(model._jump_size(), 0.02 * deviation))
            if terms.monitoring is None:
                # With no diffusion the value is singular at a barrier, and may jump there.
                noise = float(model._sample(np.array([price]), 0.0)[0]) * math.sqrt(expiry)
                finest = max(30 * self.job.tightest() / found.size, 1e-6)
                finest = 3e-3 if self.job.method == "subordination" else min(finest, 1e-3)
                scale = max(
                    min(scale, noise * noise / max(creep, noise, 1e-300)), finest * deviation
                )
            self.focus(self.x(price), self.x(price), scale)
        if miss is not None:
            # The spike must stay sharp all the way there.
            low, high = min(first, self.x(miss.state)), max(last, self.x(miss.state))
            self.require(
                (low + high) / 2,
                max((high - low) / 2, miss.distance),
                min(2 / miss.distance, 30 / max(high - low, 1e-6)),
            )
        self.separate_barriers()

    def focus(self, low: float, high: float, scale: float) -> None:
        """Cells of a third of `scale` from `low` to `high`, growing geometrically outside."""
        width = max(scale, (high - low) / 2)
        self.require((low + high) / 2, width, min(1.5 / scale, 8 / width))


def wavelet_mesh(
    spacing: Spacing,
    model: Tailed,
    dates: Array,
    span: tuple[float, float],
    pins: Sequence[Pin],
    miss: NearMiss | None,
) -> Mesh:
    """Uniform grids, whose states are the centres of Shannon wavelets at ever finer scales."""
    found, (low, high) = spacing.found, span
    width = math.log(high / low)
    shortest = gaps(spacing.expiry, dates, spacing.job.dividends)[0]
    smoothed = model._step_core if dates.size else model._core
    core = min(smoothed(spacing.first, shortest), found.deviation, 0.5)
    # A density that the first scales cannot resolve is left to refinement.
    most = max(2048 if dates.size < 8 else 256, 4 * width / min(found.deviation, 0.5))
    slope = min(1 / core if core else math.inf, min(most, 20_000) / width)
    if miss is not None:
        strikes = int(spacing.job.rows.max()) + 1
        slope = max(slope, min(1 / miss.distance, 2e5 / (width * max(dates.size, 5, strikes))))
    mesh = Mesh.build(low, high, spacing.origin, slope, (), pins)
    cells = min(factor << max(0, math.ceil(math.log2(mesh.cells / factor))) for factor in (1, 3, 5))
    return mesh._replace(cells=cells)
