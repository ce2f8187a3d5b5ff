"""A fitted model with its market, as `sojourn calibrate` saves it."""

import json
import math
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn import records
from sojourn.calibration.diagnostics import at_limits
from sojourn.calibration.fit import Calibration
from sojourn.calibration.local import ARBITRAGE
from sojourn.errors import InputError
from sojourn.files import stored_fit, text
from sojourn.files.cells import Cells
from sojourn.files.text import Settings

#: A fit is stale after more days than a long weekend has.
_FRESH_DAYS = 4
EDITED = "the model or the market was edited after the fit, so the file's quotes are not used"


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
    sentences += [EDITED] * (not _as_fitted(content))
    limits = at_limits(records.build("model", content["model"]), _names(content, "fixed"))
    said = [each for each in _names(content, "warnings") if not each.endswith(ARBITRAGE)]
    return list(dict.fromkeys([*sentences, *limits, *said]))


def _as_fitted(content: dict[str, Any]) -> bool:
    """False if the file holds quotes, but its model or market is no longer the one from them."""
    stored = _facts(content).get("table")
    mark = stored.get("fitted_for") if isinstance(stored, dict) else None
    return mark is None or mark == stored_fit.fingerprint(content)


def _facts(content: dict[str, Any]) -> dict[str, Any]:
    return fit if isinstance(fit := content.get("fit"), dict) else {}


def _names(content: dict[str, Any], name: str) -> tuple[str, ...]:
    return tuple(map(str, each)) if isinstance(each := _facts(content).get(name), list) else ()


def rebuilt(content: dict[str, Any]) -> Calibration:
    """All that a model file says. If it holds no quotes, or was edited, the result has no rows."""
    saved, today = read(content)
    model, facts = records.build("model", saved["model"]), _facts(content)
    market = records.build("market", saved["market"]) if "market" in saved else None
    misfit = facts.get("weighted_volatility_error", facts.get("rms_volatility_error"))
    fields: dict[str, Any] = {
        "rows": np.zeros(0, int),
        "fitted": np.zeros(0),
        "residuals": np.zeros(0),
        "set_aside": {},
        "misfit": misfit if isinstance(misfit, float) else math.nan,
    }
    if "table" in facts and (untouched := _as_fitted(content)):
        fields = stored_fit.fields(facts["table"], model, market)  # type: ignore[arg-type]
    edited = [EDITED] * ("table" in facts and not untouched)
    return Calibration(
        model,
        facts.get("converged") is not False,
        str(facts.get("message", "")),
        **fields,
        warnings=(*_names(content, "warnings"), *edited),
        market=market,
        valuation_date=today,
        _fixed=_names(content, "fixed"),
    )


def calibration(content: dict[str, Any]) -> Calibration | None:
    """The fit that `quote_risk` takes, with no refit.

    None if the file holds no quotes; or if its model or market was edited, as `cautions` says.
    """
    if "table" not in _facts(content) or not _as_fitted(content):
        return None
    return rebuilt(content)


def content_of(fit: Calibration) -> dict[str, Any]:
    content: dict[str, Any] = {"version": records.VERSION}
    if fit.valuation_date is not None:
        content["valuation_date"] = fit.valuation_date.isoformat()
    for role, value in (("model", fit.model), ("market", fit.market)):
        if value is not None:
            content[role] = {k: v for k, v in records.to_dict(value).items() if k != "version"}
    facts: dict[str, Any] = {}
    if fit._problem is not None:
        unit = "volatility" if fit._problem.quotes.in_volatility else "price"
        facts = {
            "quotes": fit.rows.size,
            f"rms_{unit}_error": math.sqrt(np.mean(fit.residuals**2)),
            f"weighted_{unit}_error": fit.misfit,
        }
    elif math.isfinite(fit.misfit):
        facts = {"weighted_volatility_error": fit.misfit}
    facts |= {"converged": bool(fit.converged), "message": fit.message}
    facts |= {"fixed": list(fit._fixed), "warnings": list(fit.warnings)}
    if fit._problem is not None:
        facts["table"] = stored_fit.table(fit, content)
    return content | {"fit": facts}


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if value is None:
        raise InputError("TOML cannot hold a list with None in it; save this as .json")
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _json(value: Any, indent: str = "") -> str:
    """With a line for each key, but one line for a whole list of numbers."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_json(each, inner)}" for key, each in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(each, dict | list) for each in value):
        return "[\n" + ",\n".join(inner + _json(each, inner) for each in value) + f"\n{indent}]"
    return json.dumps(value)


def dumps(path: Path, content: dict[str, Any]) -> str:
    """TOML if the path says so, and otherwise JSON."""
    if path.suffix.lower() == ".toml":
        return "".join(f"{key} = {_toml(value)}\n" for key, value in content.items())
    return _json(content) + "\n"
