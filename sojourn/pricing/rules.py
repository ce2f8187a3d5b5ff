"""A claim that carries a state, by dynamic programming.

On each date, V(S, state) = max over the choices of cash + V(S, next state). Between dates the state
stands still, so its values are rows that share one stepper. The rule is the user's own function, so
its kinks and jumps in the price are searched for, and then projected like any payoff's.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.chains import carried
from sojourn.chains.carried import ALL_LAYERS, StateGrid
from sojourn.chains.events import shift_by_dividend
from sojourn.chains.interpolation import ORDER
from sojourn.contracts.claim import Rule
from sojourn.market import carry
from sojourn.models.process import required
from sojourn.pricing.finite.problem import Problem, once, refined
from sojourn.pricing.grids import rule_states
from sojourn.pricing.grids.rule_states import PILOT_PATHS, FreeStates
from sojourn.pricing.job import BUMPS, DELTA, GAMMA, THETA, VALUE, Estimate, Index, Job, Scenario
from sojourn.pricing.refinement import ROUGH_POWERS, Cost, Reading, allow, refine
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.pricing.sensitivities import SMALL_MOVE
from sojourn.pricing.steppers.base import Discretisation
from sojourn.solvers import breaks
from sojourn.solvers.contour import STEP_ERROR

#: From a date's position and a level, the states before that date.
_Grids = Callable[[int, int], StateGrid]
#: The prices at which the rule is tried for the states that it leads to, and the intervals in which
#: its breaks are sought. A narrower feature must be among its `levels`.
_PROBES, _INTERVALS = 200, 96
#: Two choices that differ by less than this share of the claim's size are a tie.
_TIE = 1e-10
#: Steps of the Illinois method for where two choices cross. Each nearly doubles the digits.
_ROOT_STEPS = 7
#: The relative move of the spot for the Greeks of a date that is today.
_SPOT_STEP = 1e-4
_AFTER_EXPIRY = StateGrid.listed(np.zeros(1))


class _UnlistedError(Exception):
    """A state has come up that no probe led to."""


class _Date:
    """The rule on one date, with the values[state, price, layer] just after it."""

    def __init__(self, rule: Rule, date: int, later: StateGrid, values: Array, grid: Array) -> None:
        self.rule, self.time, self.later, self.grid = rule, float(rule.dates[date]), later, grid
        self.values = np.ascontiguousarray(values)
        every = rule.states is not None and later.nodes.size == rule.states.size
        self.checked = later is not _AFTER_EXPIRY and later.ends[:, 1].size and not every
        self.checked = self.checked and (later.ends[:, 0] == later.ends[:, 1]).all()

    def held(self, places: Array, following: Array, layers: Index = ALL_LAYERS) -> Array:
        """The values at these places on the grid and these states, with a last axis of layers."""
        if self.checked and not rule_states.is_listed(self.later, following):
            self.rule.check_states(self.time, following)
            raise _UnlistedError
        shape = following.shape
        allow(2 * following.size * (1 if layers.size else self.values.shape[2]))
        own = np.broadcast_to(layers, shape).flatten() if layers.size else layers
        points = np.broadcast_to(places, shape).flatten(), following.flatten()
        return carried.interpolate(self.values, self.grid, *self.later, *points, own).reshape(
            *shape, -1
        )

    def worth(self, prices: Array, states: Array, layers: Index = ALL_LAYERS) -> Array:
        """Of each choice, along a first axis."""
        cash, following = self.rule.choices(self.time, prices, states)
        return cash[..., None] + self.held(prices, following, layers)

    def today(self, spots: Array) -> Array:
        """For values whose prices are the elements, and whose layers are the value and Greeks.

        Delta and gamma include today's own cash and state, from the side that has no kink.
        """
        step = _SPOT_STEP * np.where(spots == 0, 1.0, np.abs(spots))
        moves = np.array([[0.0], [1.0], [2.0], [-1.0], [-2.0]]) * step
        cash, following = self.rule.choices(0.0, spots + moves, np.array(float(self.rule.start)))
        self.checked = self.checked and not rule_states.is_listed(self.later, following[:, 0])
        table = self.held(self.grid, following)
        worth = (
            cash + table[..., VALUE] + moves * (table[..., DELTA] + moves / 2 * table[..., GAMMA])
        )
        elements = np.arange(spots.size)
        best = worth[:, 0].argmax(axis=0)
        value, *sides = worth[best, :, elements].T
        near, far = np.reshape(sides - value, (2, 2, -1)).swapaxes(0, 1)
        side = np.abs(far - 2 * near).argmin(axis=0)
        near, bend = near[side, elements], (far - 2 * near)[side, elements]
        slope = (1 - 2 * side) * (near - bend / 2) / step
        return np.array([value, slope, bend / step**2, table[best, 0, elements, THETA]])


def _by_states(
    rule: Rule,
    probes: Array,
    pilot: Callable[[float], Array],
    solve: Callable[[_Grids, bool], Estimate],
) -> Estimate:
    """`solve` with the fewest states that do. It is also told whether they are a grid."""
    lists = rule_states.listed(rule, probes)
    try:
        if lists is not None:
            return solve(lambda date, level: lists[date], False)
    except _UnlistedError:
        pass
    if rule.states is None:
        return solve(FreeStates(rule, probes, pilot).grid, True)
    first, every = StateGrid.listed(np.array([float(rule.start)])), StateGrid.listed(rule.states)
    return solve(lambda date, level: every if date else first, False)


def _read_today(rule: Rule, later: StateGrid, table: Array, spots: Array) -> Array:
    """From table[quantity, state, element], which is before any date that is today."""
    if rule.dates[0] > 0:
        return table[:, 0]
    return _Date(rule, 0, later, table.transpose(1, 2, 0), np.arange(float(spots.size))).today(
        spots
    )


class _OnGrids:
    def __init__(self, grids: Discretisation) -> None:
        self.grids, self.job, self.rule = grids, grids.job, required(grids.domain.claim.rule)
        self.order, self.rng = 2 if grids.domain.kinks else ORDER, np.random.default_rng(0)
        states = grids.mesh.states(2)
        growth = self.job.growth(self.job.claim.expiry) if grids.domain.moving else 1.0
        logs, levels = np.log(states), np.array(self.rule.levels)
        logs[[0, -1]] += min(math.log(growth), 0.0), max(math.log(growth), 0.0)

        def spread(count: int) -> Array:
            """Prices as dense as the grid's, and never on one of its states."""
            places = (states.size - 1) * np.linspace(0.0, 1.0, count) ** 1.0137
            return np.exp(np.interp(places, np.arange(states.size), logs))

        self.levels = levels[(levels > math.exp(logs[0])) & (levels < math.exp(logs[-1]))]
        sides = np.outer(self.levels, [1 - 1e-9, 1 + 1e-9]).ravel()
        self.probes = np.concatenate([spread(_PROBES), sides, np.unique(self.job.spots)])
        self.edges = np.union1d(spread(_INTERVALS), self.levels)
        #: For each date, the latest states and the breaks that the rule has at them.
        self.known: dict[int, tuple[Array, Index, Array]] = {}
        self.time, self.noise = 0.0, np.zeros(PILOT_PATHS)

    def pilot(self, time: float) -> Array:
        """Lognormal paths with the process's variance."""
        job, rate = self.job, self.grids.domain.deviation**2 / self.job.claim.expiry
        self.noise += math.sqrt(rate * (time - self.time)) * self.rng.standard_normal(PILOT_PATHS)
        self.time, paid = time, sum(cash for when, cash in job.dividends if when <= time)
        spots = np.maximum(np.resize(job.spots, PILOT_PATHS) - paid, job.spots.min() / 20)
        prices = spots * np.exp(carry(job.market, time) + self.noise - rate * time / 2)
        return prices.clip(self.edges[0], self.edges[-1])

    def rule_breaks(self, date: int, states: Array) -> tuple[Index, Array]:
        """The rows of `states`, and the prices, at which the rule has a kink or a jump."""
        if date not in self.known or not np.array_equal(self.known[date][0], states):

            def signals(rows: Index, prices: Array) -> Array:
                return np.concatenate(
                    self.rule.choices(self.rule.dates.item(date), prices, states[rows])
                )

            rows, lows, highs = breaks.along_rows(
                signals, states.size, self.edges[:-1], self.edges[1:]
            )
            rows = np.append(rows, np.arange(states.size).repeat(self.levels.size))
            self.known[date] = (
                states,
                rows,
                np.append((lows + highs) / 2, np.tile(self.levels, states.size)),
            )
        return self.known[date][1:]

    def crossings(
        self, rule: _Date, states: Array, prices: Array, worth: Array
    ) -> tuple[Index, Array]:
        """The lines, and the prices, at which the best choice changes."""
        best, layers = worth.argmax(axis=0), worth.shape[3]
        row, cell, layer = np.nonzero(best[:, 1:] != best[:, :-1])
        left, right = best[row, cell, layer], best[row, cell + 1, layer]
        gaps = [worth[left, row, i, layer] - worth[right, row, i, layer] for i in (cell, cell + 1)]
        clear = gaps[0] - gaps[1] > _TIE * self.grids.domain.size
        row, cell, layer, left, right, gap_a, gap_b = (
            each[clear] for each in (row, cell, layer, left, right, *gaps)
        )
        a, b, each = prices[cell], prices[cell + 1], np.arange(row.size)
        for _ in range(_ROOT_STEPS if row.size else 0):
            c = b - gap_b * (b - a) / np.where(gap_a == gap_b, np.inf, gap_b - gap_a)
            if (np.abs(c - b) <= 1e-7 * (prices[cell + 1] - prices[cell])).all():
                break
            at_c = rule.worth(c, states[row], layer)[..., 0]
            gap_c = at_c[left, each] - at_c[right, each]
            same = (gap_c > 0) == (gap_b > 0)
            a, gap_a, b, gap_b = np.where(same, a, b), np.where(same, gap_a / 2, gap_b), c, gap_c
        return row * layers + layer, b

    def apply_rule(self, rule: _Date, date: int, states: Array, cash: float) -> Array:
        """The values just before the date and its dividend, with a row for each state and layer."""
        grid, layers = rule.grid, rule.values.shape[2]
        dropped = np.maximum(grid - cash, grid[0])
        worth = rule.worth(dropped, states[:, None])
        values = np.array(worth.max(axis=0).swapaxes(1, 2), order="C").reshape(-1, grid.size)
        rows, prices = self.rule_breaks(date, states)
        if cash:
            rows, prices = (
                np.append(rows, range(states.size)),
                np.append(prices, 0 * states + grid[0]),
            )
        parts = [((rows[:, None] * layers + np.arange(layers)).ravel(), prices.repeat(layers))]
        parts += [self.crossings(rule, states, dropped, worth)] if len(worth) > 1 else []
        lines, prices = (np.concatenate(each) for each in zip(*parts, strict=True))
        order = np.lexsort((prices, lines))
        where = grid, prices[order] + cash, lines[order].searchsorted(np.arange(len(values) + 1))
        allow(len(worth) * min(100 * lines.size, 8 * values.size))
        points, lines = carried.sample_points(*where, self.order)
        if points.size:
            at = np.maximum(points - cash, grid[0]), states[lines // layers], lines % layers
            carried.project_lines(*where, self.order, rule.worth(*at)[..., 0].max(axis=0), values)
        return values

    def solve(self, scenario: Scenario, level: int, grid_at: _Grids) -> Reading:
        job, rule, domain = self.job, self.rule, self.grids.domain
        stepper, later = self.grids.stepper(scenario, level), _AFTER_EXPIRY
        size, layers, most = stepper.states.size, stepper.layers, 0

        def apply_event(values: Array, stop: Stop) -> Array:
            nonlocal later, most
            prices = stepper.prices(stop.time)
            if stop.fixing < 0 or stop.time == 0:
                if stop.cash:
                    shift_by_dividend(prices, values, stop.cash)
                return values
            before, last = grid_at(stop.fixing, level), later is _AFTER_EXPIRY
            entries = before.nodes.size * layers * size
            most, stepper.work = max(most, entries), stepper.work + 10 * entries + 30_000
            allow(3 * entries, stepper.work)
            held = values.reshape(later.nodes.size, -1, size).swapaxes(1, 2)
            date, later = _Date(rule, stop.fixing, later, held, prices), before
            values = self.apply_rule(date, stop.fixing, before.nodes, stop.cash)
            return stepper.spread(values) if last else values

        stops = timeline(job.claim.expiry, domain.knots, job.dividends, fixings=rule.dates)
        values = roll_back(stops, np.zeros((1, size)), apply_event, stepper.step_back)
        count = later.nodes.size
        rows, spots = np.arange(count).repeat(job.spots.size), np.tile(job.spots, count)
        table = stepper.read(rows, spots, stepper.gather(values), stepper.decay(values))
        table = _read_today(rule, later, table.reshape(BUMPS, count, -1), job.spots)
        # Each date may pay as much as the claim's size, and the range cuts off some of each.
        floor = domain.truncation_error + 3 * domain.probability * np.abs(table[VALUE])
        rounding = STEP_ERROR * (2 + math.sqrt(stepper.steps))
        return Reading(table, most, stepper.solver, stepper.work, floor, rounding)


def on_grids(grids: Discretisation) -> Estimate:
    induction = _OnGrids(grids)

    def solve(grid_at: _Grids, free: bool) -> Estimate:
        order = grids.convergence
        if free and not order.rough:
            order = order._replace(
                powers=ROUGH_POWERS, rough=True, stencil=lambda level: SMALL_MOVE
            )
        order = order._replace(early=order.early and not free)
        cost = Cost(fits=grids.fits)
        return refine(grids.job, lambda s, level: induction.solve(s, level, grid_at), order, cost)

    return _by_states(induction.rule, induction.probes, induction.pilot, solve)


def on_finite_chain(job: Job) -> Estimate:
    """Exact if the states can be listed, since nothing lies between the chain's own prices."""
    rule, prices = required(job.claim.rule), Problem(job, job.scenarios[0]).states
    places = np.arange(float(prices.size))

    def on_level(problem: Problem, grid_at: _Grids, level: int) -> Reading:
        later, flow = _AFTER_EXPIRY, problem.flow

        def apply_event(values: Array, stop: Stop) -> Array:
            nonlocal later
            if stop.time == 0:
                return values
            before = grid_at(stop.fixing, level)
            allow(5 * before.nodes.size * prices.size, flow.ledger.work)
            date, later = _Date(rule, stop.fixing, later, values.T[:, :, None], places), before
            cash, following = rule.choices(date.time, prices, before.nodes[:, None])
            return (cash + date.held(places, following)[..., 0]).max(axis=0).T

        stops = timeline(job.claim.expiry, fixings=rule.dates)
        values = roll_back(stops, np.zeros((prices.size, 1)), apply_event, flow.back)
        readers: Any = problem.lattice.readers
        table = np.vstack([readers @ values, readers[: job.spots.size] @ flow.decay(values)])
        table = table.reshape(BUMPS, job.spots.size, -1).swapaxes(1, 2)
        return problem.reading(_read_today(rule, later, table, job.spots), values.size)

    def solve(grid_at: _Grids, free: bool) -> Estimate:
        if free:
            return refined(job, lambda problem, level: on_level(problem, grid_at, level))
        return once(job, lambda problem: on_level(problem, grid_at, 0))

    probes = np.union1d(np.sort(prices)[:: 1 + prices.size // _PROBES], [prices.max(), *job.spots])
    return _by_states(rule, probes, lambda time: np.resize(probes, PILOT_PATHS), solve)
