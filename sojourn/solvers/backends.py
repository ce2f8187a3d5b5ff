"""Linear solvers for (1 − shift·A)·x = b, where A is a generator and 0 < shift·growth < 1.

Each is set up once from A's `Structure` and the shift. It returns a function of b and of the
error allowed relative to b, which a direct solver ignores.
"""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.errors import UnsupportedError
from sojourn.solvers.structure import Structure

Solve = Callable[[Array, float], Array]

#: The most floats in a factorisation.
MAX_FILL = 400_000_000
# A scaling by more than exp(±this) could overflow.
_MAX_SCALING = 300.0
_MAX_DEPTH = 100


def shifted(matrix: Any, shift: float, diagonal: float = 1.0) -> Any:
    """diagonal·I − shift·matrix. SciPy 1.14's `setdiag` can corrupt a matrix, so avoid it."""
    from scipy import sparse

    return (diagonal * sparse.eye_array(matrix.shape[0], format="csr") - shift * matrix).tocsr()


def band_fill(form: Structure) -> float:
    return form.size * (3.0 * form.banding[1] + 1)


def sparse_fill(form: Structure) -> float:
    """About the size of a triangular factor."""
    width = form.separator
    return min(form.size * (width + 1.0), 4.0 * width**2 + 5 * form.size * np.log2(2.0 + width))


def _check_fill(name: str, fill: float) -> None:
    if fill > MAX_FILL:
        raise UnsupportedError(
            f"solver {name!r} would need about {8e-9 * fill:.0f} GB for this matrix; use 'amg'"
        )


def tridiagonal(form: Structure, shift: float) -> Solve:
    from scipy.linalg.lapack import dgttrf, dgttrs

    if form.natural_width > 1:
        raise UnsupportedError("solver 'tridiagonal' needs a tridiagonal matrix; use 'banded'")
    if form.size < 3:  # SciPy's wrapper does not take so few.
        return banded(form, shift)
    below, above = (-shift * form.matrix.diagonal(k) for k in (-1, 1))
    *factors, _ = dgttrf(below, 1 - shift * form.diagonal, above)
    return lambda b, tol: dgttrs(*factors, b)[0]


def banded(form: Structure, shift: float) -> Solve:
    from scipy.linalg.lapack import dgbtrf, dgbtrs

    _check_fill("banded", band_fill(form))
    (order, width), entries = form.banding, shifted(form.matrix, shift).tocoo()
    places = np.arange(form.size) if order is None else np.argsort(order)
    rows, columns = places[entries.row], places[entries.col]
    # The orientation whose columns are diagonally dominant needs no pivoting, and so stays narrow.
    flip = int(not form.transposed)
    if flip:
        rows, columns = columns, rows
    packed = np.zeros((3 * width + 1, form.size), order="F")
    packed[2 * width + rows - columns, columns] = entries.data
    packed, pivots, _ = dgbtrf(packed, width, width, overwrite_ab=True)

    def solve(b: Array, tol: float) -> Array:
        x = dgbtrs(packed, width, width, b if order is None else b[order], pivots, trans=flip)[0]
        return x if order is None else x[places]

    return solve


def superlu(form: Structure, shift: float) -> Solve:
    from scipy.sparse.linalg import splu

    _check_fill("superlu", 3 * sparse_fill(form))
    # With true rates the diagonal is a safe pivot, which allows an ordering with far less fill.
    lu = splu(
        shifted(form.matrix, shift).tocsc(),
        permc_spec="COLAMD" if form.hubs.any() else "MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0 if form.has_rates else 0.01,
        options={"SymmetricMode": True},
    )
    return lambda b, tol: lu.solve(b)


def has_cholmod() -> bool:
    try:
        importlib.import_module("sksparse.cholmod")
    except Exception:  # A build against another NumPy or SuiteSparse fails in several ways.
        return False
    return True


def _cholesky(matrix: Any) -> Callable[[Array], Array]:
    """The solver for a symmetric positive definite matrix, from scikit-sparse 0.4 or 0.5."""
    from scipy import sparse
    from sksparse import cholmod as library

    try:
        if hasattr(library, "cho_factor"):  # From 0.5 on, `cholesky` returns matrices.
            return library.cho_factor(sparse.csc_array(matrix)).solve
        return library.cholesky(sparse.csc_matrix(matrix))
    except library.CholmodError as error:
        raise UnsupportedError(f"solver 'cholmod' failed ({error}); use 'superlu'") from None


def cholmod_obstacle(form: Structure) -> str:
    """Why CHOLMOD cannot take this matrix, if it cannot."""
    if form.balance is None:
        return "needs a reversible chain"
    if np.ptp(form.balance) > 2 * _MAX_SCALING:
        return "cannot make this chain symmetric: its stationary law spans too many decades"
    return ""


def cholmod(form: Structure, shift: float) -> Solve:
    """Each communicating class is symmetric after a scaling; moves between classes are iterated."""
    if not has_cholmod():
        raise UnsupportedError(
            "solver 'cholmod' needs scikit-sparse. Install SuiteSparse (apt install "
            "libsuitesparse-dev, or brew install suite-sparse), then Sojourn's extra: "
            "pip install '.[cholmod]' in its checkout"
        )
    if obstacle := cholmod_obstacle(form):
        raise UnsupportedError(f"solver 'cholmod' {obstacle}; use 'superlu' or 'amg'")
    _check_fill("cholmod", sparse_fill(form))
    assert form.balance is not None
    scale = np.exp(form.balance - (form.balance.max() + form.balance.min()) / 2)
    system = shifted(form.within, shift)
    system.data *= scale.repeat(np.diff(system.indptr)) / scale[system.indices]
    factor = _cholesky(system)
    between, alone = shift * (form.matrix - form.within), 1 - shift * form.diagonal

    def solve(b: Array, tol: float) -> Array:
        if not between.nnz:
            return factor(scale * b) / scale
        inflow = between @ (b / alone)  # Already right for states that absorb.
        for _ in range(_MAX_DEPTH):
            x = factor(scale * (b + inflow)) / scale
            inflow, before = between @ x, inflow
            if np.abs((inflow - before) / alone).max() <= 1e-16 * np.abs(x).max():
                return x
        raise UnsupportedError(
            f"solver 'cholmod' takes up to {_MAX_DEPTH} one-way moves in a row; use 'superlu'"
        )

    return solve
