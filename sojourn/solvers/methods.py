"""The solvers behind `expm_action`.

Each takes a CSR matrix, columns whose largest entry is 1, a time and a tolerance, and returns the
result with an estimate of its error.
"""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.errors import UnsupportedError
from sojourn.solvers import rational, tridiagonal
from sojourn.solvers.contour import MAX_PECLET, POLES, STEP_ERROR, WEIGHTS

_MAX_DENSE = 4000
# Limits on (matrix entries + overhead of a call) × steps, each worth some seconds.
_COMPILED_WORK, _SPARSE_WORK, _TAYLOR_WORK = 1e9, 3e8, 2e10
_RANDOM_STATE = threading.Lock()


def bands(matrix: Any) -> Array | None:
    """The sub-, super- and main diagonal by row, if they are all and the first two are >= 0."""
    result = np.zeros((3, matrix.shape[0]))
    result[0, 1:], result[1, :-1], result[2] = (matrix.diagonal(k) for k in (-1, 1, 0))
    return result if np.count_nonzero(result) == matrix.nnz and result[:2].min() >= 0 else None


def _refine(
    run: Callable[[int], Array], steps: int, most: float, tol: float, solver: str
) -> tuple[Array, float]:
    """Double the steps until two results agree, or rounding stops them from drawing closer."""
    if 2 * steps > most:
        raise UnsupportedError(
            f"solver {solver!r} would need {steps:.2g} steps for this matrix and time; "
            f"use a shorter time, or solver='pade' for up to {_MAX_DENSE} states"
        )
    result, error = run(steps), math.inf
    while 2 * steps <= most and error > tol and np.isfinite(result).all():
        steps *= 2
        coarse, result, before = result, run(steps), error
        error = float(np.abs(result - coarse).max() / max(1.0, np.abs(result).max()))
        if math.isnan(error):
            error = math.inf
        if before < 1e-8 and error > before / 2:
            break
    return result, max(error, STEP_ERROR)


def contour(matrix: Any, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    rates = bands(matrix)
    if rates is None:
        return _sparse_contour(matrix, columns, time, tol)
    transposed = np.array([np.roll(rates[1], 1), np.roll(rates[0], -1), rates[2]])
    for form in (rates, transposed):
        kill = -form.sum(axis=0)
        form[2] = np.where(np.abs(kill) > 2e-15 * np.abs(form[2]), kill, 0.0)
    # Row sums and column sums both bound the spectrum. The tighter shows which way the chain runs.
    chain = max(rates, transposed, key=lambda form: form[2].min())
    growth = max(0.0, -chain[2].min())
    steps = max(1, math.ceil(min(growth * time / 2, 1e12)))
    steps = tridiagonal.substeps(chain, time, np.ones(len(columns)), 0.0, steps)

    def run(steps: int) -> Array:
        rows = np.array(columns.T, order="C")
        tridiagonal.evolve(rates, time, growth, steps, rows)
        return rows.T

    most = max(4, _COMPILED_WORK / (columns.size + 10))
    if 2 * steps > most and len(columns) <= _MAX_DENSE:
        return pade(matrix, columns, time, tol)
    return _refine(run, steps, most, tol, "contour")


def _peclet(matrix: Any) -> float:
    """A bound on (Im λ)² / |2 Re λ| for the eigenvalues λ, from the asymmetry of the rates.

    An eigenvalue outside the contour is silently dropped, and doubling the steps need not show it.
    Moves between communicating classes do not affect the spectrum, so they are left out.
    """
    from scipy.sparse.csgraph import connected_components

    classes = connected_components(matrix, connection="strong")[1]
    skew = (matrix - matrix.T).tocoo()
    inside = classes[skew.row] == classes[skew.col]
    if not inside.any():
        return 0.0
    rows, columns = skew.row[inside], skew.col[inside]
    both = (abs(matrix) + abs(matrix.T)).tocsr()[rows, columns]
    return float(np.bincount(rows, skew.data[inside] ** 2 / both).max())


def _sparse_contour(matrix: Any, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    diagonal, sizes = matrix.diagonal(), abs(matrix)
    discs = (sizes.sum(axis=axis) - np.abs(diagonal) + diagonal for axis in (0, 1))
    growth = max(0.0, min(disc.max() for disc in discs))
    identity = sparse.eye_array(len(columns), format="csc")

    def run(steps: int) -> Array:
        step = time / steps
        scaled = (step * (matrix - growth * identity)).tocsc()
        # A single step needs one factorisation in memory at a time.
        factors: Any = (splu(pole * identity - scaled) for pole in POLES)
        factors = list(factors) if steps > 1 else factors
        result = columns
        for _ in range(steps):
            parts = (lu.solve(w * result).real for w, lu in zip(WEIGHTS, factors, strict=True))
            result = np.exp(growth * step) * sum(parts)
        return result

    steps = math.ceil(min(max(1, time * _peclet(matrix) / MAX_PECLET, growth * time / 2), 1e18))
    most = max(4, _SPARSE_WORK / (len(POLES) * (matrix.nnz * columns.shape[1] + 2000)))
    if 2 * steps > most and len(columns) <= _MAX_DENSE:
        return pade(matrix, columns, time, tol)
    return _refine(run, steps, most, tol, "contour")


def pade(matrix: Any, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    from scipy.linalg import expm

    if len(columns) > _MAX_DENSE:
        raise UnsupportedError(f"solver 'pade' takes up to {_MAX_DENSE} states; use 'contour'")
    # The squaring is done here, since SciPy's loses digits on a triangular matrix whose diagonal
    # entries nearly coincide, such as a chain that only moves up. Each one doubles the rounding.
    squarings = max(0, math.ceil(math.log2(min(time * abs(matrix).sum(axis=1).max(), 1e300))))
    power = expm(time / 2.0**squarings * matrix.toarray())
    for _ in range(squarings):
        power = power @ power
    return power @ columns, 1e-16 * 2.0**squarings


def dense(matrix: Any, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    """Rational steps, unless the rates are so lopsided that they could damp an oscillation."""
    full = matrix.toarray()
    if time * _peclet(matrix) > 1000:
        return pade(matrix, columns, time, tol)
    steps = 8 + int(time * _peclet(matrix))
    return _refine(
        lambda k: rational.Propagator(full, time, k).apply(columns), steps, 8192, tol, "dense"
    )


def rational_steps(matrix: Any, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    """The same steps for a sparse matrix, in CSC form."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    def run(steps: int) -> Array:
        identity = sparse.eye_array(len(columns), format="csc")
        solve, result = splu(identity - rational.GAMMA * time / steps * matrix).solve, columns
        for _ in range(steps):
            result = rational.step(solve, result)
        return result

    return _refine(run, 16, max(64, _SPARSE_WORK / matrix.nnz), tol, "rational")


def toeplitz(operator: Any, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    stalled = False

    def run(steps: int) -> Array:
        def resolve(vectors: Array) -> Array:
            nonlocal stalled
            found = [
                operator.resolve(rational.GAMMA * time / steps, v, max(tol / 300, 1e-13))
                for v in vectors.T
            ]
            stalled |= not all(done for _, done in found)
            return np.array([solution for solution, _ in found]).T

        result = columns
        for _ in range(steps):
            result = rational.step(resolve, result)
        return result

    result, error = _refine(run, 4, 128, tol, "toeplitz")
    return result, max(error, 1e-8) if stalled else error


def taylor(matrix: Any, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    from scipy.sparse.linalg import expm_multiply

    norm = time * abs(matrix).max()
    if norm * (matrix.nnz * columns.shape[1] + 5000) > _TAYLOR_WORK:
        raise UnsupportedError(
            f"solver 'expm_multiply' would need about {norm:.1g} products; use 'contour'"
        )
    # SciPy estimates norms with NumPy's global generator.
    with _RANDOM_STATE:
        state = np.random.get_state()  # noqa: NPY002
        try:
            return expm_multiply(time * matrix, columns), 0.0
        finally:
            np.random.set_state(state)  # noqa: NPY002


def stepping(matrix: Any, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    """The two-stage L-stable diagonally implicit Runge-Kutta scheme."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    gamma = 1 - math.sqrt(0.5)

    def run(steps: int) -> Array:
        lu = splu((sparse.eye_array(len(columns)) - gamma * time / steps * matrix).tocsc())
        result = columns
        for _ in range(steps):
            result = lu.solve(result + (1 - gamma) / gamma * (lu.solve(result) - result))
        return result

    most = max(64, _SPARSE_WORK / (matrix.nnz * columns.shape[1] + 2000))
    # Too few steps damp an oscillation away, and would agree with each other.
    steps = min(16 + int(min(time * _peclet(matrix), 1e18)), int(most) // 2)
    return _refine(run, steps, most, tol, "stepping")
