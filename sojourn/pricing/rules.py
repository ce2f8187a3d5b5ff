"""A claim that carries a state, by dynamic programming.

Between dates the state stands still, so its values are rows that share one stepper. The rule is the
user's own function: the states that it reaches, and its kinks and jumps, are learnt by trying it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array, Index
from sojourn._floats import BESIDE
from sojourn.chains.decisions import Decision
from sojourn.chains.events import shift_by_dividend
from sojourn.chains.interpolation import ORDER
from sojourn.chains.state_grids import PILOT_PATHS, FreeStates, StateGrid
from sojourn.contracts.claim import SAME_STATE, Rule, not_among
from sojourn.market import carry
from sojourn.models.process import required
from sojourn.pricing.finite.problem import Problem, once, refined
from sojourn.pricing.job import BUMPS, VALUE, Estimate, Job, Scenario
from sojourn.pricing.refinement import Cost, Reading, refine
from sojourn.pricing.rollback import Stop, roll_back, timeline
from sojourn.pricing.steppers.base import Discretisation, convergence_on
from sojourn.solvers import breaks
from sojourn.solvers.limits import allow

#: The prices at which the rule is tried for the states that it leads to, and the intervals in which
#: its breaks are sought. A narrower feature must be among its `levels`.
_PROBES, _INTERVALS = 200, 128
#: A state that varies freely is listed while it has at most this many values, and each leads to at
#: most this many. A grid is smaller past that.
_MAX_LISTED, _MAX_BRANCHES = 2000, 40
#: Two choices that differ by less than this share of the claim's size are a tie.
_TIE = 1e-10
#: What a date costs in states solved: for each of its values, and in Python.
_VALUE_WORK, _DATE_WORK = 10, 30_000
#: Probes are spread by this power of their position, which is near 1 and no simple fraction.
_OFF_GRID = 1.0137
#: Dividends leave a pilot path at least this share of the spot.
_LEAST_LEFT = 0.05


class _UnlistedError(Exception):
    """A state has come up that no probe led to."""


class _States:
    """A rule's states before each date: those that the probes lead to, all declared, or a grid."""

    def __init__(self, rule: Rule, probes: Array, pilot: Callable[[float], Array]) -> None:
        self.rule, self.probes, self.pilot = rule, probes, pilot
        self.free: FreeStates | None = None
        self.lists, self.complete = [StateGrid.listed(rule.start)], False

    def solve(self, solve: Callable[[], Estimate]) -> Estimate:
        """With the fewest states that do."""
        rule = self.rule
        try:
            for time in rule.dates[:-1].tolist():
                self.lists.append(StateGrid.listed(self._following(time, self.lists[-1].nodes)))
            return solve()
        except _UnlistedError:
            self.complete = True
        if rule.bounds is None:
            self.lists[1:] = [StateGrid.listed(required(rule.states))] * (rule.dates.size - 1)
        else:
            walk = rule.choices, rule.dates, rule.start, rule.bounds
            self.free = FreeStates(*walk, self.probes, self.pilot)
        return solve()

    def _following(self, time: float, states: Array) -> Array:
        reached = np.unique(self.rule.choices(time, self.probes, states[:, None])[1])
        reached = reached[np.diff(reached, prepend=-np.inf) > SAME_STATE * np.abs(reached).max()]
        self.rule.check_states(time, reached)
        if self.rule.bounds and reached.size > min(_MAX_LISTED, _MAX_BRANCHES * states.size):
            raise _UnlistedError
        return reached

    def before(self, date: int, level: int) -> StateGrid:
        if date == self.rule.dates.size:
            return StateGrid.listed(0.0)
        return self.lists[date] if self.free is None else self.free.grid(date, level)

    def decision(self, date: int, level: int, grid: Array, values: Array) -> Decision:
        time, later = self.rule.dates.item(date), self.before(date + 1, level)
        trusted = self.complete or date + 1 == self.rule.dates.size

        def choices(prices: Array, states: Array) -> tuple[Array, Array]:
            cash, following = self.rule.choices(time, prices, states)
            if not trusted and not_among(later.nodes, following).size:
                self.rule.check_states(time, following)
                raise _UnlistedError
            return cash, following

        return Decision(choices, later, grid, values)

    def today(self, level: int, table: Array, spots: Array) -> Array:
        """From table[quantity, state, element], which is before any date that is today."""
        if self.rule.dates[0] > 0:
            return table[:, 0]
        decision = self.decision(0, level, np.arange(float(spots.size)), table.transpose(1, 2, 0))
        return decision.today(spots, self.rule.start)


class _OnGrids:
    def __init__(self, grids: Discretisation) -> None:
        self.grids, self.job, self.rule = grids, grids.job, required(grids.domain.claim.rule)
        logs, levels = np.log(grids.mesh.states(2)), np.array(self.rule.levels)
        if grids.domain.moving:
            growth = math.log(self.job.growth(self.job.claim.expiry))
            logs[[0, -1]] += min(growth, 0.0), max(growth, 0.0)

        def spread(count: int) -> Array:
            """Prices as dense as the grid's, and never on one of its states."""
            places = (logs.size - 1) * np.linspace(0.0, 1.0, count) ** _OFF_GRID
            return np.exp(np.interp(places, np.arange(logs.size), logs))

        self.levels = levels[(levels > math.exp(logs[0])) & (levels < math.exp(logs[-1]))]
        self.edges = np.union1d(spread(_INTERVALS), self.levels)
        sides = np.outer(self.levels, [1 - BESIDE, 1 + BESIDE]).ravel()
        probes = np.concatenate([spread(_PROBES), sides, np.unique(self.job.spots)])
        self.states = _States(self.rule, probes, self.pilot)
        #: For each date, the latest states, and the rows and prices at which the rule breaks.
        self.known: dict[int, tuple[Array, Index, Array]] = {}
        self.time, self.noise, self.rng = 0.0, np.zeros(PILOT_PATHS), np.random.default_rng(0)

    def pilot(self, time: float) -> Array:
        """Lognormal paths with the process's variance."""
        job, rate = self.job, self.grids.domain.deviation**2 / self.job.claim.expiry
        self.noise += math.sqrt(rate * (time - self.time)) * self.rng.standard_normal(PILOT_PATHS)
        self.time, paid = time, sum(cash for when, cash in job.dividends if when <= time)
        spots = np.maximum(np.resize(job.spots, PILOT_PATHS) - paid, _LEAST_LEFT * job.spots.min())
        prices = spots * np.exp(carry(job.market, time) + self.noise - rate * time / 2)
        return prices.clip(self.edges[0], self.edges[-1])

    def breaks(self, date: int, states: Array) -> tuple[Index, Array]:
        def signals(rows: Index, prices: Array) -> Array:
            if self.states.free is not None:
                return self.states.free.signals(time, prices, states[rows])
            return np.concatenate(self.rule.choices(time, prices, states[rows]))

        time, edges = self.rule.dates.item(date), self.edges
        if date not in self.known or not np.array_equal(self.known[date][0], states):
            rows, lows, highs = breaks.along_rows(signals, states.size, edges[:-1], edges[1:])
            rows = np.append(rows, np.arange(states.size).repeat(self.levels.size))
            prices = np.append((lows + highs) / 2, np.tile(self.levels, states.size))
            self.known[date] = states, rows, prices
        return self.known[date][1:]

    def solve(self, scenario: Scenario, level: int) -> Reading:
        job, domain, stepper = self.job, self.grids.domain, self.grids.stepper(scenario, level)
        size, counts, order = stepper.states.size, [1], 2 if domain.kinks else ORDER

        def apply_event(values: Array, stop: Stop) -> Array:
            date, prices = stop.fixing, stepper.prices(stop.time)
            if date < 0 or stop.time == 0:
                if stop.drop:
                    shift_by_dividend(prices, values, stop.drop.cash, stop.drop.kept)
                return values
            states = self.states.before(date, level).nodes
            entries = states.size * stepper.layers * size
            stepper.work += _VALUE_WORK * entries + _DATE_WORK
            allow(3 * entries, stepper.work)
            later = values.reshape(counts[-1], -1, size).swapaxes(1, 2)
            decision, tie = self.states.decision(date, level, prices, later), _TIE * domain.size
            values = decision.projected(states, *self.breaks(date, states), stop.cash, order, tie)
            counts.append(states.size)
            return values if decision.layers == stepper.layers else stepper.spread(values)

        stops = timeline(job.claim.expiry, domain.knots, job.dividends, fixings=self.rule.dates)
        values = roll_back(stops, np.zeros((1, size)), apply_event, stepper.step_back)
        rows, spots = np.arange(counts[-1]).repeat(job.spots.size), np.tile(job.spots, counts[-1])
        table = stepper.read(rows, spots, stepper.gather(values), stepper.decay(values))
        table = self.states.today(level, table.reshape(BUMPS, counts[-1], -1), job.spots)
        # The value may be many dates' cash, of each of which the range cuts off a little.
        floor = domain.truncation_error + 3 * domain.probability * np.abs(table[VALUE])
        return stepper.reading(table, floor)._replace(states=max(counts) * stepper.layers * size)

    def estimate(self) -> Estimate:
        order = self.grids.convergence
        if self.states.free is not None:  # Interpolating the state adds erratic terms.
            rough = convergence_on(self.grids.domain, True, True, spare=order.spare)
            order = order._replace(early=False) if order.rough else rough
        estimate = refine(self.job, self.solve, order, Cost(fits=self.grids.fits))
        kind = "listed" if self.states.free is None else "put on a grid"
        estimate.route = f"The contract's states are {kind}, and each has its own row of values."
        return estimate


def on_grids(grids: Discretisation) -> Estimate:
    induction = _OnGrids(grids)
    return induction.states.solve(induction.estimate)


def _on_lattice(states: _States, problem: Problem, level: int = 0) -> Reading:
    job, flow, places = problem.job, problem.flow, np.arange(float(problem.states.size))

    def apply_event(values: Array, stop: Stop) -> Array:
        if stop.time == 0:
            return values
        before = states.before(stop.fixing, level).nodes
        allow(5 * before.size * places.size, flow.ledger.work)
        decision = states.decision(stop.fixing, level, places, values.T[:, :, None])
        cash, following = decision.choices(problem.states, before[:, None])
        return (cash + decision.held(places, following)[..., 0]).max(axis=0).T

    stops = timeline(job.claim.expiry, fixings=states.rule.dates)
    values = roll_back(stops, np.zeros((places.size, 1)), apply_event, flow.back)
    readers: Any = problem.lattice.readers
    table = np.vstack([readers @ values, readers[: job.spots.size] @ flow.decay(values)])
    table = table.reshape(BUMPS, job.spots.size, -1).swapaxes(1, 2)
    return problem.reading(states.today(level, table, job.spots), values.size)


def on_finite_chain(job: Job) -> Estimate:
    """Exact if the states can be listed, since nothing lies between the chain's own prices."""
    prices = np.sort(Problem(job, job.scenarios[0]).states)
    probes = np.union1d(prices[:: 1 + prices.size // _PROBES], [prices[-1], *job.spots])
    states = _States(required(job.claim.rule), probes, lambda time: np.resize(probes, PILOT_PATHS))
    solve = functools.partial(_on_lattice, states)
    return states.solve(lambda: once(job, solve) if states.free is None else refined(job, solve))
