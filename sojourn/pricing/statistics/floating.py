"""Claims that pay A·f(S/A), for an average A and the final price S, by a change of numeraire.

In units of the asset that is g(Z) = Z·f(1/Z), for Z = A/S. Z is itself an average, of the returns
from each fixing to expiry with their signs changed (Henderson and Wojakowski, 2002). So its law
follows by the recursion of `averages`, under the asset's measure and from the first period on:

    Y ← log(a + (1 − a)·exp(Y)) − R.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn._floats import SMALL
from sojourn.chains.averages import add_fixing
from sojourn.chains.events import projected
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import Function, Payment, TwoLines, Vanilla
from sojourn.contracts.statistics import Average
from sojourn.market import accrued
from sojourn.models.process import required
from sojourn.pricing.job import BUMPS, Estimate, Job, Scenario
from sojourn.pricing.refinement import Reading, refine
from sojourn.pricing.statistics.averages import CURVED_REACH, Averaging, Law, cell_edges, rebound
from sojourn.pricing.statistics.laws import Laws, transform_convergence
from sojourn.solvers.piecewise import Split

_ONE = np.ones(1, complex)


@dataclasses.dataclass
class _Reciprocal(TwoLines):
    """z·f(1/z), in which each of f's lines has its level and its slope changed over."""

    payoff: TwoLines

    def __call__(self, prices: Any) -> Array:
        return prices * self.payoff(np.reciprocal(prices))

    def lines(self) -> tuple[Any, Any, Any, Any]:
        level, slope, at_strike, after = self.payoff.lines()
        return after, at_strike - after * self.payoff.strikes, level * self.strikes + slope, level

    def scale(self, spot: float) -> float:
        return self.payoff.size(1.0)


def _in_shares(payoff: Payment) -> Payment:
    if isinstance(payoff, TwoLines):
        return _Reciprocal(1 / np.maximum(payoff.strikes, SMALL), payoff)
    return Function(lambda z: z * payoff(1 / z), [1 / kink for kink in payoff.kinks if kink > 0])


def _mirrored(job: Job, average: Average) -> tuple[Job, Average]:
    """The Asian with a fixed strike whose average has the range and the smoothness of Z."""
    expiry, process = job.claim.expiry, job.process
    early = average.sampled([0.0, expiry], 2).before(expiry)[0]
    times = expiry - np.append(0.0, required(early.times))[::-1]
    weights = np.append(early.spot + early.known / job.span()[1], early.weights)[::-1]

    def cumulant(powers: Array, price: float, time: float) -> Array:
        return process.law.cumulant(1 - powers, price, time)

    mirror = dataclasses.replace(process, law=process.law._replace(cumulant=cumulant))
    return job._replace(
        claim=Claim(_in_shares(job.claim.final), expiry),
        scenarios=[Scenario(mirror, job.market)],
        spots=np.ones(job.spots.size),
        tols=job.tols / job.spots,
    ), Average(times, weights, 0.0, 0.0, False)


class _Floating:
    def __init__(self, job: Job, average: Average) -> None:
        self.job, self.average, self.edges = job, average, cell_edges(job, job.claim.expiry)
        self.mirror = mirror = Averaging(*_mirrored(job, average))
        if mirror.linear:  # exp(Y) has a mean of 1, which bounds a tail that has no higher moment.
            mirror.high = min(mirror.high, -math.log(mirror.probability) / mirror.tilt)
        mirror.beyond = min(mirror.beyond, -mirror.high)
        if job.process.increments is None:
            mirror.low = -rebound(-mirror.low, mirror.high)
        if not job.claim.final.linear_tails:
            mirror.low *= CURVED_REACH

    def _law(self, laws: Laws, average: Average, last: float, today: float, level: int) -> Law:
        """Z's, if `last` is the weight at expiry and `today` the part fixed so far over the spot.

        After the masses and their rate of change come two derivatives by the logarithm of `today`.
        """
        logs, roots, s, taper = self.mirror.nodes(laws, level)
        weights = np.append(today, average.weights * np.exp(laws.growths[:-1]))
        weights *= math.exp(-laws.growths[-1])
        so_far, count = weights.cumsum(), 4 if average.known else 2
        # With nothing fixed yet, the first period only moves the layers.
        first = laws.kept(("first",), lambda: laws.step(1 - s if today else _ONE, 0))
        spectra = np.empty((s.size, count, laws.layers), complex)
        spectra[:, :2], totals = first, np.zeros((count, laws.layers))
        spectra[:, 2:] = spectra[:, :1] * s[:, None, None] ** np.arange(1, count - 1)[:, None]
        spectra *= (taper * np.exp(1j * s.imag * -logs[0]))[:, None, None]
        totals[:2] = laws.step(_ONE, 0)[0].real

        def tapered(n: int) -> Any:
            return laws.step(1 - s, n) * taper[:, None, None]

        low, spacing = logs.item(0), logs.item(logs.searchsorted(0.0) + 1)
        shares = (weights[1:] / so_far[1:]).tolist()
        for n in paced(range(1, weights.size)):
            masses = np.fft.irfft(spectra.reshape(s.size, -1), logs.size, axis=0)
            masses = add_fixing(masses, totals.ravel(), roots, low, spacing, shares[n - 1], False)
            spectra = np.fft.rfft(masses, axis=0).reshape(spectra.shape)
            law = laws.kept(("tapered", laws.key(n)), functools.partial(tapered, n))
            if laws.layers == 1:
                spectra *= law
            else:
                spectra, totals = spectra @ law, totals @ laws.step(_ONE, n, "totals")[0].real
            laws.work += count * law.size / 4 + 3 * masses.size + 5000
        masses = np.fft.irfft(spectra.sum(axis=2), logs.size, axis=0) / roots[:, None]
        masses[0] += np.array([1.0, -laws.drift, 0.0, 0.0])[:count] - masses.sum(axis=0)
        mean = last + so_far[-1]
        means = np.array([mean, laws.drift * (weights[0] - mean), weights[0], weights[0]])
        return Law(logs, masses, last + so_far[-1] * np.exp(logs), means[:count])

    def solve(self, scenario: Scenario, level: int) -> Reading:
        job, mirror, expiry = self.job, self.mirror, self.job.claim.expiry
        average, last = self.average.sampled(self.edges, level).before(expiry)
        laws = Laws(job, scenario, mirror.grid, level, np.append(required(average.times), expiry))
        prepaid = math.exp(laws.growths[-1] - accrued(scenario.market.rate, expiry))
        values, floor = np.empty((BUMPS, job.spots.size)), np.empty(job.spots.size)
        known = average.known / job.spots
        for part in paced(np.unique(known).tolist()):
            chosen, today = np.flatnonzero(known == part), part + average.spot
            law, spots = self._law(laws, average, last, today, level), job.spots[chosen]
            pieces = mirror.job.claim.final.piecewise(
                law.points[0], min(law.points[-1], mirror.straight)
            )
            tables, rows = pieces.tables, job.rows[chosen]
            # A strike of zero puts its kink out of all reach.
            split = Split.of(tables, 0.5 / SMALL) if mirror.linear else Split.whole(tables)
            paid = projected(split.rest[rows], law.points)
            line = np.outer(split.slopes[rows], law.mean)
            line[:, :2] += np.outer(split.constants[rows], [1.0, -laws.drift])
            worth, change, *slopes = prepaid * (paid @ law.masses + line).T
            slope, bend, share = (*slopes, part / today) if slopes else (0.0, 0.0, 0.0)
            values[:, chosen] = (
                spots * worth,
                worth - share * slope,
                share**2 * (bend - slope) / spots,
                spots * (laws.rate * worth + change),
            )
            floor[chosen] = mirror.floor(law, paid, line[:, 0], laws.times.size) + pieces.error
        states = law.logs.size * laws.layers
        return Reading(values, states, "swift", laws.work, prepaid * job.spots * floor)


def estimate(job: Job, average: Average) -> Estimate:
    order = transform_convergence(job, (2, 4) if average.times is None else ())
    return refine(job, _Floating(job, average).solve, order)


def is_final_price(claim: Claim) -> bool:
    """Whether the average is nothing but the price at expiry."""
    average: Any = claim.statistic
    alone = claim.floats and average.times is not None and not (average.known or average.spot)
    return bool(alone and average.times[0] == claim.expiry)


def as_delivery(job: Job, value: Callable[[Job], Estimate]) -> Estimate:
    """Such a claim pays f(1) shares."""
    shares = job.payoff_at(np.ones(job.spots.size))
    claim = job.claim._replace(final=Vanilla(0.0, 1), statistic=None)
    asset = value(job._replace(claim=claim, rows=0 * job.rows, tols=job.tols / abs(shares).clip(1)))
    return asset.like(shares * asset.values, abs(shares) * asset.errors)
