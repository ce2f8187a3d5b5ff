"""Paths of models whose returns do not depend on the price: Lévy, Sato, regimes and Heston."""

import functools
import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.models import NIG, BlackScholes, GeneralisedHyperbolic, Merton, VarianceGamma
from sojourn.validation.simulation import kernels, measures
from sojourn.validation.simulation.dynamics import UNWATCHED, Dynamics, Random, move
from sojourn.validation.simulation.kernels import (
    DEAD,
    DRIFT,
    FACTOR,
    LAW,
    LEAVE,
    NOTHING,
    RATE,
    TABLE,
    Watch,
    X,
)
from sojourn.validation.trade import Trade

# The jumps that are drawn for each time step, where they are infinitely many.
JUMPS_A_STEP = 2.0
_STAY = np.ones((1, 1)), np.zeros((1, 1))


def most_jumps(dynamics: Dynamics) -> float:
    return JUMPS_A_STEP * dynamics.steps / max(dynamics.trade.claim.expiry, 1e-9)


def _shift(block: Array, change: Array) -> None:
    block[:, X] = np.where(block[:, X] > DEAD, block[:, X] + change, DEAD)


class Levy(Dynamics):
    """Between dates, a normal mixture if the model is one; otherwise jump by jump."""

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        model = self.model
        row, table = measures.regime(model, 0.0, 1.0, most_jumps(self), 0)
        self.regimes, self.jumps = np.array([row], float), (measures.EDGES, table[None])
        self.mixed = isinstance(model, BlackScholes | Merton | VarianceGamma | NIG)
        if isinstance(model, GeneralisedHyperbolic):  # Its law is known over whole steps alone.
            counts = np.diff(trade.dates()) / model.step
            self.mixed = bool(np.allclose(counts, counts.round(), 0, 1e-6) and counts.sum() < 1e4)
        self.bridged = row[LAW] != TABLE
        self.exact = self.mixed or self.bridged
        self.events = row[RATE] * trade.claim.expiry

    def _clock(self, rng: Random, count: int, dt: float) -> tuple[Array, float]:
        """The variance, and how much the mean rises with it."""
        model = self.model
        if isinstance(model, VarianceGamma):
            clock = rng.gamma(dt / model.nu, model.nu, count)
            return model.sigma**2 * clock, model.theta / model.sigma**2
        gamma = math.sqrt(model.alpha**2 - model.beta**2)
        if isinstance(model, NIG):
            return rng.wald(model.delta * dt / gamma, (model.delta * dt) ** 2, count), model.beta
        from scipy.stats import geninvgauss

        total = np.zeros(count)
        for _ in range(round(dt / model.step)):
            total += geninvgauss.rvs(model.lam, model.delta * gamma, size=count, random_state=rng)
        return model.delta / gamma * total, model.beta

    @functools.cached_property
    def _offset(self) -> float:
        """The yearly drift that makes a price on a random clock a martingale."""
        from scipy.special import kve

        model = self.model
        if isinstance(model, VarianceGamma):
            return math.log1p(-model.nu * (model.theta + model.sigma**2 / 2)) / model.nu
        before, after = (math.sqrt(model.alpha**2 - (model.beta + k) ** 2) for k in (0, 1))
        offset = model.delta * (after - before)
        if isinstance(model, NIG):
            return float(offset)
        ratio = kve(model.lam, model.delta * before) / kve(model.lam, model.delta * after)
        return float(offset + model.lam * math.log(after / before) + math.log(ratio)) / model.step

    def mixture(
        self, block: Array, rng: Random, start: float, end: float, steps: int
    ) -> tuple[Array, Array]:
        model, dt, growth = self.model, end - start, self.trade.growth(start, end)
        if isinstance(model, BlackScholes | Merton):
            sigma, drift, rate, _, mean, std = self.regimes[0, :6].tolist()
            counts = rng.poisson(rate * dt, len(block)) if rate else np.zeros(len(block))
            return growth + drift * dt + counts * mean, sigma**2 * dt + counts * std**2
        variances, slope = self._clock(rng, len(block), dt)
        return growth + self._offset * dt + slope * variances, variances

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        if watch[0] == NOTHING and self.mixed:
            means, variances = self.mixture(block, rng, start, end, steps)
            _shift(block, means + np.sqrt(variances) * rng.standard_normal(len(block)))
        else:
            times = self.times(start, end, steps)
            kernels.levy(block, rng, watch, times, self.regimes, self.jumps, _STAY)


class Tabulated(Dynamics):
    """Independent increments that change with time, from a table of the jumps for each step."""

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        self.events = JUMPS_A_STEP * steps
        self._regime = functools.lru_cache(2000)(self._tabulate)

    def _tabulate(self, start: float, end: float) -> tuple[Array, Any]:
        row, table = measures.regime(self.model, start, end, JUMPS_A_STEP * 4 / (end - start), 0)
        return np.array([row], float), (measures.EDGES, table[None])

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        for time, dt, growth in self.stretches(start, end, steps):
            times = time, dt, 1, growth / dt
            kernels.levy(block, rng, watch, times, *self._regime(time, time + dt), _STAY)


class Sato(Tabulated):
    """On each side, jumps come at the rate gamma/(nu·t), with exponential sizes times t**gamma."""

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        dates = [*trade.dates(), 1.0]
        self.events = 2 * self.model.gamma / self.model.nu * math.log(dates[-2] / dates[1] + 1)
        self.exact = self.events < 500
        self.events = JUMPS_A_STEP * steps + self.events * self.exact

    def _log_mean(self, time: float) -> float:
        model, scale = self.model, time**self.model.gamma
        return (
            -math.log1p(-model.nu * scale * (model.theta + model.sigma**2 * scale / 2)) / model.nu
        )

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        model, count = self.model, len(block)
        if watch[0] != NOTHING or not self.exact:
            return super().advance(block, rng, watch, start, end, steps)
        change = np.full(count, self.trade.growth(start, end))
        change += self._log_mean(start) - self._log_mean(end)
        root = math.sqrt(model.theta**2 + 2 * model.sigma**2 / model.nu)
        for mean in (model.nu * (model.theta + root) / 2, model.nu * (model.theta - root) / 2):
            if start == 0:
                change += mean * end**model.gamma * rng.gamma(1 / model.nu, 1.0, count)
                continue
            span = model.gamma * math.log(end / start)
            owners = np.arange(count).repeat(rng.poisson(span / model.nu, count))
            sizes = np.exp(-span * rng.random(owners.size)) * rng.standard_exponential(owners.size)
            change += mean * end**model.gamma * np.bincount(owners, sizes, count)
        return _shift(block, change)


class Regimes(Dynamics):
    """Lévy regimes, with a move of the price at each switch."""

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        generator, shifts, models, self.first = self.model._switches
        parts = [measures.regime(m, 0.0, 1.0, most_jumps(self), k) for k, m in enumerate(models)]
        self.regimes = np.array([row for row, _ in parts], float)
        self.jumps = measures.EDGES, np.array([table for _, table in parts])
        rates = generator - np.diag(generator.diagonal())
        self.regimes[:, LEAVE] = rates.sum(axis=1)
        self.regimes[:, DRIFT] -= (rates * np.expm1(shifts)).sum(axis=1)
        cumulative = rates.cumsum(axis=1)
        self.switches = cumulative / np.maximum(cumulative[:, -1:], 1e-300), np.array(shifts, float)
        self.exact = self.bridged = bool((self.regimes[:, LAW] != TABLE).all())
        self.events = self.regimes[:, [RATE, LEAVE]].sum(axis=1).max() * trade.claim.expiry

    def start(self, rng: Random, count: int) -> Array:
        block = super().start(rng, count)
        block[:, FACTOR] = self.first
        return block

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        times = self.times(start, end, steps)
        kernels.levy(block, rng, watch, times, self.regimes, self.jumps, self.switches)


class DatedRegimes(Dynamics):
    exact = bridged = mixed = True

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        self.events = trade.claim.expiry / self.model.step
        self.cumulative = np.cumsum(self.model.transitions, axis=1)[:, :-1]
        self.variances = np.square(self.model.sigmas)

    def start(self, rng: Random, count: int) -> Array:
        block = super().start(rng, count)
        block[:, FACTOR] = self.model._weights().cumsum()[:-1].searchsorted(rng.random(count))
        return block

    def _variances(self, block: Array, rng: Random, span: float, redrawn: bool) -> Array:
        regimes = block[:, FACTOR].astype(int)
        if redrawn:
            block[:, FACTOR] = (rng.random((len(block), 1)) > self.cumulative[regimes]).sum(axis=1)
        return span * self.variances[regimes]

    def mixture(
        self, block: Array, rng: Random, start: float, end: float, steps: int
    ) -> tuple[Array, Array]:
        total: Any = sum(
            self._variances(block, rng, *span) for span in self.model._spans(start, end)
        )
        return self.trade.growth(start, end) - total / 2, total

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        for time, dt, growth in self.stretches(start, end, steps):
            for span, redrawn in self.model._spans(time, time + dt):
                variances = self._variances(block, rng, span, redrawn)
                noise = np.sqrt(variances) * rng.standard_normal(len(block))
                ends = block[:, X] + growth * span / dt - variances / 2 + noise
                move(block, rng, watch, ends, variances, time, span)


class SquareRoot(Dynamics):
    """Heston's model and Bates's."""

    mixed = True

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        names = ("kappa", "theta", "xi", "rho", "jump_rate", "jump_mean", "jump_std")
        self.parameters: Any = tuple(getattr(self.model, name, 0.0) for name in names)
        self.events = self.parameters[4] * trade.claim.expiry

    def start(self, rng: Random, count: int) -> Array:
        block = super().start(rng, count)
        block[:, FACTOR] = self.model.v0
        return block

    def mixture(
        self, block: Array, rng: Random, start: float, end: float, steps: int
    ) -> tuple[Array, Array]:
        moments = np.zeros((len(block), 2))
        kernels.heston(
            block, rng, UNWATCHED, self.times(start, end, steps), self.parameters, moments
        )
        return moments[:, 0], moments[:, 1]

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        times = self.times(start, end, steps)
        kernels.heston(block, rng, watch, times, self.parameters, np.empty((0, 2)))
