"""A chain enlarged by a running statistic of its path."""

import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.errors import AccuracyWarning, InputError
from sojourn.solvers.exponential import expm_action
from sojourn.solvers.methods import rational_steps

STATISTICS = ("maximum", "minimum", "sum", "integral")
MAX_STATES = 5_000_000
_MAX_DATES, _MAX_RATES = 100_000, 3_000_000
_TOL = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Augmented:
    """A chain with a running statistic, which `Chain.augmented` makes.

    The statistic takes the increasing `levels`. The product's generator is never formed densely.
    """

    chain: Any
    statistic: str
    levels: Array
    #: What each of the chain's states contributes.
    values: Array

    @classmethod
    def _of(cls, chain: Any, statistic: str, levels: Any, values: Any) -> "Augmented":
        check.choice("statistic", statistic, STATISTICS)
        values = chain.states if values is None else check.array("values", values)
        if values.shape != chain.states.shape:
            raise check.reject("values", f"one for each of the {chain.states.size} states", values)
        if statistic in ("maximum", "minimum"):
            if levels is not None:
                raise check.reject("levels", "None for an extremum, which needs no grid", levels)
            grid = np.unique(values)
        else:
            grid = check.array("levels", [] if levels is None else levels)
            if (
                grid.ndim != 1
                or grid.size < 2
                or (np.diff(grid) <= 0).any()
                or not grid[0] <= 0 <= grid[-1]
            ):
                raise check.reject("levels", "an increasing grid whose range includes 0", levels)
        if grid.size * values.size > MAX_STATES:
            raise InputError(
                f"levels × states must be at most {MAX_STATES:,}; got {grid.size * values.size:,}"
            )
        return cls(chain, statistic, grid, values)

    def __repr__(self) -> str:
        return f"<Augmented {self.chain!r} by its {self.statistic}, on {self.levels.size} levels>"

    def distribution(self, start: Any, time: float, dates: ArrayLike | None = None) -> Array:
        """The joint probabilities at `time`, with a row for each state and a column for each level.

        An extremum includes the start, and is watched on `dates` or else at all times. A sum adds
        the value on each of `dates`, which is a sequence of times or a count.
        A sum or integral between two levels is shared between them
        so that its mean is kept, and one past the last level stays there.
        """
        time, weights = check.number("time", time, least=0), self.chain._start(start)
        if (dates is None) == (self.statistic == "sum") and self.statistic in ("sum", "integral"):
            raise check.reject("dates", "times for a sum, and None for an integral", dates)
        if self.statistic in ("sum", "integral"):
            law = self._moved(weights[:, None], np.zeros((weights.size, 1)))
        else:
            law = self._moved(weights[:, None], self.values[:, None])
        if dates is None:
            law = (
                self._integral(law, time)
                if self.statistic == "integral"
                else self._watched(weights, time)
            )
            return np.maximum(law, 0.0)
        if isinstance(dates, numbers.Integral):
            dates = np.linspace(0.0, time, check.count("dates", dates, 1, _MAX_DATES) + 1)[1:]
        times = np.unique(check.array("dates", dates, least=0, most=time))
        check.count("the number of dates", times.size, 1, _MAX_DATES)
        update = {"sum": np.add, "maximum": np.maximum, "minimum": np.minimum}[self.statistic]
        forward, targets = self.chain.generator.T, update(self.values[:, None], self.levels)
        for gap in np.diff(times, prepend=0.0).tolist():
            law = self._moved(expm_action(forward, law, gap), targets)
        return np.maximum(expm_action(forward, law, time - times[-1]), 0.0)

    def _moved(self, law: Array, targets: Array) -> Array:
        """Put each entry of `law` at its target, in the same row."""
        count = self.levels.size
        places = np.interp(targets, self.levels, np.arange(count))
        below = places.astype(int)
        result, rows = np.zeros((len(law), count + 1)), np.arange(len(law))[:, None]
        np.add.at(result, (rows, below), law * (1 + below - places))
        np.add.at(result, (rows, below + 1), law * (places - below))
        return result[:, :count]

    def _watched(self, weights: Array, time: float) -> Array:
        """The product is block triangular, and each block is the chain killed past a level."""
        from scipy import sparse

        way, generator = 1 if self.statistic == "maximum" else -1, self.chain.generator
        if not sparse.issparse(generator):
            raise InputError("dates must be given for a chain whose generator is an operator")
        within = np.zeros((weights.size, self.levels.size))
        for k, level in enumerate(self.levels.tolist()):
            inside = way * self.values <= way * level
            within[inside, k] = expm_action(
                generator[inside][:, inside].T, weights[inside], time, tol=1e-11
            )
        return np.diff(within[:, ::way], axis=1, prepend=0.0)[:, ::way]

    def _integral(self, law: Array, time: float) -> Array:
        """The integral steps to the next level at the rate that gives it the right mean."""
        from scipy import sparse

        if not sparse.issparse(self.chain.generator):
            raise InputError("statistic must not be 'integral' for a generator that is an operator")
        if (size := self.chain.generator.nnz * self.levels.size) > _MAX_RATES:
            raise InputError(
                f"levels × rates must be at most {_MAX_RATES:,} for an integral; got {size:,}"
            )
        rates, count = 1 / np.diff(self.levels), self.levels.size
        up = sparse.diags_array([-np.append(rates, 0.0), rates], offsets=[0, 1])
        down = sparse.diags_array([-np.append(0.0, rates), rates], offsets=[0, -1])
        generator = sparse.kron(self.chain.generator, sparse.eye_array(count))
        for speeds, steps in ((self.values, up), (-self.values, down)):
            generator = generator + sparse.kron(sparse.diags_array(speeds.clip(0)), steps)
        # One real factorisation at a time; the contour's sixteen complex ones would not fit.
        evolved, error = rational_steps(generator.T.tocsc(), law.ravel(), time, _TOL)
        if error > _TOL:
            warnings.warn(f"the law's error is {error:.1e}", AccuracyWarning, stacklevel=3)
        return evolved.reshape(law.shape)
