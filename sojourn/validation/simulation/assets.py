"""Paths of several correlated diffusions, and the following of a claim along them.

Each asset has a column of the block, after the usual ones, and takes the step that it would take
alone. X holds the claim's combination of their prices, so payoffs and rules read it as one price.
"""

import math
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from sojourn._checks import Array
from sojourn._floats import SMALL
from sojourn.contracts.claim import NEVER, Stage
from sojourn.market import joined
from sojourn.models.process import required
from sojourn.validation.simulation.dynamics import UNWATCHED, Diffusing, Dynamics, Random
from sojourn.validation.simulation.kernels import BARRIER, COLUMNS, HIT_TIME, HIT_X, SEEN, Watch, X
from sojourn.validation.simulation.local import Local
from sojourn.validation.simulation.plain import Follower, dynamics_of
from sojourn.validation.trade import Trade

#: An eigenvalue of the correlations below this is a rounded zero.
_LEAST_EIGENVALUE = 1e-10
#: A bridge whose chance of a hit has a logarithm below minus this is not asked.
_REMOTE = 40.0
#: A step holds about this many arrays with a column for each asset.
_COPIES = 6


def _alone(trade: Trade, steps: int) -> Diffusing:
    dynamics = dynamics_of(trade, steps)
    return dynamics if isinstance(dynamics, Diffusing) else Local(trade, steps)


class Correlated(Dynamics):
    logs, signed = False, True

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        self.parts = [_alone(asset, steps) for asset in trade.assets]
        self.combination, self.correlation = required(trade.claim.combination), self.model._matrix()
        values, vectors = np.linalg.eigh(self.correlation)
        root = (vectors * np.sqrt(values.clip(0.0)))[:, values > _LEAST_EIGENVALUE]
        self.root = root / np.linalg.norm(root, axis=1, keepdims=True)
        self.exact = all(part.of_endpoint for part in self.parts)
        self.extra_entries = _COPIES * len(self.parts)

    def start(self, rng: Random, count: int) -> Array:
        block = np.zeros((count, COLUMNS + len(self.parts)), order="F")
        block[:, COLUMNS:] = [part.coordinate(part.trade.spot) for part in self.parts]
        block[:, X], block[:, HIT_TIME] = self.trade.spot, math.inf
        return block

    def prices(self, places: Array) -> Array:
        """From coordinates, which like them have a column for each asset."""
        return np.array([part.price(x) for part, x in zip(self.parts, places.T, strict=True)]).T

    def _noises(self, rng: Random, count: int) -> Array:
        """A row for each asset."""
        return self.root @ rng.standard_normal((self.root.shape[1], count))

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        places = block[:, COLUMNS:].T
        ends, variances = np.empty((2, *places.shape))
        for stretches in zip(*(x.stretches(start, end, steps) for x in self.parts), strict=True):
            for k, noise in enumerate(self._noises(rng, len(block))):
                ends[k], variances[k] = self.parts[k].step(places[k], noise, rng, *stretches[k])
            if watch != UNWATCHED:
                time, dt, _ = stretches[0]
                self._bridge(block, rng, watch, ends, variances + SMALL, time + dt / 2)
            places[:] = ends
        block[:, X] = self.combination(self.prices(places.T))

    def _bridge(
        self, block: Array, rng: Random, watch: Any, ends: Array, variances: Array, time: float
    ) -> None:
        """Each asset meets a barrier with its own bridge's probability.

        The draws are joined by a normal copula with the assets' correlations. That is exact at 0
        and ±1, and otherwise errs only on the paths that are near two barriers in one step.
        """
        starts, levels = block[:, COLUMNS:].T, np.array(watch[1:])
        sides, assets = np.nonzero(np.isfinite(levels))
        ways, levels = 1 - 2 * sides[:, None], levels[sides, assets]
        before, after = (ways * (x[assets] - levels[:, None]) for x in (starts, ends))
        exponents = 2 * before * after.clip(0.0) / variances[assets]
        rows = np.flatnonzero((exponents < _REMOTE).any(axis=0) & np.isinf(block[:, HIT_TIME]))
        hits = log_ndtr(ways * self._noises(rng, rows.size)[assets]) < -exponents[:, rows]
        rows, first = rows[hits.any(axis=0)], hits.argmax(axis=0)[hits.any(axis=0)]
        block[rows, HIT_TIME] = time
        # An American may be exercised at the hit, with the others about where that drags them.
        own, middles = (assets[first], np.arange(rows.size)), (starts + ends)[:, rows] / 2
        spreads = np.sqrt(variances[:, rows])
        shock = (levels[first] - middles[own]) / spreads[own]
        places = middles + self.correlation[:, own[0]] * spreads * shock
        block[rows, HIT_X], block[rows, SEEN] = self.combination(self.prices(places.T)), 1.0


class Several(Follower):
    """Its stages have a level for each asset, and SEEN marks a path that diffused onto one."""

    dynamics: Correlated
    #: The most columns of `factors`.
    features = 6

    def _schedule(self) -> list[Stage]:
        """The assets' barriers are watched on the same dates, but may step at different times."""
        expiry, knocks = (
            self.claim.expiry,
            self.claim.knock.each or [NEVER] * len(self.trade.assets),
        )
        schedules = [knock.schedule(expiry) for knock in knocks]
        stages, start, places = [], -math.inf, [0] * len(knocks)
        for end in sorted({stage.end for schedule in schedules for stage in schedule}):
            places = [k + (own[k].end < end) for k, own in zip(places, schedules, strict=True)]
            _, lower, upper, lists = zip(*map(tuple.__getitem__, schedules, places), strict=True)
            dates = next((x[(x > start) & (x <= end)] for x in lists if x is not None), None)
            stages.append(Stage(end, lower, upper, dates))  # type: ignore[arg-type]
            start = end
        return stages

    def _levels(self, stage: Any) -> Any:
        each = zip(self.dynamics.parts, stage.lower, stage.upper, strict=True)
        return tuple(zip(*(part.levels(lower, upper) for part, lower, upper in each), strict=True))

    def _watch(self, stage: Stage) -> Watch:
        lower, upper = self._levels(stage)
        watched = stage.dates is None and np.isfinite([lower, upper]).any()
        return (BARRIER, lower, upper) if watched else UNWATCHED

    def _exact(self, watch: Watch) -> bool:
        if watch == UNWATCHED or not self.dynamics.exact:
            return self.dynamics.exact
        assets = np.nonzero(np.isfinite(watch[1:]))[1]
        return assets.size == 1 and self.dynamics.parts[assets[0]].bridged and not self._timed

    def _look(self, block: Array, stage: Stage, time: float) -> None:
        (lower, upper), places = self._levels(stage), block[:, COLUMNS:]
        beyond = ((places <= lower) | (places >= upper)).any(axis=1)
        block[beyond & (block[:, HIT_TIME] > time), HIT_TIME] = time

    def _pay_dividends(self, block: Array, rng: Random, stage: Stage, time: float) -> None:
        places = block[:, COLUMNS:]
        for part, own in zip(self.dynamics.parts, places.T, strict=True):
            if drop := part.trade.dividends.get(time):
                own[:] = part.coordinates(drop.after(part.price(own)))
        block[:, X] = self.dynamics.combination(self.dynamics.prices(places))
        if stage.dates is None:
            self._look(block, stage, time)

    def touched(self, block: Array) -> Any:
        return block[:, SEEN] > 0

    def factors(self, time: float, block: Array) -> Array:
        """What the value of waiting depends on besides X: a few columns, however many the assets.

        They are the drift and the deviation of X up to expiry; for a best or worst, the values of
        exchanging the leader for its rivals; and about how likely it is that no barrier is hit.
        """
        if self.claim.rule is not None:  # None on several assets leaves the holder a choice.
            return super().factors(time, block)
        dynamics, places, expiry = self.dynamics, block[:, COLUMNS:], self.claim.expiry
        prices, way = dynamics.prices(places), dynamics.combination.way
        weights = required(dynamics.combination.weights)
        gains, spreads = np.empty_like(prices), np.empty_like(prices)
        for k, part in enumerate(dynamics.parts):
            drop = joined(x for when, x in part.trade.dividends.items() if when >= time)
            forwards = drop.after(prices[:, k] * math.exp(part.trade.growth(time, expiry)))
            gains[:, k] = forwards - prices[:, k]
            spreads[:, k] = part.volatility(places[:, k], time) * math.sqrt(expiry - time)
        moves = weights * spreads * np.where([part.logs for part in dynamics.parts], prices, 1.0)
        if way:
            gaps = way * (block[:, X, None] - weights * prices)
            leader = np.arange(len(block)), gaps.argmin(axis=1)
            columns = [(weights * gains)[leader], own := moves[leader]]
            shared = dynamics.correlation[leader[1]] * own[:, None]
            apart = np.sqrt((own[:, None] ** 2 + moves * (moves - 2 * shared)).clip(SMALL))
            exchanges = _exchange(gaps, apart)
            nearest = np.arange(len(block)), exchanges.argmax(axis=1)
            soon = _exchange(gaps[nearest], apart[nearest] / 3)
            columns += [exchanges[nearest], soon, exchanges.sum(axis=1) - exchanges[nearest]]
        else:
            variances = ((moves @ dynamics.correlation) * moves).sum(axis=1)
            columns = [gains @ weights, np.sqrt(variances.clip(0.0))]
        if self.claim.has_barrier and not self.claim.knocks_in:
            lower, upper = self._levels(self.stages[self.dates.index(time)])
            room = np.minimum(places - lower, upper - places).clip(0.0)
            columns.append(np.tanh(room / (spreads + SMALL)).prod(axis=1))
        return np.column_stack(columns)


def _exchange(gaps: Array, deviations: Array) -> Array:
    """Bachelier's value of a call that is out of the money by each gap."""
    d = (gaps / deviations).clip(max=_REMOTE)
    return deviations * (np.exp(-d * d / 2) / math.sqrt(2 * math.pi) - d * ndtr(-d))
