"""The generators on spectral elements: of a second factor that diffuses or switches, or of none."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from sojourn._checks import Array
from sojourn._floats import BESIDE, TICKS, TINY
from sojourn.chains.spectral import composite_rule
from sojourn.chains.tails import chernoff
from sojourn.contracts.payments import Fixed
from sojourn.models.process import Process, required
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.job import Job, Scenario
from sojourn.pricing.steppers.base import RATIONAL_STEPS, Discretisation
from sojourn.pricing.steppers.spectral import (
    COLUMN_WORK,
    MATRIX_WORK,
    Elements,
    Jumping,
    Solve,
    Spectral,
)
from sojourn.solvers import rational
from sojourn.solvers.condensation import BlockTridiagonal, Condensed
from sojourn.solvers.limits import MAX_ENTRIES
from sojourn.solvers.matrices import exponentials

#: Jumps are followed until exp(−this) of them are left, and their rule must match their exponent to
#: the second figure. Both are far below any tolerance that a second factor can meet.
_JUMP_EXPONENT, _RULE_ERROR = 28.0, 1e-10
#: The points of that rule on a cell; the cells that are tried across the jumps' reach; and the most
#: across a grid, past which the chain is quicker.
_RULE_ORDER, _CELL_COUNTS, _MAX_CELLS = 6, (12, 24, 48, 96, 192), 1500
_POWERS = np.geomspace(0.5, 2e3, 40)
#: Jumps are added by iteration, which is slow if a life holds more of them than this.
_MAX_JUMPS = 40.0
#: Regimes that all switch to one another make one dense matrix, of at most this many rows.
_MAX_DENSE = 2500
#: Gauss's two times in a step, and the weights of the generators there in the later half's. With
#: the reverse in the earlier half, that is Blanes and Moan's commutator-free scheme of order four.
_GAUSS_TIMES = 0.5 + math.sqrt(3) / 6 * np.array([-1.0, 1.0])
_LATER_HALF = 0.5 + math.sqrt(3) / 3 * np.array([-1.0, 1.0])


def _jumping(process: Process, domain: Domain) -> Jumping | None:
    """None unless the jumps are finitely many, with a density that a plain rule integrates."""
    jumps, increments = required(process.jumps), required(process.increments)
    if jumps.density is None:
        return None
    (least, most), reach = increments.strip(1.0), []
    for powers in (-_POWERS[least < -_POWERS], 1 + _POWERS[most > 1 + _POWERS]):
        with np.errstate(over="ignore", invalid="ignore"):
            masses = np.abs(increments.jump_exponent(powers + 0j, 1.0))
        logs = np.log(np.nan_to_num(masses, nan=math.inf, posinf=math.inf) + 1)
        sizes = np.abs(powers - (powers > 0))
        reach.append(float(chernoff(logs, sizes, _JUMP_EXPONENT)) if powers.size else math.inf)
    for count in _CELL_COUNTS if math.isfinite(width := sum(reach)) else ():
        if math.log(domain.high / domain.low) + width > _MAX_CELLS * (cell := width / count):
            break
        cuts = cell * np.arange(-math.ceil(reach[0] / cell), math.ceil(reach[1] / cell) + 1.0)
        sizes, weights = composite_rule(cuts, _RULE_ORDER)
        rates, s = weights * jumps.density(sizes), np.array([1.0, 1j / cell, 0.3j / cell])
        misses = np.expm1(np.outer(s, sizes)) @ rates - increments.jump_exponent(s, 1.0)
        # An exponent may have any term in proportion to s.
        if np.abs(misses - s * misses[0]).max() <= _RULE_ERROR * (rate := rates.sum()) + TINY:
            few = rate * domain.claim.expiry <= _MAX_JUMPS
            return Jumping(cell, (-reach[0], reach[1]), _RULE_ORDER) if few else None
    return None


def discretisation(job: Job, domain: Domain) -> Elements | None:
    """None if the process has jumps that elements do not integrate, or that change a rebate."""
    process = job.widest_process()
    parts: Sequence[Process | None] = process.regimes().processes if process.regimes else []
    parts = [process.factor.jumps] if process.factor else parts
    jumping = []
    for part in parts:
        jumps = part is not None and part.is_jumping
        jumping.append(_jumping(required(part), domain) if jumps else None)
        if jumps and jumping[-1] is None:
            return None
    overshoots = any(jumping) or (process.regimes is not None and process.regimes().shifts.any())
    if overshoots and domain.claim.knock.absorbing and not isinstance(domain.claim.rebate, Fixed):
        return None
    kind = Diffusing if process.factor else Switching if process.regimes else Local
    return kind.discretisation(job, domain, jumping)


def _jump_part(stepper: Spectral, process: Process, rule: Jumping) -> tuple[Array, Array, float]:
    """Where the jumps land, their rate at each node, and the drift that offsets their mean."""
    density = required(required(process.jumps).density)
    landing, rates = stepper.basis.jumps(density, *rule)
    ends = [rule.reach[0], 0.0, rule.reach[1]]
    sizes, weights = composite_rule(np.union1d(ends, np.arange(*rule.reach, rule.cell)), rule.order)
    mean = float(weights * np.expm1(sizes) @ density(sizes))
    return stepper.active[:, None] * landing, stepper.active * rates, -mean


class Diffusing(Spectral):
    """½σ²·(u″ − u′) + drift·u′ + ρσ·C·u′ + G·u, for the factor's generator G and its noise times
    its derivative C. Jumps are the same in every layer, and are added by iteration."""

    def __init__(self, grids: Elements, scenario: Scenario, states: Array, level: int) -> None:
        super().__init__(grids, scenario, states, level)
        factor, active = required(self.process.factor), self.active[:, None]
        factors, self.mixing, self.slopes, self.weights = factor.operators(
            required(grids.factor), level
        )
        sigmas = active * factor.volatilities(states.clip(states[1], states[-2]), factors)
        self.layers, self.variances, self.cross = factors.size, sigmas**2 / 2, factor.rho * sigmas
        self.landing, self.leaving, self.offset = np.empty(0), 0 * self.active, 0.0
        if (rule := grids.jumping[0]) is not None:
            self.landing, self.leaving, self.offset = _jump_part(self, required(factor.jumps), rule)
        #: With no barrier in between and returns that ignore the price, the jumps commute with the
        #: rest. This is then their generator, which has its own exponential.
        self.apart, self._jumped = np.empty(0), dict[int, Array]()
        if self.landing.size and self.process.transform and not any(self.closed):
            self.apart, self.landing = self.landing - np.diag(self.leaving), np.empty(0)
            self.leaving = 0 * self.leaving

    def advance(self, values: Array, start: float, end: float) -> None:
        if self.apart.size:
            if (key := round((end - start) * TICKS)) not in self._jumped:
                self._jumped[key] = exponentials((end - start) * self.apart[None])[0]
            values[:] = values @ (self._jumped[key] if self.forward else self._jumped[key].T)
        super().advance(values, start, end)

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        assert isinstance(grids, Elements)
        degree = max(basis.degree for basis in grids._bases.values())
        rows = max(degree * layers, 4 * len(grids.payoff.tables))
        return states * layers * rows <= MAX_ENTRIES / 2

    def _rates(self, time: float) -> tuple[Array, Array]:
        """The coefficient of u′ at each node and layer, and the rate of leaving each node."""
        rate, drift = self.carry(time)
        pull = (drift + self.offset) * self.active[:, None] - self.variances
        return pull, self.kills(rate, drift)[:-1] + self.leaving

    def times(self, start: float, end: float, columns: Array) -> Array:
        (pull, kills), basis = self._rates((start + end) / 2), self.basis
        nodes, layers = np.eye(basis.size), np.eye(self.layers)
        jumps = self.landing if self.landing.size else self.apart if self.apart.size else 0.0
        # Each term is a coefficient, times a matrix along the nodes and one along the layers.
        terms = (
            (self.variances, basis.second, layers),
            (pull, basis.first, layers),
            (self.cross, basis.first, self.slopes),
            (self.active[:, None], nodes, self.mixing),
            (np.ones(1), jumps - np.diag(kills), layers),
        )
        result = np.zeros(columns.shape)
        for coefficient, along, across in terms:
            if self.forward:
                result += across.T @ np.tensordot(along.T, coefficient[..., None] * columns, 1)
            else:
                result += coefficient[..., None] * (across @ np.tensordot(along, columns, 1))
        return result

    def resolvent(self, start: float, end: float, step: float) -> tuple[Solve, int]:
        (pull, kills), basis, m = self._rates((start + end) / 2), self.basis, self.layers
        nodes, own, layer = basis.members, np.arange(self.degree + 1), np.arange(m)
        first, second = (
            each[nodes[..., None], nodes[:, None]] for each in (basis.first, basis.second)
        )
        # By element, node, layer, the other node and the other layer.
        crossed = (-step * self.cross[nodes])[..., None] * self.slopes
        blocks = crossed[:, :, :, None] * first[:, :, None, :, None]
        along = self.variances[nodes, :, None] * second[:, :, None]
        along += pull[nodes, :, None] * first[:, :, None]
        np.einsum("eajbj->eajb", blocks)[:] -= step * along
        within = np.einsum("eajak->eajk", blocks)
        within -= step * self.active[nodes, None, None] * self.mixing
        within[:, :, layer, layer] += 1 + step * kills[nodes, None]
        within[1:, 0] /= 2  # Two elements hold each shared node's block.
        within[:-1, -1] /= 2
        blocks = blocks.reshape(len(nodes), own.size * m, -1)
        system = Condensed(blocks.swapaxes(1, 2) if self.forward else blocks, m)
        self.work += system.setup // MATRIX_WORK + blocks.size
        if not self.landing.size:
            return system.solve, system.entries
        landing = step * (self.landing.T if self.forward else self.landing)
        share = step * self.leaving.max()
        # Each pass leaves the share of paths that jump within the step, and each degree is a digit.
        passes = max(math.ceil((self.degree + 0.5) / math.log10(1 + 1 / (share + TINY))), 1)

        def solve(columns: Array) -> Array:
            result = columns
            for _ in range(passes):
                landed = landing @ result.reshape(len(result), -1)
                result = system.solve(columns + landed.reshape(columns.shape))
            return result

        return solve, passes * system.entries


class Switching(Spectral):
    """Each regime's own generator, joined by the switches."""

    def __init__(self, grids: Elements, scenario: Scenario, states: Array, level: int) -> None:
        super().__init__(grids, scenario, states, level)
        regimes, basis, active = required(self.process.regimes)(), self.basis, self.active[:, None]
        generator, same = regimes.generator, np.eye(basis.size)
        self.layers = len(generator)
        self.weights = np.eye(self.layers)[regimes.start]
        self.drifting = active * basis.first
        #: The blocks that do not depend on the rates, by the two regimes that each joins.
        self.blocks: dict[tuple[int, int], Array] = {}
        for j, (process, rule) in enumerate(zip(regimes.processes, grids.jumping, strict=True)):
            variance = required(process.sigma) ** 2 / 2
            own = variance * basis.second - (variance + regimes.growth[j]) * basis.first
            own = active * (own + generator[j, j] * same)
            if rule is not None:
                landing, leaving, offset = _jump_part(self, process, rule)
                own += landing - np.diag(leaving) + offset * self.drifting
            self.blocks[j, j] = own
        switches = np.nonzero(generator > 0)
        shifts, kinds = np.unique(regimes.shifts[switches], return_inverse=True)
        moves = active * (same + basis.moves(shifts))
        for j, k, kind in np.transpose([*switches, kinds]).tolist():
            self.blocks[j, k] = generator[j, k] * moves[kind]
        self.work += len(self.blocks) * (3 * basis.size**2 + 10_000)

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        generator = required(grids.job.process.regimes)().generator
        if np.triu(generator + generator.T, 2).any():
            return states * layers <= _MAX_DENSE
        return 9 * layers * states**2 <= MAX_ENTRIES

    def _blocks(self, time: float) -> dict[tuple[int, int], Array]:
        rate, drift = self.carry(time)
        own = drift * self.drifting - np.diag(self.kills(rate, drift)[:-1])
        blocks = {(j, k): b + own if j == k else b for (j, k), b in self.blocks.items()}
        return {(k, j): b.T for (j, k), b in blocks.items()} if self.forward else blocks

    def times(self, start: float, end: float, columns: Array) -> Array:
        result = np.zeros(columns.shape)
        for (j, k), block in self._blocks((start + end) / 2).items():
            result[:, j] += block @ columns[:, k]
        return result

    def resolvent(self, start: float, end: float, step: float) -> tuple[Solve, int]:
        blocks, n, m = self._blocks((start + end) / 2), self.states.size, self.layers
        # Regimes are grouped so that each group switches only to its neighbours.
        group = m if any(abs(j - k) > 1 for j, k in blocks) else 1
        bands = np.zeros((3, m // group, group, n, group, n))
        for (j, k), block in blocks.items():
            bands[1 + k // group - j // group, j // group, j % group, :, k % group] = -step * block
        lower, diagonal, upper = bands.reshape(3, m // group, group * n, -1)
        system = BlockTridiagonal(lower[1:], diagonal + np.eye(group * n), upper[:-1])
        self.work += system.setup // MATRIX_WORK + bands.size

        def solve(columns: Array) -> Array:
            solved = system.solve(columns.swapaxes(0, 1).reshape(m // group, group * n, -1))
            return solved.reshape(m, n, -1).swapaxes(0, 1)

        return solve, system.entries


class Local(Spectral):
    """A diffusion, whose generator is one small dense matrix."""

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        return states <= _MAX_DENSE

    def _matrix(self, start: float, end: float, variances: Array) -> Array:
        (rate, drift), basis = self.carry((start + end) / 2), self.basis
        moving = variances[:, None] / 2 * (basis.second - basis.first) + drift * basis.first
        return self.active[:, None] * moving - np.diag(self.kills(rate, drift)[:-1])

    def times(self, start: float, end: float, columns: Array) -> Array:
        matrix = self._matrix(start, end, self.volatility(start) ** 2)
        return np.tensordot(matrix, columns, 1)

    def advance(self, values: Array, start: float, end: float) -> None:
        share, columns = (end - start) / self.claim.expiry, values.T
        count = math.ceil(max(2 * self.degree * share, (self.degree - 1) * share**0.5) - BESIDE)
        edges = np.linspace(start, end, 2 if self.process.stationary else count + 1).tolist()
        for first, last in reversed(list(pairwise(edges))):
            times = (first + (last - first) * _GAUSS_TIMES).tolist()
            variances = np.array([self.volatility(time) ** 2 for time in times])
            halves = [_LATER_HALF @ variances, _LATER_HALF[::-1] @ variances]
            halves = halves[:1] if self.process.stationary else halves
            steps = math.ceil(self.step_count(start, end) / (len(edges) - 1) / len(halves))
            for half in halves:
                matrix = self._matrix(first, last, np.maximum(half, 0.0))
                step = rational.Propagator(matrix, (last - first) / len(halves), steps)
                columns = step.apply(columns)
                self.work += int(step.products * matrix.size / COLUMN_WORK) + 20_000
        values[:] = columns.T
        self.steps += RATIONAL_STEPS
