"""Lévy measures as tables to draw from.

Jumps below a cutoff are replaced by a Brownian motion of their variance (Asmussen and Rosiński).
The drift offsets the mean of the tabulated law itself, so the price stays a martingale.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.models import BlackScholes, Kou, Merton
from sojourn.validation.simulation.kernels import EXPONENTIAL, NORMAL, TABLE

_SIZES = np.append(np.geomspace(1e-13, 1e-4, 180)[:-1], np.geomspace(1e-4, 40.0, 700))
#: A table gives the probability that a jump is below each of these.
EDGES = np.concatenate([-_SIZES[::-1], _SIZES])
NO_TABLES = np.zeros((1, EDGES.size))
_GAUSS = 0.5 + np.array([[-0.5], [0.5]]) / math.sqrt(3)
_WIDTHS = np.diff(EDGES)
_POINTS, _MIDDLE = EDGES[:-1] + _WIDTHS * _GAUSS, _SIZES.size - 1
_GAINS = np.exp(EDGES[:-1]) * np.expm1(_WIDTHS) / _WIDTHS - 1


def tabulate(
    density: Callable[[Array], Array], sigma: float, most: float, row: int
) -> tuple[list[float], Array]:
    """A regime with at most `most` jumps a year, and its table, which is to be in this `row`."""
    with np.errstate(under="ignore"):
        rates = density(_POINTS.ravel()).reshape(_POINTS.shape) * _WIDTHS / 2
    rates[:, _MIDDLE] = 0.0
    masses, squares = rates.sum(axis=0), (rates * _POINTS**2).sum(axis=0)
    outwards = masses[_MIDDLE - 1 :: -1] + masses[_MIDDLE + 1 :]
    cut = np.count_nonzero(np.cumsum(outwards[::-1]) > most)
    small = slice(_MIDDLE - cut, _MIDDLE + cut + 1)
    # Below the first size the density is taken to go on as the same power.
    first, second = (squares[_MIDDLE - k] + squares[_MIDDLE + k] for k in (1, 2))
    variance = (
        sigma**2 + squares[small].sum() + (first**2 / (second - first) if second > first else 0)
    )
    masses[small] = 0.0
    rate = float(masses.sum())
    drift = -variance / 2 - float(masses @ _GAINS)
    table = np.append(0.0, masses.cumsum())
    return [math.sqrt(variance), drift, rate, TABLE, row, 0, 0, 0], table / (table[-1] or 1.0)


def regime(
    model: Any, start: float, end: float, most: float, row: int
) -> tuple[list[float], Array]:
    """The same for any model with independent increments. A known law of jumps needs no table."""
    if isinstance(model, BlackScholes):
        model = Merton(model.sigma, 0.0, 0.0, 0.0)
    if isinstance(model, Merton):
        law = [NORMAL, model.jump_mean, model.jump_std, 0.0]
        gain = math.expm1(model.jump_mean + model.jump_std**2 / 2)
    elif isinstance(model, Kou):
        law = [EXPONENTIAL, model.p_up, model.eta_up, model.eta_down]
        gain = model.p_up / (model.eta_up - 1) - (1 - model.p_up) / (model.eta_down + 1)
    else:
        return tabulate(lambda y: model._density(y, start, end), model._constant(), most, row)
    drift = -(model.sigma**2) / 2 - model.jump_rate * gain
    return [model.sigma, drift, model.jump_rate, *law, 0.0], NO_TABLES[0]
