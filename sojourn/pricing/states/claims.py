"""Barriers and early exercise on a finite chain.

A barrier adds a second copy of the states, for what is held after the hit: the option that was
knocked in, a rebate, or a bond that pays the rebate at expiry.
"""

import itertools
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.terms import Terms
from sojourn.pricing.states.flow import Flow

#: For each strike, the times at which the choice to exercise changes in a state, with that state.
Changes = list[list[tuple[float, int]]]


def paid(terms: Terms, values: Array) -> Array:
    """The payoff, with a row for each of `values` and a column for each strike."""
    return terms.payoff._of_sums(values)


class Claim:
    """Values have the states before any hit first, and then those after it if there are any."""

    def __init__(self, terms: Terms, values: Array, flow: Flow) -> None:
        self.terms, self.size, self.flow = terms, values.size, flow
        self.hit = terms.beyond(values)
        alive = np.ones(values.size, bool)
        if terms.monitoring is None and not terms.knock_in:
            alive = ~self.hit  # A payoff need not be defined where the option is dead.
        self.payoff = np.zeros((values.size, np.size(terms.payoff._strikes())))
        self.payoff[alive] = paid(terms, values[alive]) if alive.any() else 0.0
        #: What a hit in each state gives, in units of what is held afterwards.
        self.units = self.hit.astype(float)
        if not terms.knock_in and self.hit.any():
            self.units[self.hit] = terms.rebate(values[self.hit])
        self.doubled = terms.knock_in or (not terms.rebate_at_hit and bool(self.units.any()))
        self.scale = float(np.abs(self.units).max()) or 1.0
        if self.doubled or (terms.monitoring is None and self.hit.any()):
            self.flow = flow.changed(self._matrix)

    def _matrix(self, matrix: Any, time: float) -> Any:
        from scipy import sparse

        if self.terms.monitoring is not None:
            return sparse.block_diag([matrix, matrix])
        alive = sparse.diags_array(1.0 - self.hit)
        if not self.doubled:
            return alive @ matrix
        across = alive @ matrix @ sparse.diags_array(self.units / self.scale)
        return sparse.block_array([[alive @ matrix @ alive, across], [None, matrix]])

    def final(self) -> Array:
        terms, values = self.terms, self.payoff.copy()
        if terms.knock_in:
            values = np.vstack([np.full(values.shape, float(terms.rebate(0.0))), values])
        elif self.doubled:
            values = np.vstack([values, np.full(values.shape, self.scale)])
        return self.knocked(values) if terms.monitoring is None else values

    def knocked(self, values: Array) -> Array:
        """The values just before the barrier is checked."""
        after = values[self.size :][self.hit] / self.scale if self.doubled else 1.0
        values[: self.size][self.hit] = self.units[self.hit, None] * after
        return values

    def floor(self) -> Array:
        """What exercise gives in each state, or −inf where it is not allowed."""
        own = self.payoff.copy()
        if self.terms.monitoring is None and not self.terms.knock_in:
            own[self.hit] = -np.inf
        if not self.doubled:
            return own
        return np.vstack([own, np.full(own.shape, -np.inf)][:: -1 if self.terms.knock_in else 1])

    def checks(self) -> set[float]:
        dates = self.terms.monitoring
        return set() if dates is None else set(dates.tolist())

    def stops(self, more: Any = ()) -> list[tuple[float, float]]:
        """The spans between dates, the last first."""
        dates = sorted({0.0, self.terms.expiry, *self.checks(), *more})
        return list(itertools.pairwise(dates))[::-1]

    def today(self, values: Array, decay: Array) -> tuple[Array, Array]:
        """The values and their decay in the states before any hit, after today's check."""
        if self.terms.monitoring is None or 0.0 in self.checks():
            values, decay = self.knocked(values), self.knocked(decay)
            if not self.doubled:
                decay[self.hit] = 0.0
        return values[: self.size], decay[: self.size]


def dated(claim: Claim, exercise: Array, changes: Changes | None = None) -> tuple[Array, Array]:
    """Today's values and their decay, with exercise on these dates and at expiry."""
    stopped = None
    values, checks, rights, floor = claim.final(), claim.checks(), set(exercise), claim.floor()
    stops = claim.stops(rights)
    claim.flow.uses = len(stops) * values.shape[1]
    for start, end in stops:
        if end in checks:
            values = claim.knocked(values)
        values = claim.flow.back(values, start, end)
        if changes is not None:
            stopped, before = (floor > values) & (floor != 0), stopped
            for state, column in () if before is None else np.argwhere(stopped != before).tolist():
                changes[column].append((start, state))
        if start in rights and start > 0:
            values = np.maximum(values, floor)
    decay = claim.flow.decay(values) * bool(stops)
    if 0.0 in rights:
        values, decay = np.maximum(values, floor), np.where(floor > values, 0.0, decay)
    return claim.today(values, decay)
