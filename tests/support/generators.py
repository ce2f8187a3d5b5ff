"""Seeded random generators of the kinds that trouble a solver."""

import numpy as np
from scipy import sparse


def _scattered(rng, n, decades):
    density = min(1, rng.uniform(2, 6) / n)
    rates = sparse.random_array((n, n), density=density, random_state=rng).tocoo()
    rates.data *= 10 ** rng.uniform(-1, decades, n)[rates.row]
    return rates.toarray()


def _stiff(rng, n):
    return _scattered(rng, n, 5)


def _drifting(rng, n):
    up = n * rng.uniform(0.2, 2) * rng.uniform(0.5, 1, n - 1)
    return np.diag(up, 1) + np.diag(up * rng.choice([0, 0.01, 0.5]), -1)


def _cycle(rng, n):
    return np.roll(np.eye(n), 1, axis=1) * n * rng.uniform(1, 8)


def _reducible(rng, n):
    rates, groups = _scattered(rng, n, 3), np.sort(rng.integers(0, 4, n))
    rates[groups[:, None] > groups] = 0
    rates[rng.random(n) < 0.1] = 0
    order = rng.permutation(n)
    return rates[order][:, order]


def _reversible(rng, n):
    links = _scattered(rng, n, 2)
    rates = (links + links.T) * 10 ** rng.uniform(-2, 2, (n, 1))
    rates[rng.random(n) < rng.choice([0, 0.1])] = 0
    return rates


def _lattice(rng, n):
    def walk(size):
        noise, x = size**2 * 10 ** rng.uniform(-2, 0.5), np.linspace(-1, 1, size - 1)
        pull = np.exp(x * rng.uniform(0, 1))
        return np.diag(noise / pull, 1) + np.diag(noise * pull, -1)

    side = int(n**0.5)
    return np.kron(walk(side), np.eye(side)) + np.kron(np.eye(side), walk(side))


KINDS = {
    "stiff": _stiff,
    "drifting": _drifting,
    "cycle": _cycle,
    "reducible": _reducible,
    "reversible": _reversible,
    "lattice": _lattice,
}


def draw(kind, seed, most):
    """A generator, discounted or transposed at times, with a vector and a time."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    rates = KINDS[kind](rng, int(rng.integers(max(4, most // 3), most)))
    n = len(rates)
    np.fill_diagonal(rates, 0)
    rates -= np.diag(rates.sum(axis=1) + rng.choice([0, 1]) * rng.uniform(-0.5, 1, n))
    vector = [rng.normal(size=n), np.eye(n)[rng.integers(n)], 1.0 * (np.arange(n) > n / 2)]
    matrix = sparse.csr_array(rates.T if rng.random() < 0.4 else rates)
    return matrix, vector[rng.integers(3)], 10 ** rng.uniform(-1.5, 0.5)
