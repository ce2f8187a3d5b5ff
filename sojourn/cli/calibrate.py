"""``sojourn calibrate``."""

import dataclasses
import itertools
import textwrap
from pathlib import Path
from typing import Any

import click
import numpy as np

from sojourn import _checks as check
from sojourn import _plots, models
from sojourn._checks import Array
from sojourn._display import aligned
from sojourn.calibration import deltas, local, residuals
from sojourn.calibration.fit import Calibration, inputs, quiet_calibration, sourced
from sojourn.calibration.quote_table import QuoteTable, lines_text
from sojourn.calibration.quotes import thinned
from sojourn.cli import options, smiles
from sojourn.cli.output import printable
from sojourn.errors import InputError
from sojourn.files import model_file, saving
from sojourn.files.cells import Cells
from sojourn.files.quotes import api
from sojourn.files.sheets import key
from sojourn.files.text import Settings

#: Where each model's search begins, from a typical volatility and the spot.
_STARTS: dict[str, Any] = {
    "black-scholes": lambda v, s: models.BlackScholes(v),
    "cev": lambda v, s: models.CEV(v * s**0.5, 0.5),
    "bachelier": lambda v, s: models.Bachelier(v * s),
    "displaced": lambda v, s: models.Displaced(v / 2, s),
    "merton": lambda v, s: models.Merton(0.8 * v, 0.5, -0.5 * v, 0.5 * v),
    "kou": lambda v, s: models.Kou(0.8 * v, 1.0, 0.3, 20.0, 10.0),
    "variance-gamma": lambda v, s: models.VarianceGamma(v, 0.2 / (1 + v * v), -0.5 * v),
    "nig": lambda v, s: models.NIG(10.0, -4.0, 8 * v * v),
    "cgmy": lambda v, s: models.CGMY(4 * v * v, 4.0, 15.0, 1.0),
    "vg-sato": lambda v, s: models.VGSato(v, 0.2 / (1 + v * v), -0.5 * v, 0.5),
    "heston": lambda v, s: models.Heston(v * v, 1.0, v * v, 0.5, -0.5),
    "bates": lambda v, s: models.Bates(v * v, 1.0, v * v, 0.5, -0.5, 0.3, -0.1, 0.15),
    "ctmc-heston": lambda v, s: models.CTMCHeston(v * v, 1.0, v * v, 0.5, -0.5),
    "piecewise-heston": lambda v, s: models.Heston(v * v, 1.0, v * v, 0.5, -0.5),
    "three-halves": lambda v, s: models.ThreeHalves(v * v, 20.0, v * v, 5.0, -0.5),
}
#: Those with a surface, and the model whose parameters are fitted first, if any.
_SURFACES = {"local-vol": None, "heston-local-vol": "heston"}
_NAMES = [*_STARTS, *_SURFACES]
#: More periods of a `PiecewiseHeston` make its fit slow, and its parameters erratic.
_MOST_PERIODS = 4
_PLOTS = (".png", ".svg", ".pdf")


def _piecewise(heston: models.Heston, expiries: Array) -> models.PiecewiseHeston:
    """With a period for each of a few expiries. Smiles say little about κ, so all share one."""
    times = thinned(expiries, _MOST_PERIODS)
    theta, xi, rho = ([each] * len(times) for each in (heston.theta, heston.xi, heston.rho))
    return models.PiecewiseHeston(heston.v0, times, heston.kappa, theta, xi, rho)


def _start(name: str, quotes: QuoteTable, given: tuple[str, ...]) -> tuple[Any, list[str]]:
    """The model with each NAME=VALUE set, and those names in order."""
    spot = float(quotes.market.spot)
    nearest = np.argsort(np.abs(np.log(quotes["strike"] / spot)))[:10]
    model = _STARTS[name](float(np.median(quotes["implied_vol"][nearest])), spot)
    if name == "piecewise-heston":
        model = _piecewise(model, np.unique(quotes["expiry"]))
    known = {each.lower(): each for each in model._parameters()}
    values = []
    for setting in given:
        written, _, value = (part.strip() for part in setting.partition("="))
        if written.lower() not in known:
            raise InputError(
                f"a parameter of {name} must be {check.one_of(written, known.values())}"
            )
        values.append(
            (
                known[written.lower()],
                Cells(Settings()).number(f"the VALUE in {written}=VALUE", value),
            )
        )
    if len(dict(values)) < len(values):
        raise InputError("each parameter must be given once, in either --start or --fix")
    return model._updated(dict(values)), [parameter for parameter, _ in values]


def _fit(
    name: str, quotes: QuoteTable, start: tuple[str, ...], fix: tuple[str, ...]
) -> tuple[Calibration, list[str]]:
    """With the names of the fixed parameters."""
    table, market, _ = inputs(quotes, None, None)
    if (parametric := _SURFACES.get(name, name)) is None:
        if start or fix:
            raise InputError(f"{name} has no parameters, so --start and --fix must be left out")
        return local.quiet_fit(table, market), []
    model, names = _start(parametric, quotes, (*start, *fix))
    fixed = names[len(start) :]
    if name not in _SURFACES:
        return quiet_calibration(model, table, market, fixed=fixed), fixed
    if set(model._parameters()) - set(fixed):
        model = quiet_calibration(model, table, market, fixed=fixed).model
    return local.quiet_fit(table, market, model), fixed


def _report(quotes: QuoteTable, fit: Calibration) -> None:
    click.echo(
        f"{type(fit.model).__name__} on {fit.rows.size:,} quotes, spot {quotes.market.spot:.8g}"
    )
    for name, value in fit.model._parameters().items():
        click.echo(f"  {name:10}{value:11.6g}")
    weights = quotes["weight"][fit.rows]
    squares = 1e4 * float(weights @ fit.residuals**2 / weights.mean())
    click.echo(
        f"Misfit in points of volatility{', weighted' * bool(np.ptp(weights))}: "
        f"root mean square {100 * fit.misfit:.3f}, sum of squares {squares:.2f}"
    )
    if (inside := smiles.within_spreads(quotes, fit)) is not None:
        click.echo(f"Within bid and ask: {inside.sum():,} ({inside.mean():.1%})")
    click.echo(f"{residuals.caption(fit)}:")
    click.echo(textwrap.indent(aligned(residuals.by_expiry(fit, inside)), "  "))
    for reason in dict.fromkeys(fit.unmatched.values()):
        lines = [int(quotes["line"][row]) for row, own in fit.unmatched.items() if own == reason]
        click.echo(f"No model can match {len(lines):,}: {reason} ({lines_text(lines)})")
    if fit.set_aside:
        click.echo(f"Set aside {len(fit.set_aside):,}: {next(iter(fit.set_aside.values()))}")
    for reason, lines in quotes.set_aside.items():
        click.echo(f"Set aside {len(lines):,}: {reason} ({lines_text(lines)})")


def _check_outputs(file: Path, target: Path, plot: Path | None, table: Path | None) -> list[Path]:
    if plot is not None:
        check.choice("the suffix of --plot", plot.suffix.lower(), _PLOTS)
        _plots.figure()  # Fail now if Matplotlib is missing.
    if table is not None and table.suffix.lower() not in (".csv", ".txt", ""):
        raise check.reject("--residuals", "a .csv file", str(table))
    outputs = [each for each in (target, plot, table) if each is not None]
    for each in outputs:
        saving.check_target(each, file)
    for first, second in itertools.combinations(outputs, 2):
        saving.check_distinct(first, second)
    return outputs


@click.command()
@click.argument("file", metavar="QUOTES", type=options.FILE)
@click.option(
    "--model", "name", default="heston", show_default=True, help=f"One of {', '.join(_NAMES)}."
)
@click.option(
    "-o",
    "--output",
    "target",
    type=options.TARGET,
    help="The model file, JSON or .toml; by default MODEL.json.",
)
@click.option(
    "--plot",
    type=options.TARGET,
    help="Draw the smiles, and any surface, in this .png, .svg or .pdf.",
)
@click.option(
    "--residuals", "table", type=options.TARGET, help="Write each quote's residual to this .csv."
)
@click.option(
    "--column",
    metavar="NAME=HEADER",
    multiple=True,
    help="Read this column as strike, expiry, option, bid, ask, price, implied_vol... Repeatable.",
)
@click.option("--ignore", metavar="HEADER", multiple=True, help="Leave this column unread.")
@click.option(
    "--where", metavar="HEADER=VALUE", multiple=True, help="Read only the rows with this value."
)
@click.option("--expiry", metavar="DATE", help="For a file of one expiry that does not state it.")
@click.option(
    "--exercise",
    type=click.Choice(api.EXERCISES, case_sensitive=False),
    help="By default as the file says, or as put-call parity shows.",
)
@click.option(
    "--delta", type=click.Choice(deltas.DELTAS), help="For quotes by delta; by default spot."
)
@click.option(
    "--atm", type=click.Choice(list(deltas.AT_THE_MONEY)), help="The same; by default straddle."
)
@click.option("--spot", metavar="NUMBER", help="In place of the file's.")
@click.option(
    "--rate", metavar="NUMBER", help="Flat and continuous, in place of the file's or the implied."
)
@click.option("--dividend-yield", metavar="NUMBER", help="The same.")
@click.option(
    "--start", metavar="NAME=VALUE", multiple=True, help="Where a parameter's search begins."
)
@click.option("--fix", metavar="NAME=VALUE", multiple=True, help="Hold a parameter at this value.")
@click.option(
    "--min-days", type=click.FloatRange(0), default=0.0, help="Set aside shorter expiries."
)
@options.reading
def calibrate(
    file: Path,
    name: str,
    target: Path | None,
    plot: Path | None,
    table: Path | None,
    start: tuple[str, ...],
    fix: tuple[str, ...],
    settings: Settings,
    **reading: Any,
) -> None:
    """Fit a model to option quotes in CSV or xlsx, and save it for `price --model-file`.

    Exits with 1 if the fit did not converge, and with 2 if a file is unusable.
    """
    chosen = {key(each): each for each in _NAMES}.get(key(name))
    if chosen is None:
        raise InputError(f"--model must be {check.one_of(name, _NAMES)}")
    given, target = target, target or Path(f"{chosen}.json")
    if given is None and target.exists():
        raise InputError(f"{target} exists; to replace it, or to write another file, give --output")
    outputs = _check_outputs(file, target, plot, table)
    with options.about(file, settings):
        quotes = api.read(file, settings, **reading)
    click.echo("Read as:")
    for each, source in quotes.reading:
        click.echo(printable(f"  {each:16}{source}"))
    fit, fixed = _fit(chosen, quotes, start, fix)
    fit = dataclasses.replace(sourced(fit, quotes, quotes.warnings), _fixed=tuple(fixed))
    with saving.replacing(target) as stream:
        stream.write(model_file.dumps(target, model_file.content_of(fit)))
    if plot is not None:
        with saving.replacing(plot, binary=True) as stream:
            smiles.figure(fit).savefig(stream, format=plot.suffix[1:].lower())
    if table is not None:
        with saving.replacing(table) as stream:
            smiles.write_residuals(quotes, fit, stream)
    _report(quotes, fit)
    click.echo(f"Wrote {' and '.join(map(str, outputs))}")
    for sentence in fit.warnings:
        click.echo(f"Warning: {sentence}", err=True)
    if not fit.converged:
        click.echo(f"The fit did not converge: {fit.message}", err=True)
        raise SystemExit(1)
