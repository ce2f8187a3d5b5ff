"""A subclass of a built-in model, as the model that its own methods define."""

import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, Self

from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn._overrides import built_in, overrides, refusal
from sojourn.models.additive import Levy
from sojourn.models.base import Diffusion, Dynamics, Model
from sojourn.models.process import Process
from sojourn.models.short_rates import ShortRate
from sojourn.models.two_factor import TwoFactor

#: The public members that define each kind of model, and those that only report on one.
_DIFFUSION = {"volatility", "stationary"}
_TWO_FACTOR = {"factor_start", "factor_drift", "factor_volatility", "factor_floor", *_DIFFUSION}
_TWO_FACTOR |= {"price_jumps"}
_LEVY = {"jump_exponent", "levy_density", "diffusion_volatility", "moment_strip"}
_SHORT_RATE = {"drift", "volatility", "rate_floor"}
_REPORTS = {"chain", "arrow_debreu", "esscher"}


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

    def price_jumps(self) -> Any:
        return self.model.price_jumps()


class _RedefinedLevy(_Redefined, Levy):
    def jump_exponent(self, s: Any) -> Any:
        return self.model.jump_exponent(s)

    def levy_density(self, y: Array) -> ArrayLike:
        return self.model.levy_density(y)

    def diffusion_volatility(self) -> float:
        return self.model.diffusion_volatility()

    def moment_strip(self) -> tuple[float, float]:
        own = "moment_strip" in overrides(self.model)
        return self.model.moment_strip() if own else super().moment_strip()


class _RedefinedShortRate(_Redefined, ShortRate):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.r0, self.rate_floor = model.r0, model.rate_floor  # type: ignore[misc]

    def drift(self, rates: Array) -> ArrayLike:
        return self.model.drift(rates)

    def volatility(self, rates: Array) -> ArrayLike:
        return self.model.volatility(rates)


def as_defined(model: Any) -> Any:
    """`model` itself, unless it redefines a coefficient of a built-in model."""
    for part in model._parts():
        if as_defined(part) is not part:
            raise refusal(part, f"{model._name} takes the built-in models as they are")
    if not (redefined := overrides(model)):
        return model
    names = set(redefined) - _REPORTS
    if not names or (names == {"stationary"} and not model.stationary):
        return model
    if isinstance(model, Diffusion | TwoFactor) and model._may_be_negative():
        raise refusal(model, "a price that may be negative takes the built-in coefficients")
    if isinstance(model, Diffusion) and names <= _DIFFUSION:
        return _RedefinedDiffusion(model)
    if isinstance(model, TwoFactor) and not model._is_changing() and names <= _TWO_FACTOR:
        return _RedefinedTwoFactor(model)
    if isinstance(model, Levy) and names <= _LEVY:
        return _RedefinedLevy(model)
    if isinstance(model, ShortRate) and names <= _SHORT_RATE:
        return _RedefinedShortRate(model)
    raise refusal(model, "use a subclass of Diffusion, Levy, LocalJumps, TwoFactor or ShortRate")


def check_model(model: Any) -> Any:
    """A caller's model, as its public methods define it."""
    if not isinstance(model, Dynamics):
        holds_one = isinstance(getattr(model, "model", None), Dynamics)
        example = "the fit's own .model" if holds_one else "BlackScholes(0.2)"
        raise check.reject("model", f"a model, such as {example}", model)
    return as_defined(model)


def process_of(model: Any) -> Process:
    return check_model(model)._process()
