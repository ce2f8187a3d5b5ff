"""What each column of a file of quotes holds: by its header's synonyms, or as the user says."""

import functools
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from sojourn import _checks as check
from sojourn.errors import InputError
from sojourn.files import units
from sojourn.files.cells import is_blank
from sojourn.files.quotes import symbols
from sojourn.files.sheets import Table, key

#: Of two columns for one name, the earlier synonym is read. One with "?" has other meanings too,
#: and counts only if its cells pass the name's test in `_FITS`.
_SYNONYMS = {
    "strike": "strikeprice strikepx strikepr strkpric strikes exerciseprice implstrike ?k",
    "moneyness": "",
    "pillar": "?delta ?label ?quote ?type ?strike",
    "expiry": "expiration expirationdate expirydate maturity maturitydate exdate expdate expiredate"
    " expirdate expirydt xprydt expires expiries maturities expirationtimestamp expireunix"
    " timetoexpiry timetoexpiration timetomaturity yearstoexpiry yearstomaturity ttm tte yte tenor"
    " tenors ?exp ?term ?years ?tau ?t",
    "days": "daystoexpiry daystoexpiration daystomaturity dte dtm expirydays maturitydays",
    "option": "optiontype callput putcall cp cpflag optiontyp opttype optntp cepe callorput"
    " ?type ?right ?pc ?kind ?side ?flag ?contracttype",
    "bid": "bidprice bestbid bestbidprice bidpx pxbid bideod bid1545",
    "ask": "offer askprice offerprice bestask bestoffer bestaskprice askpx pxask askeod ask1545",
    "mid": "midprice midpoint midpx pxmid markprice ?mark",
    "price": "optionprice marketprice lastprice last lastsale latest ltp lasttradedprice"
    " lasttradeprice pxlast premium settlementprice settleprice settlepr sttlmpric ?settle"
    " ?settlement ?close ?closeprice ?clspric",
    "implied_vol": "impliedvolatility iv volatility implvolatility implvol impvol markiv midiv"
    " ivmid ivmean ivol marketiv marketvol blackvol impliedvolatility1545 ?sigma ?vol",
    "spot": "spotprice spotpx indexprice estimateddeliveryprice underlyingprice underlyinglast"
    " underlyingvalue underlyingclose undrlygpric stockprice stkpx activeunderlyingprice"
    " activeunderlyingprice1545 ?underlying ?s0 ?s",
    "forward": "forwardprice fwd fwdprice outright",
    "rate": "zerorate interestrate riskfreerate domesticrate ?r",
    "dividend_yield": "divyield foreignrate ?q",
    "weight": "",
    "symbol": "contractsymbol optionsymbol instrumentname contractname ?instrument ?contract"
    " ?contractid ?option ?ticker ?name ?description",
    "underlying": "underlyingsymbol ticker root tckrsymb actsymbol secid pair currencypair ccypair",
    "exercise": "exercisestyle exercisetype ?style",
    "valuation_date": "quotedate date datadate asofdate asof pricingdate snapshotdate traddt",
    "traded": "tradedate quotedatetime quotereadtime quoteunixtime ?timestamp ?creationtimestamp"
    " lasttradedate ?lasttrade ?time",
}
#: What each of a call and a put has for itself, where the two are side by side.
OWN = ("bid", "ask", "mid", "price", "implied_vol", "symbol", "option", "traded")
#: The ways to quote an option, best first. A vendor's volatility rests on its own rates.
WAYS = (("bid", "ask"), ("mid",), ("price",), ("implied_vol",))
_SIDED = re.compile(r"(calls?|puts?|ce|pe|c|p)(.+)|(.+?)(calls?|puts?|ce|pe|c|p)")
#: If one of these is absent, a header this much like its name is taken to be a misspelling.
_OPTIONAL, _ALIKE = ("spot", "forward", "rate", "dividend_yield", "weight"), 0.8
_TITLES = ("spot", "rate", "dividend_yield", "valuation_date")
#: What vendors give beside their quotes, and the fit has no use for.
_IDLE = re.compile(
    r"|unnamed\d+|inthemoney|currency|moneyness|net|.*(volume|vol|openint(erest)?|oi|qty|size"
    r"|amount|change|chng|chg|delta|gamma|vega|theta|rho)"
)
#: A column's cells are judged by this many of them.
_SAMPLE = 200


class Column(NamedTuple):
    place: int
    #: Its header; and the words that say what it holds, which are the user's if `rank` is -1.
    written: str
    label: str
    name: str
    #: "call" or "put"; "left" or "right" where only its place tells it from its twin; or "".
    side: str = ""
    rank: int = 0

    def option(self, name: str | None = None) -> str:
        """What to type to have it read as `name`, or else not at all."""
        header = self.written or f"#{self.place + 1}"
        flag, value = ("--ignore", header) if name is None else ("--column", f"{name}={header}")
        return f"{flag} {value}" if re.fullmatch(r"[\w=.-]+", value) else f'{flag} "{value}"'

    def unit(self) -> str | None:
        stated = self.label if re.search(r"[(%]", self.label) else _unwrapped(self.written)
        try:
            return units.of_header(re.sub(r"(?i)\((btc|eth|coin)\)", "", stated), self.name)
        except InputError as error:
            unit = "days" if self.name == "expiry" else "%" if "vol" in self.name else "absolute"
            example = self.option(f"{self.name} ({unit})")
            raise InputError(f"{error}. To state it, give for example {example}") from None


def _unwrapped(written: Any) -> str:
    """Without brackets around it or its side, or the number that pandas gives a repeated name."""
    text = re.sub(r"(?i)\((calls?|puts?)\)", r" \1", str(written).strip())
    return re.sub(r"^[\[<](.*)[\]>]$|^(.*[a-zA-Z])\.\d$", r"\1\2", text)


def _share(test: Callable[[str], Any]) -> Callable[[list[str]], bool]:
    return lambda cells: 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


_FRACTIONAL = re.compile(r"\.\d*[1-9]|,(?!\d{3}\b)\d|^0,|%")
_numeric = _share(re.compile(r"[-+$€£]?[\d.,' ]*\d[\d.,]*(e[-+]?\d+)? ?%?").fullmatch)
_FITS: dict[str, Callable[[list[str]], bool]] = {
    "option": _share(symbols.kind),
    "symbol": _share(symbols.parse),
    "pillar": _share(symbols.pillar),
    "exercise": _share(symbols.style),
    "expiry": _share(re.compile(r"\d").search),
    "traded": _share(re.compile(r"\d[-/:. ]\w|\d{8}").search),
    "price": lambda cells: _numeric(cells) and len(set(cells)) > 1,
    # A volume is whole.
    "implied_vol": lambda cells: _numeric(cells) and any(map(_FRACTIONAL.search, cells)),
}


@functools.cache
def _meanings() -> dict[str, list[tuple[str, int, bool]]]:
    """For each key: a name, its rank and whether its cells must fit. Those that must come first."""
    meanings: dict[str, list[tuple[str, int, bool]]] = {}
    for name, synonyms in _SYNONYMS.items():
        for rank, word in enumerate([key(name), *synonyms.split()]):
            meanings.setdefault(word.lstrip("?"), []).append((name, rank, word[0] == "?"))
    return {word: sorted(each, key=lambda m: not m[2]) for word, each in meanings.items()}


def meaning(written: Any, cells: list[str] | None = None) -> tuple[str, str, int] | None:
    """A header's name, side and rank. Without `cells`, only a synonym that is sure counts."""
    word = key(text := _unwrapped(written))
    if text.lower() == "price~":  # The mark of a delayed price of the underlying.
        word = "underlyingprice"
    if side := symbols.kind(word) if len(word) > 2 else None:
        if cells and _numeric(cells):
            return "price", side, 0
        return None if cells and not _FITS["symbol"](cells) else ("symbol", side, 0)
    readings = [(word, "")]
    if match := _SIDED.fullmatch(word):
        readings.append((match[2] or match[3], symbols.kind(match[1] or match[4]) or ""))
    for stem, side in readings:
        for name, rank, unsure in _meanings().get(stem, ()):
            fits = not unsure or (cells and _FITS.get(name, _numeric)(cells))
            if fits and (not side or name in OWN):
                return name, side, rank
    return None


def is_title(row: Sequence[Any]) -> bool:
    """Whether it begins with a label and its value, as in "Spot, 250"."""
    label, *rest = [*(cell for cell in row if cell not in ("", None)), "", "", ""][:3]
    own, figures = meaning(label), [bool(re.match(r" *[-+$]?\d", str(cell))) for cell in rest]
    return own is not None and own[0] in _TITLES and figures == [True, False]


def score(row: Sequence[Any], headers: Collection[str]) -> int:
    """How much a row is like a header. `headers` are those that the user has named."""
    named = {key(_unwrapped(each)) for each in headers} - {""}
    texts = {_unwrapped(cell) for cell in row if isinstance(cell, str)}
    known = {key(text) for text in texts if meaning(text) or key(text) in named}
    return 0 if is_title(row) else len(known) + sum(bool(symbols.pillar(text)) for text in texts)


def places(header: Sequence[str], wanted: str, option: str) -> list[int]:
    """Of the columns with this header, or of the one with this number, as in #3."""
    if re.fullmatch(r"#\d{1,3}", wanted) and 1 <= int(wanted[1:]) <= len(header):
        return [int(wanted[1:]) - 1]
    for same in (str.strip, str.casefold, lambda text: key(_unwrapped(text))):
        if matches := [k for k, each in enumerate(header) if same(each) == same(wanted) != ""]:
            return matches
    listed = [each for each in dict.fromkeys(header) if each][:40]
    raise InputError(f"{option}: the header must be {check.one_of(wanted, listed)}")


def sample(table: Table, place: int) -> list[str]:
    rows = table.rows[:: len(table.rows) // _SAMPLE + 1]
    return [str(row[place]) for _, row in rows if place < len(row) and not is_blank(row[place])]


def _stated(table: Table, named: Sequence[tuple[str, str]]) -> dict[int, Column]:
    columns: dict[int, Column] = {}
    for label, header in named:
        if symbols.pillar(label) or label[0].isdigit():  # A label of a matrix.
            name, side = "", ""
        elif (own := meaning(label) or meaning(label, ["C"])) is not None:
            name, side, _ = own
        else:
            raise InputError(f"the NAME in --column must be {check.one_of(label, _SYNONYMS)}")
        for place in places(table.header, header, "--column"):
            if columns.get(place, (0, 0, label))[2] != label:
                raise InputError(f"--column gives {header!r} two names; give it one")
            columns[place] = Column(place, table.header[place], label, name, side, -1)
    return columns


def _sided(columns: list[Column]) -> list[Column]:
    """If prices are headed alike twice, the first of each pair is of one kind of option."""
    alike: dict[tuple[str, int], list[Column]] = {}
    for column in columns:
        if not column.side:
            alike.setdefault((column.name, column.rank), []).append(column)
    twins = [pair for pair in alike.values() if len(pair) == 2]
    if not (quoted := [pair for pair in twins if any(pair[0].name in way for way in WAYS)]):
        return columns
    cut = min(right.place for _, right in quoted)
    strikes = [each.place for each in columns if each.name == "strike"]
    between = any(quoted[0][0].place < place < cut for place in strikes)
    if max(left.place for left, _ in quoted) > cut or not (between or len(quoted) > 1):
        return columns
    rights = {right.place for _, right in twins}
    paired = {each.place for pair in twins for each in pair}
    result = []
    for each in columns:
        right = each.place in rights if each.place in paired else each.place >= cut
        own = not each.side and (each.place in paired or any(each.name in way for way in WAYS))
        result.append(each._replace(side="right" if right else "left") if own else each)
    return result


def _best(table: Table, columns: list[Column]) -> list[Column]:
    """One for each name and side."""
    best: dict[tuple[str, str], Column] = {}
    for column in sorted(columns, key=lambda each: (not sample(table, each.place), each.rank)):
        first = best.setdefault((column.name, column.side), column)
        tied = first.rank == column.rank and sample(table, column.place)
        if tied and tied != sample(table, first.place):
            numbered = column._replace(written="") if column.written == first.written else column
            raise InputError(
                f"has two columns for {column.name}: {first.written!r} and {column.written!r}. "
                f"To leave the second unread, give {numbered.option()}"
            )
    stated = [way for way in WAYS if any(c.rank < 0 and c.name in way for c in best.values())]
    # A way of quoting that the user names comes before any other.
    passed = {name for way in WAYS[: WAYS.index(stated[0])] for name in way} if stated else ()
    return sorted(each for each in best.values() if each.name not in passed)


def _beside_prices(column: Column) -> Column:
    """There "Vol" is a volume, and a strike of 25C is no delta."""
    if column.name == "pillar" and key(column.label) == "strike":
        return column._replace(name="strike")
    return (
        column._replace(name="")
        if column.name == "pillar" or key(column.label) == "vol"
        else column
    )


def recognise(
    table: Table, named: Sequence[tuple[str, str]], ignored: Sequence[str]
) -> tuple[list[Column], list[Column]]:
    """The columns that have a meaning, and the others that are not `ignored`, with no name."""
    stated = _stated(table, named)
    skipped = {place for header in ignored for place in places(table.header, header, "--ignore")}
    if both := skipped & set(stated):
        raise InputError(f"{table.header[min(both)]!r} is in both --column and --ignore")
    columns = []
    for place, written in enumerate(table.header):
        if place not in skipped:
            own = meaning(written, sample(table, place)) or ("", "", 0)
            columns.append(stated.get(place) or Column(place, written, _unwrapped(written), *own))
    if any(each.name in way for each in columns for way in WAYS[:-1]):
        columns = [_beside_prices(each) for each in columns]
    known = _best(table, _sided([each for each in columns if each.name]))
    kept = {each.place for each in known}
    return known, [each._replace(name="") for each in columns if each.place not in kept]


def is_idle(column: Column) -> bool:
    return bool(_IDLE.fullmatch(key(column.label)) or meaning(column.label))


def _closest(name: str, others: list[Column]) -> Column | None:
    import difflib

    keys = {key(each.label): each for each in others if not is_idle(each)}
    close = difflib.get_close_matches(key(name), keys, 1, _ALIKE)
    return keys[close[0]] if close else None


def check_spelling(known: list[Column], others: list[Column]) -> None:
    """Other columns are left unread, but not one that looks like a misspelling of an absent one."""
    for name in _OPTIONAL:
        if all(each.name != name for each in known) and (close := _closest(name, others)):
            raise InputError(
                f"unknown column {close.written!r}. Did you mean {name!r}? Give "
                f"{close.option(name)}, or else {close.option()}"
            )


def missing(names: list[str], table: Table, others: list[Column]) -> InputError:
    """The refusal of a table that lacks these columns, with the options that would supply them."""
    options, hints = [], ""
    tests = {"option": _FITS["option"], "expiry": _share(symbols.DATE.fullmatch)}
    for name in names:
        if close := _closest(name, others):
            hints += f" Did you mean {name!r} by {close.written!r}?"
        fitting = [c for c in others if name in tests and tests[name](sample(table, c.place))]
        guess = close or (fitting[0] if len(fitting) == 1 else None)
        options.append(guess.option(name) if guess else f"--column {name}=HEADER")
    for name, hint in (
        ("bid", "One column of prices is price=HEADER, and one of volatilities implied_vol=HEADER"),
        ("option", "Prices of one kind are call_price=HEADER, put_bid=HEADER and so on"),
        ("expiry", "If all have one expiry, give --expiry DATE"),
    ):
        hints += f" {hint}." * (name in names)
    if "strike" in names and any(key(each) == "moneyness" for each in table.header):
        hints += " For strikes as shares of the spot, give --column moneyness=HEADER."
    blank = [each for k, each in enumerate(table.header) if meaning(each) and not sample(table, k)]
    hints = f" These are empty: {', '.join(blank)}." * bool(blank) + hints
    return InputError(
        f"needs a column for {', '.join(names)}; it has "
        f"{', '.join(filter(None, table.header[:40]))}. Give {' '.join(options)}.{hints}"
    )
