"""Many small moves of a leverage as further layers of one solve on spectral elements.

To first order a moved resolvent is R·(1 + step·ΔA·R), so all share the first one's factorisations.
"""

from collections.abc import Callable

import numpy as np

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn.models.process import required
from sojourn.pricing.job import Scenario
from sojourn.pricing.refinement import Reading
from sojourn.pricing.steppers.base import RATIONAL_STEPS, Discretisation
from sojourn.pricing.steppers.side_by_side import read_each
from sojourn.pricing.steppers.spectral.base import Elements, Solve
from sojourn.pricing.steppers.spectral.factor import Diffusing
from sojourn.solvers import rational
from sojourn.solvers.limits import MAX_ENTRIES

#: A step holds about this many copies of the values, and a rule is allowed for this many states.
_COPIES, _RULE_STATES = 6, 4


def together(grids: Discretisation) -> Discretisation:
    """The same grids, with the scenarios side by side if they allow that and fit in memory."""
    job, rule = grids.job, grids.domain.claim.rule
    if not (job.level and job.scenarios[1:] and all(s.process.moved_in for s in job.scenarios[1:])):
        return grids
    rows = len(job.scenarios) * (_RULE_STATES if rule else len(grids.payoff.tables))
    few = not (
        rule and (rule.bounds or (rule.states is not None and rule.states.size > _RULE_STATES))
    )
    if grids.kind is Diffusing and few and _COPIES * rows * grids.size(job.level) <= MAX_ENTRIES:
        grids.kind = SideBySide
    return grids


class SideBySide(Diffusing):
    """Each state of the factor has a layer for each scenario. They differ in the leverage."""

    def __init__(self, grids: Elements, scenario: Scenario, states: Array, level: int) -> None:
        super().__init__(grids, scenario, states, level)
        self.first, self.moved = Diffusing(grids, scenario, states, level), grids.job.scenarios[1:]
        self.layers *= 1 + len(self.moved)

    def _moving(self, start: float, end: float, step: float) -> Solve:
        """The resolvent, for values by node, state of the factor, row and scenario."""
        first, time = self.first, (start + end) / 2
        first.hold(time)
        own, solve = first.coefficients, first.resolvent(start, end, step)[0]
        spreads, crosses = np.zeros((2, *first.cross.shape, 1, 1 + len(self.moved)))
        operators = required(self.process.factor).operators
        for k, (process, _, _) in enumerate(self.moved, 1):
            if required(process.moved_in)[0] < time:
                factor = required(required(process.factor).at)(time)
                other = first.frozen(factor._replace(operators=operators))
                spreads[1:-1, :, 0, k] = step * (other.variance - own.variance) / 2
                crosses[1:-1, :, 0, k] = step * (other.cross - own.cross)

        def apply(given: Array) -> Array:
            held = solve(given[..., 0])
            slopes, bends = (
                np.tensordot(d, held, 1) for d in (self.basis.first, self.basis.second)
            )
            source = (
                spreads * (bends - slopes)[..., None] + crosses * (own.slopes @ slopes)[..., None]
            )
            return solve((given + source).reshape(*given.shape[:2], -1)).reshape(given.shape)

        return apply

    def advance(self, values: Array, start: float, end: float) -> None:
        size, layers = self.first.cross.shape
        columns = values.reshape(-1, layers, 1 + len(self.moved), size).transpose(3, 1, 0, 2)
        for first, last, steps in self.steps_in_pieces(start, end, self.step_count(start, end)):
            resolve = self._moving(first, last, rational.GAMMA * (last - first) / steps)
            for _ in paced(range(steps)):
                columns = rational.step(resolve, columns)
        values[:] = columns.transpose(2, 1, 3, 0).reshape(values.shape)
        self.steps += RATIONAL_STEPS

    def read_with(self, today: Callable[[Array], Reading], values: Array) -> Reading:
        self.layers = self.first.layers
        return read_each(today, values, self.moved)
