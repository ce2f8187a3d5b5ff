"""``sojourn price``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import click

from sojourn.cli import books, options, output
from sojourn.errors import InputError
from sojourn.pricing.books import outcomes
from sojourn.pricing.cautions import cautions
from sojourn.pricing.result import Result


@click.command()
@click.argument("file", metavar="BOOK", type=options.FILE)
@books.writing(output.WRITERS)
@books.running
@books.reading
def price(
    file: Path,
    target: Path | None,
    form: str,
    jobs: int | None,
    scheduler: str | None,
    reader: books.Reader,
) -> None:
    """Price a book in TOML, JSON, CSV or xlsx: each trade's value, error, Greeks and status.

    The numbers are for one unit; `sojourn risk` applies the quantities. Exits with 1 if a trade is
    invalid or misses its tolerance, and with 2 if a file is unusable.
    """
    entries, fitted = reader.read(file, target)
    valid = [(e.trade, e.tol) for e in entries if not isinstance(e.trade, InputError)]
    with books.workers(jobs, scheduler, len(valid)) as workers:
        results = outcomes(valid, workers, reader.time_limit)
        kept = sum(isinstance(each, Result) for each in results)
        cut_short = workers.lost() and kept < len(results)
    priced, problems, remarks = iter(results), list[str](), list[str]()

    def body() -> Iterator[output.Row]:
        for entry in entries:
            outcome = entry.trade if isinstance(entry.trade, InputError) else next(priced)
            own = cautions(*cast(Any, entry.trade)) if isinstance(outcome, Result) else []
            remarks.extend(f"Warning: {entry.name}: {entry.at(sentence)}" for sentence in own)
            for row in output.rows(entry, outcome, [*own, *fitted.cautions]):
                if row["status"] != "ok":
                    problems.append(f"{row['name']}: {entry.at(row['message'])}")
                yield row

    optional = ["reference"] * any(entry.reference is not None for entry in entries)
    optional += ["quantity"] * any(entry.quantity != 1 for entry in entries)
    with books.destination(target, form) as stream:
        output.WRITERS[form](body(), stream, optional)
    books.echo(remarks)
    books.echo(problems)
    if cut_short:
        books.report_lost(scheduler, kept)
    if problems:
        raise SystemExit(1)
