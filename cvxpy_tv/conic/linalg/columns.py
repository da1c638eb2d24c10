"""The columns that a chart gives to a Newton system, and sparse entries as triplets."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix, sums


@dataclass(frozen=True)
class Triplets:
    """Entries of a sparse matrix, which may repeat."""

    row: Array
    col: Array
    value: Array

    @staticmethod
    def of(A: Matrix) -> "Triplets":
        if isinstance(A, np.ndarray):
            row, col = np.nonzero(A)
            return Triplets(row, col, A[row, col])
        if A.format == "csr":
            return Triplets(np.arange(A.shape[0]).repeat(np.diff(A.indptr)), A.indices, A.data)
        A = A.tocoo()
        return Triplets(A.row, A.col, A.data)

    def dense(self, shape: tuple[int, int]) -> Array:
        return sums(self.row * shape[1] + self.col, self.value, shape[0] * shape[1]).reshape(shape)

    def shifted(self, rows: int, cols: int, factor: float = 1.0) -> "Triplets":
        return Triplets(self.row + rows, self.col + cols, factor * self.value)

    @property
    def T(self) -> "Triplets":
        return Triplets(self.col, self.row, self.value)


@dataclass(frozen=True)
class LiftedColumns:
    """Columns [N B], where B goes with the symmetric matrix H of this `order`."""

    N: Matrix
    B: Triplets
    H: Triplets
    order: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.N.shape[0], self.N.shape[1] + self.order


def side_by_side(columns: list[Matrix]) -> Matrix:
    """Join matrices of one height; the result is sparse if any of them is."""
    columns = [N for N in columns if N.shape[1]] or columns[:1]
    if len(columns) == 1:
        return columns[0]
    if all(isinstance(N, np.ndarray) for N in columns):
        return np.hstack(columns)
    return sp.hstack([sp.csr_array(N) for N in columns], format="csr")
