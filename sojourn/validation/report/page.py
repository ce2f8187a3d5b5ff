"""Sections of evidence, as one HTML page that needs no other file."""

import base64
import html
import io
import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NamedTuple


class Section(NamedTuple):
    title: str
    text: str
    #: The headings, and then the cells.
    rows: list[list[str]]
    #: Whether each row holds.
    holds: list[bool]
    figure: Any = None


_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2127; max-width: 72em; margin: 2em auto;
       padding: 0 1em }
h2 { margin-top: 2em; border-bottom: 1px solid #c9ced6 }
p { max-width: 52em }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; text-align: right; white-space: nowrap; vertical-align: top }
th { border-bottom: 1px solid #1c2127 }
tr:nth-child(even) { background: #f3f5f8 }
.text { text-align: left; white-space: normal }
td:first-child { white-space: nowrap }
.holds { color: #14692e } .fails { color: #b3261e; font-weight: bold }
img { max-width: 100% }
"""


def _verdict(holds: bool, words: str = "") -> str:
    word = "holds" if holds else "fails"
    return f'<span class="{word}">{words or word}</span>'


def _table(rows: Sequence[Sequence[str]], verdicts: Sequence[str]) -> str:
    """The cells are text, and the verdicts markup. A column of words is set to the left."""
    words = [any(cell[:1].isalpha() for cell in column[1:]) for column in zip(*rows, strict=True)]
    lines = []
    for k, (row, verdict) in enumerate(zip(rows, ["verdict", *verdicts], strict=True)):
        tag = "td" if k else "th"
        starts = [f'<{tag} class="text">' if left else f"<{tag}>" for left in words]
        cells = (
            f"{start}{html.escape(cell)}</{tag}>" for start, cell in zip(starts, row, strict=True)
        )
        lines.append(f"<tr>{''.join(cells)}<{tag}>{verdict}</{tag}></tr>")
    return '<div class="table"><table>\n' + "\n".join(lines) + "\n</table></div>"


def _image(figure: Any, title: str) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="svg")
    data = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{data}">'


def render(sections: Sequence[Section], note: str) -> str:
    checks = [holds for section in sections for holds in section.holds]
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("sojourn", "numpy", "scipy", "numba")
    )
    parts = [
        "<h1>Sojourn validation report</h1>",
        f"<p>{_verdict(all(checks), f'{sum(checks)} of {len(checks)} checks hold.')} "
        f"{html.escape(note)} Run on Python {platform.python_version()} with {packages}.</p><ol>",
    ]
    for k, section in enumerate(sections):
        count = _verdict(all(section.holds), f"{sum(section.holds)} of {len(section.holds)}")
        parts.append(f'<li><a href="#s{k}">{html.escape(section.title)}</a>: {count}</li>')
    parts.append("</ol>")
    for k, (title, text, rows, holds, figure) in enumerate(sections):
        parts += [f'<h2 id="s{k}">{html.escape(title)}</h2>', f"<p>{html.escape(text)}</p>"]
        parts += [] if figure is None else [_image(figure, title)]
        parts.append(_table(rows, [_verdict(each) for each in holds]))
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}<title>Sojourn validation report</title>'
        f"<style>{_STYLE}</style></head><body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )
