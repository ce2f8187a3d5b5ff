"""``sojourn validate``."""

import importlib.util
import warnings
from pathlib import Path

import click

from sojourn.cli import options
from sojourn.errors import AccuracyWarning
from sojourn.files import saving


@click.command()
@click.option(
    "-o",
    "--output",
    type=options.TARGET,
    default="sojourn-validation.html",
    show_default=True,
    help="The HTML report.",
)
@click.option("--quick", is_flag=True, help="Run a sample of the checks.")
def validate(output: Path, quick: bool) -> None:
    """Reproduce the published tables and reference prices, and write a report.

    It takes a minute or two, and exits with 1 if a check fails.
    """
    from sojourn.validation.report import contents, page

    saving.check_target(output)
    note = "This is a sample of the checks." if quick else ""
    if importlib.util.find_spec("matplotlib") is None:
        note += " The plots are left out, since they need Matplotlib: pip install matplotlib."
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The verdicts show it.
        sections = contents.gather(quick)
    with saving.replacing(output) as stream:
        stream.write(page.render(sections, note))
    for section in sections:
        click.echo(f"{sum(section.holds):3} of {len(section.holds):3} hold  {section.title}")
    click.echo(f"Wrote {output}. {note.strip()}".strip())
    if not all(all(section.holds) for section in sections):
        raise SystemExit(1)
