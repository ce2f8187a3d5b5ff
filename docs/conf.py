"""Sphinx's settings for `make docs`. The pages are plain Markdown, and the site fetches nothing.

The front page is the README, whose table of pages is also the site's contents. So a page that the
README does not list fails the build, as does a broken link, anchor or formula.
"""

import importlib
import inspect
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.util import logging

import sojourn

project, release = "Sojourn", sojourn.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_heading_anchors = 4
smartquotes = False

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]  # Several names may share a line.
autodoc_inherit_docstrings = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", project
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False

README = Path(__file__).parents[1] / "README.md"
MODULES = ("sojourn", "sojourn.validation", "sojourn.chains", "sojourn.solvers")
#: A heading for what `sojourn` takes from each of its parts. The first that fits a name has it.
TOPICS = {
    "Pricing": "sojourn.pricing",
    "Markets and dates": ("sojourn.market", "sojourn.dates"),
    "Contracts and payoffs": "sojourn.contracts",
    "Models": "sojourn.models",
    "Calibration": "sojourn.calibration",
    "Errors": "sojourn.errors",
    "Files and dicts": "sojourn",
}


def front_page() -> str:
    text = README.read_text(encoding="utf-8")
    pages = re.findall(r"^\| \[(.+?)\]\(docs/(\w+)\.md\)", text, re.MULTILINE)
    contents = "".join(f"{title} <{name}>\n" for title, name in pages)
    text = re.sub(r"\]\((?!#|\w+:)", "](../", text).replace("](../docs/", "](")
    return f"{text}\n```{{toctree}}\n:hidden:\n\n{contents}```\n"


def reference() -> str:
    """An entry for each public name."""
    sections: dict[str, list[str]] = {title: [] for title in TOPICS}
    for home in MODULES:
        module = importlib.import_module(home)
        for name in sorted(module.__all__, key=str.lower):
            if inspect.ismodule(thing := getattr(module, name)):
                continue
            topic = next(title for title, x in TOPICS.items() if thing.__module__.startswith(x))
            entry = f".. autofunction:: {name}"
            if inspect.isclass(thing):
                entry = f".. autoclass:: {name}\n   :members:"
            sections.setdefault(topic if module is sojourn else f"`{home}`", []).append(
                f"```{{eval-rst}}\n.. currentmodule:: {home}\n\n{entry}\n```\n"
            )
    return "".join(f"\n## {title}\n\n" + "\n".join(own) for title, own in sections.items())


def complete(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        source[0] = front_page()
    elif page == "api":
        source[0] += reference()
    source[0] = source[0].replace("](../README.md", "](index.md")


def as_sphinx_reads(app: Sphinx, *about: Any) -> None:
    """In a docstring |y| is an absolute value, and a paragraph after the parameters is a note."""
    lines = about[-1]
    text = "\n".join(x if ">>>" in x or "``" in x else x.replace("|", r"\|") for x in lines)
    text = re.sub(r"(Parameters\n-+\n(?:.+\n)+\n)(?=\S.*\n(?!---))", r"\1Notes\n-----\n", text)
    lines[:] = text.split("\n")


def write_formula(writer: Any, node: nodes.Element) -> None:
    """As MathML, which browsers lay out with no script."""
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    if "\\" in markup:
        logging.getLogger(__name__).warning("unknown command in %s", node.astext(), location=node)
    writer.body.append(markup)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", complete)
    app.connect("autodoc-process-docstring", as_sphinx_reads, priority=400)  # Before Napoleon.
