"""A continuous-time Markov chain on prices."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.chains.augmented import Augmented
from sojourn.chains.layered import layered_generator
from sojourn.chains.levy import jump_generator
from sojourn.chains.moments import match_moments
from sojourn.chains.rates import check_rates
from sojourn.chains.subordination import subordinated
from sojourn.errors import InputError, UnsupportedError
from sojourn.solvers.exponential import expm_action, is_structured, square_matrix
from sojourn.solvers.tridiagonal import DOWN, UP

Start = float | tuple[float, float]


def _increasing(states: ArrayLike, fewest: int, name: str = "states", **bounds: float) -> Array:
    values = check.array(name, states, **bounds)
    if values.ndim != 1 or values.size < fewest or (np.diff(values) <= 0).any():
        raise check.reject(name, f"at least {fewest} strictly increasing numbers", states)
    values.flags.writeable = False
    return values


def _mix(values: Array, start: Any) -> Array:
    """Certainty of `start`, or the mix of its two neighbours that has that mean."""
    start = check.number("start", start, least=values[0], most=values[-1])
    place = np.interp(start, values, np.arange(values.size))
    return np.maximum(1 - np.abs(np.arange(values.size) - place), 0.0)


def _lattice(states: Any, factors: Any) -> tuple[Array, Array]:
    prices, values = check.array("states", states), check.array("factors", factors)
    rows, layers = np.unique(prices), np.unique(values)
    if not (
        0 < rows.size * layers.size == prices.size
        and np.array_equal(prices, rows.repeat(layers.size))
        and np.array_equal(values, np.tile(layers, rows.size))
    ):
        raise InputError("states and factors must list every pair, by price and then by factor")
    prices.flags.writeable = values.flags.writeable = False
    return prices, values


@dataclass(frozen=True, eq=False)
class Chain:
    """Increasing `states`, and a sparse `generator` whose entry (i, j) is the rate from i to j.

    With a second factor, each price is repeated for each of the increasing `factors`: `states`
    and `factors` then give the price and the factor in every state.

    Examples
    --------
    >>> import sojourn as sj
    >>> states = sj.chains.grid(90, 600, 400, points=[100], concentration=0.2)
    >>> chain = Chain.from_model(sj.BlackScholes(0.25), states, drift=0.03)
    >>> alive = chain.killed(lower=90)
    >>> values = sj.solvers.expm_action(alive.generator, sj.Call(100)(alive.states), 1.0)
    >>> print(np.exp(-0.05) * values[alive.states == 100].round(4))  # doctest: +ELLIPSIS
    [8.138...]
    """

    states: Array
    generator: Any
    factors: Array | None = None

    def __post_init__(self) -> None:
        structured = is_structured(self.generator)
        if self.factors is None:
            states = _increasing(self.states, 1)
        else:
            states, factors = _lattice(self.states, self.factors)
            object.__setattr__(self, "factors", factors)
        matrix = self.generator if structured else square_matrix("generator", self.generator)
        if matrix.shape[0] != states.size:
            raise InputError(
                f"generator must have a row for each of the {states.size} states; "
                f"got shape {matrix.shape}"
            )
        if not structured:
            check_rates(matrix)
        object.__setattr__(self, "states", states)
        object.__setattr__(self, "generator", matrix)

    @classmethod
    def from_model(
        cls,
        model: Any,
        states: ArrayLike,
        *,
        drift: float = 0.0,
        time: float = 0.0,
        factors: ArrayLike | None = None,
    ) -> "Chain":
        """The chain on `states` with the model's local mean and variance at `time`.

        `drift` is the rate less the dividend yield. The two end states absorb. Where the spacing
        exceeds price · volatility² / |drift|, the variance is raised so that no rate is negative.
        A jump past an end stops there. With jumps the matrix is full, so past 3,000 states the
        grid must be uniform in the log price, and `generator` is a SciPy `LinearOperator`.

        `factors` is the grid for a `TwoFactor` model's second factor; a model that switches has
        its own. Each step of the factor moves the price, and the variance is raised unless the
        prices are much finer than those moves or the correlation is weak.

        Under `CIR` and `Vasicek` the states are rates, the ends reflect, and nothing is discounted.
        """
        from scipy import sparse

        model = model._as_defined() if hasattr(model, "_as_defined") else model
        if hasattr(model, "_generator"):
            if check.number("drift", drift) or factors is not None:
                raise InputError("drift and factors must be left out for a short rate")
            check.number("time", time, least=0)
            rates = _increasing(states, 3)
            return cls(rates, model._generator(rates))
        if not hasattr(model, "_sample"):
            raise check.reject("model", "a model to discretise, such as BlackScholes(0.2)", model)
        prices = _increasing(states, 3, least=0).copy()
        drift, time = check.number("drift", drift), check.number("time", time, least=0)
        if hasattr(model, "_layering"):
            model._check(time)
            if prices[0] == 0:
                raise InputError("states must be above 0 for a model with a second factor")
            layering = (model._at(time) if hasattr(model, "_at") else model)._layering(
                prices, None if factors is None else _increasing(factors, 3, "factors")
            )
            lattice = np.meshgrid(prices, layering.factors, indexing="ij")
            return cls(
                lattice[0].ravel(), layered_generator(layering, prices, drift), lattice[1].ravel()
            )
        if factors is not None:
            raise check.reject("factors", "None for a model with one factor", factors)
        if hasattr(model, "_jumps"):
            return cls(prices, jump_generator(model, prices, drift, time))
        volatility = np.pad(model._sample(prices[1:-1], time), 1)
        rates = match_moments(prices, volatility, drift, 0.0, 0.0, 0.0)
        bands = [rates[DOWN, 1:], -rates.sum(axis=0), rates[UP, :-1]]
        return cls(prices, sparse.diags_array(bands, offsets=[-1, 0, 1]))

    @property
    def conservative(self) -> bool:
        """Whether every row sums to zero, as it does not once the chain is killed or discounted."""
        sums = np.abs(self.generator @ np.ones(self.states.size))
        return bool((sums <= 1e-13 * np.abs(self.generator.diagonal())).all())

    def __repr__(self) -> str:
        kind = "conservative" if self.conservative else "not conservative"
        span = f"from {self.states[0]:g} to {self.states[-1]:g}"
        return f"<Chain of {self.states.size} states {span}, {kind}>"

    def _inside(self, lower: float | None, upper: float | None) -> Any:
        low = -math.inf if lower is None else check.number("lower", lower)
        high = math.inf if upper is None else check.number("upper", upper, above=low)
        inside = (self.states > low) & (self.states < high)
        if not inside.any():
            raise InputError(
                f"lower and upper must leave a state between them; got {lower}, {upper}"
            )
        return inside

    def killed(self, lower: float | None = None, upper: float | None = None) -> "Chain":
        """The chain on the states strictly between the barriers. Leaving them kills it."""
        inside = self._inside(lower, upper)
        if is_structured(self.generator):
            kept = np.flatnonzero(inside)
            return Chain(self.states[inside], self.generator.restricted(kept[0], kept[-1] + 1))
        factors = None if self.factors is None else self.factors[inside]
        return Chain(self.states[inside], self.generator[inside][:, inside], factors)

    def stopped(
        self, lower: float | None = None, upper: float | None = None, *, rate: float = 0.0
    ) -> "Chain":
        """The chain that halts at or beyond a barrier, and is discounted at `rate` until then.

        Its exponential prices the payoff inside together with a rebate outside, paid at the hit.
        """
        from scipy import sparse

        inside, rate = self._inside(lower, upper).astype(float), check.number("rate", rate)
        if is_structured(self.generator):
            return Chain(self.states, self.generator.stopped(inside, rate))
        moving = sparse.diags_array(inside)
        return Chain(self.states, moving @ self.generator - rate * moving, self.factors)

    def subordinated(self, laplace_exponent: Callable[[Any], ArrayLike]) -> "Chain":
        """The chain run on a random clock Z, with E[exp(−λ·Z(t))] = exp(t·laplace_exponent(λ)).

        By Phillips's theorem its generator is ``laplace_exponent(−generator)``. The function takes
        an array, which is complex unless the chain is reversible. Subordinate first and kill
        afterwards: the other order also counts barrier crossings that the clock jumps over.
        """
        if not callable(laplace_exponent):
            raise check.reject("laplace_exponent", "a function of an array", laplace_exponent)
        if is_structured(self.generator):
            raise UnsupportedError("subordination needs a matrix; use at most 3,000 states")
        matrix = subordinated(self.generator, laplace_exponent)
        sums, size = matrix.sum(axis=1), np.abs(matrix).max()
        np.fill_diagonal(matrix, 0.0)
        if matrix.min() < -1e-6 * size:
            raise InputError(
                "laplace_exponent must be log E[exp(−λ·Z(1))] for a subordinator Z; "
                f"this one gives a rate of {matrix.min():g}"
            )
        np.maximum(matrix, 0.0, out=matrix)
        conservative = self.conservative and np.abs(sums).max() <= 1e-6 * size
        np.fill_diagonal(matrix, (0.0 if conservative else sums) - matrix.sum(axis=1))
        return Chain(self.states, matrix, self.factors)

    def augmented(
        self, statistic: str, levels: ArrayLike | None = None, *, values: ArrayLike | None = None
    ) -> Augmented:
        """The chain with its running "maximum", "minimum", "sum" over dates, or "integral".

        The statistic is of the price, or of `values`, which has an entry for each state. A sum or
        an integral needs a grid of `levels`.

        Examples
        --------
        >>> chain = Chain([1, 2], [[-1, 1], [1, -1]])
        >>> chain.augmented("maximum").distribution(1, 1.0).round(3)
        array([[0.368, 0.2  ],
               [0.   , 0.432]])
        """
        return Augmented._of(self, statistic, levels, values)

    def _start(self, start: Start) -> Array:
        if self.factors is None:
            return _mix(self.states, start)
        if np.shape(start) != (2,):
            raise check.reject("start", "a pair (price, factor)", start)
        price, factor = np.ravel(start).tolist()
        return np.outer(
            _mix(np.unique(self.states), price), _mix(np.unique(self.factors), factor)
        ).ravel()

    def distribution(self, start: Start, time: float) -> Array:
        """The probability of each state at `time`, from a price or a pair (price, factor)."""
        return np.maximum(expm_action(self.generator.T, self._start(start), time), 0.0)

    def density(self, start: Start, time: float) -> Array:
        """`distribution` for each unit of price. At an absorbing state use that instead."""
        prices, places = np.unique(self.states, return_inverse=True)
        if prices.size < 2:
            raise InputError("states must be at least 2 for a density")
        return self.distribution(start, time) / np.gradient(prices)[places]

    def first_passage(
        self, start: Start, times: ArrayLike, lower: float | None = None, upper: float | None = None
    ) -> float | Array:
        """The probability of having been at or beyond a barrier by each of `times`.

        The error is of second order in the spacing if the barriers are states.
        """
        if lower is None and upper is None:
            raise InputError("lower or upper must be given")
        ends = check.number_or_array("times", times, least=0)
        backward, outside = self.stopped(lower, upper).generator, ~self._inside(lower, upper)
        weights, reached = self._start(start), outside.astype(float)
        unique, places = np.unique(ends, return_inverse=True)
        chances = np.empty(unique.size)
        for k, span in enumerate(np.diff(unique, prepend=0.0)):
            reached = expm_action(backward, reached, span)
            chances[k] = weights @ reached
        result = np.maximum.accumulate(chances.clip(0.0, 1.0))[places].reshape(np.shape(ends))
        return result if result.ndim else float(result)
