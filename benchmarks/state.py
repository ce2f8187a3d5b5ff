"""Contracts with state, at the default tolerance, in the units of `fitted`."""

import functools

import numpy as np

import sojourn as sj
from benchmarks import fitted
from benchmarks.timing import race, report, show

MARKET, _CALL = sj.Market(100, 0.04, 0.01), sj.Call(100)
#: Each with the most units for the phoenix, and for any other contract.
MODELS = {
    "Black-Scholes": (sj.BlackScholes(0.25), 1, 0.5),
    "Heston": (fitted.SETS["typical"]["Heston"], 20, 20),
}
PHOENIX = sj.Autocallable(np.arange(1, 13) / 4, 1.0, 0.02, 100, 0.8, True, 0.65, 756)
CONTRACTS = {
    "window": sj.Barrier(_CALL, 1.0, lower=90, window=(0.25, 0.75)),
    "steps": sj.Barrier(_CALL, 1.0, lower=sj.Steps([0.25, 0.5, 0.75], [80, 88, 95])),
    "Parisian": sj.Parisian(_CALL, 1.0, 1 / 12, lower=90),
    "cumulative Parisian": sj.Parisian(_CALL, 1.0, 1 / 12, lower=90, cumulative=True),
    "step option": sj.StepOption(_CALL, 1.0, 12, lower=90),
    "daily range accrual": sj.RangeAccrual(1.0, 252, 90, 110),
    "continuous range accrual": sj.RangeAccrual(1.0, None, 90, 110),
    "forward start": sj.ForwardStart(sj.Call(1.0), 0.5, 1.0),
    "floating Asian": sj.FloatingAsian("call", 1.0, 12),
    "compound": sj.Compound(sj.Call(5), 0.5, sj.European(_CALL, 1.0)),
    "chooser": sj.Chooser(100, 0.5, 1.0),
    "swing": sj.Swing(sj.Put(100), 1.0, 12, 3),
    "target redemption": sj.TargetRedemption(95, np.arange(1, 13) / 12, 30, leverage=2),
    "seasoned cliquet": sj.Cliquet(0.9, 11, -0.02, 0.03, 0.0, past=[97, 99]),
}
#: Monte Carlo is timed on this many paths, and its error is two standard errors.
_PATHS = 50_000


def _least(contract: object, model: object) -> tuple[float, sj.Result]:
    """Of two runs, unless the first is long."""
    runs = [fitted.timed(contract, model, MARKET)]
    runs += [fitted.timed(contract, model, MARKET)] if runs[0][0] < 10 else []
    return min(runs, key=lambda run: run[0])


def phoenix() -> None:
    one = fitted.unit()
    for name, (model, most, _) in MODELS.items():
        seconds, result = _least(PHOENIX, model)
        figures = (
            f"{result!r} in {show(seconds)}; delta {result.delta:.6f} ± {result.delta_error:.0e}, "
            f"gamma {result.gamma:.7f} ± {result.gamma_error:.0e}"
        )
        report(f"Phoenix under {name}, in units of {show(one)}", figures, seconds / one, most=most)
        simulate = functools.partial(
            sj.validation.monte_carlo, PHOENIX, model, MARKET, paths=_PATHS, threads=1
        )
        (simulated,), estimate = race(simulate, seconds=0), simulate()
        needed = simulated * (2 * estimate.error / 1e-5) ** 2
        figures = f"{estimate} in {show(simulated)}, so {needed:,.0f} s for 1e-5"
        report(f"Phoenix under {name}, our own Monte Carlo", figures, needed / seconds)


def contracts() -> None:
    one = fitted.unit()
    print(f"| | {' | '.join(MODELS)} |")
    table = []
    for name, contract in CONTRACTS.items():
        runs = (_least(contract, model) for model, *_ in MODELS.values())
        table.append(
            [(seconds / one, bool(result and result.converged)) for seconds, result in runs]
        )
        print(fitted.line(name, table[-1]), flush=True)
    for (name, (_, _, most)), cells in zip(MODELS.items(), zip(*table, strict=True), strict=True):
        figures = f"{sum(not converged for _, converged in cells)} of {len(cells)} do not converge"
        title = f"Contracts with state under {name}: the slowest, in units of {show(one)}"
        report(title, figures, max(cells)[0], most=most)
