"""A seeded book of mixed trades."""

import numpy as np

import sojourn as sj

_MODELS = (
    lambda v: sj.BlackScholes(v),
    lambda v: sj.BlackScholes(v),
    lambda v: sj.CEV(10 * v, 0.5),
    lambda v: sj.Kou(v, 1.0, 0.3, 20, 10),
    lambda v: sj.Heston(v * v, 2.0, 0.05, 0.4, -0.6),
)
_CONTRACTS = (
    lambda k, t: sj.European(sj.Call(k), t),
    lambda k, t: sj.European(sj.DigitalPut(k, 100), t),
    lambda k, t: sj.Barrier(sj.Call(k), t, lower=80),
    lambda k, t: sj.Barrier(sj.Put(k), t, upper=125, monitoring=6),
    lambda k, t: sj.American(sj.Put(k), t),
    lambda k, t: sj.Asian(sj.Call(k), t, 6),
)


def mixed(count, seed=0):
    """Its underlyings grow in number with it, so that the share of trades alike stays the same."""
    rng, book = np.random.default_rng(seed), []
    while len(book) < count:
        kind = int(rng.integers(len(_MODELS)))
        model, market = _MODELS[kind](rng.uniform(0.15, 0.35)), sj.Market(100, rng.uniform(0, 0.05))
        # Two-factor Americans and Asians on a chain would take most of the time.
        choices = [k for k in range(len(_CONTRACTS)) if (kind, k) not in ((4, 4), (2, 5))]
        for _ in range(20):
            contract = _CONTRACTS[rng.choice(choices)](
                rng.uniform(85, 115), rng.choice([0.25, 0.5, 1])
            )
            book.append((contract, model, market))
    return book[:count]
