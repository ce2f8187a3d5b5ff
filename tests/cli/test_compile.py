"""``sojourn compile``."""

import sys

import pytest
from click.testing import CliRunner

from sojourn import _cache, _compile
from sojourn._compile import NOTICE, Kernel
from sojourn.cli import warmup
from sojourn.cli.commands import main


@pytest.mark.slow
def test_the_warm_up_reaches_every_kernel(monkeypatch):
    for kernel in warmup.kernels().values():  # As in a new process.
        monkeypatch.setattr(kernel, "dispatcher", None)
        monkeypatch.setattr(kernel, "entry", None)
    warmup.run()
    assert warmup.unreached() == [], "add a line to CALLS in sojourn/cli/warmup.py"


@pytest.fixture
def kernel(monkeypatch, tmp_path):
    """The only one, with an empty cache and a warm-up that does nothing."""
    kernel = Kernel()
    monkeypatch.setattr(warmup, "kernels", lambda: {warmup.run: kernel})
    monkeypatch.setattr(warmup, "CALLS", ())
    monkeypatch.setattr(_cache, "roots", lambda: [tmp_path / "cache"])
    monkeypatch.setattr(NOTICE, "text", "")
    return kernel


def test_a_kernel_that_was_not_reached_is_named(kernel):
    run = CliRunner().invoke(main, ["compile"])
    assert run.exit_code == 1
    assert "on first use: sojourn.cli.warmup.run" in run.stderr


def test_it_fails_if_a_kernel_was_not_saved(kernel):
    kernel.dispatcher, kernel.unsaved = object(), True
    run = CliRunner().invoke(main, ["compile"])
    assert run.exit_code == 2
    assert "1 of 1 kernels could not be saved" in run.stderr


def test_it_fails_at_once_if_nothing_can_be_written(kernel, monkeypatch, tmp_path):
    (tmp_path / "cache").write_text("a file, where a folder should be")
    monkeypatch.setattr(warmup, "CALLS", [pytest.fail])
    run = CliRunner().invoke(main, ["compile"])
    assert run.exit_code == 2
    assert str(tmp_path / "cache") in run.stderr
    assert "NUMBA_CACHE_DIR" in run.stderr


def test_it_says_where_the_cache_is(kernel, tmp_path):
    entry = kernel.entry = _cache.Entry.of(warmup.run)
    kernel.dispatcher = object()
    entry.ensure_cache_path()
    (entry.folder / "code.nbc").write_text("machine code")
    entry.seal()
    run = CliRunner().invoke(main, ["compile"])
    assert (run.exit_code, run.stderr) == (0, "")
    assert str(tmp_path / "cache") in run.stdout


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(
    terminal, monkeypatch, tmp_path, capsys
):
    monkeypatch.setattr(_cache, "roots", lambda: [tmp_path])
    monkeypatch.setattr(_compile, "KERNELS", {})
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)

    def lines(*arguments):
        monkeypatch.setattr(NOTICE, "text", type(NOTICE).text)
        compiled = _compile.kernel(_doubled)
        for each in arguments:
            compiled(each)
        return capsys.readouterr().err.splitlines()

    assert lines(1, 1.0) == [type(NOTICE).text] * terminal
    assert lines(1, 1.0) == []


def _doubled(x):
    return 2 * x
