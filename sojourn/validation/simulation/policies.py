"""Choices along simulated paths, by least-squares regression (the Longstaff-Schwartz method).

The value of going on is fitted on pilot paths, and the choices that follow from it are then made on
fresh ones. No policy beats the best, so the mean is a lower bound on the price.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import NO_DATES, Claim
from sojourn.errors import UnsupportedError
from sojourn.validation.simulation import assets, plain
from sojourn.validation.simulation.dynamics import Random
from sojourn.validation.simulation.kernels import ACCRUED, HIT_TIME, HIT_X
from sojourn.validation.simulation.plain import Follower, Visit
from sojourn.validation.simulation.sampling import PILOT, Plan, Sampler
from sojourn.validation.trade import Trade

#: Pilot paths, within this limit on paths × dates. With fewer than the last, no fit is of use.
_PILOT_PATHS, _MAX_ENTRIES, _FEWEST_PATHS = 30_000, 10_000_000, 1000
#: The numbers that all pilot paths hold for their assets in a step, and those of a `Seen` path
#: besides its factors.
_MAX_STEP_ENTRIES, _SEEN_ENTRIES = 10_000_000, 3
#: The fit is linear between this many quantiles of the price, each with at least so many paths.
_KNOTS, _PATHS_A_KNOT = 12, 100
#: A rule's value is fitted at up to this many states, and is linear between them.
_STATES = 48
_NEXT_TO_ZERO = 1e-30
#: Three seconds, in years: far more than rounding, and too short for a price to move.
_MOMENT = 1e-7


class Seen(NamedTuple):
    """The paths on one date."""

    time: float
    prices: Array
    #: A column for each.
    factors: Array
    discounts: Array
    #: Whether a barrier lets the holder exercise, or a rule pay.
    free: Any


class Fit:
    """A linear spline in the price, whose level and slope also vary with other factors."""

    def __init__(self, prices: Array, factors: Array, values: Array) -> None:
        count = min(_KNOTS, 1 + prices.size // _PATHS_A_KNOT)
        self.knots = np.unique(np.quantile(prices, np.linspace(0.0, 1.0, count)))
        centres, spreads = factors.mean(axis=0), factors.std(axis=0) * (count == _KNOTS)
        self.varied = spreads > 1e-12 * np.abs(centres)
        self.centres, self.spreads = centres[self.varied], spreads[self.varied]
        basis = self._basis(prices, factors)
        self.weights = np.linalg.lstsq(basis.T @ basis, basis.T @ values, 1e-12)[0]

    def _basis(self, prices: Array, factors: Array) -> Array:
        count = self.knots.size
        places = np.interp(prices, self.knots, np.arange(count))[:, None]
        hats = (1 - np.abs(places - np.arange(count))).clip(0)
        if not self.varied.any():
            return hats
        z, along = (
            ((factors[:, self.varied] - self.centres) / self.spreads).clip(-3, 6),
            places / count,
        )
        return np.hstack([hats, z, z * along, z * along**2, z * z, z * z * along])

    def __call__(self, prices: Array, factors: Array) -> Array:
        return self._basis(prices, factors) @ self.weights


def _follower(trade: Trade, steps: int, coarse: bool, policy: bool) -> Follower:
    if trade.assets:
        return assets.Several(trade, assets.Correlated(trade, steps), steps, coarse, policy)
    return plain.follower(trade, steps, coarse, policy)


def pilot_paths(plan: Plan, follower: Follower, dates: int) -> int:
    dates = dates * (_SEEN_ENTRIES + follower.features) // (_SEEN_ENTRIES + 1)
    paths = min(_PILOT_PATHS, max(plan.paths, _FEWEST_PATHS), _MAX_ENTRIES // max(dates, 1))
    paths = min(paths, _MAX_STEP_ENTRIES // max(follower.dynamics.extra_entries, 1))
    if paths < _FEWEST_PATHS:
        raise UnsupportedError("there are too many dates to fit the holder's choices on")
    return paths


class _Policy:
    #: Whether the holder has a choice, and how many numbers a path holds while it is made.
    chooses, entries = True, 2 * _STATES

    def __init__(self, trade: Trade, steps: int, coarse: bool, dates: set[float]) -> None:
        self.trade, self.dates = trade, dates
        self.follower = _follower(trade, steps, coarse, True)

    def prices(self, time: float, block: Array) -> Array:
        return self.follower.underlying(block, block[:, 0])

    def see(self, time: float, block: Array) -> Seen:
        claim = self.trade.claim
        discounts = self.trade.discount(claim.paid_at(time)) * np.exp(-block[:, ACCRUED])
        free = np.isfinite(block[:, HIT_TIME]) == claim.knocks_in
        prices, factors = self.prices(time, block).copy(), self.follower.factors(time, block)
        return Seen(time, prices, factors, discounts, free)


class _Exercise(_Policy):
    """A Bermudan; or an American, with a right at the end of each time step."""

    def __init__(self, trade: Trade, plan: Plan, steps: int, coarse: bool) -> None:
        claim, rights = trade.claim, trade.claim.exercise
        stepped, self.american = rights is None and claim.expiry, claim.rights is None
        if rights is None:
            edges = trade.dates()
            spans = zip(edges, edges[1:], plain.step_counts(edges, steps, coarse), strict=False)
            ends = [np.linspace(start, end, count + 1) for start, end, count in spans]
            # The holder may act just after it opens, and just before a payment is put off.
            brief = [trade.opens + _MOMENT, *[claim.expiry - _MOMENT] * bool(claim.payment)]
            rights = np.unique(np.concatenate([[0.0], np.clip(brief, 0, claim.expiry), *ends]))
            trade = trade._replace(claim=claim.with_option(rights=rights))
        super().__init__(trade, steps, coarse, set(rights[rights > trade.opens].tolist()))
        if stepped:  # Each span between rights is one step.
            self.follower.counts, self.follower.steps = [1] * len(self.follower.counts), steps
        self.bonds = {time: self._bond_at(time) for time in self.dates} if claim.bond else {}
        self.fits = self._fitted(plan)

    def _may(self, time: float, after: bool) -> bool:
        """At expiry, holding on pays the same as exercise, and at the same time."""
        return time in self.dates and not (after and time == self.trade.claim.expiry)

    def _bond_at(self, time: float) -> Follower:
        trade = self.trade._replace(claim=self.trade.claim._replace(expiry=time, rights=NO_DATES))
        return Follower(trade, plain.dynamics_of(trade, 1), 1, False)

    def prices(self, time: float, block: Array) -> Array:
        return self.bonds.get(time, self.follower).underlying(block, block[:, 0])

    def _paid(self, seen: Seen) -> Array:
        """A payoff need not be defined where the option is dead."""
        paid = np.zeros((seen.free.size, np.size(self.trade.claim.payoff.strikes)))
        if seen.free.any():
            paid[seen.free] = self.trade.paid(seen.prices[seen.free])
        return paid

    def _tempted(self, seen: Seen, paid: Array) -> Any:
        """Exercising for nothing can only be right if waiting may cost."""
        return seen.free & ((paid > 0) | (not self.trade.claim.nonnegative))

    def _held(self, rng: Random, count: int, visit: Visit) -> Array:
        """What each path pays if no right on a date is taken.

        An American may also be exercised just before the price diffuses onto a barrier.
        """
        block = self.follower.dynamics.start(rng, count)
        values = self.follower.walk(rng, block, visit)
        if self.american and (at := self.follower.touched(block)).any():
            paid = self.trade.paid(self.follower.dynamics.price(block[at, HIT_X]))
            values[at] = np.maximum(
                values[at], self.trade.discount(block[at, HIT_TIME, None]) * paid
            )
        return values

    def _fitted(self, plan: Plan) -> list[list[Fit | None]]:
        """For each chance to exercise and each strike, the value of going on."""
        chances: list[Seen] = []

        def visit(time: float, block: Array, after: bool) -> None:
            if self._may(time, after):
                chances.append(self.see(time, block))

        paths = pilot_paths(plan, self.follower, len(self.dates))
        values = self._held(plan.generator(PILOT), paths, visit)
        fits: list[list[Fit | None]] = []
        for seen in reversed(chances):
            fits.append([])
            for paid, value in zip(self._paid(seen).T, values.T, strict=True):
                at = np.flatnonzero(self._tempted(seen, paid))
                where = seen.prices[at], seen.factors[at]
                fit = Fit(*where, value[at] / seen.discounts[at]) if at.size else None
                fits[-1].append(fit)
                if fit is not None:
                    taken = at[paid[at] > fit(*where)]
                    value[taken] = (paid * seen.discounts)[taken]
        return fits[::-1]

    def draw(self, rng: Random, count: int, also: Visit = plain.unseen) -> Array:
        strikes = np.size(self.trade.claim.payoff.strikes)
        fits, taken = iter(self.fits), np.full((count, strikes), np.nan)

        def visit(time: float, block: Array, after: bool) -> None:
            also(time, block, after)
            if not self._may(time, after):
                return
            seen = self.see(time, block)
            for fit, paid, value in zip(next(fits), self._paid(seen).T, taken.T, strict=True):
                at = np.flatnonzero(self._tempted(seen, paid) & np.isnan(value))
                if fit is not None and at.size:
                    at = at[paid[at] > fit(seen.prices[at], seen.factors[at])]
                    value[at] = paid[at] * seen.discounts[at]

        held = self._held(rng, count, visit)
        return np.where(np.isnan(taken), held, taken)


def _between(table: Array, nodes: Array, states: Array) -> Array:
    """table[path, node] at states[…, path], linearly."""
    places, paths = np.interp(states, nodes, np.arange(nodes.size)), np.arange(len(table))
    below = places.astype(int)
    above, share = np.minimum(below + 1, nodes.size - 1), places - below
    return (1 - share) * table[paths, below] + share * table[paths, above]


class _Holder:
    """Follows one rule, with one strike."""

    def __init__(self, claim: Claim, column: int, spot: float) -> None:
        assert claim.rule is not None
        self.claim, self.rule, self.column, self.spot = claim, claim.rule, column, spot
        self.dates = set(claim.rule.dates.tolist())
        #: For each date with a choice: the states after it that have a fit, and the fit.
        self.fits: dict[float, tuple[Array, Fit]] = {}

    def late(self, time: float) -> bool:
        return self.claim.paid_at(time) > time

    def _choices(self, seen: Seen, states: Array, reached: bool = True) -> tuple[Array, Array]:
        # A price that has been absorbed at zero must still have a logarithm.
        prices = np.where(seen.prices == 0, _NEXT_TO_ZERO * self.spot, seen.prices)
        cash, following = self.rule.choices(seen.time, prices, states)
        if self.rule.ended is not None:
            over = states == self.rule.ended
            cash, following = cash * ~over, np.where(over, self.rule.ended, following)
        if reached and seen.time < self.rule.dates[-1]:
            self.rule.check_states(seen.time, following)
        return (cash * seen.free if self.claim.has_barrier else cash), following

    def _ahead(self, table: Array, nodes: Array, states: Array) -> Array:
        return _between(table, nodes, states) * (states != self.rule.ended)

    def chosen(self, seen: Seen, states: Array, reached: bool = True) -> tuple[Array, Array]:
        cash, following = self._choices(seen, states, reached)
        if seen.time not in self.fits:
            return cash[0], following[0]
        nodes, fit = self.fits[seen.time]
        worth = cash + self._ahead(fit(seen.prices, seen.factors), nodes, following)
        best = worth.argmax(axis=0)[None]
        return np.take_along_axis(cash, best, 0)[0], np.take_along_axis(following, best, 0)[0]

    def learn(self, pilot: list[Seen], at_end: Array, rng: Random) -> None:
        """Fit the choices. `at_end` are the paths' discounts for what is due at expiry."""
        paths, choosing = at_end.size, set[float]()
        # Each path leans its own way, so that together they reach the extreme states too.
        states, leanings = np.full(paths, float(self.rule.start)), rng.random(paths)
        #: For each date, the paths and some of their states before it.
        dates: list[tuple[Seen, Array]] = []
        for seen in (seen for seen in pilot if seen.time in self.dates):
            reached = np.unique(states)
            some = np.unique(np.linspace(0, reached.size - 1, _STATES).round().astype(int))
            dates.append((seen, reached[some]))
            following = self._choices(seen, states)[1]
            choosing.update([seen.time] * (len(following) > 1))
            states = following[rng.binomial(len(following) - 1, leanings), np.arange(paths)]
        values, later = np.zeros((paths, 1)), np.zeros(1)
        for seen, nodes in reversed(dates) if choosing else ():
            if seen.time in choosing:
                fit = Fit(seen.prices, seen.factors, values / seen.discounts[:, None])
                self.fits[seen.time] = later, fit
            cash, following = self.chosen(seen, nodes[:, None], False)
            cash = cash * (at_end if self.late(seen.time) else seen.discounts)
            values, later = (cash + self._ahead(values, later, following)).T, nodes


def _struck(claim: Claim) -> list[Claim]:
    """The claim with each of its strikes."""
    if claim.rule is None or claim.rule.restruck is None or not np.ndim(claim.payoff.strikes):
        return [claim]
    return [claim.with_strikes(strike) for strike in claim.payoff.strikes.tolist()]


class _Ruled(_Policy):
    """A rule and those of its legs, for every strike, on the same paths."""

    def __init__(self, trade: Trade, plan: Plan, steps: int, coarse: bool) -> None:
        claim = trade.claim
        knocks = [part.knock for part in (claim, *claim.legs) if part.has_barrier]
        if len(knocks) > 1 or not all(
            leg.rule and leg.expiry == claim.expiry for leg in claim.legs
        ):
            raise UnsupportedError("legs are simulated as rules with one expiry and one barrier")
        self.holders = [
            _Holder(part, column, trade.spot)
            for column, own in enumerate(_struck(claim))
            for part in (own, *claim.legs)
        ]
        watched = trade._replace(claim=claim._replace(knock=knocks[0])) if knocks else trade
        super().__init__(watched, steps, coarse, set().union(*(h.dates for h in self.holders)))
        rng, pilot = plan.generator(PILOT), list[Seen]()

        def visit(time: float, block: Array, after: bool) -> None:
            if after and time in self.dates:
                pilot.append(self.see(time, block))

        block = self.follower.dynamics.start(rng, pilot_paths(plan, self.follower, len(self.dates)))
        self.follower.walk(rng, block, visit)
        for holder in self.holders:
            holder.learn(pilot, self.follower.discounts(block), rng)
        self.chooses = any(holder.fits for holder in self.holders)
        self.entries += 3 * len(self.holders)

    def draw(self, rng: Random, count: int, also: Visit = plain.unseen) -> Array:
        #: What has been paid, as of today; and what is due at expiry.
        totals = np.zeros((2, count, self.holders[-1].column + 1))
        states = [np.full(count, float(holder.rule.start)) for holder in self.holders]

        def visit(time: float, block: Array, after: bool) -> None:
            also(time, block, after)
            if not (after and time in self.dates):
                return
            seen = self.see(time, block)
            for holder, own in zip(self.holders, states, strict=True):
                if time in holder.dates:
                    (cash, own[:]), late = holder.chosen(seen, own), holder.late(time)
                    totals[int(late), :, holder.column] += cash if late else cash * seen.discounts

        block = self.follower.dynamics.start(rng, count)
        rebates = self.follower.walk(rng, block, visit)
        return totals[0] + totals[1] * self.follower.discounts(block)[:, None] + rebates


def followed(trade: Trade, plan: Plan, steps: int, coarse: bool) -> tuple[Follower, Sampler]:
    """Plain paths of a claim with no underlying. The sampler's `draw` also takes a `Visit`."""
    if not plain.needs_policy(trade.claim):
        return (follower := _follower(trade, steps, coarse, False)), follower.held()
    policy = (_Exercise if trade.claim.rule is None else _Ruled)(trade, plan, steps, coarse)
    return policy.follower, policy.follower.sampler(policy.draw, policy.entries, policy.chooses)
