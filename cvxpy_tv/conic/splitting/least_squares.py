"""The linear step of the splitting: solving FᵀF·ξ = r, for a sparse F that is mostly diagonal.

A row of F with one entry adds to a diagonal D. The other rows F_c *couple* some columns, for which
the quasidefinite matrix [D F_cᵀ; F_c −I] is factored, as in OSQP (Stellato et al., Math. Program.
Comput. 12, 2020).

Some columns are *anchored* to their last values, by a proximal term with the `inertia` on its
diagonal. That serves columns without a share in D. It also serves *explicit* rows F_e, which would
fill the factor: with an inertia that majorizes F_eᵀF_e, they are taken at the last values, as in
linearized ADMM.
"""

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix, matrix, sums, turned
from cvxpy_tv.conic.linalg.cost import SPARSE_FLOP, envelope_flops

from .inequality_form import complement

# An anchor has this share of its column's squared norm as inertia.
INERTIA = 1e-5
# The largest eigenvalue of the explicit rows is found by this many powers, to this factor.
POWERS, POWER_MARGIN = 12, 1.1
# The effort of one entry in a sparse product or solve.
SPARSE_PRODUCT = 30.0
# The effort of one entry in forming and ordering a sparse matrix.
ORDERING = 100 * SPARSE_PRODUCT


def lengths(F: Matrix) -> Array:
    return np.diff(F.indptr)


def fast(F: Matrix) -> Matrix:
    """Return a sparse matrix in the storage that multiplies faster."""
    entries = F.tocoo()
    return matrix(entries.row.astype(int), entries.col, entries.data, F.shape)


class Coupling:
    """The roles of the rows and columns of F, which follow from its pattern.

    Rows that `may_be_explicit` are so if factoring them would take more than the `allowance`.
    """

    def __init__(self, F: Matrix, may_be_explicit: Array, allowance: float) -> None:
        is_coupling, size = lengths(F) > 1, F.shape[1]
        self.single = np.flatnonzero(lengths(F) == 1)
        is_dear = self._factor_effort(F[is_coupling]) > allowance
        is_explicit = is_coupling & may_be_explicit & is_dear
        self.explicit, self.factored = map(
            np.flatnonzero, (is_explicit, is_coupling & ~is_explicit)
        )
        self.coupled, lagging = (
            np.unique(F[own].indices) for own in (self.factored, self.explicit)
        )
        self.anchored = np.union1d(complement(size, F.indices[F.indptr[self.single]]), lagging)

    @staticmethod
    def _factor_effort(F: Matrix) -> float:
        F = abs(F[:, np.unique(F.indices)])
        graph = sp.block_array([[None, F.T], [F, None]], format="csr")
        return SPARSE_FLOP * envelope_flops(graph) if F.nnz else 0.0


class LeastSquares:
    """The factored matrix of the step, for the numbers of F. `effort` is that of one solve."""

    def __init__(self, F: Matrix, coupling: Coupling) -> None:
        self.coupled, self.anchored = coupling.coupled, coupling.anchored
        single, size = F[coupling.single], F.shape[1]
        self.diagonal = sums(single.indices, single.data**2, size)
        norms = sums(F.indices, F.data**2, size)
        inertia = INERTIA * np.where(norms > 0, norms, 1.0)
        self._explicit = None
        self.effort, self.factor_effort = SPARSE_PRODUCT * size, ORDERING * F.nnz
        if len(coupling.explicit):
            self._explicit = fast(explicit := F[coupling.explicit])
            inertia += self._majorant(sums(explicit.indices, explicit.data**2, size))
            self.effort += 2 * SPARSE_PRODUCT * explicit.nnz
        self.inertia = inertia[self.anchored]
        self.diagonal[self.anchored] += self.inertia
        is_empty = self.diagonal == 0  # data that move have passed through zero
        self.diagonal[is_empty] = np.finfo(float).eps
        if len(self.coupled):
            self._factor(F[coupling.factored][:, self.coupled])

    def _majorant(self, norms: Array) -> Array:
        """Return a multiple of the diagonal of F_eᵀF_e that majorizes that matrix."""
        assert self._explicit is not None
        F, v = self._explicit, np.random.default_rng(0).standard_normal(len(norms))
        for _ in range(POWERS):
            image = turned(F) @ (F @ v) / np.where(norms > 0, norms, 1.0)
            largest = np.sqrt((norms @ image**2) / (norms @ v**2))
            v = image / largest
        return POWER_MARGIN * largest * norms

    def _factor(self, F: Matrix) -> None:
        D = sp.diags_array(self.diagonal[self.coupled])
        upper = sp.block_array([[D, F.T], [None, -sp.eye_array(F.shape[0])]], format="csc")
        try:
            self._factors = qdldl.Solver(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from None
        self._padded, self._rows = np.zeros(upper.shape[0]), fast(F)
        counts = lengths(self._factors.factors()[0]) + 1.0
        self.effort += 4 * SPARSE_PRODUCT * counts.sum()
        self.factor_effort += SPARSE_FLOP * (counts @ counts) + ORDERING * counts.sum()

    def solve(self, rhs: Array, anchors: Array, refines: bool = False) -> Array:
        """Return ξ, for the last values of the anchored columns. The right side is overwritten."""
        if len(anchors):
            rhs[self.anchored] += self.inertia * anchors
        if self._explicit is not None:
            last = np.zeros(len(rhs))
            last[self.anchored] = anchors
            rhs -= turned(self._explicit) @ (self._explicit @ last)
        xi = rhs / self.diagonal
        if count := len(self.coupled):
            self._padded[:count] = rhs = rhs[self.coupled]
            own = self._factors.solve(self._padded)[:count]
            if refines:  # small pivots lose digits, which one refinement restores
                image = turned(self._rows) @ (self._rows @ own) + self.diagonal[self.coupled] * own
                self._padded[:count] = rhs - image
                own += self._factors.solve(self._padded)[:count]
            xi[self.coupled] = own
        return xi
