"""The sparse assembly: M as triplets, with unknowns of their own for the shares that are dense.

A share B·H⁻¹·Bᵀ of M is dense even where B and H are sparse. So it is not formed, but *lifted*:

    [ M    N    B ] [ λ ]
    [ Nᵀ   0    0 ] [ s ]
    [ Bᵀ   0   −H ] [ u ]

Where the assembly lifts a share itself, u has a zero right-hand side, and nobody outside sees it.
A chart that needs u passes `LiftedColumns` in place of N, and finds u behind its s.
"""

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix

from .base import Assembly, Factorization, SaddleSystem
from .columns import LiftedColumns, Triplets
from .lifted import LiftedMatrix
from .quasidefinite import QuasidefiniteSystem, Workspace
from .sparse_saddle import SparseSaddle

# A column with more entries than this is lifted out of a Gram matrix, in which it would fill a
# dense square.
DENSE_COLUMN = 40


class SparseAssembly(Assembly):
    """An assembly that keeps M sparse, and lifts the shares that would fill it."""

    def __init__(self, m: int, workspace: Workspace | None = None) -> None:
        self.m, self._workspace = m, workspace or Workspace()
        self._shares: list[Triplets] = []
        self._lifted: list[LiftedColumns] = []

    def add_block(self, rows: Array, cols: Array, values: Array) -> None:
        self._shares.append(
            Triplets(rows.repeat(len(cols)), np.tile(cols, len(rows)), values.ravel())
        )

    def add_blocks(self, index: Array, values: Array) -> None:
        used = index < self.m
        both = used[:, :, None] & used[:, None, :]
        rows, cols = np.broadcast_arrays(index[:, :, None], index[:, None, :])
        self._shares.append(Triplets(rows[both], cols[both], values[both]))

    def add_entries(self, row: Array, col: Array, values: Array) -> None:
        self._shares.append(Triplets(row, col, values))

    def add_gram(self, A: Matrix, weights: Array) -> None:
        entries = Triplets.of(A)
        root = np.sqrt(np.abs(weights))
        row, col, value = entries.row, entries.col, entries.value * root[entries.col]
        if not root.all():
            used = root[col] != 0
            row, col, value = row[used], col[used], value[used]
        is_dense = np.bincount(col, minlength=len(weights)) > DENSE_COLUMN
        if is_dense.any():
            lifted = is_dense[col]
            own = np.arange(is_dense.sum())
            B = Triplets(row[lifted], (is_dense.cumsum() - 1)[col[lifted]], value[lifted])
            H = Triplets(own, own, np.sign(weights[is_dense]))
            self._lifted.append(LiftedColumns(np.zeros((self.m, 0)), B, H, len(own)))
            row, col, value = row[~lifted], col[~lifted], value[~lifted]
        if len(row):
            shape = self.m, len(weights)
            left = sp.csr_array((value, (row, col)), shape=shape)
            right = sp.csr_array((value * np.sign(weights)[col], (col, row)), shape=shape[::-1])
            self._shares.append(Triplets.of(left @ right))

    def add_diagonal(self, value: float) -> None:
        every = np.arange(self.m)
        self._shares.append(Triplets(every, every, np.full(self.m, value)))

    def columns(self, index: Array, values: Array) -> Matrix:
        column, within = np.nonzero(index < self.m)
        entries = values[column, within], (index[column, within], column)
        return sp.coo_array(entries, shape=(self.m, len(index)))

    def saddle(self, columns: list[Matrix]) -> SaddleSystem:
        return SparseSaddle(self._matrix(columns))

    def interior(self, *columns: Matrix) -> Factorization:
        return QuasidefiniteSystem(self._matrix(list(columns), keeps_pattern=True), self._workspace)

    def with_corner(self, columns: list[Matrix], corner: Matrix) -> Factorization:
        return SparseSaddle(self._matrix(columns, Triplets.of(corner).shifted(self.m, self.m)))

    def _matrix(
        self, columns: list[Matrix], *others: Triplets, keeps_pattern: bool = False
    ) -> LiftedMatrix:
        diagonal_blocks, border = [*self._shares, *others], []
        size, is_lifted = self.m, [np.zeros(self.m, bool)]
        for given in [*columns, *self._lifted]:
            N = given.N if isinstance(given, LiftedColumns) else given
            border.append(Triplets.of(N).shifted(0, size))
            if isinstance(given, LiftedColumns):
                start = size + N.shape[1]
                border.append(given.B.shifted(0, start))
                diagonal_blocks.append(given.H.shifted(start, start, -1.0))
            is_lifted.append(np.arange(given.shape[1]) >= N.shape[1])
            size += given.shape[1]
        visible = self.m + sum(given.shape[1] for given in columns)
        pieces = [*diagonal_blocks, *border, *(piece.T for piece in border)]
        row, col = (np.concatenate([getattr(p, name) for p in pieces]) for name in ("row", "col"))
        value = np.concatenate([piece.value for piece in pieces])
        if keeps_pattern:
            K = self._workspace.matrix(row, col, value, size)
        else:
            K = sp.csr_array((value, (row, col)), shape=(size, size))
            K.eliminate_zeros()
        return LiftedMatrix(K, self.m, visible, np.concatenate(is_lifted))
