"""Fit Heston to a smile, and price barriers under the fit: ``python calibrate_then_price.py``.

It writes its plot to the path given, or here, and needs ``pip install '.[plot]'``.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import sojourn as sj

market, strikes = sj.Market(100, 0.03), np.array([80, 90, 100, 110, 120])
smiles = {0.25: [0.285, 0.24, 0.195, 0.16, 0.155], 1.0: [0.25, 0.22, 0.193, 0.168, 0.153]}
quotes = {"expiry": [[t] for t in smiles], "strike": strikes, "implied_vol": list(smiles.values())}
fit = sj.calibrate(sj.Heston(0.04, 1.0, 0.04, 0.5, -0.5), quotes, market)
print(fit)

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
for (expiry, quoted), fitted in zip(smiles.items(), fit.fitted.reshape(2, -1), strict=True):
    (line,) = left.plot(strikes, fitted, label=f"{12 * expiry:g} months")
    left.plot(strikes, quoted, "o", color=line.get_color())
left.set(xlabel="strike", ylabel="implied volatility", title="quotes and fit")

barriers = np.arange(110, 151, 5)
for name, model in {"fitted Heston": fit.model, "Black-Scholes": sj.BlackScholes(0.193)}.items():
    book = [(sj.Barrier(sj.Call(100), 1.0, upper=level), model, market) for level in barriers]
    right.plot(barriers, [each.value for each in sj.price_many(book, tol=1e-2)], "o-", label=name)
right.set(xlabel="barrier", ylabel="value", title="up-and-out calls")
left.legend()
right.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "calibrate_then_price.png")
