"""The elements for a law that keeps a near-atom, on the path along which nothing jumps.

Galerkin's error on an element is the product of what its polynomials miss of the value and of the
density, so only one of them need be smooth there. The density is singular at the atom. The value
is singular wherever the drift leads to a barrier or a strike. The elements must keep the two apart.

A fixed mesh does that unless the atom steps across a barrier from one date to the next. Until then
the mesh moves with the atom, and has an edge where the barrier will be on each date.

Lengths are in the log of the price over the lowest spot.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.contracts.payments import TwoLines
from sojourn.market import carries
from sojourn.models.process import required
from sojourn.pricing.job import Job
from sojourn.pricing.rollback import Stop
from sojourn.pricing.transforms.layout import log_barriers
from sojourn.solvers import elements
from sojourn.solvers.limits import TooLargeError

_PROBES = np.geomspace(0.1, 1e11, 100)
# Rounding in the edges would spoil a shorter element.
_SHORTEST = 1e-10
# A matrix on more elements takes over a second. The mesh follows the atom for fewer dates.
_MAX_ELEMENTS, _MAX_FOLLOWED = 200, 150
# How much the elements grow with their distance: from the bulk of the law, and from a singularity.
_BULK_GROWTH, _GROWTH = 1.5, 3.0
# Their size in the bulk, in standard deviations; and in units of 1/u, to resolve the frequency u.
_BULK, _WAVES = 1.5, 6.0
# A step that drifts across the elements sends ripples ahead, whatever their degree. So the atom is
# kept this many elements away, and a value is read from the second figure's share of that distance.
_APART, _SMOOTH_SHARE = 3.0, 0.8
# A fixed mesh spends at most this many elements on the atom's path, if a moving one could serve.
_PATH_ELEMENTS = 12
# An element of width h at a barrier costs about h/distance of the value, over this.
_LAYER_GAIN = 30
# One step's law leaves a layer at a barrier up to the frequency where it falls by this power of e.
_FADED = 5.0
# The transform may stop this many powers of e short of the tolerance, since a value's singularity
# is a small part of its bound.
_SPARED = 3.0


class Frames:
    def __init__(
        self,
        job: Job,
        stops: Sequence[Stop],
        ends: tuple[float, float],
        accuracy: float,
        integrated: bool,
    ) -> None:
        """`stops` run from today to expiry, and `accuracy` is the tolerance over the value's size.

        Values that are `integrated` over the spot are smoother by one order.
        """
        self.job, self.ends, self.barriers = job, ends, log_barriers(job)
        self.times = times = np.array([stop.time for stop in stops])
        self.checks = np.array([stop.check and stop.time > 0 for stop in stops])
        self.dated, spot = job.claim.knock.dates is not None, job.span()[0]
        self.deviation = min(math.sqrt(job.process.law.variance(spot, job.claim.expiry)), 1.0)
        #: The log growth of the path without jumps up to each stop, dividends aside.
        self.growths = carries(job.market, times) + job.process.compensator(1.0) * times
        cash, kept = np.array([(stop.drop.cash, stop.drop.kept) for stop in stops]).T
        shrunk = self.growths + np.log(kept).cumsum()
        drops = cash * np.exp(-shrunk)
        left = np.unique(job.spots) - np.cumsum(drops)[:, None]
        if left.min() <= 0:
            raise TooLargeError
        #: Each spot's atom just after each stop, and just before its dividend.
        self.after = np.log(left / spot) + shrunk[:, None]
        self.before = np.log((left + drops[:, None]) / spot) + (shrunk - np.log(kept))[:, None]
        exponent = required(job.process.increments).jump_exponent(1j * _PROBES, 1.0)
        self._decay = np.maximum.accumulate(-exponent.real)
        self._digits, self._integrated = -math.log(accuracy) - _SPARED, integrated

        distances = np.abs(self.after[0, :, None] - self.barriers).min(axis=1)
        near = self.deviation if integrated else min(distances.min(), self.deviation)
        #: The size of the elements at a barrier.
        self.layer = max(near * min(_LAYER_GAIN * accuracy, 1.0), _SHORTEST)
        if self.dated:
            faded = np.interp(_FADED / np.diff(times).min(), self._decay, _PROBES)
            moves = np.abs(np.diff(self.growths)).min()
            self.layer = max(self.layer, min(max(_WAVES / faded, moves), self.deviation))
        self._stretches: list[tuple[float, ...]] = []
        self._sizes, self._fronts, misses = self._near_misses((cash > 0) | (kept < 1))
        if not self.dated:
            misses = np.minimum(misses, distances)
        #: How far each way from each spot today's value is smooth.
        self.smooth = _SMOOTH_SHARE * misses.clip(max=self.deviation)
        #: The last stop at which the mesh moves with the lowest spot's atom, or 0.
        self.followed = self._last_followed() if self.dated else 0

    def _resolution(self, stakes: Array, kinked: bool) -> Array:
        """At each stop, the size that resolves all that is left of a step or kink in the value."""
        digits = (
            self._digits + np.log(stakes)[:, None] - (kinked + self._integrated) * np.log(_PROBES)
        )
        alive = (digits > self.times[:, None] * self._decay).sum(axis=1)
        return _WAVES / _PROBES[alive.clip(max=_PROBES.size - 1), None]

    def _near_misses(self, paying: NDArray[np.bool_]) -> tuple[Array, NDArray[np.bool_], Array]:
        """For each stop and spot, the size that keeps the atom from that stop's singularities.

        Also whether the stop is one whose singularities drift all the way back to today, and
        each spot's nearest miss.
        """
        payoff, whole = self.job.claim.payoff, np.ones(self.times.size)
        fronts = paying | (not self.dated)
        fronts[0], fronts[-1] = False, True
        # A path that is about to cross is worth only what a jump before the next date saves.
        gaps = np.append(np.diff(self.times), 0.0)
        stakes = -np.expm1(-gaps * np.interp(1 / self.layer, _PROBES, self._decay))
        stakes[fronts] = stakes[np.flatnonzero(self.checks)[-1:]] = 1.0
        paths = np.stack([self.after, self.after if self.dated else self.before])
        distances = np.abs(paths[..., None] - self.barriers).min(axis=(0, -1))
        distances[~(self.checks if self.dated else fronts)] = math.inf
        sizes = np.maximum(distances / _APART, self._resolution(stakes + TINY, False))
        if isinstance(payoff, TwoLines):
            strikes = np.maximum(payoff.strikes, TINY)
            level, slope, at_strike, _ = payoff.lines()
            kinked = bool(np.allclose(level + slope * strikes, at_strike))
            logs = np.log(strikes / self.job.span()[0])
            misses = np.abs(self.after[-1, :, None] - logs).min(axis=1)
            size = np.maximum(misses / _APART, self._resolution(whole, kinked)[-1])
            sizes[-1], distances[-1] = (
                np.minimum(sizes[-1], size),
                np.minimum(distances[-1], misses),
            )
        return np.maximum(sizes, _SHORTEST), fronts, distances.min(axis=0)

    def _last_followed(self) -> int:
        moves = np.abs(np.diff(self.growths, prepend=0.0))
        smallest = self._sizes.min(axis=1)
        # Drifting away from a barrier, the atom passes none of the value's singularities.
        nearing = np.diff(np.abs(self.after[..., None] - self.barriers).min(axis=-1), axis=0) < 0
        crossing = (smallest < 2 * moves) & np.append(False, nearing.any(axis=1))
        tight = crossing | (_PATH_ELEMENTS * smallest < np.cumsum(moves)) & self._fronts
        last = np.flatnonzero(tight[: _MAX_FOLLOWED + 1]).max(initial=1)
        return int(min(last + 2 * crossing[last], self.times.size - 1))

    def resolve(self, low: float, high: float, size: float) -> None:
        """Keep the elements of both meshes to this size over a stretch."""
        self._stretches.append((low, high, size, _BULK_GROWTH))

    def pace(self, start: float, end: float) -> int:
        """One, and as many more as the elements that the atom may cross in this time."""
        first, last = np.interp([start, end], self.times, self.growths)
        size = min(self._sizes[self.times >= end].min(), _BULK * self.deviation)
        return 1 + min(round(abs(last - first) / size), _MAX_ELEMENTS)

    def _edges(self, pins: Array, features: list[tuple[float, ...]], scale: float) -> Array:
        table = np.array(features + self._stretches)
        edges = elements.graded(np.unique(pins), table, scale, _MAX_ELEMENTS)
        if edges.size < 2:
            raise TooLargeError
        return edges

    def _bulk(self, offset: float) -> tuple[float, ...]:
        job = self.job
        mean = float(carries(job.market, self.times)[-1]) - self.deviation**2 / 2 - offset
        return (
            min(mean, 0.0) + math.log(job.drop.kept),
            self.after[0, -1] + max(mean, 0.0),
            _BULK * self.deviation,
            _BULK_GROWTH,
        )

    def fixed(self, scale: float) -> Array:
        (low, high), first = self.ends, self.followed
        barriers = [x for x in self.barriers if low <= x <= high]
        features = [self._bulk(0.0), *((x, x, self.layer, _GROWTH) for x in barriers)]
        for last in np.flatnonzero(self._fronts[first + 1 :]) + first + 1:
            path = np.vstack([self.after[first:last], self.before[first + 1 : last + 1]])
            for column, size, room in zip(path.T, self._sizes[last], self.smooth, strict=True):
                features.append((column.min() - room, column.max() + room, size, _GROWTH))
        return self._edges(np.array([low, *barriers, high]), features, scale)

    def moving(self, scale: float) -> Array:
        """As they are today."""
        count, (low, high), starts = self.followed + 1, self.ends, self.after[0]
        offsets = np.append(self.after[:count, 0], self.before[:count, 0])
        checked = self.after[:count, 0][self.checks[:count]]
        pins = [
            x - offset for x in self.barriers if low <= x <= high for offset in checked.tolist()
        ]
        sizes = self._sizes.min(axis=0).clip(max=self.deviation)
        features = [self._bulk(self.after[count - 1, 0])]
        features += [(x, x, self.layer, _GROWTH) for x in pins]
        spots = zip(starts, self.smooth, sizes, strict=True)
        features += [(x - room, x + room, size, _GROWTH) for x, room, size in spots]
        rooms = np.maximum(sizes / 2, self.smooth)
        low = min(low - offsets.max(), (starts - rooms).min())
        high = max(high - offsets.min(), (starts + rooms).max())
        return self._edges(np.array([low, *pins, high]), features, scale)
