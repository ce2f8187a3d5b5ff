"""Many scenarios of a diffusion as the layers of one solve.

Each differs from the first in one period only. Until the roll-back reaches that period it has the
first one's values, and afterwards it shares its factorisations.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sojourn._checks import Array
from sojourn.models.process import required
from sojourn.pricing.job import VALUE, Scenario
from sojourn.pricing.refinement import Reading
from sojourn.pricing.steppers.base import Discretisation
from sojourn.pricing.steppers.diffusion import Contour
from sojourn.solvers.limits import allow


def together(grids: Discretisation) -> Discretisation:
    """The same grids, with the scenarios side by side if they allow that."""
    moved = grids.job.scenarios[1:]
    if moved and grids.kind is Contour and all(each.process.moved_in for each in moved):
        grids.kind = SideBySide
    return grids


class SideBySide(Contour):
    def __init__(
        self, grids: Discretisation, scenario: Scenario, states: Array, level: int
    ) -> None:
        super().__init__(grids, scenario, states, level)
        self.moved, self.layers = grids.job.scenarios[1:], len(grids.job.scenarios)
        self.starts, self.ends = np.array([required(s.process.moved_in) for s in self.moved]).T
        allow(3 * self.layers * len(grids.payoff.tables) * states.size)
        #: For the layers whose period this is.
        self.steppers: dict[int, Contour] = {}

    def advance(self, values: Array, start: float, end: float) -> None:
        layers, middle = values.reshape(-1, self.layers, self.states.size), (start + end) / 2
        own = 1 + np.flatnonzero((self.starts < middle) & (middle < self.ends))
        if list(self.steppers) != own.tolist():
            terms = self.states, self.level
            self.steppers = {
                k: Contour(self.grids, self.moved[k - 1], *terms) for k in own.tolist()
            }
        for k, stepper in self.steppers.items():
            layers[:, k] = stepper.step_back(layers[:, k].copy(), start, end)
        shared = np.append(0, 1 + np.flatnonzero(self.starts > middle))
        super().advance(rows := layers[:, shared].reshape(-1, self.states.size).copy(), start, end)
        layers[:, shared] = rows.reshape(len(layers), shared.size, -1)
        layers[:, 1 + np.flatnonzero(self.ends < middle)] = layers[:, :1]

    def decay(self, values: Array) -> Array:
        """No theta is wanted of these."""
        return np.zeros(values.shape)

    def read_with(self, today: Callable[[Array], Reading], values: Array) -> Reading:
        self.layers = 1
        return read_each(today, values, self.moved)


def read_each(
    today: Callable[[Array], Reading], values: Array, moved: Sequence[Scenario]
) -> Reading:
    """The first scenario's reading, with the derivative towards each of the others below it."""
    count = 1 + len(moved)
    first, *others = (today(values[k::count].copy()) for k in range(count))
    changes = np.array([each.values[VALUE] for each in others]) - first.values[VALUE]
    sizes = np.array([[each.size] for each in moved])
    return first._replace(values=np.vstack([first.values, changes / sizes]))
