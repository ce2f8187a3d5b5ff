"""What the commands on a book share: the options for reading it, and for running it."""

import contextlib
import functools
import logging
import sys
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import IO, Any, NamedTuple

import click

from sojourn import _checks as check
from sojourn._progress import progress
from sojourn.cli import options
from sojourn.errors import InputError, UnsupportedError
from sojourn.files import book, saving
from sojourn.files.text import Settings
from sojourn.pricing.arguments import check_time_limit
from sojourn.pricing.books import Workers

_SECONDS_TO_CONNECT, _MAX_PROBLEMS = 10, 50
#: These log a traceback for each message that a lost scheduler fails to answer.
_DASK_LOGGERS = "distributed", "distributed.client", "tornado", "tornado.application", "asyncio"


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[tuple[Executor | None, Callable[[], bool]]]:
    """Its executor, and a function that says whether its scheduler has been lost."""
    if address is None:
        yield None, bool
        return
    try:
        from distributed import Client
    except ImportError:
        raise UnsupportedError(
            "--scheduler needs the dask extra: pip install 'dask[distributed]'"
        ) from None
    for name in _DASK_LOGGERS:
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler must be the address of a Dask scheduler: {error}") from None
    with client:
        if not client.nthreads():
            click.echo("Note: the cluster has no workers yet; waiting for one", err=True)
        yield client.get_executor(pure=False), lambda: client.status != "running"


def _one_blas_thread() -> Any:
    """The matrices are too small to gain from more. The command's process is its own to limit."""
    import scipy.linalg  # noqa: F401  Its own BLAS must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def echo(lines: list[str]) -> None:
    for line in lines[:_MAX_PROBLEMS]:
        click.echo(saving.printable(line), err=True)
    if (more := len(lines) - _MAX_PROBLEMS) > 0:
        click.echo(f"… and {more:,} more, which CSV or JSON output lists", err=True)


class Reader(NamedTuple):
    """How the user has asked for a book to be read and priced."""

    settings: Settings
    model_file: Path | None
    tol: float | None
    time_limit: float | None
    ignore: tuple[str, ...]
    by: tuple[str, ...]

    def read(self, file: Path, target: Path | None = None) -> tuple[list[book.Entry], book.Fitted]:
        """The entries, with any --tol in place of their own, and the model file.

        First it checks that `target` can be written. It prints all notes and warnings.
        """
        if target is not None:
            saving.check_target(target, file, self.model_file)
        fitted = book.fitted(self.model_file, self.settings)
        echo([f"Warning: {self.model_file}: {sentence}" for sentence in fitted.cautions])
        with options.about(file, self.settings):
            entries = book.read(file, self.settings, fitted.tables, self.ignore, self.by)
        return [each._replace(tol=self.tol) for each in entries] if self.tol else entries, fitted


def reading(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options for a book, and pass them to the command as one `reader`."""

    @click.option("--tol", type=float, help="Tolerance for one unit, in place of the book's.")
    @click.option(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="Stop refining each trade after this long.",
    )
    @click.option(
        "--model-file", type=options.FILE, help="Price every trade under this saved model."
    )
    @click.option(
        "--ignore", metavar="COLUMN", multiple=True, help="Leave this column unread. Repeatable."
    )
    @click.option(
        "--by",
        "--group-by",
        metavar="COLUMN",
        multiple=True,
        help="Keep this column as a label, by which risk is added up. Repeatable.",
    )
    @options.reading
    @functools.wraps(command)
    def wrapped(
        settings: Settings, tol: float | None, time_limit: float | None, **given: Any
    ) -> None:
        tol = None if tol is None else check.number("--tol", tol, above=0)
        limit = check_time_limit(time_limit, "--time-limit")
        model_file, ignore, by = (given.pop(name) for name in ("model_file", "ignore", "by"))
        command(reader=Reader(settings, model_file, tol, limit, ignore, by), **given)

    return wrapped


def running(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options `jobs` and `scheduler`, which `workers` takes."""
    jobs = click.option(
        "--jobs", type=click.IntRange(1, 1024), help="Processes to use; by default one a core."
    )
    scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
    return jobs(scheduler(command))


@contextlib.contextmanager
def workers(jobs: int | None, scheduler: str | None, total: int) -> Iterator[Workers]:
    """With a progress bar over `total` trades."""
    if jobs is not None and scheduler is not None:
        click.echo("Note: --jobs has no effect with --scheduler", err=True)
    with (
        _cluster(scheduler) as (executor, lost),
        progress("trades", total) as advance,
        _one_blas_thread(),
    ):
        yield Workers(executor, jobs, advance, lost)


def report_lost(scheduler: str | None, kept: int) -> None:
    click.echo(
        f"Error: the scheduler at {scheduler} was lost after {kept:,} of the trades; "
        "their prices are in the output",
        err=True,
    )


def form_of(given: str | None, target: Path | None, forms: Collection[str]) -> str:
    """The output's format: as given, or else by the file's suffix."""
    suffixes = {form.replace("table", "txt"): form for form in forms}
    if given is not None or target is None:
        return given or "table"
    if (form := suffixes.get(target.suffix.lower().lstrip("."))) is None:
        *others, last = (f".{suffix}" for suffix in sorted(suffixes))
        raise InputError(
            f"--output must end in {', '.join(others)} or {last}, or come with --format; "
            f"got {target}"
        )
    return form


def writing(forms: Collection[str]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add the options for the output, and pass them to the command as `target` and `form`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @click.option(
            "-o",
            "--output",
            "target",
            type=options.TARGET,
            help="Write this file, in place of printing.",
        )
        @click.option(
            "--format",
            "form",
            type=click.Choice(list(forms)),
            help="By default the output's suffix, or a table.",
        )
        @functools.wraps(command)
        def wrapped(target: Path | None, form: str | None, **given: Any) -> None:
            command(target=target, form=form_of(form, target, forms), **given)

        return wrapped

    return decorate


def destination(target: Path | None, form: str) -> contextlib.AbstractContextManager[IO[Any]]:
    if target is not None:
        return saving.replacing(target, binary=form == "xlsx")
    if form != "table" and hasattr(sys.stdout, "reconfigure"):
        # As in a file, whatever the locale.
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    return contextlib.nullcontext(sys.stdout)
