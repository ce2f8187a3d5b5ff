"""Choices along simulated paths, by least-squares regression (the Longstaff-Schwartz method).

The value of going on is fitted on pilot paths, and the choices that follow from it are then made on
fresh ones. No policy beats the best, so the mean is a lower bound on the price.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import NO_DATES, Rule
from sojourn.errors import UnsupportedError
from sojourn.validation.simulation import plain
from sojourn.validation.simulation.dynamics import Random
from sojourn.validation.simulation.kernels import ACCRUED, FACTOR, HIT_TIME
from sojourn.validation.simulation.plain import Follower
from sojourn.validation.simulation.sampling import PILOT, Plan, Sampler
from sojourn.validation.trade import Trade

#: Pilot paths, within this limit on paths × dates. With fewer than the last, no fit is of use.
_PILOT_PATHS, _MAX_ENTRIES, _FEWEST_PATHS = 30_000, 10_000_000, 1000
#: The fit is linear between this many quantiles of the price, each with at least so many paths.
_KNOTS, _PATHS_A_KNOT = 12, 100
#: A rule's value is fitted at up to this many states, and is linear between them.
_STATES = 48
_NEXT_TO_ZERO = 1e-30


class _Seen(NamedTuple):
    """The paths on one date."""

    time: float
    prices: Array
    factors: Array
    discounts: Array
    #: Whether a barrier lets the holder exercise.
    free: Any


class _Fit:
    """A linear spline in the price, whose level and slope also vary with a second factor."""

    def __init__(self, prices: Array, factors: Array, values: Array) -> None:
        count = min(_KNOTS, 1 + prices.size // _PATHS_A_KNOT)
        self.knots = np.unique(np.quantile(prices, np.linspace(0.0, 1.0, count)))
        self.centre, self.spread = factors.mean(), factors.std() * (count == _KNOTS)
        basis = self._basis(prices, factors)
        self.weights = np.linalg.lstsq(basis.T @ basis, basis.T @ values, 1e-12)[0]

    def _basis(self, prices: Array, factors: Array) -> Array:
        count = self.knots.size
        places = np.interp(prices, self.knots, np.arange(count))[:, None]
        hats = (1 - np.abs(places - np.arange(count))).clip(0)
        if self.spread <= 1e-12 * abs(self.centre):
            return hats
        z, along = ((factors - self.centre) / self.spread).clip(-3, 6)[:, None], places / count
        return np.hstack([hats, z * along ** np.arange(3), z * z * along ** np.arange(2)])

    def __call__(self, prices: Array, factors: Array) -> Array:
        return self._basis(prices, factors) @ self.weights


class _Policy:
    def __init__(self, trade: Trade, steps: int, coarse: bool, dates: Array) -> None:
        self.trade, self.dates = trade, set(dates.tolist())
        dynamics = plain.dynamics_of(trade, steps // (plain.COARSER if coarse else 1))
        self.follower = Follower(trade, dynamics, steps, coarse, policy=True)

    def prices(self, time: float, block: Array) -> Array:
        return self.follower.underlying(block, block[:, 0])

    def see(self, time: float, block: Array) -> _Seen:
        discounts = self.trade.discount(time) * np.exp(-block[:, ACCRUED])
        free = np.isfinite(block[:, HIT_TIME]) == self.trade.claim.knocks_in
        prices, factors = self.prices(time, block).copy(), block[:, FACTOR].copy()
        return _Seen(time, prices, factors, discounts, free)

    def pilot_paths(self, plan: Plan) -> int:
        paths = min(_PILOT_PATHS, max(plan.paths, _FEWEST_PATHS), _MAX_ENTRIES // len(self.dates))
        if paths < _FEWEST_PATHS:
            raise UnsupportedError("there are too many dates to fit the holder's choices on")
        return paths

    def sampler(self, draw: Any, steps: int, lower_bound: bool) -> Sampler:
        follower, strikes = self.follower, np.size(self.trade.claim.payoff.strikes)
        events = 1 + sum(follower.counts) + follower.dynamics.events
        return Sampler(draw, events, strikes + 2 * _STATES, steps, 0.0, lower_bound)


class _Exercise(_Policy):
    """A Bermudan; or an American, with a right at the end of each time step."""

    def __init__(self, trade: Trade, plan: Plan, steps: int, coarse: bool) -> None:
        claim, rights = trade.claim, trade.claim.exercise
        self.steps = steps if rights is None and claim.expiry else 0
        if rights is None:
            edges = trade.dates()
            spans = zip(edges, edges[1:], plain.step_counts(edges, steps, coarse), strict=False)
            ends = (np.linspace(start, end, count + 1) for start, end, count in spans)
            rights = np.unique(np.concatenate([[0.0], *ends]))
            trade = trade._replace(claim=claim.with_option(rights=rights))
        super().__init__(trade, steps, coarse, rights)
        if self.steps:  # Each span between rights is one step.
            self.follower.counts = [1] * len(self.follower.counts)
        self.bonds = {time: self._bond_at(time) for time in self.dates} if claim.bond else {}
        self.fits = self._fitted(plan)

    def _bond_at(self, time: float) -> Follower:
        trade = self.trade._replace(claim=self.trade.claim._replace(expiry=time, rights=NO_DATES))
        return Follower(trade, plain.dynamics_of(trade, 1), 1, False)

    def prices(self, time: float, block: Array) -> Array:
        return self.bonds.get(time, self.follower).underlying(block, block[:, 0])

    def _paid(self, seen: _Seen) -> Array:
        """A payoff need not be defined where the option is dead."""
        paid = np.zeros((seen.free.size, np.size(self.trade.claim.payoff.strikes)))
        if seen.free.any():
            paid[seen.free] = self.trade.paid(seen.prices[seen.free])
        return paid

    def _tempted(self, seen: _Seen, paid: Array) -> Any:
        """Exercising for nothing can only be right if waiting may cost."""
        return seen.free & ((paid > 0) | (not self.trade.claim.nonnegative))

    def _fitted(self, plan: Plan) -> list[list[_Fit | None]]:
        """For each chance to exercise and each strike, the value of going on."""
        chances: list[_Seen] = []

        def visit(time: float, block: Array, after: bool) -> None:
            if time in self.dates:
                chances.append(self.see(time, block))

        values = self.follower.walk(plan.generator(PILOT), self.pilot_paths(plan), visit)
        fits: list[list[_Fit | None]] = []
        for seen in reversed(chances):
            fits.append([])
            for paid, value in zip(self._paid(seen).T, values.T, strict=True):
                at = np.flatnonzero(self._tempted(seen, paid))
                where = seen.prices[at], seen.factors[at]
                fit = _Fit(*where, value[at] / seen.discounts[at]) if at.size else None
                fits[-1].append(fit)
                if fit is not None:
                    taken = at[paid[at] > fit(*where)]
                    value[taken] = (paid * seen.discounts)[taken]
        return fits[::-1]

    def draw(self, rng: Random, count: int) -> Array:
        fits, taken = iter(self.fits), np.full((count, len(self.fits[0])), np.nan)

        def visit(time: float, block: Array, after: bool) -> None:
            if time not in self.dates:
                return
            seen = self.see(time, block)
            for fit, paid, value in zip(next(fits), self._paid(seen).T, taken.T, strict=True):
                at = np.flatnonzero(self._tempted(seen, paid) & np.isnan(value))
                if fit is not None and at.size:
                    at = at[paid[at] > fit(seen.prices[at], seen.factors[at])]
                    value[at] = paid[at] * seen.discounts[at]

        held = self.follower.walk(rng, count, visit)
        return np.where(np.isnan(taken), held, taken)


def _between(table: Array, nodes: Array, states: Array) -> Array:
    """table[path, node] at states[…, path], linearly."""
    places, paths = np.interp(states, nodes, np.arange(nodes.size)), np.arange(len(table))
    below = places.astype(int)
    above, share = np.minimum(below + 1, nodes.size - 1), places - below
    return (1 - share) * table[paths, below] + share * table[paths, above]


class _Ruled(_Policy):
    def __init__(self, trade: Trade, rule: Rule, plan: Plan, steps: int, coarse: bool) -> None:
        super().__init__(trade, steps, coarse, rule.dates)
        self.rule, rng, paths = rule, plan.generator(PILOT), self.pilot_paths(plan)
        #: For each date with a choice: the states after it that have a fit, and the fit.
        self.fits: dict[float, tuple[Array, _Fit]] = {}
        #: For each date, the paths and some of their states before it.
        dates: list[tuple[_Seen, Array]] = []
        states, leanings, choosing = np.full(paths, float(rule.start)), rng.random(paths), set()

        def visit(time: float, block: Array, after: bool) -> None:
            """Each path leans its own way, so that together they reach the extreme states too."""
            nonlocal states
            if after and time in self.dates:
                seen, reached = self.see(time, block), np.unique(states)
                some = np.unique(np.linspace(0, reached.size - 1, _STATES).round().astype(int))
                dates.append((seen, reached[some]))
                following = self._choices(seen, states)[1]
                choosing.update([time] * (len(following) > 1))
                states = following[rng.binomial(len(following) - 1, leanings), np.arange(paths)]

        self.follower.walk(rng, paths, visit)
        values, later = np.zeros((paths, 1)), np.zeros(1)
        for seen, nodes in reversed(dates) if choosing else ():
            if seen.time in choosing:
                fit = _Fit(seen.prices, seen.factors, values / seen.discounts[:, None])
                self.fits[seen.time] = later, fit
            cash, following = self._chosen(seen, nodes[:, None], False)
            values, later = (cash * seen.discounts + _between(values, later, following)).T, nodes

    def _choices(self, seen: _Seen, states: Array, reached: bool = True) -> tuple[Array, Array]:
        # A price that has been absorbed at zero must still have a logarithm.
        prices = np.where(seen.prices == 0, _NEXT_TO_ZERO * self.trade.spot, seen.prices)
        cash, following = self.rule.choices(seen.time, prices, states)
        if reached and seen.time < self.rule.dates[-1]:
            self.rule.check_states(seen.time, following)
        return cash, following

    def _chosen(self, seen: _Seen, states: Array, reached: bool = True) -> tuple[Array, Array]:
        cash, following = self._choices(seen, states, reached)
        if seen.time not in self.fits:
            return cash[0], following[0]
        nodes, fit = self.fits[seen.time]
        worth = cash + _between(fit(seen.prices, seen.factors), nodes, following)
        best = worth.argmax(axis=0)[None]
        return np.take_along_axis(cash, best, 0)[0], np.take_along_axis(following, best, 0)[0]

    def draw(self, rng: Random, count: int) -> Array:
        total, states = np.zeros(count), np.full(count, float(self.rule.start))

        def visit(time: float, block: Array, after: bool) -> None:
            if after and time in self.dates:
                cash, states[:] = self._chosen(seen := self.see(time, block), states)
                total[:] += cash * seen.discounts

        self.follower.walk(rng, count, visit)
        return total[:, None]


def sampler(trade: Trade, plan: Plan, steps: int, coarse: bool) -> Sampler:
    """Plain paths of any claim."""
    if not plain.needs_policy(trade.claim):
        return plain.sampler(trade, steps, coarse)
    if trade.claim.rule is not None:
        ruled = _Ruled(trade, trade.claim.rule, plan, steps, coarse)
        return ruled.sampler(ruled.draw, ruled.follower.steps, bool(ruled.fits))
    exercise = _Exercise(trade, plan, steps, coarse)
    return exercise.sampler(exercise.draw, exercise.steps or exercise.follower.steps, True)
