"""The back end for large chains: GMRES, preconditioned by PyAMG's classical multigrid."""

from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.errors import UnsupportedError
from sojourn.solvers import krylov
from sojourn.solvers.backends import Solve, shifted
from sojourn.solvers.structure import Structure

_COARSEST, _RESTARTS = 300, 6


def _narrow(matrix: Any) -> Any:
    """PyAMG's kernels take 32-bit indices only."""
    result = matrix.tocsr()
    result.indices = result.indices.astype(np.int32, copy=False)
    result.indptr = result.indptr.astype(np.int32, copy=False)
    return result


def amg(form: Structure, shift: float) -> Solve:
    from pyamg import ruge_stuben_solver
    from pyamg.relaxation.relaxation import gauss_seidel
    from scipy.sparse.linalg import splu

    # Interpolation assumes that constants change little, which holds for values and not for laws.
    flip = form.transposed
    system = _narrow(shifted(form.matrix.T if flip else form.matrix, shift))
    levels = ruge_stuben_solver(system, max_coarse=_COARSEST).levels
    matrices = [_narrow(level.A.T if flip else level.A) for level in levels]
    transfers = [(level.R, level.P) for level in levels[:-1]]
    coarsest, system = splu(matrices[-1].tocsc()), matrices[0]
    sizes, rounding = abs(system).sum(axis=1), 1e-15 + 1e-16 * shift * form.speed
    del levels

    def cycle(b: Array, depth: int = 0) -> Array:
        if depth == len(transfers):
            return coarsest.solve(b)
        matrix, (down, up), x = matrices[depth], transfers[depth], np.zeros(b.size)
        gauss_seidel(matrix, x, b, sweep="forward")
        x += up @ cycle(down @ (b - matrix @ x), depth + 1)
        gauss_seidel(matrix, x, b, sweep="backward")
        return x

    def solve(b: Array, tol: float) -> Array:
        # The preconditioned residual is close to the error, which the plain one far exceeds.
        x, residual, wanted = np.zeros(b.size), b, max(tol, rounding) * float(np.linalg.norm(b))
        for _ in range(_RESTARTS):
            step, left = krylov.fixed_point(
                lambda v: v - cycle(system @ v), cycle(residual), wanted
            )
            x += step
            residual = b - system @ x
            # A poor preconditioner could hide an error, but not from this.
            rest = np.linalg.norm(residual / sizes)
            if (left <= wanted and rest <= 10 * wanted) or rest <= 2e-15 * np.linalg.norm(x):
                return x
        raise UnsupportedError("solver 'amg' does not converge on this matrix; use 'superlu'")

    return solve
