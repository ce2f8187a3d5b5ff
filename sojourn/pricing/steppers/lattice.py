"""The generator on a lattice of prices and values of a diffusing factor."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array, Index
from sojourn._floats import NOISE
from sojourn.chains.spectral import composite_rule
from sojourn.models.process import required
from sojourn.pricing.grids.jump_spacing import LatticeSpacing
from sojourn.pricing.job import Scenario
from sojourn.pricing.refinement import SMOOTH_POWERS
from sojourn.pricing.steppers.base import Discretisation
from sojourn.pricing.steppers.dense import Dense
from sojourn.pricing.steppers.layered import Implicit, Layered
from sojourn.pricing.steppers.schedule import Coefficients
from sojourn.solvers import blocks, krylov, rational
from sojourn.solvers.blocks import CROSS, DOWN, STAY, UP

#: Prices × layers², each of which takes 8 bytes in a factorisation.
_MAX_ENTRIES = 25_000_000
#: The iteration's errors add up over the steps, so each gets this share of the tolerance, or the
#: second where differences are taken; and at most the third figure's share of the value's size.
_ITERATION_SHARE, _BUMPED_SHARE, _LOOSEST = 1e-4, 1e-7, 1e-8
#: A splitting is given this many times the variance that the factor does not explain. It is stable
#: for up to twice that variance, and lags less with more.
_SPLIT_VARIANCE = 1.5
#: Far jumps are explicit while their rate times a resolvent's step is at most this over the level,
#: so that all levels choose alike. They are stable up to 4/9, and no level is below 2.
_EXPLICIT_JUMPS = 0.8
#: Gauss points in a cell for the average of a leverage, which follow a cubic piece in it.
_CELL_POINTS = 4


class Lattice(Layered):
    """Central differences in the price, so some rates are negative and the error stays smooth.

    Jumps to the next state join the blocks. The rest are the same in every layer, and are added
    by iteration or explicitly.
    """

    solver, spacing = "blocks", LatticeSpacing
    account: "Lattice"

    def __init__(
        self, grids: Discretisation, scenario: Scenario, states: Array, level: int
    ) -> None:
        super().__init__(grids, scenario, states, level)
        own = self.coefficients = self._coefficients()
        self.weights, self.layers = own.weights, own.weights.size
        self.width = blocks.padded(self.layers)
        self.changed()
        #: The part of the generator that the blocks cannot hold, if any; and its rows' sums.
        self.far: Any = None
        self.leaving = np.zeros((states.size + 1, 1))
        self.near, self.local = np.zeros((3, states.size + 1)), np.zeros((2, states.size))
        self._add_jumps()
        entries = states.size * self.layers * self.width
        #: The work of one solve, which is more once the factors no longer fit in the cache.
        self.cost = 5 * states.size + entries // (40 if entries < 1e6 else 15)

    def _coefficients(self) -> Coefficients:
        return self.frozen(required(self.process.factor))

    def averaging(self) -> tuple[Array, Any]:
        """Under each state's hat function."""
        from scipy import sparse

        states = self.states
        cuts = np.union1d(states, np.clip(self.domain.kinks, states[0], states[-1]))
        prices, weights = composite_rule(cuts, _CELL_POINTS)
        cells = states.searchsorted(prices).clip(1, states.size - 1) - 1
        along = (prices - states[cells]) / np.diff(states)[cells]
        places = np.append(cells, cells + 1), np.tile(np.arange(prices.size), 2)
        hats = sparse.csr_array((np.append(weights * (1 - along), weights * along), places))[1:-1]
        return prices, sparse.csr_array(hats / hats.sum(axis=1)[:, None])

    def changed(self) -> None:
        own = self.coefficients
        self.matrices = blocks.by_columns(own.mixing), blocks.by_columns(own.slopes)
        self._latest: tuple[object, Array] = None, own.variance
        self._kept.clear()

    def _add_jumps(self) -> None:
        jumps, states = required(self.process.factor).jumps, self.states
        if jumps is None or not jumps.is_jumping:
            return
        source = Dense(self.grids, self.scenario._replace(process=jumps), states, self.level)
        self.far, self.local = source.jump_part(0.0, 1.0)
        inner = np.arange(1, states.size - 1)
        for side in (DOWN, STAY, UP):
            self.near[side, inner] = self.far[inner, inner + side - STAY]
            self.far[inner, inner + side - STAY] = 0.0
        self.leaving = self.far[:, :-1].sum(axis=1, keepdims=True)

    def _far_times(self, packed: Array) -> Array:
        self.account.work += self.far.size * packed[:, 0].size // 200
        return self.far @ packed

    def _far_matrix(self) -> Any:
        from scipy import sparse

        return sparse.kron(sparse.csr_array(self.far), sparse.eye_array(self.layers))

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        return states * layers * max(layers, 4 * len(grids.payoff.tables)) <= _MAX_ENTRIES

    @classmethod
    def amend(cls, grids: Discretisation) -> None:
        """It is smooth but for a corner, and its fourth level costs more than the rest together.

        A free boundary that crosses the layers adds an erratic term, which removing a second power
        would only magnify.
        """
        claim = grids.domain.claim
        if not claim.american:
            early = grids.job.bumped is None
            grids.convergence = grids.convergence._replace(powers=SMOOTH_POWERS[:2], early=early)
        elif not claim.has_barrier:
            grids.convergence = grids.convergence._replace(powers=SMOOTH_POWERS[:1])

    def generator(self, start: float, end: float) -> Any:
        matrix = self._blocks((start + end) / 2).matrix()
        return matrix if self.far is None else matrix + self._far_matrix()

    def _blocks(self, time: float, frozen: Index | None = None) -> blocks.Blocks:
        self.hold(time)
        if (key := self.carry(time)) != self._latest[0]:
            self._latest = key, self._rates(time)
        rates, active = self._latest[1], np.zeros(self.states.size + 1)
        active[1:-2] = 1.0
        if frozen is not None:
            rates = rates.copy()
            rates[frozen], active[frozen] = 0.0, 0.0
        return blocks.Blocks(rates, active, *self.matrices)

    def _rates(self, time: float) -> Array:
        states, (_, drift) = self.states, self.carry(time)
        below, above = np.abs([states[:-2], states[2:]] / states[1:-1] - 1)[:, :, None]
        variance = self.coefficients.variance + self.local[1, 1:-1, None]
        pull = drift - self.local[0, 1:-1, None]
        rates = np.zeros((states.size + 1, 4, self.width))
        inner = rates[1:-2, :, : self.layers]
        # The slope is the chord's. Unlike the parabola's, it cannot outweigh the diffusion.
        inner[:, DOWN] = (variance / below - pull) / (below + above)
        inner[:, UP] = (variance / above + pull) / (below + above)
        inner[:, STAY] = -inner[:, DOWN] - inner[:, UP]
        inner[:, CROSS] = self.coefficients.cross / (below + above)
        rates[:, :CROSS] += self.near.T[:, :, None]
        rates[:, STAY] -= self.kills(*self.carry(time))[:, None]
        return rates

    def _free_variance(self) -> Array:
        own = self.coefficients
        return np.minimum(own.variance, _SPLIT_VARIANCE * own.unexplained)

    def times(self, time: float, packed: Array) -> Array:
        result = self._blocks(time).times(packed)
        return result if self.far is None else result + self._far_times(packed)

    def _powers(
        self, system: blocks.Blocks, step: float, weights: Array
    ) -> tuple[Callable[[Array], Array], int]:
        """A weighted sum of the resolvent's powers from the first up, far jumps aside."""
        inverses, account, cost = blocks.factor(*system, step), self.account, self.cost
        account.work += cost * self.layers // 2 + 5000

        def apply(packed: Array) -> Array:
            account.work += (cost * len(packed) + 200) * weights.size
            return blocks.solve(system.rates, system.slopes, step, inverses, packed, weights)

        return apply, inverses.nbytes

    def exponential(self, time: float, step: float) -> tuple[Callable[[Array], Array], int]:
        if self.far is not None:
            return super().exponential(time, step)
        return self._powers(self._blocks(time), rational.GAMMA * step, rational.COEFFICIENTS)

    def implicit(self, time: float, step: float, frozen: Index) -> tuple[Implicit, int]:
        """Rare jumps act on the guess: the extrapolated IMEX scheme of Salmi and Toivanen."""
        if self.far is None or self.level * step * self.leaving.max() > _EXPLICIT_JUMPS:
            return super().implicit(time, step, frozen)
        system, account = self._blocks(time, frozen), self.account
        # Their rate of leaving goes with them, so that what is explicit vanishes on a constant.
        active, leaving = system.active[:, None], self.leaving
        system.rates[:, STAY] += active * leaving
        near, size = self._powers(system, step, np.ones(1))

        def apply(packed: Array, guess: Array) -> Array:
            # A guess of first order needs a second pass.
            for _ in range(1 if account.extrapolates else 2):
                guess = near(packed + step * active * (account._far_times(guess) - leaving * guess))
            return guess

        return apply, size

    def resolvent(
        self, time: float, step: float, frozen: Index | None = None
    ) -> tuple[Callable[[Array], Array], int]:
        system = self._blocks(time, frozen)
        near, size = self._powers(system, step, np.ones(1))
        if self.far is None:
            return near, size
        active = step * system.active[:, None]
        # The iteration weighs each state by the size that values have there.
        sizes = np.append(1 + self.states / self.grids.job.span()[1], 1 / self.domain.size)
        sizes = sizes[:, None] ** max(self.domain.powers[0], 1.0)
        job, account = self.grids.job, self.account
        tol = job.tightest() * (_ITERATION_SHARE if job.bumped is None else _BUMPED_SHARE)
        tol = max(min(tol, _LOOSEST * self.domain.size), NOISE * self.domain.size)

        def whole(packed: Array) -> Array:
            def jump(scaled: Array) -> Array:
                account.work += 1500
                gain = account._far_times(scaled.reshape(packed.shape) * sizes)
                return (near(active * gain) / sizes).ravel()

            solution, left = krylov.fixed_point(jump, (near(packed) / sizes).ravel(), tol)
            account.error += left if left > tol else 0.0
            return solution.reshape(packed.shape) * sizes

        return whole, size
