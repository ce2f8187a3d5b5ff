"""The library's objects as plain dicts, and results as data frames. Nothing is run as code."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn import contracts, models
from sojourn.contracts.base import Contract
from sojourn.contracts.payoffs import BasePayoff
from sojourn.errors import InputError, UnsupportedError
from sojourn.market import Curve, Market
from sojourn.models.surfaces import Surface
from sojourn.pricing.result import ExerciseBoundary, Result

VERSION = 1
_MAX_DEPTH = 8
_BASES = ("Additive", "Diffusion", "Levy", "LocalJumps", "ShortRate", "StochasticVolatility")
_NEED_FUNCTIONS = ("Payoff", "Scripted", "JumpDiffusion", "TwoFactor", *_BASES)
#: TOML has no None and JSON no infinity, so the arguments below hold these words for them.
CONTINUOUS, INFINITE, NO_LEVEL = "continuous", "inf", "none"
LEVELS = ("lower", "upper")
MONITORED, UNBOUNDED = (
    ("monitoring", "fixings", "protection_monitoring"),
    ("trigger", "coupon_barrier"),
)
#: The role of the object that each of these arguments may hold.
_ROLES = {
    **dict.fromkeys(LEVELS, "level"),
    **dict.fromkeys(("rate", "intensity", "factor", "regimes", "models"), "model"),
    "curve": "curve",
}
#: A class and an argument of it that holds a function, which can be stored only as a `Surface`.
_SURFACES = ("LocalVol", "sigma"), ("HestonLocalVol", "leverage")
FRAME_COLUMNS = ("value", "error", "delta", "gamma", "theta", "converged")


def _offered(module: Any, base: type) -> dict[str, type]:
    names = (name for name in module.__all__ if name not in _NEED_FUNCTIONS)
    return {name: kind for name in names if issubclass(kind := getattr(module, name), base)}


#: For each role, the classes that may play it.
CLASSES: dict[str, dict[str, Any]] = {
    "contract": _offered(contracts, Contract),
    "payoff": _offered(contracts, BasePayoff),
    "model": _offered(models, object),
    "market": {"Market": Market},
    "curve": {"Curve": Curve},
    "level": {"Steps": contracts.Steps},
    "surface": {"Surface": Surface},
}
CLASSES["object"] = {name: kind for each in CLASSES.values() for name, kind in each.items()}
CLASSES["object"]["Result"] = Result


def _arguments(kind: Any) -> dict[str, Any]:
    """Each one's default, which is `inspect.Parameter.empty` if it is required."""
    return {name: each.default for name, each in inspect.signature(kind).parameters.items()}


arguments: Callable[[Any], dict[str, Any]] = functools.cache(_arguments)


def _keywords(kind: Any) -> set[str]:
    """Those added since a release. At its default one is left out, so that release reads it."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {field.name for field in fields if field.kw_only or "omit_default" in field.metadata}


def check_version(version: Any) -> None:
    if type(version) is not int or version != VERSION:
        raise check.reject("version", f"{VERSION} (a later one needs a newer Sojourn)", version)


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, ExerciseBoundary):
        return {"times": value.times.tolist(), "prices": value.prices.tolist()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(name, value.tolist()) if value.dtype == object else value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(name, each) for each in value]
    if name in UNBOUNDED and value == math.inf:
        return INFINITE
    if name in LEVELS and value is None:
        return NO_LEVEL
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        rows, columns, rates = (each.tolist() for each in (*entries.coords, entries.data))
        return {"size": value.shape[0], "rows": rows, "columns": columns, "rates": rates}
    if (kind := CLASSES["object"].get(type(value).__name__)) is not type(value):
        allowed = "one of Sojourn's own objects that holds no function, since a dict has no code"
        raise check.reject(name, allowed, value)
    table: dict[str, Any] = {"type": type(value).__name__}
    keywords = _keywords(kind)
    for key, default in arguments(kind).items():
        if (each := getattr(value, key)) is None:
            table |= {key: CONTINUOUS} if key in MONITORED and default is not None else {}
        elif key not in keywords or each != default:
            table[key] = _plain(key, each)
    return table


def to_dict(value: Any) -> dict[str, Any]:
    """A model, contract, payoff, market, curve or result as a dict that JSON or TOML can hold.

    Dates of None that are not the default become "continuous", an infinite trigger "inf", and the
    None of an asset that has no barrier "none".

    Examples
    --------
    >>> import sojourn as sj
    >>> to_dict(sj.European(sj.Call(100), 1))
    {'version': 1, 'type': 'European', 'payoff': {'type': 'Call', 'strike': 100.0}, 'expiry': 1.0}
    """
    if not dataclasses.is_dataclass(value):
        raise check.reject("value", "a model, contract, payoff, market, curve or result", value)
    return {"version": VERSION, **_plain("value", value)}


def from_dict(table: Mapping[str, Any]) -> Any:
    """The object that `to_dict` made this from. ``"type"`` names a class, and the rest are its
    arguments.

    Examples
    --------
    >>> from_dict({"type": "BlackScholes", "sigma": 0.2})
    BlackScholes(sigma=0.2)
    """
    if isinstance(table, Mapping) and "type" not in table and "model" in table:
        raise InputError('table holds several objects; pass one, such as table["model"]')
    return build("object", table)


def _sparse(table: Mapping[str, Any]) -> Any:
    from scipy import sparse

    keys = ("size", "rows", "columns", "rates")
    check.keys(table, keys, keys, "a sparse generator")
    size = check.count("size", table["size"], 1, 10**7)
    rows, columns = (check.array(key, table[key], least=0, most=size - 1) for key in keys[1:3])
    rates = check.array("rates", table["rates"])
    if (
        not rows.shape == columns.shape == rates.shape == (rates.size,)
        or (np.append(rows, columns) % 1).any()
    ):
        raise InputError("rows, columns and rates must be lists of one length, the first two whole")
    # In this form its size takes no memory, so it can be checked against the states first.
    return sparse.coo_array((rates, (rows.astype(int), columns.astype(int))), (size, size))


def _boundary(given: Any) -> Any:
    if isinstance(given, Mapping):
        check.keys(given, ExerciseBoundary._fields, ExerciseBoundary._fields, "exercise_boundary")
        return ExerciseBoundary(*(check.array(key, given[key]) for key in ExerciseBoundary._fields))
    tables = np.array(given, object)
    result = np.empty(tables.shape, object)
    for place in np.ndindex(tables.shape):
        result[place] = _boundary(tables[place] if isinstance(tables[place], Mapping) else {})
    return result


def _argument(owner: str, key: str, value: Any, depth: int) -> Any:
    if owner == "Result":
        if key == "exercise_boundary":
            return None if value is None else _boundary(value)
        if not isinstance(value, list):
            return value
        listed = key in ("levels", "level_values", "call_probabilities") and np.ndim(value) == 1
        return tuple(value) if listed else np.array(value)
    if (owner, key) in _SURFACES:
        if not isinstance(value, Mapping):
            raise InputError(
                f"{owner} takes a function, so it can be made only in Python; what can be stored "
                "is a surface from fit_local_vol"
            )
        return build("surface", value, depth)
    if key in ("payoff", "underlying"):
        return build("payoff" if key == "payoff" else "contract", value, depth)
    if isinstance(value, str) and key in MONITORED and value == CONTINUOUS:
        return None
    if key in UNBOUNDED and isinstance(value, str | list | tuple):
        cells = [value] if isinstance(value, str) else value
        cells = [math.inf if isinstance(x, str) and x == INFINITE else x for x in cells]
        return cells[0] if isinstance(value, str) else cells
    if isinstance(value, str) and key in LEVELS and value.lower() == NO_LEVEL:
        return None
    if isinstance(value, list | tuple) and key in ("regimes", "generator", "models", *LEVELS):
        return [
            _argument(owner, key, each, depth) if isinstance(each, Mapping | str) else each
            for each in value
        ]
    if not isinstance(value, Mapping):
        return value
    if key == "generator":
        return _sparse(value)
    role = "curve" if owner == "Market" and key in ("rate", "dividend_yield") else _ROLES.get(key)
    return value if role is None else build(role, value, depth)


def build(role: str, table: Any, depth: int = 0) -> Any:
    """`from_dict`, for a table that must play this role. Several assets have a list of markets."""
    classes = CLASSES[role]
    if role == "market" and isinstance(table, list | tuple) and table and not depth:
        return [build(role, each, 1) for each in table]
    if not isinstance(table, Mapping) or depth > _MAX_DEPTH:
        raise check.reject(role, f'a table such as {{ type = "{next(iter(classes))}", … }}', table)
    given = dict(table)
    check_version(given.pop("version", VERSION))
    name = given.pop("type", next(iter(classes)) if len(classes) == 1 else None)
    if name in _NEED_FUNCTIONS:
        raise InputError(f"{name} takes a function, so it can be made only in Python")
    if not isinstance(name, str) or name not in classes:
        raise InputError(f"the {role}'s type must be {check.one_of(name, classes)}")
    known = arguments(classes[name])
    check.keys(given, known, [k for k, v in known.items() if v is inspect.Parameter.empty], name)
    return classes[name](**{k: _argument(name, k, v, depth + 1) for k, v in given.items()})


def to_frame(results: Result | Iterable[Result]) -> Any:
    """A pandas data frame with a row for each price.

    Its columns are value, error, delta, gamma, theta, converged, status and message. The index is
    each result's position, which repeats for an array of strikes or spots. A trade that
    `price_many` could not price has empty numbers. On several assets a cell of delta is a list, and
    one of gamma a list of its rows.
    """
    try:
        import pandas
    except ImportError as error:
        raise UnsupportedError("to_frame needs pandas: pip install pandas") from error
    rows, index = [], []
    for position, result in enumerate([results] if isinstance(results, Result) else results):
        if isinstance(result, Exception):
            own = [(*[math.nan] * 5, False, "failed", str(result))]
        elif isinstance(result, Result):
            axes, arrays = np.ndim(result.value), (getattr(result, x) for x in FRAME_COLUMNS)
            columns = (np.reshape(x, (-1, *np.shape(x)[axes:])).tolist() for x in arrays)
            own = [
                (*row, "ok" if row[-1] else "not converged", "")
                for row in zip(*columns, strict=True)
            ]
        else:
            raise check.reject(f"results[{position}]", "a Result", result)
        rows += own
        index += [position] * len(own)
    return pandas.DataFrame(rows, index, [*FRAME_COLUMNS, "status", "message"])
