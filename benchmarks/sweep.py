"""Is `error` honest? Seeded random trades against independent prices.

Run ``python -m benchmarks.sweep``, or name some of the families. It fails unless 99% converge,
99% are within their `error`, and none that converged is outside its tolerance.
"""

import statistics
import sys
import warnings
from typing import Any

import sojourn as sj
from benchmarks import peers
from tests.support import cases
from tests.support.quadrature import integrate

# How far QdFpAmericanEngine is trusted, once two of its finest schemes agree to that.
_PEER_ERROR = 2e-8


def _american(contract: Any, model: Any, market: Any) -> float:
    try:
        schemes = ("highPrecision", (16, 48, 1e-10))
        first, second = (peers.fixed_point(contract, model, market, s)() for s in schemes)
        if abs(first - second) <= _PEER_ERROR:
            return second
        first, second = second, peers.fixed_point(contract, model, market, (32, 96, 1e-11))()
    except RuntimeError:  # It does not price an exercise region with two boundaries.
        return float("nan")
    return second if abs(first - second) <= _PEER_ERROR else float("nan")


FAMILIES = {
    "continuous": (cases.continuous_barrier, sj.validation.closed_form, 20_000, 0.0),
    "cev": (cases.cev_european, sj.validation.closed_form, 2000, 0.0),
    "discrete": (cases.discrete_barrier, integrate, 2000, 0.0),
    "bermudan": (cases.bermudan, integrate, 1000, 0.0),
    "dividends": (cases.with_dividends, integrate, 1000, 0.0),
    "american": (cases.american, _american, 2000, _PEER_ERROR),
}


def sweep(name: str) -> bool:
    draw, reference, count, doubt = FAMILIES[name]
    converged = covered = wrong = 0
    shares = []
    for seed in range(count):
        *trade, tol = draw(seed)
        exact = reference(*trade)
        if exact != exact:
            continue
        result = sj.price(*trade, tol=tol)
        miss = abs(result.value - exact)
        converged += result.converged
        covered += miss <= result.error + doubt
        wrong += result.converged and miss > tol
        shares.append(miss / result.error)
    checked = len(shares)
    print(
        f"{name}: {checked} trades ({count - checked} more had no reference), "
        f"{converged / checked:.2%} converged, {covered / checked:.2%} within error, "
        f"{wrong} converged outside tol, median true error / error {statistics.median(shares):.3f}",
        flush=True,
    )
    return min(converged, covered) >= 0.99 * checked and wrong == 0


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.AccuracyWarning)
    passed = [sweep(name) for name in sys.argv[1:] or FAMILIES]
    sys.exit(not all(passed))
