"""American exercise on a finite chain.

While the set of states in which the holder stops is fixed, the values follow the exponential of
the chain stopped there. So the exact price takes a search for each time at which the set changes.
That is too dear for a large chain, whose price is extrapolated from ever denser dates instead.
"""

import numpy as np

from sojourn._checks import Array
from sojourn.pricing.states.claims import Changes, Claim
from sojourn.pricing.states.flow import Flow
from sojourn.solvers.structure import Structure

_TINY, _MAX_DENSE, _MAX_TRIDIAGONAL = 60, 150, 1000
# A step is at most this share of the life, so that no change of the set comes and goes within it.
_LONGEST = 1 / 32


class RestlessError(Exception):
    """The set of states in which the holder stops changes too often to follow."""


def is_small(claim: Claim, needed: bool) -> bool:
    """Whether the search is quick, or else affordable when it is `needed`."""
    form = claim.flow.form(0)
    return form.size <= (_MAX_DENSE if form.bands is None else _MAX_TRIDIAGONAL) * (1 + 2 * needed)


class _Search:
    """For one column of values."""

    def __init__(self, claim: Claim, floor: Array) -> None:
        self.claim, self.floor, self.ledger = claim, floor, claim.flow.ledger
        self.stopped = np.zeros(floor.size, bool)
        #: The times at which a state joins or leaves the set, with that state.
        self.changes: list[tuple[float, int]] = []
        self.budget = (2 * floor.size + 100) * (len(claim.checks()) + claim.flow.times.size + 2)

    def back(self, values: Array, form: Structure, start: float, end: float) -> Array:
        from scipy import sparse

        expiry, matrix = self.claim.terms.expiry, form.matrix
        scale = max(float(np.abs(values).max()), float(self.floor.max()), 1e-300)
        noise = (2e-13 if form.size <= _TINY else 2e-12) * scale
        slack = noise * (np.abs(form.diagonal) + 1 / expiry)
        step = min(_LONGEST * expiry, 1 / (form.speed + 1e-300))
        flow: Flow | None = None
        while end > start:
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
            found = np.where(self.stopped, self.floor, flow.back(values, 0.0, time))
            costs[time] = self.ledger.error
            return found

        def excess(found: Array) -> Array:
            """Above 0 where stopping, or going on, has become the wrong choice."""
            gains = (form.matrix @ found - slack) * step
            return np.where(self.stopped, gains, self.floor - found - noise)

        found = moved(step)
        if (wrong := excess(found) > 0).any():
            near = 1e-7 * step
            root = brentq(lambda t: excess(moved(t))[wrong].max(), 0.0, step, xtol=near)
            late = min(root + 3 * near, step)
            found = moved(late)
            before += 4 * near / step * max(excess(found).max(), 0.0)
            before += max((self.floor - found).max(), 0.0) * 4 * near / late
            step = late
        self.ledger.error = before + costs[step]
        return step, found


def exact(claim: Claim) -> tuple[Array, Array, Changes]:
    """Today's values and their decay, and for each column the changes of the set."""
    values, floor, checks = claim.final(), claim.floor(), claim.checks()
    searches = [_Search(claim, column) for column in floor.T]
    for start, end in claim.stops():
        if end in checks:
            values = claim.knocked(values)
        for period, early, late in claim.flow.spans(start, end):
            for k, search in enumerate(searches):
                values[:, k] = search.back(values[:, k], claim.flow.form(period), early, late)
    stopped = np.column_stack([search.stopped for search in searches])
    decay = np.where(stopped, 0.0, claim.flow.decay(values)) * bool(claim.terms.expiry)
    return *claim.today(values, decay), [search.changes for search in searches]
