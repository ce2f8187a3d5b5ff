"""A model of your own, with its Greeks and a cross-check: ``python own_model.py``.

It writes its plot to the path given, or here, and needs ``pip install '.[plot]'``.
"""

import sys
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

import sojourn as sj


@dataclass(frozen=True)
class Skewed(sj.Diffusion):
    """A volatility that rises smoothly as the price falls."""

    sigma: float
    skew: float
    stationary = True

    def volatility(self, prices: np.ndarray, time: float) -> np.ndarray:
        return self.sigma * (1 - self.skew * np.tanh(3 * np.log(prices / 100)))


put, market = sj.American(sj.Put(100), 1.0), sj.Market(100, 0.05)
print({name: round(value, 3) for name, value in sj.greeks(put, Skewed(0.2, 0.5), market).items()})
print(sj.validation.cross_check(put, Skewed(0.2, 0.5), market))

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
for skew in (0.0, 0.25, 0.5):
    axes.plot(*sj.price(put, Skewed(0.2, skew), market).exercise_boundary, label=f"skew {skew:g}")
axes.set(xlabel="years", ylabel="price", title="where an American put is exercised")
axes.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "own_model.png")
