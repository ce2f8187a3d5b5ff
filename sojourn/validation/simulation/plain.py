"""Follow a contract along simulated paths."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn import models
from sojourn._checks import Array
from sojourn.contracts.claim import Claim
from sojourn.contracts.statistics import Average, Extremum, Recurrence, Sum
from sojourn.errors import InputError, UnsupportedError
from sojourn.models.base import OneFactor
from sojourn.models.discounting import Discounting
from sojourn.models.switching import Switching
from sojourn.validation.simulation import additive, kernels, local, states
from sojourn.validation.simulation.dynamics import UNWATCHED, Dynamics, Random
from sojourn.validation.simulation.kernels import (
    ACCRUED,
    DEAD,
    FACTOR,
    HIT_ACCRUED,
    HIT_TIME,
    HIT_X,
    RECOVERED,
    SEEN,
    Watch,
    X,
)
from sojourn.validation.simulation.sampling import Sampler
from sojourn.validation.trade import Trade

#: A run that measures the bias takes this many times fewer steps.
COARSER = 4

_KINDS: list[tuple[Any, Callable[[Trade, int], Dynamics]]] = [
    (models.VGSato, additive.Sato),
    (models.BlackScholes | models.Levy, additive.Levy),
    (models.Additive, additive.Tabulated),
    (models.DiscreteRegimeSwitching, additive.DatedRegimes),
    (Switching, additive.Regimes),
    (models.Heston, additive.SquareRoot),
    (models.TwoFactor, local.TwoFactors),
    (models.LocalLevy, local.ScaledJumps),
    (models.LocalJumps, local.OwnJumps),
    (OneFactor, local.Local),
]


def dynamics_of(trade: Trade, steps: int) -> Dynamics:
    model = trade.model
    if isinstance(model, Discounting):
        return (states.Chain if model._finite else states.Rates)(trade, steps)
    if (
        isinstance(model, models.CEV)
        and model.beta < 0.99
        and model.sigma * trade.spot ** (model.beta - 1) > 1e-4
    ):
        return local.Bessel(trade, steps)
    for kind, make in _KINDS:
        if isinstance(model, kind):
            return make(trade, steps)
    raise UnsupportedError(f"there is no way to simulate {type(model).__name__}")


def needs_policy(claim: Claim) -> bool:
    return bool(claim.exercise is None or (claim.exercise < claim.expiry).any() or claim.rule)


def step_counts(dates: list[float], steps: int, coarse: bool) -> list[int]:
    """For each span between dates. The fine counts are exactly `COARSER` times the coarse."""
    shares = np.diff(dates) / (dates[-1] or 1.0)
    counts = np.ceil(shares * steps / COARSER - 1e-9).clip(1).astype(int)
    return (counts * (1 if coarse else COARSER)).tolist()


class Follower:
    def __init__(
        self, trade: Trade, dynamics: Dynamics, steps: int, coarse: bool, policy: bool = False
    ) -> None:
        """A claim with choices or a rule needs a `policy` to follow its `walk`."""
        self.trade, self.claim, self.dynamics = trade, trade.claim, dynamics
        claim, path = trade.claim, trade.claim.statistic
        if needs_policy(claim) and not policy:
            raise UnsupportedError("early exercise and rules are simulated by method='plain' alone")
        self.dates, self.watch = trade.dates(), self._watch()
        if (
            isinstance(dynamics, states.Chain)
            and dynamics.lattice.values.min() <= 0
            and (isinstance(path, Sum | Recurrence) or getattr(path, "geometric", False))
        ):
            raise InputError("states must be above 0 for returns or a geometric average")
        mode, lower, upper = self.watch
        timed = claim.knock.at_hit and claim.rebate_size() > 0
        simple = mode < kernels.AREA and not (timed or math.isfinite(upper - lower))
        exact = dynamics.exact if mode == kernels.NOTHING else dynamics.bridged and simple
        exact |= isinstance(dynamics, states.Chain)
        self.counts = (
            [1] * (len(self.dates) - 1) if exact else step_counts(self.dates, steps, coarse)
        )
        self.steps = 0 if exact else sum(self.counts)
        own = getattr(path, "times", claim.knock.dates)
        self.marks = {} if own is None else {time: k for k, time in enumerate(own.tolist())}
        self.bonds = None
        if claim.bond is not None and isinstance(dynamics, states.Chain):
            self.bonds = dynamics.bond_values()

    def _coordinate(self, price: float) -> float:
        return math.log(price) if self.dynamics.logs else price

    def _watch(self) -> Watch:
        claim, path = self.claim, self.claim.statistic
        if claim.has_barrier and claim.knock.dates is None:
            lower = self._coordinate(claim.knock.lower) if claim.knock.lower else -math.inf
            return kernels.BARRIER, lower, self._coordinate(claim.knock.upper)
        mode = kernels.NOTHING
        if isinstance(path, Extremum) and path.times is None:
            mode = kernels.HIGHEST if path.way > 0 else kernels.LOWEST
        elif isinstance(path, Average) and path.times is None:
            mode = kernels.LOG_AREA if path.geometric else kernels.AREA
        return mode, *UNWATCHED[1:]

    def _value(self, x: Array) -> Array:
        return np.where(x > DEAD, np.exp(x.clip(max=300)), 0.0) if self.dynamics.logs else x

    def _now(self, block: Array) -> Array:
        if isinstance(self.dynamics, states.Rates):
            return self.dynamics.value(block, self.dynamics.names[0])
        return self._value(block[:, X])

    def _log(self, block: Array) -> Array:
        return block[:, X].copy() if self.dynamics.logs else np.log(self._now(block))

    def _look(self, block: Array, time: float) -> None:
        """Check the barrier, or the extremum, against today's price."""
        path, x = self.claim.statistic, block[:, X] if self.dynamics.logs else self._now(block)
        if isinstance(path, Extremum):
            block[:, SEEN] = (np.maximum if path.way > 0 else np.minimum)(block[:, SEEN], x)
        elif self.claim.has_barrier:
            lower = (
                self._coordinate(self.claim.knock.lower) if self.claim.knock.lower else -math.inf
            )
            hit = ((x <= lower) | (x >= self._coordinate(self.claim.knock.upper))) & (
                block[:, HIT_TIME] > time
            )
            block[hit, HIT_TIME], block[hit, HIT_X] = time, x[hit]
            block[hit, HIT_ACCRUED] = block[hit, ACCRUED]

    def draw(self, rng: Random, count: int) -> Array:
        return self.walk(rng, count, lambda time, block, after: None)

    def walk(self, rng: Random, count: int, visit: Callable[[float, Array, bool], None]) -> Array:
        """What each path pays if it is held to the end.

        `visit` sees the paths on each date, and is told that it is after any dividend. It also
        sees them just before one.
        """
        path, block = self.claim.statistic, self.dynamics.start(rng, count)
        always, total = self.watch[0] != kernels.NOTHING, np.zeros(count)
        if isinstance(path, Extremum):
            block[:, SEEN] = self._coordinate(path.level or self.trade.spot)
        if isinstance(path, Average):
            total += path.known + path.spot * (self._log if path.geometric else self._now)(block)
        logs = [self._log(block)] if isinstance(path, Sum | Recurrence) else []
        if always:
            self._look(block, 0.0)
        spans = zip(itertools.pairwise(self.dates), self.counts, strict=True)
        for (start, time), steps in [((0.0, 0.0), 0), *spans]:
            if steps:
                self.dynamics.advance(block, rng, self.watch, start, time, steps)
            if drop := self.trade.dividends.get(time):
                visit(time, block, False)
                left = drop.after(self._now(block))
                block[:, X] = np.where(left > 0, np.log(np.maximum(left, 1e-300)), DEAD)
                if always:
                    self._look(block, time)
            if (mark := self.marks.get(time)) is None:
                pass
            elif isinstance(path, Average):
                total += path.weights[mark] * (self._log if path.geometric else self._now)(block)
            elif isinstance(path, Sum | Recurrence):
                logs.append(self._log(block))
                if isinstance(path, Sum):
                    total += path.term(logs[1] - logs.pop(0))
            else:
                self._look(block, time)
            visit(time, block, True)
        if isinstance(path, Recurrence):
            total = path.of(np.diff(logs, axis=0))[0]
        return self._settle(block, total)

    def underlying(self, block: Array, total: Array) -> Array:
        claim, path = self.claim, self.claim.statistic
        if claim.bond is not None:
            dynamics: Any = self.dynamics
            states = block[:, FACTOR].astype(int)
            return dynamics.bond_values(block) if self.bonds is None else self.bonds[states]
        if isinstance(path, Average):
            if path.times is None:
                if not claim.expiry:
                    return self._now(block)
                total = block[:, SEEN] / claim.expiry
            return np.exp(total) if path.geometric else total
        if isinstance(path, Extremum):
            return self._value(block[:, SEEN])
        return self._now(block) if path is None else total

    def _settle(self, block: Array, total: Array) -> Array:
        claim, trade, values = self.claim, self.trade, self.underlying(block, total)
        discounts = (trade.discount(claim.expiry) * np.exp(-block[:, ACCRUED]))[:, None]
        if isinstance(claim.statistic, Extremum) and claim.statistic.floating:
            return discounts * claim.statistic.way * (values - self._now(block))[:, None]
        if not claim.has_barrier:
            return discounts * trade.paid(values) + claim.pays_recovery * block[:, RECOVERED, None]
        hit = np.isfinite(block[:, HIT_TIME])
        pays = hit if claim.knocks_in else ~hit
        samples = np.zeros((len(block), np.size(claim.payoff.strikes)))
        if pays.any():
            samples[pays] = trade.paid(values[pays])
        if not pays.all():
            samples[~pays] = claim.rebate(self._value(block[~pays, HIT_X]))[:, None]
        if claim.knock.at_hit:
            early = trade.discount(block[hit, HIT_TIME]) * np.exp(-block[hit, HIT_ACCRUED])
            discounts[hit, 0] = early
        return discounts * samples


def sampler(trade: Trade, steps: int, coarse: bool = False) -> Sampler:
    dynamics = dynamics_of(trade, steps // (COARSER if coarse else 1))
    follower = Follower(trade, dynamics, steps, coarse)
    entries = np.size(trade.claim.payoff.strikes)
    entries += len(follower.dates) * isinstance(trade.claim.statistic, Recurrence)
    return Sampler(
        follower.draw, 1 + sum(follower.counts) + dynamics.events, entries, follower.steps
    )
