"""Fit a local volatility to quotes, or the leverage that makes a Heston model reprice them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.calibration import arbitrage, black, leverage
from sojourn.calibration.fit import (
    Calibration,
    against_market,
    announced,
    check_one_spot,
    compared,
    inputs,
    sourced,
    usable_rows,
)
from sojourn.calibration.quotes import Quotes
from sojourn.calibration.smoothing import Smoother
from sojourn.calibration.valuation import Valuation
from sojourn.market import Market
from sojourn.models import Heston, LocalVol

ARBITRAGE = "of the quotes allow arbitrage, so no model can match them all"


@dataclass(eq=False)
class Nonparametric:
    """How a fitted surface follows its quotes."""

    quotes: Quotes
    market: Market
    local: LocalVol
    #: Each quote's bid and ask as Black's volatilities, if it has them.
    bands: Array | None

    @functools.cached_property
    def response(self) -> Array:
        """The derivative of the logarithm of each of its values by each of Black's volatilities."""
        valuation = _in_volatility(Valuation(self.quotes, self.market, []))
        return Smoother(valuation, self.bands).response(self.local.sigma)  # type: ignore[arg-type]


def fit_local_vol(
    quotes: Any, market: Market | None = None, *, under: Heston | None = None
) -> Calibration:
    """Fit a surface that reprices European calls and puts, and is free of arbitrage.

    Parameters
    ----------
    quotes, market
        As for `calibrate`. Where there is a bid and an ask, the fit stays between them if it can.
    under : Heston, optional
        With it the result's model is a `HestonLocalVol` with those parameters and a fitted
        leverage. Without it, it is a `LocalVol`.

    Warns
    -----
    UserWarning, AccuracyWarning
        As `calibrate` does; and if the quotes allow arbitrage, in which case they are listed in
        the result's ``unmatched``.

    Examples
    --------
    >>> import sojourn as sj
    >>> smile = {"expiry": 0.5, "strike": [90, 100, 110], "implied_vol": [0.24, 0.21, 0.19]}
    >>> fit = sj.fit_local_vol(smile, sj.Market(100))
    >>> fit.fitted.round(3), fit.converged
    (array([0.24, 0.21, 0.19]), True)
    """
    table, market, said = inputs(quotes, market, None)
    return sourced(announced(quiet_fit(table, market, under)), quotes, said)


def _bids_and_asks(table: dict[str, Array], usable: Quotes) -> Array | None:
    """As time values."""
    if not {"bid", "ask", "option"} <= set(table):
        return None
    if np.isnan(kinds := table["option"][usable.rows]).any():
        return None
    prices = np.array([table[name][usable.rows] for name in ("bid", "ask")])
    return (prices - usable._replace(calls=kinds == 1).intrinsic()).clip(0)


def _in_volatility(own: Valuation) -> Valuation:
    """A valuation whose targets are Black's volatilities, whatever is quoted."""
    if (usable := own.quotes).in_volatility:
        return own
    valuation = Valuation(usable, own.market, [])
    valuation.quotes = usable._replace(in_volatility=True, calls=usable.cash >= usable.assets)
    valuation.targets = valuation.quoted(usable.targets - usable.intrinsic())[0]
    return valuation


def quiet_fit(table: dict[str, Array], market: Market, under: Any = None) -> Calibration:
    """`fit_local_vol` for a table from `columns`, with no warning."""
    if under is not None and type(under) is not Heston:
        raise check.reject("under", "None, or a Heston such as `calibrate` gives", under)
    check_one_spot(market)
    usable, set_aside = usable_rows(table, market)
    own = Valuation(usable, market, [])
    valuation = _in_volatility(own)
    spreads = _bids_and_asks(table, usable)
    bands = None if spreads is None else np.array([valuation.quoted(x)[0] for x in spreads])
    surface, converged = Smoother(valuation, bands).run()
    local = LocalVol(surface)
    model = local if under is None else leverage.fit_leverage(local, under, market)
    fitted = own.reported(own.evaluate(model, precise=True))
    if spreads is None:
        middles = black.time_value(valuation.targets * own.roots, usable.assets, usable.cash)
        spreads = np.array([middles, middles])
    unmatched = arbitrage.unmatched(usable, spreads[0], spreads[1], not own.paying)
    sentences = against_market(table, usable, market)
    if under is not None:
        leveraged = valuation.quoted(own.time_values)[0]
        sentences += leverage.shortfall(leveraged - valuation.evaluate(local), usable.weights)
    if unmatched:
        sentences.append(f"{len(unmatched)} {ARBITRAGE}")
    return Calibration(
        model,
        converged,
        "no step lowers the misfit any further" if converged else "the search ran out of steps",
        **compared(fitted, usable),
        set_aside=set_aside,
        warnings=tuple(sentences),
        unmatched=unmatched,
        _problem=Nonparametric(usable, market, local, bands),
        market=market,
        _fixed=() if under is None else tuple(under._parameters()),
    )
