"""Follow a contract along simulated paths."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sojourn import models
from sojourn._checks import Array
from sojourn.contracts.claim import NO_DATES, SAME_TIME, Claim, Stage
from sojourn.contracts.statistics import Average, Extremum, Recurrence, Sum
from sojourn.errors import InputError, UnsupportedError
from sojourn.models.base import OneFactor
from sojourn.models.discounting import Discounting
from sojourn.models.switching import Switching
from sojourn.validation.simulation import additive, kernels, local, signed, states, three_halves
from sojourn.validation.simulation.dynamics import UNWATCHED, Dynamics, Random
from sojourn.validation.simulation.kernels import (
    ACCRUED,
    FACTOR,
    HIT_ACCRUED,
    HIT_TIME,
    HIT_X,
    RECOVERED,
    SEEN,
    STAY,
    Watch,
    X,
)
from sojourn.validation.simulation.sampling import Draw, Sampler
from sojourn.validation.trade import Trade

#: A run that measures the bias takes this many times fewer steps.
COARSER = 4
#: It sees the paths on each date, and is told that it is after any dividend. It also sees them just
#: before one.
Visit = Callable[[float, Array, bool], None]

_KINDS: list[tuple[Any, Callable[[Trade, int], Dynamics]]] = [
    (models.VGSato, additive.Sato),
    (models.BlackScholes | models.Levy, additive.Levy),
    (models.Additive, additive.Tabulated),
    (models.DiscreteRegimeSwitching, additive.DatedRegimes),
    (Switching, additive.Regimes),
    (models.Heston, additive.SquareRoot),
    (models.PiecewiseHeston | models.HestonLocalVol, local.ChangingHeston),
    (models.ThreeHalves, three_halves.Spikes),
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
    if isinstance(model, models.Bachelier):
        return signed.Normal(trade, steps)
    if isinstance(model, models.Displaced) and model.shift:
        return signed.Shifted(trade, steps)
    for kind, make in _KINDS:
        if isinstance(model, kind):
            return make(trade, steps)
    raise UnsupportedError(f"there is no way to simulate {type(model).__name__}")


def needs_policy(claim: Claim) -> bool:
    early = claim.exercise is None or (claim.exercise < claim.expiry).any()
    return bool(early or claim.rule or claim.underlying)


def unseen(time: float, block: Array, after: bool) -> None:
    """The `Visit` that does nothing."""


def step_counts(dates: list[float], steps: int, coarse: bool) -> list[int]:
    """For each span between dates. The fine counts are exactly `COARSER` times the coarse."""
    shares = np.diff(dates) / (dates[-1] or 1.0)
    counts = np.ceil(shares * steps / COARSER - 1e-9).clip(1).astype(int)
    return (counts * (1 if coarse else COARSER)).tolist()


class Follower:
    #: The most columns of `factors`.
    features = 1

    def __init__(
        self, trade: Trade, dynamics: Dynamics, steps: int, coarse: bool, policy: bool = False
    ) -> None:
        """A claim with choices or a rule needs a `policy` to follow its `walk`."""
        self.trade, self.claim, self.dynamics = trade, trade.claim, dynamics
        claim, path = trade.claim, trade.claim.statistic
        if needs_policy(claim) and not policy:
            raise UnsupportedError(
                "early exercise, rules and compound options are simulated by method='plain' alone"
            )
        if (
            isinstance(dynamics, states.Chain)
            and dynamics.lattice.values.min() <= 0
            and (
                isinstance(path, Sum | Recurrence) or getattr(path, "geometric", 0) or claim.floats
            )
        ):
            raise InputError("states must be above 0 for returns, a ratio or a geometric average")
        self.dates, stages = trade.dates(), self._schedule()
        places = np.searchsorted([stage.end for stage in stages[:-1]], self.dates).tolist()
        closed = Stage(trade.opens, dates=NO_DATES)
        #: The one that holds up to each date.
        self.stages = [
            stages[k] if time > trade.opens else closed
            for k, time in zip(places, self.dates, strict=True)
        ]
        watches = {self._watch(stage) for stage in stages}
        self.continuous = watches != {UNWATCHED}
        exact = isinstance(dynamics, states.Chain) or all(map(self._exact, watches))
        self.counts = (
            [1] * (len(self.dates) - 1) if exact else step_counts(self.dates, steps, coarse)
        )
        #: Up to a later payment, for paths with their own rate.
        self.late_steps = 0
        if claim.payment is not None and dynamics.discounts:
            self.late_steps = math.ceil(dynamics.steps * (1 - claim.expiry / claim.payment))
        self.steps = 0 if exact else sum(self.counts) + self.late_steps
        lists = [stage.dates for stage in stages] if path is None else [path.times]
        own = [time for each in lists if each is not None for time in each.tolist()]
        self.marks = {time: k for k, time in enumerate(own)}
        self.dividend_dates = {time for own in trade.assets or (trade,) for time in own.dividends}
        self.bonds = None
        if claim.bond is not None and isinstance(dynamics, states.Chain):
            self.bonds = dynamics.bond_values()

    def _schedule(self) -> Sequence[Stage]:
        return self.claim.knock.schedule(self.claim.expiry)

    @property
    def _timed(self) -> bool:
        """Whether the time of a hit matters."""
        return self.claim.knock.at_hit and self.claim.rebate_size() > 0

    def _exact(self, watch: Watch) -> bool:
        mode, lower, upper = watch
        if mode == kernels.NOTHING:
            return self.dynamics.exact
        simple = mode < kernels.AREA and not (self._timed or math.isfinite(upper - lower))
        return self.dynamics.bridged and simple

    def _levels(self, stage: Stage) -> tuple[float, float]:
        return self.dynamics.levels(stage.lower, stage.upper)

    def _watch(self, stage: Stage) -> Watch:
        path, clock = self.claim.statistic, self.claim.knock.clock
        if stage.dates is None and (stage.lower or stage.upper < math.inf):
            if clock is None:
                return kernels.BARRIER, *self._levels(stage)
            mode = kernels.LONGEST_STAY if clock.resets else kernels.TIME_BEYOND
            return mode, *self._levels(stage)
        mode = kernels.NOTHING
        if isinstance(path, Extremum) and path.times is None:
            mode = kernels.HIGHEST if path.way > 0 else kernels.LOWEST
        elif isinstance(path, Average) and path.times is None:
            mode = kernels.LOG_AREA if path.geometric else kernels.AREA
        return mode, *UNWATCHED[1:]

    def now(self, block: Array) -> Array:
        """The price, or the state of a model that has none."""
        if isinstance(self.dynamics, states.Rates):
            return self.dynamics.value(block, self.dynamics.names[0])
        return self.dynamics.price(block[:, X])

    def factors(self, time: float, block: Array) -> Array:
        """Columns on which the value of waiting depends, besides the price."""
        return block[:, [FACTOR]]

    def _log(self, block: Array) -> Array:
        return block[:, X].copy() if self.dynamics.logs else np.log(self.now(block))

    def _look(self, block: Array, stage: Stage, time: float) -> None:
        """Check the barrier or the extremum against the price now, or start the clock."""
        path, x = self.claim.statistic, block[:, X] if self.dynamics.logs else self.now(block)
        lower, upper = self._levels(stage)
        beyond = (x <= lower) | (x >= upper)
        if isinstance(path, Extremum):
            block[:, SEEN] = (np.maximum if path.way > 0 else np.minimum)(block[:, SEEN], x)
        elif (clock := self.claim.knock.clock) is not None:
            block[:, SEEN] = block[:, STAY] = clock.elapsed * (beyond | (not clock.resets))
        else:
            hit = beyond & (block[:, HIT_TIME] > time)
            block[hit, HIT_TIME], block[hit, HIT_X] = time, x[hit]
            block[hit, HIT_ACCRUED] = block[hit, ACCRUED]

    def _pay_dividends(self, block: Array, rng: Random, stage: Stage, time: float) -> None:
        ends = self.dynamics.coordinates(self.trade.dividends[time].after(self.now(block)))
        self.dynamics.move(block, rng, self._watch(stage), ends, 0.0, time, 0.0)

    def draw(self, rng: Random, count: int, visit: Visit = unseen) -> Array:
        return self.walk(rng, self.dynamics.start(rng, count), visit)

    def walk(self, rng: Random, block: Array, visit: Visit) -> Array:
        """Take these paths from today to the payment. Returns what each pays if it is held."""
        path, total = self.claim.statistic, np.zeros(len(block))
        if isinstance(path, Extremum):
            level = self.trade.spot if path.level is None else path.level
            block[:, SEEN] = self.dynamics.coordinate(level)
        if isinstance(path, Average):
            total += path.known + path.spot * (self._log if path.geometric else self.now)(block)
        logs = [self._log(block)] if isinstance(path, Sum | Recurrence) else []
        if isinstance(path, Sum) and path.previous is not None:
            logs[0][:] = math.log(path.previous)
        spans, before = itertools.pairwise([0.0, *self.dates]), None
        for (start, time), steps, stage in zip(spans, [0, *self.counts], self.stages, strict=True):
            if stage is not before:
                before, watch = stage, self._watch(stage)
                if watch != UNWATCHED:
                    self._look(block, stage, start)
            # Two schedules may hold the same date, but for rounding.
            if steps and (time - start > SAME_TIME or not start):
                self.dynamics.advance(block, rng, watch, start, time, steps)
            if time in self.dividend_dates:
                visit(time, block, False)
                self._pay_dividends(block, rng, stage, time)
            if (mark := self.marks.get(time)) is None:
                pass
            elif isinstance(path, Average):
                total += path.weights[mark] * (self._log if path.geometric else self.now)(block)
            elif isinstance(path, Sum | Recurrence):
                logs.append(self._log(block))
                if isinstance(path, Sum):
                    total += path.term(logs[1] - logs.pop(0))
            else:
                self._look(block, stage, time)
            if time == self.trade.opens:
                block[:, RECOVERED] = 0.0
            visit(time, block, True)
        if isinstance(path, Recurrence):
            total = path.of(np.diff(logs, axis=0))[0]
        return self._settle(rng, block, total)

    def underlying(self, block: Array, total: Array) -> Array:
        claim, path = self.claim, self.claim.statistic
        if claim.bond is not None:
            dynamics: Any = self.dynamics
            states = block[:, FACTOR].astype(int)
            return dynamics.bond_values(block) if self.bonds is None else self.bonds[states]
        if isinstance(path, Average):
            if path.times is None:
                if not claim.expiry:
                    return self.now(block)
                total = total + path.share * block[:, SEEN] / claim.expiry
            return np.exp(total) if path.geometric else total
        if isinstance(path, Extremum):
            return self.dynamics.price(block[:, SEEN])
        return self.now(block) if path is None else total

    def touched(self, block: Array) -> Any:
        """Which paths reached a continuous barrier with no jump, after it began to be watched."""
        levels = [self._levels(stage) for stage in self.stages if stage.dates is None]
        exactly = np.isin(block[:, HIT_X], levels) & (self.dynamics.logs or self.dynamics.signed)
        return exactly & np.isfinite(block[:, HIT_TIME]) & (block[:, HIT_TIME] > 0)

    def discounts(self, block: Array) -> Array:
        """For what is due at expiry, on paths that have finished their `walk`."""
        return self.trade.due() * np.exp(-block[:, ACCRUED])

    def _payoffs(self, block: Array, values: Array) -> Array:
        claim, path = self.claim, self.claim.statistic
        if claim.rule is not None:
            return np.zeros((len(block), 1))
        if isinstance(path, Extremum) and path.floating:
            return path.way * (values - self.now(block))[:, None]
        if claim.floats and self.dynamics.signed:
            return claim.payoff.with_strikes(0.0).at_states(self.now(block) - values)
        if claim.floats:  # An average of zero is that of a price which has ended there.
            return values[:, None] * self.trade.paid(self.now(block) / np.where(values, values, 1))
        paid = self.trade.paid(values)
        if claim.payment is not None and claim.bond is not None and claim.bond.riskless:
            return paid / values[:, None]
        return paid

    def _settle(self, rng: Random, block: Array, total: Array) -> Array:
        claim, values = self.claim, self.underlying(block, total)
        hit = np.isfinite(block[:, HIT_TIME])
        if (clock := claim.knock.clock) is None:
            weights = hit == claim.knocks_in
        else:
            weights = np.abs(claim.knocks_in - clock.weight(block[:, SEEN]))
        if (pays := weights > 0).all():
            samples = weights[:, None] * self._payoffs(block, values)
        else:  # A payoff need not be defined where the option is dead.
            samples = np.zeros((len(block), np.size(claim.payoff.strikes)))
            if pays.any():
                samples[pays] = weights[pays, None] * self._payoffs(block[pays], values[pays])
            samples[~pays] = claim.rebate(self.dynamics.price(block[~pays, HIT_X]))[:, None]
        if self.late_steps:
            late = claim.expiry, claim.paid_at(claim.expiry), self.late_steps
            self.dynamics.advance(block, rng, UNWATCHED, *late)
        discounts = self.discounts(block)
        if claim.knock.at_hit:
            early = self.trade.discount(block[hit, HIT_TIME])
            discounts[hit] = early * np.exp(-block[hit, HIT_ACCRUED])
        return discounts[:, None] * samples + claim.pays_recovery * block[:, RECOVERED, None]

    def sampler(self, draw: Draw, entries: int, lower_bound: bool = False) -> Sampler:
        """`entries` are the numbers that a path holds, besides one for each strike."""
        events = 1 + sum(self.counts) * max(len(self.trade.assets), 1) + self.dynamics.events
        entries += np.size(self.claim.payoff.strikes) + self.dynamics.extra_entries
        return Sampler(draw, events, entries, self.steps, lower_bound=lower_bound)

    def held(self) -> Sampler:
        """Of a claim that needs no policy."""
        kept = len(self.dates) * isinstance(self.claim.statistic, Recurrence)
        return self.sampler(self.draw, kept)


def follower(trade: Trade, steps: int, coarse: bool, policy: bool = False) -> Follower:
    dynamics = dynamics_of(trade, steps // (COARSER if coarse else 1))
    return Follower(trade, dynamics, steps, coarse, policy)


def sampler(trade: Trade, steps: int, coarse: bool = False) -> Sampler:
    return follower(trade, steps, coarse).held()
