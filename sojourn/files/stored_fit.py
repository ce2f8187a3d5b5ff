"""The part of a model file that holds a fit's quotes, from which its `Calibration` is rebuilt.

It is the key ``table`` of the file's ``fit``, which releases that do not know it pass over.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn import records
from sojourn._checks import Array
from sojourn.calibration.fit import Calibration, Parametric, check_one_spot, compared
from sojourn.calibration.local import Nonparametric
from sojourn.calibration.quotes import Quotes, columns, screen
from sojourn.errors import InputError
from sojourn.market import Market
from sojourn.models import HestonLocalVol, LocalVol
from sojourn.models.subclasses import process_of
from sojourn.pricing.arguments import floors
from sojourn.pricing.job import Scenario

_REQUIRED = ("version", "fitted_for", "row", "expiry", "strike", "option", "weight", "fitted")
_OPTIONAL = (
    *("line", "implied_vol", "price", "bid_vol", "ask_vol"),
    *("free", "local_vol", "set_aside", "unmatched"),
)
_BANDS = ("bid_vol", "ask_vol")
#: A row or a line is at most this, which a float holds exactly.
_LAST_ROW = 1e9


def fingerprint(content: Mapping[str, Any]) -> str:
    """Of a file's model and market. It is the same for 1 and 1.0, and in any order of keys."""
    tables = json.loads(json.dumps([content["model"], content.get("market")]), parse_int=float)
    return hashlib.sha256(json.dumps(tables, sort_keys=True).encode()).hexdigest()[:16]


def table(fit: Calibration, content: Mapping[str, Any]) -> dict[str, Any]:
    """`content` holds the tables of the fit's model and market."""
    problem = fit._problem
    result: dict[str, Any] = {"version": records.VERSION, "fitted_for": fingerprint(content)}
    listed = {"row": fit.rows, **fit.quotes, "fitted": fit.fitted}
    if isinstance(problem, Parametric):
        result["free"] = list(problem.names)
    else:
        if problem.bands is not None:
            listed |= dict(zip(_BANDS, problem.bands, strict=True))
        if not isinstance(fit.model, LocalVol):
            result["local_vol"] = records.to_dict(problem.local)
    for name in ("set_aside", "unmatched"):
        if reasons := getattr(fit, name):
            result[name] = [{"row": row, "reason": reason} for row, reason in reasons.items()]
    return result | {name: column.tolist() for name, column in listed.items()}


def _column(stored: Mapping[str, Any], name: str, **bounds: float) -> Array:
    column = check.array(f"the fit's {name}", stored.get(name), **bounds)
    if column.shape != np.shape(stored["strike"]) or column.ndim != 1:
        raise check.reject(
            f"the fit's {name}", "a list with an entry for each strike", column.shape
        )
    return np.array(column)


def _reasons(stored: Mapping[str, Any], name: str) -> dict[int, str]:
    try:
        return {int(each["row"]): str(each["reason"]) for each in stored.get(name, [])}
    except (TypeError, KeyError, ValueError, OverflowError):
        allowed = "a list of rows with their reasons"
        raise check.reject(f"the fit's {name}", allowed, stored[name]) from None


def _quotes(stored: Mapping[str, Any], market: Market, floor: float) -> Quotes:
    target = "implied_vol" if "implied_vol" in stored else "price"
    given = {name: _column(stored, name) for name in ("expiry", "strike", "weight", target)}
    usable, reasons = screen(columns(given | {"option": stored["option"]}, None), market, floor)
    if reasons or not usable.weights.any():
        raise InputError(
            f"the fit's quotes are damaged: {next(iter(reasons.values()), 'none has a weight')}"
        )
    return usable._replace(rows=_column(stored, "row", least=0, most=_LAST_ROW).astype(int))


def fields(stored: Any, model: Any, market: Market) -> dict[str, Any]:
    """Those of a `Calibration` that the table gives."""
    if not isinstance(stored, Mapping):
        raise check.reject("the fit's table", "a table of columns", stored)
    records.check_version(stored.get("version"))
    check.keys(stored, (*_REQUIRED, *_OPTIONAL), _REQUIRED, "the fit's table")
    spot_floor, strike_floor = floors(process := process_of(model))
    check_one_spot(market, spot_floor)
    market = Scenario.of(process, market).market
    quotes = _quotes(stored, market, strike_floor)
    problem: Parametric | Nonparametric
    if "free" in stored:
        if not isinstance(free := stored["free"], list):
            raise check.reject("the fit's free", "a list of parameters' names", free)
        known = list(model._parameters())
        problem = Parametric(quotes, market, [check.choice("each free", n, known) for n in free])
    else:
        leveraged = isinstance(model, HestonLocalVol)
        local = records.build("model", stored.get("local_vol")) if leveraged else model
        if not isinstance(local, LocalVol):
            raise InputError("the fit's table must name the free parameters")
        banded = any(name in stored for name in _BANDS)
        bands = np.array([_column(stored, name) for name in _BANDS]) if banded else None
        problem = Nonparametric(quotes, market, local, bands)
    lines = _column(stored, "line", most=_LAST_ROW).astype(int) if "line" in stored else None
    return {
        **compared(_column(stored, "fitted"), quotes),
        **{name: _reasons(stored, name) for name in ("set_aside", "unmatched")},
        "_problem": problem,
        "_lines": lines,
    }
