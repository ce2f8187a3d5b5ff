"""Direct solves with dense blocks: a block tridiagonal matrix, and a chain of elements.

The matrices are resolvents of dissipative operators, so pivoting within each block is enough.
"""

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel


@kernel
def _sweep(lower: Array, upper: Array, rows: Array) -> None:
    """`BlockTridiagonal.solve`'s two loops for one column, where Python's calls would dominate."""
    count, size = rows.shape
    for turn in range(2 * count - 2):
        back = 2 * count - 3 - turn
        if turn < count - 1:
            block, known, unknown = lower[turn], rows[turn], rows[turn + 1]
        else:
            block, known, unknown = upper[back], rows[back + 1], rows[back]
        # Four columns at a time, so that the sums stay in registers.
        for k in range(0, size - 3, 4):
            a, b, c, d = known[k], known[k + 1], known[k + 2], known[k + 3]
            p, q, r, s = block[k], block[k + 1], block[k + 2], block[k + 3]
            for j in range(size):
                unknown[j] -= a * p[j] + b * q[j] + c * r[j] + d * s[j]
        for k in range(size - size % 4, size):
            for j in range(size):
                unknown[j] -= known[k] * block[k, j]


class BlockTridiagonal:
    """Block i + 1 has `lower[i]` before its diagonal, and block i has `upper[i]` after it."""

    def __init__(self, lower: Array, diagonal: Array, upper: Array) -> None:
        #: The inverses of the pivots; and their products with the other blocks, transposed.
        self.inverses, self.upper = np.empty(diagonal.shape), np.empty(upper.shape)
        for i, block in enumerate(diagonal):
            self.inverses[i] = _inverse(block - lower[i - 1] @ self.upper[i - 1].T if i else block)
            if i < len(upper):
                self.upper[i] = upper[i].T @ self.inverses[i].T
        self.lower = np.ascontiguousarray((self.inverses[1:] @ lower).swapaxes(1, 2))
        #: The numbers that a solve reads, and the multiplications that went into them.
        self.entries = diagonal.size + lower.size + upper.size
        self.setup = (diagonal.size + 3 * lower.size) * diagonal.shape[1]

    def solve(self, columns: Array, kept: Array | None = None) -> Array:
        """For an array of shape (blocks, the size of one, columns).

        `kept` is 1 on some leading blocks of each column and then 0. Those blocks are solved alone.
        """
        result = self.inverses @ columns
        if columns.shape[2] == 1 and kept is None:
            _sweep(self.lower, self.upper, result.reshape(len(result), -1))
            return result
        for i, block in enumerate(self.lower):
            result[i + 1] -= block.T @ result[i]
        if kept is not None:
            result *= kept
        for i in reversed(range(len(self.upper))):
            result[i] -= self.upper[i].T @ result[i + 1]
        return result


class Condensed:
    """A sum of elements' matrices, each of which shares its last `width` unknowns with the next.

    Static condensation eliminates each element's inner unknowns, and leaves a block tridiagonal
    system for the shared ones.
    """

    def __init__(self, elements: Array, width: int) -> None:
        self.width, inner = width, slice(width, -width)
        shared = np.r_[:width, -width:0]
        inverses = _inverse(elements[:, inner, inner])
        outer = elements[:, shared]
        #: The inner unknowns' response to the shared ones; and to their own right-hand side,
        #: followed by what that takes from the shared equations.
        self.back = inverses @ elements[:, inner][:, :, shared]
        self.forth = np.concatenate([inverses, outer[:, :, inner] @ inverses], axis=1)
        schur = outer[:, :, shared] - outer[:, :, inner] @ self.back
        diagonal = np.zeros((len(elements) + 1, width, width))
        diagonal[:-1] += schur[:, :width, :width]
        diagonal[1:] += schur[:, width:, width:]
        self.edges = BlockTridiagonal(schur[:, width:, :width], diagonal, schur[:, :width, width:])
        self.entries = self.back.size + self.forth.size + self.edges.entries
        self.setup = self.entries * inverses.shape[1]

    def solve(self, columns: Array, kept: Array | None = None) -> Array:
        """For an array of shape (nodes, width, columns), whose nodes run through the elements.

        `kept` is 1 at each column's nodes up to a shared one, from which its solution is held at 0.
        """
        columns = columns if kept is None else columns * kept
        count, width = len(self.forth), self.width
        stride = (len(columns) - 1) // count
        moved = self.forth @ columns[:-1].reshape(count, stride * width, -1)[:, width:]
        edges = columns[::stride].copy()
        edges[:-1] -= moved[:, -2 * width : -width]
        edges[1:] -= moved[:, -width:]
        result, edges = (
            np.empty(columns.shape),
            self.edges.solve(edges, None if kept is None else kept[::stride]),
        )
        both = np.concatenate([edges[:-1], edges[1:]], axis=1)
        inner = result[:-1].reshape(count, stride * width, -1)[:, width:]
        np.subtract(moved[:, : -2 * width], self.back @ both, out=inner)
        result[::stride] = edges
        return result


def _inverse(matrices: Array) -> Array:
    """Rows are scaled first, since those of a graded grid differ by many orders."""
    scales = 1 / np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))
    return np.linalg.inv(matrices * scales[..., None]) * scales[..., None, :]
