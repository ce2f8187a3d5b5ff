"""Single grids, for users who build their own chains."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.chains.mesh import Mesh, cells_to
from sojourn.errors import InputError

MAX_STATES = 10_000_000


def grid(
    low: float,
    high: float,
    states: int,
    *,
    points: ArrayLike = (),
    concentration: float | None = None,
) -> Array:
    """Increasing prices from `low` to `high`, with each of `points` among them exactly.

    Parameters
    ----------
    low, high : float, above 0
    states : int
    points : sequence of prices
        Barriers, strikes and the spot.
    concentration : float, optional
        Crowd the states within about this relative distance of each point. By default they are
        evenly spaced in the log price, as far as the points allow.

    Examples
    --------
    >>> grid(50, 200, 7, points=[90, 100]).round(1)
    array([ 50. ,  60.8,  74. ,  90. , 100. , 141.4, 200. ])
    """
    low = check.number("low", low, **check.PRICE_RANGE)
    high = check.number("high", high, above=low, most=check.PRICE_RANGE["most"])
    chosen = np.unique(check.array("points", points, least=low, most=high))
    pins = np.union1d(chosen, [low, high])
    states = check.count("states", states, max(3, pins.size), MAX_STATES)
    width, terms = math.log(high / low), []
    if concentration is not None:
        concentration = check.number("concentration", concentration, least=1e-10)
        if not 0 < chosen.size <= 20:
            raise InputError("concentration needs from 1 to 20 points to crowd the states around")
        terms = [(math.log(point / low), concentration, 1.0) for point in chosen.tolist()]
    marks = np.array([cells_to(math.log(pin / low), 1 / width, terms) for pin in pins.tolist()])
    places = np.rint((states - 1) * (marks - marks[0]) / (marks[-1] - marks[0]))
    # Give each point a state of its own.
    order = np.arange(pins.size)
    places = np.minimum(np.maximum.accumulate(places - order), states - pins.size) + order
    table = np.column_stack([pins, np.zeros(pins.size), places, marks])
    return Mesh(low, 1 / width, np.reshape(terms, (-1, 3)), table, 1.0, states - 1).states(1)
