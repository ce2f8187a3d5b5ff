"""Sections of evidence, as one HTML page that needs no other file."""

import base64
import html
import io
import itertools
import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

from sojourn import _plots
from sojourn.errors import UnsupportedError


class Section(NamedTuple):
    title: str
    text: str
    #: The headings, and then the cells.
    rows: list[list[str]]
    #: Whether each row holds.
    holds: list[bool]
    figure: Any = None
    #: The validator's question that it answers. Sections with the same one stand together.
    question: str = ""


_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2127; max-width: 72em; margin: 2em auto;
       padding: 0 1em }
h3 { margin: 1.6em 0 0 }
h2 { margin-top: 2em; border-bottom: 1px solid #c9ced6 }
p { max-width: 52em }
.table { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; text-align: right; white-space: nowrap; vertical-align: top }
th { border-bottom: 1px solid #1c2127 }
tr:nth-child(even) { background: #f3f5f8 }
.text { text-align: left; white-space: normal }
td:first-child { white-space: nowrap }
.holds { color: #14692e } .fails { color: #b3261e; font-weight: bold } .open { color: #8a5a00 }
details { border-bottom: 1px solid #e1e4e9; padding: .3em 0 }
details > :not(summary) { margin: .6em 0 .6em 1.2em }
summary { cursor: pointer }
summary, code, .text { overflow-wrap: break-word }
code { font-size: 12px }
a { color: #1a4f9c }
img { max-width: 100% }
"""


class Markup(str):
    """HTML that is already safe. Any other text is escaped on its way into a page."""

    __slots__ = ()


def escaped(text: str) -> str:
    return text if isinstance(text, Markup) else html.escape(text)


def tag(name: str, *content: str, **attributes: str) -> Markup:
    """An element. The attribute `kind` is its class."""
    named = (("class" if key == "kind" else key, each) for key, each in attributes.items())
    opening = name + "".join(f' {key}="{html.escape(each)}"' for key, each in named)
    return Markup(f"<{opening}>{''.join(map(escaped, content))}</{name}>")


def table(rows: Sequence[Sequence[str]]) -> Markup:
    """The first row holds the headings. A column of words is set to the left."""
    columns = list(zip(*rows, strict=True))
    words = [any(cell[:1].isalpha() or cell[:1] == "<" for cell in each[1:]) for each in columns]
    styles = [{"kind": "text"} if left else {} for left in words]
    lines = (
        tag("tr", *(tag("td" if k else "th", c, **s) for c, s in zip(row, styles, strict=True)))
        for k, row in enumerate(rows)
    )
    return tag("div", tag("table", Markup("\n".join(lines))), kind="table")


def verdict(holds: bool, words: str = "") -> Markup:
    word = "holds" if holds else "fails"
    return tag("span", words or word, kind=word)


def image(figure: Any, title: str) -> Markup:
    stream = io.BytesIO()
    figure.savefig(stream, format="svg")
    data = base64.b64encode(stream.getvalue()).decode()
    return Markup(f'<img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{data}">')


def optional_figure(panels: int, **layout: Any) -> Any:
    """None without Matplotlib."""
    try:
        return _plots.figure(panels, **layout)
    except UnsupportedError:
        return None


def software() -> str:
    packages = (f"{name} {version(name)}" for name in ("sojourn", "numpy", "scipy", "numba"))
    return ", ".join([f"Python {platform.python_version()}", *packages])


def document(title: str, parts: Sequence[str]) -> str:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    body = "\n".join(map(escaped, [tag("h1", title), *parts]))
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}{tag("title", title)}'
        f"<style>{_STYLE}</style></head><body>\n{body}\n</body></html>\n"
    )


def render(sections: Sequence[Section], note: str) -> str:
    checks = [holds for section in sections for holds in section.holds]
    total = verdict(all(checks), f"{sum(checks)} of {len(checks)} checks hold.")
    contents, parts = [], []
    for question, group in itertools.groupby(enumerate(sections), lambda pair: pair[1].question):
        links = []
        parts += [tag("h2", question)] * bool(question)
        for k, (title, text, rows, holds, figure, _) in group:
            count = verdict(all(holds), f"{sum(holds)} of {len(holds)}")
            links.append(tag("li", tag("a", title, href=f"#s{k}"), ": ", count))
            parts += [tag("h3", title, id=f"s{k}"), tag("p", text)]
            parts += [] if figure is None else [image(figure, title)]
            # Any failure comes first.
            judged = sorted(zip(holds, rows[1:], strict=True), key=lambda pair: pair[0])
            parts.append(table([[*rows[0], "verdict"], *([*r, verdict(h)] for h, r in judged)]))
        contents.append(tag("li", question, tag("ul", *links)))
    opening = tag("p", total, f" {note} Run with {software()}.")
    return document("Sojourn validation report", [opening, tag("ol", *contents), *parts])
