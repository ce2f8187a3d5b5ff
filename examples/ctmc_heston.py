"""Plot how CTMCHeston tends to Heston on each grid: ``python ctmc_heston.py [plot.png]``.

The two parameter sets are Leitao, Kirkby and Ortiz-Gracia's. It needs ``pip install '.[plot]'``.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import sojourn as sj

SETS = {"regular market": (0.03, 3, 0.04, 0.25, -0.7), "stressed market": (0.4, 3, 0.4, 0.5, -0.1)}
GRIDS = ("uniform", "mijatovic-pistorius", "tavella-randall", "lo-skindilias")
STATES = (10, 20, 40, 80, 160)

puts, market = sj.European(sj.Put([80, 90, 100, 110, 120]), 1.0), sj.Market(100, 0.05)
figure = Figure(figsize=(10, 4), layout="constrained")
for axes, (name, parameters) in zip(figure.subplots(1, 2), SETS.items(), strict=True):
    exact = sj.price(puts, sj.Heston(*parameters), market, tol=1e-8).value
    for grid in GRIDS:
        models = [sj.CTMCHeston(*parameters, states, grid) for states in STATES]
        values = np.array([sj.price(puts, model, market, tol=1e-7).value for model in models])
        errors = np.abs(values - exact).max(axis=1)
        axes.loglog(STATES, errors, "o-", label=grid)
        print(f"{name:16} {grid:20}", *(f"{error:8.1e}" for error in errors))
    axes.set(title=name, xlabel="states", ylabel="largest error in five puts")
    axes.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "ctmc_heston.png")
