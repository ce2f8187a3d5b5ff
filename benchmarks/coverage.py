"""Price every contract under every model, and write the tables in docs/coverage.md.

Run ``python -m benchmarks.coverage``. It takes about ten minutes.
"""

import warnings
from pathlib import Path

import numpy as np

import sojourn as sj
from benchmarks import fitted
from benchmarks.timing import show
from tests.support import scripts
from tests.support.pairs import LATER_MODELS, MODELS, WITH_STATE

PAGE = Path(__file__).parents[1] / "docs" / "coverage.md"
CALL, PUT, MARKET = sj.Call(100), sj.Put(100), sj.Market(100, 0.05, 0.02)
#: Each with its tolerance, which is 1e-4 of its scale.
CONTRACTS = {
    "European": (sj.European(CALL, 0.5), 1e-2),
    "Bermudan": (sj.Bermudan(PUT, 0.5, 6), 1e-2),
    "American": (sj.American(PUT, 0.5), 1e-2),
    "barrier": (sj.Barrier(CALL, 0.5, lower=90), 1e-2),
    "dated barrier": (sj.Barrier(CALL, 0.5, lower=90, monitoring=6), 1e-2),
    "Asian": (sj.Asian(CALL, 0.5), 1e-2),
    "dated Asian": (sj.Asian(CALL, 0.5, 6), 1e-2),
    "lookback": (sj.Lookback("put", 0.5), 1e-2),
    "dated lookback": (sj.Lookback("put", 0.5, monitoring=6), 1e-2),
    "variance swap": (sj.VarianceSwap(0.04, 0.5, 6), 1e-5),
    "variance option": (sj.VarianceOption(sj.Call(0.04), 0.5, 6), 1e-5),
    "cliquet": (sj.Cliquet(0.5, 6, -0.05, 0.05, 0.0), 1e-4),
    "recursion": (sj.Recursion(sj.Call(0.1), 0.5, 6, h=np.abs), 1e-4),
    "scripted": (scripts.swing(100, scripts.dates_of(0.5, 6), 2), 1e-2),
}
_OF_ONE = "range accrual", "autocallable", "seasoned cliquet"
STATEFUL = {name: (each, 1e-4 if name in _OF_ONE else 1e-2) for name, each in WITH_STATE.items()}
_HEAD = """# Models and contracts

`make coverage` writes this page by pricing each pair: a half-year contract, with six dates if it
has any, at 1e-4 of its scale. A cell shows the method that `price` chose, F for Fourier and C for
a chain. A number is the error reached where that missed the tolerance, and a dash is an
`UnsupportedError`.

"""
_TIMES = """

## Times under fitted parameters

These are the first set of models in `benchmarks/fitted.py`, with its one-year contracts and
half-year no-touch, at the default tolerance. A cell is processor time in units of one fixed solve
by QuantLib, which took {unit} in this run. A cross marks a price that does not converge. The
variance call under this `SABR` has [no finite value](accuracy.md#hard-cases).

"""


def cell(contract: object, tol: float, model: object) -> str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = sj.price(contract, model, MARKET, tol=tol)
    except sj.UnsupportedError:
        return "–"
    return result.method[0].upper() + ("" if result.converged else f" {result.error:.0e}")


def _header(columns: dict[str, object]) -> list[str]:
    return [f"| | {' | '.join(columns)} |", "|---" * (len(columns) + 1) + "|"]


def _methods(contracts: dict[str, tuple[object, float]]) -> list[str]:
    lines = _header(contracts)
    for model in (*MODELS, *LATER_MODELS):
        cells = " | ".join(cell(*terms, model) for terms in contracts.values())
        lines.append(f"| `{type(model).__name__}` | {cells} |")
        print(lines[-1], flush=True)
    return lines


if __name__ == "__main__":
    lines = [*_methods(CONTRACTS), "", "## Contracts with state", "", *_methods(STATEFUL)]
    one, times = fitted.unit(), _header(fitted.CONTRACTS)
    for name, model in fitted.SETS["typical"].items():
        times.append(fitted.line(name, fitted.row(model, one)))
        print(times[-1], flush=True)
    text = _HEAD + "\n".join(lines) + _TIMES.format(unit=show(one)) + "\n".join(times) + "\n"
    PAGE.write_text(text, encoding="utf-8")
