"""The examples in the README and the manual run, and print what their comments say."""

import re
import shutil
import sys
import types
from pathlib import Path

import pytest
from click.testing import CliRunner

from sojourn.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def beside_examples(tmp_path, monkeypatch):
    """As in the checkout, but what a page writes is thrown away."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, capsys, monkeypatch, beside_examples):
    code, module = "\n".join(blocks(page, "python")), types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    exec(code, vars(module))
    assert capsys.readouterr().out.splitlines() == re.findall(
        r"^print\(.*  # (.*)$", code, re.MULTILINE
    )


@pytest.mark.parametrize("kind", ["toml", "csv"])
def test_the_example_books(kind, tmp_path):
    book, results = tmp_path / f"book.{kind}", []
    for text in blocks(ROOT / "docs" / "files.md", kind):
        book.write_text(text)
        results.append(CliRunner().invoke(main, ["price", str(book)]))
    assert {result.exit_code for result in results} == {0}
    assert "down-and-out call" in results[0].stdout


@pytest.mark.parametrize(
    "page", ["docs/files.md", pytest.param("docs/tutorial.md", marks=pytest.mark.slow)]
)
def test_the_commands(page, beside_examples):
    """`make wheel-demo` runs the README's."""
    lines = "".join(blocks(ROOT / page, "sh")).splitlines()
    commands = [
        line.split("#")[0].split()[1:] for line in lines if re.match("sojourn (pr|cal|ri)", line)
    ]
    assert {CliRunner().invoke(main, command).exit_code for command in commands} == {0}


def test_the_readme_book_has_a_risk_page(beside_examples):
    Path("book.csv").write_text(*blocks(ROOT / "README.md", "csv"))
    for line in (
        "calibrate examples/quotes.csv --model BlackScholes -o fit.json",
        "risk book.csv --model-file fit.json --only total --jobs 1 -o risk.html",
    ):
        assert CliRunner().invoke(main, line.split()).exit_code == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
