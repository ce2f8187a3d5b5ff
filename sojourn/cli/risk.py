"""``sojourn risk``."""

import re
from pathlib import Path

import click

from sojourn import _checks as check
from sojourn.cli import books, options
from sojourn.errors import InputError
from sojourn.files import model_file
from sojourn.risk import holdings, writers
from sojourn.risk.events import Nearness
from sojourn.risk.report import SECTIONS, SHIFTS, Request, report
from sojourn.risk.revaluation import Shifts

#: Each trade keeps two numbers for each cell of the ladder.
_MAX_SHIFTS, _MAX_CELLS = 101, 100_000_000
#: A smaller widest move, given with no unit, is taken for a fraction written in place of percent.
_LEAST_WIDTH = 1.0


def _percents(name: str, text: str) -> list[float]:
    words = [word for word in re.split(r"[,;|\s]+", re.sub(r"\s+%", "%", text)) if word]
    try:
        percents = [float(word.replace("−", "-").removesuffix("%")) for word in words]
    except ValueError:
        percents = []
    if not percents:
        raise check.reject(name, "in percent, such as 5 or -10,-5,5,10", text)
    percents = check.array(name, percents, above=-100, most=1000).tolist()
    if "%" not in text and 0 < (widest := max(map(abs, percents))) < _LEAST_WIDTH:
        raise InputError(f"{name} is in percent; write {100 * widest:g}%, or {widest:g}% if so")
    return percents


def _shifts(name: str, text: str) -> tuple[float, ...]:
    """Today's is always among them."""
    shifts = sorted({0.0, *(float(f"{x / 100:.15g}") for x in _percents(name, text))})
    if len(shifts) > _MAX_SHIFTS:
        raise InputError(f"{name} must list at most {_MAX_SHIFTS} moves; got {len(shifts)}")
    return tuple(shifts)


def _nearness(near: str, days: float) -> Nearness:
    if len(percents := _percents("--near", near)) > 1 or percents[0] < 0:
        raise check.reject("--near", "one distance in percent, such as 5", near)
    return Nearness(percents[0] / 100, check.number("--near-days", days, least=0) / 365)


def _listed(shifts: tuple[float, ...]) -> str:
    return ",".join(f"{100 * each:g}" for each in shifts)


@click.command()
@click.argument("file", metavar="BOOK", type=options.FILE)
@books.writing(writers.WRITERS)
@click.option(
    "--only",
    type=click.Choice(SECTIONS),
    multiple=True,
    help="Compute and write only this section. Repeatable.",
)
@click.option(
    "--spot-shifts",
    metavar="LIST",
    default=_listed(SHIFTS.spots),
    show_default=True,
    help="The ladder's moves of the spot, in percent.",
)
@click.option(
    "--vol-shifts",
    metavar="LIST",
    default=_listed(SHIFTS.volatilities),
    show_default=True,
    help="The ladder's moves of volatility, in points.",
)
@click.option(
    "--near",
    metavar="PERCENT",
    default=f"{100 * Nearness().share:g}",
    show_default=True,
    help="List barriers and triggers this close to the spot.",
)
@click.option(
    "--near-days",
    type=float,
    default=round(365 * Nearness().years),
    show_default=True,
    help="List fixings and other dates within so many days.",
)
@books.running
@books.reading
def risk(
    file: Path,
    target: Path | None,
    form: str,
    only: tuple[str, ...],
    spot_shifts: str,
    vol_shifts: str,
    near: str,
    near_days: float,
    jobs: int | None,
    scheduler: str | None,
    reader: books.Reader,
) -> None:
    """A book's values and Greeks by trade, by group and in total, with its ladder of spots and
    volatilities, its risk by quote, and the barriers and dates that are near.

    Exits with 1 if a trade is left out of a number or misses its tolerance, and with 2 if a file is
    unusable.
    """
    shifts = Shifts(_shifts("--spot-shifts", spot_shifts), _shifts("--vol-shifts", vol_shifts))
    nearness, sections = _nearness(near, near_days), only or SECTIONS
    if form == "xlsx" and target is None:
        raise InputError("--format xlsx needs a file; give --output")
    entries, fitted = reader.read(file, target)
    book, fit = list(holdings.holdings(entries)), None
    if form == "xlsx":
        writers.check_xlsx(len(book))
    laddered = "ladder" in sections or "group_ladders" in sections
    if laddered and len(book) * len(shifts.spots) * len(shifts.volatilities) > _MAX_CELLS:
        raise InputError(
            f"trades × the ladder's cells must be at most {_MAX_CELLS:,}; split the book"
        )
    if "quotes" in sections and reader.model_file is not None:
        with options.about(reader.model_file):
            fit = model_file.calibration(fitted.content)
    if fit is None and "quotes" in only:
        raise InputError("--only quotes needs a --model-file that holds its quotes, from calibrate")
    if "group_ladders" in only and not reader.by:
        raise InputError("--only group_ladders needs --by, with the column to group by")
    today, limit = reader.settings.today, reader.time_limit
    request = Request(reader.by, sections, shifts, nearness, limit, today, fit, fitted.cautions)
    with books.workers(jobs, scheduler, len(book) * (1 + (fit is not None))) as workers:
        made = report(book, request, workers)
        cut_short = workers.lost() and made.problems
    with books.destination(target, form) as stream:
        writers.WRITERS[form](made, stream, file.name)
    books.echo([f"Warning: {each}" for each in made.warnings[len(fitted.cautions) :]])
    books.echo(made.problems)
    if cut_short:
        books.report_lost(scheduler, made.total["trades"] - made.total["failed"])
    if made.problems:
        raise SystemExit(1)
