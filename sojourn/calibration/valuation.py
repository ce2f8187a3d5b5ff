"""A model's values for a set of quotes, and their derivatives by its parameters."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel
from sojourn._floats import TINY
from sojourn.calibration import black, frequencies
from sojourn.calibration.implied import implied_volatility
from sojourn.calibration.on_chains import OnChains
from sojourn.calibration.quotes import Quotes, dropped_by
from sojourn.market import Market
from sojourn.models import BlackScholes
from sojourn.models.base import Asset
from sojourn.models.subclasses import as_defined
from sojourn.pricing.arguments import make_job
from sojourn.pricing.job import VALUE
from sojourn.pricing.reductions import value

#: Volatilities are taken from time values that level off smoothly at this share of the spot, ten
#: times the transform's error, so that noise in a far wing cannot stall the search.
_FLOOR = 10 * frequencies.TOL
#: Under cash dividends a quote's price is worked out to this share of its greatest time value; and
#: a fitted price is kept below the second share, so that some volatility on a chain gives it.
_QUOTE_TOL, _HIGHEST_ON_CHAIN = 1e-9, 0.999
#: Black's formula is inverted between these shares of that value, which are clear of rounding.
_LOWEST, _HIGHEST = 1e-13, 1 - 1e-9


@kernel
def _volatilities(time_values: Array, terms: Array, deviations: Array) -> tuple[Array, Array]:
    """Black's, with their slopes. `deviations` go from guesses to the new σ·√T."""
    volatilities, slopes = np.empty(time_values.size), np.empty(time_values.size)
    for k, time_value in enumerate(time_values):
        asset, cash, root = terms[0, k], terms[1, k], terms[2, k]
        smooth = math.hypot(time_value, 2 * _FLOOR * asset)
        level, most = (time_value + smooth) / 2, min(asset, cash)
        held = min(max(level, _LOWEST * most), _HIGHEST * most)
        s = deviations[k] = black.invert(held, asset, cash, deviations[k])
        vega = asset * root * black.normal_density(s / 2 + math.log(asset / cash) / s)
        volatilities[k], slopes[k] = s / root, (held == level) * level / smooth / max(vega, TINY)
    return volatilities, slopes


class Valuation:
    """Works with time values: what an option is worth above its intrinsic value."""

    def __init__(self, quotes: Quotes, market: Market, names: Sequence[str]) -> None:
        self.quotes, self.market, self.names = quotes, market, names
        self.most, self.roots = np.minimum(quotes.assets, quotes.cash), np.sqrt(quotes.expiries)
        self.terms = np.array([quotes.assets, quotes.cash, self.roots])
        self.deviations, self.size = np.zeros(self.most.size), quotes.size(float(market.spot))
        self.last = float(quotes.expiries.max())
        #: Proportional dividends only scale the forward, so a transform and Black's formula hold.
        self.paying = dropped_by(market, self.last).cash > 0
        #: What `evaluate` should give. Under cash dividends, volatilities are Black's.
        self.targets = quotes.targets
        if quotes.in_volatility and not self.paying:
            deviations = quotes.targets * self.roots
            self.targets = self.quoted(black.time_value(deviations, quotes.assets, quotes.cash))[0]
        elif quotes.in_volatility:
            jobs = (
                make_job(quotes.contract(k), BlackScholes(sigma), market, _QUOTE_TOL * self.most[k])
                for k, sigma in enumerate(quotes.targets.tolist())
            )
            worth = np.array([value(job).values[VALUE, 0] for job, _ in jobs])
            self.targets = self.quoted(worth)[0]
        self.on_chains = OnChains(quotes, market, names)
        #: From the latest `evaluate`: which of those it used, and each quote's time value, price
        #: error and derivative by its price.
        self.pricer: frequencies.Frequencies | OnChains = self.on_chains
        self.time_values, self.errors, self.slopes = np.zeros((3, self.most.size))

    @functools.cached_property
    def by_transform(self) -> frequencies.Frequencies:
        """Only for a model that has one, whose strikes are positive."""
        return frequencies.Frequencies(self.quotes, self.names)

    def quoted(self, time_values: Array) -> tuple[Array, Array]:
        """Time values in the quotes' own units, and the derivative of that."""
        quotes = self.quotes
        if not quotes.in_volatility:
            return time_values + quotes.intrinsic(), np.ones(time_values.size)
        return _volatilities(time_values, self.terms, self.deviations)

    def evaluate(self, model: Asset, precise: bool = False) -> Array:
        """The model's price or volatility for each quote."""
        model = as_defined(model)
        model._check(self.last)
        summed = not self.paying and frequencies.transformed(model) is not None
        self.pricer = self.by_transform if summed else self.on_chains
        self.time_values, self.errors = self.pricer.time_values(model, precise)
        result, self.slopes = self.quoted(self.time_values)
        return result

    def lost(self) -> Any:
        """Whether each quote's volatility was out of the latest `evaluate`'s reach."""
        floored = self.time_values < _FLOOR * self.quotes.assets
        return (floored | (self.slopes == 0)) & self.quotes.in_volatility

    def jacobian(self) -> Array:
        """The derivatives of the latest `evaluate`, on its own frequencies or grids."""
        return (self.pricer.derivatives() * self.slopes).T

    def reported(self, fitted: Array) -> Array:
        """What `evaluate` gave, with any volatilities as `implied_volatility` defines them."""
        quotes, held = self.quotes, self.time_values.clip(_LOWEST * self.most, _HIGHEST * self.most)
        if not quotes.in_volatility:
            return fitted
        if not self.paying:
            return black.deviation(held, quotes.assets, quotes.cash) / self.roots
        prices = np.minimum(held, _HIGHEST_ON_CHAIN * self.most)
        contracts = [quotes.contract(k) for k in range(prices.size)]
        return np.asarray(implied_volatility(prices, contracts, self.market))
