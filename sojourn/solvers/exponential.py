"""The action of a matrix exponential, by whichever solver suits the matrix."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.errors import AccuracyWarning, InputError, UnsupportedError
from sojourn.solvers import backends, choice, methods, multigrid
from sojourn.solvers.arnoldi import Arnoldi
from sojourn.solvers.structure import Structure
from sojourn.solvers.uniformisation import Uniformisation

#: From columns whose largest entry is 1, the result and its error.
_Action = Callable[[Array], tuple[Array, float]]

_BACKENDS = {
    "tridiagonal": backends.tridiagonal,
    "banded": backends.banded,
    "superlu": backends.superlu,
    "cholmod": backends.cholmod,
    "amg": multigrid.amg,
}
_METHODS: dict[str, Callable[..., tuple[Array, float]]] = {
    "contour": methods.contour,
    "expm_multiply": methods.taylor,
    "stepping": methods.stepping,
    "dense": methods.dense,
}
SOLVERS = (*_BACKENDS, "uniformisation", "pade", *_METHODS)


def is_structured(generator: Any) -> bool:
    """Whether this is a `ToeplitzGenerator`, without importing what that needs."""
    return hasattr(generator, "resolve") and hasattr(generator, "restricted")


def square_matrix(name: str, matrix: Any) -> Any:
    """A real, finite, square matrix in CSR form. The caller's own is never written to."""
    from scipy import sparse

    if isinstance(matrix, list | tuple) and all(isinstance(row, list | tuple) for row in matrix):
        for k, row in enumerate(matrix):
            if len(row) != len(matrix):
                raise InputError(
                    f"{name} must be a square matrix; row {k} has {len(row)} entries, "
                    f"and there are {len(matrix)} rows"
                )
    source = matrix if sparse.issparse(matrix) else check.array(name, matrix)
    if source.ndim != 2 or source.shape[0] != source.shape[1] or source.shape[0] == 0:
        raise InputError(f"{name} must be a square matrix; got shape {source.shape}")
    if source.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers; got {source.dtype}")
    result = sparse.csr_array(source, dtype=float, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    if not np.isfinite(result.data).all():
        row = np.searchsorted(result.indptr, np.argmin(np.isfinite(result.data)), "right") - 1
        raise InputError(f"{name} must hold finite numbers; row {row} does not")
    return result


def _set_up(solver: str, form: Structure, time: float, tol: float) -> _Action:
    if solver in _BACKENDS:
        return Arnoldi(_BACKENDS[solver], form, time, tol)
    if solver == "uniformisation":
        return Uniformisation(form, time, tol)
    if solver == "pade":
        power, error = methods.formed(form, time)
        return lambda columns: (power @ columns, error)
    return functools.partial(_METHODS[solver], form, time=time, tol=tol)


class Exponential:
    """``exp(time * generator)``, set up once for many vectors: ``Exponential(G, t) @ vector``.

    The arguments are those of `expm_action`. `solver` names the one in use.

    Examples
    --------
    >>> step = Exponential([[-1.0, 1.0], [0.0, 0.0]], 2.0, solver="superlu")
    >>> step
    <Exponential of 2 states and 2 entries over time 2, by 'superlu' to 1e-10>
    >>> (step @ [1.0, 0.0]).round(6)
    array([0.135335, 0.      ])
    """

    def __init__(
        self, generator: Any, time: float, *, tol: float = 1e-10, solver: str | None = None
    ) -> None:
        structured = is_structured(generator)
        matrix = generator if structured else square_matrix("generator", generator)
        time, tol = check.number("time", time, least=0), check.number("tol", tol, above=0)
        check.choice("solver", solver, (None, *SOLVERS))
        if structured and solver is not None:
            raise check.reject("solver", "None for a Toeplitz generator, which has its own", solver)
        self._prepare(matrix if structured else Structure(matrix), time, tol, solver)

    @classmethod
    def _of(cls, form: Structure, time: float, tol: float, columns: int) -> "Exponential":
        """For a matrix that is already checked, and about this many columns in all."""
        self = cls.__new__(cls)
        self._prepare(form, time, tol, None, columns)
        return self

    def _prepare(
        self, form: Any, time: float, tol: float, solver: str | None, columns: int = 0
    ) -> None:
        self._form, self._time, self._tol, self._columns = form, time, tol, columns
        self._action: _Action | None = None
        self._solvers = [solver] if solver else []
        if not isinstance(form, Structure):
            self._solvers = ["toeplitz"]
            self._action = functools.partial(methods.toeplitz, form, time=time, tol=tol)
        self._size = form.size if isinstance(form, Structure) else form.shape[0]
        self._idle = time == 0 or (isinstance(form, Structure) and form.matrix.nnz == 0)
        if solver and not self._idle:
            with np.errstate(all="ignore"):
                self._action = _set_up(solver, form, time, tol)

    @property
    def solver(self) -> str:
        if not self._solvers:
            self._solvers = choice.ranked(self._form, self._time, self._tol, self._columns or 1)
        return self._solvers[0]

    def __repr__(self) -> str:
        sparse = isinstance(self._form, Structure)
        entries = f" and {self._form.matrix.nnz:,} entries" if sparse else ""
        return (
            f"<Exponential of {self._size:,} states{entries} over time {self._time:g}, "
            f"by {self.solver!r} to {self._tol:g}>"
        )

    def __matmul__(self, vector: ArrayLike) -> Array:
        return self._checked(vector)

    def _checked(self, vector: ArrayLike) -> Array:
        values, states = check.array("vector", vector), self._size
        if values.ndim not in (1, 2) or len(values) != states:
            raise InputError(
                f"vector must have shape ({states},) or ({states}, columns); got {values.shape}"
            )
        result, error = self._apply(values)
        if not np.isfinite(result).all():
            allowed = "short enough for the result not to overflow"
            raise check.reject("time", allowed, self._time)
        if error > self._tol:
            message = f"solver {self.solver!r} reached {error:.1e}, not tol={self._tol:g}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return result

    def _apply(self, values: Array) -> tuple[Array, float]:
        """The result, and its error as a share of the largest entry before or after."""
        size = np.abs(values).max(initial=0.0)
        if self._idle or size == 0:
            return values, 0.0
        columns = values.reshape(self._size, -1) / size
        self._columns = self._columns or columns.shape[1]
        with np.errstate(all="ignore"):
            while True:
                try:
                    if self._action is None:
                        self._action = _set_up(self.solver, self._form, self._time, self._tol)
                    result, error = self._action(columns)
                    return result.reshape(values.shape) * size, error
                except UnsupportedError:  # An automatic choice moves on to the next fastest.
                    if len(self._solvers) < 2:
                        raise
                    self._solvers, self._action = self._solvers[1:], None


def expm_action(
    generator: Any, vector: ArrayLike, time: float, *, tol: float = 1e-10, solver: str | None = None
) -> Array:
    """Compute ``exp(time * generator) @ vector``.

    Parameters
    ----------
    generator : sparse or dense square matrix
        A chain's generator, killed or discounted if you wish, or its transpose.
    vector : array of shape (states,) or (states, columns)
    time : float, at least 0
    tol : float
        The error allowed in any entry, as a fraction of the largest entry of the vector or result.
        If it is not reached, the best result comes with an `AccuracyWarning`.
    solver : str, optional
        By default the fastest for this matrix, which ``repr(Exponential(generator, time))`` names.
        "tridiagonal", "banded", "superlu", "cholmod" and "amg" are the linear solvers of a Krylov
        method whose cost does not grow with stiffness. "uniformisation" suits low rates, "contour"
        a tridiagonal matrix, "pade" a small one and "dense" a full one. SciPy's "expm_multiply"
        and the damped second-order "stepping" serve as checks.

    Examples
    --------
    >>> expm_action([[-1.0, 1.0], [0.0, 0.0]], [1.0, 0.0], 2.0).round(6)
    array([0.135335, 0.      ])
    """
    return Exponential(generator, time, tol=tol, solver=solver)._checked(vector)
