"""Argument checks. Each returns the cleaned value or raises an `InputError` that names it."""

import copy
import dataclasses
import math
import numbers
import reprlib
from collections.abc import Callable, Collection, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from sojourn.errors import InputError

Array = NDArray[np.float64]
Index = NDArray[np.intp]
T = TypeVar("T")

#: Prices stay far enough from overflow for their squares and the grids around them.
PRICE_RANGE = {"least": 1e-30, "most": 1e30}
#: The same for a price that may have either sign.
SIGNED_RANGE = {"least": -1e30, "most": 1e30}


def reject(name: str, allowed: str, value: object) -> InputError:
    return InputError(f"{name} must be {allowed}; got {reprlib.repr(value)}")


def _allowed(above: float | None, least: float | None, most: float | None) -> str:
    bounds = [
        f"{sign} {bound:g}"
        for sign, bound in ((">", above), (">=", least), ("<=", most))
        if bound is not None
    ]
    return f"a finite number {' and '.join(bounds)}".rstrip()


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
) -> float:
    """A finite real number within the given bounds."""
    x = value
    if type(x) is not float:
        if isinstance(x, np.ndarray) and x.ndim == 0:
            x = x.item()
        real = isinstance(x, numbers.Number) and not isinstance(x, bool | complex | np.timedelta64)
        try:
            x = float(x) if real else math.nan
        except (OverflowError, TypeError):
            x = math.nan
    if (
        not math.isfinite(x)
        or (above is not None and x <= above)
        or (least is not None and x < least)
        or (most is not None and x > most)
    ):
        raise reject(name, _allowed(above, least, most), value)
    return x


def amount(name: str, value: Any) -> float:
    """A sum of money, of either sign."""
    return number(name, value, least=-1e100, most=1e100)


def array(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
) -> Array:
    """A fresh array of finite real numbers within the given bounds."""
    allowed = _allowed(above, least, most)
    try:
        raw = np.asarray(value)
        if raw.dtype.kind not in "iufO" or np.any(
            getattr(value, "_mask", False) if isinstance(value, np.ndarray) else False
        ):
            raise TypeError
        x = np.array(raw, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise reject(name, f"an array in which each entry is {allowed}", value) from None
    good = np.isfinite(x)
    if above is not None:
        good &= x > above
    if least is not None:
        good &= x >= least
    if most is not None:
        good &= x <= most
    if not good.all():
        where = np.argwhere(~good)[0]
        raise reject(f"{name}{where.tolist() or ''}", allowed, x[tuple(where)].item())
    return x


def number_or_array(name: str, value: Any, **bounds: float) -> float | Array:
    """A float for a scalar; otherwise a read-only copy, so that frozen inputs stay frozen."""
    if isinstance(value, str | bytes) or not hasattr(value, "__len__"):
        return number(name, value, **bounds)
    x = array(name, value, **bounds)
    if x.ndim == 0:
        return float(x)
    if x.size == 0:
        raise reject(name, "a number or an array that is not empty", value)
    x.flags.writeable = False
    return x


def count(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise reject(name, f"an integer from {least:,} to {most:,}", value)
    if not least <= int(value) <= most:
        raise reject(name, f"an integer from {least:,} to {most:,}", value)
    return int(value)


def choice(name: str, value: T, options: Sequence[object]) -> T:
    if not (value is None or isinstance(value, str)) or value not in options:
        raise reject(name, "one of " + ", ".join(map(repr, options)), value)
    return value


def one_of(given: Any, options: Collection[str]) -> str:
    """The end of a message about a name that is not among `options`, with the nearest of them."""
    import difflib

    lowered = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(given).lower()[:100], lowered, 1)
    hint = f". Did you mean {lowered[close[0]]!r}?" if close else ""
    return f"one of {', '.join(options)}; got {reprlib.repr(given)}{hint}"


def keys(
    table: Collection[str], known: Collection[str], required: Collection[str], owner: str
) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"each key of {owner} must be {one_of(key, known)}")
    if missing := [key for key in required if key not in table]:
        raise InputError(f"{owner} needs {' and '.join(missing)}")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise reject(name, "True or False", value)
    return bool(value)


def sample(
    name: str, function: Callable[..., Any], prices: Array, *more: float, of: str = "price"
) -> Array:
    """A user's function at an array of prices, checked to be finite there."""
    with np.errstate(all="ignore"):
        try:
            try:
                raw = function(prices.copy(), *more)
            except InputError:
                raise
            except (TypeError, ValueError):
                # Written for one price at a time, with `max`, `if` or `math`.
                raw = [function(price, *more) for price in prices.tolist()]
        except InputError:
            raise
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"{name} must accept {'(prices, time)' if more else of + 's'} for {of}s from "
                f"{prices.min():g} to {prices.max():g}; it raised {error!r}"
            ) from error
    try:
        raw = np.asarray(raw)
        if raw.dtype.kind not in "biuf":
            raise TypeError
        values = np.empty(prices.shape)
        values[...] = raw.reshape(prices.shape) if raw.size == prices.size else raw
    except (TypeError, ValueError):
        raise reject(name, f"a function that returns one real number for each {of}", raw) from None
    if not np.isfinite(values).all():
        at = np.argmin(np.isfinite(values))
        when = f" and time {more[0]:g}" if more else ""
        raise InputError(
            f"{name} must return finite numbers; got {values[at]} at {of} {prices[at]:g}{when}"
        )
    return values


class Frozen:
    """Base of the frozen inputs: equality and hashing that also work with array fields."""

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _with(self, name: str, value: object) -> Self:
        """A copy with one field changed, unchecked. Made anew, a subclass might adjust it twice."""
        changed = copy.copy(self)
        changed._set(name, value)
        return changed

    def _number(self, name: str, **bounds: float) -> float:
        """Check the field `name`, and store it as a float."""
        value = number(name, getattr(self, name), **bounds)
        self._set(name, value)
        return value

    def _key(self) -> tuple[object, ...]:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))  # type: ignore[arg-type]
        return tuple((v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash((type(self), self._key()))
