"""A period's transition probabilities: from each price and layer to each other.

On one grid, every state is a start. With a second factor that is too dear, since a low volatility
needs fine elements about each start. But what is still to come varies slowly with the price. So a
few starts are enough, each with elements of its own, on which its densities are stepped forward.
"""

import dataclasses
import math

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn.pricing.grids.grading import about
from sojourn.pricing.job import Scenario
from sojourn.pricing.statistics.carrier import Carrier
from sojourn.pricing.steppers.base import Stepper
from sojourn.pricing.steppers.spectral.base import Elements, Spectral

#: The numbers that are advanced at once, which bounds the memory of the temporaries.
_BATCH_ENTRIES = 1_000_000
#: A range of spots is cut into at most this many elements on the first level.
_MOST_ACROSS = 8


class OneGrid:
    """Probabilities are discounted, and indexed [start, start layer, end, end layer]."""

    def __init__(self, carrier: Carrier, scenario: Scenario, level: int) -> None:
        #: The one that holds values between the periods.
        self.carrier, self.stepper = carrier, carrier.grids.stepper(scenario, level)
        #: The start prices, the stepper on which each one's period ends, and its most states.
        self.starts = self.stepper.states
        self.steppers: list[Stepper] = [self.stepper] * self.starts.size
        self.size = self.starts.size

    def work(self) -> float:
        return sum(stepper.work for stepper in set(self.steppers))

    def at_ends(self, values: Array, starts: slice, ends: slice) -> Array:
        """Values that have a row for each start, at the ends of these starts' periods."""
        return values[ends]

    def moves(self, start: float, end: float) -> Array:
        size, layers = self.size, self.stepper.layers
        result = np.empty((size, layers, size * layers))
        for part in paced(self._batches()):
            ends = np.arange(size * layers)[part]
            values = np.zeros((ends.size, layers, size))
            values[np.arange(ends.size), ends % layers, ends // layers] = 1.0
            self.carrier.advance(self.stepper, values.reshape(-1, size), start, end)
            result[:, :, part] = values.T
        return result.reshape(size, layers, size, layers)

    def from_layers(self, moves: Array) -> Array:
        return moves

    def from_today(self, moves: Array) -> Array:
        """In place of the start layers, today's and its rate of change."""
        stepper, flat = self.stepper, moves.reshape(*moves.shape[:2], -1)
        result = np.empty((self.size, 2, flat.shape[2]))
        for part in self._batches():
            rows = np.array(flat[:, :, part].T, order="C").reshape(-1, self.size)
            result[:, 0, part], result[:, 1, part] = stepper.gather(rows).T, stepper.decay(rows).T
        return result.reshape(self.size, 2, *moves.shape[2:])

    def opening(self, values: Array, end: float, breaks: Array) -> tuple[Stepper, Array]:
        """A stepper for the spots, from today to `end`; and these values on its states.

        The period may be far shorter than the others, and its term has kinks at the `breaks`.
        """
        job, grids, coarse = self.carrier.job, self.carrier.grids, self.stepper
        if not (isinstance(grids, Elements) and isinstance(coarse, Spectral)):
            return coarse, values
        low, high = coarse.logs(job.span()).tolist()
        scale = float(job.process.volatility(job.spots, end / 2).min()) * math.sqrt(end)
        mesh = about(grids.mesh, low, coarse.logs(breaks) - low, scale)
        (spot,) = mesh.corners
        corners = [spot._replace(high=high, size=max(spot.size, (high - low) / _MOST_ACROSS))]
        kinks = (x for x in coarse.logs(breaks).tolist() if low < x < high)
        corners += [spot._replace(low=x, high=x) for x in kinks]
        grids = dataclasses.replace(grids, mesh=mesh._replace(corners=corners))
        stepper = grids.stepper(coarse.scenario, coarse.level)
        return stepper, np.tensordot(coarse.basis.at(coarse.logs(stepper.states)), values, 1)

    def _batches(self) -> list[slice]:
        count = self.size * self.stepper.layers
        size = max(1, _BATCH_ENTRIES // count)
        return [slice(first, first + size) for first in range(0, count, size)]


class OwnGrids(OneGrid):
    def __init__(self, carrier: Carrier, scenario: Scenario, level: int, returns: Array) -> None:
        """Each start's elements have edges at these `returns` from it."""
        super().__init__(carrier, scenario, level)
        job, grids, coarse = carrier.job, carrier.grids, self.stepper
        assert isinstance(grids, Elements)
        assert isinstance(coarse, Spectral)
        gap = float(np.median(np.diff(grids.domain.claim.dates(), prepend=0.0)))
        scales = job.process.volatility(self.starts, job.claim.expiry / 2) * math.sqrt(gap)
        self.own: list[Spectral] = []
        for x, scale in zip(coarse.logs(self.starts).tolist(), scales.tolist(), strict=True):
            mesh = about(grids.mesh, x, returns, scale)
            stepper = dataclasses.replace(grids, mesh=mesh).stepper(scenario, level)
            assert isinstance(stepper, Spectral)
            stepper.forward = True
            self.own.append(stepper)
        self.steppers, self.size = list(self.own), max(each.states.size for each in self.own)
        self.spread = np.zeros((self.starts.size, self.size, self.starts.size))
        for rows, each in zip(self.spread, self.own, strict=True):
            rows[: each.states.size] = coarse.basis.at(each.basis.nodes)

    def at_ends(self, values: Array, starts: slice, ends: slice) -> Array:
        spread = self.spread[starts, ends]
        flat = spread.reshape(-1, len(values)) @ values.reshape(len(values), -1).view(float)
        return flat.view(complex).reshape(*spread.shape[:2], *values.shape[1:])

    def moves(self, start: float, end: float) -> Array:
        """One more row is stepped, for the rate of change that `from_today` gives."""
        layers = self.stepper.layers
        result = np.zeros((self.starts.size, layers + 1, self.size, layers))
        for i, stepper in enumerate(paced(self.own)):
            here = stepper.basis.at(stepper.logs(self.starts[i : i + 1]))
            masses = np.eye(layers + 1, layers)[:, :, None] * here
            today = (stepper.weights[:, None] * here).T[..., None]
            masses[-1] = -stepper.times(0.0, stepper.first_stretch(), today)[..., 0].T
            self.carrier.push(stepper, masses.reshape(-1, here.size), start, end)
            result[i, :, : here.size] = masses.swapaxes(1, 2)
        return result

    def from_layers(self, moves: Array) -> Array:
        return moves[:, :-1]

    def from_today(self, moves: Array) -> Array:
        return np.stack(
            [np.tensordot(self.stepper.weights, moves[:, :-1], (0, 1)), moves[:, -1]], 1
        )
