"""`save` and `load`: the library's objects in JSON or TOML files. Nothing is run as code."""

import os
from collections.abc import Mapping
from typing import Any

from sojourn import _checks as check
from sojourn import records
from sojourn.calibration.fit import Calibration
from sojourn.errors import InputError, warn
from sojourn.files import arguments, model_file, saving
from sojourn.files.positions import Book

#: The key of a list's entries, and how deep lists may be within lists.
_ITEMS, _MAX_DEPTH = "items", 8
_SAVED = "a model, contract, payoff, market, curve, result or Calibration, or a list of them"
#: Other formats would be expected under other names.
_TABLES = (".csv", ".tsv", ".xlsx")
_FOREIGN = (*_TABLES, ".xls", ".pkl", ".pickle", ".yaml", ".yml", ".html")


def _content(thing: Any, name: str, depth: int = 0) -> dict[str, Any]:
    if isinstance(thing, Calibration):
        return model_file.content_of(thing)
    if isinstance(thing, Book):
        raise InputError(
            f"{name} is a book, whose names and quantities save would lose; "
            "for its trades alone, save [tuple(trade) for trade in book]"
        )
    # A subclass, such as a position, holds more than its items.
    if type(thing) in (list, tuple) and depth < _MAX_DEPTH:
        items = [_content(each, f"{name}[{k}]", depth + 1) for k, each in enumerate(thing)]
        kind = "tuple" if isinstance(thing, tuple) else "list"
        return {"version": records.VERSION, "type": kind, _ITEMS: items}
    if thing is None and depth:  # As the market of a trade that needs none.
        return {"type": "None"}
    if not hasattr(thing, "__dataclass_fields__") or isinstance(thing, type):
        raise check.reject(name, _SAVED, thing)
    return records.to_dict(thing)


def _thing(content: Any, depth: int = 0) -> Any:
    if not isinstance(content, Mapping) or depth > _MAX_DEPTH:
        raise check.reject("each item", f"a table that holds {_SAVED}", content)
    if (kind := content.get("type")) in ("list", "tuple"):
        check.keys(content, ("version", "type", _ITEMS), ("version", _ITEMS), "a list")
        records.check_version(content["version"])
        if not isinstance(content[_ITEMS], list):
            raise check.reject(_ITEMS, "a list", content[_ITEMS])
        items = [_thing(each, depth + 1) for each in content[_ITEMS]]
        return items if kind == "list" else tuple(items)
    if kind is not None:
        return None if kind == "None" and depth else records.from_dict(content)
    if "trade" in content:
        raise InputError("is a book of trades, which read_book reads")
    if "model" not in content or "version" not in content:
        raise InputError(f"must hold {_SAVED}, as save writes it")
    fit = model_file.rebuilt(dict(content))
    return fit if set(content) - {"version", "model"} else fit.model


def save(thing: Any, path: str | os.PathLike[str]) -> None:
    """Write a file that `load` reads: TOML if the path ends in .toml, and otherwise JSON.

    Any file that is there is replaced, but only once the new one is whole.

    Parameters
    ----------
    thing
        Anything that `to_dict` takes; or a `Calibration`, which gives the model file that
        ``sojourn calibrate`` writes; or a list or tuple of such things.
    path
    """
    target = arguments.path("path", path)
    if target.suffix.lower() in _FOREIGN:
        raise check.reject("path", "that of a JSON or TOML file", str(path))
    written = model_file.dumps(target, _content(thing, "thing"))
    saving.check_target(target)
    with saving.replacing(target) as stream:
        stream.write(written)


def load(path: str | os.PathLike[str]) -> Any:
    """What `save` wrote.

    A model file, as from ``sojourn calibrate``, gives a `Calibration` with its ``model``,
    ``market`` and ``valuation_date``. If it holds no quotes there are no ``rows``.

    Warns
    -----
    UserWarning
        If a model file's fit did not converge or had warnings, or if its model was edited.
    """
    source = arguments.path("path", path)
    if source.suffix.lower() in _TABLES:
        raise InputError(f"{source}: load takes JSON or TOML; use read_book or read_quotes")
    try:
        thing = _thing(content := model_file.load(source))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if isinstance(thing, Calibration):
        for sentence in model_file.cautions(content, None, None):
            warn(f"{source}: {sentence}")
    return thing
