"""Trades that differ only in their strike and spot, priced together on one family of grids."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sojourn import _checks as check
from sojourn._overrides import built_in
from sojourn.contracts import American, Autocallable, Parisian, TargetRedemption
from sojourn.contracts.base import Contract
from sojourn.contracts.payoffs import Struck
from sojourn.errors import InputError, UnsupportedError
from sojourn.market import Market
from sojourn.models.base import Model
from sojourn.pricing.api import evaluate
from sojourn.pricing.arguments import make_job
from sojourn.pricing.result import Result

T = TypeVar("T")
#: A trade's result, or why it has none.
Outcome = Result | InputError | UnsupportedError

_MAX_SHARED = 128


class Task(NamedTuple):
    """One trade; or several, which are it with these strikes and spots."""

    contract: Any
    model: Any
    market: Any
    tol: float | None
    #: For each, its place in the book, its strike and its spot.
    rows: list[tuple[int, Any, Any]]
    time_limit: float | None = None


def _fields(value: Any, but: str) -> tuple[Any, ...]:
    return type(value), *(each for name, each in vars(value).items() if name != but)


def strike_of(contract: Any) -> Any:
    """Its own or its payoff's, or None."""
    while hasattr(contract, "payoff"):
        contract = contract.payoff
    return getattr(contract, "strike", None)


def restruck(contract: Any, strike: Any) -> Any:
    if hasattr(contract, "payoff"):
        return dataclasses.replace(contract, payoff=restruck(contract.payoff, strike))
    return dataclasses.replace(contract, strike=strike)


def _strike(contract: Any) -> tuple[Any, tuple[Any, ...]]:
    """Its strike if that can vary in one solve, else None; and all else that it is."""
    payoff = getattr(contract, "payoff", None)
    # An American has its strike on a state, and so grids of its own.
    american = getattr(contract, "exercise", None) == "american" or type(contract) is American
    if isinstance(payoff, Struck) and not american:
        return payoff.strike, (_fields(payoff, "strike"), _fields(contract, "payoff"))
    if type(contract) in (Autocallable, TargetRedemption):  # These take one strike alone.
        return None, _fields(contract, "")
    return getattr(contract, "strike", None), _fields(contract, "strike")


def _market(contract: Any, market: Any) -> Any:
    """All of it that must be the same in one solve."""
    # A running clock is refused at a spot that is not beyond its barrier, unless some other is.
    running = type(contract) is Parisian and contract.elapsed and not contract.cumulative
    return market and _fields(market, "" if running else "spot")


def _plain(contract: Any, market: Any) -> bool:
    """Whether these can be made again with other strikes and spots, as a subclass may not be."""
    parts = contract, getattr(contract, "payoff", contract)
    own = all(built_in(type(part)) for part in parts) and type(market) in (Market, type(None))
    return own and isinstance(parts[0], Contract)


def tasks(book: Iterable[tuple[Any, float | None]], time_limit: float | None = None) -> list[Task]:
    """From pairs of a trade and its tolerance. The grouping depends on the book alone."""
    groups: list[Task] = []
    filling: dict[Any, Task] = {}
    #: By identity, a model and the first that equals it, since a large chain is slow to compare.
    known: dict[int, tuple[Any, int]] = {}
    firsts: dict[Any, int] = {}
    for place, (trade, tol) in enumerate(book):
        if not isinstance(trade, tuple | list) or len(trade) not in (2, 3):
            groups.append(Task(None, trade, None, tol, [(place, None, None)]))
            continue
        contract, model, market = (*trade, None)[:3]
        if id(model) not in known:
            try:
                known[id(model)] = (
                    model,
                    firsts.setdefault(model if built_in(type(model)) else id(model), id(model)),
                )
            except (TypeError, ValueError):  # A user's function need not be hashable.
                known[id(model)] = model, id(model)
        key, task, strike, spot = None, None, None, getattr(market, "spot", None)
        if _plain(contract, market):
            strike, rest = _strike(contract)
            key = rest, known[id(model)][1], _market(contract, market), tol
            try:
                task = filling.get(key) if hash((strike, spot)) is not None else None
            except TypeError:  # It has arrays of its own.
                key = None
        if task is None or len(task.rows) == _MAX_SHARED:
            groups.append(task := Task(contract, model, market, tol, [], time_limit))
            filling[key] = task
        task.rows.append((place, strike, spot))
    return groups


def trade_of(task: Task, strike: Any, spot: Any) -> tuple[Any, Any, Any]:
    """The task's trade with this strike and this spot, which may be arrays."""
    contract, model, market, _, rows, _ = task
    if contract is None and market is None and not isinstance(task.model, Model):
        raise check.reject("each trade", "a tuple (contract, model, market)", model)
    if strike is not rows[0][1]:
        contract = restruck(contract, strike)
    if spot is not rows[0][2]:
        market = dataclasses.replace(market, spot=spot)
    return contract, model, market


def shared(column: Sequence[Any]) -> Any:
    """Several trades' strikes or spots as an array, or else the one that they all have."""
    return np.array(column) if len(set(column)) > 1 else column[0]


def attempt(work: Callable[[], T]) -> T | InputError | UnsupportedError:
    try:
        return work()
    except (InputError, UnsupportedError) as error:
        return type(error)(str(error))  # Without its traceback, which holds the arrays.
    except Exception as error:  # A user's own function may raise anything.
        return UnsupportedError(f"pricing raised {type(error).__name__}: {error}")


def _alone(task: Task, strike: Any, spot: Any) -> Outcome:
    return attempt(
        lambda: evaluate(*make_job(*trade_of(task, strike, spot), task.tol), task.time_limit)[0]
    )


def _element(result: Result, k: int) -> Result:
    if np.ndim(result.value) == 0:
        return result
    fields = {
        name: each[k] if isinstance(each, np.ndarray) else each
        for name, each in vars(result).items()
    }
    fields |= {
        n: tuple(each.tolist()) for n, each in fields.items() if isinstance(each, np.ndarray)
    }
    return Result(
        **{n: each.item() if isinstance(each, np.generic) else each for n, each in fields.items()}
    )


def run(task: Task) -> list[tuple[int, Outcome]]:
    """What fails together, or misses its tolerance there, is tried again alone."""
    if len(task.rows) == 1:
        return [(task.rows[0][0], _alone(task, *task.rows[0][1:]))]
    pairs = list(dict.fromkeys((strike, spot) for _, strike, spot in task.rows))
    together = _alone(task, *map(shared, zip(*pairs, strict=True)))
    outcomes: dict[Any, Outcome] = {}
    for k, pair in enumerate(pairs):
        own = _element(together, k) if isinstance(together, Result) else together
        good = len(pairs) == 1 or (isinstance(own, Result) and own.converged)
        outcomes[pair] = own if good else _alone(task, *pair)
    return [(place, outcomes[strike, spot]) for place, strike, spot in task.rows]
