"""A subclass of a built-in model, as the model that its own methods define."""

import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sojourn._checks import Array
from sojourn._overrides import built_in, overrides, refusal
from sojourn.errors import InputError
from sojourn.models.base import Diffusion, Model
from sojourn.models.two_factor import TwoFactor

#: The public members that define each kind of model, and those that only report on one.
_DIFFUSION = {"volatility", "stationary"}
_TWO_FACTOR = {"factor_start", "factor_drift", "factor_volatility", "factor_floor", *_DIFFUSION}
_REPORTS = {"chain", "arrow_debreu", "esscher"}
#: Where a promise of ``stationary`` is tested: prices as multiples of the spot, and times as shares
#: of the expiry that no regular schedule falls on.
_PROBE_PRICES, _PROBE_TIMES = np.array([0.95, 1.0, 1.05]), (0.013, 0.41, 0.987)


class _Redefined(Model):
    """Has the subclass's coefficients and parameters, and none of its base class's shortcuts."""

    def __init__(self, model: Any) -> None:
        self.model, self._forward = model, model._forward

    @property
    def _name(self) -> str:
        return type(self.model).__name__

    def _parameters(self) -> dict[str, float]:
        return self.model._parameters()

    def _range(self, name: str) -> tuple[float, float]:
        return self.model._range(name)

    def _updated(self, values: dict[str, Any]) -> Self:
        return type(self)(self.model._updated(values))

    def _bumps(
        self, names: Collection[str] | None = None
    ) -> Iterator[tuple[str, Callable[[float], Self], float]]:
        def moved(move: Callable[[float], Any], amount: float) -> Any:
            return type(self)(move(amount))

        for name, move, size in self.model._bumps(names):
            yield name, functools.partial(moved, move), size


class _RedefinedDiffusion(_Redefined, Diffusion):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        promised = "stationary" in vars(model) or any(
            "stationary" in vars(kind) and not built_in(kind) for kind in type(model).__mro__
        )
        self.stationary = promised and model.stationary

    def volatility(self, prices: Array, time: float) -> ArrayLike:
        return self.model.volatility(prices, time)


class _RedefinedTwoFactor(_Redefined, TwoFactor):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.rho, self.factor_floor = model.rho, model.factor_floor  # type: ignore[misc]

    def factor_start(self) -> float:
        return self.model.factor_start()

    def factor_drift(self, factors: Array) -> ArrayLike:
        return self.model.factor_drift(factors)

    def factor_volatility(self, factors: Array) -> ArrayLike:
        return self.model.factor_volatility(factors)

    def volatility(self, prices: Array, factors: Array) -> ArrayLike:
        return self.model.volatility(prices, factors)


def as_defined(model: Any) -> Any:
    """`model` itself, unless it redefines a coefficient of a built-in model."""
    for part in model._parts():
        if as_defined(part) is not part:
            raise refusal(part, f"{model._name} takes the built-in models as they are")
    names = set(overrides(model)) - _REPORTS
    if not names or (names == {"stationary"} and not model.stationary):
        return model
    if isinstance(model, Diffusion) and names <= _DIFFUSION:
        return _RedefinedDiffusion(model)
    if isinstance(model, TwoFactor) and names <= _TWO_FACTOR and model._jump_part() is None:
        return _RedefinedTwoFactor(model)
    raise refusal(model, "use LocalVol, JumpDiffusion, or a subclass of Diffusion or TwoFactor")


def check_stationary(model: Any, spot: float, expiry: float) -> None:
    """Refuse a user's diffusion that is seen to break its promise of ignoring the time."""
    if isinstance(model, Diffusion) and model.stationary and not model._smooth:
        try:
            first, *later = (model._sample(spot * _PROBE_PRICES, t * expiry) for t in _PROBE_TIMES)
        except InputError:  # It need only be defined where the contract lives.
            return
        if not np.allclose(later, first, rtol=1e-12, atol=0):
            raise InputError(f"stationary must be False, since {model._label} changes with time")
