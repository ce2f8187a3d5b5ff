"""Several chains as one, on every combination of their states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.chains.rates import check_rates
from sojourn.errors import InputError
from sojourn.solvers.exponential import expm_action, is_structured, square_matrix

MAX_STATES, MAX_RATES = 10_000_000, 100_000_000


def check_size(states: int, rates: int) -> None:
    if states > MAX_STATES or rates > MAX_RATES:
        raise InputError(
            f"chains must have a product of at most {MAX_STATES:,} states and {MAX_RATES:,} "
            f"rates; theirs has {states:,} states and up to {rates:,} rates"
        )


def kronecker_sum(generators: Sequence[Any]) -> Any:
    """The generator of independent chains. The last one's state changes fastest."""
    from scipy import sparse

    states = math.prod(each.shape[0] for each in generators)
    moves = (each.nnz - int(np.count_nonzero(each.diagonal())) for each in generators)
    counts = zip(moves, (each.shape[0] for each in generators), strict=True)
    check_size(states, states + sum(count * (states // size) for count, size in counts))
    total = generators[0]
    for each in generators[1:]:
        total = sparse.kronsum(each, total, format="csr")
    return sparse.csr_array(total)


@dataclass(frozen=True, eq=False, repr=False)
class Product:
    """A chain of several factors, which `product` and `modulated` make.

    `states` has a row for each state and a column for each factor, and `generator` is sparse.
    A mask or a rate is an array with an entry for each state, or a function of the columns.
    """

    states: Array
    generator: Any

    def __repr__(self) -> str:
        count, factors = self.states.shape
        return f"<Product of {factors} factors, {count:,} states, {self.generator.nnz:,} entries>"

    def _each(self, name: str, given: Any, kinds: str, allowed: str) -> Any:
        count = len(self.states)
        values = np.asarray(given(*self.states.T) if callable(given) else given)
        if values.dtype.kind not in kinds or values.size not in (1, count):
            raise check.reject(name, f"{allowed} for each of the {count:,} states", values)
        return np.broadcast_to(values.reshape(-1), count)

    def _rates(self, rate: Any) -> Array:
        return check.array("rate", self._each("rate", rate, "iuf", "a number, or one"))

    def index(self, *values: float) -> int:
        """The position of the state nearest to these values of the factors, which must be close."""
        point = check.array("values", values).ravel()
        if point.size != self.states.shape[1]:
            raise check.reject("values", f"one for each of {self.states.shape[1]} factors", values)
        misses = (np.abs(self.states - point) / (np.abs(self.states).max(axis=0) + 1e-300)).max(1)
        if misses[place := int(misses.argmin())] > 1e-9:
            raise check.reject("values", f"a state, such as {self.states[place].tolist()}", values)
        return place

    def killed(self, mask: Any) -> "Product":
        """The chain on the states where `mask` is false. Entering the others kills it."""
        alive = ~self._each("mask", mask, "b", "True or False")
        if not alive.any():
            raise InputError("mask must leave a state alive; it is true everywhere")
        return Product(self.states[alive], self.generator[alive][:, alive])

    def stopped(self, mask: Any = False, *, rate: Any = 0.0) -> "Product":
        """The chain that halts where `mask` is true, and is discounted at `rate` until then."""
        from scipy import sparse

        moving = sparse.diags_array(1.0 - self._each("mask", mask, "b", "True or False"))
        generator = moving @ (self.generator - sparse.diags_array(self._rates(rate)))
        return Product(self.states, generator.tocsr())

    def distribution(self, start: ArrayLike, time: float) -> Array:
        """The probability of each state at `time`; after discounting, its Arrow-Debreu price."""
        law = np.zeros(len(self.states))
        law[self.index(*check.array("start", start).ravel())] = 1.0
        return np.maximum(expm_action(self.generator.T, law, time), 0.0)


def _parts(name: str, chain: Any) -> Product:
    if isinstance(chain, Product):
        return chain
    periods = len(getattr(chain, "times", ()))
    if periods or not (hasattr(chain, "states") and hasattr(chain, "generator")):
        raise check.reject(name, "a Chain, a Product, or a MarkovChain with one generator", chain)
    if is_structured(chain.generator):
        raise check.reject(name, "a chain whose generator is a matrix", chain)
    columns = [each for each in (chain.states, getattr(chain, "factors", None)) if each is not None]
    generator = square_matrix("generator", chain.generator)
    check_rates(generator)
    return Product(np.column_stack(columns), generator)


def _combined(tables: Sequence[Array]) -> Array:
    result = tables[0]
    for table in tables[1:]:
        result = np.hstack([result.repeat(len(table), axis=0), np.tile(table, (len(result), 1))])
    result = np.asfortranarray(result)
    result.flags.writeable = False
    return result


def product(*chains: Any) -> Product:
    """Independent chains as one, whose generator is the Kronecker sum of theirs.

    Examples
    --------
    >>> from sojourn.chains import Chain
    >>> coin = Chain([0, 1], [[-1, 1], [1, -1]])
    >>> pair = product(coin, coin).killed(lambda x, y: x + y == 2)
    >>> pair.states.tolist(), pair.distribution([0, 0], 1.0).round(3).tolist()
    ([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0]], [0.295, 0.185, 0.185])
    """
    if not chains:
        raise InputError("chains must be at least one")
    parts = [_parts("each of chains", chain) for chain in chains]
    generator = kronecker_sum([part.generator for part in parts])
    return Product(_combined([part.states for part in parts]), generator)


def modulated(driver: Any, chains: Sequence[Any]) -> Product:
    """A chain that moves as `chains[k]` while `driver` is in its state k.

    The `chains` have the same states. The driver's factors come first.
    """
    from scipy import sparse

    outer = _parts("driver", driver)
    if not isinstance(chains, Sequence) or len(chains) != len(outer.states):
        allowed = f"a list with a chain for each of the driver's {len(outer.states):,} states"
        raise check.reject("chains", allowed, chains)
    first = _parts("each of chains", chains[0])
    size, count = len(first.states), len(chains)
    check_size(size * count, size * outer.generator.nnz + count * first.generator.nnz)
    parts = [_parts("each of chains", chain) for chain in chains]
    for k, part in enumerate(parts):
        if not np.array_equal(part.states, first.states):
            raise InputError(f"chains must have the same states; chains[{k}] has others")
    check_size(size * count, size * outer.generator.nnz + sum(p.generator.nnz for p in parts))
    generator = sparse.kron(outer.generator, sparse.eye_array(size), format="csr")
    generator = generator + sparse.block_diag([part.generator for part in parts], format="csr")
    return Product(_combined([outer.states, first.states]), sparse.csr_array(generator))
