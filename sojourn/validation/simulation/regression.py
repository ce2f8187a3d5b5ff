"""Control variates, chosen and weighted on a pilot run so that the main run stays unbiased."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.validation.simulation.dynamics import Random
from sojourn.validation.simulation.sampling import PILOT, Plan, Sampler, block_size

#: Samples [path, strike], and controls less their means [path, strike or 1, control].
Controlled = Callable[[Random, int], tuple[Array, Array]]

_PILOT_PATHS, _LEAST_T, _MAX_ENTRIES = 10_000, 5.0, 30_000_000


def select(samples: Array, controls: Array) -> Array:
    """Coefficients, after removing the least significant control until every |t| is 5 or more."""
    samples, controls = samples - samples.mean(), controls - controls.mean(axis=0)
    sizes = np.linalg.norm(controls, axis=0)
    kept, weights = np.flatnonzero((sizes > 0) & np.isfinite(sizes)), np.zeros(sizes.size)
    triangle: Any = np.linalg.qr(np.column_stack([controls[:, kept] / sizes[kept], samples]), "r")
    columns = list(range(kept.size))
    while columns:
        # A small ridge makes one of two controls that are the same insignificant.
        part = triangle[:, columns]
        inverse = np.linalg.inv(part.T @ part + 1e-13 * np.eye(len(columns)))
        slopes = inverse @ (part.T @ triangle[:, -1])
        noise = np.sum((triangle[:, -1] - part @ slopes) ** 2) / max(samples.size - len(columns), 1)
        scores = np.abs(slopes) / np.sqrt(np.abs(inverse.diagonal()) * noise + 1e-300)
        if scores.min() >= _LEAST_T:
            weights[kept[columns]] = slopes / sizes[kept[columns]]
            break
        columns.pop(int(scores.argmin()))
    return weights


def controlled(draw: Controlled, sizes: Sampler, plan: Plan, strikes: int) -> Sampler:
    """`sizes` is any sampler with the cost of `draw`."""
    size = block_size(sizes)
    paths = min(_PILOT_PATHS, max(plan.paths, 2000), max(500, _MAX_ENTRIES // (16 * strikes)))
    parts = [
        draw(plan.generator(PILOT, k), min(size, paths - k * size))
        for k in range(-(-paths // size))
    ]
    samples, controls = (np.concatenate(each) for each in zip(*parts, strict=True))
    controls = np.broadcast_to(controls, (*samples.shape, controls.shape[2]))
    weights: Any = np.array([select(samples[:, k], controls[:, k]) for k in range(strikes)])

    def corrected(rng: Random, count: int) -> Array:
        samples, controls = draw(rng, count)
        return samples - (controls * weights).sum(axis=2)

    return sizes._replace(draw=corrected)
