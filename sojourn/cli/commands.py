"""The command line's commands."""

import warnings
from pathlib import Path

import click

import sojourn as sj
from sojourn.cli import table, trades
from sojourn.cli.validate import validate


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(sj.__version__, prog_name="sojourn")
def main() -> None:
    """Option pricing by continuous-time Markov chains."""


main.add_command(validate)


@main.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--tol", type=float, help="Tolerance in price units, in place of the file's.")
def price(file: Path, tol: float | None) -> None:
    """Price the trades in a TOML file, and print their values, errors and Greeks.

    Exits with 1 if a trade is invalid or misses its tolerance, and with 2 if the file is unusable.
    """
    if tol is not None and not 0 < tol < float("inf"):
        raise click.BadParameter("must be a finite number > 0", param_hint="--tol")
    try:
        entries = trades.read(file)
    except sj.InputError as error:
        click.echo(f"Error: {file}: {error}", err=True)
        raise SystemExit(2) from None
    rows, problems = [], []
    for name, entry in entries:
        try:
            trade = trades.build(entry)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", sj.AccuracyWarning)
                result = sj.price(trade.contract, trade.model, trade.market, tol=tol or trade.tol)
            rows += table.rows(name, result, trade.reference)
            problems += [f"{name}: {warning.message}" for warning in caught]
        except (sj.InputError, sj.UnsupportedError) as error:
            rows.append([name, "failed"])
            problems.append(f"{name}: {error}")
    table.show(rows)
    for problem in problems:
        click.echo(problem, err=True)
    if problems:
        raise SystemExit(1)
