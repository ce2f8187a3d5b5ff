"""A rule whose state only accumulates towards a target, by a Laplace transform in what is left.

A gain g shifts what is left, which multiplies the transform by exp(−z·g). So each z is a pair of
rows that are smooth in the price, where a grid of states would have a step in every row. The
transform is inverted at today's state by Abate and Whitt's Euler summation.
"""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.chains.polynomials import degree_on
from sojourn.market import Drop
from sojourn.models.process import required
from sojourn.pricing.induction import Induction
from sojourn.pricing.job import Estimate, Job
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.rollback import Stop
from sojourn.pricing.steppers.base import Discretisation
from sojourn.pricing.steppers.spectral.base import Spectral
from sojourn.solvers.limits import allow

#: The values at larger targets alias onto this share of the tolerance; but never less than the
#: second figure's share of the cash, since the sum magnifies rounding by the inverse square root.
_ALIASED, _LEAST_ALIASED = 0.05, 1e-11
#: The terms of the sum for each degree, and the share of them that is averaged.
_TERMS, _AVERAGED = 4, 0.75
#: The quadrature is cut once for each term, over this many times what is left. Beyond, exp(−z·g) is
#: too small to matter.
_REACH = 3.0


def applies(job: Job) -> bool:
    """The value is not smooth in what is left if a date is today, or if nothing is."""
    rule = required(job.claim.rule)
    return bool(rule.target and rule.dates[0] > 0 and rule.start != rule.ended and not job.level)


def _euler(count: int) -> Array:
    """The signs of an alternating series, which taper to average its last partial sums."""
    averaged = round(_AVERAGED * count)
    binomial = np.array([math.comb(averaged, k) for k in range(averaged + 1)]) / 2.0**averaged
    taper = np.append(np.ones(count - averaged - 1), binomial[::-1].cumsum()[::-1])
    taper[0] /= 2
    return taper * (-1.0) ** np.arange(count)


class _Transformed(Induction):
    """Its values are by the real and the imaginary part, by z, and by layer."""

    stepper: Spectral
    #: The latest `event`, by its dividend.
    events: dict[Drop, tuple[Array, Array, Array, Array]]

    def __init__(self, grids: Discretisation) -> None:
        super().__init__(grids)
        self.rule, self.expiry = required(self.claim.rule), None
        self.target = required(self.rule.target)
        self.left = required(self.rule.ended) - self.rule.start
        cash = grids.domain.size * self.rule.dates.size
        self.aliased = max(_ALIASED * self.job.tightest() / cash, _LEAST_ALIASED)
        self.floor += cash * (self.aliased + 3 * grids.domain.probability)

    def event(self, drop: Drop) -> tuple[Array, Array, Array, Array]:
        """The matrices to a quadrature's points and back, and each z's cash and factor there."""
        stepper, (start, way) = self.stepper, self.target.gains_from
        cuts = start + way * self.left * np.linspace(0, _REACH, self.z.size)
        cuts = np.append(cuts, self.states[:: stepper.degree] if drop else ())
        points, projection = stepper.basis.quadrature(stepper.logs((cuts + drop.cash) / drop.kept))
        prices = drop.after(self.grids.mesh.origin * np.exp(points)).clip(0)
        allow(4 * self.z.size * stepper.layers * points.size)
        shifts = np.exp(-self.z * (way * (prices - start)).clip(0))
        cash = self.target.cash(prices, self.z) @ projection.T
        return stepper.basis.at(stepper.logs(prices)).T, projection.T, cash, shifts

    def apply_event(self, values: Array, stop: Stop) -> Array:
        if stop.fixing < 0:
            return super().apply_event(values, stop)
        if stop.drop not in self.events:
            self.events = {stop.drop: self.event(stop.drop)}
        to_points, back, cash, shifts = self.events[stop.drop]
        real, imaginary = (values @ to_points).reshape(2, self.z.size, self.stepper.layers, -1)
        shifted = (real + 1j * imaginary) * shifts
        parts = np.stack([shifted.real, shifted.imag]).reshape(len(values), -1) @ back
        cash = np.stack([cash.real, cash.imag]).repeat(self.stepper.layers, axis=2)
        return parts + cash.reshape(parts.shape)

    def roll(self, later: Array | None = None) -> Array:
        terms = np.arange(_TERMS * degree_on(self.level))[:, None, None]
        self.z = (math.pi * 1j * terms - math.log(self.aliased) / 2) / self.left
        self.events = {}
        return super().roll(np.zeros((2 * terms.size * self.stepper.layers, self.states.size)))

    def today(self, values: Array) -> Reading:
        real = values.reshape(2, self.z.size, -1)[0]
        inverse = _euler(self.z.size) @ real / (self.left * math.sqrt(self.aliased))
        return super().today(inverse.reshape(-1, self.states.size))._replace(states=values.size)


def estimate(grids: Discretisation) -> Estimate:
    return refine(grids.job, _Transformed(grids).solve, grids.convergence, grids.cost())
