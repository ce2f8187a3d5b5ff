"""The user's own finite chain, as the model itself."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.chains.products import MAX_STATES
from sojourn.chains.rates import conservative_generator
from sojourn.errors import InputError
from sojourn.models.discounting import Discounting, Lattice, Resolution
from sojourn.models.process import StateSpace
from sojourn.solvers.exponential import expm_action

_MAX_PERIODS, _MAX_SHORT_RATE, _MAX_RATE = 10_000, 1e4, 1e15


def _is_list(generator: Any) -> bool:
    """Whether these are several matrices, and not the rows of one."""
    if isinstance(generator, np.ndarray):
        return generator.ndim == 3
    if not isinstance(generator, list | tuple) or not generator:
        return False
    first = generator[0]
    nested = isinstance(first, list | tuple) and bool(first) and hasattr(first[0], "__len__")
    return nested or getattr(first, "ndim", 0) == 2


@dataclass(frozen=True, eq=False, repr=False)
class MarkovChain(Frozen, Discounting):
    """A finite chain, taken as given: no drift is added to make it a martingale.

    Parameters
    ----------
    states : sequence of numbers
        What a payoff is a function of, in any order. They may repeat.
    generator : dense or sparse matrix, or a list with one for each period
        Entry (i, j) is the rate from state i to state j. Rows that miss a sum of zero by printed
        rounding have their diagonal corrected.
    short_rates : sequence, or one for each period, optional
        The rate of discount in each state, in place of the market's.
    times : sequence, optional
        The increasing times at which one period ends and the next begins.
    start : int, optional
        The position of today's state. By default it is the state equal to the market's spot.

    Examples
    --------
    >>> import sojourn as sj
    >>> model = MarkovChain([90, 110], [[-1, 1], [1, -1]], short_rates=[0.01, 0.05])
    >>> round(sj.price(sj.European(sj.Call(100), 1.0), model, sj.Market(90)).value, 6)
    4.195813
    """

    states: Array
    generator: Any
    short_rates: Array | None = None
    times: tuple[float, ...] = ()
    start: int | None = None
    _generators: tuple[Any, ...] = field(init=False, default=())

    _finite = True

    if TYPE_CHECKING:

        def __init__(
            self,
            states: ArrayLike,
            generator: Any,
            short_rates: ArrayLike | None = None,
            times: Sequence[float] = (),
            start: int | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        states = check.array("states", self.states, least=-1e30, most=1e30)
        if states.ndim != 1 or not 0 < states.size <= MAX_STATES:
            raise check.reject("states", f"a sequence of 1 to {MAX_STATES:,} numbers", self.states)
        states.flags.writeable = False
        times = check.array("times", self.times, above=0)
        if times.ndim != 1 or times.size > _MAX_PERIODS or (np.diff(times) <= 0).any():
            raise check.reject("times", f"up to {_MAX_PERIODS:,} increasing times", self.times)
        self._set("states", states)
        self._set("times", tuple(times.tolist()))
        self._check_generators(states.size, times.size + 1)
        if self.short_rates is not None:
            self._check_short_rates(states.size, times.size + 1)
        if self.start is not None:
            self._set("start", check.count("start", self.start, 0, states.size - 1))

    def _check_generators(self, size: int, periods: int) -> None:
        from scipy import sparse

        several = _is_list(self.generator)
        given = list(self.generator) if several else [self.generator]
        if several and len(given) != periods:
            raise InputError(
                f"times must be the {len(given) - 1} times at which one of the {len(given)} "
                f"generators gives way to the next; got {periods - 1}"
            )
        checked, shown = [], []
        for k, each in enumerate(given):
            name = f"generator[{k}]" if several else "generator"
            checked.append(matrix := conservative_generator(each, size, "states", name))
            if (fastest := -matrix.diagonal().min()) > _MAX_RATE:
                raise check.reject(name, f"a matrix of rates up to {_MAX_RATE:g}", fastest)
            shown.append(matrix.copy() if sparse.issparse(each) else matrix.toarray())
            (shown[-1].data if sparse.issparse(each) else shown[-1]).flags.writeable = False
        self._set("generator", tuple(shown) if several else shown[0])
        self._set("_generators", tuple(checked if several else checked * periods))

    def _check_short_rates(self, size: int, periods: int) -> None:
        rates = check.array("short_rates", self.short_rates, least=-10.0, most=_MAX_SHORT_RATE)
        if rates.shape not in ((), (size,), (periods, size)):
            rows = f", or {periods} such rows" if periods > 1 else ""
            raise InputError(
                f"short_rates must have one rate for each of the {size} states{rows}; "
                f"got shape {rates.shape}"
            )
        rates = rates if rates.ndim else np.full(size, rates)
        rates.flags.writeable = False
        self._set("short_rates", rates)

    def _key(self) -> tuple[object, ...]:
        arrays = [self.states, np.empty(0) if self.short_rates is None else self.short_rates]
        for matrix in self._generators:
            arrays += [matrix.data, matrix.indices.astype(float), matrix.indptr.astype(float)]
        return (self.times, self.start, *(each.tobytes() for each in arrays))

    def __repr__(self) -> str:
        parts = [f"{self.states.size:,} states from {self.states.min():g} to {self.states.max():g}"]
        parts += [f"{len(self.times) + 1} periods"] * bool(self.times)
        parts += ["with short rates"] * self._own_rates
        return f"<MarkovChain of {', '.join(parts)}>"

    def _parameters(self) -> dict[str, float]:
        return {}

    @property
    def _own_rates(self) -> bool:
        return self.short_rates is not None

    def _state_space(self) -> StateSpace:
        return super()._state_space()._replace(listed=self.states.size)

    def _rates(self) -> list[Array]:
        rates = 0.0 if self.short_rates is None else self.short_rates
        return list(np.broadcast_to(rates, (len(self._generators), self.states.size)))

    def _starts(self, spots: Any) -> float | Array:
        if self.start is None:
            if spots is None:
                raise InputError(
                    "market must be given, with today's state as its spot; "
                    "or give the MarkovChain a start"
                )
            return spots
        own = float(self.states[self.start])
        if spots is not None and own > 0 and not np.allclose(spots, own, rtol=1e-9, atol=0):
            raise check.reject("spot", f"{own:g}, the chain's state at start={self.start}", spots)
        return own if spots is None or isinstance(spots, float) else np.full(spots.shape, own)

    def _places(self, starts: Array) -> Any:
        """The position of each of these values among the states."""
        if self.start is not None:
            return np.full(starts.size, self.start)
        order = np.argsort(self.states)
        ordered, slack = self.states[order], 1e-9 * np.abs(starts)
        low = ordered.searchsorted(starts - slack)
        high = ordered.searchsorted(starts + slack, "right")
        if (low == high).any():
            spot = float(starts[(low == high).argmax()])
            nearest = self.states[np.abs(self.states - spot).argmin()]
            raise check.reject("spot", f"one of the chain's states, such as {nearest:.12g}", spot)
        if (high - low > 1).any():
            raise InputError(
                f"start must say which state is today's, since {(high - low).max()} of them "
                f"equal the spot of {starts[(high - low).argmax()]:g}"
            )
        return order[low]

    def _readers(self, places: Any) -> Any:
        """Delta and gamma are the parabola's through a state and its neighbours in value."""
        from scipy import sparse

        from sojourn.chains.smooth import derivative_weights

        size, count, order = self.states.size, places.size, np.argsort(self.states)
        columns, weights, points = places, np.ones(count), 0
        if size > 1 and np.diff(self.states[order]).min() > 0:
            points = min(3, size)
            first = (np.argsort(order)[places] - 1).clip(0, size - points)
            near = order[first[:, None] + np.arange(points)]
            slopes = derivative_weights(self.states[near], self.states[places])[1:]
            columns, weights = np.append(places, [near, near]), np.append(weights, slopes)
        starts = np.append(np.arange(count), count + points * np.arange(2 * count + 1))
        return sparse.csr_array((weights, columns, starts), (3 * count, size))

    def _lattice(self, starts: Array, resolution: Resolution, base: Any) -> Lattice:
        readers = self._readers(self._places(starts))
        return Lattice(
            self.states, np.array(self.times), list(self._generators), self._rates(), readers
        )

    def arrow_debreu(self, time: float, spot: float | None = None) -> Array:
        """For each state, today's price of 1 that is paid at `time` if the chain is then in it.

        The chain starts at `start`, or else in the state equal to `spot`. Without `short_rates`
        these are probabilities.
        """
        from scipy import sparse

        time = check.number("time", time, least=0)
        if spot is None and self.start is None:
            raise InputError("spot must be given, unless the MarkovChain has a start")
        today = self._starts(None if spot is None else check.number("spot", spot))
        prices = np.zeros(self.states.size)
        prices[self._places(np.array([today]))] = 1.0
        spans = np.diff(np.minimum([0.0, *self.times, np.inf], time)).tolist()
        for generator, rates, span in zip(self._generators, self._rates(), spans, strict=True):
            if span > 0:
                forward = (generator - sparse.diags_array(rates)).T
                rounding = 1e-15 * span * float(np.abs(forward.diagonal()).max())
                prices = expm_action(forward, prices, span, tol=max(1e-12, rounding))
        return np.maximum(prices, 0.0)
