"""The talks' figures of convergence."""

from typing import Any

import numpy as np

from sojourn import chains, models
from sojourn.contracts import American, Barrier, Call, Cash, European, Put
from sojourn.market import Market
from sojourn.pricing import price
from sojourn.validation.convergence import convergence_study
from sojourn.validation.report.page import Section, optional_figure
from sojourn.validation.report.references import cases

MARKET = Market(100, 0.05, 0.02)
_HEADINGS = ["study", "sizes", "first error", "last error", "order", "expected"]
_GRIDS = ("uniform", "mijatovic-pistorius", "tavella-randall", "lo-skindilias")


def _studies(
    title: str, text: str, studies: list[tuple[str, Any, float, float]], panels: int
) -> Section:
    """Each study comes with its label, and the least and greatest order that would hold."""
    figure, rows, holds = optional_figure(panels), [_HEADINGS], []
    for label, study, least, most in studies:
        if figure is not None:
            apart = study.vary == "steps"
            study.plot(
                figure.axes[1:]
                if apart
                else figure.axes[: 1 + all(s[1].vary == "states" for s in studies)],
                label,
            )
        sizes = f"{study.sizes[0]:,} to {study.sizes[-1]:,} {study.vary}"
        errors = (f"{error:.1e}" for error in study.errors[[0, -1]])
        rows.append([label, sizes, *errors, f"{study.order:.2f}", f"{least:g} to {most:g}"])
        holds.append(least <= study.order <= most)
    return Section(title, text, rows, holds, figure)


def cev(quick: bool) -> Section:
    trade = Barrier(Call(100), 0.5, 90, 120), models.CEV(0.25 * 100**2, -1), Market(100, 0.1)
    sizes = [48, 96, 192, 384, 768][: 3 if quick else 5]
    methods = {"chain": "chain", "Crank-Nicolson": "finite-difference"}
    return _studies(
        "The chain against Crank-Nicolson under CEV",
        "Mijatović and Pistorius's double knock-out call with beta −1, on single grids with no "
        "extrapolation. Both are of second order. The chain takes no time steps; the other's time "
        "includes about 40 ms of simulation that finds its range.",
        [
            (k, convergence_study(*trade, method=m, sizes=sizes), 1.8, 2.2)
            for k, m in methods.items()
        ],
        2,
    )


def cgmy(quick: bool) -> Section:
    trade = Barrier(Cash(1), 0.25, 80, 120), models.CGMY(0.05, 9, 8, 1.5), Market(100, 0.03)
    reference, sizes = price(*trade, tol=2e-6).value, [48, 96, 192, 384][: 3 if quick else 4]
    methods = {
        "uniform finite differences": ("finite-difference", 0.6, 1.4),
        "graded chain": ("chain", 1.6, 2.6),
        "graded chain, subordinated": ("subordination", 1.6, 2.6),
    }
    return _studies(
        "Graded and uniform grids under CGMY",
        "A double no-touch with Y = 1.5. Mijatović and Pistorius show slopes of about −1.2 and "
        "−2. With no diffusion "
        "the price is singular at a barrier, so a uniform grid is of about first order, "
        "and one that is graded towards the barriers of second.",
        [
            (label, convergence_study(*trade, method=m, sizes=sizes, reference=reference), a, b)
            for label, (m, a, b) in methods.items()
        ],
        2,
    )


def differences(quick: bool) -> Section:
    call, heston = Barrier(Call(100), 1.0, 90), models.Heston(0.04, 2, 0.04, 0.3, -0.6)
    trades = {
        "barrier": (call, models.BlackScholes(0.25), 1.8),
        "Kou barrier": (call, models.Kou(0.2, 2, 0.4, 15, 10), 1.8),
        "Heston call, ADI": (European(Call(100), 1.0), heston, 1.7),
        "American put": (American(Put(100), 1.0), models.BlackScholes(0.25), 1.0),
    }
    studies = []
    for label, (contract, model, least) in list(trades.items())[: 1 if quick else 4]:
        for vary in ("states", "steps"):
            study = convergence_study(
                contract, model, MARKET, method="finite-difference", vary=vary
            )
            studies.append((label, study, least, 2.6))
    return _studies(
        "The order of the finite differences",
        "Second order in the states and in the steps. Early exercise lowers the order in time.",
        studies,
        2,
    )


def sato(quick: bool) -> Section:
    (option, model, market), *_ = cases()["sato-no-touch"]
    counts, periods = (50, 100, 200, 400)[: 3 if quick else 4], (2, 8, 32)
    limit = price(option, model, market, tol=1e-4).value
    rows, holds, before = (
        [["states", *(f"{n} periods" for n in periods), "from the limit"]],
        [],
        np.inf,
    )
    for count in counts:
        states, values = chains.grid(79, 121, count, points=[80, 100, 120]), []
        for n in periods:
            edges = option.expiry * np.linspace(0, 1, n + 1) ** 2
            generators = [
                chains.Chain.from_model(model, states, drift=market.rate, time=time).generator
                for time in (edges[1:] + edges[:-1]) / 2
            ]
            chain = models.MarkovChain(states, generators, times=edges[1:-1].tolist())
            values.append(price(option, chain, market).value)
        gap, changes = abs(values[-1] - limit), np.abs(np.diff(values))
        rows.append([str(count), *(f"{value:.5f}" for value in values), f"{gap:.1e}"])
        holds.append(bool(gap < before and changes[1] < changes[0] / 2))
        before = gap
    return Section(
        "A Sato process in states and periods",
        f"A double no-touch on plain piecewise-constant chains; price() gives {limit:.5f}. The "
        "parameters in Mijatović and Pistorius's talk define no Sato process, so this repeats its "
        "pattern and not its numbers. "
        "A row holds if it settles in the periods and is nearer the limit than the last.",
        rows,
        holds,
    )


def ctmc_heston(quick: bool) -> Section:
    sets = {"regular": (0.03, 3, 0.04, 0.25, -0.7), "stressed": (0.4, 3, 0.4, 0.5, -0.1)}
    counts, figure = (10, 20, 40, 80, 160)[: 3 if quick else 5], optional_figure(2)
    puts = European(Put(np.linspace(80, 120, 5)), 1.0)
    rows, holds = [["market and grid", *(f"{count} states" for count in counts)]], []
    for k, (name, parameters) in enumerate(sets.items()):
        exact = price(puts, models.Heston(*parameters), MARKET, tol=1e-8).value
        for grid in _GRIDS:
            laws = (models.CTMCHeston(*parameters, count, grid) for count in counts)
            errors = [
                np.abs(price(puts, law, MARKET, tol=1e-7).value - exact).max() for law in laws
            ]
            rows.append([f"{name}, {grid}", *(f"{error:.1e}" for error in errors)])
            holds.append(bool(errors[-1] < errors[0] * counts[0] / counts[-1]))
            if figure is not None:
                figure.axes[k].loglog(counts, errors, "o-", label=grid)
                figure.axes[k].set(title=f"{name} market", xlabel="states", ylabel="error")
                figure.axes[k].tick_params(axis="x", which="minor", labelbottom=False)
                figure.axes[k].legend()
    return Section(
        "CTMC-Heston on four grids",
        "The largest distance from Heston's price over five puts, in Leitao, Kirkby and "
        "Ortiz-Gracia's two markets. A row holds if that falls faster than first order.",
        rows,
        holds,
        figure,
    )
