"""Compare the chain with finite differences under jumps: ``python convergence_study.py``.

It writes its plot to the path given, or here, and needs ``pip install '.[plot]'``.
"""

import sys

import sojourn as sj

option = sj.Barrier(sj.Call(100), expiry=1.0, upper=120)
trade = option, sj.Kou(0.2, 3, 0.3, 50, 25), sj.Market(100, 0.05)

axes = None
for method in ("chain", "finite-difference"):
    study = sj.validation.convergence_study(*trade, method=method, sizes=[48, 96, 192, 384])
    print(study, end="\n\n")
    figure = study.plot(axes)
    axes = figure.axes
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "convergence_study.png")
