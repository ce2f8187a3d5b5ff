"""Trade files: TOML whose tables are the library's own classes and keyword arguments."""

import codecs
import difflib
import inspect
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import sojourn as sj
from sojourn import _checks as check

VERSION = 1
MAX_BYTES = 20_000_000

_SHARED = ("tol", "model", "market")
_TRADE_KEYS = ("name", "contract", *_SHARED, "reference", "source")
# Classes that take a function cannot appear, since nothing in a file is run as code.
_CLASSES: dict[str, tuple[type, ...]] = {
    "contract": (
        sj.European,
        sj.American,
        sj.Bermudan,
        sj.Barrier,
        sj.Asian,
        sj.Lookback,
        sj.VarianceSwap,
        sj.VarianceOption,
        sj.Cliquet,
        sj.ZeroCouponBond,
        sj.BondOption,
        sj.Caplet,
        sj.Floorlet,
    ),
    "payoff": (sj.Call, sj.Put, sj.DigitalCall, sj.DigitalPut, sj.Cash),
    "model": (
        sj.BlackScholes,
        sj.CEV,
        sj.Merton,
        sj.Kou,
        sj.LocalLevy,
        sj.VarianceGamma,
        sj.NIG,
        sj.CGMY,
        sj.VGSato,
        sj.Heston,
        sj.Bates,
        sj.CTMCHeston,
        sj.SABR,
        sj.RegimeSwitching,
        sj.DiscreteRegimeSwitching,
        sj.GeneralisedHyperbolic,
        sj.MarkovChain,
        sj.CIR,
        sj.Vasicek,
        sj.Defaultable,
    ),
    "market": (sj.Market,),
    "rate": (sj.Curve,),
    "dividend_yield": (sj.Curve,),
}


class Trade(NamedTuple):
    contract: Any
    model: Any
    market: sj.Market | None
    tol: float | None
    reference: float | None


def read(path: Path) -> list[tuple[str, dict[str, Any]]]:
    """Each trade's name and its table, with the file's defaults filled in."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise sj.InputError(f"cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise sj.InputError(f"a trade file must be at most {MAX_BYTES // 10**6} MB")
    try:
        content = tomllib.loads(_decode(raw))
    except (ValueError, RecursionError) as error:
        raise sj.InputError(f"not valid TOML: {error}") from None
    if "version" not in content:
        raise sj.InputError(
            f"version is missing; begin the file with the line: version = {VERSION}"
        )
    if type(content["version"]) is not int or content["version"] != VERSION:
        raise check.reject(
            "version", f"{VERSION} (a later one needs a newer Sojourn)", content["version"]
        )
    _known_keys(content, ("version", "trade", *_SHARED), "the file")
    entries = content.get("trade")
    if not (isinstance(entries, list) and entries and all(isinstance(e, dict) for e in entries)):
        raise sj.InputError("the file must have at least one [[trade]] table")
    defaults = {key: content[key] for key in _SHARED if key in content}
    return [
        (str(entry.get("name", f"trade {k}")), defaults | entry)
        for k, entry in enumerate(entries, 1)
    ]


def _decode(raw: bytes) -> str:
    """TOML is UTF-8, but editors on Windows also save UTF-16 and their own code page."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif b"\0" in raw[:2]:
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def build(entry: Mapping[str, Any]) -> Trade:
    _known_keys(entry, _TRADE_KEYS, "a trade")
    _required_keys(entry, ("contract", "model"), "a trade")
    reference = entry.get("reference")
    return Trade(
        _construct("contract", entry["contract"]),
        _construct("model", entry["model"]),
        _construct("market", entry["market"]) if "market" in entry else None,
        entry.get("tol"),
        None if reference is None else check.number("reference", reference),
    )


def _construct(role: str, table: Any) -> Any:
    classes = {kind.__name__: kind for kind in _CLASSES[role]}
    if not isinstance(table, dict):
        raise check.reject(role, f'a table such as {{ type = "{next(iter(classes))}", … }}', table)
    arguments = dict(table)
    name = arguments.pop("type", next(iter(classes)) if len(classes) == 1 else None)
    if not isinstance(name, str) or name not in classes:
        raise sj.InputError(f"the {role}'s type must be {_one_of(name, classes)}")
    parameters = inspect.signature(classes[name]).parameters
    _known_keys(arguments, parameters, name)
    _required_keys(arguments, [key for key, p in parameters.items() if p.default is p.empty], name)
    for key, value in arguments.items():
        if name == "Defaultable" and isinstance(value, dict):
            arguments[key] = _construct("model", value)
        elif key == "payoff" or (key in _CLASSES and isinstance(value, dict)):
            arguments[key] = _construct(key, value)
        elif key == "regimes" and isinstance(value, list):
            arguments[key] = [_construct("model", each) for each in value]
    return classes[name](**arguments)


def _one_of(given: Any, options: Collection[str]) -> str:
    lowered = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(given).lower(), lowered, 1)
    hint = f". Did you mean {lowered[close[0]]!r}?" if close else ""
    return f"one of {', '.join(options)}; got {given!r}{hint}"


def _known_keys(table: Mapping[str, Any], known: Collection[str], owner: str) -> None:
    for key in table:
        if key not in known:
            raise sj.InputError(f"each key of {owner} must be {_one_of(key, known)}")


def _required_keys(table: Mapping[str, Any], required: Collection[str], owner: str) -> None:
    if missing := [key for key in required if key not in table]:
        raise sj.InputError(f"{owner} needs {' and '.join(missing)}")
