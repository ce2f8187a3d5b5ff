"""Price a phoenix note under three models fitted to the same quotes: ``python term_sheet.py``.

It writes its plot to the path given, or here, and needs ``pip install '.[plot]'``.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import sojourn as sj

note = sj.Autocallable(
    dates=[0.5, 1.0, 1.5, 2.0],
    trigger=1.0,
    coupon=0.03,
    reference=100,
    coupon_barrier=0.8,
    memory=True,
    protection=0.65,
    notional=100,
)
smiles = {1.0: [0.25, 0.22, 0.193, 0.168, 0.153], 2.0: [0.235, 0.214, 0.195, 0.178, 0.165]}
quotes = {
    "expiry": [[expiry] for expiry in smiles],
    "strike": [80, 90, 100, 110, 120],
    "implied_vol": list(smiles.values()),
}
starts = {
    "Black-Scholes": sj.BlackScholes(0.2),
    "Merton": sj.Merton(0.15, 0.5, -0.2, 0.2),
    "Heston": sj.Heston(0.04, 1.0, 0.04, 0.5, -0.5),
}

spots, today = np.arange(70, 121, 2), 15
figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
for name, start in starts.items():
    model = sj.calibrate(start, quotes, sj.Market(100, 0.03)).model
    result = sj.price(note, model, sj.Market(spots, 0.03), tol=2e-2)
    print(
        f"{name}: value {result.value[today]:.2f}, loss {result.loss_probability[today]:.1%}, "
        f"expected life {result.expected_life[today]:.2f} years"
    )
    left.plot(spots, result.value, label=name)
    right.plot(spots, result.delta)
left.set(xlabel="spot", ylabel="value", title="a two-year phoenix note")
right.set(xlabel="spot", ylabel="delta", title="its hedge")
left.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "term_sheet.png")
