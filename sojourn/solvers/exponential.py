"""The action of a matrix exponential, by whichever solver suits the matrix."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.errors import AccuracyWarning, InputError
from sojourn.solvers import methods

_SOLVERS = {
    "contour": methods.contour,
    "pade": methods.pade,
    "expm_multiply": methods.taylor,
    "stepping": methods.stepping,
}
_AUTOMATIC = {"toeplitz": methods.toeplitz, "dense": methods.dense}
_SMALL = 300


def is_structured(generator: Any) -> bool:
    """Whether this is a `ToeplitzGenerator`, without importing what that needs."""
    return hasattr(generator, "resolve") and hasattr(generator, "restricted")


def square_matrix(name: str, matrix: Any) -> Any:
    """A real, finite, square matrix in CSR form. The caller's own is never written to."""
    from scipy import sparse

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
    solver : {None, "contour", "pade", "expm_multiply", "stepping"}
        ``"contour"`` is a rational method whose cost does not grow with stiffness, and is linear
        in the states for a tridiagonal matrix. ``"pade"`` forms the dense exponential. ``None``
        takes ``"pade"`` for a small matrix that is not tridiagonal, rational steps for a large
        dense or Toeplitz one, and otherwise ``"contour"``.
        SciPy's ``"expm_multiply"`` and the damped second-order ``"stepping"`` serve as checks.

    Examples
    --------
    >>> expm_action([[-1.0, 1.0], [0.0, 0.0]], [1.0, 0.0], 2.0).round(6)
    array([0.135335, 0.      ])
    """
    structured = is_structured(generator)
    matrix = generator if structured else square_matrix("generator", generator)
    values = check.array("vector", vector)
    time = check.number("time", time, least=0)
    tol = check.number("tol", tol, above=0)
    check.choice("solver", solver, (None, *_SOLVERS))
    states = matrix.shape[0]
    if values.ndim not in (1, 2) or len(values) != states:
        raise InputError(
            f"vector must have shape ({states},) or ({states}, columns); got {values.shape}"
        )
    size = np.abs(values).max(initial=0.0)
    if time == 0 or size == 0 or (not structured and matrix.nnz == 0):
        return values
    if structured and solver is not None:
        raise check.reject("solver", "None for a Toeplitz generator, which has its own", solver)
    if structured:
        solver = "toeplitz"
    elif solver is None and 4 * matrix.nnz > states**2 > _SMALL**2:
        solver = "dense"
    elif solver is None:
        solver = "pade" if states <= _SMALL and methods.bands(matrix) is None else "contour"
    with np.errstate(all="ignore"):
        result, error = (_SOLVERS | _AUTOMATIC)[solver](
            matrix, values.reshape(states, -1) / size, time, tol
        )
        result = result.reshape(values.shape) * size
    if not np.isfinite(result).all():
        raise InputError(f"time must be short enough for the result not to overflow; got {time}")
    if error > tol:
        message = f"solver {solver!r} reached {error:.1e}, not tol={tol:g}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result
