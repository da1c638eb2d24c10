"""LU factors of a sparse symmetric matrix that is indefinite, by SuperLU in qdldl's ordering.

Pivoting makes the factors as accurate as dense ones, and lets them reveal dependent columns.
SuperLU's own orderings give several times the fill on saddle systems.
"""

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpy_tv.conic.arrays import Array, Matrix

from .cost import pivoted_cost

# A diagonal entry is taken as pivot if it is this share of its column's largest, which saves fill.
DIAGONAL_PREFERENCE = 1e-2
# A row with this many times the root of the order as entries is a hub. It is eliminated last.
HUB_ENTRIES = 3.0
# As an early pivot a hub would fill the whole matrix, so it competes with this weight.
HUB_WEIGHT = 1e-6


def upper_triangle(K: Matrix) -> sp.csc_matrix:
    """Return the upper triangle of a symmetric matrix by columns, as qdldl takes it."""
    lines = np.repeat(np.arange(K.shape[0], dtype=K.indices.dtype), np.diff(K.indptr))
    upper = K.indices <= lines
    starts = np.concatenate(([0], np.bincount(lines[upper], minlength=K.shape[0]).cumsum()))
    return sp.csc_matrix((K.data[upper], K.indices[upper], starts), K.shape)


def ldl_factors(upper: sp.csc_matrix, solver: qdldl.Solver | None) -> tuple[qdldl.Solver, Array]:
    """Return the LDLᵀ factors and D, in the `solver` of an earlier matrix on this pattern if given.

    A zero pivot raises a `RuntimeError`.
    """
    if solver is None:
        solver = qdldl.Solver(upper, upper=True)
    else:
        solver.update(upper, upper=True)
    # `update` stops at a zero pivot without a word, and would then solve with the earlier factors.
    if not (pivots := solver.factors()[1]).all():
        raise RuntimeError("The matrix has a zero pivot.")
    return solver, pivots


def hubs(K: Matrix) -> Array:
    return np.diff(K.indptr) > HUB_ENTRIES * np.sqrt(K.shape[0]) + 20


def fill_reducing_order(K: Matrix) -> Array:
    """Return an approximate minimum degree order for the pattern of a symmetric matrix."""
    n, is_hub, counts = K.shape[0], hubs(K), np.diff(K.indptr)
    lines = np.repeat(np.arange(n), counts)
    above = (K.indices < lines) & ~is_hub[lines] & ~is_hub[K.indices]
    # qdldl orders a matrix only as it factors it, so it is given the identity on this pattern.
    ends = np.bincount(lines[above], minlength=n).cumsum()
    indices = np.insert(K.indices[above], ends, np.arange(n))
    values = np.insert(np.zeros(ends[-1]), ends, 1.0)
    starts = np.concatenate(([0], ends + np.arange(1, n + 1)))
    order = qdldl.Solver(sp.csc_matrix((values, indices, starts), K.shape), upper=True).factors()[2]
    return np.asarray(order)[np.argsort(is_hub[order], kind="stable")]


class PivotedFactors:
    """The LU factors of a symmetric matrix plus a diagonal, with each column's pivot.

    `effort` is what they have taken.
    """

    def __init__(self, matrix: sp.csc_array, diagonal: Array, order: Array) -> None:
        self._order, self._place = order, np.argsort(order)
        self._weights = np.where(hubs(matrix), HUB_WEIGHT, 1.0)[order]
        ordered = (matrix + sp.diags_array(diagonal, format="csc"))[:, order]
        rows = self._place[ordered.indices].astype(ordered.indices.dtype)
        ordered = sp.csc_array(
            (ordered.data * self._weights[rows], rows, ordered.indptr), matrix.shape
        )
        try:
            self._lu = splu(
                ordered,
                permc_spec="NATURAL",
                diag_pivot_thresh=DIAGONAL_PREFERENCE,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        U = self._lu.U
        pivots, counts = np.abs(U.diagonal()), np.bincount(U.indices).astype(float)
        self.effort = pivoted_cost(counts @ counts, U.nnz)
        pivots[self._lu.perm_r] /= self._weights
        self.pivots = pivots[self._lu.perm_c][self._place]

    def solve(self, rhs: Array) -> Array:
        """Solve for one right-hand side, or for a batch along the first axis."""
        return self._lu.solve((rhs[..., self._order] * self._weights).T).T[..., self._place]
