"""Units in headers and cells, and numbers whose unit was probably left out."""

import math
import re
import unicodedata
from typing import Any

from sojourn.errors import InputError


class UnitError(InputError):
    """A number seems to be in another unit than its column's."""


class Percent(float):
    """A spreadsheet's number that is shown with a percent sign. It holds the fraction."""


def _spellings(divisors: dict[str, float]) -> dict[str, float]:
    return {word: divisor for words, divisor in divisors.items() for word in words.split()}


#: For each spelling of a unit, how many of it make 1, or a year.
RATIOS = _spellings({"% pct percent": 100, "bp bps basispoints": 10_000})
SPANS = _spellings(
    {
        "d day days calendardays": 365,
        "w wk wks week weeks": 365 / 7,
        "m mo mth mths month months": 12,
        "y yr yrs year years yearfraction": 1,
    }
)
_SUFFIXED = re.compile(r"(.*\d[.,]?) ?([a-z]+)")
_BRACKETED = re.compile(r"[(\[](.*?)[)\]]")
_LAYOUT = re.compile(r"[dmy]+[-/.][dmy]+[-/.][dmy]+|yyyymmdd")
# Words that leave a number as it is: a currency, or a remark on compounding.
_IDLE = re.compile(
    r"in|of|pa|p|a|per|annum|annual|annuali[sz]ed|decimal|fraction|abs|absolute|cont|continuous"
    r"|act|actual|date|dates|ccy|currency|pts|points|count|number"
    r"|usd|eur|gbp|jpy|chf|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|cny|hkd|sgd|inr|krw|brl|mxn|zar"
)
SPANNED = ("expiry", "maturity", "payment", "start", "choice", "window", "delay", "elapsed")
#: These hold a count of dates, or a list of them.
COUNTS = ("monitoring", "dates", "fixings", "protection_monitoring")
_UNSCALED = (*SPANNED, *COUNTS, "days", "rights", "states", "version")

# Past these, a number without a unit is taken to be in another one.
_LARGEST = {"rate": 1.0, "dividend_yield": 1.0, "r0": 1.0, "curve": 1.0, "sigma": 5.0}
#: These models' sigma has units of the price, so it may have any size.
DIMENSIONED = ("CEV", "Bachelier")
# A Parisian's delay is some days or weeks. A start lies before its expiry, or is a chain's state.
_LONGEST = dict.fromkeys(SPANNED, 50.0) | {"delay": 2.0, "start": math.inf}


def suffix(cell: Any, units: dict[str, float]) -> tuple[Any, float | None]:
    """A cell without the letters of its unit, as in 3M or 25bp, and that unit's divisor."""
    found = isinstance(cell, str) and cell[-1:].isalpha() and _SUFFIXED.fullmatch(cell.lower())
    return (found[1], units[found[2]]) if found and found[2] in units else (cell, None)


def is_ratio(cell: Any) -> bool:
    """Whether the cell itself says that it is in percent or basis points."""
    if isinstance(cell, str):
        return "%" in cell or "％" in cell or suffix(cell, RATIOS)[1] is not None
    return isinstance(cell, Percent)


def of_header(written: str, name: str) -> str | None:
    """The unit that the column's header states, if any: a key of `RATIOS` or `SPANS`."""
    text = unicodedata.normalize("NFKC", written).lower()
    inside = _LAYOUT.sub("", " ".join(_BRACKETED.findall(text)))
    inside = re.sub(r"(basis|calendar|year) (points|days|fraction)", r"\1\2", inside)
    words = [word for word in re.findall(r"[^\W\d_]+", inside) if not _IDLE.fullmatch(word)]
    words += ["%"] * ("%" in text)
    if name not in SPANNED:  # As in "% per year", or dates in years.
        words = [word for word in words if SPANS.get(word) != (365 if name == "days" else 1)]
    allowed = SPANS if name in SPANNED else {} if name in _UNSCALED else RATIOS
    if len(words) > 1 or not set(words) <= set(allowed) or re.search(r"000|'0|[(\[]k[)\]]", text):
        choices = "days, weeks, months or years" if allowed is SPANS else "% or bp"
        advice = f"it may be {choices}, or left out" if allowed else "leave it out"
        raise InputError(f"the unit of the column {written!r} is not understood; {advice}")
    return words[0] if words else None


def check_size(name: str, value: float) -> float:
    """Refuse a rate, volatility or expiry, written with no unit, that is too large to be meant."""
    if value > _LONGEST.get(name, value):
        raise UnitError(f"{name} of {value:g} is in years; write {value:g}d, or {value:g}y if so")
    if abs(value) > _LARGEST.get(name, abs(value)):
        raise UnitError(f"{name} of {value:g} is {value:.0%}; write {value:g}% or {value / 100:g}")
    return value
