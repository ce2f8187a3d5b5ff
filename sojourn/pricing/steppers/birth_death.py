"""Diffusive regimes that switch only to their neighbours, as a variance chain's do.

A switch from layer j to k moves the price by a return r. By Taylor's formula

    V(S·(1 + r), k) = V(S, k) + r·S·V′(S, k) + ½r²·S²·V″(S, j) + remainder

and the first three terms are a lattice's, with the second as its correlation. They go into the
blocks. The remainder is kept exactly, so the price is the chain's own and not its diffusion's.
"""

import itertools
from typing import Any

import numpy as np

from sojourn._checks import Array, Index
from sojourn.models.process import Process, Regimes, required
from sojourn.pricing.steppers.lattice import Lattice
from sojourn.pricing.steppers.schedule import Coefficients

#: With fewer regimes than this the moves are long, and carry ripples from a regime with no
#: diffusion into gamma. A sparse factorisation of the whole generator is then affordable.
_MANY_REGIMES = 20
#: The share of a layer's variance that must be its own diffusion, which damps the explicit
#: remainder. It is 1 − rho² under Heston.
_LEAST_DIFFUSION = 0.01
#: Where neighbouring cells differ by more than this in the logarithm, a parabola interpolates,
#: since a quartic would swing.
_UNEVEN = 0.3
#: With this share, the remainder is stable on an extrapolated guess. With less it would amplify
#: waves where the layers drift one way.
_AMPLE_DIFFUSION = 0.45


def _own_variance(regimes: Regimes) -> Array:
    return np.array([required(each.sigma) ** 2 for each in regimes.processes])


def _diffuses(regimes: Regimes, share: float) -> bool:
    """Whether each regime's diffusion gives this share of the log price's variance there."""
    own, switched = _own_variance(regimes), (regimes.generator * regimes.shifts**2).sum(axis=1)
    return bool((own >= share * (own + switched)).all())


def _moves(states: Array, returns: Array) -> tuple[Index, Array]:
    """For each inner state and return, five states and weights that give the value after it.

    They are centred on the last state that the move passes. Centred on its cell, they would damp a
    short move's sawtooth by more than its variance does, and the explicit remainder would grow.
    """
    n, prices = states.size, states[1:-1, None] * (1 + returns)
    reached = prices.clip(states[0], states[-1])
    passed = states.searchsorted(reached, "right") - 1, states.searchsorted(reached)
    centres = np.where(returns > 0, *passed).clip(1, n - 2)
    gaps = np.diff(states)
    even = np.abs(np.log(gaps[1:] / gaps[:-1])) < _UNEVEN
    wide = np.pad(even[1:-1], 2)[centres]
    offsets = np.arange(-2, 3)[:, None, None]
    columns, used = (centres + offsets).clip(0, n - 1), wide | (np.abs(offsets) < 2)
    near, weights = states[columns], used.astype(float)
    for a, b in itertools.permutations(range(offsets.size), 2):
        share = np.ones(prices.shape)
        weights[a] *= np.divide(
            reached - near[b], near[a] - near[b], share, where=used[a] & used[b]
        )
    # Past the top the value is proportional to the price.
    return columns, weights * np.maximum(prices / states[-1], 1.0)


def serves(process: Process) -> bool:
    if process.regimes is None or not process.has_generator:
        return False
    regimes = process.regimes()
    if len(regimes.processes) < _MANY_REGIMES or any(p.is_jumping for p in regimes.processes):
        return False
    skips = np.triu(regimes.generator + regimes.generator.T, 2).any()
    return not skips and _diffuses(regimes, _LEAST_DIFFUSION)


class BirthDeath(Lattice):
    """`far` is the remainder, as a sparse matrix by price and then by padded layer."""

    def _coefficients(self) -> Coefficients:
        regimes = required(self.process.regimes)()
        own, generator, returns = (
            _own_variance(regimes),
            regimes.generator,
            np.expm1(regimes.shifts),
        )
        switched = (generator * returns**2).sum(axis=1)
        slopes = generator * returns - np.diag(regimes.growth)
        rows = np.ones((self.states.size - 2, 1))
        weights = np.eye(own.size)[regimes.start]
        return Coefficients(generator, slopes, weights, rows * (own + switched), rows, rows * own)

    def _add_jumps(self) -> None:
        from scipy import sparse

        regimes, states, width = required(self.process.regimes)(), self.states, self.width
        # Every scenario follows the first, so that their differences are smooth.
        self.extrapolates = _diffuses(required(self.grids.job.process.regimes)(), _AMPLE_DIFFUSION)
        j, k = np.nonzero(regimes.generator * regimes.shifts)
        if not j.size:
            return
        rates, returns = regimes.generator[j, k], np.expm1(regimes.shifts[j, k])
        below, above = np.abs([states[:-2], states[2:]] / states[1:-1] - 1)[:, :, None]
        offsets, inner = np.arange(-1, 2)[:, None, None], np.arange(1, states.size - 1)[:, None]
        # The lattice's own stencils, for S·V′ and ½S²·V″.
        slope = offsets / (below + above)
        bend = np.array([1 / below, -1 / below - 1 / above, 1 / above]) / (below + above)
        columns, weights = _moves(states, returns)
        taylor = (offsets == 0) + returns * slope, returns**2 * bend
        entries = rates * np.concatenate([weights, -taylor[0], -taylor[1]])
        stencil = (inner + offsets) * width
        columns = np.concatenate([columns * width + k, stencil + k, stencil + j])
        rows, size = np.broadcast_to(inner * width + j, columns.shape), (states.size + 1) * width
        self.far = sparse.csr_array(
            (entries.ravel(), (rows.ravel(), columns.ravel())), (size, size)
        )
        self.work += 10 * entries.size

    def _far_times(self, packed: Array) -> Array:
        self.account.work += self.far.nnz * len(packed) // 8
        return (self.far @ packed.reshape(len(packed), -1).T).T.reshape(packed.shape)

    def _far_matrix(self) -> Any:
        used = np.flatnonzero(np.arange(self.far.shape[0]) % self.width < self.layers)
        return self.far[used][:, used]
