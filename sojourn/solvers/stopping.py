"""Optimal stopping of a finite chain, exactly.

While the set of states in which the holder stops is fixed, the values follow the exponential of
the chain stopped there. So the exact price takes a search for each time at which the set changes.
"""

import numpy as np

from sojourn._budget import check
from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.solvers.flow import Flow
from sojourn.solvers.structure import Structure

# A value this close to the payoff, as a share of their size, ties with it. That is twice the
# exponential's rounding: for a chain of up to this many states, and for a larger one.
_FEW_STATES, _FEW_TIE, _TIE = 60, 2e-13, 2e-12
# A step is at most this share of the life, so that no change of the set comes and goes within it.
_LONGEST = 1 / 32
# The time of a change is located to this share of a step, and what that leaves joins the error.
_TIME_TOL = 1e-7
# Each state usually joins and leaves the set once between events. This many steps more are allowed.
_SPARE_STEPS = 100


class RestlessError(Exception):
    """The set of states in which the holder stops changes too often to follow."""


class Search:
    """For one column of values, and a life that has this many other `events` in it."""

    def __init__(self, flow: Flow, floor: Array, expiry: float, events: int) -> None:
        self.flow, self.floor, self.expiry, self.ledger = flow, floor, expiry, flow.ledger
        self.stopped = np.zeros(floor.size, bool)
        #: The times at which a state joins or leaves the set, with that state.
        self.changes: list[tuple[float, int]] = []
        self.budget = (2 * floor.size + _SPARE_STEPS) * (events + flow.times.size + 2)

    def back(self, values: Array, start: float, end: float) -> Array:
        for period, early, late in self.flow.spans(start, end):
            values = self._within(values, self.flow.form(period), early, late)
        return values

    def _within(self, values: Array, form: Structure, start: float, end: float) -> Array:
        from scipy import sparse

        expiry, matrix = self.expiry, form.matrix
        scale = max(float(np.abs(values).max()), float(self.floor.max()), TINY)
        noise = (_FEW_TIE if form.size <= _FEW_STATES else _TIE) * scale
        slack = noise * (np.abs(form.diagonal) + 1 / expiry)
        step = min(_LONGEST * expiry, 1 / (form.speed + TINY))
        flow: Flow | None = None
        while end > start:
            check()
            self.budget -= 1
            if self.budget < 0:
                raise RestlessError
            values = np.maximum(values, self.floor)
            # A tie goes to stopping, unless that pays nothing.
            losing = matrix @ values < np.where(self.floor == 0, -slack, slack) / 2
            stopped = (values <= self.floor + noise) & losing
            if flow is None or (stopped != self.stopped).any():
                if end < expiry:
                    self.changes += [(end, int(k)) for k in np.flatnonzero(stopped != self.stopped)]
                frozen = sparse.diags_array(1.0 - stopped) @ matrix
                flow = Flow(np.empty(0), lambda k, frozen=frozen: frozen, self.ledger)  # type: ignore[misc]
                self.stopped = stopped
            taken, values = self._advance(flow, values, form, min(step, end - start), noise, slack)
            end, step = start if taken == end - start else end - taken, 2 * max(taken, step / 4)
            step = min(step, _LONGEST * expiry)
        return np.maximum(values, self.floor)

    def _advance(
        self, flow: Flow, values: Array, form: Structure, step: float, noise: float, slack: Array
    ) -> tuple[float, Array]:
        """Up to `step`, or to just past the first change of the set."""
        from scipy.optimize import brentq

        before, costs = self.ledger.error, {}

        def moved(time: float) -> Array:
            self.ledger.error = 0.0
            later = np.where(self.stopped, self.floor, flow.back(values, 0.0, time))
            costs[time] = self.ledger.error
            return later

        def excess(later: Array) -> Array:
            """Above 0 where stopping, or going on, has become the wrong choice."""
            gains = (form.matrix @ later - slack) * step
            return np.where(self.stopped, gains, self.floor - later - noise)

        later = moved(step)
        if (wrong := excess(later) > 0).any():
            near = _TIME_TOL * step
            root = brentq(lambda t: excess(moved(t))[wrong].max(), 0.0, step, xtol=near)
            late = min(root + 3 * near, step)
            later = moved(late)
            before += 4 * near / step * max(excess(later).max(), 0.0)
            before += max((self.floor - later).max(), 0.0) * 4 * near / late
            step = late
        self.ledger.error = before + costs[step]
        return step, later
