"""A model's values for a set of quotes, and their derivatives by its parameters."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.calibration import black
from sojourn.calibration.implied import implied_volatility
from sojourn.calibration.quotes import Quotes
from sojourn.contracts import Call, European, Put
from sojourn.market import Market
from sojourn.models import BlackScholes
from sojourn.models.base import Asset
from sojourn.models.laws import MarkovAdditive
from sojourn.models.spectrum import spectrum
from sojourn.models.subclasses import as_defined
from sojourn.pricing.arguments import make_job
from sojourn.pricing.job import BUMPS, VALUE
from sojourn.pricing.reductions import value
from sojourn.pricing.sensitivities import with_bumps

# Errors in price, as shares of the spot: by transform, and on a chain.
_TRANSFORM_TOL, _CHAIN_TOL = 1e-10, 2e-6
#: Volatilities are taken from time values that level off smoothly at this share of the spot, ten
#: times the transform's error, so that noise in a far wing cannot stall the search.
_FLOOR = 1e-9
# The time that the transform may take at one expiry, in nanoseconds.
_BUDGET = 4e6
# Frequencies are chosen afresh once a parameter has moved by this share of itself; and for the
# fit that is reported, by this.
_REUSE, _PRECISE_REUSE = 0.2, 0.02


class _Bands(NamedTuple):
    """The frequencies of all expiries, end to end."""

    s: Any
    times: Array
    edges: list[int]
    #: For each expiry, from the transform at its s to time values, with a row for each quote.
    phases: list[Any]


class Surface:
    """Works with time values: what an option is worth above its intrinsic value."""

    def __init__(self, quotes: Quotes, market: Market, names: Sequence[str]) -> None:
        self.quotes, self.market, self.names = quotes, market, names
        self.logs = np.log(quotes.cash / quotes.assets)
        self.most, self.roots = np.minimum(quotes.assets, quotes.cash), np.sqrt(quotes.expiries)
        self.groups = [
            (expiry, np.flatnonzero(quotes.expiries == expiry))
            for expiry in np.unique(quotes.expiries).tolist()
        ]
        self.guess: Array | None = None
        self.paying = any(time <= quotes.expiries.max() for time, _ in market.dividends)
        #: What `evaluate` should give. Under cash dividends, volatilities are Black's.
        self.targets = quotes.targets
        if quotes.in_volatility and not self.paying:
            deviations = quotes.targets * self.roots
            self.targets = self._quoted(black.time_value(deviations, quotes.assets, quotes.cash))[0]
        elif quotes.in_volatility:
            worth = [
                value(
                    make_job(self._contract(k), BlackScholes(sigma), market, 1e-9 * self.most[k])[0]
                )
                for k, sigma in enumerate(quotes.targets.tolist())
            ]
            self.targets = self._quoted(np.array([each.values[VALUE, 0] for each in worth]))[0]
        #: From the latest `evaluate`: the model, its transforms, and each quote's time value,
        #: price error and derivative by its price.
        self.model: Any = None
        self.laws: Any = None
        self.time_values, self.errors, self.slopes = np.zeros((3, self.logs.size))
        #: The frequencies, the parameters that they were chosen for, and what their sums leave out.
        self.bands: _Bands | None = None
        self.chosen_at, self.rests = np.empty(0), np.empty(self.logs.size)

    def _contract(self, chosen: Any) -> European:
        quotes, first = self.quotes, np.ravel(chosen)[0]
        payoff = (Call if quotes.calls[first] else Put)(quotes.strikes[chosen])
        return European(payoff, quotes.expiries[first])

    def _transformed(self, model: Asset) -> MarkovAdditive | None:
        model = model._additive() or model
        return model if isinstance(model, MarkovAdditive) and not self.paying else None

    def _quoted(self, time_values: Array) -> tuple[Array, Array]:
        """Time values in the quotes' own units, and the derivative of that."""
        quotes = self.quotes
        if not quotes.in_volatility:
            return time_values + quotes.intrinsic(), np.ones(time_values.size)
        root = np.hypot(time_values, 2 * _FLOOR * quotes.assets)
        level = (time_values + root) / 2
        held = np.clip(level, 1e-13 * self.most, (1 - 1e-9) * self.most)
        deviations = self.guess = black.deviation(held, quotes.assets, quotes.cash, self.guess)
        d1 = deviations / 2 - self.logs / deviations
        vegas = quotes.assets * self.roots * np.exp(-d1 * d1 / 2) / math.sqrt(2 * math.pi)
        return deviations / self.roots, (held == level) * level / root / np.maximum(vegas, 1e-300)

    def _on_chains(self, model: Asset, derivatives: bool) -> Array:
        quotes = self.quotes
        result = np.empty((1 + derivatives * len(self.names), self.logs.size))
        for _, group in self.groups:
            for chosen in (group[quotes.calls[group]], group[~quotes.calls[group]]):
                if chosen.size:
                    tol = _CHAIN_TOL * float(self.market.spot)
                    job, _ = make_job(self._contract(chosen), model, self.market, tol)
                    estimate = value(with_bumps(job, self.names)[1] if derivatives else job)
                    result[0, chosen] = estimate.values[VALUE]
                    result[1:, chosen] = estimate.values[BUMPS:]
                    self.errors[chosen] = estimate.errors[VALUE]
        result[0] -= quotes.intrinsic()
        return result

    def _transforms(self, model: MarkovAdditive, precise: bool) -> Any:
        """The transform at each expiry, on the last frequencies while they still serve."""
        point = np.array(list(model._parameters().values()))
        reuse = _PRECISE_REUSE if precise else _REUSE
        if self.bands and (np.abs(point - self.chosen_at) <= reuse * np.abs(self.chosen_at)).all():
            return model._laws(*self.bands[:3])
        process = model._process()
        spectra = [
            spectrum(
                process,
                expiry,
                self.logs[chosen],
                _TRANSFORM_TOL,
                budget=_BUDGET * min(1, 300 / self.logs.size),
            )
            for expiry, chosen in self.groups
        ]
        sizes, self.chosen_at = [each.s.size for each in spectra], point
        times = np.repeat([expiry for expiry, _ in self.groups], sizes)
        s = np.concatenate([each.s for each in spectra])
        self.bands = _Bands(s, times, [0, *itertools.accumulate(sizes)], [])
        for (_, chosen), each in zip(self.groups, spectra, strict=True):
            logs = self.logs[chosen]
            inside = (logs > each.low) & (logs < each.high)
            self.bands.phases.append(-each.phases(logs * inside) * inside[:, None])
            self.rests[chosen] = inside * (
                np.exp(logs).clip(max=1) - (1 + np.exp(logs)) * each.wrapped()
            )
            self.errors[chosen] = _TRANSFORM_TOL + each.tails[0] * np.exp(logs / 2)
        self.errors *= self.quotes.assets
        return np.concatenate([each.law for each in spectra])

    def _summed(self, laws: Any) -> Array:
        """Over each quote's frequencies, which are the rows of `laws`."""
        assert self.bands is not None
        result, edges = np.empty((self.logs.size, *laws.shape[1:])), self.bands.edges
        for k, (_, chosen) in enumerate(self.groups):
            result[chosen] = (self.bands.phases[k] @ laws[edges[k] : edges[k + 1]]).real
        return result

    def evaluate(self, model: Asset, precise: bool = False) -> Array:
        """The model's price or volatility for each quote."""
        model = as_defined(model)
        model._check(self.groups[-1][0])
        self.model = model
        if (transformed := self._transformed(model)) is None:
            time_values = self._on_chains(model, False)[0]
        else:
            self.laws = self._transforms(transformed, precise)
            time_values = (self.rests + self._summed(self.laws)) * self.quotes.assets
        self.time_values = time_values
        result, self.slopes = self._quoted(time_values)
        return result

    def lost(self) -> Any:
        """Whether each quote's volatility was out of the latest `evaluate`'s reach."""
        floored = self.time_values < _FLOOR * self.quotes.assets
        return (floored | (self.slopes == 0)) & self.quotes.in_volatility

    def jacobian(self) -> Array:
        """The derivatives of the latest `evaluate`, on its own frequencies or grids."""
        if not self.bands:
            return (self._on_chains(self.model, True)[1:] * self.slopes).T
        bumps = list(self.model._bumps(self.names))
        moved: Any = [self._transformed(move(size)) for _, move, size in bumps]
        result = self._summed(
            np.array([each._laws(*self.bands[:3]) - self.laws for each in moved]).T
        )
        return result * np.outer(self.quotes.assets * self.slopes, [1 / size for *_, size in bumps])

    def reported(self, fitted: Array) -> Array:
        """What `evaluate` gave, with any volatilities as `implied_volatility` defines them."""
        quotes = self.quotes
        if not quotes.in_volatility:
            return fitted
        if not self.paying:
            held = np.clip(self.time_values, 1e-13 * self.most, (1 - 1e-9) * self.most)
            return black.deviation(held, quotes.assets, quotes.cash, self.guess) / self.roots
        prices = np.clip(self.time_values, 1e-13 * self.most, 0.999 * self.most)
        return np.array(
            [
                implied_volatility(price, self._contract(k), self.market)
                for k, price in enumerate(prices)
            ]
        )
