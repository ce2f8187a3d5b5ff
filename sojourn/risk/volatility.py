"""One meaning of "volatility rises by h" for every model, so that vegas can be added up.

h is a move in a lognormal volatility. A parameter in other units moves by h times its unit, which
is what makes the volatility of returns at today's spot rise by h.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from sojourn import models
from sojourn.models.subclasses import process_of
from sojourn.models.surfaces import Surface
from sojourn.pricing.job import TYPICAL_RATE

#: No move takes a volatility below this, or lowers one that is already there.
FLOOR = 0.01
#: A leverage is averaged over the first year at these times.
_TIMES = (np.arange(12) + 0.5) / 12
#: For a model of jumps alone: the parameter that sets its clock's speed, and the power of it.
_CLOCKS: dict[type, tuple[str, int]] = {models.NIG: ("delta", 1), models.CGMY: ("C", 1)}
_CLOCKS |= {models.GeneralisedHyperbolic: ("step", -1)}


def _unit(model: Any, spot: float) -> float:
    """The change in the model's own volatility for each 1 in the lognormal one at this spot."""
    if isinstance(model, models.CEV):
        return spot ** (1 - model.beta)
    if isinstance(model, models.SABR):
        return (spot + model.shift) ** (1 - model.beta)
    if isinstance(model, models.LocalLevy):
        return (spot / model.reference_spot) ** -model.beta
    if isinstance(model, models.Bachelier):  # A price near zero counts as a year's deviation.
        return max(abs(spot), model.sigma)
    if isinstance(model, models.HestonLocalVol):
        return 1 / float(np.mean([model._leverage(np.array([spot]), t) for t in _TIMES.tolist()]))
    return 1.0


def units(model: Any, market: Any) -> tuple[float, ...]:
    """For each asset."""
    if isinstance(model, models.MultiAsset):
        return tuple(_unit(each, own.spot) for each, own in zip(model.models, market, strict=True))
    return (1.0 if market is None else _unit(model, market.spot),)


def _raised(level: Any, amount: float, size: float = 1.0) -> Any:
    moved = np.maximum(np.add(level, amount * size), np.minimum(level, FLOOR * size))
    return moved.tolist()


def _changes(model: Any, amount: float, size: float, small: bool) -> dict[str, Any]:
    """The parameters that move, with their new values."""
    if hasattr(model, "v0"):
        roots = {name: np.sqrt(getattr(model, name)) for name in ("v0", "theta")}
        return {name: np.square(_raised(x, amount, size)).tolist() for name, x in roots.items()}
    if type(model) in _CLOCKS:
        name, power = _CLOCKS[type(model)]
        deviation = math.sqrt(process_of(model).law.variance(1.0, 1.0))
        ratio = _raised(deviation, amount) / deviation
        return {name: getattr(model, name) * ratio ** (2 * power)}
    if isinstance(model, models.LocalVol):
        own: Any = model.sigma
        if small:
            moves = [np.log1p(amount / np.array(row)) for row in own.values]
            return {"sigma": own.scaled(moves)}
        return {"sigma": Surface(own.times, own.prices, [_raised(x, amount) for x in own.values])}
    if isinstance(model, models.RegimeSwitching):
        return {"regimes": [_moved(each, amount, 1.0, small) for each in model.regimes]}
    if isinstance(model, models.Defaultable):
        parts = {name: getattr(model, name) for name in model._factors()}
        return {name: _moved(x, amount, 1.0, small) for name, x in parts.items() if has_one(x)}
    if isinstance(model, models.CIR | models.Vasicek | models.HullWhite):
        rate = max(abs(float(model._starts(None))), TYPICAL_RATE)
        size = math.sqrt(rate) if isinstance(model, models.CIR) else rate
    name = next(name for name in ("sigma", "sigmas", "alpha") if hasattr(model, name))
    return {name: _raised(getattr(model, name), amount, size)}


def has_one(model: Any) -> bool:
    """A finite chain has rates of jumping, and no volatility that could move alone."""
    if isinstance(model, models.Defaultable):
        return any(map(has_one, model._parts()))
    return not isinstance(model, models.MarkovChain)


def _moved(model: Any, amount: float, size: float, small: bool) -> Any:
    if not (amount and has_one(model)):
        return model
    changes = _changes(model, amount, size, small)
    if small and isinstance(model, models.CTMCHeston):
        return model._nudged("theta", changes["theta"])._nudged("v0", changes["v0"])
    return dataclasses.replace(model, **changes)


def moved(model: Any, amounts: Any, units: tuple[float, ...], small: bool = False) -> Any:
    """The model with each asset's volatility raised by its amount, or all of them by one.

    A `small` move is for a derivative, and keeps whatever grid the model has of its own.
    """
    amounts = np.broadcast_to(amounts, len(units)).tolist()
    if not isinstance(model, models.MultiAsset):
        return _moved(model, amounts[0], units[0], small)
    parts = zip(model.models, amounts, units, strict=True)
    return model._with("models", tuple(_moved(*part, small) for part in parts))
