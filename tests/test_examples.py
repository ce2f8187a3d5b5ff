import runpy
import sys
from pathlib import Path

import pytest

SCRIPTS = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
SLOW = ("overview", "own_model")


@pytest.mark.parametrize(
    "script",
    [pytest.param(path, marks=[pytest.mark.slow] * (path.stem in SLOW)) for path in SCRIPTS],
    ids=lambda path: path.name,
)
@pytest.mark.slow
def test_example_draws_its_plot(script, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path / "plot.png")])
    runpy.run_path(str(script), run_name="__main__")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
