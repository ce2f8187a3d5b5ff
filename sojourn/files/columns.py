"""A book's columns: which are arguments of its classes, and which are labels to group by."""

import difflib
import re
from collections.abc import Collection, Iterable
from typing import Any

from sojourn import _checks as check
from sojourn import records
from sojourn.errors import InputError
from sojourn.files.cells import is_blank
from sojourn.files.sheets import Table, key

# A matrix or a model within a model does not fit in a row.
NESTED = ("MarkovChain", "RegimeSwitching", "DiscreteRegimeSwitching", "Defaultable", "Recursion")
KINDS = {
    role: {key(name): name for name in records.CLASSES[role]}
    for role in ("contract", "payoff", "model")
}
#: The payoffs that make one number of several assets' prices.
COMBINATIONS = {key(name): name for name in ("Spread", "Basket", "BestOf", "WorstOf")}
KINDS["contract"] |= {"autocall": "Autocallable"}
KINDS["payoff"] |= {"c": "Call", "p": "Put"}
ARGUMENTS = {
    name: tuple(records.arguments(kind))
    for name, kind in records.CLASSES["object"].items()
    if name not in (*NESTED, "MultiAsset", "Result", "Curve", "Steps")
}
_OWN = (
    *("name", "contract", "payoff", "type", "model", "tol", "version"),
    *("quantity", "side", "reference", "reference_price", "correlation"),
)
#: The column for a contract's argument whose name is also the market's or the trade's.
SHADOWED = {"rate": "contract_rate", "reference": "contract_reference"}
#: The columns of a compound option's underlying begin with this.
INNER = "underlying_"
#: Labels that are free text, and so no use for grouping unless that is asked for.
REMARKS = ("source", "comment", "comments", "note", "notes", "remark", "remarks", "description")
UNDERLYINGS, CURRENCIES = ("underlying", "ticker", "symbol", "asset"), ("currency", "ccy")
LABELS = (
    *(*REMARKS, *UNDERLYINGS, *CURRENCIES, "book", "desk", "portfolio", "trader", "counterparty"),
    *("strategy", "group", "account", "client", "fund", "entity", "region", "sector", "tag"),
)
_ALIASES = {
    "id": "name",
    "trade": "name",
    "tradeid": "name",
    "option": "payoff",
    "vol": "sigma",
    "volatility": "sigma",
    "models": "model",
    "corr": "correlation",
    "divyield": "dividend_yield",
    **dict.fromkeys(("qty", "position", "units"), "quantity"),
    **dict.fromkeys(("direction", "buysell", "longshort"), "side"),
    **dict.fromkeys(("referencevalue", "refprice", "refvalue"), "reference_price"),
    **dict.fromkeys(("callput", "putcall", "optiontype"), "payoff"),
    **dict.fromkeys(("expiration", "expirydate", "expirationdate"), "expiry"),
    **dict.fromkeys(("observationdates", "autocalldates"), "dates"),
    **dict.fromkeys(("autocalltrigger", "autocallbarrier"), "trigger"),
    **dict.fromkeys(("initiallevel", "initialfixing"), "contract_reference"),
    "maturitydate": "maturity",
    "strikeprice": "strike",
    "lowerbarrier": "lower",
    "upperbarrier": "upper",
    "barriertype": "knock",
}
#: Such a column is the contract if no other is, and if it names one. It may be a mere label.
_PRODUCTS = ("product", "producttype", "instrument", "style")
#: A barrier's level, whose side is in `knock`, as in "down-and-out".
LEVEL, _LEVELS = "barrier", ("barrier", "barrierlevel")
# Columns that other programs have, and what to write here.
_ADVICE = {
    **dict.fromkeys(
        (*_LEVELS, "level"),
        "A barrier goes in lower or upper, or in barrier beside a knock such as down-and-out.",
    ),
    **dict.fromkeys(_PRODUCTS, "Did you mean 'contract', or a barrier's 'exercise'?"),
    **dict.fromkeys(("days", "tenor", "term"), "Did you mean 'expiry', or 'expiry (days)'?"),
    **dict.fromkeys(("size", "lots", "multiplier", "nominal"), "Did you mean 'quantity'?"),
    **dict.fromkeys(("mark", "mtm", "pv", "npv"), "A price to compare with goes in reference."),
}
#: By its key, each column's name.
COLUMNS = {key(name): name for names in (_OWN, *ARGUMENTS.values()) for name in names} | _ALIASES
COLUMNS |= {key(name): name for name in SHADOWED.values()}
_OF_CONTRACTS = {"contract", "type"} | {
    SHADOWED.get(name, name)
    for role in ("contract", "payoff")
    for kind in records.CLASSES[role]
    for name in ARGUMENTS.get(kind, ())
    if name != "underlying"
}
COLUMNS |= {key(INNER) + k: INNER + name for k, name in COLUMNS.items() if name in _OF_CONTRACTS}

#: The sign that each side gives to a quantity.
SIDES = dict.fromkeys(("buy", "b", "long", "l", "bought"), 1.0)
SIDES |= dict.fromkeys(("sell", "s", "short", "sold"), -1.0)
#: A column that holds one of these words states a term of the trade, whatever its header.
_TERMS = {*SIDES, *(name for kinds in KINDS.values() for name in kinds)} - {"b", "l", "s", "c", "p"}
_TERM = re.compile(
    r"(up|down|double)?(and)?(knock)?(in|out)|k[io]|[ud][io]|true|false|yes|no|continuous|discrete"
    r"|daily|weekly|monthly|quarterly|arithmetic|geometric|fixed|floating|physical|digital|binary"
)
#: A header as like a known one as this, by difflib's ratio, is taken for a slip of the hand.
_MISSPELT = 0.8


def is_label(written: str, cells: Iterable[Any]) -> bool:
    """Whether a column that no class takes can be kept for grouping, with no term being lost."""
    name = key(written)
    if name in LABELS:
        return True
    words = {key(word) for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", written)} - {"name", "trade"}
    if name in _ADVICE or words & {*COLUMNS, *_ADVICE} - {"id", "type"}:
        return False
    if difflib.get_close_matches(name[:100], [*COLUMNS, *_ADVICE], 1, _MISSPELT):
        return False
    given = [cell for cell in cells if not is_blank(cell)]
    if not all(isinstance(cell, str) for cell in given):
        return False
    keys = {key(cell) for cell in set(given)}
    figures = any(not each or each[0].isdigit() for each in keys)
    one_letter = keys <= {"c", "p"} or keys <= {"b", "s", "l"} or keys <= {"y", "n"}
    return not (figures or one_letter or keys & _TERMS or any(map(_TERM.fullmatch, keys)))


def _unknown(written: str) -> InputError:
    hint = check.one_of(written, sorted(set(COLUMNS.values()))).partition("; got ")[2]
    hint += "." * (not hint.endswith("?"))
    hint = f"{written!r}. {_ADVICE[key(written)]}" if key(written) in _ADVICE else hint
    return InputError(
        f"unknown column {hint} To leave it unread, give --ignore; to group by it, --by"
    )


def _by_context(table: Table, k: int, present: Collection[str]) -> str:
    """The name of a column whose header alone does not settle it, or else ""."""
    header = key(table.header[k])
    if header in _LEVELS and "knock" in present:
        return LEVEL
    if header in _PRODUCTS and "contract" not in present:
        cells = {row[k] for _, row in table.rows if k < len(row)}
        return "contract" if any(key(cell) in KINDS["contract"] for cell in cells) else ""
    return ""


def recognise(
    table: Table, ignored: Collection[str], by: Collection[str], notes: list[str]
) -> tuple[list[str], dict[str, int]]:
    """Each column's name, or "" if no class takes it; and the place of each that is a label."""
    skipped, asked = set(map(key, ignored)), set(map(key, by))
    asked |= {key(COLUMNS[each]) for each in asked & set(COLUMNS)}
    names, labels = list[str](), dict[str, int]()
    present = {COLUMNS.get(each, "") for each in set(map(key, table.header)) - skipped}
    for k, written in enumerate(table.header):
        unread = key(written) in skipped or written.startswith(("#", "Unnamed: ")) or not written
        name = "" if unread or key(written) in LABELS else COLUMNS.get(key(written), "")
        name = name if name or unread else _by_context(table, k, {*present, *names})
        if name and name in names:
            first = table.header[names.index(name)]
            raise InputError(f"has two columns for {name}: {first!r} and {written!r}")
        names.append(name)
        if written and asked & {key(written), key(name)} - {""}:
            labels.setdefault(written, k)
        elif not (name or unread):
            if not is_label(written, (row[k] for _, row in table.rows if k < len(row))):
                raise _unknown(written)
            if key(written) not in LABELS:
                notes.append(f"the column {written!r} is kept as a label, and changes no price")
            labels.setdefault(written, k)
    return names, labels
