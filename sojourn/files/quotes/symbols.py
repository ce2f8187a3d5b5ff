"""The markets' shorthand: options' symbols, deltas such as 25D RR, and dates within a text."""

import contextlib
import re
import unicodedata
from datetime import UTC, date, datetime
from typing import Any, NamedTuple

from sojourn.errors import InputError
from sojourn.files.cells import Cells
from sojourn.files.sheets import key
from sojourn.files.text import Settings

_KINDS = {
    **dict.fromkeys(("c", "call", "calls", "ce"), "call"),
    **dict.fromkeys(("p", "put", "puts", "pe"), "put"),
}
_STYLES = {"a": "american", "american": "american", "e": "european", "european": "european"}
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    rf"(?<!\d)(?:20\d\d[-_./]?[01]\d[-_./]?[0-3]\d|\d\d?[-_./]\d\d?[-_./](?:20)?\d\d"
    rf"|\d\d?[-_ ]?{_MONTH}[-_ ]?(?:20)?\d\d|{_MONTH}[-_ ]\d\d?,?[-_ ]20\d\d)(?!\d)",
    re.IGNORECASE,
)
_STRIKE = r"(?P<strike>\d+(?:[.D]\d+)?)"
#: In order: a crypto exchange's; the clearing house's, whose eight digits are thousandths; the same
#: parts between bars; and a terminal's, whose date begins with the month.
_FORMS = tuple(
    re.compile(form)
    for form in (
        r"^(?P<root>[A-Z][\w-]*?)-(?P<day>\d\d?[A-Z]{3}\d\d|\d{6}|\d{8})"
        rf"-{_STRIKE}-(?P<kind>[CP])\b",
        rf"(?P<root>[A-Z]\w*?)?[ _-]*(?P<day>\d{{6}})(?P<kind>[CP]){_STRIKE}\b",
        rf"^(?P<root>[^|]+)\|(?P<day>\d{{8}})\|{_STRIKE}W?(?P<kind>[CP])$",
        rf"^(?P<root>\w+) (?:\w\w )?(?P<day>\d\d?/\d\d?/\d\d) (?P<kind>[CP]){_STRIKE}\b",
    )
)
# CBOE's older one has the year, the day, a letter for the month and the kind, and the strike.
_OLD_FORM = re.compile(r"\([A-Z]+\d?(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w)?\)")
_MONTH_FIRST = Cells(Settings(date_order="mdy"))
#: Longer text is no symbol, and is not searched.
_LONGEST = 100
_PILLARS = {
    **dict.fromkeys(("rr", "riskreversal", "riskrev", "r"), "rr"),
    **dict.fromkeys(("bf", "fly", "butterfly", "bfly", "str", "strangle", "b"), "bf"),
    **dict.fromkeys(("c", "call"), "call"),
    **dict.fromkeys(("p", "put"), "put"),
}
_WORD, _DELTA = "|".join(_PILLARS), r"(?:delta|d)?(\d\d?)(?:delta|d)?"
_PILLAR = re.compile(rf"{_DELTA}({_WORD})|({_WORD}){_DELTA}")
_AT_THE_MONEY = re.compile(r"(?:atm|atthemoney)(f|fwd|forward|dns|straddle)?|dns")
#: Seconds since 1970 lie between these from 2001 to 2096.
_UNIX_TIMES = (1e9, 4e9)


class Symbol(NamedTuple):
    root: str
    expiry: date
    option: str
    strike: float
    #: Whether it has a crypto exchange's form.
    crypto: bool = False


class Pillar(NamedTuple):
    #: "atm", "atmf", "call", "put", "rr" or "bf".
    kind: str
    delta: float = 0.0
    #: "bid", "ask" or "".
    side: str = ""


def kind(cell: Any) -> str | None:
    """Of an option: call or put."""
    return _KINDS.get(key(cell).removesuffix("options").removesuffix("option"))


def style(cell: Any) -> str | None:
    return _STYLES.get(str(cell).strip().lower())


def parse(cell: Any) -> Symbol | None:
    text = str(cell).upper()[-_LONGEST:]
    with contextlib.suppress(ValueError):
        if old := _OLD_FORM.search(text):
            put, month = divmod(ord(old[3]) - ord("A"), 12)
            expiry = date(2000 + int(old[1]), month + 1, int(old[2]))
            return Symbol("", expiry, "put" if put else "call", float(old[4]))
        for form in _FORMS:
            if match := form.search(text):
                written, figure = match["day"], match["strike"]
                day = _MONTH_FIRST.day("expiry", re.sub(r"^(?=\d{6}$)", "20", written))
                thousandths = form is _FORMS[1] and len(figure) == 8 and figure.isdigit()
                strike = float(figure.replace("D", ".")) / (1000 if thousandths else 1)
                option, root = _KINDS[match["kind"].lower()], match["root"] or ""
                return Symbol(root, day, option, strike, form is _FORMS[0]) if day else None
    return None


def pillar(label: Any) -> Pillar | None:
    """A point of a smile that is quoted by delta."""
    text = unicodedata.normalize("NFKC", str(label)[:_LONGEST]).lower().replace("δ", "d")
    text = re.sub(r"(?<!\d)0\.(\d\d?)", lambda figure: figure[1].ljust(2, "0"), text)
    text = re.sub(r"\(.*?\)|(?!\.\d)[\W_]|implied|volatility|vols?|iv|sigma|mid|pct", "", text)
    side = "bid" if "bid" in text else "ask" if re.search("ask|offer", text) else ""
    text = re.sub("bid|ask|offer", "", text)
    if match := _AT_THE_MONEY.fullmatch(text):
        return Pillar("atmf" if (match[1] or "").startswith("f") else "atm", 0.0, side)
    if (match := _PILLAR.fullmatch(text)) and (delta := int(match[1] or match[4])):
        return Pillar(_PILLARS[match[2] or match[3]], delta / 100, side)
    return None


def unix_day(cell: Any) -> date | None:
    """The day in UTC of a count of seconds since 1970, or of their thousandths and so on."""
    if re.fullmatch(r"\d{10,19}(\.\d*)?|\d\.\d+[eE]\+?\d\d?", str(cell)):
        for scale in (1, 1e3, 1e6, 1e9):
            if _UNIX_TIMES[0] < (seconds := float(cell) / scale) < _UNIX_TIMES[1]:
                return datetime.fromtimestamp(seconds, UTC).date()
    return None


def dates_in(text: str, cells: Cells, name: str) -> list[date]:
    """Those in a title or a file's name."""
    dates = []
    for match in DATE.finditer(text):
        try:
            day = cells.day(name, match[0].replace("_", "-"))
        except InputError as error:
            if "--date-order" in str(error):
                raise
            continue
        if day is not None:
            dates.append(day)
    return dates
