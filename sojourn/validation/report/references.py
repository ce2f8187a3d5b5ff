"""The published prices that come with the package, and how `price` compares with them."""

import functools
import tomllib
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

from sojourn import records
from sojourn._display import show
from sojourn.pricing import price
from sojourn.validation.report.page import Section


class Case(NamedTuple):
    trade: tuple[Any, Any, Any]
    tol: float
    value: float
    uncertainty: float
    source: str
    #: Each with its uncertainty.
    greeks: dict[str, list[float]]


@functools.cache
def cases() -> dict[str, Case]:
    text = files("sojourn.validation").joinpath("references.toml").read_text(encoding="utf-8")
    by_name = {}
    for name, case in tomllib.loads(text).items():
        roles = ("contract", "model", "market")
        trade: Any = tuple(
            records.build(role, case[role]) if role in case else None for role in roles
        )
        facts = (case[key] for key in ("tol", "value", "uncertainty", "source"))
        by_name[name] = Case(trade, *facts, case.get("greeks", {}))  # type: ignore[call-arg]
    return by_name


def _section(title: str, text: str, wanted: Callable[[str], bool], quick: bool) -> Section:
    rows, holds = [["case", "Sojourn", "reference", "difference", "allowed", "source"]], []
    for name in [name for name in cases() if wanted(name)][:: 12 if quick else 1]:
        trade, tol, value, uncertainty, source, _ = cases()[name]
        result = price(*trade, tol=tol)
        gap, allowed = result.value - value, tol + uncertainty
        rows.append(
            [
                name,
                show(result.value, result.error),
                f"{value:.10g}",
                f"{gap:.1e}",
                f"{allowed:.1e}",
                source,
            ]
        )
        holds.append(bool(result.converged and abs(gap) <= allowed))
    return Section(title, text, rows, holds)


def leitao(quick: bool) -> Section:
    return _section(
        "Variance products and Asians under Heston",
        "Leitao, Kirkby and Ortiz-Gracia's tables of variance swaps, variance calls and Asians. "
        "The options' references are Monte Carlo values, so the allowance is wide.",
        lambda name: name.startswith("leitao"),
        quick,
    )


def runggaldier(quick: bool) -> Section:
    return _section(
        "Bonds, and lookbacks on a finite chain",
        "The bonds of Runggaldier's tables against the CIR formula, and his two lookback tests.",
        lambda name: name.startswith("runggaldier"),
        quick,
    )


def published(quick: bool) -> Section:
    return _section(
        "Reference prices",
        "A case holds if the price converges, and is within its tolerance plus the reference's own "
        "uncertainty.",
        lambda name: not name.startswith(("leitao", "runggaldier")),
        quick,
    )
