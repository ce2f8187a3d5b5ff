"""Direct solves with dense blocks: a block tridiagonal matrix, and a chain of elements.

The matrices are resolvents of dissipative operators, so pivoting within each block is enough.
"""

import numpy as np

from sojourn._checks import Array
from sojourn._compile import helper, kernel

#: Up to this many columns are solved in compiled loops. Past it, products of matrices are quicker.
_FEW_COLUMNS = 12


@helper
def _add(sign: float, block: Array, known: Array, unknown: Array) -> None:
    """unknown += sign·known·block, four of its rows at a time so that sums stay in registers."""
    count, size = block.shape
    for k in range(0, count - 3, 4):
        a, b, c, d = sign * known[k], sign * known[k + 1], sign * known[k + 2], sign * known[k + 3]
        p, q, r, s = block[k], block[k + 1], block[k + 2], block[k + 3]
        for j in range(size):
            unknown[j] += (a * p[j] + b * q[j]) + (c * r[j] + d * s[j])
    for k in range(count - count % 4, count):
        for j in range(size):
            unknown[j] += sign * known[k] * block[k, j]


@kernel
def _sweep(inverses: Array, lower: Array, upper: Array, given: Array) -> Array:
    """`BlockTridiagonal.solve` for given[column, block], where Python's calls would dominate."""
    rows, count = np.zeros(given.shape), inverses.shape[0]
    for i in range(count):
        for c in range(given.shape[0]):
            _add(1.0, inverses[i], given[c, i], rows[c, i])
            if i:
                _add(-1.0, lower[i - 1], rows[c, i - 1], rows[c, i])
    for i in range(count - 2, -1, -1):
        for c in range(given.shape[0]):
            _add(-1.0, upper[i], rows[c, i + 1], rows[c, i])
    return rows


@kernel
def _condense(forth: Array, width: int, rows: Array) -> Array:
    """Solve for the inner unknowns in place. Returns the right-hand side of the shared ones."""
    count, inner = forth.shape[0], forth.shape[1]
    edges, moved = np.zeros((rows.shape[0], count + 1, width)), np.empty(forth.shape[2])
    for e in range(count + 1):
        first = e * (inner + width)
        for c in range(rows.shape[0]):
            own, here = rows[c, first + width :], edges[c, e]
            for j in range(width):
                here[j] += rows[c, first + j]
            if e < count:
                for j in range(moved.size):
                    moved[j] = 0.0
                _add(1.0, forth[e], own, moved)
                for j in range(inner):
                    own[j] = moved[j]
                for j in range(width):
                    here[j] -= moved[inner + j]
                    edges[c, e + 1, j] -= moved[inner + width + j]
    return edges


@kernel
def _expand(back: Array, edges: Array, rows: Array) -> None:
    """Put in the shared unknowns, and the inner ones' response to them."""
    count, width = back.shape[0], back.shape[1] // 2
    for e in range(count + 1):
        first = e * (back.shape[2] + width)
        for c in range(rows.shape[0]):
            for j in range(width):
                rows[c, first + j] = edges[c, e * width + j]
            if e < count:
                _add(-1.0, back[e], edges[c, e * width :], rows[c, first + width :])


class BlockTridiagonal:
    """Block i + 1 has `lower[i]` before its diagonal, and block i has `upper[i]` after it."""

    def __init__(self, lower: Array, diagonal: Array, upper: Array) -> None:
        #: The inverses of the pivots, and their products with the other blocks, all transposed.
        self.inverses, self.upper = np.empty(diagonal.shape), np.empty(upper.shape)
        for i, block in enumerate(diagonal):
            self.inverses[i] = _inverse(block - lower[i - 1] @ self.upper[i - 1].T if i else block)
            if i < len(upper):
                self.upper[i] = upper[i].T @ self.inverses[i].T
        self.lower, self.inverses = map(_transposed, (self.inverses[1:] @ lower, self.inverses))
        #: The numbers that a solve reads, and the multiplications that went into them.
        self.entries = diagonal.size + lower.size + upper.size
        self.setup = (diagonal.size + 3 * lower.size) * diagonal.shape[1]

    def solve(self, columns: Array, kept: Array | None = None) -> Array:
        """For an array of shape (blocks, the size of one, columns).

        `kept` is 1 on some leading blocks of each column and then 0. Those blocks are solved alone.
        """
        if columns.shape[2] <= _FEW_COLUMNS and kept is None:
            return self.solve_rows(np.ascontiguousarray(columns.transpose(2, 0, 1))).transpose(
                1, 2, 0
            )
        result = self.inverses.swapaxes(1, 2) @ columns
        for i, block in enumerate(self.lower):
            result[i + 1] -= block.T @ result[i]
        if kept is not None:
            result *= kept
        for i in reversed(range(len(self.upper))):
            result[i] -= self.upper[i].T @ result[i + 1]
        return result

    def solve_rows(self, rows: Array) -> Array:
        """The same for a few, whose index comes first."""
        return _sweep(self.inverses, self.lower, self.upper, rows)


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
        #: followed by what that takes from the shared equations. Both are transposed.
        back = inverses @ elements[:, inner][:, :, shared]
        forth = np.concatenate([inverses, outer[:, :, inner] @ inverses], axis=1)
        self.back, self.forth = _transposed(back), _transposed(forth)
        schur = outer[:, :, shared] - outer[:, :, inner] @ back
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
        if columns.shape[2] <= _FEW_COLUMNS and kept is None:
            rows = np.array(columns.transpose(2, 0, 1), order="C")
            flat = rows.reshape(len(rows), -1)
            shared = self.edges.solve_rows(_condense(self.forth, self.width, flat))
            _expand(self.back, shared.reshape(len(rows), -1), flat)
            return rows.transpose(1, 2, 0)
        columns = columns if kept is None else columns * kept
        count, width = len(self.forth), self.width
        stride = (len(columns) - 1) // count
        inside = columns[:-1].reshape(count, stride * width, -1)[:, width:]
        moved = self.forth.swapaxes(1, 2) @ inside
        edges = columns[::stride].copy()
        edges[:-1] -= moved[:, -2 * width : -width]
        edges[1:] -= moved[:, -width:]
        result, edges = (
            np.empty(columns.shape),
            self.edges.solve(edges, None if kept is None else kept[::stride]),
        )
        both = np.concatenate([edges[:-1], edges[1:]], axis=1)
        inner = result[:-1].reshape(count, stride * width, -1)[:, width:]
        np.subtract(moved[:, : -2 * width], self.back.swapaxes(1, 2) @ both, out=inner)
        result[::stride] = edges
        return result


def _transposed(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices.swapaxes(1, 2))


def _inverse(matrices: Array) -> Array:
    """Rows are scaled first, since those of a graded grid differ by many orders."""
    scales = 1 / np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))
    return np.linalg.inv(matrices * scales[..., None]) * scales[..., None, :]
