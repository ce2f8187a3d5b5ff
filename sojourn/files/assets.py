"""A row of a book on several assets, whose cells list an entry for each."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn import records
from sojourn.errors import InputError
from sojourn.files.cells import Cells, is_blank
from sojourn.files.columns import ARGUMENTS, COMBINATIONS, KINDS

#: The columns that state an asset's model and market. One entry in them stands for all assets.
_OWN = {"model", *ARGUMENTS["Market"]}
_OWN |= {name for kind in records.CLASSES["model"] for name in ARGUMENTS.get(kind, ())}
_DATED = ("dividends", "proportional_dividends", "dividend_yield")
_COMBINED = re.compile(rf"(.*?)(?:on(?:the|a)?)?({'|'.join(COMBINATIONS)})(.*)")
#: A cell lists a correlation for each pair, and pricing takes few assets in any case.
_MAX_ASSETS = 50


def entries(cell: Any) -> list[Any]:
    """An empty one keeps its place."""
    return [each.strip() for each in re.split("[|;]", cell)] if isinstance(cell, str) else [cell]


def combination(given: dict[str, Any]) -> str | None:
    """Take it out of a payoff such as "worst-of put", or out of a contract such as "Spread"."""
    for column in ("payoff", "contract"):
        if match := _COMBINED.fullmatch(re.sub(r"[\W_]", "", str(given.get(column, "")).lower())):
            rest = match[1] + match[3]
            if column == "payoff" and rest not in KINDS["payoff"]:
                allowed = f"one such as '{COMBINATIONS[match[2]]} call'"
                raise check.reject("payoff", allowed, given[column])
            given[column] = rest or "European"
            return COMBINATIONS[match[2]]
    return None


def are_several(
    contract: dict[str, Any], given: Mapping[str, Any], saved: Mapping[str, Any]
) -> bool:
    combined = "payoff" in contract.get("payoff", ()) or isinstance(contract.get("reference"), list)
    return combined or "correlation" in given or "models" in saved.get("model", ())


def split(
    given: dict[str, Any], saved: Mapping[str, Any]
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Take each asset's cells out of the row's. With them is its part of the model file."""
    models, markets = saved.get("model", {}).get("models"), saved.get("market")
    if "model" in saved and not (models and isinstance(markets, list | None)):
        raise InputError("a trade on several assets needs a model file that holds a MultiAsset")
    count = len(models or entries(given.get("spot", "")))
    if not 2 <= count <= _MAX_ASSETS:
        allowed = f"a price for each of 2 to {_MAX_ASSETS} assets, such as 100|96"
        raise check.reject("spot", allowed, given.get("spot", ""))
    if markets is not None and len(markets) != count:
        raise InputError(f"the model file must have a market for each of its {count} assets")
    lists = {}
    for name in [name for name in given if name in _OWN]:
        cell = given.pop(name)
        if name in _DATED and ":" in str(cell):
            raise InputError(f"{name} with dates needs TOML or JSON on several assets")
        own = [cell] if name == "rate" and ":" in str(cell) else entries(cell)
        if len(own) != count and (len(own) > 1 or name == "spot"):
            raise check.reject(name, f"a list with an entry for each of the {count} assets", cell)
        lists[name] = own * (count // len(own))
    for k in range(count):
        parts = {role: x[k] for role, x in (("model", models), ("market", markets)) if x}
        yield {name: own[k] for name, own in lists.items() if not is_blank(own[k])}, parts


def _correlation(cell: Any, count: int, cells: Cells) -> Any:
    """One number for all pairs, the matrix above its diagonal row by row, or the whole of it."""
    numbers = [cells.number("correlation", each) for each in entries(cell)]
    if len(numbers) == count**2:
        return np.reshape(numbers, (count, count)).tolist()
    matrix, pairs = np.eye(count), np.triu_indices(count, 1)
    if len(numbers) not in (1, pairs[0].size):
        allowed = "one number" + f", or one for each of the {pairs[0].size} pairs" * (count > 2)
        raise check.reject("correlation", allowed, cell)
    matrix[pairs] = matrix[pairs[::-1]] = numbers
    return numbers[0] if count == 2 else matrix.tolist()


def joined(
    parts: Sequence[dict[str, Any]], correlation: Any, cells: Cells, saved: Mapping[str, Any]
) -> dict[str, Any]:
    """The trade's model and markets, from each asset's tables."""
    table: dict[str, Any] = {}
    if any("market" in each for each in parts):
        markets = saved.get("market") or [{}] * len(parts)
        table["market"] = [x.get("market", own) for x, own in zip(parts, markets, strict=True)]
    if correlation is None and "model" not in saved:
        raise InputError("correlation is missing; a trade on several assets needs that column")
    if correlation is not None or any("model" in each for each in parts):
        matrix = correlation is not None and _correlation(correlation, len(parts), cells)
        models = [each.get("model") for each in parts]
        table["model"] = {"type": "MultiAsset", "models": models, "correlation": matrix}
    return table
