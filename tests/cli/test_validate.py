import re

import pytest
from click.testing import CliRunner

from sojourn.cli import main
from sojourn.validation.report import contents, orders, page, references


@pytest.mark.slow
def test_the_report_is_one_self_contained_page(tmp_path, monkeypatch):
    sections = orders.cev, orders.cgmy, orders.sato, orders.differences, references.runggaldier
    monkeypatch.setattr(contents, "_SECTIONS", sections)
    result = CliRunner().invoke(main, ["validate", "--quick", "-o", str(tmp_path / "r.html")])
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert result.exit_code == 0, result.output
    assert text.count("<img") == 3
    assert {link[:1] for link in re.findall(r'(?:src|href)="([^"]*)', text)} == {"#", "d"}


def test_a_failed_check_shows_and_text_stays_text(tmp_path, monkeypatch):
    section = page.Section("<b>", "a & b", [["name"], ["<script>"]], [False])
    monkeypatch.setattr(contents, "_SECTIONS", [lambda quick: section])
    result = CliRunner().invoke(main, ["validate", "-o", str(tmp_path / "r.html")])
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert result.exit_code == 1
    assert "0 of 1 checks hold" in text
    assert "<script>" not in text
    assert "&lt;script&gt;" in text
