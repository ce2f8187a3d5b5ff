"""Paths of finite chains and of short rates."""

import itertools
import math
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.errors import UnsupportedError
from sojourn.market import accrued, forward, knots
from sojourn.models import CIR, Defaultable, HullWhite, MarkovChain, Vasicek
from sojourn.models.discounting import Resolution
from sojourn.models.short_rates import Affine
from sojourn.validation import affine
from sojourn.validation.simulation import kernels
from sojourn.validation.simulation.dynamics import UNWATCHED, Dynamics, Random
from sojourn.validation.simulation.kernels import ACCRUED, FACTOR, NOTHING, RECOVERED, Watch, X
from sojourn.validation.trade import Trade

_MAX_PRODUCTS = 1e6


def poisson_weights(mean: float) -> Array:
    """The probabilities of 0, 1, 2… up to where the rest is far below rounding."""
    from scipy.stats import poisson

    return poisson.pmf(np.arange(int(mean + 9 * mean**0.5 + 25)), mean)


class Chain(Dynamics):
    logs, exact, bridged = False, True, True

    def __init__(self, trade: Trade, steps: int) -> None:
        from scipy import sparse

        super().__init__(trade, steps)
        self.lattice = lattice = self.model._lattice(
            np.array([trade.spot]), Resolution(0.0, 0.0, 0.0, 0.0, 1), self.model
        )
        self.first, self.periods = int(lattice.readers[[0]].indices[0]), []
        for k, generator in enumerate(lattice.generators):
            rates = sparse.csr_array(generator - sparse.diags_array(generator.diagonal()))
            rates.eliminate_zeros()
            sums, first = np.append(0.0, rates.data.cumsum()), rates.indptr.astype(np.int64)
            within = sums[1:] - sums[first[:-1]].repeat(np.diff(first))
            recoveries = lattice.recoveries[k] if lattice.recoveries else 0 * lattice.values
            states = np.column_stack(
                [lattice.values, rates.sum(axis=1), lattice.rates[k], recoveries]
            )
            self.periods.append(((first, rates.indices.astype(np.int64), within), states))
        self.events = max(states[:, 1].max() for _, states in self.periods) * trade.claim.expiry
        self.discounts = any(rates.any() for rates in lattice.rates)

    def spans(self, start: float, end: float) -> list[tuple[int, float, float]]:
        """Each period between these times, with its part of them."""
        times = self.lattice.times
        edges = itertools.pairwise([start, *times[(times > start) & (times < end)].tolist(), end])
        return [(int(times.searchsorted(early, "right")), early, late) for early, late in edges]

    def start(self, rng: Random, count: int) -> Array:
        block = super().start(rng, count)
        block[:, X], block[:, FACTOR] = self.lattice.values[self.first], self.first
        return block

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        for period, early, late in self.spans(start, end):
            kernels.chain(block, rng, watch, early, late, *self.periods[period])

    def bond_values(self) -> Array:
        """The underlying bond's price in each state at expiry, by summing over the jump count."""
        from scipy import sparse

        bond, market = self.trade.claim.bond, self.trade.market
        assert bond is not None
        expiry, lattice = self.trade.claim.expiry, self.lattice
        dates = {expiry, *bond.times.tolist(), *knots(market, float(bond.times[-1]))}
        values = np.zeros(lattice.values.size)
        for start, end in list(itertools.pairwise(sorted(t for t in dates if t >= expiry)))[::-1]:
            values += bond.amounts[(bond.times == end) & (end > expiry + 1e-10)].sum()
            for k, early, late in self.spans(start, end)[::-1]:
                rates = lattice.rates[k] + forward(market.rate, early)
                matrix = lattice.generators[k] - sparse.diags_array(rates)
                speed = np.abs(matrix.diagonal()).max() + 20 * np.abs(rates).max() + 1e-9
                if speed * (late - early) > _MAX_PRODUCTS:
                    raise UnsupportedError(
                        "this chain is too fast to value its bond by jump counts"
                    )
                power, values = values, 0 * values
                for weight in poisson_weights(speed * (late - early)).tolist():
                    values += weight * power
                    power = power + (matrix @ power + self.periods[k][1][:, 3]) / speed
        return values


def _rate_step(model: Any, rates: Array, rng: Random, time: float, dt: float) -> Array:
    if isinstance(model, HullWhite):  # Its distance from its mean reverts to 0.
        distance = Vasicek(0.0, model.kappa, 0.0, model.sigma)
        moved = _rate_step(distance, rates - affine.mean_rate(model, time), rng, time, dt)
        return moved + affine.mean_rate(model, time + dt)
    if not isinstance(model, Affine):  # Euler's step. Below its floor a rate acts as if on it.
        drift, noise = model._coefficients(np.maximum(rates, model.rate_floor + 1e-14))
        return rates + drift * dt + noise * math.sqrt(dt) * rng.standard_normal(rates.size)
    kappa, theta, sigma = model.kappa, model.theta, model.sigma
    kept, memory = math.exp(-kappa * dt), -math.expm1(-kappa * dt) / kappa if kappa else dt
    if isinstance(model, CIR) and sigma > 1e-8:
        unit, freedom = sigma**2 * memory / 4, max(4 * kappa * theta / sigma**2, 1e-300)
        return unit * rng.noncentral_chisquare(freedom, rates * kept / unit)
    spread = 0.0 if isinstance(model, CIR) else sigma * math.sqrt(memory * (1 + kept) / 2)
    return theta + (rates - theta) * kept + spread * rng.standard_normal(rates.size)


class Rates(Dynamics):
    """Steps of each factor, exact if it is built in, and the trapezoidal rule for the discount."""

    logs, discounts = False, True

    def __init__(self, trade: Trade, steps: int) -> None:
        super().__init__(trade, steps)
        model = self.model
        self.issuer = model if isinstance(model, Defaultable) else Defaultable(model, 0.0)
        self.names = self.issuer._factors()
        self.chains = {
            name: Chain(trade._replace(model=part, spot=float(part._starts(None))), steps)
            for name in self.names
            if isinstance(part := getattr(self.issuer, name), MarkovChain)
        }
        self.events = sum(chain.events for chain in self.chains.values())

    def start(self, rng: Random, count: int) -> Array:
        """X has the first factor and FACTOR the second; a chain is held as its state's position."""
        block = super().start(rng, count)
        for column, name in zip((X, FACTOR), self.names, strict=False):
            part = getattr(self.issuer, name)
            block[:, column] = (
                self.chains[name].first if name in self.chains else part._starts(None)
            )
        return block

    def value(self, block: Array, name: str) -> Array:
        values = block[:, (X, FACTOR)[self.names.index(name)]]
        if name in self.chains:
            return self.chains[name].lattice.values[values.astype(int)]
        return np.maximum(values, getattr(getattr(self.issuer, name), "rate_floor", -math.inf))

    def _level(self, block: Array, name: str, time: float) -> Any:
        part = getattr(self.issuer, name)
        if callable(part):
            source = "factor" if self.issuer.factor else self.names[0]
            return check.sample(name, part, self.value(block, source), of="state")
        if name in self.chains and part.short_rates is not None:
            lattice = self.chains[name].lattice
            states = block[:, (X, FACTOR)[self.names.index(name)]]
            return lattice.rates[lattice.times.searchsorted(time, "right")][states.astype(int)]
        return self.value(block, name).copy() if name in self.names else part

    def _missed(self, time: float, dt: float) -> float:
        """What the trapezoidal rule misses of the integral of a curve's forward rate."""
        if not isinstance(model := self.issuer.rate, HullWhite):
            return 0.0
        ends = affine.forward_rate(model, time) + affine.forward_rate(model, time + dt)
        return accrued(model.curve, time + dt) - accrued(model.curve, time) - dt * ends / 2

    def advance(
        self, block: Array, rng: Random, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        if watch[0] != NOTHING:
            raise UnsupportedError("a short rate is watched on dates alone; or use model.chain()")
        for time, dt, _ in self.stretches(start, end, steps):
            before = [self._level(block, name, time + dt / 2) for name in ("rate", "intensity")]
            for column, name in zip((X, FACTOR), self.names, strict=False):
                if name in self.chains:
                    own = np.zeros(block.shape)
                    own[:, FACTOR] = block[:, column]
                    self.chains[name].advance(own, rng, UNWATCHED, time, time + dt, 1)
                    block[:, column] = own[:, FACTOR]
                else:
                    block[:, column] = _rate_step(
                        getattr(self.issuer, name), block[:, column], rng, time, dt
                    )
            after = [self._level(block, name, time + dt / 2) for name in ("rate", "intensity")]
            first = before[1] * np.exp(-block[:, ACCRUED])
            block[:, ACCRUED] += dt * (sum(before) + sum(after)) / 2 + self._missed(time, dt)
            last = after[1] * np.exp(-block[:, ACCRUED])
            block[:, RECOVERED] += self.issuer.recovery * dt * (first + last) / 2

    def bond_values(self, block: Array) -> Array:
        """The underlying bond's price on each path at expiry."""
        bond, expiry, issuer = self.trade.claim.bond, self.trade.claim.expiry, self.issuer
        assert bond is not None
        parts = {name: getattr(issuer, name) for name in ("rate", "intensity")}
        if issuer.recovery or not all(isinstance(p, float | affine.MODELS) for p in parts.values()):
            raise UnsupportedError("this model's bonds have no formula to take a payoff of")
        total = np.zeros(len(block))
        for time, cash in zip(bond.times.tolist(), bond.amounts.tolist(), strict=True):
            if time > expiry + 1e-10:
                logs: Any = 0.0
                for name, part in parts.items():
                    if isinstance(part, float):
                        logs = logs - accrued(part, time - expiry)
                    else:
                        constant, slope = affine.coefficients(part, time - expiry, expiry)
                        logs = logs + constant - slope * self.value(block, name)
                total += cash * np.exp(logs)
        return total
