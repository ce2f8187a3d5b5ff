"""``sojourn price``."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, cast

import click

from sojourn import _checks as check
from sojourn._progress import progress
from sojourn.cli import options, output
from sojourn.errors import InputError, UnsupportedError
from sojourn.files import book, model_file, saving
from sojourn.files.text import Settings
from sojourn.pricing.arguments import check_time_limit
from sojourn.pricing.books import outcomes
from sojourn.pricing.cautions import cautions
from sojourn.pricing.result import Result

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


def _saved(path: Path, settings: Settings) -> tuple[dict[str, Any], list[str]]:
    """A model file's tables, and the warnings about it, which are also shown."""
    with options.about(path):
        saved, day = model_file.read(content := model_file.load(path))
        settings.today = settings.today or day
        sentences = model_file.cautions(content, day, settings.today)
    _echo([f"Warning: {path}: {sentence}" for sentence in sentences])
    return saved, sentences


def _echo(lines: list[str]) -> None:
    for line in lines[:_MAX_PROBLEMS]:
        click.echo(output.printable(line), err=True)
    if (more := len(lines) - _MAX_PROBLEMS) > 0:
        click.echo(f"… and {more:,} more, which CSV or JSON output lists", err=True)


def _format(given: str | None, target: Path | None) -> str:
    suffix = "table" if target is None else target.suffix.lower().lstrip(".")
    if given is None and suffix not in (*output.WRITERS, "txt"):
        raise InputError(
            f"--output must end in .csv, .json or .txt, or come with --format; got {target}"
        )
    return given or suffix.replace("txt", "table")


@click.command()
@click.argument("file", metavar="BOOK", type=options.FILE)
@click.option(
    "-o", "--output", "target", type=options.TARGET, help="Write this file, in place of printing."
)
@click.option(
    "--format",
    "form",
    type=click.Choice(list(output.WRITERS)),
    help="By default the output's suffix, or a table.",
)
@click.option("--tol", type=float, help="Tolerance in price units, in place of the book's.")
@click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Stop refining each trade after this long."
)
@click.option(
    "--model-file", "fitted", type=options.FILE, help="Price every trade under this saved model."
)
@click.option(
    "--jobs", type=click.IntRange(1, 1024), help="Processes to use; by default one a core."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option(
    "--ignore", metavar="COLUMN", multiple=True, help="Leave this column unread. Repeatable."
)
@options.reading
def price(
    file: Path,
    target: Path | None,
    form: str | None,
    tol: float | None,
    time_limit: float | None,
    fitted: Path | None,
    jobs: int | None,
    scheduler: str | None,
    ignore: tuple[str, ...],
    settings: Settings,
) -> None:
    """Price a book in TOML, JSON, CSV or xlsx: each trade's value, error, Greeks and status.

    Exits with 1 if a trade is invalid or misses its tolerance, and with 2 if a file is unusable.
    """
    form = _format(form, target)
    if form == "csv" and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(
            encoding="utf-8", errors="replace"
        )  # As in a file, whatever the locale.
    tol = None if tol is None else check.number("--tol", tol, above=0)
    time_limit = check_time_limit(time_limit, "--time-limit")
    if target is not None:
        saving.check_target(target, file, fitted)
    if jobs is not None and scheduler is not None:
        click.echo("Note: --jobs has no effect with --scheduler", err=True)
    saved, of_model = ({}, []) if fitted is None else _saved(fitted, settings)
    with options.about(file, settings):
        entries = book.read(file, settings, saved, ignore)
    valid = [(e.trade, tol or e.tol) for e in entries if not isinstance(e.trade, InputError)]
    with _cluster(scheduler) as (executor, lost), progress("trades", len(valid)) as advance:
        with _one_blas_thread():
            results = outcomes(valid, executor, jobs, advance, lost, time_limit)
        cut_short = lost() and not all(isinstance(each, Result) for each in results)
    priced, problems, remarks = iter(results), list[str](), list[str]()

    def body() -> Iterator[output.Row]:
        for entry in entries:
            outcome = entry.trade if isinstance(entry.trade, InputError) else next(priced)
            place, trade = f" ({entry.place})" if entry.place else "", cast(Any, entry.trade)
            own = cautions(*trade) if isinstance(outcome, Result) else []
            remarks.extend(f"Warning: {entry.name}: {sentence}{place}" for sentence in own)
            for row in output.rows(entry, outcome, [*own, *of_model]):
                if row["status"] != "ok":
                    problems.append(f"{row['name']}: {row['message']}{place}")
                yield row

    with (
        contextlib.nullcontext(sys.stdout) if target is None else saving.replacing(target) as stream
    ):
        output.WRITERS[form](body(), stream, any(entry.reference is not None for entry in entries))
    _echo(remarks)
    _echo(problems)
    if cut_short:
        kept = sum(isinstance(each, Result) for each in results)
        click.echo(
            f"Error: the scheduler at {scheduler} was lost after {kept:,} of the trades; "
            "their prices are in the output",
            err=True,
        )
    if problems:
        raise SystemExit(1)
