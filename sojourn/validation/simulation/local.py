"""Paths of models whose coefficients depend on the price. They are frozen over each step."""

import functools
import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.errors import InputError
from sojourn.market import Market
from sojourn.models import SABR, HestonLocalVol, Kou
from sojourn.validation.simulation import kernels, measures
from sojourn.validation.simulation.additive import Levy, most_jumps
from sojourn.validation.simulation.dynamics import UNWATCHED, Diffusing, Dynamics, Random, move
from sojourn.validation.simulation.kernels import DEAD, DRIFT, FACTOR, RATE, SIGMA, Watch, X
from sojourn.validation.trade import Trade

_OWN = np.empty((0, 0)), np.empty((0, 0))
# Prices this far below the spot, in the logarithm, count as zero; functions are not asked further.
_REACH = 30.0
# Any correlation strictly between 0 and 1 lets a step's two moments be told apart.
_PROBE_RHO = 0.5


def _prices(dynamics: Dynamics, x: Array) -> Array:
    centre = math.log(dynamics.trade.spot)
    return np.exp(x.clip(centre - _REACH, centre + _REACH))


def _absorbed(dynamics: Dynamics, ends: Array) -> Array:
    return np.where(ends > math.log(dynamics.trade.spot) - _REACH, ends, DEAD)


class Local(Diffusing):
    """Euler's steps in the log price, which are exact under a constant volatility."""

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        self.sigma = self.model._constant()
        self.bridged = self.of_endpoint = self.sigma is not None

    def volatility(self, x: Array, time: float) -> Array:
        return self.model._sample(_prices(self, x), time).clip(max=1e6)

    def step(
        self, x: Array, noise: Array, rng: Random, time: float, dt: float, growth: float
    ) -> tuple[Array, Any]:
        spread = (self.sigma or self.volatility(x, time + dt / 2)) * dt**0.5
        ends = _absorbed(self, x + (growth + spread * (noise - spread / 2)))
        return ends, spread**2 * (ends > DEAD)


class Bessel(Local):
    """CEV with beta < 1, whose step is a noncentral chi-square with a random centre, or else zero.

    The noise is the normal draw in that which moves the price most, at first order in the step.
    """

    exact = True

    def step(
        self, x: Array, noise: Array, rng: Random, time: float, dt: float, growth: float
    ) -> tuple[Array, Any]:
        power, sigma = 2 * (1 - self.model.beta), self.model.sigma
        clock = dt * (-math.expm1(-power * growth) / (power * growth) if growth else 1.0)
        unit = math.log(sigma**2 * power**2 * clock / 2)
        level = np.exp((power * x - unit).clip(max=600))
        left = np.maximum(level - rng.gamma(1 / power, 1.0, x.size), 0.0)
        after = ((np.sqrt(2 * left) + noise) ** 2 + rng.standard_normal(x.size) ** 2) / 2
        alive = (left > 0) & (x > DEAD)
        ends = np.where(alive, (np.log(after + 1e-300) + unit) / power + growth, DEAD)
        return ends, sigma**2 * dt * np.exp((-power * (x + ends) / 2).clip(max=20)) * alive


class ScaledJumps(Dynamics):
    """`LocalLevy`."""

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        model = self.model
        kou = Kou(model.sigma, model.jump_rate, model.p_up, model.eta_up, model.eta_down)
        self.regime = np.array(measures.regime(kou, 0.0, 1.0, math.inf, 0)[0], float)
        self.events = model.jump_rate * trade.claim.expiry

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        model, jumps = self.model, (measures.EDGES, measures.NO_TABLES)
        for time, dt, growth in self.stretches(start, end, steps):
            logs = model.beta * np.log(_prices(self, block[:, X]) / model.reference_spot)
            scales, regimes = np.exp(logs.clip(max=7)), np.tile(self.regime, (len(block), 1))
            regimes[:, [SIGMA, RATE]] *= scales[:, None]
            regimes[:, DRIFT] = scales * (self.regime[DRIFT] + model.sigma**2 * (1 - scales) / 2)
            kernels.levy(block, rng, watch, (time, dt, 1, growth / dt), regimes, jumps, _OWN)
            block[:, X] = _absorbed(self, block[:, X])


class OwnJumps(Dynamics):
    """`JumpDiffusion`. Each step draws on the table of one of the two nearest tabulated prices."""

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        self.logs_at = (
            math.log(trade.spot) + np.sinh(np.linspace(-3, 3, 21 + 2 * min(steps, 150))) / 2
        )
        parts = [
            measures.tabulate(
                functools.partial(self.model._density, price), 0.0, most_jumps(self), k
            )
            for k, price in enumerate(np.exp(self.logs_at).tolist())
        ]
        self.regimes = np.array([row for row, _ in parts], float)
        self.jumps = measures.EDGES, np.array([table for _, table in parts])
        self.events = self.regimes[:, RATE].max() * trade.claim.expiry

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        for time, dt, growth in self.stretches(start, end, steps):
            places = np.interp(block[:, X], self.logs_at, np.arange(self.logs_at.size))
            regimes = self.regimes[(places + rng.random(len(block)) * (1 - 1e-9)).astype(int)]
            sigmas = self.model._sample(_prices(self, block[:, X]), time).clip(max=1e6)
            regimes[:, SIGMA] = np.hypot(regimes[:, SIGMA], sigmas)
            regimes[:, DRIFT] -= sigmas**2 / 2
            kernels.levy(block, rng, watch, (time, dt, 1, growth / dt), regimes, self.jumps, _OWN)
            block[:, X] = _absorbed(self, block[:, X])


class TwoFactors(Dynamics):
    """Euler's steps. The factor may dip below its floor, where it acts as if it were on it."""

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        jumps = self.model.price_jumps()
        self.jumps = (
            None if jumps is None else Levy(trade._replace(model=jumps, market=Market(1.0)), steps)
        )
        self.events = 0.0 if self.jumps is None else self.jumps.events

    def start(self, rng: Random, count: int) -> Array:
        block = super().start(rng, count)
        block[:, FACTOR] = self.model.factor_start()
        return block

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        model = self.model
        for time, dt, growth in self.stretches(start, end, steps):
            factors = np.maximum(block[:, FACTOR], model.factor_floor)
            first, second = rng.standard_normal((2, len(block)))
            spread = (
                np.clip(model.volatility(_prices(self, block[:, X]), factors), -1e6, 1e6) * dt**0.5
            )
            if np.isnan(spread).any():
                raise InputError("volatility must return numbers; got nan on a simulated path")
            if isinstance(model, SABR):
                block[:, FACTOR] *= np.exp(model.nu * (dt**0.5 * first - model.nu * dt / 2))
            else:
                drift, noise = model._coefficients(factors)
                block[:, FACTOR] += drift * dt + noise * dt**0.5 * first
            shock = model.rho * first + math.sqrt(1 - model.rho**2) * second
            ends = _absorbed(self, block[:, X] + growth + spread * (shock - spread / 2))
            move(block, rng, watch, ends, spread**2, time, dt)
            if self.jumps is not None:
                kept = block[:, FACTOR].copy()  # A Lévy path has its regime in that column.
                block[:, FACTOR] = 0.0
                if watch[0] < kernels.TIME_BEYOND:
                    self.jumps.advance(block, rng, watch, time, time + dt, 1)
                else:  # The step's time has been counted, so its jumps come together at its end.
                    jumped = block.copy()
                    self.jumps.advance(jumped, rng, UNWATCHED, time, time + dt, 1)
                    move(block, rng, watch, jumped[:, X], 0.0, time + dt, 0.0)
                block[:, FACTOR] = kept


class ChangingHeston(TwoFactors):
    """Andersen's steps for the variance, with the parameters and any leverage frozen over each."""

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        for time, dt, growth in self.stretches(start, end, steps):
            model, moments = self.model._at(time + dt / 2), np.zeros((len(block), 2))
            # With this correlation the kernel gives both ∫v dt and ∫√v dZ, whatever rho is.
            parameters = model.kappa, model.theta, model.xi, _PROBE_RHO, 0.0, 0.0, 0.0
            kernels.heston(block, rng, UNWATCHED, (time, dt, 1, 0.0), parameters, moments)
            total = moments[:, 1] / (1 - _PROBE_RHO**2)
            shock = model.rho / _PROBE_RHO * (moments[:, 0] + total / 2)
            shock += np.sqrt((1 - model.rho**2) * total) * rng.standard_normal(len(block))
            leverage: Any = 1.0
            if isinstance(model, HestonLocalVol):
                leverage = model._leverage(_prices(self, block[:, X]), time + dt / 2)
            variances = leverage**2 * total
            ends = _absorbed(self, block[:, X] + growth + leverage * shock - variances / 2)
            move(block, rng, watch, ends, variances, time, dt)
