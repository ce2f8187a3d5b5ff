"""``sojourn validate``."""

import functools
import hashlib
import importlib.util
import itertools
import warnings
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from sojourn import _checks as check
from sojourn._display import aligned
from sojourn.cli import books, options
from sojourn.cli.output import printable
from sojourn.errors import AccuracyWarning, InputError
from sojourn.files import saving
from sojourn.files.book import Entry
from sojourn.pricing.books import UNPRICED
from sojourn.pricing.sharing import Task

#: The paths and the seconds for each trade: by default, and with --quick.
_USUAL, _QUICK = (100_000, 60.0), (10_000, 10.0)
#: The terminal shows this many trades, the gravest first. The report has them all.
_MAX_SHOWN = 50


def _published(output: Path, quick: bool) -> bool:
    """Check the package's own references, and say whether all hold."""
    from sojourn.validation.report import contents, page

    context = click.get_current_context()
    for option in context.command.params:
        given = context.get_parameter_source(str(option.name)) is not ParameterSource.DEFAULT
        if given and option.name not in ("output", "quick"):
            raise InputError(f"{option.opts[0]} needs a BOOK: sojourn validate BOOK")
    saving.check_target(output)
    note = "This is a sample of the checks." if quick else ""
    if importlib.util.find_spec("matplotlib") is None:
        note += " The plots are left out, since they need Matplotlib: pip install matplotlib."
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The verdicts show it.
        sections = contents.gather(quick)
    with saving.replacing(output) as stream:
        stream.write(page.render(sections, note))
    for question, group in itertools.groupby(sections, lambda section: section.question):
        click.echo(question)
        for section in group:
            click.echo(f"{sum(section.holds):3} of {len(section.holds):3} hold  {section.title}")
    click.echo(f"Wrote {output}. {note.strip()}".strip())
    return all(all(section.holds) for section in sections)


def _run(effort: Any, task: Task) -> list[tuple[int, Any]]:
    from sojourn.validation.evidence import gather

    return [(task.rows[0][0], gather((task.contract, task.model, task.market), task.tol, effort))]


def _cases(
    entries: list[Entry], effort: Any, allowed: float | None, jobs: int | None, scheduler: Any
) -> list[Any]:
    from sojourn.validation.evidence import MAX_ELEMENTS, Evidence, elements
    from sojourn.validation.report.book import Case

    owners, cases, tasks = list[tuple[Entry, int]](), list[Case](), list[Task]()
    for entry in entries:
        if isinstance(entry.trade, InputError):
            owners.append((entry, 1))
            cases.append(Case(entry.name, (), Evidence(failure=str(entry.trade))))
            continue
        singles, count = elements(entry.trade)
        for index, trade in singles:
            tasks.append(Task(*trade, entry.tol, [(len(cases), None, None)]))
            owners.append((entry, count if index == singles[0][0] else 1))
            cases.append(Case(entry.name + index, trade, Evidence(failure=UNPRICED)))

    def take(place: int, evidence: Evidence) -> None:
        cases[place] = cases[place]._replace(evidence=evidence)

    with books.workers(jobs, scheduler, len(tasks)) as workers:
        workers.each(functools.partial(_run, effort), tasks, take)
    for (entry, count), (_, _, evidence) in zip(owners, cases, strict=True):
        evidence.refer_to(entry.reference, allowed)
        evidence.failure = evidence.failure and entry.at(evidence.failure)
        if count > MAX_ELEMENTS:
            evidence.remarks.append(f"{MAX_ELEMENTS} of this trade's {count:,} prices are checked")
    return cases


def _identified(path: Path) -> str:
    with path.open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()
    return f"{path.name}, SHA-256 {digest}"


def _facts(
    file: Path, reader: books.Reader, effort: Any, allowed: float | None, cautions: list[str]
) -> dict[str, str]:
    facts = {
        "book": _identified(file) if file.is_file() else file.name,
        "model file": reader.model_file
        and reader.model_file.is_file()
        and _identified(reader.model_file),
        "warnings on the model file": "; ".join(cautions),
        "valuation date": reader.settings.today,
        "tolerance": reader.tol or "each trade's own, by default 1e-5 of its scale",
        "allowance for a reference": (
            "the trade's tolerance, plus half a unit in the reference's last digit"
            if allowed is None
            else f"{allowed:g}"
        ),
        "simulation": f"up to {effort.paths:,} paths, from seed {effort.seed}",
        "time limit": f"{effort.seconds:g} s for each trade",
    }
    return {name: str(fact) for name, fact in facts.items() if fact}


def _summarise(cases: list[Any]) -> None:
    from sojourn.validation.report import book

    rows = [list(map(printable, row)) for row in book.summary(cases[:_MAX_SHOWN])]
    heading, rest = aligned(rows).split("\n", 1)
    more = f"\n… and {len(cases) - _MAX_SHOWN:,} more" * (len(cases) > _MAX_SHOWN)
    click.echo(f"{heading}\n{'-' * len(heading)}\n{rest}{more}\n")
    for name, _, evidence in cases[:_MAX_SHOWN]:
        for sentence in (*(said for _, said in evidence.findings()), *evidence.remarks):
            click.echo(printable(f"{name}: {sentence}"))
    click.echo(book.tally(cases))


@click.command()
@click.argument("file", metavar="[BOOK]", type=options.FILE, required=False)
@click.option(
    "-o",
    "--output",
    type=options.TARGET,
    default="sojourn-validation.html",
    show_default=True,
    help="The HTML report.",
)
@click.option(
    "--quick", is_flag=True, help="Run a sample of the checks; on a book, fewer paths in less time."
)
@click.option(
    "--reference-tol",
    type=float,
    help="How far a reference may be from the price; by default the tolerance and its rounding.",
)
@click.option(
    "--paths",
    type=click.IntRange(1000, 10**11),
    metavar="INTEGER",
    help=f"Monte Carlo paths for each trade; by default {_USUAL[0]:,}.",
)
@click.option(
    "--seed",
    type=click.IntRange(0, 2**63),
    metavar="INTEGER",
    default=0,
    help="Monte Carlo's seed.",
)
@books.running
@books.reading
def validate(
    file: Path | None,
    output: Path,
    quick: bool,
    reference_tol: float | None,
    paths: int | None,
    seed: int,
    jobs: int | None,
    scheduler: str | None,
    reader: books.Reader,
) -> None:
    """Check each trade of a book by independent methods, and write a report.

    Each price is set beside a convergence study, Monte Carlo, finite differences, any formula and
    the book's reference column. --time-limit covers all of a trade's checks, and is 60 by default.
    With no BOOK it reproduces the published tables and reference prices, in a minute or two.

    Exits with 1 if a check fails or a trade cannot be priced, and with 2 if a file is unusable.
    """
    if file is None:
        raise SystemExit(0 if _published(output, quick) else 1)
    from sojourn.validation.evidence import Effort
    from sojourn.validation.report import book

    if output.suffix.lower() not in (".html", ".htm", ""):
        raise InputError(
            f"--output must end in .html, since the report is a web page; got {output}"
        )
    if reference_tol is not None:
        check.number("--reference-tol", reference_tol, least=0)
    usual_paths, usual_seconds = _QUICK if quick else _USUAL
    effort = Effort(paths or usual_paths, seed, reader.time_limit or usual_seconds)
    entries, fitted = reader.read(file, output)
    if reference_tol is not None and all(entry.reference is None for entry in entries):
        click.echo("Note: --reference-tol has no effect, since no trade has a reference", err=True)
    facts = _facts(file, reader, effort, reference_tol, fitted.cautions)
    cases = book.ordered(_cases(entries, effort, reference_tol, jobs, scheduler))
    with saving.replacing(output) as stream:
        stream.write(book.render(f"Validation of {file.name}", cases, facts))
    _summarise(cases)
    click.echo(f"Wrote {output}.")
    if any(case.evidence.verdict.fails for case in cases):
        raise SystemExit(1)
