"""Step a claim back from expiry.

One factor takes Crank-Nicolson steps, and two take Hundsdorfer and Verwer's alternating ones. After
each date, the first two steps are four implicit half steps, which damp its kinks (Rannacher).
American exercise is Ikonen and Toivanen's splitting.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn import _budget
from sojourn._checks import Array
from sojourn.market import NO_DROP
from sojourn.validation.differences.operators import Operators, Split
from sojourn.validation.trade import Trade

_THETA = 0.5 + math.sqrt(3) / 6
_POINTS, _SHARES = np.polynomial.legendre.leggauss(4)


#: From values just before one time, that time and an earlier one: the values just after that.
Advance = Callable[[Array, float, float], Array]


def _inverse(matrix: Any, weight: float, coupled: bool) -> Callable[[Array], Array]:
    from scipy import sparse
    from scipy.linalg import lu_factor, lu_solve
    from scipy.sparse.linalg import splu

    system = sparse.eye_array(matrix.shape[0], format="csc") - weight * matrix
    if 4 * matrix.nnz > matrix.shape[0] ** 2:
        factors = lu_factor(system.toarray())
        return lambda b: lu_solve(factors, b, check_finite=False)
    return splu(system, permc_spec="MMD_AT_PLUS_A" if coupled else "NATURAL").solve


class Step:
    def __init__(self, split: Split, dt: float, damped: bool) -> None:
        self.split, self.dt = split, dt
        self.corrected = split.factor is not None and not damped
        self.weight = dt * (1.0 if damped else _THETA if self.corrected else 0.5)
        self.parts = [part for part in (split.prices, split.factor) if part is not None]
        self.inverses = [_inverse(part, self.weight, split.coupled) for part in self.parts]

    def _rates(self, values: Array, source: Array) -> list[Array]:
        rates = [part @ values for part in self.parts]
        rates[0] += source
        return rates if self.split.mixed is None else [*rates, self.split.mixed @ values]

    def _implicit(self, guess: Array, rates: list[Array], source: Array) -> Array:
        for k, inverse in enumerate(self.inverses):
            guess = inverse(guess + self.weight * ((0 if k else source) - rates[k]))
        return guess

    def __call__(self, values: Array, before: Array, after: Array, push: Array | float) -> Array:
        """`before` and `after` are what the ends add, and `push` is what exercise does."""
        rates = self._rates(values, before)
        guess = values + self.dt * (sum(rates) + push)
        stepped = self._implicit(guess, rates, after)
        if not self.corrected:
            return stepped
        later = self._rates(stepped, after)
        return self._implicit(guess + self.dt / 2 * (sum(later) - sum(rates)), later, after)


class Solution:
    """For one strike."""

    def __init__(self, trade: Trade, operators: Operators) -> None:
        self.trade, self.claim, self.operators = trade, trade.claim, operators
        self.logs, self.prices, self.layers = (
            operators.logs,
            operators.inner,
            operators.factors.size,
        )
        self.floor = np.tile(self.claim.payoff(self.prices), self.layers)
        #: What early exercise added in the last step, for each year.
        self.push: Array | float = 0.0
        self.dates = set(operators.trade.dates())
        self._last_ends: tuple[tuple[float, bool], Array] | None = None

    def _averaged(self, function: Callable[[Array], Array], breaks: list[float]) -> Array:
        """Its value at each node; but beside a kink or a jump, its mean under that node's tent."""
        values, h = np.array(function(self.prices), float), self.operators.h
        cuts = np.log([price for price in breaks if 0 < price < math.inf])
        for i in np.flatnonzero((np.abs(self.logs[1:-1, None] - cuts) < h).any(axis=1)):
            nodes = self.logs[i : i + 3]
            edges = np.union1d(nodes, cuts.clip(nodes[0], nodes[2]))
            points = (edges[:-1, None] + np.diff(edges)[:, None] * (_POINTS + 1) / 2).ravel()
            weights = np.outer(np.diff(edges), _SHARES).ravel() * (h - np.abs(points - nodes[1]))
            values[..., i] = function(np.exp(points)) @ weights / (2 * h * h)
        return values

    def _rebate_discount(self, time: float) -> float:
        trade = self.trade
        return (
            1.0
            if self.claim.knock.at_hit
            else trade.discount(self.claim.expiry) / trade.discount(time)
        )

    def _far(self, prices: Array, time: float, late: bool) -> Array:
        """The value where the noise no longer matters. `late` is just before the date `time`."""
        claim, trade, offset = self.claim, self.trade, self.operators.domain.offset

        def ahead(date: float) -> bool:
            return date > time or (late and date == time)

        def paid(date: float) -> Array:
            forwards = (prices - offset) * math.exp(trade.growth(time, date))
            for when, drop in trade.dividends.items():
                if ahead(when) and when <= date:
                    growth = math.exp(-trade.growth(when, date))
                    forwards = drop.translated(-offset).deflated(growth).after(forwards)
            due = claim.payoff((forwards + offset).clip(0))
            return due * trade.discount(date) / trade.discount(time)

        rights = (
            [time]
            if claim.exercise is None
            else [d for d in claim.exercise.tolist() if ahead(d)][:1]
        )
        values = np.max([paid(date) for date in (claim.expiry, *rights)], axis=0)
        checks: Any = (
            [] if claim.knock.dates is None else claim.knock.dates[claim.knock.dates >= time]
        )
        if (dates := [date for date in checks[:2] if ahead(date)]) and claim.knock.hits(
            prices
        ).all():
            discount = (
                self._rebate_discount(dates[0]) * trade.discount(dates[0]) / trade.discount(time)
            )
            out = discount * claim.rebate(prices)
            return np.maximum(out, claim.payoff(prices)) if claim.american else out
        return values

    def _ends(self, time: float, late: bool) -> Array:
        """How much of 1, the price and the rebate the claim is worth at and beyond each end."""
        when = time, late and time in self.dates  # One step ends where the next begins.
        if self._last_ends is None or self._last_ends[0] != when:
            self._last_ends = when, self._end_weights(*when)
        return self._last_ends[1]

    def _end_weights(self, time: float, late: bool) -> Array:
        weights: list[float] = []
        for wall, log, way in zip(
            self.operators.domain.walls, self.logs[[0, -1]], (-1, 1), strict=True
        ):
            prices = np.exp(log + way * np.array([0.0, 0.3]))
            if wall:
                discount = self._rebate_discount(time)
                weights += [0.0, 0.0, discount]
                if self.claim.american:  # The holder exercises just before a hit that pays less.
                    gain = self.claim.payoff(prices[0]) - discount * self.claim.rebate(prices[0])
                    weights[-3] = max(float(gain), 0.0)
                continue
            near, far = self._far(prices, time, late)
            slope = (far - near) / (prices[1] - prices[0])
            weights += [near - slope * prices[0], slope, 0.0]
        return np.array(weights)

    def _at(self, values: Array, time: float) -> Callable[[Array], Array]:
        """Each layer's values as a function of the price, just after the date `time`."""
        from scipy.interpolate import CubicSpline

        ends, (low, high) = self._ends(time, False), np.exp(self.logs[[0, -1]])

        def outside(prices: Array, side: int) -> Array:
            one, slope, rebate = ends[3 * side : 3 * side + 3]
            return one + slope * prices + (rebate * self.claim.rebate(prices) if rebate else 0.0)

        rows = np.pad(values.reshape(self.layers, -1), ((0, 0), (1, 1)))
        rows[:, 0], rows[:, -1] = outside(np.array([low]), 0), outside(np.array([high]), 1)
        curve = CubicSpline(self.logs, rows, axis=1)

        def function(prices: Array) -> Array:
            inside = curve(np.log(prices.clip(low, high)))
            for side, beyond in enumerate((prices <= low, prices >= high)):
                if beyond.any():
                    inside[:, beyond] = outside(prices[beyond], side)
            return inside

        return function

    def _date(self, later: Callable[[Array], Array], time: float) -> Callable[[Array], Array]:
        """The values just before a date, from those just after it."""
        claim, drop = self.claim, self.trade.dividends.get(time, NO_DROP)
        checked = claim.knock.dates is None or time in claim.knock.dates
        right = claim.exercise is None or time in claim.exercise

        def function(prices: Array) -> Array:
            dropped = np.maximum(drop.after(prices), 0.0)
            values = np.maximum(later(dropped), claim.payoff(dropped) if right else -np.inf)
            if checked and (hit := claim.knock.hits(dropped)).any():
                values[:, hit] = self._rebate_discount(time) * claim.rebate(dropped[hit])
            early = right and (drop or (claim.american and claim.knock.dates is not None and time))
            return np.maximum(values, claim.payoff(prices)) if early else values

        return function

    def _stepper(self, split: Split, dt: float, damped: bool) -> Advance:
        step = Step(split, dt, damped)

        def advance(values: Array, late: float, early: float) -> Array:
            before, after = (split.ends @ self._ends(*at) for at in ((late, True), (early, False)))
            values = step(values, before, after, self.push)
            if self.claim.american:
                free = values - dt * self.push
                values = np.maximum(free, self.floor)
                self.push = (values - free) / dt
            return values

        return advance

    def _final(self, prices: Array) -> Array:
        return np.tile(self.claim.payoff(prices), (self.layers, 1))

    def _exercise_edges(self, later: Callable[[Array], Array], time: float) -> list[float]:
        """Where a Bermudan's holder begins to exercise on this date, in today's layer.

        Left between two nodes, these kinks would give an error that wanders from grid to grid.
        """
        rights = self.claim.exercise
        if rights is None or time not in rights or time == self.claim.expiry:
            return []
        layer = np.abs(self.operators.factors - self.operators.start).argmin()
        paid = self.claim.payoff(self.prices)
        gains = paid - later(self.prices)[layer]
        k = np.flatnonzero((gains[:-1] * gains[1:] < 0) & (paid[:-1] + paid[1:] > 0))
        shares = gains[k] / (gains[k] - gains[k + 1])
        return (self.prices[k] * np.exp(self.operators.h * shares)).tolist()

    def _span(self, values: Array, start: float, end: float, steps: int) -> Array:
        half = np.linspace(end, start, 2 * steps + 1)
        times, damped = np.append(half[:4], half[4::2]).tolist(), 4
        self.push = 0.0
        split: Any = None
        piecewise = self.trade.model._process().is_piecewise
        for k, (late, early) in enumerate(itertools.pairwise(times)):
            _budget.check()
            changing = split is None or not piecewise
            if changing:
                split = self.operators.during(early, late)
            if changing or k == damped:
                advance = self._stepper(split, late - early, k < damped)
            values = advance(values, late, early)
        return values

    def value(self, counts: list[int]) -> float:
        """Today's, with these numbers of steps between the trade's dates."""
        claim, dates, later = self.claim, self.trade.dates(), self._final
        knock = self.trade.claim.knock
        kinks = [*np.ravel(claim.payoff.strikes).tolist(), *claim.payoff.kinks]
        for (start, end), steps in list(zip(itertools.pairwise(dates), counts, strict=True))[::-1]:
            drop = self.trade.dividends.get(end, NO_DROP)
            edges = *kinks, knock.lower, knock.upper, *self._exercise_edges(later, end)
            breaks = [drop.before(price) for price in edges]
            values = self._averaged(self._date(later, end), breaks).ravel()
            later = self._at(self._span(values, start, end, steps), start)  # type: ignore[assignment]
            kinks = kinks if claim.exercise is not None and start in claim.exercise else []
        today = self._date(later, 0.0)(np.array([self.trade.spot]))[-self.layers :, 0]
        factors, first = self.operators.factors, self.operators.start
        if first in factors:
            return float(today[factors == first][0])
        from scipy.interpolate import CubicSpline

        return float(CubicSpline(factors, today)(first))
