"""Draw the README's picture: ``python overview.py``, or ``make picture``.

It writes its plot to the path given, or here, and needs ``pip install '.[plot]'``.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import sojourn as sj

figure = Figure(figsize=(9, 3), layout="constrained")
left, right = figure.subplots(1, 2)

option, spots = sj.Barrier(sj.Call(100), 1.0, upper=130), np.linspace(60, 129.9, 71)
models = {
    "Black-Scholes": sj.BlackScholes(0.2),
    "Kou": sj.Kou(0.13, 1.5, 0.2, 25, 10),
    "Heston": sj.Heston(0.04, 2.0, 0.04, 0.4, -0.7),
}
for name, model in models.items():
    left.plot(spots, sj.price(option, model, sj.Market(spots, 0.03), tol=1e-2).value, label=name)
left.set(xlabel="spot", ylabel="value", title="an up-and-out call, under three models")

trade, tols = (option, models["Black-Scholes"], sj.Market(100, 0.03)), 10.0 ** -np.arange(2, 9)
results, exact = [sj.price(*trade, tol=tol) for tol in tols], sj.validation.closed_form(*trade)
right.loglog(tols, tols, ":", color="grey", label="tolerance")
right.loglog(tols, [result.error for result in results], "o-", label="reported error")
right.loglog(tols, [abs(result.value - exact) for result in results], "s-", label="true error")
right.set(xlabel="tolerance asked for", title="its error, under Black-Scholes")
right.invert_xaxis()

for axes in (left, right):
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "overview.png", dpi=100)
