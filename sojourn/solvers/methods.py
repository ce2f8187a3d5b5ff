"""The solvers behind `expm_action` that keep nothing from one vector to the next.

Each takes a matrix's `Structure`, columns whose largest entry is 1, a time and a tolerance, and
returns the result with an estimate of its error.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.errors import UnsupportedError
from sojourn.solvers import rational, tridiagonal
from sojourn.solvers.backends import MAX_FILL, sparse_fill
from sojourn.solvers.contour import MAX_PECLET, POLES, STEP_ERROR, WEIGHTS
from sojourn.solvers.matrices import exponentials
from sojourn.solvers.structure import Structure

_MAX_DENSE = 4000
# Limits on (matrix entries + overhead of a call) × steps, each worth some seconds.
_COMPILED_WORK, _SPARSE_WORK, _TAYLOR_WORK = 1e9, 3e8, 2e10
#: Past a 1-norm of 63.4 for one column (condition 3.13 of Al-Mohy and Higham), `expm_multiply`
#: estimates the norms of powers, with NumPy's global random numbers. Shorter steps need none.
_EXACT_NORM = 60.0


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


def contour(form: Structure, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    if form.bands is None:
        return _sparse_contour(form, columns, time, tol)
    rates = form.bands.copy()
    transposed = np.array([np.roll(rates[1], 1), np.roll(rates[0], -1), rates[2]])
    for each in (rates, transposed):
        kill = -each.sum(axis=0)
        each[2] = np.where(np.abs(kill) > 2e-15 * np.abs(each[2]), kill, 0.0)
    # Row sums and column sums both bound the spectrum. The tighter shows which way the chain runs.
    chain = max(rates, transposed, key=lambda each: each[2].min())
    growth = max(0.0, -chain[2].min())
    steps = max(1, math.ceil(min(growth * time / 2, 1e12)))
    steps = tridiagonal.substeps(chain, time, np.ones(len(columns)), 0.0, 0.0, steps)

    def run(steps: int) -> Array:
        rows = np.array(columns.T, order="C")
        tridiagonal.evolve(rates, time, growth, steps, rows)
        return rows.T

    most = max(4, _COMPILED_WORK / (columns.size + 10))
    if 2 * steps > most and len(columns) <= _MAX_DENSE:
        return pade(form, columns, time, tol)
    return _refine(run, steps, most, tol, "contour")


def _sparse_contour(
    form: Structure, columns: Array, time: float, tol: float
) -> tuple[Array, float]:
    """An eigenvalue outside the contour is silently dropped, so the steps allow for the worst."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if len(POLES) * 6 * sparse_fill(form) > MAX_FILL:
        raise UnsupportedError("solver 'contour' would not fit this matrix in memory; use 'amg'")
    matrix, growth = form.matrix, form.growth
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

    steps = math.ceil(min(max(1, time * form.peclet / MAX_PECLET, growth * time / 2), 1e18))
    most = max(4, _SPARSE_WORK / (len(POLES) * (matrix.nnz * columns.shape[1] + 2000)))
    if 2 * steps > most and len(columns) <= _MAX_DENSE:
        return pade(form, columns, time, tol)
    return _refine(run, steps, most, tol, "contour")


def formed(form: Structure, time: float) -> tuple[Array, float]:
    """The dense exponential, and its error."""
    if form.size > _MAX_DENSE:
        raise UnsupportedError(f"solver 'pade' takes up to {_MAX_DENSE} states; use solver=None")
    matrix = form.matrix.toarray()
    # Not SciPy's, which loses digits on a triangular matrix whose diagonal entries nearly
    # coincide, and whose threads fight with NumPy's. Each squaring doubles the rounding.
    norm = min(time * float(np.abs(matrix).sum(axis=1).max()), 1e300)
    return exponentials(min(time, 1e300) * matrix[None])[0], 1e-16 * (4 + 2 * norm)


def pade(form: Structure, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    power, error = formed(form, time)
    return power @ columns, error


def dense(form: Structure, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    """Rational steps, unless the rates are so lopsided that they could damp an oscillation."""
    full = form.matrix.toarray()
    if time * form.peclet > 1000:
        return pade(form, columns, time, tol)
    steps = 8 + int(time * form.peclet)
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
            solves = [
                operator.resolve(rational.GAMMA * time / steps, v, max(tol / 300, 1e-13))
                for v in vectors.T
            ]
            stalled |= not all(done for _, done in solves)
            return np.array([solution for solution, _ in solves]).T

        result = columns
        for _ in range(steps):
            result = rational.step(resolve, result)
        return result

    result, error = _refine(run, 4, 128, tol, "toeplitz")
    return result, max(error, 1e-8) if stalled else error


def taylor(form: Structure, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    from scipy import sparse
    from scipy.sparse.linalg import expm_multiply

    matrix = form.matrix
    norm = time * abs(matrix).max()
    if norm * (matrix.nnz * columns.shape[1] + 5000) > _TAYLOR_WORK:
        raise UnsupportedError(
            f"solver 'expm_multiply' would need about {norm:.1g} products; use 'contour'"
        )
    centred = matrix - matrix.trace() / form.size * sparse.eye_array(form.size)
    steps = max(1, math.ceil(time * abs(centred).sum(axis=0).max() / _EXACT_NORM))
    step, results = time / steps * matrix, []
    for column in columns.T:
        for _ in range(steps):
            column = expm_multiply(step, column)
        results.append(column)
    return np.array(results).T, 0.0


def stepping(form: Structure, columns: Array, time: float, tol: float) -> tuple[Array, float]:
    """The two-stage L-stable diagonally implicit Runge-Kutta scheme."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    matrix, gamma = form.matrix, 1 - math.sqrt(0.5)

    def run(steps: int) -> Array:
        lu = splu((sparse.eye_array(len(columns)) - gamma * time / steps * matrix).tocsc())
        result = columns
        for _ in range(steps):
            result = lu.solve(result + (1 - gamma) / gamma * (lu.solve(result) - result))
        return result

    most = max(64, _SPARSE_WORK / (matrix.nnz * columns.shape[1] + 2000))
    # Too few steps damp an oscillation away, and would agree with each other.
    steps = min(16 + int(min(time * form.peclet, 1e18)), int(most) // 2)
    return _refine(run, steps, most, tol, "stepping")
