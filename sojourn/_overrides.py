"""What a user's subclass redefines of one of Sojourn's own classes.

A built-in class has shortcuts, such as a characteristic function, that restate its public methods.
They no longer hold once a subclass redefines one of those.
"""

import functools
import inspect
from typing import Any

from sojourn.errors import UnsupportedError

_ABSENT = object()


def built_in(kind: type) -> bool:
    return kind.__module__.startswith("sojourn.") and not kind.__name__.startswith("_")


@functools.lru_cache(1000)
def _overrides(kind: type) -> tuple[str, ...]:
    bases = [base for base in kind.__mro__ if built_in(base) and not inspect.isabstract(base)]
    fields: dict[str, Any] = getattr(bases[0], "__dataclass_fields__", {}) if bases else {}
    if not fields or bases[0] is kind:
        return ()
    names = []
    for name in sorted({*dir(bases[0]), *fields}):
        own, usual = (inspect.getattr_static(each, name, _ABSENT) for each in (kind, bases[0]))
        if own is usual or (name.startswith("_") and name != "__call__"):
            continue
        # A method with an argument's name is hidden by that argument; a new default is not.
        default = name in fields and kind.__dataclass_fields__[name].default  # type: ignore[attr-defined]
        if name not in fields or (inspect.isfunction(own) and own is not default):
            names.append(name)
    return tuple(names)


def overrides(value: object) -> tuple[str, ...]:
    """The public members that the class of `value` redefines, of the built-in class it extends."""
    return _overrides(type(value))  # type: ignore[arg-type]


def refusal(value: object, advice: str) -> UnsupportedError:
    names = " and ".join(f"`{name}`" for name in overrides(value))
    return UnsupportedError(
        f"{type(value).__name__} overrides {names}, which would have no effect here; {advice}"
    )
