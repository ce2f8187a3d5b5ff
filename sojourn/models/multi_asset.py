"""Several diffusions whose Brownian motions are correlated."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.errors import InputError, UnsupportedError
from sojourn.models.base import Dynamics
from sojourn.models.process import Assets, Process
from sojourn.models.subclasses import as_defined, process_of

#: A matrix may miss its symmetry, its unit diagonal or a zero eigenvalue by this much rounding.
_SLACK = 1e-10
#: The simulation holds a block of paths for each asset.
_MAX_ASSETS = 500
#: A correlation's move for a derivative.
_BUMP = 1e-6


@dataclass(frozen=True, eq=False)
class MultiAsset(Frozen, Dynamics):
    """Each asset follows its own one-factor diffusion, and their noises are correlated.

    It is priced in a list of markets, one for each asset, which share one `rate`.

    Parameters
    ----------
    models : sequence of models
        `BlackScholes`, `CEV`, `Bachelier`, `Displaced`, `LocalVol` or your own `Diffusion`.
    correlation : float or matrix
        One number for two assets. A matrix is symmetric and positive semi-definite.

    Examples
    --------
    >>> import sojourn as sj
    >>> model = MultiAsset([sj.BlackScholes(0.2), sj.BlackScholes(0.1)], 0.5)
    >>> markets = [sj.Market(100, 0.1, 0.05), sj.Market(96, 0.1, 0.05)]
    >>> round(sj.price(sj.European(sj.Spread(sj.Call(4)), 1.0), model, markets).value, 3)
    6.653
    """

    models: Sequence[Any]
    correlation: float | Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        if not isinstance(self.models, list | tuple) or not 2 <= len(self.models) <= _MAX_ASSETS:
            raise check.reject("models", f"a list of 2 to {_MAX_ASSETS} models", self.models)
        self._set("models", tuple(self.models))
        for k, model in enumerate(self.models):
            if not (isinstance(model, Dynamics) and process_of(model).is_diffusion):
                allowed = "a one-factor diffusion, such as BlackScholes, CEV, Bachelier or LocalVol"
                raise check.reject(f"models[{k}]", allowed, model)
        self._set("correlation", _checked(self.correlation, len(self.models)))

    def _matrix(self) -> Array:
        if isinstance(rho := self.correlation, float):
            return np.array([[1.0, rho], [rho, 1.0]])
        return np.array(rho)

    def _sample(self, prices: Array, time: float) -> Array:
        raise UnsupportedError("MultiAsset has no one volatility or chain; use one of its models")

    def _loses_mean(self) -> bool:
        return any(model._loses_mean() for model in self.models)

    def _process(self) -> Process:
        process = super()._process()
        process.assets = Assets(tuple(map(process_of, self.models)), self._matrix())
        process.stationary = all(each.stationary for each in process.assets.processes)
        return process

    def _bumps(
        self, names: Collection[str] | None = None
    ) -> Iterator[tuple[str, Callable[[float], Self], float]]:
        def with_model(k: int, move: Callable[[float], Any], amount: float) -> Any:
            return self._with("models", (*self.models[:k], move(amount), *self.models[k + 1 :]))

        def with_correlation(i: int, j: int, amount: float) -> Any:
            matrix = self._matrix()
            matrix[i, j] = matrix[j, i] = matrix[i, j] + amount
            return self._with("correlation", tuple(map(tuple, matrix.tolist())))

        for k, model in enumerate(self.models):
            for own, move, size in as_defined(model)._bumps():
                if names is None or f"models[{k}].{own}" in names:
                    yield f"models[{k}].{own}", functools.partial(with_model, k, move), size
        for i, j in itertools.combinations(range(len(self.models)), 2):
            name = "correlation" + f"[{i}][{j}]" * (len(self.models) > 2)
            if names is None or name in names:
                size = -_BUMP if self._matrix()[i, j] > 0 else _BUMP
                yield name, functools.partial(with_correlation, i, j), size


def _checked(given: Any, count: int) -> float | tuple[tuple[float, ...], ...]:
    matrix = check.array("correlation", given, least=-1 - _SLACK, most=1 + _SLACK).clip(-1, 1)
    if matrix.ndim == 0 and count == 2:
        return float(matrix)
    if matrix.shape != (count, count):
        allowed = f"{'a number, or ' * (count == 2)}a {count} by {count} matrix for {count} models"
        raise check.reject("correlation", allowed, given)
    if np.abs(matrix - matrix.T).max() > _SLACK:
        raise check.reject("correlation", "a symmetric matrix", given)
    if np.abs(matrix.diagonal() - 1).max() > _SLACK:
        raise check.reject("correlation", "a matrix with 1 on its diagonal", given)
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_SLACK:
        raise InputError(
            "correlation must be positive semi-definite, or no assets can have it; its least "
            f"eigenvalue is {least:.3g}"
        )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    return tuple(map(tuple, matrix.tolist()))
