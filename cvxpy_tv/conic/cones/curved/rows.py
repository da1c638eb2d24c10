"""The columns of A for a curved cone."""

import numpy as np

from cvxpy_tv.conic.arrays import Array, Matrix, matrix
from cvxpy_tv.conic.cones.matrix_rows import MatrixRows
from cvxpy_tv.conic.linalg.base import Assembly


class CurvedRows(MatrixRows):
    """The columns of A for `count` blocks of `width` entries."""

    def __init__(self, row: Array, col: Array, m: int, count: int, width: int) -> None:
        super().__init__(row, col, (m, count * width))
        self.width = width

    def along(self, blocks: Array, vectors: Array) -> Matrix:
        """Return the matrix whose column k is A applied to `vectors[k]` in block `blocks[k]`."""
        column, within = np.nonzero(vectors)
        row, shape = blocks[column] * self.width + within, (self.A.shape[1], len(blocks))
        return self.A @ matrix(row, column, vectors[column, within], shape)

    def add_squares(self, M: Assembly, blocks: Array, vectors: Array, weights: Array) -> None:
        """Add the share of Σⱼ weights[j]·vⱼ·vⱼᵀ in each of the blocks, with j on the first axis."""
        if len(blocks):
            every = np.tile(blocks, len(vectors))
            M.add_gram(self.along(every, vectors.reshape(-1, self.width)), weights.ravel())
