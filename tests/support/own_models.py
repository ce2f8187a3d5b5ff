"""Models as a user would write them, on the public base classes."""

from dataclasses import dataclass

import numpy as np

import sojourn as sj


@dataclass(frozen=True)
class Meixner(sj.Levy):
    a: float
    b: float
    d: float

    def jump_exponent(self, s):
        return 2 * self.d * (np.log(np.cos(self.b / 2)) - np.log(np.cos((self.a * s + self.b) / 2)))

    def levy_density(self, y):
        return self.d * np.exp(self.b * y / self.a) / (y * np.sinh(np.pi * y / self.a))


@dataclass(frozen=True)
class OwnKou(sj.Levy):
    sigma: float
    rate: float
    p: float
    up: float
    down: float

    def diffusion_volatility(self):
        return self.sigma

    def jump_exponent(self, s):
        sides = self.p * self.up / (self.up - s) + (1 - self.p) * self.down / (self.down + s)
        return self.rate * (sides - 1)

    def levy_density(self, y):
        sides = (
            self.p * self.up * np.exp(-self.up * y),
            (1 - self.p) * self.down * np.exp(self.down * y),
        )
        return self.rate * np.where(y > 0, *sides)


@dataclass(frozen=True)
class QuickeningKou(sj.Additive):
    """Pure jumps on the clock t², plus a diffusion."""

    sigma: float
    rate: float

    def diffusion_volatility(self):
        return self.sigma

    def total_exponent(self, s, time):
        return time**2 * OwnKou(0, self.rate, 0.3, 12, 8).jump_exponent(s)

    def average_density(self, y, start, end):
        return (start + end) * OwnKou(0, self.rate, 0.3, 12, 8).levy_density(y)


@dataclass(frozen=True)
class OwnLocalKou(sj.LocalJumps):
    sigma: float
    rate: float

    def volatility(self, prices, time):
        return self.sigma * (prices / 100) ** -0.5

    def levy_density(self, prices, y):
        return (prices / 100) ** -0.5 * OwnKou(0, self.rate, 0.3, 12, 8).levy_density(y)


@dataclass(frozen=True)
class SquareRoot(sj.TwoFactor):
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float

    def factor_start(self):
        return self.v0

    def factor_drift(self, factors):
        return self.kappa * (self.theta - factors)

    def factor_volatility(self, factors):
        return self.xi * np.sqrt(factors)

    def volatility(self, prices, factors):
        return np.sqrt(factors)


class OwnBates(SquareRoot):
    def price_jumps(self):
        return sj.Merton(0, 0.5, -0.15, 0.2)


class OwnHeston(SquareRoot, sj.StochasticVolatility):
    def log_moment(self, s, time):
        b = self.kappa - self.rho * self.xi * s
        d = np.sqrt(b * b - self.xi**2 * s * (s - 1))
        g, kept = (b - d) / (b + d), np.exp(-d * time)
        mean = (b - d) * time - 2 * np.log((1 - g * kept) / (1 - g))
        start = (b - d) * (1 - kept) / (1 - g * kept)
        return (self.kappa * self.theta * mean + self.v0 * start) / self.xi**2

    def has_moment(self, powers, time):
        b = self.kappa - self.rho * self.xi * powers
        return (b > 0) & (b * b > self.xi**2 * powers * (powers - 1))


@dataclass(frozen=True)
class OwnCIR(sj.ShortRate):
    r0: float
    kappa: float
    theta: float
    sigma: float
    rate_floor = 0.0

    def drift(self, rates):
        return self.kappa * (self.theta - rates)

    def volatility(self, rates):
        return self.sigma * np.sqrt(rates)


@dataclass(frozen=True)
class BlackKarasinski(sj.ShortRate):
    r0: float
    kappa: float
    mean: float
    sigma: float
    rate_floor = 0.0

    def drift(self, rates):
        return rates * (self.kappa * np.log(self.mean / rates) + self.sigma**2 / 2)

    def volatility(self, rates):
        return self.sigma * rates
