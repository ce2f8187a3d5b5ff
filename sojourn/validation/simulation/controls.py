"""Dingeç, Hörmann and Sak's control variates for a Lévy process seen on evenly spaced dates.

The same uniforms drive the Lévy path L, by numerical inversion, and a Brownian path W of the same
variance. The special control is a like option on W, and the general ones are features of L and W.
"""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts import Asian, Lookback, Put
from sojourn.contracts.payments import TwoLines
from sojourn.contracts.statistics import Average, Extremum
from sojourn.errors import UnsupportedError
from sojourn.market import knots
from sojourn.validation import lognormal, paths
from sojourn.validation.simulation.dynamics import Dynamics, Random
from sojourn.validation.simulation.kernels import Watch, X
from sojourn.validation.simulation.plain import Follower
from sojourn.validation.simulation.regression import controlled
from sojourn.validation.simulation.sampling import Plan, Sampler
from sojourn.validation.trade import Trade

_MAX_POINTS = 2**20


def inversion(exponent: Any, deviation: float) -> Any:
    """The quantile function of a law, from the logarithm of its transform."""
    from scipy.interpolate import CubicSpline
    from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

    width, size = 40 * deviation, 2**12
    while size <= _MAX_POINTS:
        transform = np.exp(exponent(-2j * np.pi / width * np.arange(size // 2 + 1)))
        density = np.fft.fftshift(np.fft.irfft(transform, size)) * size / width
        if np.abs(transform[size // 8 :]).max() > 1e-11:
            size *= 2
        elif max(density[0], density[-1]) > 1e-13 * density.max():
            width, size = 2 * width, 2 * size
        else:
            x = width / size * np.arange(-size // 2, size // 2)
            first, last = np.flatnonzero(density > 1e-12 * density.max())[[0, -1]]
            curve = CubicSpline(x[first : last + 1], density[first : last + 1])
            law = SimpleNamespace(pdf=lambda y, curve=curve: max(float(curve(y)), 1e-300))
            domain, centre = (x[first], x[last]), x[density.argmax()]
            try:
                return NumericalInversePolynomial(
                    law, center=centre, domain=domain, u_resolution=1e-9
                ).ppf
            except UNURANError:
                break
    raise UnsupportedError(
        "numerical inversion needs a smooth, bounded density between dates, which this model does "
        "not have; use fewer dates, or method='plain'"
    )


class _Replay(Dynamics):
    """Paths that were drawn already. They arrive in place of the random generator."""

    exact = True

    def advance(
        self, block: Array, rng: Any, watch: Watch, start: float, end: float, steps: int
    ) -> None:
        block[:, X] = math.log(self.trade.spot) + next(rng)


class _Coupling:
    def __init__(self, trade: Trade) -> None:
        claim = trade.claim
        model = trade.model._additive() if hasattr(trade.model, "_additive") else None
        self.trade, self.follower = trade, Follower(trade, _Replay(trade, 1), 1, False)
        self.times = np.array(self.follower.dates[1:])
        if (
            model is None
            or not (model.stationary and self.times.size)
            or self.follower.continuous
            or trade.dividends
            or knots(trade.market, claim.expiry)
            or np.ptp(np.diff(self.follower.dates)) > 1e-9
            or not (variance := model._variance(1.0, 1.0))
        ):
            raise UnsupportedError(
                "these controls need a Lévy model, evenly spaced dates up to expiry, flat rates "
                "and no dated dividends; use method='plain'"
            )
        self.dt, self.sigma = float(self.times[0]), math.sqrt(variance)
        self.drift = trade.growth(0.0, claim.expiry) / claim.expiry
        self.mu, self.way = self.drift - variance / 2, getattr(claim.statistic, "way", 1)
        self.exponent: Any = lambda s: model._exponent(s, 0.0, self.dt) + s * self.drift * self.dt
        self.quantile = inversion(self.exponent, self.sigma * math.sqrt(self.dt))

    def general_means(self) -> Array:
        """Of the five features of L and the nine of W, in the order of `features`."""
        from scipy.special import ndtr

        count, times, way = self.times.size, self.times, self.way
        ranks, sigma, expiry = np.arange(1, count + 1), self.sigma, float(times[-1])
        mean, growth = self.exponent(np.array([1e-4j]))[0].imag * 1e4, np.exp(self.drift * times)
        means = []
        exponent: Any
        for step, exponent in (
            (mean, lambda s: self.exponent(s + 0j).real),
            (self.mu * self.dt, lambda s: self.dt * s * (self.mu + s * sigma**2 / 2)),
        ):
            average = math.exp(exponent(ranks / count).sum())
            means += [count * step, growth[-1], step * (count + 1) / 2, average, growth.mean()]
        # Spitzer's identity gives the discrete maximum, and Öhgren's recursion its exponential.
        centres, spreads = way * self.mu * times, sigma * np.sqrt(times)
        d = centres / spreads
        positive = centres * ndtr(d) + spreads * np.exp(-d * d / 2) / math.sqrt(2 * math.pi)
        gains, moments = ndtr(-d) + growth * ndtr(d + way * spreads), np.ones(count + 1)
        for n in ranks.tolist():
            moments[n] = gains[:n][::-1] @ moments[:n] / n
        slope = d[-1] / spreads[-1]
        extra = (
            (ndtr(d[-1]) - 0.5) / slope
            if abs(d[-1]) > 1e-6
            else spreads[-1] / math.sqrt(2 * math.pi)
        )
        law = lognormal.Law(1.0, 0.0, self.drift, sigma, expiry)
        gap = paths.lookback(Lookback("put" if way > 0 else "call", expiry), law, 0.0)
        extremes = [way * (positive / ranks).sum(), moments[-1], way * (positive[-1] + extra)]
        return np.array([*means, *extremes, growth[-1] + way * gap])

    def paths(self, rng: Random, count: int) -> tuple[Array, Array, Array]:
        """L and W with a row for each date, and the extreme of W between them too."""
        from scipy.special import ndtri

        uniforms = rng.random((self.times.size, count)).clip(1e-16)
        steps = self.mu * self.dt + self.sigma * math.sqrt(self.dt) * ndtri(uniforms)
        brownian = steps.cumsum(axis=0)
        reach = np.sqrt(
            steps**2 + 2 * self.sigma**2 * self.dt * rng.standard_exponential(steps.shape)
        )
        extreme = self.way * (self.way * (brownian - steps / 2) + reach / 2).max(axis=0)
        return self.quantile(uniforms).cumsum(axis=0), brownian, extreme

    def features(self, levy: Array, brownian: Array, extreme: Array) -> Array:
        columns = []
        for path in (levy, brownian):
            average = path.mean(axis=0)
            columns += [path[-1], np.exp(path[-1]), average, np.exp(average), np.exp(path).mean(0)]
        seen = self.way * (self.way * brownian).max(axis=0).clip(0)
        return np.column_stack([*columns, seen, np.exp(seen), extreme, np.exp(extreme)])

    def special(self) -> Any:
        """From W and its extreme, the special control less its mean; None if there is none."""
        trade, path, payoff = self.trade, self.trade.claim.statistic, self.trade.claim.payoff
        expiry, strikes = trade.claim.expiry, np.ravel(payoff.strikes).tolist()
        law = lognormal.Law(trade.spot, 0.0, self.drift, self.sigma, expiry)
        if isinstance(path, Extremum):
            option = "put" if payoff.falls else "call"
            twin = Lookback(option, expiry, None if path.floating else 1.0, path.level)
            means = [paths.lookback(twin, law, strike) for strike in strikes]

            def lookback(brownian: Array, extreme: Array) -> Array:
                level = path.way * np.maximum(
                    path.way * trade.spot * np.exp(extreme), path.way * (path.level or trade.spot)
                )
                if path.floating:
                    return path.way * (level - trade.spot * np.exp(brownian[-1]))[:, None] - means
                return trade.paid(level) - means

            return lookback
        fixed = isinstance(path, Average) and path.weights.size and not path.floating
        if not (isinstance(path, Average) and isinstance(payoff, TwoLines) and fixed):
            return None
        assert path.times is not None
        weights, total = np.zeros(self.times.size), float(path.weights.sum())
        weights[self.times.searchsorted(path.times)] = path.weights / total
        law = paths.geometric_law(
            Asian(Put(1), expiry, self.times.tolist(), weights=weights.tolist()), law
        )
        # The part that is known already moves the strike.
        known = (1 - total) * trade.spot if path.geometric else path.known + path.spot * trade.spot
        left = np.maximum((np.array(strikes) - known) / total, 0.0)
        moved = trade._replace(claim=trade.claim.with_strikes(left))
        exact = lognormal.means(moved.claim.payoff, law)
        return lambda brownian, extreme: moved.paid(trade.spot * np.exp(weights @ brownian)) - exact


def sampler(trade: Trade, plan: Plan, special: bool, general: bool) -> Sampler:
    coupling, strikes = _Coupling(trade), np.size(trade.claim.payoff.strikes)
    tailored, means = coupling.special() if special else None, coupling.general_means()
    if tailored is None and not general:
        raise UnsupportedError("only Asians and lookbacks have a special control; use 'controls'")

    def draw(rng: Random, count: int) -> tuple[Array, Array]:
        levy, brownian, extreme = coupling.paths(rng, count)
        controls = [] if tailored is None else [tailored(brownian, extreme)[:, :, None]]
        if general:
            features = coupling.features(levy, brownian, extreme) - means
            controls.append(np.broadcast_to(features[:, None], (count, strikes, means.size)))
        replayed: Any = iter(levy)
        return coupling.follower.draw(replayed, count), np.concatenate(controls, axis=2)

    dates = coupling.times.size
    sizes = Sampler(
        coupling.follower.draw, 5 * dates, 2 * dates + 16 * strikes, other_bias=1e-8 * trade.spot
    )
    return controlled(draw, sizes, plan, strikes)
