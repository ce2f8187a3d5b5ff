"""A continuous average on a small chain, from its transform.

The average lies between the lowest and highest state, so its law has a cosine series there, whose
terms are exponentials of the generator plus i·u times the states. The paths on which the value
never changes make an atom; without it the law has a bounded density.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sojourn._checks import Array
from sojourn._floats import ROUNDING
from sojourn.solvers.flow import Flow
from sojourn.solvers.limits import allow
from sojourn.solvers.matrices import exponentials

#: The payoff's cosine coefficients come from this many cells, and are off by one over its square.
_SAMPLES = 2**18
#: The terms on level 1, and the numbers in one batch of matrices, which bounds the memory.
_TERMS, _BATCH_ENTRIES = 16, 1_000_000
#: The last term is tapered by exp(−this), which is near rounding, and by this power of its rank.
_TAPER, _TAPER_ORDER = 30, 6


class Series:
    def __init__(
        self,
        states: Array,
        payoff: Callable[[Array], Array],
        breaks: Sequence[float],
        flow: Flow,
        expiry: float,
    ) -> None:
        from scipy.fft import dct

        self.flow, self.expiry, self.paid = flow, expiry, payoff(states)
        low, width = states.min(), np.ptp(states)
        self.places = (states - low) / width
        edges = np.linspace(0.0, 1.0, _SAMPLES + 1)
        cuts = np.union1d(edges, ((np.array(breaks) - low) / width).clip(0, 1))
        parts = payoff(low + width * (cuts[1:] + cuts[:-1]) / 2) * np.diff(cuts)[:, None]
        self.weights = dct(np.add.reduceat(parts, cuts.searchsorted(edges[:-1])), axis=0)
        self.weights[0] /= 2
        self.same = self.places[:, None] == self.places
        self.stays = self._transform(np.zeros(1), self.same)[0].real
        self.terms = np.empty((0, states.size))

    def _transform(self, angles: Array, kept: Array | bool = True) -> Array:
        result = np.ones((angles.size, self.places.size, 1), complex)
        for period, start, end in self.flow.spans(0.0, self.expiry):
            matrix = self.flow.form(period).matrix.toarray() * kept
            turns = 1j * angles[:, None, None] * np.diag(self.places / self.expiry)
            result = exponentials((end - start) * (matrix + turns)) @ result
        return result[:, :, 0]

    def solve(self, level: int) -> tuple[Array, Array, int]:
        """Values, their decay, and the number of terms."""
        count, size = min(_TERMS * level * level, _SAMPLES // 2), self.places.size
        work = count * (self.flow.times.size + 1) * (size**3 / 2 + 3000)
        allow(count * size, work)
        if count == len(self.terms):
            allow(np.inf)
        for first in range(len(self.terms), count, batch := 1 + _BATCH_ENTRIES // size**2):
            angles = np.pi * np.arange(first, min(first + batch, count))
            atoms = self.stays * np.cos(np.outer(angles, self.places))
            self.terms = np.vstack([self.terms, self._transform(angles).real - atoms])
        # A smooth taper makes the error fall steadily, where a sudden cut would make it swing.
        taper = np.exp(-_TAPER * (np.arange(count) / count) ** _TAPER_ORDER)[:, None]
        values = self.terms[:count].T @ (taper * self.weights[:count])
        values += self.stays[:, None] * self.paid
        self.flow.ledger.work, self.flow.ledger.solver = work, "pade"
        rounding = ROUNDING * (count + self.expiry * self.flow.form(0).speed) + 1 / _SAMPLES**2
        self.flow.ledger.error = rounding * np.abs(self.weights[:count]).max()
        return values, self.flow.decay(values), count
