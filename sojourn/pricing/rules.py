"""A claim that carries a state, by dynamic programming.

Between dates the state stands still, so its values are rows that share one stepper. The rule may be
the user's own function: the states that it reaches, and its breaks, are learnt by trying it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array, Index
from sojourn._floats import BESIDE
from sojourn.chains.decisions import Decision
from sojourn.chains.lines import Lines
from sojourn.chains.state_grids import PILOT_PATHS, FreeStates, StateGrid
from sojourn.contracts.claim import NEVER, NO_DATES, Knock
from sojourn.contracts.rule import SAME_STATE, Rule, not_among
from sojourn.market import carry
from sojourn.models.process import required
from sojourn.pricing.finite.claims import Stopped
from sojourn.pricing.finite.problem import Problem, once, refined
from sojourn.pricing.induction import Induction
from sojourn.pricing.job import BUMPS, VALUE, Estimate, Job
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
#: On spectral elements, tallies are within about 1e-4 on this level, and finer ones leave them out.
_TALLY_LEVEL = 3
#: Elements gain a digit with each level, so a free state's grid is this many times finer on them.
_SPECTRAL_STATES = 3
_SIDES = 1 - BESIDE, 1 + BESIDE


class _UnlistedError(Exception):
    """A state has come up that no probe led to. Its argument is the `States`."""


def with_fewest_states(solve: Callable[[], Estimate]) -> Estimate:
    """`solve` again whenever a rule turns out to need more states than its probes led to."""
    while True:
        try:
            return solve()
        except _UnlistedError as error:
            error.args[0].take_all()


class States:
    """A rule's states before each date: those that the probes lead to, all declared, or a grid."""

    def __init__(
        self, rule: Rule, tallies: Array, probes: Array, pilot: Callable[[float], Array]
    ) -> None:
        self.rule = rule
        self.probes, self.pilot, self.complete = probes, pilot, rule.breaks is not None
        if self.complete:  # The probes then reach every state, unless it varies freely.
            self.probes = np.append(probes, np.outer(rule.levels, _SIDES))
        self.free: FreeStates | None = None
        self.starts = np.append(float(rule.start), tallies)
        self.lists = [StateGrid.listed(np.union1d(rule.start, rule.goes_on(self.starts)))]
        try:
            for time in rule.dates[: 0 if rule.repeats else -1].tolist():
                self.lists.append(StateGrid.listed(self._following(time, self.lists[-1].nodes)))
        except _UnlistedError:
            self.take_all()

    def take_all(self) -> None:
        rule, self.complete = self.rule, True
        if rule.bounds is None:
            self.lists[1:] = [StateGrid.listed(required(rule.states))] * (rule.dates.size - 1)
        else:
            walk = rule.choices, rule.dates, rule.start, rule.bounds
            self.free = FreeStates(*walk, self.probes, self.pilot, rule.breaks is None)

    def _following(self, time: float, states: Array) -> Array:
        reached = self.rule.goes_on(self.rule.choices(time, self.probes, states[:, None])[1])
        reached = np.unique(reached) if reached.size else states[:1]
        reached = reached[np.diff(reached, prepend=-np.inf) > SAME_STATE * np.abs(reached).max()]
        self.rule.check_states(time, reached)
        many = reached.size > min(_MAX_LISTED, _MAX_BRANCHES * states.size)
        if self.rule.bounds and (many or self.complete):
            raise _UnlistedError(self)
        return reached

    def before(self, date: int, level: int) -> StateGrid:
        if date == self.rule.dates.size or self.rule.repeats:
            return StateGrid.listed(0.0)
        return self.lists[date] if self.free is None else self.free.grid(date, level)

    def decision(
        self,
        date: int,
        level: int,
        lines: Lines,
        values: Array,
        lag: Any = 1.0,
        knock: Knock = NEVER,
    ) -> Decision:
        """Its cash is worth `lag` times its amount, and none is paid beyond the barriers."""
        rule, later = self.rule, self.before(date + 1, level)
        time, trusted = rule.dates.item(date), self.complete or date + 1 == rule.dates.size

        def choices(prices: Array, states: Array) -> tuple[Array, Array]:
            cash, following = rule.choices(time, prices, states)
            if not trusted and not_among(later.nodes, rule.goes_on(following)).size:
                rule.check_states(time, following)
                raise _UnlistedError(self)
            if knock is NEVER:
                return lag * cash, following
            hit = knock.hits(prices)
            return lag * cash * ~hit, np.where(hit, required(rule.ended), following)

        return Decision(choices, later, lines, values, rule.ended)

    def today(self, level: int, table: Array, spots: Array, lag: Any) -> Array:
        """The value and Greeks, and then each tally's value.

        They come from table[quantity, state, element], which is before any date that is today.
        """
        if self.rule.dates[0] > 0:
            listed = self.lists[0].nodes
            own = table[:, listed.searchsorted(self.starts).clip(max=listed.size - 1)]
        else:
            places = Lines(np.arange(float(spots.size)))
            decision = self.decision(0, level, places, table.transpose(1, 2, 0), lag)
            own = np.stack([decision.today(spots, start) for start in self.starts], axis=1)
        own *= (self.starts != self.rule.ended)[:, None]
        return np.vstack([own[:, 0], own[VALUE, 1:]])


class Ruled(Induction):
    """Each state of the rule is a row of the values."""

    #: On the latest level: the most values on any date, the level of a free state's grid, and the
    #: cash of a rule that repeats.
    most: int
    fineness: int
    cash: Array | None

    def __init__(self, grids: Discretisation) -> None:
        super().__init__(grids)
        self.rule, self.expiry = required(self.claim.rule), None
        logs, levels = np.log(grids.states(2)), np.array(self.rule.levels)
        if grids.domain.moving:
            growth = math.log(self.job.growth(self.job.claim.expiry))
            logs[[0, -1]] += min(growth, 0.0), max(growth, 0.0)

        def spread(count: int) -> Array:
            """Prices as dense as the grid's, and never on one of its states."""
            places = (logs.size - 1) * np.linspace(0.0, 1.0, count) ** _OFF_GRID
            return np.exp(np.interp(places, np.arange(logs.size), logs))

        self.levels = levels[(levels > math.exp(logs[0])) & (levels < math.exp(logs[-1]))]
        self.edges = np.union1d(spread(_INTERVALS), self.levels)
        sides = np.outer(self.levels, _SIDES).ravel()
        probes = np.concatenate([spread(_PROBES), sides, np.unique(self.job.spots)])
        #: For each date, the latest states, and the rows and prices at which the rule breaks.
        self.known: dict[int, tuple[Array, Index, Array]] = {}
        self.time, self.noise, self.rng = 0.0, np.zeros(PILOT_PATHS), np.random.default_rng(0)
        self.carried = self.tallied = States(self.rule, self.job.tallies, probes, self.pilot)
        self.untallied = self.tallied
        if self.job.tallies.size and grids.convergence.spectral:
            self.untallied = States(self.rule, NO_DATES, probes, self.pilot)

    def pilot(self, time: float) -> Array:
        """Lognormal paths with the process's variance."""
        job, rate = self.job, self.grids.domain.deviation**2 / self.job.claim.expiry
        self.noise += math.sqrt(rate * (time - self.time)) * self.rng.standard_normal(PILOT_PATHS)
        self.time, drop = time, job.drop_until(time, lambda when: 1.0)
        spots = drop.after(np.resize(job.spots, PILOT_PATHS)).clip(_LEAST_LEFT * job.spots.min())
        forwards = spots + (spots - job.process.offset) * math.expm1(carry(job.market, time))
        prices = forwards * np.exp(self.noise - rate * time / 2)
        return prices.clip(self.edges[0], self.edges[-1])

    def breaks(self, date: int, states: Array, knock: Knock) -> tuple[Index, Array]:
        def signals(rows: Index, prices: Array) -> Array:
            if self.carried.free is not None:
                return self.carried.free.signals(time, prices, states[rows])
            return np.concatenate(self.rule.choices(time, prices, states[rows]))

        time, edges = self.rule.dates.item(date), self.edges
        if self.rule.breaks is not None:
            own = np.add(self.rule.breaks(time, states[:, None]), np.zeros((states.size, 1)))
            own = np.hstack([own, np.tile(knock.barriers, (states.size, 1))])
            return np.arange(states.size).repeat(own.shape[1]), own.ravel()
        if date not in self.known or not np.array_equal(self.known[date][0], states):
            rows, lows, highs = breaks.along_rows(signals, states.size, edges[:-1], edges[1:])
            rows = np.append(rows, np.arange(states.size).repeat(self.levels.size))
            prices = np.append((lows + highs) / 2, np.tile(self.levels, states.size))
            self.known[date] = states, rows, prices
        return self.known[date][1:]

    def lag(self, time: float) -> float:
        return self.stepper.discount(time, self.claim.paid_at(time))

    def decide(self, values: Array, stop: Stop, lag: float) -> Array:
        stepper, size = self.stepper, self.states.size
        states = self.carried.before(stop.fixing, self.fineness).nodes
        entries = states.size * stepper.layers * size
        stepper.work += _VALUE_WORK * entries + _DATE_WORK
        self.most = max(self.most, entries)
        allow(3 * entries, stepper.work)
        later = values.reshape(-1, min(stepper.layers, len(values)), size).swapaxes(1, 2)
        watched = self.claim.has_barrier and (stop.check or self.knock.dates is None)
        knock, lines = self.knock if watched else NEVER, stepper.lines(stop.time)
        decision = self.carried.decision(stop.fixing, self.fineness, lines, later, lag, knock)
        where, drop = self.breaks(stop.fixing, states, knock), stop.drop
        tie = _TIE * self.grids.domain.size
        values = decision.projected(states, *where, drop.cash, drop.kept, tie)
        values[:, [0, -1]] *= np.logical_not(stepper.closed)
        return values if decision.layers == stepper.layers else stepper.spread(values)

    def apply_event(self, values: Array, stop: Stop) -> Array:
        if stop.fixing < 0 or stop.time == 0:
            return super().apply_event(values, stop)
        if not self.rule.repeats or stop.drop or self.grids.domain.moving:
            return self.decide(values, stop, self.lag(stop.time))
        if self.cash is None:
            self.cash = self.decide(np.zeros((1, self.states.size)), stop, 1.0)
        return values + self.lag(stop.time) * self.cash

    def roll(self, later: Array | None = None) -> Array:
        self.most, self.cash = 0, None
        self.fineness = self.level * (_SPECTRAL_STATES if self.grids.convergence.spectral else 1)
        self.carried = self.tallied if self.level <= _TALLY_LEVEL else self.untallied
        nothing = np.zeros((1, self.states.size))
        if self.rule.dates[-1] < self.claim.expiry:
            nothing = self.stepper.spread(nothing)
        return super().roll(nothing)

    def today(self, values: Array) -> Reading:
        job, domain, stepper = self.job, self.grids.domain, self.stepper
        count = len(values) // stepper.layers
        rows, spots = np.arange(count).repeat(job.spots.size), np.tile(job.spots, count)
        table = stepper.read(rows, spots, stepper.gather(values), stepper.decay(values))
        table = table.reshape(BUMPS, count, -1)
        table = self.carried.today(self.fineness, table, job.spots, self.lag(0.0))
        if self.carried is self.tallied:
            self.tallies = table[BUMPS:]
        table = np.vstack([table[:BUMPS], self.tallies])
        # The value may be many dates' cash, of each of which the range cuts off a little.
        floor = domain.truncation_error + 3 * domain.probability * np.abs(table[VALUE])
        return stepper.reading(table, floor)._replace(states=max(self.most, values.size))

    def estimate(self) -> Estimate:
        order = self.grids.convergence
        if self.carried.free is not None and not (order.spectral or self.rule.breaks):
            # Interpolating the state across unknown breaks adds erratic terms.
            rough = convergence_on(self.grids.domain, True, True, spare=order.spare)
            order = order._replace(early=False) if order.rough else rough
        estimate = refine(self.job, self.solve, order, Cost(fits=self.grids.fits))
        kind = "listed" if self.carried.free is None else "put on a grid"
        estimate.route = f"The contract's states are {kind}, and each has its own row of values."
        return estimate


def on_grids(grids: Discretisation) -> Estimate:
    return with_fewest_states(Ruled(grids).estimate)


def _on_lattice(states: States, problem: Problem, level: int = 0) -> Reading:
    job, chain, places = problem.job, Stopped(problem), np.arange(float(problem.states.size))

    def lag(time: float) -> Any:
        paid = job.claim.paid_at(time)
        return (
            problem.flow.back(np.ones((places.size, 1)), time, paid)[:, 0] if paid > time else 1.0
        )

    def decide(values: Array, stop: Stop) -> Array:
        before = states.before(stop.fixing, level).nodes
        allow(5 * before.size * places.size, chain.flow.ledger.work)
        later = Lines(places), values.T[:, :, None], lag(stop.time)
        decision = states.decision(stop.fixing, level, *later)
        cash, following = decision.choices(problem.states, before[:, None])
        return (cash + decision.held(places, following)[..., 0]).max(axis=0).T

    def apply_event(values: Array, stop: Stop) -> Array:
        values = decide(values, stop) if stop.time and stop.fixing >= 0 else values
        return chain.knocked(values) if stop.check or chain.continuous else values

    stops = timeline(job.claim.expiry, checks=chain.checks, fixings=states.rule.dates)
    values = roll_back(stops, np.zeros((places.size, 1)), apply_event, chain.flow.back)
    readers: Any = problem.lattice.readers
    table = np.vstack([readers @ values, readers[: job.spots.size] @ chain.flow.decay(values)])
    table = table.reshape(BUMPS, job.spots.size, -1).swapaxes(1, 2)
    alive = ~(chain.hit & (chain.continuous or 0 in chain.checks[:1]))
    today = readers[: job.spots.size] @ (lag(0.0) * alive)
    return problem.reading(states.today(level, table, job.spots, today), values.size)


def on_finite_chain(job: Job) -> Estimate:
    """Exact if the states can be listed, since nothing lies between the chain's own prices."""
    prices = np.sort(Problem(job, job.scenarios[0]).states)
    probes = np.union1d(prices[:: 1 + prices.size // _PROBES], [prices[-1], *job.spots])
    states = States(
        required(job.claim.rule), job.tallies, probes, lambda time: np.resize(probes, PILOT_PATHS)
    )
    solve = functools.partial(_on_lattice, states)
    return with_fewest_states(
        lambda: once(job, solve) if states.free is None else refined(job, solve)
    )
