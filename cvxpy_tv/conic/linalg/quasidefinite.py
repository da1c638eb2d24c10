"""The sparse system of the interior-point method, factored without pivoting where that holds up."""

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, largest, sums

from .cost import sparse_cost
from .lifted import LiftedMatrix
from .pivoted import PivotedFactors, fill_reducing_order, ldl_factors

# The shift of the scaled diagonal. M alone needs one at the level of rounding. With unknowns of
# both signs, a pivot that is all shift amplifies rounding by its reciprocal.
DEFINITE_SHIFT, QUASIDEFINITE_SHIFT = 1e-14, 1e-9
# Iterative refinement ends at this relative residual, or when a step no longer halves it.
REFINED = 1e-12
# If it ends above this one, the matrix is factored again with pivoting.
UNSTABLE = 1e-7


class Workspace:
    """The symbolic analysis of a pattern, kept from one system to the next.

    Each system overwrites the factors of the one before. One that has a border gets the `shift`.
    `pivoting` adds up the effort of those that had to be factored again with pivots.
    """

    def __init__(self) -> None:
        self.shift, self.pivoting = QUASIDEFINITE_SHIFT, 0.0
        self._row = self._col = np.zeros(0, int)
        self._solver: qdldl.Solver | None = None

    def __getstate__(self) -> dict:
        return {**vars(self), "_solver": None}

    def matrix(self, row: Array, col: Array, value: Array, size: int) -> sp.csr_array:
        """Return the sum of these entries, with its whole diagonal stored."""
        if not (np.array_equal(row, self._row) and np.array_equal(col, self._col)):
            self._analyse(row, col, size)
        entries = sums(self._slot, value, len(self._indices)), self._indices, self._starts
        return sp.csr_array(entries, shape=(size, size))

    def _analyse(self, row: Array, col: Array, size: int) -> None:
        self._row, self._col, self._solver = row, col, None
        keys = np.append(row.astype(np.int64) * size + col, np.arange(size) * (size + 1))
        keys, slot = np.unique(keys, return_inverse=True)
        self._slot = slot[: len(row)]
        line, self._indices = (part.astype(np.int32) for part in np.divmod(keys, size))
        self._starts = line.searchsorted(np.arange(size + 1)).astype(np.int32)
        self._lower = np.flatnonzero(self._indices <= line)
        self._lower_starts = self._lower.searchsorted(self._starts)

    def factors(self, K: sp.csr_array, shift: Array) -> qdldl.Solver:
        """Factor the last matrix, with other values and a shift of its diagonal."""
        values = K.data[self._lower]
        values[self._lower_starts[1:] - 1] += shift
        upper = sp.csc_matrix((values, K.indices[self._lower], self._lower_starts), K.shape)
        self._solver, _ = ldl_factors(upper, self._solver)
        return self._solver


class QuasidefiniteSystem:
    """The LDLᵀ factorization of a shifted matrix, with refinement to remove the shift.

    Without pivots, the `scale` of the rows matters only for the sizes of shifts and of errors.
    """

    def __init__(self, matrix: LiftedMatrix, workspace: Workspace) -> None:
        self.matrix, self.scale = matrix, matrix.scale(0.0, counts_columns=False)
        self._workspace = workspace
        self._is_definite, self._is_pivoted = matrix.visible == matrix.m, False
        shift = DEFINITE_SHIFT if self._is_definite else workspace.shift
        try:
            self._solve = workspace.factors(matrix.K, shift * matrix.signs / self.scale**2).solve
        except RuntimeError:  # a zero pivot
            self._pivot()

    def _pivot(self) -> None:
        scale, K = self.scale, self.matrix.scaled(self.scale).K
        factors = PivotedFactors(K.T, DEFINITE_SHIFT * self.matrix.signs, fill_reducing_order(K))
        self._workspace.pivoting += factors.effort + sparse_cost(0.0, 2 * K.nnz)
        self._solve, self._is_pivoted = lambda rhs: factors.solve(rhs * scale) * scale, True

    def solve(self, rhs: Array) -> Array:
        padded = self.matrix.padded(rhs)
        if self._is_definite:  # the interior-point method refines this better than M can
            return self._solve(padded)[: len(rhs)]
        size = largest(padded * self.scale)
        solution, error = self._refined(padded, REFINED * size)
        if not (self._is_pivoted or error <= UNSTABLE * size):
            self._pivot()
            solution, _ = self._refined(padded, REFINED * size)
        return solution[: len(rhs)]

    def _refined(self, rhs: Array, wanted: float) -> tuple[Array, float]:
        """Return the solution, refined towards the wanted error, and the error that is left."""
        K, solution = self.matrix.K, self._solve(rhs)
        residual = rhs - K @ solution
        error = largest(residual * self.scale)
        while error > wanted:
            better = solution + self._solve(residual)
            residual = rhs - K @ better
            if not (lower := largest(residual * self.scale)) < error / 2:
                break
            solution, error = better, lower
        return solution, error
