"""The tables of the three talks on Monte Carlo, by their own estimators."""

from typing import Any

from sojourn import models
from sojourn._display import show
from sojourn.contracts import Asian, Call, Lookback
from sojourn.market import Market
from sojourn.pricing import price
from sojourn.validation.report.page import Section
from sojourn.validation.report.references import cases
from sojourn.validation.simulation.api import jump_count_sum, mixed_asian, monte_carlo

MARKET = Market(100, 0.05)
HESTON = models.Heston(0.01, 6.2, 0.02, 0.6, -0.7)
#: Hardy's monthly regimes.
REGIMES = models.DiscreteRegimeSwitching(
    [[0.9629, 0.0371], [0.2101, 0.7899]], [0.0347 * 12**0.5, 0.0778 * 12**0.5], 1 / 12
)
_METHODS = ("controls", "general-controls", "special-control")
#: Dingeç, Hörmann and Sak's first table: by strike, the price and each method's variance factor.
_FIRST = {
    "Asian": {90: (12.239, 1743, 185, 78), 100: (4.912, 530, 51, 64), 110: (1.240, 121, 13, 40)},
    "lookback": {110: (7.534, 294, 57, 57), 120: (3.297, 160, 35, 44), 130: (1.266, 79, 17, 32)},
}
#: Their second: by model and years, the price and the factor for strikes 90, 100 and 110.
_SECOND = {
    ("generalised hyperbolic", 1): ((12.23708, 8.8e7), (4.91175, 2.3e7), (1.24135, 2.8e6)),
    ("generalised hyperbolic", 2): ((14.38544, 3.0e7), (7.56806, 1.3e7), (3.26088, 1.4e6)),
    ("Heston", 1): ((12.49622, 1.8e6), (4.52669, 9.9e6), (0.44090, 2.9e6)),
    ("Heston", 2): ((14.57217, 5.5e5), (7.15495, 2.6e6), (2.19650, 2.5e6)),
    ("regime switching", 1): ((12.46569, 1.9e7), (4.93411, 1.9e7), (1.24898, 1.8e6)),
    ("regime switching", 2): ((14.53311, 9.6e6), (7.49728, 8.1e6), (3.11583, 1.7e6)),
}


def hyperbolic() -> models.GeneralisedHyperbolic:
    """Their daily law, under the Esscher measure."""
    return models.GeneralisedHyperbolic.esscher(1.5, 189.3, -5.71, 0.0062, 0.001, 1 / 250, 0.05)


def _agrees(simulated: Any, exact: Any, uncertainty: Any = 0.0) -> Any:
    return abs(simulated.value - exact) <= 4 * simulated.error + simulated.bias + uncertainty


def controls(quick: bool) -> Section:
    headings = [f"factor, {name} (talk's)" for name in ("all", "general", "special")]
    rows, holds, model = [["option", "simulated", "price()", "talk's", *headings]], [], hyperbolic()
    for kind, table in list(_FIRST.items())[: 1 if quick else 2]:
        strikes: Any = list(table)
        option = (
            Asian(Call(strikes), 1.0, 250)
            if kind == "Asian"
            else Lookback("call", 1.0, strikes, None, 250)
        )
        runs = [monte_carlo(option, model, MARKET, paths=10_000, method=m) for m in _METHODS]
        exact = price(option, model, MARKET, tol=2e-3)
        for k, (strike, (value, *factors)) in enumerate(table.items()):
            pairs = [
                (run.variance_factor[k], theirs) for run, theirs in zip(runs, factors, strict=True)
            ]
            prices = (show(each.value[k], each.error[k]) for each in (runs[0], exact))
            rows.append(
                [
                    f"{kind} {strike}",
                    *prices,
                    f"{value:.3f}",
                    *(f"{a:,.0f} ({b:,})" for a, b in pairs),
                ]
            )
            close = all(_agrees(run, exact.value, exact.error)[k] for run in runs)
            holds.append(close and all(ours >= theirs / 2 for ours, theirs in pairs))
    return Section(
        "Control variates under a Lévy process",
        "Daily calls under the generalised hyperbolic law of Dingeç, Hörmann and Sak's talk, on "
        "10,000 paths. A row holds if each "
        "estimate agrees with price() and each variance factor is at least half the talk's. The "
        "printed parameters give prices slightly below the talk's.",
        rows,
        holds,
    )


def conditional(quick: bool) -> Section:
    rows, holds = (
        [["model", "years", "strike", "simulated", "price()", "talk's", "factor", "talk's"]],
        [],
    )
    laws = {
        "generalised hyperbolic": (hyperbolic(), 250),
        "Heston": (HESTON, 12),
        "regime switching": (REGIMES, 12),
    }
    for (name, years), table in _SECOND.items():
        model, count = laws[name]
        if quick and count * years > 12:
            continue
        option = Asian(Call([90, 100, 110]), years, count * years)  # type: ignore[arg-type]
        simulated = monte_carlo(option, model, MARKET, paths=10_000, method="conditional")
        exact = price(option, model, MARKET, tol=2e-5)
        for k, (value, factor) in enumerate(table):
            prices = (show(each.value[k], each.error[k]) for each in (simulated, exact))
            factors = f"{simulated.variance_factor[k]:.1e}", f"{factor:.1e}"
            rows.append([name, str(years), str(90 + 10 * k), *prices, f"{value:.5f}", *factors])
            close = _agrees(simulated, exact.value, exact.error)[k]
            holds.append(bool(close and simulated.variance_factor[k] >= factor / 3))
    return Section(
        "Asians by a control and conditioning",
        "The second table of Dingeç, Hörmann and Sak's talk, on 10,000 paths. "
        "A row holds if the estimate agrees with price() and its variance factor "
        "is at least a third of the talk's.",
        rows,
        holds,
    )


def unbiased(quick: bool) -> Section:
    case, paths = cases()["sbai-continuous-asian"], 20_000 if quick else 1_000_000
    rows, holds = [["estimator", "simulated", "reference", "variance factor"]], []
    for method, steps in (("plain", 100), ("unbiased", None), ("trapezoidal", 100)):
        simulated = monte_carlo(*case.trade, paths=paths, method=method, steps=steps)
        rows.append(
            [method, str(simulated), f"{case.value:.7f}", f"{simulated.variance_factor:,.0f}"]
        )
        holds.append(bool(_agrees(simulated, case.value)))
    option, model, market = case.trade
    simulated = mixed_asian(option.payoff, 1.0, model, market, alpha=0.5, beta=0.5, paths=paths)
    # The trapezoidal rule on 200 fixings, with the final price's own half added.
    weights = [0.25, *[0.5] * 199, 0.25 + 100]
    exact = price(Asian(option.payoff, 1.0, 200, True, weights=weights), model, market, tol=1e-4)
    rows.append(
        [
            "unbiased, half on the final price",
            str(simulated),
            f"{exact.value:.4f}",
            f"{simulated.variance_factor:,.0f}",
        ]
    )
    holds.append(bool(_agrees(simulated, exact.value, 2e-4)))
    return Section(
        "A continuous Asian with no time steps",
        f"Jourdain and Sbai's example on {paths:,} paths. The true price is just "
        "outside the talk's 7.0404 ± 0.0001.",
        rows,
        holds,
    )


def counting(quick: bool) -> Section:
    rows, holds = (
        [
            [
                "test",
                "plain paths",
                "given the count",
                "sum over counts",
                "reference",
                "variance factor",
            ]
        ],
        [],
    )
    for test in "12":
        case = cases()[f"runggaldier-lookback-{test}"]
        runs = [monte_carlo(*case.trade, paths=20_000, method=m) for m in ("plain", "jump-count")]
        total = jump_count_sum(*case.trade)
        figures = f"{total:.10f}", f"{case.value:.10f}", f"{runs[1].variance_factor:,.0f}"
        rows.append([f"lookback {test}", *map(str, runs), *figures])
        holds.append(
            all(_agrees(run, case.value) for run in runs) and abs(total - case.value) < 1e-9
        )
    return Section(
        "Conditioning on the number of jumps",
        "The count is that of the uniformised chain. The estimator in Runggaldier's talk "
        "conditions on the chain's own jumps, and is biased: it tends to 0.1977 and 0.1283 here.",
        rows,
        holds,
    )
