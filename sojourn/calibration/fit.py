"""Fit a model's parameters to quotes by least squares."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn._display import html_table
from sojourn.calibration import diagnostics, parity, residuals
from sojourn.calibration.quote_table import QuoteTable
from sojourn.calibration.quotes import Quotes, columns, screen
from sojourn.calibration.search import Search
from sojourn.calibration.valuation import Valuation
from sojourn.contracts import Cash, European
from sojourn.errors import AccuracyWarning, InputError, warn
from sojourn.market import Market
from sojourn.models.base import Asset
from sojourn.models.subclasses import process_of
from sojourn.pricing.arguments import check_market, floors
from sojourn.pricing.cautions import cautions
from sojourn.pricing.job import Scenario


class Parametric(NamedTuple):
    """The least squares that a model's parameters solve."""

    quotes: Quotes
    market: Market
    #: Those that were free, and did not end at a bound.
    names: list[str]


@dataclass(frozen=True, eq=False)
class Calibration:
    """A fitted model, and how well it fits.

    Attributes
    ----------
    model
    converged, message
        Whether the search ended at a minimum, and why it ended. The minimum may be a local one.
    rows
        The positions, from 0, of the quotes that were fitted.
    fitted, residuals
        For each of those the model's price or volatility, and that less the quote. Not weighted.
    set_aside
        For the position of each other quote, why it was not fitted.
    misfit
        The root mean square of the residuals, weighted as in the fit.
    warnings
        A sentence for each sign that the fit is not what it seems.
    unmatched
        From `fit_local_vol`: for the position of each quote that no model could match together
        with its neighbours, the arbitrage that it allows. It is fitted with the rest.
    market
        The one that it was fitted in.
    valuation_date
        That of the file which the quotes came from, or None.
    """

    model: Any
    converged: bool
    message: str
    rows: Any
    fitted: Array
    residuals: Array
    set_aside: dict[int, str]
    misfit: float = math.nan
    warnings: tuple[str, ...] = ()
    unmatched: dict[int, str] = field(default_factory=dict)
    #: What `quote_risk` needs to know of the fit.
    _problem: Any = None
    market: Market | None = None
    valuation_date: date | None = None
    #: The parameters that the user held; and each fitted quote's line in its file, if it had one.
    _fixed: tuple[str, ...] = ()
    _lines: Any = None

    @property
    def quotes(self) -> dict[str, Any]:
        """The quotes that were fitted, as columns in the order of `rows`.

        They are ``expiry``, ``strike``, ``option``, ``implied_vol`` or ``price``, and ``weight``;
        and ``line`` for quotes from a file. A volatility's option is the one out of the money.
        """
        if self._problem is None:
            return {}
        own = self._problem.quotes
        return ({} if self._lines is None else {"line": self._lines.copy()}) | {
            "expiry": own.expiries.copy(),
            "strike": own.strikes.copy(),
            "option": np.where(own.calls, "call", "put"),
            "implied_vol" if own.in_volatility else "price": own.targets.copy(),
            "weight": own.weights.copy(),
        }

    def __repr__(self) -> str:
        parts = [
            f"{self.model!r} on {self.rows.size} quotes",
            f"weighted root mean square residual {self.misfit:.3g}",
            *([f"{len(self.set_aside)} set aside"] if self.set_aside else []),
            *([] if self.converged else ["not converged"]),
        ]
        return f"<Calibration {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        values = self.model._parameters() if isinstance(self.model, Asset) else {}
        rows = [
            *((n, f"{value:.6g}{' (fixed)' * (n in self._fixed)}") for n, value in values.items()),
            ("quotes", f"{self.rows.size:,} fitted, {len(self.set_aside):,} set aside"),
            ("misfit", f"{self.misfit:.3g}"),
            ("converged" if self.converged else "not converged", self.message),
            *(("warning", sentence) for sentence in self.warnings),
        ]
        tables = html_table([("name", "value"), *rows], f"Fit of {type(self.model).__name__}")
        if self._problem is not None:
            tables += html_table(residuals.by_expiry(self), residuals.caption(self))
        return f"<div>{tables}</div>"


def calibrate(
    start: Asset,
    quotes: Any,
    market: Market | None = None,
    *,
    weights: ArrayLike | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    fixed: Collection[str] = (),
    max_evaluations: int = 300,
) -> Calibration:
    """Fit the model `start` to quotes for European calls and puts.

    Parameters
    ----------
    start : model
        Its parameters are where the search begins.
    quotes : data frame, or mapping from column names to arrays
        ``strike``; ``expiry`` in years, or ``days``; and the first of ``implied_vol``, ``price``,
        ``mid``, or ``bid`` and ``ask``, which is what is fitted. Prices need ``option``, of "call"
        or "put". Columns broadcast. Any ``spot``, ``forward``, ``rate`` or ``dividend_yield`` is
        compared with `market`, and any ``underlying`` must have one name. Or what `read_quotes`
        returns.
    market : Market
        For quotes from `read_quotes` it is by default their own.
    weights : array, optional
        Each squared residual is multiplied by its weight. By default the column ``weight``, or 1.
    bounds : mapping from a parameter's name to (lowest, highest)
        None leaves a side to the model's own limit.
    fixed : names of parameters that keep their values from `start`
    max_evaluations : int

    Warns
    -----
    UserWarning
        If any quote is crossed, zero, missing or impossible, and so was set aside; and for each
        of the result's ``warnings``.
    AccuracyWarning
        If the fit did not converge.

    Examples
    --------
    >>> import sojourn as sj
    >>> quotes = {"expiry": 0.5, "strike": [90, 100, 110], "implied_vol": [0.24, 0.2, 0.19]}
    >>> fit = sj.calibrate(sj.BlackScholes(0.5), quotes, sj.Market(100))
    >>> round(fit.model.sigma, 6), fit.residuals.round(4), fit.converged
    (0.21, array([-0.03,  0.01,  0.02]), True)
    """
    table, market, said = inputs(quotes, market, weights)
    fit = announced(quiet_calibration(start, table, market, bounds, fixed, max_evaluations))
    return sourced(fit, quotes, said)


def inputs(quotes: Any, market: Any, weights: Any) -> tuple[dict[str, Array], Market, list[str]]:
    """The `columns` and the market of a fit, and what is to be said of quotes from a file."""
    if not isinstance(quotes, QuoteTable):
        if market is None:
            raise check.reject("market", "a Market, unless the quotes are from read_quotes", None)
        return columns(quotes, weights), market, []
    check_one_spot(market := quotes.market if market is None else market)
    table, said = quotes._in(market)
    for sentence in said:
        if sentence not in quotes.warnings:
            warn(sentence)
    return columns(table, weights), market, said


def sourced(fit: Calibration, quotes: Any, said: list[str]) -> Calibration:
    """With the date, the lines and the warnings of any file that the quotes are from."""
    if not isinstance(quotes, QuoteTable):
        return fit
    lines = np.asarray(quotes["line"])[fit.rows] if "line" in quotes else None
    return replace(
        fit, warnings=(*said, *fit.warnings), valuation_date=quotes.valuation_date, _lines=lines
    )


def announced(fit: Calibration) -> Calibration:
    if fit.set_aside:
        count = f"{len(fit.set_aside)} of the quotes were set aside, and are in `set_aside`"
        warn(f"{count}. {_listed(fit.set_aside)}")
    if not fit.converged:
        warn(f"the calibration did not converge: {fit.message}", AccuracyWarning)
    for sentence in fit.warnings:
        warn(sentence)
    return fit


def quiet_calibration(
    start: Any,
    table: dict[str, Array],
    market: Market,
    bounds: Any = None,
    fixed: Any = (),
    max_evaluations: int = 300,
) -> Calibration:
    """`calibrate` for a table from `columns`, with no warning."""
    if not isinstance(start, Asset):
        raise check.reject("start", "a model, such as Heston(0.04, 1, 0.04, 0.5, -0.5)", start)
    spot_floor, strike_floor = floors(process_of(start))
    check_one_spot(market, spot_floor)
    most = check.count("max_evaluations", max_evaluations, 1, 1_000_000)
    start, ranges = _free(start, {} if bounds is None else bounds, fixed)
    sentences = cautions(European(Cash(), 1.0), start, market)
    given, market = market, Scenario.of(process_of(start), market).market
    usable, set_aside = usable_rows(table, market, strike_floor)
    valuation = Valuation(usable, market, list(ranges))
    ranges = {name: start._searched(name, *ends, valuation.size) for name, ends in ranges.items()}
    search = Search(start, ranges, valuation)
    model, trouble = search.run(most)
    fitted = valuation.reported(valuation.evaluate(model, precise=True))
    trouble, held = trouble or search.blind_spot(), _held(model, ranges)
    sentences += against_market(table, usable, market)
    fixed = tuple(name for name in model._parameters() if name not in ranges)
    sentences += diagnostics.at_limits(model, fixed)
    return Calibration(
        model,
        not trouble,
        trouble or _ending(held),
        **compared(fitted, usable),
        set_aside=set_aside,
        warnings=tuple(sentences),
        _problem=Parametric(usable, market, [name for name in ranges if name not in held]),
        market=given,
        _fixed=fixed,
    )


def compared(fitted: Array, usable: Quotes) -> dict[str, Any]:
    """The fields of a `Calibration` that set the model's values against the quotes."""
    residuals = fitted - usable.targets
    misfit = math.sqrt(np.average(residuals**2, weights=usable.weights))
    return {"rows": usable.rows, "fitted": fitted, "residuals": residuals, "misfit": misfit}


def check_one_spot(market: Market, floor: float = 0.0) -> None:
    if not isinstance(check_market(market, floor).spot, float):
        raise check.reject("spot", "one number for a calibration", market.spot)


def usable_rows(
    table: dict[str, Array], market: Market, floor: float = 0.0
) -> tuple[Quotes, dict[int, str]]:
    usable, set_aside = screen(table, market, floor)
    if not usable.weights.any():
        wanted = "quotes must have a usable row with a weight above 0"
        raise InputError(f"{wanted}. {_listed(set_aside)}".strip())
    return usable, set_aside


def against_market(table: dict[str, Array], usable: Quotes, market: Market) -> list[str]:
    return diagnostics.columns_against(table, usable, market) + _parity(table, usable, market)


def _listed(set_aside: dict[int, str]) -> str:
    return "; ".join(f"row {row}: {reason}" for row, reason in list(set_aside.items())[:5])


def _held(model: Asset, ranges: dict[str, tuple[float, float]]) -> list[str]:
    values = model._parameters()
    return [name for name, ends in ranges.items() if np.isclose(values[name], ends, 1e-4).any()]


def _ending(held: list[str]) -> str:
    bounded = f", with {' and '.join(held)} at a bound" if held else ""
    return f"no step lowers the squared residuals any further{bounded}"


def _parity(table: dict[str, Array], usable: Quotes, market: Market) -> list[str]:
    """What calls and puts at the same strikes say against the market."""
    if usable.in_volatility or market.spot <= 0:
        return []
    low, high = (table[n][usable.rows] if n in table else usable.targets for n in ("bid", "ask"))
    if not (pairs := parity.paired(usable.expiries, usable.strikes, usable.calls, low, high)):
        return []
    first = np.array([pairs[0].expiry]), parity.prepaid_forwards(pairs[:1], market.rate)
    return diagnostics.spot_against(*first, market, True) + diagnostics.early_exercise(pairs)


def _free(start: Asset, bounds: Any, fixed: Any) -> tuple[Asset, dict[str, tuple[float, float]]]:
    """The start, moved within its bounds, and the range of each parameter that is to be fitted."""
    start._check_rebuilds()
    values = start._parameters()
    if not isinstance(bounds, Mapping):
        raise check.reject("bounds", "a mapping from names to (lowest, highest)", bounds)
    if not isinstance(fixed, Collection) or isinstance(fixed, Mapping):
        raise check.reject("fixed", "names of parameters, whose values are those in start", fixed)
    fixed = [fixed] if isinstance(fixed, str) else fixed
    for argument, names in (("fixed", fixed), ("bounds", bounds)):
        for name in names:
            check.choice(f"each name in {argument}", name, list(values))
    ranges = {}
    for name in values:
        least, most = start._range(name)
        pair = bounds.get(name, (None, None))
        if np.shape(pair) != (2,):
            raise check.reject(f"bounds[{name!r}]", "(lowest, highest)", pair)
        low, high = (
            own
            if end is None or end in (-math.inf, math.inf)
            else check.number(f"bounds[{name!r}]", end)
            for end, own in zip(pair, (least, most), strict=True)
        )
        low, high = max(low, least), min(high, most)
        if low > high:
            raise check.reject(
                f"bounds[{name!r}]", f"in order, and meet {least:g} to {most:g}", pair
            )
        if name in fixed and not low <= values[name] <= high:
            raise check.reject(
                f"{name}, which is fixed,", f"within its bounds {pair}", values[name]
            )
        if name not in fixed:
            values[name] = min(max(values[name], low), high)
            if low < high:
                ranges[name] = low, high
    if not ranges:
        raise InputError(f"start must have a parameter that is not fixed; it has {list(values)}")
    return start._updated(values), ranges
