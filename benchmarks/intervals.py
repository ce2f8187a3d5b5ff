"""Does each estimator's 95% interval cover the true value for 90% to 99% of 200 seeds?

Run ``python -m benchmarks.intervals``.
"""

import sys

import numpy as np

import sojourn as sj
from sojourn.validation import mixed_asian, monte_carlo
from sojourn.validation.report import estimators
from sojourn.validation.report.references import cases

CALL, MARKET, MODEL = sj.Call(100), sj.Market(100, 0.05), sj.BlackScholes(0.2)
MONTHLY, NIG = sj.Asian(CALL, 1.0, 12), sj.NIG(15, -5, 0.5)
_CONTINUOUS, _WEIGHTS = cases()["sbai-continuous-asian"].trade, [0.25, *[0.5] * 399, 200.25]
ESTIMATORS = [
    ("plain", (sj.Barrier(CALL, 1.0, 90), MODEL, MARKET)),
    ("plain", (sj.Barrier(CALL, 1.0, 90), estimators.HESTON, MARKET)),
    ("plain", (sj.Lookback("put", 0.5), sj.CGMY(0.2, 8, 15, 1.2), MARKET)),
    ("plain", cases()["runggaldier-lookback-2"].trade),
    ("jump-count", cases()["runggaldier-lookback-1"].trade),
    ("jump-count", cases()["runggaldier-lookback-2"].trade),
    ("controls", (MONTHLY, NIG, MARKET)),
    ("general-controls", (sj.Lookback("put", 1.0, 95, monitoring=12), NIG, MARKET)),
    ("special-control", (MONTHLY, NIG, MARKET)),
    ("conditional", (MONTHLY, estimators.HESTON, MARKET)),
    ("conditional", (MONTHLY, estimators.REGIMES, MARKET)),
    ("conditional", (MONTHLY, sj.GeneralisedHyperbolic(1.5, 40, -5, 0.04, 1 / 12), MARKET)),
    ("unbiased", (sj.European(CALL, 1.0), sj.CEV(2.0, 0.5), MARKET)),
    ("unbiased", _CONTINUOUS),
    ("trapezoidal", _CONTINUOUS),
    ("mixed", (sj.Asian(CALL, 1.0, 400, True, weights=_WEIGHTS), MODEL, MARKET)),
]

if __name__ == "__main__":
    shares = []
    for method, trade in ESTIMATORS:
        exact = sj.price(*trade, tol=1e-4 if method == "plain" else 1e-6).value
        runs = [
            mixed_asian(CALL, 1.0, *trade[1:], alpha=0.5, beta=0.5, paths=5000, seed=seed)
            if method == "mixed"
            else monte_carlo(*trade, paths=5000, seed=seed, method=method)
            for seed in range(200)
        ]
        shares.append(np.mean([abs(run.value - exact) <= 1.96 * run.error for run in runs]))
        names = ", ".join(type(each).__name__ for each in trade[:2])
        print(f"{method}, {names}: {shares[-1]:.1%}", flush=True)
    sys.exit(not 0.9 <= min(shares) <= max(shares) <= 0.99)
