"""Prices by means that share no numerics with `price`, to check it against."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sojourn.validation.closed_forms import closed_form
    from sojourn.validation.convergence import convergence_study
    from sojourn.validation.cross import cross_check
    from sojourn.validation.differences.api import finite_difference
    from sojourn.validation.simulation.api import jump_count_sum, mixed_asian, monte_carlo

__all__ = [
    "closed_form",
    "convergence_study",
    "cross_check",
    "finite_difference",
    "jump_count_sum",
    "mixed_asian",
    "monte_carlo",
]

# Each is loaded on first use, which spares the programs that only price.
_HOMES = {
    "closed_form": "closed_forms",
    "convergence_study": "convergence",
    "cross_check": "cross",
    "finite_difference": "differences.api",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(
        importlib.import_module(f"{__name__}.{_HOMES.get(name, 'simulation.api')}"), name
    )


def __dir__() -> list[str]:
    return __all__
