"""The command line's entry point, and how it ends on an error."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

import click

import sojourn as sj
from sojourn.cli.calibrate import calibrate
from sojourn.cli.compile import compile_
from sojourn.cli.price import price
from sojourn.cli.risk import risk
from sojourn.cli.validate import validate
from sojourn.files.saving import printable

_UNUSABLE, _INTERRUPTED, _TERMINATED = 2, 130, 143


@contextlib.contextmanager
def _terminable() -> Iterator[None]:
    """Make SIGTERM unwind as Ctrl-C does, so that workers end and no draft file is left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(_TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, usual or signal.SIG_DFL)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        with contextlib.suppress(AttributeError):
            sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
        try:
            with _terminable():
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (sj.InputError, sj.UnsupportedError, OSError) as error:
            click.echo(f"Error: {printable(str(error))}", err=True)
            raise SystemExit(_UNUSABLE) from None
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            raise SystemExit(_INTERRUPTED) from None


@click.group(
    cls=_Commands,
    commands=[price, risk, calibrate, validate, compile_],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(sj.__version__, prog_name="sojourn")
def main() -> None:
    """Option pricing by continuous-time Markov chains."""
