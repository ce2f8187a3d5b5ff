"""``sojourn price``."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import click

from sojourn import _checks as check
from sojourn._progress import progress
from sojourn.cli import options, output, saving
from sojourn.cli.reading import book, model_file
from sojourn.cli.reading.text import Settings
from sojourn.errors import InputError, UnsupportedError
from sojourn.pricing.many import outcomes

_SECONDS_TO_CONNECT, _MAX_PROBLEMS = 10, 50


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise UnsupportedError(
            "--scheduler needs the dask extra: pip install 'dask[distributed]'"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler must be the address of a Dask scheduler: {error}") from None
    with client:
        if not client.nthreads():
            click.echo("Note: the cluster has no workers yet; waiting for one", err=True)
        yield client.get_executor(pure=False)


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
    if target is not None:
        saving.check_target(target, file, fitted)
    saved: dict[str, Any] = {}
    if fitted is not None:
        with options.about(fitted):
            saved, today = model_file.read(fitted)
        settings.today = settings.today or today
    with options.about(file, settings):
        entries = book.read(file, settings, saved, ignore)
    valid = [(e.trade, tol or e.tol) for e in entries if not isinstance(e.trade, InputError)]
    with _cluster(scheduler) as executor, progress("trades", len(valid)) as advance:
        priced = iter(outcomes(valid, executor, jobs, advance))
    problems = []

    def body() -> Iterator[output.Row]:
        for entry in entries:
            outcome = entry.trade if isinstance(entry.trade, InputError) else next(priced)
            for row in output.rows(entry, outcome):
                if row["message"]:
                    place = f" ({entry.place})" if entry.place else ""
                    problems.append(output.printable(f"{row['name']}: {row['message']}{place}"))
                yield row

    with (
        contextlib.nullcontext(sys.stdout) if target is None else saving.replacing(target) as stream
    ):
        output.WRITERS[form](body(), stream, any(entry.reference is not None for entry in entries))
    for problem in problems[:_MAX_PROBLEMS]:
        click.echo(problem, err=True)
    if len(problems) > _MAX_PROBLEMS:
        click.echo(
            f"… and {len(problems) - _MAX_PROBLEMS:,} more, which CSV or JSON output lists",
            err=True,
        )
    if problems:
        raise SystemExit(1)
