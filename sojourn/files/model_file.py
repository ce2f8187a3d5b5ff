"""A fitted model with its market, as `sojourn calibrate` saves it."""

import json
from datetime import date
from pathlib import Path
from typing import Any

from sojourn import _checks as check
from sojourn import records
from sojourn.calibration.diagnostics import at_limits
from sojourn.files import text
from sojourn.files.cells import Cells
from sojourn.files.text import Settings

#: A fit is stale after more days than a long weekend has.
_FRESH_DAYS = 4


def load(path: Path) -> dict[str, Any]:
    return text.document(text.decode(text.load(path), Settings()))


def read(source: Path | dict[str, Any]) -> tuple[dict[str, Any], date | None]:
    """The tables of its model and of any market, and any valuation date."""
    content = load(source) if isinstance(source, Path) else source
    records.check_version(content["version"])
    if "type" in content:  # A model alone, as `to_dict` gives it.
        content = {"model": content}
    check.keys(
        content, ("version", "model", "market", "valuation_date", "fit"), ["model"], "a model file"
    )
    saved: dict[str, Any] = {role: content[role] for role in ("model", "market") if role in content}
    for role, table in saved.items():
        records.build(role, table)
    written = content.get("valuation_date")
    today = None if written is None else Cells(Settings()).day("valuation_date", written)
    if today is None and written is not None:
        raise check.reject("valuation_date", "a date such as 2027-03-31", written)
    return saved, today


def cautions(content: dict[str, Any], fitted: date | None, today: date | None) -> list[str]:
    """Why prices under this file, which has been read, may be wrong on the day `today`."""
    sentences = []
    if fitted and today and not 0 <= (age := (today - fitted).days) <= _FRESH_DAYS:
        when = f"{age} days before" if age > 0 else "after"
        sentences.append(f"the fit is stale: it is of {fitted}, {when} the valuation date")
    if not isinstance(fit := content.get("fit"), dict):
        return sentences
    if fit.get("converged") is False:
        sentences.append("the fit did not converge")
    lists: dict[str, Any] = {name: each for name, each in fit.items() if isinstance(each, list)}
    fixed, said = lists.get("fixed", []), lists.get("warnings", [])
    limits = at_limits(records.build("model", content["model"]), fixed)
    return list(dict.fromkeys([*sentences, *limits, *map(str, said)]))


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + " }"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def dumps(path: Path, model: Any, market: Any, today: date | None, fit: dict[str, Any]) -> str:
    """TOML if the path says so, and otherwise JSON."""
    content: dict[str, Any] = {"version": records.VERSION}
    content |= {} if today is None else {"valuation_date": today.isoformat()}
    for role, value in (("model", model), ("market", market)):
        content[role] = {k: v for k, v in records.to_dict(value).items() if k != "version"}
    content["fit"] = fit
    if path.suffix.lower() == ".toml":
        return "".join(f"{key} = {_toml(value)}\n" for key, value in content.items())
    return json.dumps(content, indent=2) + "\n"
