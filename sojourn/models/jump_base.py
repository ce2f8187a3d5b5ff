"""What the models of one factor with jumps have in common."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.errors import InputError
from sojourn.models.base import OneFactor
from sojourn.models.laws import Tailed
from sojourn.models.process import Jumps, JumpTable, Process
from sojourn.solvers import piecewise

#: A formula for a density may overflow past this log-jump, where its true value is nil.
_OVERFLOW_FROM = 1.0
#: A density's steps and peaks are searched for between these sizes of log-jump, to this accuracy.
_SEARCHED = np.exp(math.log(1e-5) + math.log(1e6) * piecewise.uneven(600))
_SEARCH_TOL, _SEARCH_SAMPLES = 1e-5, 20_000


class JumpModel(OneFactor, Tailed):
    """A diffusion, which may vanish, plus jumps of the log price."""

    def _process(self) -> Process:
        process = super()._process()
        process.jumps = Jumps(self._jumps, self._pieces, bool(getattr(self, "jump_rate", 1.0)))
        return process

    @abstractmethod
    def _jumps(self, prices: Array, start: float, end: float, level: int) -> Iterator[JumpTable]:
        """The jump measure, averaged from `start` to `end`, for all but the two end prices."""

    def _pieces(self, start: float, end: float, level: int) -> list[tuple[float, float]]:
        """Stretches of time on each of which the generator is taken as constant."""
        return [(start, end)]


def sample_density(name: str, density: Callable[[Array], object], y: Array, where: str) -> Array:
    """A user's Lévy density at these log-jumps. An error message calls it `name`."""

    def finite(sizes: Array) -> Array:
        values = np.asarray(density(sizes))
        return np.where((np.abs(sizes) > _OVERFLOW_FROM) & ~np.isfinite(values), 0.0, values)

    try:
        values = check.sample(name, finite, y)
    except InputError as error:
        cause = error.__cause__ or "a value that is not a finite number"
        raise InputError(f"{name} must give a finite rate{where}; got {cause}") from error
    if values.min() < 0:
        raise InputError(f"{name} must be >= 0; got {values.min():g}{where}")
    return values


def landmarks_of(density: Callable[[Array], Array]) -> Array:
    """The sizes of log-jump around which a density changes quickly, on either side."""

    def both_sides(y: Array) -> Array:
        return (density(y) + 0.7 * density(-y)) * y  # Uneven, so that their steps do not cancel.

    edges = piecewise.fit(both_sides, _SEARCHED, _SEARCH_TOL, _SEARCH_SAMPLES).table[:, 0]
    return np.setdiff1d(edges, _SEARCHED)
