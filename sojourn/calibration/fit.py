"""Fit a model's parameters to quotes by least squares."""

import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.calibration.quotes import read
from sojourn.calibration.surface import Surface
from sojourn.errors import AccuracyWarning, InputError, UnsupportedError
from sojourn.market import Market
from sojourn.models.base import Asset
from sojourn.pricing.arguments import check_market
from sojourn.pricing.job import Scenario

# A fit is in doubt if the model's own prices are less accurate than this share of the spot.
_PRICE_DOUBT = 1e-4
_LOST = "Start from a more volatile one, or leave out quotes that are very far from the money"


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
    """

    model: Any
    converged: bool
    message: str
    rows: Any
    fitted: Array
    residuals: Array
    set_aside: dict[int, str]

    def __repr__(self) -> str:
        parts = [
            f"{self.model!r} on {self.rows.size} quotes",
            f"root mean square residual {math.sqrt(np.mean(self.residuals**2)):.3g}",
            *([f"{len(self.set_aside)} set aside"] if self.set_aside else []),
            *([] if self.converged else ["not converged"]),
        ]
        return f"<Calibration {', '.join(parts)}>"


def calibrate(
    start: Asset,
    quotes: Any,
    market: Market,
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
        or ``bid`` and ``ask``, which is what is fitted. Prices need ``option``, of "call" or
        "put". Columns broadcast, and others are ignored.
    market : Market
    weights : array, optional
        Each squared residual is multiplied by its weight. By default the column ``weight``, or 1.
    bounds : mapping from a parameter's name to (lowest, highest)
        None leaves a side to the model's own limit.
    fixed : names of parameters that keep their values from `start`
    max_evaluations : int

    Warns
    -----
    UserWarning
        If any quote is crossed, zero, missing or impossible, and so was set aside.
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
    from scipy.optimize import least_squares

    if not isinstance(start, Asset):
        raise check.reject("start", "a model, such as Heston(0.04, 1, 0.04, 0.5, -0.5)", start)
    if not isinstance(check_market(market).spot, float):
        raise check.reject("spot", "one number for a calibration", market.spot)
    most = check.count("max_evaluations", max_evaluations, 1, 1_000_000)
    start, ranges = _free(start, {} if bounds is None else bounds, fixed)
    market = Scenario.of(start, market).market
    usable, set_aside = read(quotes, weights, market)
    listed = "; ".join(f"row {row}: {reason}" for row, reason in list(set_aside.items())[:5])
    if not usable.weights.any():
        raise InputError(f"quotes must have a usable row with a weight above 0. {listed}".strip())
    if set_aside:
        message = f"{len(set_aside)} of the quotes were set aside, and are in `set_aside`. {listed}"
        warnings.warn(message, stacklevel=2)
    surface = Surface(usable, market, list(ranges))
    # In units that do not depend on the currency, since one test of convergence is absolute.
    scales = np.sqrt(usable.weights / usable.weights.max())
    scales /= 1.0 if usable.in_volatility else float(market.spot)

    def model_at(point: Array) -> Asset:
        return start._updated(dict(zip(ranges, point.tolist(), strict=True)))

    tried: list[Array] = []

    def residuals(point: Array) -> Array:
        tried.append(point.copy())
        try:
            return scales * (surface.evaluate(model_at(point)) - surface.targets)
        except (ValueError, UnsupportedError):
            if len(tried) == 1:
                raise
            return np.full(scales.size, np.inf)  # The optimiser then takes a shorter step.

    def jacobian(point: Array) -> Array:
        if not np.array_equal(point, tried[-1]):
            residuals(point)
        return scales[:, None] * surface.jacobian()

    first = np.array([start._parameters()[name] for name in ranges])
    found = least_squares(
        residuals,
        first,
        jacobian,
        np.array(list(ranges.values())).T,
        x_scale="jac",
        gtol=1e-14,
        ftol=1e-8,
        max_nfev=most,
    )
    model = model_at(found.x)
    fitted = surface.reported(surface.evaluate(model, precise=True))
    trouble = _trouble(found, surface, most)
    if trouble:
        warnings.warn(f"the calibration did not converge: {trouble}", AccuracyWarning, stacklevel=2)
    message = trouble or "no step lowers the squared residuals any further"
    return Calibration(
        model, not trouble, message, usable.rows, fitted, fitted - usable.targets, set_aside
    )


def _trouble(found: Any, surface: Surface, most: int) -> str:
    if found.status <= 0:
        return f"it used all of max_evaluations={most}; raise that, or start again from this model"
    if (worst := surface.errors.max()) > _PRICE_DOUBT * float(surface.market.spot):
        return f"the model's prices are only accurate to {worst:.1e} at these parameters"
    if lost := np.count_nonzero((surface.slopes == 0) & (np.abs(found.fun) > 1e-3)):
        return f"the model gives {lost} of the quotes no time value. " + _LOST
    return ""


def _free(start: Asset, bounds: Any, fixed: Any) -> tuple[Asset, dict[str, tuple[float, float]]]:
    """The start, moved within its bounds, and the range of each parameter that is to be fitted."""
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
        if name not in fixed:
            values[name] = min(max(values[name], low), high)
            if low < high:
                ranges[name] = low, high
    if not ranges:
        raise InputError(f"start must have a parameter that is not fixed; it has {list(values)}")
    return start._updated(values), ranges
