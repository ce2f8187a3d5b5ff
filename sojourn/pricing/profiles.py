"""A trade's value and Greeks against its spot, drawn for `Result.plot`."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sojourn import _checks as check
from sojourn import _plots
from sojourn._checks import Array
from sojourn.contracts.claim import Claim, Knock
from sojourn.contracts.statistics import Extremum
from sojourn.errors import InputError, UnsupportedError
from sojourn.models.process import Process, required
from sojourn.pricing.api import evaluate
from sojourn.pricing.arguments import floors, make_job
from sojourn.pricing.job import Job
from sojourn.pricing.result import Result

_QUANTITIES = ("value", "delta", "gamma", "theta")
#: The spots on a curve. On several assets each may need a grid of its own.
_POINTS, _POINTS_ON_SEVERAL = 81, 15
#: A curve runs this many standard deviations to each side, within these logarithms of a factor.
_DEVIATIONS, _NARROWEST, _WIDEST = 2.0, 0.02, 0.6
#: The seconds for refining a curve. A picture needs few digits, and shows the error that is left.
_SECONDS = 5.0
#: More curves than this would be hidden by their legend.
_MOST_NAMED = 8


class Profile(NamedTuple):
    """Prices along an axis, which has this `title` and an `x` for each element of the job."""

    title: str
    x: Array
    job: Job
    result: Result
    #: Today's place on the axis, if there is one.
    today: float | None = None


def _reach(process: Process, spot: float, horizon: float) -> float:
    """The logarithm of the factor by which a curve extends to each side of a positive spot."""
    deviation = math.sqrt(process.law.variance(spot, horizon)) if horizon else math.inf
    return min(max(_DEVIATIONS * deviation, _NARROWEST), _WIDEST)


def _around(process: Process, claim: Claim, spot: float, points: int) -> Array:
    """Spots on both sides of this one, at which the trade is defined."""
    steps = np.linspace(-1.0, 1.0, points)
    if process.states is not None:
        states = np.unique(process.model.states)
        return states[max(int(states.searchsorted(spot)) - points // 2, 0) :][:points]
    if process.signed is None:
        spots = spot * np.exp(_reach(process, spot, claim.horizon) * steps)
    else:
        spread = process.signed.spread(spot, claim.horizon or 1.0)
        spots = spot + (_DEVIATIONS * spread or abs(spot) or 1.0) * steps
    if isinstance(path := claim.statistic, Extremum) and path.level is not None:
        spots = np.unique((np.minimum if path.way > 0 else np.maximum)(spots, path.level))
    return spots[spots > floors(process)[0]]


def _priced(trade: tuple[Any, ...], markets: list[Any], spots: list[Any]) -> tuple[Job, Result]:
    """The trade with each market at these spots, and a column for each strike."""
    contract, model, _, tol, method = trade
    moved = [dataclasses.replace(each, spot=x) for each, x in zip(markets, spots, strict=True)]
    job, shape = make_job(contract, model, moved if moved[1:] else moved[0], tol, method)
    return job, evaluate(job, shape, _SECONDS)[0]


def _profile(result: Result, trade: tuple[Any, ...], spots: Array | None, asset: Any) -> Profile:
    job = make_job(*trade)[0]
    claim, process = job.claim, job.process
    if process.states is not None and not process.states.listed:
        raise UnsupportedError(
            f"there is no spot to plot against: {process.name} starts from a state of its own"
        )
    if job.assets:
        markets, processes = list(trade[2]), required(process.assets).processes
        given = [each.spots for each in job.assets]
        titles = [f"spot of asset {k}" for k in range(len(given))]
    else:
        markets, processes, given, titles = [trade[2]], [process], [job.spots], ["spot"]
    if asset is not None:
        asset = check.count("asset", asset, 0, len(given) - 1)
    varied = [k for k, each in enumerate(given) if np.ptp(each)]
    is_ladder = len(varied) == 1 and np.bincount(job.rows).min() > 1
    if is_ladder and spots is None and asset in (None, *varied):
        return Profile(titles[varied[0]], given[varied[0]], job, result)
    centres = [float(np.median(each)) for each in given]
    points = _POINTS_ON_SEVERAL if job.assets else _POINTS
    column = (-1, *[1] * np.ndim(getattr(_struck(trade[0]), "strike", 0.0)))
    if asset is None and job.assets:
        if min(centres) <= 0:
            raise InputError(
                "asset must be given, since only positive spots can move in proportion"
            )
        reach = max(_reach(*pair, claim.horizon) for pair in zip(processes, centres, strict=True))
        x = np.exp(reach * np.linspace(-1.0, 1.0, points)) if spots is None else spots
        title, today = "all spots, as a multiple of today's", 1.0
        moved: list[Any] = [centre * x.reshape(column) for centre in centres]
    else:
        k = asset or 0
        x = _around(processes[k], claim, centres[k], points) if spots is None else spots
        title, today, moved = titles[k], centres[k], list(centres)
        moved[k] = x.reshape(column)
    job, result = _priced(trade, markets, moved)
    return Profile(title, x.repeat(job.rows.size // x.size), job, result, None if varied else today)


def _struck(contract: Any) -> Any:
    """The part of a contract that holds its strikes."""
    while hasattr(contract, "payoff"):
        contract = contract.payoff
    return contract


def _curves(result: Result, name: str) -> Iterator[tuple[str, Array]]:
    """A quantity's numbers for each element, under a name for each asset or pair of assets."""
    numbers: Any = np.asarray(getattr(result, name))
    over_assets = numbers.shape[np.ndim(result.value) :]
    numbers = numbers.reshape(-1, *over_assets)
    assets = range(max(over_assets, default=0))
    for place in itertools.combinations_with_replacement(assets, len(over_assets)):
        names = " and ".join(map(str, dict.fromkeys(place)))
        yield f"asset{'s' * (' ' in names)} {names}" * bool(place), numbers[:, *place]


def _barriers(claim: Claim) -> set[float]:
    stages = claim.knock.schedule(claim.expiry)
    return {level for stage in stages for level in Knock(*stage[1:]).barriers}


def draw(
    result: Result, trade: tuple[Any, ...], spots: Any, asset: Any, axes: Any, label: str | None
) -> Any:
    """`trade` holds the arguments of `make_job` that gave the result."""
    if spots is not None and (spots := check.array("spots", spots)).shape[-1:] < (2,):
        raise check.reject("spots", "a sequence of at least two numbers", spots.tolist())
    panels = np.ravel(
        _plots.figure(len(_QUANTITIES), inches=(4.6, 3.0)).axes if axes is None else axes
    )
    if not (panels.size and all(hasattr(each, "plot") for each in panels)):
        raise check.reject("axes", "Matplotlib axes, for value, delta, gamma and theta", axes)
    title, x, job, result, today = _profile(
        result, trade, spots if spots is None else spots.ravel(), asset
    )
    strikes, errors = np.ravel(job.claim.payoff.strikes), np.ravel(result.error)
    for panel, name in zip(panels, _QUANTITIES, strict=False):
        for (assets, y), row in itertools.product(_curves(result, name), np.unique(job.rows)):
            own = np.flatnonzero(job.rows == row)
            own = own[x[own].argsort()]
            words = label, f"strike {strikes[row]:g}" * (strikes.size > 1), assets
            (line,) = panel.plot(x[own], y[own], label=", ".join(filter(None, words)))
            if name == "value":
                low, high = y[own] - errors[own], y[own] + errors[own]
                panel.fill_between(x[own], low, high, color=line.get_color(), alpha=0.25, lw=0)
        marks = [(level, "dotted") for level in _barriers(job.claim) if x.min() < level < x.max()]
        for level, style in marks + [(today, "dashed")] * (today is not None):
            panel.vlines(level, 0, 1, "grey", style, lw=0.8, transform=panel.get_xaxis_transform())
        panel.set(xlabel=title, ylabel=name)
        panel.grid(alpha=0.3)
        if 0 < len(panel.get_legend_handles_labels()[1]) <= _MOST_NAMED:
            panel.legend(fontsize="small")
    return panels[0].figure
