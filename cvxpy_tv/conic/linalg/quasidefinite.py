"""The sparse system of the interior-point method, factored without pivoting where that holds up."""

import qdldl
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, largest

from .lifted import LiftedMatrix
from .pivoted import PivotedFactors, fill_reducing_order, upper_triangle

# The shift of the scaled diagonal. M alone needs one at the level of rounding. With unknowns of
# both signs, a pivot that is all shift amplifies rounding by its reciprocal.
DEFINITE_SHIFT, QUASIDEFINITE_SHIFT = 1e-14, 1e-9
# Iterative refinement ends at this relative residual, or when a step no longer halves it.
REFINED = 1e-12
# If it ends above this one, the matrix is factored again with pivoting.
UNSTABLE = 1e-7


class QuasidefiniteSystem:
    """This is an LDLᵀ factorization of a shifted matrix; refinement removes the shift."""

    def __init__(self, matrix: LiftedMatrix) -> None:
        self.scale = matrix.scale(0.0, counts_columns=False)
        self.matrix = matrix = matrix.scaled(self.scale)
        self._is_definite = matrix.visible == matrix.m
        shift = DEFINITE_SHIFT if self._is_definite else QUASIDEFINITE_SHIFT
        shifted = matrix.K + sp.diags_array(shift * matrix.signs, format="csr")
        try:
            self._factors = qdldl.Solver(upper_triangle(shifted), upper=True)
        except RuntimeError:  # a zero pivot
            self._pivot()

    def _pivot(self) -> None:
        matrix = self.matrix
        self._factors = PivotedFactors(
            matrix.K.T, DEFINITE_SHIFT * matrix.signs, fill_reducing_order(matrix.K)
        )

    def solve(self, rhs: Array) -> Array:
        scale = self.scale[: len(rhs)]
        scaled = self.matrix.padded(rhs * scale)
        if self._is_definite:  # the interior-point method refines this better than M can
            return self._factors.solve(scaled)[: len(rhs)] * scale
        solution, error = self._refined(scaled)
        if not isinstance(self._factors, PivotedFactors) and not error <= UNSTABLE * largest(
            scaled
        ):
            self._pivot()
            solution, _ = self._refined(scaled)
        return solution[: len(rhs)] * scale

    def _refined(self, rhs: Array) -> tuple[Array, float]:
        K, wanted = self.matrix.K, REFINED * largest(rhs)
        solution = self._factors.solve(rhs)
        residual = rhs - K @ solution
        while (error := largest(residual)) > wanted:
            better = solution + self._factors.solve(residual)
            residual = rhs - K @ better
            if not largest(residual) < error / 2:
                break
            solution = better
        return solution, error
