"""Smaller elements where a leverage bends, and edges where it kinks."""

import math
from itertools import pairwise

import numpy as np

from sojourn._floats import SMALL
from sojourn.chains.spectral import Feature
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.grids.grading import Grading
from sojourn.pricing.job import Job

# These only share out the nodes. A poor one costs levels, and refinement still measures the error.
#: The volatility is sampled at this many prices, over this many standard deviations each way, in
#: at most the last figure's stretches of time.
_SAMPLES, _REACH, _STRETCHES = 801, 4.0, 64
#: Over one element the bend in the volatility's logarithm may amount to this. With several
#: times more, the error under a leverage fitted to real quotes swings for many levels.
_BEND = 0.15
#: The least size of an element, in standard deviations, and their growth away from a bend.
_SMALLEST, _GROWTH = 0.05, 0.5
#: Up to this many kinks become edges, unless one is within this share of a deviation of another.
_MOST_KINKS, _APART = 24, 1e-3


def following_leverage(mesh: Grading, job: Job, domain: Domain) -> Grading:
    """A bend counts for the time that it lasts, and by how easily the price gets there by then."""
    deviation, expiry = min(domain.deviation, 1.0), domain.claim.expiry
    first, last = np.log(np.divide(job.span(), mesh.origin)).tolist()
    reach = _REACH * deviation + domain.travel
    x = np.linspace(max(first - reach, mesh.pins[0]), min(last + reach, mesh.pins[-1]), _SAMPLES)
    prices, distances = mesh.origin * np.exp(x), np.maximum(first - x, x - last).clip(0)[1:-1]
    times, bends = (
        [0.0, *domain.knots[:: 1 + len(domain.knots) // _STRETCHES], expiry],
        0 * distances,
    )
    for start, end in pairwise(times):
        logs = np.log(job.process.volatility(prices, (start + end) / 2) + SMALL)
        spread = deviation * math.sqrt(end / expiry) + domain.travel * end / expiry
        weights = (end - start) / expiry * np.exp(-2 * distances / spread)
        bends += weights * (np.diff(logs, 2) / (x[1] - x[0]) ** 2) ** 2
    sizes = np.maximum(np.sqrt(_BEND / (np.sqrt(bends) + SMALL)), _SMALLEST * deviation)
    fine = zip(x[1:-1].tolist(), sizes.tolist(), strict=True)
    features = [Feature(at, at, size, _GROWTH) for at, size in fine if size < 2 * deviation]
    pins = list(mesh.pins)
    for kink in domain.kinks if len(domain.kinks) <= _MOST_KINKS else ():
        at = math.log(kink / mesh.origin)
        if pins[0] < at < pins[-1] and min(abs(at - pin) for pin in pins) > _APART * deviation:
            pins = sorted([*pins, at])
    return mesh._replace(pins=pins, features=[*mesh.features, *features])
